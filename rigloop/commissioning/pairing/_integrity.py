"""Variance index and expected integrity degree (Ye et al., 2010), for many pairings at once.

A scenario is a set of closed loops, numbered by its bits: 5 has loops 0 and 2 closed. The last
axis of every array here runs over pairings, which keeps numpy's inner loops long.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rigloop._errors import InputError
from rigloop.commissioning.linear.assignments import Flags, Orders
from rigloop.control.linear.term import CANCELLED, Floats

_SMALL_PIVOT = 1e-7
_BATCH_ELEMENTS = 1 << 18  # of the table of minors; its working arrays then stay in the cache

ScenarioWeights = Mapping[Iterable[int], float]


def open_probabilities(given: ArrayLike, loops: int) -> Floats:
    """One probability for each loop, from one for all or one for each."""
    try:
        values = np.broadcast_to(np.asarray(given, float), (loops,))
    except (TypeError, ValueError):
        raise InputError(f"Give one open probability, or one for each of {loops} loops.") from None
    if not ((values >= 0) & (values <= 1)).all():
        raise InputError("An open probability lies between 0 and 1. Write 10 % as 0.1.")
    return values


def independent_scenarios(open_probability: Floats) -> Floats:
    """The probability of each scenario, where loops are open independently of each other."""
    probability = np.ones(1)
    for chance in open_probability:
        probability = np.concatenate([probability * chance, probability * (1 - chance)])
    return probability


def weighted_scenarios(weights: ScenarioWeights, loops: int) -> Floats:
    """The probability of each scenario, from weights by closed loops. The rest never happen."""
    probability = np.zeros(1 << loops)
    for closed, weight in weights.items():
        members = set(closed)
        if not members <= set(range(loops)):
            raise InputError(f"Scenario {closed}: the loops are numbered 0 to {loops - 1}.")
        if not 0 <= weight < 1e100:
            raise InputError(f"A scenario's weight must be 0 or more, and finite, not {weight}.")
        probability[sum(1 << loop for loop in members)] += weight
    if not probability.any():
        raise InputError("Give at least one scenario a weight above 0.")
    return np.asarray(probability / probability.sum())


def _difference(first: Floats, second: Floats) -> Floats:
    """first - second, exactly zero where only rounding error is left."""
    result = first - second
    result *= abs(result) > CANCELLED * abs(first)
    return result


def principal_minors(matrices: Floats, *, exact_zeros: bool = False) -> Floats:
    """All 2^n principal minors, (2^n, count), of balanced matrices (n, n, count).

    It is a recursion of Schur complements. Each loop in turn doubles the stack of matrices: with
    the loop open, its row and column are dropped; with it closed, they are eliminated. That takes
    a few operations for each minor, where a determinant takes n^3.
    `exact_zeros` removes rounding error from minors that are zero, and is forced by a small pivot.
    """
    n, _, count = matrices.shape
    minors = np.empty(count << n)
    minors[:count] = 1.0
    stack, shifts = matrices, []
    for loop in range(n):
        pivot, size = stack[0, 0], count << loop
        if abs(pivot).min() < _SMALL_PIVOT:
            if not exact_zeros:
                return principal_minors(matrices, exact_zeros=True)
            shifts.append((loop, small := abs(pivot) < _SMALL_PIVOT))
            pivot = pivot + small
        np.multiply(minors[:size], pivot, out=minors[size : 2 * size])
        rest, column, row = stack[1:, 1:], stack[1:, :1] / pivot, stack[:1, 1:]
        stack = np.empty((len(rest), len(rest), 2 * size))
        stack[..., :size] = rest
        closed = np.multiply(column, row, out=stack[..., size:])
        if exact_zeros:
            closed[...] = _difference(rest, closed)
        else:
            np.subtract(rest, closed, out=closed)
    # A minor is linear in each pivot, so the 1 added to a small one can be taken out again.
    for loop, small in reversed(shifts):
        halves = minors.reshape(-1, 2, count << loop)
        halves[:, 1, small] = _difference(halves[:, 1, small], halves[:, 0, small])
    return minors.reshape(-1, count)


class Scores(NamedTuple):
    """Of each of several pairings."""

    eid: Floats
    vi: Floats
    variances: Floats  # (loops, pairings)
    unstable: Flags  # (scenarios, pairings)


class Integrity:
    """Scores pairings under one probability for each scenario."""

    def __init__(self, probability: Floats) -> None:
        self.probability = probability
        self.loops = len(probability).bit_length() - 1
        self.batch = max(1, _BATCH_ELEMENTS >> self.loops)
        # Once it has freed a block this large, glibc keeps our working arrays' pages between
        # batches. Otherwise a third of the time goes on mapping them again. No page is touched.
        np.empty(30 << 20, np.uint8)
        half = len(probability) // 2
        self._equal_weights = None if np.ptp(probability) else np.full(half, 1 / half)

    def _others(self, loop: int) -> Floats:
        """The probability of each state of the other loops."""
        if self._equal_weights is not None:
            return self._equal_weights
        halves = self.probability.reshape(-1, 2, 1 << loop)
        return np.asarray((halves[:, 0] + halves[:, 1]).ravel())

    def relative_expected_gains(self, matrix: Floats) -> Floats:
        """REG of one pairing, by loop and scenario. NaN where the loop is open or has no gain."""
        minors = principal_minors(matrix[..., None])
        table = np.full((self.loops, len(minors)), np.nan)
        for loop, row in enumerate(table):
            halves = minors.reshape(-1, 2, 1 << loop)
            with np.errstate(all="ignore"):
                gains = halves[:, 1] / halves[:, 0]
                expected = self._others(loop) @ np.where(np.isfinite(gains), gains, 0.0).ravel()
                row.reshape(halves.shape)[:, 1] = gains / expected
        return np.where(np.isfinite(table), table, np.nan)

    def scores(self, matrices: Floats) -> Scores:
        """For balanced matrices (n, n, count), each with its pairing on the diagonal.

        With the set C of other loops closed, the gain of loop i is minor(C + i) / minor(C). REG is
        that gain over its expected value. A scenario is unstable if a closed loop has REG <= 0.

        Where other closed loops are singular together, a loop's gain has no value. That scenario
        is unstable, it is left out of the expected gain, and the variance is infinite.
        """
        minors = principal_minors(matrices)
        count = minors.shape[1]
        singular = minors == 0
        any_singular = singular.any()
        reciprocals = 1 / (np.where(singular, np.inf, minors) if any_singular else minors)
        negative, unstable = minors < 0, singular.copy()
        expected, squares = np.empty((2, self.loops, count))
        gains = np.empty((len(minors) // 2, count))
        for loop in range(self.loops):
            split = (-1, 2, count << loop)  # index 0 has this loop open, and 1 has it closed
            half = (-1, count << loop)
            weights, signs = self._others(loop), negative.reshape(split)
            closed = minors.reshape(split)[:, 1]
            np.multiply(closed, reciprocals.reshape(split)[:, 0], out=gains.reshape(half))
            expected[loop] = weights @ gains
            squares[loop] = weights @ np.square(gains, out=gains)
            reversed_ = (signs[:, 1] ^ signs[:, 0]).reshape(-1, count) ^ (expected[loop] < 0)
            if (no_sign := expected[loop] ** 2 <= CANCELLED**2 * squares[loop]).any():
                reversed_ |= no_sign
                squares[loop, no_sign] = np.inf
            if any_singular:
                undefined = singular.reshape(split)[:, 0].reshape(-1, count)
                reversed_ |= undefined
                squares[loop, weights @ undefined > 0] = np.inf
            unstable.reshape(split)[:, 1] |= reversed_.reshape(half)
        with np.errstate(all="ignore"):
            variances = squares / expected**2 - 1  # E[(REG - 1)^2], as E[REG] is 1
        variances[variances < CANCELLED] = 0.0
        eid = np.round(self.probability @ ~unstable, 12)  # rounding error must not break a tie
        return Scores(eid, np.hypot.reduce(variances, axis=0), variances, unstable)


def best_first(eid: Floats, vi: Floats, tie_breaker: Floats | float = 0.0) -> Orders:
    """Positions by EID, high first, then by VI, low first; along the last axis."""
    with np.errstate(over="ignore"):  # single precision hides rounding error in a tie
        return np.lexsort((np.broadcast_to(tie_breaker, eid.shape), vi.astype(np.float32), -eid))
