"""Tells a frozen reading from one that is coarsely quantised, slowly updated or steady."""

import math

_FALSE_ALARM_PROBABILITY = 0.01  # per settling time
_CHANGE_MEMORY = 4  # changes of the reading over which their size is averaged
_REPEAT_MEMORY = 100  # changes over which the number of repeats between them is averaged


class FreezeDetector:
    """A reading is frozen when p^n is below the false-alarm probability of one scan.

    n is the number of repeats in a row, and p the probability that a live reading repeats. p is the
    larger of the observed rate of repeats, and 1 over the number of counts that a typical change
    can reach.
    """

    def __init__(self, scans_to_settle: float) -> None:
        self._threshold = _FALSE_ALARM_PROBABILITY / scans_to_settle
        self._level = math.nan
        self._resolution = math.inf
        self._mean_change = 0.0
        self._mean_repeats = 0.0  # equal readings between two changes
        self._reported = False
        self.repeats = 0

    def update(self, level: float) -> bool:
        """Returns True once for each freeze, in the scan that detects it."""
        if level == self._level:
            self.repeats += 1
            if self._reported or self.repeats < 2 or not self._mean_change:
                return False
            counts = max(2 * self._mean_change / self._resolution - 1, 1.0)  # values within reach
            probability = max(1 / counts, self._mean_repeats / (1 + self._mean_repeats))
            self._reported = probability**self.repeats < self._threshold
            return self._reported
        change, self._level = abs(level - self._level), level
        if change > 0:
            self._resolution = change if change < self._resolution else self._resolution
            self._mean_change += (change - self._mean_change) / _CHANGE_MEMORY
            # Capped, so that one long freeze does not hide the next.
            repeats = min(self.repeats, 10 * (1 + self._mean_repeats))
            self._mean_repeats += (repeats - self._mean_repeats) / _REPEAT_MEMORY
        self.repeats, self._reported = 0, False
        return False
