import time
from typing import Annotated

import typer
from pydantic import ValidationError

from rigloop._errors import InputError
from rigloop.cli._live import DurationOption, SpeedOption, run_async, stop_on_signals
from rigloop.cli._options import RigArgument
from rigloop.cli._output import note
from rigloop.files.toml import dotted, explain
from rigloop.rig.reader import read_rig
from rigloop.rig.schema import Rig
from rigloop.rig.sim import FAULTS, SimEvent
from rigloop.rig.sim_checks import check_event
from rigloop.sim.mailbox import post
from rigloop.sim.simulator import Simulator


def command(
    rig_file: RigArgument,
    speed: SpeedOption = None,
    duration: DurationOption = None,
    inject: Annotated[
        str | None,
        typer.Option(
            metavar="FAULT",
            help=f"Give a running simulator a fault, for --duration or until --clear: "
            f"{', '.join(FAULTS)}.",
        ),
    ] = None,
    target: Annotated[
        str | None, typer.Option(help="The PLC, signal or plant to inject it at. Default: all.")
    ] = None,
    clear: Annotated[
        bool, typer.Option("--clear", help="End a running simulator's faults.")
    ] = False,
) -> None:
    """Serve the rig's simulated plant as a Modbus PLC, at the simulator's own address."""
    rig = read_rig(rig_file)
    if clear:
        post(rig.sim_endpoint(), None)
    if inject:
        post(rig.sim_endpoint(), _fault(rig, inject, target, duration))
    if not (clear or inject):
        run_async(_serve(rig, speed or 1.0, duration))


def _fault(rig: Rig, name: str, target: str | None, duration: float | None) -> SimEvent:
    try:
        table = {"fault": name.replace("-", "_"), "target": target, "duration": duration}
        event = SimEvent.model_validate(table)
        problems = list(check_event(rig, event))
    except ValidationError as error:
        problems = explain(error)
    if problems:
        raise InputError(f"--inject: {dotted(problems[0].keys) or name}: {problems[0]}")
    return event


async def _serve(rig: Rig, speed: float, duration: float | None) -> None:
    simulator = Simulator(rig, speed=speed, tell=lambda text: note(f"{time.strftime('%X')} {text}"))
    with stop_on_signals(simulator.stop):
        async with simulator.serving():
            units = ", ".join(f"{name} is unit {unit}" for name, unit in rig.sim_units().items())
            note(f"Simulating {rig.title} at {simulator.endpoint} ({units}), speed {speed:g}.")
            note(f"The plant waits for its first write. Next: rigloop run {rig.path} --sim")
            await simulator.wait(duration)
