"""The mean and the slope of a noisy measurement over any recent window, from running sums."""

import math
from array import array
from bisect import bisect_left, bisect_right

_FEWEST_SCANS = 4  # in a window


class Trend:
    """Windows are in seconds. Each ends `ago` seconds before the latest value."""

    def __init__(self) -> None:
        self._times = array("d")
        self._sums = array("d", [0.0])

    def add(self, time: float, value: float) -> None:
        self._times.append(time)
        self._sums.append(self._sums[-1] + value)

    def mean(self, window: float, ago: float = 0.0) -> float:
        end = max(bisect_right(self._times, self._times[-1] - ago), 1)
        start = min(bisect_right(self._times, self._times[-1] - ago - window), end - 1)
        return (self._sums[end] - self._sums[start]) / (end - start)

    def line(self, window: float, ago: float = 0.0) -> tuple[float, float]:
        """The value and the slope at the window's end, from the means of its two halves."""
        times, sums = self._times, self._sums
        end = max(bisect_right(times, times[-1] - ago), 1)
        now = times[end - 1]
        count = max(end - bisect_left(times, now - window), _FEWEST_SCANS)
        half = min(count, end) // 2
        if not half or now == times[end - 1 - half]:
            return sums[end] - sums[end - 1], 0.0
        late = (sums[end] - sums[end - half]) / half
        early = (sums[end - half] - sums[end - 2 * half]) / half
        slope = (late - early) / (now - times[end - 1 - half])
        return late + slope * (now - times[end - half]) / 2, slope

    def ahead(self, window: float, horizon: float) -> tuple[float, float]:
        """As `line`, with the mean slope over the coming `horizon`.

        A slope that has fallen since the window before is taken to go on falling exponentially.
        """
        (value, slope), earlier = self.line(window), self.line(window, window)[1]
        if 0 < slope * earlier < earlier**2:
            decays = horizon / window * math.log(earlier / slope)
            slope *= -math.expm1(-decays) / decays if decays else 1.0
        return value, slope

    def coming_change(self, horizon: float) -> float:
        """The change in the next `horizon` seconds, judged from as long a time before.

        A sudden jump shows in only one half of that time, so the smaller half's slope is used.
        """
        if not horizon:
            return 0.0
        half = horizon / 2
        return horizon * min(self.ahead(half, horizon)[1], self.line(half, half)[1], key=abs)
