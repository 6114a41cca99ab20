"""The variables through which a program in Structured Text reaches its words and channels."""

from rigloop.drivers.modbus.address import Address, Table
from rigloop.drivers.scaling import COUNT_RANGES
from rigloop.plc_code._channels import is_own_channel
from rigloop.plc_code.layout import Channel, Layout, Output, Word
from rigloop.plc_code.names import comment, real, variable_in
from rigloop.plc_code.text import Variable

TYPES = {
    "int16": "INT",
    "uint16": "UINT",
    "int32": "DINT",
    "uint32": "UDINT",
    "float32": "REAL",
    "bit": "BOOL",
}


def converted(value: str, source: str, target: str) -> str:
    if source == target:
        return value
    if target == "BOOL":
        return f"({value} <> {literal(source, 0)})"
    return f"{source}_TO_{target}({value})"


def literal(type_name: str, counts: float) -> str:
    if type_name == "BOOL":
        return "TRUE" if counts else "FALSE"
    return real(counts) if type_name == "REAL" else str(round(counts))


def choice(target: str, condition: str, if_true: str, if_false: str) -> list[str]:
    """The lines that set `target` to one of two values."""
    lines = [f"IF {condition} THEN", f"    {target} := {if_true};"]
    return [*lines, "ELSE", f"    {target} := {if_false};", "END_IF;"]


def type_of(word: Word) -> str:
    return TYPES[word.address.type]


class Memory:
    """Declares each word once, however many signals read it. `unmapped` is left to the user."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.variables: list[Variable] = []
        self.unmapped: list[str] = []
        self._owners: dict[tuple[Table, int], Word] = {}
        self._channels: dict[str, Variable] = {}
        self._bits: set[Address] = set()
        self._aliases: set[str] = set()  # words that lie in the memory of another word
        has_io = {item.word.name for item in layout.inputs if item.io}
        # The first word at an address owns it, so whole words and those with a channel go first.
        for word in sorted(
            layout.words, key=lambda w: (w.address.bit is not None, w.name not in has_io)
        ):
            self._declare(word)

    def _declare(self, word: Word) -> None:
        address = word.address
        owner = next((self._owners[cell] for cell in address.cells if cell in self._owners), None)
        if owner and (owner.address.bit is None or address in self._bits):
            self._aliases.add(word.name)
            return
        self._bits.add(address)
        if owner:
            return
        self._owners |= dict.fromkeys(address.cells, word)
        name, type_name = word.name, type_of(word)
        if self._layout.has_nodes:
            if name != variable_in(address):
                self.unmapped.append(name)
            note = f"publish it as {comment(address)}"
            self.variables.append(Variable(name, type_name, note=note))
            return
        if address.bit is not None:  # %MX counts bytes on some PLCs and words on others
            name, type_name = _holder(address), "WORD"
            address = address._replace(type="int16", bit=None)
        if not (at := self._location(address)):
            self.unmapped.append(name)
        note = "" if at else f"offer it at {address} in the Modbus server"
        self.variables.append(variable := self._variable(name, type_name, at, note))
        self._channels[at] = variable

    def _location(self, address: Address) -> str:
        make = self._layout.plc.make
        if make == "m340" and address.width == 2:
            return f"%MW{address.start}"
        is_standard = address.table in (Table.HOLDING, Table.COIL) and address.width == 1
        return str(address) if make or is_standard else ""

    def _variable(self, name: str, type_name: str, at: str, note: str = "") -> Variable:
        if type_name == "BOOL" and self._layout.plc.make == "m340" and at and "ERR" not in at:
            type_name = "EBOOL"  # in Control Expert, a plain BOOL cannot have an address
        return Variable(name, type_name, note=note, at=at)

    def read(self, word: Word) -> str:
        """An expression of the word's own type."""
        address = word.address
        owner = next(self._owners[cell] for cell in address.cells if cell in self._owners)
        if address.bit is not None and owner.address.width == 1:
            whole = _holder(address)
            if owner.address.bit is None:
                whole = converted(owner.name, type_of(owner), "WORD")
            return f"(({whole} AND 16#{1 << address.bit:04X}) <> 16#0000)"
        if owner.address != address and not owner.address.width == address.width == 1:
            raise self._layout.refusal(word.key, f"overlaps {owner.key}. Move one of them.")
        return converted(owner.name, type_of(owner), type_of(word))

    def write(self, word: Word, value: str) -> list[str]:
        address = word.address
        if address.bit is None:
            return [f"{word.name} := {value};"]
        whole, mask = _holder(address), 1 << address.bit
        when_on, when_off = f"{whole} OR 16#{mask:04X}", f"{whole} AND 16#{mask ^ 0xFFFF:04X}"
        return choice(whole, value, when_on, when_off)

    def is_writable(self, word: Word) -> bool:
        return not (word.name in self._aliases or is_own_channel(self._layout, word))

    def channel(self, item: Channel) -> tuple[str, str] | None:
        """The name and type of the item's channel. None where its word needs no copy."""
        word, io = item.word, item.io
        if io == str(word.address) or not (io or self.is_writable(word)):
            return None
        if word.name in self._aliases:
            others = (other for other in self._layout.inputs if other is not item)
            if any(other.io == io and other.word.address == word.address for other in others):
                return None
            message = f"another signal has {word.address} too, so {io} cannot be copied there."
            raise self._layout.refusal(item.io_key, f"{message} Move one of them.")
        if not io:
            self.unmapped.append(item.name)
            self.variables.append(Variable(item.name, type_of(word), note="map it to its channel"))
            return item.name, type_of(word)
        if io not in self._channels:
            self._channels[io] = self._variable(item.name, self._channel_type(item, io), io)
            self.variables.append(self._channels[io])
        known = self._channels[io]
        return known.name, known.type.replace("EBOOL", "BOOL")

    def _channel_type(self, item: Channel, io: str) -> str:
        held = item.word.address.type
        if self._layout.make.is_digital(io):
            return "BOOL"
        if io[2] == "D":
            return TYPES[held if held.endswith("32") else "int32"]
        ends = (item.low, item.high) if isinstance(item, Output) else item.signal.raw or (0, 0)
        narrow = held if held.endswith("16") else "uint16" if max(ends) >= 2**15 else "int16"
        least, most = (0, 255) if io[2] == "B" else COUNT_RANGES[narrow]
        if isinstance(item, Output) and not least <= round(min(ends)) <= round(max(ends)) <= most:
            message = f"{io} cannot hold {min(ends):g} to {max(ends):g} counts. Correct raw."
            raise self._layout.refusal(item.io_key, message)
        return "BYTE" if io[2] == "B" else TYPES[narrow]


def _holder(address: Address) -> str:
    return f"{address.table}_{address.start}"
