"""The HTTP API's client, for `rigloop status` and `rigloop set`."""

import http.client
import json
import socket
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from rigloop._errors import InputError, RigloopError
from rigloop.rig.reader import read_rig
from rigloop.rig.web import TOKEN_VARIABLE, read_token
from rigloop.runtime.web._notices import find_rig, running_rigs

_TIMEOUT = 10.0
_MAX_REPLY_BYTES = 50_000_000


class RigClient:
    """One run of one rig. `rig` is its description. It uses no proxy and follows no redirect."""

    def __init__(self, url: str, token: str | None = None, run_id: str | None = None) -> None:
        try:
            self._address = address = urlsplit(url if "://" in url else f"http://{url}")
            usable = address.scheme in ("http", "https") and address.hostname and address.port != 0
        except ValueError:
            usable = False
        if not usable or "@" in url or not url.isprintable() or " " in url:
            raise InputError(
                "`url=`: write the dashboard's address, such as http://127.0.0.1:8350."
            )
        self.url = f"{address.scheme}://{address.netloc}{address.path.rstrip('/')}/"
        self._headers = {"User-Agent": "rigloop", "Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"
        if run_id:
            self._headers["Rigloop-Run"] = run_id
        self._kept: http.client.HTTPConnection | None = None
        self.rig = self._ask("rig")
        if self.rig.get("version") != 1 or "run_id" not in self.rig:
            raise RigloopError(f"{self.url} is not a rigloop of this version. Check the address.")
        self.rig.setdefault("signals", {})  # an earlier release has none
        self._headers["Rigloop-Run"] = self.rig["run_id"]

    def __str__(self) -> str:
        kind = "simulated" if self.rig["simulated"] else "real rig"
        return f"{self.rig['name']} ({kind}) at {self.url}"

    def status(self) -> dict[str, Any]:
        return self._ask("status")

    def command(self, loop: str | None, payload: Mapping[str, Any]) -> dict[str, Any]:
        """Raises InputError, with the runtime's reason, if the command is refused."""
        path = "set" if loop is None else f"loops/{quote(loop, safe='', errors='replace')}/set"
        return self._ask(path, json.dumps(payload, default=_plain_number))

    def download(self, path: str) -> str:
        status, content = self._exchange(path, None)
        if status != 200:
            self._answer(status, content, is_command=False)
        if len(content) >= _MAX_REPLY_BYTES:
            raise InputError("that is over 50 MB. Ask for less, or use `rigloop export`.")
        return content.decode()

    def autotune(
        self, loop: str, action: str = "", payload: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Without a `payload`, the state of the loop's autotune. `action` ends the route."""
        path = f"loops/{quote(loop, safe='', errors='replace')}/autotune{action}"
        return self._ask(path, None if payload is None else json.dumps(payload))

    @contextmanager
    def one_connection(self) -> Iterator[None]:
        """Requests share one connection, whose end tells the rig that this program has gone."""
        with self._connection() as self._kept:
            try:
                yield
            finally:
                self._kept = None

    def _connection(self) -> closing[http.client.HTTPConnection]:
        secure = self._address.scheme == "https"
        connect = http.client.HTTPSConnection if secure else http.client.HTTPConnection
        return closing(connect(self._address.netloc, timeout=_TIMEOUT))

    def _ask(self, path: str, body: str | None = None) -> dict[str, Any]:
        return self._answer(*self._exchange(path, body), is_command=bool(body))

    def _answer(self, status: int, content: bytes, *, is_command: bool) -> dict[str, Any]:
        try:
            answer = json.loads(content)
        except (ValueError, RecursionError):
            answer = None
        if not isinstance(answer, dict) or (status != 200 and "error" not in answer):
            raise RigloopError(f"{self.url} is not a rigloop (HTTP {status}). Check the address.")
        if status == 401:
            raise InputError(
                f"{self.url}: {answer['error']} Set {TOKEN_VARIABLE}, or give the rig file, if it "
                "names a web.token_file."
            )
        if status != 200:
            refused = is_command and status in (400, 404)
            raise (InputError if refused else RigloopError)(answer["error"])
        return answer

    def _exchange(self, path: str, body: str | None) -> tuple[int, bytes]:
        sent = False
        try:
            with nullcontext(self._kept) if self._kept else self._connection() as connection:
                target = f"{self._address.path.rstrip('/')}/api/{path}"
                connection.request("POST" if body else "GET", target, body, self._headers)
                sent = True
                response = connection.getresponse()
                return response.status, response.read(_MAX_REPLY_BYTES)
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            reason = getattr(error, "strerror", None) or str(error)[:80].strip()
            cure = "Check that the rig is running, and not as `rigloop run --no-web`."
            if sent and body:
                cure = "The command may still take effect: look with `rigloop status`."
            raise RigloopError(f"no answer from {self.url} ({reason}). {cure}") from None


def is_running(rig_file: Path, *, sim: bool) -> bool:
    here = str(rig_file.resolve())
    return any(each.rig_file == here and each.simulated == sim for each in running_rigs())


def _plain_number(value: Any) -> object:
    """numpy's numbers, which scripts pass."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def connect(place: Path | None, url: str | None, *, sim: bool) -> RigClient:
    """The rig at `url`, or the one that runs from `place`, a rig file or a data directory."""
    if url and place:
        raise InputError(f"give either {place} or `url=`, not both.")
    if url:
        client = RigClient(url, read_token(None))
        if sim and not client.rig["simulated"]:
            raise InputError(f"{client.url} is a real rig. Leave out `sim=True` if you mean it.")
        return client
    notice = find_rig(place, sim=sim)
    # Any user of this PC can leave a notice, so it chooses neither a token file nor another host.
    if not _is_this_pc(notice.url or ""):
        raise RigloopError(f"{notice} is not at an address of this PC. Give `url=`.")
    return RigClient(notice.url or "", _token_for(place), notice.run_id)


def _token_for(place: Path | None) -> str | None:
    try:
        rig = read_rig(place) if place else None
    except InputError:  # a data directory, or a rig file in mid-edit: `set --safe` must still work
        rig = None
    return rig.web.token(rig.path) if rig else read_token(None)


def _is_this_pc(url: str) -> bool:
    try:
        host = urlsplit(url).hostname or "?"
        family, *_ = socket.getaddrinfo(host, 0, flags=socket.AI_NUMERICHOST)[0]
        with socket.socket(family) as probe:
            probe.bind((host, 0))
    except (OSError, ValueError):
        return False
    return True
