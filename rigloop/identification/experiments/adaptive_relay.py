"""A relay test at the setpoint, which adapts its bias and its size as it goes."""

import math
from collections.abc import Callable

from rigloop.identification.experiments.approach import (
    AMPLE_SDS,
    CLEAR_SDS,
    LEAST_SWING_SDS,
    Approach,
)
from rigloop.identification.experiments.experiment import Aborted, Script

_MAX_PUSHES = 10  # of the output, while one switch is overdue
_SWITCHES = 4


class AdaptiveRelay(Approach):
    """It ends with the measurement cycling about `setpoint`, and the output about `bias`."""

    _peak: float  # of the last half cycle

    def script(self) -> Script[None]:
        yield from self.reach_setpoint()
        yield from self.cycle(lambda switches: switches >= _SWITCHES)

    def cycle(self, enough: Callable[[int], bool]) -> Script[None]:
        """Switch the output about `bias` until `enough(switches)`, asked at each switch."""
        tested, limits, centre = self.tested, self.tested.limits, self.setpoint
        hysteresis = max(CLEAR_SDS * self.noise[0], self.swing / 5)
        heading = 1.0 if self.smooth[0] < centre else -1.0
        size = earlier_size = self.relay_size(
            self.swing / max(self._least_gain, self._prompt_share * self._gain)
        )
        usual = 0.0  # the last half cycle that needed no push
        halves: list[tuple[float, float]] = []  # durations, and integrals of the output
        while True:
            began = pushed = self.time
            area = peak = 0.0
            pushes, patience = 0, 2 * max(self.response_time, usual)
            self.wanted[0] = limits.clip(self.bias + self.sign * heading * size)
            while (short := heading * (centre - self.smooth[0])) > -hysteresis:
                yield from self.scan()
                area, peak = area + self.applied[0] * self.dt, max(peak, short)
                waited = self.time - pushed
                if waited > patience:
                    slope = heading * self._trend.line(waited / 3)[1]
                    if slope * waited / 2 < short + hysteresis:
                        pushes, pushed = pushes + 1, self.time
                        if pushes > _MAX_PUSHES:
                            raise Aborted(
                                f"{tested.output} stays on one side of {centre:.4g}, with "
                                f"{tested.input} at {self.wanted[0]:.4g}. Check the actuator, and "
                                "test again when the load is steady."
                            )
                        self.bias = limits.clip(self.bias + self.sign * heading * size / 2)
                        size = self.relay_size(1.5 * size)
                        self.wanted[0] = limits.clip(self.bias + self.sign * heading * size)
            halves.append((self.time - began, area))
            usual = usual if pushes else self.time - began
            if len(halves) > 2:
                # Over a whole cycle the measurement returns, so the mean output holds it.
                self.bias = sum(h[1] for h in halves[-2:]) / sum(h[0] for h in halves[-2:])
            if len(halves) > 1:  # the peak is the overshoot of the level before this one
                ideal = earlier_size * self.swing / max(peak, hysteresis)
                earlier_size, size = size, self.relay_size(min(max(ideal, size / 2), 2 * size))
            heading, self.step, self._peak = -heading, size, max(peak, hysteresis)
            if enough(len(halves)):
                last_cycle = sum(h[0] for h in halves[-2:]) if halves[2:] else math.inf
                self.response_time = min(self.response_time, last_cycle)
                return

    def shrink_the_relay(self) -> None:
        """To under half, if the noise allows. A curved plant is nearly linear for small moves."""
        share = min(max(0.4, AMPLE_SDS * self.noise[0] / self._peak), 1.0)
        self._largest_step = share * self.step
        self._least_gain, self._prompt_share = self._peak / self.step, 0.0
        self.swing = max(share * self._peak, LEAST_SWING_SDS * self.noise[0])

    def relay_size(self, wanted: float) -> float:
        limits = self.tested.limits
        room = min(self.bias - limits.low, limits.high - self.bias)
        return min(wanted, self._largest_step, max(0.75 * room, self._largest_step / 4))
