"""Frequency-domain measures of the loop u = -K y, y = G u: peaks, margins and noise.

Values are stacks of matrices, (..., frequencies, rows, columns).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import TransferMatrix, placed_terms

# On the worst plant that the error bound allows, Ms may be this many times the limit on it.
WORST_CASE_ALLOWANCE = 1.6
_POINTS_PER_DECADE = 80
_MOST_POINTS = 1500
_RESONANT = 0.1  # damping ratio
# Where the sensitivity is below this, only the sign of the plant's gain matters, not its size.
_HIGH_LOOP_GAIN = 0.2

# A bound on |true - G| at each omega, of shape (frequencies, outputs, inputs).
ErrorBound = Callable[[Floats], Floats]


def frequencies_for(*systems: TransferMatrix) -> Floats:
    """From far below the slowest corner to far above the fastest, in rad per time unit."""
    corners = np.concatenate([system.corner_frequencies() for system in systems])
    low, high = (corners.min(), corners.max()) if corners.size else (1.0, 1.0)
    count = _POINTS_PER_DECADE * math.ceil(math.log10(high / low) + 7)
    poles = {p for system in systems for _, _, term in placed_terms(system) for p in term.poles}
    resonances = [
        pole.imag + abs(pole.real) * np.linspace(-4, 4, 33)
        for pole in poles
        if 0 < abs(pole.real) < _RESONANT * pole.imag
    ]
    grid = np.geomspace(1e-4 * low, 1e3 * high, min(count, _MOST_POINTS))
    return np.unique(np.concatenate([grid, *resonances]))


def diagonal_of(matrices: NDArray[Any]) -> NDArray[Any]:
    return np.diagonal(matrices, 0, -1, -2)


def sensitivity(loop_gain: Complexes) -> Complexes:
    """inv(I + L), for each frequency."""
    difference = np.eye(loop_gain.shape[-1]) + loop_gain
    if difference.shape[-1] == 1 and difference.all():
        return np.asarray(1 / difference, np.complex128)
    try:
        return np.asarray(np.linalg.inv(difference), np.complex128)
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.pinv(difference), np.complex128)


def spectral_radius(matrices: Complexes | Floats) -> Floats:
    """In closed form up to 2x2, where LAPACK's overhead would be most of an optimisation."""
    if matrices.shape[-1] == 1:
        return np.asarray(abs(matrices[..., 0, 0]))
    if matrices.shape[-1] > 2:
        return np.asarray(abs(np.linalg.eigvals(matrices)).max(axis=-1))
    a, b, c, d = (matrices[..., i, j] for i in (0, 1) for j in (0, 1))
    root = np.sqrt((a - d) ** 2 + 4 * b * c + 0j)
    return np.asarray(np.maximum(abs(a + d + root), abs(a + d - root)) / 2)


def sensitivity_sizes(G: Complexes, K: Complexes, S: Complexes) -> Floats:
    """The largest of |S[i, i]| at the outputs and at the inputs, and of S's spectral radius.

    These cover a change in one loop, at its sensor or actuator, and the same change in all loops.
    Unlike the largest singular value of S, they do not depend on the signals' units.
    """
    sizes = spectral_radius(S)
    if S.shape[-1] > 1:
        at_inputs = 1 - np.einsum("...ij,...ji->...i", K, S @ G)
        sizes = np.maximum(sizes, np.maximum(abs(diagonal_of(S)), abs(at_inputs)).max(axis=-1))
    return sizes


def sensitivity_peak(G: Complexes, K: Complexes) -> float:
    """Ms: the peak of `sensitivity_sizes`."""
    return float(sensitivity_sizes(G, K, sensitivity(G @ K)).max())


def margin_used(error: Floats, K: Complexes, S: Complexes, sizes: Floats) -> Floats:
    """The share of the distance to instability that an error within this bound can take.

    It is the spectral radius of error |K S|; below 1, no such error makes I + G K singular.
    It fades out where the loop gain is high: a short test cannot tell a long lag from an
    integrator, and the loop does not care. Check the sign of the steady gain apart from this.
    """
    return spectral_radius(error @ abs(K @ S)) * np.minimum(sizes / _HIGH_LOOP_GAIN, 1.0)


def winds_stably(loop_gain: Complexes, omega: Floats, unstable_poles: int = 0) -> Floats:
    """Nyquist's test on a given grid, which must reach from far below crossover to far above.

    In a stable loop, det(I + L) starts 90 degrees behind its end for each integrator, and 180
    for each unstable pole of L. Its slope counts the integrators. A search can afford this test
    at every step, but it sees no mode that L hides.
    """
    difference = np.eye(loop_gain.shape[-1]) + loop_gain
    values = difference[..., 0, 0] if difference.shape[-1] == 1 else np.linalg.det(difference)
    start = np.angle(values[..., -1]) - np.angle(values[..., 1:] / values[..., :-1]).sum(axis=-1)
    integrators = np.log(abs(values[..., 0] / values[..., 1])) / math.log(omega[1] / omega[0])
    return np.asarray(abs(start / math.pi + integrators / 2 + unstable_poles) < 0.5)


class Margins(NamedTuple):
    """What one loop can take before it is unstable, with the others closed; infinite if no limit.

    `gain` is a factor on its gain, `phase` is in degrees, and `delay` is in the time unit.
    """

    gain: float
    phase: float
    delay: float


def margins_from(own: Complexes, omega: Floats) -> Margins:
    """Of one stable loop, from its `own` element of S. Its loop gain is L = 1 / own - 1."""
    with np.errstate(all="ignore"):
        logs = np.log(1 - 1 / own)  # of -L, so that the critical point is at 0
    known = np.isfinite(logs)
    size, angle, rate = logs.real[known], logs.imag[known], omega[known]
    at, share = _crossings(angle)
    sizes = (size[at] + share * np.diff(size)[at])[abs(np.diff(angle)[at]) < math.pi]
    at, share = _crossings(size)
    spare = (angle[at] + share * np.diff(np.unwrap(angle))[at]) % (2 * math.pi)
    delays = spare / (rate[at] * (rate[at + 1] / rate[at]) ** share)
    return Margins(
        math.exp(min(-sizes[sizes < 0], default=math.inf)),
        math.degrees(min(np.minimum(spare, 2 * math.pi - spare), default=math.inf)),
        0.0 if size.size and size[-1] >= 0 else float(min(delays, default=math.inf)),
    )


def _crossings(values: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The points after which the sign changes, and how far towards the next point it does."""
    at = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    return at, values[at] / (values[at] - values[at + 1])


def noise_grid(omega: Floats, periods: Sequence[float]) -> tuple[Complexes, Floats]:
    """For the mean square gain of scanned laws: the s at which to take each, and the weights.

    Both are (frequencies, loops). White noise fills the band up to half the scan rate, which the
    bilinear transform stretches to infinity. A continuous loop has all its noise at the last point.
    """
    edges = np.concatenate([[0.0], np.sqrt(omega[1:] * omega[:-1]), [np.inf]])
    rates, weights = np.tile(omega[:, None], len(periods)), np.zeros((len(omega), len(periods)))
    for loop, period in enumerate(periods):
        if period:
            angles = np.minimum(edges * period, math.pi)
            weights[:, loop] = np.diff(angles) / math.pi
            rates[:, loop] = 2 / period * np.tan(np.minimum((angles[1:] + angles[:-1]) / 4, 1.57))
        else:
            weights[-1, loop] = 1.0
    return np.asarray(1j * rates), weights
