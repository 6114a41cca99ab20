"""State-space forms of transfer matrices: making, joining and reducing them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigloop.commissioning.linear.tuning import StateSpace
from rigloop.control.linear.term import Complexes, Floats, Term, with_pade
from rigloop.control.linear.transfer import TransferMatrix, placed_terms

_MOST_PADE_ORDER = 8
_SURPLUS_UNSTABLE = 1e-7  # of the largest Hankel singular value


def side_by_side(systems: Sequence[StateSpace]) -> StateSpace:
    from scipy.linalg import block_diag

    return StateSpace(*(block_diag(*(getattr(s, name) for s in systems)) for name in "abcd"))


def diagonal(terms: Sequence[Term]) -> StateSpace:
    return side_by_side([StateSpace(*term.state_space()) for term in terms])


def mixed(left: Floats, system: StateSpace, right: Floats) -> StateSpace:
    """left @ system @ right."""
    return StateSpace(system.a, system.b @ right, left @ system.c, left @ system.d @ right)


def in_series(first: StateSpace, then: StateSpace) -> StateSpace:
    a = np.block([[first.a, np.zeros((len(first.a), len(then.a)))], [then.b @ first.c, then.a]])
    b, c = np.vstack([first.b, then.b @ first.d]), np.hstack([then.d @ first.c, then.c])
    return StateSpace(a, b, c, then.d @ first.d)


def summed(systems: Sequence[StateSpace]) -> StateSpace:
    left, right = (np.tile(np.eye(size), len(systems)) for size in systems[0].d.shape)
    return mixed(left, side_by_side(systems), right.T)


def off_the_axis(term: Term, margin: float) -> Term:
    """With each root on the imaginary axis moved `margin` to the left, and otherwise alike."""

    def moved(roots: Sequence[complex]) -> tuple[complex, ...]:
        return tuple(
            root - margin if abs(root.real) <= 1e-9 * abs(root) else root for root in roots
        )

    gain = term.gain / margin**term.integrators
    return Term(gain, moved(term.zeros), moved(term.poles), term.delay)


def rational(G: TransferMatrix, margin: float, frequency: float) -> StateSpace:
    """G with Pade approximations, accurate to well above `frequency`, and no pole on the axis."""
    placed = placed_terms(G)
    terms = []
    for _, _, term in placed:
        order = min(2 + math.ceil(4 * frequency * term.delay), _MOST_PADE_ORDER)
        terms.append(with_pade(off_the_axis(term, margin), order))
    rows, columns = np.eye(G.shape[0]), np.eye(G.shape[1])
    return mixed(
        rows[:, [i for i, _, _ in placed]], diagonal(terms), columns[[j for _, j, _ in placed]]
    )


def split(system: StateSpace, edge: float) -> tuple[StateSpace, StateSpace]:
    """Two parts that add up to it: the poles left of `edge` with the feedthrough, and the rest.

    An ordered Schur form separates the poles, and A11 X - X A22 = -A12 removes their coupling.
    """
    from scipy.linalg import schur, solve_sylvester

    if not len(system.a):
        return system, replace(system, d=0 * system.d)
    a, basis, count = schur(system.a, sort=lambda real, _: real < edge)
    b, c = basis.T @ system.b, system.c @ basis
    left, right = slice(0, count), slice(count, None)
    coupling = np.zeros(a[left, right].shape)
    if coupling.size:
        coupling = solve_sylvester(a[left, left], -a[right, right], -a[left, right])
    return (
        StateSpace(a[left, left], b[left] - coupling @ b[right], c[:, left], system.d),
        StateSpace(a[right, right], b[right], c[:, left] @ coupling + c[:, right], 0 * system.d),
    )


def balanced(system: StateSpace) -> tuple[StateSpace, Floats]:
    """The balanced form and its Hankel singular values. All poles lie on one side of the axis.

    The Gramians solve A Wc + Wc A' + B B' = 0 and A' Wo + Wo A + C' C = 0.
    """
    from scipy.linalg import solve_continuous_lyapunov

    if not len(system.a):
        return system, np.zeros(0)
    controllability = solve_continuous_lyapunov(system.a, -system.b @ system.b.T)
    observability = solve_continuous_lyapunov(system.a.T, -system.c.T @ system.c)
    return _balanced_by(system, controllability, observability)


def balanced_between(
    left: Complexes, system: StateSpace, right: Complexes, omega: Floats
) -> StateSpace:
    """Frequency-weighted balancing, for the weighted system left @ system @ right.

    The weights are given at `omega`, and the Gramians are integrals over those frequencies.
    """
    if not len(system.a):
        return system
    resolvent = np.linalg.inv(1j * omega[:, None, None] * np.eye(len(system.a)) - system.a)
    paths = resolvent @ system.b @ right, (left @ system.c @ resolvent).swapaxes(1, 2)
    widths = np.gradient(omega)[:, None, None]
    gramians = ((widths * path @ path.conj().swapaxes(1, 2)).sum(axis=0).real for path in paths)
    return _balanced_by(system, *gramians)[0]


def _balanced_by(system: StateSpace, *gramians: Floats) -> tuple[StateSpace, Floats]:
    """The square-root method, from the controllability and observability Gramians.

    With Wc = Rc Rc' and Wo = Ro Ro', the Hankel singular values are the singular values of Ro' Rc.
    """
    root_c, root_o = (v * np.sqrt(abs(sizes)) for sizes, v in map(np.linalg.eigh, gramians))
    left, values, right = np.linalg.svd(root_o.T @ root_c)
    kept = values > 1e-11 * values[0]
    transform = (root_o @ left[:, kept] / np.sqrt(values[kept])).T
    inverse = root_c @ right[kept].T / np.sqrt(values[kept])
    form = StateSpace(
        transform @ system.a @ inverse, transform @ system.b, system.c @ inverse, system.d
    )
    return form, values[kept]


def truncated(system: StateSpace, order: int) -> StateSpace:
    """The first states alone, which keeps the gain at high frequency."""
    return StateSpace(system.a[:order, :order], system.b[:order], system.c[:, :order], system.d)


def residualised(system: StateSpace, order: int) -> StateSpace:
    """Singular perturbation: dx/dt = 0 for the states from `order` on. Keeps the steady gain."""
    whole = np.block([[system.a, system.b], [system.c, system.d]])
    gone = np.arange(order, len(system.a))
    rows, columns = np.delete(whole, gone, axis=1), np.delete(whole, gone, axis=0)
    left = np.delete(rows, gone, axis=0)
    left = left - columns[:, gone] @ np.linalg.solve(system.a[order:, order:], rows[gone])
    return StateSpace(
        left[:order, :order], left[:order, order:], left[order:, :order], left[order:, order:]
    )


def minimal(system: StateSpace, tolerance: float, most: int) -> StateSpace:
    """Balanced truncation, to at most `most` stable states.

    It drops stable states whose Hankel singular value is below `tolerance`, and unstable states
    that only repeat a pole.
    """
    (stable, sizes), (unstable, growths) = map(balanced, split(system, 0.0))
    return summed(
        [
            truncated(stable, min(int((sizes > tolerance).sum()), most)),
            truncated(unstable, int((growths > _SURPLUS_UNSTABLE * growths.max(initial=0)).sum())),
        ]
    )
