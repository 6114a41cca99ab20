"""Writes samples and events to the history, from a thread of its own."""

import math
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rigloop.files.history.database import (
    ESTIMATE_KEYS,
    HISTORY_FILE,
    HISTORY_VERSION,
    SCHEMA,
    SIGNAL_SCHEMA,
)
from rigloop.rig.schema import HistorySettings, Rig
from rigloop.runtime.engine.journal import Event, Sample, SignalSample
from rigloop.runtime.live._retention import AgeLimit

FLUSH_INTERVAL = 0.25
# What waits in memory while the disk fails. Beyond it the oldest is dropped, and counted.
MAX_WAITING_SAMPLES = 100_000
MAX_WAITING_EVENTS = 10_000

_ROWS_PER_STATEMENT = 500
_EVENTS_PER_MEGABYTE = 300
_NO_ESTIMATES = (None,) * len(ESTIMATE_KEYS)
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


Source = tuple[str, str, str]  # a signal, its loop, and its column in that loop's scans


def signal_sources(rig: Rig) -> list[Source]:
    """The signals that are recorded only as a loop's measurement or output."""
    sources = {
        signal: (signal, name, role)
        for name, loop in rig.loops.items()
        for signal, role in ((loop.measure, "measurement"), (loop.output, "output"))
        if (settings := rig.signals.get(signal)) and not settings.asks_to_be_watched
    }
    return list(sources.values())


