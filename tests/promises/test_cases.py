"""Cases that once broke a promise, each on its own."""

import sys
import time
from itertools import pairwise

import pytest

from rigloop.control import PID
from rigloop.drivers.modbus.address import Table
from rigloop.rig.sim import SimEvent
from rigloop.runtime.engine import clock
from tests.conftest import CONFIGS
from tests.rigs import QUIET, TANK, Bench, with_fault


async def during(world, kind, seconds, target="main"):
    world.faults[kind, target] = world.time
    await world.run(seconds)
    del world.faults[kind, target]


def raised(world, alarm):
    return [e.text for e in world.events if e.subject == alarm and e.text.startswith("raised")]


def command(world, **payload):
    world.engine.commands.apply("a", payload, "test")


@pytest.mark.parametrize("watchdog", [True, False])
@pytest.mark.parametrize("from_the_start", [True, False])
async def test_a_wrong_readback_starts_nothing(started, watchdog, from_the_start):
    fault = ("readback full", "a_out")
    world = started(watchdog=watchdog, faults=[fault] * from_the_start)
    await world.run(2)
    world.faults[fault] = world.time
    await world.run(10)
    await during(world, "silence", 1)
    await world.run(10)
    assert set(world.writes) == {0}
    assert world.active_alarms() == {"loops.a.readback"}


@pytest.mark.parametrize("watchdog", [True, False])
@pytest.mark.parametrize("where", ["between scans", "in a read", "before a write"])
async def test_a_sleep_is_a_fault(started, where, watchdog):
    world = started(watchdog=watchdog, running=50)
    await world.run(5.5)
    world.next_sleep = where, 40
    world.writes.clear()
    await world.run(50)
    assert set(world.writes) == {0}
    assert "this PC slept" in raised(world, "loops.a.fault")[0]
    assert (world.modes[-1], world.active_alarms()) == ("manual", set())


async def test_a_sleep_that_the_clock_hides_is_seen_in_the_plc(started, monkeypatch):
    world = started(running=50)
    await world.run(5.5)
    world.pass_time(40)
    world._started += 40
    monkeypatch.setattr(clock, "steady_time", lambda: world.time - 40)
    world.writes.clear()
    await world.run(10)
    assert set(world.writes) == {0}
    assert "not 50" in raised(world, "loops.a.interrupted")[0]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other clocks")
def test_the_clock_is_the_one_that_goes_on_in_a_suspend():
    assert (clock.steady_time.func, clock.steady_time.args) == (
        time.clock_gettime,
        (time.CLOCK_BOOTTIME,),
    )


@pytest.mark.parametrize("watchdog", [True, False])
@pytest.mark.parametrize("fault", [("silence", "main"), ("broken wire", "a_in")])
async def test_a_manual_output_goes_out_now_or_never(started, fault, watchdog):
    world = started(watchdog=watchdog, grace=60.0)
    await world.run(5.5)
    command(world, output=50.0)
    await during(world, fault[0], 50, fault[1])
    await world.run(20)
    assert (set(world.writes), world.modes[-1]) == ({0}, "manual")
    assert "50 was dropped" in raised(world, "loops.a.interrupted")[0]


async def test_a_start_does_not_bring_back_what_the_watchdog_has_just_stopped(started):
    world = started(running=50, period=4.0)
    world.pass_time(1)
    world.next_sleep = "before a write", 2.5
    await world.run(20)
    assert world.main.applied("a_out") == 0


async def test_a_slow_loop_that_scans_before_the_first_beat_has_no_fault(started):
    world = started(period=4.0, running=50)
    await world.run(10)
    assert (world.events, set(world.modes), world.writes[-1]) == ([], {"manual"}, 50)


async def test_a_manual_move_toward_safety_is_not_held_up(started):
    world = started(running=50, grace=60.0)
    await world.run(5.5)
    command(world, output=10.0)
    await during(world, "broken wire", 1, "a_in")
    assert (world.writes[-1], world.modes[-1]) == (10, "hold")


