"""The simulator on Modbus RTU: a serial port, or a pty where the system has them."""

import asyncio
import os
import select
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from rigloop._errors import InputError, RigloopError
from rigloop.drivers.interface import LinkDown
from rigloop.drivers.modbus.endpoint import SerialEndpoint
from rigloop.drivers.modbus.rtu import PTY_NAMES, open_port
from rigloop.sim.plc._request_finder import RequestFinder
from rigloop.sim.plc.responder import Answer, Responder

_POLL = 0.02
_LONGEST_FRAME = 256
# A USB adapter delivers in bursts, so only a far longer silence than the frame gap ends a frame.
_SILENT_POLLS = 5


class _Port:
    def __init__(self, endpoint: SerialEndpoint) -> None:
        self._gap = endpoint.gap
        try:
            self._port = open_port(endpoint)
        except LinkDown as failure:
            raise RigloopError(f"{endpoint}: {failure}. Check the url in [sim].") from None

    def receive(self) -> bytes:
        return self._port.read(self._port.in_waiting or 1)

    def send(self, frame: bytes, request_size: int) -> None:
        time.sleep(self._gap)
        self._port.write(frame)

    def close(self) -> None:
        self._port.close()


class _Pty:
    """The runtime opens the link at the endpoint's path. Replies take as long as on a real line."""

    # Declared here for a type check on Windows, where __init__ ends early.
    _endpoint: SerialEndpoint
    _speed: Callable[[], float]
    _link: Path
    _master: int
    _slave: int

    def __init__(self, endpoint: SerialEndpoint, speed: Callable[[], float]) -> None:
        if sys.platform == "win32":
            raise InputError("sim.url: Windows has no pty. Use tcp://, or a pair of COM ports.")
        import tty

        self._endpoint, self._speed = endpoint, speed
        self._link = Path(endpoint.port)
        self._master, self._slave = os.openpty()  # an open slave keeps the line up between users
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        try:
            target = self._link.readlink() if self._link.is_symlink() else None
            if target and str(target).startswith(PTY_NAMES):
                self._link.unlink()  # left by a simulator that was killed
            self._link.symlink_to(os.ttyname(self._slave))
        except OSError as error:
            self._close_pty()
            raise RigloopError(
                f"cannot make the pty's link at {self._link}: {error.strerror}. "
                "Give a free path in [sim] url."
            ) from None

    def receive(self) -> bytes:
        readable = select.select([self._master], [], [], _POLL)[0]
        return os.read(self._master, _LONGEST_FRAME) if readable else b""

    def send(self, frame: bytes, request_size: int) -> None:
        line = self._endpoint
        time.sleep(((request_size + len(frame)) * line.character_time + line.gap) / self._speed())
        with suppress(BlockingIOError):
            os.write(self._master, frame)

    def close(self) -> None:
        self._link.unlink(missing_ok=True)
        self._close_pty()

    def _close_pty(self) -> None:
        os.close(self._master)
        os.close(self._slave)


def _serve(
    wire: _Port | _Pty,
    requests: RequestFinder,
    answer: Callable[[int, bytes], Answer],
    closing: threading.Event,
) -> None:
    framer = FramerRTU(DecodePDU(is_server=True))
    silent_polls = 0
    while not closing.is_set():
        arrived = wire.receive()  # nothing, after a short wait
        silent_polls = 0 if arrived else silent_polls + 1
        if silent_polls == _SILENT_POLLS:
            requests.begin_again()
        if not (arrived and (request := requests.hear(arrived))):
            continue
        reply = answer(request[0], request[1:-2])
        if reply.pdu is not None and not closing.wait(reply.delay):
            encoded = bytearray(framer.encode(reply.pdu, request[0], 0))
            encoded[-3] ^= 0x55 * reply.garbled
            requests.sent(bytes(encoded))
            wire.send(bytes(encoded), len(request))


@asynccontextmanager
async def serve_serial(
    responder: Responder, endpoint: SerialEndpoint, on_failure: Callable[[Exception], object]
) -> AsyncIterator[SerialEndpoint]:
    loop = asyncio.get_running_loop()
    wire = _Pty(endpoint, lambda: responder.clock.speed) if endpoint.pty else _Port(endpoint)
    closing = threading.Event()

    async def answer_on_loop(unit: int, request: bytes) -> Answer:
        return responder.answer(unit, request)

    def work() -> None:
        def answer(unit: int, request: bytes) -> Answer:
            return asyncio.run_coroutine_threadsafe(answer_on_loop(unit, request), loop).result()

        try:
            _serve(wire, RequestFinder(may_echo=not endpoint.pty), answer, closing)
        except Exception as error:
            loop.call_soon_threadsafe(on_failure, RigloopError(f"{endpoint} failed: {error}"))

    thread = threading.Thread(target=work, name="rigloop-sim-serial", daemon=True)
    thread.start()
    try:
        yield endpoint
    finally:
        closing.set()
        await asyncio.to_thread(thread.join)
        wire.close()
