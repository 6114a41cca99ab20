"""`rigloop autotune`: chooses among one loop or several, and a running rig or a stopped one."""

from typing import Annotated

import typer

from rigloop._errors import InputError
from rigloop.autotune.plan import plan_autotune
from rigloop.autotune.request import DEFAULT_MS, LEAST_MS, MOST_MS, Request
from rigloop.cli._autotune_remote import tune_in_service
from rigloop.cli._autotune_report import show
from rigloop.cli._experiment_options import (
    AutoFlag,
    OperatingPointOptions,
    WriteFlag,
    size_in_range,
)
from rigloop.cli._experiment_session import Session, check_auto, offer
from rigloop.cli._live import RigArgument
from rigloop.cli._options import with_option_groups
from rigloop.cli._output import JsonFlag, note
from rigloop.rig.reader import read_rig
from rigloop.runtime.engine.commands import validated
from rigloop.runtime.experiments.plans import Choices
from rigloop.runtime.experiments.selection import choose_loops
from rigloop.runtime.web.client import is_running
from rigloop.workers import WorkerPool


def _ms(value: float) -> float:
    if not LEAST_MS <= value <= MOST_MS:
        raise typer.BadParameter(f"give {LEAST_MS:g} (gentle) to {MOST_MS:g} (fast).")
    return value


@with_option_groups
def command(
    rig_file: RigArgument,
    *,
    loop: Annotated[
        list[str] | None,
        typer.Option("--loop", metavar="NAME", help="A loop to tune; once for each. Default: all."),
    ] = None,
    pi: Annotated[bool, typer.Option("--pi", help="Use no derivative.")] = False,
    ms: Annotated[
        float, typer.Option(callback=_ms, help="The sensitivity peak: 1.3 is gentle, 2 is fast.")
    ] = DEFAULT_MS,
    write: WriteFlag = False,
    auto: AutoFlag = False,
    yes: Annotated[
        bool,
        typer.Option("--yes", help="Agree to draining a tank in service, and to a new pairing."),
    ] = False,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="INPUT=VALUE", help="Start from this value. Default: as found."),
    ] = None,
    size: Annotated[
        float | None,
        typer.Option(
            metavar="PERCENT",
            callback=lambda value: value if value is None else size_in_range(value),
            help="The test's moves, in % of the input's range. Default: sized as it goes.",
        ),
    ] = None,
    session: Session,
    as_json: JsonFlag = False,
) -> None:
    """Test a loop, fit a model, tune it, and keep the settings if a live trial bears them out.

    If the rig is running, this works through that run, and the other loops carry on.
    """
    rig = read_rig(rig_file)
    loops = choose_loops(rig, loop or ())
    running = is_running(rig_file, sim=session.sim)
    if len(loops) > 1 and running:
        raise InputError(
            f"{rig_file}: a running rig is tuned one loop at a time. Choose a --loop: "
            f"{', '.join(loops[:24])}. To tune them together, stop the rig."
        )
    if len(loops) > 1:
        from rigloop.cli._autotune_chain import tune_together

        choices = session.choices(OperatingPointOptions(loops, at, size or Choices.size))
        flags = {"pi": pi, "write": write, "auto": auto, "yes": yes, "as_json": as_json}
        tune_together(rig, choices, session, ms=ms, **flags)
        return
    if len(at or ()) > 1:
        raise InputError("--at: one loop has one input. Give it once.")
    (name,) = loops
    check_auto(rig.loops[name].setpoint, auto)
    times = {"time_scale": session.time_scale, "time_limit": session.time_limit}
    try:
        request = validated(Request, {"ms": ms, "pi": pi, "at": at or [], "size": size, **times})
    except InputError as error:
        raise InputError(f"--{str(error).replace('time_', 'time-', 1)}") from None
    if running:
        outcome = tune_in_service(rig, name, request, session, yes=yes)
    else:
        with WorkerPool() as workers:
            run = plan_autotune(rig, name, request, workers)
            log, test = session.perform(run), run.experiment
        outcome = {"result": test.result, "warnings": test.warnings, "seconds": test.time}
        outcome["log"] = str(log)
    show(rig, name, outcome, as_json=as_json)
    if not running:
        note("The outputs are safe.")
    offer(rig_file, name, outcome["result"]["settings"], write=write, auto=auto)
