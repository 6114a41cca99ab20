"""The decentralised PI or PID with the least mu for robust performance."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rigloop._errors import InputError, RigloopError
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.linear.stability import is_stable
from rigloop.commissioning.linear.tuning import Tuning, pid_matrix
from rigloop.commissioning.robust._mu_problem import (
    UNLIMITED_GAIN,
    MuProblem,
    check_time_limit,
    design_grid,
    design_problem,
    log_grid,
)
from rigloop.commissioning.robust.mu import Structure, upper_bound, upper_bound_slope
from rigloop.commissioning.tuning.multiloop import tune_loops
from rigloop.control.linear.pid import LoopTuning
from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import TransferMatrix
from rigloop.files.plants.plant import Plant, as_plant

_FILTER = 0.1
_ITERATIONS = 60
_MOST_REGRIDS = 6
_MOST_STARTS = 4
_GAIN_RANGE = math.log(1e4)  # how far the log of a gain may move from its start
_UNSTABLE = 50.0  # the log(mu) that the search is given for an unstable loop


class _OutOfTime(Exception):
    pass


class _Loops:
    """Series PIDs with these signs. A point holds the logs of |k|, ti and perhaps td, by row."""

    def __init__(self, signs: Floats) -> None:
        self._signs = signs

    def tunings(self, point: Floats) -> tuple[LoopTuning, ...]:
        settings = np.exp(point).reshape(-1, len(self._signs))
        settings[0] *= self._signs
        return tuple(
            # The target covers setpoints too, so the derivative must act on the whole error.
            LoopTuning(k, ti, td[0], "series", _FILTER, derivative_weight=1.0)
            if td
            else LoopTuning(k, ti, 0.0, "series", _FILTER)
            for k, ti, *td in settings.T.tolist()
        )

    def matrix(self, point: Floats) -> TransferMatrix:
        return pid_matrix(self.tunings(point), np.eye(len(self._signs)))

    def response(self, point: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        """K, and the derivatives of its diagonal, of shape (frequencies, settings, loops)."""
        k, ti, *td = np.exp(point).reshape(-1, len(self._signs))
        s = 1j * omega[:, None]
        laws = self._signs * k * (1 + 1 / (ti * s))
        slopes = [np.ones_like(laws), -1 / (1 + ti * s)]
        if td:
            laws = laws * (1 + td[0] * s) / (1 + _FILTER * td[0] * s)
            slopes.append(1 / (1 + _FILTER * td[0] * s) - 1 / (1 + td[0] * s))
        return laws[:, :, None] * np.eye(len(k)), laws[:, None] * np.stack(slopes, axis=1)


class _Descent:
    """Minimises t subject to log mu(omega) <= t, by SLSQP. `point` is the best stable so far."""

    def __init__(self, problem: MuProblem, loops: _Loops, start: Floats, deadline: float) -> None:
        self.loops, self.point = loops, start
        self.rp = problem.performance_peak(loops.matrix(start)).value
        self._problem, self._structure = problem, Structure(problem.blocks)
        self._deadline = deadline
        self._omega = design_grid(problem, 10)
        size = problem.G.shape[0]
        self._low, self._high = start - _GAIN_RANGE, start + _GAIN_RANGE
        self._low[size:] = np.minimum(start[size:], -math.log(self._omega[-1] / 10))
        self._high[size:] = np.maximum(start[size:], -math.log(self._omega[0] * 3))

    @property
    def runs_away(self) -> bool:
        """Whether a gain has reached the top of its range."""
        return bool((self._high - self.point)[: self._problem.G.shape[0]].min() < 0.01)

    def run(self) -> None:
        """Optimises on a grid, adds any higher peaks between its points to it, and repeats."""
        for _ in range(_MOST_REGRIDS):
            point, on_grid = self._descend(self.point)
            peak = self._problem.performance_peak(self.loops.matrix(point))
            if peak.value <= self.rp:
                self.point, self.rp = point, peak.value
            if peak.value < 1.0003 * on_grid or time.monotonic() > self._deadline:
                return
            around = np.outer([*peak.maxima, peak.frequency], [0.93, 0.97, 1.0, 1.03, 1.07])
            self._omega = np.union1d(self._omega, around)

    def _descend(self, start: Floats) -> tuple[Floats, float]:
        from scipy.optimize import minimize

        sampled, count = self._problem.at(self._omega), len(self._omega)
        best, least = start, math.inf
        latest: dict[bytes, tuple[Floats, Floats]] = {}

        def log_mu(point: Floats) -> tuple[Floats, Floats]:
            nonlocal best, least, latest
            if (key := point.tobytes()) in latest:
                return latest[key]
            if time.monotonic() > self._deadline and least < math.inf:
                raise _OutOfTime
            values, slopes = np.full(count, _UNSTABLE), np.zeros((count, len(point)))
            if is_stable(self._problem.G, self.loops.matrix(point)):
                K, by_setting = self.loops.response(point, self._omega)
                N = sampled.interconnection(K)
                mu, logs = upper_bound(N, self._structure)
                left, right = sampled.derivative_factors(K)
                by_K = right @ upper_bound_slope(N, logs, self._structure).swapaxes(1, 2) @ left
                slopes = (by_setting * np.diagonal(by_K, 0, 1, 2)[:, None]).real.reshape(count, -1)
                values = np.log(np.maximum(mu, 1e-12))
                if mu.max() < least:
                    best, least = point.copy(), float(mu.max())
            latest = {key: (values, slopes)}
            return values, slopes

        only_t = np.append(np.zeros(len(start)), 1.0)
        with suppress(_OutOfTime):
            minimize(
                lambda x: (x[-1], only_t),
                np.append(start, log_mu(start)[0].max()),
                jac=True,
                method="SLSQP",
                bounds=[*zip(self._low, self._high, strict=True), (None, None)],
                constraints={
                    "type": "ineq",
                    "fun": lambda x: x[-1] - log_mu(x[:-1])[0],
                    "jac": lambda x: np.column_stack([-log_mu(x[:-1])[1], np.ones(count)]),
                },
                options={"maxiter": _ITERATIONS, "ftol": 1e-5},
            )
        return best, least


def tune_mu_pid(
    plant: Plant | Any,
    inputs: Sequence[int] | None = None,
    *,
    derivative: bool = True,
    time_limit: float = 60.0,
    progress: Progress | None = None,
) -> Tuning:
    """The series PIDs, or PIs, with the least RP that a search from several starts finds.

    Output i is held with input `inputs[i]`, counted from 0; by default with input i. The result is
    always stable, and is the same each time unless `time_limit`, in seconds, cuts the search short.
    `progress(fraction, detail)` is called as it goes.
    """
    plant = as_plant(plant)
    check_time_limit(time_limit)
    deadline = time.monotonic() + time_limit
    inputs = tuple(map(int, range(len(plant.outputs)) if inputs is None else inputs))
    problem = design_problem(plant, inputs, "mu-pid")
    report = progress or (lambda fraction, detail: None)
    report(0.0, "looking for stable starts")
    descents = [
        _Descent(problem, *s, deadline) for s in _stable_starts(problem, derivative, deadline)
    ]
    descents.sort(key=lambda descent: descent.rp)
    if start := _simc_start(problem.G, derivative):
        by_rule = _Descent(problem, *start, deadline)
        if not descents or by_rule.rp < descents[0].rp:
            descents.insert(0, by_rule)
    if not descents and time.monotonic() > deadline:
        raise RigloopError("mu-pid found no stable tuning within the time limit. Allow more.")
    if not descents:
        raise RigloopError(
            "mu-pid found no PID loops that make this pairing stable. Try another pairing "
            "(`rigloop pair` ranks them), or `method=dk`."
        )
    for done, descent in enumerate(descents, 1):
        if time.monotonic() > deadline:
            break
        descent.run()
        report(done / len(descents), f"RP {min(d.rp for d in descents):.4g}")
    best = min(descents, key=lambda descent: descent.rp)
    if math.isinf(best.rp):
        raise InputError(
            "weights: RP is infinite for any PID. Give performance at most one integrator, and no "
            "weight more zeros than poles."
        )
    warnings = []
    if time.monotonic() > deadline:
        warnings.append("The time limit ended the search. More time may find a better tuning.")
    if best.runs_away:
        warnings.append(UNLIMITED_GAIN)
    return Tuning(
        method="mu-pid",
        inputs=inputs,
        loops=best.loops.tunings(best.point),
        time_unit=plant.time_unit,
        stable=True,
        rp=best.rp,
        warnings=tuple(warnings),
    )


def _stable_starts(
    problem: MuProblem, derivative: bool, deadline: float
) -> list[tuple[_Loops, Floats]]:
    """The best stable guess of each shape, the best first."""
    sampled, structure = problem.at(design_grid(problem, 4)), Structure(problem.blocks)
    size = problem.G.shape[0]
    if not all(problem.G[i, i] for i in range(size)):
        raise InputError("A paired input has no effect on its output. Choose another pairing.")
    crossovers = log_grid(sampled.omega[0], sampled.omega[-1] / 10, 2.5)
    gains = abs(np.diagonal(problem.G.response(crossovers), 0, 1, 2)).clip(1e-100, 1e100)
    # Each shape is (ti, td) times the crossover. In the first two, odd and even loops take turns
    # to have the stronger derivative action.
    uneven = np.where(np.arange(size) % 2, 0.25, 1.0)
    shapes = [(4.0, 0.3 * uneven), (4.0, 0.075 / uneven), (0.5, 0.1), (16.0, 0.02)]
    # Nearly a pure integral, for a path whose gain does not fall before its delay turns the phase.
    shapes.append((0.05, 0.002))
    for signs in _sign_patterns(problem.G):
        loops, found = _Loops(signs), []
        for integral, lead in shapes:
            guesses = []
            for crossover, gain in zip(crossovers, gains, strict=True):
                k = 1 / (gain * math.hypot(1, 1 / integral))
                rows = np.broadcast_arrays(k, integral / crossover, lead / crossover)
                point = np.log(rows[: 3 if derivative else 2]).ravel()
                N = sampled.interconnection(loops.response(point, sampled.omega)[0])
                guesses.append((float(upper_bound(N, structure, rough=True)[0].max()), point))
            guesses.sort(key=lambda guess: guess[0])
            stable = (g for g in guesses if is_stable(problem.G, loops.matrix(g[1])))
            found += list(itertools.islice(stable, 1))
            if len(found) == _MOST_STARTS or time.monotonic() > deadline:
                break
        if found:
            distinct = {point.tobytes(): point for _, point in sorted(found, key=lambda g: g[0])}
            return [(loops, point) for point in distinct.values()]
        if time.monotonic() > deadline:
            break
    return []


def _simc_start(G: TransferMatrix, derivative: bool) -> tuple[_Loops, Floats] | None:
    """The guesses give all loops one crossover. SIMC, where it applies, gives each its own."""
    try:
        tuned = tune_loops(Plant(G), range(G.shape[0])).loops
    except InputError:
        return None
    k, ti = np.array([(loop.k, loop.ti) for loop in tuned]).T
    loops = _Loops(np.sign(k))
    # However short td is, it multiplies the gain at high frequency, which can make a loop unstable.
    for settings in range(3 if derivative else 2, 1, -1):
        point = np.log([abs(k), ti, 0.02 * ti][:settings]).ravel()
        if is_stable(G, loops.matrix(point)):
            return loops, point
    return None


def _sign_patterns(G: TransferMatrix) -> Iterator[Floats]:
    """The sign that suits each loop alone; then with one loop reversed; then with all."""
    signs = np.ones(G.shape[0])
    for i in range(len(signs)):
        unstable = {p for p in G[i, i].poles if p.real > 0 and not p.imag}
        signs[i] = math.copysign(1.0, G[i, i].asymptote()[0]) * (-1) ** len(unstable)
    yield signs
    yield from signs * (1 - 2 * np.eye(len(signs)))
    if len(signs) > 1:
        yield -signs
