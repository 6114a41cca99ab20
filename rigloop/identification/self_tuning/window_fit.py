"""Linear least squares on a single window, with a test that the tank model explains it."""

import math
from collections.abc import Generator
from itertools import pairwise
from typing import NamedTuple, TypeAlias, TypeVar

from rigloop.identification.self_tuning._windows import BLOCKS, Window
from rigloop.identification.self_tuning.known_levels import Range
from rigloop.identification.self_tuning.rls import Row, TankRls

_T = TypeVar("_T")
# Work that goes on in the next scan after each `yield`, so that no scan takes long.
OverScans: TypeAlias = Generator[None, None, _T]

# An RMS residual above both of these limits means a fault or a plant change inside the window.
_MAX_MISFIT_OVER_NOISE = 2.0
_MAX_MISFIT_OF_RISE = 0.08
_MIN_ERROR = 0.002  # the smallest model error that is assumed, as a share of the flows
_MAX_CORRELATION = 10.0  # correlated residuals reduce a window's weight by at most this factor
# Noise that is fed back through the controller looks like a lag of about a tenth of the settling
# time. So the lag is fitted only if a lag of that size would be far above the noise.
_FEEDBACK_LAG = 0.11  # settling times
_LAG_OVER_NOISE = 15.0
_LAG_RANGE = (-0.02, 0.15)  # settling times: the rows are linear only in a short lag
_MAX_AREA_CHANGE = 0.07  # of the mean area: such an error costs a point of overshoot
_AREA_CHANGE_SDS = 5.0  # standard deviations, for such a change to be believed


class Lag(NamedTuple):
    """The pump's delay beyond that of the model (s), and that estimate's weight (1 / variance)."""

    time: float = 0.0
    weight: float = 0.0


class WindowFit(NamedTuple):
    """`own` is the estimate from one window. `lag` is None unless that identified b."""

    own: TankRls
    lag: Lag | None = None
    levels: Range = (0.0, 0.0)  # at which its b holds


def fit_a(rows: list[Row], b: float) -> WindowFit | None:
    """Fit a for a known b. None if the residuals are too large."""
    own, errors = _solve(rows, b)
    weight = _weight(rows, own, errors)
    return WindowFit(own.weighted(weight)) if weight else None


def fit_a_and_b(window: Window, lag: Lag, noise: float) -> OverScans[WindowFit | None]:
    """Fit a and b, and refine `lag` by one Gauss-Newton step if the window identifies it.

    A real pump responds with a short lag. Ignoring it would bias a and b upward. `noise` is the
    standard deviation of a block's level.
    """
    rows = window.rows(lag.time)
    own, errors = _solve(rows)
    yield
    term = _further_term(rows, errors, [-own.b * change for change in window.pump_changes()])
    settling_time, time = BLOCKS * window.block_time, lag.time + term.size
    effect = math.sqrt(term.information / len(rows)) * _FEEDBACK_LAG * settling_time
    shows = effect > _LAG_OVER_NOISE * noise * window.area / window.filter_time
    if shows and _LAG_RANGE[0] < time / settling_time < _LAG_RANGE[1]:
        yield
        rows = window.rows(time)
        if weight := lag.weight + term.information * _weight(rows, *_solve(rows)):
            lag = Lag(time + (lag.time - time) * lag.weight / weight, weight)
        yield
        rows = window.rows(lag.time)
        own, errors = _solve(rows)
    if not (weight := _weight(rows, own, errors)):
        return None
    if lag.weight:  # add the variance that b inherits from the lag
        weight /= 1 + weight * own.b_weight * term.b_change**2 / lag.weight
    low, high = min(window.levels), max(window.levels)
    for change in window.area_changes():
        yield
        term = _further_term(rows, errors, change)
        if abs(term.size) > max(_MAX_AREA_CHANGE, _AREA_CHANGE_SDS * term.sd):
            # The area changes over the window. So b is a mean, which is wrong at both ends.
            low = high = (low + high) / 2
    return WindowFit(own.weighted(weight), lag, (low, high))


def _weight(rows: list[Row], own: TankRls, errors: list[float]) -> float:
    """1 / variance of each row; or 0, if the residuals are too large."""
    misfit = _rms(errors)
    noise = _rms([later - earlier for earlier, later in pairwise(errors)]) / math.sqrt(2)
    rise = _rms([row.rise for row in rows])
    floor = _MIN_ERROR * (rise + abs(own.b) * _rms([row.pump for row in rows]))
    allowed = max(_MAX_MISFIT_OVER_NOISE * noise, _MAX_MISFIT_OF_RISE * rise, floor)
    if not (misfit <= allowed and floor > 0 and own.balance_weight > 0):
        return 0.0
    correlation = min(max(misfit**2 / (noise**2 + floor**2), 1.0) ** 2, _MAX_CORRELATION)
    return 1 / (correlation * misfit**2 + floor**2)


class _Term(NamedTuple):
    size: float
    sd: float
    information: float  # the sum of squares of the part that a and b cannot explain
    b_change: float  # the error of b if a term of size 1 is left out


def _further_term(rows: list[Row], errors: list[float], column: list[float]) -> _Term:
    """The fit of one more regressor, `column`, beside a and b."""
    bias, effects = _solve([Row(x, *row[1:]) for row, x in zip(rows, column, strict=True)])
    if not (information := sum(effect * effect for effect in effects)):
        return _Term(0.0, math.inf, 0.0, bias.b)
    size = sum(e * x for e, x in zip(errors, effects, strict=True)) / information
    rest = _rms([e - size * x for e, x in zip(errors, effects, strict=True)])
    return _Term(size, rest / math.sqrt(information), information, bias.b)


def _solve(rows: list[Row], b: float | None = None) -> tuple[TankRls, list[float]]:
    """The least-squares estimate, and the residual of each row."""
    rls = TankRls(b=b or 0.0)
    for row in rows:
        rls.update(row, learn_b=b is None)
    a, b = rls.a, rls.b
    return rls, [rise - b * pump + a * drain for rise, pump, drain in rows]


def _rms(values: list[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))
