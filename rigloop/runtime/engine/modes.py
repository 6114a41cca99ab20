"""The values that a loop's state can take, and the table of its changes of mode."""

from enum import Enum, StrEnum, auto
from typing import NamedTuple


class Mode(StrEnum):
    MANUAL = "manual"
    AUTO = "auto"
    EXPERIMENT = "experiment"
    HOLD = "hold"  # a fault, for less than `grace` seconds: the output is held
    FAULT = "fault"  # a fault, for longer than that: the output is safe
    TRIPPED = "tripped"  # latched until reset


# Plain names for use in every scan. On Python 3.11, `Mode.AUTO` is as slow as three function calls.
MANUAL, AUTO, EXPERIMENT, HOLD, FAULT, TRIPPED = Mode


class Order(Enum):
    """What the loop is to do while nothing prevents it."""

    AUTO = auto()
    MANUAL = auto()
    SAFE = auto()  # manual at the safe output. Only a command moves the output from there
    EXPERIMENT = auto()  # as the holder of its lease says


class Decisions(NamedTuple):
    """What people have decided for a loop. A lease keeps this, and a restart restores it."""

    order: Order
    setpoint: float | None = None  # None if none has been given
    output: float | None = None  # in manual; None to stay where it is
    expires: float | None = None  # the time at which the manual output's time limit is up


class Source(StrEnum):
    """What sets the output in this scan."""

    UNKNOWN = "unknown"  # a start that has not found the output yet. Nothing is written
    LAW = "law"
    OPERATOR = "operator"
    EXPERIMENT = "experiment"
    SENSOR_TEST = "sensor-test"
    SECONDARY = "secondary"  # the output has no effect, so it follows the secondary's measurement
    HELD = "held"
    SAFE = "safe"
    TRIP = "trip"  # a trip's own `output`


LAW, UNKNOWN = Source.LAW, Source.UNKNOWN


class Handover(Enum):
    """How the law is to begin its next scan."""

    CONTINUE = auto()
    RESUME = auto()  # with the state that it had before it missed some scans
    RESTART = auto()  # from the present output, without a bump


CONTINUE, RESUME, RESTART = Handover


class Cause(Enum):
    ASK_MANUAL = auto()
    ASK_AUTO = auto()
    START_EXPERIMENT = auto()
    FAULT_SEEN = auto()
    GRACE_OVER = auto()
    RESUME_MANUAL = auto()
    RESUME_AUTO = auto()
    RESUME_EXPERIMENT = auto()
    TRIP = auto()
    RESET = auto()


RESUMES = {
    Order.AUTO: Cause.RESUME_AUTO,
    Order.MANUAL: Cause.RESUME_MANUAL,
    Order.SAFE: Cause.RESUME_MANUAL,
    Order.EXPERIMENT: Cause.RESUME_EXPERIMENT,
}

_WHILE_WORKING = {
    Cause.ASK_MANUAL: Mode.MANUAL,
    Cause.ASK_AUTO: Mode.AUTO,
    Cause.START_EXPERIMENT: Mode.EXPERIMENT,
    Cause.FAULT_SEEN: Mode.HOLD,
    Cause.TRIP: Mode.TRIPPED,
}
_RECOVERY = {
    Cause.RESUME_MANUAL: Mode.MANUAL,
    Cause.RESUME_AUTO: Mode.AUTO,
    Cause.TRIP: Mode.TRIPPED,
}

# A cause that a mode does not list leaves the mode as it is.
TRANSITIONS: dict[Mode, dict[Cause, Mode]] = {
    Mode.MANUAL: _WHILE_WORKING,
    Mode.AUTO: _WHILE_WORKING,
    Mode.EXPERIMENT: _WHILE_WORKING,
    Mode.HOLD: {
        **_RECOVERY,
        Cause.RESUME_EXPERIMENT: Mode.EXPERIMENT,
        Cause.GRACE_OVER: Mode.FAULT,
    },
    Mode.FAULT: _RECOVERY,
    Mode.TRIPPED: {Cause.RESET: Mode.MANUAL},
}
