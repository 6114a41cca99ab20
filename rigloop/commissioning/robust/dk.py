"""D-K iteration: a multivariable controller with a low mu for robust performance.

It minimises the peak of sigma_max(D N(K) inv(D)) by turns: over K by H-infinity synthesis, and
over the scales D(s) by a fit to the best scales at each frequency.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice, product
from typing import Any

import numpy as np

from rigloop._errors import RigloopError
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.linear.realisation import (
    balanced_between,
    mixed,
    residualised,
    summed,
    truncated,
)
from rigloop.commissioning.linear.stability import is_stable
from rigloop.commissioning.linear.tuning import StateSpace, Tuning
from rigloop.commissioning.robust._dk_plant import SynthesisPlant
from rigloop.commissioning.robust._dk_scales import fitted_scales
from rigloop.commissioning.robust._hinf import SynthesisFailed, require_slycot, synthesise
from rigloop.commissioning.robust._mu_problem import (
    UNLIMITED_GAIN,
    MuProblem,
    check_time_limit,
    design_problem,
    log_grid,
)
from rigloop.commissioning.robust.mu import Structure, upper_bound
from rigloop.control.linear.term import Complexes, Term
from rigloop.files.plants.plant import Plant, as_plant
from rigloop.workers import Jobs, WorkerPool

_MOST_ROUNDS = 15
_STRIDE = 2.5
# The iteration ends after three rounds in which RP does not fall to this fraction of its best.
_LEAST_PROGRESS, _MOST_IDLE_ROUNDS = 0.997, 3
_REDUCTION_LOSS = 1.005  # order reduction may raise RP by this factor
_SHARE_FOR_ROUNDS = 0.85  # of the time limit; reduction gets the rest


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A controller, as two parts that add up. `on_grid` is its RP at the grid's frequencies."""

    stable_part: StateSpace
    rest: StateSpace
    on_grid: float

    @property
    def controller(self) -> StateSpace:
        return summed([self.rest, self.stable_part])


class _Iteration:
    def __init__(self, problem: MuProblem) -> None:
        self._problem, self._structure = problem, Structure(problem.blocks)
        self._plant = SynthesisPlant(problem)
        self._omega = log_grid(self._plant.bandwidth / 300, self._plant.bandwidth * 1e4, 20)
        self._sampled = problem.at(self._omega)
        self.candidates: list[_Candidate] = []

    def rounds(self, jobs: Jobs, deadline: float) -> Iterator[float]:
        """Yields the least RP so far after each round, for as long as it falls."""

        def step(scales: list[Term], guess: float) -> tuple[float, Complexes, list[Term]]:
            plant, timeout = self._plant, deadline - time.monotonic()
            found = synthesise(jobs, plant.scaled(scales), plant.size, guess, timeout)
            self.candidates.append(self._candidate(*plant.parts(found)))
            N = self._interconnection(plant.in_plant_units(found))
            return self._peak(N), N, scales

        firsts = (step(scales, 2.0) for scales in self._plant.first_scales())
        peak, N, scales = min(firsts, key=lambda result: result[0])
        least, stride, idle = peak, 1.0, 0
        while idle < _MOST_IDLE_ROUNDS:
            yield min(candidate.on_grid for candidate in self.candidates)
            scales, last = fitted_scales(N, self._omega, self._structure, scales, stride), peak
            peak, N, scales = step(scales, 1.02 * peak)
            stride = _STRIDE if peak < last else 1.0
            idle, least = 0 if peak < _LEAST_PROGRESS * least else idle + 1, min(least, peak)

    def runs_away(self, controller: StateSpace) -> bool:
        """Whether the loop is still active a thousand times above the bandwidth asked for."""
        s = 1000j * self._plant.bandwidth
        return bool(abs(np.linalg.eigvals(self._problem.G(s) @ controller(s))).max() > 0.5)

    def _interconnection(self, controller: StateSpace) -> Complexes:
        return self._sampled.interconnection(controller(1j * self._omega))

    def _peak(self, N: Complexes) -> float:
        return float(upper_bound(N, self._structure, rough=True)[0].max())

    def _candidate(self, stable_part: StateSpace, rest: StateSpace) -> _Candidate:
        N = self._interconnection(summed([stable_part, rest]))
        return _Candidate(stable_part, rest, self._peak(N))

    def _exact_rp(self, candidate: _Candidate) -> float:
        K = candidate.controller.transfer_matrix()
        stable = is_stable(self._problem.G, K)
        return self._problem.performance_peak(K).value if stable else math.inf

    def best(self, deadline: float) -> tuple[_Candidate | None, float]:
        """The candidate with the least RP on the exact plant, which is no less than on the grid."""
        best, least = None, math.inf
        for candidate in sorted(self.candidates, key=lambda candidate: candidate.on_grid):
            if candidate.on_grid > _LEAST_PROGRESS * least or (
                best and time.monotonic() > deadline
            ):
                break
            if (rp := self._exact_rp(candidate)) < least:
                best, least = candidate, rp
        return best, least

    def reduced(self, full: _Candidate, rp: float, deadline: float) -> tuple[_Candidate, float]:
        """The lowest order whose RP is nearly as good, and passes if the full one does."""
        allowed = min(_REDUCTION_LOSS * rp, 1.0 if rp < 1 else math.inf)
        K = full.controller(1j * self._omega)
        logs = upper_bound(self._sampled.interconnection(K), self._structure)[1]
        scales = np.exp(logs[:, self._structure.row_block])
        left, right = self._sampled.derivative_factors(K)
        left, right = scales[:, :, None] * left, right / scales[:, None]
        ordered = balanced_between(left, full.stable_part, right, self._omega)
        for order, reduce in product(range(len(ordered.a)), (residualised, truncated)):
            if time.monotonic() > deadline:
                break
            part = reduce(ordered, order)
            N = self._interconnection(summed([part, full.rest]))
            hopeless = abs(np.linalg.eigvals(N)).max() > allowed  # a quick lower bound on mu
            if not hopeless and (np.linalg.eigvals(part.a).real < 0).all():
                small = self._candidate(part, full.rest)
                if small.on_grid < allowed and (small_rp := self._exact_rp(small)) < allowed:
                    return small, small_rp
        return full, rp


