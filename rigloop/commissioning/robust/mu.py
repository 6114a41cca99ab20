"""Bounds on the structured singular value, for complex blocks, of many matrices at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigloop._errors import InputError
from rigloop.control.linear.term import Complexes, Floats

# The largest singular value is not differentiable, so Schatten norms of rising powers replace it.
_FIRST_POWER, _POWER_GROWTH, _LAST_POWER = 16.0, 8.0, 8192.0
_ROUGH_POWER = 1024.0
_MOST_NEWTON_STEPS = 120
_LONGEST_STEP = 3.0
_WIDEST_SCALE = 60.0  # the largest size of a scale's logarithm
_POWER_ITERATIONS = 60
_CLOSE_ENOUGH = 1e-4
_TINY = 1e-300
_VALUES_PER_BATCH = 1_000_000


@dataclass(frozen=True, eq=False)
class MuBounds:
    """`lower` <= mu <= `upper`, for each matrix M.

    `perturbation` is a block-diagonal Delta of norm 1 / `lower` with det(I - M Delta) = 0; it is
    zero where `lower` is. `scales` has the d of each block that gives `upper`, the last being 1.
    """

    upper: Any
    lower: Any
    perturbation: Complexes
    scales: Floats


class Structure:
    """The blocks of Delta, as (rows, columns). M has Delta's shape, transposed."""

    def __init__(self, blocks: Sequence[tuple[int, int]]) -> None:
        self.count = len(blocks)
        sizes = np.array(blocks)
        self.row_block = np.repeat(np.arange(self.count), sizes[:, 1])
        self.column_block = np.repeat(np.arange(self.count), sizes[:, 0])
        self.rows = np.eye(self.count)[self.row_block]
        self.columns = np.eye(self.count)[self.column_block]

    def factors(self, logs: Floats) -> Floats:
        """What D M inv(D) does to each element of M, for d = exp(logs)."""
        return np.exp(logs[:, self.row_block, None] - logs[:, None, self.column_block])


def mu_bounds(matrices: ArrayLike, blocks: Sequence[int | tuple[int, int]]) -> MuBounds:
    """Bounds on mu of a matrix, or of each in a stack of shape (..., rows, columns).

    Each block of Delta is full and complex: 1 is a scalar, n is n by n, and (m, n) has m rows and
    n columns. The upper bound is min over D of sigma_max(D M inv(D)), which is mu itself for up to
    three blocks. The lower bound is from a power iteration, and comes with its perturbation.
    """
    values = np.asarray(matrices, complex)
    shapes = [(block, block) if isinstance(block, int | np.integer) else block for block in blocks]
    if not shapes or np.min(shapes) < 1 or values.shape[-2:] != tuple(np.sum(shapes, 0))[::-1]:
        raise InputError("blocks: their sizes must be 1 or more, and add up to the matrix's size.")
    if not np.isfinite(values).all():
        raise InputError("The matrix must hold only finite numbers.")
    structure, stack = Structure(shapes), values.reshape(-1, *values.shape[-2:])
    upper, logs = upper_bound(stack, structure)
    lower, perturbation = lower_bound(stack * structure.factors(logs), upper, structure)
    shape = values.shape[:-2]
    return MuBounds(
        upper.reshape(shape)[()],
        lower.reshape(shape)[()],
        perturbation.reshape(shape + perturbation.shape[1:]),
        np.exp(logs).reshape(*shape, structure.count),
    )


def upper_bound(
    stack: Complexes, structure: Structure, *, rough: bool = False
) -> tuple[Floats, Floats]:
    """The least sigma_max(D M inv(D)) of each matrix, and the logarithms of its scales.

    A `rough` bound is quicker, and up to about 0.1 % higher.
    """
    if structure.count == 1 or not len(stack):
        return np.linalg.norm(stack, 2, axis=(1, 2)), np.zeros((len(stack), structure.count))
    batches = min(math.ceil(structure.count * stack.size / _VALUES_PER_BATCH), len(stack))
    finish = (_ROUGH_POWER, 1e-4) if rough else (_LAST_POWER, 1e-7)
    parts = [_minimised(batch, structure, *finish) for batch in np.array_split(stack, batches)]
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def upper_bound_slope(stack: Complexes, logs: Floats, structure: Structure) -> Complexes:
    """The matrices X with d log(upper bound) = Re sum(X * dM), at the best scales."""
    factors = structure.factors(logs)
    left, values, right = np.linalg.svd(stack * factors, full_matrices=False)
    values = np.maximum(values, _TINY)
    shares = (values / values[:, :1]) ** _LAST_POWER
    shares /= shares.sum(axis=1, keepdims=True) * values
    return np.asarray(factors * ((left * shares[:, None]) @ right).conj())


