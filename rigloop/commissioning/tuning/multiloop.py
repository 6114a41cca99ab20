"""PI loops for a given pairing, by SIMC, BLT or sequential relay tests, perhaps decoupled."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from rigloop._errors import InputError
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.tuning._detuning import Detuner, Rule
from rigloop.commissioning.tuning._paired_plant import PairedPlant
from rigloop.commissioning.tuning._path_models import SimpleModel, simple_model
from rigloop.commissioning.tuning._sequential_relay import sequential_relay
from rigloop.commissioning.tuning.verdict import vouched
from rigloop.control.linear.pid import LoopTuning, Scan
from rigloop.control.relay_rules import relay_settings
from rigloop.files.plants.plant import Plant, as_plant

METHODS = ("simc", "blt", "relay")
# Without a delay nothing in the model limits the speed, but noise and saturation do.
_MOST_LOOP_GAIN = 10.0
_MOST_DETUNING = 20.0  # a method can meet its own target with loops that are very slow


def tune_loops(
    plant: Plant | Any,
    inputs: Sequence[int],
    *,
    method: str = "simc",
    decouple: bool = False,
    closed_loop_time: float | None = None,
    scans: Sequence[Scan] = (),
) -> Tuning:
    """Tune output i with input `inputs[i]`, counted from 0. Look at `stable` and `warnings`.

    `closed_loop_time` is SIMC's first Tc. It and `scans` are in the plant's time unit.
    """
    if closed_loop_time is not None and not (method == "simc" and 1e-9 < closed_loop_time < 1e12):
        raise InputError("`closed_loop_time=` is for `method=simc`, and must be above 0.")
    problem = PairedPlant(as_plant(plant), inputs, decouple, scans, by_rule=True)
    if method == "simc":
        found = Detuner(problem, _simc_rules(problem, closed_loop_time)).by_sensitivity()
    elif method == "relay":
        loops = sequential_relay(problem)
        found = Detuner(problem, [loop.detuned for loop in loops]).by_sensitivity()
    else:
        points = problem.ultimate_points()
        loops = [LoopTuning(*relay_settings(*point, rule="ziegler-nichols-pi")) for point in points]
        found = Detuner(problem, [loop.detuned for loop in loops]).by_log_modulus()
    if found.factor > _MOST_DETUNING:
        cure = "another pairing" if method == "simc" else "`method=simc`"
        problem.warnings.append(
            f"The loops had to be slowed {found.factor:,.0f} times, so they may be too sluggish to "
            f"use. Look at the settling time, and try {cure}."
        )
    return vouched(problem.plant, problem.tuning(method, found.loops, found.factor))


def _simc_rules(problem: PairedPlant, closed_loop_time: float | None) -> list[Rule]:
    corners = problem.G.corner_frequencies()
    if not (closed_loop_time or corners.size):
        problem.warnings.append(
            "Nothing in the model sets a speed, so Tc is 1. Give `closed_loop_time=`."
        )

    def response_time(model: SimpleModel) -> float:
        if closed_loop_time or model.delay:
            return (closed_loop_time or model.delay) + model.delay
        if 0 < model.lag < math.inf:
            return model.lag / _MOST_LOOP_GAIN
        # A pure gain or a pure integrator has no speed of its own.
        return 1 / float(max(corners, default=1.0))

    models = map(simple_model, problem.paths)
    return [partial(_simc_loop, model, response_time(model)) for model in models]


def _simc_loop(model: SimpleModel, response_time: float, factor: float) -> LoopTuning:
    """SIMC: k = T / (K (Tc + L)) and ti = min(T, 4 (Tc + L)), for gain K, lag T and delay L.

    `response_time` is Tc + L, before it is multiplied by `factor`.
    """
    time = factor * response_time
    if model.lag == math.inf:
        return LoopTuning(1 / (model.gain * time), 4 * time)
    # As T goes to 0 the rule gives a pure integral. A floor on T gives a PI with the same k / ti.
    lag = max(model.lag, response_time / _MOST_LOOP_GAIN)
    return LoopTuning(lag / (model.gain * time), min(lag, 4 * time))
