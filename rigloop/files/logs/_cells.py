"""A column of a log, and how cells of text become one."""

import re
from dataclasses import dataclass, replace

import numpy as np

from rigloop._errors import InputError
from rigloop.files._table import Table
from rigloop.files.logs._times import is_stamp, stamp_seconds
from rigloop.identification.samples import Floats

BLANK = re.compile(r"|-+|#.*|n/?a|[-+]?nan|null|none|[-+]?inf|bad|err(or)?", re.IGNORECASE)
NO_READING = 1e30  # instruments log a fault as 9.9e37, or as the largest float
_SWITCH = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}


@dataclass(frozen=True, eq=False)
class Column:
    """`values` has NaN for a gap. `role` is set where the file's format tells it.

    `stamps` holds the cells of a column of clock times, which are read only if it is chosen.
    """

    name: str
    values: Floats
    role: str = ""
    stamps: list[str] | None = None
    unread: tuple[int, ...] = ()  # the lines whose cell is no number
    warnings: tuple[str, ...] = ()

    @property
    def known(self) -> Floats:
        """The values without the gaps."""
        return self.values[np.isfinite(self.values)]

    def warned(self, values: Floats, warning: str) -> "Column":
        """The column with corrected values, and a warning that says so."""
        return replace(self, values=values, warnings=(*self.warnings, warning))


def column_of(table: Table, name: str, cells: list[str], lines: list[int]) -> Column:
    sample = cells[:: max(1, len(cells) // 20)]
    if 2 * sum(map(is_stamp, sample)) > len(sample):
        odd = (at for at, c in zip(lines, cells, strict=True) if c and not is_stamp(c))
        return Column(name, np.full(len(cells), np.nan), "time", cells, tuple(odd))
    numbers = [table.number(cell) for cell in cells]
    unread = []
    for at in [at for at, number in enumerate(numbers) if number is None]:
        numbers[at] = _SWITCH.get(cells[at].casefold())
        if numbers[at] is None and not BLANK.fullmatch(cells[at]):
            unread.append(lines[at])
    return Column(name, np.array(numbers, float), unread=tuple(unread))


def seconds_in(table: Table, clock: Column) -> Floats:
    """A column of times as numbers, where it holds dates or clock times."""
    try:
        return stamp_seconds(clock.stamps) if clock.stamps else clock.values
    except ValueError as error:
        raise InputError(f"{table.path}: column {clock.name!r}: {error}") from None


def is_value(table: Table, cell: str) -> bool:
    return table.number(cell) is not None or is_stamp(cell)
