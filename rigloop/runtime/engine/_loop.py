"""One loop's supervisor: its mode, and its output whenever the control law is not in charge."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, Protocol

from rigloop.controllers.kind import ControllerSettings
from rigloop.drivers.reading import Quality, Reading
from rigloop.rig.schema import Rig
from rigloop.runtime.engine._safeguards import Safeguards
from rigloop.runtime.engine._setpoint import Setpoint
from rigloop.runtime.engine._trips import Trip
from rigloop.runtime.engine.alarms import AlarmBoard
from rigloop.runtime.engine.chain import Destination, SetpointSource
from rigloop.runtime.engine.journal import Sample
from rigloop.runtime.engine.modes import (
    AUTO,
    CONTINUE,
    EXPERIMENT,
    FAULT,
    HOLD,
    LAW,
    MANUAL,
    RESTART,
    RESUME,
    RESUMES,
    TRANSITIONS,
    TRIPPED,
    UNKNOWN,
    Cause,
    Decisions,
    Mode,
    Order,
    Source,
)
from rigloop.runtime.engine.takeover import nearest_safe, starting_output

# An experiment in open loop: (measurement, dt) -> output.
OpenLoop = Callable[[float, float], float]

# A bumpless restart cancels the proportional step. If an intermittent signal caused one after every
# dropout, only integral action would be left. So after a dropout that follows another within this
# many periods, the law goes on with the state that it had.
_PERIODS_BETWEEN_RESTARTS = 10
_ORDER_AUTO = Order.AUTO  # an enum look-up is slow on Python 3.11
_TESTABLE = (LAW, Source.OPERATOR, Source.SENSOR_TEST)  # a sensor test may take over from these


class Trial(NamedTuple):
    """An experiment in closed loop: the law runs with these settings in place of the loop's own.

    `load` is added to the law's output. The law begins from `start`, or else from where it is.
    """

    tuning: ControllerSettings
    setpoint: float
    load: float = 0.0
    start: float | None = None


class Holder(Protocol):
    """A lease, as its loops see it."""

    purpose: str

    def decisions_of(self, loop: "Loop") -> Decisions | None:
        """What the loop is to get back, if the lease has changed anything."""

    def before_scan(self, loop: "Loop") -> None: ...

    def went_safe(self, loop: "Loop") -> None:
        """The PLC has made the output safe. A manual loop must not start again by itself."""

    def interrupt(self, reason: str) -> None:
        """End the lease. Each of its loops gets back what it had."""

    def revoke(self, loop: "Loop", reason: str) -> None:
        """As `interrupt`, but this loop is getting a new order, and leaves the lease at once."""


class Loop:
    """Each scan: `prepare`, then the law sets `output` if `source` is LAW, then `finish`.

    Commands set `order`. Faults and trips move `mode`, by the table in modes.py. From those two,
    `_choose_source` says what sets the output, and `_drive` is where it does so.
    """

    # Beyond 30 attributes, Python reads all of an object's more slowly, unless they are slots.
    __slots__ = (  # noqa: RUF023 (in the order of __init__)
        "name", "settings", "_measure", "_filter_time", "_safe", "_period", "_law_signals",
        "limits", "setpoint_source", "destination", "primary", "secondary", "journal", "guards",
        "setup_alarm", "interrupted_alarm",
        "mode", "order", "source", "handover", "output", "setpoint", "tuning",
        "move_to", "output_expires", "lease", "trial", "_open_loop", "_fault_began", "_last_held",
        "measurement", "signals", "reference", "estimates", "last_sample", "_quality",
    )  # fmt: skip

    def __init__(self, rig: Rig, name: str, board: AlarmBoard) -> None:
        self.name = name
        self.settings = settings = rig.loops[name]
        # Copies for use in every scan, because a pydantic model's attributes are slow to read.
        self._measure, self._filter_time = settings.measure, settings.filter_time
        self._safe, self._period = settings.safe_output, settings.period
        self._law_signals = list(settings.law_signals.values())
        self.limits = rig.output_limits(name)
        # The engine connects the ends of the chain. A scan uses only these two, never the
        # neighbouring loops, which are for commands and the status.
        self.setpoint_source: SetpointSource | None = None
        self.destination = Destination()
        self.primary: Loop | None = None
        self.secondary: Loop | None = None
        self.journal = board.journal
        self.guards = Safeguards(rig, name, board)
        self.setup_alarm = board.add("setup", "low", name)
        self.interrupted_alarm = board.add("interrupted", "medium", name)

        # The loop's whole state. The latched trips and the sensor test under way are in `guards`.
        self.mode = Mode(settings.mode)
        self.order = Order.AUTO if self.mode is AUTO else Order.MANUAL
        self.source = UNKNOWN
        self.handover = RESTART  # the law sets it to CONTINUE
        self.output = settings.safe_output
        self.setpoint = Setpoint(settings, rig.setpoint_limits(name))
        self.tuning = settings.controller
        self.move_to: float | None = None  # a manual output that has not been reached yet
        self.output_expires: float | None = None  # when a manual output's time limit is up
        self.lease: Holder | None = None
        self.trial: Trial | None = None  # under the order EXPERIMENT, this or `_open_loop` is set
        self._open_loop: OpenLoop | None = None
        self._fault_began: float | None = None
        self._last_held = -math.inf  # the time of the last scan in HOLD

        # What the last scan saw.
        self.measurement: float | None = None
        self.signals: Mapping[str, float] = {}  # the other readings that the law uses
        self.reference: float | None = None
        self.estimates: Mapping[str, float] | None = None
        self.last_sample: Sample | None = None
        self._quality = Quality.STALE

    @property
    def decisions(self) -> Decisions:
        """What people have decided, whatever an experiment is doing meanwhile."""
        if self.lease and (kept := self.lease.decisions_of(self)):
            return kept
        output = self.output if self.move_to is None else self.move_to
        is_following = self.source is Source.SECONDARY and not self.destination.is_under_test
        return Decisions(
            self.order,
            self.setpoint.decided,
            None if is_following else output,
            self.output_expires,
        )

    @property
    def wanted_mode(self) -> Mode:
        """The mode after a fault or an experiment."""
        return AUTO if self.decisions.order is Order.AUTO else MANUAL

    @property
    def in_control(self) -> bool:
        return self.source is LAW

    # Commands. Only `Commands` and a lease call these. They act between scans, and none moves
    # the output itself, unless to the safe output.

    def ask(self, mode: Mode) -> None:
        """The operator's choice of manual or auto. In a fault it waits for the fault's end."""
        if mode is AUTO:
            self._give(Order.AUTO)
        elif self.order in (Order.AUTO, Order.EXPERIMENT):
            self._give(Order.SAFE if self.mode is FAULT else Order.MANUAL)
        self._change(Cause.ASK_AUTO if mode is AUTO else Cause.ASK_MANUAL)

    def set_manual_output(self, output: float | None, expires: float | None = None) -> None:
        self._give(Order.MANUAL)
        self.move_to, self.output_expires = output, expires

    def go_safe(self) -> None:
        """To manual at the safe output, at once, down to the end of a cascade."""
        self._hold_safe()
        self.destination.go_safe()

    def reset(self) -> None:
        if self.mode is TRIPPED:
            self.guards.reset()
            self._change(Cause.RESET, "reset")
            self._hold_safe()
        else:
            self.guards.reset_monitor()

    def retune(self, tuning: ControllerSettings) -> None:
        """The law notices the new `tuning` at its next scan, and changes over without a bump."""
        self.tuning = tuning
        self.guards.use_model(tuning)

    def start_experiment(self, experiment: OpenLoop | Trial) -> None:
        """Hand the output to an experiment. It runs inside the loop's limits and trips."""
        self._give(Order.EXPERIMENT, experiment)
        self._change(Cause.START_EXPERIMENT)

    def resume(self, decisions: Decisions) -> None:
        """Take up the order again, after an experiment or a restart."""
        if decisions.order is Order.SAFE:
            self._hold_safe()
        elif decisions.order is Order.AUTO:
            self.ask(AUTO)
        else:
            self.set_manual_output(decisions.output, decisions.expires)
            self._change(Cause.ASK_MANUAL)
            if self.mode is HOLD:
                self.drop_move()

    def fail(self, error: Exception) -> None:
        """An error in our own code trips this loop alone."""
        self.trip("internal", f"internal error: {error!r}")

    def trip(self, key: str, message: str, reason: str = "") -> None:
        """Latch the trip `key`, and go to the safe output at once. `reason` is for the event."""
        self.guards.trips.named(key).latch(message)
        self._change(Cause.TRIP, reason or message)
        self._put_out_safe()

    def drop_move(self) -> None:
        """A manual move away from safety is carried out now or never."""
        move_to = self.move_to
        if move_to is not None and nearest_safe(self._safe, move_to, self.output) != move_to:
            self.move_to = None
            self.interrupted_alarm.flash(f"the move to {move_to:.4g} was dropped. Give it again")

    def _change(self, cause: Cause, reason: str = "") -> None:
        mode = TRANSITIONS[self.mode].get(cause, self.mode)
        if mode is self.mode:
            return
        text = f"{self.mode} to {mode}{reason and f': {reason}'}"
        self.mode = mode
        self.journal.event("mode", self.name, text)
        if mode in (TRIPPED, FAULT):
            was_auto = self.decisions.order is Order.AUTO
            if self.lease:
                why = self.guards.fault_text if mode is FAULT else reason
                self.lease.revoke(self, f"loop {self.name} went to {mode} ({why}).")
            if mode is TRIPPED:
                self._give(Order.MANUAL)  # SAFE would overrule the trip's own output
            else:
                resumes = was_auto and self.settings.after_fault == "resume"
                self._give(Order.AUTO if resumes else Order.SAFE)
        elif mode is HOLD:
            self.drop_move()

    def _give(self, order: Order, experiment: OpenLoop | Trial | None = None) -> None:
        """A new order ends whatever the last one had begun."""
        before = self.trial.tuning if self.trial else self.tuning
        if self.trial and order is not Order.EXPERIMENT:
            self.handover = RESTART
        self.order = order
        self.move_to = self.output_expires = self.trial = self._open_loop = None
        if isinstance(experiment, Trial):
            self.trial = experiment
        else:
            self._open_loop = experiment
        # The monitor judges a trial by the trial's own model.
        if (tuning := self.trial.tuning if self.trial else self.tuning) is not before:
            self.guards.use_model(tuning)

    def _hold_safe(self) -> None:
        if self.lease:
            self.lease.revoke(self, f"loop {self.name} was put in manual, at its safe output.")
        self._give(Order.SAFE)
        self._change(Cause.ASK_MANUAL)
        self._put_out_safe()

    def _put_out_safe(self) -> None:
        self.output, self.source, self.handover = self._safe, Source.SAFE, RESTART
        self.destination.send(self.output, self.source)

    # One scan.

    def prepare(
        self, readings: Mapping[str, Reading], now: float, elapsed: float, dt: float
    ) -> None:
        """Check the readings and settle the mode. `elapsed` is the schedule's time."""
        guards, destination = self.guards, self.destination
        if self.lease:
            self.setpoint.schedule_delay += dt
            self.lease.before_scan(self)
        if self.output_expires is not None and now >= self.output_expires:
            self._end_the_time_limit()
        if (found := destination.read_back(self.output, now)) is not None:
            self._take_over(found)
        self._measure_from(readings[self._measure], now, dt)

        target = self.setpoint.target if self.source is LAW else None
        trip = guards.trips.check(readings, now, self.output != self._safe, target)
        if trip:
            self._change(Cause.TRIP, trip.cause)
        if guards.upper:
            guards.judge_upper(readings, self.output, dt)
        fault = guards.fault(readings) or destination.problem
        may_have_fault = fault or self.setpoint_source or self._fault_began is not None
        if may_have_fault and self._follow_fault(fault, now, dt):
            trip = None  # without a good reading, use `safe_output` and not the trip's output

        source = self._choose_source(trip)
        if source is not LAW or self.source is not LAW:
            self._drive(source, trip, now, dt)
        if self._law_signals:
            self.signals = {name: readings[name].value or 0.0 for name in self._law_signals}
        if self.setpoint_source or self.setpoint.moves_by_itself:
            self._update_setpoint(elapsed, dt)

    def bounds(self, dt: float) -> tuple[float, float]:
        """The lowest and the highest output that would really take effect in this scan."""
        limits, output = self.limits, self.output
        low, high = limits.move(output, -math.inf, dt), limits.move(output, math.inf, dt)
        if self.destination.is_limited:
            low, high = self.destination.narrow(output, low, high)
        return limits.clip(low), limits.clip(high)

    def finish(self, time: float) -> Sample:
        if not math.isfinite(self.output):
            raise ArithmeticError(f"the output became {self.output}")
        self.destination.send(self.output, self.source)
        setpoint, in_control = self.setpoint, self.source is LAW and not self.trial
        fields = (
            self.name,
            self.last_sample.seq + 1 if self.last_sample else 0,
            time,
            setpoint.working if in_control else setpoint.target,
            self.measurement,
            self.output,
            self.mode,
            self._quality,
            self.reference if in_control else None,
            self.estimates,
            setpoint.target,
        )
        self.last_sample = sample = tuple.__new__(Sample, fields)  # twice as fast as Sample(...)
        return sample

    def _end_the_time_limit(self) -> None:
        if self.lease:
            self.lease.revoke(self, f"the time limit of loop {self.name}'s manual output was up.")
        self.go_safe()
        self.interrupted_alarm.flash("the output's time limit is up, so it has gone safe")

    def _take_over(self, found: float) -> None:
        """Go on from the output that the PLC has, at the start or after an interruption."""
        limits, before = self.limits, self.output
        if self.source is UNKNOWN:
            self.output, self.source = starting_output(found, self._safe, limits), Source.HELD
            return
        if self.order is not Order.AUTO:
            found = nearest_safe(self._safe, found, before)
        if self.destination.is_same(found, before):
            return
        self.output, self.handover = starting_output(found, self._safe, limits), RESTART
        self.drop_move()
        if self.lease and self.output == self._safe:
            self.lease.went_safe(self)
        text = f"the output is {self.output:.4g}, as in the PLC, and not {before:.4g}"
        if self.order is Order.AUTO:
            self.journal.event("system", self.name, text)
        elif self.mode is not TRIPPED:
            self.interrupted_alarm.flash(text)

    def _measure_from(self, reading: Reading, now: float, dt: float) -> None:
        destination, output = self.destination, self.output
        if self._open_loop and not self.guards.judges_experiments:
            value = self.guards.screen_without_model(reading.value, now)
        else:
            if destination.is_under_test and destination.applied is not None:
                output = destination.applied
            is_automatic = self.order is _ORDER_AUTO and destination.is_automatic
            target = self.setpoint.target if is_automatic else None
            if self.trial:
                target = self.trial.setpoint
            may_test = self.source in _TESTABLE and self.move_to != self._safe
            value = self.guards.screen(reading.value, output, target, now, dt, may_test)
        if self._filter_time and value is not None and self.measurement is not None:
            value += (self.measurement - value) * math.exp(-dt / self._filter_time)
        frozen = value is None and reading.value is not None
        self.measurement, self._quality = value, Quality.BAD if frozen else reading.quality

    def _follow_fault(self, fault: str | None, now: float, dt: float) -> bool:
        """Hold, then go safe, then resume. Returns whether the fault has outlasted its grace."""
        grace = self.settings.grace
        if self.setpoint_source and (upstream := self.setpoint_source.fault()):
            fault, grace = fault or upstream, 0.0
        self.guards.announce_fault(fault)
        if not fault:
            if self._fault_began is not None and self.mode is not TRIPPED:
                self._change(RESUMES[self.order], "the fault is over")
            self._fault_began = None
            return False
        if self._fault_began is None:
            self._fault_began = now - dt + self._period  # scans that were missed count too
        self._change(Cause.FAULT_SEEN, fault)
        if overdue := now - self._fault_began >= grace - 1e-9:
            self._change(Cause.GRACE_OVER, "the output goes to safe_output")
        return overdue

    def _choose_source(self, trip: Trip | None) -> Source:
        """The first line that applies wins."""
        mode = self.mode
        if mode is not AUTO:
            if mode is FAULT or self.order is Order.SAFE:
                return Source.SAFE
            if mode is TRIPPED:
                return Source.TRIP if trip and trip.output != self._safe else Source.SAFE
            if mode is HOLD:  # but a manual move toward safety goes on
                return Source.HELD if self.move_to is None else Source.OPERATOR
            if mode is EXPERIMENT and not self.trial:
                return Source.EXPERIMENT
        if self.destination.is_open:
            return Source.SECONDARY
        if self.guards.test:
            return Source.SENSOR_TEST
        return Source.OPERATOR if mode is MANUAL else LAW

    def _drive(self, source: Source, trip: Trip | None, now: float, dt: float) -> None:
        """Set the output from `source`. The law's turn comes later in the scan."""
        limits, safe = self.limits, self._safe
        if source is Source.SAFE:
            self.output = safe
        elif source is Source.TRIP and trip:
            self.output = trip.output
        elif source is Source.SECONDARY and (found := self.destination.follow()) is not None:
            self.output = starting_output(found, safe, limits)
        elif self.source is UNKNOWN:
            return
        elif source is Source.EXPERIMENT and self._open_loop and self.measurement is not None:
            self.output = limits.move(self.output, self._open_loop(self.measurement, dt), dt)
        elif source is Source.SENSOR_TEST and (test := self.guards.test):
            self.output = self._test_in_manual(test.output) if self.mode is MANUAL else test.output
        elif source is LAW and self.source is Source.SENSOR_TEST:
            self.output = limits.move(self.output, self.guards.before_test, dt)
        elif source is Source.OPERATOR and (wanted := self.move_to) is not None:
            self._move_by_hand(wanted, dt)

        if source is Source.HELD:
            if self.handover is CONTINUE:
                soon = now - self._last_held <= _PERIODS_BETWEEN_RESTARTS * self._period
                self.handover = RESUME if soon else RESTART
            self._last_held = now
        elif source is not LAW:
            self.handover = RESTART
        self.source = source

    def _move_by_hand(self, wanted: float, dt: float) -> None:
        """The way to the safe output is never slowed.

        `wanted` may lie between the limits and the safe output, if a start took it over there.
        """
        limits = self.limits
        reach = replace(limits, low=min(limits.low, wanted), high=max(limits.high, wanted))
        self.output = wanted if wanted == self._safe else reach.move(self.output, wanted, dt)
        if self.output == wanted:
            self.move_to = None

    def _test_in_manual(self, wanted: float) -> float:
        """The sensor test may only move toward safety. The manual output returns after it."""
        if self.move_to is None:
            self.move_to = self.output
        return nearest_safe(self._safe, wanted, self.output, self.move_to)

    def _update_setpoint(self, elapsed: float, dt: float) -> None:
        setpoint, source = self.setpoint, self.setpoint_source
        if source and (target := source.setpoint()) is not None:
            setpoint.set(target)
        elif not self.lease and setpoint.follow_schedule(elapsed):
            self.journal.event("command", self.name, f"setpoint {setpoint.target:g}", "schedule")
        if self.mode is not HOLD:
            ramping = self.source is LAW and self.handover is not RESTART and not self.trial
            setpoint.advance(self.measurement, dt, in_control=ramping)
