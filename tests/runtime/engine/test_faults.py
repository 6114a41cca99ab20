"""Each fault in closed loop and virtual time, judged by the plant's true level."""

import random

import pytest

from rigloop.drivers.modbus.address import Table
from rigloop.drivers.modbus.link import Refused
from rigloop.rig.sim import FAULTS, SimEvent
from rigloop.runtime.engine import alarms as _alarms
from rigloop.runtime.engine import modes as _modes
from rigloop.runtime.engine.commands import CommandRefused
from tests.conftest import CONFIGS
from tests.rigs import QUIET, Bench, make_rig, with_fault

M221 = (CONFIGS / "m221-rtu.toml").read_text()
STEADY = 0.288
NO_DELAY = {"loops.tank.trip_high": 1.4}
OUTAGES = ["silence", "disconnect", "late", "garbled", "exception", "plc_stop", "broken_wire"]


def test_a_bad_reading_holds_then_goes_safe_then_resumes_without_a_bump():
    bench = with_fault("broken_wire", 10)
    bench.run_until(600)
    spell = bench.samples[299:311]
    assert [s.mode for s in spell] == ["auto"] + ["hold"] * 3 + ["fault"] * 7 + ["auto"]
    assert [s.output for s in spell] == pytest.approx([STEADY] * 4 + [0] * 8, abs=0.002)
    assert (spell[1].measurement, spell[1].quality) == (None, "bad")
    assert bench.levels[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("fault", OUTAGES)
@pytest.mark.parametrize("at", [15, 300], ids=["filling", "steady"])
def test_an_outage_stops_the_pump_and_control_returns(fault, at):
    bench = with_fault(fault, 100, at=at)
    bench.run_until(at + 99)
    assert set(bench.pumped[at + 4 :]) == {0}
    assert bench.loop.mode == "fault"
    assert "loops.tank.fault" in bench.active
    bench.run_until(at + 400)
    resumed = next(s for s in bench.samples[at + 100 :] if s.mode == "auto")
    assert resumed.output == 0
    assert max(bench.levels) < 0.53
    assert bench.levels[-1] == pytest.approx(0.5, abs=1e-3)
    assert not bench.active


def test_a_stopped_plc_is_told_from_a_lost_link():
    stopped, silent = with_fault("plc_stop"), with_fault("silence")
    for bench, alarm in ((stopped, "stopped"), (silent, "link")):
        bench.run_until(310)
        assert bench.active == {f"plcs.main.{alarm}", "loops.tank.fault"}


def test_a_stopped_plc_is_seen_at_a_period_that_wraps_the_beat():
    bench = with_fault("plc_stop", changes={"loops.tank.period": 0.005}, at=1)
    bench.run_until(4)
    assert "plcs.main.stopped" in bench.active


def test_a_nan_is_a_bad_reading():
    floats = {"address": "%MF104", "range": [0, 1.5]}
    bench = with_fault("broken_wire", 10, {"signals.level": floats})
    bench.run_until(600)
    assert bench.samples[305].mode == "fault"
    assert bench.levels[-1] == pytest.approx(0.5, abs=1e-3)


def test_a_flapping_signal_still_gives_stable_control():
    events = [{"at": at - 0.5, "fault": "broken_wire", "duration": 1} for at in range(2, 900, 2)]
    bench = Bench(QUIET | {"sim.events": events})
    bench.run_until(900)
    assert max(bench.levels) < 0.53
    assert bench.levels[-1] == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize("watchdog", [{}, {"plcs.main.watchdog": False}])
@pytest.mark.parametrize("fault", ["broken_wire", "silence"])
def test_it_waits_in_manual_at_the_safe_output_if_the_rig_file_says_so(fault, watchdog):
    bench = with_fault(fault, 10, {"loops.tank.after_fault": "manual"} | watchdog)
    bench.run_until(330)
    assert (bench.loop.mode, bench.pumped[-1]) == ("manual", 0)


def test_without_a_watchdog_it_resumes_from_what_the_plc_still_applies():
    bench = with_fault("silence", 50, {"plcs.main.watchdog": False})
    bench.run_until(400)
    assert bench.pumped[300:] == pytest.approx([STEADY] * 100, abs=0.005)


@pytest.mark.parametrize("grace", [3, 60])
def test_an_old_manual_command_does_not_return_with_the_link(grace):
    bench = with_fault(
        "silence", 10, {"loops.tank.mode": "manual", "loops.tank.grace": grace}, at=20
    )
    bench.run_until(5)
    bench.command(output=1.0)
    bench.run_until(60)
    assert bench.pumped[19] == 1
    assert set(bench.pumped[24:]) == {0}


def test_safe_pressed_during_an_outage_holds_afterwards():
    bench = with_fault("silence", 2, {"plcs.main.watchdog": False})
    bench.run_until(301)
    bench.command(None, safe=True)
    bench.run_until(310)
    assert (bench.loop.mode, bench.pumped[-1]) == ("manual", 0)


def test_after_the_pc_stalls_it_resumes_from_the_safe_value():
    bench = Bench(QUIET)
    bench.run_until(20)
    bench.engine.scans[0].skip_to(80)
    bench.run_until(81)
    assert bench.pumped[-2] > 1
    assert bench.samples[-1].output == 0


def test_an_output_that_refuses_writes_stops_the_beat():
    bench = Bench(QUIET | {"plcs.main.watchdog.beat": "%MW115"})
    bench.run_until(20)
    plc, exchange = bench.simulated.plcs["main"], bench.engine.scans[0].exchanges[0]
    write, confirm = plc.write, exchange.confirm
    plc.write = lambda table, start, cells: start == 110 or write(table, start, cells)
    refusal = Refused(4, "to write")
    exchange.confirm = lambda values, _, now: confirm(values, {"pump": refusal}, now)
    bench.run_until(40)
    assert set(bench.pumped[26:]) == {0}
    assert bench.loop.mode == "fault"


@pytest.mark.parametrize("mode", ["manual", "experiment", "auto"])
def test_a_high_trip_latches_in_every_mode(mode):
    bench = Bench(QUIET | NO_DELAY | {"loops.tank.plausibility": False})
    bench.run_until(5)
    if mode == "manual":
        bench.command(mode="manual", output=2.0)
    elif mode == "experiment":
        lease = bench.engine.commands.lease(["tank"], purpose="experiment", source="test")
        lease.drive("tank", lambda level, dt: 99.0)
    else:
        bench.process.inject(SimEvent(set={"inflow": 0.02}, duration=90))
    while bench.loop.mode != "tripped":
        assert bench.clock.time < 200
        bench.run_until(bench.clock.time + 1.5)
    with pytest.raises(CommandRefused, match="still there"):
        bench.command(reset=True)
    bench.run_until(600)
    assert (bench.loop.mode, bench.pumped[-1], max(bench.pumped) <= 2) == ("tripped", 0, True)
    assert mode == "auto" or max(bench.levels) < 1.43
    with pytest.raises(CommandRefused, match="Reset it first"):
        bench.command(mode="auto")
    bench.command(reset=True)
    bench.run_until(610)
    assert (bench.loop.mode, bench.pumped[-1]) == ("manual", 0)


def test_a_low_trip_lets_an_empty_tank_fill_and_has_its_own_action():
    low = {"loops.tank.trip_low": {"limit": 0.3, "output": 0.1}, "loops.tank.plausibility": False}
    bench = with_fault("pump_failure", 100, low)
    bench.run_until(299)
    assert not bench.raised
    bench.run_until(600)
    assert (bench.loop.mode, bench.pumped[-1]) == ("tripped", pytest.approx(0.1))
    bench.command(reset=True, mode="auto")
    bench.run_until(900)
    assert bench.levels[-1] == pytest.approx(0.5, abs=1e-3)


def test_the_bypass_of_a_low_trip_can_run_out():
    low = {"loops.tank.trip_low": {"limit": 0.3, "bypass": 60}, "loops.tank.plausibility": False}
    bench = with_fault("pump_failure", None, low, at=1)
    bench.run_until(60)
    assert not bench.active
    bench.run_until(65)
    assert bench.active == {"loops.tank.trip_low"}


def test_an_interlock_catches_what_the_level_sensor_misses():
    changes = {"loops.tank.mode": "auto", "loops.tank.plausibility": False}
    bench = Bench(changes | {"sim.events": [{"at": 40, "fault": "stuck_sensor"}]}, M221)
    bench.run_until(900)
    assert bench.active == {"loops.tank.interlock.dry"}
    assert not bench.process.plants["tank"].overflowed


def test_a_trip_that_runs_the_pump_gives_way_to_the_high_trip():
    heat = {"signals.heat": {"address": "%M1"}, "sim.start.heat": 1} | NO_DELAY
    bench = Bench(QUIET | heat | {"loops.tank.interlocks": [{"signal": "heat", "output": 1.0}]})
    bench.run_until(600)
    assert (max(bench.pumped), bench.pumped[-1], max(bench.levels) < 1.42) == (1, 0, True)


def test_an_error_in_one_loop_trips_it_alone():
    bench = Bench(QUIET | second_tank("main"))
    bench.run_until(20)
    bench.engine.laws["tank"].control = lambda dt: 1 / 0
    bench.run_until(300)
    assert (bench.active, bench.pumped[-1]) == ({"loops.tank.internal"}, 0)
    assert bench.process.values["level2"] == pytest.approx(0.5, abs=1e-3)


def second_tank(plc):
    loop = make_rig(QUIET).loops["tank"].model_dump(exclude_defaults=True)
    return {
        "signals.level2": {"plc": plc, "address": "%MF104", "range": [0, 1.5]},
        "signals.pump2": {"plc": plc, "address": "%MF112", "range": [0, 2]},
        "loops.tank2": loop | {"measure": "level2", "output": "pump2"},
    }


def test_alarms_have_delay_deadband_and_acknowledgement():
    alarm = {"limit": 0.505, "deadband": 0.004, "delay": 5}
    bench = Bench(QUIET | {"loops.tank.alarm_high": alarm})
    bench.run_until(70)
    crossed = next(n for n, level in enumerate(bench.levels) if level >= 0.505)
    assert [event.time for event in bench.events] == [crossed + 5]
    standing = bench.engine.alarms.standing["loops.tank.alarm_high"]
    assert standing.state == "unacknowledged"
    bench.run_until(200)
    assert bench.levels[int(bench.events[-1].time)] == pytest.approx(0.501, abs=5e-4)
    assert standing.state == "returned"
    bench.command(None, acknowledge=True)
    assert not bench.engine.alarms.standing


def test_the_tables_leave_a_trip_only_by_reset_and_an_alarm_only_once_acknowledged():
    for mode, exits in _modes.TRANSITIONS.items():
        tripped = mode is _modes.Mode.TRIPPED
        assert list(exits) == [_modes.Cause.RESET] if tripped else _modes.Cause.TRIP in exits
    to_normal = {key for key, state in _alarms.TRANSITIONS.items() if state == "normal"}
    assert to_normal == {("acknowledged", "cleared"), ("returned", "acknowledged")}


def test_another_program_that_starts_beating_is_never_fought():
    bench = Bench(QUIET)
    bench.run_until(300)
    plc = bench.simulated.plcs["main"]
    for second in range(300, 310):
        plc.write(Table.HOLDING, 110, [8000, 9000 + second])
        bench.run_until(second + 1)
        assert plc.memory[Table.HOLDING][110] == 8000
    assert "plcs.main.rival" in bench.active
    bench.run_until(600)
    assert not bench.active
    assert bench.levels[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("batch", range(10))
def test_a_thousand_random_sequences_of_faults(batch):
    """No interlock and no low trip: the level signal's own safeguards must do it all."""
    rig = make_rig({"loops.tank.schedule": None, "sim.noise.level": 0.002})
    for seed in range(100 * batch, 100 * batch + 100):
        dice = random.Random(seed)
        bench = Bench(base=rig, seed=seed)
        bench.process.plants["tank"].level = dice.uniform(0, 1.2)
        moments = sorted(dice.uniform(0, 150) for _ in range(dice.randint(2, 7)))
        for moment in moments:
            bench.run_until(moment)
            if dice.random() < 0.5:
                bench.command(setpoint=dice.uniform(0.2, 1.3))
            duration = dice.choice([1, 3, 10, 40, 150]) * dice.uniform(0.5, 1)
            bench.process.inject(SimEvent(fault=dice.choice(FAULTS), duration=duration))
        calm = 0
        while calm < 20 and bench.loop.mode != "tripped":
            assert bench.clock.time < 1000, seed
            bench.run_until(bench.clock.time + 10.5)
            near = abs(bench.levels[-1] - bench.loop.setpoint.target) < 0.015
            over = not any(bench.process.faults.values())
            calm = calm + 10 if near and over and bench.loop.mode == "auto" else 0
        bench.run_until(bench.clock.time + 10)
        assert bench.loop.mode == "auto" or (bench.active and bench.pumped[-1] == 0), seed
        assert not bench.process.plants["tank"].overflowed, seed
        assert all(0 <= sample.output <= 2 for sample in bench.samples), seed
