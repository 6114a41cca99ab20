"""The PIDs, or PIs, with the least IAE after a load step, within limits on sensitivity and noise.

A scan of PIs gives a stable start, and SLSQP goes on from there in short rounds.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rigloop.control.linear.feedback import diagonal_of, frequencies_for, sensitivity
from rigloop.control.linear.pid import LoopTuning
from rigloop.control.linear.pid_problem import Design, Indices, Limits, LoadCost
from rigloop.control.linear.prediction import pid_loops
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import Transfer, TransferMatrix
from rigloop.control.rounding import significant

DEFAULT_MS = 1.6
NOISE_SHARE = 0.02  # of an output's range: the RMS that it may have by default
_FILTERS = 0.1, 1.0  # times td
_MET = 1.001  # a limit counts as met up to this share of it
_AIM = 1.003  # inside the limits, for the peaks between grid points and for rounding
_REACH = math.log(4.0)  # how far one round may move each setting
_ROUNDS, _ITERATIONS = 10, 30
_UNSTABLE = 10.0  # added to the cost
_DERIVATIVE_PAYS = 0.03  # the least cut in IAE that is worth a derivative
_OVERSHOOT = 0.05
_INTEGRAL_TIMES = 0.1, 0.5, 2.0, 8.0  # of the starts, in radians at their crossover


class NoTuning(ValueError):
    """No PID was found that is stable and within the limits."""


class _OutOfTime(Exception):
    pass


def optimal_pids(
    design: Design, derivative: bool, out_of_time: Callable[[], bool] = lambda: False
) -> list[LoopTuning]:
    """Something must limit the gain: a delay, enough lags, the period, the noise or the error."""
    design = replace(design, ms=design.ms / _AIM, noise_gains=design.noise_gains * _AIM)
    with np.errstate(all="ignore"):
        best = _Search(design, _start(design), out_of_time).run()
        if derivative:
            lead = np.log(
                [0.2 / _crossovers(design, best.point)[1], np.full(len(design.scans), 0.3)]
            )
            pid = _Search(design, np.vstack([best.point, lead]), out_of_time).run()
            if pid.rank < (best.rank[0], best.rank[1] - _DERIVATIVE_PAYS):
                best = pid
    if best.excess > _MET:
        raise NoTuning("no settings were found that are within the limits")
    return _with_setpoint_weights(design, _loops(design, best.point))


def _loops(design: Design, point: Floats) -> list[LoopTuning]:
    loops = []
    for sign, (k, ki, *rest) in zip(design.signs, np.exp(point).T, strict=True):
        k, ti, td, share = (significant(x, 4) for x in (sign * k, k / ki, *(rest or (0.0, 0.1))))
        loops.append(LoopTuning(k, ti, td, "ideal", share, 1.0, 0.0))
    return loops


def _frequencies(design: Design, *rates: float) -> Floats:
    scans = [Transfer(scan.lags()) for scan in design.scans]
    marks = [Transfer.from_polynomials([1], [1 / rate, 1]) for rate in rates]
    return frequencies_for(design.G, *(TransferMatrix([[each]]) for each in scans + marks))


def _start(design: Design) -> Floats:
    """Each loop's best PI alone, slowed until they work together."""
    point = np.array([_start_alone(design, i) for i in range(len(design.scans))]).T
    if len(design.scans) == 1:
        return point
    limits = Limits(design, _frequencies(design)[::2])
    least, best = math.inf, point
    for step in np.arange(0, 10, 0.5):
        for trial in (point - step, point - [[step], [2 * step]]):
            if (excess := float(limits.excess(trial))) < least:
                least, best = excess, trial
        if least <= 1:
            break
    if math.isinf(least):
        raise NoTuning("no settings were found that make the loops stable together")
    return best


def _start_alone(design: Design, i: int) -> Floats:
    """Of PIs with many crossovers, the one with the most integral gain within the limits."""
    path, error = design.paths[i], design.error
    own_error = error and (lambda omega: error(omega)[:, i : i + 1, i : i + 1])
    alone = Design.for_path(path, design.scans[i], design.ms, design.noise_gains[i, i], own_error)
    omega = _frequencies(alone)
    # Five crossovers a decade, short of the ends of the grid, which the stability test needs.
    rates, spans = np.meshgrid(omega[40:-160:16], _INTEGRAL_TIMES)
    k = 1 / (abs(path(1j * rates)) * np.hypot(1, 1 / spans))
    points = np.log([k.ravel(), (k * rates / spans).ravel()]).T[..., None]
    excess = np.nan_to_num(Limits(alone, omega[::3]).excess(points), nan=np.inf, posinf=np.inf)
    if np.isinf(excess).all():
        raise NoTuning("no PI was found that makes the loop stable")
    return points[np.lexsort((-points[:, 1, 0], excess.clip(min=1.0)))[0], :, 0]


