"""The part of [plcs] and [signals] that every driver has. A driver's subclasses add its own.

A *point* is one value at one address, and it is all that a driver reads or writes. The signal
"pump" has the point "pump", and may have "pump.status", "pump.readback" and "pump.run". A PLC with
a watchdog has the points BEAT and ECHO. No signal's name has a dot, so these names are always free.
"""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from rigloop.drivers.scaling import COUNT_RANGES, FEWEST_COUNTS, Electrical, Scaling
from rigloop.files.toml import KeyProblem, Section, folded_key
from rigloop.files.value_types import (
    MAX_MAGNITUDE,
    Ends,
    Label,
    NonNegative,
    Number,
    off_when_false,
    shorthand_for,
)

BEAT, ECHO = "watchdog.beat", "watchdog.echo"
HANDOVER, DUTY = ".handover", ".duty"  # an output's further points, with on_lost_pc = "control"

WATCHDOG_CURE = (
    'Give it as { beat = "%MW111", echo = "%MW102", timeout = 3.0 }, '
    "or as false to run with nothing that stops the pumps when this PC dies."
)
STATUS_OR_FALSE = off_when_false("must be an address, or false.")


_WATCH_PERIOD = 1.0
OUTPUT_KEYS = ("run", "write_only", "write", "keep_alive", "cycle", "readback_lag")

Priority = Literal["low", "medium", "high"]
MakeName = Literal["openplc", "m221", "m241", "m340", "arduino"]


def write_order(point: str) -> int:
    """A hand-over word is written first, since a PLC that has the loop overwrites the command.

    A run word follows its speed, so that a drive never starts at an old one. The beat comes last.
    """
    return 0 if point.endswith(HANDOVER) else 3 if point == BEAT else 1 + point.endswith(".run")


def folded_table(table: Any) -> dict[str, Any]:
    """A table that has not been checked yet, with its keys in the usual spelling."""
    return {folded_key(k): value for k, value in table.items()} if isinstance(table, dict) else {}


def _channel_name(value: Any) -> Any:
    """A pin may be a bare number."""
    is_pin = isinstance(value, int) and not isinstance(value, bool)
    return str(value).strip().upper() if is_pin or isinstance(value, str) else value


IoChannel = Annotated[str | None, BeforeValidator(_channel_name)]


class AlarmSettings(Section):
    limit: Number
    deadband: NonNegative | None = None
    delay: NonNegative = 0.0
    priority: Priority = "medium"


class RunSettings(Section):
    """A drive's control word or coil, and the counts that start and stop the drive."""

    address: str
    on: int = 1
    off: int = 0
    io: IoChannel = None
    write_only: bool = False

    @model_validator(mode="after")
    def _differ(self) -> Self:
        if self.on == self.off:
            raise KeyProblem(["off"], "must differ from on.")
        return self


