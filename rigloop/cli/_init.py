from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from rigloop.cli._output import note
from rigloop.rig.starters.starter import write_starter


class Kind(StrEnum):
    TANK = "tank"
    PID = "pid"
    DRIVE = "drive"
    RELAY = "relay"


class Make(StrEnum):
    OPENPLC = "openplc"
    M221 = "m221"
    M241 = "m241"
    M340 = "m340"
    ARDUINO = "arduino"


# These name a real device's words, so they start in manual, where `simulate` would show nothing.
_FOR_HARDWARE = (Kind.DRIVE, Kind.RELAY)


def command(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
    kind: Annotated[
        Kind,
        typer.Option(
            case_sensitive=False,
            help="A tank's level, a plain PID loop, a pump on a drive, or a heater on a relay.",
        ),
    ] = Kind.TANK,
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
