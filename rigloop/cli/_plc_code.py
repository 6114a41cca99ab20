import sys
from pathlib import Path
from typing import Annotated

import typer

from rigloop._errors import InputError
from rigloop.cli._live import RigArgument
from rigloop.cli._output import note
from rigloop.files.text import write_text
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
    force: Annotated[bool, typer.Option("--force", help="Replace the output file.")] = False,
) -> None:
    """Print the PLC's side of this rig for its make: registers, I/O copy and watchdog."""
    rig = read_rig(rig_file)
    program = plc_code(rig, plc=plc, controller=controller)
    if out is None:
        sys.stdout.write(program)
    elif out.exists() and out.samefile(rig_file):
        raise InputError(f"{out}: is the rig file. Choose another name with --output.")
    elif out.exists() and not force:
        raise InputError(f"{out}: exists already. Choose another name, or give --force.")
    else:
        write_text(out, program)
        note(f"Wrote {out}.")
    if controller and all(each.on_lost_pc == "safe" for each in rig.plcs.values()):
        note('Nothing calls the laws. With on_lost_pc = "control" in [plcs], the program does.')
