"""How every driver drops a failed connection, and how long it waits before the next try."""

import asyncio
import socket
import struct
import sys
import time
from contextlib import suppress

FIRST_BACKOFF, LONGEST_BACKOFF = 0.1, 2.0  # s
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class Backoff:
    """After a failure the first try comes at once. Then the `wait` doubles, up to `longest`."""

    def __init__(self, first: float = FIRST_BACKOFF, longest: float = LONGEST_BACKOFF) -> None:
        self._first, self._longest = first, longest
        self.wait = self.retry_at = 0.0

    @property
    def is_waiting(self) -> bool:
        return time.perf_counter() < self.retry_at

    def failed(self) -> None:
        if not self.is_waiting:
            self.retry_at = time.perf_counter() + self.wait
            self.wait = min(max(2 * self.wait, self._first), self._longest)

    def reset(self) -> None:
        self.wait = self.retry_at = 0.0


def reset_connection(transport: asyncio.Transport) -> None:
    """Drop the connection, with whatever has not been sent.

    After a normal close, the operating system would still deliver an old command when the cable
    is plugged in again.
    """
    with suppress(OSError):
        raw_socket = transport.get_extra_info("socket")
        raw_socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
    transport.abort()
