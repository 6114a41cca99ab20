"""The linear controller that a rig file runs on a plant, with the lag that its scans add."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.tuning import StateSpace, Tuning
from rigloop.commissioning.rig_files._rig_tables import hold_time, scans_of
from rigloop.commissioning.rig_files.wiring import recorded_input_notes
from rigloop.control.linear.pid import LoopTuning
from rigloop.control.linear.transfer import Transfer, TransferMatrix
from rigloop.controllers.pid import PidSettings
from rigloop.files.logs.names import recorded_name
from rigloop.files.plants.plant import Plant
from rigloop.rig.loops import GroupSettings
from rigloop.rig.schema import Rig

# Above this loop gain at half the scan rate, a delay is a poor model of sampling.
_MOST_GAIN_AT_NYQUIST = 0.2


def rig_controller(plant: Plant, rig: Rig) -> tuple[TransferMatrix, list[str]]:
    """K in the plant's order and time unit, with every loop in auto, and warnings about it."""
    places, warnings = _places(plant, rig)
    cells = [[Transfer() for _ in plant.outputs] for _ in plant.inputs]
    for (driven, measured), law in _laws(rig, list(places)).items():
        cells[places[driven][1]][places[measured][0]] = law
    K = TransferMatrix(cells).scaled_time(1 / plant.seconds_per_unit)
    for name, (output, _) in places.items():
        nyquist = math.pi / hold_time(rig, name) * plant.seconds_per_unit
        gain = abs((plant.G.response(nyquist) @ K.response(nyquist))[0, output, output])
        if gain > _MOST_GAIN_AT_NYQUIST:
            is_pulsed = hold_time(rig, name) > rig.loops[name].period
            rate, key = ("relay's", "output's cycle") if is_pulsed else ("scan", "period")
            warnings.append(
                f"loops.{name}: its gain is still {gain:.2g} at half the {rate} rate, so these "
                f"figures are rough. Shorten its {key}, and check with `rigloop simulate`."
            )
    return K, warnings


def _places(plant: Plant, rig: Rig) -> tuple[dict[str, tuple[int, int]], list[str]]:
    """For each loop that acts on the plant, the index of its output and input; and notes."""

    def index(names: tuple[str, ...], *wanted: str) -> int | None:
        exact = (names.index(name) for name in wanted if name in names)
        loose = (i for w in wanted for i, name in enumerate(names) if _plain(name) == _plain(w))
        return next(exact, next(loose, None))

    notes = recorded_input_notes(plant, rig)
    recorded = {name: j for j, name in enumerate(plant.inputs)}
    found = {
        name: (
            index(plant.outputs, loop.measure, recorded_name(name, "measure"), name),
            recorded.get(
                recorded_name(name, "output"),
                index(plant.inputs, loop.output, loop.output.removeprefix("loops.")),
            ),
        )
        for name, loop in rig.loops.items()
    }
    places = {name: (i, j) for name, (i, j) in found.items() if i is not None and j is not None}
    size = len(plant.outputs)
    if sorted(i for i, _ in places.values()) == list(range(size)):
        return places, notes
    in_order = all({i, j} <= {at, None} for at, (i, j) in enumerate(found.values()))
    if in_order and len(found) == size == len(plant.inputs):
        pairs = zip(found, plant.outputs, plant.inputs, strict=True)
        listed = "; ".join(f"loops.{name} holds {y} with {u}" for name, y, u in pairs)
        warning = f"The rig's signals lack the plant's names, so they are taken in order: {listed}."
        return {name: (at, at) for at, name in enumerate(found)}, [warning]
    wired = "; ".join(f"{loop.measure} by {loop.output}" for loop in list(rig.loops.values())[:20])
    raise InputError(
        f"{rig.path}: each of the plant's outputs ({', '.join(plant.outputs)}) needs one loop that "
        f"moves one of its inputs ({', '.join(plant.inputs)}), and the rig holds "
        f"{wired or 'nothing'}. Give the plant's inputs and outputs the names of the rig's signals."
    )


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _laws(rig: Rig, names: list[str]) -> dict[tuple[str, str], Transfer]:
    """From each loop's error to each loop's output, in seconds, with the lag of the scan."""
    laws: dict[tuple[str, str], Transfer] = {}
    for title, group in rig.groups.items():
        if not set(group.loops) & set(names):
            continue
        if outside := [name for name in group.loops if name not in names]:
            raise InputError(
                f"{rig.path}: groups.{title}: the plant lacks the signals of loops.{outside[0]}. "
                "Give a plant that covers the whole group."
            )
        if group.law:
            raise InputError(f"{rig.path}: groups.{title}: a law in Python has no linear model.")
        matrix = _feedback(rig, group.loops, group)
        for i, driven in enumerate(group.loops):
            laws |= {(driven, measured): matrix[i, j] for j, measured in enumerate(group.loops)}
    alone = [name for name in names if (name, name) not in laws]
    return laws | {(name, name): _feedback(rig, [name])[0, 0] for name in alone}


def _feedback(rig: Rig, loops: Sequence[str], group: GroupSettings | None = None) -> TransferMatrix:
    """By the same model of the scan as `tune` uses."""
    scans = scans_of(rig, loops)
    tuning = partial(Tuning, method="rig", inputs=tuple(range(len(loops))), scans=scans)
    if group and (system := group.state_space):
        a, b, c, d = (np.array(m, float) for m in (system.a, system.b, system.c, system.d))
        return tuning(controller=StateSpace(a, b.reshape(len(a), len(loops)), c, d)).feedback()
    decoupler = np.array(group.decoupler, float) if group else None
    return tuning(loops=tuple(_pid(rig, name) for name in loops), decoupler=decoupler).feedback()


def _pid(rig: Rig, name: str) -> LoopTuning:
    pid = rig.loops[name].controller
    if not isinstance(pid, PidSettings):
        raise InputError(
            f"{rig.path}: loops.{name}.controller: mu needs a linear controller. "
            'Give it kind = "pid"; `rigloop tune` finds the settings.'
        )
    return pid.tuning
