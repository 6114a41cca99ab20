"""An autotune on one loop of a running rig. The other loops carry on."""

from collections.abc import Callable, Sequence
from functools import partial

from rigloop._errors import InputError
from rigloop.autotune._autotune import Autotune
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.engine.journal import Sample
from rigloop.runtime.engine.modes import Mode
from rigloop.runtime.experiments.run import ExperimentRun


class InServiceRun(ExperimentRun[Autotune]):
    """The loop's own settings are never touched. At the end its output returns to where it was,
    and then its mode does. Only a loop that goes on in auto after a success is left at the output
    that holds the setpoint: in manual, nobody has asked for that one.

    A fault, a trip or a mode command ends the test and acts as usual.
    """

    def __init__(
        self,
        rig: Rig,
        test: Autotune,
        loop: str,
        time_limit: float | None,
        *,
        then_auto: bool = False,
    ) -> None:
        super().__init__(rig, test, [loop], time_limit=time_limit)
        self._then_auto = then_auto
        self.released = False  # the loop is no longer in the test's hands
        self.handed_back = False  # and no fault, trip or operator took it

    def attach(self, engine: Engine, on_end: Callable[[], object] = lambda: None) -> None:
        """Start now, or raise InputError. `on_end` is called once the loop is released."""
        self._loop = loop = engine.loops[self.loops[0]]
        if loop.mode not in (Mode.AUTO, Mode.MANUAL) or loop.measurement is None:
            raise InputError(f"loop {loop.name} must be in auto or manual, not {loop.mode}.")
        if waiting := [name for name in self._inner if not engine.loops[name].in_control]:
            raise InputError(f"loop {loop.name} acts through loop {waiting[0]}. Put that in auto.")
        self._mode, self._return_to = loop.mode, loop.output
        self._setpoint = loop.setpoint.target if loop.setpoint.given else None
        if self._setpoint != self.rig.loops[loop.name].setpoint and not loop.primary:
            raise InputError(f"the setpoint of loop {loop.name} has just changed. Try again.")
        super().attach(engine, on_end)
        self._start_clock()
        loop.start_experiment(partial(self._output, 0), resume=True)

    def _output(self, tested: int, _measurement: float, _dt: float) -> float:
        return self._return_to if self.ended else super()._output(tested, _measurement, _dt)

    def _interruption(self) -> str | None:
        loop = self._loop
        if not self.is_attended():
            return "the program that started it has gone."
        for each in self._involved:
            if each.mode in (Mode.TRIPPED, Mode.FAULT):
                return f"loop {each.name} went to {each.mode} ({self._alarms_of(each.name)})."
            if each.mode not in (Mode.HOLD, Mode.EXPERIMENT if each is loop else Mode.AUTO):
                return f"loop {each.name} was put in {each.mode}."
        moved = loop.setpoint.given and loop.setpoint.target != self._setpoint
        if moved and not loop.primary:
            return "the setpoint was changed. Test again when it can stay as it is."
        return None

    def _end(self) -> None:
        self.ended = True
        if not self.failure and (self._then_auto or self._mode is Mode.AUTO):
            self._return_to = self._loop.limits.clip(self.experiment.bias)
        self._release()

    def _after_scan(self, _samples: Sequence[Sample]) -> None:
        if self.ended:
            self._release()
        else:
            super()._after_scan(_samples)

    def _release(self) -> None:
        loop = self._loop
        if loop.mode is Mode.EXPERIMENT and loop.output == loop.limits.clip(self._return_to):
            self.handed_back = True
            loop.ask(self._mode)
            if self._mode is Mode.MANUAL:
                loop.set_manual_output(self._return_to)
        if loop.mode not in (Mode.EXPERIMENT, Mode.HOLD) and not self.released:
            self.released = True
            self._engine.journal.sample_listeners.remove(self._after_scan)
            self._on_end()
