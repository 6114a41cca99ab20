"""Modbus RTU: pymodbus's framing on a pyserial port, with one thread for each line.

A thread keeps the frame gap, which is finer than an event loop's timer, and needs no selector.
"""

import asyncio
import contextlib
import os
import time
from concurrent.futures import ThreadPoolExecutor

import serial
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from rigloop.drivers.interface import LinkDown, reason_of
from rigloop.drivers.modbus.blocks import READ_FUNCTIONS
from rigloop.drivers.modbus.endpoint import SerialEndpoint
from rigloop.drivers.modbus.link import RTU_EXCEPTION_SIZE, RTU_OVERHEAD, Link, NoReply

_POLL = 0.02
_MAX_STRAY_BYTES = 3  # an RS-485 line without bias resistors adds bytes when it changes direction
PTY_NAMES = ("/dev/pts/", "/dev/ttys")  # Linux, macOS
# pyserial tells these only in its message: the first on POSIX, the others on Windows.
_OPEN_FAILURES = {
    "exclusively lock": "another program has it open",
    "PermissionError(13": "another program has it open",
    "FileNotFoundError(2": "there is no such port",
}


def open_port(endpoint: SerialEndpoint) -> serial.Serial:
    """The port, for this program alone. A read waits briefly; the caller keeps the deadline."""
    is_pty = os.name == "posix" and os.path.realpath(endpoint.port).startswith(PTY_NAMES)
    try:
        return serial.Serial(
            endpoint.port,
            baudrate=endpoint.baud,
            parity="N" if is_pty else endpoint.parity,  # a pty refuses parity
            stopbits=endpoint.stopbits,
            timeout=_POLL,
            write_timeout=1.0,
            exclusive=True,
        )
    except Exception as error:  # pyserial lets termios errors through
        reasons = (reason for sign, reason in _OPEN_FAILURES.items() if sign in str(error))
        raise LinkDown(f"cannot open the port: {next(reasons, reason_of(error))}") from None


class RtuLink(Link):
    def __init__(self, endpoint: SerialEndpoint) -> None:
        super().__init__()
        self._endpoint = endpoint
        self._framer = FramerRTU(DecodePDU(is_server=False))
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="rigloop-serial")
        self._port: serial.Serial | None = None
        self._gap_ends = 0.0
        self._may_echo = True  # some RS-485 adapters receive what they send (local echo)

    @property
    def is_open(self) -> bool:
        return self._port is not None

    async def open(self, max_wait: float) -> None:
        await asyncio.wrap_future(self._worker.submit(self._open))

    async def exchange(self, unit: int, request: bytes, reply_size: int, max_wait: float) -> bytes:
        work = self._worker.submit(self._exchange, unit, request, reply_size, max_wait)
        return await asyncio.wrap_future(work)

    def discard(self, max_wait: float) -> None:
        # RTU replies carry no request number. So wait until a late reply has passed.
        self._gap_ends = time.perf_counter() + max_wait

    async def close(self) -> None:
        # Each unit on the line calls this. The thread ends when the link is no longer used.
        await asyncio.wrap_future(self._worker.submit(self._close))

    def _open(self) -> None:
        self._port = self._port or open_port(self._endpoint)

    def _close(self) -> None:
        port, self._port = self._port, None
        self._may_echo = True
        if port is not None:
            with contextlib.suppress(Exception):
                port.reset_output_buffer()  # an unsent command must not go out later
            with contextlib.suppress(Exception):
                port.close()

    def _exchange(self, unit: int, request: bytes, reply_size: int, max_wait: float) -> bytes:
        port = self._port
        if port is None:
            raise LinkDown("the port is closed")
        sent = self._framer.encode(request, unit, 0)
        size = reply_size + RTU_OVERHEAD
        # The reply to a write can equal its request, and so look like a local echo. For a write,
        # expect an echo only if the last request had one.
        may_echo = self._may_echo or request[0] in READ_FUNCTIONS.values()
        try:
            self._await_silence(port, max_wait)
            port.write(sent)
            on_the_wire = (len(sent) + size) * self._endpoint.character_time
            deadline = time.perf_counter() + on_the_wire + max_wait
            frame, echoed = _read_frame(port, sent, size, deadline, may_echo=may_echo)
            if not frame:
                port.reset_output_buffer()  # a stalled adapter must not send it when it wakes
        except LinkDown:
            raise
        except Exception as error:  # an unplugged adapter raises OSError, termios.error and more
            self._close()
            raise LinkDown(f"the port failed: {reason_of(error)}") from None
        self._gap_ends = max(self._gap_ends, time.perf_counter() + self._endpoint.gap)
        if not frame:
            raise NoReply(max_wait)
        if frame != self._framer.encode(frame[1:-2], unit, 0):
            raise LinkDown("a garbled reply, or one from another unit")
        self._may_echo = echoed
        return frame[1:-2]

    def _await_silence(self, port: serial.Serial, max_wait: float) -> None:
        time.sleep(max(0.0, self._gap_ends - time.perf_counter()))
        give_up = time.perf_counter() + max_wait
        while waiting := port.in_waiting:
            port.read(waiting)
            if time.perf_counter() > give_up:
                raise LinkDown("the line is never silent: look for noise or a second master")
            time.sleep(max(self._endpoint.gap, _POLL))  # a USB adapter delivers in bursts


def _read_frame(
    port: serial.Serial, sent: bytes, size: int, deadline: float, *, may_echo: bool
) -> tuple[bytes, bool]:
    """The reply to `sent`, without stray bytes, and whether an echo of `sent` came before it."""
    unit, received = sent[0], b""
    while True:
        frame = _after_strays(received, unit)
        if echoed := may_echo and frame.startswith(sent):
            frame = _after_strays(frame[len(sent) :], unit)
        wanted = size if len(frame) > 1 and not frame[1] & 0x80 else RTU_EXCEPTION_SIZE
        if may_echo and not echoed and sent.startswith(frame):
            wanted = max(wanted, len(frame) + 1)  # the start of an echo can look like a reply
        if len(frame) >= wanted or time.perf_counter() >= deadline:
            break
        received += port.read(wanted - len(frame))
    frame += port.read(port.in_waiting)
    # If a second frame follows at once, the first was a late reply to an earlier request.
    if _after_strays(frame[wanted:], unit):
        raise LinkDown("a garbled reply, or two replies to one request")
    return frame[:wanted], echoed


def _after_strays(received: bytes, unit: int) -> bytes:
    start = received.find(unit, 0, _MAX_STRAY_BYTES)
    return received[_MAX_STRAY_BYTES if start < 0 else start :]
