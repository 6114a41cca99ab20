"""The PC's side of the two-way watchdog: the beat, its echo, and another program's beat.

A beat is a positive 16-bit word: the run's tag in the high byte, a counter in the low one.
"""

from rigloop.rig.scan_plan import BEATS_PER_TIMEOUT
from rigloop.runtime.engine.clock import Clock

RELEASED = 0  # written at a clean exit, so that the next start need not listen
_WORD = 2**16  # a driver may give a word as signed or as unsigned
TAGS = range(1, 128)
ECHO_PATIENCE = 0.4  # real seconds; far longer than a PLC's cycle


class Watchdog:
    """`predecessor` is the tag of this PC's last run, which the local lock shows to be dead."""

    def __init__(self, timeout: float, clock: Clock, tag: int, predecessor: int | None) -> None:
        self._clock = clock
        self.timeout = timeout
        self._tag = tag
        self._predecessor = predecessor
        self._counter = 0
        self._own_beats: dict[int, float] = {}  # each with the time at which it was made
        self._last_own_beat = self._last_beat_read = self._last_echo = -1
        self._first_sent: float | None = None
        self._last_sent: float | None = None
        self._read_at = self._listen_until = 0.0
        self.was_cut_off = False  # the link has failed since the last read
        self.unanswered_since: float | None = None  # when the oldest beat with no echo was sent
        self.overdue = False  # the echo is late, which is the first sign of a STOP; only shown
        self.stopped = False  # the echo has not followed the beat for `timeout`
        self.listening = True  # for another program's beat. Meanwhile nothing may be written
        self.rival = False  # another program's beat has changed while we listened

    @property
    def has_read(self) -> bool:
        return self._last_beat_read >= 0

    @property
    def has_sent(self) -> bool:
        return self._first_sent is not None

    def is_newcomer(self, now: float) -> bool:
        """Whether this program has only just started, so that it must exit if it has a rival."""
        return self._first_sent is None or now - self._first_sent < self.timeout

    def lapsed(self, now: float) -> bool:
        """Whether the last beat is so old that the PLC may have gone safe."""
        return self._last_sent is not None and now - self._last_sent >= 0.9 * self.timeout

    def observe(self, beat_read: float, echo_read: float | None, now: float) -> None:
        """Take in the two words as read. The echo is None if the PLC refused to give it."""
        beat, echo = int(beat_read) % _WORD, -1 if echo_read is None else int(echo_read) % _WORD
        if beat != self._last_own_beat or self.listening:
            self._listen(beat, now)
        if self.unanswered_since is not None:
            # A long time without a read, as in an outage, is no evidence of a STOP.
            unread_for = now - max(self._read_at, self.unanswered_since)
            self.unanswered_since += max(0.0, unread_for - self.timeout / 2)
        made_at = self._own_beats.get(echo)
        is_recent = made_at is not None and now - made_at < self.timeout
        follows = echo == self._last_own_beat or is_recent
        moved = echo != self._last_echo
        has_restarted = self.was_cut_off and beat == RELEASED  # so it has no beat to echo
        if (moved and follows) or self.listening or has_restarted:
            self.unanswered_since = None
        waited = 0.0 if self.unanswered_since is None else now - self.unanswered_since
        self.overdue = waited > ECHO_PATIENCE * self._clock.speed
        self.stopped = waited >= self.timeout * (1 - 1e-6) or (self.stopped and not moved)
        self._last_beat_read, self._last_echo = beat, echo
        self._read_at, self.was_cut_off = now, False

    def observe_echo(self, echo: float) -> None:
        """Take in an echo that was read between two scans, ECHO_PATIENCE after the last beat."""
        self.overdue |= echo % _WORD == self._last_echo

    def _listen(self, beat: int, now: float) -> None:
        is_foreign = beat not in (RELEASED, self._last_beat_read) and beat not in self._own_beats
        is_from_last_run = not self.has_read and beat >> 8 == self._predecessor
        if is_foreign and not is_from_last_run:
            self.rival = self.listening and self.has_read
            # Listen for longer than any program's time between beats. The time depends on the
            # tag, so that two programs do not stop listening at the same moment.
            intervals = 1.25 + self._tag / 500
            self._listen_until = now + intervals * self.timeout / BEATS_PER_TIMEOUT
            self.listening = True
        self.listening &= now < self._listen_until
        self.rival &= self.listening

    def next_beat(self, now: float) -> int:
        self._counter = (self._counter + 1) % 256
        self._last_own_beat = self._tag << 8 | self._counter
        self._own_beats[self._last_own_beat] = now
        if self._last_sent is None:  # this beat may start the PLC's timer even if no reply comes
            self._last_sent = now
        return self._last_own_beat

    def sent(self, now: float) -> None:
        """The PLC has replied to the write of the last beat."""
        self._last_sent = self._own_beats[self._last_own_beat]  # not `now`: a reply can be late
        if self._first_sent is None:
            self._first_sent = now
        if self.unanswered_since is None:
            self.unanswered_since = now
