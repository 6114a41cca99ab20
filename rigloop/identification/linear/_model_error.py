"""A bound on a fitted path's error at each frequency, from the residuals.

It adds three parts: the parameters' scatter, the timing that the sampling hides, and whatever of
the residuals a free-form response to the input still explains (Ljung's model error model).
"""

import math
from typing import NamedTuple

import numpy as np

from rigloop.control.linear.term import Complexes
from rigloop.control.rounding import significant
from rigloop.identification.linear._lag_paths import NUDGE, RowModel, RowProblem
from rigloop.identification.samples import Z95, Floats, independent_count

_PER_DECADE = 6  # frequencies in the table
_SIGNIFICANT = 4.0  # standard deviations; noise has about a hundred chances to pass this
_HIDDEN_LAGS = 0.03  # the share of the delay and minor lags that may be lags too small to see
_ANY_PHASE = 2.0  # of a path: its greatest error if its size is right, whatever its phase
_CORNER_RATIO = 1.6  # between the times of neighbouring corners in the error's step response
_MAX_STEPS = 0.1  # of the rows; an input that moves more often is not split into rises and falls


class RowError(NamedTuple):
    """`bound` is (inputs, frequencies). `missed` is each path's misfit where a loop around it
    would cross over, as a share of the row's strongest path."""

    bound: Floats
    missed: Floats


def frequencies_of(duration: float, step: float) -> Floats:
    """From a wave much longer than the log to the Nyquist frequency."""
    low, high = 0.3 / duration, math.pi / step
    exact = np.geomspace(low, high, 1 + math.ceil(_PER_DECADE * math.log10(high / low)))
    return np.array([significant(omega, 3) for omega in exact])


def row_error(plain: RowProblem, model: RowModel, omega: Floats) -> RowError:
    raw, problem = model.residual, plain.whitened_for(model)
    residual = problem.whitening(raw)
    variance = (np.var(residual) + plain.resolution**2) * len(raw) / max(len(raw) - model.size, 1)
    jacobian = problem.jacobian(model)
    # White's covariance, where it is larger: errors that gather at the steps count in full.
    limits = _limits(problem, model) * variance**0.5
    squares = np.maximum(np.append(residual**2, np.zeros(len(limits))), variance)
    scatter = _inverse(np.vstack([jacobian, limits])) * np.sqrt(squares)
    scatter *= math.sqrt(len(raw) / independent_count(residual))
    nuisance = jacobian[:, model.place() : len(model.linear)]
    size = abs(responses(plain, model, omega))
    bound, misfit = np.zeros((2, *size.shape))
    for j, shape in model.shapes.items():
        slopes = _slopes(problem, model, j, omega)
        spread = Z95 * np.sqrt(abs(np.sum(slopes @ (scatter @ scatter.T) * slopes.conj(), axis=1)))
        minor = shape.delay + sum(shape.lags[not shape.integrates :])
        timing = size[j] * omega * math.hypot(plain.step / 2, _HIDDEN_LAGS * minor)
        misfit[j] = _misfit(problem, residual, variance, nuisance, j, shape.delay, omega)
        bound[j] = np.minimum(np.hypot(spread, timing), _ANY_PHASE * size[j]) + misfit[j]
    return RowError(bound, _at_crossover(plain, model, misfit, omega))


def responses(problem: RowProblem, model: RowModel, omega: Floats) -> Complexes:
    """G(j omega) of the row, (inputs, frequencies)."""
    row = np.zeros((len(problem.moves), len(omega)), complex)
    for j, shape in model.shapes.items():
        row[j] = shape.response(model.numerator(j), omega)
    return row


def _at_crossover(problem: RowProblem, model: RowModel, errors: Floats, omega: Floats) -> Floats:
    """Each path's greatest error where a loop would work, as a share of the strongest path."""
    travels = np.array([np.ptp(np.append(moves, 0.0)) for moves in problem.moves])[:, None]
    strongest = (abs(responses(problem, model, omega)) * travels).max(axis=0)
    shares, worst = errors * travels / np.maximum(strongest, 1e-300), np.zeros(len(errors))
    for j in model.shapes:
        worst[j] = shares[j, _crossover_band(model, j, omega, problem.step)].max(initial=0.0)
    return worst


