"""`rigloop identify`."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from rigloop._errors import InputError, errors_in, for_user, suggest
from rigloop.cli._options import (
    ForceFlag,
    JsonFlag,
    ReportOption,
    RuleOption,
    keep_apart,
    option,
    with_option_groups,
)
from rigloop.cli._output import note, print_json, warn
from rigloop.cli._results import print_relay_fit, print_steps_fit, print_tank_fit
from rigloop.control.relay_rules import DEFAULT_RELAY_RULE, relay_settings
from rigloop.files.logs.log import Kind, Log, output_at, read_log
from rigloop.files.logs.names import bare_name
from rigloop.files.plants.plant_file import write_plant
from rigloop.files.reports import fits as shown
from rigloop.files.reports.tank_fit import write_tank_report
from rigloop.files.text import check_free
from rigloop.files.toml_edit import key_lines
from rigloop.identification.linear.relay_fit import fit_relay
from rigloop.identification.linear.step_fit import fit_steps
from rigloop.identification.samples import Floats
from rigloop.identification.tank.fit import TankFit, fit_tank

app = typer.Typer(help="Fit a model to a log.", no_args_is_help=True)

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


@app.command()
@with_option_groups
def tank(
    file: File,
    layout: LogOptions,
    validate: Annotated[
        Path | None,
        option("--validate", "LOG", "Score the model on a second log, laid out alike."),
    ] = None,
    upper: Annotated[
        str | None,
        option("--upper", "COLUMN", "The level of a tank above this one; with --loop, its loop."),
    ] = None,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Fit the simplest tank model that the log supports: its shape, flow curve and second tank."""
    keep_apart(report, log=file, second_log=validate)
    log = _read(file, "tank", layout)
    whole = replace(layout, start=None, end=None)
    second = _signals(_read(validate, "tank", whole)) if validate else None
    above = _upper_levels(file, layout, log, upper) if upper else None
    with errors_in(file, ValueError):
        fit = fit_tank(*_signals(log), validation=second, upper=above)
    _tell(log, fit.as_dict(), as_json)
    if not as_json:
        print_tank_fit(fit)
    if report:
        write_tank_report(fit, log, report, file.name)
        note(f"Wrote {report}")
    if not as_json:
        note(_next_step(fit))


def _upper_levels(file: Path, layout: LogOptions, log: Log, name: str) -> Floats:
    """At the times of `log`."""
    if layout.loops:
        other = _read(file, "tank", replace(layout, loops=[name]))
    else:
        chosen = replace(layout, inputs=list(log.input_names), outputs=[name])
        other = _read(file, "tank", chosen)
    if np.array_equal(other.outputs, log.outputs, equal_nan=True):
        raise InputError(f"--upper: {name} is the level that is fitted. Choose that with --output.")
    return output_at(other, log.time)


def _next_step(fit: TankFit) -> str:
    live = "`rigloop experiment fill-drain RIG` makes a whole test, and writes the model itself."
    if fit.model is None or fit.inverted:
        return f"This log gives no model to control with. {live}"
    from rigloop.commissioning.tank_results import rig_keys

    protect = " with `upper` or `max_steady_output`," * ("upper_a" in fit.extensions)
    return (
        f"Next: put these lines in [loops.NAME.controller],{protect} and try them with "
        f"`rigloop simulate RIG`.\nOr: {live}\n{key_lines(rig_keys(fit))}"
    )


def _signals(log: Log) -> tuple[Any, Any, Any]:
    return log.time, log.inputs if log.input_names else None, log.outputs


