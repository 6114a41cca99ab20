"""Fits the tank model to a log, with confidence intervals and warnings."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigloop._errors import InputError
from rigloop.control.tank.model import TankModel, model_from_keys
from rigloop.identification.samples import (
    Z95,
    commands_since,
    noise_of,
    ordered,
    outliers,
    standard_errors,
)
from rigloop.identification.tank._comparison import Comparison, compare, validate
from rigloop.identification.tank._free_run import LAGS, without
from rigloop.identification.tank._keys import conditions_of, equation_alone, model_keys
from rigloop.identification.tank._problem import Known, TankCandidate, TankLog, TankProblem
from rigloop.identification.tank._search import best_structure
from rigloop.identification.tank._warnings import (
    parameter_warnings,
    rig_warnings,
    structure_warnings,
)
from rigloop.identification.tank._words import in_words

__all__ = ["Comparison", "Known", "TankFit", "fit_log", "fit_tank", "prepared_log"]

_MIN_FIT = 30.0  # %
_PLAIN_KEYS: dict[str, Any] = {
    "a": None,
    "b": None,
    "u0": 0.0,
    "h0": 0.0,
    "gamma": 1.0,
    "delay": 0.0,
}


@dataclass(frozen=True, eq=False)
class TankFit:
    """dh/dt = b max(u(t - delay) - u0, 0)^gamma - a sqrt(max(h - h0, 0)), from h = `start`.

    `structure` says in words what the log shows. `extensions` has the model's further keys, as a
    rig file has them: the `levels` learnt on, and those that extend the equation.
    `a` or `b` is None where the log cannot tell it. If `inverted`, h is minus the reading.
    `intervals` has the 95 % interval of each fitted parameter. `fit` is in percent, for the
    equation alone on every row. `adjusted_fit` leaves outliers out, and allows for `conditions`,
    which has what else shaped the log.
    """

    a: float | None
    b: float | None
    u0: float
    h0: float
    gamma: float
    delay: float
    start: float
    fit: float
    adjusted_fit: float
    inverted: bool
    conditions: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    warnings: tuple[str, ...]
    comparison: Comparison = field(repr=False)
    validation: Comparison | None = field(repr=False)
    structure: str = ""
    extensions: dict[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> TankModel | None:
        """The model for a controller; None unless the log gave both a and b."""
        return None if self.a is None or self.b is None else model_from_keys(self.as_dict())

    def as_dict(self) -> dict[str, Any]:
        plain = without(vars(self), "comparison", "validation", "extensions")
        return plain | self.extensions | {"validation_fit": self.validation and self.validation.fit}


def fit_tank(
    time: ArrayLike,
    command: ArrayLike | None,
    level: ArrayLike,
    *,
    validation: tuple[ArrayLike, ArrayLike | None, ArrayLike] | None = None,
    upper: ArrayLike | None = None,
) -> TankFit:
    """Fit by free-run output error. Arrays are (n,), time in s; NaN marks a missing value.

    `command` is None for a drain. `validation` is a second log, which is only scored. `upper` is
    the level of a tank that drains into this one. InputError where no tank model describes the log.
    """
    log = prepared_log(time, command, level, upper)
    return fit_log(log, Known(), prepared_log(*validation) if validation else None)


def fit_log(log: TankLog, known: Known, second: TankLog | None = None) -> TankFit:
    """`fit_tank`, where a rig file may say something of the tank."""
    _require_movement(log.reading[log.good], "the level")
    best, began = best_structure(log, known), float(log.t[0])
    # The last fit has every row. Huber's loss gives less weight to errors beyond 3 deviations.
    whole = TankProblem(log, known, sign=best.problem.sign)
    huber_threshold = max(4.5 * float(np.median(abs(best.residual))), 1e-4 * whole.span)
    final = whole.solve(best.values, 12, huber_threshold=huber_threshold)
    run = compare(whole, final.values, log)
    if run.adjusted_fit < _MIN_FIT:
        raise InputError(
            f"no tank model describes this log: the best fits {run.adjusted_fit:.0f} %. "
            "Check the columns, and choose a time window in which only the pump moved the level."
        )
    checked = validate(whole, final.values, second) if second else None
    keys, conditions = model_keys(whole, final.values), conditions_of(final.values, began)
    intervals = _intervals(final, began)
    intervals = {name: ends for name, ends in intervals.items() if name in keys | conditions}
    return TankFit(
        **{name: keys.get(name, absent) for name, absent in _PLAIN_KEYS.items()},
        start=keys["start"],
        fit=run.fit,
        adjusted_fit=run.adjusted_fit,
        inverted=whole.sign < 0,
        conditions=conditions,
        intervals=intervals,
        warnings=(
            *rig_warnings(conditions, whole.sign, "feed" in keys, run),
            *structure_warnings(best, run, checked),
            *parameter_warnings(whole, keys, intervals),
        ),
        comparison=run,
        validation=checked,
        structure=in_words(whole, final.values),
        extensions=without(keys, *_PLAIN_KEYS, "start"),
    )


def prepared_log(
    time: ArrayLike, command: ArrayLike | None, level: ArrayLike, upper: ArrayLike | None = None
) -> TankLog:
    command = np.zeros(np.shape(time)) if command is None else command
    t, u, y = ordered(time, command, level)
    times, commands = commands_since(t[0], time, command)
    good = ~outliers(y[:, 0], smooth=True)
    above = None
    if upper is not None:
        if not np.ptp(u):
            raise InputError("two tanks can be fitted only to a log in which the command moves.")
        moments, _, levels = ordered(time, command, upper)
        sound = ~outliers(levels[:, 0], smooth=True)
        above = np.interp(t, moments[sound], levels[sound, 0])
        _require_movement(above, "the upper level")
    return TankLog(t, u[:, 0], y[:, 0], (times, commands[:, 0]), good, above)


def _require_movement(level: np.ndarray, name: str) -> None:
    if np.std(level) <= 1.5 * noise_of(level) or not np.ptp(level):
        raise InputError(
            f"{name} does not move beyond its noise, so there is nothing to fit. "
            "Check the column, or log a fill and a drain."
        )


def _intervals(final: TankCandidate, began: float) -> dict[str, tuple[float, float]]:
    """The 95 % intervals, from the linearised standard errors.

    h0 and u0 are included even where the fit dropped them, as their uncertainty affects the others.
    """
    problem, values = final.problem, final.values
    omitted = {"h0": 0.0} if "a" in values else {}
    omitted |= {"u0": 0.0} if problem.commands > 1 else {}
    jacobian = problem.jacobian(values | without(omitted, *values))
    seen = abs(jacobian).max(axis=0) > 0  # one with no effect would spoil the others' intervals
    errors = np.full(len(seen), np.inf)
    errors[seen] = Z95 * standard_errors(jacobian[:, seen], final.residual)
    intervals = {}
    for (name, value), error in zip(values.items(), errors.tolist(), strict=False):
        _, low, high = problem.parameter(name, values)
        shift = began if name in ("opens", "changes") else 0.0
        intervals[name] = (max(low, value - error) + shift, min(high, value + error) + shift)
    if lag := next((name for name in LAGS if name in values), None):
        low, high = intervals["lag"] = intervals[lag]
        if "lag" not in equation_alone(values, problem.step):
            least, most = intervals.get("delay", (0.0, 0.0))
            intervals["delay"] = (least + low, most + high)
    return intervals
