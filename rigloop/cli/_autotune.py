"""`rigloop autotune`: chooses among one loop or several, and a running rig or a stopped one."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from rigloop._errors import InputError
from rigloop.autotune.plan import plan_autotune
from rigloop.autotune.request import DEFAULT_MS, LEAST_MS, MOST_MS, Request
from rigloop.cli._autotune_remote import tune_in_service
from rigloop.cli._experiment_options import OperatingPointOptions, WriteOptions, size_in_range
from rigloop.cli._experiment_session import Session, duration_text
from rigloop.cli._options import RigArgument, between, with_option_groups
from rigloop.cli._output import note, print_json, print_table, print_text, warn
from rigloop.rig.reader import read_rig
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.commands import validated
from rigloop.runtime.experiments.plans import Choices
from rigloop.runtime.experiments.selection import choose_loops
from rigloop.runtime.web.client import is_running
from rigloop.workers import WorkerPool

_ms = between(LEAST_MS, MOST_MS, f"give {LEAST_MS:g} (gentle) to {MOST_MS:g} (fast).")

# key: (label, unit). {y} is the measurement's unit and {u} the output's.
_ROWS = {
    "k": ("k", ""),
    "ti": ("ti", "s"),
    "td": ("td", "s"),
    "setpoint_weight": ("Setpoint weight", ""),
    "ms": ("Sensitivity peak", ""),
    "gain_margin": ("Gain margin", ""),
    "delay_margin": ("Delay margin", "s"),
    "overshoot": ("Overshoot", "%"),
    "settling_time": ("Settling time", "s"),
    "load_peak": ("Peak after a unit load", "{y}"),
    "load_iae": ("IAE after a unit load", "{y} s"),
    "output_noise": ("Noise on the output, rms", "{u}"),
}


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
    writing: WriteOptions,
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
            callback=size_in_range,
            help="The test's moves, in % of the input's range. Default: sized as it goes.",
        ),
    ] = None,
    session: Session,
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
        tune_together(rig, choices, session, writing, ms=ms, pi=pi, yes=yes)
        return
    if len(at or ()) > 1:
        raise InputError("--at: one loop has one input. Give it once.")
    (name,) = loops
    writing.check(rig.loops[name])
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
    _show(rig, name, outcome, as_json=session.as_json)
    if not running:
        note("The outputs are safe.")
    writing.offer(rig_file, name, outcome["result"]["settings"])


def _show(rig: Rig, loop: str, outcome: Mapping[str, Any], *, as_json: bool) -> None:
    """`outcome` has the `result`, its `warnings`, the `seconds` that it took, and the `log`."""
    result = outcome["result"]
    warnings = [*outcome["warnings"], *result["warnings"]]
    after, before, trial = result["choices"][result["tried"]], result["before"], result["trial"]
    if as_json:
        from rigloop.autotune.json_report import json_report

        more = {"warnings": warnings, "seconds": outcome["seconds"], "log": outcome["log"]}
        print_json(json_report(rig, loop, result) | more)
    else:
        units = {"y": rig.signals[rig.loops[loop].measure].unit, "u": rig.output_unit(loop)}
        columns = {"Before": before, "After": after} if before else {"After": after}
        values = [each["settings"] | each for each in columns.values()]
        rows = [
            [label, *(each.get(key) for each in values), unit.format(**units).strip()]
            for key, (label, unit) in _ROWS.items()
            if key in values[-1]
        ]
        print_text(result["summary"], end="\n\n")
        print_table(["Predicted", *columns, "Unit"], rows)
        if before and not before.get("stable", True):
            print_text("On this model, the old settings are unstable.")
        print_text(
            f"The live trial missed its prediction by {trial['mismatch']:.0%}, where "
            f"{trial['allowed']:.0%} is allowed. It all took {duration_text(outcome['seconds'])}.",
        )
    warn(warnings)