class SignalSettings(Section):
    """Unless a driver overrides it, the address is any text, and holds a floating-point number."""

    OVERLAP_CURE: ClassVar[str] = "Move one of them."

    address: str
    plc: str | None = None
    raw: Ends | None = None
    range: Ends | None = None
    electrical: Electrical = "4-20mA"
    scale: Number | None = None
    offset: Number | None = None
    invalid: tuple[Number, ...] = Field((), max_length=100)
    unit: Label = ""
    description: Label = ""
    status: Annotated[str | None, STATUS_OR_FALSE] = None
    io: IoChannel = None
    status_io: IoChannel = None
    readback: str | None = None
    readback_lag: float = Field(0.0, ge=0, le=3600)
    run: Annotated[RunSettings | None, shorthand_for("address")] = None
    write_only: bool = False
    write: Literal["every-scan", "on-change"] = "every-scan"
    keep_alive: float | None = Field(None, ge=0.02, le=3600)
    cycle: float | None = Field(None, ge=0.1, le=86_400)
    min_on: NonNegative = 0.0
    min_off: NonNegative = 0.0
    period: float | None = Field(None, ge=0.005, le=3600)
    alarm_high: Annotated[AlarmSettings | None, shorthand_for("limit")] = None
    alarm_low: Annotated[AlarmSettings | None, shorthand_for("limit")] = None

    @property
    def asks_to_be_watched(self) -> bool:
        return bool(self.alarms or self.period)

    @property
    def watch_period(self) -> float:
        """The seconds between samples, where the signal is watched apart from a loop."""
        return self.period or _WATCH_PERIOD

    @property
    def alarms(self) -> dict[str, AlarmSettings]:
        return {key: alarm for key in ("alarm_high", "alarm_low") if (alarm := getattr(self, key))}

    @property
    def location(self) -> object:
        """The parsed address. Its `str` is shown to the user."""
        return self.address

    @property
    def cells(self) -> dict[str, object]:
        """The memory that holds the value: each cell's name, and its key in the local lock."""
        return {self.address: self.address}

    @property
    def data_type(self) -> str:
        """Such as "bit", "int16" or "float32"."""
        return "float32"

    @property
    def count_range(self) -> tuple[float, float]:
        return COUNT_RANGES[self.data_type]

    @property
    def count_ends(self) -> tuple[float, ...]:
        """The counts at the ends of the range, if there is one."""
        return self.raw or tuple(round(self.scaling().counts_of(e), 6) for e in self.range or ())

    @property
    def bounds(self) -> tuple[float, float]:
        """The range, lowest value first."""
        ends = self.range or tuple(map(self.scaling().value_of, self.count_range))
        return min(ends), max(ends)

    @property
    def no_flow(self) -> float:
        """The output at which a drive may be stopped: 0, or the nearest in its range."""
        low, high = self.bounds
        return min(max(0.0, low), high)

    @property
    def is_plainly_scaled(self) -> bool:
        return self.scale is not None or self.offset is not None

    @property
    def invalid_counts(self) -> Sequence[float]:
        """`invalid`, as the point's type reads those counts."""
        return self.invalid

    def scaling(self) -> Scaling:
        return Scaling(
            self.raw,
            self.range,
            scale=self.scale or 1.0,
            offset=self.offset or 0.0,
            electrical=self.electrical,
            invalid=self.invalid_counts,
        )

    @property
    def resolution(self) -> float:
        """The change in value that one count makes."""
        return 0.0 if "float" in self.data_type or self.cycle else abs(self.scaling().slope)

    @classmethod
    def word_at(cls, address: str) -> Self:
        """A point that holds a plain whole number, such as a status word or the beat."""
        return cls(address=address)

    def points(self, name: str) -> "Points":
        """A relay's points hold 0 and 1. Its range is that of the loop's output."""
        own = self.model_copy(update={"range": None}) if self.cycle else self
        points: Points = {name: own}
        if self.status:
            points[f"{name}.status"] = self.word_at(self.status)
        if self.readback:  # it has the signal's type and scaling
            changes = {"address": self.readback, "write_only": False}
            points[f"{name}.readback"] = own.model_copy(update=changes)
        if self.run:
            points[f"{name}.run"] = self.run_point()
        return points

    def run_point(self) -> Self:
        assert self.run
        write_only = self.write_only or self.run.write_only
        return type(self)(address=self.run.address, write_only=write_only)

    def written(self, name: str) -> list[str]:
        """The points that are written, if the signal is a loop's output."""
        return [name, f"{name}.run"] if self.run else [name]

    def check_use(self, name: str, writer: str | None) -> Iterator[KeyProblem]:
        """Why a loop cannot use the signal `name`. `writer` is the loop whose output it is."""
        if self.data_type == "bit" and not writer:
            yield KeyProblem(["signals", name, "address"], "is a bit. A loop needs a word here.")
        elif self.data_type == "bit" and not self.cycle:
            message = "is required for an output that is a bit: the seconds from pulse to pulse."
            yield KeyProblem(["signals", name, "cycle"], message)
        elif not self.range:
            yield KeyProblem(["signals", name, "range"], "is required for a loop's signal.")
        elif "int" in self.data_type and not self.cycle:
            first, last = self.count_ends
            if abs(last - first) < FEWEST_COUNTS:
                yield KeyProblem(
                    ["signals", name, "raw"],
                    f"a whole number is too coarse for {first:g} to {last:g}. Give the counts at 4 "
                    "and 20 mA, such as raw = [4000, 20000], or a scale, or use a %MF or a REAL.",
                )

    def check_plc(self, name: str, plc: "PlcSettings", *, written: bool) -> Iterator[KeyProblem]:
        """Why the signal does not suit its PLC's settings."""
        yield from ()

    @model_validator(mode="after")
    def _one_scaling(self) -> Self:
        if self.raw and not self.range:
            low, high = self.scaling().standard.ends
            ends = f"{low:g} and {high:g} {self.scaling().standard.unit}"
            raise KeyProblem(["range"], f"is required with raw: the values at {ends}.")
        if self.raw and self.is_plainly_scaled:
            raise KeyProblem(["raw"], "cannot go with scale or offset. Keep one kind of scaling.")
        if self.scale is not None and abs(self.scale) < 1 / MAX_MAGNITUDE:
            raise KeyProblem(["scale"], "must not be 0. It is the value of one count.")
        if self.electrical != "4-20mA" and not self.raw:
            message = f"is required with electrical: the counts at the ends of {self.electrical}."
            raise KeyProblem(["raw"], message)
        return self

    @model_validator(mode="after")
    def _one_kind_of_output(self) -> Self:
        if self.status_io and not self.status:
            raise KeyProblem(["status_io"], "needs a status word to be copied to. Add status.")
        if self.readback_lag and not self.readback:
            raise KeyProblem(["readback_lag"], "needs a readback. Add one, or remove this.")
        for key in ("min_on", "min_off"):
            if getattr(self, key) > (self.cycle or 0.0):
                raise KeyProblem([key], "needs a cycle that is at least as long.")
        for key in ("raw", "scale", "offset", "invalid", "run") if self.cycle else ():
            if getattr(self, key):
                raise KeyProblem([key], "cannot go with cycle: a relay is only on or off.")
        return self


