"""The simulator on Modbus TCP, or on RTU frames over TCP."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from rigloop._errors import RigloopError
from rigloop.drivers.interface import reason_of
from rigloop.drivers.modbus.endpoint import TcpEndpoint
from rigloop.sim.plc._request_finder import RequestFinder
from rigloop.sim.plc.responder import Responder

_HEADER_SIZE = 7
_LONGEST_PDU = 253


class _Client(asyncio.Protocol):
    _framer: FramerSocket | FramerRTU = FramerSocket(DecodePDU(is_server=True))

    def __init__(self, responder: Responder, clients: set[asyncio.Transport]) -> None:
        self._responder = responder
        self._clients = clients
        self._received = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        self._clients.add(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._clients.discard(self._transport)

    def pause_writing(self) -> None:
        self._transport.abort()  # the client sends requests and does not read the replies

    def data_received(self, data: bytes) -> None:
        self._received += data
        while len(self._received) > _HEADER_SIZE and not self._transport.is_closing():
            header = self._received[:_HEADER_SIZE]
            size = int.from_bytes(header[4:6]) - 1
            if header[2:4] != b"\0\0" or not 0 < size <= _LONGEST_PDU:
                self._transport.abort()
            elif len(self._received) < _HEADER_SIZE + size:
                return
            else:
                request = self._received[_HEADER_SIZE : _HEADER_SIZE + size]
                self._received = self._received[_HEADER_SIZE + size :]
                self._answer(int.from_bytes(header[:2]), header[6], request)

    def _answer(self, transaction: int, unit: int, request: bytes) -> None:
        answer = self._responder.answer(unit, request)
        if answer.hang_up:
            self._transport.abort()
        elif answer.pdu is not None:
            # TCP has its own checksum, so a garbled reply is a valid frame with a byte missing.
            pdu = answer.pdu[:-1] if answer.garbled else answer.pdu
            frame = self._framer.encode(pdu, unit, transaction)
            if answer.delay:
                asyncio.get_running_loop().call_later(answer.delay, self._send, frame)
            else:
                self._send(frame)

    def _send(self, frame: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(frame)


class _RtuClient(_Client):
    _framer = FramerRTU(DecodePDU(is_server=True))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._requests = RequestFinder(may_echo=False)

    def data_received(self, data: bytes) -> None:
        if request := self._requests.hear(data[-_LONGEST_PDU - 3 :]):
            self._answer(0, request[0], request[1:-2])


@asynccontextmanager
async def serve_tcp(responder: Responder, endpoint: TcpEndpoint) -> AsyncIterator[TcpEndpoint]:
    """Yields the address, which tells the port if 0 was asked for."""
    clients: set[asyncio.Transport] = set()
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: (_RtuClient if endpoint.rtu else _Client)(responder, clients),
            endpoint.host,
            endpoint.port,
        )
    except OSError as error:
        raise RigloopError(
            f"the simulator cannot listen at {endpoint}: {reason_of(error)}. Stop the program "
            "that is there, or set another url in [sim]."
        ) from None
    try:
        yield TcpEndpoint(endpoint.host, server.sockets[0].getsockname()[1], endpoint.rtu)
    finally:
        server.close()
        for client in list(clients):
            client.abort()
        await asyncio.sleep(0)
