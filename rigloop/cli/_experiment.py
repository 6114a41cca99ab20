from dataclasses import asdict
from pathlib import Path
from typing import Annotated, cast

import typer

from rigloop._errors import InputError, RigloopError
from rigloop.cli._experiment_options import OperatingPointOptions, WriteOptions
from rigloop.cli._experiment_session import Session, fitting, require_new
from rigloop.cli._options import (
    ForceFlag,
    RigArgument,
    RuleOption,
    keep_apart,
    not_negative,
    with_option_groups,
)
from rigloop.cli._output import note, print_json, warn
from rigloop.cli._results import print_relay_fit, print_steps_fit, print_tank_fit
from rigloop.cli._roma import print_roma
from rigloop.commissioning import experiment_results as results
from rigloop.commissioning import tank_results
from rigloop.control.relay_rules import DEFAULT_RELAY_RULE, relay_settings
from rigloop.files.plants.plant_file import write_plant
from rigloop.identification.experiments.relay_test import RelaySet, RelayTest
from rigloop.rig.reader import read_rig
from rigloop.runtime.experiments.plans import plan_relay, plan_steps
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.runtime.experiments.tank_plan import plan_fill_drain

app = typer.Typer(
    no_args_is_help=True,
    help="Run a live test on the rig or its simulator, inside its limits, trips and watchdog.",
)


@app.command("fill-drain")
@with_option_groups
def fill_drain(
    rig_file: RigArgument,
    *,
    loop: Annotated[str | None, typer.Option(metavar="NAME", help="The tank's loop.")] = None,
    top: Annotated[
        float | None,
        typer.Option(metavar="LEVEL", help="Fill to this. Default: 85 % of the way to trip_high."),
    ] = None,
    writing: WriteOptions,
    session: Session,
) -> None:
    """Fill and drain a tank, fit its model, and offer to put that in the rig file."""
    choices = session.choices(OperatingPointOptions([loop] if loop else None))
    run = plan_fill_drain(read_rig(rig_file), choices, top=top)
    writing.check(run.rig.loops[run.loops[0]])
    saved = session.perform(run)
    with fitting(saved):
        test = tank_results.TankTest(run.rig, run.loops[0], run.experiment, run.log())
        fit = tank_results.tank_found(test)
    warnings = [*run.experiment.warnings, *fit.warnings]
    if session.as_json:
        print_json(fit.as_dict() | {"warnings": warnings, "log": str(saved)})
    else:
        print_tank_fit(fit, shaped=bool(test.asked and test.asked.shape))
    warn(warnings)
    keys, notes = tank_results.tank_controller(test, fit)
    warn(notes)
    writing.offer(rig_file, run.loops[0], keys)


@app.command()
@with_option_groups
def steps(
    rig_file: RigArgument,
    *,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="PLANT.toml", help="Default: RIG-plant.toml, beside the rig."
        ),
    ] = None,
    force: ForceFlag = False,
    point: OperatingPointOptions,
    session: Session,
) -> None:
    """Step each input in turn, wait for steady state, and write a plant file."""
    choices = session.choices(point)
    run = plan_steps(read_rig(rig_file), choices)
    output = output or rig_file.with_name(f"{rig_file.stem}-plant.toml")
    keep_apart(output, rig_file=rig_file, log=session.log)
    require_new(output, "--output", force=force)
    saved = session.perform(run)
    with fitting(saved):
        plant, fit = results.plant_found(run)
    warnings = [*run.experiment.warnings, *fit.warnings]
    write_plant(plant, output, comment=session.comment(run, saved, warnings), overwrite=force)
    if session.as_json:
        print_json(fit.as_dict() | {"warnings": warnings, "log": str(saved), "plant": str(output)})
    else:
        print_steps_fit(fit)
    warn(warnings)
    following = f"tune {output} --rig {rig_file} --output NEW.toml"
    note(f"Wrote {output}. Next: rigloop {f'pair {output}' if run.loops[1:] else following}")


@app.command()
@with_option_groups
def relay(
    rig_file: RigArgument,
    *,
    point: OperatingPointOptions,
    input: Annotated[str | None, typer.Option(metavar="SIGNAL", help="What to switch.")] = None,
    output: Annotated[str | None, typer.Option(metavar="SIGNAL", help="What to watch.")] = None,
    hysteresis: Annotated[
        float | None,
        typer.Option(
            metavar="H",
            callback=not_negative,
            help="In the output's unit. Default: from the noise.",
        ),
    ] = None,
    delay: Annotated[
        float | None,
        typer.Option(metavar="S", callback=not_negative, help="Delay each switch by S seconds."),
    ] = None,
    rule: RuleOption = DEFAULT_RELAY_RULE,
    writing: WriteOptions,
    session: Session,
) -> None:
    """Tune one loop from a relay cycle. With several loops, run every test and give ROmA."""
    choices = session.choices(point)
    rig = read_rig(rig_file)
    run = plan_relay(rig, choices, input=input, output=output, hysteresis=hysteresis, delay=delay)
    test = run.experiment
    own_path = isinstance(test, RelayTest) and test.input == test.output
    if (writing.write or writing.auto) and not own_path:
        raise InputError("--write and --auto are for one loop as it is wired. Choose it by --loop.")
    writing.check(rig.loops[run.loops[0]])
    if isinstance(test, RelaySet):
        note(f"{test.tests_planned} relay tests, for ROmA. To tune one loop, choose it by --loop.")
    saved = session.perform(run)
    if isinstance(test, RelaySet):
        _show_roma(cast(ExperimentRun[RelaySet], run), saved, session.as_json)
        return
    with fitting(saved):
        fit = results.relay_found(cast(ExperimentRun[RelayTest], run))
    settings = relay_settings(fit.ku, fit.period, rule=rule)
    warnings = [*test.warnings, *fit.warnings, *results.relay_warnings(test)]
    if session.as_json:
        chosen = settings._asdict() | {"rule": rule} if fit.near_crossover else None
        more = {"settings": chosen, "delay": test.delay or 0.0, "log": str(saved)}
        print_json(asdict(fit) | more | {"warnings": warnings})
    else:
        path = f"{test.loops[test.input].input} to {test.loops[test.output].output}"
        print_relay_fit(fit, rule, path)
    warn(warnings)
    if not fit.near_crossover:
        raise RigloopError("this cycle gives no settings. Give a larger --size or --delay.")
    if own_path:
        writing.offer(rig_file, run.loops[0], results.pid_controller(settings))


def _show_roma(run: ExperimentRun[RelaySet], saved: Path, as_json: bool) -> None:
    with fitting(saved):
        roma = results.roma_found(run)
    warnings = [*roma.warnings, *run.experiment.warnings]
    if as_json:
        print_json(roma.as_dict() | {"warnings": warnings, "log": str(saved)})
    else:
        print_roma(results.signal_names(run), roma)
    warn(warnings)
