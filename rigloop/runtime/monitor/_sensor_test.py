"""The sensor test: a short move of the output, which a working sensor must answer."""

from typing import Literal

from rigloop.runtime.monitor._balance import Balance
from rigloop.runtime.monitor._constants import (
    LEAST_ANSWER,
    PATIENCE,
    RESPONSE,
    UNKNOWN_LAG,
    VISIBLE,
)
from rigloop.runtime.monitor._stillness import Stillness

Verdict = Literal["passed", "failed"] | None


def least_change_of_flow(volume: float, balance: Balance) -> float:
    """The least change of flow that a working sensor shows as `volume` within RESPONSE."""
    return volume / LEAST_ANSWER / ((RESPONSE - UNKNOWN_LAG) * balance.settling_time)


class SensorTest:
    """The output goes from `before` to `output`. Any move of the reading in `duration` s passes."""

    def __init__(self, before: float, output: float, still: Stillness, duration: float) -> None:
        self.before, self.output = before, output
        self.age = 0.0
        self._start, self._band, self._duration = still.mean, still.band, duration
        self._answered = False

    def update(self, value: float, dt: float) -> Verdict:
        self.age += dt
        answered, self._answered = self._answered, self._answers(value)
        if self._answered:
            return "passed" if answered else None  # one scan could be noise
        return "failed" if self._is_over() else None

    def _answers(self, value: float) -> bool:
        return abs(value - self._start) > self._band

    def _is_over(self) -> bool:
        return self.age > self._duration


class ModelTest(SensorTest):
    """The answer must match the model. These are volumes since the start, away from `side`:

        expected = integral of (q0 - q) dt,    shown = y0 + r0 t - y
        passed:  shown > max(band, LEAST_ANSWER expected)

    q0 and r0 are the modelled and measured flows before the test. It has failed after RESPONSE,
    once `expected` is so large that a working sensor is sure to have shown it.
    """

    def __init__(
        self,
        before: float,
        output: float,
        still: Stillness,
        *,
        balance: Balance,
        side: int,
        flows: tuple[float, float],
        least_shown: float,
    ) -> None:
        duration = RESPONSE * balance.settling_time + 2 * balance.flow_delay()
        super().__init__(before, output, still, duration)
        self.flows, self._balance, self._side = flows, balance, side
        self._time, self._modelled, self._measured = balance.now
        _, measured_flow = flows
        area = balance.area(balance.level)
        if not measured_flow:  # the reading is still, so its mean is better than its last sample
            self._measured += (still.mean - balance.level) * area
        self._least = self._band * area
        self._enough = VISIBLE * least_shown * area
        self._expected = 0.0

    def _answers(self, value: float) -> bool:
        time, modelled, measured = self._balance.now
        time -= self._time
        self._expected = self._side * (self._modelled + self.flows[0] * time - modelled)
        shown = self._side * (self._measured + self.flows[1] * time - measured)
        return shown > max(self._least, LEAST_ANSWER * self._expected)

    def _is_over(self) -> bool:
        is_too_long = self.age > PATIENCE * self._balance.settling_time
        return self.age > self._duration and (self._expected > self._enough or is_too_long)
