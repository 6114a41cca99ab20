"""What `status` and `set` share: the options that choose a running rig, and a table of loops."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import typer

from rigloop.cli._output import print_table
from rigloop.runtime.web.client import RigClient

RehearsalFlag = Annotated[
    bool, typer.Option("--sim", help="The rehearsal (`run --sim`), and never the real rig.")
]
UrlOption = Annotated[
    str | None,
    typer.Option(
        "--url", metavar="URL", help="The dashboard's address. Its token is RIGLOOP_WEB_TOKEN."
    ),
]


def print_loops(client: RigClient, status: Mapping[str, Any], names: Iterable[str]) -> None:
    rows = []
    for name in names:
        loop, meta = status["loops"][name], client.rig["loops"][name]
        values = zip(
            ("setpoint", "measurement", "output"), ("unit", "unit", "output_unit"), strict=True
        )
        cells = ["-" if loop[k] is None else f"{loop[k]:.4g} {meta[unit]}" for k, unit in values]
        trips = f" ({', '.join(loop['trips'])})" if loop["trips"] else ""
        rows.append([name, loop["mode"] + trips, *cells, loop["quality"]])
    print_table(("Loop", "Mode", "Setpoint", "Measurement", "Output", "Quality"), rows)
