"""The `rigloop` command: finds the subcommand, and turns errors into messages and exit statuses."""

import errno
import io
import os
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import typer

from rigloop._errors import InputError, RigloopError, for_user, program_wording
from rigloop.cli._flags import as_flag, command_flags

# The module for NAME is rigloop.cli._NAME. It has a function `command` or a Typer `app`.
_COMMANDS = {
    "demo": "Watch a simulated tank under control, over real Modbus.",
    "init": "Write a commented starter rig file.",
    "check": "Validate a rig file and read each signal once. Never writes.",
    "run": "Control the rig.",
    "sim": "Serve the rig's simulated plant as a Modbus PLC.",
    "simulate": "Run the rig's loops in virtual time and measure each step.",
    "status": "Look at a running rig.",
    "set": "Command a running rig.",
    "export": "Print a rig's history as CSV.",
    "plc-code": "Write the program that the PLC needs for this rig.",
    "autotune": "Test a loop, tune it, and try the result.",
    "experiment": "Run a live test on the rig or its simulator.",
    "identify": "Fit a model to a log.",
    "pair": "Measure interaction and rank the pairings of inputs and outputs.",
    "roma": "Choose a pairing from relay oscillation frequencies.",
    "tune": "Tune the loops of a multi-loop plant.",
    "robust": "Check that a tuning survives actuator and sensor errors.",
}


_CONTEXT: dict[str, Any] = {"help_option_names": ["-h", "--help"]}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"rigloop {version('rigloop')}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Control a process rig from a PC: test, identify, pair, tune, prove, run."""


def _app_for(arguments: Sequence[str]) -> typer.Typer:
    """Only the chosen command is imported, so that `run` does not wait for scipy."""
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings=_CONTEXT,
    )
    chosen = next((word for word in arguments if not word.startswith("-")), None)
    for name, summary in _COMMANDS.items():
        if name != chosen:
            app.command(name, help=summary)(lambda: None)
            continue
        module = import_module(f"rigloop.cli._{name.replace('-', '_')}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app


def _show_flags_bare(command: Any) -> None:
    """Typer's help puts <bool> after a flag, as if it took a value."""
    for parameter in command.get_params(command.context_class(command, **_CONTEXT)):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    for subcommand in getattr(command, "commands", {}).values():
        _show_flags_bare(subcommand)


def _run(arguments: Sequence[str]) -> None:
    root = chosen = typer.main.get_command(_app_for(arguments))
    _show_flags_bare(root)
    for word in arguments:
        chosen = getattr(chosen, "commands", {}).get(word, chosen)
    with program_wording(partial(as_flag, command_flags(chosen.params))):
        try:
            root(args=list(arguments), prog_name="rigloop")
        except RigloopError as error:
            sys.stdout.flush()
            print(for_user(f"error: {error}"), file=sys.stderr, flush=True)
            sys.exit(2 if isinstance(error, InputError) else 1)
        finally:
            sys.stdout.flush()


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit: 0 done, 2 bad input, 1 any other failure."""
    arguments = sys.argv[1:] if arguments is None else arguments
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:  # under pythonw, or some service managers
            setattr(sys, name, Path(os.devnull).open("w", encoding="utf-8"))  # noqa: SIM115
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a Windows code page lacks most symbols
    try:
        _run(arguments)
    except OSError as error:
        if error.errno == errno.ENOSPC:
            print("error: the disk is full, so the output is cut short.", file=sys.stderr)
        elif not isinstance(error, BrokenPipeError):  # as in `rigloop export | head`
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
