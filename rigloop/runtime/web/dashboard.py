"""The dashboard as a service: it takes its port before the first scan, and serves after it."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from ipaddress import ip_address

from rigloop._errors import InputError, RigloopError
from rigloop.rig.web import DEFAULT_PORT, MAKE_A_TOKEN, TOKEN_VARIABLE
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web._notices import Notice, posted
from rigloop.runtime.web.autotune_service import AutotuneService
from rigloop.runtime.web.fault_switch import FaultSwitch
from rigloop.runtime.web.loading import import_aside

_NEARBY_PORTS = 10
_FIRST_SCAN_TIMEOUT = 1.0


@asynccontextmanager
async def dashboard(
    runtime: Runtime,
    *,
    serve: bool = True,
    faults: Mapping[str, FaultSwitch] | None = None,
    autotunes: AutotuneService | None = None,
    on_listening: Callable[[str], object] = lambda _: None,
) -> AsyncIterator[None]:
    """Without `serve`, it only records that this run has no API. `on_listening` gets the URL."""
    if not serve:
        with posted(_notice(runtime, None)):
            yield
        return
    token = _token(runtime)

    async def serve_after_the_first_scan() -> None:
        # aiohttp is slow to import, so control starts first. Early callers wait in the backlog.
        with suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_SCAN_TIMEOUT):
                while not any(scan.count for scan in runtime.engine.scans):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
        await import_aside("rigloop.runtime.web._server")
        from rigloop.runtime.web._server import serve_for_ever

        with listener:  # if the server fails, callers must be refused, not left waiting
            await serve_for_ever(runtime, listener, token, faults or {}, autotunes)

    with _listen(runtime) as listener, posted(_notice(runtime, url := _url(listener))):
        runtime.engine.journal.event("system", "dashboard", _announcement(runtime, listener))
        server = runtime.spawn("dashboard", serve_after_the_first_scan())
        on_listening(url)
        try:
            yield
        finally:
            server.cancel()
            await asyncio.wait([server])


def _token(runtime: Runtime) -> str | None:
    rig = runtime.rig
    token = rig.web.token(rig.path)
    if token is None and not rig.web.is_private:
        raise InputError(
            f"{rig.path}: web.{'names' if rig.web.names else 'host'}: other computers could reach "
            f"the dashboard, so it needs a token. Set {TOKEN_VARIABLE}, or name a file that holds "
            f"it in web.token_file. {MAKE_A_TOKEN}"
        )
    return token


def _listen(runtime: Runtime) -> socket.socket:
    settings = runtime.rig.web
    family = socket.AF_INET6 if ip_address(settings.host).version == 6 else socket.AF_INET
    if settings.port is None:
        ports = [*range(DEFAULT_PORT, DEFAULT_PORT + _NEARBY_PORTS), 0]
    else:  # scripts rely on a chosen port, so only a rehearsal may go elsewhere
        ports = [settings.port, 0] if runtime.is_rehearsal else [settings.port]
    for port in ports:
        try:
            return socket.create_server((settings.host, port), family=family)
        except OSError as error:
            reason = str(error.strerror).partition(" (while")[0]
    raise RigloopError(
        f"{runtime.rig.path}: web: cannot listen on {settings.host} port {ports[0]} ({reason}). "
        "Change web.host or web.port, stop the program that has the port, or add `web=False`."
    )


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def _announcement(runtime: Runtime, listener: socket.socket) -> str:
    settings, port = runtime.rig.web, listener.getsockname()[1]
    text = f"open {_url(listener)}"
    if ip_address(settings.host).is_unspecified:
        text += f" or, from elsewhere, http://{socket.gethostname()}:{port}/"
    wanted = DEFAULT_PORT if settings.port is None else settings.port
    return text if wanted in (0, port) else f"{text} (port {wanted} is busy)"


def _notice(runtime: Runtime, url: str | None) -> Notice:
    rig_file, data_dir = str(runtime.rig.path.resolve()), str(runtime.data_dir.resolve())
    return Notice(runtime.run_id, rig_file, data_dir, runtime.is_rehearsal, url)
