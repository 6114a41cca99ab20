"""`rigloop autotune` for several loops: `experiment steps`, `pair`, `tune` and `robust` in turn."""

from dataclasses import replace

from rigloop._errors import RigloopError
from rigloop.autotune.several_loops import JointTuning
from rigloop.cli._experiment_options import WriteOptions
from rigloop.cli._experiment_session import Session, fitting
from rigloop.cli._output import (
    confirmed,
    note,
    print_json,
    print_table,
    print_text,
    progress_bar,
    warn,
)
from rigloop.cli._tune import print_tuning
from rigloop.commissioning.experiment_results import plant_found
from rigloop.commissioning.linear.loop_checks import pairing_text
from rigloop.commissioning.rig_files.tuned_rig import write_tuned_rig
from rigloop.commissioning.robust.suggestion import suggested_weights
from rigloop.files.plants.plant_file import write_plant
from rigloop.files.reports import fits as shown
from rigloop.rig.schema import Rig
from rigloop.runtime.experiments.plans import Choices, plan_steps


def tune_together(
    rig: Rig,
    choices: Choices,
    session: Session,
    writing: WriteOptions,
    *,
    ms: float,
    pi: bool,
    yes: bool,
) -> None:
    run = plan_steps(rig, choices)
    log = session.perform(run)
    plant_file = log.with_name(f"{log.stem}-plant.toml")
    with fitting(log):
        plant, fit = plant_found(run)
        plant = replace(plant, weights=suggested_weights(plant))
        warnings = [*run.experiment.warnings, *fit.warnings]
        write_plant(plant, plant_file, comment=session.comment(run, log, warnings))
        note(f"Wrote {plant_file}.")
        with progress_bar("Tuning") as progress:
            found = JointTuning(plant, rig, ms, pi, progress)
    warnings = list(dict.fromkeys([*warnings, *found.warnings]))
    tuning, rewired = found.tuning, found.rewired
    if session.as_json:
        files = {"log": str(log), "plant": str(plant_file)}
        print_json(found.as_dict() | {"model": fit.as_dict(), "warnings": warnings} | files)
    else:
        print_table(*shown.steps_table(fit))
        print_tuning(plant, [found.response])
        print_text(found.robust.verdict)
    warn(warnings)
    if not found.stable:
        raise RigloopError(f"the test cannot vouch for these loops, so {rig.path} is unchanged.")

    flags = f"--method optimal --ms {ms:g}{' --pi' * pi} --rig {rig.path} --output NEW.toml"
    by_hand = f"{rig.path} is unchanged. For a tuned copy: rigloop tune {plant_file} {flags}"
    pairing = f"the loops must be paired anew: {pairing_text(plant, tuning.inputs)}"
    if not (writing.write or confirmed(f"Write these settings into {rig.path}?")):
        note(f"Note that {pairing}.\n{by_hand}" if rewired else by_hand)
    elif rewired and not (yes or confirmed(f"For this, {pairing}. Do you agree?")):
        raise RigloopError(f"{pairing}, which needs --yes. {by_hand}")
    else:
        notes = write_tuned_rig(
            plant, tuning, rig.path, rig=rig.path, auto=writing.auto, overwrite=True
        )
        note("\n".join([f"Wrote the controllers into {rig.path}.", *notes]))
