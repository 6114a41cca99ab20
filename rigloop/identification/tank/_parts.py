"""The parts of the tank model that a log may or may not show.

Each part is a function. It gives first guesses for the other forms of that part, simpler and
richer, and keeps the rest of `values`.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rigloop.control.tank.model import outlet_terms
from rigloop.identification.samples import Floats
from rigloop.identification.tank._actuator import flows, is_curve
from rigloop.identification.tank._free_run import ABSENT, LAGS, Values, lateness, without
from rigloop.identification.tank._problem import TankProblem
from rigloop.identification.tank._shapes import is_shape, shapes_like

_Guesses = Iterator[Values]
Part = Callable[[TankProblem, Values], _Guesses]

MIN_ROWS = 60  # a shorter log gets no shape, lag or second tank
_FLOW_INTERVALS = (4, 8)  # of a free flow table
# The slips that are tried, as shares of the command's range. A larger one shows as backlash.
_SLIPS = np.geomspace(0.005, 0.03, 12)
_ASTRAY = 0.03  # of the span: with a larger error, the fit is too far off to be linearised
_MAX_MOVES = 20_000  # of the command, for the parts that are simulated move by move


def parts_of(problem: TankProblem, values: Values) -> list[Part]:
    """The parts that this log could show, in the order in which the search tries to drop them."""
    parts: list[Part] = []
    # One steady command shows a single curve of rate against level, which anything would fit.
    if "b" in values and {"a", "feed"} & set(values) and np.ptp(problem.u):
        if len(problem.y) >= MIN_ROWS:
            parts += [change, stiction, travel]
            parts += [valve] if "feed" in values else [prime, upper_floor, spill, upper, droop]
            parts += [shape, lag]
        parts.append(curve)
    return [*parts, overflow, floor, opens, outflow]


def richer(problem: TankProblem, values: Values) -> list[Values]:
    """The guesses that add a part, or change one into a form that is no simpler."""
    return [
        guess
        for part in parts_of(problem, values)
        for guess in part(problem, values)
        if len(guess) >= len(values)
        and (guess.keys() != values.keys() or guess.get("slip") != values.get("slip"))
    ]


def shape(problem: TankProblem, values: Values) -> _Guesses:
    rest = without(values, *filter(is_shape, values))
    return (rest | other for other in shapes_like(values))


def curve(problem: TankProblem, values: Values) -> _Guesses:
    """Each is scaled to the flow that `values` has at the higher commands."""
    if problem.commands < 3:
        return
    least, most = problem.frame.least, problem.frame.most
    u = np.linspace(least, most, 41)
    flow = values["b"] * flows(ABSENT | values, u, least, most)
    dead = float(u[max(int(np.argmax(flow > 0.02 * flow[-1])) - 1, 0)])
    weakest = 0.5 * float(problem.u[problem.u > 0].min())
    curves = [{"u0": dead}, {"u0": dead, "gamma": 1.0}]
    if dead < weakest / 2:  # a linear fit of a concave curve loses the dead zone
        curves.append({"u0": weakest, "gamma": 0.6})
    if problem.commands > 3 and least >= 0:
        growth = -2.5 * math.log(max(flow[24] / flow[-1], 0.05))  # from 60 % of the command
        curves.append({"growth": growth, "seat": 0.5})
        if not {"feed", "upper_a"} & set(values):
            droop = values.get("droop", 0.1 * values["a"] ** 2)
            curves.append({"knee": max(dead, weakest), "droop": droop})
    held = sum(name.startswith("flow_") for name in values) + 1
    for coarser, count in zip((0, *_FLOW_INTERVALS), _FLOW_INTERVALS, strict=False):
        if problem.commands > count + 1 and held >= coarser:
            rises = np.diff(np.interp(np.linspace(dead, most, count + 1), u, flow)) + flow[-1] / 100
            logs = np.log(rises[:-1] / rises[-1]).tolist()
            curves.append({"u0": dead} | {f"flow_{k}": value for k, value in enumerate(logs)})
    for other in curves:
        b = float(flow[20:].sum() / flows(ABSENT | other, u, least, most)[20:].sum())
        yield without(values, *filter(is_curve, values)) | other | {"b": b}


def droop(problem: TankProblem, values: Values) -> _Guesses:
    if "droop" in values:
        yield without(values, "droop")
    elif problem.commands > 2 and "upper_a" not in values:
        yield values | {"droop": 0.05 * values["a"] ** 2}


def valve(problem: TankProblem, values: Values) -> _Guesses:
    """A pump or a valve at the outlet; and beside a valve, a drain that is always open."""
    h0 = values.get("h0", problem.low - 0.2 * problem.span)
    head = float(np.mean(outlet_terms(problem.y - h0)))
    if "h0" in values:
        yield without(values, "h0", "a") | {"b": values["b"] * head}
        yield without(values, "a")
        yield values | {"a": 0.05 * values["feed"] / head}
    else:
        yield values | {"h0": h0, "b": values["b"] / head}


def lag(problem: TankProblem, values: Values) -> _Guesses:
    late, rest = lateness(values), without(values, *LAGS)
    yield rest | {"delay": late}
    for name in LAGS:
        yield rest | {name: max(0.8 * late, problem.step / 2), "delay": 0.2 * late}


def travel(problem: TankProblem, values: Values) -> _Guesses:
    """A motor that takes `travel_time` over the log's range of commands, at an even speed."""
    if "travel_time" in values:
        yield without(values, "travel_time") | {"delay": values["travel_time"] / 4}
    elif (late := lateness(values)) > 2 * problem.step and len(problem.u) < _MAX_MOVES:
        yield without(values, *LAGS) | {"travel_time": 3 * late, "delay": late / 4}


