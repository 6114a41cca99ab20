"""Connects loops to the control laws: one loop alone, decoupled PIDs, or a state-space law."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rigloop.control.limits import UNLIMITED, Limits
from rigloop.control.response import IdealLoop, Response
from rigloop.controllers.abilities import AsksForResponse, GivesWarnings, TunesItself
from rigloop.controllers.kind import (
    ControlLaw,
    ControllerSettings,
    LawInput,
    LoopSetup,
    Observation,
    SelfTuner,
)
from rigloop.files.value_types import Matrix
from rigloop.rig.loops import GroupSettings, StateSpaceSettings
from rigloop.runtime.engine._loop import Loop, Trial
from rigloop.runtime.engine.modes import (
    AUTO,
    CONTINUE,
    FAULT,
    HOLD,
    LAW,
    MANUAL,
    RESTART,
    RESUME,
    TRIPPED,
    Order,
)

_LIMIT_TRIPS = frozenset({"trip_high", "trip_low"})
_MOST_CAUGHT_UP = 100  # after missed scans, the asked response is advanced by at most this many


class Law:
    """Sets the output of each of its loops that is `in_control`, within that loop's `bounds`.

    If the bounds cut an output, the law tracks what is left, so that it does not wind up.
    Where a loop's `handover` is RESTART, the law takes over from its present output.
    """

    def __init__(self, loops: Sequence[Loop]) -> None:
        self.loops = loops

    def control(self, dt: float) -> None:
        raise NotImplementedError

    def snapshot(self) -> dict[str, Any]:
        """What the law has learnt and wants back after a restart, as JSON."""
        return {}

    def restore(self, saved: dict[str, Any]) -> None:
        """Take back a `snapshot`."""


class _Controller:
    """A loop's control law, rebuilt without a bump whenever its settings change."""

    __slots__ = ("_last", "_law", "_limits", "_loop", "_tuning")

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._tuning: ControllerSettings | None = None
        self._limits = UNLIMITED
        self._last: LawInput | None = None  # the last scan, with the output that it gave
        self._law: ControlLaw

    def use(self, tuning: ControllerSettings | None, limits: Limits) -> None:
        if tuning and (tuning is not self._tuning or limits != self._limits):
            self._tuning, self._limits = tuning, limits
            self._law = tuning.make_law(self._loop.settings.period, limits)
            if self._last:  # start from the last scan, so that the law acts in this one
                self._law.reset(self._last)

    def step(self, setpoint: float, output: float, dt: float) -> float:
        """The next output. At a restart it is `output` itself."""
        loop = self._loop
        assert loop.measurement is not None
        scan = LawInput(setpoint, loop.measurement, dt, output, loop.signals)
        if loop.handover is RESTART:
            scan.output = self._limits.clip(output)
            self._law.reset(scan)
        else:
            scan.after_gap = loop.handover is RESUME
            scan.output = self._law.update(scan)
        self._last = scan
        return scan.output

    def track(self, applied: float) -> None:
        self._law.track(applied)
        if self._last:
            self._last.output = applied


