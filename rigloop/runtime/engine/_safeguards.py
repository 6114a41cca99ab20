"""The checks on one loop's signals: quality, trips, limit alarms and plausibility."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from rigloop.control.tank.stiction import StictionWatch
from rigloop.controllers.abilities import HasTankModel, response_time_of, tank_model_of
from rigloop.controllers.kind import ControllerSettings
from rigloop.drivers.reading import Quality, Reading
from rigloop.rig.schema import Rig
from rigloop.runtime.engine._trips import Trips
from rigloop.runtime.engine.alarms import AlarmBoard, LimitAlarm
from rigloop.runtime.monitor.plausibility import FROZEN, Plausibility, SensorTest, UpperWatch
from rigloop.runtime.monitor.setup import Setup

_TEST_NOTE = "the measurement has not followed the output, which is moved to test the sensor"
_STICKING = (
    "the valve sticks: the flow moves only in jumps of about {:.2g} {}. Service the valve or its "
    "positioner; a new model will not help"
)
_TESTING = "a sensor test has the output for a moment"
_RETESTING = "the sensor needs test after test: check it, the actuator and the loop's model"


class Safeguards:
    __slots__ = (
        "_cycle", "_fault_alarm", "_inputs", "_limit_alarms", "_limits", "_model", "_model_alarm",
        "_monitor", "_note_test", "_settings", "_setup", "_span", "_sticking_alarm", "_stiction",
        "_test_alarm", "_unit", "_upper_fault", "_upper_warning", "_upper_watch", "before_test",
        "judges_experiments", "sensor_range", "test", "trips", "upper",
    )  # fmt: skip

    def __init__(self, rig: Rig, name: str, board: AlarmBoard) -> None:
        self._settings = settings = rig.loops[name]
        signal = rig.signals[settings.measure]
        self.sensor_range = low, high = signal.bounds
        self._span = high - low
        self._limits = rig.output_limits(name)
        self._inputs = settings.inputs
        self.trips = Trips(name, settings, self._span, board)
        self._fault_alarm = board.add("fault", "high", name)
        self._model_alarm = board.add("model", "medium", name)
        self._limit_alarms = [
            LimitAlarm(
                board.add(key, section.priority, name),
                section,
                high=key == "alarm_high",
                span=self._span,
                subject=settings.measure,
            )
            for key in ("alarm_high", "alarm_low")
            if (section := getattr(settings, key))
        ]
        self._test_alarm = board.add("sensor_test", "low", name)
        self._note_test = partial(board.journal.event, "system", name, _TEST_NOTE)
        self.test: SensorTest | None = None  # a sensor test that has the output
        self.before_test = settings.safe_output  # the output when the latest sensor test began
        self._setup = Setup(
            low=low,
            high=high,
            bottom=settings.trip_low.limit if settings.trip_low else low,
            top=settings.trip_high.limit if settings.trip_high else high,
            resolution=signal.resolution,
            period=settings.period,
            limits=self._limits,
            safe_output=settings.safe_output,
            acts=settings.plausibility == "trip",
            position=list(rig.loops).index(name),
        )
        self._monitor: Plausibility | None = None
        self._stiction: StictionWatch | None = None  # only with a tank model
        self._sticking_alarm = board.add("sticking", "low", name)
        self._unit = rig.output_unit(name)
        driven = rig.signals.get(settings.output)
        # The plant feels a change of a relay's output only over a whole cycle.
        self._cycle = (driven and driven.cycle) or 0.0
        self.upper = settings.law_signals.get("upper") if settings.plausibility != "off" else None
        self._upper_watch = UpperWatch(*rig.signals[self.upper].bounds) if self.upper else None
        self._upper_fault: str | None = None
        self._upper_warning: str | None = None
        # An experiment is to replace a tank's model, so that model must not judge it. The monitor
        # of any other loop has no model, and goes on if the rig file asks it to trip.
        is_asked = self._setup.acts and "plausibility" in settings.model_fields_set
        self.judges_experiments = is_asked and not isinstance(settings.controller, HasTankModel)
        self.use_model(settings.controller)

    @property
    def fault_text(self) -> str:
        return self._fault_alarm.message

    @property
    def model_alarm_active(self) -> bool:
        return self._model_alarm.active or self._sticking_alarm.active

    def use_model(self, controller: ControllerSettings | None) -> None:
        settings, setup = self._settings, self._setup
        if settings.plausibility == "off":
            return
        self._model = model = tank_model_of(controller)
        unit_gain = (self._limits.high - self._limits.low) / self._span
        response_time = response_time_of(controller, settings.period, unit_gain)
        if not model:
            response_time += self._cycle
        if self._monitor and bool(self._stiction) == bool(model):
            self._monitor.retune(model, response_time)
            if self._stiction and model:
                self._stiction.retune(model, response_time)
            return
        # Without a model the monitor acts only where the rig file asks for that.
        if not model and "plausibility" not in settings.model_fields_set:
            setup = replace(setup, acts=False)
        self._monitor = Plausibility(setup, model, response_time)
        self._stiction = StictionWatch(model, response_time, setup.stagger) if model else None

    def fault(self, readings: Mapping[str, Reading]) -> str | None:
        """Why the loop's readings cannot be used, if they cannot."""
        for name in self._inputs:
            if (reading := readings[name]).value is None:
                stale = reading.quality is Quality.STALE
                return f"{name} is {'stale' if stale else 'bad'}: {reading.reason}"
        if self._monitor and self._monitor.frozen:
            return f"{self._settings.measure} is bad: {FROZEN}"
        return self._upper_fault

    def judge_upper(self, readings: Mapping[str, Reading], output: float, dt: float) -> None:
        """Look for a frozen reading of the upper tank's level."""
        assert self.upper
        assert self._upper_watch
        if (value := readings[self.upper].value) is not None:
            self._upper_watch.update(value, self._model, output, dt)
        problem = f"{self.upper} is bad: {FROZEN}" if self._upper_watch.is_frozen else None
        if self._setup.acts:
            self._upper_fault = problem
        else:
            self._upper_warning = problem

    def announce_fault(self, fault: str | None) -> None:
        self._fault_alarm.set(fault)

    def screen(
        self,
        value: float | None,
        output: float,
        setpoint: float | None,
        now: float,
        dt: float,
        may_test: bool,
    ) -> float | None:
        """The measurement without its spikes, or None if it is bad.

        `setpoint` is None unless the loop is in auto. `may_test` is whether a sensor test could
        have the output.
        """
        if value is not None:
            for alarm in self._limit_alarms:
                alarm.update(value, now)
        if not (monitor := self._monitor):
            return value
        value = monitor.update(value, output, setpoint, dt, may_test)
        if monitor.test is not self.test or self._test_alarm.active:
            self._announce_test(monitor)
        if monitor.trip:
            self.trips.named("implausible").latch(monitor.trip)
        if stiction := self._stiction:
            stiction.update(value, output, setpoint if may_test and not self.test else None, dt)
            if stiction.band or self._sticking_alarm.active:
                self._sticking_alarm.set(
                    _STICKING.format(stiction.band, self._unit) if stiction.band else None
                )
        if (warning := monitor.warning or self._upper_warning) or self._model_alarm.active:
            self._model_alarm.set(None if self.trips.is_latched("implausible") else warning)
        return value

    def screen_without_model(self, value: float | None, now: float) -> float | None:
        """As `screen`, but the monitor looks only for a frozen reading."""
        if value is not None:
            for alarm in self._limit_alarms:
                alarm.update(value, now)
        if monitor := self._monitor:
            value = monitor.update_without_model(value)
            self._announce_test(monitor)
            self._model_alarm.set(monitor.warning or self._upper_warning)
        return value

    def _announce_test(self, monitor: Plausibility) -> None:
        if monitor.test and monitor.test is not self.test:
            self.before_test = monitor.test.before
            self._note_test()
        self.test = monitor.test
        self._test_alarm.set(_RETESTING if monitor.repeated else _TESTING if self.test else None)

    def reset_monitor(self) -> None:
        """The operator has checked a reading that the monitor refused, so use it again."""
        if self._upper_watch:
            self._upper_watch.reset()
        monitor = self._monitor
        if monitor and (monitor.frozen or self.trips.is_latched("implausible")):
            monitor.reset()
            self._announce_test(monitor)

    def reset(self) -> None:
        self.reset_monitor()
        self.trips.reset()
