"""Options that many commands have, and the check on the files that they name."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rigloop._errors import InputError

ForceFlag = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


def option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


def keep_apart(target: Path | None, **others: Path | None) -> None:
    """Refuses to write `target` over another of the command's files, which are named by role."""
    for role, other in others.items():
        if target and other and _is_same_file(target, other):
            raise InputError(
                f"{target}: is the {role.replace('_', ' ')}, and would be replaced. "
                "Choose another name."
            )


def _is_same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:  # one of them is not written yet
        return one.resolve() == other.resolve()
