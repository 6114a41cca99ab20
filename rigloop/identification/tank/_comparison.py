"""Scores a fitted tank model on its own log, and on a second one."""

from dataclasses import dataclass

import numpy as np

from rigloop.identification.samples import Floats, fit_percent
from rigloop.identification.tank._free_run import FreeRun, Values, without
from rigloop.identification.tank._keys import equation_alone
from rigloop.identification.tank._problem import TankLog, TankProblem, without_gaps

_FIRST_SHARE, _MIN_FIRST_ROWS = 0.05, 20  # of a second log, to estimate an upper level from


@dataclass(frozen=True, eq=False)
class Comparison:
    """A log, and the model's free run over it. Arrays are (n,); fits are in percent.

    `plain` is the run of the equation alone, and `fit` its score on every row. `modelled` also
    has the fitted conditions, and `adjusted_fit` is its score without the outliers.
    """

    time: Floats
    command: Floats
    measured: Floats
    modelled: Floats
    plain: Floats
    outlier: np.ndarray
    fit: float
    adjusted_fit: float


def compare(problem: TankProblem, values: Values, log: TankLog) -> Comparison:
    """`problem` is the one that `values` were fitted in, which may be of another log."""
    t, reading, good = log.t, log.reading, log.good
    modelled = _free_run(problem, values, log, t)
    plain = _free_run(problem, equation_alone(values, problem.step), log, t)
    fits = fit_percent(reading, plain), fit_percent(reading[good], modelled[good])
    return Comparison(t, log.u, reading, modelled, plain, ~good, *fits)


def validate(problem: TankProblem, values: Values, log: TankLog) -> Comparison:
    """Score the model on another log. Only the first levels are adjusted, from its first rows."""
    first = problem.sign * float(log.reading[log.good][0])
    values = without(values, "opens", "change", "changes") | {"start": first}
    if "upper_a" in values:
        values["upper_start"] = _upper_start(problem, values, log)
    rows = np.flatnonzero(log.good)[:5]
    errors = log.reading[rows] - _free_run(problem, values, log, log.t[rows])
    values["start"] += problem.sign * float(np.median(errors))
    return compare(problem, values, log)


def _upper_start(problem: TankProblem, values: Values, log: TankLog) -> float:
    from scipy.optimize import minimize_scalar

    rows = np.flatnonzero(log.good)[: max(int(_FIRST_SHARE * len(log.t)), _MIN_FIRST_ROWS)]

    def cost(level: float) -> float:
        modelled = _free_run(problem, values | {"upper_start": level}, log, log.t[rows])
        return float(np.sum((modelled - log.reading[rows]) ** 2))

    empty = values.get("upper_h0", 0.0)
    # At this depth the upper tank gives twice the flow that holds the highest lower level.
    depth = (2 * values["a"] / values["upper_a"]) ** 2 * (problem.high - values.get("h0", 0.0))
    full = values.get("upper_overflow", max(empty + depth, 2 * values["upper_start"] - empty))
    return float(minimize_scalar(cost, bounds=(empty, full), options={"xatol": full / 1e4}).x)


def _free_run(problem: TankProblem, values: Values, log: TankLog, times: Floats) -> Floats:
    """The simulated reading at some of the log's times."""
    grid = without_gaps(np.union1d(0.0, times - log.t[0]))
    run = FreeRun(values, problem.frame, log.pump, grid)
    return np.asarray(problem.sign * np.interp(times - log.t[0], grid, run.reading))
