"""The way to one OPC UA server: one read and one write a scan, and reconnection with backoff."""

import asyncio
import time

from asyncua import ua

from rigloop.drivers.interface import DriverFailure, Failures, LinkDown, Values
from rigloop.drivers.opcua._credentials import load_credentials
from rigloop.drivers.opcua._nodes import Nodes, asking
from rigloop.drivers.opcua._rejections import Misconfigured, explain
from rigloop.drivers.opcua._session import Refused, Rejected, Session
from rigloop.drivers.opcua._values import Channel, is_bad, refusal
from rigloop.drivers.opcua.address import Node
from rigloop.drivers.opcua.settings import OpcUaPlc, OpcUaSignal
from rigloop.drivers.reading import Quality, Reading
from rigloop.drivers.reconnection import Backoff
from rigloop.drivers.settings import Points, write_order

# Each try costs the PLC RSA operations, and may count against the user's account.
MISCONFIGURED_BACKOFF = 10.0

_SERVER_STATE = asking(ua.NodeId(ua.ObjectIds.Server_ServerStatus_State))


class ServerConnection:
    """`epoch` counts the connections, to tie each command to the one it was decided in."""

    def __init__(self, name: str, plc: OpcUaPlc) -> None:
        self.url = self.place = plc.url
        self.identity = plc.identity
        self._plc = plc
        self.credentials = load_credentials(name, plc)
        self.session = Session(plc.server, plc.timeout, self.credentials)
        self.nodes = Nodes(self.session)
        self.epoch = 0
        self.failure: LinkDown | None = None
        self._used: dict[Node, None] = {}
        self.backoff = Backoff()
        self._attempt: asyncio.Task[None] | None = None
        self._keeper: asyncio.Task[None] | None = None

    def batch(self, points: Points) -> "_Batch":
        batch = _Batch(self, points)
        self._used |= dict.fromkeys(channel.node for channel in batch.channels.values())
        return batch

    def can_spare_a_read(self, within: float) -> bool:
        return self._plc.timeout < within

    @property
    def is_ready(self) -> bool:
        return self.session.is_open and not self._attempt

    async def connect(self, *, urgent: bool = False) -> None:
        """A handshake may outlast the timeout. It then goes on, and a later scan finds it done.

        The first one is waited for. So is one that is `urgent`, which also ignores the backoff.
        """
        if self.is_ready:
            return
        if not self._attempt:
            if self.failure and not urgent and self.backoff.is_waiting:
                raise LinkDown(str(self.failure))
            self._attempt = asyncio.create_task(self._open())
        is_first = not (self.epoch or self.failure)
        attempt = self._attempt
        await asyncio.wait([attempt], timeout=None if urgent or is_first else self._plc.timeout)
        if attempt.done():
            attempt.result()
        if not self.is_ready:
            raise LinkDown(str(self.failure or "the connection was closed"))

    async def _open(self) -> None:
        try:
            await _cancel(self._keeper)
            await self._handshake()
            await self.nodes.learn(self._used)
        except DriverFailure as failure:
            self.session.abort()
            self.lost(failure if isinstance(failure, LinkDown) else LinkDown(str(failure)))
        else:
            self.epoch += 1
            self.failure = None
            self._keeper = asyncio.create_task(self._keep_alive())
        finally:
            self._attempt = None

    async def _handshake(self) -> None:
        rejection = None
        if not self.credentials or self.credentials.server:
            try:
                await self.session.open()
                return
            except Rejected as error:
                rejection = error
        raise await explain(rejection, self._plc, self.credentials)

    async def _keep_alive(self) -> None:
        try:
            await self.session.keep_alive(_SERVER_STATE)
        except LinkDown:  # the next scan judges the link
            self.session.abort()

    def lost(self, failure: LinkDown) -> None:
        self.failure = failure.with_traceback(None)
        if isinstance(failure, Misconfigured):
            self.backoff.retry_at = time.perf_counter() + MISCONFIGURED_BACKOFF
        else:
            self.backoff.failed()

    async def close(self) -> None:
        if self._attempt:  # a cancelled handshake could leave a session that we cannot close
            await asyncio.wait([self._attempt], timeout=self._plc.timeout)
        await _cancel(self._attempt)
        await _cancel(self._keeper)
        await self.session.close()


async def _cancel(task: asyncio.Task[None] | None) -> None:
    while task and not task.done():  # a cancellation in the same tick as a reply is swallowed
        task.cancel()
        await asyncio.wait([task], timeout=0.1)


class _Batch:
    def __init__(self, connection: ServerConnection, points: Points) -> None:
        self._connection = connection
        self._epoch = 0  # of the last read
        self.channels = {
            name: Channel(name, point)
            for name in sorted(points, key=write_order)
            if isinstance(point := points[name], OpcUaSignal)
        }
        self._readable = [c for c in self.channels.values() if not c.point.write_only]
        self._unreadable = [c.node for c in self.channels.values() if c.point.write_only]

    async def read(self) -> dict[str, Reading]:
        connection, nodes = self._connection, self._connection.nodes
        await connection.connect()
        self._epoch = connection.epoch
        asked = [asking(nodes.id_of(channel.node)) for channel in self._readable]
        try:
            replies = await connection.session.read(asked)
            await nodes.learn_types([node for node in self._unreadable if node not in nodes.types])
        except Refused as failure:
            stale = Reading(None, None, Quality.STALE, str(failure))
            return {channel.name: stale for channel in self._readable}
        except LinkDown as failure:
            connection.lost(failure)
            raise
        connection.backoff.wait = 0.0
        readings = {}
        for channel, data in zip(self._readable, replies, strict=False):
            nodes.note(channel.node, data)
            readings[channel.name] = channel.reading(data)
        return readings

    async def write(self, values: Values, *, connect: bool = False) -> Failures:
        """A command goes out only on the connection that gave the readings behind it."""
        connection = self._connection
        try:
            if connect:
                await connection.connect(urgent=True)
            elif not (connection.is_ready and self._epoch == connection.epoch):
                raise LinkDown(str(connection.failure or "the connection was closed"))
        except LinkDown as failure:
            return dict.fromkeys(values, failure)
        writes, failures = self._encode(values)
        try:
            results = await connection.session.write(list(writes.values()))
        except DriverFailure as failure:
            if isinstance(failure, LinkDown):
                connection.lost(failure)
            return failures | dict.fromkeys(writes, failure)
        for name, status in zip(writes, results, strict=True):
            if is_bad(status):
                subject = f"to write {self.channels[name].node}"
                failures[name] = DriverFailure(refusal(subject, status))
        return failures

    def _encode(self, values: Values) -> tuple[dict[str, ua.WriteValue], Failures]:
        nodes, writes, failures = self._connection.nodes, {}, {}
        for name, channel in self.channels.items():
            if name not in values:
                continue
            try:
                if channel.node not in nodes.types:
                    raise DriverFailure(f"the server has no number at {channel.node} to write to")
                variant = channel.variant(values[name], nodes.types[channel.node])
            except DriverFailure as failure:
                failures[name] = failure.with_traceback(None)
            else:  # the value alone: some PLCs refuse a write with a status or a time stamp
                writes[name] = ua.WriteValue(
                    NodeId=nodes.id_of(channel.node),
                    AttributeId=ua.AttributeIds.Value,
                    Value=ua.DataValue(variant, StatusCode=None),
                )
        return writes, failures
