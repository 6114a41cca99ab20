"""Exports with a row for each tag and time: historians, WinCC, InfluxDB and Home Assistant."""

import re
import unicodedata
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from rigloop.files._table import MAX_COLUMNS, Table
from rigloop.files.logs import _quality
from rigloop.files.logs._cells import Column, is_value
from rigloop.files.logs._readings import Reading, spread
from rigloop.files.logs._times import is_stamp
from rigloop.files.logs.names import roles_of
from rigloop.identification.samples import MIN_SAMPLES

_TITLE_ROWS = 30
# Headings, in lower case and without spaces, underscores or units.
_TIME = re.compile(
    r"(date|local|utc|source|event)?time(stamp|string)?(utc)?|tstamp|ts|t|last(changed|updated)"
    r"|dateandtime|zeit(stempel)?"
)
_VALUE = re.compile(r"(var|tag|real|float|process)?val(ue)?|state|wert|valeur|valor")
_TAG = re.compile(
    r"(tag|var|variable|point|item|signal|sensor|channel|value|entity|node)(name|id|index|path)"
    r"|tags?|variable|point|item|signal|sensor|channel|entity|name|topic|metric|field|measurement"
)
_FLUX_OWN = {"", "result", "table", "start", "stop", "time", "value"}
_NOTES = ("#group", "#datatype", "#default", "# ", "```")
_WINCC_TICK = 0.0864  # s: Time_ms counts millionths of a day
# The states of a switch, qualities, and readings with a unit or a label.
_NO_TAG = re.compile(
    r"(?i)|on|off|true|false|open|closed?|shut|high|low|good|bad|(.{1,30}(=|: ) ?)?[-+]?[\d.,]+\D*"
)


class _Layout(NamedTuple):
    """Column numbers, from 0."""

    width: int
    time: int
    value: int
    tags: list[int]
    qualities: list[int]
    header: list[str]

    def place(self, *headings: str) -> int | None:
        return next((k for k, cell in enumerate(self.header) if _plain(cell) in headings), None)


class _Entry(NamedTuple):
    line: int
    row: list[str]
    layout: _Layout


def tagged_columns(table: Table) -> list[Column] | None:
    """The time and a column for each tag, or None if the table is not such an export."""
    if not (found := _by_headings(table) or _by_contents(table)):
        return _paired_columns(table)
    entries, damaged = _entries(table, *found)
    if not entries:
        return None
    clock, times = _times(table, entries)
    readings = zip(entries, times, _tags(entries), _values(entries), strict=True)
    return spread(table, clock, [Reading(e.line, *rest) for e, *rest in readings], damaged)


def _plain(heading: str) -> str:
    return re.sub(r"[\[(].*|[\W_]", "", heading[:100].casefold())


def _layout_of(header: list[str]) -> _Layout | None:
    words = list(map(_plain, header))
    times, values, tags = (
        [k for k, word in enumerate(words) if pattern.fullmatch(word)]
        for pattern in (_TIME, _VALUE, _TAG)
    )
    qualities = [k for k, word in enumerate(words) if _quality.HEADING.fullmatch(word)]
    if "_value" in header:  # any other column of InfluxDB's may tell its series apart
        tags, qualities = [k for k, word in enumerate(words) if word not in _FLUX_OWN], []
    used = {*times, *values, *tags, *qualities}
    others = (cell for k, cell in enumerate(header) if k not in used)
    if not (times and values and tags) or any({"input", "output"} & {*roles_of(c)} for c in others):
        return None
    value = min(values, key=lambda k: words[k] == "state")
    return _Layout(len(header), times[0], value, tags, qualities, header)


def _by_headings(table: Table) -> tuple[int, _Layout] | None:
    """The first row of readings, and the layout, if headings name a time, a tag and a value."""
    for at, row in enumerate(table.rows[:_TITLE_ROWS]):
        if layout := _layout_of(row):
            body = [r for r in table.rows[at + 1 : at + 200] if len(r) >= layout.width]
            # A `sensor` or a `measurement` may as well be a column of readings.
            named = "_value" in row or all(
                _plain(row[k]).endswith(("id", "index", "channel"))
                or 2 * sum(table.number(r[k]) is None for r in body) > len(body)
                for k in layout.tags
            )
            return (at + 1, layout) if named else None
    return None


