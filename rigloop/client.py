"""A running rig, for a script or a notebook."""

import csv
import io
import math
import os
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlencode

from rigloop._errors import InputError, RigloopError, suggest
from rigloop.runtime.web import client

if TYPE_CHECKING:
    from numpy.typing import NDArray

__all__ = ["LiveRig", "connect"]

_POLL_INTERVAL = 0.05
_TEXT_COLUMNS = ("mode", "quality", "run_id")
_NAME_COLUMNS = ("loop", "signal")


class LiveRig:
    """One run of a rig. Get one from `connect`. After a restart of the rig, connect again.

    Every method raises InputError if the rig refuses, and RigloopError if it cannot be reached.
    """

    def __init__(self, _client: client.RigClient) -> None:
        self._client = _client

    def __repr__(self) -> str:
        rig = self._client.rig
        return f"<{self._client}: {', '.join([*rig['loops'], *rig['signals']])}>"

    def status(self) -> dict[str, Any]:
        """Loops, signals, alarms and health, as `rigloop status --json` prints them."""
        return self._client.status()

    def read(self, name: str) -> dict[str, Any]:
        """A loop's `measurement`, `setpoint`, `output` and `mode`, or a watched signal's `value`.

        A measurement or value is None while it is bad or stale.
        """
        return dict(self.status()[self._kind(name)][name])

    def set(self, loop: str | None = None, /, **command: Any) -> None:
        """Send one command, such as `set("tank", setpoint=0.8)` or `set(safe=True)`.

        Give an `output` a `time_limit` in seconds, and the loop goes safe if the script dies.
        """
        self._client.command(loop, command)

    def wait(
        self,
        name: str,
        condition: Callable[[dict[str, Any]], object],
        *,
        timeout: float,
        steady: float = 0.0,
    ) -> dict[str, Any]:
        """Wait until `condition(read(name))` has held for `steady` seconds, and return that read.

        Times are on the rig's clock. A bad reading does not meet the condition. Raises
        TimeoutError after `timeout`, and RigloopError if the loop trips first.
        """
        if not (timeout > 0 and 0 <= steady <= timeout):
            raise InputError("wait: give a timeout above 0, and `steady` from 0 to that timeout.")
        kind, began, since = self._kind(name), None, None
        while True:
            status = self.status()
            now, values = status["time"] / 1000, dict(status[kind][name])
            began = now if began is None else began
            if values["quality"] in ("good", "uncertain") and condition(values):
                since = now if since is None else since
                if now - since >= steady:
                    return values
            elif values.get("trips"):
                raise RigloopError(f"{name} has tripped: {', '.join(values['trips'])}.")
            else:
                since = None
            if now - began >= timeout:
                raise TimeoutError(f"{name} did not meet the condition in {timeout:g} s: {values}")
            time.sleep(_POLL_INTERVAL)

    def history(self, name: str, seconds: float = 600.0) -> "dict[str, NDArray[Any]]":
        """Every recorded sample of the last `seconds`, as an array for each column of the export.

        `time` is in Unix seconds, and a missing number is NaN. The record is up to 0.25 s behind.
        """
        import numpy as np

        if not 0 < seconds < 1e10:
            raise InputError(f"history: seconds must be above 0, not {seconds}.")
        query = urlencode({self._kind(name)[:-1]: name, "from": -1000 * seconds})
        header, *rows = csv.reader(io.StringIO(self._client.download(f"history.csv?{query}")))
        return {
            key: np.array([_cell(key, row[at]) for row in rows])
            for at, key in enumerate(header)
            if key not in _NAME_COLUMNS
        }

    def _kind(self, name: str) -> str:
        rig = self._client.rig
        for kind in ("loops", "signals"):
            if name in rig[kind]:
                return kind
        known = [*rig["loops"], *rig["signals"]]
        raise InputError(f"there is no loop or watched signal {name!r}. {suggest(name, known)}")


def _cell(key: str, text: str) -> float | str:
    if key == "time":
        return datetime.fromisoformat(text).timestamp()
    return text if key in _TEXT_COLUMNS else float(text) if text else math.nan


def connect(
    rig: str | os.PathLike[str] | None = None, *, url: str | None = None, sim: bool = False
) -> LiveRig:
    """The rig that runs from a rig file or data directory, or at `url`, or the only one running.

    `sim` chooses a rig file's rehearsal, and never reaches a real rig. The token is
    RIGLOOP_WEB_TOKEN, or the rig file's `web.token_file`.
    """
    return LiveRig(client.connect(None if rig is None else Path(rig), url, sim=sim))