async def test_a_long_stop_does_not_end_with_the_old_output(started):
    world = started(running=50, grace=60.0)
    await world.run(5.5)
    await during(world, "stop", 20)
    assert world.main.applied("a_out") == 0


@pytest.mark.parametrize("watchdog", [True, False])
async def test_writes_that_time_out_are_one_lasting_fault(started, watchdog):
    world = started(watchdog=watchdog, mode="auto")
    await world.run(20)
    await during(world, "writes time out", 18)
    assert set(world.modes[-12:]) == {"fault"}
    assert len(raised(world, "plcs.main.link")) == len(raised(world, "loops.a.fault")) == 1
    await world.run(5)
    assert (world.modes[-1], world.active_alarms()) == ("auto", set())


async def test_a_slow_loop_whose_output_is_refused_stops_the_beat(started):
    world = started(running=50, period=4.0)
    await world.run(5)
    await during(world, "outputs refused", 16)
    assert world.main.applied("a_out") == 0


async def test_a_dead_sensor_plc_with_a_long_timeout_does_not_keep_the_pump_on(started):
    world = started("two PLCs", running=50)
    await world.run(5)
    await during(world, "silence", 20, "far")
    assert world.main.applied("a_out") == 0


@pytest.mark.parametrize("clears_memory", [True, False])
async def test_a_server_that_returns_has_not_stopped(started, clears_memory):
    world = started(mode="auto")
    for _ in range(5):
        await world.run(5)
        await during(world, "server down", 4)
        if clears_memory:
            world.main.power_up()
    await world.run(8)
    assert (len(raised(world, "plcs.main.link")), raised(world, "plcs.main.stopped")) == (5, [])


async def test_split_reads_rejoin(started):
    async def requests_in_ten_scans():
        before = world.main.requests
        await world.run(10)
        return world.main.requests - before

    world = started(mode="auto")
    usual = await requests_in_ten_scans()
    await during(world, "exception 2", 2)
    assert await requests_in_ten_scans() > usual
    await world.run(80)
    assert await requests_in_ten_scans() == usual


@pytest.mark.parametrize("at", [3, 6, 40], ids=["first", "also first", "soon after another"])
def test_a_dropout_does_not_kick_the_derivative(at):
    """The measurement rises steadily, so the derivative part is constant."""

    def largest_step(dropouts):
        events = [{"at": t - 0.5, "fault": "broken_wire", "duration": 3} for t in dropouts]
        pid = {"kind": "pid", "k": 0.2, "ti": 1000.0, "td": 100.0, "filter": 0.01}
        ramp = {"kind": "lag", "input": "pump", "output": "level", "gain": 0.0, "lag": 1000.0}
        events.append({"at": 0, "target": "ramp", "set": {"offset": 10.0}})
        changes = {"loops.tank.controller": pid, "sim.plants.ramp": ramp, "sim.start.pump": 1.0}
        bench = Bench(QUIET | changes | {"sim.events": events, "loops.tank.grace": 10.0})
        bench.run_until(at + 10)
        outputs = [sample.output for sample in bench.samples]
        return max(abs(b - a) for a, b in pairwise(outputs))

    assert largest_step({at, min(at, 35)}) <= 1.05 * largest_step([])


@pytest.mark.parametrize("gap", [[(float("nan"), 1.0)] * 9 + [(20.0, 1.0)], [(20.0, 10.0)]])
def test_a_pid_takes_no_change_across_a_gap_for_the_slope_of_one_step(gap):
    pid = PID(1.0, td=10.0, period=1.0)
    for second in range(11):
        pid.update(0.0, float(second))
    outputs = [pid.update(0.0, *step) for step in gap]
    assert outputs[-1] == pytest.approx(-20 - 10, abs=0.1)


