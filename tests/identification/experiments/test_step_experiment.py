"""The step experiment, through the runtime's own scans in virtual time."""

import math

import numpy as np
import pytest

from rigloop.commissioning.experiment_results import plant_found
from rigloop.control.limits import Limits
from rigloop.identification.experiments._steady_state import has_settled, steady_slopes, wait_until
from rigloop.identification.experiments.experiment import Experiment, LoopUnderTest
from rigloop.runtime.experiments.plans import plan_steps
from tests.experiments import UNKNOWN_TANK, WOOD_BERRY, config, linear_rig, perform


def settled(response, noise, span, timeout, longest_lag=math.inf):
    """When a response counts as settled, with a time scale of 60 s, and its slope then."""

    class Waiting(Experiment):
        def script(self):
            self.noise = [noise]
            self.courses = yield from wait_until(self, has_settled(self, timeout / 60, longest_lag))

    signals = {"input": "u", "output": "y", "limits": Limits(0, 1), "resolution": 0.0}
    test = Waiting([LoopUnderTest(**signals, floor=0, ceiling=span, period=1, time_scale=60)])
    random, time = np.random.default_rng(0), 0
    while not test.finished:
        test.update(time, [response(time) + noise * random.normal()], [0.0])
        time += 1
    return test.time, steady_slopes(test.courses, longest_lag)[0]


def test_the_non_minimum_phase_tanks_give_their_published_relative_gain():
    slower = {"loops.level1.period": 4.0, "loops.level2.period": 4.0, "plcs.main.watchdog": False}
    run, bench = perform(plan_steps, slower, config("quadruple-tank-non-minimum-phase"))
    plant, _ = plant_found(run)
    gain = plant.G.gain()
    assert gain[0, 0] * np.linalg.inv(gain)[0, 0] == pytest.approx(-0.636, abs=0.05)
    assert (plant.inputs, plant.outputs) == (("pump1", "pump2"), ("level1", "level2"))
    assert plant.operating_point.inputs == pytest.approx((3.15, 3.15))
    assert (plant.gain_low < gain).all()
    assert (gain < plant.gain_high).all()
    assert not bench.raised


def test_steps_that_are_too_large_shrink_before_an_output_leaves_its_range():
    run, _ = perform(plan_steps, linear_rig(WOOD_BERRY))  # 5 % of an input moves an output 97 %
    assert run.failure is None
    assert abs(run.log().outputs - 50).max() < 46
    gains = plant_found(run)[0].G.gain()
    assert gains == pytest.approx(np.array([[12.8, -18.9], [6.6, -19.4]]), rel=0.005)


def test_an_integrator_is_brought_back_and_gives_a_warning():
    run, bench = perform(plan_steps, linear_rig([["0.2/s"]]))
    assert run.failure is None
    assert "may integrate" in run.experiment.warnings[0]
    assert bench.levels[-1] == pytest.approx(50, abs=2)


@pytest.mark.parametrize("start", [50.0, 57.0])
def test_a_level_is_ramped_briefly_and_left_in_balance(start):
    rig = linear_rig([["-0.004*exp(-4*s)/(s*(5*s+1))"]], noise=0.02)
    rig["sim"]["start"] = {"u1": start}
    run, _ = perform(plan_steps, rig)
    plant, log = plant_found(run)[0], run.log()
    assert log.time[-1] < 1500
    assert abs(log.outputs - 50).max() < 20
    assert plant.G[0, 0].asymptote() == (pytest.approx(-0.004, rel=0.01), 1)
    assert plant.G[0, 0].terms[0].delay == pytest.approx(4, abs=1)
    assert [*plant.operating_point.inputs, log.inputs[-1, 0]] == pytest.approx([50, 50], abs=0.2)
    assert plant.trust.noise[0] == pytest.approx(0.02, rel=0.2)


