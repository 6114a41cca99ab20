"""A span of history, thinned for a plot. SQLite does it all, free of the GIL."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path
from threading import Event

from rigloop.files.history.database import HISTORY_FILE, HISTORY_VERSION, Span, has_signal_tables

_MEAN_TIME = "CAST(round(1000 * avg(time)) AS INTEGER)"
_SCAN_COLUMNS = {
    "time": _MEAN_TIME,
    "setpoint": "avg(setpoint)",
    "reference": "avg(reference)",
    "measurement": "avg(measurement)",
    "measurement_min": "min(measurement)",
    "measurement_max": "max(measurement)",
    "output": "avg(output)",
    "output_min": "min(output)",
    "output_max": "max(output)",
    "scans": "count(*)",
    "bad": "count(*) - count(measurement)",
}
_SIGNAL_COLUMNS = {
    "time": _MEAN_TIME,
    "value": "avg(value)",
    "value_min": "min(value)",
    "value_max": "max(value)",
    "scans": "count(*)",
    "bad": "count(*) - count(value)",
}
_TABLES = {"scans": ("loop", _SCAN_COLUMNS), "signals": ("signal", _SIGNAL_COLUMNS)}
_SHORTEST_STEP = 0.001


def _query(table: str) -> str:
    """Buckets are counted from the epoch, so that a scrolling plot keeps its shape.

    Each is one walk along the index, where GROUP BY would sort every scan on disk. OFFSET stops
    SQLite from repeating that walk for each column.
    """
    key, columns = _TABLES[table]
    lists = (
        f"'{name}', json_group_array(json_extract(cells, '$[{at}]'))"
        for at, name in enumerate(columns)
    )
    return f"""
    WITH RECURSIVE buckets(n) AS (
        SELECT CAST(:start / :step AS INTEGER) - 1
        UNION ALL SELECT n + 1 FROM buckets WHERE (n + 1) * :step <= :end
    )
    SELECT json_object({", ".join(lists)}) FROM (
        SELECT (
            SELECT CASE WHEN count(*) THEN json_array({", ".join(columns.values())}) END
            FROM {table} WHERE {key} = :name
            AND time >= max(n * :step, :start) AND time < (n + 1) * :step AND +time <= :end
        ) AS cells FROM buckets LIMIT -1 OFFSET 0
    ) WHERE cells IS NOT NULL
    """


def trend_json(folder: Path, table: str, name: str, span: Span, points: int, cancel: Event) -> str:
    """A JSON object of equally long columns, and `step`, the width of a bucket in ms.

    This is for a thread. Another thread may set `cancel`, which interrupts the query.
    """
    (start, end), file = span, folder / HISTORY_FILE
    step = max((end - start) / (points - 1), _SHORTEST_STEP)
    columns = json.dumps({column: [] for column in _TABLES[table][1]})
    # Not open_history, which peeks at the file: on POSIX, closing a file drops every lock
    # that the process has on it, and this process is the recorder's too.
    if file.exists():
        with closing(sqlite3.connect(file)) as database:
            database.execute("PRAGMA query_only = ON")
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if version == HISTORY_VERSION and (table == "scans" or has_signal_tables(database)):
                database.set_progress_handler(cancel.is_set, 500_000)
                values = {"name": name, "start": start, "end": end, "step": step}
                columns = database.execute(_query(table), values).fetchone()[0]
    return f'{{"step":{1000 * step:.9g},{columns[1:]}'
