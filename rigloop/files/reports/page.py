"""One self-contained HTML page of text, tables and plots. Users' text stays text."""

import html
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rigloop._errors import for_user
from rigloop.files.text import write_text

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_PLOTTED_BINS = 2500

Table = tuple[Sequence[str], Sequence[Sequence[object]]]  # the header, and the rows


def plot_text(text: str) -> str:
    """Users' text for a plotly label, which would otherwise read tags and links in it."""
    return html.escape(text, quote=False)


def plotted_indices(values: Any) -> Any:
    """Thins a long array for a plot. The lowest and highest of each bin stay, and the last."""
    import numpy as np

    width, last = len(values) // _PLOTTED_BINS + 1, len(values) - 1
    bins = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = width * np.arange(len(bins))
    return np.unique(np.r_[starts + bins.argmin(axis=1), starts + bins.argmax(axis=1), last])


class Failed(str):
    """A table cell that tells of a failed check."""


class Report:
    """A page built from top to bottom. All text is escaped but that inside figures."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title = title
        self._subtitle = subtitle
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def paragraph(self, text: str) -> None:
        self._blocks.append({"kind": "paragraph", "text": for_user(text)})

    def verdict(self, text: str, *, failed: bool = False) -> None:
        kind = "verdict failed" if failed else "verdict"
        self._blocks.append({"kind": kind, "text": for_user(text)})

    def warnings(self, texts: Iterable[str]) -> None:
        self._blocks.extend({"kind": "warning", "text": for_user(text)} for text in texts)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        cells = [[(cell_text(cell), isinstance(cell, Failed)) for cell in row] for row in rows]
        self._blocks.append({"kind": "table", "header": header, "rows": cells})

    def figure(self, figure: Any, height: int = 420) -> None:
        """Add a plotly Figure. Pass users' names in it through `plot_text`."""
        figure.update_layout(
            template="plotly_white",
            colorway=COLOURS,
            height=height,
            margin={"l": 70, "r": 20, "t": 50, "b": 50},
            font={"family": "system-ui, sans-serif"},
        )
        config = {"displaylogo": False, "responsive": True, "showSendToCloud": False}
        markup = figure.to_html(full_html=False, include_plotlyjs=False, config=config)
        self._blocks.append({"kind": "figure", "markup": markup})

    def write(self, path: Path) -> None:
        from jinja2 import Environment, PackageLoader
        from plotly.offline import get_plotlyjs

        templates = Environment(loader=PackageLoader("rigloop.files.reports", "."), autoescape=True)
        page = templates.get_template("report.html").render(
            title=self._title, subtitle=self._subtitle, blocks=self._blocks, plotly=get_plotlyjs()
        )
        write_text(path, page)


def cell_text(cell: object) -> str:
    """A table cell: four significant digits for a float, a dash for what is missing."""
    if cell is None or cell != cell:
        return "-"
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e4 <= abs(cell) < 1e7 else f"{cell + 0.0:.4g}"
    return for_user(str(cell))
