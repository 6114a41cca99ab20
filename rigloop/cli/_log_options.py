"""What the `identify` commands share: how a log is chosen and read."""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from rigloop.cli._options import option
from rigloop.cli._output import note, print_json, warn
from rigloop.files.logs.log import Kind, Log, read_log

File = Annotated[
    Path,
    typer.Argument(
        metavar="LOG", help="CSV, text, a spreadsheet, a MATLAB file or a rig's history."
    ),
]
Column = Annotated[str | None, option("--time", "COLUMN", "The time's name or number, from 1.")]
Names = list[str] | None


@dataclass(frozen=True)
class LogOptions:
    """The arguments of `read_log`."""

    time: Column = None
    inputs: Annotated[Names, option("--input", "COLUMN", "The command to the plant.")] = None
    outputs: Annotated[Names, option("--output", "COLUMN", "The measurement.")] = None
    dt: Annotated[float | None, option("--dt", "S", "Seconds a row, for no time column.")] = None
    start: Annotated[float | None, option("--start", "S", "Leave out what is earlier.")] = None
    end: Annotated[float | None, option("--end", "S", "Leave out what is later.")] = None
    loops: Annotated[Names, option("--loop", "NAME", "The loop, in a rig's history.")] = None
    sheet: Annotated[str | None, option("--sheet", "NAME", "The sheet; else the fullest.")] = None


def read_chosen(file: Path, kind: Kind, layout: LogOptions, **more: Any) -> Log:
    given = {key: value for key, value in asdict(layout).items() if value is not None}
    log = read_log(file, kind=kind, **given, **more)
    note(
        f"{file.name}: {len(log.time)} rows; time: {log.time_name or '--dt'}; "
        f"input: {', '.join(log.input_names) or 'none'}; output: {', '.join(log.output_names)}"
    )
    return log


def tell(log: Log, result: dict[str, Any], as_json: bool) -> None:
    result["warnings"] = [*log.warnings, *result["warnings"]]
    warn(result["warnings"])
    if as_json:
        print_json(result)


def quoted(word: object) -> str:
    """As it must be typed. Double quotes work in cmd, PowerShell and bash alike."""
    return str(word) if re.fullmatch(r"[\w./\\:=+-]+", str(word)) else f'"{word}"'
