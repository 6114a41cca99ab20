"""One output signal: what its loop commands, what its device holds, and what to write. No I/O."""

import math
from collections.abc import Mapping
from enum import Enum, auto

from rigloop.drivers.interface import Failures, Values
from rigloop.drivers.reading import Reading
from rigloop.runtime.engine.modes import Source
from rigloop.runtime.engine.outputs.output import Output
from rigloop.runtime.engine.takeover import nearest_safe

# A plain word is checked for this many scans after it last differed from its command.
_SCANS_TO_CHECK = 20


class State(Enum):
    """Whether the loop knows which output the device has."""

    UNKNOWN = auto()  # at the start, or after an interruption. The next good read will tell
    FOUND = auto()  # the output is in `found`, and the loop has not taken it over yet
    KNOWN = auto()  # the loop has taken it over, and commands it from there


class Event(Enum):
    INTERRUPTED = auto()  # the device may have another output than the loop thinks
    LEFT_TO_PLC = auto()  # the PLC's own law has been setting the output
    FOUND = auto()  # a read, or the watchdog, has shown which output the device has
    TAKEN = auto()  # the loop has taken that output over


UNKNOWN, FOUND, KNOWN = State

# An event that a state does not list is an error.
TRANSITIONS = {
    UNKNOWN: {Event.INTERRUPTED: UNKNOWN, Event.LEFT_TO_PLC: UNKNOWN, Event.FOUND: FOUND},
    FOUND: {
        Event.INTERRUPTED: FOUND,
        Event.LEFT_TO_PLC: UNKNOWN,
        Event.FOUND: FOUND,
        Event.TAKEN: KNOWN,
    },
    KNOWN: {Event.INTERRUPTED: UNKNOWN, Event.LEFT_TO_PLC: UNKNOWN},
}


