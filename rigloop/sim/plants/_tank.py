"""The simulated tank, with the pump's imperfections."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from rigloop.control.tank.model import integrate_depth
from rigloop.rig.sim_plants import LagPlant, TankPlant

_MOST_SUBSTEPS = 200
# In one integration step, a flow may move the level by at most this share of the tank's height.
_MOST_CHANGE = 0.01


class DelayedLag:
    """An exact delay, then a first-order lag, of a piecewise constant signal."""

    def __init__(self, delay: float, lag: float, start: float) -> None:
        self._delay = delay
        self._lag = lag
        self._time = 0.0
        self._changes: deque[tuple[float, float]] = deque()
        self._latest = self._arrived = self.value = start

    def advance(self, signal: float, dt: float) -> float:
        """The mean of `value` over the next `dt` seconds."""
        if not (self._delay or self._lag):
            self.value = signal
            return signal
        if signal != self._latest:
            self._latest = signal
            self._changes.append((self._time + self._delay, signal))
        end, area = self._time + dt, 0.0
        while self._changes and self._changes[0][0] < end:
            arrival, signal = self._changes.popleft()
            area += self._settle_until(arrival)
            self._arrived = signal
        return (area + self._settle_until(end)) / dt

    def _settle_until(self, time: float) -> float:
        span, self._time = time - self._time, time
        gap = self.value - self._arrived
        remaining = math.exp(-span / self._lag) if self._lag else 0.0
        self.value = self._arrived + gap * remaining
        return self._arrived * span + gap * self._lag * (1 - remaining)


class Tank:
    """A `TankModel` with a further `inflow`, a leak, a sticking actuator, a floor and a rim."""

    def __init__(
        self,
        settings: TankPlant,
        bounds: tuple[float, float],
        command: float,
        upper_rim: float = math.inf,
    ) -> None:
        self.a, self.b, self.inflow = settings.a, settings.b, settings.inflow
        self.u0, self.h0, self.gamma = settings.u0, settings.h0, settings.gamma
        self.stiction, self.upper_a = settings.stiction, settings.upper_a
        self.floor = bounds[0]
        self.rim = settings.height or bounds[1]
        self.level = self.floor if settings.start is None else settings.start
        near_the_rim = self.floor + 0.97 * (self.rim - self.floor)
        self._switch_level = (
            near_the_rim if settings.switch_level is None else settings.switch_level
        )
        self._closes_when_wet = settings.switch == "normally-open"
        self.leak = 0.0  # as a multiple of the outlet
        self.pump_works = True
        self.overflowed = False
        self._settings, self._position = settings, command
        given = settings.upper_overflow
        self._upper_rim = max(upper_rim, settings.upper_h0 + 1e-9) if given is None else given
        self._make_models()
        drive = self.b * self._unit.inflow(command)
        self._drive = DelayedLag(settings.delay, settings.lag, drive)
        self.upper_level = 0.0
        if upper := self._upper:  # its first outflow equals what the lower tank loses
            rest = upper.level_for(self.a * self._unit.outflow(self.level) - self.inflow)
            self.upper_level = min(upper.h0 if settings.start is None else rest, upper.overflow)

    def _make_models(self) -> None:
        """The model has a = b = 1, since an event may set b to 0. `_drive` has the lag."""
        self._made_for = self.u0, self.h0, self.gamma, self.upper_a
        keys = {key: getattr(self, key) for key in ("u0", "h0", "gamma", "upper_a")}
        keys |= {"flow": self._settings.flow_curve, "upper_overflow": self._upper_rim}
        model = self._settings.model_with(a=1.0, b=1.0, lag=0.0, **keys)
        self._unit, self._upper = replace(model, upper=None), model.upper
        self._plain = self._unit.is_plain

    def advance(self, inputs: Sequence[float], dt: float) -> None:
        if self._made_for != (self.u0, self.h0, self.gamma, self.upper_a):
            self._make_models()
        if abs(inputs[0] - self._position) > self.stiction:  # it sticks, then slips all the way
            self._position = inputs[0]
        a, unit = self.a * (1 + self.leak), self._unit
        drive = self.b * unit.inflow(self._position) if self.pump_works else 0.0
        most = a * unit.outflow(self.rim)
        if not self._plain:
            most += max(unit.delivered(self.rim, drive), abs(self.inflow))
        count = int(most * dt / (_MOST_CHANGE * (self.rim - self.floor))) + 1
        count = count if count < _MOST_SUBSTEPS else _MOST_SUBSTEPS
        step = dt / count
        for _ in range(count):
            flow = self._drive.advance(drive, step)
            if upper := self._upper:
                self.upper_level, flow = upper.step(self.upper_level, flow, step)
                self.overflowed |= self.upper_level == upper.overflow
            middle = self.level
            if not self._plain:
                middle = self._level_after(step / 2, a, flow, middle)
            self.level = self._level_after(step, a, flow, middle)

    def _level_after(self, dt: float, a: float, drive: float, at: float) -> float:
        """One step, with the area and the pump's droop taken at the level `at`."""
        unit, h0, rise = self._unit, self.h0, self.inflow
        if self._plain:
            rise += drive
        elif unit.valve:
            a, dt = a + drive, dt / unit.area_at(at)
        else:
            rise += unit.delivered(at, drive) if unit.actuator == "inlet" else -drive
            dt /= unit.area_at(at)
        full = self.rim - h0
        steps = ((rise * dt, a * dt / 4),)
        depth = integrate_depth(self.level - h0, steps, self.floor - h0, full)[1]
        self.overflowed |= depth == full and rise > 0
        return self.rim if depth == full else h0 + depth

    def outputs(self) -> Sequence[float]:
        """The level, the actuator's flow as a rate of level, the switch and the upper level."""
        closed = (self.level >= self._switch_level) == self._closes_when_wet
        flow = self._drive.value
        if not self._plain:
            flow = self._unit.delivered(self.level, flow)
        return self.level, flow, float(closed), self.upper_level


class Lag:
    """y = offset + gain u, delayed and lagged."""

    def __init__(self, settings: LagPlant, command: float) -> None:
        self.gain, self.offset = settings.gain, settings.offset
        self._response = DelayedLag(settings.delay, settings.lag, self.offset + self.gain * command)

    def advance(self, inputs: Sequence[float], dt: float) -> None:
        self._response.advance(self.offset + self.gain * inputs[0], dt)

    def outputs(self) -> Sequence[float]:
        return (self._response.value,)
