"""Weights to start from, for a plant file that has none."""

from contextlib import suppress

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.closed_loop import TunedLoop
from rigloop.commissioning.pairing.ranking import best_pairings
from rigloop.commissioning.tuning.multiloop import tune_loops
from rigloop.control.rounding import significant
from rigloop.files.plants.plant import Plant, Weights

_GAIN_ERROR = 10.0  # %
_PHASE_ERROR = 0.15  # rad at the bandwidth
_USED = 0.5  # SIMC's loops reach this share of the allowed sensitivity at low frequency
_PEAK_ROOM = 1.5


def suggested_weights(plant: Plant) -> Weights:
    """Errors that matter at the speed this plant allows, and a target that SIMC's loops can meet.

    Where SIMC does not apply, the speed is that of the plant's slowest corner, or unstable pole.
    """
    poles = np.concatenate([element.poles for row in plant.G for element in row])
    slowest = min(plant.G.corner_frequencies(), default=1.0)
    fastest = 4 * max(abs(poles[poles.real > 0]), default=slowest)
    bandwidth, peak = _USED * slowest, 2.0
    with suppress(InputError):
        inputs = [j for j in best_pairings(plant)[0] if j is not None]
        exact = Plant(plant.G)
        if (loop := TunedLoop(exact, tune_loops(exact, inputs))).stable:
            fastest = loop.bandwidth
            sizes = np.linalg.norm(loop.S, 2, axis=(1, 2))
            bandwidth = _USED * (loop.omega / sizes).min()
            peak = max(peak, _PEAK_ROOM * sizes.max())
    return Weights(
        gain_error=_GAIN_ERROR,
        delay=significant(_PHASE_ERROR / fastest, 2),
        bandwidth=significant(bandwidth, 2),
        peak_sensitivity=significant(peak, 2),
    )


def suggestion_text(plant: Plant) -> str:
    weights, unit = suggested_weights(plant), plant.time_unit
    return (
        f"[weights] with gain_error = {weights.gain_error:g} (%), delay = {weights.delay:g} "
        f"({unit}), bandwidth = {weights.bandwidth:g} (rad/{unit}) and peak_sensitivity = "
        f"{weights.peak_sensitivity:g}, which suit this plant's speed"
    )
