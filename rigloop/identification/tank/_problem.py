"""Fits chosen parameters of the tank model to a log, by output-error least squares."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rigloop.control.tank.model import outlet_terms
from rigloop.identification.samples import Floats, horizon_of, noise_of
from rigloop.identification.tank._actuator import Pump
from rigloop.identification.tank._free_run import LAGS, Frame, FreeRun, Values
from rigloop.identification.tank._shapes import is_shape, shape_bounds

_RESOLUTION = 0.001  # of the level's span: a smaller error does not matter
_LONGEST_MOVE = 0.015  # the most that the level may move in one step, as a share of its span
_FIRST_STEP = 0.3  # typical sizes. scipy's first step is as long as its first x, so x starts here
# If a parameter has no effect, scipy's solver steps to the edge of its trust region, and stalls.
_RIDGE = 1e-7


@dataclass(frozen=True, kw_only=True)
class Known:
    """What a rig file says. None leaves it to the fit. `drawn` is the relative area by level."""

    outlet: bool | None = None
    tanks: int | None = None
    drawn: Callable[[float], float] | None = None


class TankLog(NamedTuple):
    """Sorted samples. `pump` includes rows without a reading, and its times start at 0.

    `good` is False at outliers. `upper` is the upper tank's level, where it was logged.
    """

    t: Floats
    u: Floats
    reading: Floats
    pump: Pump
    good: np.ndarray
    upper: Floats | None = None


class Parameter(NamedTuple):
    """`size` is a typical change of the parameter, by which the solver scales it."""

    size: float
    low: float = 0.0
    high: float = math.inf


@dataclass(frozen=True)
class TankCandidate:
    """One structure, fitted. The names in `values` are its parameters."""

    problem: "TankProblem"
    values: Values
    residual: Floats

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def error(self) -> float:
        """The root mean square of the residual."""
        return float(np.sqrt(np.mean(self.residual**2)))

    @property
    def leaves_only_noise(self) -> bool:
        """Whether the error is within 10 % of the noise, so that nothing is left to explain."""
        return self.error < max(1.1 * self.problem.noise, self.problem.resolution)


class TankProblem:
    """A log, compared with the model at every `stride`-th sample, and more often in fast moves.

    `y` is `sign` times the reading. A residual has the errors of y, and then those of the upper
    level, scaled to the same span. `commands` is how many different commands the log dwells on.
    """

    def __init__(self, log: TankLog, known: Known, *, sign: float = 1.0, stride: int = 1) -> None:
        (command_times, u), t, y, good = log.pump, log.t - log.t[0], sign * log.reading, log.good
        changes = np.unique(np.concatenate([[0], np.flatnonzero(np.diff(u)) + 1, [len(u) - 1]]))
        self.t, self.u, self.sign = command_times[changes], u[changes], sign
        low, high = float(y[good].min()), float(y[good].max())
        self.low, self.high, self.span, self.duration = low, high, high - low, float(t[-1])
        self.frame = Frame(low, high, float(u.min()), float(u.max()), known.drawn)
        self.resolution = _RESOLUTION * self.span
        self.commands = _count_commands(log.u)
        self.tanks = known.tanks if log.upper is None else 2
        self.step = float(np.median(np.diff(t)))
        kept = _thinned(np.interp(t, t[good], y[good]) / self.span, stride)
        self.at = without_gaps(t[kept], stride * float(np.mean(np.diff(t))))
        kept = kept[good[kept]]
        self.rows, self.y = np.searchsorted(self.at, t[kept]), y[kept]
        self.upper = None if log.upper is None else log.upper[kept]
        self.noise, self._weight = noise_of(y[good]), 1.0
        if log.upper is not None:
            self._weight = self.span / float(np.ptp(log.upper) or 1.0)
            self.noise = math.hypot(self.noise, self._weight * noise_of(log.upper)) / 2**0.5
        self.horizon = horizon_of(self.duration, y[good][::stride])
        self._last: FreeRun | None = None
        self._parameters = self._parameter_table()

    def _parameter_table(self) -> dict[str, Parameter]:
        """`_free_run` and `_actuator` say what each parameter means."""
        span, duration, most = self.span, self.duration, self.frame.most
        travel, upper, time = float(np.ptp(self.u)) or 1.0, span / self._weight, self.horizon / 100
        rate = span / duration / 100
        level = Parameter(span, self.low - span, self.high + span)
        upper_level = Parameter(upper, -math.inf)
        lag, moment = Parameter(time, self.step / 100, duration), Parameter(time, 0.0, duration)
        # A pump that delivers at command 0 can be identified only in a log with several commands.
        min_u0 = min(0.0, self.frame.least) - (5 * travel if len(np.unique(self.u)) > 2 else 0.0)
        return {
            "a": Parameter(rate / span**0.5),
            "b": Parameter(rate / (abs(self.u).max() or 1.0)),
            "feed": Parameter(rate),
            "h0": Parameter(span, min(0.0, self.low) - 20 * span, self.high),
            "u0": Parameter(travel, min_u0, max(most - 0.01 * travel, min_u0 + travel)),
            "gamma": Parameter(1.0, 0.2, 4.0),
            "growth": Parameter(1.0, 0.0, 10.0),
            "knee": Parameter(travel, 0.0, 0.99 * most),
            "delay": Parameter(time, 0.0, duration / 4),
            "prime": Parameter(span / 10),
            "empties": Parameter(time, self.step / 10, max(self.horizon / 20, self.step)),
            "backlash": Parameter(travel / 10, 0.0, travel / 4),
            "change": Parameter(1.0, -1.0, 20.0),
            "upper_a": Parameter(rate / upper**0.5),
            "upper_area": Parameter(1e-5 * self._weight, 1e-9),
            "upper_start": Parameter(upper) if self.upper is None else upper_level,
            **dict.fromkeys(("start", "overflow", "ceiling", "floor"), level),
            **dict.fromkeys(("upper_h0", "upper_floor", "upper_overflow"), upper_level),
            **dict.fromkeys((*LAGS, "travel_time"), lag),
            **dict.fromkeys(("opens", "changes"), moment),
            **dict.fromkeys(("seat", "spill"), Parameter(1.0, 0.0, 1.0)),
        }

    def parameter(self, name: str, values: Values) -> Parameter:
        if is_shape(name):
            return Parameter(1.0, *shape_bounds(name))
        if name.startswith("flow_"):
            return Parameter(1.0, -6.0, 6.0)
        if name == "droop":  # it has the unit of a^2
            return Parameter(self.parameter("a", values).size ** 2)
        found = self._parameters.get(name, Parameter(1.0))
        if name in ("a", "b", "feed", "upper_a", "upper_area"):  # these change in proportion
            return found._replace(size=max(values.get(name, 0.0), found.size))
        return found

    def run(self, values: Values) -> FreeRun:
        if self._last is None or values != self._last.values:
            self._last = FreeRun(values, self.frame, (self.t, self.u), self.at)
        return self._last

    def residual(self, values: Values) -> Floats:
        run = self.run(values)
        errors = run.reading[self.rows] - self.y
        if self.upper is None or run.upper is None:
            return np.asarray(errors)
        return np.concatenate([errors, self._weight * (run.upper[self.rows] - self.upper)])

    def jacobian(self, values: Values) -> Floats:
        increments = {name: 1e-7 * self.parameter(name, values).size for name in values}
        of_level, of_upper = self.run(values).derivatives(increments)
        whole = of_level[self.rows]
        if self.upper is not None and of_upper is not None:
            whole = np.vstack([whole, self._weight * of_upper[self.rows]])
        # The error jumps as `slip` changes, so the solver must leave it as it is given.
        whole[:, [name == "slip" for name in values]] = 0.0
        return np.asarray(whole)

    def solve(self, guess: Values, rounds: int, *, huber_threshold: float = 0.0) -> TankCandidate:
        """Fit the parameters in `guess`, with the Huber loss if `huber_threshold` is given."""
        from scipy.optimize import least_squares

        names = list(guess)
        scales, low, high = np.array([self.parameter(name, guess) for name in names]).T
        first = np.clip([guess[name] for name in names], low, high)

        # b and gamma are strongly correlated, and so are a and h0. So in place of b the solver
        # varies the flow at a typical command, and in place of a the outflow at a high level.
        command = max(0.7 * (float(self.u.max()) - guess.get("u0", 0.0)), 1e-9)
        level = self.high + 0.05 * self.span
        start = dict(zip(names, first.tolist(), strict=True))

        def factors(values: Values) -> Iterator[tuple[str, float, str, float]]:
            """A parameter, its factor, the one that this depends on, and d log(factor) by that."""
            if "b" in values and "gamma" in values:
                power = start["gamma"] - values["gamma"]
                yield "b", command**power, "gamma", -math.log(command)
            if "a" in values and "h0" in values:
                depth = level - values["h0"]
                yield "a", math.sqrt((level - start["h0"]) / depth), "h0", 0.5 / depth

        def values_at(x: Floats) -> Values:
            unscaled = (first + (x - _FIRST_STEP) * scales).clip(low, high)
            values = dict(zip(names, unscaled.tolist(), strict=True))
            return values | {name: values[name] * factor for name, factor, _, _ in factors(values)}

        def jacobian_at(x: Floats) -> Floats:
            derivatives = self.jacobian(values := values_at(x))
            for name, factor, other, slope in factors(values):
                column = derivatives[:, names.index(name)]
                derivatives[:, names.index(other)] += column * values[name] * slope
                column *= factor
            return np.vstack([derivatives * (scales / self.span), _RIDGE * np.eye(len(x))])

        found = least_squares(
            lambda x: np.append(
                self.residual(values_at(x)) / self.span, _RIDGE * (x - _FIRST_STEP)
            ),
            np.full(len(names), _FIRST_STEP),
            jacobian_at,
            bounds=((low - first) / scales + _FIRST_STEP, (high - first) / scales + _FIRST_STEP),
            loss="huber" if huber_threshold else "linear",
            f_scale=huber_threshold / self.span or 1.0,
            ftol=1e-5,
            max_nfev=rounds,
        )
        return TankCandidate(self, values_at(found.x), found.fun[: -len(names)] * self.span)

    def time_constant(self, values: Values) -> float:
        """2 sqrt(h - h0) / a, that of the lower tank, linearised at the log's mean level."""
        depth = max(float(self.y.mean()) - values.get("h0", 0.0), 0.0)
        return float(2 * depth**0.5 / max(values["a"], 1e-300))

    def upper_time_constant(self, values: Values) -> float:
        """2 area sqrt(depth) / a, at the upper tank's mean flow."""
        upper = self.run(values).upper
        assert upper is not None
        root = np.mean(outlet_terms(upper - values.get("upper_h0", 0.0)))
        return float(2 * values.get("upper_area", 1.0) * root / max(values["upper_a"], 1e-30))