def _crossovers(design: Design, point: Floats) -> tuple[Floats, Floats]:
    """For each loop, the lowest frequency where |S| is over 1/2, and the highest where |T| is."""
    omega = _frequencies(design, *np.exp(point[1] - point[0]))[::4]
    s = np.asarray(1j * omega[:, None], complex)
    laws = design.laws(point, s) * design.lags(s)
    own = diagonal_of(sensitivity(design.G.response(omega) @ design.mixing * laws[:, None]))
    first, last = (abs(own) > 0.5).argmax(axis=0), (abs(1 - own) > 0.5)[::-1].argmax(axis=0)
    return omega[first], omega[-1 - last]


class _Search:
    """`point` is the cheapest so far that is within the limits, or else the nearest to them."""

    def __init__(self, design: Design, start: Floats, out_of_time: Callable[[], bool]) -> None:
        self._design, self._out_of_time = design, out_of_time
        self.point, self.excess, self.cost = start, math.inf, math.inf

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.excess, _MET), self.cost

    def run(self) -> "_Search":
        with suppress(_OutOfTime):
            for _ in range(_ROUNDS):
                start = self.point
                gained = self._round()
                if gained < 0.002 or (gained < 1 and abs(self.point - start).max() < _REACH / 2):
                    break
        return self

    def _round(self) -> float:
        """Runs SLSQP on grids that suit the present point.

        It returns the fall in the cost, or 1 if the point came nearer to limits that it exceeded.
        """
        from scipy.optimize import minimize

        design, start = self._design, self.point
        lows, highs = _crossovers(design, start)
        omega = _frequencies(design, lows.min(), highs.max())
        near = (omega > lows.min() / 10) & (omega < 100 * highs.max())
        limits = Limits(design, omega[near | (np.arange(len(omega)) % 6 == 0)])
        load_cost = LoadCost(design, lows.min(), highs.max())
        self.excess = self.cost = math.inf
        seen: dict[bytes, tuple[float, Floats, Floats, Indices]] = {}

        def at(x: Floats) -> tuple[float, Floats, Floats, Indices]:
            if (key := x.tobytes()) not in seen:
                point = x.reshape(start.shape).copy()
                worst = limits.worst_frequencies(point)
                logs = limits.logs(point, worst)
                cost, gradient = self.cost + _UNSTABLE, np.zeros(point.shape)
                if limits.is_stable(point):
                    cost, gradient = load_cost(point)
                    if (max(excess := math.exp(logs.max()), _MET), cost) < self.rank:
                        self.point, self.excess, self.cost = point, excess, cost
                seen[key] = cost, gradient.ravel(), logs, worst
                if self._out_of_time():
                    raise _OutOfTime
            return seen[key]

        at(start.ravel())
        if math.isinf(self.cost):
            return 0.0
        excess, cost = self.rank
        low, high = start - _REACH, start + _REACH
        low[3:], high[3:] = np.log(_FILTERS)
        minimize(
            lambda x: (at(x)[0], at(x)[1].copy()),
            start.ravel(),
            jac=True,
            method="SLSQP",
            bounds=list(zip(low.ravel(), high.ravel(), strict=True)),
            constraints={
                "type": "ineq",
                "fun": lambda x: -at(x)[2],
                "jac": lambda x: -limits.slopes(x.reshape(start.shape), at(x)[3]),
            },
            options={"maxiter": _ITERATIONS, "ftol": 1e-4},
        )
        return 1.0 if self.rank[0] < 0.999 * excess else cost - self.cost


def _with_setpoint_weights(design: Design, loops: list[LoopTuning]) -> list[LoopTuning]:
    """Each weight, from 0 to 1, gives the least IAE after a setpoint step that overshoots little.

    The response is linear in the weight, so those for 0 and 1 give all the others.
    """
    extremes = ([replace(pid, setpoint_weight=weight) for pid in loops] for weight in (0.0, 1.0))
    steps = [
        pid_loops(design.G, pids, design.scans, design.mixing).setpoint_steps(points=1024)
        for pids in extremes
    ]
    times, weights = np.union1d(steps[0].time, steps[1].time), np.linspace(0, 1, 21).round(2)
    weighted = []
    for i, each in enumerate(loops):
        low, high = (np.interp(times, step.time, step.outputs[:, i, i]) for step in steps)
        errors = np.outer(1 - weights, low) + np.outer(weights, high) - 1
        peaks = errors.max(axis=1)
        small = peaks <= max(_OVERSHOOT, peaks.min() + 0.005)
        iae = np.where(small, np.trapezoid(abs(errors), times), np.inf)
        weighted.append(replace(each, setpoint_weight=float(weights[iae.argmin()])))
    return weighted
