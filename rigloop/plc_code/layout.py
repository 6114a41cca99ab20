"""What one PLC's program must do for a rig, in terms that suit every make."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from rigloop._errors import InputError
from rigloop.drivers.modbus.address import Address
from rigloop.drivers.modbus.byte_order import letters
from rigloop.drivers.modbus.makes import Make
from rigloop.drivers.modbus.settings import ModbusPlc
from rigloop.drivers.rehearsal import StandIn
from rigloop.drivers.settings import BEAT, ECHO, SignalSettings
from rigloop.files.text import read_text
from rigloop.files.toml import MAX_TOML_BYTES, KeyProblem, problems_error
from rigloop.plc_code.names import identifiers, variable_in
from rigloop.rig.schema import Rig
from rigloop.rig.standby import HELD, STEPS, Standby, standbys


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


@dataclass
class Layout:
    """`source` is the rig file, for messages. `stem` is the PLC's name as an identifier."""

    source: str
    title: str
    name: str
    stem: str
    plc: ModbusPlc
    inputs: list[Channel] = field(default_factory=list)  # statuses, and signals that no loop drives
    outputs: list[Output] = field(default_factory=list)
    watchdog: Watchdog | None = None
    standbys: list[Standby] = field(default_factory=list)
    other_words: list[Word] = field(default_factory=list)
    _taken_names: set[str] = field(default_factory=set)

    @property
    def has_nodes(self) -> bool:
        """Whether rigloop reaches the variables by name. They then lie at no address."""
        return isinstance(self.plc, StandIn)

    def variable(self, address: Address, name: str) -> str:
        """What to call the variable at that address: after its node if possible, or else `name`."""
        if not self.has_nodes:
            return name
        wanted = variable_in(address)
        if not wanted or wanted.casefold() in self._taken_names:
            return name.removesuffix("_mb") + "_mb"
        self._taken_names.add(wanted.casefold())
        return wanted

    @property
    def make(self) -> Make:
        return self.plc.address_map

    @property
    def words(self) -> list[Word]:
        """Every Modbus variable, in the order of the addresses."""
        words = [each.word for each in self.channels]
        words += [output.readback for output in self.outputs if output.readback]
        words += self.watchdog[:2] if self.watchdog else ()
        return sorted(words + self.other_words, key=lambda word: word.address[:2])

    @property
    def channels(self) -> list[Channel]:
        return [*self.inputs, *self.outputs]

    def refusal(self, key: str, message: str) -> InputError:
        path = Path(self.source)
        text = read_text(path, MAX_TOML_BYTES) if path.is_file() else ""
        return problems_error(text, self.source, [KeyProblem(key.split("."), message)])


def lay_out(rig: Rig, plc: str) -> Layout:
    settings = rig.modbus_plcs()[plc]
    layout = Layout(str(rig.path), rig.title, plc, identifiers(rig.plcs)[plc], settings)
    safe = {loop.output: loop.safe_output for loop in rig.loops.values()}
    stems = identifiers(rig.signals)
    for name, stem in stems.items():
        if rig.plc_of(name) == plc:
            _add_signal(layout, name, stem, rig.signals[name], safe.get(name))
    if watchdog := settings.watchdog:
        key = f"plcs.{plc}.watchdog"
        points = rig.plcs[plc].points()
        beat, echo = (settings.channel(points[name]).address for name in (BEAT, ECHO))
        names = layout.variable(beat, "beat"), layout.variable(echo, "echo")
        layout.watchdog = Watchdog(
            Word(names[0], beat, "rigloop", "changes every scan", f"{key}.beat"),
            Word(names[1], echo, "PLC", "a copy of beat", f"{key}.echo"),
            watchdog.timeout,
        )
    layout.standbys = standbys(rig, plc)
    for standby in layout.standbys:
        for name, point in standby.points.items():
            signal, _, part = name.partition(".")
            meaning = f"{signal}: the duty, 0 to {STEPS}"
            if name == standby.word:
                meaning = f"loop {standby.name}: the setpoint to take over; from {HELD}, the state"
            variable, address = f"{stems[signal]}_{part}_mb", settings.channel(point).address
            layout.other_words.append(Word(variable, address, "both", meaning, f"signals.{name}"))
    return layout


def _add_signal(
    layout: Layout, name: str, stem: str, signal: SignalSettings, safe: float | None
) -> None:
    points = signal.points(name)

    def word(part: str, writer: str, meaning: str) -> Word:
        point = f"{name}.{part}" if part else name
        address = layout.plc.channel(points[point]).address
        variable = "_".join(filter(None, (stem, part, "mb")))
        return Word(
            layout.variable(address, variable),
            address,
            writer,
            f"{name}{meaning}",
            f"signals.{point}",
        )

    channel = layout.plc.channel(points[name])
    is_swapped = channel.order in ("BADC", "DCBA") or channel.order != letters(
        layout.plc.word_order
    )
    if channel.address.width == 2 and is_swapped:
        raise layout.refusal(
            f"signals.{name}",
            "plc-code cannot write a program for its word_order. Write that PLC's program "
            "yourself, or choose another PLC with `plc=`.",
        )
    own = word("", "PLC" if safe is None else "rigloop", _meaning(signal))
    if safe is None:
        layout.inputs.append(Channel(own, f"{stem}_io", signal.io, signal))
    if signal.status:
        status = word("status", "PLC", ": 0 while the channel is healthy")
        io = signal.status_io or layout.make.status_of(signal.io)
        layout.inputs.append(Channel(status, f"{stem}_status_io", io, signal, is_status=True))
    if safe is None:
        return
    readback = word("readback", "PLC", ": as applied") if signal.readback else None
    if signal.cycle and signal.range:
        kind, low, high, counts = "relay", 0.0, 1.0, float(safe == signal.range[1])
    else:
        low, high = sorted(map(channel.counts_of, signal.bounds))
        kind, counts = "analogue", channel.counts_of(safe)
    layout.outputs.append(
        Output(own, f"{stem}_io", signal.io, signal, kind, low, high, counts, readback)
    )
    if run := signal.run:
        command = word("run", "rigloop", f": {run.on} to run, {run.off} to stop")
        off, on = run.off, run.on
        if command.address.type == "uint16":
            off, on = off % 2**16, on % 2**16
        counts = off if safe == signal.no_flow else on
        layout.outputs.append(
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
