"""Candidate pairings of a plant, ranked by expected integrity degree and variance index."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigloop._errors import InputError
from rigloop.commissioning.linear.assignments import (
    Assignments,
    Flags,
    Orders,
    cheapest,
    tight_entries,
)
from rigloop.commissioning.linear.interaction import balanced, is_singular, rga
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.linear.steady_gain import steady_gain
from rigloop.commissioning.pairing._integrity import (
    Integrity,
    ScenarioWeights,
    best_first,
    independent_scenarios,
    open_probabilities,
    weighted_scenarios,
)
from rigloop.commissioning.pairing.search import Scored, Search
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import TransferMatrix
from rigloop.files.plants.plant import Plant, as_plant

MAX_LOOPS = 20  # the work and the memory double with each loop
MAX_SUBPLANTS = 1000
MAX_UNSTABLE_LISTED = 4096
RIVALS = 10  # considered for a recommendation, however few pairings are shown
POSITIVE = 1e-10  # a smaller relative gain is a zero with rounding error
_MOST_LOOPS_UNSPLIT = 10
WEAK_INPUT = 30.0  # times the move of other inputs with the same effect

PlantLike = Plant | TransferMatrix | Iterable[Iterable[Any]]


@dataclass(frozen=True, eq=False)
class Pairing:
    """One input for each output. Inputs and outputs count from 0; a loop has its output's number.

    Where there are more outputs than inputs, `inputs` is None for those left uncontrolled.
    `relative_gains` and `variances` have an entry for each of `loops`.
    """

    inputs: tuple[int | None, ...]
    eid: float
    vi: float
    ni: float
    rga_number: float
    relative_gains: Floats
    variances: Floats
    _matrix: Floats = field(repr=False)  # balanced, with the pairing on its diagonal
    _integrity: Integrity = field(repr=False)
    _weak: bool = field(default=False, repr=False)  # it uses one of the `weak_inputs`

    @property
    def loops(self) -> tuple[tuple[int, int], ...]:
        """(output, input) of each loop."""
        return tuple((y, u) for y, u in enumerate(self.inputs) if u is not None)

    @cached_property
    def _unstable(self) -> tuple[int, tuple[tuple[int, ...], ...]]:
        numbers = np.flatnonzero(self._integrity.scores(self._matrix[..., None]).unstable)
        fewest = numbers[np.argsort(np.bitwise_count(numbers), kind="stable")]
        closed = map(self._closed, fewest[:MAX_UNSTABLE_LISTED].tolist())
        return len(numbers), tuple(sorted(closed, key=lambda loops: (len(loops), loops)))

    def _closed(self, scenario: int) -> tuple[int, ...]:
        return tuple(y for bit, (y, _) in enumerate(self.loops) if scenario >> bit & 1)

    @property
    def unstable(self) -> tuple[tuple[int, ...], ...]:
        """The sets of closed loops that are unstable, smallest first; at most 4096 of them."""
        return self._unstable[1]

    @property
    def unstable_count(self) -> int:
        """How many of the 2^n scenarios are unstable."""
        return self._unstable[0]

    def relative_expected_gains(self) -> Floats:
        """REG, (loops, 2^loops). Bit k of a column's number says that loop k is closed there.

        It is NaN where the row's own loop is open, or its gain is undefined.
        """
        return self._integrity.relative_expected_gains(self._matrix)


@dataclass(frozen=True, eq=False)
class Ranking:
    """The best `pairings`, of `candidates` in all, of which `len(eid)` were scored.

    With no candidate, `pairings` are those with the fewest relative gains that are not positive.
    `proven` is false if the time limit left candidates that might be better.
    """

    pairings: tuple[Pairing, ...]
    candidates: int
    proven: bool
    least_vi: Pairing
    least_rga_number: Pairing
    eid: Floats = field(repr=False)  # of every pairing scored, best first
    vi: Floats = field(repr=False)

    @property
    def _workable(self) -> list[Pairing]:
        """The pairings of positive Niederlinski index and no weak input, where there are such."""
        kept = [p for p in self.pairings if p.ni > 0 or not self.candidates] or list(self.pairings)
        return [pairing for pairing in kept if not pairing._weak] or kept


@dataclass(frozen=True)
class _Square:
    """The plant, or one choice among its spare inputs or outputs."""

    rows: list[int]
    columns: list[int]
    gain: Floats
    relative: Floats


def rank_pairings(
    plant: PlantLike,
    *,
    top: int = 10,
    open_probability: ArrayLike | None = None,
    scenarios: ScenarioWeights | None = None,
    time_limit: float = 30.0,
    progress: Progress | None = None,
) -> Ranking:
    """Rank the pairings whose relative gains are all positive: by EID, high first, then by VI.

    Those that use a very weak spare input come last.
    `plant` is a Plant or a matrix, rows for outputs. `open_probability` is the chance that a loop
    is in manual, one for all (0.5 by default) or one for each. Or `scenarios` weights sets of
    closed loops, counted from 0, as in {(0, 1): 9, (0,): 1}. Past `time_limit` seconds the best
    found is returned. `progress(fraction, detail)` is called on the way.
    """
    plant = as_plant(plant)
    ny, nu = plant.G.shape
    if min(ny, nu) > MAX_LOOPS:
        raise InputError(
            f"The plant has {min(ny, nu)} loops, and the limit is {MAX_LOOPS}. "
            "Pair each process unit on its own."
        )
    if top < 1 or not time_limit > 0:
        raise InputError("The number of pairings to show and the time limit must be above 0.")
    if scenarios is not None and (open_probability is not None or ny > nu):
        raise InputError(
            "Scenario weights go neither with open probabilities, nor with more outputs than "
            "inputs. Give one or the other, and only the outputs to control."
        )
    chances = open_probabilities(0.5 if open_probability is None else open_probability, ny)
    gain = steady_gain(plant).matrix
    squares, proven = _squares(gain)
    choices, candidates = _choices(squares)
    deadline = time.monotonic() + time_limit
    results: list[tuple[_Square, Integrity, Scored]] = []
    for done, (square, options) in enumerate(choices):
        left = deadline - time.monotonic()
        if results and left <= 0:
            proven = False
            break
        if scenarios is None:
            integrity = Integrity(independent_scenarios(chances[square.rows]))
        else:
            integrity = Integrity(weighted_scenarios(scenarios, ny))
        # The time left is shared by number of candidates, plus a tenth for setting up.
        share = min(1.0, 0.1 + options.count / sum(each.count for _, each in choices[done:]))
        search = Search(square.gain, integrity, left * share, None if choices[1:] else progress)
        if scenarios is None and len(parts := _independent_parts(square)) > 1 and candidates:
            orders, complete = _combined(square, parts, chances[square.rows], top, left * share)
            search.score(orders)
            proven &= complete
        else:
            search.run(options, square.relative)
            proven &= len(search.scored.eid) == options.count
        results.append((square, integrity, search.scored))
        if progress and choices[1:]:
            progress((done + 1) / len(choices), f"{done + 1} of {len(choices)} square subplants")
    return _ranking(results, rga(gain), top, candidates, proven)


def best_pairings(plant: PlantLike, count: int = 1) -> list[tuple[int | None, ...]]:
    """Up to `count` pairings, best first at steady state: the input of each output, from 0."""
    ranking = rank_pairings(plant, top=max(count, RIVALS))
    return [pairing.inputs for pairing in ranking._workable[:count]]


def _squares(gain: Floats) -> tuple[list[_Square], bool]:
    """The regular square subplants, and whether these are all of them."""
    ny, nu = gain.shape
    loops, wide = min(ny, nu), gain if ny <= nu else gain.T
    pool = list(range(max(ny, nu)))
    most = min(MAX_SUBPLANTS, (1 << 23) >> loops)
    if not (complete := math.comb(len(pool), loops) <= most):
        from scipy.linalg import qr

        # Pivoted QR gives a non-singular choice. Add the spare signals with the largest RGA sums.
        pool = qr(balanced(wide), pivoting=True)[2].tolist()
        usefulness = rga(wide).sum(axis=0)
        pool[loops:] = sorted(pool[loops:], key=lambda line: -usefulness[line])
        while math.comb(len(pool), loops) > most:
            pool.pop()
    squares = []
    for chosen in map(sorted, combinations(pool, loops)):
        rows, columns = (list(range(ny)), chosen) if ny <= nu else (chosen, list(range(nu)))
        if not is_singular(part := balanced(gain[np.ix_(rows, columns)])):
            squares.append(_Square(rows, columns, part, rga(part)))
    if not squares:
        raise InputError("Every square part of the plant is singular. Control fewer outputs.")
    return squares, complete


def _choices(squares: list[_Square]) -> tuple[list[tuple[_Square, Assignments]], int]:
    """What to score in each square, and the number of candidates. With none, the least bad."""
    choices = [(square, Assignments(square.relative > POSITIVE)) for square in squares]
    if candidates := sum(options.count for _, options in choices):
        return [choice for choice in choices if choice[1].count], candidates
    costs = [np.where(s.gain == 0, np.inf, s.relative <= POSITIVE) for s in squares]
    return [(s, Assignments(tight_entries(c))) for s, c in zip(squares, costs, strict=True)], 0


def _independent_parts(square: _Square) -> list[tuple[Orders, Orders]]:
    """Rows and columns of the parts of a large plant that no feedback path joins."""
    if len(square.gain) <= _MOST_LOOPS_UNSPLIT:
        return []
    from scipy.sparse.csgraph import connected_components

    order = cheapest(np.where(square.gain == 0, np.inf, 0.0))
    count, labels = connected_components(square.gain[:, order] != 0, connection="strong")
    return [(np.flatnonzero(labels == k), order[labels == k]) for k in range(count)]


def _combined(
    square: _Square, parts: list[tuple[Orders, Orders]], chances: Floats, top: int, seconds: float
) -> tuple[Orders, bool]:
    """The best pairings of the whole, from each part's: their EIDs multiply and their VI^2 add."""
    orders, eid, vi = np.zeros((1, len(chances)), np.intp), np.ones(1), np.zeros(1)
    proven = True
    for rows, columns in parts:
        part = rank_pairings(
            square.gain[np.ix_(rows, columns)],
            top=top,
            open_probability=chances[rows],
            time_limit=seconds * 0.8 * len(rows) / len(chances),
        )
        proven &= part.proven
        count = len(part.pairings)
        eid = np.outer(eid, part.eid[:count]).ravel()
        vi = np.hypot.outer(vi, part.vi[:count]).ravel()
        kept = best_first(eid.round(12), vi)[:top]
        orders, eid, vi = orders[kept // count], eid[kept], vi[kept]
        orders[:, rows] = columns[np.array([p.inputs for p in part.pairings])][kept % count]
    return orders, proven


def rga_numbers(relative: NDArray[Any], orders: Orders) -> Floats:
    """sum |RGA - P| for each row of `orders`, where P has ones at that pairing's elements."""
    change = abs(relative - 1) - abs(relative)
    return np.asarray(abs(relative).sum() + change[np.arange(len(change)), orders].sum(axis=1))


def weak_inputs(relative: Floats) -> Flags:
    """The spare inputs that must move far more than the others would, by the whole plant's RGA.

    A column's sum is 1 for an input that cannot be done without, in any unit. For one that must
    move r times as far as its stand-in, it is 1 / (1 + r^2).
    """
    ny, nu = relative.shape
    return np.asarray((relative.sum(axis=0) < WEAK_INPUT**-2) & (nu > ny))


def longest_delay(G: TransferMatrix, pairing: Pairing) -> float:
    """The longest dead time among the paired paths."""
    return max(min(term.delay for term in G[loop].terms) for loop in pairing.loops)


def _ranking(
    results: list[tuple[_Square, Integrity, Scored]],
    whole: Floats,
    top: int,
    candidates: int,
    proven: bool,
) -> Ranking:
    """Ranks the pairings of all squares together. `whole` is the RGA of the whole plant."""
    which = np.repeat(range(len(results)), [len(scored.eid) for *_, scored in results])
    orders, eid, vi, variances = Scored.joined(scored for *_, scored in results)
    weak = np.array([weak_inputs(whole)[square.columns].any() for square, *_ in results])[which]
    # The RGA number against the whole plant's RGA, which also sees which spare signals matter.
    # The part that is the same for every pairing is left out.
    parts = ((whole[np.ix_(s.rows, s.columns)], scored.orders) for s, _, scored in results)
    overall = np.concatenate([rga_numbers(part, each) - abs(part).sum() for part, each in parts])
    overall = overall.round(9)

    def pairing(at: int) -> Pairing:
        (square, integrity, _), order = results[which[at]], orders[at]
        inputs = dict(zip(square.rows, (square.columns[k] for k in order), strict=True))
        matrix = square.gain[:, order]
        return Pairing(
            inputs=tuple(map(inputs.get, range(len(whole)))),
            eid=float(eid[at]),
            vi=float(vi[at]),
            ni=float(np.linalg.det(matrix / matrix.diagonal())),
            rga_number=float(rga_numbers(square.relative, order[None])[0]),
            relative_gains=square.relative[np.arange(len(order)), order],
            variances=variances[at].copy(),
            _matrix=matrix,
            _integrity=integrity,
            _weak=bool(weak[at]),
        )

    ranked = best_first(eid, vi, overall)
    ranked = ranked[np.argsort(weak[ranked], kind="stable")]
    rivals = ranked[weak[ranked] == weak[ranked[0]]]
    return Ranking(
        pairings=tuple(map(pairing, ranked[:top])),
        candidates=candidates,
        proven=proven,
        least_vi=pairing(rivals[vi[rivals].round(9).argmin()]),
        least_rga_number=pairing(rivals[overall[rivals].argmin()]),
        eid=eid[ranked],
        vi=vi[ranked],
    )
