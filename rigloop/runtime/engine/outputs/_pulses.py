"""Time-proportioning: one pulse in each cycle, whose length is the duty times the cycle."""

import math

_SHORTEST_SHARE = 0.01  # of the cycle; a shorter pulse or gap is not worth the relay's wear
_EPSILON = 1e-6


class Pulses:
    """The balance is the integral of (duty - on): the seconds of on-time that are still owed.

    A pulse lasts for as long as makes the balance 0 at the end of its cycle. So a pulse that is too
    short to give is added to the next one, and the mean of `on` equals the duty.
    The relay stays on for at least `min_on` seconds, and off for at least `min_off`.
    """

    def __init__(self, cycle: float, min_on: float, min_off: float) -> None:
        self._cycle = cycle
        self._least_time = {True: min_on, False: min_off}
        self._shortest_pulse = max(min_on, _SHORTEST_SHARE * cycle) - _EPSILON
        self._shortest_gap = max(min_off, _SHORTEST_SHARE * cycle) - _EPSILON
        self.on = False
        self._has_pulsed = False  # in this cycle
        self._switched_at: float | None = None
        self._duty = self._balance = self._time = self._cycle_end = 0.0

    def restart(self, on: bool, now: float) -> None:
        """Start a cycle with the relay as it was found. On-time lost in an outage is dropped."""
        if on != self.on or self._switched_at is None:
            self._switched_at = now  # it may have switched a moment ago
        self.on = self._has_pulsed = on
        self._balance, self._time, self._cycle_end = 0.0, now, now + self._cycle

    def switched(self, on: bool, now: float) -> None:
        self._advance(now)
        if on != self.on:
            self.on, self._switched_at = on, now
            self._has_pulsed |= on

    def plan(self, duty: float, now: float) -> tuple[bool, float]:
        """Whether to be on now, and when to plan again if the duty stays the same."""
        self._advance(now)
        self._duty = duty
        left = self._cycle_end - now
        owed = self._balance + duty * left
        if not 0 < duty < 1:
            self._balance = 0.0
            wanted, again = duty > 0, math.inf
        elif not self.on:
            wanted, again = not self._has_pulsed and owed >= self._shortest_pulse, self._cycle_end
        elif left - owed >= self._shortest_gap:
            wanted, again = owed > _EPSILON, now + owed
        else:
            wanted, again = True, self._cycle_end
        free_at = (self._switched_at or 0.0) + self._least_time[self.on]
        if wanted != self.on:
            return (self.on, free_at) if now < free_at - _EPSILON else (wanted, now)
        return wanted, again

    def _advance(self, now: float) -> None:
        most = 2 * self._cycle
        balance = self._balance + (self._duty - self.on) * (now - self._time)
        self._balance, self._time = min(max(balance, -most), most), now
        if (past := now - self._cycle_end + _EPSILON) >= 0:
            self._cycle_end += (past // self._cycle + 1) * self._cycle
            self._has_pulsed = self.on
