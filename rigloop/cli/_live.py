"""What the commands that run a rig share: their options, the event loop, and signals."""

import asyncio
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from rigloop.cli._options import between, positive
from rigloop.drivers.modbus.signature import MAX_SPEED

ResultT = TypeVar("ResultT")

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
_speed = between(0.01, MAX_SPEED, f"give 0.01 to {MAX_SPEED:g}.")

SimFlag = Annotated[
    bool, typer.Option("--sim", help="Talk to `rigloop sim`, and never to the real PLC.")
]
DurationOption = Annotated[
    float | None,
    typer.Option(metavar="S", callback=positive, help="Stop after S seconds of the rig's clock."),
]
SpeedOption = Annotated[
    float | None,
    typer.Option(
        metavar="N", callback=_speed, help="Run the simulator and its runtime N times faster."
    ),
]
DataDirOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="For history and saved state. Default: beside the rig file."),
]
NoWebFlag = Annotated[bool, typer.Option("--no-web", help="Serve no dashboard.")]


def run_async(work: Coroutine[Any, Any, ResultT]) -> ResultT:
    # aiomqtt needs the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(work)


def stop_on_signals(stop: Callable[[], object]) -> AbstractContextManager[None]:
    """As `on_stop_signals`, with `stop` called on the running event loop."""
    return on_stop_signals(partial(asyncio.get_running_loop().call_soon_threadsafe, stop))


@contextmanager
def on_stop_signals(handle: Callable[[], object]) -> Iterator[None]:
    """Call `handle` at each Ctrl-C, at SIGTERM, and when the terminal is closed."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in _STOP_SIGNALS:
            number = getattr(signal, name, None)
            under_nohup = name == "SIGHUP" and number and signal.getsignal(number) is signal.SIG_IGN
            if number and not under_nohup:
                previous[number] = signal.signal(number, lambda *_: handle())
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
