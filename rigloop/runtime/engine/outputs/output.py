"""An output that is an analogue word: how it is written, and what reading it back shows.

`Actuator` treats every output as a *plain* word: one that is written in every scan, and reads back
as written. `Output` makes a word that is write-only, or written on change, look like that.
Its subclasses do the same for a drive and a relay.
"""

import math
from collections import deque
from collections.abc import Mapping

from rigloop.drivers.interface import Failures, Values
from rigloop.drivers.reading import Quality, Reading
from rigloop.drivers.settings import SignalSettings
from rigloop.runtime.engine.alarms import Alarm
from rigloop.runtime.engine.modes import Source
from rigloop.runtime.engine.outputs._word_checks import SwitchCheck, WordCheck

_HOLD_TOLERANCE = 0.01  # of the range; a drive may round its setpoint
_READS_TO_TRUST = 10  # of each word, before a failure in the last run is forgotten


def inferred(value: float | None) -> Reading:
    """A reading that was worked out, and not read. None means that there is no command."""
    return Reading(value, value or 0.0, Quality.GOOD)


class Output:
    """Each scan: `observe` the reads, ask for the `words` of a command, and `confirm` the write.

    `due` is when it must next be written, even if that is between two scans.
    """

    def __init__(self, name: str, signal: SignalSettings, safe: float, alarm: Alarm) -> None:
        self.name, self.safe, self.points = name, safe, signal.written(name)
        low, high = signal.bounds
        self._alarm = alarm
        self._on_change, self._keep_alive = signal.write == "on-change", signal.keep_alive
        self._readback_lag = signal.readback_lag
        self._same = max(signal.resolution / 2, 1e-6 * (high - low))  # no smaller change counts
        self._checks: dict[str, WordCheck | SwitchCheck] = {}
        if not signal.write_only:
            self._checks[name] = WordCheck(max(signal.resolution, _HOLD_TOLERANCE * (high - low)))
        # A plain word needs neither `words` nor `confirm`, and `observe` only while it is in doubt.
        is_timed = signal.keep_alive or signal.readback_lag or signal.cycle
        self.is_plain = not (is_timed or signal.write_only or self._on_change or signal.run)
        self.due = math.inf
        self.has_failed = False  # in this run, a word did not hold what was written
        # The words that are read back may show something other than the command. A restart sets
        # this if one failed in the last run, and it then lasts until enough reads are checked.
        self.is_distrusted = False
        self.held_instead: float | None = None  # what an analogue word reads while its check fails
        self._checked_reads = 0
        self._written: Values = {}  # the last acknowledged value of each word
        self._believed: Values = {}  # what each word is thought to hold
        self._unconfirmed: set[str] = set()  # words whose last write failed, so it is repeated
        self._written_at = -math.inf
        self._commands: deque[tuple[float, float]] = deque()  # (when it was last in force, value)

    def observe(
        self, result: Mapping[str, Reading], sent: float | None, now: float, *, interrupted: bool
    ) -> tuple[Reading, Reading | None]:
        """What a plain word and its readback would read. `sent` is the last command."""
        readback = result.get(f"{self.name}.readback")
        if refused := next((result[p] for p in self._checks if result[p].raw is None), None):
            return refused, readback
        if interrupted:
            self._written.clear()
            self._believed.clear()
        elif self.is_plain and sent is not None:
            self._written[self.name] = sent
        self._check_words(result, sent)
        held = self._held(result, sent, now, interrupted=interrupted)
        if readback and readback.raw is not None:
            readback = self._applied(readback, sent, now)
        return held, readback

    def _held(
        self, result: Mapping[str, Reading], sent: float | None, now: float, *, interrupted: bool
    ) -> Reading:
        """The command that the device holds."""
        is_read = self.name in self._checks and not self.is_distrusted
        return result[self.name] if is_read else inferred(sent)

    def _applied(self, readback: Reading, sent: float | None, now: float) -> Reading:
        """`sent`, plus how far the readback is outside the commands within `readback_lag`."""
        if not self._readback_lag or readback.value is None:
            return readback
        commands = self._commands
        if not commands:  # at the start, the device may still be ramping from an old command
            commands.append((now, readback.value))
        if sent is None:
            return readback
        if commands[-1][1] == sent:
            commands.pop()
        commands.append((now, sent))
        while commands[0][0] < now - self._readback_lag:
            commands.popleft()
        values = [value for _, value in commands]
        nearest = min(max(readback.value, min(values)), max(values))
        return inferred(sent + readback.value - nearest)

    def _value_read(self, reading: Reading) -> float | None:
        return reading.value

    def _check_words(self, result: Mapping[str, Reading], sent: float | None) -> None:
        problem = self.held_instead = None
        for point, check in self._checks.items():
            held = self._value_read(result[point])
            if (written := self._written.get(point)) is not None:
                check.update(held, written)
                self._checked_reads += 1
            if check.is_failing:
                problem = problem or self._alarm.message
                if written is not None:
                    problem = _does_not_hold(point, held, written)
                if isinstance(check, WordCheck):
                    self.held_instead = held
            # A word that has lost its value is written again. A word that never holds its value
            # is written again only with the safe one, since each write may wear out an EEPROM.
            believed = self._believed.get(point)
            is_lost = held is None or believed is None or abs(held - believed) > check.tolerance
            if is_lost and (sent == self.safe or not check.is_failing):
                self._believed.pop(point, None)
                if held is not None and not self.is_distrusted:
                    self._believed[point] = held
        self._alarm.set(problem)
        self.has_failed |= problem is not None
        is_unproved = self._checked_reads < _READS_TO_TRUST * len(self._checks)
        self.is_distrusted = self.has_failed or (self.is_distrusted and is_unproved)

    def words(self, command: float, source: Source, now: float) -> Values:
        """What to write for `command`. It may be nothing."""
        words = self._words(command, source, now)
        keeps_alive = self._keep_alive and now - self._written_at >= self._keep_alive - 1e-6
        if self._on_change and not keeps_alive:
            words = {point: value for point, value in words.items() if self._differs(point, value)}
        self._plan_next_write(now)
        return words

    def _differs(self, point: str, value: float) -> bool:
        """Whether the word may hold something other than `value`."""
        change = abs(self._believed.get(point, math.inf) - value)
        return point in self._unconfirmed or change > (self._same if point == self.name else 0.0)

    def _words(self, command: float, source: Source, now: float) -> Values:
        return {self.name: command}

    def safe_words(self) -> Values:
        return {self.name: self.safe}

    def words_without_command(self) -> Values:
        """What to write when there is no command, or no fresh reading to allow it."""
        return {}

    def confirm(self, values: Values, failures: Failures, now: float) -> None:
        for point in self.points:
            if point in failures:
                self._written.pop(point, None)
                self._believed.pop(point, None)
                self._unconfirmed.add(point)
            elif point in values:
                self._unconfirmed.discard(point)
                self._written[point] = self._believed[point] = values[point]
        if all(point in values for point in self.points):
            self._written_at = now
        self._plan_next_write(now)

    def _plan_next_write(self, now: float) -> None:
        self.due = self._written_at + self._keep_alive if self._keep_alive else math.inf


def _does_not_hold(point: str, held: float | None, written: float) -> str:
    shown = "no valid value" if held is None else f"{held:.4g}"
    return (
        f"{point} does not hold what was written: it reads {shown}, not {written:.4g}. Look for "
        "another writer or a limit in the device. If its address reads something else, set "
        "write_only = true"
    )
