"""Writes a tuning as a rig file that `rigloop run` takes."""

from os import PathLike
from pathlib import Path
from typing import Any

from rigloop._errors import RigloopError
from rigloop.commissioning.linear.loop_checks import paired_plant
from rigloop.commissioning.linear.stability import is_stable
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.rig_files._new_rig import new_rig_text
from rigloop.commissioning.rig_files._retuned_rig import retune
from rigloop.commissioning.rig_files._rig_tables import sampling_warnings
from rigloop.files.plants.plant import Plant, as_plant
from rigloop.files.text import check_free
from rigloop.rig.editor import RigEditor


def write_tuned_rig(
    plant: Plant | Any,
    tuning: Tuning,
    path: str | PathLike[str],
    *,
    rig: str | PathLike[str] | None = None,
    auto: bool = False,
    overwrite: bool = False,
) -> list[str]:
    """Write a rig file with the tuning in seconds, and return what its user must know.

    It is a copy of the file `rig`, whose signals have the plant's names; `auto` starts the tuned
    loops in auto. Without `rig` it is a new file that simulates the plant. A tuning that is
    unstable, as it is, once sampled or within the plant file's errors, is a RigloopError, and
    nothing is written.
    """
    plant, path = as_plant(plant), Path(path)
    check_free(path, overwrite=overwrite)
    tuning = tuning.for_plant(plant)
    # Checked again, since a Tuning may be made by hand or for another plant.
    if not is_stable(paired_plant(plant, tuning.inputs), tuning.feedback()):
        raise RigloopError(
            "The tuning is unstable, so no rig file is written. Try another pairing or method."
        )
    if rig is None:
        text, duration = new_rig_text(plant, tuning)
        editor = RigEditor(path, text.encode())
        loops = list(editor.rig.loops)
        notes = [
            f"Try it with: rigloop simulate {path} --duration {duration}",
            "For a real PLC, correct every line marked FILL IN, and add trips.",
        ]
    else:
        editor = RigEditor(Path(rig))
        loops, notes = retune(editor, plant, tuning, auto=auto, folder=path.parent)
    tuned = editor.checked(path)
    notes += sampling_warnings(plant, tuning, tuned, loops)
    if waiting := ", ".join(name for name in loops if tuned.loops[name].mode == "manual"):
        notes.append(f"Starting in manual, as before: {waiting}. `auto=True` changes that.")
    return notes + editor.save(path)[1]
