from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from rigloop._errors import InputError, errors_in
from rigloop.cli._options import JsonFlag, ReportOption, keep_apart
from rigloop.cli._output import print_json, print_table, print_text, progress_bar, warn
from rigloop.commissioning.roma.array import (
    Roma,
    read_frequencies,
    relative_omega_array,
    roma_from_frequencies,
    roma_sweep,
)
from rigloop.commissioning.roma.report import (
    add_roma_section,
    roma_tables,
    roma_verdict,
    sweep_table,
    sweep_warnings,
)
from rigloop.files.plants.plant import Plant
from rigloop.files.plants.plant_file import read_plant
from rigloop.files.reports.page import Report


def command(
    plant_file: Annotated[
        Path | None, typer.Argument(metavar="[PLANT]", help="The plant file.")
    ] = None,
    delay: Annotated[
        float | None,
        typer.Option(
            metavar="D", help="Added to every test, in the plant's time unit. Default: automatic."
        ),
    ] = None,
    sweep: Annotated[bool, typer.Option("--sweep", help="Also try longer delays.")] = False,
    opened: Annotated[
        Path | None,
        typer.Option(
            "--open", metavar="FILE", help="A matrix of measured frequencies, other loops open."
        ),
    ] = None,
    closed: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The same with the other loops closed."),
    ] = None,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Choose a pairing from relay oscillation frequencies: the relative omega array."""
    keep_apart(report, plant_file=plant_file, open_file=opened, closed_file=closed)
    swept: list[Roma] = []
    if plant_file and not (opened or closed):
        source, plant = plant_file, read_plant(plant_file)
        with errors_in(plant_file), progress_bar("Relay tests") as progress:
            shown = progress if len(plant.outputs) > 3 else None
            roma = relative_omega_array(plant, delay=delay, progress=shown)
            swept = roma_sweep(plant, progress=shown) if sweep else []
    elif opened and closed and not (plant_file or sweep or delay is not None):
        source = opened
        plant, omega_open, omega_closed = read_frequencies(opened, closed)
        with errors_in(f"{opened} and {closed}"):
            roma = roma_from_frequencies(omega_open, omega_closed)
    else:
        raise InputError(
            "Give a plant file, or else measured frequencies with both --open and --closed. "
            "--delay and --sweep need a plant file."
        )
    warnings = [*roma.warnings, *sweep_warnings(roma, swept)]
    if report:
        page = Report("Pairing by relay tests", source.name)
        add_roma_section(page, plant, roma, swept)
        page.write(report)
    if as_json:
        more = {"sweep": [each.as_dict() for each in swept]} if sweep else {}
        print_json(roma.as_dict() | {"warnings": warnings} | more)
    else:
        print_roma(plant, roma, swept, automatic=delay is None)
        warn(warnings)


def print_roma(
    plant: Plant, roma: Roma, swept: Sequence[Roma] = (), *, automatic: bool = False
) -> None:
    if roma.delay is not None:
        print_text(f"Added delay: {roma.delay:g} {plant.time_unit}{' (automatic)' * automatic}\n")
    for title, table in roma_tables(plant, roma).items():
        print_table(*table, title)
    if swept:
        print_table(*sweep_table(plant, roma, swept), "The effect of the added delay")
    print_text(roma_verdict(plant, roma))
