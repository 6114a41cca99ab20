"""A robustness study as tables, and as sections of a report."""

from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go
from numpy.typing import NDArray

from rigloop.commissioning.linear.interaction import (
    condition_number,
    is_singular,
    minimised_condition_number,
    rga,
)
from rigloop.commissioning.linear.stability import frequency_span
from rigloop.commissioning.linear.step_plots import add_step_plots
from rigloop.commissioning.robust._mu_problem import MuProblem, log_grid
from rigloop.commissioning.robust._steps import setpoint_steps
from rigloop.commissioning.robust._weights import ChannelWeights, channel_weights
from rigloop.commissioning.robust.analysis import Robustness, WorstCase
from rigloop.control.linear.feedback import sensitivity
from rigloop.control.linear.term import Complexes, Floats
from rigloop.files.plants.plant import Plant
from rigloop.files.reports.page import COLOURS, Failed, Report, Table, plot_text

Lines = dict[str, NDArray[Any]]

_TESTS = {
    "np": "Nominal performance (NP)",
    "rs": "Robust stability (RS)",
    "rp": "Robust performance (RP)",
}
_MOST_PLOTTED = 4  # loops; in a larger plant only the diagonal is drawn
_CONDITION_POINTS = 40  # beyond 2x2, each is an optimisation


def robustness_tables(result: Robustness) -> dict[str, Table]:
    """By title: the tests, and the errors that are worst for stability and for performance."""
    unit = f"rad/{result.plant.time_unit}"
    tables: dict[str, Table] = {}
    if result.curves:
        rows: list[list[object]] = []
        for key, curve in result.curves.items():
            failure = Failed("FAIL" if curve.lower_peak >= 1 else "unproved")
            outcome = "pass" if curve.peak < 1 else failure
            rows.append([_TESTS[key], curve.peak, curve.lower_peak, curve.frequency, outcome])
        tables["Peaks"] = ["Test", "Peak", "Lower bound", f"At ({unit})", "Below 1?"], rows
    for key, curve in result.curves.items():
        if case := curve.worst_case:
            harm = f"the control error {curve.lower_peak:.3g} times what is allowed"
            title = (
                f"These errors, {case.size:.3g} times those stated, make "
                f"{'the loop unstable' if key == 'rs' else harm} at {case.frequency:.3g} {unit}"
            )
            tables[title] = ["Signal", "Gain (%)", "Phase (deg)"], _error_rows(result.plant, case)
    return tables


def _error_rows(plant: Plant, case: WorstCase) -> list[list[object]]:
    """A signal's own gain as a change, and what leaks into it as a share of the other signal."""
    rows: list[list[object]] = []
    for error, names in ((case.input_error, plant.inputs), (case.output_error, plant.outputs)):
        if error is None:
            continue
        for (i, j), factor in np.ndenumerate(np.eye(len(names)) + error):
            if i == j or factor:
                gain = f"{100 * (abs(factor) - 1):+.1f}" if i == j else f"{100 * abs(factor):.1f}"
                signal = names[i] if i == j else f"{names[j]} into {names[i]}"
                rows.append([signal, gain, f"{np.angle(factor, deg=True):+.1f}"])
    return rows


def write_robustness_report(result: Robustness, path: str | Path, *, subtitle: str = "") -> None:
    """One self-contained page: the verdict, mu, S and T, the weights, the steps and the plant."""
    report = Report("Robustness", subtitle)
    add_robustness_section(report, result)
    if result.stable:
        _add_steps(report, result)
    _add_plant(report, result)
    report.write(Path(path))


def add_robustness_section(report: Report, result: Robustness) -> None:
    """The verdict, the mu curves, S and T, and the weights."""
    report.heading("Stability and performance with model errors")
    missed = any(curve.peak >= 1 for curve in result.curves.values())
    report.verdict(result.verdict, failed=missed or not result.stable)
    report.warnings(result.warnings)
    for title, table in robustness_tables(result).items():
        if title != "Peaks":
            report.paragraph(f"{title}.")
        report.table(*table)
    plant, omega = result.plant, _shown_frequencies(result)
    weights = channel_weights(plant)
    if result.curves:
        _add_mu(report, result, omega)
    if result.stable:
        report.heading("Sensitivity")
        report.paragraph(
            "Singular values. S is the share of a disturbance that gets through, and T = I - S "
            "is how well a setpoint is followed."
        )
        S = sensitivity(plant.G.response(omega) @ result.controller.response(omega))
        lines = _extremes("S", S) | _extremes("T", np.eye(S.shape[1]) - S)
        if len(set(weights.performance)) == 1:
            lines["limit on S, 1/|wp|"] = 1 / abs(weights.performance[0](1j * omega))
        _add_plot(report, plant, omega, lines, "gain", floor=1e-3)
    if lines := _weight_lines(plant, weights, omega):
        report.heading("Weights")
        report.paragraph("An uncertainty weight is the relative error: 1 is 100 %.")
        _add_plot(report, plant, omega, lines, "size")


def _shown_frequencies(result: Robustness) -> Floats:
    problem = MuProblem(result.plant.G, channel_weights(result.plant))
    corners = [*frequency_span(problem.G, result.controller), *problem.weight_corners()]
    return log_grid(min(corners) / 10, max(corners) * 10, 50)


