"""`rigloop identify`."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from rigloop._errors import InputError, for_user, suggest
from rigloop.cli._identify_tank import tank
from rigloop.cli._log_options import (
    File,
    LogOptions,
    Names,
    keep_apart,
    option,
    quoted,
    read_chosen,
    tell,
)
from rigloop.cli._option_groups import with_option_groups
from rigloop.cli._output import (
    JsonFlag,
    ReportOption,
    errors_in,
    note,
    print_table,
    print_text,
)
from rigloop.cli._relay_rule import RuleOption, relay_rule
from rigloop.control.relay_rules import DEFAULT_RELAY_RULE, relay_settings
from rigloop.files.logs.names import bare_name
from rigloop.files.plants.plant_file import write_plant
from rigloop.files.reports import fits as shown
from rigloop.identification.linear.relay_fit import fit_relay
from rigloop.identification.linear.step_fit import fit_steps

app = typer.Typer(help="Fit a model to a log.", no_args_is_help=True)
app.command()(tank)


@app.command()
@with_option_groups
def steps(
    file: File,
    layout: LogOptions,
    order: Annotated[
        int | None, typer.Option(min=1, max=2, help="This many lags in every path, and no zeros.")
    ] = None,
    plant: Annotated[Path | None, option("--plant", "FILE.toml", "Write a plant file.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the plant file.")] = False,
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
    keep_apart(report, file, plant)
    keep_apart(plant, file)
    if plant and plant.exists() and not force:
        raise InputError(f"{plant}: already exists. Choose another name, or add --force.")
    log = read_chosen(file, "steps", layout, setpoints=setpoints or ())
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
    tell(log, fit.as_dict(), as_json)
    if not as_json:
        print_table(*shown.steps_table(fit))
        print_text(shown.steps_verdict(fit))
    if plant and fitted:
        lines = [f"Fitted to {file.name}. {shown.steps_verdict(fit)}", *fit.warnings]
        write_plant(fitted, plant, comment=for_user("\n".join(lines)), overwrite=force)
        note(f"Wrote {plant}")
    if report:
        shown.write_steps_report(fit, report, file.name)
        note(f"Wrote {report}")
    name = quoted(plant or "plant.toml")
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
            example = quoted(f"{names[0]}=0")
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
    keep_apart(report, file)
    rule = relay_rule(rule)
    log = read_chosen(file, "relay", layout)
    with errors_in(file, ValueError):
        fit = fit_relay(log.time, log.inputs, log.outputs)
    settings = relay_settings(fit.ku, fit.period, rule=rule)._asdict() | {"rule": rule}
    tell(log, asdict(fit) | {"settings": settings if fit.near_crossover else None}, as_json)
    if not as_json:
        print_table(*shown.relay_table(fit))
        if fit.near_crossover:
            print_table(*shown.settings_table(fit, rule))
    if report:
        shown.write_relay_report(fit, log, report, file.name)
        note(f"Wrote {report}")
    if fit.near_crossover:
        keys = " ".join(f"--tuning {key}={settings[key]:.4g}" for key in ("k", "ti", "td"))
        note(f"Next: rigloop set RIG LOOP {keys}")
    else:
        columns = f"--input {quoted(log.input_names[0])} --output {quoted(log.output_names[0])}"
        pace = f" --dt {layout.dt:g}" if layout.dt else ""
        note(f"Next: rigloop identify steps {quoted(file)} {columns}{pace} --plant plant.toml")
