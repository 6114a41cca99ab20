"""`rigloop pair`."""

import shutil
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from rigloop._errors import for_user
from rigloop.cli._options import keep_apart
from rigloop.cli._output import (
    JsonFlag,
    ReportOption,
    errors_in,
    note,
    print_json,
    print_table,
    print_text,
    progress_bar,
    warn,
)
from rigloop.cli._pair_options import open_probabilities, scenario_weights
from rigloop.commissioning.pairing import tables
from rigloop.commissioning.pairing.pair import PairingStudy, pair
from rigloop.files.plants.plant_file import read_plant

_MOST_UNSTABLE_PRINTED = 32


def command(
    file: Annotated[
        Path, typer.Argument(help="A plant file, or gains as CSV, text or a spreadsheet.")
    ],
    top: Annotated[int, typer.Option(min=1, metavar="N", help="How many pairings to list.")] = 10,
    open_probability: Annotated[
        str | None,
        typer.Option(
            metavar="P",
            help="The chance that a loop is in manual: one for all (0.5 unless given), "
            "one for each as in `0.1,0.3`, or by name as in `top=0.1`.",
        ),
    ] = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LOOPS=WEIGHT",
            help="Or weight each set of loops in auto, as in `all=9`, `top+bottom=1`, `1+3=1` or "
            "`none=1`. Repeat it for each.",
        ),
    ] = None,
    time_limit: Annotated[
        float, typer.Option(metavar="S", help="Seconds to search a large plant for.")
    ] = 30.0,
    dynamics: Annotated[
        bool, typer.Option(help="Also compare pairings by relay tests and in closed loop.")
    ] = True,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Measure interaction, rank the pairings of inputs and outputs, and recommend one."""
    plant = read_plant(file)
    keep_apart(report, plant_file=file)
    chances = None if open_probability is None else open_probabilities(open_probability, plant)
    weights = scenario_weights(scenario, plant) if scenario else None
    with errors_in(file), progress_bar("pairing") as progress:
        study = pair(
            plant,
            top=top,
            open_probability=chances,
            scenarios=weights,
            time_limit=time_limit,
            dynamics=dynamics,
            progress=progress,
        )
    warn(study.warnings)
    if as_json:
        print_json(study.as_dict())
    else:
        _print(study)
    if report:
        study.write_report(report, title=file.name)
        note(f"Wrote {report}")


def _print(study: PairingStudy) -> None:
    width = min(100, shutil.get_terminal_size((100, 0)).columns)
    for text in study.recommendation:
        print_text(textwrap.fill(for_user(text), width, break_on_hyphens=False), end="\n\n")
    print_table(*tables.rga_table(study))
    print_table(*tables.directions_table(study))
    print_table(*tables.ranking_table(study))
    if study.dynamics and study.dynamics.trials:
        print_table(*tables.closed_loop_table(study))
    print_table(*tables.loops_table(study))
    if study.recommended.unstable_count:
        print_table(*tables.unstable_table(study, _MOST_UNSTABLE_PRINTED))
