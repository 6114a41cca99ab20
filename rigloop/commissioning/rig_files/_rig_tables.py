"""A tuning as the tables of a rig file, in seconds, and its stability once it is sampled."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rigloop._errors import RigloopError
from rigloop.commissioning.linear.loop_checks import paired_plant
from rigloop.commissioning.linear.stability import is_stable
from rigloop.commissioning.linear.tuning import DESIGNS, Tuning
from rigloop.commissioning.linear.uncertainty import Uncertainty
from rigloop.control.linear.feedback import frequencies_for, sensitivity_peak
from rigloop.control.linear.pid import Scan
from rigloop.control.linear.transfer import TransferMatrix
from rigloop.control.rounding import significant
from rigloop.files.plants.plant import SECONDS_PER_UNIT, Plant
from rigloop.rig.loops import SHORTEST_PERIOD
from rigloop.rig.schema import Rig

# Sampling may raise the sensitivity peak by this factor without a warning.
_HARMLESS = 1.25
_DIGITS = 6


def controller_table(tuning: Tuning, loop: int) -> dict[str, Any]:
    """[loops.NAME.controller], or nothing under a state-space controller."""
    if tuning.controller:
        return {}
    seconds, pid = SECONDS_PER_UNIT[tuning.time_unit], tuning.loops[loop]
    table: dict[str, Any] = {"kind": "pid", "k": significant(pid.k, _DIGITS)}
    if pid.ti:
        table["ti"] = significant(pid.ti * seconds, _DIGITS)
    if pid.td:
        table.update(td=significant(pid.td * seconds, _DIGITS), form=pid.form, filter=pid.filter)
    return table | {key: value for key, value in pid.settings().items() if key.endswith("_weight")}


def group_table(tuning: Tuning, loops: Sequence[str]) -> dict[str, Any]:
    """[groups.NAME], or nothing for independent loops. Matrices keep every digit."""
    if system := tuning.controller:
        seconds, driven = SECONDS_PER_UNIT[tuning.time_unit], list(tuning.inputs)
        matrices = {
            "a": system.a / seconds,
            "b": system.b / seconds,
            "c": system.c[driven],
            "d": system.d[driven],
        }
        return {"loops": list(loops), "state_space": {k: m.tolist() for k, m in matrices.items()}}
    if tuning.decoupler is not None:
        return {"loops": list(loops), "decoupler": np.asarray(tuning.decoupler, float).tolist()}
    return {}


def sampling_warnings(plant: Plant, tuning: Tuning, rig: Rig, loops: Sequence[str]) -> list[str]:
    """Warns if the loops' scans, or a relay's cycle, raise the sensitivity peak above the tuning's.

    It is a RigloopError if the scanned loop is unstable, or the log cannot vouch for it.
    """
    G, seconds = paired_plant(plant, tuning.inputs), plant.seconds_per_unit
    tuned = tuning.feedback()
    sampled = replace(tuning, scans=scans_of(rig, loops, seconds)).feedback()
    cure = _cure(tuning.method, scans_of(rig, loops))
    if not is_stable(G, sampled):
        raise RigloopError(
            "The rig's period and filter_time would make this tuning unstable, so no rig file is "
            f"written. {cure}"
        )
    uncertainty = Uncertainty(plant, tuning.inputs)
    if uncertainty.is_known and math.isinf(uncertainty.worst_peak(sampled)):
        raise RigloopError(f"No rig file is written. {uncertainty.objection()}")
    warnings = []
    if harm := _harm(G, tuned, sampled):
        warnings.append(f"The rig's period and filter_time {harm}. {cure}")
    if slow := [name for name in loops if hold_time(rig, name) > rig.loops[name].period]:
        # A relay gives one pulse in a cycle, so at worst it acts as a scan of that length.
        scans = (
            Scan(hold_time(rig, n) / seconds, rig.loops[n].filter_time / seconds) for n in loops
        )
        pulsed = replace(tuning, scans=tuple(scans)).feedback()
        harm = _harm(G, tuned, pulsed) if is_stable(G, pulsed) else "make the loop swing"
        if harm:
            cycles = ", ".join(f"{rig.loops[n].output} ({hold_time(rig, n):g} s)" for n in slow)
            warnings.append(
                f"The figures leave out the cycle of {cycles}, which can {harm}. Shorten the "
                "cycle, or tune for a slower response, and check with `rigloop simulate`."
            )
    return warnings


def _cure(method: str, scans: Sequence[Scan]) -> str:
    slower = "a lower `ms=`" if method == "optimal" else "`closed_loop_time=`"
    if method in DESIGNS:
        slower = "a longer `delay` under [weights]"
    faster = "Shorten the loops' period or filter_time"
    if all(scan.period <= SHORTEST_PERIOD and not scan.filter_time for scan in scans):
        faster = f"No period can be under {SHORTEST_PERIOD:g} s: check the plant's time_unit"
    return f"{faster}, or tune for a slower response, by {slower}."


def _harm(G: TransferMatrix, tuned: TransferMatrix, run: TransferMatrix) -> str | None:
    """What the controller as it is `run` does to the sensitivity peak, if that matters."""
    omega = frequencies_for(G, tuned)
    before, after = (sensitivity_peak(G.response(omega), K.response(omega)) for K in (tuned, run))
    if after < _HARMLESS * before:
        return None
    return f"raise the sensitivity peak from {before:.3g} to {after:.3g}"


def scans_of(rig: Rig, loops: Sequence[str], seconds: float = 1.0) -> tuple[Scan, ...]:
    """In a time unit of so many `seconds`."""
    settings = (rig.loops[name] for name in loops)
    return tuple(Scan(loop.period / seconds, loop.filter_time / seconds) for loop in settings)


def hold_time(rig: Rig, loop: str) -> float:
    """The longest that a loop's output waits for its next change."""
    settings = rig.loops[loop]
    signal = rig.signals.get(settings.output)
    return max(settings.period, (signal.cycle or 0.0) if signal else 0.0)