def _by_contents(table: Table) -> tuple[int, _Layout] | None:
    """The same without known headings: two cells are values, and one takes turns among names."""
    for row in table.rows[len(table.rows) // 2 :][:3]:  # any one row may be damaged
        read = [k for k, cell in enumerate(row) if is_value(table, cell)]
        if len(read) == 2 < len(row):
            break
    else:
        return None
    width, (when, value) = len(row), sorted(read, key=lambda k: not is_stamp(row[k]))
    places = [at for at, r in enumerate(table.rows) if len(r) == width and is_value(table, r[when])]
    body = [table.rows[at] for at in places]
    times, others = len({row[when] for row in body}), [k for k in range(width) if k not in read]
    for tag in others:
        names = {row[tag] for row in body}
        few = 1 < len(names) <= min(MAX_COLUMNS, len(body) / MIN_SAMPLES)
        if not few or 2 * sum(bool(_NO_TAG.fullmatch(name)) for name in names) >= len(names):
            continue
        # A column of phases stays the same from one row to the next, and no time comes twice.
        mixed = sum(a[tag] != b[tag] for a, b in pairwise(body)) > 0.6 * len(body)
        roles = {role for name in names for role in roles_of(name)[:1]}
        shared = len({(row[when], row[tag]) for row in body}) >= 1.5 * times
        if mixed or shared or {"input", "output"} <= roles:
            above = table.rows[places[0] - 1] if places[0] else []
            header = above if len(above) == width else ["time"] * width
            return places[0], _Layout(width, when, value, [tag], sorted({*others} - {tag}), header)
    return None


def _entries(table: Table, first: int, layout: _Layout) -> tuple[list[_Entry], list[int]]:
    """The rows of readings, and the damaged lines. InfluxDB heads each of its tables anew."""
    entries, damaged = [], []
    for row, line in zip(table.rows[first:], table.lines[first:], strict=True):
        if row[0].startswith(_NOTES) or any(cell.startswith("$RT_") for cell in row):
            continue  # WinCC's marks, InfluxDB's annotations, and comments
        if layout.header[layout.time] in row and (another := _layout_of(row)):
            layout = another
        elif any(row[layout.width :]) or len(row) <= max(layout.time, layout.value, *layout.tags):
            damaged.append(line)
        else:
            entries.append(_Entry(line, row + [""] * (layout.width - len(row)), layout))
    return entries, damaged


def _times(table: Table, entries: list[_Entry]) -> tuple[str, list[str]]:
    """The time's heading and cells, with what other columns add to them."""
    layout = entries[0].layout
    clock, cells = layout.header[layout.time], [e.row[e.layout.time] for e in entries]
    if any(entry.layout.header != layout.header for entry in entries):
        return clock, cells
    if (k := layout.place("timems")) is not None:
        ticks = [tick for e in entries if (tick := table.number(e.row[k])) is not None]
        if len(ticks) == len(cells) and len({*ticks}) >= len({*cells}):  # not rounded by Excel
            first = min(ticks)
            seconds = (f"{(tick - first) * _WINCC_TICK:.3f}" for tick in ticks)
            return f"{clock} (s)", [cell.replace(".", table.decimal) for cell in seconds]
    if (k := layout.place("date", "datum")) is not None:
        joined = [f"{entry.row[k]} {cell}" for entry, cell in zip(entries, cells, strict=True)]
        cells = joined if is_stamp(joined[0]) else cells
    if (k := layout.place("millitm", "ms", "millisecond", "milliseconds")) is not None:
        cells = [
            re.sub(r"(:\d\d:\d\d)(?![.,\d])", rf"\1.{int(e.row[k]):03}", cell)
            if re.fullmatch("[0-9]{1,3}", e.row[k])
            else cell
            for e, cell in zip(entries, cells, strict=True)
        ]
    return clock, cells


def _tags(entries: list[_Entry]) -> list[str]:
    """Each reading's name, from as few of the tag columns as tell the series apart."""
    keys = [tuple((e.layout.header[k], e.row[k]) for k in e.layout.tags) for e in entries]
    series = {key: dict(key) for key in keys}
    headings = list(dict.fromkeys(heading for key in series for heading, _ in key))

    def names(used: list[str]) -> dict[object, str]:
        return {k: ".".join(filter(None, map(parts.get, used))) for k, parts in series.items()}

    for heading in reversed(headings):
        fewer = [other for other in headings if other != heading]
        if len({*names(fewer).values()} - {""}) == len(series):
            headings = fewer
    chosen = names(headings)
    return _respelt([chosen[key] or "unnamed" for key in keys])


def _respelt(tags: list[str]) -> list[str]:
    """A rare spelling of a tag, as in a row that was typed by hand, becomes the usual one."""
    counts = Counter(tags)
    folded = {tag: unicodedata.normalize("NFKC", tag).casefold().rstrip(".") for tag in counts}
    usual = {folded[tag]: tag for tag in sorted(counts, key=counts.__getitem__)}
    rare = {t: usual[f] for t, f in folded.items() if 5 * counts[t] < counts[usual[f]]}
    return [rare.get(tag, tag) for tag in tags]


def _values(entries: list[_Entry]) -> list[str]:
    values = [entry.row[entry.layout.value] for entry in entries]
    layout = entries[0].layout
    for k in layout.qualities:
        cells = [entry.row[k] if k in entry.layout.qualities else "" for entry in entries]
        bad = _quality.bad_qualities(layout.header[k], cells)
        values = ["?" if cell in bad else value for cell, value in zip(cells, values, strict=True)]
    return values


def _paired_columns(table: Table) -> list[Column] | None:
    """A trend's export, in which each signal has a column of times before it."""
    for at, row in enumerate(table.rows[:_TITLE_ROWS]):
        header = row if row[-1] else row[:-1]
        timed = ["time" in roles_of(cell) for cell in header[:100]]
        if len(header) < 4 or timed != [True, False] * (len(header) // 2):
            continue
        names = [re.sub(r"(?i)[ _.]ValueY?$", "", cell) for cell in header[1::2]]
        body = list(zip(table.rows[at + 1 :], table.lines[at + 1 :], strict=True))
        distinct = len({*names}) == len(names)
        if distinct and body and all(map(is_stamp, body[0][0][: len(header) : 2])):
            readings = [
                Reading(line, time, name, value)
                for cells, line in body
                for name, time, value in zip(names, cells[::2], cells[1::2], strict=False)
                if time
            ]
            return spread(table, header[0], readings)
    return None