def _balanced(stack: Complexes, structure: Structure) -> Floats:
    """Osborne's scales, which minimise the Frobenius norm, as the starting point."""
    sizes = abs(stack) / np.maximum(abs(stack).max(axis=(1, 2), keepdims=True), _TINY)
    norms = structure.rows.T @ sizes**2 @ structure.columns + 1e-40
    norms *= 1 - np.eye(structure.count)
    squares = np.ones((len(stack), structure.count))
    for _ in range(4):
        for k in range(structure.count):
            column, row = (norms[:, :, k] * squares).sum(1), (norms[:, k] / squares).sum(1)
            squares[:, k] = np.sqrt(column / row)
    return np.asarray(np.log(squares / squares[:, -1:]) / 2)


def _minimised(
    stack: Complexes, structure: Structure, last_power: float, tolerance: float
) -> tuple[Floats, Floats]:
    """Newton's method on the convex log of a Schatten norm.

    The norm is (sum of sigma^p)^(1/p). Each matrix has its own power p, step and stopping test.
    """
    count, size = len(stack), max(stack.shape[1:])
    logs = _balanced(stack, structure)
    best, best_logs = np.full(count, np.inf), logs.copy()
    steps, powers = np.zeros_like(logs), np.full(count, _FIRST_POWER)
    costs, active = np.full(count, np.inf), np.arange(count)
    for _ in range(_MOST_NEWTON_STEPS):
        tried = np.clip(logs[active] + steps[active], -_WIDEST_SCALE, _WIDEST_SCALE)
        left, values, right = np.linalg.svd(stack[active] * structure.factors(tried))
        better = values[:, 0] < best[active]
        best[active[better]], best_logs[active[better]] = values[better, 0], tried[better]
        values = np.maximum(values, _TINY)
        fell = _log_norm(values, powers[active]) <= costs[active]
        steps[active[~fell]] /= 4
        moved, values = active[fell], values[fell]
        logs[moved] = tried[fell]
        on_left = _projections(left[fell], structure.rows, size)
        on_right = _projections(right[fell].conj().swapaxes(1, 2), structure.columns, size)
        step, decrement = _newton_step(values, on_left, on_right, powers[moved])
        near = decrement * powers[moved] < 0.02
        smooth = (values[:, 1] / values[:, 0]) ** powers[moved] < 1e-4
        last = smooth | (powers[moved] >= last_power)
        if (sharpen := near & (powers[moved] < last_power) & ~smooth).any():
            powers[moved[sharpen]] *= _POWER_GROWTH
            step = _newton_step(values, on_left, on_right, powers[moved])[0]
        steps[moved], costs[moved] = step, _log_norm(values, powers[moved])
        done = (abs(steps[active]).max(axis=1) < 1e-9) & ~fell | (best[active] == 0)
        done[fell] |= last & (decrement < tolerance)
        if not (active := active[~done]).size:
            break
    return best, best_logs


def _log_norm(values: Floats, powers: Floats) -> Floats:
    total = ((values / values[:, :1]) ** powers[:, None]).sum(axis=1)
    return np.asarray(np.log(values[:, 0]) + np.log(total) / powers)


