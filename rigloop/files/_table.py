"""The grid of cells in a CSV, text or spreadsheet file, with separator and decimal mark found."""

import csv
import io
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from rigloop._errors import InputError, suggest
from rigloop.files.text import decode, read_bytes

MAX_TABLE_BYTES = 200_000_000
MAX_COLUMNS = 2000
_SPREADSHEET_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAMPLED_LINES = 200
_SPELLING = str.maketrans(
    {"\u2212": "-", "\u2013": "-"} | dict.fromkeys("\xa0\u2009\u202f'\u2019_", " ")
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
# Only before three digits is a space a thousands mark: "12 5" is two numbers run together.
_SPACING = re.compile(r"(?<=\d) (?=\d{3}(?!\d))|(?<=^[-+]) ")
_FRACTION = re.compile(r"(?:\D{1,30}[:=] ?)?([-+\u2212]?[\d.,]{0,30}([.,])\d+(?:[eE][-+]?\d+)?)\D*")
_FORTRAN = re.compile(r"(?<=\d)[dD](?=[-+]\d+$)")
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_WORD = re.compile(r'"([^"]*)"|(\S+)')


@dataclass(frozen=True)
class Table:
    """Trimmed cells, without empty rows. `lines[i]` is the 1-based line or row of `rows[i]`."""

    path: Path
    rows: list[list[str]]
    lines: list[int]
    decimal: str = "."
    spaced: bool = False  # spaces separate the cells, so a name of two words may be two cells

    def number(self, cell: str) -> float | None:
        return parse_number(cell, self.decimal)


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The finite number in a cell, or None."""
    if decimal == "." and "_" not in cell:
        try:
            return value if math.isfinite(value := float(cell)) else None
        except ValueError:
            pass
    wide = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    text = _SPACING.sub("", wide.translate(_SPELLING).strip())
    text = _FORTRAN.sub("e", text)
    if text.endswith("-"):  # as some business systems write a negative number
        text = f"-{text[:-1]}"
    if _GROUPED[decimal].fullmatch(text):
        text = text.replace("," if decimal == "." else ".", "")
    try:
        return value if math.isfinite(value := float(text.replace(decimal, "."))) else None
    except ValueError:
        return None


def read_table(path: Path, *, sheet: str | None = None, max_bytes: int = MAX_TABLE_BYTES) -> Table:
    """The cells of a text file, or of a workbook's named or fullest sheet."""
    content = read_bytes(path, max_bytes)
    spreadsheet = content.startswith(_SPREADSHEET_MAGIC)
    if spreadsheet:
        cells, separator = _sheet_cells(content, path, sheet), ""
    else:
        cells, separator = _text_cells(content, path)
    lines = [at for at, row in enumerate(cells, 1) if any(row)]
    rows = [cells[at - 1] for at in lines]
    if not rows:
        raise InputError(f"{path}: is empty. Check that it is the right file.")
    if max(map(len, rows)) > MAX_COLUMNS:
        raise InputError(f"{path}: has over {MAX_COLUMNS} columns, the limit. Keep those needed.")
    return Table(path, rows, lines, "." if spreadsheet else _decimal_mark(rows), separator == " ")


def _sheet_cells(content: bytes, path: Path, sheet: str | None) -> list[list[str]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{path}: no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        sheets = [book.get_sheet_by_name(name) for name in ([sheet] if sheet else book.sheet_names)]
        if not sheets:
            raise InputError(f"{path}: has no sheet that can be read. Save it again, or as CSV.")
        rows = max(sheets, key=lambda s: s.height * s.width).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(f"{path}: not a readable workbook ({error}). Save it as CSV.") from None
    # Numbers stored as text keep the typist's decimal mark.
    decimal = _decimal_mark([[c.strip() for c in row if isinstance(c, str)] for row in rows])
    return [[_sheet_text(cell, decimal) for cell in row] for row in rows]


def _sheet_text(cell: object, decimal: str) -> str:
    text = str(cell).strip()
    if isinstance(cell, str) and decimal == "," and ("," in text or "." in text):
        number = parse_number(text, decimal)
        return text if number is None else str(number)
    return text


def _text_cells(content: bytes, path: Path) -> tuple[list[list[str]], str]:
    """The cells of each line, and the separator."""
    if b"\0" not in content[:100]:  # a logger that loses power leaves a block of zeros
        content = re.sub(rb"\0{8,}", b"?", content)
    lines = _unbroken(decode(content, path).split("\n"))
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's hint
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator([line for line in lines if line.strip()])
    if re.match(r"[\d:.]+ -> ", lines[len(lines) // 2]):  # the Arduino serial monitor's clock
        lines = [line.replace(" -> ", separator, 1) for line in lines]
    try:
        cells = [_split(line, separator) for line in lines]
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). Save it as CSV.") from None
    if separator == " ":  # in aligned columns, a single space is part of a name
        widths = Counter(len(row) for row in cells if row)
        width = max(widths, key=widths.__getitem__, default=0)
        for at, line in enumerate(lines[:_SAMPLED_LINES]):
            names = re.split(r"\s{2,}", line.lstrip("#%").strip())
            if len(cells[at]) > len(names) == width and not re.match(r"\W*\d", line):
                cells[at] = names
    return cells, separator


def _unbroken(lines: list[str]) -> list[str]:
    """Join the lines of a quoted name that has line breaks in it. Line numbers stay."""
    for at in range(min(len(lines), _SAMPLED_LINES)):
        if lines[at].count('"') % 2 and _OPEN_QUOTE.search(lines[at][-200:]):
            for end in range(at + 2, min(len(lines), at + 30) + 1):
                if lines[end - 1].count('"') % 2:
                    lines[at:end] = [" ".join(lines[at:end])] + [""] * (end - at - 1)
                    break
    return lines


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    if line.count('"') < 2:  # a quote that is never closed must not swallow the row
        return [cell.strip() for cell in line.split(separator)]
    return [c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _separator(lines: list[str]) -> str:
    lines = lines[:: max(1, len(lines) // _SAMPLED_LINES)]
    if _is_one_column_of_decimals(lines):
        return ";"
    lines = [line for line in lines if re.search(r"\d", line) and line[0] != "#"] or lines
    for mark in "\t;|":
        marked = sum(mark in line for line in lines)
        if 2 * marked > len(lines) or (marked, len(lines)) == (2, 4):  # two rows, with two notes
            return mark
    commas = [line for line in lines if "," in line]
    if not commas:
        return " "
    # "1,5 2,5" is two numbers with decimal commas; "1, 5" and "1,5,2" are not.
    spaced = re.compile(r"(?<![,\s])\s+(?![,\s])")
    words = [spaced.split(line.strip()) for line in commas]
    decimals = sum(
        len(row) > 1
        and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", w) for w in row if "," in w)
        for row in words
    )
    return " " if 2 * decimals > len(commas) or 4 * len(commas) < len(lines) else ","


def _is_one_column_of_decimals(lines: list[str]) -> bool:
    """Readings such as 15,25 under one name, which are not a rising time and a whole number."""
    pairs = [re.fullmatch(r"(-?\d{1,9})(,\d+)?", line.strip()) for line in lines[1:]]
    if len(pairs) < 12 or not all(pairs):
        return False
    wholes = [int(pair[1]) for pair in pairs if pair]
    padded = any(re.search(r",0\d", line) for line in lines[1:])
    return (padded or "," not in lines[0]) and wholes != sorted(wholes)


def _decimal_mark(rows: list[list[str]]) -> str:
    """By majority. A cell such as 1,250 is ambiguous, and counts only if all cells are."""
    sure: Counter[str] = Counter()
    unsure: Counter[str] = Counter()
    for row in rows[:: max(1, len(rows) // (10 * _SAMPLED_LINES))]:
        for cell in row:
            if (found := _FRACTION.fullmatch(cell)) and found[1].count(mark := found[2]) == 1:
                grouped = _GROUPED["," if mark == "." else "."].fullmatch(found[1])
                (unsure if grouped else sure)[mark] += 1
    votes = sure or unsure
    return "," if votes[","] > votes["."] else "."
