"""Words a setting that a message names as the flag of the command that is running."""

from collections.abc import Iterable, Mapping
from typing import Any

# Settings whose flag has another name.
FLAG_NAMES = {
    "closed_loop_time": "--tc",
    "derivative": "--pi",
    "loops": "--loop",
    "others_closed": "--closed",
    "outputs": "--output",
    "overwrite": "--force",
    "scenarios": "--scenario",
    "setpoints": "--setpoint",
    "simulator": "--sim",
    "validation": "--validate",
    "web": "--no-web",
}
# A message may advise a flag that the running command lacks, as when autotune passes on advice
# from its test. It then names the command that has the flag.
HOME_COMMANDS = {
    "run": ("--data-dir", "--no-web", "--sim", "--speed"),
    "autotune": ("--at", "--loop", "--size", "--time-limit", "--time-scale"),
    "experiment fill-drain": ("--top",),
    "experiment relay": ("--closed", "--delay", "--hysteresis"),
    "identify steps": ("--before", "--dt", "--end", "--order", "--setpoint", "--start", "--time"),
    "tune": (
        *("--compare", "--decouple", "--inputs", "--method", "--ms"),
        *("--noise", "--pi", "--rig", "--tc"),
    ),
}
_HOMES = {flag: command for command, flags in HOME_COMMANDS.items() for flag in flags}


def command_flags(parameters: Iterable[Any]) -> dict[str, str]:
    """A command's flags, each under its own spelling and under its parameter's name."""
    flags = {}
    for parameter in parameters:
        for flag in parameter.opts:
            if flag.startswith("--"):
                flags[parameter.name] = flags[flag] = flag
    return flags


def as_flag(flags: Mapping[str, str], name: str, value: str) -> str | None:
    """A `Wording`, once it is given the running command's `flags`."""
    flag = FLAG_NAMES.get(name, f"--{name.replace('_', '-')}")
    typed_value = "" if value in ("", "True", "False") else f" {value}"
    if own := flags.get(name) or flags.get(flag):
        return own + typed_value
    if flag in _HOMES:
        return f"{flag}{typed_value} (in `rigloop {_HOMES[flag]}`)"
    return None
