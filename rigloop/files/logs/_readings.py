"""Single readings, each with its own time, as columns on one rising time axis."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rigloop._errors import InputError
from rigloop.files._table import MAX_COLUMNS, Table
from rigloop.files.logs._cells import Column, column_of, seconds_in
from rigloop.files.logs._times import far_jump_back
from rigloop.identification.samples import Floats

MAX_CELLS = 50_000_000  # times by tags


class Reading(NamedTuple):
    """A `value` of "?" is one that cannot be used, and gets a warning."""

    line: int
    time: str
    tag: str
    value: str


def spread(
    table: Table, clock: str, readings: Sequence[Reading], damaged: Sequence[int] = ()
) -> list[Column]:
    """The time, named `clock`, and a column for each tag. `damaged` are lines that were lost."""
    times = column_of(table, clock, [r.time for r in readings], [r.line for r in readings])
    seconds = seconds_in(table, times)
    lost = [*damaged, *(readings[at].line for at in np.flatnonzero(np.isnan(seconds)).tolist())]
    by_tag: dict[str, list[int]] = {}
    repeats: Counter[tuple[str, float]] = Counter()
    keys = {}  # a coarse clock may give one tag several readings at a time
    for at, (reading, second) in enumerate(zip(readings, seconds.tolist(), strict=True)):
        if not math.isnan(second):
            by_tag.setdefault(reading.tag, []).append(at)
            repeats[reading.tag, second] += 1
            keys[at] = (second, repeats[reading.tag, second])
    firsts = {key: at for at, key in reversed(keys.items())}
    rows = {key: row for row, key in enumerate(sorted(firsts))}
    if not rows:
        raise InputError(f"{table.path}: no row has a time in {clock!r}. Check that column.")
    if len(by_tag) > MAX_COLUMNS or len(by_tag) * len(rows) > MAX_CELLS:
        raise InputError(
            f"{table.path}: {len(by_tag)} tags at {len(rows)} times are too many. "
            "Export only the tags of one plant."
        )
    order = [firsts[key] for key in rows]
    stamps = times.stamps and [times.stamps[at] for at in order]
    columns = [Column(clock, times.values[order], "time", stamps)]
    for tag, places in by_tag.items():
        own = [readings[at] for at in places]
        _check_order(table, own, seconds[places])
        column = column_of(table, tag, [r.value for r in own], [r.line for r in own])
        values = np.full(len(rows), np.nan)
        values[[rows[keys[at]] for at in places]] = column.values
        unread = tuple(sorted({*column.unread, *lost}))
        columns.append(replace(column, values=values, role="", stamps=None, unread=unread))
    return columns


def _check_order(table: Table, readings: list[Reading], seconds: Floats) -> None:
    """Sorting mends a circular log, but would mix two runs whose times overlap."""
    steps = np.diff(seconds)
    if len(steps) < 3 or max(np.mean(steps >= 0), np.mean(steps <= 0)) < 0.9:
        return  # in no order at all
    forward = seconds * (1 if np.mean(steps >= 0) >= 0.9 else -1)
    at = far_jump_back(forward)
    if at and forward[at:].max() > forward[:at].min():
        raise InputError(
            f"{table.path}, line {readings[at].line}: the time of {readings[at].tag!r:.40} jumps "
            "back. If the clock changed, export the times in UTC, or split the file there."
        )
