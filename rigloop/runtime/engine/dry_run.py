"""A loop with no PLC, so that a model of its plant can predict a trial."""

from collections.abc import Mapping

from rigloop.drivers.reading import Quality, Reading
from rigloop.rig.schema import Rig
from rigloop.runtime.engine._laws import SingleLaw
from rigloop.runtime.engine._loop import Loop, Trial
from rigloop.runtime.engine.alarms import AlarmBoard
from rigloop.runtime.engine.clock import VirtualClock
from rigloop.runtime.engine.journal import Journal
from rigloop.runtime.engine.modes import Source

__all__ = ["DryLoop", "Trial"]

_NO_SAFEGUARDS = {"trip_high": None, "trip_low": None, "interlocks": (), "plausibility": "off"}


class DryLoop:
    """The rig's own loop, with its filter and its limits, but with no trips and no monitor."""

    def __init__(self, rig: Rig, name: str, output: float) -> None:
        settings = rig.loops[name].model_copy(update=_NO_SAFEGUARDS)
        rig = rig.model_copy(update={"loops": {**rig.loops, name: settings}})
        self._clock = VirtualClock()
        self._loop = Loop(rig, name, AlarmBoard(Journal(self._clock), self._clock))
        self._law = SingleLaw(self._loop)
        self._loop.source = Source.HELD
        self.hold(output)

    def hold(self, output: float) -> None:
        """Open the loop at this output. Steps taken now only bring the filter up to date."""
        self._loop.output = output
        self._loop.start_experiment(lambda _measurement, _dt: output)

    def close(self, trial: Trial) -> None:
        self._loop.start_experiment(trial)

    def step(self, readings: Mapping[str, float], dt: float) -> float:
        """The output after one scan. `readings` has each signal that the loop reads, by name."""
        self._clock.time += dt
        good = {name: Reading(value, value, Quality.GOOD) for name, value in readings.items()}
        self._loop.prepare(good, self._clock.time, 0.0, dt)
        self._law.control(dt)
        return self._loop.output
