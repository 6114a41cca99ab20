"""The history database: its format, and reading it, also while a rig writes to it."""

import heapq
import math
import sqlite3
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

from rigloop._errors import InputError, suggest

HISTORY_FILE = "history.sqlite"
HISTORY_VERSION = 1
SCHEMA = f"""
BEGIN;
CREATE TABLE scans (
    time REAL NOT NULL, loop TEXT NOT NULL, setpoint REAL, measurement REAL, output REAL,
    mode TEXT, quality TEXT, reference REAL, a REAL, b REAL, a_sd REAL, b_sd REAL,
    run_id TEXT, seq INTEGER
);
CREATE INDEX scans_by_loop ON scans (loop, time);
CREATE TABLE events (
    time REAL NOT NULL, kind TEXT, subject TEXT, text TEXT, source TEXT, run_id TEXT
);
PRAGMA user_version = {HISTORY_VERSION};
COMMIT;
"""
# A file may lack these two tables. The recorder adds them, which leaves it a version 1 file.
SIGNAL_SCHEMA = """
BEGIN;
CREATE TABLE IF NOT EXISTS signals (
    time REAL NOT NULL, signal TEXT NOT NULL, value REAL, quality TEXT, run_id TEXT, seq INTEGER
);
CREATE INDEX IF NOT EXISTS signals_by_name ON signals (signal, time);
CREATE TABLE IF NOT EXISTS loop_signals (
    signal TEXT NOT NULL, loop TEXT NOT NULL, role TEXT NOT NULL, run_id TEXT NOT NULL
);
COMMIT;
"""
ESTIMATE_KEYS = ("a", "b", "a_sd", "b_sd")
Span = tuple[float, float]  # the first and the last time, in Unix seconds
ALL_TIME = (-math.inf, math.inf)

_SQLITE_MAGIC = b"SQLite format 3\0"
# Short reads let the writer checkpoint its write-ahead log during a long export.
_ROWS_PER_READ = 20_000


class ScanRow(NamedTuple):
    """`time` is Unix seconds. `measurement` is None when it was bad."""

    time: float
    loop: str
    setpoint: float
    measurement: float | None
    output: float
    mode: str
    quality: str
    reference: float | None
    a: float | None
    b: float | None
    a_sd: float | None
    b_sd: float | None
    run_id: str
    seq: int


class SignalRow(NamedTuple):
    time: float
    signal: str
    value: float | None
    quality: str
    run_id: str
    seq: int


class EventRow(NamedTuple):
    time: float
    kind: str
    subject: str
    text: str
    source: str
    run_id: str


_Row = TypeVar("_Row", ScanRow, SignalRow, EventRow)


def history_file(path: Path) -> Path:
    return path / HISTORY_FILE if path.is_dir() else path


def is_history(path: Path) -> bool:
    """Whether `path` is a data directory or its database.

    Not for the process that records: on POSIX, closing the file drops that process's SQLite locks.
    """
    try:
        with history_file(path).open("rb") as file:
            return file.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC
    except OSError:
        return False


@contextmanager
def open_history(path: Path) -> Iterator[sqlite3.Connection]:
    """A read-only connection. A database error inside the block becomes an InputError."""
    file = history_file(path)
    if not is_history(path):
        raise InputError(
            f"{path}: no history here. Give the data directory that `rigloop run` printed, "
            "such as rig.rigloop."
        )
    try:
        with closing(_connect(file)) as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version != HISTORY_VERSION:
                cure = "Install a newer rigloop." if version else "It is not a rigloop history."
                raise InputError(f"{file}: format version {version}. {cure}")
            yield database
    except sqlite3.Error as error:
        raise InputError(
            f"{file}: cannot be read ({error}). If it is damaged, sqlite3's .recover may help."
        ) from None


def _connect(file: Path) -> sqlite3.Connection:
    # file:////server/share is how SQLite spells a Windows network path.
    uri = file.resolve().as_uri()
    uri = uri if uri.startswith("file:///") else uri.replace("file://", "file:////")
    database = sqlite3.connect(f"{uri}?mode=ro", uri=True)
    try:
        database.execute("PRAGMA user_version")
    except sqlite3.Error:  # a read-only disk has no room for WAL's index
        database.close()
        return sqlite3.connect(f"{uri}?immutable=1", uri=True)
    return database


