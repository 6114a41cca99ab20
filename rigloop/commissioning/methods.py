"""`tune`: any method, on the recommended pairing or a given one, and its rivals."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from rigloop._errors import InputError, RigloopError, suggest
from rigloop.commissioning.linear.loop_checks import check_tunable, paired_plant
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.linear.tuning import DESIGNS, Tuning
from rigloop.commissioning.pairing.pair import pair
from rigloop.commissioning.pairing.ranking import best_pairings
from rigloop.commissioning.rig_files.wiring import Wiring
from rigloop.commissioning.robust.analysis import robust_performance, unit_warnings
from rigloop.commissioning.robust.dk import tune_dk
from rigloop.commissioning.robust.mu_pid import tune_mu_pid
from rigloop.commissioning.tuning.multiloop import METHODS as RULE_METHODS
from rigloop.commissioning.tuning.multiloop import tune_loops
from rigloop.commissioning.tuning.optimal import tune_optimal
from rigloop.commissioning.tuning.verdict import vouched
from rigloop.control.linear.optimal_pid import DEFAULT_MS
from rigloop.files.plants.plant import Plant, as_plant
from rigloop.rig.schema import Rig

METHODS = (*RULE_METHODS, "optimal", *DESIGNS)
_RIVAL_PAIRINGS, _RIVAL_SECONDS = 3, 10.0


def tune(
    plant: Plant | Any,
    *,
    method: str = "simc",
    inputs: Sequence[int] | None = None,
    decouple: bool = False,
    closed_loop_time: float | None = None,
    time_limit: float = 60.0,
    progress: Progress | None = None,
    derivative: bool = True,
    ms: float | None = None,
    noise: float | Sequence[float] | None = None,
    rig: Rig | None = None,
) -> Tuning:
    """Tune a Plant, a matrix of expressions or a system, by any of `rigloop tune`'s methods.

    `inputs` is each output's input, counted from 0; by default the pairing that `pair` recommends.
    `decouple` adds a static decoupler. `closed_loop_time` is SIMC's first Tc, in the plant's time
    unit. mu-pid and dk need the plant's weights, and return their best after `time_limit` seconds.
    Without `derivative`, optimal and mu-pid give PIs. optimal keeps the sensitivity peak within
    `ms`, 1.6 by default, and the RMS of each loop's input within `noise`. A `rig` from `read_rig`
    gives the loops' periods and filters, and the ranges of which `noise` is 2 % by default.
    An unstable result is returned too: look at `stable` and `warnings`.
    """
    plant = as_plant(plant)
    if method not in METHODS:
        raise InputError(f"method: {method!r:.40} is unknown. {suggest(method, METHODS)}")
    if not time_limit > 0:
        raise InputError("The time limit must be above 0 seconds.")
    if method != "optimal" and (ms is not None or noise is not None):
        raise InputError("`ms=` and `noise=` are limits for `method=optimal`. Give that too.")
    if method == "optimal" and closed_loop_time is not None:
        raise InputError("optimal takes its speed from `ms=`, and no Tc.")
    if method == "dk" and not derivative:
        raise InputError("dk gives no PID, so leave out `derivative=False`.")
    if method in DESIGNS and (decouple or closed_loop_time is not None):
        raise InputError(
            f"{method} takes its speed from [weights], and no decoupler or Tc. Leave out "
            "`decouple=True` and `closed_loop_time=`."
        )
    check_tunable(plant)
    if inputs is None:
        # Relay tests and simulations cannot change a choice of one.
        study = pair(plant, dynamics=len(best_pairings(plant, 2)) > 1, progress=progress)
        inputs = [input for _, input in study.recommended.loops]
    paired_plant(plant, inputs)
    wiring = rig and Wiring(rig, plant, inputs)
    scans = wiring.scans() if wiring else ()
    if method in RULE_METHODS:
        tuning = tune_loops(
            plant,
            inputs,
            method=method,
            decouple=decouple,
            closed_loop_time=closed_loop_time,
            scans=scans,
        )
    elif method == "optimal":
        tuning = tune_optimal(
            plant,
            inputs,
            ms=DEFAULT_MS if ms is None else ms,
            derivative=derivative,
            noise=noise,
            spans=wiring.spans() if wiring else (),
            decouple=decouple,
            scans=scans,
            time_limit=time_limit,
        )
    else:
        design = tune_dk if method == "dk" else partial(tune_mu_pid, derivative=derivative)
        tuning = design(plant, inputs, time_limit=time_limit, progress=progress)
        tuning = vouched(plant, replace(tuning, scans=scans))
    if method not in DESIGNS or scans or tuning.detuning:
        tuning = replace(tuning, rp=robust_performance(plant, tuning))
    tuning = wiring.with_kept_weights(tuning) if wiring else tuning
    return replace(tuning, warnings=(*tuning.warnings, *unit_warnings(plant, tuning.rp)))


def rival_tunings(plant: Plant, tuning: Tuning, progress: Progress | None = None) -> list[Tuning]:
    """The other quick methods on this pairing, and SIMC on the next best, where they apply."""
    options = [(tuning.inputs, method, False) for method in (*RULE_METHODS, "optimal")]
    if len(tuning.inputs) > 1:
        options.append((tuning.inputs, "simc", True))
    with suppress(InputError):  # singular at steady state
        for pairing in best_pairings(plant, _RIVAL_PAIRINGS):
            options.append((tuple(j for j in pairing if j is not None), "simc", False))
    own = tuning.inputs, tuning.method, tuning.decoupler is not None
    options = [option for option in dict.fromkeys(options) if option != own]
    rivals, scans = [], tuning.scans
    for done, (inputs, method, decouple) in enumerate(options):
        if progress:
            progress(done / len(options), method)
        with suppress(RigloopError):  # as for BLT without an ultimate gain
            if method == "optimal":
                rival = tune_optimal(
                    plant, inputs, derivative=False, scans=scans, time_limit=_RIVAL_SECONDS
                )
            else:
                rival = tune_loops(plant, inputs, method=method, decouple=decouple, scans=scans)
            rivals.append(rival)
    return rivals


def parse_inputs(text: str, plant: Plant) -> list[int]:
    """Each output's input, from names or 1-based numbers between commas or spaces."""
    names = {name.casefold(): j for j, name in enumerate(plant.inputs)}
    names |= {name: j for j, name in enumerate(plant.inputs)}
    numbers = {str(j + 1): j for j in range(len(plant.inputs))}
    words = [word.strip() for word in re.split("[,;]", text.strip().strip("[]")) if word.strip()]
    if len(words) == 1 and len(plant.outputs) > 1:
        words = words[0].split()
    inputs = []
    for word in words:
        found = names.get(word, names.get(word.casefold(), numbers.get(word)))
        if found is None:
            raise InputError(
                f"`inputs=`: there is no input {word!r:.60}. Give names, or numbers from 1 to "
                f"{len(plant.inputs)}. {suggest(word, plant.inputs)}"
            )
        inputs.append(found)
    return inputs