class SingleLaw(Law):
    """One loop's controller, with its asked response and its self-tuning if the kind has them."""

    def __init__(self, loop: Loop) -> None:
        super().__init__([loop])
        self.loop = loop
        self._controller = _Controller(loop)
        self._tuning: ControllerSettings | None = None
        self._trial_controller = _Controller(loop)
        self._trial: Trial | None = None  # the one that `_trial_controller` runs
        self._tuner: SelfTuner | None = None
        self._ideal: IdealLoop | None = None
        self._asked: Response | None = None
        self._ideal_is_new = False
        self._judged_setpoint: float | None = None
        self._period = loop.settings.period
        self._last_output = loop.output
        self._follow_tuning()  # now, so that the first scan takes no longer than the others

    def control(self, dt: float) -> None:
        loop = self.loop
        if loop.tuning is not self._tuning:
            self._follow_tuning()
        if loop.source is LAW:
            loop.output = self._try(loop.trial, dt) if loop.trial else self._regulate(dt)
            loop.handover = CONTINUE
        if self._tuner:
            self._self_tune(self._tuner, dt)
        self._last_output = loop.output
        if self._trial and not loop.trial:
            self._trial = None

    def _regulate(self, dt: float) -> float:
        loop = self.loop
        if loop.setpoint.target != self._judged_setpoint:
            self._judged_setpoint = target = loop.setpoint.target
            if isinstance(loop.tuning, GivesWarnings):
                loop.setup_alarm.set(loop.tuning.setpoint_warning(target))
        output = self._controller.step(loop.setpoint.working, loop.output, dt)
        if loop.destination.is_limited:  # the law keeps to the loop's own limits by itself
            output = self._bound(self._controller, output, 0.0, dt)
        if self._ideal:
            self._update_reference(self._ideal, dt)
        return output

    def _try(self, trial: Trial, dt: float) -> float:
        """The law does not know of the load, so it works between limits that are shifted by it."""
        loop, limits, load = self.loop, self.loop.limits, trial.load
        present = loop.output - (self._trial.load if self._trial else 0.0)
        if trial is not self._trial:
            shifted = replace(limits, low=limits.low - load, high=limits.high - load)
            self._trial_controller.use(trial.tuning, shifted)
            if not self._trial or trial.start is not None:
                loop.handover = RESTART
                present = present if trial.start is None else trial.start
            self._trial = trial
        wanted = self._trial_controller.step(trial.setpoint, present, dt)
        return self._bound(self._trial_controller, wanted, load, dt)

    def _bound(self, controller: _Controller, wanted: float, load: float, dt: float) -> float:
        low, high = self.loop.bounds(dt)
        output = min(max(wanted + load, low), high)
        if output != wanted + load:
            controller.track(output - load)
        return output

    def snapshot(self) -> dict[str, Any]:
        self._follow_tuning()
        return self._tuner.snapshot() if self._tuner else {}

    def restore(self, saved: dict[str, Any]) -> None:
        self._follow_tuning()
        if self._tuner:
            self._tuner.restore(saved)

    def _follow_tuning(self) -> None:
        loop, fixed = self.loop, self.loop.settings
        if (tuning := loop.tuning) is None or tuning is self._tuning:
            return
        if tuning.is_tuned:
            self._controller.use(tuning, loop.limits)
        span = loop.guards.sensor_range
        setup = LoopSetup(fixed.period, fixed.filter_time, fixed.grace, span, loop.limits)
        self._tuning, loop.estimates, self._judged_setpoint = tuning, None, None
        if isinstance(tuning, TunesItself):
            self._tuner = tuning.make_self_tuner(setup, self._tuner)
        if isinstance(tuning, AsksForResponse) and (asked := tuning.response) != self._asked:
            self._asked, self._ideal_is_new = asked, True
            self._ideal = IdealLoop(asked, fixed.period)

    def _update_reference(self, ideal: IdealLoop, dt: float) -> None:
        loop = self.loop
        if loop.handover is RESTART or self._ideal_is_new:
            loop.reference, self._ideal_is_new = loop.measurement or 0.0, False
            ideal.reset(loop.reference)
        elif dt == self._period:
            loop.reference = ideal.update(loop.setpoint.working)
        else:
            for _ in range(min(round(dt / self._period), _MOST_CAUGHT_UP)):
                loop.reference = ideal.update(loop.setpoint.working)

    def _self_tune(self, tuner: SelfTuner, dt: float) -> None:
        loop = self.loop
        mode, guards, limits, destination = loop.mode, loop.guards, loop.limits, loop.destination
        in_control = loop.in_control and not loop.trial
        # A hold is too short to count as an open-loop test.
        closed = in_control or (mode is HOLD and loop.order is Order.AUTO)
        scan = Observation(
            dt,
            loop.measurement,
            None if destination.problem else destination.applied,
            setpoint=loop.setpoint.working if closed else None,
            usable=not (mode in (FAULT, TRIPPED) or destination.disagrees or guards.test),
            in_control=in_control and not destination.disagrees,
            limited=not limits.low < loop.output < limits.high
            or abs(loop.output - self._last_output) >= 0.999 * limits.rate * dt
            or (destination.is_limited and not destination.disagrees),
            limit_tripped=mode is TRIPPED and not _LIMIT_TRIPS.isdisjoint(guards.trips.latched()),
            # A new model would silence a model alarm, such as a leak, that a person must look at.
            may_retune=mode in (AUTO, MANUAL) and not (guards.model_alarm_active or loop.lease),
        )
        if event := tuner.update(scan):
            self._tuning = tuner.settings
            if tuner.settings is not loop.tuning:
                loop.retune(tuner.settings)
                self._controller.use(tuner.settings, limits)
            loop.journal.event("tuning", loop.name, event, "self-tuning")
        loop.estimates = tuner.estimates


