"""`rigloop autotune` on a running rig: that run does the work, and this follows it over HTTP."""

import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from rigloop._errors import InputError, RigloopError
from rigloop.autotune.plan import is_tank
from rigloop.autotune.request import Request
from rigloop.cli._experiment_session import Session, duration_text, require_new
from rigloop.cli._live import on_stop_signals
from rigloop.cli._output import confirmed, note, progress_bar, warn
from rigloop.rig.schema import Rig
from rigloop.runtime.web.client import RigClient, connect

_POLL = 0.25  # real seconds


def tune_in_service(
    rig: Rig, loop: str, request: Request, session: Session, *, yes: bool
) -> dict[str, Any]:
    """The finished autotune, as the API describes it. Raises RigloopError if it did not pass."""
    for flag, value in {"--speed": session.speed, "--data-dir": session.data_dir}.items():
        if value:
            raise InputError(f"{flag}: the rig is running, and has its own. Leave it out.")
    if session.log:
        require_new(session.log, "--log")
    client, tank = connect(rig.path, None, sim=session.sim), is_tank(rig, loop)
    drains = f"loop {loop} is a tank in service, and its test drains it and fills it several times"
    if tank and not (yes or confirmed(f"The {drains}. Go on?")):
        raise InputError(f"{drains}. Nothing was changed. To agree, add --yes.")
    interrupted = threading.Event()
    with on_stop_signals(interrupted.set), client.one_connection():
        wanted = request.model_dump(mode="json", exclude_defaults=True)
        client.autotune(loop, "", wanted | {"keep": True, "drain": tank, "attended": True})
        note(f"autotune of loop {loop} in {client}. Ctrl-C puts the loop back as it was.")
        outcome = _follow(client, loop, interrupted)
    if outcome["log"]:
        outcome["log"] = _copied(Path(outcome["log"]), session.log)
        note(f"Saved the log: {outcome['log']}")
    mode = client.status()["loops"][loop]["mode"]
    if outcome["state"] != "passed":
        warn(outcome["warnings"])
        raise RigloopError(
            f"the autotune ended, with loop {loop} in {mode} and its settings as they were: "
            f"{outcome['failure']}"
        )
    settings = "old" if outcome["applied"] is None else "new"
    note(f"Loop {loop} is in {mode}, with the {settings} settings.")
    return outcome


def _follow(client: RigClient, loop: str, interrupted: threading.Event) -> dict[str, Any]:
    number = None
    with progress_bar("autotune") as report:
        while True:
            if interrupted.is_set():
                interrupted.clear()
                with suppress(InputError):  # it has just ended
                    client.autotune(loop, "/abort", {})
            state = client.autotune(loop)
            number = number or state["number"]
            if state["number"] != number:
                raise RigloopError(f"someone else has started another autotune of loop {loop}.")
            if not state["busy"]:
                return state
            report(state["progress"], f"{duration_text(state['seconds'])}, {state['stage']}")
            time.sleep(_POLL)


def _copied(log: Path, wanted: Path | None) -> str:
    try:
        return str(shutil.copyfile(log, wanted) if wanted else log)
    except OSError as error:
        warn([f"{wanted}: cannot be written ({error.strerror})."])
        return str(log)
