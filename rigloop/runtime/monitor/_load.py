"""Warns of a load that is far from the usual one, on a tank that its actuator feeds."""

import math

from rigloop.runtime.monitor._balance import Balance
from rigloop.runtime.monitor._constants import (
    CREEP,
    GAIN_ERROR,
    LEAK,
    REPEAT,
    UNEXPLAINED_RISE,
    UNKNOWN_LAG,
)


class OtherInflow:
    """A CUSUM of the rise that the pump cannot explain, even with the outlet shut:

    s = max(s + dV - GAIN_ERROR (inflow + CREEP full_flow) dt, 0)
    """

    def __init__(self, span: float) -> None:
        self._span = span
        self._surplus = 0.0
        self.active = False

    def update(self, balance: Balance) -> None:
        """Call it after each block but the first."""
        modelled, measured = balance.flows(-2, -1)
        inflow = modelled + balance.outflow(balance.level)
        excess = measured - GAIN_ERROR * (inflow + CREEP * balance.full_flow)
        if excess > 0 or self._surplus:
            delay = balance.flow_delay() + UNKNOWN_LAG * balance.settling_time
            in_transit = balance.full_flow * delay  # the volume that may arrive after a stop
            allowed = UNEXPLAINED_RISE * self._span * balance.area(balance.level) + in_transit
            self._surplus = min(max(self._surplus + excess * balance.block_time, 0.0), 2 * allowed)
            self.active = self._surplus > allowed


class Leak:
    """Compares the inflow q that holds the level y with the usual one, q0 at y0:

        leak:  q > LEAK q0 max(outflow(y) / outflow(y0), 1)

    It clears with the square root of LEAK in place of LEAK. A load that comes a third time in a row
    counts as a normal part of the process, and raises nothing until it has stayed away for REPEAT.
    """

    def __init__(self) -> None:
        self._usual: tuple[float, float] | None = None  # y0 and q0
        self._high = self.active = False
        self._times = 0  # that the flow has been high, in a row
        self._last_high = self._due = -math.inf

    def rescale(self, scale: float) -> None:
        if self._usual:
            self._usual = self._usual[0], scale * self._usual[1]

    def update(self, balance: Balance) -> None:
        """Call it after each block."""
        now, level = balance.now[0], balance.level
        if now < self._due or len(balance.times) <= (count := balance.blocks_in(1.0)):
            return
        self._due = now + balance.settling_time / 2
        modelled, measured = balance.flows(-count - 1, -1)
        drain, slack = balance.outflow(level), CREEP * balance.full_flow
        inflow = modelled + drain
        # With an uncertain gain, the flow that raises the level cannot be told from a leak.
        if GAIN_ERROR * measured > UNEXPLAINED_RISE * inflow + slack:
            return
        steady = -GAIN_ERROR * measured < UNEXPLAINED_RISE * inflow + slack
        if self._usual:
            before = balance.outflow(self._usual[0])
            growth = (drain + slack) / (before + slack)
            limit = (math.sqrt(LEAK) if self._high else LEAK) * self._usual[1] * max(growth, 1.0)
            if inflow > limit + slack:
                if not self._high:
                    repeat = now - self._last_high < REPEAT * balance.settling_time
                    self._times = self._times + 1 if repeat else 1
                self._high, self._last_high, self.active = True, now, self._times <= 2
                return
            self._high = self.active = False
            if 1 / LEAK < growth * growth < LEAK:  # the level is still near y0, so keep q0
                return
        if steady and inflow > slack:
            self._usual = level, inflow
