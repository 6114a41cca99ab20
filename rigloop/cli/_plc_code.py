import sys
from pathlib import Path
from typing import Annotated

import typer

from rigloop.cli._options import ForceFlag, RigArgument, keep_apart
from rigloop.cli._output import note
from rigloop.files.text import check_free, write_text
from rigloop.plc_code.program import plc_code
from rigloop.rig.reader import read_rig


def command(
    rig_file: RigArgument,
    plc: Annotated[str | None, typer.Option(help="Only this PLC's program.")] = None,
    controller: Annotated[
        bool,
        typer.Option("--controller", help="Add each tank's or PID's law as a function block."),
    ] = False,
    out: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write it to this file.")
    ] = None,
    force: ForceFlag = False,
) -> None:
    """Print the PLC's side of this rig for its make: registers, I/O copy and watchdog."""
    rig = read_rig(rig_file)
    keep_apart(out, rig_file=rig_file)
    check_free(out, overwrite=force)
    program = plc_code(rig, plc=plc, controller=controller)
    if out is None:
        sys.stdout.write(program)
    else:
        write_text(out, program)
        note(f"Wrote {out}.")
    if controller and all(each.on_lost_pc == "safe" for each in rig.plcs.values()):
        note('Nothing calls the laws. With on_lost_pc = "control" in [plcs], the program does.')
