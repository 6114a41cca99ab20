"""A PLC's raw counts to a value in engineering units and back, and the quality of that value."""

import math
import struct
from collections.abc import Collection
from typing import Literal, NamedTuple

from rigloop.drivers.reading import Quality, Reading

# A value in engineering units is bad this far outside its range, as a share of the span.
_RANGE_MARGIN = 0.1
FLOAT32_RANGE = (-3.4e38, 3.4e38)
COUNT_RANGES = {
    "int16": (-(2**15), 2**15 - 1),
    "uint16": (0, 2**16 - 1),
    "int32": (-(2**31), 2**31 - 1),
    "uint32": (0, 2**32 - 1),
    "float32": FLOAT32_RANGE,
    "bit": (0, 1),
}
FEWEST_COUNTS = 10  # across a range, for a whole number to stand for a measurement or a command

_GOOD = Quality.GOOD  # an enum look-up is slow on Python 3.11

Pair = tuple[float, float]
DataType = Literal["int16", "uint16", "int32", "uint32", "float32", "bit"]
Electrical = Literal["4-20mA", "0-20mA", "0-10V"]


class Standard(NamedTuple):
    """An electrical signal: its ends, the range that is good, and the limits of failure."""

    unit: str
    ends: Pair
    good: Pair
    failed: Pair


STANDARDS: dict[str, Standard] = {
    "4-20mA": Standard("mA", (4, 20), (3.8, 20.5), (3.6, 21.0)),  # NAMUR NE43
    # These have no live zero, so a value at the low end proves no failure.
    "0-20mA": Standard("mA", (0, 20), (-0.5, 20.5), (-2.0, 21.0)),
    "0-10V": Standard("V", (0, 10), (-0.25, 10.25), (-1.0, 11.0)),
}


def as_held(counts: float, count_range: Pair) -> float:
    """`counts` as a type with that range holds it.

    A manual gives 0xFFFF, and a signed word holds it as -1. A float32 rounds -999.9.
    """
    if count_range == FLOAT32_RANGE:
        return float(struct.unpack("f", struct.pack("f", counts))[0])
    least, most = count_range
    size = most - least + 1
    is_integer = 2 < size < math.inf
    return (counts - least) % size + least if is_integer and -size / 2 <= counts < size else counts


class Scaling:
    """`raw` holds the counts at the ends of the `electrical` signal, and `ends` the values there.

    Without `raw`, value = scale * counts + offset. `slope` is the value of one count.
    The counts in `invalid` mean that the sensor has failed.
    """

    def __init__(
        self,
        raw: Pair | None = None,
        ends: Pair | None = None,
        *,
        scale: float = 1.0,
        offset: float = 0.0,
        electrical: Electrical = "4-20mA",
        invalid: Collection[float] = (),
    ) -> None:
        self._raw, self.standard, self.invalid = raw, STANDARDS[electrical], tuple(invalid)
        self._first_count, self._first_value, self.slope = 0.0, offset, scale
        good: list[float] | Pair = FLOAT32_RANGE
        if raw and ends:
            self._first_count, self._first_value = raw[0], ends[0]
            self.slope = (ends[1] - ends[0]) / (raw[1] - raw[0])
            good = [round(self.counts_at(level), 9) for level in self.standard.good]
        elif ends:
            margin = _RANGE_MARGIN * (ends[1] - ends[0])
            good = self.counts_of(ends[0] - margin), self.counts_of(ends[1] + margin)
        self._least_good, self._most_good = sorted(good)
        self.last_good = Reading(None, None, Quality.STALE)

    def value_of(self, counts: float) -> float:
        return self._first_value + (counts - self._first_count) * self.slope

    def counts_of(self, value: float) -> float:
        return self._first_count + (value - self._first_value) / self.slope

    def electrical(self, counts: float) -> float | None:
        """The current or voltage, in the standard's unit. None without `raw`."""
        (low, high), raw = self.standard.ends, self._raw
        return raw and low + (high - low) * (counts - raw[0]) / (raw[1] - raw[0])

    def counts_at(self, electrical: float) -> float:
        (low, high), raw = self.standard.ends, self._raw
        assert raw
        return raw[0] + (electrical - low) / (high - low) * (raw[1] - raw[0])

    @property
    def usable_counts(self) -> Pair:
        """The counts between which `reading` gives a value. With `raw`, these two are bad."""
        if not self._raw:
            return self._least_good, self._most_good
        low, high = sorted(map(self.counts_at, self.standard.failed))
        return low, high

    def is_good(self, counts: float) -> bool:
        return self._least_good <= counts <= self._most_good and counts not in self.invalid

    def reading(self, counts: float) -> Reading:
        if counts == self.last_good.raw:  # status words and steady outputs seldom change
            return self.last_good
        if counts in self.invalid:
            return Reading(None, counts, Quality.BAD, f"{counts:.10g} counts mean a failed sensor")
        value = self._first_value + (counts - self._first_count) * self.slope
        if self._least_good <= counts <= self._most_good:
            self.last_good = Reading(value, counts, _GOOD)
            return self.last_good
        if not math.isfinite(counts):
            return Reading(None, counts, Quality.BAD, "it is not a number")
        if (level := self.electrical(counts)) is None:
            return Reading(None, counts, Quality.BAD, f"{value:g} is far outside its range")
        shown, (lowest, highest) = f"{level:.2f} {self.standard.unit}", self.standard.failed
        if lowest < level < highest:
            return Reading(value, counts, Quality.UNCERTAIN, f"{shown} is out of range")
        return Reading(None, counts, Quality.BAD, f"{shown} is a failure signal")
