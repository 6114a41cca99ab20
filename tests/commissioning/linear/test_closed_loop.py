import math

import numpy as np
import pytest
from scipy.optimize import newton

from rigloop.commissioning.linear.closed_loop import closed_loop_response, compare_tunings
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.tuning.multiloop import tune_loops
from rigloop.commissioning.tuning.verdict import vouched
from rigloop.control.linear.pid import LoopTuning
from rigloop.control.linear.stepper import LinearStepper
from rigloop.control.pid import PID
from rigloop.files.plants.plant_file import Plant, read_plant
from tests.conftest import CONFIGS


def example(name):
    return read_plant(CONFIGS / "plants" / f"{name}.toml")


def by_hand(inputs, *loops, **more):
    return Tuning(method="hand", inputs=inputs, loops=tuple(LoopTuning(*p) for p in loops), **more)


def stepped(plant, tuning, setpoints, duration, dt):
    """The same loop by other means: the runtime's PID around the time-stepped plant."""
    stepper, inputs, trace = LinearStepper(plant.G), [0.0] * len(setpoints), []
    laws = [PID(loop.k, loop.ti, period=dt) for loop in tuning.loops]
    for _ in range(round(duration / dt)):
        trace.append(stepper.outputs)
        for i, (law, j) in enumerate(zip(laws, tuning.inputs, strict=True)):
            inputs[j] = law.update(setpoints[i], stepper.outputs[i])
        stepper.advance(inputs, dt)
    return dt * np.arange(len(trace)), np.array(trace)


def test_a_loop_with_a_known_answer():
    trial = closed_loop_response([["2/(5*s+1)"]], by_hand((0,), (1.25, 5.0))).auto
    assert trial.outputs[10:, 0, 0] == pytest.approx(1 - np.exp(-trial.time[10:] / 2), abs=1e-4)
    assert trial.inputs[-1, 0, 0] == pytest.approx(0.5, abs=1e-3)
    assert trial.total_iae == pytest.approx(2, rel=1e-3)
    assert trial.settling_time == pytest.approx(2 * math.log(100), rel=0.01)
    assert trial.overshoot == 0


def test_wood_berry_agrees_with_stepping_through_time():
    plant, tuning = example("wood-berry"), by_hand((0, 1), (0.375, 8.29), (-0.075, 23.6))
    trial = closed_loop_response(plant, tuning, duration=60).auto
    time, outputs = stepped(plant, tuning, [1, 0], 59, 0.02)
    for i in (0, 1):
        assert np.interp(time, trial.time, trial.outputs[:, i, 0]) == pytest.approx(
            outputs[:, i], abs=0.006
        )
    assert np.abs(trial.outputs[trial.time < 6.9, 1, 0]).max() < 1e-6  # the delay is exact


def test_a_loop_in_manual_lets_its_output_drift():
    tuning = by_hand((0, 1), (0.375, 8.29), (-0.075, 23.6))
    bottom_held = closed_loop_response(example("wood-berry"), tuning, duration=300).manual[1]
    assert bottom_held.outputs[-1, :, 0] == pytest.approx([1, 6.6 / 12.8], abs=1e-3)


def test_a_loop_that_is_stable_only_with_its_partner_is_found_out():
    plant = Plant([["1/(s+1)", "2/(s+1)"], ["1/(s+1)", "1/(s+1)"]])  # relative gain -1
    tuning = by_hand((0, 1), (5.0, 1.0), (-0.2, 1.0))
    result = closed_loop_response(plant, tuning)
    assert result.auto.stable
    assert [trial.stable for trial in result.manual] == [False, True]
    assert "With y1 in manual" in vouched(plant, tuning).warnings[0]


def test_on_meeuses_plant_the_simulation_bears_roma_out():
    plant = example("meeuse")
    best, other = compare_tunings(plant, [tune_loops(plant, p) for p in ((0, 1), (1, 0))])
    assert best.tuning.inputs == (1, 0)
    assert best.auto.total_iae < other.auto.total_iae / 2


def test_on_seiders_plant_romas_pairing_makes_one_output_fast_at_the_others_cost():
    plant = example("seider")
    diagonal, crossed = compare_tunings(plant, [tune_loops(plant, p) for p in ((1, 0), (0, 1))])
    assert diagonal.tuning.inputs == (0, 1)
    assert crossed.auto.iae[0].sum() < diagonal.auto.iae[0].sum() / 10
    assert crossed.auto.iae[1].sum() > diagonal.auto.iae[1].sum() * 10

    # No tuning escapes that: with both outputs held tightly, this zero becomes a pole.
    zero = newton(lambda s: np.linalg.det(plant.G(s)), 0.01 + 0.15j)
    assert zero == pytest.approx(0.0297 + 0.1638j, abs=1e-4)
    tight = by_hand((1, 0), (10.0, 1.6), (10.0, 1.2))
    assert not closed_loop_response(plant, tight).auto.stable
    time, outputs = stepped(plant, tight, [1, 0], 250, 0.05)
    errors = np.abs(outputs[:, 1])
    assert errors[time > 200].max() > 20 * errors[time < 100].max()


def test_a_fast_loop_beside_a_slow_one_is_simulated_as_well_as_alone():
    plant = [["exp(-0.1*s)/(0.5*s+1)", 0], [0, "2*exp(-600*s)/(8000*s+1)"]]
    both = closed_loop_response(plant, by_hand((0, 1), (2.5, 0.5), (1.0, 8000))).auto
    time, outputs = stepped(Plant([plant[0][:1]]), by_hand((0,), (2.5, 0.5)), [1], 2, 0.001)
    assert both.iae[0, 0] == pytest.approx(np.trapezoid(abs(1 - outputs[:, 0]), time), rel=0.01)
    assert both.overshoot == pytest.approx(100 * (outputs.max() - 1), abs=0.2)
    assert both.iae[1, 1] == pytest.approx(8000 / 2, rel=0.01)  # ti / (k K), without overshoot


def test_a_creeping_tail_is_followed_until_it_settles():
    trial = closed_loop_response([["1/s"]], by_hand((0,), (1.0, 60.0))).auto
    fast, slow = np.sort(np.roots([1, 1, 1 / 60]))
    tail = slow / (fast - slow)  # the error is -tail exp(slow t)
    assert trial.settling_time == pytest.approx(math.log(0.01 / tail) / slow, rel=0.01)


def test_an_unstable_path_left_in_manual_is_not_called_stable():
    plant = Plant([["1/(10*s-1)", 0], ["0.5/(4*s+1)", "1/(6*s+1)"]])
    tuning = by_hand((0, 1), (4.0, 20.0), (1.0, 6.0))
    assert [trial.stable for trial in closed_loop_response(plant, tuning).manual] == [False, True]
    alone, held = vouched(plant, tuning).warnings
    assert "unstable on its own" in alone
    assert "With y1 in manual" in held
