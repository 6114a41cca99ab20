"""D-K iteration: a multivariable controller with a low mu for robust performance.

It minimises the peak of sigma_max(D N(K) inv(D)) by turns: over K by H-infinity synthesis, and
over the scales D(s) by a fit to the best scales at each frequency.
"""

import math
from collections.abc import Sequence
from itertools import product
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
from rigloop.commissioning.robust._design import UNLIMITED_GAIN, Design
from rigloop.commissioning.robust._dk_plant import SynthesisPlant
from rigloop.commissioning.robust._dk_scales import fitted_scales
from rigloop.commissioning.robust._hinf import SynthesisFailed, require_slycot, synthesise
from rigloop.commissioning.robust._mu_problem import Sampled, log_grid
from rigloop.commissioning.robust.mu import upper_bound
from rigloop.control.linear.term import Complexes, Term
from rigloop.files.plants.plant import Plant, as_plant
from rigloop.workers import WorkerPool

_MOST_ROUNDS = 15
_STRIDE = 2.5
# The iteration ends after three rounds in which RP does not fall to this fraction of its best.
_LEAST_PROGRESS, _MOST_IDLE_ROUNDS = 0.997, 3
_REDUCTION_LOSS = 1.005  # order reduction may raise RP by this factor
_SHARE_FOR_ROUNDS = 0.85  # of the time limit; reduction gets the rest


class _Candidate:
    """A controller, as two parts that add up. `on_grid` is its RP at the grid's frequencies."""

    def __init__(self, stable_part: StateSpace, rest: StateSpace, grid: Sampled) -> None:
        self.stable_part, self.rest = stable_part, rest
        self.controller = summed([rest, stable_part])
        self.on_grid = grid.rough_peak(self.controller(1j * grid.omega))

    def exact_rp(self, design: Design) -> float:
        K = self.controller.transfer_matrix()
        return design.peak(K).value if is_stable(design.G, K) else math.inf


def _iterate(
    design: Design, plant: SynthesisPlant, grid: Sampled, report: Progress
) -> tuple[list[_Candidate], str]:
    """The controllers from rounds of D-K iteration, and why the rounds ended early, if they did."""
    candidates: list[_Candidate] = []
    seconds, number = _SHARE_FOR_ROUNDS * design.time_limit, 1

    def k_step(scales: list[Term], guess: float) -> tuple[float, Complexes, list[Term]]:
        """The controller for these scales becomes a candidate. Returns its RP and its N."""
        timeout = seconds - design.seconds_used()
        found = synthesise(jobs, plant.scaled(scales), plant.size, guess, timeout)
        candidates.append(_Candidate(*plant.parts(found), grid))
        K = plant.in_plant_units(found)(1j * grid.omega)
        return grid.rough_peak(K), grid.interconnection(K), scales

    try:
        # Each step has a timeout. The pool's later limit ends a hang if this process is killed.
        with WorkerPool(size=1, time_limit=seconds + 1) as jobs:
            firsts = (k_step(scales, 2.0) for scales in plant.first_scales())
            peak, N, scales = min(firsts, key=lambda result: result[0])
            least, stride, idle = peak, 1.0, 0
            while number < _MOST_ROUNDS and idle < _MOST_IDLE_ROUNDS:
                done = max(number / _MOST_ROUNDS, design.seconds_used() / seconds)
                rp = min(candidate.on_grid for candidate in candidates)
                report(0.9 * min(done, 1.0), f"round {number}: RP {rp:.4g}")
                number, last = number + 1, peak
                scales = fitted_scales(N, grid.omega, design.structure, scales, stride)
                peak, N, scales = k_step(scales, 1.02 * peak)
                stride = _STRIDE if peak < last else 1.0
                idle = 0 if peak < _LEAST_PROGRESS * least else idle + 1
                least = min(least, peak)
    except SynthesisFailed as failure:
        return candidates, f"The H-infinity step {failure} in round {number}."
    except ValueError:  # numpy's LinAlgError is one
        return candidates, f"The numbers became too ill-conditioned in round {number}."
    return candidates, ""


def _best(design: Design, candidates: list[_Candidate]) -> tuple[_Candidate | None, float]:
    """The candidate with the least RP on the exact plant, which is no less than on the grid."""
    best, least = None, math.inf
    for candidate in sorted(candidates, key=lambda candidate: candidate.on_grid):
        if candidate.on_grid > _LEAST_PROGRESS * least or (best and design.out_of_time()):
            break
        if (rp := candidate.exact_rp(design)) < least:
            best, least = candidate, rp
    return best, least


def _reduced(
    design: Design, grid: Sampled, full: _Candidate, rp: float
) -> tuple[StateSpace, float]:
    """The lowest order whose RP is nearly as good, and is below 1 if the full order's is."""
    allowed = min(_REDUCTION_LOSS * rp, 1.0 if rp < 1 else math.inf)
    K = full.controller(1j * grid.omega)
    logs = upper_bound(grid.interconnection(K), design.structure)[1]
    scales = np.exp(logs[:, design.structure.row_block])
    left, right = grid.derivative_factors(K)
    left, right = scales[:, :, None] * left, right / scales[:, None]
    ordered = balanced_between(left, full.stable_part, right, grid.omega)
    for order, reduce in product(range(len(ordered.a)), (residualised, truncated)):
        if design.out_of_time():
            break
        part = reduce(ordered, order)
        N = grid.interconnection(summed([part, full.rest])(1j * grid.omega))
        hopeless = abs(np.linalg.eigvals(N)).max() > allowed  # a quick lower bound on mu
        if not hopeless and (np.linalg.eigvals(part.a).real < 0).all():
            small = _Candidate(part, full.rest, grid)
            if small.on_grid < allowed and (small_rp := small.exact_rp(design)) < allowed:
                return small.controller, small_rp
    return full.controller, rp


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
    design = Design("dk", plant, inputs, time_limit)
    require_slycot()
    report = progress or (lambda fraction, detail: None)
    report(0.0, "round 1")
    rational = SynthesisPlant(design)
    grid = Sampled(design, log_grid(rational.bandwidth / 300, rational.bandwidth * 1e4, 20))
    candidates, stopped = _iterate(design, rational, grid, report)
    report(0.9, "checking on the exact plant, and reducing the order")
    best, rp = _best(design, candidates)
    if best is None:
        cause = stopped or "None was stable on the exact plant with a finite RP."
        raise RigloopError(
            f"dk found no controller. {cause} Allow more time, ask for less bandwidth, or try "
            "`method=mu-pid`."
        )
    controller, rp = _reduced(design, grid, best, rp)
    warnings = [f"{stopped} This is the best controller up to then."] if stopped else []
    s = 1000j * rational.bandwidth  # so far above the bandwidth, the loop should have no gain left
    if abs(np.linalg.eigvals(design.G(s) @ controller(s))).max() > 0.5:
        warnings.append(UNLIMITED_GAIN)
    poles = np.linalg.eigvals(controller.a)
    if (poles == 0).sum() < design.size:
        warnings.append("The controller lacks integral action, so some offset may remain.")
    if (poles.real > 0).any():
        warnings.append("The controller is unstable by itself: it runs away if a loop is broken.")
    report(1.0, f"RP {rp:.4g} with {len(controller.a)} states")
    return Tuning(
        method="dk",
        inputs=design.inputs,
        controller=mixed(
            np.eye(len(plant.inputs))[:, design.inputs], controller, np.eye(design.size)
        ),
        time_unit=plant.time_unit,
        stable=True,
        rp=rp,
        warnings=tuple(warnings),
    )
