"""The simulator on Modbus RTU: a serial port, or a pty where the system has them."""

import asyncio
import os
import select
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from rigloop._errors import InputError, RigloopError
from rigloop.drivers.interface import LinkDown
from rigloop.drivers.modbus.endpoint import SerialEndpoint
from rigloop.drivers.modbus.rtu import PTY_NAMES, open_port
from rigloop.runtime.engine.clock import Clock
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

    def __init__(self, endpoint: SerialEndpoint, clock: Clock) -> None:
        self._endpoint, self._clock = endpoint, clock
        self._master, self._slave = _open_pty(Path(endpoint.port))

    def receive(self) -> bytes:
        readable = select.select([self._master], [], [], _POLL)[0]
        return os.read(self._master, _LONGEST_FRAME) if readable else b""

    def send(self, frame: bytes, request_size: int) -> None:
        line = self._endpoint
        seconds = (request_size + len(frame)) * line.character_time + line.gap
        time.sleep(seconds / self._clock.speed)
        with suppress(BlockingIOError):
            os.write(self._master, frame)

    def close(self) -> None:
        Path(self._endpoint.port).unlink(missing_ok=True)
        os.close(self._master)
        os.close(self._slave)


def _open_pty(link: Path) -> tuple[int, int]:
    """The master and the slave of a new pty. An open slave keeps the line up between users."""
    if sys.platform == "win32":
        raise InputError("sim.url: Windows has no pty. Use tcp://, or a pair of COM ports.")
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    try:
        if link.is_symlink() and str(link.readlink()).startswith(PTY_NAMES):
            link.unlink()  # left by a simulator that was killed
        link.symlink_to(os.ttyname(slave))
    except OSError as error:
        os.close(master)
        os.close(slave)
        raise RigloopError(
            f"cannot make the pty's link at {link}: {error.strerror}. "
            "Give a free path in [sim] url."
        ) from None
    return master, slave


def _heard(wire: _Port | _Pty, finder: RequestFinder, closing: threading.Event) -> Iterator[bytes]:
    silent_polls = 0
    while not closing.is_set():
        arrived = wire.receive()  # nothing, after a short wait
        silent_polls = 0 if arrived else silent_polls + 1
        if silent_polls == _SILENT_POLLS:
            finder.begin_again()
        if arrived and (request := finder.hear(arrived)):
            yield request


@asynccontextmanager
async def serve_serial(
    responder: Responder, endpoint: SerialEndpoint, on_failure: Callable[[Exception], object]
) -> AsyncIterator[SerialEndpoint]:
    loop = asyncio.get_running_loop()
    wire = _Pty(endpoint, responder.clock) if endpoint.pty else _Port(endpoint)
    framer, finder = FramerRTU(DecodePDU(is_server=True)), RequestFinder(may_echo=not endpoint.pty)
    closing = threading.Event()

    async def answer(request: bytes) -> Answer:
        return responder.answer(request[0], request[1:-2])

    def work() -> None:
        try:
            for request in _heard(wire, finder, closing):
                reply = asyncio.run_coroutine_threadsafe(answer(request), loop).result()
                if reply.pdu is not None and not closing.wait(reply.delay):
                    frame = bytearray(framer.encode(reply.pdu, request[0], 0))
                    if reply.garbled:
                        frame[-3] ^= 0x55  # the last byte before the CRC
                    finder.sent(bytes(frame))
                    wire.send(bytes(frame), len(request))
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
