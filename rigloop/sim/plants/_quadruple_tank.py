"""Johansson's quadruple tank, in centimetres and seconds."""

import math
from collections.abc import Sequence
from itertools import pairwise

from rigloop.control.tank.model import TankModel, integrate_depth
from rigloop.rig.sim_plants import QuadrupleTankPlant

_TWICE_GRAVITY = 2 * 981.0
_LONGEST_STEP = 0.02  # of the integration, as a share of the quickest tank's time to drain
_MOST_SUBSTEPS = 2000
_UPPER_FIRST = (2, 3, 0, 1)


class QuadrupleTank:
    """Tanks 3 and 4 drain into 1 and 2. Pump 1 feeds tanks 1 and 4, and pump 2 feeds 2 and 3.

    area dh/dt = inflow - outlet sqrt(2 g h), up to the rim. It starts at rest with its pumps.
    """

    def __init__(self, settings: QuadrupleTankPlant, commands: Sequence[float]) -> None:
        self._settings = settings
        self.k1, self.k2 = settings.k1, settings.k2
        self.gamma1, self.gamma2 = settings.gamma1, settings.gamma2
        self.overflowed = False
        self._tanks = [
            TankModel(outlet * math.sqrt(_TWICE_GRAVITY) / area, 1 / area)
            for outlet, area in zip(settings.outlets, settings.areas, strict=True)
        ]
        height = settings.height
        self._step = _LONGEST_STEP * height / max(tank.outflow(height) for tank in self._tanks)
        flows, self.levels = self._pumped(commands), [0.0] * 4
        for i in _UPPER_FIRST:
            tank = self._tanks[i]
            self.levels[i] = min((tank.inflow(flows[i]) / tank.a) ** 2, height)
            if i >= 2:
                flows[i - 2] += tank.outflow(self.levels[i]) / tank.b

    def _pumped(self, commands: Sequence[float]) -> list[float]:
        one, two = self.k1 * max(commands[0], 0.0), self.k2 * max(commands[1], 0.0)
        lower = [self.gamma1 * one, self.gamma2 * two]
        return [*lower, two - lower[1], one - lower[0]]

    def advance(self, inputs: Sequence[float], dt: float) -> None:
        count = int(min(dt / self._step + 1, _MOST_SUBSTEPS))
        step, height = dt / count, self._settings.height
        flows = [[flow] * count for flow in self._pumped(inputs)]  # cm3/s, in each step
        for i in _UPPER_FIRST:
            tank = self._tanks[i]
            steps = [(tank.b * flow * step, tank.a * step / 4) for flow in flows[i]]
            levels = integrate_depth(self.levels[i], steps, 0.0, height)
            self.levels[i] = levels[-1]
            self.overflowed |= height in levels[1:]
            if i >= 2:  # the tank below gets the mean outflow of each step
                for k, (before, after) in enumerate(pairwise(map(tank.outflow, levels))):
                    flows[i - 2][k] += (before + after) / 2 / tank.b

    def outputs(self) -> Sequence[float]:
        settings = self._settings
        return [settings.sensor_gain * level for level in self.levels[: len(settings.levels)]]
