"""`rigloop identify tank`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from rigloop._errors import InputError
from rigloop.cli._log_options import File, LogOptions, keep_apart, option, read_chosen, tell
from rigloop.cli._option_groups import with_option_groups
from rigloop.cli._output import (
    JsonFlag,
    ReportOption,
    errors_in,
    note,
    print_table,
    print_text,
)
from rigloop.files.logs.log import Log
from rigloop.files.reports import tank_fit as shown
from rigloop.files.toml_edit import key_lines
from rigloop.identification.samples import Floats
from rigloop.identification.tank.fit import TankFit, fit_tank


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
    keep_apart(report, file, validate)
    log = read_chosen(file, "tank", layout)
    whole = replace(layout, start=None, end=None)
    second = _signals(read_chosen(validate, "tank", whole)) if validate else None
    above = _upper_levels(file, layout, log, upper) if upper else None
    with errors_in(file, ValueError):
        fit = fit_tank(*_signals(log), validation=second, upper=above)
    tell(log, fit.as_dict(), as_json)
    if not as_json:
        print_text(shown.tank_structure(fit), end="\n\n")
        print_table(*shown.tank_table(fit), title=shown.tank_equation(fit))
        print_text(shown.tank_verdict(fit))
    if report:
        shown.write_tank_report(fit, log, report, file.name)
        note(f"Wrote {report}")
    if not as_json:
        note(_next_step(fit))


def _upper_levels(file: Path, layout: LogOptions, log: Log, name: str) -> Floats:
    """At the times of `log`."""
    if layout.loops:
        other = read_chosen(file, "tank", replace(layout, loops=[name]))
    else:
        chosen = replace(layout, inputs=list(log.input_names), outputs=[name])
        other = read_chosen(file, "tank", chosen)
    if np.array_equal(other.outputs, log.outputs, equal_nan=True):
        raise InputError(f"--upper: {name} is the level that is fitted. Choose that with --output.")
    if np.array_equal(other.time, log.time, equal_nan=True):
        return other.outputs[:, 0]
    return np.asarray(np.interp(log.time, other.time, other.outputs[:, 0], np.nan, np.nan))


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
