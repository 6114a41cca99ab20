"""`rigloop experiment fill-drain`."""

from typing import Annotated

import typer

from rigloop.cli._experiment_options import AutoFlag, OperatingPointOptions, WriteFlag
from rigloop.cli._experiment_session import Session, check_auto, fitting, offer
from rigloop.cli._live import RigArgument
from rigloop.cli._option_groups import with_option_groups
from rigloop.cli._output import JsonFlag, print_json, warn
from rigloop.cli._results import print_tank_fit
from rigloop.commissioning import tank_results as results
from rigloop.rig.reader import read_rig
from rigloop.runtime.experiments.tank_plan import plan_fill_drain


@with_option_groups
def fill_drain(
    rig_file: RigArgument,
    *,
    loop: Annotated[str | None, typer.Option(metavar="NAME", help="The tank's loop.")] = None,
    top: Annotated[
        float | None,
        typer.Option(metavar="LEVEL", help="Fill to this. Default: 85 % of the way to trip_high."),
    ] = None,
    write: WriteFlag = False,
    auto: AutoFlag = False,
    session: Session,
    as_json: JsonFlag = False,
) -> None:
    """Fill and drain a tank, fit its model, and offer to put that in the rig file."""
    choices = session.choices(OperatingPointOptions([loop] if loop else None))
    run = plan_fill_drain(read_rig(rig_file), choices, top=top)
    check_auto(run.rig.loops[run.loops[0]].setpoint, auto)
    saved = session.perform(run)
    with fitting(saved):
        test = results.TankTest.of(run.rig, run.loops[0], run.experiment, run.log())
        fit = results.tank_found(test)
    warnings = [*run.experiment.warnings, *fit.warnings]
    if as_json:
        print_json(fit.as_dict() | {"warnings": warnings, "log": str(saved)})
    else:
        print_tank_fit(fit, shaped=bool(test.asked and test.asked.shape))
    warn(warnings)
    keys, notes = results.tank_controller(test, fit)
    warn(notes)
    offer(rig_file, run.loops[0], keys, write=write, auto=auto)
