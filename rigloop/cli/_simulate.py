from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from rigloop.cli._options import JsonFlag, ReportOption, RigArgument, keep_apart
from rigloop.cli._output import print_json, print_table, warn
from rigloop.files.text import write_text
from rigloop.rig.reader import read_rig
from rigloop.sim.report import (
    STEP_HEADER,
    simulation_warnings,
    step_rows,
    write_simulation_report,
)
from rigloop.sim.simulation import simulate, simulation_csv


def command(
    rig_file: RigArgument,
    duration: Annotated[float, typer.Option(metavar="S", help="Seconds to simulate.")],
    csv: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write every scan.")] = None,
    report: ReportOption = None,
    seed: Annotated[int | None, typer.Option(help="The noise's seed, for the file's.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the rig's loops in virtual time, and measure each setpoint step."""
    rig = read_rig(rig_file)
    keep_apart(csv, rig_file=rig_file)
    keep_apart(report, rig_file=rig_file, CSV_file=csv)
    simulation = simulate(rig, duration, seed=seed)
    warnings = simulation_warnings(simulation)
    if csv:
        write_text(csv, simulation_csv(simulation))
    if report:
        write_simulation_report(rig, simulation, report)
    if as_json:
        loops = simulation.loops.items()
        steps = [{"loop": name, **asdict(step)} for name, trace in loops for step in trace.steps]
        print_json({"steps": steps, "overflows": simulation.overflows, "warnings": warnings})
    else:
        print_table(STEP_HEADER, step_rows(simulation))
        warn(warnings)
