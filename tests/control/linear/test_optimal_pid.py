import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.processes import best_pi, draws, judge
from rigloop import InputError
from rigloop.control.linear.feedback import winds_stably
from rigloop.control.linear.optimal_pid import NoTuning, optimal_pids
from rigloop.control.linear.pid import CONTINUOUS, LoopTuning, Scan
from rigloop.control.linear.pid_problem import Design, LoadCost
from rigloop.control.linear.prediction import pid_loops
from rigloop.control.linear.stepper import LinearStepper
from rigloop.control.linear.transfer import Transfer, TransferMatrix, unstable_poles
from rigloop.control.pid import PID

PATH = Transfer("2*exp(-4*s)/((20*s+1)*(3*s+1))")


def optimal_pid(path, derivative=True, period=0.0, noise_gain=math.inf, error=None):
    design = Design.for_path(path, Scan(period), 1.6, 1 / noise_gain, error)
    return optimal_pids(design, derivative)[0]


def closed(path, pid, scan=CONTINUOUS):
    return pid_loops(TransferMatrix([[path]]), [pid], [scan], np.eye(1))


def is_stable(loop):
    return winds_stably(loop.plant @ loop.controller, loop.omega, unstable_poles(loop.G[0, 0]))


def run(path, loop, scan, scans, setpoint=0.0, load=0.0, noise=0.0):
    """The runtime's own PID and filter around the time-stepped plant: y and u at each scan."""
    plant, pid = LinearStepper(TransferMatrix([[path]])), PID(**loop.settings(), period=scan.period)
    pid.reset(0.0, 0.0, 0.0)
    kept = math.exp(-scan.period / scan.filter_time) if scan.filter_time else 0.0
    reading, trace = 0.0, []
    for error in np.random.default_rng(0).normal(0, noise, scans):
        reading += (1 - kept) * (plant.outputs[0] + error - reading)
        trace.append((plant.outputs[0], output := pid.update(setpoint, reading)))
        plant.advance([output + load], scan.period)
    return np.array(trace).T


@pytest.mark.parametrize("process", draws(1, seed=7), ids=lambda process: process.family)
def test_the_pi_is_the_best_and_the_pid_is_better(process):
    best, path = best_pi(process), Transfer(process.expression)
    pi, pid = (optimal_pid(path, derivative=flag) for flag in (False, True))
    for_pi, for_pid = (judge(process, c.k, c.ti, c.td, c.filter) for c in (pi, pid))
    assert max(for_pi.ms, for_pid.ms) < 1.61
    assert for_pi.iae == pytest.approx(best.iae, rel=0.015)
    assert for_pid.iae < 0.9 * best.iae
    assert max(closed(path, loop).setpoint_steps().overshoot for loop in (pi, pid)) < 10


def test_the_prediction_is_what_the_runtime_does():
    loop, scan = LoopTuning(1.2, 16, 3, "series", 0.2, 0.6, 0.5), Scan(0.5, filter_time=1.0)
    expected, time = closed(PATH, loop, scan), 0.5 * np.arange(400)
    step, load = expected.setpoint_steps(), expected.load_steps()
    stepped, loaded = (
        run(PATH, loop, scan, 400, setpoint=1.0)[0],
        run(PATH, loop, scan, 400, load=1.0)[0],
    )
    for found, curve in ((stepped, step), (loaded, load)):
        assert found == pytest.approx(
            np.interp(time, curve.time, curve.outputs[:, 0, 0]), abs=0.005
        )
    assert 100 * (stepped.max() - 1) == pytest.approx(step.overshoot, abs=0.3)
    assert abs(loaded).sum() * 0.5 == pytest.approx(load.iae.item(), rel=0.01)
    assert run(PATH, loop, scan, 6000, noise=1.0)[1].std() == pytest.approx(
        expected.noise_gains([0.5]).item(), rel=0.04
    )


@pytest.mark.parametrize("bad", [{"ti": 0}, {"form": "parallel"}, {"setpoint_weight": 3}], ids=str)
def test_bad_settings_are_an_input_error(bad):
    with pytest.raises(InputError):
        LoopTuning(1.0, **bad)


def test_the_margins_of_a_delayed_integrator():
    (found,) = closed(Transfer("exp(-2*s)/s"), LoopTuning(0.25)).margins
    assert found.gain == pytest.approx(math.pi, rel=1e-3)
    assert found.delay == pytest.approx(2 * math.pi - 2, rel=1e-3)
    assert found.phase == pytest.approx(90 - math.degrees(0.5), rel=1e-3)
    stable = [is_stable(closed(Transfer("exp(-2*s)/s"), LoopTuning(k))) for k in (0.78, 0.79, -0.1)]
    assert stable == [True, False, False]


@pytest.mark.parametrize("derivative", [False, True])
def test_the_noise_limit_holds_in_the_runtime(derivative):
    loop = optimal_pid(PATH, derivative=derivative, period=0.5, noise_gain=0.6)
    assert run(PATH, loop, Scan(0.5), 6000, noise=1.0)[1].std() == pytest.approx(0.6, rel=0.05)


@pytest.mark.parametrize("path", ["1/(0.01*s+1)", "1/(0.3*s+1)", "1/(s+1)", "exp(-s)/(0.5*s+1)"])
def test_a_plant_that_is_faster_than_the_scan(path):
    loop = optimal_pid(Transfer(path), period=1.0)
    y, _ = run(
        Transfer(path), replace(loop, setpoint_weight=1, derivative_weight=1), Scan(1.0), 256, 1.0
    )
    sensitivity = np.fft.rfft(np.diff(1 - y, prepend=0.0))
    assert abs(sensitivity).max() < 1.75


def test_an_error_bound_slows_the_loop_or_rules_it_out():
    def share(size):
        return lambda omega: size * abs(PATH(1j * omega))[:, None, None]

    free, slight, wide = (optimal_pid(PATH, error=share(size)) for size in (0.0, 0.05, 0.6))
    assert slight.k == pytest.approx(free.k, rel=0.02)
    assert wide.k / wide.ti < 0.9 * free.k / free.ti
    worst = [closed(PATH, pid).worst_ms(share(0.6)) for pid in (wide, free)]
    assert worst[0] < 2.6 < worst[1]
    with pytest.raises(NoTuning):
        optimal_pid(PATH, error=share(2.0))


def test_an_unstable_plant_is_tuned_where_the_peak_allows_it():
    path = Transfer("exp(-0.05*s)/(s-1)")
    found = closed(path, optimal_pid(path))
    assert is_stable(found)
    assert found.ms < 1.61
    with pytest.raises(NoTuning):
        optimal_pid(Transfer("exp(-0.8*s)/(s-1)"))


def test_the_gradient_of_the_cost():
    G = TransferMatrix([["2*exp(-s)/(9*s+1)", "1/(5*s+1)"], ["0.4/(7*s+1)", "-exp(-s)/(3*s+1)"]])
    mixing, sizes = np.array([[1, -0.3], [0.2, 1]]), np.array([3.0, 1.0])
    design = Design(G, mixing, [Scan(0.2), Scan()], 2, np.zeros((2, 2)), None, sizes, 0)
    cost, point = LoadCost(design, 0.1, 1.0), np.log([[1, 1], [0.4, 0.6], [0.3, 0.2], [0.2, 0.5]])
    nudges = 1e-6 * np.eye(8).reshape(8, 4, 2)
    slopes = [(cost(point + nudge)[0] - cost(point - nudge)[0]) / 2e-6 for nudge in nudges]
    assert cost(point)[1].ravel() == pytest.approx(slopes, abs=2e-3)
