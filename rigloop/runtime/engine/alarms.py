"""Alarms in ISA-18.2's terms: states, on-delay, deadband and acknowledgement."""

from enum import StrEnum
from typing import Any, Literal

from rigloop.drivers.settings import AlarmSettings, Priority
from rigloop.runtime.engine.clock import Clock
from rigloop.runtime.engine.journal import Journal

_DEFAULT_DEADBAND = 0.01  # of the span
_URGENCY = {"high": 0, "medium": 1, "low": 2}


class AlarmState(StrEnum):
    NORMAL = "normal"
    UNACKNOWLEDGED = "unacknowledged"
    ACKNOWLEDGED = "acknowledged"
    RETURNED = "returned"  # to normal, but not yet acknowledged


Change = Literal["raised", "cleared", "acknowledged"]

TRANSITIONS: dict[tuple[AlarmState, Change], AlarmState] = {
    (AlarmState.NORMAL, "raised"): AlarmState.UNACKNOWLEDGED,
    (AlarmState.UNACKNOWLEDGED, "acknowledged"): AlarmState.ACKNOWLEDGED,
    (AlarmState.UNACKNOWLEDGED, "cleared"): AlarmState.RETURNED,
    (AlarmState.ACKNOWLEDGED, "cleared"): AlarmState.NORMAL,
    (AlarmState.RETURNED, "raised"): AlarmState.UNACKNOWLEDGED,
    (AlarmState.RETURNED, "acknowledged"): AlarmState.NORMAL,
}


class OnDelay:
    """True once a condition has held for `delay` seconds without a break."""

    def __init__(self, delay: float) -> None:
        self._delay = delay - 1e-9  # the margin is for rounding
        self._since: float | None = None

    def update(self, condition: bool, now: float) -> bool:
        if not condition:
            self._since = None
            return False
        if self._since is None:
            self._since = now
        return now - self._since >= self._delay


class Alarm:
    __slots__ = ("_board", "active", "id", "loop", "message", "priority", "since", "state")

    def __init__(self, board: "AlarmBoard", id: str, priority: Priority, loop: str | None) -> None:
        self._board = board
        self.id = id
        self.priority = priority
        self.loop = loop
        self.state = AlarmState.NORMAL
        self.active = False
        self.message = ""
        self.since = 0.0

    def set(self, message: str | None) -> None:
        """Raise the alarm, or clear it with None. If it is active already, change its text."""
        if message:
            self.message = message
            if not self.active:
                self.active, self.since = True, self._board.clock.unix()
                self.change("raised")
        elif self.active:
            self.active = False
            self.change("cleared")

    def flash(self, message: str) -> None:
        """Raise and clear the alarm, for an event that is over. It is listed until acknowledged."""
        self.set(message)
        self.set(None)

    def change(self, change: Change, source: str = "") -> None:
        if (state := TRANSITIONS.get((self.state, change))) is None:
            return
        self.state = state
        if state is AlarmState.NORMAL:
            del self._board.standing[self.id]
        else:
            self._board.standing[self.id] = self
        text = f"raised: {self.message}" if change == "raised" else change
        self._board.journal.event("alarm", self.id, text, source)

    def status(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "loop": self.loop,
            "priority": self.priority,
            "state": self.state.value,
            "active": self.active,
            "message": self.message,
            "time": round(1000 * self.since),
        }


class AlarmBoard:
    """`standing` holds every alarm that is active or not yet acknowledged."""

    def __init__(self, journal: Journal, clock: Clock) -> None:
        self.journal = journal
        self.clock = clock
        self.standing: dict[str, Alarm] = {}

    def add(self, id: str, priority: Priority, loop: str | None = None) -> Alarm:
        return Alarm(self, f"loops.{loop}.{id}" if loop else id, priority, loop)

    def status(self) -> list[dict[str, Any]]:
        """The standing alarms, most urgent first."""
        ordered = sorted(
            self.standing.values(), key=lambda a: (not a.active, _URGENCY[a.priority], -a.since)
        )
        return [alarm.status() for alarm in ordered]


class LimitAlarm:
    """A warning on a measurement. It does not act on the output."""

    def __init__(
        self, alarm: Alarm, settings: AlarmSettings, *, high: bool, span: float, subject: str
    ) -> None:
        self._alarm = alarm
        self._sign = 1 if high else -1
        self._limit = settings.limit
        deadband = settings.deadband
        self._deadband = _DEFAULT_DEADBAND * span if deadband is None else deadband
        self._delay = OnDelay(settings.delay)
        self._message = f"{subject} is {'above' if high else 'below'} {settings.limit:g}"

    def update(self, value: float, now: float) -> None:
        excess = self._sign * (value - self._limit)
        beyond = excess >= (-self._deadband if self._alarm.active else 0)
        self._alarm.set(self._message if self._delay.update(beyond, now) else None)
