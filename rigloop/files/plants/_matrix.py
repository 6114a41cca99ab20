"""A bare matrix, from CSV, text or a spreadsheet, with or without names."""

import re
from dataclasses import dataclass
from pathlib import Path

from rigloop._errors import InputError
from rigloop.control.linear.transfer import MAX_CHANNELS, Transfer
from rigloop.files._table import Table, read_table
from rigloop.files.plants.plant import Plant, PlantProblem
from rigloop.files.text import decode, read_bytes

MAX_MATRIX_BYTES = 4_000_000
_MOST_ROWS = 10 * MAX_CHANNELS  # with titles and notes

# Meant as a number or an expression, even if mistyped, so that it is never taken for a name.
_VALUE = re.compile(
    r"(?=.*\d|.*\()(?:[-+\u2212\u2013(]|[.,]?\d|exp\b|e\^|s\s*[-+*/^])(?:exp|[es]|[\W\d_\u00b2\u00b3])*",
    re.IGNORECASE,
)
_NO_NUMBER = re.compile(
    r"[-+]?(nan|inf|infinity)|n/a|##+|#[¡¿]?[^\W\d][\w/.]*[!?]?|err:\d+", re.IGNORECASE
)
_ENDS_AS_DATA = re.compile(r"[-+]?[.,]?\d\S* [-+]?\d*[.,]?\d+")
_COMMENT = re.compile(r"(#|%|//)(\s|$|[a-z]|[A-Z][a-z])")
_LITERAL = re.compile(r"\s*(?:\w+\s*=\s*)?(?:[\w.]*array\()?(\[[-+\d\s.,;eE\[\]]*\])\)?[\s;]*")


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]

    @property
    def is_data(self) -> bool:
        """A title may hold a number, but a row of data has one first or second."""
        filled = [cell for cell in self.cells if cell]
        return any(_VALUE.fullmatch(cell) for cell in filled[:2]) or (
            2 * sum(bool(_VALUE.fullmatch(cell)) for cell in filled) >= len(filled)
        )


def read_matrix(path: Path) -> Plant:
    """A row of names above the numbers labels the inputs, and a column before them the outputs."""
    table = _literal(path) or read_table(path, max_bytes=MAX_MATRIX_BYTES)
    if len(table.rows) > _MOST_ROWS:
        raise InputError(
            f"{path}: has {len(table.rows)} rows, and a gain matrix at most {MAX_CHANNELS}. "
            "If it is a log, fit it with `rigloop identify steps` first."
        )
    above, body = _split(path, _rows(table))
    if _numbers_the_columns(body):
        above, body = [body[0]], body[1:]
    if len(body) > 1 and body[-1].cells[0].casefold() in ("total", "sum"):
        raise InputError(
            f"{path}, line {body[-1].line}: {body[-1].cells[0]!r} may be a sum of the rows above. "
            "Remove it, or give that output a fuller name."
        )
    width = max(len(row.cells) for row in body)
    labelled = _has_labels(body) or (bool(above) and _numbers_the_rows(body, above[-1], width))
    gains = [
        [_element(table, row, column, width) for column in range(labelled, width)] for row in body
    ]
    outputs = [row.cells[0] for row in body] if labelled else None
    try:
        return Plant(gains, inputs=_input_names(above, width, labelled), outputs=outputs)
    except PlantProblem as problem:
        raise InputError(f"{path}: {problem}") from None


def _literal(path: Path) -> Table | None:
    """A matrix as MATLAB or numpy print it."""
    content = read_bytes(path, MAX_MATRIX_BYTES)
    if content.startswith((b"PK", b"\xd0\xcf")):  # a workbook
        return None
    if not (found := _LITERAL.fullmatch(decode(content, path).strip())):
        return None
    if found[1].count("[") != found[1].count("]"):
        raise InputError(f"{path}: its square brackets do not pair up. Add or remove one.")
    nested = found[1].count("[") > 1
    parts = re.split(r"[;\]]" if nested else r"[;\n\]]", found[1])
    rows = [cells for part in parts if (cells := re.findall(r"[^\s,;\[]+", part))]
    return Table(path, rows, list(range(1, len(rows) + 1))) if rows else None


def _rows(table: Table) -> list[_Row]:
    """Without comments, the empty margin on the left, and empty cells on the right."""
    rows = []
    for line, cells in zip(table.lines, table.rows, strict=True):
        if not _COMMENT.match(cells[0]):
            last = max(at for at, cell in enumerate(cells) if cell)
            rows.append(_Row(line, cells[: last + 1]))
    firsts = (next(at for at, cell in enumerate(r.cells) if cell) for r in rows if r.is_data)
    margin = min(firsts, default=0)
    return [_Row(row.line, row.cells[margin:]) for row in rows if any(row.cells[margin:])]


