"""What a kind of controller must provide. The rest of rigloop knows a kind only by this."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from rigloop.control.limits import Limits
from rigloop.files.toml import Section


@dataclass(slots=True)
class LawInput:
    """One scan of a loop. `output` is the one in force, and `signals` the kind's other readings."""

    setpoint: float
    measurement: float
    dt: float
    output: float
    signals: Mapping[str, float]
    after_gap: bool = False  # scans were missed: a change since the last one is no rate


class ControlLaw(Protocol):
    """The law of one loop. It does no I/O and reads no clock."""

    def reset(self, scan: LawInput) -> None:
        """Take over from `scan.output` without a bump."""

    def update(self, scan: LawInput) -> float:
        """The next output, within the limits that the law was made with."""

    def track(self, applied: float) -> None:
        """Anti-windup: `applied` went out in place of the last output."""


class LoopSetup(NamedTuple):
    """What the rig file fixes about a loop. Times are in seconds."""

    period: float
    filter_time: float
    grace: float
    sensor_range: tuple[float, float]
    limits: Limits


@dataclass(slots=True)
class Observation:
    """One scan of a loop in any mode, as self-tuning sees it."""

    dt: float
    measurement: float | None
    applied: float | None  # what drove the plant during `dt`, as read back from the PLC
    setpoint: float | None  # None while the loop is open
    usable: bool  # no fault, trip, sensor test or disagreeing readback
    in_control: bool  # the law set the output, and the PLC applied it
    limited: bool  # the output is at a limit or at its rate limit
    limit_tripped: bool  # trip_high or trip_low is latched
    may_retune: bool


class SelfTuner(Protocol):
    """`settings` are the ones to control with. `estimates` are shown and recorded."""

    @property
    def settings(self) -> "ControllerSettings": ...

    estimates: Mapping[str, float] | None

    def update(self, scan: Observation) -> str | None:
        """Returns the text of a tuning event, if there is one. `settings` may then be new."""

    def snapshot(self) -> dict[str, Any]:
        """What to keep over a restart, as JSON."""

    def restore(self, saved: dict[str, Any]) -> None:
        """Take back a `snapshot`. Raises ValueError if it is unreadable."""


class ControllerSettings(Section):
    """[loops.NAME.controller]. A kind is a subclass with its own keys and `make_law`.

    Everything else has a default. The `check_` methods raise KeyProblem. `abilities` has what a
    kind may add for the monitor, the dashboard and self-tuning.
    """

    # Keys that name another signal for the law to read. No command can change them.
    SIGNAL_KEYS: ClassVar[tuple[str, ...]] = ()
    # Whether the law is linear, and so may work behind a decoupler.
    LINEAR: ClassVar[bool] = False
    # The law as a PLC function block: a Jinja template's path within this package. The block's
    # inputs are those of pid.st.j2, in that order, and then one for each of SIGNAL_KEYS in use.
    PLC_TEMPLATE: ClassVar[str | None] = None

    kind: str

    def make_law(self, period: float, limits: Limits) -> ControlLaw:
        """Called only if `is_tuned`, and again after each change of the settings."""
        raise NotImplementedError

    def for_signals(self, bounds: Mapping[str, tuple[float, float]]) -> Self:
        """These settings, with the defaults that depend on the ranges of `signals`, by key."""
        return self

    @property
    def signals(self) -> dict[str, str]:
        """The other signals that the law reads, by the key that names each."""
        return {key: name for key in self.SIGNAL_KEYS if (name := getattr(self, key)) is not None}

    @property
    def is_tuned(self) -> bool:
        """Whether the loop can run in auto."""
        return True

    @property
    def direction(self) -> int:
        """1 if more output raises the measurement, -1 if it lowers it, and 0 if that is unknown."""
        return 0

    def check_loop(self, period: float, filter_time: float) -> None:
        """Refuse settings that are too fast for the loop."""

    def check_output(self, highest: float) -> None:
        """Refuse settings that do not suit an output whose range ends at `highest`."""

    def check_change(self, old: Self) -> None:
        """Refuse a change from `old` that a command must not make on a running rig."""
