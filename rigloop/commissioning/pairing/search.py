"""Scores every candidate pairing of a square matrix, or searches where there are too many."""

import time
from collections.abc import Iterable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rigloop.commissioning.linear.assignments import Assignments, Flags, Orders, cheapest
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.pairing._integrity import Integrity, best_first
from rigloop.control.linear.term import Floats

_NUMBERED_AT_ONCE = 4096
_TRIAL_SHARE = 0.05  # of the time, spent before judging whether all candidates can be scored
_ELITE = 4
_STARTS_A_ROUND = 6
_PATIENCE = 40  # rounds without a better pairing, after which the search ends early


class Scored(NamedTuple):
    """Pairings with their scores, in no order."""

    orders: Orders  # (count, loops)
    eid: Floats
    vi: Floats
    variances: Floats  # (count, loops)

    @staticmethod
    def joined(parts: Iterable["Scored"]) -> "Scored":
        return Scored(*map(np.concatenate, zip(*parts, strict=True)))

    def best(self, count: int) -> Orders:
        return self.orders[best_first(self.eid, self.vi)[:count]]


class Search:
    """One matrix's candidates, scored exactly until `seconds` have passed; at least one is."""

    def __init__(
        self, gain: Floats, integrity: Integrity, seconds: float, progress: Progress | None
    ) -> None:
        self._gain = gain
        self._integrity = integrity
        self._started = time.monotonic()
        self._seconds = max(seconds, 1e-9)
        self._progress = progress or (lambda fraction, detail: None)
        self._parts: list[Scored] = []
        self._count = 0

    @property
    def scored(self) -> Scored:
        self._parts = [Scored.joined(self._parts)]
        return self._parts[0]

    def _spent(self) -> float:
        return (time.monotonic() - self._started) / self._seconds

    def score(self, orders: Orders) -> None:
        """One batch of them at least, and the rest while there is time."""
        for start in range(0, len(orders), self._integrity.batch):
            batch = orders[start : start + self._integrity.batch]
            scores = self._integrity.scores(np.ascontiguousarray(self._gain[:, batch.T]))
            self._parts.append(Scored(batch, scores.eid, scores.vi, scores.variances.T))
            self._count += len(batch)
            if self._spent() > 1:
                return

    def run(self, candidates: Assignments, relative: Floats) -> None:
        """Score all of `candidates` if time allows, and else search among them."""
        step = min(_NUMBERED_AT_ONCE, 4 * self._integrity.batch)
        for start in range(0, candidates.count, step):
            spent, done = self._spent(), start / candidates.count
            # Too slow to score them all: judged after the trial, or at once if 100 times too slow.
            if spent > max(done, _TRIAL_SHARE) or (start and spent > 100 * done):
                self._search(candidates, relative)
                return
            self.score(candidates.numbered(start, start + step))
            detail = f"{self._count} of {candidates.count} candidates"
            self._progress(self._count / candidates.count, detail)

    def _search(self, candidates: Assignments, relative: Floats) -> None:
        """Local search: each round scores random restarts, and neighbours of the best so far."""
        allowed = candidates.allowed
        random = np.random.default_rng(0)
        cost = np.where(allowed, abs(np.log(np.maximum(abs(relative), 1e-12))), np.inf)
        seen = {order.tobytes() for part in self._parts for order in part.orders}
        quota = max(_ELITE, 2 * self._integrity.batch)

        def score_promising(orders: Orders) -> None:
            fresh = {key: order for order in orders if (key := order.tobytes()) not in seen}
            if fresh:
                orders = np.array(list(fresh.values()))
                orders = orders[np.argsort(_interaction(self._gain, orders))[:quota]]
                seen.update(order.tobytes() for order in orders)
                self.score(orders)

        # The RGA's own choice is scored even if there is time for nothing else.
        first = cheapest(cost)
        score_promising(first[None])
        leader, idle = b"", 0
        while self._spent() < 1 and idle < _PATIENCE and self._count < candidates.count:
            noise = random.gumbel(size=(_STARTS_A_ROUND, *cost.shape))
            starts = [cheapest(cost + random.uniform(0, 3) * each) for each in noise]
            descended = [self._descend(start, allowed) for start in [first, *starts]]
            score_promising(np.array(starts + descended))
            elite = self.scored.best(_ELITE)
            score_promising(np.concatenate([_neighbours(order, allowed) for order in elite]))
            leader, idle = elite[0].tobytes(), idle + 1 if elite[0].tobytes() == leader else 0
            self._progress(min(self._spent(), 1.0), f"searching, {self._count} scored")

    def _descend(self, order: Orders, allowed: Flags) -> Orders:
        while self._spent() < 1:
            near = np.vstack([order, _neighbours(order, allowed)])
            if not (best := _interaction(self._gain, near).argmin()):
                break
            order = near[best]
        return order


@cache
def _groups(loops: int, size: int) -> Orders:
    return np.array(list(combinations(range(loops), size)), np.intp).reshape(-1, size)


@cache
def _moves(loops: int) -> Orders:
    """Every exchange of inputs among two or three loops."""
    moves = []
    for size, turn in ((2, 1), (3, 1), (3, 2)):
        groups = _groups(loops, size)
        moves.append(np.tile(np.arange(loops), (len(groups), 1)))
        np.put_along_axis(moves[-1], groups, np.roll(groups, turn, axis=1), axis=1)
    return np.concatenate(moves)


def _neighbours(order: Orders, allowed: Flags) -> Orders:
    near = order[_moves(len(order))]
    return near[allowed[np.arange(len(order)), near].all(axis=1)]


def _interaction(gain: Floats, orders: Orders) -> Floats:
    """A quick heuristic: how far the scaled 2x2 and 3x3 principal minors are from 1.

    A minor that is not positive counts most, as its scenario is unstable.
    """
    loops = len(gain)
    a = np.ascontiguousarray(gain[:, orders.T])  # (loops, loops, pairings)
    a = a / a[np.arange(loops), np.arange(loops)][:, None]
    both = a * a.transpose(1, 0, 2)
    i, j, k = _groups(loops, 3).T
    round_trips = a[i, j] * a[j, k] * a[k, i] + a[i, k] * a[k, j] * a[j, i]
    twos = 1 - both[tuple(_groups(loops, 2).T)]
    threes = 1 - both[i, j] - both[j, k] - both[i, k] + round_trips
    twos, threes = ((d <= 0) + 0.2 * abs(d - 1) / (abs(d) + 1) for d in (twos, threes))
    return np.asarray(loops / 3 * twos.sum(axis=0) + threes.sum(axis=0))
