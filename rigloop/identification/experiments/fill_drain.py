"""Fills and drains an unknown tank at several commands, without overflowing it.

The safety of the test depends on no model. A fill goes on only while the level keeps rising at
about the rate measured so far. A stronger fill begins only after the level has been seen to fall.
"""

import math
from dataclasses import dataclass

from rigloop.identification.experiments._climb import SECOND_TANK_CURE, Climb
from rigloop.identification.experiments._level_moves import TOP, TankSetup
from rigloop.identification.experiments.experiment import Aborted, Excerpt, Script

__all__ = ["SECOND_TANK_CURE", "TOP", "FillDrain", "TankSetup"]

_BISECTIONS = 4
_NARROW = 0.25  # of the command that holds the middle level
_MIN_SCANS_TO_RAMP = 10
_MIN_REACH = 4  # short drains, above the bottom


@dataclass
class _Bracket:
    """Two commands, under which the middle level falls and rises, and how fast it does."""

    low: float
    high: float
    falling: float
    rising: float


class FillDrain(Climb):
    name = "fill-drain"
    _fit_until = math.inf

    def excerpts(self) -> dict[str, Excerpt]:
        """The log while there was water in the tank. An empty tank would bias the fit."""
        return {"": Excerpt(self.fit_from, self._fit_until, (0, 0))} if self.fit_from else {}

    def script(self) -> Script[None]:
        yield from self._begin()
        lifting = yield from self._climb()
        top = min(self.top, self.highest)
        if top < self.bottom + _MIN_REACH * self._dip and self.out_of_reach:
            raise Aborted(
                f"{self.tested.output} rises only to {top:.3g} with {self._at(lifting)}, which is "
                "too little to learn from. Close the outlet a little, or allow a stronger command."
            )
        middle = (top + self.bottom) / 2
        hold = yield from self._survey_the_middle(lifting, top, middle)
        # The same levels at other commands tell the tank's shape from its flows.
        strong = self._next_fraction(lifting) if top > self.top - 2 * self._dip else lifting
        for weak, level, fraction in (
            (0.6 * hold.low, (middle + self.bottom) / 2, strong),
            (0.85 * hold.low, middle, (hold.high + strong) / 2),
        ):
            self.progress += 0.15
            yield from self._lower(weak, level)
            yield from self._fill(fraction, top)
        if not self.outlet:  # the pump stays off, so there is no need to end this drain early
            self._lag = self.period
        yield from self._drain()
        self._fit_until = self.time

    def _lower(self, fraction: float, target: float) -> Script[None]:
        """Let the level fall against a command that is too weak to hold it."""
        if self._level > target + self._dip:
            self.stage = f"draining with {self._at(fraction)}"
            if (yield from self._move(fraction, target, self._timeout)).arrived:
                return
        yield from self._drain(self._dip)

    def _survey_the_middle(self, lifting: float, top: float, middle: float) -> Script[_Bracket]:
        """Find the command that holds the middle level, since that is where the loop works."""
        falling = self._last[2]
        if (excess := self._level - middle + 2 * self._dip) > 0:
            falling = (yield from self._drain(excess)).rate
        rise = yield from self._fill(lifting, middle)
        if not rise.distance:
            raise Aborted(self._no_rise(lifting))
        hold = _Bracket(0.0, lifting, falling, rise.rate)
        settling = self._lag + self._filter_time
        seconds = settling + 2 * self._dip / (hold.falling + hold.rising)
        # A sensor that sticks may let one trial and a half go unseen, and their dead time.
        if not rise.arrived or middle + 2 * (settling + seconds) * rise.rate > self.tested.ceiling:
            yield from self._drain(self._dip)
            return _Bracket(lifting / 2, lifting, 0.0, 0.0)
        for _ in range(_BISECTIONS):
            if hold.high - hold.low < _NARROW * hold.high:
                break
            fraction = (hold.low + hold.high) / 2
            self.stage = f"holding {self._at(fraction)}"
            yield from self._hold(fraction, settling)
            before, began = self._level, self.time
            within = yield from self._follow([fraction] * math.ceil(seconds / self.period))
            rate = (self._level - before) / (self.time - began)
            if rate > 0:
                hold.high, hold.rising = fraction, rate
            else:
                hold.low, hold.falling = fraction, -rate
            if not within:
                return hold
            if abs(self._level - before) < self._min_move:
                yield from self._drain(self._min_move)
        yield from self._ramp(hold, lifting, top)
        return hold

    def _ramp(self, hold: _Bracket, lifting: float, top: float) -> Script[None]:
        """Down through the bracket and up again. A valve that sticks gives other flows going up."""
        width = hold.high - hold.low
        extra = min(width / 2, lifting - hold.high, hold.low)  # so that such a valve moves at all
        fastest = max(hold.rising, hold.falling) + (hold.rising + hold.falling) * extra / width
        room = min(top - self._level, 2 * (self._level - self.bottom))
        count = int(min(room / max(fastest, 1e-30), self.time_scale) / self.period)
        if count >= _MIN_SCANS_TO_RAMP:
            self.stage = f"ramping {self.tested.input}"
            up = [hold.low - extra + (width + 2 * extra) * k / count for k in range(count)]
            yield from self._follow([*reversed(up), *up])
