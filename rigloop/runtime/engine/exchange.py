"""What one scan's readings from one PLC mean, and which values to write to it. No I/O."""

import math
from collections.abc import Container, Mapping
from operator import attrgetter

from rigloop.drivers.interface import Failures, LinkDown, Values
from rigloop.drivers.reading import Quality, Reading
from rigloop.drivers.settings import BEAT, ECHO
from rigloop.rig.scan_plan import PlcShare
from rigloop.runtime.engine._plc_health import PlcHealth
from rigloop.runtime.engine.actuator import Actuator
from rigloop.runtime.engine.watchdog import RELEASED

Readings = dict[str, Reading]


class Exchange:
    """Each scan: read `points`, `take` the result, write `values`, and `confirm` the write."""

    def __init__(
        self,
        health: PlcHealth,
        share: PlcShare,
        actuators: Mapping[str, Actuator],
        period: float = math.inf,
    ) -> None:
        self.health = health
        self.points = share.points
        self._inputs = [(name, f"{name}.status") for name in share.inputs]
        self._actuators = [actuators[name] for name in share.outputs]
        # Drives, relays, and words that are not simply written and read back in every scan.
        self._special = [a for a in self._actuators if not a.output.is_plain]
        self.has_special_outputs = bool(self._special)
        self._watchdog = health.watchdog if share.carries_beat else None
        self._period = period
        self.read_at = -math.inf
        self.pause = 0.0  # the seconds since the last scan if the PC slept or stalled, or else 0
        self._last_scan: float | None = None
        self._longest_gap = period + health.patience  # between scans; a longer one is a pause
        self._linked = self._had_a_beat = False
        self._interruptions_seen = self._fallbacks_seen = 0

    def start(self, now: float, read_time: float) -> None:
        """The first scan is due `now`. No read so far has taken longer than `read_time`."""
        self._last_scan = now
        self._longest_gap = max(read_time, self._period) + self.health.patience

    def take(self, result: Readings | LinkDown, now: float, readings: Readings) -> None:
        """Update the PLC's health, the actuators, and the inputs' `readings`."""
        health = self.health
        self._note_time(now)
        self._linked = not isinstance(result, LinkDown)
        if isinstance(result, LinkDown):
            health.link_failed(str(result))
            result = {}
        else:
            self._note_answer(result, now)
        health.check_beat(now)
        self._report_interruptions()
        if self._special and self._linked:
            result = dict(result)
            for actuator in self._special:
                result |= actuator.as_plain_word(result, now)
        if health.failed_writes and result:
            self._find_runaways(result)

        problem = health.problem
        if self.pause and not health.link_failure:
            problem = f"no scan for {self.pause:.0f} s: this PC slept or stalled, or a link stalled"
        if problem:
            self._mark_stale(problem, readings)
            return
        self._take_inputs(result, readings)
        for actuator in self._actuators:
            actuator.read(result, now)

    def _take_inputs(self, result: Readings, readings: Readings) -> None:
        for name, status_name in self._inputs:
            readings[name] = reading = result[name]
            if (status := result.get(status_name)) and status.raw != 0:
                readings[name] = reading.with_status(status)

    def _mark_stale(self, reason: str, readings: Readings) -> None:
        for name, _ in self._inputs:
            readings[name] = Reading(None, None, Quality.STALE, reason)
        for actuator in self._actuators:
            actuator.read_failed(reason)

    def _note_time(self, now: float) -> None:
        """A slow link makes every gap between scans long. A pause makes one much longer."""
        self.read_at = now
        if self._last_scan is not None:
            gap = now - self._last_scan
            self.pause = gap if gap > self._longest_gap else 0.0
            self._longest_gap = max(gap, self._period) + self.health.patience

    def _note_answer(self, result: Readings, now: float) -> None:
        health = self.health
        if self._watchdog:
            beat = result[BEAT]
            health.beat_failure = beat.reason if beat.raw is None else None
            if beat.raw is not None:
                self._watchdog.observe(beat.raw, result[ECHO].raw, now)
                # A PLC whose beat has returned to 0 has restarted, and has lost its outputs too.
                # A relay or a write-only word would not show that.
                if beat.raw == RELEASED and self._had_a_beat:
                    health.went_safe()
                self._had_a_beat = beat.raw != RELEASED and health.may_write
        health.answered(now)
        if None in map(attrgetter("raw"), result.values()):
            # The points of one refused request share its reason, so it is counted once.
            health.errors += len({r.reason for r in result.values() if r.raw is None})

    @property
    def _was_interrupted(self) -> bool:
        """Whether the PLC has had an interruption that the actuators do not know of yet."""
        return self._interruptions_seen != self.health.interruptions

    @property
    def _fell_back(self) -> bool:
        """Whether the PLC has made its outputs safe, and the actuators do not know of it yet."""
        return self._fallbacks_seen != self.health.fallbacks

    def _report_interruptions(self) -> None:
        if self._fell_back:
            for actuator in self._actuators:
                actuator.fall_back()
        elif self._was_interrupted or self.pause:
            for actuator in self._actuators:
                actuator.interrupt()
        self._interruptions_seen = self.health.interruptions
        self._fallbacks_seen = self.health.fallbacks

    def _find_runaways(self, result: Readings) -> None:
        for actuator in self._actuators:
            if actuator.write_failure and (held := result[actuator.name]).raw is not None:
                self.health.set_runaway(actuator.name, not actuator.is_safe(held.value))

    def values(self, now: float) -> Values:
        """The outputs and the beat, to be written at the end of a scan."""
        health = self.health
        self._last_scan = self.read_at
        health.check_beat(now)
        for actuator in self._special:
            actuator.output.due = math.inf
        if not (self._linked and health.may_write):
            return {}
        if self._fell_back:  # since the read, so the loops have decided on outputs that are gone
            values = self.safe_values()
        else:
            values, is_fresh = {}, now - self.read_at <= self._longest_gap
            for actuator in self._actuators:
                actuator.add_words(values, is_fresh, now)
        if self._watchdog and not (health.beat_failure or health.runaway_outputs):
            values[BEAT] = self._watchdog.next_beat(now)
        return values

    @property
    def next_write(self) -> float:
        """When a relay or a keep-alive next needs `values_between_scans`."""
        return min(a.output.due for a in self._special) if self._special else math.inf

    def values_between_scans(self, now: float) -> Values:
        """They follow the last scan's decision, unless anything has happened to the PLC since."""
        values: Values = {}
        self.health.check_beat(now)
        is_fresh = not self._was_interrupted and now - self.read_at <= self._longest_gap
        for actuator in self._special:
            if actuator.output.due <= now + 1e-6:
                actuator.output.due = math.inf
                if self._linked and self.health.may_write and actuator.command is not None:
                    actuator.add_words(values, is_fresh and not actuator.write_failure, now)
        return values

    def confirm(self, values: Values, failures: Failures, now: float) -> None:
        """Note how the writing of `values` went."""
        if failures or self.health.failed_writes:
            faults = self.health.note_writes(values, failures)
            for actuator in self._actuators:
                actuator.note_failures(values, failures, faults)
        for actuator in self._actuators:
            actuator.confirm(values, failures, now)
        if self._watchdog and BEAT in values and not isinstance(failures.get(BEAT), LinkDown):
            self._watchdog.sent(now)  # a refused beat gets no echo, and so becomes a fault

    def safe_values(self, only: Container[str] | None = None) -> Values:
        values: Values = {}
        for actuator in self._actuators:
            if only is None or actuator.name in only:
                values |= actuator.safe_words()
        return values

    def release(self) -> Values:
        """The last write of a run. It tells the next program that the PLC is free."""
        return {BEAT: RELEASED} if self._watchdog else {}

    @property
    def awaits_echo(self) -> bool:
        """Whether this exchange has sent a beat whose echo has not been seen yet."""
        watchdog = self._watchdog
        return bool(watchdog and watchdog.unanswered_since is not None and not self.health.problem)


class SharedPlcExchange(Exchange):
    """Reads watched signals from a PLC that other scans use too. Those judge the PLC's health.

    So a failure here makes these signals stale, and is no fault of any loop.
    """

    def __init__(self, health: PlcHealth, share: PlcShare) -> None:
        super().__init__(health, share, {})

    def take(self, result: Readings | LinkDown, now: float, readings: Readings) -> None:
        if self.health.problem or isinstance(result, LinkDown):
            self._mark_stale(self.health.problem or str(result), readings)
        else:
            self._take_inputs(result, readings)
