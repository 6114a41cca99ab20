"""Simulated relay tests on each path of a square plant, with the other loops open or perfect."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rigloop.commissioning.linear.assignments import cheapest
from rigloop.commissioning.linear.limit_cycle import (
    MIN_SWITCHES,
    POINTS,
    Oscillation,
    simulate_relay,
)
from rigloop.control.linear.step_response import BLUR, LaplaceGrid
from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import TransferMatrix, placed_terms
from rigloop.control.rounding import significant

# Other initial conditions are square waves with these half periods, in units of the longest delay.
_OTHER_STARTS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
_SAME_CYCLE = 0.03
_MAX_PRECURSOR = 3e-3  # of the response: a path with more than this before the step is not causal
_NO_PATH = 1e-12  # a smaller relative gain counts as 0


@dataclass(frozen=True)
class RelayTest:
    """The test from `input` to `output`. If `closed`, the other outputs are held perfectly.

    `omega` is in rad per time unit. It is NaN if there is no cycle, and `problem` then says why.
    `others` are the frequencies reached from other initial conditions. `trace` is the test from
    rest.
    """

    output: int
    input: int
    closed: bool
    omega: float = math.nan
    others: tuple[float, ...] = ()
    problem: str = ""
    trace: Oscillation | None = None


class RelayBench:
    """Runs the tests of one plant. The closed path from j to i is 1 / inv(G)[j, i]."""

    def __init__(self, G: TransferMatrix) -> None:
        self._G = G
        self._delays = np.array(
            [[min((t.delay for t in g.terms), default=math.inf) for g in row] for row in G]
        )
        self._longest_delay = max(term.delay for _, _, term in placed_terms(G))
        slowest = [min(abs(p[p != 0])) for row in G for g in row if (p := g.poles).any()]
        self._lag = 1 / float(np.median(slowest)) if slowest else self._longest_delay or 1.0
        corners = np.append(G.corner_frequencies(), 1 / self._lag)
        # Just right of the origin a path has the sign of its steady gain, even if it integrates.
        self._signs = np.sign(self._paths(np.array([1e-5 * corners.min()]))[:, 0].real)
        self.reverses = self._signs[0] * self._signs[1] < 0  # a negative relative gain
        middle = G((0.3 + 1j) / (self._lag + self._longest_delay))
        self.coupled = np.abs(middle * np.linalg.inv(middle).T) > _NO_PATH
        high = np.abs(self._paths(1j * corners.max() * np.outer([1e2, 1e3], np.linspace(1, 2, 9))))
        self._improper = np.median(high[:, 1], axis=1) > 5 * np.median(high[:, 0], axis=1)
        self._sampled = lru_cache(maxsize=4)(self._sample)
        self._response = lru_cache(maxsize=8)(self._step_response)

    def _paths(self, s: Complexes | Floats) -> Complexes:
        """Shape (2, *s.shape, n, n): the open paths, then the closed ones."""
        values = self._G(s)
        with np.errstate(all="ignore"):
            try:
                inverse = np.linalg.inv(values)
            except np.linalg.LinAlgError:  # high-order lags underflow at high frequency
                inverse = np.linalg.pinv(values)
            closed = np.where(inverse == 0, 0, 1 / inverse).swapaxes(-1, -2)
        return np.stack([values, closed])

    def _sample(self, horizon: float) -> tuple[LaplaceGrid, Complexes]:
        grid = LaplaceGrid(horizon, POINTS)
        return grid, self._paths(grid.s)

    def lead(self, output: int, input: int, closed: bool) -> float:
        """The time by which the path's output precedes its input; negative for a delay."""
        if not closed:
            return -float(self._delays[output, input])
        minor = np.delete(np.delete(self._delays, output, 0), input, 1)
        return _determinant_delay(minor) - _determinant_delay(self._delays)

    def automatic_delay(self) -> float:
        """The least delay that leaves every path a dead time, rounded up to two digits.

        That dead time is a third of the longest lead, or a twentieth of the typical lag.
        """
        paths = [(i, j, closed) for i, j in np.argwhere(self.coupled) for closed in (False, True)]
        lead = max(self.lead(*path) for path in paths)
        delay = lead + max(lead / 3, self._lag / 20)
        if delay <= 0:
            return 0.0
        digit = 10.0 ** (math.floor(math.log10(delay)) - 1)
        return significant(math.ceil(delay / digit - 1e-9) * digit, 3)

    def run(
        self, output: int, input: int, closed: bool, delay: float, *, other_starts: bool
    ) -> RelayTest:
        where = output, input, closed
        if not self.coupled[output, input]:
            return RelayTest(*where)
        if (lead := self.lead(*where)) > delay * (1 + 1e-9) + 1e-9 * self._lag:
            return RelayTest(*where, problem=f"is not causal. It needs a delay above {lead:.4g}")
        memory = delay + 2 * self._longest_delay or self._lag / 100
        causal_on: dict[float, bool] = {}  # by horizon

        def response(horizon: float) -> Floats:
            values, causal_on[horizon] = self._response(where, delay, horizon)
            return values

        rest = simulate_relay(response, memory=memory)
        first_horizon = next(iter(causal_on))  # a shorter one is only for finer samples
        causal = all(ok for horizon, ok in causal_on.items() if horizon >= first_horizon)
        cycles = [rest.omega] if rest.is_steady else []
        for multiple in _OTHER_STARTS if other_starts or not cycles else ():
            other = simulate_relay(response, memory=memory, forced=multiple * memory)
            if other.is_steady and all(abs(other.omega / w - 1) > _SAME_CYCLE for w in cycles):
                cycles.append(other.omega)
        omega, problem = cycles[0] if cycles else math.nan, ""
        if self._improper[int(closed), output, input]:
            problem = "is not causal: it has more zeros than poles, which no real test can follow"
        elif not causal or (closed and rest.growing and not cycles):
            problem = "is not causal and stable: the path runs away" + closed * (
                ", as it does where the held part of the plant has a zero in the right half-plane"
            )
        elif cycles and not rest.is_steady:
            problem = (
                "depends on how it was started: from rest it does not settle, so the cycle "
                "from another start is used"
            )
        elif not cycles and math.isfinite(rest.omega) and not rest.growing and delay > lead:
            omega, problem = rest.omega, "oscillates irregularly, so its mean frequency is used"
        elif not cycles:
            problem = "does not oscillate steadily" + (
                ". It needs a longer delay" if rest.switches >= MIN_SWITCHES else ""
            )
        return RelayTest(*where, omega, tuple(cycles[1:]), problem, rest)

    def _step_response(
        self, where: tuple[int, int, bool], delay: float, horizon: float
    ) -> tuple[Floats, bool]:
        """With the sign of the steady gain taken out; and whether the path is causal."""
        i, j, closed = where
        grid, paths = self._sampled(horizon)
        values = self._signs[int(closed), i, j] * paths[int(closed), :, i, j]
        before = POINTS // 4
        response = grid.step_response(values * np.exp(-delay * grid.s), before=before)
        early = np.abs(response[: before - math.ceil(5 * BLUR)]).max()
        causal = early <= _MAX_PRECURSOR * np.abs(response[: 2 * before]).max()
        return response[before:], bool(causal)


def _determinant_delay(delays: Floats) -> float:
    """The smallest delay among the terms of a determinant, found as an assignment problem."""
    return float(delays[range(len(delays)), cheapest(delays)].sum())
