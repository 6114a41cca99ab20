"""A loop in the simulated PLC with on_lost_pc = "control". It follows plc_code/standby.st.j2."""

import math
import operator
from collections.abc import Callable

from rigloop.controllers.kind import LawInput
from rigloop.rig.schema import Rig
from rigloop.rig.standby import FIRST_TRIP, GAVE_UP, HELD, Standby, relay_ticks
from rigloop.runtime.engine.alarms import OnDelay

_COMPARE = {">=": operator.ge, "<=": operator.le, "=": operator.eq, "<>": operator.ne}


class SimulatedStandby:
    """`read` gives a signal's value, or None if it is bad. Call `cycle` at `due`, or sooner."""

    def __init__(self, rig: Rig, standby: Standby, read: Callable[[str], float | None]) -> None:
        self.standby, self._read = standby, read
        self._loop = loop = standby.loop
        assert loop.controller
        self._limits = rig.output_limits(standby.name)
        self._law = loop.controller.make_law(loop.period, self._limits)
        signals = [*loop.inputs, loop.output] if rig.signals[loop.output].status else loop.inputs
        self._values = dict.fromkeys(signals, 0.0)  # the last good ones
        self._delays = {code: OnDelay(trip.delay) for code, trip in standby.trips.items()}
        watchdog = rig.plcs[rig.plc_of(loop.output)].watchdog
        assert watchdog
        self.unasked = OnDelay(standby.patience(watchdog.timeout))
        self._grace = OnDelay(loop.grace)
        self._bypass = OnDelay((loop.trip_low and loop.trip_low.bypass) or math.inf)
        self._filtered: float | None = None
        self._setpoint, self._is_armed = 0.0, False
        self.has_it = False
        self.output = loop.safe_output
        self.due = 0.0
        self._ticks = relay_ticks(rig.signals[loop.output], loop.period)
        self.is_on = False  # the state of the output, if it is a relay
        self._phase = self._pulse = self._owed = 0.0

    @property
    def duty(self) -> float:
        off, on = self.standby.relay or (0.0, 1.0)
        return (self.output - off) / (on - off)

    def cycle(self, word: int, output: float, now: float, *, just_lost: bool) -> int:
        """Returns the hand-over word. While `has_it`, the PLC applies `output`, or `is_on`."""
        loop, standby = self._loop, self.standby
        is_good = self._take_readings()
        is_tick = now >= self.due - 1e-9
        if is_tick:
            self.due = now + loop.period
            self._filter(is_good)
        self.has_it &= word >= HELD
        is_new = just_lost and word != 0 and word < HELD
        if is_new:
            self._setpoint, self._is_armed = standby.setpoint_in(word), word < 0
            self.has_it, self.output, word = True, output, HELD if is_good else GAVE_UP
        elif not self.has_it:
            self._is_armed = word < 0
        has_run = self._bypass.update(word != 0 and output != loop.safe_output, now)
        word = self._latch_trips(word, now, has_run)
        is_overdue = self._grace.update(not is_good, now)
        if not self.has_it:
            return word
        if word == HELD and is_overdue:
            word = GAVE_UP
        if word != HELD:
            trip = None if is_overdue else standby.trips.get(word)
            self.output = trip.output if trip else loop.safe_output
        elif is_new:
            self.output = self._limits.clip(output)
            self._law.reset(self._scan())
        elif is_tick and is_good:
            self.output = self._law.update(self._scan())
        if standby.relay:
            self._pulse_relay(is_new=is_new, is_tick=is_tick, is_held=word == HELD)
        return word

    def _pulse_relay(self, *, is_new: bool, is_tick: bool, is_held: bool) -> None:
        (ticks, least_pulse, least_gap), duty = self._ticks, self.duty
        if is_new:
            self._owed = 0.0
            self._phase, self._pulse = (0, least_pulse) if self.is_on else (ticks - least_gap, 0)
        if not (is_held or 0 < duty < 1):
            self.is_on = duty > 0
        elif is_tick:
            if self._phase >= ticks:
                self._phase, self._pulse = 0, self._owed + duty * ticks
                if self._pulse < least_pulse or not duty:
                    self._pulse = 0
                elif self._pulse > ticks - least_gap:
                    self._pulse = ticks
            self.is_on = self._phase < self._pulse
            self._phase += 1
            self._owed = min(max(self._owed + duty - self.is_on, -ticks), ticks)

    def _take_readings(self) -> bool:
        good = {name: value for name in self._values if (value := self._read(name)) is not None}
        self._values |= good
        return len(good) == len(self._values)

    def _filter(self, is_good: bool) -> None:
        loop, value = self._loop, self._values[self._loop.measure]
        if loop.filter_time and self._filtered is not None:
            value += (self._filtered - value) * math.exp(-loop.period / loop.filter_time)
        self._filtered = value if is_good else None

    def _latch_trips(self, word: int, now: float, has_run: bool) -> int:
        value, low = self._values[self._loop.measure], self._loop.trip_low
        if low and self.standby.arms_at is not None and word == HELD:
            is_reached = low.limit < self._setpoint <= value
            self._is_armed |= is_reached or value >= self.standby.arms_at or has_run
        for code, trip in self.standby.trips.items():
            is_met = _COMPARE[trip.comparison](self._values[trip.signal], trip.limit)
            is_met = is_met and (self._is_armed or trip.key != "trip_low")
            if self._delays[code].update(is_met, now) and self.has_it:
                word = code if word < FIRST_TRIP else min(word, code)
        return word

    def _scan(self) -> LawInput:
        loop, value = self._loop, self._values[self._loop.measure]
        if loop.filter_time and self._filtered is not None:
            value = self._filtered
        return LawInput(self._setpoint, value, loop.period, self.output, self._values)
