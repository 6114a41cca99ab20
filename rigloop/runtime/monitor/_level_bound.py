"""Bounds where the true level can be while its reading stands still."""

import math
from operator import sub

from rigloop.runtime.monitor._balance import Balance
from rigloop.runtime.monitor._constants import GAIN_ERROR, LARGE_MOVE, RESPONSE, UNKNOWN_LAG

_SLICES = 100


class LevelBound:
    """Runs the model on from the last proof that the sensor worked, with two actuator gains:

        A(y + x) dx/dt = r0 + g (q(u, y + x) - q0),    g = GAIN_ERROR and 1 / GAIN_ERROR

    y is the reading, x the unseen change, and q the modelled net flow. q0 and r0 are the modelled
    and the measured flow at that proof, so the load and an error in the outflow cancel.
    `unseen` has x, and `flows` has A dx/dt, for each of the two runs.
    """

    def __init__(self, balance: Balance, floor: float, span: float) -> None:
        self._balance, self._floor, self._span = balance, floor, span
        self.trust(0.0, 0.0)

    def trust(self, modelled: float, measured: float) -> None:
        """The sensor has been proved to work. Start both runs again, with these q0 and r0."""
        self.modelled, self.measured = modelled, measured
        self._level = self._balance.level  # at that proof
        self.unseen, self.flows = [0.0, 0.0], [0.0, 0.0]
        self.shift(0.0)

    def forget_load(self) -> None:
        """An empty tank does not show its load. Use the model's guess, and keep the bounds."""
        balance = self._balance
        self.modelled, self.measured = balance.likely_load, 0.0
        self._proof, self._level = balance.now, balance.level

    def shift(self, change: float) -> None:
        """The reading has jumped by `change`. That is no proof, so the runs keep their levels."""
        self.unseen = [x - change for x in self.unseen]
        # When the reading was last at or below its mean, and at or above it. A later rise proves
        # only that the sensor worked at `last_low`, and a later fall that it did at `last_high`.
        self.last_low = self.last_high = self._proof = self._advanced = self._balance.now
        self._still_since = self._proof[0]

    def moved(self, side: int, level: float) -> None:
        """The reading has left `level`. q0 and r0 become the means since the proof before."""
        proof = self.last_low if side > 0 else self.last_high
        duration, by_model, by_reading = map(sub, proof, self._proof)
        modelled, measured = self.modelled, self.measured
        if duration > 0:
            modelled, measured = by_model / duration, by_reading / duration
        # If the level falls as with no pump, though the pump is near full flow, the pump may have
        # failed for a while. Its flow must not be taken for a load, since it may work again.
        balance = self._balance
        drain = balance.outflow(balance.level)
        working_hard = modelled + drain > (1 - LARGE_MOVE) * balance.full_flow
        if working_hard and drain / GAIN_ERROR < -measured < drain * GAIN_ERROR:
            modelled = min(modelled, 0.0)
        self.trust(modelled, measured)
        self._proof, self._level = proof, level

    def advance(self, level: float) -> None:
        """Bring both runs up to now. `level` is the still reading."""
        balance = self._balance
        (time, volume, _), (last_time, last_volume, _) = balance.now, self._advanced
        if (dt := time - last_time) <= 0:
            return
        self._advanced = balance.now
        excess = (volume - last_volume) / dt - self.modelled - balance.flow_at(level)
        # If the level rose faster than modelled, that share of the outflow may be missing. The
        # outflow then also grows less with the level, and so limits a rise less.
        drain = balance.outflow(self._level)
        missing = (self.measured - self.modelled) / drain if drain else 1.0
        missing = min(max(missing, 0.0), 1 - GAIN_ERROR**-2)
        for run, gain in enumerate((GAIN_ERROR, 1 / GAIN_ERROR)):
            true = level + self.unseen[run]
            flow = balance.flow_at(true) + missing * (balance.outflow(true) - drain)
            self.flows[run] = flow = self.measured + gain * (excess + flow)
            self.unseen[run] = max(self._filled(true, flow * dt), self._floor) - level

    def _filled(self, level: float, volume: float) -> float:
        """The level after `volume` is added. It goes by slices, since the area may vary."""
        area, step = self._balance.area, math.copysign(self._span / _SLICES, volume)
        for _ in range(_SLICES):
            if abs(volume) <= abs(whole := step * area(level + step / 2)):
                return level + step * volume / whole
            level, volume = level + step, volume - whole
        return level

    def passes(self, side: int, room: float, visible: float) -> bool:
        """Whether the level may be about to go further than `room` on `side`, 1 for up.

        The unseen change must also be above `visible`, which a working sensor would have shown.
        """
        balance = self._balance
        least, most = sorted(side * x for x in self.unseen)
        if most <= visible:
            return False
        area = balance.area(balance.level + side * most)
        slowest, fastest = sorted(side * flow / area for flow in self.flows)
        delay, settling = balance.flow_delay(), balance.settling_time
        if fastest <= 0 or most + fastest * (delay + balance.block_time) <= room:
            return False
        if balance.now[0] - self._still_since >= RESPONSE * settling + delay:
            return True
        # A good reading also pauses where it turns. So this early, both runs must be far from it.
        return least - max(slowest, 0) * (delay + UNKNOWN_LAG * settling / 2) > visible

    def excess(self, side: int) -> float:
        """By how much the modelled flow must change to stop both runs from going that way."""
        return max(side * self.flows[0] / GAIN_ERROR, side * self.flows[1] * GAIN_ERROR)
