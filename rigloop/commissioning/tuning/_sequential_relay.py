"""Sequential relay tuning: test a loop, close it, test the next, and repeat until converged."""

import math
from collections.abc import Sequence

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.limit_cycle import MIN_SWITCHES, oscillate
from rigloop.commissioning.tuning._path_models import ultimate_point
from rigloop.control.linear.feedback import sensitivity
from rigloop.control.linear.pid import LoopTuning
from rigloop.control.linear.step_response import LaplaceGrid
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import Transfer, TransferMatrix
from rigloop.control.relay_rules import relay_settings
from rigloop.identification.relay_cycles import ultimate_gain

_POINTS = 2**15
_PERIODS = 32
_MAX_ROUNDS = 6
_SETTLED = 0.02  # the relative change of every gain in one round


def sequential_relay(
    paired: TransferMatrix,
    decoupler: Floats | None,
    paths: Sequence[Transfer],
    names: Sequence[str],
) -> tuple[list[LoopTuning], list[str]]:
    """Tyreus-Luyben PI settings from simulated relay tests, fastest loop first, and warnings."""
    points = []
    for name, path in zip(names, paths, strict=True):
        if (point := ultimate_point(path)) is None:
            raise InputError(
                f"{name} has no ultimate gain, as its phase never reaches -180 degrees, so a "
                "relay only chatters. Use --method simc."
            )
        points.append(point)
    mixing = np.eye(len(paths)) if decoupler is None else decoupler
    loops: dict[int, LoopTuning] = {}
    warnings: dict[int, str] = {}
    for _ in range(_MAX_ROUNDS):
        before = dict(loops)
        for i in sorted(range(len(paths)), key=lambda i: points[i][1]):
            others = {k: loop for k, loop in loops.items() if k != i}
            warnings.pop(i, None)
            found = _relay_test(paired, mixing, i, others, points[i])
            if found is None:
                warnings[i] = (
                    f"{names[i]} gives no steady relay cycle with the other loops closed, so it "
                    "is tuned as if alone."
                )
                found = _relay_test(paired, mixing, i, {}, points[i]) or points[i]
            loops[i] = LoopTuning(*relay_settings(found[0], found[1], rule="tyreus-luyben-pi"))
        if before and all(abs(loops[i].k / before[i].k - 1) < _SETTLED for i in loops):
            break
    else:
        warnings[-1] = f"The gains still changed after {_MAX_ROUNDS} rounds of relay tests."
    return [loops[i] for i in range(len(paths))], list(warnings.values())


def _relay_test(
    paired: TransferMatrix,
    mixing: Floats,
    loop: int,
    others: dict[int, LoopTuning],
    alone: tuple[float, float],
) -> tuple[float, float] | None:
    """Ku and Pu of `loop` with the `others` closed, or None if there is no steady cycle.

    With l this loop, c the closed ones and K their controllers, the path is G_ll - G_lc K inv(I +
    G_cc K) G_cl. `alone` is (Ku, Pu) with the other loops open.
    """
    sign, closed = math.copysign(1.0, alone[0]), list(others)
    for periods in (_PERIODS, 4 * _PERIODS):
        grid = LaplaceGrid(periods * alone[1], _POINTS)
        G = paired(grid.s) @ mixing
        path = G[:, loop, loop]
        if closed:
            laws = np.array([others[k].transfer()(grid.s) for k in closed]).T[:, None, :]
            reaction = sensitivity(G[:, closed][:, :, closed] * laws) @ G[:, closed, loop, None]
            path = path - ((G[:, [loop]][:, :, closed] * laws) @ reaction)[:, 0, 0]
        cycle = oscillate(grid.step_response(sign * path), grid.step, memory=grid.horizon / 10)
        if cycle.switches >= MIN_SWITCHES:
            break
    if not cycle.regular or cycle.growing:
        return None
    return ultimate_gain(sign, cycle.amplitude), 2 * math.pi / cycle.omega
