"""Detects an output that keeps moving while the reading does not. It needs no model."""

import math

from rigloop.runtime.monitor._constants import CREEP, CREEP_STAGES, LARGE_MOVE, PATIENCE, TEST_STEP
from rigloop.runtime.monitor._sensor_test import SensorTest
from rigloop.runtime.monitor._stillness import Stillness
from rigloop.runtime.monitor.setup import Setup

NO_RESPONSE = (
    "the output keeps moving but the measurement does not: a stuck sensor, or a failed actuator. "
    "A drive's signal may need the key `run`"
)


class NoResponse:
    """While the reading stands still, either of these is suspect. T is the loop's response time.

    A large move: the loop is away from its setpoint or in manual, and for a time T the output has
    been LARGE_MOVE from where it was. In auto, an output at a limit counts too.
    A creep: the output's mean over 2 T has moved the same way CREEP_STAGES times, by CREEP in all.

    If the monitor may not test, a large move must last PATIENCE T, and a creep reach LARGE_MOVE.
    """

    warning = None

    def __init__(self, setup: Setup, still: Stillness, response_time: float) -> None:
        self._setup, self._still = setup, still
        self.time_scale = response_time
        self._range = setup.output_range
        self._stage = (CREEP if setup.acts else LARGE_MOVE) * self._range / CREEP_STAGES
        self._tested_at = math.nan  # a limit at which the sensor has passed a test
        self.restart(0.0, setup.safe_output)

    def restart(self, value: float, output: float) -> None:
        self.suspicion: str | None = None
        self._start = output  # when the reading last moved
        self._age = self._moved_for = 0.0  # seconds with a still reading, and with a large move
        self._last_rest = 0.0  # seconds for which it was still before, at a constant output
        self._sum = self._summed_for = 0.0  # for the output's mean
        self._creep_start = self._mark = math.nan  # that mean before the first and the next stage
        self._stages = 0  # negative for a creep downward

    def update(
        self, value: float | None, output: float, setpoint: float | None, dt: float, jumped: bool
    ) -> float | None:
        if value is None:
            return None
        still, setup = self._still, self._setup
        if still.update(value):
            # At a constant output, a reading that nears its final value moves more and more
            # rarely. So the next rest is allowed to be longer than this one.
            rest = self._age if output == self._start else 0.0
            self.restart(value, output)
            self._last_rest = rest
            return value
        self._age += dt
        if setpoint is None:
            if self._age < self.time_scale:  # a new output may be what stopped the reading
                self._start = output
            is_far = abs(output - self._start) >= LARGE_MOVE * self._range
            is_far, self._stages = is_far and output != setup.safe_output, 0
        elif abs(setpoint - still.mean) > still.band:
            is_far = self._is_large_move(output)
            if self._start != setup.safe_output:  # from there it may have a dead zone to cross
                self._follow_creep(output, dt)
        else:
            is_far, self._tested_at = False, math.nan
            self._follow_creep(output, dt)
        self._moved_for = self._moved_for + dt if is_far else 0.0
        wait = self.time_scale * (1 if setup.acts else PATIENCE)
        overdue = self._moved_for > wait and self._age > PATIENCE * self._last_rest
        self.suspicion = NO_RESPONSE if overdue or abs(self._stages) >= CREEP_STAGES else None
        return value

    def _is_large_move(self, output: float) -> bool:
        limits, move = self._setup.limits, abs(output - self._start) / self._range
        if limits.low < output < limits.high:
            return move >= LARGE_MOVE
        rests = output == self._setup.safe_output and move < CREEP
        return not rests and output != self._tested_at

    def _follow_creep(self, output: float, dt: float) -> None:
        self._sum += output * dt
        self._summed_for += dt
        if self._summed_for < 2 * self.time_scale:
            return
        mean, self._sum, self._summed_for = self._sum / self._summed_for, 0.0, 0.0
        if abs(mean - self._mark) < self._stage:
            return
        side = (mean > self._mark) - (mean < self._mark)
        if side * self._stages <= 0:
            self._stages, self._creep_start = 0, self._mark
        self._stages, self._mark = self._stages + side, mean

    def plan_test(self, output: float) -> SensorTest | None:
        """Take the output back, TEST_STEP past where it was.

        After a large move, take it to the safe output if that lies further in the same direction.
        """
        limits, safe = self._setup.limits, self._setup.safe_output
        start = self._start if self._moved_for else self._creep_start
        at_limit = not limits.low < output < limits.high
        back = math.copysign(
            1.0, (limits.low + limits.high) / 2 - output if at_limit else start - output
        )
        wanted = limits.clip(start + back * TEST_STEP * self._range)
        if self._moved_for and back * (safe - wanted) > 0:
            wanted = limits.clip(safe)
        return SensorTest(output, wanted, self._still, PATIENCE * self.time_scale)

    def passed(self, test: SensorTest, value: float) -> None:
        self._tested_at = test.before
        self.restart(value, test.before)
