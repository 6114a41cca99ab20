"""Trips and interlocks: conditions that override the output in every mode, until a reset."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from operator import le

from rigloop.drivers.reading import Reading
from rigloop.rig.loops import InterlockSettings, LoopSettings, TripSettings
from rigloop.rig.standby import ARMING_MARGIN
from rigloop.runtime.engine.alarms import Alarm, AlarmBoard, OnDelay

_Readings = Mapping[str, Reading]
_Test = Callable[[float], bool]


class Trip:
    """A latch, and the output that it forces. Its alarm only shows the latch."""

    def __init__(self, alarm: Alarm, output: float) -> None:
        self._alarm = alarm
        self.output = output
        self.cause = ""  # why it is latched. It is empty while it is not
        self.cause_present = False

    def check(self, readings: _Readings, now: float, running: bool, setpoint: float | None) -> None:
        """Latch if the cause is there. `running` is whether the output is off its safe value.

        `setpoint` is None unless the law is in control.
        """

    def latch(self, cause: str) -> None:
        """The first cause stays until a reset."""
        if not self.cause:
            self.cause = cause
            self._alarm.set(cause)

    def reset(self) -> None:
        self.cause = ""
        self._alarm.set(None)


class SignalTrip(Trip):
    """Latches once `is_met` has been true of the signal for `delay` seconds.

    A bad reading does not stop the delay, since a value that goes on rising soon reads as bad.
    """

    def __init__(
        self, alarm: Alarm, output: float, signal: str, delay: float, is_met: _Test, reason: str
    ) -> None:
        super().__init__(alarm, output)
        self._signal, self._is_met, self._reason = signal, is_met, reason
        self._delay = OnDelay(delay)
        self._value = math.nan  # the last good reading

    def check(self, readings: _Readings, now: float, running: bool, setpoint: float | None) -> None:
        was_present = self.cause_present
        if (value := readings[self._signal].value) is not None:
            self._value, self.cause_present = value, self._is_met(value)
        if (self.cause_present or was_present) and self._delay.update(self.cause_present, now):
            self.latch(f"{self._signal} is {self._value:.4g}: {self._reason}")


class LowTrip(Trip):
    """A plant starts below its low limit. So after a start or a reset, this trip is not armed until
    the measurement is clear of the limit, or the output has been running for `bypass` seconds.
    """

    def __init__(self, alarm: Alarm, output: float, loop: LoopSettings, span: float) -> None:
        super().__init__(alarm, output)
        assert loop.trip_low
        self._limit = loop.trip_low.limit
        self._signal = loop.measure
        self._arms_at = loop.trip_low.limit + ARMING_MARGIN * span
        self._bypass = OnDelay(loop.trip_low.bypass or math.inf)
        self._delay = OnDelay(loop.trip_low.delay)
        self.armed = False
        self._value = math.nan  # the last good reading

    def check(self, readings: _Readings, now: float, running: bool, setpoint: float | None) -> None:
        if (value := readings[self._signal].value) is not None:
            self._value = value
            if not self.armed:
                # With a setpoint just above the limit, the measurement would never reach the
                # margin. So reaching the setpoint arms the trip too.
                reached = setpoint is not None and self._limit < setpoint <= value
                self.armed = reached or value >= self._arms_at or self._bypass.update(running, now)
        if self._delay.update(self.armed and self._value <= self._limit, now):
            self.latch(f"{self._signal} is {self._value:.4g}: below trip_low")

    def reset(self) -> None:
        super().reset()
        self.armed = False
        self._bypass.update(False, 0.0)


class Trips:
    """One loop's trips. Of several that are latched, the one nearest to safety sets the output."""

    __slots__ = ("_add_alarm", "_safe_output", "by_name")

    def __init__(self, name: str, loop: LoopSettings, span: float, board: AlarmBoard) -> None:
        self._add_alarm = partial(board.add, priority="high", loop=name)
        self._safe_output = loop.safe_output
        self.by_name: dict[str, Trip] = {}

        def watch(
            key: str, trip: TripSettings | InterlockSettings, signal: str, is_met: _Test, why: str
        ) -> None:
            alarm, output = self._add_alarm(key), self._action(trip.output)
            self.by_name[key] = SignalTrip(alarm, output, signal, trip.delay, is_met, why)

        for key, interlock in loop.interlocks_by_key.items():
            watch(key, interlock, interlock.signal, interlock.is_met, "the interlock is met")
        if high := loop.trip_high:
            is_reached = partial(le, high.limit)  # limit <= measurement
            watch("trip_high", high, loop.measure, is_reached, "above trip_high")
        if low := loop.trip_low:
            alarm = self._add_alarm("trip_low")
            self.by_name["trip_low"] = LowTrip(alarm, self._action(low.output), loop, span)

    def named(self, key: str) -> Trip:
        """That trip, or a plain latch to the safe output if the loop has none of that name."""
        if key not in self.by_name:
            self.by_name[key] = Trip(self._add_alarm(key), self._safe_output)
        return self.by_name[key]

    def check(
        self, readings: _Readings, now: float, running: bool, setpoint: float | None
    ) -> Trip | None:
        """The latched trip that governs the output, if any."""
        governing, safe = None, self._safe_output
        for trip in self.by_name.values():
            trip.check(readings, now, running, setpoint)
            if trip.cause and (
                not governing or abs(trip.output - safe) < abs(governing.output - safe)
            ):
                governing = trip
        return governing

    def is_latched(self, key: str) -> bool:
        return key in self.by_name and bool(self.by_name[key].cause)

    def latched(self) -> dict[str, str]:
        return {key: trip.cause for key, trip in self.by_name.items() if trip.cause}

    def still_caused(self) -> list[str]:
        return [key for key, trip in self.by_name.items() if trip.cause and trip.cause_present]

    def reset(self) -> None:
        for trip in self.by_name.values():
            trip.reset()

    def _action(self, output: float | None) -> float:
        return self._safe_output if output is None else output
