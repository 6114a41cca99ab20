"""Fills and drains an unknown tank at several commands, without overflowing it.

The safety of the test depends on no model. A fill goes on only while the level keeps rising at
about the rate measured so far. A stronger fill begins only after the level has been seen to fall.
"""

import math
from collections.abc import Iterable

from rigloop.identification.experiments._level_moves import TOP, TankSetup
from rigloop.identification.experiments._staircase import SECOND_TANK_CURE, Staircase, TankResponse
from rigloop.identification.experiments.experiment import Aborted, Excerpt, Script

__all__ = ["SECOND_TANK_CURE", "TOP", "FillDrain", "TankSetup"]

# The search for the command that holds the middle level ends after this many bisections, or when
# that command is known to within this fraction.
_BISECTIONS, _NARROW = 4, 0.25
_MIN_REACH = 4  # the level must get this many short drains above the bottom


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
        if self.out_of_reach and top < self.bottom + _MIN_REACH * self._dip:
            raise Aborted(
                f"{self.tested.output} rises only to {top:.3g} with {self._at(seen.fraction)}, too "
                "little to learn from. Close the outlet a little, or allow a stronger command."
            )
        middle = (top + self.bottom) / 2
        low, high = yield from self._hold_the_middle(seen, top, middle)
        # The same levels at other commands tell the tank's shape from its flows.
        strong = self._next_fraction(seen) if top > self.top - 2 * self._dip else seen.fraction
        for weak, level, fraction in (
            (0.6 * low, (middle + self.bottom) / 2, strong),
            (0.85 * low, middle, (high + strong) / 2),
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

    def _hold_the_middle(
        self, seen: TankResponse, top: float, middle: float
    ) -> Script[tuple[float, float]]:
        """Returns two commands, under which the middle level falls and rises.

        That is where the loop works. The command is also ramped down and up through them, because
        a valve that sticks gives other flows going up.
        """
        low, high, lag = 0.0, seen.fraction, seen.lag
        fall = yield from self._drain(max(self._level - middle, 0.0) + 2 * self._dip, lag)
        rise = yield from self._fill(seen, high, middle)
        falling, rising, settling = fall.rate, rise.rate, lag + self._filter_time
        seconds = settling + 2 * self._dip / (falling + rising)
        # A sensor that sticks may let one trial and a half go unseen, and their dead time.
        if not rise.arrived or middle + 2 * (settling + seconds) * rising > self.tested.ceiling:
            yield from self._drain(self._dip, lag)
            return high / 2, high
        for _ in range(_BISECTIONS):
            if high - low < _NARROW * high:
                break
            fraction = (low + high) / 2
            self.stage = f"holding {self._at(fraction)}"
            scans = math.ceil((settling + self._ramp_time(fraction)) / self.period)
            yield from self._follow([fraction] * scans, lag)
            before, began = self._level, self.time
            within = yield from self._follow([fraction] * math.ceil(seconds / self.period), lag)
            rate = (self._level - before) / (self.time - began)
            if rate > 0:
                high, rising = fraction, rate
            else:
                low, falling = fraction, -rate
            if not within:
                return low, high
            if abs(self._level - before) < self._min_move:
                yield from self._drain(self._min_move, lag)
        extra = min((high - low) / 2, seen.fraction - high, low)  # so that such a valve moves
        fastest = max(rising, falling) + (rising + falling) * extra / (high - low)
        room = min(top - self._level, 2 * (self._level - self.bottom))
        count = int(min(room / max(fastest, 1e-30), self.time_scale) / self.period)
        self.stage = f"ramping {self.tested.input}"
        up = [low - extra + (high - low + 2 * extra) * k / count for k in range(count)]
        yield from self._follow([*reversed(up), *up], lag)
        return low, high
