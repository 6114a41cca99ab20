"""Overshoot, settling time and integrated error of one setpoint step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rigloop.control.linear.prediction import settling_time


@dataclass(frozen=True)
class StepMetrics:
    """A step at `time` (s) from `start` to `target`.

    `overshoot` is in % of the step. `settling_time` (s, to within 1 % of the step) is None if it
    did not settle. `iae` is the integral of |target - value|, in the value's unit times seconds.
    """

    time: float
    start: float
    target: float
    overshoot: float
    settling_time: float | None
    iae: float


def measure_step(
    times: Sequence[float], values: Sequence[float], start: float, target: float
) -> StepMetrics:
    """The step that begins at `times[0]` and is watched until the last sample."""
    error = np.asarray(values) - target
    relative = error / (target - start)
    settling = settling_time(np.asarray(times), relative) - times[0]
    return StepMetrics(
        time=times[0],
        start=start,
        target=target,
        overshoot=max(0.0, 100 * float(relative.max())),
        settling_time=settling if settling < math.inf else None,
        iae=float(np.trapezoid(np.abs(error), times)),
    )
