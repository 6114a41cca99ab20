"""Modbus TCP, and RTU frames over TCP: pymodbus's framing on an asyncio socket."""

import asyncio

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from rigloop.drivers.interface import LinkDown, reason_of
from rigloop.drivers.modbus.blocks import READ_FUNCTIONS
from rigloop.drivers.modbus.endpoint import TcpEndpoint
from rigloop.drivers.modbus.link import RTU_EXCEPTION_SIZE, RTU_OVERHEAD, HungUp, Link, NoReply
from rigloop.drivers.reconnection import reset_connection

_HEADER_SIZE = 7
_MAX_FRAME_SIZE = 260
_MIN_CONNECT_TIMEOUT = 1.0  # a first contact also waits for ARP or a name look-up
# A host name may have several addresses, and one may be dead or slow (::1 on Windows).
_NEXT_ADDRESS_AFTER = 0.25
# The TCP guide, 4.4.1.3: the unit matters only behind a gateway. These two mean "no gateway".
_DIRECT_UNITS = {0, 255}


class _Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self.transaction = 0
        self.awaited: asyncio.Future[bytes] | None = None
        self._received = b""
        self._has_answered = False

    def data_received(self, data: bytes) -> None:
        self._received += data
        while len(self._received) >= _HEADER_SIZE:
            size = _HEADER_SIZE - 1 + int.from_bytes(self._received[4:6])
            if self._received[2:4] != b"\0\0" or not _HEADER_SIZE < size <= _MAX_FRAME_SIZE:
                self._received = b""
                self.fail(LinkDown("a garbled reply, or one that is not Modbus TCP"))
                return
            if len(self._received) < size:
                return
            frame, self._received = self._received[:size], self._received[size:]
            # A reply to any other request is dropped, as the TCP guide asks.
            is_ours = int.from_bytes(frame[:2]) == self.transaction
            if is_ours and self.awaited and not self.awaited.done():
                self._has_answered = True
                self.awaited.set_result(frame)

    def connection_lost(self, exc: Exception | None) -> None:
        hint = "" if self._has_answered else " at once: the PLC may have no free connection"
        self.fail(HungUp(f"the connection was closed{hint}"))

    def fail(self, failure: LinkDown) -> None:
        if self.awaited and not self.awaited.done():
            self.awaited.set_exception(failure)

    def time_out(self, waited: float) -> None:
        self.fail(NoReply(waited))


class _RtuConnection(_Connection):
    """RTU frames have no length and no request number, so only the awaited reply is kept."""

    def expect(self, request: bytes, size: int) -> None:
        self._received, self._start, self._size = b"", request[:2], size

    def data_received(self, data: bytes) -> None:
        if not self.awaited or self.awaited.done():
            return
        self._received = (self._received + data)[-2 * _MAX_FRAME_SIZE :]
        unit, function = self._start
        starts = ((self._start, self._size), (bytes([unit, function | 0x80]), RTU_EXCEPTION_SIZE))
        for at in range(len(self._received)):  # a converter also passes the line's stray bytes
            for start, size in starts:
                frame = self._received[at : at + size]
                is_whole = len(frame) == size and frame.startswith(start)
                if is_whole and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                    if unit in self._received[at + size :]:
                        self.fail(LinkDown("a garbled reply, or two replies to one request"))
                    else:
                        self._has_answered = True
                        self.awaited.set_result(frame)
                    return

    def time_out(self, waited: float) -> None:
        garbled = LinkDown("a garbled reply, or one that is not this unit's RTU frame")
        self.fail(garbled if self._received else NoReply(waited))


class TcpLink(Link):
    def __init__(self, endpoint: TcpEndpoint) -> None:
        super().__init__()
        self._endpoint = endpoint
        self._framer = (FramerRTU if endpoint.rtu else FramerSocket)(DecodePDU(is_server=False))
        self._transaction = 0
        self._unanswered = 0  # requests in a row
        self._write_pending = False
        self._transport: asyncio.Transport | None = None
        self._connection = _Connection()

    @property
    def is_open(self) -> bool:
        return self._transport is not None and not self._transport.is_closing()

    async def open(self, max_wait: float) -> None:
        loop, host, port = asyncio.get_running_loop(), self._endpoint.host, self._endpoint.port
        protocol = _RtuConnection if self._endpoint.rtu else _Connection
        is_name = ":" not in host and not host.replace(".", "").isdigit()
        delay = _NEXT_ADDRESS_AFTER if is_name else None
        try:
            async with asyncio.timeout(max(max_wait, _MIN_CONNECT_TIMEOUT)):
                opening = loop.create_connection(protocol, host, port, happy_eyeballs_delay=delay)
                self._transport, self._connection = await opening
        except TimeoutError:
            raise LinkDown("cannot connect: no answer") from None
        except OSError as error:
            raise LinkDown(f"cannot connect: {reason_of(error)}") from None

    async def exchange(self, unit: int, request: bytes, reply_size: int, max_wait: float) -> bytes:
        if self._transport is None or self._transport.is_closing():
            raise LinkDown("the connection was closed")
        loop = asyncio.get_running_loop()
        connection = self._connection
        connection.awaited = loop.create_future()
        connection.transaction = self._transaction = self._transaction % 0xFFFF + 1
        sent = self._framer.encode(request, unit, self._transaction)
        if isinstance(connection, _RtuConnection):
            connection.expect(sent, reply_size + RTU_OVERHEAD)
        self._unanswered += 1
        self._write_pending = request[0] not in READ_FUNCTIONS.values()
        self._transport.write(sent)
        timer = loop.call_later(max_wait, connection.time_out, max_wait)
        try:
            frame = await connection.awaited
        finally:
            timer.cancel()
        self._unanswered = 0
        if self._endpoint.rtu:
            return frame[1:-2]
        sender = frame[_HEADER_SIZE - 1]
        if sender != unit and _DIRECT_UNITS.isdisjoint((sender, unit)):
            raise LinkDown(f"a reply from unit {sender}")
        return frame[_HEADER_SIZE:]

    def discard(self, max_wait: float) -> None:
        if self._endpoint.rtu:  # a converter hands a late reply to the next connection too
            self.stay_quiet(max_wait)
        # One silent unit must not cost the others their connection.
        is_one_unit = 0 < self._unanswered < self.units and not self._write_pending
        if self._transport is not None and not is_one_unit:
            reset_connection(self._transport)
            self._transport = None

    async def close(self) -> None:
        if self._transport is not None:
            self._transport.close()
            self._transport = None
        await asyncio.sleep(0)  # the socket closes on the event loop's next turn
