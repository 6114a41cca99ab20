"""Turns what the detectors find into a bad reading, a sensor test, a trip or a warning."""

import math

from rigloop.control.tank.model import TankModel
from rigloop.runtime.monitor._constants import CONFIRM, LONGEST_HOLD, REPEAT, VISIBLE
from rigloop.runtime.monitor._frozen import Frozen
from rigloop.runtime.monitor._no_response import NoResponse
from rigloop.runtime.monitor._sensor_test import SensorTest
from rigloop.runtime.monitor._stillness import Stillness
from rigloop.runtime.monitor._tank import TankWatch
from rigloop.runtime.monitor._upper import UpperWatch
from rigloop.runtime.monitor.setup import Setup

__all__ = ["FROZEN", "Plausibility", "SensorTest", "UpperWatch"]

FROZEN = "the reading is frozen: it has stopped changing altogether"


class Plausibility:
    """After each `update`:

    frozen    the reading is bad, until it changes
    test      the sensor test that needs the output
    repeated  the latest test came soon after another
    trip      why the loop must trip
    warning   why an alarm must stand
    """

    __slots__ = (
        "_awaits_change", "_frozen", "_scans_after_jump", "_scans_paused", "_scans_unread",
        "_setup", "_started", "_still", "_suspicion", "_test_cause", "_tested_at", "_time",
        "_warn_until", "_watch", "frozen", "repeated", "test", "trip", "warning",
    )  # fmt: skip

    def __init__(self, setup: Setup, model: TankModel | None, time_scale: float) -> None:
        self._setup = setup
        self._still = Stillness(setup.span, setup.resolution)
        self._frozen = Frozen(setup.low, setup.high)
        self._watch: TankWatch | NoResponse = (
            TankWatch(setup, self._still, self._frozen, model, time_scale)
            if model
            else NoResponse(setup, self._still, time_scale)
        )
        self._time = 0.0
        self._test_cause = ""  # the suspicion that led to the latest test
        self.reset()

    def reset(self) -> None:
        """The operator says that the reading is right. Start again from the next one."""
        if self._frozen.is_frozen:
            self._frozen.forget_noise()
        self.frozen = False
        self._awaits_change = False  # a test failed on a constant reading, which counts as frozen
        self.trip: str | None = None
        self._restart_watch()

    def _restart_watch(self) -> None:
        self._started = False
        self._scans_unread = 0
        self._scans_after_jump = 0  # since a reading that was held became far from its mean
        self._scans_paused = 0  # for which the test has had no usable reading
        self._tested_at = self._warn_until = -math.inf
        self._suspicion: str | None = None  # one that only warns
        self.test: SensorTest | None = None
        self.repeated = False
        self.warning: str | None = None

    def retune(self, model: TankModel | None, time_scale: float) -> None:
        """Every suspicion is kept. A test in progress starts again."""
        self.test = None
        if model and isinstance(self._watch, TankWatch):
            self._watch.retune(model, time_scale)
        else:
            self._watch.time_scale = time_scale

    def update(
        self, value: float | None, output: float, setpoint: float | None, dt: float, may_test: bool
    ) -> float | None:
        """The reading to control with. `output` was applied for the last `dt` seconds.

        `setpoint` is None unless in auto. `may_test` is whether a test could have the output.
        """
        self._time += dt
        watch, detector, jumped, warning = self._watch, self._frozen, False, None
        was_held = detector.repeats > CONFIRM * detector.interval
        if value is not None:
            detector.update(value)
            if detector.is_frozen or self.frozen:
                value, warning = self._follow_freeze(value)
        if value is None:
            self._scans_unread += 1
        elif not self._started:  # one reading shows no change yet, so there is nothing to judge
            self._started, self.warning = True, warning
            self._still.restart(value)
            watch.restart(value, output)
            return value
        elif was_held or self._scans_after_jump or self._scans_unread:
            jumped = self._has_jumped(value, was_held)
        if not self._started:
            return None
        value = watch.update(value, output, setpoint, dt, jumped)
        if self.test and (jumped or output != self.test.output):
            self.test = None
        elif self.test:
            is_usable = may_test and not self._scans_after_jump
            self._follow_test(self.test, value if is_usable else None, dt)
        elif watch.suspicion and value is not None:
            self._act(watch.suspicion, output, setpoint is None, may_test)
        if self._suspicion and self._time > self._warn_until:
            self._suspicion = None
        if self.repeated and (
            self.trip or self._time - self._tested_at > REPEAT * watch.time_scale
        ):
            self.repeated = False
        self.warning = warning or self._suspicion or watch.warning
        return None if self.frozen else value

    def update_without_model(self, value: float | None) -> float | None:
        """In place of `update`, while an experiment has the output. Only a freeze is detected.

        The other detectors start again at the next `update`.
        """
        self._restart_watch()
        if value is not None:
            self._frozen.update(value)
            value, self.warning = self._follow_freeze(value)
        return value

    def _follow_freeze(self, value: float) -> tuple[float | None, str | None]:
        """The reading, or None if it is bad. Then the warning, if the monitor may not act."""
        detector = self._frozen
        if not self._setup.acts:
            return value, FROZEN if detector.is_frozen else None
        self._awaits_change &= detector.repeats > 0
        # A sensor with no noise may stay constant even when it works again, so the wait must end.
        overdue = detector.repeats * self._setup.period >= LONGEST_HOLD
        if self._awaits_change and overdue and not detector.noisy:
            self._awaits_change, self.trip = False, self._test_cause
        self.frozen = detector.is_frozen or self._awaits_change
        return None if self.frozen else value, None

    def _has_jumped(self, value: float, was_held: bool) -> bool:
        """Whether the reading has come back after a gap, or far from a value that was held.

        The level went on changing meanwhile, so such a change says nothing about the flows.
        """
        if was_held or self._scans_after_jump:
            visible = VISIBLE / 2 * max(self._still.band, self._frozen.step)
            is_far = abs(value - self._still.mean) > visible
            self._scans_after_jump = self._scans_after_jump + 1 if is_far else 0
        jumped = self._scans_after_jump == CONFIRM or self._scans_unread > CONFIRM
        self._scans_after_jump %= CONFIRM
        self._scans_unread = 0
        return jumped

    def _act(self, cause: str, output: float, manual: bool, may_test: bool) -> None:
        """Answer a suspicion with a warning, a sensor test or a trip."""
        setup = self._setup
        if not setup.acts or (output == setup.safe_output and (manual or not may_test)):
            self._warn(cause)
            return
        if not may_test:
            if manual:  # an experiment or a trip's own output drives the loop
                self.trip = cause
            return
        test = self._watch.plan_test(output)
        if test and manual:  # only the operator may take the output further from safety
            test.output = sorted((test.output, output, setup.safe_output))[1]
        if test and test.output != output:
            self.repeated = self._time - self._tested_at < REPEAT * self._watch.time_scale
            self.test, self._test_cause = test, cause
            self._tested_at, self._scans_paused = self._time, 0
        elif test and not manual:  # the output is already where the test would put it
            self._warn(cause)
        else:
            self.trip = cause

    def _warn(self, cause: str) -> None:
        self._suspicion, self._warn_until = cause, self._time + self._watch.time_scale

    def _follow_test(self, test: SensorTest, value: float | None, dt: float) -> None:
        self._scans_paused = self._scans_paused + 1 if value is None else 0
        if self._scans_paused > CONFIRM:
            self.test = None
        elif value is not None and (verdict := test.update(value, dt)):
            self.test = None
            if verdict == "passed":
                self._watch.passed(test, value)
            elif self._frozen.repeats * self._setup.period >= test.age:
                self._awaits_change = True  # constant through the test: it may be a lost echo
                self._follow_freeze(value)
            else:
                self.trip = self._test_cause