def tune_dk(
    plant: Plant | Any,
    inputs: Sequence[int] | None = None,
    *,
    time_limit: float = 50.0,
    progress: Progress | None = None,
) -> Tuning:
    """The best state-space controller that D-K iteration finds within `time_limit` seconds.

    Its order is reduced, and its stability and `rp` are checked on the exact plant. `inputs` are
    the inputs to use, counted from 0; output i leaves its setpoint when `inputs[i]` is at a limit.
    `progress(fraction, detail)` is called after each round. Needs the extra `robust`.
    """
    plant = as_plant(plant)
    check_time_limit(time_limit)
    started = time.monotonic()
    inputs = tuple(map(int, range(len(plant.outputs)) if inputs is None else inputs))
    problem = design_problem(plant, inputs, "dk")
    require_slycot()
    report = progress or (lambda fraction, detail: None)
    report(0.0, "round 1")
    iteration = _Iteration(problem)
    stopped = _iterate(iteration, started, _SHARE_FOR_ROUNDS * time_limit, report)
    report(0.9, "checking on the exact plant, and reducing the order")
    best, rp = iteration.best(started + time_limit)
    if best is None:
        cause = stopped or "None was stable on the exact plant with a finite RP."
        raise RigloopError(
            f"dk found no controller. {cause} Allow more time, ask for less bandwidth, or try "
            "`method=mu-pid`."
        )
    best, rp = iteration.reduced(best, rp, started + time_limit)
    controller = best.controller
    warnings = [f"{stopped} This is the best controller up to then."] if stopped else []
    if iteration.runs_away(controller):
        warnings.append(UNLIMITED_GAIN)
    poles = np.linalg.eigvals(controller.a)
    if (poles == 0).sum() < len(inputs):
        warnings.append("The controller lacks integral action, so some offset may remain.")
    if (poles.real > 0).any():
        warnings.append("The controller is unstable by itself: it runs away if a loop is broken.")
    report(1.0, f"RP {rp:.4g} with {len(controller.a)} states")
    return Tuning(
        method="dk",
        inputs=inputs,
        controller=mixed(np.eye(len(plant.inputs))[:, inputs], controller, np.eye(len(inputs))),
        time_unit=plant.time_unit,
        stable=True,
        rp=rp,
        warnings=tuple(warnings),
    )


def _iterate(iteration: _Iteration, started: float, seconds: float, report: Progress) -> str:
    """Runs the rounds. Returns why they ended early, if they did."""
    # The rounds keep the deadline. The pool's later limit ends a hang if this process is killed.
    with WorkerPool(size=1, time_limit=seconds + 1) as workers:
        rounds = islice(iteration.rounds(workers, started + seconds), _MOST_ROUNDS)
        for number in count(1):
            try:
                rp = next(rounds)
            except StopIteration:
                break
            except SynthesisFailed as failure:
                return f"The H-infinity step {failure} in round {number}."
            except ValueError:  # numpy's LinAlgError is one
                return f"The numbers became too ill-conditioned in round {number}."
            done = max(number / _MOST_ROUNDS, (time.monotonic() - started) / seconds)
            report(0.9 * min(done, 1.0), f"round {number}: RP {rp:.4g}")
    return ""
