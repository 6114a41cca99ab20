"""Detects a frozen reading of the upper tank. Its limit and its interlock both depend on it."""

from rigloop.control.tank.model import TankModel
from rigloop.runtime.monitor._constants import GAIN_ERROR, LEAST_MOVE, UNEXPLAINED_RISE, VISIBLE
from rigloop.runtime.monitor._frozen import Frozen


class UpperWatch:
    """A noisy reading is judged by `Frozen`. A quiet one is frozen too if it stays exactly
    constant while the modelled level rises from it by UNEXPLAINED_RISE, with the inflow

        max(q - q0 + outflow(reading), q / GAIN_ERROR)

    q0 is the inflow q at the reading's last change, so a steady error of the model does not count.
    An empty or a full tank is not judged. It may really be constant, as while a pipe fills.
    """

    def __init__(self, low: float, high: float) -> None:
        self._low, self._high = low, high
        self._detector = Frozen(low, high)
        self._modelled: tuple[float, float] | None = None  # the modelled level, and q0
        self.is_frozen = False

    def reset(self) -> None:
        """The operator says that the reading is right."""
        if self.is_frozen:
            self._detector.forget_noise()
        self._modelled, self.is_frozen = None, False

    def update(self, value: float, model: TankModel | None, output: float, dt: float) -> None:
        """`output` was applied for the last `dt` seconds."""
        self._detector.update(value)
        if not self._detector.repeats:
            self._modelled, self.is_frozen = None, False
        self.is_frozen |= self._detector.is_frozen
        if not (model and (tank := model.upper)):
            return
        inflow, span = model.inflow(output), self._high - self._low
        level, before = self._modelled or (value, inflow)
        if self._modelled:
            drive = max(inflow - before + tank.outflow(value), inflow / GAIN_ERROR)
            level = tank.step(level, drive, dt)[0]
        self._modelled = level, before
        empty = max(self._low, tank.h0) + VISIBLE * LEAST_MOVE * span
        self.is_frozen |= empty < value < self._high and level - value > UNEXPLAINED_RISE * span
