"""First values for the solver, mostly by linear regression on the integral form of the model."""

from collections.abc import Iterator

import numpy as np

from rigloop.control.tank.model import outlet_terms, pump_terms
from rigloop.identification.samples import Floats, held_integral
from rigloop.identification.tank._actuator import is_curve, volumes
from rigloop.identification.tank._free_run import ABSENT, LAGS, Values, lateness, without
from rigloop.identification.tank._problem import TankProblem
from rigloop.identification.tank._shapes import is_shape


def inlet_guesses(problem: TankProblem) -> list[Values]:
    """The plain model, on a coarse grid of u0, h0 and delay.

    The best point may lie near a local minimum, so two others from its best third go with it.
    """
    u, at = problem.u, problem.at[problem.rows]
    # These parameters cannot be seen in a log with so few commands.
    unseen = ["u0"] * (problem.commands < 2) + ["delay"] * (not np.ptp(u))
    unseen += [] if problem.commands else ["b", "delay"]

    def guess(u0: float, h0: float, delay: float) -> Values:
        drained = held_integral(at, outlet_terms(problem.y - h0), at)
        pumped = held_integral(problem.t, pump_terms(u, u0), at - delay)
        a, b = _regression(problem, problem.y, drained, pumped)
        found = {"a": a, "b": b, "start": float(problem.y[0]), "u0": u0, "h0": h0, "delay": delay}
        return without(found, *unseen)

    dead_zones = [0.0] if "u0" in unseen else [0.0, *(u.min() + np.ptp(u) * np.array([0, 0.3]))]
    guesses = [
        guess(float(u0), problem.low - depth * problem.span, delay)
        for u0 in dead_zones
        for depth in (0.02, 0.3, 2.0)
        for delay in (problem.step, problem.horizon / 100, problem.horizon / 25)
    ]
    guesses.sort(key=lambda each: float(np.sum(problem.residual(each) ** 2)))
    return [guesses[0], guesses[len(guesses) // 6], guesses[len(guesses) // 3]]


def outlet_guesses(problem: TankProblem) -> Iterator[Values]:
    """A pump at the outlet, and a valve."""
    at, h0 = problem.at[problem.rows], problem.low - 0.1 * problem.span
    opened = np.diff(held_integral(problem.t, pump_terms(problem.u, 0.0), at), prepend=0.0)
    for head, valve in ((1.0, {}), (outlet_terms(problem.y - h0), {"h0": h0})):
        feed, b = _regression(problem, problem.y, at, np.cumsum(opened * head))
        guess = {"feed": feed, "b": b, "start": float(problem.y[0]), "delay": problem.step}
        yield guess | valve | ({"u0": 0.0} if problem.commands > 1 else {})


def chain_guesses(problem: TankProblem, values: Values) -> Iterator[Values]:
    """One tank's `values`, with an upper tank. If that is not measured, its area is 1."""
    if problem.upper is not None:
        yield values | _measured_upper(problem, problem.upper, values) | {"delay": problem.step}
        return
    moved = np.diff(_pumped(problem, values))
    first, mean = moved[0] / problem.at[1], moved.sum() / problem.duration
    late = max(lateness(values), problem.horizon / 500)
    rest = without(values, *LAGS, "droop") | {"delay": problem.step}
    for time_constant in (late, 3 * late):  # that is 2 flow / upper_a^2
        a = float(2 * mean / time_constant + 1e-30) ** 0.5
        yield rest | {"upper_a": a, "upper_start": float(first / a) ** 2}
    # A fit of one tank to two can be far out. So also try two equal tanks, each twice as quick.
    h0 = problem.low - 0.1 * problem.span
    root = float(np.mean(outlet_terms(problem.y - h0)))
    a = 4 * root / min(problem.time_constant(values) + late, problem.horizon)
    plain = {name: v for name, v in rest.items() if not (is_curve(name) or is_shape(name))}
    plain |= {"a": a, "b": 1.0, "h0": h0} | ({"u0": 0.0} if problem.commands > 1 else {})
    b = a * root * problem.duration / float(_pumped(problem, plain)[-1])
    yield plain | {"b": b, "upper_a": a, "upper_start": max(values["start"] - h0, 0.0)}


def _measured_upper(problem: TankProblem, upper: Floats, values: Values) -> Values:
    at, h0 = problem.at[problem.rows], min(0.0, float(upper.min()))
    pumped = _pumped(problem, values | {"delay": 0.0})[problem.rows]
    drained = held_integral(at, outlet_terms(upper - h0), at)
    drain, gain = _regression(problem, upper, drained, pumped)
    area, start = 1 / max(gain, 1e-9), float(upper[0])
    return {"upper_a": drain * area, "upper_area": area, "upper_h0": h0, "upper_start": start}


def _pumped(problem: TankProblem, values: Values) -> Floats:
    """The volume so far, at each of the problem's times."""
    frame = problem.frame
    moved = volumes(ABSENT | values, (problem.t, problem.u), problem.at, frame.least, frame.most)
    return np.append(0, moved.cumsum())


def _regression(problem: TankProblem, y: Floats, *integrals: Floats) -> list[float]:
    """The size of each factor that explains the change of y by the change of an integral."""
    gap = max(1, int(len(y) * problem.horizon / problem.duration / 40))
    columns = np.column_stack([*integrals, y])
    changes = columns[gap:] - columns[:-gap]
    return list(abs(np.linalg.lstsq(changes[:, :-1], changes[:, -1])[0]).tolist())
