"""An autotune on one loop of a running rig, in virtual time."""

import pytest

from benchmarks.autotune_rigs import AtOnce
from benchmarks.processes import Process, judge
from rigloop import InputError
from rigloop.autotune.in_service import InServiceAutotune
from rigloop.autotune.request import Request
from rigloop.rig.editor import changed_controller
from rigloop.rig.sim import SimEvent
from tests.experiments import UNKNOWN_TANK, config, linear_rig
from tests.rigs import Bench

PATH = "2*exp(-4*s)/(20*s+1)"
SLUGGISH = {"kind": "pid", "k": 0.1, "ti": 20.0}
TWO_LOOPS = linear_rig([[PATH, "0"], ["0", PATH]], noise=0.05) | {
    f"loops.loop{n}.{key}": value
    for n in (1, 2)
    for key, value in {"setpoint": 50.0, "mode": "auto", "controller": SLUGGISH}.items()
}


def start(bench, loop, **request):
    autotune = InServiceAutotune(bench.engine, loop, Request(drain=True, **request), AtOnce())
    autotune.start("test")
    return autotune.run


def started(changes=None, base="", loop="loop1", after=20):
    bench = Bench(changes if base else TWO_LOOPS | (changes or {}), base)
    bench.run_until(after)
    return bench, start(bench, loop)


def run_until(bench, condition):
    while not condition():
        bench.run_until(bench.clock.time + 1.5 * bench.loop.settings.period)
        assert bench.clock.time < 50_000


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
    assert (bench.loop.mode, run.handed_back) == (mode, True)
    assert bench.loop.tuning is tuning
    assert bench.loop.output == pytest.approx(output, abs=0.2)


@pytest.mark.parametrize(("after_fault", "mode"), [("resume", "auto"), ("manual", "manual")])
def test_a_fault_acts_as_usual(after_fault, mode):
    bench, run = started({"loops.loop1.after_fault": after_fault, "loops.loop1.safe_output": 0.0})
    bench.run_until(70)
    bench.process.inject(SimEvent(fault="disconnect", duration=10.0))
    bench.run_until(78)
    assert (bench.loop.mode, bench.loop.output, run.released) == ("fault", 0, True)
    assert "went to fault" in run.failure
    bench.run_until(100)
    assert (bench.loop.mode, bench.loop.tuning.k) == (mode, 0.1)


def test_a_dropout_within_the_grace_only_pauses_the_test():
    bench, run = started()
    bench.run_until(70)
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
    bench.command("loop1", **command)
    bench.run_until(75)
    assert (bench.loop.mode, run.released) == (mode, True)
    assert reason in run.failure
    assert (bench.loop.output == 0) == ("safe" in command)


def test_a_trip_stays_latched():
    bench, run = started({"loops.loop1.trip_high": 80.0, "loops.loop1.safe_output": 0.0})
    bench.run_until(70)
    bench.process.plants["plant"]._rest_outputs = [90.0, 50.0]
    bench.run_until(80)
    assert (bench.loop.mode, bench.loop.output, run.handed_back) == ("tripped", 0, False)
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
    assert abs(run.experiment.bias - before) > 3
    assert (run.failure, bench.loop.mode, bench.loop.output) == (None, "manual", before)