def _split(path: Path, rows: list[_Row]) -> tuple[list[_Row], list[_Row]]:
    """The rows above the numbers, and the numbers. A note below them is dropped."""
    data = [at for at, row in enumerate(rows) if row.is_data]
    if not data:
        raise InputError(
            f"{path}: holds no matrix. Give rows of numbers, one for each output, or a plant "
            "file named .toml."
        )
    end = data[-1] + 1
    while end < len(rows) and (_has_error(rows[end]) or _is_spoilt(rows[end], rows[end - 1])):
        end += 1
    if data[0] > 1 and _is_spoilt(rows[data[0] - 1], rows[data[0]], rows[data[0] - 2]):
        data[0] -= 1
    above = rows[: data[0]]
    start = next((at for at, r in enumerate(above) if _has_error(r)), data[0])
    for row in rows[:start] + rows[end:]:
        last = " ".join(" ".join(row.cells).split()[-2:])[:200]
        if _ENDS_AS_DATA.fullmatch(last) and re.search(r"[.,]\d", last):
            raise InputError(
                f"{path}, line {row.line}: ends in numbers, but is not like the other rows. "
                "Check the separators in every row, or start the line with # if it is a note."
            )
    return rows[:start], rows[start:end]


def _has_error(row: _Row) -> bool:
    """Such as #DIV/0!, which a spreadsheet leaves in place of a number. "#in" may be a name."""
    errors = (cell for cell in row.cells if _NO_NUMBER.fullmatch(cell))
    return any(not cell.startswith("#") or cell == cell.upper() for cell in errors)


def _is_spoilt(row: _Row, data: _Row, header: _Row | None = None) -> bool:
    """A row of the matrix with too few numbers to pass for one, beside a row of `data`."""
    headed = header is None or len(header.cells) >= max(len(data.cells) - 1, 2)
    numbers = any(map(_VALUE.fullmatch, row.cells))
    return headed and numbers and bool(row.cells[0]) and len(row.cells) == len(data.cells)


def _counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    whole = [cell.removesuffix(".0") for cell in cells]
    return len(cells) > 1 and any(
        whole == [str(start + at) for at in range(len(cells))] for start in starts
    )


def _numbers_the_columns(body: list[_Row]) -> bool:
    """As pandas writes a matrix without names: under 0, 1, 2, with or without an empty corner."""
    first = body[0].cells
    if first[0]:
        return _counts(first, (0,)) and len(body) == len(first) + 1 and "." not in "".join(first)
    return _counts(first[1:]) and len(body) > 1


def _has_labels(body: list[_Row]) -> bool:
    firsts = (row.cells[0] for row in body)
    return not any(_VALUE.fullmatch(cell) or _NO_NUMBER.fullmatch(cell) for cell in firsts)


def _numbers_the_rows(body: list[_Row], header: _Row, width: int) -> bool:
    corner = header.cells[0]
    unnamed = not corner or len(header.cells) < width
    return _counts([row.cells[0] for row in body]) and (
        unnamed or bool(re.fullmatch(r"(?i)outputs?|loop|row|index|no\.?|#|cv|y", corner))
    )


def _element(table: Table, row: _Row, column: int, width: int) -> Transfer:
    place = f"{table.path}, line {row.line}, column {column + 1}"
    cell = row.cells[column] if column < len(row.cells) else ""
    if not cell:
        raise InputError(
            f"{place}: is empty, and the longest row has {width} cells. Write 0 for no effect, "
            "and check the separators and decimal marks."
        )
    if re.search(r"\d\s+\d", cell) and not re.fullmatch(r"\W?\d{1,3}(\s\d{3})+([.,]\d+)?", cell):
        raise InputError(f"{place}: {cell!r:.40} is several numbers. Use one kind of separator.")
    if re.fullmatch(r"\(\s*[\d.,]+\s*\)", cell):  # an accountant's minus sign, or just brackets
        size = cell[1:-1].strip()[:40]
        raise InputError(f"{place}: ({size}) is ambiguous. Write -{size} or {size}.")
    if (number := table.number(cell)) is not None:
        return Transfer(number)
    if not _VALUE.fullmatch(cell):
        raise InputError(
            f"{place}: {cell!r:.40} is not a number. Give gains without units, and a name to "
            "every row or to none."
        )
    try:
        return Transfer(cell)
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None


def _input_names(above: list[_Row], width: int, labelled: bool) -> list[str] | None:
    """The nearest row above with a name for each column, that is not one of units."""
    count = width - labelled
    for row in reversed(above):
        names = row.cells[-count:]
        are_units = all(name.startswith(("(", "[")) for name in names)
        fits = count <= len(row.cells) <= width
        if fits and all(names) and len(set(names)) == count and not are_units:
            return names
    return None
