"""How far a record is from its model, and records thinned for a plot."""

import math

import numpy as np

from rigloop._errors import RigloopError
from rigloop.control.rounding import significant
from rigloop.identification.samples import Floats

CURE = "Test again when the load is steady. If that fails too, check the actuator for sticking."

_BLOCKS = 100
_MAX_POINTS = 300


def mismatch(measured: Floats, expected: Floats, centre: float, noise: float) -> float:
    """sqrt((mean(error^2) - noise^2) / mean((expected - centre)^2)).

    The error is first reduced to the medians of 100 blocks, which removes spikes and most noise.
    """
    size = max(len(measured) // _BLOCKS, 1)
    error = (measured - expected)[len(measured) % size :]
    medians = np.median(error.reshape(-1, size), axis=1)
    by_noise = noise**2 * (math.pi / 2 / size if size > 2 else 1 / size)
    excess = max(float(np.mean(medians**2)) - by_noise, 0.0)
    return math.sqrt(excess / max(float(np.mean((expected - centre) ** 2)), 1e-300))


def require_match(missed: float, allowed: float) -> dict[str, float]:
    """The figures of a trial that passed. Raises RigloopError for one that did not."""
    if missed > allowed:
        raise RigloopError(
            f"the trial of the new settings missed its prediction by {missed:.0%}, where "
            f"{allowed:.0%} is allowed. {CURE}"
        )
    return {"mismatch": missed, "allowed": allowed}


def curves(time: Floats, **series: Floats) -> dict[str, list[float]]:
    """`time` and each series, as lists of at most 300 points."""
    every = math.ceil(len(time) / _MAX_POINTS)
    return {
        name: [significant(value, 6) for value in values[::every].tolist()]
        for name, values in {"time": time, **series}.items()
    }
