"""Setpoint steps with a perfect model, and with the most harmful constant gain errors."""

import numpy as np

from rigloop.commissioning.linear.stability import is_stable
from rigloop.commissioning.robust._mu_problem import MuProblem, Sampled
from rigloop.commissioning.robust._weights import Channels, channel_weights
from rigloop.commissioning.robust.analysis import Robustness
from rigloop.control.linear.feedback import sensitivity
from rigloop.control.linear.step_response import LaplaceGrid
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import TransferMatrix

_POINTS = 2048
_SETTLED = 0.02
_LARGEST_ERROR = 0.9


def setpoint_steps(result: Robustness) -> tuple[Floats, dict[str, Floats | None]]:
    """The times, and for each case y[time, output, stepped setpoint], or None if it is unstable."""
    plant, K = result.plant, result.controller
    problem = MuProblem(plant.G, channel_weights(plant))
    omega = problem.frequencies(K)
    plants = {"a perfect model": plant.G}
    if (errors := _harmful_errors(problem, K, omega)).any():
        named = zip(plant.inputs + plant.outputs, errors, strict=True)
        label = ", ".join(f"{name} {100 * error:+.3g} %" for name, error in named if error)
        factors = _factors(errors, len(plant.inputs))
        plants[label] = TransferMatrix(np.array(list(plant.G)) * factors)

    def steps(G: TransferMatrix, grid: LaplaceGrid) -> Floats:
        S = sensitivity(G(grid.s) @ K(grid.s))
        return grid.step_response(np.eye(S.shape[1]) - S)

    S = sensitivity(plant.G.response(omega) @ K.response(omega))
    T = np.linalg.norm(np.eye(S.shape[1]) - S, axis=(1, 2))
    horizon = 10 / omega[np.flatnonzero(T[0] / 2 <= T).max()]
    for _ in range(12):
        grid = LaplaceGrid(2 * horizon, _POINTS)
        own = np.diagonal(steps(plant.G, grid), 0, 1, 2)
        if np.ptp(own[_POINTS // 2 :], axis=0).max() <= _SETTLED * abs(own).max():
            break
        horizon *= 1.6
    return grid.times, {
        label: steps(G, grid) if is_stable(G, K) else None for label, G in plants.items()
    }


def _factors(errors: Floats, inputs: int) -> Floats:
    """What the gain errors multiply each element of G by."""
    return np.outer(1 + errors[inputs:], 1 + errors[:inputs])


def _steady_errors(weights: Channels, count: int) -> list[float]:
    return [min(abs(weight.gain()), _LARGEST_ERROR) for weight in weights] or [0.0] * count


def _harmful_errors(problem: MuProblem, K: TransferMatrix, omega: Floats) -> Floats:
    """Those of the inputs, then of the outputs. Each sign is reversed while that does more harm."""
    outputs, inputs = problem.G.shape
    weights, sampled, controller = problem.weights, Sampled(problem, omega), K.response(omega)
    errors = np.array(
        _steady_errors(weights.input, inputs) + _steady_errors(weights.output, outputs)
    )
    importance = abs(sampled.weights[:, -outputs:, None]) if weights.performance else 1.0

    def harm(trial: Floats) -> float:
        S = sensitivity(_factors(trial, inputs) * sampled.G @ controller)
        return float(np.linalg.norm(importance * S, axis=(1, 2)).max())

    for _ in errors:
        flips = errors * (1 - 2 * np.eye(len(errors))[errors != 0])
        worst = max([errors, *flips, -errors], key=harm)
        if worst is errors:
            break
        errors = worst
    return errors
