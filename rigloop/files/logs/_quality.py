"""Quality codes, by which a historian says that a value is not to be used."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rigloop.files.logs._cells import Column

HEADING = re.compile(r"(?i)(opc[ _]?)?(quality|qualität|validity|status)([ _]?code)?")
_GOOD = re.compile(r"(?i)(0x0+ )?(good|ok|valid|gut)\b.*|good[a-z_]+")
_BAD = re.compile(r"(?i)(bad|uncertain|invalid|error|fail|stale|questionable|schlecht).*")
_OPC_CODES = {0, 1, 4, 8, 12, 16, 20, 24, 28, 32, 64, 68, 72, 76, 80, 84, 128, 192, 216, 1 << 31}


def with_qualities(columns: list[Column], cells: list[list[str]], lines: list[int]) -> list[Column]:
    """A quality column rules out values of the column that it names, or else of the one before."""
    stems = [_stem(column.name) for column in columns]
    for k, column in enumerate(columns[1:], 1):
        if not (found := HEADING.search(column.name)):
            continue
        stem = _stem(column.name.replace(found[0], ""))
        owner = stems.index(stem) if stem and stem in stems else k - 1
        # "Pump status" is no quality, and "steam quality" is a measurement.
        coded = "status" not in found[0].casefold() and (not stem or stem in stems)
        if _is_quality(cells[k], coded=coded):
            marks = bad_qualities(column.name, cells[k])
            bad = np.array([cell in marks for cell in cells[k]])
            unread = sorted({*columns[owner].unread, *np.array(lines)[bad].tolist()})
            values = np.where(bad, np.nan, columns[owner].values)
            columns[owner] = replace(columns[owner], values=values, unread=tuple(unread))
            columns[k] = replace(column, role="quality")
    return columns


def _stem(name: str) -> str:
    return re.sub(r"[\[(].*|value|[\W_]", "", name.casefold())


def _is_quality(cells: Sequence[str], *, coded: bool) -> bool:
    """Whether the cells are words such as Good and Bad, or if `coded`, their usual numbers."""
    kinds = set(cells) - {""}
    if any(map(_GOOD.fullmatch, kinds)):
        return all(_GOOD.fullmatch(kind) or _BAD.fullmatch(kind) for kind in kinds)
    return coded and bool(kinds) and {_code(kind) for kind in kinds} <= _OPC_CODES


def bad_qualities(heading: str, cells: Sequence[str]) -> set[str]:
    """Those of the cells that mark a value as bad or uncertain.

    WinCC's Validity is good at 1, and OPC DA's quality from 128 up. Elsewhere 0 may be good or
    bad, so the commonest code is taken as good.
    """
    counts = Counter(cells)
    codes = {cell: code for cell in counts if (code := _code(cell)) is not None}
    if "validity" in heading.casefold():
        good = {1}
    elif any(128 <= code < 256 for code in codes.values()):
        good = set(range(128, 256))
    else:
        good = {codes[max(codes, key=counts.__getitem__)]} if codes else set()
    return {
        cell for cell in counts if _BAD.fullmatch(cell) or codes.get(cell, -1) not in {-1, *good}
    }


def _code(cell: str) -> int | None:
    found = re.fullmatch(r"(?i)(0x[\da-f]{1,8})|(\d{1,10})([.,]0+)?", cell)
    return found and (int(found[1], 16) if found[1] else int(found[2]))
