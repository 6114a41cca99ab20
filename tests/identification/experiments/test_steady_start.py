"""The wait for a steady start, which every test about an operating point begins with."""

import re

import pytest

from rigloop.runtime.experiments.plans import plan_relay, plan_steps
from tests.autotunes import UNKNOWN_OVEN, run_until, start
from tests.experiments import linear_rig, perform
from tests.rigs import Bench


def test_a_warm_oven_need_not_cool_and_the_stage_says_what_it_waits_for():
    bench = Bench({"sim.start.heater": 0.0}, UNKNOWN_OVEN)
    bench.command("oven", mode="manual", output=40.0)
    bench.run_until(3000)
    bench.command("oven", output=0.0)
    bench.run_until(3040)
    run = start(bench, "oven", pi=True)
    bench.run_until(3200)
    figures = r"waiting for a steady start: temperature is at ([\d.]+), and falls by ([\d.]+) a min"
    level, rate = map(float, re.match(figures, run.experiment.stage).groups())
    assert level == pytest.approx(bench.levels[-1], abs=2)
    assert rate == pytest.approx(bench.levels[-40] - bench.levels[-10], rel=0.2)  # over 60 s
    run_until(bench, lambda: "waiting" not in run.experiment.stage)
    assert run.experiment.time < 600  # the slow lag, and it takes seven of those to cool
    run_until(bench, lambda: run.released)
    assert (run.failure, bench.raised) == (None, set())


@pytest.mark.parametrize("plan", [plan_steps, plan_relay])
@pytest.mark.parametrize("heater", [80, 100])
def test_an_output_that_drives_toward_a_trip_is_not_held(plan, heater):
    run, bench = perform(plan, base=UNKNOWN_OVEN, at=[f"heater={heater}"])
    bench.run_until(bench.clock.time + 100)  # the heat that is still on its way
    assert "before the test began" in run.failure
    assert max(bench.levels) < 130
    assert not bench.raised


def test_a_quick_move_after_a_long_delay_is_not_taken_for_a_runaway():
    run, _ = perform(plan_steps, linear_rig([["exp(-40*s)/(2*s+1)"]]), at=["u1=80"], size=2.0)
    assert run.failure is None
