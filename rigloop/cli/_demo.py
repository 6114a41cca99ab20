import os
import sys
import tempfile
import threading
import webbrowser
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from rigloop.autotune.service import Autotunes
from rigloop.cli._live import NoWebFlag, SpeedOption, run_async, stop_on_signals
from rigloop.cli._options import positive
from rigloop.cli._terminal import terminal_view
from rigloop.drivers.modbus.endpoint import TcpEndpoint
from rigloop.rig.reader import parse_rig
from rigloop.rig.schema import Rig
from rigloop.rig.sim import Fault, SimEvent
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web.dashboard import dashboard
from rigloop.runtime.web.fault_switch import FaultSwitch
from rigloop.sim.simulator import Simulator

_SPEED = 10.0
_FAULTS: dict[Fault, tuple[str, str]] = {
    "leak": ("Open the drain", "Close the drain"),
    "broken_wire": ("Cut the wire", "Mend the wire"),
    "plc_stop": ("Stop the PLC", "Start the PLC"),
}


def command(
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            callback=positive,
            help="Stop after S real seconds, or more on a PC that lags.",
        ),
    ] = None,
    speed: SpeedOption = _SPEED,
    no_web: NoWebFlag = False,
) -> None:
    """Watch a simulated tank follow its setpoint, over real Modbus on loopback."""
    text = (files("rigloop.cli") / "demo.toml").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory(prefix="rigloop-demo-", ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "demo.toml"  # the dashboard can save to it
        path.write_text(text, "utf-8")
        rig = parse_rig(text, path)
        run_async(_demo(rig, Path(folder), speed or _SPEED, duration, web=not no_web))


async def _demo(rig: Rig, folder: Path, speed: float, duration: float | None, *, web: bool) -> None:
    simulator = Simulator(rig, speed=speed, endpoint=TcpEndpoint("127.0.0.1", 0))
    async with simulator.serving():
        runtime = Runtime(rig, simulator=simulator.endpoint, speed=speed, data_dir=folder)
        page = partial(
            dashboard,
            serve=web,
            faults=_switches(simulator),
            autotunes=Autotunes(runtime),
            on_listening=_show,
        )
        with stop_on_signals(runtime.stop):
            await runtime.run(duration and duration * speed, [terminal_view, page])


def _switches(simulator: Simulator) -> dict[str, FaultSwitch]:
    def turn(fault: Fault, on: bool) -> None:
        if on:
            simulator.process.inject(SimEvent(fault=fault))
        else:
            simulator.process.clear(fault)

    return {fault: FaultSwitch(*labels, partial(turn, fault)) for fault, labels in _FAULTS.items()}


def _show(url: str) -> None:
    # With no desktop, a text browser would take over the terminal.
    desktop = sys.platform in ("win32", "darwin") or {"DISPLAY", "WAYLAND_DISPLAY"} & {*os.environ}
    if desktop and sys.stdout.isatty() and sys.stderr.isatty():
        threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
