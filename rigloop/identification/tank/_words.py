"""A fitted tank's structure, in words."""

import math

import numpy as np

from rigloop.control.rounding import significant
from rigloop.identification.tank._actuator import curve_of
from rigloop.identification.tank._free_run import Values
from rigloop.identification.tank._problem import TankProblem
from rigloop.identification.tank._shapes import Z, areas, shape_of


def in_words(problem: TankProblem, values: Values) -> str:
    shape = _shape(problem, values)
    if "upper_a" not in values:
        sentences = [f"One tank, {shape}."]
    else:
        seen = "" if problem.upper is not None else "is not measured, and "
        sentences = [
            f"Two tanks in a chain. The upper one {seen}has a time constant of about "
            f"{significant(problem.upper_time_constant(values), 2):g} s."
        ]
        if "spill" in values:
            sentences.append(
                f"It overflows, and {values['spill']:.0%} of that runs into the lower."
            )
        sentences.append(f"The lower one is {shape}.")
    if "b" in values:
        sentences.append(f"{_actuator(values)}, {_curve(problem, values)}.")
    if "droop" in values:
        sentences.append("The flow falls as the level rises.")
    return " ".join(sentences)


def _shape(problem: TankProblem, values: Values) -> str:
    shape, table = shape_of(values), areas(values)
    if table is None:
        if not np.ptp(problem.u):
            return "taken to be of even cross-section, as one command cannot show a shape"
        return "shaped as the rig file says" if problem.frame.drawn else "of even cross-section"
    if shape in ("sphere", "lying"):
        # The area, or its square, is a parabola. Its roots are the vessel's bottom and top.
        bulge = max(values[f"{shape}_bulge"], 1e-9)
        centre = values[shape] / (2 * bulge)
        diameter = math.sqrt(centre**2 + 1 / bulge) * problem.span
        return (
            f"shaped like a {'sphere' if shape == 'sphere' else 'lying cylinder'} of diameter "
            f"{diameter:.3g}, widest at {problem.low + (1 + centre) * problem.span / 2:.3g}"
        )
    low, high = np.interp([-1, 1], Z, table)
    name = {"cone": "shaped like a cone", "wedge": "shaped like a wedge"}.get(shape)
    return (
        f"{name or 'of an irregular shape'}: its area at {problem.high:.3g} is {high / low:.3g} "
        f"times that at {problem.low:.3g}"
    )


def _actuator(values: Values) -> str:
    if "feed" not in values:
        return "The command acts at the inlet"
    return f"The command acts on a {'valve' if 'h0' in values else 'pump'} at the outlet"


def _curve(problem: TankProblem, values: Values) -> str:
    if problem.commands < 3:
        return "at too few values to show a flow curve"
    curve = curve_of(values)
    if curve == "growth":
        return (
            "with an equal-percentage curve: the flow doubles for every "
            f"{math.log(2) * problem.frame.most / max(values['growth'], 1e-9):.3g} of command"
        )
    if curve == "knee":
        return "with the curve of a centrifugal pump"
    form = "an irregular curve" if curve == "flow_0" else "a straight flow curve"
    if "gamma" in values:
        form = f"a flow curve of the power {values['gamma']:.2f}"
    dead = values.get("u0", -math.inf) > problem.frame.least
    return f"with {form}" + (f" that starts at {values['u0']:.3g}" if dead else "")
