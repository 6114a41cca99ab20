"""The M221's program, in the Instruction List of Machine Expert - Basic."""

import math

from rigloop.drivers.modbus.address import Table
from rigloop.plc_code._channels import check_channels
from rigloop.plc_code._structured import as_comments, heading
from rigloop.plc_code.layout import Layout, Output, Word
from rigloop.plc_code.names import comment, real

# The period of the system bit %S5, in seconds. The watchdog counts its edges, because the user
# would have to configure a timer by hand.
_TICK = 0.1
_WORK_WORDS = 3


class _Rungs:
    def __init__(self) -> None:
        self.texts: list[str] = []

    def add(self, note: str, *lines: str) -> None:
        first, *rest = (
            line if line[0] == "[" else "{:<5} {}".format(*line.split(" ", 1)) for line in lines
        )
        self.texts.append("\n".join([f"{first:<34} (* {comment(note)} *)", *rest]))

    def switch(
        self, note: str, test: tuple[str, str], target: str, values: tuple[int, int]
    ) -> None:
        """`test` is a load and its opposite. `values` are those of a word when off and on."""
        if _is_bit(target):
            self.add(note, test[0], f"ST {target}")
        else:
            self.add(note, test[0], f"[ {target} := {values[1]} ]")
            self.add(note, test[1], f"[ {target} := {values[0]} ]")

    def copy(self, note: str, source: str, target: str) -> None:
        if _is_bit(source) or _is_bit(target):
            self.switch(note, _is_on(source), target, (0, 1))
        else:
            self.add(note, "LD 1", f"[ {target} := {source} ]")


def _is_bit(operand: str) -> bool:
    return ":X" in operand or operand[2].isdigit()


def _is_on(operand: str) -> tuple[str, str]:
    if _is_bit(operand):
        return f"LD {operand}", f"LDN {operand}"
    return f"LD [ {operand} <> 0 ]", f"LD [ {operand} = 0 ]"


def _number(word: Word, counts: float) -> str:
    if word.address.type == "float32":
        return real(counts)
    size = 2 ** (16 * word.address.width)
    return str((round(counts) + size // 2) % size - size // 2)  # the M221's words are signed


def instruction_list(layout: Layout) -> str:
    check_channels(layout)
    rungs, notes = _Rungs(), heading(layout)
    for item in layout.channels:
        address = item.word.address
        if item.io and address.width == 2:
            message = f"the M221's channels have 16 bits, and {address} has 32. Use a %MW word."
            raise layout.refusal(item.io_key, message)
        if not item.io:
            way = "from" if isinstance(item, Output) else "into"
            notes.append(f"Left for you: copy the channel of {item.word.key} {way} {address}.")
        elif not isinstance(item, Output):
            rungs.copy(item.word.key, item.io, str(address))
    if layout.watchdog:
        notes.append(_watchdog(layout, rungs))
    for output in layout.outputs:
        _output(layout, output, rungs)
    return "\n\n".join([as_comments(notes), *rungs.texts]) + "\n"


def _watchdog(layout: Layout, rungs: _Rungs) -> str:
    """Returns a note on the words that it takes."""
    assert layout.watchdog
    beat, echo = (word.address for word in layout.watchdog[:2])
    used = {n for w in layout.words for table, n in w.address.cells if table is Table.HOLDING}
    size = layout.make.tables[Table.HOLDING]
    free = (n % size for n in range(max(used), max(used) + size) if n % size not in used)
    last, silence, flags = (f"%MW{next(free)}" for _ in range(_WORK_WORDS))
    ticks = math.ceil(round(layout.watchdog.timeout / _TICK, 6))
    rungs.add(
        "Safe from each start until the first beat",
        *("LD %S0", "OR %S1", "OR %S13", f"[ {last} := {beat} ]", f"[ {silence} := {ticks} ]"),
    )
    rungs.add(
        "Count the tenths of a second without a beat",
        *("LD %S5", f"ANDN {flags}:X0", f"AND [ {silence} < {ticks} ]"),
        f"[ {silence} := {silence} + 1 ]",
    )
    rungs.add("Remember the clock", "LD %S5", f"ST {flags}:X0")
    rungs.add("The beat has changed", f"LD [ {beat} <> {last} ]", f"[ {silence} := 0 ]")
    rungs.add("Remember it, and echo it", "LD 1", f"[ {last} := {beat} ]", f"[ {echo} := {beat} ]")
    for output in layout.outputs:
        at = str(output.word.address)
        safe = f"[ {at} := {_number(output.word, output.safe)} ]"
        if _is_bit(at):
            safe = f"{'S' if output.safe else 'R'} {at}"
        rungs.add(f"No beat: {output.word.key} goes safe", f"LD [ {silence} >= {ticks} ]", safe)
    return f"The watchdog also takes {last}, {silence} and {flags}. It needs a cycle below 50 ms."


def _output(layout: Layout, output: Output, rungs: _Rungs) -> None:
    word, at, note = output.word, str(output.word.address), output.word.key
    low, high = _number(word, output.low), _number(word, output.high)
    if output.kind == "analogue":
        if float(high) < round(output.high) - 1:
            message = f"the M221 compares signed numbers, and {output.high:g} is too large."
            raise layout.refusal(f"{note}.raw", f"{message} Scale the channel to fewer counts.")
        rungs.add(f"Limit {note}", f"LD [ {at} < {low} ]", f"[ {at} := {low} ]")
        rungs.add(f"Limit {note}", f"LD [ {at} > {high} ]", f"[ {at} := {high} ]")
    if output.io and output.kind == "run" and not _is_bit(at):
        test = f"LD [ {at} = {high} ]", f"LD [ {at} <> {high} ]"
        rungs.switch(note, test, output.io, (int(low), int(high)))
    elif output.io:
        rungs.copy(note, at, output.io)
    if output.readback:
        rungs.copy(output.readback.key, output.io or at, str(output.readback.address))
