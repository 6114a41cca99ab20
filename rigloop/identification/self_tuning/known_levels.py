"""The levels at which an estimate is known to hold, as separate ranges.

One range from the lowest to the highest would not do: a sphere has the same area at two levels,
and another between them.
"""

Range = tuple[float, float]
Ranges = tuple[Range, ...]

NEAR = 0.02  # of the sensor's span: an estimate also holds this far outside its levels


def joined(ranges: Ranges, new: Range, gap: float) -> Ranges:
    """`ranges` with `new`, merged with each one that is within `gap` of it."""
    low, high = new
    apart = [each for each in ranges if each[1] < low - gap or each[0] > high + gap]
    ends = [end for each in (new, *ranges) if each not in apart for end in each]
    return tuple(sorted([*apart, (min(ends), max(ends))]))


def covers(ranges: Ranges, low: float, high: float, margin: float) -> bool:
    """Whether one of the ranges, widened by `margin`, holds all from `low` to `high`."""
    return any(start - margin <= low and high <= end + margin for start, end in ranges)
