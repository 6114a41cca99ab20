"""The state of one PLC's link and watchdog, with its alarms. All its scans share it."""

from typing import Any

from rigloop.drivers.interface import DriverFailure, Failures, LinkDown, Values
from rigloop.runtime.engine.alarms import AlarmBoard
from rigloop.runtime.engine.watchdog import Watchdog

_STOPPED = "the echo does not follow the beat: the PLC is in STOP, or lacks `rigloop plc-code`"
_RIVAL = "another program is writing the beat; rigloop writes nothing until it ends"
# Without a watchdog, a scan may be this many seconds late, or this many timeouts if that is more.
_LEAST_PATIENCE, _TIMEOUTS_OF_PATIENCE = 3.0, 10


class PlcHealth:
    """A scan that is more than `patience` seconds late is a fault."""

    def __init__(
        self, name: str, place: str, timeout: float, watchdog: Watchdog | None, board: AlarmBoard
    ) -> None:
        self.name = name
        self.place = place
        self.watchdog = watchdog
        usual = max(_LEAST_PATIENCE, _TIMEOUTS_OF_PATIENCE * timeout)
        self.patience = watchdog.timeout if watchdog else usual
        self.link_failure: str | None = None
        self.beat_failure: str | None = None  # why the beat could not be read
        self.failed_writes: Failures = {}  # each point whose last write failed
        # Outputs that are not at their safe value and cannot be written. The beat then stops, so
        # that the PLC's watchdog makes them safe.
        self.runaway_outputs: set[str] = set()
        self.errors = 0
        # Counters, so that a slow scan also learns of an event that has ended since its last read.
        self.interruptions = 0  # the PLC may hold other outputs, as after a lost link
        self.fallbacks = 0  # the PLC has made its outputs safe
        self._lapsed = False  # the beat has been missing for too long
        self._last_reply: float | None = None
        self._clock = board.clock
        self._link_alarm, self._stopped_alarm, self._rival_alarm = (
            board.add(f"plcs.{name}.{key}", "high") for key in ("link", "stopped", "rival")
        )

    @property
    def problem(self) -> str | None:
        """Why the PLC's values cannot be trusted, or its outputs driven."""
        if self.link_failure:
            return f"no link to PLC {self.name}"
        if self.beat_failure:
            return self.beat_failure
        if not (watchdog := self.watchdog):
            return None
        if watchdog.stopped:
            return f"PLC {self.name} has stopped"
        if watchdog.listening and watchdog.has_read:
            return f"another program {'is' if watchdog.rival else 'may be'} driving PLC {self.name}"
        if self._lapsed:
            cause = "".join(f", since {name} cannot be written" for name in self.runaway_outputs)
            return f"PLC {self.name} has gone safe because it got no beat{cause}"
        return None

    @property
    def may_write(self) -> bool:
        """False while another program may be writing to this PLC."""
        return not (self.watchdog and self.watchdog.listening)

    def link_failed(self, reason: str) -> None:
        self.link_failure = reason
        self.errors += 1
        self.interruptions += 1
        if self.watchdog:
            self.watchdog.was_cut_off = True
        self._link_alarm.set(f"no link to {self.place}: {reason}")

    def answered(self, now: float) -> None:
        """A read has been answered."""
        self.link_failure, self._last_reply = None, now
        if self._link_alarm.active:
            self._show_unanswered_writes()
        if watchdog := self.watchdog:
            if watchdog.listening or self.beat_failure is not None:  # we are sending no beat
                self.interruptions += 1
            self._stopped_alarm.set(_STOPPED if watchdog.stopped else None)
            self._rival_alarm.set(_RIVAL if watchdog.rival else None)

    def check_beat(self, now: float) -> None:
        """A PLC in STOP, or without a beat, has its outputs at their safe values."""
        if watchdog := self.watchdog:
            self._lapsed = watchdog.lapsed(now)
            if self._lapsed or watchdog.stopped:
                self.went_safe()

    def went_safe(self) -> None:
        self.interruptions += 1
        self.fallbacks += 1

    def note_writes(self, values: Values, failures: Failures) -> dict[str, str]:
        """Returns the failures that are faults: a refusal, or a second lost write in a row.

        Most outages begin with one lost write, so the next read is left to judge the link.
        """
        faults = {
            name: _write_problem(name, failure)
            for name, failure in failures.items()
            if name in self.failed_writes or not isinstance(failure, LinkDown)
        }
        for name in values.keys() - failures.keys():
            self.failed_writes.pop(name, None)
            self.runaway_outputs.discard(name)
        self.failed_writes |= failures
        for failure in set(failures.values()):
            if isinstance(failure, LinkDown):
                self.link_failed(str(failure))
            else:
                self.errors += 1
        if not self.link_failure:
            self._show_unanswered_writes()
        return faults

    def set_runaway(self, output: str, is_running: bool) -> None:
        if is_running:
            self.runaway_outputs.add(output)
        else:
            self.runaway_outputs.discard(output)

    def _show_unanswered_writes(self) -> None:
        """The link's alarm stands until writes are answered too."""
        lost = next((f for f in self.failed_writes.values() if isinstance(f, LinkDown)), None)
        text = f"{self.place} answers reads, but not writes: {lost}"
        self._link_alarm.set(text if lost else None)

    def status(self) -> dict[str, Any]:
        silent = None if self._last_reply is None else self._clock.now() - self._last_reply
        return {
            "url": self.place,
            "ok": self._last_reply is not None and not self.problem,
            "problem": self.link_failure or self.problem,
            "errors": self.errors,
            "seconds_since_reply": silent,
            "echo_overdue": bool(self.watchdog and self.watchdog.overdue),
        }


def _write_problem(name: str, failure: DriverFailure) -> str:
    lost = isinstance(failure, LinkDown)
    return f"writes to {name} are not answered: {failure}" if lost else str(failure)
