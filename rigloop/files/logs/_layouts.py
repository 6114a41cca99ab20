"""Logs that are not laid out as a row for each sample and a name for each column."""

from dataclasses import replace
from itertools import zip_longest

from rigloop.files._table import Table
from rigloop.files.logs._cells import is_value
from rigloop.files.logs._times import is_stamp
from rigloop.identification.samples import MIN_SAMPLES


def by_sample(table: Table) -> Table:
    """The table with a row for each sample."""
    if len(table.rows) < MIN_SAMPLES and min(map(len, table.rows)) > 2 * MIN_SAMPLES:
        rows = [list(cells) for cells in zip_longest(*table.rows, fillvalue="") if any(cells)]
        return replace(table, rows=rows, lines=[table.lines[0]] * len(rows))
    return _with_corner(table)


def _with_corner(table: Table) -> Table:
    """Adds a heading where the first column has none.

    R gives none to its row numbers. Where spaces separate the cells, a date and its time are two.
    """
    if len(table.rows) < 3:
        return table
    header, first, second = table.rows[:3]
    if len(header) + 1 == len(first) == len(second) > 2 and not is_value(table, header[0]):
        if is_stamp(first[0]) and is_stamp(first[1]):
            return replace(table, rows=[["date", *header], *table.rows[1:]])
        if (first[0], second[0]) == ("1", "2") and "." in "".join(first):
            return replace(table, rows=[["row", *header], *table.rows[1:]])
    return table
