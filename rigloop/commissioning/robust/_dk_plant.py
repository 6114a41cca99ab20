"""The generalised plant for H-infinity synthesis: a rational approximation of a mu problem."""

from collections.abc import Sequence

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.realisation import (
    diagonal,
    in_series,
    minimal,
    mixed,
    off_the_axis,
    rational,
    split,
    summed,
)
from rigloop.commissioning.linear.tuning import StateSpace
from rigloop.commissioning.robust._design import Design
from rigloop.control.linear.term import Floats, Term, merged
from rigloop.control.linear.transfer import Transfer

MAX_LOOPS = 8
_MOST_RAW_STATES = 1000
_MOST_PLANT_STATES = 60
# Synthesis allows no pole on the axis, so integrators move left by these fractions of the
# bandwidth.
_WEIGHT_LEAK, _PLANT_LEAK = 1e-4, 3e-3
_MODEL_ERROR = 1e-3  # of the plant's least gain at the bandwidth
_EFFORT_WEIGHT = 1e-4
_FIRST_SHARES = (1.0, 0.3, 0.1, 0.03, 0.01)


class SynthesisPlant:
    """Its inputs are scaled so that the plant has a gain of 1 at the bandwidth."""

    def __init__(self, problem: Design) -> None:
        self._problem, self.size = problem, problem.size
        if self.size > MAX_LOOPS:
            raise InputError(f"dk takes up to {MAX_LOOPS} loops. Use mu-pid, or split it up.")
        self.bandwidth = _bandwidth(problem)
        self._leak = _WEIGHT_LEAK * self.bandwidth
        self._weights = [self._weight_term(weight) for weight in problem.channels]
        at_bandwidth = problem.G((0.1 + 1j) * self.bandwidth)
        gains = np.linalg.norm(at_bandwidth, axis=0)
        if np.linalg.matrix_rank(at_bandwidth / np.where(gains > 0, gains, 1.0)) < self.size:
            raise InputError("G is singular, so no controller can hold all of its outputs.")
        self._input_scales = 1 / np.where(problem.weights.full_input, gains.max(), gains)
        if sum(len(g.poles) + 8 * len(g.terms) for r in problem.G for g in r) > _MOST_RAW_STATES:
            raise InputError(f"G has over {_MOST_RAW_STATES} states, dk's limit. Simplify it.")
        raw = rational(problem.G, _PLANT_LEAK * self.bandwidth, 3 * self.bandwidth)
        least_gain = np.linalg.norm(at_bandwidth * self._input_scales, -2)
        scaled = mixed(np.eye(self.size), raw, np.diag(self._input_scales))
        self._G = minimal(scaled, _MODEL_ERROR * float(least_gain), _MOST_PLANT_STATES)

    def _weight_term(self, weight: Transfer) -> Term:
        """A stable, proper term of the same size at each frequency."""
        if len({term.delay for term in weight.terms}) > 1:
            raise InputError("weights: dk needs weights without delays. Use gain_error and delay.")
        term = merged(weight.terms) if weight else Term(0.0)
        if term.relative_degree < 0:
            raise InputError("weights: one has more zeros than poles. Give it a fast lag.")
        poles = tuple(complex(-abs(pole.real), pole.imag) for pole in term.poles)
        return off_the_axis(Term(term.gain, term.zeros, poles), self._leak)

    def first_scales(self) -> list[list[Term]]:
        """Constant scales worth starting from, whatever the signals' units."""
        weights = self._problem.weights
        count = 0 if not weights.input else 1 if weights.full_input else self.size
        gains = 1 / self._input_scales[:count]
        others = [Term(1.0)] * (self._problem.structure.count - count)
        shares = _FIRST_SHARES if count else _FIRST_SHARES[:1]
        return [[*map(Term, share * gains), *others] for share in shares]

    def scaled(self, scales: Sequence[Term]) -> StateSpace:
        """From [perturbations, disturbances, u] to [weighted signals, effort, errors]."""
        size, kept = self.size, self._problem.kept
        units = np.append(self._input_scales, np.ones(2 * size))[kept]
        owners = self._problem.structure.row_block.tolist()
        each = [scales[owner] * Term(unit) for owner, unit in zip(owners, units, strict=True)]
        through = [Term(1.0)] * size
        before = diagonal([scale.inverse() for scale in each] + through)
        weighted = [scale * weight for scale, weight in zip(each, self._weights, strict=True)]
        after = diagonal(weighted + [Term(_EFFORT_WEIGHT)] * size + through)

        # The columns are the input error, the output error, the disturbance and u. The rows are
        # what wu, wy and wp weight, then the effort, and the error that the controller sees.
        def blocks(pattern: list[list[int]]) -> Floats:
            return np.kron(pattern, np.eye(size)).astype(float)

        plant = mixed(blocks([[0], [1], [1], [0], [-1]]), self._G, blocks([[1, 0, 0, 1]]))
        direct = blocks([[0, 0, 0, 1], [0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1], [0, -1, -1, 0]])
        core = mixed(
            np.eye(5 * size)[[*kept, *range(3 * size, 5 * size)]],
            StateSpace(plant.a, plant.b, plant.c, plant.d + direct),
            np.eye(4 * size)[:, [*kept, *range(3 * size, 4 * size)]],
        )
        return _diagonally_scaled(in_series(in_series(before, core), after))

    def parts(self, controller: StateSpace) -> tuple[StateSpace, StateSpace]:
        """The stable part of a synthesised controller, and the rest with true integrators."""
        stable, rest = split(_diagonally_scaled(controller), -3 * self._leak)
        slow, unstable = split(rest, 3 * self._leak)
        order = len(slow.a)
        if 0 < order <= self.size:
            slow = StateSpace(np.zeros((order, order)), slow.b, slow.c, slow.d)
        return self.in_plant_units(stable), self.in_plant_units(summed([slow, unstable]))

    def in_plant_units(self, controller: StateSpace) -> StateSpace:
        return mixed(np.diag(self._input_scales), controller, np.eye(self.size))


def _bandwidth(problem: Design) -> float:
    """The highest frequency at which the performance weight still asks for feedback."""
    omega = problem.grid(10)
    sizes = np.max([abs(weight(1j * omega)) for weight in problem.weights.performance], axis=0)
    asked = omega[sizes > max(1.0, 1.2 * sizes[-1])]
    if not asked.size:
        raise InputError(
            "weights: the performance weight does not ask for feedback, as it never rises above 1 "
            "at low frequency. Give a bandwidth."
        )
    return float(asked.max())


def _diagonally_scaled(system: StateSpace) -> StateSpace:
    """With states scaled so that the rows and columns of the matrices are of like size."""
    from scipy.linalg import matrix_balance

    into, out = np.linalg.norm(system.b, axis=1), np.linalg.norm(system.c, axis=0)
    whole = np.block([[system.a - np.diag(np.diag(system.a)), into[:, None]], [out, np.zeros(1)]])
    scales = matrix_balance(whole, permute=False, separate=True)[1][0]
    scales = scales[:-1] / scales[-1]
    a = system.a * scales / scales[:, None]
    return StateSpace(a, system.b / scales[:, None], system.c * scales, system.d)
