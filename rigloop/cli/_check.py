import asyncio
import math
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import Annotated

import typer
from rich.table import Table

from rigloop._errors import InputError, RigloopError
from rigloop.cli._live import DurationOption, SimFlag, run_async, stop_on_signals
from rigloop.cli._options import JsonFlag, RigArgument
from rigloop.cli._output import console, make_table, note, print_json, print_text, warn
from rigloop.drivers.rehearsal import SimulatorAddress
from rigloop.rig.reader import read_rig
from rigloop.rig.schema import Rig
from rigloop.rig.warnings import rig_warnings
from rigloop.runtime.live.connections import rehearsal_endpoint
from rigloop.runtime.live.probe import Findings, Probed, probe_rig, probing

_WATCH_INTERVAL = 0.5


def command(
    rig_file: RigArgument,
    sim: SimFlag = False,
    offline: Annotated[bool, typer.Option("--offline", help="Check the file alone.")] = False,
    as_json: JsonFlag = False,
    watch: Annotated[
        bool, typer.Option("--watch", help="Show the values live, until Ctrl-C.")
    ] = False,
    duration: DurationOption = None,
) -> None:
    """Validate the rig file, read its signals, and find the settings it lacks. Never writes."""
    if watch and offline:
        raise InputError("--watch reads the PLC, so it cannot go with --offline.")
    if duration and not watch:
        raise InputError("--duration is for --watch. Add that, or leave it out.")
    rig = read_rig(rig_file)
    if rig.mqtt:
        rig.mqtt.broker(rig.path, rehearsal=sim)  # reads its password and certificate files
    note(f"{rig.path} is valid.")
    simulator = rehearsal_endpoint(rig) if sim and not offline else None
    if watch:
        warn(rig_warnings(rig))
        run_async(_watch(rig, simulator, duration or math.inf, as_json=as_json))
        return
    found = Findings() if offline else run_async(probe_rig(rig, simulator, note))
    found.warnings[:0] = rig_warnings(rig)
    if as_json:
        print_json(asdict(found))
    elif found.signals:
        console().print(_table(found.signals))
        print_text()
        for name, output in found.start_outputs.items():
            is_safe = output == rig.loops[name].safe_output
            how = "its safe output" if is_safe else "which it takes over from the device"
            shown = f"{output:.6g} {rig.output_unit(name)}".rstrip()
            print_text(f"Loop {name} would start at {shown}, {how}.")
    warn(found.warnings)
    if found.problems:
        raise RigloopError("\n".join(found.problems))


async def _watch(
    rig: Rig, simulator: SimulatorAddress | None, duration: float, *, as_json: bool
) -> None:
    """A terminal gets one table that is redrawn, and a pipe a new one each time."""
    from rich.live import Live

    stopped, end = asyncio.Event(), time.perf_counter() + duration
    async with probing(rig, simulator) as probe:
        with stop_on_signals(stopped.set), ExitStack() as stack:
            live = None
            if sys.stdout.isatty() and not as_json:
                live = stack.enter_context(Live(console=console(), auto_refresh=False))
            while not stopped.is_set() and time.perf_counter() < end:
                rows = await probe.refresh()
                if as_json:
                    print_json({"signals": [asdict(row) for row in rows]})
                elif live:
                    live.update(_table(rows), refresh=True)
                else:
                    console().print(_table(rows), "")
                sys.stdout.flush()
                with suppress(TimeoutError):
                    await asyncio.wait_for(stopped.wait(), _WATCH_INTERVAL)


def _table(rows: Sequence[Probed]) -> Table:
    has_volts = any(row.volts is not None for row in rows)
    electrical = "Meter" if has_volts else "mA"
    header = ("Signal", "PLC", "Address", "Raw", electrical, "Value", "Quality")
    return make_table(header, (_cells(row, " mA" * has_volts) for row in rows))


def _cells(row: Probed, current_unit: str) -> tuple[object, ...]:
    current = None if row.milliamps is None else f"{row.milliamps:.2f}{current_unit}"
    return (
        row.signal,
        row.plc,
        row.address,
        None if row.raw is None else f"{row.raw:.10g}",
        current if row.volts is None else f"{row.volts:.2f} V",
        None if row.value is None else f"{row.value:.6g} {row.unit}".rstrip(),
        f"{row.quality}: {row.reason}" if row.reason else row.quality,
    )
