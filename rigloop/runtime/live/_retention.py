"""Which rows of the history are too old.

The PC's date may be wrong, so age is not counted from today. It is the time that has been recorded
since the row, where a gap in the record counts as `_LONGEST_GAP` at most. So a jump of the date
deletes nothing.
"""

import math
import sqlite3
from itertools import pairwise

from rigloop.runtime.engine.clock import steady_time

_TABLES = ("scans", "signals")
_SAMPLES = 900  # rows, evenly spread, whose times stand for the whole table's
_LONGEST_GAP = 1 / 30  # of the time to keep
_LONGEST_REVIEW_INTERVAL = 60.0  # s
_ROWS_AT_ONCE = 20_000


class AgeLimit:
    """Keeps the last `seconds` of recording, in one database."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._review_at = -math.inf
        self._last_old_rows: dict[str, int] = {}

    def trim(self, database: sqlite3.Connection) -> None:
        if (now := steady_time()) >= self._review_at:
            self._review_at = now + min(_LONGEST_GAP * self._seconds, _LONGEST_REVIEW_INTERVAL)
            self._review(database)
        for table, last in list(self._last_old_rows.items()):
            batch = f"rowid < (SELECT min(rowid) FROM {table}) + {_ROWS_AT_ONCE}"
            query = f"DELETE FROM {table} WHERE rowid <= ? AND {batch}"
            if not database.execute(query, [last]).rowcount:
                del self._last_old_rows[table]

    def _review(self, database: sqlite3.Connection) -> None:
        cutoffs = []
        for table in _TABLES:
            rows = _sample(database, table)
            recorded = 0.0
            for (_, later), (rowid, time) in pairwise(reversed(rows)):
                recorded += min(max(later - time, 0.0), _LONGEST_GAP * self._seconds)
                if recorded > self._seconds:
                    self._last_old_rows[table] = rowid
                    cutoffs.append(min(time, rows[-1][1] - self._seconds))
                    break
        if cutoffs:
            database.execute("DELETE FROM events WHERE time < ?", [min(cutoffs)])


def _sample(database: sqlite3.Connection, table: str) -> list[tuple[int, float]]:
    """(rowid, time), oldest first."""
    ends = f"SELECT (SELECT min(rowid) FROM {table}), (SELECT max(rowid) FROM {table})"
    first, last = database.execute(ends).fetchone()
    if first is None:
        return []
    rowids = ", ".join(map(str, range(last, first - 1, -1 - (last - first) // _SAMPLES)))
    query = f"SELECT rowid, time FROM {table} WHERE rowid IN ({rowids}) ORDER BY rowid"
    return database.execute(query).fetchall()