def bounds_of(loops: Sequence[Loop], dt: float) -> tuple[list[float], list[float]]:
    """Each output's bounds. They are equal where the law may not move it."""
    lows, highs = [], []
    for loop in loops:
        low = high = loop.limits.clip(loop.output) if loop.in_control else loop.output
        if loop.in_control and loop.handover is not RESTART:
            low, high = loop.bounds(dt)
        lows.append(low)
        highs.append(high)
    return lows, highs


class DecoupledLaw(Law):
    """Each loop's own controller gives a demand, and a matrix turns the demands into outputs."""

    def __init__(self, loops: Sequence[Loop], matrix: Matrix) -> None:
        from rigloop.control.decoupler import Decoupler

        super().__init__(loops)
        self._decoupler = Decoupler(matrix)
        self._controllers = [_Controller(loop) for loop in loops]

    def control(self, dt: float) -> None:
        lows, highs = bounds_of(self.loops, dt)
        present = self._decoupler.demands_for([loop.output for loop in self.loops])
        members = list(zip(self.loops, self._controllers, strict=True))
        for loop, controller in members:
            if loop.in_control:
                controller.use(loop.tuning, UNLIMITED)
        demands = [
            controller.step(loop.setpoint.working, demand, dt) if loop.in_control else demand
            for (loop, controller), demand in zip(members, present, strict=True)
        ]
        outputs = self._decoupler.outputs_for(demands, lows, highs)
        met = self._decoupler.demands_for(outputs)
        for (loop, controller), output, demand in zip(members, outputs, met, strict=True):
            if loop.in_control:
                if loop.handover is RESTART:
                    controller.step(loop.setpoint.working, demand, dt)
                controller.track(demand)
                loop.output, loop.handover = output, CONTINUE


class StateSpaceLaw(Law):
    """One linear system, from all the loops' errors to all their outputs."""

    def __init__(self, loops: Sequence[Loop], system: StateSpaceSettings) -> None:
        from rigloop.control.state_space import StateSpaceController

        super().__init__(loops)
        period = loops[0].settings.period
        self._controller = StateSpaceController(system.a, system.b, system.c, system.d, period)

    def control(self, dt: float) -> None:
        driven = [loop for loop in self.loops if loop.in_control]
        if not driven:
            return
        errors = [
            loop.setpoint.working - loop.measurement
            if loop.in_control and loop.measurement is not None
            else 0.0
            for loop in self.loops
        ]
        restart = any(loop.handover is RESTART for loop in driven)
        wanted: Sequence[float] = [loop.output for loop in self.loops]
        bounds = bounds_of(self.loops, dt)
        if not restart:
            wanted = self._controller.update(errors, dt, bounds=bounds)
        for loop, output, low, high in zip(self.loops, wanted, *bounds, strict=True):
            if loop.in_control:
                loop.output, loop.handover = min(max(output, low), high), CONTINUE
        applied = [loop.output for loop in self.loops]
        if restart:
            self._controller.reset(errors, applied)
        else:
            self._controller.track(applied)


def make_law(loops: Sequence[Loop], group: GroupSettings | None) -> Law:
    if group and group.decoupler:
        return DecoupledLaw(loops, group.decoupler)
    if group and group.state_space:
        return StateSpaceLaw(loops, group.state_space)
    return SingleLaw(loops[0])
