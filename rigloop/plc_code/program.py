"""The PLC's side of a rig, in the form that each make's tool loads."""

from collections.abc import Callable

from rigloop._errors import InputError, suggest
from rigloop.plc_code._laws import kinds_for_plcs, law_blocks
from rigloop.plc_code._m221 import instruction_list
from rigloop.plc_code._structured import structured_program
from rigloop.plc_code.arduino.sketch import sketch
from rigloop.plc_code.layout import Layout
from rigloop.plc_code.text import Unit, duration, render
from rigloop.rig.schema import Rig

_TASK_INTERVAL = 0.02  # s


def _with_configuration(blocks: list[Unit], programs: list[Unit]) -> str:
    """OpenPLC's build needs the names Config0 and Res0."""
    lines = ["CONFIGURATION Config0"]
    for n, program in enumerate(programs):
        lines += [
            f"    RESOURCE Res{n} ON PLC",
            f"        TASK task{n}(INTERVAL := {duration(_TASK_INTERVAL)}, PRIORITY := 0);",
            f"        PROGRAM instance{n} WITH task{n} : {program.name};",
            "    END_RESOURCE",
        ]
    return "\n\n".join([*map(str, blocks + programs), "\n".join([*lines, "END_CONFIGURATION\n"])])


# The makes with Structured Text: a file from the laws' blocks and the programs.
_STRUCTURED: dict[str | None, Callable[[list[Unit], list[Unit]], str]] = {
    None: _with_configuration,
    "openplc": _with_configuration,
    "m241": lambda blocks, programs: render("plcopen.xml.j2", units=blocks + programs),
    "m340": lambda _, programs: render("control_expert.xml.j2", program=programs[0]),
}
# The other makes, which run no law.
_OTHERS: dict[str | None, Callable[[Layout], str]] = {
    "m221": instruction_list,
    "arduino": sketch,
}


def plc_code(rig: Rig, *, plc: str | None = None, controller: bool = False) -> str:
    """The program of each PLC, or of the one named. `controller` adds the loops' laws."""
    if plc is not None and plc not in rig.plcs:
        raise InputError(f"{rig.path}: there is no PLC {plc!r}. {suggest(plc, rig.plcs)}")
    chosen = [plc] if plc else list(rig.plcs)
    if len(chosen) > 1 and any(rig.plcs[name].make for name in chosen):
        raise InputError(
            f"{rig.path}: each PLC's program is a file of its own. Choose one with `plc=`: "
            f"{', '.join(chosen)}."
        )
    layouts = [Layout(rig, name) for name in chosen]
    first, make = layouts[0], layouts[0].plc.make
    if controller and make not in _STRUCTURED:
        message = f"{first.make.title} has no Structured Text, which `controller=True` needs."
        raise first.refusal(f"plcs.{first.name}.make", f"{message} Leave that out.")
    if make in _OTHERS:
        return _OTHERS[make](first)
    laws: dict[str, Unit] = {}
    for layout in layouts:
        laws |= law_blocks(layout, every_loop=controller)
    if controller and not laws:
        raise InputError(
            f"{rig.path}: `controller=True` needs a tuned loop with kind = {kinds_for_plcs()}, in "
            "no group. Add one, or leave that out."
        )
    if controller and make == "m340" and not first.standbys:
        raise first.refusal(
            f"plcs.{first.name}",
            'for the M340 the law is part of the section, and needs on_lost_pc = "control". Add '
            "that, or leave out `controller=True`.",
        )
    programs = [structured_program(layout, laws) for layout in layouts]
    return _STRUCTURED[make](list(laws.values()), programs)
