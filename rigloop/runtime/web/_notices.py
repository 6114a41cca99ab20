"""How `rigloop status` and `rigloop set` find the rigs that are running on this PC.

Each run leaves a notice beside its lock. A notice counts only while that lock is held, so one
that a crash left behind misleads nobody.
"""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from rigloop._errors import InputError, RigloopError
from rigloop.files.history.database import history_file, is_history
from rigloop.runtime.live.claim import RENEW_INTERVAL, is_held, renewed, shared_folder

NOTICE_VERSION = 1


class Notice(NamedTuple):
    """Paths are absolute. `url` is None for a run with no dashboard."""

    run_id: str
    rig_file: str
    data_dir: str
    simulated: bool
    url: str | None

    def __str__(self) -> str:
        kind = "simulated" if self.simulated else "real rig"
        return f"{self.rig_file} ({kind}, {self.url or 'no dashboard'})"


@contextmanager
def posted(notice: Notice) -> Iterator[None]:
    file = shared_folder() / f"{os.getpid()}-{notice.run_id}.notice"
    for leftover in file.parent.glob(f"{os.getpid()}-*.notice"):
        # A container gives every run the same process number.
        if (earlier := _read(leftover)) and earlier.data_dir == notice.data_dir:
            _remove(leftover)

    def post() -> None:
        try:
            os.utime(file)
        except FileNotFoundError:
            file.write_text(json.dumps({"version": NOTICE_VERSION, **notice._asdict()}), "utf-8")

    with suppress(OSError):  # the rig runs all the same, and --url still reaches it
        post()
    try:
        with renewed(post):
            yield
    finally:
        _remove(file)


def running_rigs() -> list[Notice]:
    notices = []
    for file in sorted(shared_folder().glob("*.notice")):
        process = file.name.partition("-")[0]
        if not (process.isdigit() and any(map(is_held, file.parent.glob(f"{process}-*.lock")))):
            _remove(file)
        elif notice := _read(file):
            notices.append(notice)
    return notices


def find_rig(place: Path | None, *, sim: bool) -> Notice:
    """The one run of a rig file or in a data directory. With no `place`, the only run there is.

    A rig file means the real rig unless `sim`, and `sim` never means a real one.
    """
    for pause in (0.0, 3 * RENEW_INTERVAL):  # a notice that was cleared away is soon back
        time.sleep(pause)
        running = running_rigs()
        if here := running if place is None else _running_at(place, running):
            break
    by_rig_file = place is not None and any(n.rig_file == str(place.resolve()) for n in here)
    found = [n for n in here if n.simulated == sim or not (sim or by_rig_file)]
    if len(found) > 1:
        raise InputError(
            f"{len(found)} rigs are running. Give the rig file (with `sim=True` for a rehearsal), "
            f"the data directory or `url=`:{_listed(found)}"
        )
    if not found and here:
        cure = "Leave out `sim=True`" if sim else "Add `sim=True`"
        wanted = "no simulated rig is" if sim else "the real rig is not"
        raise RigloopError(f"{wanted} running. {cure} to reach this:{_listed(here)}")
    if not found:
        subject = f"{place}: this rig is not" if place else "no rig is"
        others = f" These are running:{_listed(running)}" if running else ""
        raise RigloopError(
            f"{subject} running on this PC. Start it with `rigloop run`, or give `url=`.{others}"
        )
    if found[0].url is None:
        raise RigloopError(
            f"{found[0].rig_file} is running with `web=False`, so it has no HTTP API to talk to. "
            f"Restart it without that. `rigloop export {found[0].data_dir}` works meanwhile."
        )
    return found[0]


def _running_at(place: Path, running: list[Notice]) -> list[Notice]:
    path = (history_file(place).parent if is_history(place) else place).resolve()
    found = [notice for notice in running if str(path) in (notice.rig_file, notice.data_dir)]
    if not (found or place.exists()):
        raise InputError(f"{place}: no such rig file or data directory. Check the name.")
    return found


def _listed(notices: list[Notice]) -> str:
    return "".join(f"\n  {notice}" for notice in notices)


def _read(file: Path) -> Notice | None:
    try:
        table = json.loads(file.read_bytes())
        return Notice(**table) if table.pop("version") == NOTICE_VERSION else None
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None


def _remove(file: Path) -> None:
    with suppress(OSError):
        file.unlink()
