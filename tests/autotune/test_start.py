"""An autotune never begins by holding an output that drives toward a trip."""

import pytest

from tests.autotunes import UNKNOWN_OVEN, run_until, start
from tests.rigs import Bench

PI = {"kind": "pid", "k": 0.97, "ti": 54.0}


def oven(changes=None):
    in_auto = {"loops.oven.mode": "auto", "loops.oven.controller": PI}
    bench = Bench(in_auto | (changes or {}), UNKNOWN_OVEN)
    bench.run_until(2000)
    return bench


@pytest.mark.parametrize("after", [1, 35, 90])
def test_after_a_setpoint_step_it_waits_under_the_old_law_and_says_so(after):
    bench = oven()
    bench.command("oven", setpoint=115.0)
    bench.run_until(2000 + after)
    run = start(bench, "oven")
    bench.run_until(2000 + after + 50)
    assert bench.loop.mode == "auto"
    assert run.experiment.stage == "waiting in auto until temperature is steady"
    run_until(bench, lambda: bench.loop.mode == "experiment")
    assert bench.loop.measurement == pytest.approx(115, abs=2.6)
    held = bench.loop.output
    run_until(bench, lambda: abs(bench.loop.output - held) > 2)
    run.abort("by hand.")
    run_until(bench, lambda: run.released)
    assert bench.loop.output == pytest.approx(held, abs=1)  # and not the 90 % of the transient
    assert (bench.loop.mode, bench.raised) == ("auto", set())


def test_a_loop_that_cycles_is_tested_from_its_mean_output():
    bench = oven({"loops.oven.controller": PI | {"k": 4.0}})
    assert max(bench.pumped[-100:]) - min(bench.pumped[-100:]) > 40
    mean = sum(bench.pumped[-700:]) / 700
    run = start(bench, "oven", keep=True)
    run_until(bench, lambda: bench.loop.mode == "experiment")
    assert run.holding["oven"] == pytest.approx(mean, abs=5)
    run_until(bench, lambda: run.released)
    assert (run.failure, bench.loop.mode, bench.raised) == (None, "auto", set())
    assert bench.loop.tuning.k < 2.5


def test_a_loop_that_does_not_become_steady_is_left_alone():
    bench = oven({"loops.oven.setpoint_ramp": 0.05})
    bench.command("oven", setpoint=115.0)
    run = start(bench, "oven", time_limit=500.0)
    run_until(bench, lambda: run.released)
    assert "did not become steady under its controller" in run.failure
    assert {sample.mode for sample in bench.samples[5:]} == {"auto"}


def test_a_manual_loop_that_is_heading_for_a_trip_is_refused_in_good_time():
    bench = oven()
    bench.command("oven", mode="manual", output=90.0)
    bench.run_until(2035)
    run = start(bench, "oven")
    run_until(bench, lambda: run.released)
    assert "is heading for its limit of 130" in run.failure
    assert (bench.loop.mode, bench.loop.output) == ("manual", 90)
    bench.run_until(bench.clock.time + 90)
    assert bench.loop.mode == "manual"  # so the operator had that long before the trip
