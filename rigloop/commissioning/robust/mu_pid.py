"""The decentralised PI or PID with the least mu for robust performance."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from rigloop._errors import InputError, RigloopError
from rigloop.commissioning.linear.progress import Progress
from rigloop.commissioning.linear.stability import is_stable
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.robust._design import UNLIMITED_GAIN, Design
from rigloop.commissioning.robust._mu_problem import Sampled, log_grid
from rigloop.commissioning.robust.mu import upper_bound, upper_bound_slope
from rigloop.commissioning.tuning.multiloop import tune_loops
from rigloop.control.linear.pid import LoopTuning, mixed_laws
from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import TransferMatrix
from rigloop.files.plants.plant import Plant, as_plant

_FILTER = 0.1
_ITERATIONS = 60
_MOST_REGRIDS = 6
_MOST_STARTS = 4
_GAIN_RANGE = math.log(1e4)  # how far the log of a gain may move from its start
_UNSTABLE = 50.0  # the log(mu) that the search is given for an unstable loop


@dataclass(frozen=True)
class _Pids:
    """Series PIDs. `logs` holds the logarithms of every |k|, every ti, and perhaps every td."""

    signs: tuple[float, ...]
    logs: tuple[float, ...]

    def settings(self) -> Floats:
        """Rows of k, ti and perhaps td."""
        settings = np.exp(self.logs).reshape(-1, len(self.signs))
        settings[0] *= self.signs
        return settings

    def tunings(self) -> tuple[LoopTuning, ...]:
        return tuple(
            # The target covers setpoints too, so the derivative must act on the whole error.
            LoopTuning(k, ti, td[0], "series", _FILTER, derivative_weight=1.0)
            if td
            else LoopTuning(k, ti, 0.0, "series", _FILTER)
            for k, ti, *td in self.settings().T.tolist()
        )

    def matrix(self) -> TransferMatrix:
        return mixed_laws([pid.transfer() for pid in self.tunings()], np.eye(len(self.signs)))

    def response(self, omega: Floats) -> tuple[Complexes, Complexes]:
        """K, and the derivatives of its diagonal by `logs`: (frequencies, settings, loops)."""
        k, ti, *td = self.settings()
        s = 1j * omega[:, None]
        laws = k * (1 + 1 / (ti * s))
        slopes = [np.ones_like(laws), -1 / (1 + ti * s)]
        if td:
            laws = laws * (1 + td[0] * s) / (1 + _FILTER * td[0] * s)
            slopes.append(1 / (1 + _FILTER * td[0] * s) - 1 / (1 + td[0] * s))
        return laws[:, :, None] * np.eye(len(k)), laws[:, None] * np.stack(slopes, axis=1)


class _Descent:
    """The search from one start. `pids` are the best stable loops so far, and `rp` is their RP."""

    def __init__(self, design: Design, start: _Pids) -> None:
        self.pids, self.rp = start, design.peak(start.matrix()).value
        self._design, self._omega = design, design.grid(10)
        logs, times = np.array(start.logs), slice(design.size, None)
        self._low, self._high = logs - _GAIN_RANGE, logs + _GAIN_RANGE
        self._low[times] = np.minimum(logs[times], -math.log(self._omega[-1] / 10))
        self._high[times] = np.maximum(logs[times], -math.log(self._omega[0] * 3))

    def runs_away(self) -> bool:
        """Whether a gain has reached the top of its range."""
        return bool((self._high - self.pids.logs)[: self._design.size].min() < 0.01)

    def run(self) -> None:
        """Optimises on a grid, adds any higher peaks between its points to it, and repeats."""
        for _ in range(_MOST_REGRIDS):
            pids, on_grid = self._best_on_grid()
            peak = self._design.peak(pids.matrix())
            if peak.value <= self.rp:
                self.pids, self.rp = pids, peak.value
            if peak.value < 1.0003 * on_grid or self._design.out_of_time():
                return
            around = np.outer([*peak.maxima, peak.frequency], [0.93, 0.97, 1.0, 1.03, 1.07])
            self._omega = np.union1d(self._omega, around)

    def _best_on_grid(self) -> tuple[_Pids, float]:
        """Minimises t subject to log mu(omega) <= t, by SLSQP. The unknowns are the logs and t."""
        from scipy.optimize import minimize

        design, start, count = self._design, self.pids, len(self._omega)
        grid = Sampled(design, self._omega)
        peaks: dict[_Pids, float] = {}  # of the stable loops that were tried

        @lru_cache(maxsize=1)  # SLSQP asks for the values and the slopes one after the other
        def log_mu(*logs: float) -> tuple[Floats, Floats]:
            if peaks and design.out_of_time():
                raise TimeoutError
            pids = _Pids(start.signs, logs)
            if not is_stable(design.G, pids.matrix()):
                return np.full(count, _UNSTABLE), np.zeros((count, len(logs)))
            K, by_setting = pids.response(grid.omega)
            N = grid.interconnection(K)
            mu, scales = upper_bound(N, design.structure)
            left, right = grid.derivative_factors(K)
            by_K = right @ upper_bound_slope(N, scales, design.structure).swapaxes(1, 2) @ left
            slopes = (by_setting * np.diagonal(by_K, 0, 1, 2)[:, None]).real.reshape(count, -1)
            peaks[pids] = float(mu.max())
            return np.log(np.maximum(mu, 1e-12)), slopes

        only_t = np.append(np.zeros(len(start.logs)), 1.0)
        with suppress(TimeoutError):
            minimize(
                lambda x: (x[-1], only_t),
                np.append(start.logs, log_mu(*start.logs)[0].max()),
                jac=True,
                method="SLSQP",
                bounds=[*zip(self._low, self._high, strict=True), (None, None)],
                constraints={
                    "type": "ineq",
                    "fun": lambda x: x[-1] - log_mu(*x[:-1])[0],
                    "jac": lambda x: np.column_stack([-log_mu(*x[:-1])[1], np.ones(count)]),
                },
                options={"maxiter": _ITERATIONS, "ftol": 1e-5},
            )
        return min(peaks.items(), key=lambda tried: tried[1])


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
    design = Design("mu-pid", plant, inputs, time_limit)
    report = progress or (lambda fraction, detail: None)
    report(0.0, "looking for stable starts")
    descents = [_Descent(design, start) for start in _stable_starts(design, derivative)]
    descents.sort(key=lambda descent: descent.rp)
    if start := _simc_start(design.G, derivative):
        by_rule = _Descent(design, start)
        if not descents or by_rule.rp < descents[0].rp:
            descents.insert(0, by_rule)
    if not descents and design.out_of_time():
        raise RigloopError("mu-pid found no stable tuning within the time limit. Allow more.")
    if not descents:
        raise RigloopError(
            "mu-pid found no PID loops that make this pairing stable. Try another pairing "
            "(`rigloop pair` ranks them), or `method=dk`."
        )
    for done, descent in enumerate(descents, 1):
        if design.out_of_time():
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
    if design.out_of_time():
        warnings.append("The time limit ended the search. More time may find a better tuning.")
    if best.runs_away():
        warnings.append(UNLIMITED_GAIN)
    return Tuning(
        method="mu-pid",
        inputs=design.inputs,
        loops=best.pids.tunings(),
        time_unit=plant.time_unit,
        stable=True,
        rp=best.rp,
        warnings=tuple(warnings),
    )


def _stable_starts(design: Design, derivative: bool) -> list[_Pids]:
    """The best stable guess of each shape, the best first."""
    grid, G = Sampled(design, design.grid(4)), design.G
    if not all(G[i, i] for i in range(design.size)):
        raise InputError("A paired input has no effect on its output. Choose another pairing.")
    crossovers = log_grid(grid.omega[0], grid.omega[-1] / 10, 2.5)
    gains = abs(np.diagonal(G.response(crossovers), 0, 1, 2)).clip(1e-100, 1e100)
    # Each shape is (ti, td) times the crossover. In the first two, odd and even loops take turns
    # to have the stronger derivative action.
    uneven = np.where(np.arange(design.size) % 2, 0.25, 1.0)
    shapes = [(4.0, 0.3 * uneven), (4.0, 0.075 / uneven), (0.5, 0.1), (16.0, 0.02)]
    # Nearly a pure integral, for a path whose gain does not fall before its delay turns the phase.
    shapes.append((0.05, 0.002))
    peaks: dict[_Pids, float] = {}
    for signs in _sign_patterns(G):
        found: list[_Pids] = []
        for integral, lead in shapes:
            guesses = []
            for crossover, gain in zip(crossovers, gains, strict=True):
                k = 1 / (gain * math.hypot(1, 1 / integral))
                rows = np.broadcast_arrays(k, integral / crossover, lead / crossover)
                guess = _Pids(tuple(signs), tuple(np.log(rows[: 3 if derivative else 2]).flat))
                guesses.append(guess)
                peaks[guess] = grid.rough_peak(guess.response(grid.omega)[0])
            guesses.sort(key=peaks.__getitem__)
            found += islice((guess for guess in guesses if is_stable(G, guess.matrix())), 1)
            if len(found) == _MOST_STARTS or design.out_of_time():
                break
        if found or design.out_of_time():
            break
    return sorted(dict.fromkeys(found), key=peaks.__getitem__)


def _simc_start(G: TransferMatrix, derivative: bool) -> _Pids | None:
    """The guesses give all loops one crossover. SIMC, where it applies, gives each its own."""
    try:
        tuned = tune_loops(Plant(G), range(G.shape[0])).loops
    except InputError:
        return None
    k, ti = np.array([(loop.k, loop.ti) for loop in tuned]).T
    # However short td is, it multiplies the gain at high frequency, which can make a loop unstable.
    for settings in range(3 if derivative else 2, 1, -1):
        pids = _Pids(tuple(np.sign(k)), tuple(np.log([abs(k), ti, 0.02 * ti][:settings]).flat))
        if is_stable(G, pids.matrix()):
            return pids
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
