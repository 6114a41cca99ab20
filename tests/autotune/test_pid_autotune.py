"""A PID's autotune in virtual time, judged on the true process."""

from dataclasses import replace

import pytest

from benchmarks.autotune_rigs import NOISE_GAIN, AtOnce, Plant
from benchmarks.processes import best_pi, draws, judge
from rigloop.autotune.plan import plan_autotune
from rigloop.autotune.request import Request
from tests.autotunes import LEVEL, OVEN
from tests.rigs import make_rig

FAMILY = {process.family: process for process in draws(1, seed=7)}


def autotune(plant, changes=None, each_scan=None, **request):
    rig = make_rig(changes, plant.text)
    run = plan_autotune(rig, "loop", Request(**{"pi": True, **request}), AtOnce())
    assert not plant.perform(run, each_scan=each_scan and (lambda: each_scan(run.experiment)))
    return run


def verdict(plant, run):
    assert run.failure is None
    found = run.experiment.result["settings"]
    return judge(plant.process, *(found[key] for key in ("k", "ti", "td", "filter")), plant.period)


@pytest.mark.parametrize("family", ["two lags", "integrator", "inverse response", "lead"])
@pytest.mark.parametrize("cold", [True, False])
def test_the_pi_is_near_the_best(family, cold):
    plant = Plant(FAMILY[family], cold=cold)
    found = verdict(plant, autotune(plant))
    assert found.ms < 1.75
    assert found.iae < 1.15 * best_pi(plant.process, 1.6, NOISE_GAIN, plant.period).iae
    assert 17 < plant.lowest < plant.highest < 83


def test_a_cold_oven_takes_less_time_than_one_step_would_to_settle():
    plant = Plant(OVEN, period=2.0)
    run = autotune(plant)
    found = verdict(plant, run)
    assert (found.k, found.ti) == pytest.approx((0.97, 54), rel=0.12)
    assert run.experiment.time < 4 * 600
    assert plant.highest < plant.setpoint + 12


def test_a_derivative_and_the_asked_peak_are_used():
    plant = Plant(OVEN, period=2.0, cold=False)
    found = verdict(plant, autotune(plant, pi=False, ms=1.4))
    assert found.ms == pytest.approx(1.4, abs=0.05)
    assert found.iae < 0.8 * best_pi(OVEN, 1.4, NOISE_GAIN, 2.0).iae


def test_a_level_that_is_rising_with_its_outlet_shut():
    plant = Plant(LEVEL, cold=False, period=1.0)
    found = verdict(plant, autotune(plant, {"sim.start.u": 0.0}))
    assert (found.k, found.ti) == pytest.approx((-12, 53), rel=0.15)
    assert plant.highest < 75


def test_the_loops_filter_and_rate_limit_are_allowed_for():
    plant = Plant(OVEN, period=2.0, cold=False, loop="filter_time = 20.0\nrate_limit = 1.0")
    settings = autotune(plant).experiment.result["settings"]
    filtered = replace(OVEN, denominator=(720000.0, 49200.0, 680.0, 1.0))
    assert judge(filtered, settings["k"], settings["ti"], period=1.0).ms == pytest.approx(
        1.6, abs=0.1
    )


def test_a_load_in_mid_test_makes_it_test_again():
    plant = Plant(OVEN, period=2.0, cold=False)
    run = autotune(
        plant, each_scan=lambda test: setattr(plant, "load", 6.0 * (test.progress > 0.45))
    )
    assert verdict(plant, run).ms == pytest.approx(1.6, abs=0.1)
    assert "The test was repeated" in run.experiment.warnings[0]


def test_settings_that_fail_their_trial_are_refused():
    plant = Plant(OVEN, period=2.0, cold=False)

    def double_the_gain_in_each_trial(test):
        gain = 2.0 if "trying" in test.stage else 1.0
        plant.curve = lambda valve: gain * valve

    run = autotune(plant, each_scan=double_the_gain_in_each_trial)
    assert "prediction" in run.failure or "was predicted" in run.failure
    assert not run.experiment.result


def test_a_sticking_valve_is_refused():
    plant = Plant(FAMILY["equal lags"], cold=False)
    plant.stiction = 8 / abs(plant.process.gain)
    assert "sticking" in autotune(plant).failure


def test_a_sensor_that_does_not_follow_stops_the_output_short_of_its_limit():
    plant = Plant(OVEN, period=2.0, cold=False)
    plant.curve = lambda valve: 0.0
    run = autotune(plant, {"sim.start.u": 40.0})
    assert "y did not clearly follow u" in run.failure
    assert run.log().inputs.max() == pytest.approx(70)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"loops.loop.output_limits": [0.0, 10.0]}, "does not reach the setpoint of 50"),
        ({"loops.loop.setpoint": None}, "Give the loop a setpoint"),
        ({"sim.noise.y": 4.0, "loops.loop.trip_low": None}, "the noise of y"),
    ],
)
def test_a_refusal_names_its_cause(changes, reason):
    assert reason in autotune(Plant(OVEN, period=5.0), changes).failure


def test_with_no_setpoint_a_steady_loop_is_tuned_where_it_is():
    plant = Plant(OVEN, period=2.0, cold=False)
    run = autotune(plant, {"loops.loop.setpoint": None})
    assert run.experiment.setpoint == pytest.approx(50, abs=0.3)
    assert verdict(plant, run).ms < 1.7
