from pathlib import Path
from typing import Annotated, Literal

import typer

from rigloop.cli._output import note
from rigloop.rig.starters.starter import write_starter

Kind = Literal["tank", "pid", "drive", "relay"]
Make = Literal["openplc", "m221", "m241", "m340", "arduino"]

# These name a real device's words, so they start in manual, where `simulate` would show nothing.
_FOR_HARDWARE = ("drive", "relay")


def command(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
    kind: Annotated[
        Kind,
        typer.Option(
            case_sensitive=False,
            help="A tank's level, a plain PID loop, a pump on a drive, or a heater on a relay.",
        ),
    ] = "tank",
    make: Annotated[
        Make | None, typer.Option(case_sensitive=False, help="The PLC, for its addresses.")
    ] = None,
) -> None:
    """Write a commented starter rig.toml."""
    path = write_starter(folder, kind, make)
    if make:
        step = f"Put in your PLC's url and channels, then: rigloop plc-code {path}"
    elif kind in _FOR_HARDWARE:
        step = f"It starts in manual. Put in your device's addresses, then: rigloop check {path}"
    else:
        step = f"Try it with: rigloop simulate {path} --duration 500"
    note(f"Wrote {path}. {step}")
