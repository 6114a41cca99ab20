"""The matrix N whose mu is robust performance, and the search for its peak over frequency.

The true plant is (I + Dy wy) G (I + Du wu). With S = inv(I + G K) and T = G K S,

    N = [ -wu K S G   -wu K S   -wu K S
           wy S G     -wy T     -wy T
           wp S G      wp S      wp S   ]

less the rows and columns of any weight that is not given.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.stability import frequency_span
from rigloop.commissioning.robust._weights import Channels, ChannelWeights
from rigloop.commissioning.robust.mu import Structure, upper_bound
from rigloop.control.linear.feedback import sensitivity
from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import TransferMatrix

MAX_CHANNELS = 20
_POINTS_PER_DECADE = 25
_MOST_LOG_POINTS = 600
_MOST_ADDED_POINTS = 600
_PEAKS_REFINED = 5
_OFF_ROUND = 1.0000314  # so that no point falls on an undamped pole at a round frequency


class MuProblem:
    """With only the performance weight, mu is NP. With only the others, it is RS."""

    def __init__(self, G: TransferMatrix, weights: ChannelWeights) -> None:
        if max(G.shape) > MAX_CHANNELS:
            raise InputError(f"mu takes up to {MAX_CHANNELS} inputs and outputs. Split G up.")
        self.G, self.weights = G, weights
        self.channels = weights.input + weights.output + weights.performance
        self.blocks = _blocks(weights.input, weights.full_input)
        self.blocks += _blocks(weights.output, weights.full_output)
        self.blocks += _blocks(weights.performance, full=True)
        # The rows and columns of the whole N whose weights are given.
        given = [bool(group) for group in (weights.input, weights.output, weights.performance)]
        self.kept = np.flatnonzero(np.repeat(given, (G.shape[1], G.shape[0], G.shape[0])))

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.blocks)

    def interconnection(self, K: TransferMatrix, omega: Floats) -> Complexes:
        return Sampled(self, omega).interconnection(K.response(omega))

    def weight_corners(self) -> Floats:
        """The weights' corners, and the frequencies where integrating ones pass 1."""
        if not self.channels:
            return np.zeros(0)
        asymptotes = (weight.asymptote() for weight in self.channels)
        crossings = [abs(gain) ** (1 / order) for gain, order in asymptotes if order > 0]
        return np.append(TransferMatrix([self.channels]).corner_frequencies(), crossings)

    def frequencies(self, K: TransferMatrix) -> Floats:
        """A grid from far below to far above every corner, denser where the phase changes fast.

        That is at sharp resonances, where a delay turns a loop that has gain, and near instability.
        """
        corners = [*frequency_span(self.G, K), *self.weight_corners()]
        low, high = 1e-4 * min(corners), 1e3 * max(corners)
        omega = log_grid(low, high, _POINTS_PER_DECADE)
        elements = [g for matrix in (self.G, K, [self.channels]) for row in matrix for g in row]
        terms = [term for element in elements for term in element.terms]
        roots = {r for t in terms for r in t.poles + t.zeros if r.imag > 3 * abs(r.real)}
        widths = (-3, -1, -0.31, 0.37, 1, 3)
        near = [r.imag + max(abs(r.real), 1e-7 * r.imag) * width for r in roots for width in widths]
        omega = np.union1d(omega, [frequency for frequency in near if frequency > low])
        if delay := max((term.delay for term in terms), default=0.0):
            has_gain = abs(np.linalg.eigvals(self._loop(K, omega))).max(axis=1) > 0.02
            turning = np.arange(8, _MOST_ADDED_POINTS) * 0.4 / delay
            omega = np.union1d(omega, turning[turning < omega[has_gain].max(initial=0)])
        most = len(omega) + _MOST_ADDED_POINTS
        for _ in range(12):
            loop = self._loop(K, omega)
            change = np.linalg.eigvals(sensitivity(loop[:-1]) @ np.diff(loop, axis=0))
            coarse = np.flatnonzero(abs(change).max(axis=1) > 0.4)[: most - len(omega)]
            if not coarse.size:
                break
            omega = np.union1d(omega, np.sqrt(omega[coarse] * omega[coarse + 1]))
        return omega

    def _loop(self, K: TransferMatrix, omega: Floats) -> Complexes:
        return _finite(self.G.response(omega) @ K.response(omega))

    def peak(self, K: TransferMatrix, omega: Floats | None = None) -> "Peak":
        """The peak of mu's upper bound, which means something only if the loop is stable."""

        def curve(points: Floats) -> Floats:
            return upper_bound(self.interconnection(K, points), self.structure)[0]

        return _find_peak(curve, self.frequencies(K) if omega is None else omega)


