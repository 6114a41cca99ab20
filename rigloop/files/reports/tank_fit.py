"""A tank's fit as a table, and as a page that plots the model against the log."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from rigloop.control.tank.curves import Points
from rigloop.files.logs.log import Log
from rigloop.files.reports._traces import plot_traces
from rigloop.files.reports.page import COLOURS, Report, Table
from rigloop.identification.tank.fit import TankFit

_CONDITIONS = {
    "overflow": "the overflow",
    "ceiling": "the sensor's range",
    "floor": "the flat tail",
    "upper_floor": "the upper tank running empty",
    "opens": "the shut outlet",
    "change": "the change of flow",
    "prime": "priming",
    "stiction": "stiction",
    "travel_time": "the actuator's speed",
}


def tank_equation(fit: TankFit, *, shaped: bool = False) -> str:
    """The equations of the structure found. `shaped` says that a rig file gave the area."""
    keys = fit.extensions
    u, root = "u(t - delay)", "sqrt(max(h - h0, 0))"
    q = f"b flow({u})" if "flow" in keys else f"b max({u} - u0, 0)^gamma"
    left = "area(h) dh/dt" if "area" in keys or shaped else "dh/dt"
    lines, inflow = [], q
    if {"lag", "droop", "valve", "upper_a"} & set(keys):
        lines, inflow = [f"lag dq/dt = {q} - q" if "lag" in keys else f"q = {q}"], "q"
    if "upper_a" in keys:
        depth = "max(h1 - upper_h0, 0)" if "upper_h0" in keys else "h1"
        inflow = f"upper_a sqrt({depth})"
        lines.append(f"{'upper_area ' * ('upper_area' in keys)}dh1/dt = q - {inflow}")
        inflow += " + spill (what passes upper_overflow)" * ("spill" in keys)
    if "droop" in keys:
        inflow = "sqrt(q^2 - droop (h - h0))"
    if "feed" in keys:
        inflow = f"feed - q {root}" if keys["valve"] else "feed - q"
    outflow = f" - a {root}" if fit.a or "feed" not in keys else ""
    return "\n".join([*lines, f"{left} = {inflow}{outflow}"])


def tank_table(fit: TankFit) -> Table:
    unused = ("u0", "gamma") if "flow" in fit.extensions else ()
    order = ("a", "b", "u0", "h0", "gamma", "delay", "start")
    values = {name: getattr(fit, name) for name in order if name not in unused}
    values |= {name: value for name, value in fit.extensions.items() if isinstance(value, float)}
    rows: list[Sequence[object]] = []
    for name, value in (values | fit.conditions).items():
        interval = "not in this log" if value is None else "not fitted" * (name in order)
        if name in fit.intervals:
            interval = "{:.4g} to {:.4g}".format(*fit.intervals[name])
        rows.append((name, value, interval))
    return ("parameter", "value", "95 % interval"), rows


def tank_structure(fit: TankFit) -> str:
    low, high = fit.extensions["levels"]
    return f"{fit.structure} Learnt on levels from {low:.3g} to {high:.3g}."


def tank_verdict(fit: TankFit) -> str:
    second = f", and {fit.validation.fit:.1f} % on the second log" if fit.validation else ""
    allowed = [words for name, words in _CONDITIONS.items() if name in fit.conditions]
    if fit.comparison.outlier.any():
        allowed.append("outliers")
    if not allowed or fit.fit == fit.adjusted_fit:
        return f"Fit {fit.fit:.1f} %{second}."
    return (
        f"Fit {fit.fit:.1f} % by the equation alone{second}. "
        f"Allowing for {' and '.join(allowed)}: {fit.adjusted_fit:.1f} %."
    )


def write_tank_report(fit: TankFit, log: Log, path: Path, title: str) -> None:
    report = Report(f"Tank fit: {title}", tank_equation(fit).replace("\n", ";  "))
    report.verdict(f"{tank_structure(fit)} {tank_verdict(fit)}")
    report.warnings(fit.warnings)
    report.table(*tank_table(fit))
    for heading, run in (("Model against log", fit.comparison), ("Second log", fit.validation)):
        if run:
            # One reading of 65535 would flatten the rest of the plot.
            measured = np.where(run.outlier, np.nan, run.measured)
            lines = {"log": measured, "model": run.modelled}
            if fit.conditions and run.fit != run.adjusted_fit:
                lines["equation alone"] = run.plain
            panels = [(log.output_names[0], lines), ("error", {"log": measured - run.modelled})]
            panels += [(name, {"log": run.command}) for name in log.input_names]
            report.heading(heading)
            plot_traces(report, run.time, panels)
    if (model := fit.model) and model.area:
        report.heading("Cross-section")
        _plot_curve(report, model.area, model.area_at, "level", "relative area")
    if model and model.flow:
        report.heading("Flow curve")
        _plot_curve(report, model.flow, lambda u: model.inflow(u) / model.b, "command", "flow / b")
    report.write(path)


def _plot_curve(
    report: Report, rows: Points, curve: Callable[[float], float], across: str, up: str
) -> None:
    from plotly.graph_objects import Figure

    x = np.linspace(rows[0][0], rows[-1][0], 200).tolist()
    figure = Figure().add_scatter(x=x, y=list(map(curve, x)), line={"color": COLOURS[1]})
    figure.update_xaxes(title_text=across).update_yaxes(title_text=up, rangemode="tozero")
    report.figure(figure, height=320)
