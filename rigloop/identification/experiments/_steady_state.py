"""Waits for a steady state, or for the steady slope that is all an integrating output reaches.

It needs no time constants. The windows that it compares are quarters of the time since the inputs
moved, so they grow with the plant's lag.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean

from rigloop.identification.experiments.experiment import NOISE_SCANS, Experiment, Script
from rigloop.identification.noise import white_noise_sd

# The drift allowed from one quarter to the next, as a fraction of the output's whole move. A
# first-order lag meets this after about five time constants.
_DRIFT = 0.03
_SIGNIFICANT = 3.0  # a drift of fewer standard errors than this may be noise
_CLEAR = 10.0  # a move or a ramp must be this many times what noise could explain
_NEGLIGIBLE = 2e-4  # a drift of this fraction of the span never matters
_BLOCKS = 24  # the time is divided into this many parts, and the scatter of their means is noise
_BETWEEN_CHECKS = 0.08  # the wait until the next check, as a fraction of the time so far
RESPONSE_TIMEOUT = 5.0  # time scales to wait before concluding that there is no response


@dataclass(frozen=True, kw_only=True)
class Course:
    """What one output has done in the `elapsed` seconds since the inputs moved.

    `value` is its mean in the last quarter of that time. `slope` is over the last half, and noise
    could explain a slope of up to `slope_error`. `slopes` are those within the last three quarters,
    with the latest first. `steady` and `moved` allow for the noise.
    """

    elapsed: float
    value: float
    slope: float
    slope_error: float
    slopes: tuple[float, ...]
    steady: bool
    moved: bool

    def ramps(self, longest_lag: float) -> bool:
        """Whether the slope holds so well that any lag must be over `longest_lag` seconds.

        A lag T loses the fraction t / T of its slope in a time t.
        """
        change = max(self.slopes) - min(self.slopes) + 3 * self.slope_error
        straight = change < abs(self.slope) * self.elapsed / 2 / longest_lag
        return straight and abs(self.slope) > _CLEAR * self.slope_error


def course(test: Experiment, i: int, since: float) -> Course:
    trend, elapsed = test.trends[i], test.time - since
    quarter, block = max(elapsed / 4, NOISE_SCANS / 2 * test.period), elapsed / _BLOCKS
    means = [trend.mean(block, k * block) for k in range(_BLOCKS)]
    # The standard error of the difference between two quarters' means. The scatter of the blocks
    # shows noise that is filtered, or that has grown since it was measured.
    white = test.noise[i] * math.sqrt(2 * test.period / quarter)
    scatter = white_noise_sd(means[: _BLOCKS // 2], 3) * math.sqrt(2 * block / quarter)
    error = _SIGNIFICANT * max(white, scatter)
    value, slope = trend.mean(quarter), trend.line(2 * quarter)[1]
    before = trend.mean(test.period, elapsed)
    travelled = max(max(means) - min(means), abs(value - before) - _SIGNIFICANT * test.noise[i])
    uncertainty = error + _NEGLIGIBLE * test.loops[i].span
    return Course(
        elapsed=elapsed,
        value=value,
        slope=slope,
        slope_error=error / quarter,
        slopes=tuple(trend.line(quarter, k * quarter)[1] for k in range(3)),
        steady=abs(slope) * quarter <= max(_DRIFT * travelled, uncertainty),
        moved=travelled > _CLEAR * uncertainty,
    )


def steady_slopes(courses: Sequence[Course], longest_lag: float) -> list[float] | None:
    """The slope of each output that ramps, and 0 for each steady one. None if one is neither."""
    if all(each.steady or each.ramps(longest_lag) for each in courses):
        return [0.0 if each.steady else fmean(each.slopes) for each in courses]
    return None


Ready = Callable[[list[Course]], bool]


def has_settled(test: Experiment, timeout: float, longest_lag: float = math.inf) -> Ready:
    """The check that the outputs have answered the move of the inputs that has just been asked.

    If none has clearly moved, it waits for `timeout` time scales. With a `longest_lag`, a steady
    slope counts too.
    """
    inputs = zip(test.loops, test.wanted, test.applied, strict=True)
    ramp_time = max(
        abs(wanted - applied) / tested.limits.rate for tested, wanted, applied in inputs
    )

    def ready(courses: list[Course]) -> bool:
        time_scales = (courses[0].elapsed - ramp_time) / test.time_scale
        slopes = steady_slopes(courses, longest_lag)
        if slopes is None or time_scales < 1 or courses[0].elapsed < 2 * NOISE_SCANS * test.period:
            return False
        if any(slopes):  # an earlier ramp goes on unchanged during the plant's delay
            return time_scales >= 2
        return time_scales >= timeout or any(each.moved for each in courses)

    return ready


def wait_until(
    test: Experiment, ready: Ready, stop: Callable[[], bool] = lambda: False
) -> Script[list[Course]]:
    """Hold the inputs until `ready`, asked now and then, or until `stop`, asked on every scan."""
    since, due = test.time, test.time + NOISE_SCANS * test.period
    while True:
        yield
        if (stopped := stop()) or test.time >= due:
            courses = [course(test, i, since) for i in range(len(test.loops))]
            if stopped or ready(courses):
                return courses
            due = test.time + _BETWEEN_CHECKS * (test.time - since)