class Actuator:
    """The loop sets `command` and `source`, and calls `take_found`. The exchange reports the rest.

    Two values within `tolerance` count as equal. `output` turns a command into the device's words.
    """

    __slots__ = (
        "_applied_point", "_inherited", "_scans_to_check", "_sent", "_status_point", "_was_running",
        "_writing", "applied", "command", "found", "has_readback", "name", "output", "problem",
        "safe", "source", "state", "tolerance", "write_failure",
    )  # fmt: skip

    def __init__(
        self, name: str, safe: float, tolerance: float, has_readback: bool, output: Output
    ) -> None:
        self.name, self.safe, self.tolerance = name, safe, tolerance
        self.has_readback, self.output = has_readback, output
        self._status_point = f"{name}.status"
        self._applied_point = f"{name}.readback" if has_readback else name

        self.command: float | None = None  # None to write nothing
        self.source = Source.UNKNOWN  # what has set the command
        self.applied: float | None = None  # the readback, or else the command in the device
        self.problem: str | None = None  # why the output cannot be driven
        self.write_failure: str | None = None  # it stands until a write succeeds

        self.state = UNKNOWN
        self.found: float | None = None  # not None in the state FOUND, and only then
        self._writing: float | None = None  # the command whose words are being written
        self._sent: float | None = None  # the last command that the device acknowledged
        self._was_running = False  # the last read showed a command other than the safe one
        self._inherited: float | None = None  # what the start took over, until it is changed
        self._scans_to_check = 0

    def is_safe(self, value: float | None) -> bool:
        """None is a word with no command, as after power-up, which counts as safe."""
        return value is None or abs(value - self.safe) <= self.tolerance

    # Changes of state.

    def _change(self, event: Event) -> None:
        self.state = TRANSITIONS[self.state][event]

    def interrupt(self) -> None:
        self._change(Event.INTERRUPTED)

    def find(self, output: float) -> None:
        self._change(Event.FOUND)
        self.found = output

    def take_found(self) -> float:
        """The output from which the loop must go on."""
        self._change(Event.TAKEN)
        found, self.found = self.found, None
        assert found is not None
        return found

    def fall_back(self) -> None:
        """The PLC has made the output safe: it was in STOP, it restarted, or it had no beat."""
        self.interrupt()
        self.find(self.safe)
        self._sent = self.safe

    def leave_to_plc(self) -> None:
        """Our last command no longer counts, so the next read is taken over as at a start."""
        self._change(Event.LEFT_TO_PLC)
        self._sent = self.found = None

    # Reading.

    def as_plain_word(self, result: Mapping[str, Reading], now: float) -> dict[str, Reading]:
        """The readings that the output would give if it were one word that holds its command."""
        interrupted = self.state is not KNOWN
        word, readback = self.output.observe(result, self._sent, now, interrupted=interrupted)
        return {self.name: word, self._applied_point: readback or word}

    def read_failed(self, reason: str) -> None:
        self.applied, self.problem = None, reason

    def read(self, result: Mapping[str, Reading], now: float) -> None:
        """Take in one scan's readings. An output that is not plain needs `as_plain_word` first."""
        word, applied = result[self.name], result[self._applied_point]
        status = result.get(self._status_point)
        if word.raw is None or applied.raw is None or (status and status.raw is None):
            self.read_failed(next(r.reason for r in (status, word, applied) if r and r.raw is None))
            self.interrupt()
            return
        is_in_doubt = self._scans_to_check or self.state is not KNOWN or self.output.is_distrusted
        if is_in_doubt and self.output.is_plain:
            self._scans_to_check = max(self._scans_to_check - 1, 0)
            plain = self.as_plain_word(result, now)
            word, applied = plain[self.name], plain[self._applied_point]
        self.problem = self.write_failure
        if status and status.raw:
            self.problem = f"the channel status of {self.name} is {status.raw:g}"
        # After power-up a PLC holds 0 counts, which is no command at all.
        self.applied = self.safe if applied.value is None else applied.value

        held, sent = word.value, self._sent
        if held is not None and sent is not None and abs(held - sent) <= self.tolerance:
            self._was_running = abs(sent - self.safe) > self.tolerance
        else:
            if self._was_running and self.is_safe(held):
                # The PLC went safe by itself: it restarted, or the PC's clock missed a sleep.
                self.interrupt()
            self._was_running, self._scans_to_check = False, _SCANS_TO_CHECK
        if self.state is not KNOWN:
            self._find_in(held, applied.value)
        elif self._inherited is not None and sent is not None:
            self._check_inherited(self._inherited, sent)

    def _find_in(self, held: float | None, applied: float | None) -> None:
        if self._sent is not None:  # never go further from safety than our own last command
            self.find(nearest_safe(self.safe, held, applied, self._sent))
            return
        self.find(found := nearest_safe(self.safe, held, applied))
        # The watchdog may still time out on the last run's beat, and make this output safe.
        self._was_running = not self.is_safe(found)
        if not self.has_readback:
            self._inherited = found

    def _check_inherited(self, inherited: float, sent: float) -> None:
        """A word that does not hold what is written was not showing a command at the start.

        So if the loop still runs at the value that it took over from that word, it goes safe.
        """
        if abs(sent - inherited) > self.tolerance:
            self._inherited = None
        elif self.output.has_failed:
            self._inherited = None
            self.interrupt()
            self.find(self.safe)

    # Writing.

    def add_words(self, values: Values, is_fresh: bool, now: float) -> None:
        """Add what to write. Any command but the safe one needs a good reading that `is_fresh`."""
        command = self.command
        if not (is_fresh and self.applied is not None) and command != self.safe:
            command = None
        if self.output.is_plain:
            if command is not None:
                values[self.name] = command
            return
        self._writing = None
        if command is None:
            values |= self.output.words_without_command()
        elif words := self.output.words(command, self.source, now):
            values |= words
            self._writing = command
        else:  # the device has this command already
            self._sent = command

    def safe_words(self) -> Values:
        self._writing = self.safe
        return self.output.safe_words()

    def note_failures(self, values: Values, failures: Failures, faults: Mapping[str, str]) -> None:
        """`faults` has the reason for each of the `failures` that counts as a fault."""
        points = [point for point in self.output.points if point in values]
        if points and (self.write_failure or failures.keys() & points):
            self.write_failure = next((faults[point] for point in points if point in faults), None)
            self.interrupt()

    def confirm(self, values: Values, failures: Failures, now: float) -> None:
        """All of `values` but the `failures` have been written."""
        output = self.output
        if output.is_plain:
            if self.name in values and self.name not in failures:
                self._sent = values[self.name]
        elif values.keys() & output.points:
            output.confirm(values, failures, now)
            command, self._writing = self._writing, None
            if failures.keys() & output.points:
                output.due = math.inf  # the next scan must read before it writes
            elif command is not None:
                self._sent = command
