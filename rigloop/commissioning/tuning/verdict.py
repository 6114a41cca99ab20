"""The last steps of every method: allow for the model's error, and say what can go wrong."""

import math
from dataclasses import replace

from rigloop.commissioning.linear.loop_checks import is_stable_among, paired_plant
from rigloop.commissioning.linear.stability import is_stable, unstable_modes
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.linear.uncertainty import BETTER_TEST, Uncertainty
from rigloop.commissioning.tuning._detuning import MOST_SENSITIVITY, least_meeting
from rigloop.control.linear.feedback import WORST_CASE_ALLOWANCE
from rigloop.control.linear.prediction import Feedback
from rigloop.control.linear.transfer import TransferMatrix
from rigloop.files.plants.plant import Plant

OSCILLATION = "Expect oscillation"
_RINGING_SENSITIVITY = 3.0


def vouched(plant: Plant, tuning: Tuning) -> Tuning:
    """The tuning, slowed as much as the model's error calls for, and then `checked`."""
    return checked(plant, _slowed(plant, tuning))


def _worst_allowed(peak: float) -> float:
    return WORST_CASE_ALLOWANCE * max(peak, MOST_SENSITIVITY)


def _slowed(plant: Plant, tuning: Tuning) -> Tuning:
    uncertainty, paired = Uncertainty(plant, tuning.inputs), paired_plant(plant, tuning.inputs)
    if not (tuning.loops and uncertainty.is_known) or uncertainty.unknown_sign():
        return tuning
    if not is_stable(paired, K := tuning.feedback()):
        return tuning
    limit = _worst_allowed(Feedback(paired, K).ms)
    # An integrating loop with less gain oscillates, unless its integral time grows too.
    integrates = [paired[i, i].integrators > 0 for i in range(len(tuning.loops))]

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


def checked(plant: Plant, tuning: Tuning) -> Tuning:
    """With `stable` and `worst_ms` set, and warnings of ringing and of instability."""
    tuning, paired = tuning.for_plant(plant), paired_plant(plant, tuning.inputs)
    K = tuning.feedback()
    if not is_stable(paired, K):
        return replace(tuning, stable=False, warnings=_unstable(paired, tuning))
    warnings, peak = list(tuning.warnings), Feedback(paired, K).ms
    if (uncertainty := Uncertainty(plant, tuning.inputs)).is_known:
        tuning = replace(tuning, worst_ms=(worst := uncertainty.worst_peak(K)))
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
    return replace(tuning, stable=True, warnings=(*warnings, *_in_manual(plant, paired, tuning)))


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
        if not is_stable_among(paired, tuning.feedback(rest), rest):
            cure = "Keep that loop in auto" if runs_away else "Put the loops into manual together"
            warnings.append(
                f"With {plant.outputs[held]} in manual, or its input at a limit, the rest is "
                f"unstable. {cure}."
            )
    return warnings
