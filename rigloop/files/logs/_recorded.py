"""A rig's own history, or its export, as each loop's command, measurement and setpoint."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rigloop._errors import InputError
from rigloop.files._table import Table
from rigloop.files.history.database import ScanRow, require_loops
from rigloop.files.logs._cells import NO_READING, Column, seconds_in
from rigloop.files.logs._times import is_stamp
from rigloop.files.logs.names import recorded_name

_EXPORT_COLUMNS = ("time", "loop", "measurement", "output")


class _Scan(NamedTuple):
    """What a log needs of a ScanRow. A user may have deleted the export's other columns."""

    time: float
    loop: str
    output: float | None
    measurement: float | None
    setpoint: float | None
    mode: str | None


def is_export(table: Table) -> bool:
    return set(_EXPORT_COLUMNS) <= set(table.rows[0])


def exported_columns(table: Table, loops: Sequence[str]) -> tuple[list[Column], list[int]]:
    """The columns, and the places of the rows that were left out."""
    header = table.rows[0]
    needed = max(map(header.index, _EXPORT_COLUMNS))
    rows = [dict(zip(header, row, strict=False)) if row[needed:] else {} for row in table.rows[1:]]
    cells = [row.get("time", "") for row in rows]  # dates from a rig, or seconds from a simulation
    stamps = cells if any(map(is_stamp, cells[:100])) else None
    numbers = np.array([] if stamps else [table.number(cell) for cell in cells], float)
    times = seconds_in(table, Column("time", numbers, stamps=stamps)).tolist()
    scans, timeless = [], []
    for at, (time, row) in enumerate(zip(times, rows, strict=True), 1):
        if abs(time) < NO_READING:
            output, measurement = table.number(row["output"]), table.number(row["measurement"])
            setpoint = table.number(row.get("setpoint", ""))
            scans.append(_Scan(time, row["loop"], output, measurement, setpoint, row.get("mode")))
        else:
            timeless.append(at)
    return loop_columns(table.path, scans, loops), timeless


def loop_columns(
    path: Path, scans: Iterable[ScanRow | _Scan], loops: Sequence[str]
) -> list[Column]:
    """At the scan times of the loop that has the most. The setpoints come last."""
    rows: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
    for scan in scans:
        in_force = scan.setpoint if scan.mode in (None, "auto", "hold") else None
        rows[scan.loop].append((scan.time, scan.output, scan.measurement, in_force))
    require_loops(path, loops, rows)
    if not rows:
        raise InputError(f"{path}: no scans are recorded. Run the rig first.")
    series = {
        name: np.array(sorted(rows[name], key=lambda row: row[0]), float).T
        for name in loops or sorted(rows)
    }
    times = max((values[0] for values in series.values()), key=len)
    columns, setpoints = [Column("time", times - times[0], "time")], []
    for name, (t, output, measurement, setpoint) in series.items():
        # A switch to automatic is a move of the setpoint from where the measurement was.
        switches = np.flatnonzero(np.isnan(setpoint[:-1]) & np.isfinite(setpoint[1:]))
        setpoint[switches] = measurement[switches]
        latest = np.maximum(np.searchsorted(t, times + 1e-3, side="right") - 1, 0)
        columns.append(Column(recorded_name(name, "output"), output[latest], "input"))
        columns.append(Column(recorded_name(name, "measure"), measurement[latest], "output"))
        setpoints.append(Column(recorded_name(name, "setpoint"), setpoint[latest], "setpoint"))
    return columns + setpoints