Points = dict[str, SignalSettings]


class WatchdogSettings(Section):
    beat: str
    echo: str
    timeout: float = Field(3.0, ge=0.2, le=600)


class PlcSettings(Section):
    SIGNAL: ClassVar[type[SignalSettings]] = SignalSettings  # the settings of this PLC's signals

    url: str
    make: MakeName | None = None
    on_lost_pc: Literal["safe", "control"] = "safe"
    timeout: float = Field(0.3, ge=0.005, le=30)
    keep_alive: float | None = Field(None, ge=0.02, le=3600)
    watchdog: Annotated[WatchdogSettings | None, off_when_false(WATCHDOG_CURE)] = None

    _rig_file: Path = PrivateAttr(Path("rig.toml"))

    @property
    def rig_file(self) -> Path:
        """The files that these settings name are relative to it."""
        return self._rig_file

    @classmethod
    def read_signal(cls, signal: Any, plc: Any) -> SignalSettings:
        """A signal's settings, from its table and its PLC's. Neither has been checked yet."""
        return cls.SIGNAL.model_validate(signal)

    @property
    def identity(self) -> str:
        """Equal for two entries that mean one device."""
        return self.url

    @property
    def fingerprint(self) -> tuple[object, ...]:
        """The settings that decide what the signals mean. A change makes a saved state invalid."""
        return (self.url,)

    def judge_samples(self, point: SignalSettings, samples: Sequence[float]) -> str | None:
        """A warning with its cure, if the point's raw samples seem to be decoded wrongly."""
        return None

    def spare_words(self, used: Iterable[SignalSettings]) -> Iterator[SignalSettings]:
        """Signed words for the hand-over, apart from those `used`. Raises KeyProblem if none."""
        raise KeyProblem(["on_lost_pc"], '"control" works only over Modbus. Use "safe".')

    def points(self) -> Points:
        words = {BEAT: self.watchdog.beat, ECHO: self.watchdog.echo} if self.watchdog else {}
        return {name: self.SIGNAL.word_at(address) for name, address in words.items()}

    @model_validator(mode="after")
    def _watchdog_fits(self) -> Self:
        if "watchdog" not in self.model_fields_set:
            raise KeyProblem(["watchdog"], f"is required. {WATCHDOG_CURE}")
        if self.watchdog and self.timeout > self.watchdog.timeout:
            message = f"must not exceed the watchdog's, {self.watchdog.timeout:g} s."
            raise KeyProblem(["timeout"], message)
        return self