def _count_commands(u: Floats) -> int:
    """How many commands above zero the log dwells on, if those within 4 % count as one."""
    top = float(u.max())
    if top <= 0:
        return 0
    counts = np.bincount(np.round(50 * u[u > 0.03 * top] / top).astype(int))
    busy = np.flatnonzero(counts >= 0.005 * len(u))
    return max(1, len(np.unique((busy[-1] - busy) // 2))) if len(busy) else 1


def without_gaps(at: Floats, longest: float = 0.0) -> Floats:
    """The times, with more inserted where samples are missing, to keep the steps short."""
    steps = np.diff(at)
    usual = longest or float(steps.mean())
    gaps = np.flatnonzero(steps > 2 * usual)
    return np.unique(np.concatenate([at, *(np.arange(at[k], at[k + 1], usual) for k in gaps)]))


def _thinned(y: Floats, stride: int) -> np.ndarray:
    """Every `stride`-th row, and more where y, whose span is 1, moves far."""
    rows = np.arange(0, len(y), stride)
    parts = np.ceil(abs(np.diff(y[rows])) / _LONGEST_MOVE).clip(1, np.diff(rows)).astype(int)
    between = (np.linspace(rows[k], rows[k + 1], parts[k] + 1) for k in np.flatnonzero(parts > 1))
    return np.unique(np.concatenate([rows, *between]).astype(int))
