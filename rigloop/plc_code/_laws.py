"""The loops' laws as function blocks, and the wiring with which a PLC takes a loop over."""

import re
from typing import Any, NamedTuple

from rigloop.controllers.table import kind_names
from rigloop.drivers.settings import SignalSettings
from rigloop.plc_code._memory import Memory, converted, literal, type_of
from rigloop.plc_code.layout import Layout, Output, Word
from rigloop.plc_code.names import identifiers, real
from rigloop.plc_code.text import Unit, Variable, render, split_declarations
from rigloop.rig import standby as handover
from rigloop.rig.schema import Rig
from rigloop.rig.standby import Standby, StandbyTrip


class StandbyCode(NamedTuple):
    """While `flag` is set, the loop writes `words`, and the watchdog leaves them alone."""

    text: str
    flag: str
    words: list[str]


class Laws:
    """`blocks` has a function block for each loop that a PLC may take over, or for every loop."""

    def __init__(self, rig: Rig, layouts: list[Layout], *, every_loop: bool) -> None:
        self._rig = rig
        self._stems = identifiers(rig.loops)
        self.blocks: dict[str, Unit] = {}
        grouped = {name for group in rig.groups.values() for name in group.loops}
        for layout in layouts:
            names = [standby.name for standby in layout.standbys]
            if every_loop and not names:
                own = (
                    n for n, loop in rig.loops.items() if rig.plc_of(loop.measure) == layout.name
                )
                names = [name for name in own if name not in grouped]
            for name in names:
                if (law := rig.loops[name].controller) and law.is_tuned:
                    self.blocks[name] = self._block(layout, name)

    def _block(self, layout: Layout, name: str) -> Unit:
        loop, limits = self._rig.loops[name], self._rig.output_limits(name)
        assert loop.controller
        if not (template := loop.controller.PLC_TEMPLATE):
            raise layout.refusal(
                f"loops.{name}.controller.kind",
                f'a PLC cannot run kind = "{loop.controller.kind}", only {kinds_for_plcs()}. Leave '
                "out `controller=True`, and control from the PC.",
            )
        about = {"name": name, "stem": self._stems[name], "loop": loop, "settings": loop.controller}
        step = min(limits.rate * loop.period, limits.high - limits.low)
        text = render(template, law=about | {"limits": limits, "most_step": step})
        heading, _, rest = text.partition("\nFUNCTION_BLOCK ")
        block, _, rest = rest.partition("\n")
        variables, body = split_declarations(rest.rstrip().removesuffix("END_FUNCTION_BLOCK"))
        return Unit("FUNCTION_BLOCK", block, heading.strip(), variables, body)

    def notes(self, layout: Layout) -> list[str]:
        return [
            f"Loop {standby.name} has no tuning yet, so it goes safe without the PC."
            for standby in layout.standbys
            if standby.name not in self.blocks
        ]

    def standbys(self, layout: Layout, memory: Memory) -> list[StandbyCode]:
        return [
            _Wiring(self._rig, layout, memory, standby, self._stems[standby.name]).code(block, n)
            for n, standby in enumerate(layout.standbys, 1)
            if (block := self.blocks.get(standby.name))
        ]


def kinds_for_plcs() -> str:
    return kind_names(lambda kind: kind.PLC_TEMPLATE)


