"""Variables and units of Structured Text, and the templates that write every program."""

import math
import re
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from rigloop.plc_code.names import comment, real

if TYPE_CHECKING:
    from jinja2 import Environment

_SECTION = re.compile(r"(?ms)^(VAR[A-Z_ ]*)\n(.*?)^END_VAR\n")
_DECLARATION = re.compile(r"(?m)^ *(\w+) : (\w+)(?: := (\S+))?;(?: \(\* (.*) \*\))?$")
_LONGEST_MS = 2 * 10**9  # within a 32-bit TIME


class Variable(NamedTuple):
    name: str
    type: str
    start: str = ""
    note: str = ""
    at: str = ""
    section: str = "VAR"

    def __str__(self) -> str:
        at, start = self.at and f" AT {self.at}", self.start and f" := {self.start}"
        return f"{self.name}{at} : {self.type}{start};" + (self.note and f" (* {self.note} *)")


@dataclass
class Unit:
    """A PROGRAM or a FUNCTION_BLOCK. `heading` is comments that say what it is."""

    kind: str
    name: str
    heading: str = ""
    variables: list[Variable] = field(default_factory=list)
    body: str = ""

    @property
    def sections(self) -> list[tuple[str, list[Variable]]]:
        """The standard wants located variables in a block of their own."""
        blocks: dict[tuple[str, bool], list[Variable]] = {}
        for variable in self.variables:
            blocks.setdefault((variable.section, bool(variable.at)), []).append(variable)
        return [(section, variables) for (section, _), variables in blocks.items()]

    def __str__(self) -> str:
        lines = [self.heading.rstrip(), f"{self.kind} {self.name}"]
        for section, variables in self.sections:
            lines += [section, *(f"    {variable}" for variable in variables), "END_VAR"]
        return "\n".join([*lines, "", self.body.strip(), f"END_{self.kind}"])


def split_declarations(text: str) -> tuple[list[Variable], str]:
    """The variables of a template's VAR blocks, one on each line, and the rest of its text."""
    variables = [
        Variable(name, type_name, start, note, section=section)
        for section, block in _SECTION.findall(text)
        for name, type_name, start, note in _DECLARATION.findall(block)
    ]
    return variables, _SECTION.sub("", text).strip("\n")


def duration(seconds: float) -> str:
    return f"T#{min(round(1000 * seconds), _LONGEST_MS)}MS"


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)


@cache
def _templates() -> "Environment":
    from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

    packages = ("rigloop.plc_code", "rigloop.controllers")
    templates = Environment(
        loader=ChoiceLoader([PackageLoader(package, ".") for package in packages]),
        autoescape=lambda name: bool(name and name.endswith(".xml.j2")),
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        undefined=StrictUndefined,
    )
    templates.filters.update(comment=comment, real=real, duration=duration, term=_term)
    # C++ reads ??/ as a backslash, which would join the next line to the comment.
    templates.filters["c_comment"] = lambda text: comment(text).replace("?/", "? /")
    templates.globals["decay"] = lambda time, time_constant: math.exp(-time / time_constant)
    return templates


def _term(value: float) -> str:
    """A REAL that may follow an operator."""
    return real(value) if value > 0 else f"({real(value)})" if value else "0.0"