def _extremes(name: str, values: Complexes) -> Lines:
    sizes = np.linalg.svd(values, compute_uv=False)
    if sizes.shape[1] == 1:
        return {name: sizes[:, 0]}
    return {f"{name}, largest": sizes[:, 0], f"{name}, least": sizes[:, -1]}


def _weight_lines(plant: Plant, weights: ChannelWeights, omega: Floats) -> Lines:
    lines: Lines = {}
    for label, channels, names in (
        ("input error, wu", weights.input, plant.inputs),
        ("output error, wy", weights.output, plant.outputs),
        ("performance, wp", weights.performance, plant.outputs),
    ):
        for weight, name in zip(channels, names, strict=False):
            key = label if len(set(channels)) == 1 else f"{label}: {name}"
            lines[key] = abs(weight(1j * omega))
    return lines


def _add_mu(report: Report, result: Robustness, shown: Floats) -> None:
    report.heading("Mu over frequency")
    report.paragraph("Mu lies between the line, its upper bound, and the dots, its lower bound.")
    figure = go.Figure()
    for colour, (key, curve) in zip(COLOURS, reversed(result.curves.items()), strict=False):
        inside = (curve.omega >= shown[0]) & (curve.omega <= shown[-1])
        omega, line = curve.omega[inside], {"color": colour}
        figure.add_scatter(x=omega, y=curve.upper[inside], name=key.upper(), line=line)
        if key != "np":
            dots = {"mode": "markers", "marker": {"color": colour, "size": 5}}
            lower = curve.lower[inside]
            figure.add_scatter(x=omega[::3], y=lower[::3], name=f"{key.upper()}, lower", **dots)
    figure.add_hline(y=1, line={"dash": "dash", "color": "grey", "width": 1})
    figure.update_xaxes(**_frequency_axis(result.plant))
    figure.update_yaxes(title="mu", rangemode="tozero")
    report.figure(figure)


def _frequency_axis(plant: Plant) -> dict[str, object]:
    title = f"frequency (rad/{plant.time_unit})"
    return {"title": title, "type": "log", "dtick": 1, "exponentformat": "power"}


def _add_plot(
    report: Report, plant: Plant, omega: Floats, lines: Lines, title: str, *, floor: float = 0.0
) -> None:
    figure = go.Figure()
    for name, values in lines.items():
        shown = np.where(np.isfinite(values) & (values > floor), values, np.nan)
        line = {"dash": "dash" if name.startswith("limit") else "solid"}
        figure.add_scatter(x=omega, y=shown, name=plot_text(name), mode="lines", line=line)
    figure.update_xaxes(**_frequency_axis(plant))
    every = np.concatenate([np.asarray(trace.y, dtype=float) for trace in figure.data])
    every = every[np.isfinite(every)]
    if every.size and every.max() < 10 * every.min():  # a log axis could have no tick at all
        figure.update_yaxes(title=title, range=[0, 1.1 * every.max()])
    else:
        figure.update_yaxes(title=title, type="log", dtick=1, exponentformat="power")
    figure.update_layout(showlegend=True)
    report.figure(figure, height=360)


def _add_plant(report: Report, result: Robustness) -> None:
    plant, omega = result.plant, _shown_frequencies(result)
    G = plant.G.response(omega)
    report.heading("The plant")
    report.paragraph("The singular values of G: its gains in the strongest and weakest direction.")
    _add_plot(report, plant, omega, _extremes("G", G), "gain")
    regular = ~is_singular(G)
    if min(plant.G.shape) == 1 or not regular.any():
        return
    omega, G = omega[regular], G[regular]
    report.paragraph(
        "The condition number is their ratio. Its minimised form does not depend on the units; "
        "where that is large, small errors in the actuators matter."
    )
    some = slice(None, None, 1 if plant.G.shape == (2, 2) else len(omega) // _CONDITION_POINTS + 1)
    conditions = {
        "as given": condition_number(G[some]),
        "minimised": minimised_condition_number(G[some]),
    }
    _add_plot(report, plant, omega[some], conditions, "condition number")
    report.paragraph("The relative gains. A good pairing has them near 1 around the bandwidth.")
    sizes = abs(rga(G))
    places = [at for at in np.ndindex(plant.G.shape) if sizes[:, at[0], at[1]].max() > 1e-9]
    if max(plant.G.shape) > _MOST_PLOTTED:
        places = [(i, j) for i, j in places if result.controller[j, i]][: 2 * len(plant.outputs)]
    elif plant.G.shape == (2, 2):  # the second row repeats the first
        places = [(i, j) for i, j in places if i == 0]
    lines = {f"{plant.outputs[i]} by {plant.inputs[j]}": sizes[:, i, j] for i, j in places}
    _add_plot(report, plant, omega, lines, "|RGA|", floor=1e-3)


def _add_steps(report: Report, result: Robustness) -> None:
    plant, size = result.plant, len(result.plant.outputs)
    time, cases = setpoint_steps(result)
    report.heading("Time responses")
    report.paragraph(
        "A unit step in each setpoint, with exact delays and no limits. The gain errors are the "
        "weights' values at steady state, with the signs that do most harm."
    )
    report.warnings(f"Unstable with {label}." for label, y in cases.items() if y is None)
    stable = [(label, range(size), time, y) for label, y in cases.items() if y is not None]
    add_step_plots(report, plant, stable, plant.outputs, time[-1])