def recorded_loops(database: sqlite3.Connection) -> list[str]:
    return _distinct(database, "scans", "loop")


def has_signal_tables(database: sqlite3.Connection) -> bool:
    return bool(database.execute("PRAGMA table_info(loop_signals)").fetchone())


def watched_signals(database: sqlite3.Connection) -> list[str]:
    return _distinct(database, "signals", "signal") if has_signal_tables(database) else []


def _distinct(database: sqlite3.Connection, table: str, column: str) -> list[str]:
    """One index look-up for each name, where DISTINCT would read every row."""
    names: list[str] = []
    query = f"SELECT min({column}) FROM {table} WHERE {column} > ?"
    while name := database.execute(query, [names[-1] if names else ""]).fetchone()[0]:
        names.append(name)
    return names


def require_loops(path: Path, loops: Sequence[str], recorded: Collection[str]) -> None:
    for name in loops:
        if name not in recorded:
            raise InputError(f"{path}: no loop {name!r} is recorded. {suggest(name, recorded)}")


def read_scans(path: Path, loops: Sequence[str] = (), span: Span = ALL_TIME) -> Iterator[ScanRow]:
    """The scans of the named loops, or else of all loops, in the order recorded."""
    with open_history(path) as database:
        require_loops(path, loops, recorded_loops(database))
        yield from _rows(database, "scans", ScanRow, span, loops)


def read_events(path: Path, span: Span = ALL_TIME) -> Iterator[EventRow]:
    with open_history(path) as database:
        yield from _rows(database, "events", EventRow, span)


def read_signals(
    path: Path, signals: Sequence[str] = (), span: Span = ALL_TIME
) -> Iterator[SignalRow]:
    """The named signals, or else all watched ones. A loop's signal comes from that loop's scans."""
    with open_history(path) as database:
        watched, sources = watched_signals(database), []
        if has_signal_tables(database):
            sources = database.execute("SELECT * FROM loop_signals").fetchall()
        known = sorted({*watched, *(source[0] for source in sources)})
        for name in signals:
            if name not in known:
                cure = suggest(name, known) if known else "It has only loops: use `loops=`."
                raise InputError(f"{path}: no signal {name!r} is recorded. {cure}")
        names = signals or watched
        parts = [_rows(database, "signals", SignalRow, span, names)] if names else []
        for name in set(signals):
            roles = {(loop, run): role for signal, loop, role, run in sources if signal == name}
            if roles:
                parts.append(_from_scans(name, roles, _rows(database, "scans", ScanRow, span)))
        yield from heapq.merge(*parts, key=lambda row: row.time)


def _from_scans(
    name: str, roles: Mapping[tuple[str, str], str], scans: Iterator[ScanRow]
) -> Iterator[SignalRow]:
    for scan in scans:
        if role := roles.get((scan.loop, scan.run_id)):
            # An output is the command, which has no quality of its own.
            quality = scan.quality if role == "measurement" else ""
            yield SignalRow(scan.time, name, getattr(scan, role), quality, scan.run_id, scan.seq)


def _rows(
    database: sqlite3.Connection, table: str, row: type[_Row], span: Span, names: Sequence[str] = ()
) -> Iterator[_Row]:
    """`names` chooses rows by their second column, which is the loop or the signal."""
    first = database.execute(f"SELECT min(rowid) FROM {table}").fetchone()[0] or 0
    last = database.execute(f"SELECT max(rowid) FROM {table}").fetchone()[0] or 0
    chosen = f"AND +{row._fields[1]} IN ({', '.join('?' * len(names))})" if names else ""
    query = (
        f"SELECT {', '.join(row._fields)} FROM {table} "
        f"WHERE rowid BETWEEN ? AND ? AND time BETWEEN ? AND ? {chosen} ORDER BY rowid"
    )
    for low in range(first, last + 1, _ROWS_PER_READ):
        high = min(low + _ROWS_PER_READ - 1, last)
        yield from map(row._make, database.execute(query, [low, high, *span, *names]).fetchall())
