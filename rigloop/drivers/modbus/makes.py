"""The makes of PLC: what each offers over Modbus, and how it names its physical channels.

`%MW100` is holding register 100 on a Modicon, and 1124 on OpenPLC. So, as a rig file is read, each
address is marked with its PLC's make, as in "%MW100@openplc", and `locate` needs nothing else.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from rigloop.drivers.modbus.address import Address, Parts, Table, parse_address, split_address
from rigloop.drivers.scaling import DataType
from rigloop.drivers.settings import folded_table
from rigloop.files.toml import folded_key

_IEC = re.compile(r"%([IQM][XWD])([0-9]{1,9})(?:(?:\.|:X|\.X)([0-9]{1,2}))?")
_ADDRESS_KEYS = ("address", "status", "readback", "run", "watchdog", "beat", "echo", "handover")


@dataclass(frozen=True)
class Make:
    """`tables` holds the size of each table on offer. `analogue` and `digital` match an `io`."""

    title: str
    tables: Mapping[Table, int]
    offers: str
    analogue: str
    digital: str
    channels: str
    split: Callable[[str], Parts] = split_address  # reads its notation
    notation: type[Address] = Address  # writes it
    wide_from: int = 0  # the first register that can hold a 32-bit value
    wide_is_even: bool = False
    word_order: str | None = None  # where it is known for certain
    tcp_unit: int | None = None
    status_channel: tuple[str, str] | None = None  # a regular expression on `io`, and its result
    runs_laws: bool = True

    def locate(self, text: str, data_type: DataType | None) -> Address:
        address = self.notation(*parse_address(text, data_type, self.split))
        if address.start + address.width > self.tables.get(address.table, 0):
            raise ValueError(f"{text!r} is not on Modbus in {self.title}. {self.offers}")
        if address.width == 2 and address.start < self.wide_from:
            raise ValueError(f"{text!r} cannot hold 32 bits in {self.title}. {self.offers}")
        if address.width == 2 and self.wide_is_even and address.start % 2:
            raise ValueError(f"{text!r}: {self.title} needs 32-bit values at an even register.")
        is_word = address.width == 1 and not address.table.holds_bits
        if is_word and 0 < self.wide_from <= address.start:
            raise ValueError(f"{text!r} is half of a 32-bit value in {self.title}. {self.offers}")
        return address

    def is_digital(self, io: str) -> bool:
        return bool(re.fullmatch(self.digital, io))

    def has_channel(self, io: str) -> bool:
        return self.is_digital(io) or bool(re.fullmatch(self.analogue, io))

    def status_of(self, io: str | None) -> str | None:
        """The channel that holds the status of the analogue input `io`, if there is a rule."""
        match = io and self.status_channel and re.fullmatch(self.status_channel[0], io)
        return match.expand(self.status_channel[1]) if match and self.status_channel else None


class _PlainAddress(Address):
    __str__ = Address.plain


class _OpenPlcAddress(Address):
    def __str__(self) -> str:
        table, start, _, _ = self
        area = "I" if table in (Table.INPUT, Table.DISCRETE) else "Q"
        if table.holds_bits:
            return f"%{area}X{start // 8}.{start % 8}"
        if start >= 2048:
            return f"%MD{(start - 2048) // 2}"
        word = f"%MW{start - 1024}" if start >= 1024 else f"%{area}W{start}"
        return word + self.bit_suffix


class _M241Address(Address):
    def __str__(self) -> str:
        return f"%MD{self.start // 2}" if self.width == 2 else super().__str__()


def _split_iec(text: str) -> tuple[str, int, int | None]:
    """The area, such as "MW", the number and the bit. The area is empty for any other text."""
    if not (match := _IEC.fullmatch(text.strip().upper())):
        return "", 0, None
    return match[1], int(match[2]), int(match[3]) if match[3] else None


def _split_openplc(text: str) -> Parts:
    if not text.strip().startswith("%"):
        return split_address(text)
    area, number, bit = _split_iec(text)
    if area in ("QW", "IW") and number < 1024:
        return "HOLDING" if area == "QW" else "INPUT", number, bit
    if area == "MW" and number < 1024:
        return area, 1024 + number, bit
    if area == "MD":
        return area, 2048 + 2 * number, bit
    if area in ("QX", "IX") and bit is not None and bit < 8:
        return "COIL" if area == "QX" else "DISCRETE", 8 * number + bit, None
    raise ValueError(f"{text[:40]!r} is not on Modbus in OpenPLC. {MAKES['openplc'].offers}")


def _split_m241(text: str) -> Parts:
    """As in CODESYS, %MD counts double words and %MX counts bytes."""
    area, number, bit = _split_iec(text)
    if area == "MD":
        return area, 2 * number, bit
    if area == "MX" and bit is not None and bit < 8:
        return "MW", number // 2, 8 * (number % 2) + bit
    if re.match(r"%M[FDX]", "".join(text.split()).upper()):
        raise ValueError(f"{text[:40]!r} is no address of the M241. {MAKES['m241'].offers}")
    return split_address(text)


_EVERY_TABLE = dict.fromkeys(Table, 2**16)

NO_MAKE = Make(
    "standard Structured Text",
    _EVERY_TABLE,
    "",
    analogue=r"%[IQ][BWD]\d+(\.\d+)*",
    digital=r"%[IQ]X?\d+(\.\d+)*",
    channels='"%IW0", "%QW1.0" or "%IX0.0"',
)

MAKES = {
    "openplc": Make(
        "OpenPLC",
        {Table.HOLDING: 4096, Table.INPUT: 1024, Table.COIL: 8192, Table.DISCRETE: 8192},
        "Use %MW, %IW or %QW 0 to 1023, a bit such as %IX0.0, %QX0.0 or %MW100:X3, or %MD 0 to "
        '1023, with type = "float32" for a REAL.',
        analogue=r"%[IQ]W(\d{1,3}|10[01]\d|102[0-3])",
        digital=r"%[IQ]X(\d{1,3}|10[01]\d|102[0-3])\.[0-7]",
        channels='"%IW0", "%QW0", "%IX0.0" or "%QX0.0"',
        split=_split_openplc,
        notation=_OpenPlcAddress,
        wide_from=2048,
        wide_is_even=True,
        word_order="high-first",
    ),
    "m221": Make(
        "the M221",
        {Table.HOLDING: 8000, Table.COIL: 1024},
        "Use %MW, %MD or %MF 0 to 7999, or %M 0 to 1023.",
        analogue=r"%(IWS?|QW)\d+\.\d+",
        digital=r"%[IQ]\d+\.\d+",
        channels='"%IW1.0", "%QW1.0", "%I0.0" or "%Q0.0"',
        status_channel=(r"%IW(\d+\.\d+)", r"%IWS\1"),
        runs_laws=False,
    ),
    "m241": Make(
        "the M241",
        {Table.HOLDING: 60_000},
        "Use %MW 0 to 59999, a bit of one such as %MW100:X3, or %MD50 for %MW100 and %MW101, with "
        'type = "float32" for a REAL. A relay or a run command takes a whole word.',
        analogue=r"%[IQ][BWD]\d+",
        digital=r"%[IQ]X\d+\.[0-7]",
        channels='"%IW2", "%QW2", "%IX0.0" or "%QX0.0"',
        split=_split_m241,
        notation=_M241Address,
        wide_is_even=True,
        tcp_unit=255,
    ),
    "m340": Make(
        "the M340",
        {Table.HOLDING: 32_464, Table.COIL: 32_634},
        "Use %MW, %MD or %MF 0 to 32463, or %M 0 to 32633.",
        analogue=r"%[IQ]W\d+\.\d+\.\d+(\.\d+)?",
        digital=r"%[IQ]\d+\.\d+\.\d+|%I\d+\.\d+\.\d+\.ERR",
        channels='"%IW0.1.0", "%QW0.2.0", "%I0.3.0" or "%Q0.4.0": rack, slot and channel',
        wide_is_even=True,
        status_channel=(r"%IW(\d+\.\d+\.\d+)(\.0)?", r"%I\1.ERR"),
    ),
    "arduino": Make(
        "the Arduino",
        _EVERY_TABLE,
        "",
        analogue=r"A\d{1,2}",
        digital=r"!?[AD]?\d{1,2}",
        channels='"A0", "D9", or "!D7" for a pin that is on when low',
        notation=_PlainAddress,
        runs_laws=False,
    ),
}


def locate(text: str, data_type: DataType | None = None) -> Address:
    """The address in `text`, which `marked` may have marked with a make."""
    typed, mark, make = text.rpartition("@")
    if make in MAKES and mark:
        return MAKES[make].locate(typed, data_type)
    return parse_address(text, data_type)


def make_in(plc: Any) -> str | None:
    """The make in a PLC's table that has not been checked yet."""
    make = str(folded_table(plc).get("make")).strip().lower()
    return make if make in MAKES else None


def marked(value: Any, make: str) -> Any:
    """An unchecked table of a PLC or a signal, with the make after each of its addresses."""
    if isinstance(value, str):
        return value if value.endswith(f"@{make}") else f"{value}@{make}"
    if isinstance(value, list | tuple):
        return [marked(item, make) for item in value]
    if not isinstance(value, dict):
        return value
    keys = (*_ADDRESS_KEYS, "read_blocks")
    return {key: marked(v, make) if folded_key(key) in keys else v for key, v in value.items()}
