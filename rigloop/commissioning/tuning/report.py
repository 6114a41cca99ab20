"""Tunings and their closed loops as tables, and as sections of a report."""

import math
from collections.abc import Sequence

from rigloop.commissioning.linear.closed_loop import ClosedLoop
from rigloop.commissioning.linear.loop_checks import pairing_text
from rigloop.commissioning.linear.step_plots import add_step_plots
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.control.linear.prediction import SetpointSteps
from rigloop.files.plants.plant import Plant
from rigloop.files.reports.page import Failed, Report, Table

_LARGE_OVERSHOOT = 15.0  # %
_METHOD_NAMES = {
    "simc": "SIMC",
    "blt": "BLT",
    "relay": "Sequential relay",
    "dk": "D-K",
    "optimal": "Optimal",
}


def tuning_label(plant: Plant, tuning: Tuning) -> str:
    method = _METHOD_NAMES.get(tuning.method, tuning.method)
    if tuning.controller:
        return f"{method}, {len(tuning.controller.a)} states"
    decoupled = "" if tuning.decoupler is None else ", decoupled"
    return f"{method}{decoupled}: {pairing_text(plant, tuning.inputs)}"


def tuning_verdict(plant: Plant, tuning: Tuning) -> str:
    words = [f"{tuning_label(plant, tuning)}."]
    if tuning.worst_ms == math.inf:
        words.append("NOT PROVED: the log cannot vouch for this loop.")
    elif tuning.stable is not None:
        words.append("The closed loop is stable." if tuning.stable else "It is UNSTABLE.")
    if tuning.stable and tuning.worst_ms is not None:
        words.append(f"Within the fit's errors its Ms may reach {tuning.worst_ms:.3g}.")
    if tuning.detuning and tuning.detuning > 1:
        words.append(f"The detuning factor is {tuning.detuning:.3g}.")
    if tuning.rp is not None and math.isfinite(tuning.rp):
        met = "met" if tuning.rp < 1 else "not met"
        words.append(f"RP is {tuning.rp:.3g}, so robust performance is {met}.")
    return " ".join(words)


def tuning_tables(plant: Plant, tuning: Tuning) -> dict[str, Table]:
    """By title: the loops, and the decoupler if there is one."""
    unit, inputs = tuning.time_unit, [plant.inputs[j] for j in tuning.inputs]
    tables: dict[str, Table] = {}
    if tuning.loops:
        keys = {
            "k": "k",
            "ti": f"ti ({unit})",
            "td": f"td ({unit})",
            "form": "Form",
            "filter": "Filter",
        }
        for key in ("setpoint_weight", "derivative_weight"):
            if any(getattr(loop, key) is not None for loop in tuning.loops):
                keys[key] = key.replace("_", " ").capitalize()
        tables["Loops"] = (
            ["Output", "Input", *keys.values()],
            [
                [output, input, *(getattr(loop, key) for key in keys)]
                for output, input, loop in zip(plant.outputs, inputs, tuning.loops, strict=True)
            ],
        )
    if tuning.decoupler is not None:
        tables["Decoupler"] = (
            ["Input", *(f"{name} loop" for name in plant.outputs)],
            [[name, *row] for name, row in zip(inputs, tuning.decoupler.tolist(), strict=True)],
        )
    return tables


def _trials_table(
    plant: Plant, first: str, trials: Sequence[tuple[str, SetpointSteps, Tuning]]
) -> Table:
    unit = plant.time_unit
    header = [first, "Stable", f"Total IAE ({unit})", "Overshoot (%)", f"Settling ({unit})", "Ms"]
    rows: list[list[object]] = []
    for label, trial, tuning in trials:
        figures = trial.total_iae, trial.overshoot, trial.settling_time, trial.ms
        shown = (figure if math.isfinite(figure) else None for figure in figures)
        proved = Failed("unproved") if tuning.worst_ms == math.inf else "yes"
        rows.append([label, proved if trial.stable else Failed("NO"), *shown])
    return header, rows


def comparison_table(plant: Plant, results: Sequence[ClosedLoop]) -> Table:
    trials = [(tuning_label(plant, each.tuning), each.auto, each.tuning) for each in results]
    header, rows = _trials_table(plant, "Tuning", trials)
    more = [
        (each.load.iae.trace(), min(margins.gain for margins in each.margins))
        if each.load
        else (None, None)
        for each in results
    ]
    rows = [[*row, *figures] for row, figures in zip(rows, more, strict=True)]
    return [*header, "Load IAE", "Gain margin"], rows


def manual_table(plant: Plant, result: ClosedLoop) -> Table:
    held = [(f"{plant.outputs[i]} in manual", trial) for i, trial in enumerate(result.manual)]
    trials = [(*case, result.tuning) for case in [("all in auto", result.auto), *held]]
    return _trials_table(plant, "Loops", trials)


