"""Whether a reading has moved, or stands still within its noise."""

import math

from rigloop.runtime.monitor._constants import CONFIRM, LEAST_MOVE, NOISE_MEMORY, SIGNIFICANT

# The noise is estimated from the third difference, since that stays small in a fast step with few
# scans, and the second does not. This is its mean size for white noise with a deviation of 1.
_THIRD_DIFFERENCE = math.sqrt(40 / math.pi)


class Stillness:
    """The reading has moved once CONFIRM scans in a row lie on one side of `mean` +- `band`.

        band = max(SIGNIFICANT noise, LEAST_MOVE span, 2 counts)

    `mean` is the mean since the last move, and `noise` a standard deviation.
    """

    __slots__ = (
        "_change", "_count", "_curvature", "_last", "_least_band", "_samples", "band", "mean",
        "noise", "outside",
    )  # fmt: skip

    def __init__(self, span: float, resolution: float) -> None:
        self.noise = 0.0
        self.band = self._least_band = max(LEAST_MOVE * span, 2 * resolution)
        self._samples = 0
        self.restart(math.nan)

    def restart(self, value: float) -> None:
        self.mean = self._last = value
        self._change = self._curvature = math.nan
        self._count = 1
        self.outside = 0  # scans in a row outside the band; negative if below it

    def update(self, value: float) -> int:
        """1 or -1 if the reading has just moved up or down, or else 0."""
        band, change = self.band, value - self._last
        curvature = change - self._change
        sample = abs(curvature - self._curvature) / _THIRD_DIFFERENCE
        self._last, self._change, self._curvature = value, change, curvature
        if sample == sample:  # it is NaN in the first scans after a restart
            if self._samples < NOISE_MEMORY:
                self._samples += 1
            # Clipped, so that one jump is not taken for noise, which would widen the band.
            self.noise += ((sample if sample < band else band) - self.noise) / self._samples
            band = SIGNIFICANT * self.noise
            band = self.band = band if band > self._least_band else self._least_band
        offset = value - self.mean
        if -band <= offset <= band:
            self._count += 1
            self.mean += offset / self._count
            self.outside = 0
            return 0
        side = 1 if offset > 0 else -1
        self.outside = self.outside + side if self.outside * side > 0 else side
        if self.outside * side < CONFIRM:
            return 0
        self.mean, self._count, self.outside = value, 1, 0
        return side
