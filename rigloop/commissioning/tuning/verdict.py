"""The last steps of every method: allow for the model's error, and say what can go wrong."""

import math
from dataclasses import replace

from rigloop.commissioning.linear.closed_loop import TunedLoop
from rigloop.commissioning.linear.stability import is_stable, unstable_modes
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.linear.uncertainty import BETTER_TEST, Uncertainty
from rigloop.commissioning.tuning._detuning import MOST_SENSITIVITY, OSCILLATION, least_meeting
from rigloop.control.linear.feedback import WORST_CASE_ALLOWANCE
from rigloop.control.linear.transfer import TransferMatrix
from rigloop.files.plants.plant import Plant

_RINGING_SENSITIVITY = 3.0


def vouched(plant: Plant, tuning: Tuning) -> Tuning:
    """The tuning, slowed as the model's error calls for, with `stable`, `worst_ms` and warnings."""
    tuning, uncertainty = tuning.for_plant(plant), Uncertainty(plant, tuning.inputs)
    loop = TunedLoop(plant, tuning)
    if loop.stable and tuning.loops and uncertainty.is_known and not uncertainty.unknown_sign():
        tuning = _slowed(tuning, loop, uncertainty)
        loop = TunedLoop(plant, tuning)
    if not loop.stable:
        return replace(tuning, stable=False, warnings=_unstable(loop.G, tuning))
    warnings, peak = list(tuning.warnings), loop.ms
    if uncertainty.is_known:
        tuning = replace(tuning, worst_ms=(worst := uncertainty.worst_peak(loop.K)))
        if math.isinf(worst):
            warning = f"NOT PROVED: do not use this tuning. {uncertainty.objection()}"
            return replace(tuning, stable=False, warnings=(warning, *warnings))
        if worst > 1.01 * _worst_allowed(peak) and worst > _RINGING_SENSITIVITY:
            warnings.append(
                f"Within the model's error the sensitivity peak may be {worst:.3g}. {BETTER_TEST}"
            )
    if peak > _RINGING_SENSITIVITY and not any(OSCILLATION in line for line in warnings):
        warnings.append(
            f"The sensitivity peak is {peak:.3g}, where under 2 is robust. {OSCILLATION}, and "
            "little room for model error. `rigloop tune --compare` shows the other methods."
        )
    return replace(tuning, stable=True, warnings=(*warnings, *_in_manual(plant, loop.G, tuning)))


def _worst_allowed(peak: float) -> float:
    return WORST_CASE_ALLOWANCE * max(peak, MOST_SENSITIVITY)


def _slowed(tuning: Tuning, nominal: TunedLoop, uncertainty: Uncertainty) -> Tuning:
    limit = _worst_allowed(nominal.ms)
    # An integrating loop with less gain oscillates, unless its integral time grows too.
    integrates = [nominal.G[i, i].integrators > 0 for i in range(len(tuning.loops))]

    def slower(factor: float, every_ti: bool) -> Tuning:
        loops = tuple(
            loop.detuned(factor) if every_ti or own else replace(loop, k=loop.k / factor)
            for loop, own in zip(tuning.loops, integrates, strict=True)
        )
        return replace(tuning, loops=loops, detuning=(tuning.detuning or 1.0) * factor)

    def least(every_ti: bool) -> float:
        return least_meeting(
            lambda f: uncertainty.worst_peak(slower(f, every_ti).feedback()) <= limit
        )

    if (gain_only := least(False)) == 1:
        return tuning
    every_ti = (both := least(True)) ** 2 < gain_only
    if math.isinf(factor := both if every_ti else gain_only):
        return tuning
    warning = (
        f"The log does not show the plant well enough for the method's own settings, so the gains "
        f"are divided by {factor:.3g}. {BETTER_TEST}"
    )
    return replace(slower(factor, every_ti), warnings=(*tuning.warnings, warning))


def _unstable(paired: TransferMatrix, tuning: Tuning) -> tuple[str, ...]:
    warnings = ["UNSTABLE: the closed loop is unstable with this tuning. Do not use it."]
    warnings += tuning.warnings
    loops = range(len(tuning.inputs))
    own = sum(unstable_modes(paired.select([i], [i]), integrators=True) for i in loops)
    if unstable_modes(paired, integrators=True) > own:
        warnings.append(
            "A path between the loops has an unstable pole or an integrator that the paired "
            "paths lack, and single-loop rules do not see it. Check G, or pair on that path."
        )
    if tuning.scans and is_stable(paired, tuning.among(loops)):
        warnings.append("The rig's period and filter_time make it so. Shorten them.")
    return tuple(warnings)


def _in_manual(plant: Plant, paired: TransferMatrix, tuning: Tuning) -> list[str]:
    warnings = []
    if runs_away := unstable_modes(paired, integrators=False):
        warnings.append(
            "The plant is unstable on its own. It runs away with its loops in manual, at their "
            "safe outputs or at a limit, so it needs a safeguard that does not rely on them."
        )
    for held, rest in enumerate(tuning.with_one_in_manual()):
        if not TunedLoop(plant, tuning, rest).stable:
            cure = "Keep that loop in auto" if runs_away else "Put the loops into manual together"
            warnings.append(
                f"With {plant.outputs[held]} in manual, or its input at a limit, the rest is "
                f"unstable. {cure}."
            )
    return warnings
