"""An autotune on one loop of a running rig, in virtual time."""

import pytest

from benchmarks.autotune_rigs import AtOnce
from benchmarks.processes import Process, judge
from rigloop import InputError
from rigloop.autotune.in_service import InServiceAutotune
from rigloop.autotune.plan import plan_autotune
from rigloop.autotune.request import Request
from rigloop.rig.editor import changed_controller
from rigloop.rig.sim import SimEvent
from rigloop.runtime.live._saved_state import StateFile
from tests.autotunes import run_until, start
from tests.experiments import UNKNOWN_TANK, config, linear_rig
from tests.rigs import Bench
from tests.runtime.live.test_restart import save

PATH = "2*exp(-4*s)/(20*s+1)"
SLUGGISH = {"kind": "pid", "k": 0.1, "ti": 20.0}
TWO_LOOPS = linear_rig([[PATH, "0"], ["0", PATH]], noise=0.05) | {
    f"loops.loop{n}.{key}": value
    for n in (1, 2)
    for key, value in {"setpoint": 50.0, "mode": "auto", "controller": SLUGGISH}.items()
}
CASCADE = TWO_LOOPS | {
    "loops.loop2.output": "loop1",
    "loops.loop2.mode": "manual",
    "loops.loop1.setpoint": None,
    "signals.u2": None,
    "sim.start.u2": None,
    "sim.plants.plant.G": [[PATH], ["4*exp(-4*s)/((20*s+1)*(300*s+1))"]],
    "sim.plants.plant.inputs": ["u1"],
    "sim.plants.plant.rest_inputs": [50.0],
}


def started(changes=None, base="", loop="loop1", after=20, **request):
    bench = Bench(changes if base else TWO_LOOPS | (changes or {}), base)
    bench.run_until(after)
    return bench, start(bench, loop, **request)


def test_the_other_loop_carries_on_and_the_settings_wait_to_be_applied():
    bench, run = started()
    bench.command("loop2", setpoint=55.0)
    run_until(bench, lambda: run.released)
    assert (run.failure, bench.loop.mode, bench.loop.tuning.k) == (None, "auto", 0.1)
    assert bench.loop.output == pytest.approx(50, abs=1.5)
    assert bench.engine.loops["loop2"].measurement > 52
    result = run.experiment.result
    peaks = [choice["ms"] for choice in result["choices"]]
    assert peaks == pytest.approx([1.2, 1.3, 1.4, 1.5, 1.6, 1.8, 2.0], abs=0.02)
    assert result["choices"][result["tried"]]["settings"] == result["settings"]
    assert result["before"]["load_iae"] == pytest.approx(20 / 0.1, rel=0.05)  # ti / k
    assert bench.raised == set()


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_an_abort_restores_the_output_and_then_the_mode(mode):
    bench, run = started({"loops.loop1.mode": mode, "loops.loop1.rate_limit": 1.0})
    tuning, output = bench.loop.tuning, bench.loop.output
    run_until(bench, lambda: bench.loop.output > output + 3)
    run.abort("by hand.")
    run_until(bench, lambda: run.released)
    assert (bench.loop.mode, run.failure) == (mode, "by hand.")
    assert bench.loop.tuning is tuning
    assert bench.loop.output == pytest.approx(output, abs=0.2)


@pytest.mark.parametrize(("after_fault", "mode"), [("resume", "auto"), ("manual", "manual")])
def test_a_fault_acts_as_usual(after_fault, mode):
    bench, run = started({"loops.loop1.after_fault": after_fault, "loops.loop1.safe_output": 0.0})
    bench.run_until(70)
    assert bench.loop.mode == "experiment"
    bench.process.inject(SimEvent(fault="disconnect", duration=10.0))
    bench.run_until(78)
    assert (bench.loop.mode, bench.loop.output, run.released) == ("fault", 0, True)
    assert "went to fault" in run.failure
    bench.run_until(100)
    assert (bench.loop.mode, bench.loop.tuning.k) == (mode, 0.1)


def test_a_dropout_within_the_grace_only_pauses_the_test():
    bench, run = started()
    bench.run_until(70)
    assert bench.loop.mode == "experiment"
    bench.process.inject(SimEvent(fault="disconnect", duration=2.0))
    run_until(bench, lambda: run.released)
    assert run.failure is None


