"""From the fit's own parameters to the keys of the tank model, and to the log's conditions."""

from typing import Any

import numpy as np

from rigloop.identification.tank._actuator import SEATED, curve_of, flows, is_curve
from rigloop.identification.tank._free_run import ABSENT, LAGS, Values, without
from rigloop.identification.tank._problem import TankProblem
from rigloop.identification.tank._shapes import areas, is_shape

_LIMITS = ("overflow", "ceiling", "floor")
_EVENTS = ("opens", "changes")  # times
_UNMODELLED = (*_EVENTS, "change", "prime", "empties", "backlash", "slip", "travel_time")
_SHORT_LAG = 3.0  # samples
# Where a flow curve is tabulated, as shares of its range. It bends most at its start.
_CURVE_POINTS = np.union1d(np.linspace(0, 1, 17), [0.005, SEATED])


def equation_alone(values: Values, step: float) -> Values:
    """Without the log's conditions, and with one kind of lag. A short lag counts as delay.

    The level's limits stay in a chain, whose equations have an overflow, and with an outlet's
    pump, which would draw the level down without end.
    """
    limits = () if {"upper_a", "feed"} & set(values) else _LIMITS
    plain = without(values, *_UNMODELLED, *LAGS, *limits)
    lag = sum(values.get(name, 0.0) for name in LAGS)
    if lag >= _SHORT_LAG * step:
        plain["lag"] = lag
    elif lag:
        plain["delay"] = values.get("delay", 0.0) + lag
    return plain


def conditions_of(values: Values, began: float) -> Values:
    """What shaped the log and is no part of the model. Its times start at `began`."""
    found = {
        name: values[name]
        for name in (*_LIMITS, "upper_floor", "change", "prime", "travel_time")
        if name in values
    }
    found |= {name: values[name] + began for name in _EVENTS if name in values}
    stiction = values.get("backlash", values.get("slip"))
    return found if stiction is None else found | {"stiction": stiction}


def model_keys(problem: TankProblem, values: Values) -> dict[str, Any]:
    """The keys that a rig file's controller takes, and the levels at the start."""
    frame, plain = problem.frame, equation_alone(values, problem.step)
    plain = without(plain, *_LIMITS, "upper_floor")
    tabulated = curve_of(values) != "power"
    keys: dict[str, Any] = {
        name: value
        for name, value in plain.items()
        if not (is_shape(name) or (tabulated and is_curve(name)))
    }
    if tabulated:
        first = values.get("u0", values.get("knee", frame.least if "growth" in values else 0.0))
        u = first + (frame.most - first) * _CURVE_POINTS
        flow = flows(ABSENT | values, u, frame.least, frame.most)
        keys["flow"] = np.column_stack([u, flow]).tolist()
    if (table := areas(values)) is not None:
        keys["area"] = np.column_stack([frame.levels, table]).tolist()
    if "feed" in values:
        keys |= {"actuator": "outlet", "valve": "h0" in values, "a": values.get("a", 0.0)}
    reading = problem.run(values).reading  # free of the noise that widens the log's own range
    keys["levels"] = [float(reading.min()), float(reading.max())]
    return keys
