"""Where a value lives in a PLC, from the notations that people use."""

import re
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

from rigloop.drivers.scaling import DataType

LAST_ADDRESS = 65535


class Table(StrEnum):
    HOLDING = "holding"
    INPUT = "input"
    COIL = "coil"
    DISCRETE = "discrete"

    @property
    def holds_bits(self) -> bool:
        return self in (Table.COIL, Table.DISCRETE)


class Address(NamedTuple):
    """`start` is zero-based, as on the wire. `bit` picks one bit of a register."""

    table: Table
    start: int
    type: DataType
    bit: int | None = None

    @property
    def width(self) -> int:
        return 2 if self.type.endswith("32") else 1

    @property
    def cells(self) -> list[tuple[Table, int]]:
        return [(self.table, self.start + offset) for offset in range(self.width)]

    @property
    def bit_suffix(self) -> str:
        return "" if self.bit is None else f":X{self.bit}"

    def plain(self) -> str:
        """In the notation that is the same for every make, such as "holding:100"."""
        return f"{self.table}:{self.start}{self.bit_suffix}"

    def __str__(self) -> str:
        if self.table is Table.HOLDING:
            kind = "F" if self.type == "float32" else "D" if self.width == 2 else "W"
            return f"%M{kind}{self.start}{self.bit_suffix}"
        return f"%M{self.start}" if self.table is Table.COIL else self.plain()


Parts = tuple[str, int, int | None]  # a key of _PREFIXES, the start on the wire, and the bit

_BIT = r"(?:(?::X|\.X?)([0-9]{1,2}))?"
_SCHNEIDER = re.compile(rf"%(MW|MD|MF|M)([0-9]{{1,9}}){_BIT}")
_PLAIN = re.compile(rf"(HOLDING|INPUT|COIL|DISCRETE):?(0X[0-9A-F]{{1,8}}|[0-9]{{1,9}}){_BIT}")
_MODICON = re.compile(rf"([0134])([0-9]{{4,5}}){_BIT}")
_PREFIXES: dict[str, tuple[Table, DataType]] = {
    "MW": (Table.HOLDING, "int16"),
    "MD": (Table.HOLDING, "int32"),
    "MF": (Table.HOLDING, "float32"),
    **dict.fromkeys(("HOLDING", "4"), (Table.HOLDING, "int16")),
    **dict.fromkeys(("INPUT", "3"), (Table.INPUT, "int16")),
    **dict.fromkeys(("COIL", "M", "0"), (Table.COIL, "bit")),
    **dict.fromkeys(("DISCRETE", "1"), (Table.DISCRETE, "bit")),
}
# The types that may replace an implied one. A bit and a %MF take no other.
_OTHER_TYPES = {"int16": ("uint16", "int32", "uint32", "float32"), "int32": ("uint32", "float32")}
_FORMS = '"%MW100", "%MD100", "%MF100", "%M5", "%MW100:X3", "holding:0x64" or "input:100"'


def split_address(text: str) -> Parts:
    if re.search(r"\d\s+\d", text):
        raise ValueError(f"{text!r} has a space inside its number. Give one number, as in %MW100.")
    packed = "".join(text.split()).upper()
    if re.match(r"%[IQ]", packed):
        raise ValueError(
            f"{text!r} is not offered over Modbus. Have the PLC's program copy it to or from a "
            "%MW word (see `rigloop plc-code`), and give that word here."
        )
    modicon = _MODICON.fullmatch(packed)
    match = modicon or _SCHNEIDER.fullmatch(packed) or _PLAIN.fullmatch(packed)
    if not match:
        raise ValueError(f"{text[:40]!r} is not an address. Write it like {_FORMS}.")
    number = int(match[2], 16 if "X" in match[2] else 10)
    return match[1], number - 1 if modicon else number, int(match[3]) if match[3] else None


def parse_address(
    text: str, data_type: DataType | None = None, split: Callable[[str], Parts] = split_address
) -> Address:
    """`data_type` overrides the type that the notation implies. A make may have its own `split`."""
    prefix, start, bit = split(text)
    table, implied = _PREFIXES[prefix]
    if bit is not None:
        if implied != "int16" or bit > 15:
            raise ValueError(f'{text!r}: a word has bits 0 to 15, as in "%MW100:X3".')
        implied = "bit"
    address = Address(table, start, data_type or implied, bit)
    if address.type != implied and address.type not in _OTHER_TYPES.get(implied, ()):
        raise ValueError(f"{text!r} cannot hold type {data_type!r}. Change one or the other.")
    if not 0 <= start <= LAST_ADDRESS + 1 - address.width:
        raise ValueError(f"{text!r} is outside Modbus's addresses, 0 to {LAST_ADDRESS}.")
    return address
