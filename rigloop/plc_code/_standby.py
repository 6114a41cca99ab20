"""The Structured Text with which a PLC takes a loop over: the expressions for standby.st.j2."""

import re
from functools import partial

from rigloop.drivers.scaling import Scaling
from rigloop.plc_code._memory import Memory, choice, converted, literal, type_of
from rigloop.plc_code.layout import Layout
from rigloop.plc_code.names import real
from rigloop.plc_code.text import Unit, Variable, render
from rigloop.rig.schema import Rig
from rigloop.rig.standby import FIRST_TRIP, GAVE_UP, HELD, STEPS, Standby, StandbyTrip, relay_ticks


def standby_code(layout: Layout, memory: Memory, standby: Standby, law: Unit) -> str:
    loop, stem = standby.loop, layout.loop_stems[standby.name]
    readings = {
        name: _reading(layout, memory, name, f"{stem}_in{number}")
        for number, name in enumerate(dict.fromkeys(loop.inputs), 1)
    }
    measured = f"{stem}_smooth" if loop.filter_time else readings[loop.measure]["name"]
    arguments = [f"{stem}_goal", measured, "TRUE", f"({stem}_calls > 0)", f"{stem}_out"]
    arguments += [readings[name]["name"] for name in loop.law_signals.values()]
    in_line = layout.plc.make == "m340"
    instance = f"law{layout.standbys.index(standby) + 1}" if in_line else f"{stem}_law"
    variables, call, result = _call(law, instance, arguments, in_line=in_line)
    return render(
        "standby.st.j2",
        s=stem,
        watchdog=layout.watchdog,
        word=layout.word_of[standby.word].name,
        standby=standby,
        HELD=HELD,
        GAVE_UP=GAVE_UP,
        FIRST_TRIP=FIRST_TRIP,
        STEPS=STEPS,
        readings=readings,
        limit_of=partial(_limit, layout.rig),
        healthy=_status_is_good(layout, memory, loop.output) or "TRUE",
        law_variables=variables,
        call=f"{call}\n{stem}_out := {result};",
        **_output(layout, memory, standby, stem),
    )


def _limit(rig: Rig, trip: StandbyTrip) -> str:
    """A reading that is exactly at the limit must trip, however a 32-bit REAL rounds it."""
    size = abs(trip.limit) + abs(rig.signals[trip.signal].scaling().value_of(0.0))
    return real(trip.limit + 1e-6 * size * {">=": -1, "<=": 1}.get(trip.comparison, 0))


def _status_is_good(layout: Layout, memory: Memory, signal: str) -> str | None:
    word = layout.word_of.get(f"{signal}.status")
    return word and f"({memory.read(word)} = {literal(type_of(word), 0)})"


def _reading(layout: Layout, memory: Memory, name: str, variable: str) -> dict[str, str]:
    """A reading is good where `Scaling.reading` gives it a value."""
    signal, word = layout.rig.signals[name], layout.word_of[name]
    scaling, tests = signal.scaling(), []
    if signal.range or signal.data_type == "float32":
        low, high = scaling.usable_counts
        above, below = (">", "<") if signal.raw else (">=", "<=")
        tests = [f"(counts {above} {real(low)})", f"(counts {below} {real(high)})"]
    tests += [f"(counts <> {real(counts)})" for counts in scaling.invalid]
    tests += filter(None, [_status_is_good(layout, memory, name)])
    return {
        "name": variable,
        "counts": converted(memory.read(word), type_of(word), "REAL"),
        "is_good": " AND ".join(tests) or "TRUE",
        "value": _value(scaling, "counts"),
    }


def _output(layout: Layout, memory: Memory, standby: Standby, stem: str) -> dict[str, object]:
    """`found` is the output that the PC left, and `commands` put the PLC's own in its place."""
    signal = layout.rig.signals[standby.loop.output]
    own, *runs = (output for output in layout.outputs if output.signal is signal)
    word, held = own.word.name, type_of(own.word)
    if standby.relay:
        (off, on), duty = standby.relay, layout.word_of[standby.duty].name
        return {
            "relay": relay_ticks(signal, standby.loop.period),
            "duty_word": duty,
            "duty": f"({stem}_out - ({real(off)})) / ({real(on - off)})",
            "is_on": converted(word, held, "BOOL"),
            "found": _line(off, (on - off) / STEPS, f"INT_TO_REAL({duty})"),
            "is_running": f"{duty} <> {STEPS if standby.loop.safe_output == on else 0}",
            "commands": [f"{word} := {converted(f'{stem}_on', 'BOOL', held)};"],
        }
    scaling = signal.scaling()
    counts = _line(scaling.counts_of(0.0), 1 / scaling.slope, f"{stem}_out")
    counts = f"LIMIT({real(own.low)}, {counts}, {real(own.high)})"
    commands = [f"{word} := {converted(counts, 'REAL', held)};"]
    for run in runs:  # at an output of no flow, the drive stops only if the loop is safe or tripped
        is_held = f"{layout.word_of[standby.word].name} = {HELD}"
        must_run = f"({is_held}) OR ({stem}_out <> {real(signal.no_flow)})"
        ends = (literal(type_of(run.word), counts) for counts in (run.high, run.low))
        commands += choice(run.word.name, must_run, *ends)
    return {
        "relay": None,
        "found": _value(scaling, converted(memory.read(own.word), held, "REAL")),
        "is_running": f"{word} <> {literal(held, own.safe)}",
        "commands": commands,
    }


def _line(offset: float, slope: float, x: str) -> str:
    product = x if abs(slope) == 1 else f"{real(abs(slope))} * {x}"
    if not offset and slope > 0:
        return product
    return f"{real(offset)} {'+' if slope > 0 else '-'} {product}"


def _value(scaling: Scaling, counts: str) -> str:
    return _line(scaling.value_of(0.0), scaling.slope, counts)


def _call(
    law: Unit, name: str, arguments: list[str], *, in_line: bool
) -> tuple[list[Variable], str, str]:
    """The variables and the statements of one call, and the variable that has its result.

    Control Expert imports a block apart from a section, so there the law is written in line.
    """
    inputs = [variable.name for variable in law.variables if variable.section == "VAR_INPUT"]
    settings = [f"{key} := {value}" for key, value in zip(inputs, arguments, strict=True)]
    if not in_line:
        given = ",\n    ".join(settings)
        return [Variable(name, law.name)], f"{name}(\n    {given});", f"{name}.command"
    own = {variable.name for variable in law.variables}
    body = re.sub(r"\(\*.*?\*\)|\w+", lambda m: f"{name}_{m[0]}" if m[0] in own else m[0], law.body)
    given = "".join(f"{name}_{setting};\n" for setting in settings)
    variables = [variable._replace(name=f"{name}_{variable.name}") for variable in law.variables]
    return variables, given + body, f"{name}_command"
