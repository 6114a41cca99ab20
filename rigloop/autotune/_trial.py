"""New settings on trial. The live loop and its prediction both run this code."""

import math
from dataclasses import dataclass
from typing import Any

from rigloop.control.limits import UNLIMITED
from rigloop.controllers.kind import LawInput
from rigloop.controllers.pid import PidSettings
from rigloop.identification.experiments.experiment import LoopUnderTest


@dataclass(frozen=True, kw_only=True)
class Trial:
    """From `start`, a PID takes over from the output `bias`, and `load` is added to its output.

    A load step tries the loop at the frequencies that decide its stability. A setpoint step,
    softened by the setpoint weight, would not. Times are in seconds.
    """

    settings: dict[str, Any]
    setpoint: float
    bias: float
    load: float
    start: float
    duration: float


class TrialLaw:
    def __init__(self, trial: Trial, tested: LoopUnderTest) -> None:
        self._trial, self._tested = trial, tested
        self._law = PidSettings(**trial.settings).make_law(tested.period, UNLIMITED)
        self._filtered = math.nan

    def update(self, reading: float, applied: float, dt: float) -> float:
        """The next output, after `applied`."""
        trial, tested = self._trial, self._tested
        first = math.isnan(self._filtered)
        if tested.filter_time and not first:
            reading += (self._filtered - reading) * math.exp(-dt / tested.filter_time)
        self._filtered = reading
        scan = LawInput(trial.setpoint, reading, dt, trial.bias, {})
        if first:
            self._law.reset(scan)
        wanted = trial.bias if first else self._law.update(scan)
        output = tested.limits.move(applied, wanted + trial.load, dt)
        self._law.track(output - trial.load)
        return output
