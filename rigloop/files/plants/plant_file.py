"""Plant files: read one, or a bare gain matrix, and write one."""

import re
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import tomlkit
from pydantic import create_model, field_validator

from rigloop._errors import InputError
from rigloop.control.linear.transfer import Transfer
from rigloop.control.rounding import significant
from rigloop.files.plants._matrix import read_matrix
from rigloop.files.plants.plant import OperatingPoint, Plant, PlantProblem, Weights
from rigloop.files.text import read_text, write_text
from rigloop.files.toml import MAX_TOML_BYTES, KeyProblem, Section, parse_toml, problems_error
from rigloop.files.toml_edit import toml_item
from rigloop.identification.linear.trust import Trust

VERSION = 1
_PLANT_KEY = re.compile(r"(?im)^[ \t]*(time_unit|inputs|outputs|version)[ \t]*=")
_TOML_MATRIX = re.compile(r"(?im)^[ \t]*G[ \t]*=[ \t]*\[\s*(#.*\s*)?\[.*(\"|'|,)")
_RIG_TABLE = re.compile(r"(?m)^\[(plcs|signals|loops)\.")


_WEIGHT_KEYS: dict[str, Any] = {key.name: (key.type, key.default) for key in fields(Weights)}
_WeightsTable = create_model("_WeightsTable", __base__=Section, **_WEIGHT_KEYS)


class _ControllerTable(Section):
    K: Any


class _PointTable(Section):
    inputs: tuple[float, ...]
    outputs: tuple[float, ...]


class _TrustTable(Section):
    frequencies: Any = None
    error: Any = None
    noise: Any = None
    sample_time: float | None = None


class _PlantFile(Section):
    version: int = VERSION
    time_unit: str = "s"
    inputs: tuple[str, ...] | None = None
    outputs: tuple[str, ...] | None = None
    G: Any
    gain_low: Any = None
    gain_high: Any = None
    operating_point: _PointTable | None = None
    trust: _TrustTable | None = None
    weights: _WeightsTable | None = None
    controller: _ControllerTable | None = None

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != VERSION:
            raise ValueError(f"is {version}, and this rigloop reads {VERSION}. Upgrade rigloop.")
        return version


def read_plant(path: str | PathLike[str]) -> Plant:
    """The plant in a plant file, or in a bare matrix: CSV, text or a spreadsheet."""
    path = Path(path)
    suffix = path.suffix.casefold()
    if suffix in (".toml", ".txt", ".plant", ""):  # Notepad adds .txt to plant.toml
        text = read_text(path, MAX_TOML_BYTES)
        if suffix == ".toml" or _PLANT_KEY.search(text) or _TOML_MATRIX.search(text):
            return parse_plant(text, str(path))
    return read_matrix(path)


def parse_plant(text: str, source: str = "plant") -> Plant:
    """The plant in the text of a plant file. `source` names it in messages."""
    if _RIG_TABLE.search(text):
        raise InputError(
            f"{source}: this is a rig file. Give a plant file, which has G = [[...]]; "
            "`rigloop experiment steps` measures one."
        )
    file = parse_toml(text, _PlantFile, source)
    arguments = {key: value for key, value in file if key != "version"}
    for key, kind in (("weights", Weights), ("operating_point", OperatingPoint), ("trust", Trust)):
        if table := arguments[key]:
            arguments[key] = kind(**dict(table))
    arguments["controller"] = file.controller.K if file.controller else None
    try:
        return Plant(**arguments)
    except PlantProblem as problem:
        raise problems_error(text, source, [KeyProblem(problem.keys, problem.reason)]) from None


def plant_text(plant: Plant, *, comment: str = "") -> str:
    """The plant as the text of a plant file, under the lines of `comment`."""
    document = tomlkit.document()

    def add(**values: Any) -> None:
        document.update(toml_item(_plain(values)))

    for line in comment.splitlines():
        document.add(tomlkit.comment("".join(filter(str.isprintable, line)).rstrip()))
    add(version=VERSION, time_unit=plant.time_unit)
    add(inputs=plant.inputs, outputs=plant.outputs, G=plant.G)
    if plant.gain_low is not None:
        document.add(tomlkit.nl())
        document.add(tomlkit.comment("The 95 % intervals of the gains, or of the slopes."))
        add(gain_low=plant.gain_low, gain_high=plant.gain_high)
    for name, table in (("operating_point", plant.operating_point), ("weights", plant.weights)):
        if table is not None:
            given = (f.name for f in fields(table) if getattr(table, f.name) != f.default)
            add(**{name: {key: getattr(table, key) for key in given}})
    if plant.controller is not None:
        add(controller={"K": plant.controller})
    if plant.trust is not None:
        document["trust"] = _trust_table(plant.trust)
    return tomlkit.dumps(document)


def _trust_table(trust: Trust) -> Any:
    table = tomlkit.table()
    for key in ("noise", "sample_time", "frequencies"):
        if getattr(trust, key) is not None:
            table[key] = _plain(getattr(trust, key))
    if trust.error is not None:
        table.add(
            tomlkit.comment("How far each element of G may be from the plant, at each frequency.")
        )
        table["error"] = tomlkit.item(_plain(trust.error)).multiline(True)
    return table


def write_plant(
    plant: Plant, path: str | PathLike[str], *, comment: str = "", overwrite: bool = False
) -> None:
    """Write a plant file. One that exists is kept, with an InputError, unless `overwrite`."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path}: already exists. Choose another name, or remove it first.")
    write_text(path, plant_text(plant, comment=comment))


def _plain(value: Any) -> Any:
    """As the dicts, lists, text and numbers that TOML has."""
    if isinstance(value, Transfer):
        value = value.gain() if value.is_static else str(value)
    if isinstance(value, dict):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, float):
        return significant(value, 12)
    return value if isinstance(value, str | int) else list(map(_plain, value))
