import json
from pathlib import Path
from typing import Annotated, Any

import typer

from rigloop._errors import InputError, suggest
from rigloop.cli._options import JsonFlag
from rigloop.cli._output import print_json, print_text
from rigloop.cli._remote import RehearsalFlag, UrlOption, print_loops
from rigloop.files.history.database import is_history
from rigloop.runtime.web.client import connect

_LOOP_SETTINGS = {"setpoint", "mode", "output", "tuning"}


def command(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[RIG] [LOOP]",
            help="A rig file or data directory, and a loop. Leave either out if there is only one.",
        ),
    ] = None,
    setpoint: Annotated[float | None, typer.Option(help="In the measurement's unit.")] = None,
    mode: Annotated[str | None, typer.Option(metavar="manual|auto", help="The mode.")] = None,
    output: Annotated[float | None, typer.Option(help="The output, in manual.")] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="S", help="With --output: go safe after S seconds.")
    ] = None,
    tuning: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="A controller setting. May be repeated."),
    ] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Reset trips, to manual.")] = False,
    safe: Annotated[
        bool, typer.Option("--safe", help="To manual at the safe output. With no LOOP, every loop.")
    ] = False,
    acknowledge: Annotated[bool, typer.Option("--acknowledge", help="Acknowledge alarms.")] = False,
    alarm: Annotated[
        str | None, typer.Option(metavar="ID", help="With --acknowledge, only this alarm.")
    ] = None,
    sim: RehearsalFlag = False,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Command a running rig, as in `rigloop set rig.toml tank --setpoint 0.8`."""
    place, loop = _rig_and_loop(words or [])
    values = {"setpoint": setpoint, "mode": mode, "output": output, "alarm": alarm}
    values["time_limit"] = time_limit
    flags = {
        "tuning": _table(tuning or []),
        "reset": reset,
        "safe": safe,
        "acknowledge": acknowledge,
    }
    payload: dict[str, Any] = {key: value for key, value in values.items() if value is not None}
    payload |= {key: value for key, value in flags.items() if value}
    if not payload:
        raise InputError(
            "nothing to do. Give --setpoint, --mode, --output, --tuning, --reset, --safe or "
            "--acknowledge."
        )
    client = connect(place, url, sim=sim)
    loops = client.rig["loops"]
    if loop is None and _LOOP_SETTINGS & payload.keys():
        if not loops:
            raise InputError("this rig has no loop, so there is nothing to set.")
        if len(loops) > 1:
            raise InputError(f"name the loop. {suggest('', loops)}")
        [loop] = loops
    answer = client.command(loop, payload)
    if as_json:
        print_json({**answer, "loop": loop, "simulated": client.rig["simulated"]})
        return
    print_text(f"{client}: {loop or 'every loop'} took {json.dumps(payload)}\n")
    print_loops(client, client.status(), [loop] if loop else loops)


def _rig_and_loop(words: list[str]) -> tuple[Path | None, str | None]:
    if len(words) > 2 or any("=" in word and not Path(word).exists() for word in words):
        raise InputError("write it as: rigloop set [RIG] [LOOP] --setpoint 0.8")
    if len(words) == 2:
        return Path(words[0]), words[1]
    if not words:
        return None, None
    # A loop's name has no dot and no slash.
    is_place = any(mark in words[0] for mark in "./\\") or is_history(Path(words[0]))
    return (Path(words[0]), None) if is_place else (None, words[0])


def _table(settings: list[str]) -> dict[str, Any]:
    table = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or key in table:
            raise InputError(
                f"--tuning {setting}: give each key once, as in --tuning settling_time=80."
            )
        table[key] = _value(text)
    return table


def _value(text: str) -> float | bool | str:
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)