def _limits(problem: RowProblem, model: RowModel) -> Floats:
    """Rows for the Jacobian that keep each lag and delay near its order of magnitude.

    A lag within one sample cannot be told from a delay, but neither of them can be long.
    """
    deviations = [
        1 + (shape.delay + min(shape.lags, default=0.0)) / problem.step if name == "delay" else 2.0
        for shape in model.shapes.values()
        for name in shape.fitted
    ]
    return np.hstack(
        [np.zeros((len(deviations), len(model.linear))), np.diag(1 / np.array(deviations))]
    )


def _inverse(columns: Floats) -> Floats:
    """The pseudo-inverse, huge in any direction that the log does not show."""
    sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-30)
    scaled = columns / sizes
    gram = scaled.T @ scaled + 1e-13 * np.eye(len(sizes))
    return np.asarray(np.linalg.inv(gram) @ scaled.T / sizes[:, None])


def _slopes(problem: RowProblem, model: RowModel, j: int, omega: Floats) -> Complexes:
    """Of path j's frequency response, by each parameter, in the order of the problem's Jacobian."""
    shape, numerator = model.shapes[j], model.numerator(j)
    slopes = np.zeros((len(omega), model.size), complex)
    for k, unit in enumerate(np.eye(len(numerator))):
        slopes[:, model.place(j) + k] = shape.response(unit, omega)
    fitted = [(k, name) for k, each in model.shapes.items() for name in each.fitted]
    for name in shape.fitted:
        other = problem.nudged(shape, name).response(numerator, omega)
        at = len(model.linear) + fitted.index((j, name))
        slopes[:, at] = (other - shape.response(numerator, omega)) / NUDGE
    return slopes


def _misfit(
    problem: RowProblem,
    residual: Floats,
    variance: float,
    nuisance: Floats,
    j: int,
    delay: float,
    omega: Floats,
) -> Floats:
    """The error's step response as a broken line, with corners that spread out from the delay.

    Only what noise cannot explain counts. Rises and falls are also fitted apart, since a model
    between two different responses misses both.
    """
    step, moves = problem.step, problem.moves[j]
    spans = step * _CORNER_RATIO ** np.arange(1, math.log(problem.duration / step, _CORNER_RATIO))
    early = delay - spans[spans < delay - step][::2]
    corners = np.unique(np.concatenate([[0.0, max(delay, step)], early, delay + spans]))
    turns = np.exp(-1j * np.outer(omega, corners))
    pieces = -np.diff(turns) / (1j * np.outer(omega, np.diff(corners)))
    changes = np.diff(moves, prepend=0.0)
    splits = [[moves]]
    if np.mean(changes != 0) < _MAX_STEPS and changes.min() < 0 < changes.max():
        splits.append([np.cumsum(changes.clip(min=0)), np.cumsum(changes.clip(max=0))])
    worst = np.zeros(len(omega))
    for parts in splits:
        blocks = []
        for part in parts:
            total = np.append(0.0, np.cumsum(part)) * problem.grid[1]
            past = np.array([np.interp(problem.at - c, problem.grid, total) for c in corners])
            blocks.append(problem.whitening(-np.diff(past, axis=0) / np.diff(corners)[:, None]).T)
        inverse = _inverse(np.column_stack([*blocks, nuisance]))
        for rows in np.split(inverse[: len(parts) * (len(corners) - 1)], len(parts)):
            found = abs(pieces @ (rows @ residual))
            by_noise = variance * abs(np.sum(pieces @ (rows @ rows.T) * pieces.conj(), axis=1))
            worst = np.maximum(worst, np.sqrt((found**2 - _SIGNIFICANT**2 * by_noise).clip(min=0)))
    return worst


def _crossover_band(model: RowModel, j: int, omega: Floats, step: float) -> Floats:
    """Where the path, with half a sample of delay more, lags by 60 to 180 degrees."""
    shape, numerator = model.shapes[j], model.numerator(j)
    rational = shape._replace(delay=0.0).response(numerator * np.sign(numerator[0]), omega)
    lag = omega * (shape.delay + step / 2) - np.unwrap(np.angle(rational))
    return np.asarray(
        (lag > math.pi / 3) & (np.maximum.accumulate(lag) < math.pi) & (omega * step < 1)
    )
