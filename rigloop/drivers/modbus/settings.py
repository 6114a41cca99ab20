"""What Modbus adds to the rig file's [plcs] and [signals]."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from rigloop.drivers import settings as common
from rigloop.drivers.modbus.address import LAST_ADDRESS, Address, Table
from rigloop.drivers.modbus.blocks import MOST_BITS_READ, MOST_REGISTERS_READ, Block
from rigloop.drivers.modbus.byte_order import WordOrder, better_order, letters
from rigloop.drivers.modbus.channel import Channel
from rigloop.drivers.modbus.endpoint import Endpoint, parse_endpoint
from rigloop.drivers.modbus.makes import MAKES, NO_MAKE, Make, locate, make_in, marked
from rigloop.drivers.scaling import COUNT_RANGES, DataType, as_held
from rigloop.files.toml import KeyProblem, Section
from rigloop.files.value_types import off_when_false, parsed_by, shorthand_for

SERIAL_UNITS = range(1, 248)


def _no_bare_number(value: Any) -> Any:
    if isinstance(value, int) and not isinstance(value, bool):
        raise ValueError(f'a bare number is ambiguous. Write "%MW{value}" or "holding:{value}".')
    return value


def _is_writable_word(text: str) -> bool:
    address = locate(text)
    return address.table is Table.HOLDING and address.type == "int16"


AddressText = Annotated[str, parsed_by(locate), BeforeValidator(_no_bare_number)]
ModbusUrl = Annotated[str, parsed_by(parse_endpoint)]


class ModbusRun(common.RunSettings):
    address: AddressText

    @model_validator(mode="after")
    def _writable(self) -> Self:
        is_coil = locate(self.address).table is Table.COIL
        if not (is_coil or _is_writable_word(self.address)):
            raise KeyProblem(
                ["address"],
                'must be a whole writable word or a coil, such as "holding:0x2000" or "coil:0". '
                "For a bit of a word, give the word's values as on and off.",
            )
        least, most = (0, 1) if is_coil else (-(2**15), 2**16 - 1)
        for key in ("on", "off"):
            if not least <= getattr(self, key) <= most:
                raise KeyProblem([key], f"must be {least} to {most} at this address.")
        return self


class ModbusSignal(common.SignalSettings):
    OVERLAP_CURE = "Move one of them; %MD and %MF take two words."

    address: AddressText
    type: DataType | None = None
    status: Annotated[AddressText | None, common.STATUS_OR_FALSE] = None
    readback: AddressText | None = None
    word_order: WordOrder | None = None
    run: Annotated[ModbusRun | None, shorthand_for("address")] = None

    @property
    def location(self) -> Address:
        return locate(self.address, self.type)

    @property
    def cells(self) -> dict[str, object]:
        word = self.location._replace(type="int16", bit=None)
        return {
            str(word._replace(start=index)): f"coil {index}" if table is Table.COIL else index
            for table, index in self.location.cells
        }

    @property
    def data_type(self) -> str:
        return self.location.type

    @property
    def invalid_counts(self) -> list[float]:
        return [as_held(counts, self.count_range) for counts in self.invalid]

    def run_point(self) -> Self:
        point = super().run_point()
        is_unsigned = self.run and max(self.run.on, self.run.off) >= 2**15
        return point.model_copy(update={"type": "uint16"}) if is_unsigned else point

    def check_use(self, name: str, writer: str | None) -> Iterator[KeyProblem]:
        yield from super().check_use(name, writer)
        table, _, _, bit = self.location
        if writer and (table not in (Table.HOLDING, Table.COIL) or bit is not None):
            message = f"{name} must be at a writable word or a coil, such as %MW110 or %M3."
            yield KeyProblem(["loops", writer, "output"], message)

    def check_plc(
        self, name: str, plc: common.PlcSettings, *, written: bool
    ) -> Iterator[KeyProblem]:
        assert isinstance(plc, ModbusPlc)
        keys = ["signals", name, "address"]
        if self.location.width > plc.max_read:
            yield KeyProblem(keys, "takes two registers, so its PLC's max_read must be 2 or more.")
        if written and self.location.width > 1 and plc.write_function == 6:
            message = "takes two registers, which write_function = 6 would tear. Use a 16-bit word."
            yield KeyProblem(keys, message)
        make, order = plc.address_map, letters(self.word_order or plc.word_order)
        if self.location.width > 1 and make.word_order and order != letters(make.word_order):
            message = f'word_order must be "{make.word_order}" for {make.title}. Leave it out.'
            yield KeyProblem(["signals", name] if self.word_order else keys, message)
        channels = {("io",): self.io, ("status_io",): self.status_io}
        for key, io in (channels | {("run", "io"): self.run.io if self.run else None}).items():
            if io is not None and not make.has_channel(io):
                cure = "" if plc.make else ", or give the PLC's make"
                message = f"is no channel of {make.title}. Write it like {make.channels}{cure}."
                yield KeyProblem(["signals", name, *key], f"{io[:40]!r} {message}")

    @model_validator(mode="after")
    def _types_fit(self) -> Self:
        for key in ("address", "readback") if self.readback else ("address",):
            try:
                held_in = locate(getattr(self, key), self.type).type
            except ValueError as error:
                raise KeyProblem([key], str(error)) from None
            if self.cycle:  # a relay's words hold 0 or 1, whatever its range
                continue
            if held_in == "bit" and key == "readback":
                raise KeyProblem([key], "must be a word, not a bit.")
            if held_in == "bit":
                if self.raw or self.readback or self.is_plainly_scaled or self.invalid:
                    message = "is a bit, which takes no raw, scale or invalid"
                    raise KeyProblem([key], f"{message}, and a readback only with a cycle.")
                continue
            least, most = COUNT_RANGES[held_in]
            if not all(least <= end <= most for end in self.count_ends):
                raise KeyProblem(
                    ["raw" if self.raw else "range"],
                    f"does not fit {held_in}, which holds {least:.0f} to {most:.0f}. Correct it, "
                    'or set type, for example to "uint16".',
                )
        return self

    @model_validator(mode="after")
    def _counts_fit(self) -> Self:
        if self.word_order and self.location.width == 1:
            raise KeyProblem(["word_order"], 'is for 32-bit values. Add a type, such as "float32".')
        size = 2 ** (16 * self.location.width)
        for counts in self.invalid if "int" in self.data_type else ():
            if counts != round(counts) or not -size / 2 <= counts < size:
                message = f"{counts:g} is no count of {self.data_type}. Give it as before scaling."
                raise KeyProblem(["invalid"], message)
        return self


class FixedBlock(Section):
    """A read that is sent exactly so, for every point that lies within it."""

    address: AddressText
    count: int = Field(ge=1, le=MOST_BITS_READ)

    @property
    def block(self) -> Block:
        return Block(*locate(self.address)[:2], self.count)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        table, start, _ = self.block
        most = MOST_BITS_READ if table.holds_bits else MOST_REGISTERS_READ
        if self.count > (most := min(most, LAST_ADDRESS + 1 - start)):
            raise KeyProblem(["count"], f"must be at most {most} at this address.")
        return self


class ModbusWatchdog(common.WatchdogSettings):
    beat: AddressText
    echo: AddressText

    @model_validator(mode="after")
    def _whole_words(self) -> Self:
        if not _is_writable_word(self.beat):
            raise KeyProblem(["beat"], 'must be a writable word, such as "%MW111".')
        if locate(self.echo).type != "int16":
            raise KeyProblem(["echo"], 'must be a word, such as "%MW102".')
        return self


class ModbusPlc(common.PlcSettings):
    SIGNAL = ModbusSignal

    url: ModbusUrl
    unit: int = Field(1, ge=0, le=255)
    word_order: WordOrder = "low-first"
    max_gap: int = Field(10, ge=0, le=123)
    max_read: int = Field(MOST_REGISTERS_READ, ge=1, le=MOST_REGISTERS_READ)
    read_blocks: tuple[FixedBlock, ...] = Field((), max_length=1000)
    write_function: Literal[6, 16] | None = None
    pause: float = Field(0.0, ge=0, le=2)
    connect_delay: float = Field(0.0, ge=0, le=30)
    share_connection: bool = False
    board: Literal["uno", "nano", "mega"] | None = None
    handover: AddressText | None = None
    watchdog: Annotated[ModbusWatchdog | None, off_when_false(common.WATCHDOG_CURE)] = None

    @classmethod
    def read_signal(cls, signal: Any, plc: Any) -> common.SignalSettings:
        make = make_in(plc)
        return cls.SIGNAL.model_validate(marked(signal, make) if make else signal)

    @model_validator(mode="before")
    @classmethod
    def _as_its_make(cls, table: Any) -> Any:
        if not (name := make_in(table)):
            return table
        make, given = MAKES[name], common.folded_table(table)
        is_tcp = str(given.get("url")).strip().lower().startswith("tcp")
        defaults = {"word_order": make.word_order, "unit": make.tcp_unit if is_tcp else None}
        missing = {key: value for key, value in defaults.items() if value and key not in given}
        return marked(table, name) | missing

    @property
    def address_map(self) -> Make:
        return MAKES[self.make] if self.make else NO_MAKE

    @property
    def endpoint(self) -> Endpoint:
        return parse_endpoint(self.url)

    @property
    def identity(self) -> str:
        return f"{self.endpoint.identity}/{self.unit}"

    @property
    def fingerprint(self) -> tuple[object, ...]:
        return self.url, self.unit, self.word_order

    def channel(self, point: common.SignalSettings) -> Channel:
        """The registers of one of this PLC's points."""
        assert isinstance(point, ModbusSignal)
        return Channel(point.location, point.scaling(), point.word_order or self.word_order)

    def spare_words(self, used: Iterable[common.SignalSettings]) -> Iterator[ModbusSignal]:
        """The free words from `handover` on. Without that key, they follow the beat."""
        assert self.watchdog
        taken = {cell for point in used for cell in self.channel(point).address.cells}
        first, mark = locate(self.handover or self.watchdog.beat), f"@{self.make}" * bool(self.make)
        make = self.address_map
        for start in range(first.start, make.wide_from or make.tables[Table.HOLDING]):
            if (Table.HOLDING, start) not in taken:
                yield ModbusSignal(address=f"holding:{start}{mark}")
        raise KeyProblem(["handover"], "needs more free words. Give the first of some, as a %MW.")

    @property
    def fixed_blocks(self) -> list[Block]:
        return [entry.block for entry in self.read_blocks]

    def judge_samples(self, point: common.SignalSettings, samples: Sequence[float]) -> str | None:
        if point.data_type != "float32":
            return None
        channel = self.channel(point)
        return better_order(samples, channel.order, channel.scaling)

    @model_validator(mode="after")
    def _unit_and_board_fit(self) -> Self:
        if self.endpoint.framing != "TCP" and self.unit not in SERIAL_UNITS:
            raise KeyProblem(["unit"], f"must be 1 to {SERIAL_UNITS[-1]} on a serial line.")
        if self.board and self.make != "arduino":
            raise KeyProblem(["board"], 'is for make = "arduino". Add that, or remove this.')
        return self

    @model_validator(mode="after")
    def _can_take_over(self) -> Self:
        if self.handover and not _is_writable_word(self.handover):
            raise KeyProblem(["handover"], 'must be a writable word, such as "%MW120".')
        if self.on_lost_pc == "safe":
            if self.handover:
                raise KeyProblem(["handover"], 'is for on_lost_pc = "control". Add that.')
        elif not self.watchdog:
            raise KeyProblem(["on_lost_pc"], "needs a watchdog, to tell that the PC is lost.")
        elif not (make := self.address_map).runs_laws:
            message = f'{make.title} has no Structured Text in which to run a law. Use "safe".'
            raise KeyProblem(["on_lost_pc"], message)
        return self


def link_users(plcs: Mapping[str, tuple[Endpoint, ModbusPlc]]) -> list[list[str]]:
    """The PLCs on each link. RTU frames mean one serial line, which its units must share."""
    shared = {
        endpoint.identity
        for endpoint, plc in plcs.values()
        if plc.share_connection or endpoint.framing != "TCP"
    }
    links: dict[tuple[str, str], list[str]] = {}
    for name, (endpoint, _) in plcs.items():
        place = endpoint.identity
        links.setdefault((place, "" if place in shared else name), []).append(name)
    return list(links.values())
