from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from rigloop.cli._options import JsonFlag
from rigloop.cli._output import print_json, print_table, print_text
from rigloop.cli._remote import RehearsalFlag, UrlOption, print_loops
from rigloop.runtime.web.client import connect


def command(
    place: Annotated[
        Path | None,
        typer.Argument(
            metavar="[RIG]", help="A rig file or data directory. Default: the one rig running."
        ),
    ] = None,
    sim: RehearsalFlag = False,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Look at a running rig: its loops, alarms, links and scan timing."""
    client = connect(place, url, sim=sim)
    status = client.status()
    if as_json:
        print_json({**status, "url": client.url})
        return
    print_text(f"{client}\n")
    if status["loops"]:
        print_loops(client, status, status["loops"])
    signals = [
        [name, signal["value"], client.rig["signals"][name]["unit"], signal["quality"]]
        for name, signal in status.get("signals", {}).items()
    ]
    if signals:
        print_table(("Signal", "Value", "Unit", "Quality"), signals)
    estimates = [
        [name, *(loop.get(key) for key in ("a", "a_sd", "b", "b_sd"))]
        for name, loop in status["loops"].items()
        if "a" in loop
    ]
    if estimates:
        print_table(("Estimates", "a", "sd", "b", "sd"), estimates)
    alarms = [[a["id"], a["priority"], a["state"], a["message"]] for a in status["alarms"]]
    if alarms:
        print_table(("Alarm", "Priority", "State", "Message"), alarms)
    else:
        print_text("No alarms.")
    _print_health(status)


def _print_health(status: Mapping[str, Any]) -> None:
    for name, plc in status["plcs"].items():
        state = "ok" if plc["ok"] else plc["problem"] or "no reply yet"
        print_text(f"PLC {name}: {state}; {plc['errors']} link errors; {plc['url']}")
    print_text(
        "Scans: {scans}, {missed} missed; late by {lateness_median_ms:g} ms at the median, "
        "{lateness_p99_ms:g} ms at the 99th percentile".format_map(status["timing"])
    )
    history = status["history"]
    print_text(f"History: {history['problem'] or 'recording'}; {history['dropped']} dropped")
    if mqtt := status.get("mqtt"):
        state = "connected" if mqtt["connected"] else "not connected"
        print_text(f"MQTT: {state}; {mqtt['waiting']} waiting, {mqtt['dropped']} dropped")
