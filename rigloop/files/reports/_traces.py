"""Signals against time, one panel below another."""

from typing import TypeAlias

from rigloop.files.reports.page import COLOURS, Report, plot_text, plotted_indices
from rigloop.identification.samples import Floats

Panel: TypeAlias = tuple[str, dict[str, Floats]]  # the axis title, and each line by its label


def plot_traces(report: Report, time: Floats, panels: list[Panel]) -> None:
    from plotly.subplots import make_subplots

    heights = [2.5 if row == 0 or len(lines) > 1 else 1 for row, (_, lines) in enumerate(panels)]
    figure = make_subplots(len(panels), shared_xaxes=True, row_heights=heights)
    for row, (name, lines) in enumerate(panels, 1):
        for (label, values), colour in zip(lines.items(), COLOURS, strict=False):
            shown = plotted_indices(values)
            figure.add_scatter(
                x=time[shown],
                y=values[shown],
                name=label,
                mode="lines",
                line={"color": colour, "width": 1.5},
                legendgroup=label,
                showlegend=row == 1 and len(lines) > 1,
                row=row,
                col=1,
            )
        figure.update_yaxes(title_text=plot_text(name), row=row, col=1)
    figure.update_xaxes(title_text="time (s)", row=len(panels), col=1)
    report.figure(figure, height=round(150 + 140 * sum(heights)))
