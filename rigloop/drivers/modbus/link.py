"""What a Modbus transport offers, and how it fails."""

import asyncio
import time
from abc import ABC, abstractmethod

from rigloop.drivers.interface import DriverFailure, LinkDown


class HungUp(LinkDown):
    """The peer closed the connection instead of replying."""


class NoReply(LinkDown):
    def __init__(self, waited: float) -> None:
        super().__init__(f"no reply within {waited:g} s, the PLC's timeout")


class Refused(DriverFailure):
    """The PLC answered with a Modbus exception."""

    def __init__(self, code: int, subject: str, cure: str = "") -> None:
        meaning = _EXCEPTIONS.get(code, "unknown")
        super().__init__(f"the PLC refused {subject}: exception {code}, {meaning}{cure}")
        self.code = code


RTU_OVERHEAD = 3  # bytes around a PDU: the unit and the CRC
RTU_EXCEPTION_SIZE = 5  # the shortest frame
ILLEGAL_FUNCTION = 1
ILLEGAL_ADDRESS = 2
ILLEGAL_VALUE = 3
GATEWAY_FAILURES = (10, 11)
_EXCEPTIONS = {
    1: "it lacks that function",
    2: "it has no such address",
    3: "illegal value",
    4: "device failure",
    5: "still working",
    6: "busy",
    10: "the gateway has no path to that unit",
    11: "the unit behind the gateway does not answer",
}


class Link(ABC):
    """Carries one request at a time, and never repeats one. Hold `turn` while using it.

    `pause` is the silence between requests, and `connect_delay` that after opening, in seconds.
    """

    def __init__(self) -> None:
        self.turn = asyncio.Lock()
        self.pause = self.connect_delay = 0.0
        self.units = 0  # how many devices use it
        self.quiet_until = 0.0

    def stay_quiet(self, seconds: float) -> None:
        self.quiet_until = max(self.quiet_until, time.perf_counter() + seconds)

    async def await_quiet(self) -> None:
        # A timer may fire early, by 15 ms on Windows.
        while (left := self.quiet_until - time.perf_counter()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(left)

    @property
    @abstractmethod
    def is_open(self) -> bool: ...

    @abstractmethod
    async def open(self, max_wait: float) -> None: ...

    @abstractmethod
    async def exchange(self, unit: int, request: bytes, reply_size: int, max_wait: float) -> bytes:
        """The reply's PDU, within `max_wait` seconds. `reply_size` is that of a normal one."""

    @abstractmethod
    def discard(self, max_wait: float) -> None:
        """After a failure: make sure that a late reply is not taken for the next reply."""

    @abstractmethod
    async def close(self) -> None: ...
