from typing import Annotated

import typer

from rigloop.autotune.service import Autotunes
from rigloop.cli._live import (
    DataDirOption,
    DurationOption,
    NoWebFlag,
    SimFlag,
    SpeedOption,
    run_async,
    stop_on_signals,
)
from rigloop.cli._options import RigArgument
from rigloop.cli._terminal import terminal_view
from rigloop.rig.reader import read_rig
from rigloop.runtime.live.connections import rehearsal_endpoint
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.services import standard_services


def command(
    rig_file: RigArgument,
    duration: DurationOption = None,
    data_dir: DataDirOption = None,
    no_web: NoWebFlag = False,
    sim: SimFlag = False,
    speed: SpeedOption = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Ignore the saved state, latched trips included.")
    ] = False,
) -> None:
    """Control the rig until Ctrl-C, then leave its outputs at their safe values."""
    rig = read_rig(rig_file)
    runtime = Runtime(
        rig,
        simulator=rehearsal_endpoint(rig) if sim else None,
        speed=speed,
        data_dir=data_dir,
        state="fresh" if fresh else "all",
    )
    services = [
        terminal_view,
        *standard_services(rig, web=not no_web, autotunes=Autotunes(runtime)),
    ]

    async def run() -> None:
        with stop_on_signals(runtime.stop):
            await runtime.run(duration, services)

    run_async(run())
