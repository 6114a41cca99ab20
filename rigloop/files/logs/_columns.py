"""The named columns of numbers in a log: a table, a MATLAB file, or rigloop's own history."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from rigloop._errors import InputError
from rigloop.files._table import Table, read_table
from rigloop.files.history.database import is_history, read_scans
from rigloop.files.logs._cells import BLANK, NO_READING, Column, column_of, is_value
from rigloop.files.logs._historians import tagged_columns
from rigloop.files.logs._labview import is_labview, labview_columns
from rigloop.files.logs._matlab import read_vectors
from rigloop.files.logs._quality import with_qualities
from rigloop.files.logs._recorded import exported_columns, is_export, loop_columns
from rigloop.files.logs._times import is_stamp
from rigloop.files.logs.names import column_names
from rigloop.identification.samples import MIN_SAMPLES

_LABELLED = re.compile(
    r"(?:([^\W\d][\w ]{0,30})[:=] ?)?([-+]?\d[\d.,]{0,30}) ?([^\d\s.,-]\S{0,9})?"
)


def read_columns(
    path: Path, *, loops: Sequence[str] = (), sheet: str | None = None
) -> list[Column]:
    """Every column in the file's order, so that a user's column number is an index plus 1."""
    if path.is_dir() or is_history(path):
        return loop_columns(path, read_scans(path, loops), loops)
    if path.suffix.casefold() == ".mat":
        columns = [Column(name, values) for name, values in read_vectors(path)]
    else:
        table = read_table(path, sheet=sheet)
        if is_export(table):
            columns, lost = exported_columns(table, loops)
            return list(map(_without_fault_codes, _with_left_out(columns, table, lost)))
        if is_labview(table):
            columns = labview_columns(table)
        else:
            columns = tagged_columns(table) or _table_columns(_by_sample(table))
    if loops:
        raise InputError(
            f"{path}: `loops=` is for rigloop's history. Use `inputs=` and `outputs=`."
        )
    return list(map(_without_fault_codes, columns))


def _without_fault_codes(column: Column) -> Column:
    codes = abs(column.values) >= NO_READING
    if not codes.any():
        return column
    warning = (
        f"{column.name!r:.40} holds {column.values[codes][0]:g}, which is taken as a code for no "
        f"reading. Such cells were skipped: {codes.sum()} in all."
    )
    return column.warned(np.where(codes, np.nan, column.values), warning)


def _by_sample(table: Table) -> Table:
    """The table with a row for each sample, and a heading for its first column."""
    rows = table.rows
    if len(rows) < MIN_SAMPLES and min(map(len, rows)) > 2 * MIN_SAMPLES:  # a row for each signal
        rows = [list(cells) for cells in zip_longest(*rows, fillvalue="") if any(cells)]
        return replace(table, rows=rows, lines=[table.lines[0]] * len(rows))
    if len(rows) < 3:
        return table
    header, first, second = rows[:3]
    if len(header) + 1 == len(first) == len(second) > 2 and not is_value(table, header[0]):
        if is_stamp(first[0]) and is_stamp(first[1]):  # a space has split the date from its time
            return replace(table, rows=[["date", *header], *rows[1:]])
        if (first[0], second[0]) == ("1", "2") and "." in "".join(first):  # R's row numbers
            return replace(table, rows=[["row", *header], *rows[1:]])
    return table


def _table_columns(table: Table) -> list[Column]:
    def is_data(row: list[str]) -> bool:
        filled = [cell for cell in row if not BLANK.fullmatch(cell)]
        read = _count_readable(table, filled)
        return read > 0 and read >= min(needed, len(filled)) and not row[0].startswith(("#", "%"))

    rows = table.rows
    labels = _take_labels(table)
    sample = rows[:: max(1, len(rows) // 100)]
    # The usual row has `width` cells, and `needed` of them hold a number or a time.
    needed = max(1, int(np.median([_count_readable(table, row) for row in sample])))
    width = Counter(map(len, sample)).most_common(1)[0][0]
    full = (
        at
        for at, row in enumerate(rows)
        if is_data(row)
        and 2 * sum(map(bool, row)) > needed
        and all(map(is_data, rows[at : at + 2]))
    )
    if (first := next(full, None)) is None:
        raise InputError(f"{table.path}: no rows of numbers. Check that it is the right file.")
    if _is_numbered_header(table, first, width):
        first += 1
    # A damaged second sample must not turn the first into the header.
    above = "".join(rows[first - 1])
    if first > 1 and len(rows[first - 2]) == width and is_data(rows[first - 2]):
        is_mostly_digits = 2 * sum(map(str.isdigit, above)) > sum(map(str.isalnum, above))
        first -= 2 if is_mostly_digits else 0
    while first and _is_flawed_sample(table, first - 1, width, needed):
        first -= 1
    last = next(at for at in range(len(rows), 0, -1) if is_data(rows[at - 1]))
    names = column_names(rows[max(0, first - 3) : first], width, needed, spaced=table.spaced)
    body = _aligned(table, rows[first:last], width, len(rows[first - 1]) if first else 0)
    cells = [[row[k] if k < len(row) else "" for row in body] for k in range(len(names))]
    columns, lines = [], table.lines[first:last]
    for k, heading in enumerate(names):
        label, unit = labels.get(k, (None, None))
        name = label if label and heading == f"column {k + 1}" else heading
        name += f" ({unit})" if unit and "(" not in name and "[" not in name else ""
        columns.append(column_of(table, name, cells[k], lines))
    columns = with_qualities(columns, cells, lines)
    return _with_left_out(_dates_joined(columns), table, range(last, len(rows)))


def _count_readable(table: Table, cells: list[str]) -> int:
    return sum(is_value(table, cell) for cell in cells)


def _with_left_out(columns: list[Column], table: Table, places: Iterable[int]) -> list[Column]:
    """The columns, with a warning of the rows at `places`, unless those are comments."""
    lost = [at for at in places if not table.rows[at][0].startswith(("#", "%", "```"))]
    if not lost:
        return columns
    more = f" and {len(lost) - 1} more" if lost[1:] else ""
    text = " ".join(filter(None, table.rows[lost[0]]))[:60]
    warning = f"Left out line {table.lines[lost[0]]}{more}, which is not a whole sample: {text!r}."
    return [replace(column, warnings=(warning,)) for column in columns]


def _take_labels(table: Table) -> dict[int, tuple[str | None, ...]]:
    """Cut a column of "level=12.5" or "12.5 cm" down to its numbers. Gives its label and unit."""
    sample = table.rows[:: max(1, len(table.rows) // 50)]
    seen = Counter(
        (k, found.group(1, 3))
        for row in sample
        for k, cell in enumerate(row)
        if table.number(cell) is None and (found := _LABELLED.fullmatch(cell))
    )
    labels = {k: pair for (k, pair), n in seen.items() if 2 * n > len(sample) and any(pair)}
    for k, pair in labels.items():
        for row in table.rows:
            found = _LABELLED.fullmatch(row[k]) if k < len(row) else None
            if found and found.group(1, 3) == pair:
                row[k] = found[2]
    return labels


def _is_flawed_sample(table: Table, at: int, width: int, needed: int) -> bool:
    """A first sample with one bad cell, which must not pass for the header."""
    row = table.rows[at]
    read = _count_readable(table, row)
    # "time,1,2" is a header, unless a full row stands above it.
    headed = at > 0 and sum(map(bool, table.rows[at - 1])) == width
    return len(row) == width and (headed or row[0][:1].isdigit()) and 0 < read == needed - 1


def _aligned(table: Table, rows: list[list[str]], width: int, headings: int) -> list[list[str]]:
    """Marks rows with too many or too few cells as unreadable: their columns may be shifted."""
    widest = max(width, headings)
    # Some loggers leave off empty cells at the end, but then many rows are short.
    least = width if sum(len(row) < width for row in rows) <= max(1, len(rows) // 100) else 0
    return [
        ["?"] * width
        if (len(row) < least and not row[0].startswith(("#", "%")))
        or (len(row) > widest and table.number(row[widest]) is not None)
        else row
        for row in rows
    ]


def _is_numbered_header(table: Table, at: int, width: int) -> bool:
    """Whether the first row of numbers is a header, and not a sample."""
    row, following = table.rows[at], table.rows[at + 1 : at + 2]
    # pandas heads unnamed columns 0, 1, 2. A sample of those values would be like the next one.
    counting = [[str(k + base) for k in range(width)] for base in (0, 1)]
    if row in counting and width > 1 and following and following[0][1:] != row[1:]:
        return True
    # Channel numbers, such as 101, 102, 103, stand above a first column that rises from far below.
    firsts = [table.number(row[0]) for row in table.rows[at : at + 6]]
    times = [time for time in firsts if time is not None]
    if at or len(times) < 6 or not all(cell.isdecimal() for cell in table.rows[0]):
        return False
    return times[1:] == sorted(set(times[1:])) and times[0] > 2 * times[5] > 0


def _dates_joined(columns: list[Column]) -> list[Column]:
    """Where one column has dates and another clock times, each gets the date and the time."""
    stamped = [(k, column.stamps) for k, column in enumerate(columns) if column.stamps]
    if len(stamped) == 2:
        (_, dates), (_, clocks) = sorted(stamped, key=lambda item: ":" in item[1][0])
        if ":" not in dates[0] and ":" in clocks[0]:
            cells = [f"{day} {clock}" for day, clock in zip(dates, clocks, strict=True)]
            for k, _ in stamped:
                columns[k] = replace(columns[k], stamps=cells)
    return columns
