"""The local lock that keeps two programs on one PC from driving the same output.

Each program lists what it claims in a file, beside an SQLite file that it keeps locked. That lock
works alike on every system, and is released when its process ends.
"""

import json
import os
import secrets
import sqlite3
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from rigloop._errors import RigloopError

RENEW_INTERVAL = 0.2  # s
_LOCK_WAIT = 1.0  # s; another program may be looking at the lock


def shared_folder() -> Path:
    """Where rigloop programs on this PC find each other."""
    root = os.environ.get("PROGRAMDATA") or tempfile.gettempdir()
    folder = Path(os.environ.get("RIGLOOP_LOCK_DIR") or Path(root, "rigloop-locks"))
    with suppress(FileExistsError):
        folder.mkdir(parents=True)
        folder.chmod(0o1777)  # other users' programs must be seen too
    return folder


@contextmanager
def renewed(renew: Callable[[], object]) -> Iterator[None]:
    """Call `renew` from a thread until the block ends: the system deletes old temporary files."""
    done = threading.Event()

    def work() -> None:
        while not done.wait(RENEW_INTERVAL):
            with suppress(OSError, sqlite3.Error):
                renew()

    thread = threading.Thread(target=work, name="rigloop-lock", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class Claim:
    """Holds `things` (key: name for messages) and `data_dir`, or raises RigloopError on entry.

    If the system deletes the claim's files, another program may take one of those things before
    the files are written again. `clash` then says which program.
    """

    def __init__(self, things: Mapping[str, str], owner: str, data_dir: Path | None = None) -> None:
        self._data_dir = data_dir
        self._things = dict(things)
        if data_dir:
            self._things[str(data_dir.resolve())] = f"the data directory {data_dir}"
        self._text = json.dumps({"owner": owner, "things": list(self._things)})
        self._name = f"{os.getpid()}-{secrets.token_hex(4)}.claim"
        self._files = ExitStack()
        self._held: list[Path] = []
        self.clash: str | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.callback(self._files.close)
            try:
                self._post()
            except (OSError, sqlite3.Error) as error:
                raise RigloopError(
                    f"cannot take the local lock ({error}). Set RIGLOOP_LOCK_DIR to a writable "
                    "folder."
                ) from None
            if self.clash:
                raise RigloopError(self.clash)
            if self._data_dir:
                stack.enter_context(_data_dir_lock(self._data_dir))
            stack.enter_context(renewed(self._renew))
            self._release = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._release.close()

    def _post(self) -> None:
        self._files.close()
        own = shared_folder() / self._name
        self._held = [own, own.with_suffix(".lock")]
        self._files.callback(_remove, own)
        self._files.enter_context(closing(_lock(own.with_suffix(".lock"))))
        # Write our claim before reading the others, so that of two programs that start together
        # at least one sees the other.
        own.write_text(self._text, encoding="utf-8")
        self._look_for_clash()

    def _renew(self) -> None:
        try:
            for path in self._held:
                os.utime(path)  # the system deletes only files that look old
        except FileNotFoundError:
            self._post()
        if self.clash:
            self._look_for_clash()

    def _look_for_clash(self) -> None:
        own = self._held[0]
        others = [other for other in own.parent.glob("*.claim") if other != own]
        self.clash = next(filter(None, (_overlap(other, self._things) for other in others)), None)


@contextmanager
def _data_dir_lock(folder: Path) -> Iterator[None]:
    """The system never deletes this lock, so a second run of one rig is always refused."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(closing(_lock(folder / "run.lock")))
        except (OSError, sqlite3.Error) as error:  # the history's alarm reports other errors
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise RigloopError(
                    f"the data directory {folder} is in use by another rigloop. Stop it first."
                ) from None
        yield


def _lock(path: Path) -> sqlite3.Connection:
    lock = sqlite3.connect(path, timeout=_LOCK_WAIT, isolation_level=None, check_same_thread=False)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except BaseException:
        lock.close()
        raise
    return lock


def _overlap(other: Path, things: Mapping[str, str]) -> str | None:
    if not is_held(other.with_suffix(".lock")):
        _remove(other)
        return None
    try:
        held = json.loads(other.read_text(encoding="utf-8"))
    except (OSError, ValueError):  # still being written; its owner will look at ours next
        return None
    if shared := next((key for key in held["things"] if key in things), None):
        return (
            f"{things[shared]} is in use by another rigloop (process {other.name.split('-')[0]}, "
            f"{held['owner']}). Stop that one first."
        )
    return None


def is_held(lock: Path) -> bool:
    if not lock.exists():
        return False
    try:
        with closing(sqlite3.connect(lock, timeout=0)) as database:
            database.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False


def _remove(claim_file: Path) -> None:
    for path in (claim_file, claim_file.with_suffix(".lock")):
        with suppress(OSError):
            path.unlink()