def test_a_level_and_a_temperature_together():
    G = [["0.01/s", "-0.006*exp(-5*s)/s"], ["1/(20*s+1)", "0.5/(30*s+1)"]]
    rig = linear_rig(G, period=2.0, noise=0.02)
    rig["sim"]["start"] = {"u1": 50.5, "u2": 50.0}
    run, _ = perform(plan_steps, rig)
    found = [path.asymptote() for row in plant_found(run)[0].G for path in row]
    assert np.array(found) == pytest.approx(
        np.array([(0.01, 1), (-0.006, 1), (1, 0), (0.5, 0)]), rel=0.01
    )
    assert all("may integrate" in warning for warning in run.experiment.warnings)


@pytest.mark.parametrize(
    ("response", "ramps"),
    [
        (lambda t: 0.01 * max(t - 30, 0), True),
        (lambda t: 10 * -math.expm1(-t / 1000), False),
        (lambda t: 10 * (1 - (1 + t / 300) * math.exp(-t / 300)), False),  # straight at its middle
    ],
)
def test_a_slow_lag_is_no_ramp(response, ramps):
    _, slope = settled(response, 0.02, span=100, timeout=300, longest_lag=2400)
    assert slope == pytest.approx(0.01 * ramps, rel=0.01)


def test_a_tank_is_taken_to_the_given_point_first():
    run, _ = perform(plan_steps, base=UNKNOWN_TANK, at=["pump=45"], size=2.0)
    plant, _ = plant_found(run)
    head = (0.021 * 21**0.85 / 0.052) ** 2
    assert plant.operating_point.outputs[0] == pytest.approx(head - 3, abs=0.4)
    assert plant.G.gain()[0, 0] == pytest.approx(2 * 0.85 * head / 21, rel=0.03)


@pytest.mark.parametrize(
    ("changes", "at", "reason"),
    [
        ({}, [], "`at=pump=25`"),
        ({}, ["pump=80"], "before the test began"),
        ({"sim.events": [{"at": 1200.0, "fault": "stuck_sensor"}]}, ["pump=45"], "frozen"),
    ],
)
def test_a_tank_that_cannot_be_stepped_is_left_safe(changes, at, reason):
    run, bench = perform(plan_steps, changes, UNKNOWN_TANK, at=at)
    assert reason in run.failure
    assert bench.raised == ({"loops.tank.model"} if reason == "frozen" else set())
    assert bench.pumped[-1] == 0


def test_an_input_with_no_effect_ends_the_test():
    run, _ = perform(plan_steps, linear_rig([["1/(9*s+1)", 0], ["1/(5*s+1)", 0]]))
    assert "no output clearly moved with u2" in run.failure


def test_closing_the_other_loop_changes_the_gain_by_the_relative_gain():
    gains = [
        plant_found(
            perform(plan_steps, base=config("mixer"), loops=["temperature"], others_closed=closed)[
                0
            ]
        )[0].G.gain()[0, 0]
        for closed in (False, True)
    ]
    assert gains[0] / gains[1] == pytest.approx(2 / 3, abs=0.02)


def test_a_cascade_is_stepped_at_its_inner_setpoint():
    changes = linear_rig([["1/(20*s+1)", 0], [0, 1]]) | {
        "sim.plants.plant": {"kind": "lag", "input": "u2", "output": "y2", "lag": 3.0},
        "sim.plants.slow": {"kind": "lag", "input": "y2", "output": "y1", "gain": 0.8, "lag": 40.0},
        "sim.start": {"u2": 50.0},
        "loops.loop1.output": "loop2",
        "loops.loop2.controller": {"kind": "pid", "k": 0.8, "ti": 3.0},
    }
    run, _ = perform(plan_steps, changes)
    assert run.loops == ["loop1"]
    assert plant_found(run)[0].G.gain()[0, 0] == pytest.approx(0.8, rel=0.02)


@pytest.mark.parametrize(("lag", "noise"), [(20, 0.0), (300, 0.001), (300, 0.05), (3000, 0.02)])
def test_steady_state_comes_after_three_to_eight_time_constants(lag, noise):
    time, _ = settled(lambda t: 1 - math.exp(-t / lag), noise, span=10, timeout=5000)
    assert 3 * lag < time < 8 * lag