def upper(problem: TankProblem, values: Values) -> _Guesses:
    """A slow actuator in place of the upper tank. Two tanks have a search of their own."""
    if "upper_a" in values and "spill" not in values and problem.tanks != 2:
        one = without(values, *LAGS, *(name for name in values if name.startswith("upper_")))
        one["delay"] = lateness(values) + problem.upper_time_constant(values)
        yield from (*lag(problem, one), *travel(problem, one))


def spill(problem: TankProblem, values: Values) -> _Guesses:
    if "spill" in values:
        yield without(values, "upper_overflow", "spill")
    elif (levels := problem.run(values).upper) is not None:
        for share in (0.85, 0.97):
            yield values | {"upper_overflow": float(np.quantile(levels, share)), "spill": 0.5}


def upper_floor(problem: TankProblem, values: Values) -> _Guesses:
    """An upper tank whose outlet is below its bottom runs empty at once, from a full flow."""
    if "upper_floor" in values:
        yield without(values, "upper_floor")
    elif (levels := problem.run(values).upper) is not None:
        h0, depth = values.get("upper_h0", 0.0), float(np.ptp(levels))
        if levels.min() < h0 + 0.2 * depth:
            yield values | {"upper_floor": max(float(levels.min()), h0) + 0.05 * depth}


def stiction(problem: TankProblem, values: Values) -> _Guesses:
    """It shows only where the command turns back in small steps."""
    rest, span, moves = without(values, "backlash", "slip"), np.ptp(problem.u), np.diff(problem.u)
    small = moves[abs(moves) < 0.03 * span]
    if len(moves) > _MAX_MOVES or min(sum(small > 0), sum(small < 0)) < 5:
        return
    yield rest
    yield rest | {"backlash": values.get("slip", 0.01 * span)}
    # A valve that jumps trails the command as one with that backlash does, on average.
    size = values.get("backlash", values.get("slip", 0.0))
    sizes = size * np.geomspace(0.7, 1.4, 30) if size else span * _SLIPS
    guesses = [rest | {"slip": slip} for slip in sizes.tolist()]
    errors = problem.residual(rest)[:, None] + _effects(problem, rest, guesses)
    yield guesses[np.argmin(np.linalg.norm(errors, axis=0))]


