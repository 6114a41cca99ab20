"""A running rig on the terminal: a live view, or plain log lines where there is no terminal.

A thread does the printing, because a full pipe or a click in a Windows console blocks a write.
"""

import asyncio
import sys
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import Any

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from rigloop._errors import for_user
from rigloop.cli._output import console, make_table, note
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.journal import Event
from rigloop.runtime.live.runtime import Runtime

_REFRESH = 0.25
_FIRST_LOG_INTERVAL, _LATER_LOG_INTERVAL, _EARLY_SECONDS = 1.0, 60.0, 60.0
_MOST_LOOPS_SHOWN = 16
_MOST_ALARMS_SHOWN = 6
_MOST_WAITING_LINES = 2000
_TREND_POINTS = 120
_TREND_ROWS = 8
_MOST_TRENDS = 2


def _quantity(value: float | None, unit: str) -> str:
    return "bad" if value is None else f"{value:#.4g} {unit}".rstrip()


def _loop_cells(rig: Rig, name: str, loop: Mapping[str, Any]) -> tuple[str, ...]:
    unit = rig.signals[rig.loops[name].measure].unit
    return (
        name,
        loop["mode"],
        _quantity(loop["setpoint"], unit),
        _quantity(loop["measurement"], unit),
        _quantity(loop["output"], rig.output_unit(name)),
    )


def _signal_cells(rig: Rig, signals: Mapping[str, Any]) -> list[tuple[str, str]]:
    shown = list(signals.items())[:_MOST_LOOPS_SHOWN]
    return [(name, _quantity(signal["value"], rig.signals[name].unit)) for name, signal in shown]


def _stamp(unix: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix))


class _Screen:
    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self.lines: deque[str] = deque(maxlen=_MOST_WAITING_LINES)
        self.statuses: deque[Mapping[str, Any]] = deque(maxlen=1)
        self._trends: dict[str, deque[tuple[float | None, float]]] = {
            name: deque(maxlen=_TREND_POINTS) for name in list(rig.loops)[:_MOST_TRENDS]
        }

    def draw(self, closing: threading.Event) -> None:
        terminal = console(stderr=True)
        plain = not terminal.encoding.startswith("utf")
        with ExitStack() as stack:
            live, is_last = None, False
            while not is_last:
                is_last = closing.wait(_REFRESH / 2)
                while self.lines:
                    (terminal.print if live else note)(for_user(self.lines.popleft()))
                if self.statuses:
                    live = live or stack.enter_context(Live(console=terminal, auto_refresh=False))
                    view = self._render(self.statuses.pop(), terminal.width, plain)
                    live.update(view, refresh=True)

    def _render(self, status: Mapping[str, Any], width: int, plain: bool) -> RenderableType:
        loops = list(status["loops"].items())
        kind = f"simulated, {status['speed']:g}x speed" if status["simulated"] else "real rig"
        parts: list[RenderableType] = [Text(f"\n{status['name']} ({kind})", style="bold")]
        rows = [_loop_cells(self._rig, *entry) for entry in loops[:_MOST_LOOPS_SHOWN]]
        if rows:
            parts.append(make_table(("Loop", "Mode", "Setpoint", "Measurement", "Output"), rows))
        if len(loops) > len(rows):
            parts.append(Text(f"... and {len(loops) - len(rows)} more loops"))
        if signals := _signal_cells(self._rig, status["signals"]):
            parts.append(make_table(("Signal", "Value"), signals))
        if len(loops) <= _MOST_TRENDS:
            for name, loop in loops:
                self._trends[name].append((loop["measurement"], loop["setpoint"]))
                parts.append(self._trend(name, width, _TREND_ROWS // len(loops), plain))
        for alarm in [a for a in status["alarms"] if a["active"]][:_MOST_ALARMS_SHOWN]:
            style = "bold red" if alarm["priority"] == "high" else "yellow"
            parts.append(Text(for_user(f"ALARM {alarm['id']}: {alarm['message']}"), style=style))
        timing = status["timing"]
        errors = sum(plc["errors"] for plc in status["plcs"].values())
        footer = f"{timing['scans']} scans, {timing['missed']} missed, {errors} link errors"
        parts.append(Text(f"{footer}. Ctrl-C stops with the outputs safe.", style="dim"))
        return Group(*parts)

    def _trend(self, name: str, width: int, height: int, plain: bool) -> Text:
        """The measurement as a filled column for each refresh, and the setpoint as a line."""
        blocks, line = (" ....####", "-") if plain else (" ▁▂▃▄▅▆▇█", "─")
        low, high = self._rig.signals[self._rig.loops[name].measure].bounds
        points = list(self._trends[name])[-max(width - 10, 1) :]
        text = Text(no_wrap=True)
        for row in reversed(range(height)):
            label = f"{high:g}" if row == height - 1 else f"{low:g}" if row == 0 else ""
            text.append(f"\n{label:>7} |", style="dim")
            for value, setpoint in points:
                fill = 0.0 if value is None else (value - low) / (high - low) * height - row
                on_line = min(int((setpoint - low) / (high - low) * height), height - 1) == row
                if fill < 1 / 16 and on_line:
                    text.append(line)
                else:
                    text.append(blocks[round(8 * min(max(fill, 0), 1))], style="cyan")
        return text + "\n"


@asynccontextmanager
async def printing_thread(
    name: str, draw: Callable[[threading.Event], None]
) -> AsyncIterator[None]:
    """Runs `draw` where a blocked terminal cannot hold up a scan. Its event tells it to end."""
    closing = threading.Event()

    def run() -> None:
        with suppress(OSError, ValueError):  # the reader may go away
            draw(closing)

    thread = threading.Thread(target=run, name=f"rigloop-{name}", daemon=True)
    thread.start()
    try:
        yield
    finally:
        closing.set()
        await asyncio.to_thread(thread.join, 2.0)


@asynccontextmanager
async def terminal_view(runtime: Runtime, *, loops: bool = True) -> AsyncIterator[None]:
    """A service that shows events, and unless `loops` is false, the loops' values."""
    screen = _Screen(runtime.rig)
    engine = runtime.engine

    def show_event(event: Event) -> None:
        source = f" (from {event.source})" if event.source else ""
        line = f"{_stamp(event.time)} {event.kind} {event.subject}: {event.text}{source}"
        screen.lines.append("".join(c if c.isprintable() else " " for c in line))

    async def refresh_view() -> None:
        while True:
            await asyncio.sleep(_REFRESH * max(1, len(engine.loops) / 50))
            screen.statuses.append(runtime.status())

    async def log_values() -> None:
        while True:
            early = runtime.clock.real_seconds() < _EARLY_SECONDS
            await asyncio.sleep(_FIRST_LOG_INTERVAL if early else _LATER_LOG_INTERVAL)
            for name in list(engine.loops)[:_MOST_LOOPS_SHOWN]:
                cells = _loop_cells(runtime.rig, name, engine.loop_status(name))
                line = "{}: {}, setpoint {}, measurement {}, output {}".format(*cells)
                screen.lines.append(f"{_stamp(runtime.clock.unix())} loop {line}")
            watched = {name: signal.status() for name, signal in engine.signals.items()}
            if signals := _signal_cells(runtime.rig, watched):
                line = ", ".join(" ".join(cells) for cells in signals)
                screen.lines.append(f"{_stamp(runtime.clock.unix())} signals: {line}")

    for event in engine.journal.recent:
        show_event(event)
    engine.journal.event_listeners.append(show_event)
    async with printing_thread("terminal", screen.draw):
        if loops:
            runtime.spawn("terminal", refresh_view() if sys.stderr.isatty() else log_values())
        yield