def _newton_step(
    singular_values: Floats, on_left: Complexes, on_right: Complexes, powers: Floats
) -> tuple[Floats, Floats]:
    """The step -inv(H) g, and the squared Newton decrement g' inv(H) g.

    g and H are the derivatives of the log of the Schatten norm by the logs of all scales but the
    last. `on_left` and `on_right` are the `_projections` of the singular vectors.
    """
    difference, power = on_left - on_right, powers[:, None]
    count, free, size = difference.shape[:3]
    values = np.zeros((count, size))
    values[:, : singular_values.shape[1]] = singular_values / singular_values[:, :1]
    slopes = values ** (power - 2)
    slopes /= (slopes * values**2).sum(axis=1, keepdims=True)
    shares = slopes * values**2
    gradient = np.einsum("nkii,ni->nk", difference, shares).real
    own, other = values[:, :, None], values[:, None, :]
    gaps = own**2 - other**2
    apart = abs(gaps) > 1e-10
    coupling = (shares[:, :, None] - shares[:, None, :]) / np.where(apart, gaps, 1.0)
    coupling = np.sqrt(abs(np.where(apart, coupling, (power * slopes / 2)[:, :, None])) / 2)
    hessian = -power[:, :, None] * gradient[:, :, None] * gradient[:, None, :]
    for part, weight in ((difference, own + other), (on_left + on_right, own - other)):
        flat = (part * (coupling * weight)[:, None]).reshape(count, free, size**2).view(float)
        hessian += flat @ flat.swapaxes(1, 2)
    damping = 1e-9 + 0.05 * (gradient**2).sum(axis=1)
    hessian += damping[:, None, None] * np.eye(free)
    step = np.zeros((count, free + 1))
    step[:, :-1] = -np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
    decrement = -(step[:, :-1] * gradient).sum(axis=1)
    return step / np.maximum(abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1), decrement


def _projections(vectors: Complexes, members: Floats, size: int) -> Complexes:
    """V^H P V for the projection P on each block but the last, padded to `size`."""
    length = vectors.shape[1]
    result = np.zeros((len(vectors), members.shape[1] - 1, size, size), complex)
    for k in range(result.shape[1]):
        part = vectors[:, members[:, k] > 0]
        result[:, k, :length, :length] = part.conj().swapaxes(1, 2) @ part
    return result


def lower_bound(scaled: Complexes, upper: Floats, structure: Structure) -> tuple[Floats, Complexes]:
    """The lower bounds and their perturbations, from the best-scaled matrices.

    mu(M) >= rho(M Delta) for any Delta with blocks of norm 1, where rho is the spectral radius.
    """
    scaled = scaled / np.maximum(upper, _TINY)[:, None, None]
    right = np.linalg.svd(scaled)[2].conj()
    roots = np.zeros(len(scaled), complex)
    directions = np.zeros(scaled.swapaxes(1, 2).shape, complex)
    # Where the largest singular value is repeated, the worst direction mixes its vectors.
    starts = [(0, 0), *((mix, _POWER_ITERATIONS) for mix in (0, 1, 1j, -1, -1j))]
    for mix, iterations in starts:
        if not (loose := np.flatnonzero(abs(roots) < 1 - _CLOSE_ENOUGH)).size:
            break
        start = right[loose, 0] + mix * right[loose, min(1, right.shape[1] - 1)]
        direction = _worst_direction(scaled[loose], start, structure, iterations)
        eigenvalues = np.linalg.eigvals(scaled[loose] @ direction)
        root = eigenvalues[np.arange(len(loose)), abs(eigenvalues).argmax(axis=1)]
        better = abs(root) > np.maximum(abs(roots[loose]), 1e-12)
        roots[loose[better]], directions[loose[better]] = root[better], direction[better]
    roots *= upper
    divisor = np.where(abs(roots) > _TINY, roots, np.inf)[:, None, None]
    return np.minimum(abs(roots), upper), np.asarray(directions / divisor, complex)


def _worst_direction(
    stack: Complexes, start: Complexes, structure: Structure, iterations: int
) -> Complexes:
    """Packard's power iteration for the Delta of unit blocks that makes rho(M Delta) largest."""

    def split(vector: Complexes, members: Floats) -> tuple[Complexes, Floats]:
        lengths = np.sqrt(abs(vector) ** 2 @ members) + 1e-150
        return vector / (lengths @ members.T), lengths / lengths.max(axis=1, keepdims=True)

    adjoint, rows, columns = stack.conj(), structure.rows, structure.columns
    into, into_lengths = split(start, columns)
    out, out_lengths = split(np.einsum("nij,nj->ni", stack, start), rows)
    for _ in range(iterations):
        back = np.einsum("nij,ni->nj", adjoint, out * (into_lengths @ rows.T))
        into, into_lengths = split(back, columns)
        forth = np.einsum("nij,nj->ni", stack, into * (out_lengths @ columns.T))
        out, out_lengths = split(forth, rows)
    return np.asarray(into[:, :, None] * out.conj()[:, None, :] * (columns @ rows.T))
