"""The sketch's table of registers and bits, and the C++ that gets and sets a word in it."""

from rigloop.drivers.modbus.address import Address, Table
from rigloop.plc_code.arduino._pins import Pin
from rigloop.plc_code.layout import Channel, Layout, Word

MOST_CELLS = 150  # at 6 bytes each, this leaves an Uno about 600 bytes for its stack
C_TYPES = {
    "int16": "int16_t",
    "uint16": "uint16_t",
    "int32": "int32_t",
    "uint32": "uint32_t",
    "float32": "float",
    "bit": "bool",
}


class Cells:
    """`access` has each register and bit, with the sketch's constant for who may write it.

    They are in the order of the addresses, so that the halves of a 32-bit value are neighbours.
    """

    def __init__(self, layout: Layout) -> None:
        access: dict[tuple[Table, int], str] = {}
        for block in layout.plc.fixed_blocks:  # a read must begin and end at a cell
            for address in (block.start, block.start + block.length - 1):
                access[block.table, address] = "READ_ONLY"
        for word in layout.words:
            halves = ("FIRST_HALF", "SECOND_HALF") if word.address.width == 2 else ("WRITABLE",)
            for cell, writable in zip(word.address.cells, halves, strict=True):
                access[cell] = writable if word.writer == "rigloop" else "READ_ONLY"
        if len(access) > MOST_CELLS:
            raise layout.refusal(
                f"plcs.{layout.name}",
                f"has {len(access)} registers and bits, and the sketch holds {MOST_CELLS}. Move "
                "some signals to another board.",
            )
        self.access = dict(sorted(access.items()))

    def index(self, word: Word) -> int:
        return list(self.access).index(word.address[:2])

    def get(self, word: Word) -> str:
        kind = word.address.type
        if kind == "float32":
            return f"getFloat({word.name})"
        source = f"getWide({word.name})" if word.address.width == 2 else f"cells[{word.name}].value"
        return f"({C_TYPES[kind]}){source}" if kind.startswith("int") else source

    def set(self, word: Word, value: str) -> str:
        address = word.address
        if address.bit is not None:
            return f"setBit({word.name}, {address.bit}, {value});"
        if address.width == 2:
            return f"set{'Float' if address.type == 'float32' else 'Wide'}({word.name}, {value});"
        return f"cells[{word.name}].value = {value};"


def distinct_inputs(layout: Layout, pins: dict[str, Pin]) -> list[Channel]:
    """The inputs that fill the table. A signal that only reads another's word is left out."""
    filled: dict[tuple[Table, int, int], tuple[Word, Pin | None]] = {}
    words = [output.readback for output in layout.outputs if output.readback]
    words += [layout.watchdog.echo] if layout.watchdog else []
    sources: list[tuple[Word, Channel | None]] = [(word, None) for word in words]
    by_rank = sorted(layout.inputs, key=lambda i: (i.io is None, -len(_bits(i.word.address))))
    sources += [(each.word, each) for each in by_rank]
    kept = set()
    for word, channel in sources:
        pin, bits = pins.get(channel.name) if channel else None, _bits(word.address)
        if clash := next((filled[bit] for bit in bits if bit in filled), None):
            other, its_pin = clash
            is_copy = pin and its_pin and (pin[:3], word.address) == (its_pin[:3], other.address)
            if not (is_copy or (channel and not pin and filled.keys() >= set(bits))):
                message = f"shares {word.address} with {other.key}. Give each its own address."
                is_signal = channel and not channel.is_status
                raise layout.refusal(f"{word.key}.address" if is_signal else word.key, message)
        else:
            filled |= dict.fromkeys(bits, (word, pin))
            kept.add(word.name)
    return [each for each in layout.inputs if each.word.name in kept]


def _bits(address: Address) -> list[tuple[Table, int, int]]:
    bits = range(16) if address.bit is None else [address.bit]
    return [(*cell, bit) for cell in address.cells for bit in bits]
