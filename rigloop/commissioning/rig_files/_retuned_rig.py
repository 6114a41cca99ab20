"""Carries a tuning and its pairing into a user's rig file."""

import os
from pathlib import Path

from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.rig_files._rig_tables import controller_table, group_table
from rigloop.commissioning.rig_files.wiring import REWIRED, Wiring
from rigloop.controllers.abilities import tank_model_of
from rigloop.controllers.kind import ControllerSettings
from rigloop.controllers.tank.two_tanks import TwoTanksSettings
from rigloop.files.plants.plant import Plant
from rigloop.files.toml_edit import CopyOf
from rigloop.rig.editor import RigEditor
from rigloop.rig.loops import InterlockSettings
from rigloop.rig.schema import Rig

# These describe the actuator, and go where it goes. A loop's other keys describe its measurement.
_OUTPUT_KEYS = ("output", "safe_output", "output_limits", "rate_limit")


def retune(
    editor: RigEditor, plant: Plant, tuning: Tuning, *, auto: bool, folder: Path
) -> tuple[list[str], list[str]]:
    """Edit the file, for saving in `folder`. Returns the tuned loops, and notes on the edit."""
    rig = editor.rig
    wiring = Wiring(rig, plant, tuning.inputs)
    for i, (name, donor) in enumerate(zip(wiring.loops, wiring.donors, strict=True)):
        kept = ["setpoint_weight", "derivative_weight"]
        if donor != name:
            _take_actuator(editor, name, donor)
        elif tuning.decoupler is None:
            kept += ["feedforward", "feedforward_gain"]
        old = {key: value for key, value in editor.controller(name).items() if key in kept}
        new = controller_table(tuning, i)
        editor.set(("loops", name, "controller"), old | new if new else None)
        if auto:
            editor.set(("loops", name, "mode"), "auto")
            if rig.loops[name].setpoint is None and plant.operating_point:
                editor.set(("loops", name, "setpoint"), plant.operating_point.outputs[i])
    _replace_group(editor, tuning, wiring.loops)
    for name in editor.get(("sim", "plants")) or ():
        keys = ("sim", "plants", name, "file")
        if (file := editor.get(keys)) and not Path(file).is_absolute():
            editor.set(keys, _seen_from(folder, rig.path.parent / file))
    if wiring.loops != wiring.donors or REWIRED in editor.original:
        editor.top_comment = REWIRED
    return wiring.loops, _notes(rig, wiring, tuning)


def _take_actuator(editor: RigEditor, name: str, donor: str) -> None:
    """Loop `name` gets the output that loop `donor` had, with that output's safeguards."""
    for key in _OUTPUT_KEYS:
        editor.set(("loops", name, key), CopyOf(("loops", donor, key)))
    for key in ("trip_high", "trip_low"):
        if editor.get(("loops", name, key, "output")) is not None:
            editor.set(("loops", name, key, "output"), None)
    # An interlock may guard the measurement or the actuator, so both loops need it. Its `output`
    # is a value of the actuator, and goes only with that.
    own, gained = editor.rig.loops[name].interlocks, editor.rig.loops[donor].interlocks
    outputs: dict[InterlockSettings, float | None]
    outputs = {each.model_copy(update={"output": None}): None for each in own}
    outputs |= {each.model_copy(update={"output": None}): each.output for each in gained}
    if outputs:
        tables = [e.model_dump(exclude_defaults=True) | {"output": u} for e, u in outputs.items()]
        editor.set(("loops", name, "interlocks"), None)
        editor.set(("loops", name, "interlocks"), tables)


def _replace_group(editor: RigEditor, tuning: Tuning, loops: list[str]) -> None:
    old = [name for name, group in editor.rig.groups.items() if group.loops[0] in loops]
    for name in old:
        editor.set(("groups", name), None)
    if old and not editor.get(("groups",)):
        editor.set(("groups",), None)
    if table := group_table(tuning, loops):
        name = old[0] if old else "tuned"
        while editor.get(("groups", name)):
            name += "_"
        editor.set(("groups", name), table)


def _notes(rig: Rig, wiring: Wiring, tuning: Tuning) -> list[str]:
    notes = list(wiring.notes)
    together = tuning.controller or tuning.decoupler is not None
    for name, donor in zip(wiring.loops, wiring.donors, strict=True):
        own, other = rig.loops[name], rig.loops[donor]
        if name != donor:
            note = f"Loop {name} now drives {other.output}, not {own.output}."
            if own.trip_high or own.trip_low:
                note += f" Its trips now put {other.output} to its safe_output: check that."
            if own.interlocks or other.interlocks:
                note += f" It keeps its interlocks, and gains those of loop {donor}."
            notes.append(note)
        if own.feedforward and (name != donor or together):
            notes.append(f"Loop {name}'s feedforward no longer fits, and is removed.")
        if own.controller and not own.controller.LINEAR:
            notes.append(_loss_of(name, own.controller))
        if own.setpoint_ramp or other.rate_limit:
            notes.append(f"The simulation leaves out loop {name}'s ramp or rate limit.")
    for name, group in rig.groups.items():
        if group.law and group.loops[0] in wiring.loops:
            notes.append(f"The law {group.law} of groups.{name} is removed.")
    if wiring.with_kept_weights(tuning).loops != tuning.loops:
        notes.append("The rig keeps its setpoint and derivative weights; the tuning has none.")
    return notes


def _loss_of(loop: str, controller: ControllerSettings) -> str:
    note = f"Loop {loop} loses its {controller.kind} controller"
    note += ", and with it the plausibility monitor's trip." if tank_model_of(controller) else "."
    if isinstance(controller, TwoTanksSettings):
        note += " A PID can overflow the upper tank: guard it with an interlock or output_limits."
    return note


def _seen_from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file, folder)).as_posix()
    except ValueError:  # on another drive
        return file.resolve().as_posix()
