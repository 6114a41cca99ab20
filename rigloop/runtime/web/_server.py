"""The HTTP server: its routes, its page, and its limit on connections."""

import asyncio
import logging
import socket
import zlib
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from rigloop._errors import InputError
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web._access import Access
from rigloop.runtime.web._api import LiveApi, autotune_routes
from rigloop.runtime.web._history_api import HistoryApi
from rigloop.runtime.web._replies import Refusal, reply
from rigloop.runtime.web.autotune_service import AutotuneService
from rigloop.runtime.web.fault_switch import FaultSwitch

MAX_CONNECTIONS = 100

_CHUNK = 65_536
_STATIC = Path(__file__).with_name("static")
# Windows takes these from its registry, where they are often wrong.
_CONTENT_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    # plotly.js styles its plots inline.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
    "Server": "rigloop",
}

# Without a handler, logging prints from the event loop, and a blocked terminal stops the scans.
_log = logging.getLogger("rigloop.web")
_log.addHandler(logging.NullHandler())


class _Turnstile:
    """Lets one task through for each turn of the event loop, so many cannot delay a scan."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    async def wait(self) -> None:
        async with self._lock:
            await asyncio.sleep(0)


def _page_files() -> dict[str, Path]:
    files = {file.name: file for file in _STATIC.iterdir() if file.suffix in _CONTENT_TYPES}
    if (plotly := find_spec("plotly")) and plotly.origin:
        files["plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    return files


class _Page:
    """The page's files, each read once, by a thread."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self._files = files
        self._loaded: dict[str, tuple[bytes, str]] = {}
        self._loading = asyncio.Lock()
        self._turnstile = _Turnstile()

    async def send(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info.get("file", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        async with self._loading:
            if name not in self._loaded:
                self._loaded[name] = await asyncio.to_thread(self._load, name)
        content, tag = self._loaded[name]
        if request.headers.get("If-None-Match") == tag:
            return web.Response(status=304, headers={"ETag": tag})
        kind = f"{_CONTENT_TYPES[self._files[name].suffix]}; charset=utf-8"
        response = web.StreamResponse(headers={"ETag": tag, "Content-Type": kind})
        response.content_length = len(content)
        await response.prepare(request)
        for start in range(0, len(content) if request.method == "GET" else 0, _CHUNK):
            await self._turnstile.wait()
            await response.write(content[start : start + _CHUNK])
        return response

    def _load(self, name: str) -> tuple[bytes, str]:
        content = self._files[name].read_bytes()
        return content, f'"{len(content):x}-{zlib.crc32(content):x}"'


class _Connections:
    """At the limit the idlest connection is closed, so stalled clients cannot lock others out."""

    def __init__(self) -> None:
        self._by_last_use: dict[web.RequestHandler, None] = {}

    def used(self, connection: web.RequestHandler) -> None:
        self._by_last_use.pop(connection, None)
        self._by_last_use[connection] = None

    def admit(self, connection: web.RequestHandler) -> asyncio.Protocol:
        # Two turns of the loop from now it has its transport.
        loop = asyncio.get_running_loop()
        loop.call_soon(loop.call_soon, self._make_room_for, connection)
        return connection

    def _make_room_for(self, connection: web.RequestHandler) -> None:
        self._by_last_use = {known: None for known in self._by_last_use if known.transport}
        self.drop_all_but(MAX_CONNECTIONS - 1)
        self.used(connection)

    def drop_all_but(self, count: int) -> None:
        while len(self._by_last_use) > count:
            del self._by_last_use[oldest := next(iter(self._by_last_use))]
            if oldest.transport:
                oldest.transport.abort()


def _application(access: Access, connections: _Connections) -> web.Application:
    turnstile = _Turnstile()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        connections.used(request.protocol)
        if request.method != "POST":  # a command goes ahead of requests that only read
            await turnstile.wait()
        try:
            access.check_host(request.headers.get("Host", ""))
            if request.path.startswith("/api/"):
                access.check_api(request.headers)
            return await handler(request)
        except Refusal as refusal:
            status, message = refusal.status, str(refusal)
        except InputError as error:
            status, message = 400, str(error)
        except web.HTTPClientError as error:
            status, message = error.status, f"{request.method} {request.path[:80]}: {error.reason}."
        response = reply({"ok": False, "error": message}, status)
        if status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        return response

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    application = web.Application(middlewares=[guard])
    application.on_response_prepare.append(add_headers)
    return application


async def serve_for_ever(
    runtime: Runtime,
    listener: socket.socket,
    token: str | None,
    faults: Mapping[str, FaultSwitch],
    autotunes: AutotuneService | None,
) -> None:
    page = _Page(await asyncio.to_thread(_page_files))
    live, history = LiveApi(runtime, faults), HistoryApi(runtime)
    connections = _Connections()
    application = _application(Access(runtime.rig.web, token, runtime.run_id), connections)
    application.add_routes(
        [
            *(autotune_routes(runtime, autotunes) if autotunes else ()),
            web.get("/", page.send),
            web.get("/static/{file}", page.send),
            web.get("/api/rig", live.rig),
            web.get("/api/status", live.status),
            web.get("/api/events", live.events),
            web.get("/api/loops/{loop}", live.loop),
            web.get("/api/loops/{loop}/history", history.trend),
            web.get("/api/signals/{signal}/history", history.trend),
            web.get("/api/history.csv", history.csv, allow_head=False),
            web.get("/api/events.csv", history.csv, allow_head=False),
            web.post("/api/set", live.command),
            web.post("/api/loops/{loop}/set", live.command),
            web.post("/api/faults/{fault}", live.fault),
        ]
    )
    runner = web.AppRunner(
        application,
        access_log=None,
        logger=_log,
        handler_cancellation=True,
        shutdown_timeout=1.0,
        auto_decompress=False,
    )
    await runner.setup()
    make_connection = runner.server
    assert make_connection
    # By default the system buffers megabytes for each client that has stopped reading.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * _CHUNK)
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: connections.admit(make_connection()), sock=listener)
    try:
        await loop.create_future()
    finally:
        server.close()
        if autotunes:
            autotunes.close()
        connections.drop_all_but(0)
        await runner.cleanup()
        history.close()