@pytest.mark.parametrize(
    ("command", "mode", "reason"),
    [
        ({"safe": True}, "manual", "was put in manual"),
        ({"mode": "auto"}, "auto", "was put in auto"),
        ({"setpoint": 52.0}, "auto", "the setpoint was changed"),
    ],
)
def test_the_operator_comes_first(command, mode, reason):
    bench, run = started({"loops.loop1.safe_output": 0.0})
    bench.run_until(70)
    assert bench.loop.mode == "experiment"
    bench.command("loop1", **command)
    bench.run_until(75)
    assert (bench.loop.mode, run.released) == (mode, True)
    assert reason in run.failure
    assert (bench.loop.output == 0) == ("safe" in command)


def test_a_trip_stays_latched():
    bench, run = started({"loops.loop1.trip_high": 80.0, "loops.loop1.safe_output": 0.0})
    bench.run_until(70)
    assert bench.loop.mode == "experiment"
    bench.process.plants["plant"]._rest_outputs = [90.0, 50.0]
    bench.run_until(80)
    assert (bench.loop.mode, bench.loop.output, run.released) == ("tripped", 0, True)
    assert "went to tripped" in run.failure
    with pytest.raises(InputError, match="must be in auto or manual, not tripped"):
        start(bench, "loop1")


def test_a_heater_on_a_relay():
    bench, run = started({"loops.bath.schedule": None}, config("relay-heater"), "bath", after=1000)
    run_until(bench, lambda: run.released)
    found = run.experiment.result["settings"]
    bath = Process("lag", (0.7,), (250.0, 1.0), 15.0, 15.0, 265.0)
    true = judge(bath, *(found[key] for key in ("k", "ti", "td", "filter")), period=1.0)
    assert true.ms == pytest.approx(1.6, abs=0.15)


def test_a_tank_with_a_wrong_model_gets_its_own_test():
    changes = {"loops.tank.period": 3.0, "loops.tank.mode": "auto", "loops.tank.schedule": None}
    changes |= {f"loops.tank.controller.{k}": v for k, v in {"a": 0.1, "b": 0.006}.items()}
    changes["loops.tank.controller.settling_time"] = 300.0
    bench, run = started(changes, UNKNOWN_TANK, "tank", after=600)
    run_until(bench, lambda: run.released)
    assert (run.failure, bench.loop.mode) == (None, "auto")
    result = run.experiment.result
    model = changed_controller(bench.loop.tuning, result["settings"]).model
    assert model.outflow(25) == pytest.approx(0.052 * 28**0.5, rel=0.1)
    times = [choice["settling_time"] for choice in result["choices"]]
    assert times == sorted(times, reverse=True)
    assert times[result["tried"]] == 300
    assert abs(result["before"]["overshoot"] - 5) > 2  # a wrong model misses what was asked


def test_a_loop_that_was_in_manual_gets_its_own_output_back_after_a_success():
    bench, run = started({"loops.loop1.mode": "manual", "loops.loop1.setpoint": 60.0})
    before = bench.loop.output
    run_until(bench, lambda: run.released)
    bench.run_until(bench.clock.time + 5)
    assert abs(run.holding["loop1"] - before) > 3
    assert (run.failure, bench.loop.mode, bench.loop.output) == (None, "manual", before)


def test_a_tanks_schedule_waits_for_its_test():
    bench, run = started({"loops.tank.period": 3.0}, UNKNOWN_TANK, "tank")
    run_until(bench, lambda: run.released)
    assert run.failure is None
    assert (bench.clock.time > 1200, bench.loop.setpoint.target) == (True, 10)
    bench.run_until(bench.clock.time + 400)
    assert bench.loop.setpoint.target == 15


def test_the_monitor_does_not_judge_the_test_by_a_model_that_is_far_off():
    changes = {"loops.tank.controller.a": 0.052, "loops.tank.controller.b": 0.06}
    bench, run = started(changes | {"loops.tank.period": 3.0}, UNKNOWN_TANK, "tank", keep=True)
    run_until(bench, lambda: run.released)
    bench.run_until(bench.clock.time + 300)
    assert (run.failure, bench.loop.mode, bench.raised) == (None, "auto", set())
    assert bench.loop.measurement == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize(("abort_at", "output"), [(40, 55), (90, 0)])
def test_a_manual_outputs_time_limit_still_holds_after_an_abort(abort_at, output):
    bench = Bench(TWO_LOOPS | {"loops.loop1.safe_output": 0.0}, "")
    bench.run_until(20)
    bench.command("loop1", mode="manual", output=55.0, time_limit=60.0)
    run = start(bench, "loop1", at=["u1=52"])
    bench.run_until(abort_at)
    assert bench.loop.output == 52
    run.abort("by hand.")
    bench.run_until(abort_at + 1)
    assert bench.loop.output == output
    bench.run_until(95)
    assert (bench.loop.mode, bench.loop.output, run.released) == ("manual", 0, True)


