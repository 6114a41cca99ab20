"""Fills and drains an unknown tank at several commands, without overflowing it.

The safety of the test depends on no model. A fill goes on only while the level keeps rising at
about the rate measured so far. A stronger fill begins only after the level has been seen to fall.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from rigloop.identification.experiments._level_moves import TOP, TankSetup
from rigloop.identification.experiments._staircase import SECOND_TANK_CURE, Staircase, TankResponse
from rigloop.identification.experiments.experiment import Aborted, Excerpt, Script

__all__ = ["SECOND_TANK_CURE", "TOP", "FillDrain", "TankSetup"]

# The search for the command that holds the middle level ends after this many bisections, or when
# that command is known to within this fraction.
_BISECTIONS, _NARROW = 4, 0.25
_MIN_SCANS_TO_RAMP = 10  # a shorter ramp shows nothing, and is left out
_MIN_REACH = 4  # the level must get this many short drains above the bottom


@dataclass
class _Bracket:
    """Two commands, under which the middle level falls and rises, and how fast it does."""

    low: float
    high: float
    falling: float
    rising: float


class FillDrain(Staircase):
    """`out_of_reach` says that the top is above the level which the strongest command holds."""

    name = "fill-drain"
    out_of_reach = False
    _fit_until = math.inf

    def excerpts(self) -> dict[str, Excerpt]:
        """The log while there was water in the tank. An empty tank would bias the fit."""
        return {"": Excerpt(self.fit_from, self._fit_until, (0, 0))} if self.fit_from else {}

    def script(self) -> Script[None]:
        yield from self._start_empty()
        first = yield from self._first_rise()
        seen, self.out_of_reach = yield from self._staircase(first)
        top = min(self.top, self.highest)
        if top < self.bottom + _MIN_REACH * self._dip and self.out_of_reach:
            raise Aborted(
                f"{self.tested.output} rises only to {top:.3g} with {self._at(seen.fraction)}, "
                "which is too little to learn from. Close the outlet a little, or allow a stronger "
                "command."
            )
        middle = (top + self.bottom) / 2
        hold = yield from self._find_the_holding_command(seen, top, middle)
        # The same levels at other commands tell the tank's shape from its flows.
        strong = self._next_fraction(seen) if top > self.top - 2 * self._dip else seen.fraction
        for weak, level, fraction in (
            (0.6 * hold.low, (middle + self.bottom) / 2, strong),
            (0.85 * hold.low, middle, (hold.high + strong) / 2),
        ):
            self.progress += 0.15
            yield from self._lower(seen, weak, level)
            yield from self._fill(seen, fraction, top)
        # A pump stays off afterwards, so there is no need to end its last drain early.
        yield from self._drain(math.inf, seen.lag if self.outlet else self.period)
        self._fit_until = self.time

    def _lower(self, seen: TankResponse, fraction: float, target: float) -> Script[None]:
        """Let the level fall against a command that is too weak to hold it."""
        if self._level > target + self._dip:
            self.stage = f"draining with {self._at(fraction)}"
            if (yield from self._move(fraction, target, seen.timeout, lag=seen.lag)).arrived:
                return
        yield from self._drain(self._dip, seen.lag)

    def _follow(self, fractions: Iterable[float], lag: float) -> Script[bool]:
        """One command a scan. Returns False if the level came near the top or the bottom."""
        for fraction in fractions:
            yield from self._scan(fraction, lag)
            if not self.bottom + self._dip < self._level < self.top - self._dip:
                return False
        return True

    def _find_the_holding_command(
        self, seen: TankResponse, top: float, middle: float
    ) -> Script[_Bracket]:
        """Find the command that holds the middle level, since that is where the loop works."""
        falling, lifting, lag = seen.fall, seen.fraction, seen.lag
        if (excess := self._level - middle + 2 * self._dip) > 0:
            falling = (yield from self._drain(excess, lag)).rate
        rise = yield from self._fill(seen, lifting, middle)
        hold = _Bracket(0.0, lifting, falling, rise.rate)
        settling = lag + self._filter_time
        seconds = settling + 2 * self._dip / (hold.falling + hold.rising)
        # A sensor that sticks may let one trial and a half go unseen, and their dead time.
        if not rise.arrived or middle + 2 * (settling + seconds) * rise.rate > self.tested.ceiling:
            yield from self._drain(self._dip, lag)
            return _Bracket(lifting / 2, lifting, 0.0, 0.0)
        for _ in range(_BISECTIONS):
            if hold.high - hold.low < _NARROW * hold.high:
                break
            fraction = (hold.low + hold.high) / 2
            self.stage = f"holding {self._at(fraction)}"
            yield from self._hold(fraction, settling, lag)
            before, began = self._level, self.time
            within = yield from self._follow([fraction] * math.ceil(seconds / self.period), lag)
            rate = (self._level - before) / (self.time - began)
            if rate > 0:
                hold.high, hold.rising = fraction, rate
            else:
                hold.low, hold.falling = fraction, -rate
            if not within:
                return hold
            if abs(self._level - before) < self._min_move:
                yield from self._drain(self._min_move, lag)
        yield from self._ramp(seen, hold, top)
        return hold

    def _ramp(self, seen: TankResponse, hold: _Bracket, top: float) -> Script[None]:
        """Down through the bracket and up again. A valve that sticks gives other flows going up."""
        width = hold.high - hold.low
        extra = min(width / 2, seen.fraction - hold.high, hold.low)  # so that such a valve moves
        fastest = max(hold.rising, hold.falling) + (hold.rising + hold.falling) * extra / width
        room = min(top - self._level, 2 * (self._level - self.bottom))
        count = int(min(room / max(fastest, 1e-30), self.time_scale) / self.period)
        if count >= _MIN_SCANS_TO_RAMP:
            self.stage = f"ramping {self.tested.input}"
            up = [hold.low - extra + (width + 2 * extra) * k / count for k in range(count)]
            yield from self._follow([*reversed(up), *up], seen.lag)
