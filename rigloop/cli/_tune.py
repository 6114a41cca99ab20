from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from rigloop._errors import InputError, errors_in
from rigloop.cli._options import ForceFlag, JsonFlag, ReportOption, keep_apart
from rigloop.cli._output import note, print_json, print_table, print_text, progress_bar, warn
from rigloop.commissioning.linear.closed_loop import (
    ClosedLoop,
    closed_loop_response,
    compare_tunings,
)
from rigloop.commissioning.methods import METHODS, parse_inputs, rival_tunings, tune
from rigloop.commissioning.rig_files.tuned_rig import write_tuned_rig
from rigloop.commissioning.robust.analysis import robustness
from rigloop.commissioning.robust.report import add_robustness_section
from rigloop.commissioning.tuning.report import (
    add_closed_loop_section,
    add_tuning_section,
    comparison_table,
    manual_table,
    margins_table,
    response_warnings,
    tuning_tables,
    tuning_verdict,
)
from rigloop.files.plants.plant import Plant
from rigloop.files.plants.plant_file import read_plant
from rigloop.files.reports.page import Report
from rigloop.files.text import check_free
from rigloop.rig.reader import read_rig


def command(
    plant_file: Annotated[Path, typer.Argument(metavar="PLANT", help="The plant file.")],
    method: Annotated[str, typer.Option(help=f"One of {', '.join(METHODS)}.")] = "simc",
    inputs: Annotated[
        str | None,
        typer.Option(
            metavar="LIST",
            help="Each output's input, by name or number, as in 2,1. Default: as `pair` advises.",
        ),
    ] = None,
    decouple: Annotated[bool, typer.Option("--decouple", help="Add a static decoupler.")] = False,
    tc: Annotated[
        float | None,
        typer.Option(metavar="T", help="SIMC's closed-loop time, in the plant's time unit."),
    ] = None,
    pi: Annotated[
        bool, typer.Option("--pi", help="No derivative, for optimal and mu-pid.")
    ] = False,
    ms: Annotated[
        float | None,
        typer.Option(
            metavar="PEAK", help="optimal's sensitivity peak: 1.3 is gentle, 2 fast. Default: 1.6."
        ),
    ] = None,
    noise: Annotated[
        float | None,
        typer.Option(
            metavar="RMS",
            help="The most noise that optimal lets reach a controller's output, in its unit. "
            "Default: 2 % of its range with --rig, or else no limit.",
        ),
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also simulate other methods and pairings.")
    ] = False,
    time_limit: Annotated[
        float, typer.Option(metavar="S", help="Seconds that a method may search for.")
    ] = 60.0,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="NEW.toml", help="Write a rig file for `run`."),
    ] = None,
    rig: Annotated[
        Path | None,
        typer.Option("--rig", metavar="RIG", help="Make the output a tuned copy of this rig file."),
    ] = None,
    auto: Annotated[
        bool, typer.Option("--auto", help="In that copy, start the tuned loops in auto.")
    ] = False,
    force: ForceFlag = False,
    as_json: JsonFlag = False,
    report: ReportOption = None,
) -> None:
    """Tune one loop or several, simulate them, and write a rig file."""
    plant = read_plant(plant_file)
    if (rig or auto) and not output:
        raise InputError("--rig and --auto shape a new rig file. Name it with --output NEW.toml.")
    keep_apart(output, plant_file=plant_file)
    keep_apart(report, plant_file=plant_file, rig_file=rig, new_rig_file=output)
    check_free(output, overwrite=force)
    loops = read_rig(rig) if rig else None
    with errors_in(plant_file, besides=rig):
        with progress_bar("Tuning") as progress:
            tuning = tune(
                plant,
                method=method.strip().casefold().replace("_", "-"),
                inputs=None if inputs is None else parse_inputs(inputs, plant),
                decouple=decouple,
                closed_loop_time=tc,
                time_limit=time_limit,
                progress=progress,
                derivative=not pi,
                ms=ms,
                noise=noise,
                rig=loops,
            )
        results = [closed_loop_response(plant, tuning)]
        if compare:
            with progress_bar("Comparing") as progress:
                results += compare_tunings(plant, rival_tunings(plant, tuning, progress))
    tuning = replace(tuning, warnings=(*tuning.warnings, *response_warnings(results[0])))
    if report:
        page = Report("Tuning", plant_file.name)
        add_tuning_section(page, plant, tuning)
        add_closed_loop_section(page, plant, results)
        if plant.weights and tuning.stable:
            add_robustness_section(page, robustness(plant, tuning))
        page.write(report)
    if as_json:
        rivals = [each.tuning.as_dict() | {"closed_loop": each.as_dict()} for each in results[1:]]
        compared = {"compared": rivals} if compare else {}
        print_json(tuning.as_dict() | {"closed_loop": results[0].as_dict()} | compared)
    else:
        print_tuning(plant, results)
    if not (as_json and tuning.stable):
        warn(tuning.warnings)
    if output:
        notes = write_tuned_rig(plant, tuning, output, rig=rig, auto=auto, overwrite=force)
        note("\n".join([f"Wrote {output}.", *notes]))


def print_tuning(plant: Plant, results: list[ClosedLoop]) -> None:
    tuning = results[0].tuning
    for title, table in tuning_tables(plant, tuning).items():
        print_table(*table, title)
    print_table(*manual_table(plant, results[0]), "Simulated setpoint steps")
    if margins := margins_table(plant, results[0]):
        print_table(*margins, "Margins, and a unit load step at each input")
    if results[1:]:
        print_table(*comparison_table(plant, results), "Compared with others")
    print_text(tuning_verdict(plant, tuning))
