"""H-infinity synthesis, in a worker process because slycot can hang and cannot be interrupted."""

import numpy as np

from rigloop._errors import RigloopError
from rigloop.commissioning.linear.tuning import StateSpace
from rigloop.workers import Jobs

_MOST_GAMMA = 1e9
_PRECISION = 1.002
# At the optimal gamma a pole goes to infinity, and the controller is ill-conditioned.
_BACK_OFF = 1.003


class SynthesisFailed(Exception):
    """The message completes "The H-infinity step ..."."""


def require_slycot() -> None:
    try:
        import slycot  # noqa: F401
    except ImportError:
        raise RigloopError('dk needs the extra: pip install "rigloop[robust]"') from None


def synthesise(
    jobs: Jobs, plant: StateSpace, size: int, guess: float, timeout: float
) -> StateSpace:
    """K from the last `size` outputs to the last `size` inputs, within `timeout` seconds."""
    try:
        controller = jobs.submit(_gamma_iteration, plant, size, guess).result(timeout)
    except TimeoutError:
        raise SynthesisFailed("ran out of time") from None
    except (ChildProcessError, RigloopError):
        raise SynthesisFailed("crashed") from None
    if controller is None:
        raise SynthesisFailed("found no stabilising controller")
    return controller


def _gamma_iteration(plant: StateSpace, size: int, guess: float) -> StateSpace | None:
    """Brackets the least gamma that has a stabilising controller, and then bisects."""
    low, high = guess / 2, guess
    while not (best := _controller_for(high, plant, size)):
        low, high = high, 2 * high
        if high > _MOST_GAMMA:
            return None
    while low * _MOST_GAMMA > 1 and (better := _controller_for(low, plant, size)):
        low, high, best = low / 2, low, better
    while high > _PRECISION * low:
        middle = (low * high) ** 0.5
        if better := _controller_for(middle, plant, size):
            high, best = middle, better
        else:
            low = middle
    return _controller_for(_BACK_OFF * high, plant, size) or best


def _controller_for(gamma: float, plant: StateSpace, size: int) -> StateSpace | None:
    from slycot import sb10fd
    from slycot.exceptions import SlycotArithmeticError

    a, b, c, d = plant.a, plant.b, plant.c, plant.d
    # Not sb10ad, as in python-control's hinfsyn: its search can hang, and for one loop it refuses
    # any gamma below 67.
    try:
        found = sb10fd(len(a), b.shape[1], len(c), size, size, gamma, a, b, c, d)[:4]
    except SlycotArithmeticError:
        return None
    if not all(np.isfinite(matrix).all() for matrix in found):
        return None
    # Below the least gamma, the formulas still give a controller, but not a stabilising one.
    ak, bk, ck, dk = found
    b, c, d = b[:, -size:], c[-size:], d[-size:, -size:]
    u = np.linalg.lstsq(np.eye(size) - dk @ d, np.hstack([dk @ c, ck]))[0]
    closed = np.block([[a, np.zeros_like(ak)], [bk @ c, ak]]) + np.vstack([b, bk @ d]) @ u
    return StateSpace(*found) if np.linalg.eigvals(closed).real.max() < 0 else None