def test_a_primary_in_manual_gets_its_output_back_after_its_secondarys_test():
    bench = Bench(CASCADE, "")
    bench.run_until(20)
    bench.command("loop2", output=40.0)
    bench.run_until(600)
    run = start(bench, "loop1")
    run_until(bench, lambda: run.released)
    bench.run_until(bench.clock.time + 5)
    primary = bench.engine.loops["loop2"]
    assert (run.failure, primary.mode, primary.output) == (None, "manual", 40)
    assert (bench.loop.mode, bench.loop.setpoint.target) == ("auto", 40)


def test_a_secondary_waits_for_the_transient_of_its_primary():
    pi = {"kind": "pid", "k": 1.0, "ti": 300.0}
    outer = {"mode": "auto", "controller": pi, "output_limits": [40.0, 60.0], "trip_high": 67.0}
    bench = Bench(CASCADE | {f"loops.loop2.{key}": value for key, value in outer.items()}, "")
    bench.run_until(20)
    bench.command("loop2", setpoint=62.0)
    bench.run_until(60)
    assert bench.loop.setpoint.target == 60  # which would take the primary to 70
    run = start(bench, "loop1")
    bench.run_until(300)
    assert run.experiment.stage == "waiting in auto until y2 is steady"
    run_until(bench, lambda: run.released)
    assert run.failure is None
    assert run.experiment.setpoint == pytest.approx(56, abs=1)
    assert {loop.mode for loop in bench.engine.loops.values()} == {"auto"}


def test_an_error_as_the_test_ends_stops_neither_the_scans_nor_the_loop():
    bench = Bench(TWO_LOOPS, "")
    bench.run_until(20)
    autotune = InServiceAutotune(bench.engine, "loop1", Request(), AtOnce())
    autotune.start("test", on_end=lambda: 1 / 0)
    bench.run_until(70)
    autotune.abort("test")
    bench.run_until(80)
    assert (autotune.state, bench.loop.mode, bench.samples[-1].time) == ("failed", "auto", 79)
    assert any("ZeroDivisionError" in event.text for event in bench.events)


def test_an_error_in_the_runner_gives_the_loop_back():
    bench, run = started()
    bench.run_until(70)
    run.is_attended = lambda: 1 / 0
    bench.run_until(75)
    assert (run.released, bench.loop.mode) == (True, "auto")
    assert run.failure.startswith("internal error: ZeroDivisionError")


@pytest.mark.parametrize("after", [20, 100, 140])
def test_a_float_that_sticks_in_a_tanks_trial_does_not_flood_it(after):
    bench, run = started({"loops.tank.schedule": None}, config("laboratory-rig"), "tank", after=600)
    run_until(bench, lambda: "near its setpoint" in run.experiment.stage)
    bench.run_until(bench.clock.time + after)
    bench.process.inject(SimEvent(fault="stuck_float"))
    bench.run_until(bench.clock.time + 300)
    assert (run.released, bool(run.failure), bench.pumped[-1]) == (True, True, 0)
    assert max(bench.levels) < 1.4


def test_a_plausibility_trip_that_is_asked_for_acts_during_a_pids_test():
    changes = {"loops.loop1.plausibility": "trip", "loops.loop1.safe_output": 0.0}
    bench, run = started(changes, after=100)
    run_until(bench, lambda: bench.loop.mode == "experiment")
    bench.process.inject(SimEvent(fault="stuck_float", target="y1"))
    run_until(bench, lambda: run.released)
    assert (bench.loop.mode, bench.active) == ("tripped", {"loops.loop1.implausible"})


def test_a_tanks_test_covers_the_levels_in_its_schedule():
    changes = {"loops.tank.period": 3.0, "loops.tank.schedule": [[400.0, 50.0]]}
    bench, run = started(changes, UNKNOWN_TANK, "tank", keep=True)
    run_until(bench, lambda: run.released)
    bench.run_until(bench.clock.time + 3000)
    assert max(sample.target for sample in bench.samples) == 50
    assert (run.failure, bench.raised) == (None, set())


def test_a_stopped_rigs_test_starts_though_the_last_one_ended_in_a_crash(tmp_path):
    bench, _ = started(after=100)
    run_until(bench, lambda: bench.loop.mode == "experiment")
    save(bench, tmp_path / "state.json")
    run = plan_autotune(bench.engine.rig, "loop1", Request(), AtOnce())
    bench = Bench(base=run.rig)
    StateFile(tmp_path / "state.json", run.rig).restore(bench.engine, trips_only=True)
    run.attach(bench.engine)
    run_until(bench, lambda: run.released)
    assert (run.failure, bench.raised) == (None, {"loops.loop1.interrupted"})
