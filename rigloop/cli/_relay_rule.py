"""The option --rule, of `identify relay` and `experiment relay`."""

from typing import Annotated

import typer

from rigloop._errors import InputError, suggest
from rigloop.control.relay_rules import RELAY_RULES


def relay_rule(text: str) -> str:
    rule = text.strip().casefold().replace("_", "-")
    if rule not in RELAY_RULES:
        raise InputError(f"--rule: there is no rule {rule[:80]!r}. {suggest(rule, RELAY_RULES)}")
    return rule


RuleOption = Annotated[
    str, typer.Option(metavar="NAME", callback=relay_rule, help=f"One of {', '.join(RELAY_RULES)}.")
]