class Sampled:
    """A problem on a fixed grid, where many controllers can be tried quickly."""

    def __init__(self, problem: MuProblem, omega: Floats) -> None:
        self.problem, self.omega, self.G = problem, omega, problem.G.response(omega)
        weights = [weight(1j * omega) for weight in problem.channels]
        self.weights = np.array(weights, complex).reshape(-1, len(omega)).T

    def rough_peak(self, K: Complexes) -> float:
        """The largest of the quick upper bounds on mu at the grid's frequencies."""
        N = self.interconnection(K)
        return float(upper_bound(N, self.problem.structure, rough=True)[0].max())

    def interconnection(self, K: Complexes) -> Complexes:
        """N, of shape (frequencies, channels, channels)."""
        S = sensitivity(self.G @ K)
        effort, SG = K @ S, S @ self.G
        T = self.G @ effort
        whole = np.block([[-K @ SG, -effort, -effort], [SG, -T, -T], [SG, S, S]])
        kept = self.problem.kept
        return _finite(self.weights[:, :, None] * whole[:, kept[:, None], kept])

    def derivative_factors(self, K: Complexes) -> tuple[Complexes, Complexes]:
        """The matrices with dN = left @ dK @ right."""
        at_outputs, at_inputs = sensitivity(self.G @ K), sensitivity(K @ self.G)
        SG, kept = at_outputs @ self.G, self.problem.kept
        left = self.weights[:, :, None] * np.concatenate([at_inputs, SG, SG], axis=1)[:, kept]
        return -left, np.concatenate([SG, at_outputs, at_outputs], axis=2)[:, :, kept]


def log_grid(low: float, high: float, per_decade: float) -> Floats:
    count = min(math.ceil(per_decade * math.log10(high / low)) + 1, _MOST_LOG_POINTS)
    return np.geomspace(low, high, count) * _OFF_ROUND


def _blocks(channels: Channels, full: bool) -> list[tuple[int, int]]:
    size = len(channels)
    return [(size, size)] if full and size else [(1, 1)] * size


def _finite(values: Complexes) -> Complexes:
    if not np.isfinite(values).all():
        raise InputError("The gains of G, K or the weights overflow. Check their units.")
    return values


@dataclass(frozen=True)
class Peak:
    """`value` is infinite if the curve is still climbing at an end of the grid."""

    value: float
    frequency: float
    maxima: tuple[float, ...]


def _find_peak(curve: Callable[[Floats], Floats], omega: Floats) -> Peak:
    """The curve's maximum, with its highest local maxima refined between the grid's points."""
    values = curve(omega)
    for end, inner in ((0, 1), (-1, -2)):
        if values[end] > values[inner] * math.exp(abs(math.log(omega[end] / omega[inner])) / 2):
            beyond = curve(omega[[end]] * (100.0 if end else 0.01))[0]
            if beyond > 30 * values[end] and beyond > 1e-3 * values.max():
                return Peak(math.inf, float(omega[end]), ())
    padded = np.pad(values, 1, constant_values=-1.0)
    tops = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    # On a plateau, rounding makes many maxima. Rank them by how high the curve could rise between
    # the grid's points, extrapolating from the lower neighbour.
    neighbours = np.pad(values, 1, mode="edge")
    estimates = 2 * values[tops] - np.minimum(neighbours[tops], neighbours[tops + 2])
    tops = tops[np.argsort(-estimates, kind="stable")[:_PEAKS_REFINED]]
    tops = np.union1d(tops, [values.argmax()])
    where, heights = omega[tops], values[tops]
    lows, highs = omega[np.maximum(tops - 1, 0)], omega[np.minimum(tops + 1, len(omega) - 1)]
    each = np.arange(len(tops))
    for _ in range(4):
        points = np.linspace(lows, highs, 11, axis=1)
        found = curve(points.ravel()).reshape(points.shape)
        best = found.argmax(axis=1)
        where = np.where(found[each, best] > heights, points[each, best], where)
        heights = np.maximum(heights, found[each, best])
        lows, highs = points[each, np.maximum(best - 1, 0)], points[each, np.minimum(best + 1, 10)]
    return Peak(float(heights.max()), float(where[heights.argmax()]), tuple(where.tolist()))
