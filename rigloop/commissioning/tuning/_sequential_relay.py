"""Sequential relay tuning: test a loop, close it, test the next, and repeat until converged."""

import math

import numpy as np

from rigloop.commissioning.linear.limit_cycle import POINTS, simulate_relay
from rigloop.commissioning.tuning._paired_plant import PairedPlant
from rigloop.control.linear.feedback import sensitivity
from rigloop.control.linear.pid import LoopTuning
from rigloop.control.linear.step_response import LaplaceGrid
from rigloop.control.linear.term import Floats
from rigloop.control.relay_rules import relay_settings
from rigloop.identification.relay_cycles import ultimate_gain

_MAX_ROUNDS = 6
_SETTLED = 0.02  # the relative change of every gain in one round


def sequential_relay(problem: PairedPlant) -> list[LoopTuning]:
    """Tyreus-Luyben PI settings from simulated relay tests, the fastest loop first."""
    points = problem.ultimate_points()
    loops: dict[int, LoopTuning] = {}
    warnings: dict[int, str] = {}
    for _ in range(_MAX_ROUNDS):
        before = dict(loops)
        for i in sorted(range(len(points)), key=lambda i: points[i][1]):
            others = {k: loop for k, loop in loops.items() if k != i}
            warnings.pop(i, None)
            found = _relay_test(problem, i, others, points[i])
            if found is None:
                warnings[i] = (
                    f"{problem.names[i]} gives no steady relay cycle with the other loops closed, "
                    "so it is tuned as if alone."
                )
                found = _relay_test(problem, i, {}, points[i]) or points[i]
            loops[i] = LoopTuning(*relay_settings(*found, rule="tyreus-luyben-pi"))
        if before and all(abs(loops[i].k / before[i].k - 1) < _SETTLED for i in loops):
            break
    else:
        warnings[-1] = f"The gains still changed after {_MAX_ROUNDS} rounds of relay tests."
    problem.warnings += warnings.values()
    return [loops[i] for i in range(len(points))]


def _relay_test(
    problem: PairedPlant, loop: int, others: dict[int, LoopTuning], alone: tuple[float, float]
) -> tuple[float, float] | None:
    """Ku and Pu of `loop` with the `others` closed, or None if there is no steady cycle.

    With l this loop, c the closed ones and K their controllers, the path is G_ll - G_lc K inv(I +
    G_cc K) G_cl. `alone` is (Ku, Pu) with the other loops open.
    """
    sign, closed = math.copysign(1.0, alone[0]), list(others)

    def response(horizon: float) -> Floats:
        grid = LaplaceGrid(horizon, POINTS)
        G = problem.G(grid.s) @ problem.mixing
        path = G[:, loop, loop]
        if closed:
            laws = np.array([others[k].transfer()(grid.s) for k in closed]).T[:, None, :]
            reaction = sensitivity(G[:, closed][:, :, closed] * laws) @ G[:, closed, loop, None]
            path = path - ((G[:, [loop]][:, :, closed] * laws) @ reaction)[:, 0, 0]
        return grid.step_response(sign * path)

    cycle = simulate_relay(response, memory=alone[1])
    if not cycle.is_steady:
        return None
    return ultimate_gain(sign, cycle.amplitude), 2 * math.pi / cycle.omega
