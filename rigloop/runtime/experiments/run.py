"""Runs an experiment inside an engine's scans, under a lease on its loops, and keeps its log."""

import logging
from array import array
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from rigloop._errors import InputError
from rigloop.controllers.kind import ControllerSettings
from rigloop.identification.experiments.experiment import Aborted, Experiment, Script
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.dry_run import Trial
from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.engine.journal import Sample
from rigloop.runtime.engine.modes import Mode
from rigloop.runtime.experiments._other_writer import OtherWriterCheck
from rigloop.runtime.experiments._steady_watch import SteadyWatch
from rigloop.runtime.experiments.log import ExperimentLog
from rigloop.runtime.experiments.selection import inner_loops, loops_under_test, rig_for_test

MAX_LOG_ROWS = 2_000_000

ExperimentT = TypeVar("ExperimentT", bound=Experiment)


class ExperimentRun(Generic[ExperimentT]):
    """`loops` are the loops under test, and `closed` run their own controllers meanwhile.

    Start it with `attach` on a stopped rig, or `start_in_service` on a running one. When it has
    `ended`, `failure` is None only if it was completed.
    """

    def __init__(
        self,
        rig: Rig,
        experiment: ExperimentT,
        loops: Sequence[str],
        *,
        closed: Collection[str] = (),
        time_limit: float | None = None,
    ) -> None:
        self.experiment, self.loops, self.rig = experiment, loops, rig_for_test(rig)
        self._inner = [inner for name in loops for inner in inner_loops(rig, name)]
        self._closed = [each for name in closed for each in (*inner_loops(rig, name), name)]
        self._leased = [*loops, *self._inner, *self._closed]
        self.time_limit = time_limit or experiment.default_time_limit

        # The experiment, or whoever started it, may set these.
        self.trial: Trial | None = None  # it has the first loop's output, in place of `wanted`
        self.holding: dict[str, float] = {}  # the outputs from which loops go on in auto
        self.tunings: dict[str, ControllerSettings] = {}  # to use from the end of a completed test
        self.waits_in_auto = False  # the test begins by holding the output that it finds
        self.is_attended: Callable[[], bool] = lambda: True

        self.failure: str | None = None
        self.ended = False
        self.released = False  # the loops have been given back, or made safe
        self.waited = 0.0  # seconds, for a steady start
        self._began = 0.0
        self._rows = array("d")
        # The experiment's further loops are only watched, as an upper tank's level is.
        self._watched = [tested.output for tested in experiment.loops[len(loops) :]]
        self._width = 1 + 2 * len(loops) + len(self._watched)
        self._stepped_at = -1  # the count of the last scan that updated the experiment
        self._unlogged = False
        self._tripped_before: set[str] | None = None

    def attach(self, engine: Engine, on_end: Callable[[], object] = lambda: None) -> None:
        """For an engine that was built from `rig`, and has not scanned yet.

        The test begins with the first good readings. However it ends, every loop goes safe.
        """
        self._in_service = False
        self._follow(engine, self._on_a_stopped_rig(), on_end)

    def start_in_service(self, engine: Engine, source: str, on_end: Callable[[], object]) -> None:
        """Begin now, or raise InputError. The other loops carry on, and these are given back."""
        for name in self._inner:
            if not engine.loops[name].in_control:
                raise InputError(
                    f"loop {self.loops[0]} acts through loop {name}. Put that in auto."
                )
        self._in_service = True
        self._lease = engine.commands.lease(
            self._leased, purpose=self.experiment.name, source=source
        )
        self._follow(engine, self._test(), on_end)

    def abort(self, reason: str) -> None:
        if not self.ended:
            self._end(reason)

    def log(self) -> ExperimentLog:
        table = np.array(self._rows).reshape(-1, self._width)
        count = len(self.loops)
        return ExperimentLog(
            began=self._began,
            loops=(*self.loops, *self._watched),
            time=table[:, 0],
            inputs=table[:, [*range(1, 1 + count), *[1] * len(self._watched)]],
            outputs=table[:, 1 + count :],
        )

    def logs(self) -> dict[str, ExperimentLog]:
        """What to save, by the ending of each file's name. "" is the log that gives the result."""
        whole = self.log()
        parts = {name: whole.excerpt(part) for name, part in self.experiment.excerpts().items()}
        return parts | {"-whole" if "" in parts else "": whole}

    def _follow(self, engine: Engine, script: Script[None], on_end: Callable[[], object]) -> None:
        self._engine, self.clock, self._script, self._on_end = engine, engine.clock, script, on_end
        self._driven = [engine.loops[name] for name in self.loops]
        scan_of = {loop: s for s in engine.scans for law in s.laws for loop in law.loops}
        self._scans = [scan_of[loop] for loop in self._driven]
        self._lead = min(self._scans, key=lambda scan: scan.period)
        engine.journal.sample_listeners.append(self._after_scan)

    def _after_scan(self, _samples: Sequence[Sample]) -> None:
        if not self.ended:
            try:
                next(self._script)
            except StopIteration:
                self._end(None)
            except Aborted as reason:
                self._end(str(reason))
            except Exception as error:  # if it escaped, the loops would stay in the experiment
                logging.getLogger("rigloop").debug("the experiment failed", exc_info=True)
                self._end(f"internal error: {error!r}")
        elif self._in_service and self._lease.is_over:
            self._release()

    # The run, from start to end. Each `yield` waits until after the next scan of any loop.

    def _on_a_stopped_rig(self) -> Script[None]:
        loops = self._engine.loops
        # A loop has a lease at the start if the last run ended during a test.
        while any(
            loop.last_sample is None or loop.mode is Mode.HOLD or loop.lease
            for loop in loops.values()
        ):
            yield
        tripped = {name for name, loop in loops.items() if loop.mode is Mode.TRIPPED}
        self._tripped_before = tripped - set(self._leased)
        self._check_trips()
        try:
            purpose = self.experiment.name
            self._lease = self._engine.commands.lease(self._leased, purpose=purpose, source=purpose)
        except InputError as refusal:
            alarms = [f"{a.message}." for a in self._engine.alarms.standing.values() if a.active]
            raise Aborted(" Alarm: ".join([str(refusal), *alarms])) from None
        for name in self._inner:
            self._lease.close_loop(name)
        while not all(loops[name].in_control for name in self._inner):
            yield
            self._check_interruptions()
        yield from self._test()

    def _test(self) -> Script[None]:
        experiment, first = self.experiment, self._driven[0]
        if self.waits_in_auto and first.wanted_mode is Mode.AUTO:
            yield from self._wait_in_auto()
        self._origin = self._lead.deadline
        self._began = round(self.clock.unix() + self._lead.period, 3)
        self._writer_checks = [
            (OtherWriterCheck(tested, loop.output), actuator.output, loop)
            for tested, loop in zip(experiment.loops, self._driven, strict=False)
            if (actuator := self._engine.actuators.get(tested.input))
        ]
        self._drive()
        trial, to_close = None, self._closed
        while not experiment.finished:
            if self.trial is not trial:
                if trial := self.trial:
                    self._lease.trial(first.name, *trial)
                else:
                    self._drive()
            if to_close and experiment.at_operating_point:
                for name in to_close:
                    self._lease.close_loop(name)
                to_close = []
            yield
            if trial and first.mode is Mode.EXPERIMENT:
                self._step()
            if self._unlogged:
                self._record()
            self._check_interruptions()
            if not experiment.finished:
                self._check_length()

    def _wait_in_auto(self) -> Script[None]:
        """Leave the loop, and its primaries that are in auto, to their own laws until steady."""
        first, began = self._driven[0], self._lead.deadline
        watches, outer = {first: SteadyWatch(self.experiment.loops[0])}, first.primary
        while outer and outer.wanted_mode is Mode.AUTO:
            watches[outer] = SteadyWatch(*loops_under_test(self.rig, [outer.name], {}, None))
            outer = outer.primary
        patience = min(self.time_limit, max(watch.patience for watch in watches.values()))
        while True:
            self._check_interruptions()
            held = {loop: watch.steady_output(loop.last_sample) for loop, watch in watches.items()}
            moving = [loop.settings.measure for loop, output in held.items() if output is None]
            if not moving and (output := held[first]) is not None:
                self.holding[first.name], self.experiment.wanted = output, [output]
                return
            self.experiment.stage = f"waiting in auto until {moving[-1]} is steady"
            self.waited = self._lead.deadline - began
            if self.waited > patience:
                raise Aborted(
                    f"{moving[-1]} did not become steady under its controller in "
                    f"{self.waited:.0f} s. Put the loop in manual, at an output that holds it."
                )
            yield

    def _drive(self) -> None:
        for place, name in enumerate(self.loops):
            self._lease.drive(name, partial(self._output, place))

    def _output(self, place: int, _measurement: float, _dt: float) -> float:
        """One loop's output. The first call in a scan updates the experiment for all loops."""
        if self._scans[place] is self._lead:
            self._step()
        wanted = self.experiment.wanted
        return wanted[place] if wanted else self._driven[place].output

    def _step(self) -> None:
        lead, experiment = self._lead, self.experiment
        if lead.count == self._stepped_at or self.failure or experiment.finished:
            return
        self._stepped_at = lead.count
        pairs = zip(self._driven, self._scans, strict=True)
        values = [scan.readings[loop.settings.measure].value for loop, scan in pairs]
        values += [lead.readings[name].value for name in self._watched]
        readings = [value for value in values if value is not None]
        if len(readings) < len(values):
            return
        applied = [loop.output for loop in self._driven]
        try:
            experiment.update(self._elapsed(), readings, applied)
        except Aborted as reason:
            self.failure = str(reason)
            if pulsed := next((s for s in experiment.loops if s.cycle > s.period), None):
                self.failure += (
                    f" If the pulses of {pulsed.input} show in the reading, they may be the cause: "
                    f"shorten its cycle of {pulsed.cycle:g} s."
                )
        if self.failure or experiment.finished:
            experiment.wanted = applied
        self._unlogged = True

    def _elapsed(self) -> float:
        return round(self._lead.deadline - self._lead.period - self._origin, 9)

    def _record(self) -> None:
        """Log the experiment's latest scan, and check that its outputs reach the device."""
        experiment, self._unlogged = self.experiment, False
        outputs = (loop.output for loop in self._driven)
        self._rows.extend((experiment.time, *outputs, *experiment.readings))
        for check, output, loop in self._writer_checks:
            check.update(loop.output, output.held_instead)
            if loop.destination.disagrees or output.held_instead is not None:
                experiment.warn(
                    f"The PLC did not always apply {loop.settings.output} as it was commanded, "
                    "so the result includes whatever limits or delays it."
                )

    def _check_interruptions(self) -> None:
        if self.failure:
            raise Aborted(self.failure)
        self._check_trips()
        if self._lease.interruption:
            raise Aborted(self._lease.interruption)
        if not self.is_attended():
            raise Aborted("the program that started it has gone.")

    def _check_trips(self) -> None:
        """On a stopped rig nobody looks after the other loops, so their trips end the test too."""
        if self._tripped_before is None:
            return
        for name, loop in self._engine.loops.items():
            if loop.mode is Mode.TRIPPED and name not in self._tripped_before:
                causes = "; ".join(loop.guards.trips.latched().values())
                raise Aborted(
                    f"loop {name} is tripped ({causes}). Clear the cause, start `rigloop run` "
                    "and reset the trip, and stop it again."
                )

    def _check_length(self) -> None:
        if self.waited + self._elapsed() > self.time_limit:
            raise Aborted(
                f"the time limit of {self.time_limit:g} s passed at the stage "
                f"'{self.experiment.stage}'. Allow more with `time_limit=`."
            )
        if len(self._rows) >= MAX_LOG_ROWS * self._width:
            raise Aborted(f"the log reached {MAX_LOG_ROWS:,} scans. Lengthen the loop's period.")

    def _end(self, failure: str | None) -> None:
        self.ended, self.failure = True, failure
        if self._in_service:
            self._lease.give_back(self.holding, None if failure else self.tunings)
            return
        for name, loop in self._engine.loops.items():
            if loop.mode is not Mode.TRIPPED:  # `safe` would overrule the trip's own output
                self._engine.commands.apply(name, {"safe": True}, self.experiment.name)
        self._release()

    def _release(self) -> None:
        self.released = True
        self._engine.journal.sample_listeners.remove(self._after_scan)
        self._on_end()
