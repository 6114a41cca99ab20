"""The two ends of a loop: where its setpoint comes from, and where its output goes.

    setpoint  >  law  >  destination (an actuator, or a secondary loop)
                     <   what was applied, and which way the output can still move

There is one rule for the way back. The law's output is kept to what the destination can follow,
and the law is told the result, so that it does not wind up. While the destination does not follow
at all, the loop follows the destination, so that control resumes without a bump.
"""

from typing import Protocol

from rigloop.control.limits import Limits
from rigloop.runtime.engine.actuator import Actuator
from rigloop.runtime.engine.alarms import Alarm, OnDelay
from rigloop.runtime.engine.modes import UNKNOWN, Source

# A readback this far from the command, as a share of the output's range, disagrees with it.
_READBACK_TOLERANCE = 0.05
_READBACK_SCANS = 3  # for which it must disagree before that counts


class SetpointSource(Protocol):
    """What sets a loop's setpoint in place of the operator and the schedule."""

    def setpoint(self) -> float | None:
        """None while it is not known yet."""

    def fault(self) -> str | None:
        """Why the loop must go safe at once, if it must."""


class Destination:
    """Where a loop's output goes. This base class follows every output, and does nothing with it.

    The attributes are what flows back. `read_back` sets them at the start of each scan.
    """

    __slots__ = (
        "applied", "disagrees", "is_automatic", "is_limited", "is_open", "is_under_test", "problem",
    )  # fmt: skip

    def __init__(self) -> None:
        self.applied: float | None = None  # what drives the plant; None if that is unknown
        self.problem: str | None = None  # why no output can be applied: a fault of the loop
        self.is_limited = False  # the output cannot move freely, and `narrow` says how far it can
        self.disagrees = False  # `applied` has been far from the output for some time
        self.is_open = False  # the output has no effect, so the loop calls `follow`
        self.is_under_test = False  # it is open because an experiment moves the plant further down
        self.is_automatic = True  # no operator has put anything further down in manual

    def read_back(self, output: float, now: float) -> float | None:
        """After a start or an interruption, returns the output that was found in the device."""
        return None

    def is_same(self, first: float, second: float) -> bool:
        """Whether the destination cannot tell these outputs apart."""
        return first == second

    def in_force(self, output: float) -> float:
        """`output`, unless another value is clearly applied in its place."""
        return output

    def narrow(self, output: float, low: float, high: float) -> tuple[float, float]:
        """The part of `low` to `high` that the destination can follow from `output`."""
        return low, high

    def follow(self) -> float | None:
        """The output from which control could resume without a bump. None to stand still."""
        return None

    def send(self, output: float, source: Source) -> None:
        """Pass the output on."""

    def go_safe(self) -> None:
        """Make everything further down safe as well."""

    @property
    def was_running(self) -> bool:
        """Whether the start found the actuator away from its safe value."""
        return False


class ToActuator(Destination):
    __slots__ = ("_actuator", "_alarm", "_delay", "_found_at_start", "_margin")

    def __init__(self, actuator: Actuator, limits: Limits, period: float, alarm: Alarm) -> None:
        super().__init__()
        self._actuator, self._alarm = actuator, alarm
        self._margin = _READBACK_TOLERANCE * (limits.high - limits.low)
        self._delay = OnDelay(_READBACK_SCANS * period)
        self._found_at_start: float | None = None

    def read_back(self, output: float, now: float) -> float | None:
        actuator = self._actuator
        self.applied, self.problem = actuator.applied, actuator.problem
        if actuator.found is not None:
            found = actuator.take_found()
            if self._found_at_start is None:
                self._found_at_start = found
            return found
        if actuator.has_readback and self.applied is not None:
            self._compare(self.applied, output, now)
        return None

    def _compare(self, applied: float, output: float, now: float) -> None:
        # The alarm clears at half the margin, because `narrow` holds the output at the full one.
        margin = self._margin / 2 if self.disagrees else self._margin
        if self._delay.update(abs(applied - output) > margin, now):
            self.is_limited = self.disagrees = True
            cure = "A drive may need `run`, or `readback_lag` if it ramps"
            self._alarm.set(
                f"the PLC applies {applied:.4g}, not the {output:.4g} commanded. {cure}"
            )
        elif self.disagrees:
            self.is_limited = self.disagrees = False
            self._alarm.set(None)

    def is_same(self, first: float, second: float) -> bool:
        return abs(first - second) <= self._actuator.tolerance

    def in_force(self, output: float) -> float:
        """A law may add small steps to this, and must not integrate a readback's small error."""
        error = max(self._actuator.tolerance, self._margin if self._actuator.has_readback else 0)
        return (
            output if self.applied is None or abs(self.applied - output) <= error else self.applied
        )

    def narrow(self, output: float, low: float, high: float) -> tuple[float, float]:
        """The output may always move toward its safe value, because the readback may be wrong."""
        applied, safe = self.applied, self._actuator.safe
        if applied is not None and safe <= applied < output:
            return low, min(high, max(applied + self._margin, low))
        if applied is not None and output < applied <= safe:
            return max(low, min(applied - self._margin, high)), high
        return low, high

    def send(self, output: float, source: Source) -> None:
        actuator = self._actuator
        actuator.command, actuator.source = None if source is UNKNOWN else output, source

    @property
    def was_running(self) -> bool:
        return not self._actuator.is_safe(self._found_at_start)
