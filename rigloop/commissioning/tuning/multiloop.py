"""PI loops for a given pairing, by SIMC, BLT or sequential relay tests, perhaps decoupled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.interaction import (
    ILL_CONDITIONED,
    minimised_condition_number,
    niederlinski_index,
)
from rigloop.commissioning.linear.loop_checks import paired_plant
from rigloop.commissioning.linear.steady_gain import steady_gain
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.tuning._detuning import MOST_SENSITIVITY, Detuned, Detuner
from rigloop.commissioning.tuning._path_models import (
    SimpleModel,
    simple_model,
    ultimate_points,
    why_untunable,
)
from rigloop.commissioning.tuning._sequential_relay import sequential_relay
from rigloop.commissioning.tuning.verdict import OSCILLATION, vouched
from rigloop.control.linear.pid import LoopTuning, Scan, own_paths
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import Transfer, TransferMatrix
from rigloop.control.relay_rules import relay_settings
from rigloop.files.plants.plant import Plant, as_plant

METHODS = ("simc", "blt", "relay")
# Without a delay nothing in the model limits the speed, but noise and saturation do.
_MOST_LOOP_GAIN = 10.0
_SMALLEST_SHARE = 1e-9
_MOST_DETUNING = 20.0  # a method can meet its own target with loops that are very slow


@dataclass(frozen=True)
class PairedPlant:
    """`paths[i]` is the path of loop i with the others in manual, and `names[i]` names that."""

    plant: Plant
    inputs: tuple[int, ...]
    scans: tuple[Scan, ...]
    paired: TransferMatrix
    decoupler: Floats | None
    paths: list[Transfer]
    names: list[str]
    warnings: list[str]

    @property
    def mixing(self) -> Floats:
        return np.eye(len(self.inputs)) if self.decoupler is None else self.decoupler

    def detuner(self, loops: Sequence[LoopTuning]) -> Detuner:
        return Detuner(self.paired, self.mixing, tuple(loops), self.scans)

    def tuning(
        self, method: str, loops: Sequence[LoopTuning], warnings: list[str], detuning: float | None
    ) -> Tuning:
        """With the model's error allowed for, and its stability checked."""
        tuning = Tuning(
            method=method,
            inputs=self.inputs,
            loops=tuple(loops),
            decoupler=self.decoupler,
            time_unit=self.plant.time_unit,
            detuning=detuning,
            warnings=(*warnings, *self.warnings),
            scans=self.scans,
        )
        return vouched(self.plant, tuning)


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
    problem = paired_for_tuning(as_plant(plant), inputs, decouple, scans, by_rule=True)
    if method == "simc":
        found, warnings = _simc(problem, closed_loop_time)
    else:
        found, warnings = _blt(problem) if method == "blt" else _relay(problem)
    if found.factor > _MOST_DETUNING:
        cure = "another pairing" if method == "simc" else "`method=simc`"
        warnings.append(
            f"The loops had to be slowed {found.factor:,.0f} times, so they may be too sluggish to "
            f"use. Look at the settling time, and try {cure}."
        )
    return problem.tuning(method, found.loops, warnings, found.factor)


