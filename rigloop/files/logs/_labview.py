"""LabVIEW measurement files (.lvm): headers of keys and values, then a row for each sample."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rigloop._errors import InputError
from rigloop.files._table import Table
from rigloop.files.logs._cells import Column
from rigloop.files.logs._readings import Reading, spread
from rigloop.files.logs._times import is_stamp, stamp_seconds

_X = "X_Value"


@dataclass
class _Segment:
    """`keys` holds each header row by its first cell. A channel's entry is in its own column."""

    keys: dict[str, list[str]]
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    def entry(self, key: str, k: int) -> str:
        row = self.keys.get(key, [])
        return row[k] if k < len(row) and row[k] else next(filter(None, row[1:]), "")


def is_labview(table: Table) -> bool:
    return any(row[0] == "LabVIEW Measurement" for row in table.rows[:5])


def labview_columns(table: Table) -> list[Column]:
    """Times come from the X columns, or else from X0 and Delta_X."""
    segments = list(_segments(table))
    if not segments:
        raise InputError(f"{table.path}: has no samples under an {_X} heading. Save it again.")
    starts = [f"{segment.entry('Date', 1)} {segment.entry('Time', 1)}" for segment in segments]
    try:
        clocks = stamp_seconds(starts) if all(map(is_stamp, starts)) else np.zeros(len(starts))
    except ValueError:
        clocks = np.zeros(len(starts))
    readings: list[Reading] = []
    damaged, last = [], -np.inf
    for segment, clock in zip(segments, clocks - clocks[0], strict=True):
        own = list(_samples(table, segment))
        damaged += [line for line, time, _, _ in own if time is None]
        times = [time for _, time, _, _ in own if time is not None] or [last]
        offset = 0.0
        if min(times) <= last:  # X starts again in each segment
            step = table.number(segment.entry("Delta_X", 1)) or 0.0
            offset = clock if clock + min(times) > last else last + step - min(times)
        last = max(times) + offset
        readings += [
            Reading(line, f"{time + offset:.9f}".replace(".", table.decimal), name, value)
            for line, time, name, value in own
            if time is not None
        ]
    columns = spread(table, f"{_X} (s)", readings, damaged)
    first = segments[0]
    # Where single values are written in a loop, Delta_X is 1 whatever the loop's pace.
    if not first.rows[0][1][0] and first.entry("Samples", 1) == "1" and not np.ptp(clocks):
        columns[0] = Column(_X, np.full(len(columns[0].values), np.nan))
    return columns


def _segments(table: Table) -> Iterator[_Segment]:
    segment, special = _Segment({}), False
    for line, row in zip(table.lines, table.rows, strict=True):
        if special or row[0] == "***Start_Special***":
            special = row[0] != "***End_Special***"
        elif _X in segment.keys and not row[0][:1].isalpha() and not row[0].startswith("***"):
            segment.rows.append((line, row))
        elif row[0] in ("Channels", "Samples", "Date", "Time", "X0", "Delta_X", _X):
            if segment.rows:
                yield segment
                segment = _Segment(dict(segment.keys))
            segment.keys[row[0]] = row
    if segment.rows:
        yield segment


def _samples(table: Table, segment: _Segment) -> Iterator[tuple[int, float | None, str, str]]:
    """The line, time, channel and cell of each value. The time is None where it cannot be read."""
    header, x = segment.keys[_X], 0
    timed = any(row[0] for _, row in segment.rows)
    for k, heading in enumerate(header):
        if heading == _X:
            x = k
        if heading in (_X, "Comment", ""):
            continue
        name = heading if header.count(heading) == 1 else f"{heading} {k + 1}"
        start, step = (table.number(segment.entry(key, k)) for key in ("X0", "Delta_X"))
        if not timed and not (step and step > 0):
            raise InputError(f"{table.path}: has neither X values nor a Delta_X. Save it with one.")
        for count, (line, row) in enumerate(segment.rows):
            if k < len(row) and row[k]:
                time = table.number(row[x]) if timed else (start or 0.0) + count * (step or 0.0)
                yield line, time, name, row[k]
