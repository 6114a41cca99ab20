"""Where a value lives in a PLC, from the notations that people use."""

import re
from enum import StrEnum
from typing import NamedTuple

from rigloop.drivers.scaling import DataType as DataType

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

    def __str__(self) -> str:
        bit = "" if self.bit is None else f":X{self.bit}"
        if self.table is Table.HOLDING:
            kind = "F" if self.type == "float32" else "D" if self.width == 2 else "W"
            return f"%M{kind}{self.start}{bit}"
        return f"%M{self.start}" if self.table is Table.COIL else f"{self.table}:{self.start}{bit}"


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
_FORMS = '"%MW100", "%MD100", "%MF100", "%M5", "%MW100:X3", "holding:0x64" or "input:100"'


def parse_address(text: str, data_type: DataType | None = None) -> Address:
    """The address in `text`. `data_type` overrides the type that the notation implies."""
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
    table, implied = _PREFIXES[match[1]]
    bit = None if match[3] is None else int(match[3])
    if bit is not None:
        if implied != "int16" or bit > 15:
            raise ValueError(f'{text!r}: a word has bits 0 to 15, as in "%MW100:X3".')
        implied = "bit"
    if data_type and not _may_override(match[1], implied, data_type):
        raise ValueError(f"{text!r} cannot hold type {data_type!r}. Change one or the other.")
    number = int(match[2], 16 if "X" in match[2] else 10)
    address = Address(table, number - bool(modicon), data_type or implied, bit)
    if not 0 <= address.start <= LAST_ADDRESS + 1 - address.width:
        raise ValueError(f"{text!r} is outside Modbus's addresses, 0 to {LAST_ADDRESS}.")
    return address


def _may_override(prefix: str, implied: DataType, wanted: DataType) -> bool:
    if "bit" in (implied, wanted) or prefix == "MF":
        return implied == wanted
    return prefix != "MD" or wanted.endswith("32")
