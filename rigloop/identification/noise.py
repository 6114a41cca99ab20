"""Estimates of the standard deviation (sd) of measurement noise.

Differencing removes a smooth signal and keeps white noise: the n-th difference of white noise has
the sd sigma sqrt(C(2n, n)). `white_noise_sd` uses this on a record, and `RunningNoise` scan by
scan. Neither needs numpy. Both underestimate filtered noise, which `sd_about_trend` measures.
"""

import math
from collections.abc import Sequence
from operator import sub
from statistics import median
from typing import Any

# The median and the mean of |x|, where x is normal with sd 1.
_MEDIAN_ABS = 0.6745
_MEAN_ABS = math.sqrt(2 / math.pi)
_OUTLIER_SDS = 5.0


def _difference_gain(order: int) -> float:
    return math.sqrt(math.comb(2 * order, order))


def white_noise_sd(values: Any, order: int = 2) -> float:
    """median |n-th difference| / (0.6745 sqrt(C(2n, n))), where n is `order`.

    It is blind to a polynomial trend of a degree below n, and robust to a few steps and spikes.
    `values` is a list or, for speed on a long log, a numpy array.
    """
    if isinstance(values, list):
        for _ in range(order):
            values = list(map(sub, values[1:], values))
        size = median(map(abs, values))
    else:
        import numpy as np

        size = np.median(abs(np.diff(values, order)))
    return float(size) / (_MEDIAN_ABS * _difference_gain(order))


class RunningNoise:
    """`sd` is the average of |y(k) - 2 y(k-1) + y(k-2)| / sqrt(12 / pi).

    That is a plain mean for the first `memory` scans, and then an exponentially weighted one.
    """

    _SCALE = _MEAN_ABS * _difference_gain(2)

    def __init__(self, memory: int) -> None:
        self.sd = 0.0
        self._memory, self._count = memory, 0
        self._value = self._change = math.nan

    def update(self, value: float) -> None:
        """Give NaN for a gap in the readings, so that no difference is taken across it."""
        change = value - self._value
        sample = abs(change - self._change) / self._SCALE
        self._value, self._change = value, change
        if not math.isnan(sample):
            self._count += self._count < self._memory
            self.sd += (sample - self.sd) / self._count


def sd_about_trend(values: Sequence[float]) -> float:
    """The sd of the residuals of a least-squares cubic, with outliers beyond 5 sd left out.

    It includes noise that a transmitter has filtered, but needs a record without input steps.
    """
    import numpy as np

    series, x = np.asarray(values, float), np.linspace(-1, 1, len(values))
    kept = np.ones(len(series), bool)
    for _ in range(3):
        errors = series - np.polyval(np.polyfit(x[kept], series[kept], 3), x)
        sizes = np.abs(errors - np.median(errors))
        before, kept = kept, sizes <= _OUTLIER_SDS * np.median(sizes) / _MEDIAN_ABS
        if (kept == before).all():
            break
    return math.sqrt(float(np.sum(errors[kept] ** 2)) / max(int(kept.sum()) - 4, 1))