def prime(problem: TankProblem, values: Values) -> _Guesses:
    off = problem.u <= problem.frame.least
    if "prime" in values:
        yield without(values, "prime", "empties")
    elif np.any(off[:-1] & ~off[1:]):
        yield values | {"prime": 0.02 * problem.span, "empties": problem.horizon / 200}


def change(problem: TankProblem, values: Values) -> _Guesses:
    """One step of the outflow or the feed, as when a hand valve is moved."""
    if "change" in values:
        yield without(values, "change", "changes")
    elif "opens" not in values:
        times = np.linspace(0.04, 0.96, 16) * problem.duration
        guesses = [values | {"changes": time, "change": 1e-3} for time in times.tolist()]
        effects = _effects(problem, values, guesses)
        along = problem.residual(values) @ effects / (np.linalg.norm(effects, axis=0) + 1e-150)
        yield guesses[np.argmax(abs(along))]  # the one whose effect lies most along the error
        # If the change is large, it has led the fit astray. Then try other times too.
        if problem.residual(values).std() > _ASTRAY * problem.span:
            yield from guesses[3:-2:4]


def _effects(problem: TankProblem, values: Values, guesses: list[Values]) -> Floats:
    """For each guess, a column: its change of the residual, less what `values` could also do."""
    error, basis = problem.residual(values), np.linalg.qr(problem.jacobian(values))[0]
    effects = np.column_stack([problem.residual(guess) - error for guess in guesses])
    return np.asarray(effects - basis @ (basis.T @ effects))


def overflow(problem: TankProblem, values: Values) -> _Guesses:
    """It is tried where the level stays at its highest for 2 % of the log."""
    if {"overflow", "ceiling"} & set(values):
        yield without(values, "overflow", "ceiling")
    elif problem.commands and (top := _near(problem, problem.y.max())).mean() > 0.02:
        for name in ("overflow", "ceiling"):
            more = 0.95 if "feed" in values else 1.1
            yield values | {name: float(np.median(problem.y[top])), "b": more * values["b"]}


def floor(problem: TankProblem, values: Values) -> _Guesses:
    """Without a floor, the outlet itself may be what stops the level."""
    if "floor" in values:
        yield without(values, "floor") | ({"h0": values["floor"]} if "a" in values else {})
    elif (bottom := _near(problem, problem.y.min())).mean() > 0.01:
        h0 = min(values.get("h0", 0.0), problem.low - 0.2 * problem.span)
        lower = {"h0": h0} if "a" in values else {}
        yield values | {"floor": float(np.median(problem.y[bottom]))} | lower


def opens(problem: TankProblem, values: Values) -> _Guesses:
    """An outlet that is shut at first. The guess opens it at the highest level."""
    if "opens" in values:
        yield without(values, "opens")
    elif not {"feed", "change", "upper_a"} & set(values):
        peak = float(problem.at[problem.rows][_near(problem, problem.y.max())][-1])
        guess = values | {"opens": peak, "h0": problem.low - 0.2 * problem.span}
        guess["a"] = problem.span**0.5 / max(problem.duration - peak, problem.step)
        if problem.commands:
            guess["b"] = problem.span / (abs(problem.u).max() * max(peak, problem.step))
            guess |= {name: 0.0 for name in ("u0", "delay") if name in guess}
        yield guess


def outflow(problem: TankProblem, values: Values) -> _Guesses:
    """A fill with the outlet shut shows none."""
    if {"a", "b"} <= set(values) and "feed" not in values:
        yield without(values, "a", "h0", "opens", "change", "changes")


def _near(problem: TankProblem, level: float) -> np.ndarray:
    """Marks the samples that are at this level, within the noise."""
    return np.asarray(abs(problem.y - level) < 5 * problem.noise + 0.005 * problem.span)
