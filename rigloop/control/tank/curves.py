"""Curves through a table's points: a tank's cross-section, and an actuator's flow."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable
from itertools import pairwise

Points = tuple[tuple[float, float], ...]

_LEAST_AREA = 1e-3  # as a share of the largest area. At an area of 0, dh/dt would be infinite
_SHAPE_PIECES = 48
_MOST_ITERATIONS = 60


def as_points(rows: Iterable[Iterable[float]]) -> Points:
    return tuple((float(x), float(y)) for x, y in rows)


def _columns(points: Points, name: str, first: str) -> tuple[list[float], list[float]]:
    xs, ys = [x for x, _ in points], [y for _, y in points]
    if len(points) < 2 or not all(map(math.isfinite, xs + ys)):
        raise ValueError(f"{name} needs two or more rows of finite numbers.")
    for before, after in pairwise(xs):
        if after - before < 1e-12:
            raise ValueError(f"the {first}s must rise, but {after:g} follows {before:g}.")
    if min(ys) < 0 or max(ys) < 1e-12:
        raise ValueError(f"no {name} may be negative, and one must be above 0.")
    return xs, ys


class AreaCurve:
    """Straight lines between rows of (level, area), and constant beyond the ends."""

    def __init__(self, points: Points) -> None:
        self._levels, areas = _columns(points, "area", "level")
        least = _LEAST_AREA * max(areas)
        self._areas = [max(area, least) for area in areas]

    def at(self, level: float) -> float:
        levels, areas = self._levels, self._areas
        k = bisect_right(levels, level)
        if k == 0 or k == len(levels):
            return areas[-1 if k else 0]
        share = (level - levels[k - 1]) / (levels[k] - levels[k - 1])
        return areas[k - 1] + share * (areas[k] - areas[k - 1])


def area_table(area: Callable[[float], float], height: float) -> Points:
    """A shape from level 0 to `height`, scaled to 1 at half of that.

    The rows are closest at the ends, where a round tank's area changes fastest.
    """
    angles = (math.pi * k / _SHAPE_PIECES for k in range(_SHAPE_PIECES + 1))
    levels = (height * (1 - math.cos(angle)) / 2 for angle in angles)
    return tuple((level, area(level) / area(height / 2)) for level in levels)


class FlowCurve:
    """The monotone cubic through rows of (command, flow): PCHIP, by Fritsch and Butland (1984).

    A loop's gain is the curve's slope, so straight pieces would make it jump. The flow is constant
    below `threshold`, and rises in a straight line beyond the last row. Each of `pieces` is
    (command, flow, c1, c2, c3), for flow + c1 t + c2 t^2 + c3 t^3 at t above that command.
    """

    def __init__(self, points: Points) -> None:
        commands, flows = _columns(points, "flow", "command")
        start = next((k for k, flow in enumerate(flows[1:]) if flow != flows[0]), len(flows) - 2)
        for before, after in pairwise(flows[start:]):
            if after - before < 1e-12:
                raise ValueError(f"the flows must rise, but {after:g} follows {before:g}.")
        widths = [after - before for before, after in pairwise(commands)]
        secants = [(b - a) / width for (a, b), width in zip(pairwise(flows), widths, strict=True)]
        slopes = _pchip_slopes(widths, secants)
        self.pieces = []
        for k in range(start, len(widths)):
            left, right, secant, width = slopes[k], slopes[k + 1], secants[k], widths[k]
            c2, c3 = (3 * secant - 2 * left - right) / width, (left + right - 2 * secant) / width**2
            self.pieces.append((commands[k], flows[k], left, c2, c3))
        self.pieces.append((commands[-1], flows[-1], slopes[-1] or secants[-1], 0.0, 0.0))
        self._commands, self._flows = commands[start:], flows[start:]
        self.threshold = commands[start]

    def at(self, command: float) -> float:
        if not command > self.threshold:
            return self._flows[0]
        start, flow, c1, c2, c3 = self.pieces[bisect_right(self._commands, command) - 1]
        t = command - start
        return flow + t * (c1 + t * (c2 + t * c3))

    def command_for(self, flow: float) -> float:
        """The inverse of `at`, by Newton's method within a bracket."""
        if not flow > self._flows[0]:
            return self.threshold
        k = bisect_right(self._flows, flow) - 1
        start, base, c1, c2, c3 = self.pieces[k]
        if k + 1 == len(self.pieces):
            return start + (flow - base) / c1
        rise = self._flows[k + 1] - base
        low, high = 0.0, self._commands[k + 1] - start
        t = high * (flow - base) / rise
        for _ in range(_MOST_ITERATIONS):
            excess = base - flow + t * (c1 + t * (c2 + t * c3))
            if abs(excess) <= 1e-14 * rise:
                break
            low, high = (low, t) if excess > 0 else (t, high)
            slope = c1 + t * (2 * c2 + 3 * c3 * t)
            t = t - excess / slope if slope > 0 else low
            if not low < t < high:
                t = (low + high) / 2
        return start + t


def _pchip_slopes(widths: list[float], secants: list[float]) -> list[float]:
    """A weighted harmonic mean of the secants within, and a three-point formula at the ends."""
    if len(widths) == 1:
        return secants * 2

    def end(near: int, far: int) -> float:
        share = widths[near] / (widths[near] + widths[far])
        return max(secants[near] + share * (secants[near] - secants[far]), 0.0)

    inner = [
        3 * (w0 + w1) / ((w0 + 2 * w1) / s0 + (2 * w0 + w1) / s1) if s0 and s1 else 0.0
        for (w0, w1), (s0, s1) in zip(pairwise(widths), pairwise(secants), strict=True)
    ]
    return [end(0, 1), *inner, end(-1, -2)]
