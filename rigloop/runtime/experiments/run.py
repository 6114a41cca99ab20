"""Runs an experiment inside an engine's scans, and keeps its log."""

from array import array
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from rigloop.identification.experiments.experiment import Aborted, Experiment
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.engine.journal import Sample
from rigloop.runtime.engine.modes import Mode
from rigloop.runtime.experiments._selection import inner_loops, rig_for_test
from rigloop.runtime.experiments.log import ExperimentLog

MAX_LOG_ROWS = 2_000_000

ExperimentT = TypeVar("ExperimentT", bound=Experiment)


class ExperimentRun(Generic[ExperimentT]):
    """`loops` are the loops under test, and `closed` run their own controllers meanwhile.

    Build the engine from `rig`, and `attach` it. However the test ends, every loop goes to its
    safe output, and `failure` is None only if it was completed.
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
        self.experiment = experiment
        self.loops = loops
        self._inner = [inner for name in loops for inner in inner_loops(rig, name)]
        self.closed = [each for name in closed for each in (*inner_loops(rig, name), name)]
        self.rig = rig_for_test(rig, loops, [*self.closed, *self._inner])
        self.time_limit = time_limit or experiment.default_time_limit
        self.is_attended: Callable[[], bool] = lambda: True
        self.ended = False
        self.failure: str | None = None
        self._rows = array("d")
        # The experiment's further loops are only watched, as an upper tank's level is.
        self._watched = [tested.output for tested in experiment.loops[len(loops) :]]
        self._width = 1 + 2 * len(loops) + len(self._watched)
        self._origin: float | None = None
        self._began = 0.0
        self._stepped_at = -1
        self._unlogged = False
        self._tripped_before: set[str] = set()

    def attach(self, engine: Engine, on_end: Callable[[], object] = lambda: None) -> None:
        self._engine, self._on_end, self.clock = engine, on_end, engine.clock
        self._driven = [engine.loops[name] for name in self.loops]
        scan_of = {loop: s for s in engine.scans for law in s.laws for loop in law.loops}
        self._scans = [scan_of[loop] for loop in self._driven]
        self._lead = min(self._scans, key=lambda scan: scan.period)
        self._involved = [engine.loops[n] for n in (*self.loops, *self._inner, *self.closed)]
        engine.journal.sample_listeners.append(self._after_scan)

    def abort(self, reason: str) -> None:
        if not self.ended:
            self.failure = reason
            self._end()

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

    def _output(self, tested: int, _measurement: float, _dt: float) -> float:
        """One loop's output. The first call in a scan updates the experiment for all loops."""
        lead, experiment = self._lead, self.experiment
        due = self._scans[tested] is lead and lead.count != self._stepped_at
        if due and self.failure is None and not experiment.finished:
            self._stepped_at = lead.count
            readings = [
                value
                for loop, scan in zip(self._driven, self._scans, strict=True)
                if (value := scan.readings[loop.settings.measure].value) is not None
            ]
            watched = (lead.readings[name].value for name in self._watched)
            readings += [value for value in watched if value is not None]
            if len(readings) == len(experiment.loops):
                self._step(readings)
        return experiment.wanted[tested] if experiment.wanted else self._driven[tested].output

    def _step(self, readings: list[float]) -> None:
        applied = [loop.output for loop in self._driven]
        try:
            self.experiment.update(self._elapsed(), readings, applied)
        except Aborted as reason:
            self.failure = str(reason)
            if pulsed := next((s for s in self.experiment.loops if s.cycle > s.period), None):
                self.failure += (
                    f" If the pulses of {pulsed.input} show in the reading, they may be the cause: "
                    f"shorten its cycle of {pulsed.cycle:g} s."
                )
        if self.failure or self.experiment.finished:
            self.experiment.wanted = applied
        self._unlogged = True

    def _elapsed(self) -> float:
        return round(self._lead.deadline - self._lead.period - (self._origin or 0.0), 9)

    def _after_scan(self, _samples: Sequence[Sample]) -> None:
        if self.ended:
            return
        try:
            self._supervise()
        except Exception as error:  # the journal drops a failing listener, so end the test first
            self.abort(f"internal error: {error!r}")
            raise

    def _supervise(self) -> None:
        experiment = self.experiment
        if self._unlogged:
            self._unlogged = False
            outputs = (loop.output for loop in self._driven)
            self._rows.extend((experiment.time, *outputs, *experiment.readings))
            for loop in self._driven:
                if loop.guards.readback_disagrees:
                    experiment.warn(
                        f"The PLC did not always apply {loop.settings.output} as it was commanded, "
                        "so the result includes whatever limits or delays it."
                    )
        self.failure = self.failure or self._interruption()
        if self.failure or experiment.finished:
            self._end()
        elif self._origin is None:
            self._start_if_ready()
        elif self._elapsed() > self.time_limit:
            self.abort(
                f"the time limit of {self.time_limit:g} s passed at the stage "
                f"'{experiment.stage}'. Allow more with `time_limit=`."
            )
        elif len(self._rows) >= MAX_LOG_ROWS * self._width:
            self.abort(f"the log reached {MAX_LOG_ROWS:,} scans. Lengthen the loop's period.")
        elif experiment.at_operating_point:
            self._close_the_others()

    def _start_if_ready(self) -> None:
        loops = self._engine.loops
        if any(loop.last_sample is None or loop.mode is Mode.HOLD for loop in self._involved):
            return
        if waiting := [name for name in self._inner if not loops[name].in_control]:
            for name in waiting:
                loops[name].ask(Mode.AUTO)
            return
        self._start_clock()
        self._tripped_before = {name for name, loop in loops.items() if loop.mode is Mode.TRIPPED}
        for tested, loop in enumerate(self._driven):
            loop.start_experiment(partial(self._output, tested))

    def _start_clock(self) -> None:
        self._origin = self._lead.deadline
        self._began = round(self._engine.clock.unix() + self._lead.period, 3)

    def _close_the_others(self) -> None:
        for name in self.closed:
            if (loop := self._engine.loops[name]).mode is Mode.MANUAL:
                loop.ask(Mode.AUTO)

    def _interruption(self) -> str | None:
        started = self._origin is not None
        for loop in self._engine.loops.values() if started else self._involved:
            if loop.mode is Mode.TRIPPED and loop.name not in self._tripped_before:
                causes = "; ".join(loop.guards.trips.latched().values())
                return (
                    f"loop {loop.name} is tripped ({causes}). Clear the cause, start `rigloop run` "
                    "and reset the trip, and stop it again."
                )
        for loop in self._involved:
            if loop.mode is Mode.FAULT:
                return f"loop {loop.name} has a fault ({self._alarms_of(loop.name)})."
        for loop in self._driven if started else ():
            if loop.mode not in (Mode.EXPERIMENT, Mode.HOLD):
                return f"loop {loop.name} was put in {loop.mode}."
        return None

    def _alarms_of(self, loop: str) -> str:
        alarms = self._engine.alarms.standing.values()
        return (
            "; ".join(a.message for a in alarms if a.active and a.loop == loop) or "see the events"
        )

    def _end(self) -> None:
        self.ended = True
        for loop in self._engine.loops.values():
            if loop.mode is not Mode.TRIPPED:
                loop.go_safe()
        self._on_end()
