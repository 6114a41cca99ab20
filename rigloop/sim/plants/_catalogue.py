"""The plants that the simulator knows, made from their settings."""

import math
from collections.abc import Sequence
from typing import Protocol

from rigloop._errors import InputError
from rigloop.rig import sim_plants
from rigloop.rig.schema import Rig
from rigloop.sim.plants._linear import Linear
from rigloop.sim.plants._mixer import Mixer
from rigloop.sim.plants._quadruple_tank import QuadrupleTank
from rigloop.sim.plants._tank import Lag, Tank
from rigloop.sim.plants.column import Column


class Plant(Protocol):
    """Each key in its settings' CHANGEABLE is also an attribute, which events set."""

    def advance(self, inputs: Sequence[float], dt: float) -> None:
        """Hold `inputs` for `dt` seconds. `dt` varies, and is more than 0."""

    def outputs(self) -> Sequence[float]: ...


def make_plant(
    rig: Rig, name: str, settings: sim_plants.PlantSettings, inputs: Sequence[float]
) -> Plant:
    """`inputs` are the values that the plant is fed with at the start."""
    if isinstance(settings, sim_plants.TankPlant):
        upper_rim = rig.signals[settings.upper].bounds[1] if settings.upper else math.inf
        return Tank(settings, rig.signals[settings.level].bounds, inputs[0], upper_rim)
    if isinstance(settings, sim_plants.LagPlant):
        return Lag(settings, inputs[0])
    if isinstance(settings, sim_plants.MixerPlant):
        return Mixer(settings, inputs)
    if isinstance(settings, sim_plants.QuadrupleTankPlant):
        return QuadrupleTank(settings, inputs)
    if isinstance(settings, sim_plants.ColumnPlant):
        return Column(**settings.model_dump(include=set(settings.CHANGEABLE)))
    assert isinstance(settings, sim_plants.LinearPlant)
    try:
        return Linear(settings, rig.path.parent)
    except ValueError as error:
        raise InputError(f"{rig.path}: sim.plants.{name}: {error}") from None
