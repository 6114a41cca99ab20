"""Turns scans into windows of regression rows. A window is about one settling time long.

The integral form of the tank model is linear in a and b:

    V(t) = V(0) + b integral(pump) - a integral(drain)
    pump = max(u(t - delay) - u0, 0)^gamma,  drain = sqrt(max(h - h0, 0))

V is the integral of the relative area over the level h, so it is h itself for an upright tank.
It also holds for means over blocks of scans, and after the same linear filter is applied to each
term (the state-variable filter method). So the raw level is never differentiated, and neither the
scan period nor a missed scan causes an error.
"""

import math
from collections import deque
from dataclasses import dataclass
from operator import add
from statistics import median
from typing import NamedTuple

from rigloop.control.tank.model import TankModel
from rigloop.identification.noise import white_noise_sd
from rigloop.identification.self_tuning.rls import Row

BLOCKS = 20  # in a window
_OVERLAP = 4  # blocks, so that every step has a window that starts before it
_FILTER_BLOCKS = 4  # the filter's time constant
_MIN_SPIKE = 0.02  # of the span: a reading this far from its neighbours is a spike

# dt, level, the pump term integrated over dt, setpoint (None in manual)
_Scan = tuple[float, float, float, float | None]


class Block(NamedTuple):
    """Means over a few scans. `pumped` and `drained` are the integrals of pump and drain."""

    level: float
    stored: float  # V
    pump: float
    pumped: float
    drained: float
    setpoint: float | None  # None in manual


@dataclass(frozen=True, slots=True)
class Window:
    """Consecutive blocks, each `block_time` seconds long."""

    blocks: list[Block]
    block_time: float

    @property
    def levels(self) -> list[float]:
        return [block.level for block in self.blocks]

    @property
    def noise(self) -> float:
        """The standard deviation of the noise on a block's level."""
        # The third difference removes nearly all of a smooth step response.
        return white_noise_sd(self.levels, order=3)

    @property
    def area(self) -> float:
        """The mean relative area over the window's levels."""
        stored, moved = [block.stored for block in self.blocks], max(self.levels) - min(self.levels)
        return (max(stored) - min(stored)) / moved if moved else 1.0

    @property
    def filter_time(self) -> float:
        return _FILTER_BLOCKS * self.block_time

    def rows(self, lag: float) -> list[Row]:
        """The regression rows, for a pump that acts `lag` seconds later than the model says.

        The lag is short, so pumped(t - lag) is taken as pumped(t) - lag pump(t).
        """
        pumped = [block.pumped - lag * block.pump for block in self.blocks]
        stored = [block.stored for block in self.blocks]
        series = (stored, pumped, [block.drained for block in self.blocks])
        return [Row(*values) for values in zip(*map(self._filtered_rate, series), strict=True)]

    def pump_changes(self) -> list[float]:
        """Minus the derivative of each row's `pump` with respect to the lag."""
        return self._filtered_rate([block.pump for block in self.blocks])

    def area_changes(self) -> tuple[list[float], list[float]]:
        """The rows' `rise` for a further area of x, and of x^2 - 1/3.

        x runs from -1 to 1 over the window's levels.
        """
        low, high, area = min(self.levels), max(self.levels), self.area
        half = (high - low) / 2
        xs = [(level - low) / half - 1 for level in self.levels]
        sloped = self._filtered_rate([area * half * x * x / 2 for x in xs])
        return sloped, self._filtered_rate([area * half * (x**3 - x) / 3 for x in xs])

    def _filtered_rate(self, values: list[float]) -> list[float]:
        """The values filtered by s / (T s + 1), from steady state. T is `filter_time`."""
        rates, smooth = [], values[0]
        for value in values[1:]:
            change = (value - smooth) / _FILTER_BLOCKS
            smooth += change
            rates.append(change / self.block_time)
        return rates


class _Delay:
    """Delays a flow that is constant between scans, exactly."""

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._stored = 0.0
        self._segments: deque[tuple[float, float]] = deque()  # duration, flow

    def shift(self, flow: float, dt: float) -> float | None:
        """The volume that arrives in the next `dt` seconds, or None while that is unknown."""
        segments = self._segments
        segments.append((dt, flow))
        known = self._stored >= self._delay
        due = self._stored + dt - self._delay
        self._stored = min(self._stored + dt, self._delay)
        volume = 0.0
        while due > 0 and segments:
            duration, flow = segments.popleft()
            if duration > due:
                segments.appendleft((duration - due, flow))
            volume += flow * min(duration, due)
            due -= duration
        return volume if known else None


class WindowBuilder:
    """Builds windows from one unbroken run of valid scans. It ignores a and b of `shape`."""

    def __init__(self, shape: TankModel, block_time: float, span: float) -> None:
        self._unit_model = shape.with_gains(1.0, 1.0)  # its flows are the pump and drain terms
        delay = shape.delay + shape.lag
        self._delay = _Delay(delay) if delay else None
        self._block_time = block_time
        self._least_spike = _MIN_SPIKE * span
        self._recent: deque[_Scan] = deque(maxlen=5)
        self._last_drain: float | None = None
        self._last_level = self._stored = math.nan
        self._blocks: list[Block] = []
        self._pumped = self._drained = 0.0
        self._time = 0.0  # of the block so far
        self._sums = [0.0] * 5  # over that time, the integral of each mean that a Block has

    def add(self, dt: float, level: float, command: float, setpoint: float | None) -> Window | None:
        """Add a scan, and return a window if that completes one.

        `command` was applied for the `dt` seconds before this `level` was read.
        """
        model = self._unit_model
        flow = model.delivered(level, model.inflow(command))
        volume = self._delay.shift(flow, dt) if self._delay else flow * dt
        if volume is None:
            return None
        recent = self._recent
        recent.append((dt, level, volume, setpoint))
        if len(recent) < 5:
            return None
        # Work two scans behind, so that a spike can be compared with both its neighbours.
        dt, level, volume, setpoint = recent[2]
        if abs(2 * level - recent[0][1] - recent[4][1]) > self._least_spike:
            middle = median(scan[1] for scan in recent)
            level = middle if abs(level - middle) > self._least_spike else level
        drain = model.outflow(level)
        if model.area and self._last_drain is not None:
            area = model.area_at((level + self._last_level) / 2)
            self._stored += area * (level - self._last_level)
        else:
            self._stored = level
        self._last_level = level
        self._pumped += volume
        before = drain if self._last_drain is None else self._last_drain
        self._drained += (before + drain) / 2 * dt  # the trapezoidal rule
        self._last_drain = drain
        self._time += dt
        terms = (level * dt, self._stored * dt, volume, self._pumped * dt, self._drained * dt)
        self._sums = list(map(add, self._sums, terms))
        return self._end_block(setpoint) if self._time > 0.9999 * self._block_time else None

    def _end_block(self, setpoint: float | None) -> Window | None:
        level, stored, pump, pumped, drained = (total / self._time for total in self._sums)
        blocks = self._blocks
        blocks.append(Block(level, stored, pump, pumped, drained, setpoint))
        self._time, self._sums = 0.0, [0.0] * 5
        if len(blocks) < BLOCKS:
            return None
        self._blocks = blocks[-_OVERLAP:]
        return Window(blocks, self._block_time)
