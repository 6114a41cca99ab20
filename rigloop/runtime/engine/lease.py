"""A lease: an experiment's right to command some loops, and what they are to get back."""

from collections.abc import Mapping, Sequence

from rigloop.controllers.kind import ControllerSettings
from rigloop.runtime.engine._loop import Loop, OpenLoop, Trial
from rigloop.runtime.engine.modes import AUTO, HOLD, UNKNOWN, Decisions, Order, Source
from rigloop.runtime.engine.takeover import nearest_safe


class Lease:
    """Get one from `Commands.lease`. The loops go on as they were until the holder says otherwise.

    While a loop is leased, its schedule waits and it does not tune itself. While an experiment has
    its output, the monitor does not judge it by its old model.

    The holder ends the lease with `give_back`. So does a fault, a trip or a command on any of its
    loops, and `interruption` then gives the reason. The outputs may need some scans to return.
    From the moment that the lease is ending, the holder's calls do nothing.
    """

    def __init__(self, loops: Sequence[Loop], purpose: str) -> None:
        self.purpose = purpose
        self.interruption: str | None = None
        self.is_ending = False
        self._loops = {loop.name: loop for loop in loops}  # those not yet given back
        self._kept: dict[str, Decisions] = {}
        self._auto_from: dict[str, float] = {}  # outputs on their way back, before auto resumes
        for loop in loops:
            loop.lease = self

    @property
    def is_over(self) -> bool:
        return not self._loops

    # The holder's commands.

    def drive(self, name: str, experiment: OpenLoop) -> None:
        """From now on, `experiment(measurement, dt)` gives the loop's output in each scan."""
        if loop := self._take(name):
            loop.start_experiment(experiment)

    def trial(
        self,
        name: str,
        tuning: ControllerSettings,
        setpoint: float,
        load: float = 0.0,
        start: float | None = None,
    ) -> None:
        """Close the loop with other settings. It must have a law to itself, not a group's."""
        if loop := self._take(name):
            loop.start_experiment(Trial(tuning, setpoint, load, start))

    def close_loop(self, name: str) -> None:
        """Put a manual loop in auto, where it holds the measurement that it finds."""
        if (loop := self._take(name)) and loop.order is not Order.AUTO:
            loop.setpoint.forget()
            loop.ask(AUTO)

    def give_back(
        self,
        holding: Mapping[str, float] | None = None,
        tunings: Mapping[str, ControllerSettings] | None = None,
    ) -> None:
        """Each loop returns to the output that it was taken at, and to its mode.

        A loop that goes on in auto begins from its output in `holding`, if it has one. A loop in
        `tunings` gets that tuning, and goes on in auto.
        """
        if self.is_ending:
            return
        for name, tuning in (tunings or {}).items():
            if loop := self._take(name):
                loop.retune(tuning)
                self._kept[name] = self._kept[name]._replace(order=Order.AUTO, expires=None)
        self.is_ending = True
        for name, loop in list(self._loops.items()):
            if (kept := self._kept.get(name)) is None:
                self._release(loop)
                continue
            self._restore_setpoint(loop, kept)
            start = (holding or {}).get(name, kept.output)
            if kept.order is Order.AUTO and loop.order is Order.EXPERIMENT and start is not None:
                self._return_to(loop, loop.limits.clip(start))
            else:
                loop.resume(kept)

    def interrupt(self, reason: str) -> None:
        if not self.is_ending:
            self.interruption = reason
            self.give_back()

    # What its loops ask of it.

    def decisions_of(self, loop: Loop) -> Decisions | None:
        kept = self._kept.get(loop.name)
        if kept and self.is_ending:  # the setpoint is the loop's own again
            return kept._replace(setpoint=loop.setpoint.decided)
        return kept

    def before_scan(self, loop: Loop) -> None:
        """Release the loops together, in the scan after the last output has gone back.

        That output has then been written, so a crash can no longer leave the experiment's.
        """
        if not self.is_ending or loop.mode is HOLD:
            return
        if loop.order is Order.EXPERIMENT and loop.output == self._auto_from[loop.name]:
            loop.ask(AUTO)
        if not any(map(_is_on_its_way, self._loops.values())):
            for each in list(self._loops.values()):
                self._release(each)

    def went_safe(self, loop: Loop) -> None:
        if (kept := self._kept.get(loop.name)) and kept.order is Order.MANUAL:
            self._kept[loop.name] = kept._replace(output=loop.output)

    def revoke(self, loop: Loop, reason: str) -> None:
        if not self.is_ending and (kept := self._kept.get(loop.name)):
            self._restore_setpoint(loop, kept)
        self._release(loop)
        self.interrupt(reason)

    def _take(self, name: str) -> Loop | None:
        """Keep the decisions of the loop and of its primaries, unless they are kept already."""
        if self.is_ending:
            return None
        loop: Loop | None = self._loops[name]
        while loop:
            self._kept[loop.name] = loop.decisions
            loop = loop.primary
        return self._loops[name]

    def _restore_setpoint(self, loop: Loop, kept: Decisions) -> None:
        if kept.setpoint is None:
            loop.setpoint.forget()
        else:
            loop.setpoint.set(kept.setpoint)

    def _return_to(self, loop: Loop, output: float) -> None:
        self._auto_from[loop.name] = output
        loop.start_experiment(lambda _measurement, _dt: output)

    def _release(self, loop: Loop) -> None:
        self._kept.pop(loop.name, None)
        del self._loops[loop.name]
        loop.lease = None


def _is_on_its_way(loop: Loop) -> bool:
    """A primary that follows its secondary cannot finish a manual move, and is not waited for."""
    is_moving = loop.move_to is not None and loop.source is not Source.SECONDARY
    return is_moving or loop.order is Order.EXPERIMENT


class LeaseAfterRestart(Lease):
    """The process ended during a lease, so the PLC may still hold the experiment's output.

    A manual loop goes back to the operator's `output`. But it moves only toward safety if the
    output has gone safe meanwhile, or if the saved state is not to be trusted.
    """

    def __init__(self, loop: Loop, purpose: str, output: float | None, *, trusted: bool) -> None:
        super().__init__([loop], purpose)
        self.is_ending = True
        self._kept[loop.name] = loop.decisions._replace(output=output)
        self._trusted = trusted
        self._knows_the_output = False

    def before_scan(self, loop: Loop) -> None:
        if self._knows_the_output:
            super().before_scan(loop)
        elif loop.source is not UNKNOWN and loop.mode is not HOLD:
            self._knows_the_output = True
            self._go_back(loop, self._kept[loop.name].output)

    def revoke(self, loop: Loop, reason: str) -> None:
        if not self._knows_the_output:
            loop.interrupted_alarm.flash(f"rigloop stopped during the {self.purpose}")
        super().revoke(loop, reason)

    def _go_back(self, loop: Loop, before: float | None) -> None:
        text = f"rigloop stopped during the {self.purpose}"
        if loop.order is Order.MANUAL and before is not None:
            output = nearest_safe(loop.settings.safe_output, before, loop.output)
            if self._trusted and loop.destination.was_running:
                output = before
            loop.set_manual_output(output)
            text += f". The manual output was {before:.4g} before that, and is now {output:.4g}"
        loop.interrupted_alarm.flash(text)
