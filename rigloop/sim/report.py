"""The table and the page that show a simulation."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rigloop.files.reports.page import COLOURS, Report, plot_text, plotted_indices
from rigloop.rig.schema import Rig
from rigloop.sim.simulation import Simulation, Trace

STEP_HEADER = ("Loop", "At (s)", "From", "To", "Overshoot (%)", "Settling to 1 % (s)", "IAE")
_MOST_PLOTS = 24
_MOST_EVENTS = 300


def step_rows(simulation: Simulation) -> list[Sequence[object]]:
    return [
        (
            name,
            step.time,
            step.start,
            step.target,
            f"{step.overshoot:.2f}",
            "not settled" if step.settling_time is None else step.settling_time,
            step.iae,
        )
        for name, trace in simulation.loops.items()
        for step in trace.steps
    ]


def simulation_warnings(simulation: Simulation) -> list[str]:
    warnings = [f"tank {name} overflowed" for name in simulation.overflows]
    raised = [e for e in simulation.events if e.kind == "alarm" and e.text.startswith("raised")]
    warnings += [f"at {e.time:g} s, alarm {e.subject} was {e.text}" for e in raised[:20]]
    if not any(trace.steps for trace in simulation.loops.values()):
        warnings.append('no setpoint step to measure: give a loop mode = "auto" and a schedule')
    return warnings


def write_simulation_report(rig: Rig, simulation: Simulation, path: Path) -> None:
    report = Report(f"Simulation of {rig.title}", f"{rig.path.name}, in virtual time")
    report.warnings(simulation_warnings(simulation))
    report.table(STEP_HEADER, step_rows(simulation))
    report.paragraph(
        "Steps are measured on the plant's true value, up to the next step or simulated upset."
    )
    for name, trace in list(simulation.loops.items())[:_MOST_PLOTS]:
        report.heading(name)
        report.figure(_figure(rig, name, trace), height=520)
    if len(simulation.loops) > _MOST_PLOTS:
        report.paragraph(f"Only the first {_MOST_PLOTS} loops are drawn. The CSV has them all.")
    if simulation.events:
        report.heading("Events")
        rows = [(e.time, e.subject, e.text) for e in simulation.events[:_MOST_EVENTS]]
        report.table(("Time (s)", "Subject", "Event"), rows)
    report.write(path)


def _figure(rig: Rig, name: str, trace: Trace) -> Any:
    from plotly.subplots import make_subplots

    loop = rig.loops[name]
    figure = make_subplots(
        rows=2, shared_xaxes=True, row_heights=[0.68, 0.32], vertical_spacing=0.04
    )
    lines = (
        ("measured", trace.measurement, 1, {"color": "#b4bcc2", "width": 1}),
        ("setpoint", trace.setpoint, 1, {"color": "#1d2429", "width": 1, "shape": "hv"}),
        ("true value", trace.true_value, 1, {"color": COLOURS[0], "width": 2.5}),
        ("asked for", trace.reference, 1, {"color": COLOURS[1], "width": 1.5, "dash": "dot"}),
        ("output", trace.output, 2, {"color": COLOURS[2], "width": 1.5, "shape": "hv"}),
    )
    times = np.array(trace.time)
    for label, series, row, style in lines:
        values = np.array(series, dtype=float)
        if not np.isnan(values).all():
            kept = plotted_indices(values)
            figure.add_scatter(
                x=times[kept], y=values[kept], name=label, line=style, row=row, col=1
            )
    axes = (loop.measure, rig.signals[loop.measure].unit), (loop.output, rig.output_unit(name))
    for row, (signal, unit) in enumerate(axes, start=1):
        figure.update_yaxes(
            title=plot_text(f"{signal} ({unit})" if unit else signal), row=row, col=1
        )
    figure.update_xaxes(title="time (s)", row=2, col=1)
    figure.update_layout(legend={"orientation": "h", "y": 1.08}, hovermode="x unified")
    return figure