def margins_table(plant: Plant, result: ClosedLoop) -> Table | None:
    """Each loop's margins, its own error after a unit load at its input, and that input's noise."""
    if not (load := result.load):
        return None
    unit = plant.time_unit
    columns = {
        "Output": plant.outputs,
        "Gain margin": [margins.gain for margins in result.margins],
        "Phase margin (deg)": [margins.phase for margins in result.margins],
        f"Delay margin ({unit})": [margins.delay for margins in result.margins],
        "Load peak": load.peak.diagonal().tolist(),
        "Load IAE": load.iae.diagonal().tolist(),
        f"Recovery ({unit})": load.recovery_time.tolist(),
    }
    if result.noise is not None:
        columns["Noise (RMS)"] = result.noise.tolist()
    return list(columns), list(zip(*columns.values(), strict=True))


def response_warnings(result: ClosedLoop) -> list[str]:
    """The optimum is for loads. Where a setpoint weight cannot keep the overshoot small, say so."""
    overshoot = result.auto.overshoot
    if result.tuning.method != "optimal" or not _LARGE_OVERSHOOT < overshoot < math.inf:
        return []
    return [
        f"A setpoint step overshoots by {overshoot:.0f} %, whatever the setpoint weight. If that "
        "matters, give the loop a setpoint_ramp, or tune with a lower `ms=`."
    ]


def add_tuning_section(report: Report, plant: Plant, tuning: Tuning) -> None:
    report.heading("Settings")
    missed = tuning.rp is not None and tuning.rp >= 1
    report.verdict(tuning_verdict(plant, tuning), failed=tuning.stable is False or missed)
    report.warnings(tuning.warnings)
    for title, table in tuning_tables(plant, tuning).items():
        if title != "Loops":
            report.paragraph(f"{title}: each input is this mix of the loops' demands.")
        report.table(*table)


def add_closed_loop_section(report: Report, plant: Plant, results: Sequence[ClosedLoop]) -> None:
    """Compares `results`, and shows the first of them with each loop in manual."""
    report.heading("Closed-loop responses")
    report.paragraph(
        "A unit step in each setpoint, with exact delays and no limits. Total IAE adds up the "
        "absolute errors of all outputs, free of their units; less is better. Ms is the "
        "sensitivity peak; under 2 is robust. An unstable loop has no curve."
    )
    report.table(*comparison_table(plant, results))
    _add_steps(report, plant, [(tuning_label(plant, r.tuning), r.auto) for r in results])
    first = results[0]
    label = tuning_label(plant, first.tuning)
    if first.auto.stable:
        report.paragraph(f"The inputs in the same steps, for {label}.")
        inputs = [plant.inputs[j] for j in first.tuning.inputs]
        _add_steps(report, plant, [(label, first.auto)], inputs)
    if first.load and (table := margins_table(plant, first)):
        report.heading("Margins and load steps")
        report.paragraph(
            "The margins are those of each loop with the others closed. A load is a unit step "
            "added to a loop's input. Recovery is to 5 % of the peak."
        )
        report.table(*table)
        loaded = [
            (tuning_label(plant, each.tuning), each.auto.closed, each.load.time, each.load.outputs)
            for each in results
            if each.load
        ]
        end = min(1.5 * first.load.recovery_time.max(), first.load.time[-1])
        add_step_plots(report, plant, loaded, plant.outputs, end, "Load on")
    if first.manual:
        report.heading("Each loop in manual")
        report.paragraph(f"{label}. A loop in manual holds its input, and its output drifts.")
        report.table(*manual_table(plant, first))
        held = [(f"{plant.outputs[i]} in manual", trial) for i, trial in enumerate(first.manual)]
        _add_steps(report, plant, held)


def _add_steps(
    report: Report,
    plant: Plant,
    trials: Sequence[tuple[str, SetpointSteps]],
    inputs: Sequence[str] = (),
) -> None:
    """Plots the outputs of the stable trials; or their inputs, if `inputs` names them."""
    trials = [(label, trial) for label, trial in trials if trial.stable]
    if not trials:
        return
    # One very slow tuning must not stretch the time axis until the best one cannot be seen.
    ends = [min(1.3 * trial.settling_time, trial.time[-1]) or trial.time[-1] for _, trial in trials]
    all_in_auto = len(trials[0][1].closed) == len(plant.outputs)
    end = min(max(ends), 3 * ends[0]) if all_in_auto else max(ends)
    cases = [(label, t.closed, t.time, t.inputs if inputs else t.outputs) for label, t in trials]
    add_step_plots(report, plant, cases, inputs or plant.outputs, end)
