"""History as CSV, and the times that users type to choose a range of it."""

import csv
import io
import math
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any

from rigloop._errors import InputError
from rigloop.files.history import database
from rigloop.files.text import spreadsheet_safe

_ROWS_PER_CHUNK = 200
_AGO = re.compile(r"-?([0-9]{1,9}(?:[.,][0-9]+)?) *(s|m|min|h|d)(?: ago)?", re.IGNORECASE)
_UNIX = re.compile(r"[0-9]{9,11}(\.[0-9]+)?")
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def parse_moment(text: str, option: str) -> float:
    """Unix seconds, from an ISO 8601 time (local unless it says), "2h" ago, or Unix seconds."""
    text = text.strip()
    if ago := _AGO.fullmatch(text):
        return time.time() - float(ago[1].replace(",", ".")) * _SECONDS[ago[2].lower()]
    if _UNIX.fullmatch(text):
        return float(text)
    try:
        return datetime.fromisoformat(text.upper()).timestamp()
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"{option}: {text[:60]!r} is not a time. Write it year first, as 2026-03-01 14:30, "
            "or as a time ago, such as 90s, 15min, 2h or 7d."
        ) from None


def history_csv(
    path: Path,
    start: float | None,
    end: float | None,
    *,
    events: bool,
    loops: Sequence[str],
    signals: Sequence[str],
) -> Iterator[str]:
    """With no choice, every loop's scans, or every signal of a rig that has no loop."""
    span = -math.inf if start is None else start, math.inf if end is None else end
    if events:
        return csv_chunks(database.EventRow._fields, database.read_events(path, span))
    with database.open_history(path) as opened:
        is_logger = database.watched_signals(opened) and not database.recorded_loops(opened)
    if signals or (is_logger and not loops):
        return csv_chunks(database.SignalRow._fields, database.read_signals(path, signals, span))
    return csv_chunks(database.ScanRow._fields, database.read_scans(path, loops, span))


def csv_chunks(columns: Sequence[str], rows: Iterable[tuple[Any, ...]]) -> Iterator[str]:
    """The header and the rows, a piece at a time. Nothing comes if the rows cannot be read."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(columns)
    cells = ([_iso_time(row[0]), *map(_cell, row[1:])] for row in rows)
    while True:
        writer.writerows(islice(cells, _ROWS_PER_CHUNK))
        if not buffer.tell():
            return
        yield buffer.getvalue()
        buffer.seek(0)
        buffer.truncate()


def _iso_time(unix: float) -> str:
    moment = datetime.fromtimestamp(unix, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.9g}"
    return spreadsheet_safe(value) if isinstance(value, str) else value