@pytest.mark.parametrize("at", [417, 419, 421, 425])
def test_taking_manual_does_not_clear_the_suspicion_of_a_stuck_sensor(at):
    bench = Bench({"sim.noise": None, "loops.tank.schedule": [[400, 1.0]]})
    bench.run_until(350)
    bench.process.inject(SimEvent(fault="stuck_sensor"))
    bench.run_until(at)
    if bench.loop.mode != "tripped":
        bench.command(mode="manual", output=1.4)
    bench.run_until(900)
    assert (bench.loop.mode, max(bench.levels) < 1.4) == ("tripped", True)


def in_a_sensor_test():
    bench = Bench(QUIET | {"loops.tank.schedule": [[400, 1.0]]})
    bench.run_until(350)
    bench.process.inject(SimEvent(fault="stuck_sensor"))
    while bench.loop.source != "sensor-test":
        assert bench.clock.time < 600
        bench.run_until(bench.clock.time + 1.5)
    return bench


def test_manual_in_the_middle_of_a_sensor_test_does_not_flood():
    bench = in_a_sensor_test()
    assert "loops.tank.sensor_test" in bench.active
    bench.command(mode="manual", output=1.4)
    bench.run_until(900)
    assert (bench.loop.mode, max(bench.levels) < 1.4) == ("tripped", True)


@pytest.mark.parametrize("stop", [{"safe": True}, {"mode": "manual", "output": 0.0}])
def test_a_pump_stopped_in_a_sensor_test_stays_stopped(stop):
    bench = in_a_sensor_test()
    bench.command(**stop)
    since = len(bench.pumped)
    bench.process.clear()
    bench.run_until(700)
    assert set(bench.pumped[since:]) == {0}


def test_a_primary_with_no_effect_says_so():
    bench = Bench({}, (CONFIGS / "m340-tcp.toml").read_text())
    bench.run_until(20)
    bench.command("feed", mode="manual")
    bench.run_until(22)
    assert bench.active == {"loops.tank.cascade"}
    bench.command("feed", mode="auto")
    bench.run_until(24)
    assert not bench.active


def test_a_setpoint_outside_the_models_levels_is_announced():
    bench = Bench(QUIET | {"loops.tank.controller.levels": [0.2, 0.7]})
    for setpoint, alarms in ((0.5, set()), (1.2, {"loops.tank.setup"}), (0.6, set())):
        bench.command(setpoint=setpoint)
        bench.run_until(bench.clock.time + 2)
        assert bench.active == alarms


@pytest.mark.parametrize(("seconds", "mode"), [(2, "auto"), (5, "tripped")])
def test_the_starter_rides_out_one_false_echo(seconds, mode):
    bench = Bench(QUIET)
    bench.run_until(300)
    plc = bench.simulated.plcs["main"]
    plc.scan_inputs = lambda: plc.memory[Table.HOLDING].__setitem__(100, 20000)
    bench.run_until(300 + seconds)
    del plc.scan_inputs
    bench.run_until(320)
    assert bench.loop.mode == mode


def test_a_trips_delay_runs_on_when_the_reading_goes_out_of_range():
    changes = {"loops.tank.trip_high": {"limit": 0.45, "delay": 10.0}, "loops.tank.grace": 60.0}
    bench = Bench(QUIET | changes | {"loops.tank.setpoint": 0.4, "loops.tank.mode": "manual"})
    bench.command(output=1.0)
    while (bench.loop.measurement or 0) < 0.45:
        bench.run_until(bench.clock.time + 1.5)
    bench.process.inject(SimEvent(fault="broken_wire"))
    bench.run_until(bench.clock.time + 11)
    assert (bench.loop.mode, bench.pumped[-1]) == ("tripped", 0)


def test_a_low_trip_close_below_the_setpoint_arms():
    changes = {"loops.tank.trip_low": 0.48, "loops.tank.plausibility": False}
    changes |= {"sim.plants.t": TANK | {"start": 0.485}, "sim.start.pump": 0.288}
    bench = with_fault("pump_failure", None, changes)
    bench.run_until(299)
    assert max(bench.levels) < 0.51  # the usual margin for arming
    assert not bench.active
    bench.run_until(330)
    assert bench.active == {"loops.tank.trip_low"}
