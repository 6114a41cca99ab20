"""A drive with its run word, and a time-proportioned relay."""

import math
from collections.abc import Mapping

from rigloop.drivers.interface import Failures, Values
from rigloop.drivers.reading import Reading
from rigloop.drivers.settings import SignalSettings
from rigloop.runtime.engine.alarms import Alarm
from rigloop.runtime.engine.modes import Source
from rigloop.runtime.engine.outputs._pulses import Pulses
from rigloop.runtime.engine.outputs._word_checks import SwitchCheck
from rigloop.runtime.engine.outputs.output import Output, inferred

# A law's output may touch no flow for a moment, so its drive stops only after this many seconds.
_STOP_DELAY = 5.0
# These sources set an output and leave it there, so a stop that they ask for is not delayed.
_STEADY_SOURCES = (Source.SAFE, Source.TRIP, Source.OPERATOR)


def make_output(name: str, signal: SignalSettings, safe: float, alarm: Alarm) -> Output:
    return (Relay if signal.cycle else Drive if signal.run else Output)(name, signal, safe, alarm)


class Drive(Output):
    """The run word is off while the output rests at no flow, and otherwise on."""

    def __init__(self, name: str, signal: SignalSettings, safe: float, alarm: Alarm) -> None:
        super().__init__(name, signal, safe, alarm)
        assert signal.run
        self._run, self._on, self._off = f"{name}.run", signal.run.on, signal.run.off
        self._no_flow = signal.no_flow
        self._flowed_at = -math.inf
        if not signal.run_point().write_only:
            self._checks[self._run] = SwitchCheck()

    def _held(
        self, result: Mapping[str, Reading], sent: float | None, now: float, *, interrupted: bool
    ) -> Reading:
        """A stopped drive keeps its speed word, which must not be taken over."""
        if self._run not in self._checks:  # then only a readback can show that it runs
            if sent is None and f"{self.name}.readback" not in result:
                return inferred(None)
        elif not self.is_distrusted and result[self._run].raw != self._on:
            return inferred(self._no_flow)
        return super()._held(result, sent, now, interrupted=interrupted)

    def _words(self, command: float, source: Source, now: float) -> Values:
        if abs(command - self._no_flow) > self._same:
            self._flowed_at = now
        elif source in _STEADY_SOURCES:
            self._flowed_at = -math.inf
        runs = now - self._flowed_at < _STOP_DELAY
        return {self.name: command, self._run: self._on if runs else self._off}

    def safe_words(self) -> Values:
        runs = abs(self.safe - self._no_flow) > self._same
        return {self.name: self.safe, self._run: self._on if runs else self._off}


class Relay(Output):
    """Its word holds 0 or 1, and the loop's output is the share of the time for which it is on."""

    def __init__(self, name: str, signal: SignalSettings, safe: float, alarm: Alarm) -> None:
        super().__init__(name, signal, safe, alarm)
        assert signal.cycle
        assert signal.range
        self._ends = signal.range  # the outputs for off and on
        self._same = 0.5
        self._safe_is_on = safe == self._ends[1]
        self._pulses = Pulses(signal.cycle, signal.min_on, signal.min_off)
        self._duty: float | None = None  # None while it is not being pulsed
        self._contact = SwitchCheck()
        self._switched_at = -math.inf
        self._was_seen_active = False  # the last read showed it away from its safe state
        if self._checks:
            self._checks[name] = SwitchCheck()

    def _value_read(self, reading: Reading) -> float:
        return float(bool(reading.raw))

    def _held(
        self, result: Mapping[str, Reading], sent: float | None, now: float, *, interrupted: bool
    ) -> Reading:
        """One read of a relay does not show its duty, so a start takes over nothing."""
        pulses, is_read = self._pulses, bool(self._checks) and not self.is_distrusted
        on = bool(result[self.name].raw) if is_read else pulses.on
        is_active, should_be_active = on != self._safe_is_on, pulses.on != self._safe_is_on
        was_reset = self._was_seen_active and should_be_active and not is_active  # by the device
        if interrupted or was_reset:
            pulses.restart(on, now)
        self._was_seen_active = is_active and on == pulses.on
        if sent is None or was_reset:
            return inferred(None)
        is_stuck = is_active and (interrupted or sent == self.safe)
        return inferred(self._ends[on] if is_stuck else sent)

    def _applied(self, readback: Reading, sent: float | None, now: float) -> Reading:
        """The readback is a contact. While it follows the coil, the duty is applied."""
        closed = bool(readback.raw)
        if now - self._switched_at >= self._readback_lag:
            self._contact.update(closed, self._pulses.on)
        stuck_at = self._contact.stuck_at
        return inferred(sent if stuck_at is None else self._ends[bool(stuck_at)])

    def _words(self, command: float, source: Source, now: float) -> Values:
        off, on = self._ends
        duty = (command - off) / (on - off)
        wanted, _ = self._pulses.plan(duty, now)
        is_urgent = command == self.safe or (command in self._ends and source is Source.TRIP)
        if is_urgent and source in _STEADY_SOURCES:  # `min_on` and `min_off` do not delay it
            wanted = command == on
        if wanted != self._pulses.on:
            self._believed.clear()  # so that it is written even with write = "on-change"
        self._duty = duty
        return {self.name: float(wanted)}

    def safe_words(self) -> Values:
        self._duty = None
        return {self.name: float(self._safe_is_on)}

    def words_without_command(self) -> Values:
        """End a pulse, which would otherwise last for as long as the fault."""
        return self.safe_words() if self._pulses.on != self._safe_is_on else {}

    def confirm(self, values: Values, failures: Failures, now: float) -> None:
        if self.name in values and self.name not in failures:
            if (on := bool(values[self.name])) != self._pulses.on:
                self._switched_at, self._was_seen_active = now, False
            self._pulses.switched(on, now)
        super().confirm(values, failures, now)

    def _plan_next_write(self, now: float) -> None:
        super()._plan_next_write(now)
        if self._duty is not None:
            self.due = min(self.due, self._pulses.plan(self._duty, now)[1])
