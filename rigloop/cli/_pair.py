"""`rigloop pair`."""

import re
import shutil
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from rigloop._errors import InputError, errors_in, for_user, suggest
from rigloop.cli._options import JsonFlag, ReportOption, keep_apart
from rigloop.cli._output import note, print_json, print_table, print_text, progress_bar, warn
from rigloop.commissioning.pairing import tables
from rigloop.commissioning.pairing.pair import PairingStudy, pair
from rigloop.files.plants.plant import Plant
from rigloop.files.plants.plant_file import read_plant

_MOST_UNSTABLE_PRINTED = 32
_DEFAULT_PROBABILITY = 0.5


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
    chances = None if open_probability is None else _open_probabilities(open_probability, plant)
    weights = _scenario_weights(scenario, plant) if scenario else None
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


def _open_probabilities(text: str, plant: Plant) -> list[float]:
    """From `0.1`, `10%`, `0.1,0.3` or `top=0.1,bottom=0.3`."""
    option, loops = "--open-probability", len(plant.outputs)
    if "=" in text:
        chances = [_DEFAULT_PROBABILITY] * loops
        for part in re.split("[,;]", text):
            name, _, value = part.rpartition("=")
            chances[_loop(name, plant, option)] = _number(value, option)
        return chances
    if re.fullmatch(r"\s*0,\d*[1-9]\d*\s*", text):  # a decimal comma; but 0,1 may be two loops
        if loops == 2 and text.strip() == "0,1":
            raise InputError(f"{option}: 0,1 is ambiguous. Write 0.1, or 0.0,1.0 for each loop.")
        text = text.replace(",", ".")
    parts = re.split(r"\s*[,;]\s*|\s+(?!%)", text.strip())
    if len(parts) not in (1, loops):
        raise InputError(f"{option}: give one number, or one for each of the {loops} outputs.")
    return [_number(part, option) for part in parts]


def _scenario_weights(texts: list[str], plant: Plant) -> dict[Iterable[int], float]:
    """From several of `top+bottom=0.9`, `1+3=0.1`, `all=5` and `none=1`."""
    option = "--scenario"
    words = {"all": range(len(plant.outputs)), "none": range(0)}
    weights: dict[Iterable[int], float] = {}
    for text in texts:
        names, equals, value = (part.strip() for part in text.rpartition("="))
        if not equals:
            raise InputError(f"{option}: {text!r} needs a weight, as in 1+2=0.9.")
        if names.casefold() in words and names not in plant.outputs:
            closed = frozenset(words[names.casefold()])
        else:
            closed = frozenset(_loop(name, plant, option) for name in re.split("[+,]", names))
        if closed in weights:
            raise InputError(f"{option}: {names!r} is given twice. Keep one.")
        weights[closed] = _number(value, option)
    return weights


def _loop(name: str, plant: Plant, option: str) -> int:
    """An output, by its name or its number from 1."""
    name = name.strip()
    numbers = [str(number + 1) for number in range(len(plant.outputs))]
    for spellings in (plant.outputs, numbers):
        if name in spellings:
            return spellings.index(name)
    raise InputError(f"{option}: {name!r} is not an output. {suggest(name, plant.outputs)}")


def _number(text: str, option: str) -> float:
    text = text.strip()
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise InputError(f"{option}: {text!r} is not a number. Write it as in 0.1.") from None
