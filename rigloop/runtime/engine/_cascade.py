"""A cascade: the primary loop's output is the secondary loop's setpoint."""

from rigloop.runtime.engine._loop import Loop
from rigloop.runtime.engine.alarms import AlarmBoard
from rigloop.runtime.engine.chain import Destination
from rigloop.runtime.engine.modes import (
    AUTO,
    EXPERIMENT,
    FAULT,
    HOLD,
    LAW,
    MANUAL,
    TRIPPED,
    UNKNOWN,
    Order,
    Source,
)
from rigloop.runtime.engine.takeover import nearest_safe


class Cascade(Destination):
    """Joins two loops. It is the primary's destination, and the secondary's setpoint source."""

    def __init__(self, primary: Loop, secondary: Loop, board: AlarmBoard) -> None:
        super().__init__()
        self._primary, self._secondary = primary, secondary
        self._alarm = board.add("cascade", "low", primary.name)
        primary.secondary, primary.destination = secondary, self
        secondary.primary, secondary.setpoint_source = primary, self

    # The primary's side.

    def read_back(self, output: float, now: float) -> float | None:
        inner = self._secondary
        self.applied = inner.measurement
        self.is_limited = not inner.limits.low < inner.output < inner.limits.high
        # Just after an experiment, the secondary's measurement is still the experiment's doing.
        # Its `source` shows that until its next scan.
        under_test = inner.order is Order.EXPERIMENT or inner.source is Source.EXPERIMENT
        self.is_under_test = under_test or inner.destination.is_under_test
        self.is_open = (
            self.is_under_test or inner.source is not LAW or self._primary.source is UNKNOWN
        )
        self.is_automatic = inner.order in (Order.AUTO, Order.EXPERIMENT)
        if inner.mode is not AUTO:
            self._primary.drop_move()
        return None

    def narrow(self, output: float, low: float, high: float) -> tuple[float, float]:
        """A saturated secondary cannot follow a setpoint that moves away from its measurement."""
        if self.applied is None or self.applied == output:
            return low, high
        return (low, output) if self.applied < output else (output, high)

    def follow(self) -> float | None:
        """The secondary's measurement, unless it is in an experiment, a hold or a sensor test."""
        outer, inner = self._primary, self._secondary
        is_away = self.is_under_test or inner.mode is HOLD or inner.source is Source.SENSOR_TEST
        if inner.measurement is None or is_away:
            return None
        found = inner.setpoint.working if inner.source is LAW else inner.measurement
        if outer.mode is MANUAL and inner.order is Order.AUTO and outer.source is not UNKNOWN:
            # No operator has moved the secondary, so the manual output may only become safer.
            return nearest_safe(outer.settings.safe_output, found, outer.output)
        return found

    def send(self, output: float, source: Source) -> None:
        """The secondary takes the output in its own scan. Here an alarm says if it will not."""
        inner = self._secondary
        if self._primary.mode in (AUTO, EXPERIMENT) and inner.mode not in (AUTO, HOLD):
            self._alarm.set(
                f"it has no effect while its secondary, {inner.name}, is in {inner.mode}"
            )
        else:
            self._alarm.set(None)

    def go_safe(self) -> None:
        self._secondary.go_safe()

    @property
    def was_running(self) -> bool:
        return self._secondary.destination.was_running

    # The secondary's side.

    def setpoint(self) -> float | None:
        return None if self._primary.source is UNKNOWN else self._primary.output

    def fault(self) -> str | None:
        outer = self._primary
        if outer.mode not in (FAULT, TRIPPED):
            return None
        # A trip's own `output` is a setpoint for the secondary, which can follow it only in auto.
        if outer.source is Source.TRIP and self._secondary.decisions.order is Order.AUTO:
            return None
        return f"its primary, {outer.name}, is in {outer.mode}"
