"""How every command prints: results on standard output, messages and progress on standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from rigloop._errors import for_user
from rigloop.files.reports.page import cell_text
from rigloop.files.strict_json import json_ready

_PIPE_WIDTH = 200


def console(*, stderr: bool = False) -> Console:
    """A console that reads no markup in users' text, and does not squeeze tables in a pipe."""
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else _PIPE_WIDTH
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def print_text(text: str = "", end: str = "\n") -> None:
    """A result. It is flushed, so that it keeps its place among the messages."""
    print(for_user(text), end=end, flush=True)


def note(message: str) -> None:
    print(for_user(message), file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        note(f"warning: {message}")


def confirmed(question: str) -> bool:
    """Only a user at a terminal can say yes."""
    if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        with suppress(typer.Abort):
            return typer.confirm(question, err=True)
    return False


def make_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*(cell_text(cell) for cell in row))
    return table


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    if title:
        print_text(title)
    console().print(make_table(header, rows))
    print()


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(json_ready(result, for_user), allow_nan=False))


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float, str], None]]:
    """Yields `report(fraction_done, detail)`. Without a terminal, each tenth is a plain line."""
    if not sys.stderr.isatty():
        tenths_shown = 0

        def report_line(fraction: float, detail: str) -> None:
            nonlocal tenths_shown
            if tenths_shown < int(10 * fraction) < 10:
                tenths_shown = int(10 * fraction)
                note(f"{title}: {fraction:.0%} {detail}".rstrip())

        yield report_line
        return

    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    detail_column = TextColumn("{task.description}", markup=False)
    columns = (TextColumn(title), BarColumn(), TimeElapsedColumn(), detail_column)
    with Progress(*columns, console=console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda fraction, detail: bar.update(task, completed=fraction, description=detail)
