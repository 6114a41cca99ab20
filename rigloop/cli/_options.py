"""Options that many commands have, and the check on the files that they name."""

import math
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from rigloop._errors import InputError, suggest
from rigloop.control.relay_rules import RELAY_RULES

RigArgument = Annotated[Path, typer.Argument(metavar="RIG", help="The rig file.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
ReportOption = Annotated[
    Path | None,
    typer.Option("--report", metavar="FILE.html", help="Write a self-contained page with plots."),
]
ForceFlag = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


def option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("give a number above 0.")
    return value


def not_negative(value: float | None) -> float | None:
    if value is not None and not 0 <= value < math.inf:
        raise typer.BadParameter("give 0 or more.")
    return value


def between(low: float, high: float, advice: str) -> Callable[[float | None], float | None]:
    """An option's check. `advice` is the message for a value that is out of range."""

    def check(value: float | None) -> float | None:
        if value is not None and not low <= value <= high:
            raise typer.BadParameter(advice)
        return value

    return check


def _relay_rule(text: str) -> str:
    rule = text.strip().casefold().replace("_", "-")
    if rule not in RELAY_RULES:
        raise InputError(f"--rule: there is no rule {rule[:80]!r}. {suggest(rule, RELAY_RULES)}")
    return rule


RuleOption = Annotated[
    str,
    typer.Option(metavar="NAME", callback=_relay_rule, help=f"One of {', '.join(RELAY_RULES)}."),
]


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Each parameter that is a dataclass becomes one option for each of its fields.

    Commands share options in this way, since Typer has no such groups.
    """
    own = signature(command).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    fields = {name: signature(group).parameters for name, group in groups.items()}

    @wraps(command)
    def run(**options: Any) -> None:
        for name, group in groups.items():
            options[name] = group(**{field: options.pop(field) for field in fields[name]})
        command(**options)

    flat = [p for name in own for p in (fields[name].values() if name in groups else [own[name]])]
    run.__dict__["__signature__"] = Signature(
        [p.replace(kind=Parameter.KEYWORD_ONLY) for p in flat]
    )
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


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