class Recorder:
    """`failure` says why the history cannot be written, while it cannot."""

    def __init__(
        self, folder: Path, run_id: str, settings: HistorySettings, sources: Sequence[Source] = ()
    ) -> None:
        self._file = folder / HISTORY_FILE
        self._run_id = run_id
        self._settings = settings
        self._sources = [(*source, run_id) for source in sources]
        self._samples: deque[Sample | SignalSample] = deque(maxlen=MAX_WAITING_SAMPLES)
        self._events: deque[Event] = deque(maxlen=MAX_WAITING_EVENTS)
        self._database: sqlite3.Connection | None = None
        self._age_limit: AgeLimit  # each connection has its own, since the file may be new
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="rigloop-history", daemon=True)
        self.failure: str | None = None
        self.dropped = 0

    def add_samples(self, samples: Sequence[Sample | SignalSample]) -> None:
        self.dropped += max(0, len(self._samples) + len(samples) - MAX_WAITING_SAMPLES)
        self._samples.extend(samples)

    def add_event(self, event: Event) -> None:
        self.dropped += len(self._events) == MAX_WAITING_EVENTS
        self._events.append(event)

    def start(self) -> None:
        self._thread.start()

    def close(self, timeout: float = 10.0) -> None:
        """Write what is left. If the disk hangs, give up after `timeout` seconds."""
        self._closing.set()
        self._thread.join(timeout)

    def _work(self) -> None:
        samples: list[Sample | SignalSample] = []
        events: list[Event] = []
        closing = False
        while not closing:
            closing = self._closing.wait(FLUSH_INTERVAL)
            try:
                self._flush(samples, events)  # first the rows that an earlier failure left
                samples += [self._samples.popleft() for _ in range(len(self._samples))]
                events += [self._events.popleft() for _ in range(len(self._events))]
                self._flush(samples, events)
                self.failure = None
            except Exception as error:  # whatever it is, it must become an alarm
                self.failure = f"cannot write {self._file}: {getattr(error, 'strerror', error)}"
                self._disconnect()
                if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGED:
                    self._set_aside()
        self._disconnect()

    def _flush(self, samples: list[Sample | SignalSample], events: list[Event]) -> None:
        if not (samples or events):
            return
        database = self._database = self._database or self._connect()
        with database:
            _insert(
                database, "scans", [self._scan_row(s) for s in samples if isinstance(s, Sample)]
            )
            _insert(
                database,
                "signals",
                [
                    (s.time, s.signal, s.value, str(s.quality), self._run_id, s.seq)
                    for s in samples
                    if isinstance(s, SignalSample)
                ],
            )
            _insert(database, "events", [(*event, self._run_id) for event in events])
            self._trim(database)
        samples.clear()
        events.clear()

    def _scan_row(self, sample: Sample) -> tuple[Any, ...]:
        estimates = map(sample.estimates.get, ESTIMATE_KEYS) if sample.estimates else _NO_ESTIMATES
        return (
            sample.time,
            sample.loop,
            sample.setpoint,
            sample.measurement,
            sample.output,
            str(sample.mode),
            str(sample.quality),
            sample.reference,
            *estimates,
            self._run_id,
            sample.seq,
        )

    def _connect(self) -> sqlite3.Connection:
        self._file.parent.mkdir(parents=True, exist_ok=True)
        database = sqlite3.connect(self._file, timeout=1.0)
        try:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version > HISTORY_VERSION:
                raise sqlite3.DataError("it is from a newer rigloop; use another `data_dir=`")
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")  # the history must survive a power cut
            database.execute("PRAGMA journal_size_limit = 4000000")
            if version == 0:
                database.executescript(SCHEMA)
            database.executescript(SIGNAL_SCHEMA)
            with database:
                database.execute("DELETE FROM loop_signals WHERE run_id = ?", [self._run_id])
                _insert(database, "loop_signals", self._sources)
        except BaseException:
            database.close()
            raise
        self._age_limit = AgeLimit(86400 * self._settings.days)
        return database

    def _disconnect(self) -> None:
        if self._database is not None:
            with suppress(sqlite3.Error):
                self._database.close()
            self._database = None

    def _set_aside(self) -> None:
        """Keep a damaged file for rescue, and start a new one."""
        kept = f"history-damaged-{time.strftime('%Y%m%d-%H%M%S')}.sqlite"
        for suffix in ("", "-wal", "-shm"):
            with suppress(OSError):
                Path(f"{self._file}{suffix}").rename(self._file.with_name(kept + suffix))
        text = f"the history was damaged; it is kept as {kept}, and a new one begins"
        self.add_event(Event(time.time(), "system", "history", text))

    def _trim(self, database: sqlite3.Connection) -> None:
        """Delete the oldest rows. Their pages are used again, so the file stops growing."""
        self._age_limit.trim(database)
        most_events = int(_EVENTS_PER_MEGABYTE * self._settings.megabytes)
        query = "DELETE FROM events WHERE rowid <= (SELECT max(rowid) FROM events) - ?"
        database.execute(query, [most_events])
        for _ in range(200):
            if _used_bytes(database) <= 1e6 * self._settings.megabytes:
                break
            table = min(("scans", "signals"), key=lambda table: _first_time(database, table))
            oldest_rows = f"rowid < (SELECT min(rowid) FROM {table}) + 500"
            database.execute(f"DELETE FROM {table} WHERE {oldest_rows}")


def _first_time(database: sqlite3.Connection, table: str) -> float:
    row = database.execute(f"SELECT time FROM {table} ORDER BY rowid LIMIT 1").fetchone()
    return row[0] if row else math.inf


def _insert(database: sqlite3.Connection, table: str, rows: Sequence[tuple[Any, ...]]) -> None:
    # Many rows to a statement: executemany would take the GIL from the scan for every row.
    # Sizes are powers of two, so that SQLite keeps few of these large statements prepared.
    done = 0
    while done < len(rows):
        count = 1 << min(len(rows) - done, _ROWS_PER_STATEMENT).bit_length() - 1
        marks = ", ".join([f"({', '.join('?' * len(rows[0]))})"] * count)
        values = [value for row in rows[done : done + count] for value in row]
        database.execute(f"INSERT INTO {table} VALUES {marks}", values)
        done += count


def _used_bytes(database: sqlite3.Connection) -> int:
    query = (
        "SELECT (page_count - freelist_count) * page_size "
        "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    )
    return int(database.execute(query).fetchone()[0])