@app.command()
@with_option_groups
def steps(
    file: File,
    layout: LogOptions,
    order: Annotated[
        int | None, typer.Option(min=1, max=2, help="This many lags in every path, and no zeros.")
    ] = None,
    plant: Annotated[Path | None, option("--plant", "FILE.toml", "Write a plant file.")] = None,
    force: ForceFlag = False,
    setpoints: Annotated[
        Names, option("--setpoint", "COLUMN", "Each output's setpoint, in a log under control.")
    ] = None,
    before: Annotated[
        Names, option("--before", "INPUT=VALUE", "An input's steady value before the first row.")
    ] = None,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Fit a linear model with delay. Repeat `--input`, `--output` or `--loop` for each signal."""
    keep_apart(report, log=file, plant_file=plant)
    keep_apart(plant, log=file)
    check_free(plant, overwrite=force)
    log = _read(file, "steps", layout, setpoints=setpoints or ())
    earlier = _earlier_inputs(before, log.input_names) if before else None
    with errors_in(file, ValueError):
        fit = fit_steps(
            log.time,
            log.inputs,
            log.outputs,
            inputs=log.input_names,
            outputs=log.output_names,
            order=order,
            setpoints=log.setpoints,
            before=earlier,
        )
        fitted = shown.fitted_plant(fit) if plant else None
    _tell(log, fit.as_dict(), as_json)
    if not as_json:
        print_steps_fit(fit)
    if plant and fitted:
        lines = [f"Fitted to {file.name}. {shown.steps_verdict(fit)}", *fit.warnings]
        write_plant(fitted, plant, comment=for_user("\n".join(lines)), overwrite=force)
        note(f"Wrote {plant}")
    if report:
        shown.write_steps_report(fit, report, file.name)
        note(f"Wrote {report}")
    name = _quoted(plant or "plant.toml")
    following = f"pair {name}" if len(fit.inputs) > 1 else f"tune {name} --method optimal"
    if len(fit.outputs) > len(fit.inputs) == 1:
        note(f"Next: repeat with one --output and --plant {name}, then rigloop {following}")
    else:
        note(f"Next: {'' if plant else f'repeat with --plant {name}, then '}rigloop {following}")


def _earlier_inputs(given: list[str], inputs: Sequence[str]) -> list[float]:
    """From NAME=VALUE, or a bare value where there is one input. NaN for an input not named."""
    values = dict.fromkeys(inputs, math.nan)
    for text in given:
        typed, _, number = (part.strip() for part in text.rpartition("="))
        names = [n for n in inputs if typed.casefold() in ("", n.casefold(), bare_name(n))]
        if len(names) != 1:
            raise InputError(f"--before {text}: name one of the inputs. {suggest(typed, inputs)}")
        if not re.fullmatch(r"[-+]?\d{0,15}[.,]?\d{1,15}", number):
            example = _quoted(f"{names[0]}=0")
            raise InputError(f"--before {text}: give a number, as in --before {example}.")
        values[names[0]] = float(number.replace(",", "."))
    return list(values.values())


@app.command()
@with_option_groups
def relay(
    file: File,
    layout: LogOptions,
    rule: RuleOption = DEFAULT_RELAY_RULE,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Find the ultimate gain and period in a relay test, and PI or PID settings."""
    keep_apart(report, log=file)
    log = _read(file, "relay", layout)
    with errors_in(file, ValueError):
        fit = fit_relay(log.time, log.inputs, log.outputs)
    settings = relay_settings(fit.ku, fit.period, rule=rule)._asdict() | {"rule": rule}
    _tell(log, asdict(fit) | {"settings": settings if fit.near_crossover else None}, as_json)
    if not as_json:
        print_relay_fit(fit, rule)
    if report:
        shown.write_relay_report(fit, log, report, file.name)
        note(f"Wrote {report}")
    if fit.near_crossover:
        keys = " ".join(f"--tuning {key}={settings[key]:.4g}" for key in ("k", "ti", "td"))
        note(f"Next: rigloop set RIG LOOP {keys}")
    else:
        columns = f"--input {_quoted(log.input_names[0])} --output {_quoted(log.output_names[0])}"
        pace = f" --dt {layout.dt:g}" if layout.dt else ""
        note(f"Next: rigloop identify steps {_quoted(file)} {columns}{pace} --plant plant.toml")


def _read(file: Path, kind: Kind, layout: LogOptions, **more: Any) -> Log:
    given = {key: value for key, value in asdict(layout).items() if value is not None}
    log = read_log(file, kind=kind, **given, **more)
    note(
        f"{file.name}: {len(log.time)} rows; time: {log.time_name or '--dt'}; "
        f"input: {', '.join(log.input_names) or 'none'}; output: {', '.join(log.output_names)}"
    )
    return log


def _tell(log: Log, result: dict[str, Any], as_json: bool) -> None:
    result["warnings"] = [*log.warnings, *result["warnings"]]
    warn(result["warnings"])
    if as_json:
        print_json(result)


def _quoted(word: object) -> str:
    """As it must be typed. Double quotes work in cmd, PowerShell and bash alike."""
    return str(word) if re.fullmatch(r"[\w./\\:=+-]+", str(word)) else f'"{word}"'
