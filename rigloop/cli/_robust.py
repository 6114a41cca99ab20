"""`rigloop robust`: stability and performance with errors in the actuators and sensors."""

from pathlib import Path
from typing import Annotated

import typer

from rigloop._errors import errors_in
from rigloop.cli._options import JsonFlag, ReportOption, keep_apart
from rigloop.cli._output import note, print_json, print_table, print_text, warn
from rigloop.commissioning.robust.analysis import robustness
from rigloop.commissioning.robust.report import robustness_tables, write_robustness_report
from rigloop.files.plants.plant_file import read_plant
from rigloop.rig.reader import read_rig


def command(
    plant: Annotated[
        Path, typer.Argument(metavar="PLANT", help="A plant file with weights and a controller.")
    ],
    rig: Annotated[
        Path | None,
        typer.Option(
            "--rig", metavar="RIG", help="Check this rig file's loops, with their scan delay."
        ),
    ] = None,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Check that a tuning survives actuator and sensor errors.

    Nominal stability comes first. Then nominal performance (NP), robust stability (RS) and robust
    performance (RP) each pass below 1. The exit status is 0 whatever the verdict.
    """
    keep_apart(report, plant_file=plant, rig_file=rig)
    model, loops = read_plant(plant), read_rig(rig) if rig else None
    with errors_in(plant, besides=rig):
        result = robustness(model, loops)
    warn(result.warnings)
    if as_json:
        print_json(result.as_dict())
    else:
        print_text(result.verdict.replace(". ", ".\n"), end="\n\n")
        for title, table in robustness_tables(result).items():
            print_table(*table, title="" if title == "Peaks" else title)
    if report:
        subtitle = f"{plant.name} with the loops of {rig.name}" if rig else plant.name
        write_robustness_report(result, report, subtitle=subtitle)
        note(f"Wrote {report}")
