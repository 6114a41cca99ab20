"""One PLC's program in Structured Text: the copies, the watchdog, and the loops on standby."""

from rigloop.plc_code._channels import check_channels
from rigloop.plc_code._memory import Memory, choice, converted, literal, type_of
from rigloop.plc_code._standby import standby_code
from rigloop.plc_code.layout import Layout, Output
from rigloop.plc_code.names import comment, identifiers
from rigloop.plc_code.text import Unit, render, split_declarations


def structured_program(layout: Layout, laws: dict[str, Unit]) -> Unit:
    check_channels(layout)
    memory = Memory(layout)
    inputs = []
    for item in layout.inputs:
        if channel := memory.channel(item):
            inputs += memory.write(item.word, converted(*channel, type_of(item.word)))
    outputs = [line for output in layout.outputs for line in _output(memory, output)]
    tuned = [standby for standby in layout.standbys if standby.name in laws]
    standbys = [standby_code(layout, memory, standby, laws[standby.name]) for standby in tuned]
    # While a loop's flag is set, the PLC writes its output, and the watchdog leaves that alone.
    flags = {
        f"signals.{point}": f"{layout.loop_stems[standby.name]}_has"
        for standby in tuned
        for point in (standby.loop.output, f"{standby.loop.output}.run")
    }
    safe = [
        (flags.get(o.word.key), f"{o.word.name} := {literal(type_of(o.word), o.safe)};")
        for o in layout.outputs
    ]
    text = render(
        "program.st.j2", layout=layout, inputs=inputs, outputs=outputs, standbys=standbys, safe=safe
    )
    variables, body = split_declarations(text)
    notes = heading(layout)
    if layout.has_nodes:
        notes.append("Publish these variables in the OPC UA server. Those that rigloop writes")
        notes.append("need write access. If a node id differs, rigloop check lists the near ones.")
    elif not layout.plc.make:
        notes.append("%MWn is taken to be holding register n. On OpenPLC it is not: give the make.")
    if memory.unmapped:
        notes.append("Left for you to map, each with a comment where it is declared:")
        notes += [f"    {name}" for name in memory.unmapped]
    for standby in layout.standbys:
        if standby.name not in laws:
            notes.append(f"Loop {standby.name} has no tuning yet, so it goes safe without the PC.")
    declared = sorted(memory.variables, key=lambda variable: not variable.at) + variables
    stem = identifiers(layout.rig.plcs)[layout.name]
    return Unit("PROGRAM", f"rigloop_{stem}", as_comments(notes), declared, body)


def heading(layout: Layout) -> list[str]:
    """What the program is, and its table of registers."""
    width = max([14, *(len(str(word.address)) for word in layout.words)])
    row = f"{{:<{width}}} {{:<6}} {{:<11}} {{}}".format
    target = f"{'for' if layout.plc.make else 'in'} {layout.make.title}"
    lines = [
        f'PLC {layout.name} of the rig "{layout.rig.title}", {target}.',
        "Written by rigloop plc-code. Read it, and test it with the pumps disconnected.",
        "It does not replace a hard-wired overflow switch.",
        "Set each output channel's fallback on STOP to its safe value too.",
        "",
        row("Address", "Type", "Written by", "Meaning"),
        *(row(str(w.address), type_of(w), w.writer, w.meaning) for w in layout.words),
        "",
    ]
    if not layout.has_nodes and any(word.address.width == 2 for word in layout.words):
        lines.append(f"A 32-bit value takes two registers, {layout.plc.word_order}.")
    if not layout.watchdog:
        lines.append(
            "The rig file says watchdog = false: a dead PC leaves the outputs as they are."
        )
    return lines


def as_comments(lines: list[str]) -> str:
    """Each line is a comment of its own, since some tools limit a comment's length."""
    return "\n".join(line and f"(* {comment(line)} *)" for line in lines).strip()


def _output(memory: Memory, output: Output) -> list[str]:
    word, held = output.word.name, type_of(output.word)
    low, high = literal(held, output.low), literal(held, output.high)
    name, wired = memory.channel(output) or (word, held)
    if output.kind == "analogue":
        lines = [f"{name} := {converted(f'LIMIT({low}, {word}, {high})', held, wired)};"]
    elif name == word:
        lines = []
    elif output.kind == "relay":
        lines = [f"{name} := {converted(converted(word, held, 'BOOL'), 'BOOL', wired)};"]
    elif held == "BOOL":
        lines = [f"{name} := {word};"]
    elif wired == "BOOL":
        lines = [f"{name} := ({word} = {high});"]
    else:
        lines = choice(name, f"{word} = {high}", high, low)
    if (readback := output.readback) and memory.is_writable(readback):
        lines += memory.write(readback, converted(name, wired, type_of(readback)))
    return lines
