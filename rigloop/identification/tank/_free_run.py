"""Simulates a tank, or two in a chain, over a log. The parameters given set the structure."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rigloop.identification.samples import Floats
from rigloop.identification.tank._actuator import Pump, moves_the_actuator, volumes
from rigloop.identification.tank._shapes import SMALLEST_AREA, Z, areas, is_shape
from rigloop.identification.tank._vessel import Vessel

Values = dict[str, float]

# The value of each parameter when it is not fitted. Besides those of TankModel: `overflow` and
# `floor` limit the level, `ceiling` limits only the reading, and the outlet is shut until the time
# `opens`. At the time `changes`, the outlet or the feed grows by the share `change`. With a `feed`
# the actuator is at the outlet, where `h0` makes it a valve.
ABSENT: Values = {
    "a": 0.0,
    "b": 0.0,
    "u0": 0.0,
    "gamma": 1.0,
    "delay": 0.0,
    "lag": 0.0,
    "overflow": math.inf,
    "ceiling": math.inf,
    "floor": -math.inf,
    "opens": -math.inf,
    "upper_area": 1.0,
    "upper_h0": 0.0,
    "upper_floor": -math.inf,
    "upper_overflow": math.inf,
    "spill": 0.0,
}
# A first-order lag may be of the actuator's position or of the flow, which also covers a sensor's.
LAGS = ("stroke", "lag")


def without(values: Values, *names: str) -> Values:
    return {name: value for name, value in values.items() if name not in names}


def lateness(values: Values) -> float:
    """The delay and the lag together."""
    return sum(values.get(name, 0.0) for name in ("delay", *LAGS))


@dataclass(frozen=True)
class Frame:
    """The fitted log's extreme levels and commands, which the shapes and curves are laid over.

    `drawn` is the relative area by level, where it is known beforehand.
    """

    low: float
    high: float
    least: float
    most: float
    drawn: Callable[[float], float] | None = None

    @property
    def levels(self) -> Floats:
        """Where the area is tabulated."""
        return np.asarray((self.low + self.high + (self.high - self.low) * Z) / 2)

    def areas(self, values: Values) -> Floats | None:
        fitted = areas(values)
        if fitted is not None or self.drawn is None:
            return fitted
        return np.array([max(self.drawn(h), SMALLEST_AREA) for h in self.levels.tolist()])


class FreeRun:
    """The model's `reading` at the times `at`, and the `upper` tank's level if there is one."""

    def __init__(self, values: Values, frame: Frame, pump: Pump, at: Floats) -> None:
        self.values, self._frame, self._pump, self._at = values, frame, pump, at
        self._p = p = ABSENT | values
        self._steps, self._levels = np.diff(at), frame.levels
        self._moved, self._areas = self._volumes(p), frame.areas(values)
        self.upper, arriving = None, self._moved
        if "upper_a" in p:
            self._first = self._upper_vessel(p, self._moved)
            self._first_depths = self._first.depths()
            self.upper = self._first_depths + p["upper_h0"]
            arriving = self._passed_on(p, self._first, self._first_depths)
        self._vessel = self._lower_vessel(p, arriving, self._areas)
        self._depths = self._vessel.depths()
        self.reading = np.minimum(self._depths + p.get("h0", 0.0), p["ceiling"])

    def derivatives(self, increments: Values) -> tuple[Floats, Floats | None]:
        """Of `reading` and of `upper`, by each parameter, as (n, parameters)."""
        p, names, sizes = self._p, list(increments), list(increments.values())
        others = [p | {name: p[name] + size} for name, size in increments.items()]
        arriving = [
            self._volumes(other) if moves_the_actuator(name) else self._moved
            for name, other in zip(names, others, strict=True)
        ]
        of_upper = None
        if self.upper is not None:
            firsts, x = list(map(self._upper_vessel, others, arriving)), self._first_depths
            of_upper = self._first.derivatives(x, list(zip(firsts, sizes, strict=True)))
            moved = x + (of_upper * sizes).T
            arriving = list(map(self._passed_on, others, firsts, moved))
            of_upper += [name == "upper_h0" for name in names]
        tables = [
            areas(o) if is_shape(n) else self._areas for n, o in zip(names, others, strict=True)
        ]
        vessels = map(self._lower_vessel, others, arriving, tables)
        of_level = self._vessel.derivatives(self._depths, list(zip(vessels, sizes, strict=True)))
        of_level += [name == "h0" for name in names]
        of_level[self.reading == p["ceiling"]] = [name == "ceiling" for name in names]
        return of_level, of_upper

    def _volumes(self, p: Values) -> Floats:
        return volumes(p, self._pump, self._at, self._frame.least, self._frame.most)

    def _upper_vessel(self, p: Values, moved: Floats) -> Vessel:
        area, h0 = p["upper_area"], p["upper_h0"]
        outlets = p["upper_a"] / area / 4 * self._steps
        start, low, high = (p[f"upper_{name}"] - h0 for name in ("start", "floor", "overflow"))
        return Vessel(start, moved / area, outlets, low, high)

    @staticmethod
    def _passed_on(p: Values, upper: Vessel, x: Floats) -> Floats:
        """What leaves the upper tank, but for the part of its overflow that is lost."""
        left = upper.rises - np.diff(x)
        if upper.high < math.inf:
            left -= (1 - p["spill"]) * (left - upper.drained(x)).clip(0)
        return np.asarray(p["upper_area"] * left)

    def _lower_vessel(self, p: Values, moved: Floats, table: Floats | None) -> Vessel:
        h0, times, levels = p.get("h0", 0.0), self._steps, self._levels
        if "opens" in self.values:
            times = np.diff(np.maximum(self._at, p["opens"]))
        if "change" in p:
            times = times + p["change"] * np.diff(np.maximum(self._at, p["changes"]))
        rises, outlets = moved, p["a"] / 4 * times
        if "feed" in p and "h0" in p:
            rises, outlets = p["feed"] * times, (moved + p["a"] * self._steps) / 4
        elif "feed" in p:
            rises = p["feed"] * times - moved
        return Vessel(
            p["start"] - h0,
            rises,
            outlets,
            p["floor"] - h0,
            p["overflow"] - h0,
            p["droop"] * self._steps**2 if "droop" in p else None,
            table,
            levels[0] - h0,
            levels[1] - levels[0],
        )
