"""What one PLC's program must do for a rig, in terms that suit every make."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from rigloop._errors import InputError
from rigloop.drivers.modbus.address import Address
from rigloop.drivers.modbus.byte_order import letters
from rigloop.drivers.rehearsal import StandIn
from rigloop.drivers.settings import BEAT, ECHO, Points, SignalSettings
from rigloop.files.text import read_text
from rigloop.files.toml import MAX_TOML_BYTES, KeyProblem, problems_error
from rigloop.plc_code.names import identifiers, variable_in
from rigloop.rig.schema import Rig
from rigloop.rig.standby import HELD, STEPS, standbys


class Word(NamedTuple):
    """A Modbus variable. `key` is its place in the rig file. `writer` is rigloop, PLC or both."""

    name: str
    address: Address
    writer: str
    meaning: str
    key: str


@dataclass(frozen=True)
class Channel:
    """A terminal of the PLC, and the word that it is copied to or from.

    `name` is for the channel's variable. With no `io`, the user must map it.
    """

    word: Word
    name: str
    io: str | None
    signal: SignalSettings
    is_status: bool = field(default=False, kw_only=True)

    @property
    def io_key(self) -> str:
        """Where the rig file gives `io`."""
        return self.word.key + ("_io" if self.is_status else ".io")


@dataclass(frozen=True)
class Output(Channel):
    """A word that rigloop writes, and its channel. The numbers are counts.

    An analogue output is limited to `low` and `high`. A relay is on unless its word is 0. A run
    word is on only while it equals `high`; `low` is its value for off.
    """

    kind: str  # "analogue", "relay" or "run"
    low: float
    high: float
    safe: float
    readback: Word | None = None


class Watchdog(NamedTuple):
    """From power-up until `beat` changes, and once it has stood still for `timeout` seconds, each
    output's word is overwritten with its safe value. `echo` is always a copy of `beat`."""

    beat: Word
    echo: Word
    timeout: float


class Layout:
    """The words and channels of the PLC `name`. `words` are in the order of their addresses."""

    def __init__(self, rig: Rig, name: str) -> None:
        self.rig, self.name, self.plc = rig, name, rig.modbus_plcs()[name]
        self.make = self.plc.address_map
        # Whether rigloop reaches the variables by name. They then lie at no address.
        self.has_nodes = isinstance(self.plc, StandIn)
        self.loop_stems, self._stems = identifiers(rig.loops), identifiers(rig.signals)
        self._taken_names: set[str] = set()
        self.inputs: list[Channel] = []  # statuses, and signals that no loop drives
        self.outputs: list[Output] = []
        safe = {loop.output: loop.safe_output for loop in rig.loops.values()}
        for signal in rig.signals_of(name):
            self._add_signal(signal, safe.get(signal))
        self.channels = [*self.inputs, *self.outputs]
        words = [each.word for each in self.channels]
        words += [output.readback for output in self.outputs if output.readback]
        self.watchdog: Watchdog | None = None
        if watchdog := self.plc.watchdog:
            beat = self._watchdog_word(BEAT, "rigloop", "changes every scan")
            echo = self._watchdog_word(ECHO, "PLC", "a copy of beat")
            self.watchdog = Watchdog(beat, echo, watchdog.timeout)
            words += [beat, echo]
        self.standbys = standbys(rig, name)
        for standby in self.standbys:
            meaning = f"loop {standby.name}: the setpoint to take over; from {HELD}, the state"
            words.append(self._word(standby.points, standby.word, "both", meaning))
            if standby.relay:
                meaning = f"{standby.loop.output}: the duty, 0 to {STEPS}"
                words.append(self._word(standby.points, standby.duty, "both", meaning))
        self.words = sorted(words, key=lambda word: word.address[:2])
        self.word_of = {word.key.removeprefix("signals."): word for word in words}  # by point

    def refusal(self, key: str, message: str) -> InputError:
        path = self.rig.path
        text = read_text(path, MAX_TOML_BYTES) if path.is_file() else ""
        return problems_error(text, str(path), [KeyProblem(key.split("."), message)])

    def _variable(self, address: Address, name: str) -> str:
        """What to call the variable at that address: after its node if possible, or else `name`."""
        if not self.has_nodes:
            return name
        wanted = variable_in(address)
        if not wanted or wanted.casefold() in self._taken_names:
            return name.removesuffix("_mb") + "_mb"
        self._taken_names.add(wanted.casefold())
        return wanted

    def _watchdog_word(self, point: str, writer: str, meaning: str) -> Word:
        address = self.plc.channel(self.rig.plcs[self.name].points()[point]).address
        variable = self._variable(address, point.removeprefix("watchdog."))
        return Word(variable, address, writer, meaning, f"plcs.{self.name}.{point}")

    def _word(self, points: Points, point: str, writer: str, meaning: str) -> Word:
        signal, *part = point.split(".")
        address = self.plc.channel(points[point]).address
        variable = self._variable(address, "_".join([self._stems[signal], *part, "mb"]))
        return Word(variable, address, writer, meaning, f"signals.{point}")

    def _add_signal(self, name: str, safe: float | None) -> None:
        """`safe` is the safe output of the loop that drives the signal, if one does."""
        signal, stem = self.rig.signals[name], self._stems[name]
        points = signal.points(name)
        channel = self.plc.channel(points[name])
        has_own_order = channel.order != letters(self.plc.word_order)
        if channel.address.width == 2 and (has_own_order or channel.order in ("BADC", "DCBA")):
            raise self.refusal(
                f"signals.{name}",
                "plc-code cannot write a program for its word_order. Write that PLC's program "
                "yourself, or choose another PLC with `plc=`.",
            )
        word = partial(self._word, points)
        own = word(name, "PLC" if safe is None else "rigloop", name + _meaning(signal))
        if safe is None:
            self.inputs.append(Channel(own, f"{stem}_io", signal.io, signal))
        if signal.status:
            status = word(f"{name}.status", "PLC", f"{name}: 0 while the channel is healthy")
            io = signal.status_io or self.make.status_of(signal.io)
            self.inputs.append(Channel(status, f"{stem}_status_io", io, signal, is_status=True))
        if safe is None:
            return
        readback = None
        if signal.readback:
            readback = word(f"{name}.readback", "PLC", f"{name}: as applied")
        if signal.cycle and signal.range:
            kind, low, high, counts = "relay", 0.0, 1.0, float(safe == signal.range[1])
        else:
            low, high = sorted(map(channel.counts_of, signal.bounds))
            kind, counts = "analogue", channel.counts_of(safe)
        self.outputs.append(
            Output(own, f"{stem}_io", signal.io, signal, kind, low, high, counts, readback)
        )
        if run := signal.run:
            command = word(f"{name}.run", "rigloop", f"{name}: {run.on} to run, {run.off} to stop")
            off, on = run.off, run.on
            if command.address.type == "uint16":
                off, on = off % 2**16, on % 2**16
            counts = off if safe == signal.no_flow else on
            self.outputs.append(
                Output(command, f"{stem}_run_io", run.io, signal, "run", off, on, counts)
            )


def _meaning(signal: SignalSettings) -> str:
    if signal.cycle:
        return ": 1 is on"
    if not signal.range:
        return ""
    is_scaled = signal.raw or signal.is_plainly_scaled
    ends = map(signal.scaling().counts_of, signal.range)
    counts = "{:g} to {:g} is ".format(*ends) if is_scaled else ""
    first, last = signal.range
    return f": {counts}{first:g} to {last:g} {signal.unit}".rstrip()