class _Wiring:
    """The expressions that standby.st.j2 needs for one loop."""

    def __init__(self, rig: Rig, layout: Layout, memory: Memory, standby: Standby, s: str) -> None:
        self._rig, self._layout, self._memory, self._standby = rig, layout, memory, standby
        self._s = s
        self._words = {word.key.removeprefix("signals."): word for word in layout.words}
        self._signal = rig.signals[standby.loop.output]
        self._outputs = [output for output in layout.outputs if output.signal is self._signal]

    def code(self, block: Unit, number: int) -> StandbyCode:
        standby, loop, s = self._standby, self._standby.loop, self._s
        assert self._layout.watchdog
        names = enumerate(dict.fromkeys(loop.inputs), 1)
        readings = {signal: self._reading(signal, f"{s}_in{n}") for n, signal in names}
        measured = f"{s}_smooth" if loop.filter_time else readings[loop.measure]["name"]
        arguments = [f"{s}_goal", measured, "TRUE", f"({s}_calls > 0)", f"{s}_out"]
        arguments += [readings[signal]["name"] for signal in loop.law_signals.values()]
        is_inline = self._layout.plc.make == "m340"
        variables, call = _call(
            block, f"law{number}" if is_inline else f"{s}_law", arguments, is_inline
        )
        text = render(
            "standby.st.j2",
            s=s,
            standby=standby,
            word=self._words[standby.word].name,
            beat=self._layout.watchdog.beat.name,
            timeout=self._layout.watchdog.timeout,
            readings=readings,
            limit_of=self._limit,
            healthy=self._status_is_good(loop.output) or "TRUE",
            law_variables=variables,
            call=call.replace("{result}", f"{s}_out"),
            **(self._relay() if self._signal.cycle else self._analogue()),
            **{
                name: getattr(handover, name) for name in ("HELD", "GAVE_UP", "FIRST_TRIP", "STEPS")
            },
        )
        return StandbyCode(text, f"{s}_has", [output.word.name for output in self._outputs])

    def _limit(self, trip: StandbyTrip) -> str:
        """A reading that is exactly at the limit must trip, however a 32-bit REAL rounds it."""
        size = abs(trip.limit) + abs(self._rig.signals[trip.signal].scaling().value_of(0.0))
        return real(trip.limit + 1e-6 * size * {">=": -1, "<=": 1}.get(trip.comparison, 0))

    def _real(self, word: Word) -> str:
        return converted(self._memory.read(word), type_of(word), "REAL")

    def _status_is_good(self, signal: str) -> str | None:
        word = self._words.get(f"{signal}.status")
        return word and f"({self._memory.read(word)} = {literal(type_of(word), 0)})"

    def _reading(self, name: str, variable: str) -> dict[str, str]:
        """A reading is good where `Scaling.reading` gives it a value."""
        signal = self._rig.signals[name]
        scaling = signal.scaling()
        low, high = scaling.usable_counts
        above, below = (">", "<") if signal.raw else (">=", "<=")
        tests = [f"(counts {above} {real(low)})", f"(counts {below} {real(high)})"]
        if not signal.range and signal.data_type != "float32":
            tests = []
        tests += [f"(counts <> {real(counts)})" for counts in scaling.invalid]
        tests += filter(None, [self._status_is_good(name)])
        return {
            "signal": name,
            "name": variable,
            "counts": self._real(self._words[name]),
            "is_good": " AND ".join(tests) or "TRUE",
            "value": _value(signal, "counts"),
        }

    def _analogue(self) -> dict[str, Any]:
        own, out = self._outputs[0], f"{self._s}_out"
        scaling, held = self._signal.scaling(), type_of(own.word)
        counts = _line(scaling.counts_of(0.0), 1 / scaling.slope, out)
        counts = f"LIMIT({real(own.low)}, {counts}, {real(own.high)})"
        commands = [f"{own.word.name} := {converted(counts, 'REAL', held)};"]
        for run in self._outputs[1:]:
            commands += self._run_command(run)
        return {
            "relay": None,
            "found": _value(self._signal, self._real(own.word)),
            "is_running": f"{own.word.name} <> {literal(held, own.safe)}",
            "commands": commands,
        }

    def _run_command(self, run: Output) -> list[str]:
        """At an output of no flow, the drive stops only if the loop is safe or tripped."""
        word, held = self._words[self._standby.word].name, type_of(run.word)
        is_flowing = f"{self._s}_out <> {real(self._signal.no_flow)}"
        return [
            f"IF ({word} = {handover.HELD}) OR ({is_flowing}) THEN",
            f"    {run.word.name} := {literal(held, run.high)};",
            "ELSE",
            f"    {run.word.name} := {literal(held, run.low)};",
            "END_IF;",
        ]

    def _relay(self) -> dict[str, Any]:
        assert self._signal.range
        own, (off, on) = self._outputs[0].word, self._signal.range
        duty = self._words[self._standby.duty].name
        found = _line(off, (on - off) / handover.STEPS, f"INT_TO_REAL({duty})")
        return {
            "relay": handover.relay_ticks(self._signal, self._standby.loop.period)._asdict()
            | {
                "word": duty,
                "is_on": converted(own.name, type_of(own), "BOOL"),
                "duty": f"({self._s}_out - ({real(off)})) / ({real(on - off)})",
            },
            "found": found,
            "is_running": f"{duty} <> {handover.STEPS * (self._standby.loop.safe_output == on)}",
            "commands": [f"{own.name} := {converted(f'{self._s}_on', 'BOOL', type_of(own))};"],
        }


def _line(offset: float, slope: float, x: str) -> str:
    product = x if abs(slope) == 1 else f"{real(abs(slope))} * {x}"
    if not offset and slope > 0:
        return product
    return f"{real(offset)} {'+' if slope > 0 else '-'} {product}"


def _value(signal: SignalSettings, counts: str) -> str:
    scaling = signal.scaling()
    return _line(scaling.value_of(0.0), scaling.slope, counts)


def _call(block: Unit, name: str, arguments: list[str], inline: bool) -> tuple[list[Variable], str]:
    """The variables and statements of one call. The inputs are given in their order.

    Control Expert imports a block apart from a section, so there the law is written in line.
    """
    inputs = [variable.name for variable in block.variables if variable.section == "VAR_INPUT"]
    pairs = list(zip(inputs, arguments, strict=True))
    if not inline:
        given = ",\n    ".join(f"{key} := {value}" for key, value in pairs)
        return [
            Variable(name, block.name)
        ], f"{name}(\n    {given});\n{{result}} := {name}.command;"
    own = {variable.name for variable in block.variables}
    body = re.sub(
        r"\(\*.*?\*\)|\w+", lambda m: f"{name}_{m[0]}" if m[0] in own else m[0], block.body
    )
    given = "".join(f"{name}_{key} := {value};\n" for key, value in pairs)
    variables = [variable._replace(name=f"{name}_{variable.name}") for variable in block.variables]
    return variables, f"{given}{body}\n{{result}} := {name}_command;"