def paired_for_tuning(
    plant: Plant, inputs: Sequence[int], decouple: bool, scans: Sequence[Scan], *, by_rule: bool
) -> PairedPlant:
    """It is an InputError if a path cannot be tuned; `by_rule`, if the rules do not cover it."""
    paired = paired_plant(plant, inputs)
    names = [plant.inputs[j] for j in inputs]
    steady = steady_gain(Plant(paired, inputs=names, outputs=plant.outputs))
    gain, warnings = steady.matrix, []
    if decouple and steady.inputs_integrate:
        raise InputError(
            "An output integrates one input and has a steady gain from another, so no constant mix "
            "of them cancels the interaction. Leave out `decouple=True`, or use `method=dk`."
        )
    decoupler = _decoupler(gain) if decouple else None
    try:
        paths = own_paths(paired, np.eye(len(names)) if decoupler is None else decoupler)
    except ValueError as error:
        raise InputError(f"The decoupled plant cannot be formed: {error}") from None
    names = [f"The path from {u} to {y}" for u, y in zip(names, plant.outputs, strict=True)]
    for name, path in zip(names, paths, strict=True):
        if reason := why_untunable(path, by_rule=by_rule):
            raise InputError(f"{name} {reason}.")
    if decouple and (condition := minimised_condition_number(gain)) >= ILL_CONDITIONED:
        warnings.append(
            f"Do not decouple this plant: its condition number is {condition:.3g} in the best "
            f"units, and from {ILL_CONDITIONED:g} on a small error in an actuator's gain undoes a "
            "decoupler. Use plain loops, or check this tuning with `rigloop robust`."
        )
    if not decouple and np.diag(gain).all() and niederlinski_index(gain) < 0:
        warnings.append(
            "The Niederlinski index of this pairing is negative, so no loops with integral action "
            "can work both alone and together. Choose another pairing."
        )
    return PairedPlant(
        plant, tuple(map(int, inputs)), tuple(scans), paired, decoupler, paths, names, warnings
    )


def _decoupler(gain: Floats) -> Floats:
    """inv(G(0)) with ones on its diagonal, so that each demand is in its own input's unit."""
    inverse = np.linalg.inv(gain)
    if (np.abs(np.diag(inverse * gain)) < _SMALLEST_SHARE).any():
        raise InputError(
            "A paired relative gain is 0, so that loop cannot be decoupled. Choose another pairing."
        )
    return np.asarray(inverse / np.diag(inverse) + 0.0)


def _blt(problem: PairedPlant) -> tuple[Detuned, list[str]]:
    """Ziegler-Nichols PI, detuned until the biggest log modulus is 2 dB for each loop."""
    points = ultimate_points(problem.paths, problem.names)
    loops = [LoopTuning(*relay_settings(*point, rule="ziegler-nichols-pi")) for point in points]
    detuner = problem.detuner(loops)
    target = 10 ** (2 * len(loops) / 20)
    found = detuner.least_factor(
        lambda factor: tuple(loop.detuned(factor) for loop in loops), detuner.log_modulus, target
    )
    if not target < found.peak < math.inf:
        return found, []
    return found, [
        f"No detuning brings the log modulus down to {2 * len(loops)} dB; it is "
        f"{20 * math.log10(found.peak):.3g} dB. {OSCILLATION}, and try `method=simc`."
    ]


def _simc(problem: PairedPlant, first: float | None) -> tuple[Detuned, list[str]]:
    models = [simple_model(path) for path in problem.paths]
    natural = [2 * m.delay or (m.lag / _MOST_LOOP_GAIN if m.lag < math.inf else 0) for m in models]
    # A pure gain or a pure integrator has no speed of its own.
    corners = problem.paired.corner_frequencies()
    fallback = 1 / float(corners.max()) if corners.size else 1.0
    rules = [
        partial(_simc_loop, model, first + model.delay if first else time or fallback)
        for model, time in zip(models, natural, strict=True)
    ]
    found, warnings = _robust_together(problem, rules)
    if not (first or corners.size):
        warnings.append("Nothing in the model sets a speed, so Tc is 1. Give `closed_loop_time=`.")
    return found, warnings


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


def _relay(problem: PairedPlant) -> tuple[Detuned, list[str]]:
    loops, relay_warnings = sequential_relay(
        problem.paired, problem.mixing, problem.paths, problem.names
    )
    found, warnings = _robust_together(problem, [loop.detuned for loop in loops])
    return found, relay_warnings + warnings


def _robust_together(
    problem: PairedPlant, rules: Sequence[Callable[[float], LoopTuning]]
) -> tuple[Detuned, list[str]]:
    found = problem.detuner([rule(1.0) for rule in rules]).robust_together(rules)
    if not MOST_SENSITIVITY < found.peak < math.inf:
        return found, []
    return found, [
        f"No detuning brings the sensitivity peak down to {MOST_SENSITIVITY:g}; it is "
        f"{found.peak:.3g}. {OSCILLATION}, and little room for model error."
    ]
