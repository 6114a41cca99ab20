"""The way to one OPC UA server: one read and one write a scan, and reconnection with backoff."""

import asyncio
import time
from weakref import WeakSet

from rigloop.drivers.interface import DriverFailure, Failures, LinkDown, Values
from rigloop.drivers.opcua._credentials import load_credentials
from rigloop.drivers.opcua._nodes import learn_server, learn_types
from rigloop.drivers.opcua._rejections import Misconfigured, explain
from rigloop.drivers.opcua._session import Refused, Rejected, Session
from rigloop.drivers.opcua._values import Channel, is_bad, refusal
from rigloop.drivers.opcua.settings import OpcUaPlc, OpcUaSignal
from rigloop.drivers.reading import Quality, Reading
from rigloop.drivers.reconnection import Backoff
from rigloop.drivers.settings import Points, write_order

# Each try costs the PLC RSA operations, and may count against the user's account.
MISCONFIGURED_BACKOFF = 10.0


class ServerConnection:
    """`epoch` counts the connections, to tie each command to the one it was decided in."""

    def __init__(self, name: str, plc: OpcUaPlc) -> None:
        self.url = self.place = plc.url
        self.identity = plc.identity
        self._plc = plc
        self.credentials = load_credentials(name, plc)
        self.session = Session(plc, self.credentials)
        self.namespaces: list[str] = []
        self.epoch = 0
        self.failure: LinkDown | None = None
        self._channels: WeakSet[Channel] = WeakSet()  # of the batches that are in use
        self.backoff = Backoff()
        self._attempt: asyncio.Task[None] | None = None
        self._keeper: asyncio.Task[None] | None = None

    def batch(self, points: Points) -> "_Batch":
        batch = _Batch(self, points)
        self._channels.update(batch.channels.values())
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
        self.require(self.epoch)

    def require(self, epoch: int) -> None:
        """Raises LinkDown, unless that connection is still open."""
        if not self.is_ready or epoch != self.epoch:
            raise LinkDown(str(self.failure or "the connection was closed"))

    async def _open(self) -> None:
        try:
            await _cancel(self._keeper)
            await self._handshake()
            self.namespaces = await learn_server(self.session)
            for channel in self._channels:
                channel.locate(self.namespaces)
            await learn_types(self.session, list(self._channels))
        except DriverFailure as failure:
            self.session.abort()
            self.lost(failure if isinstance(failure, LinkDown) else LinkDown(str(failure)))
        else:
            self.epoch += 1
            self.failure = None
            self._keeper = asyncio.create_task(self.session.keep_alive())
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
            name: Channel(name, point, connection.namespaces)
            for name in sorted(points, key=write_order)
            if isinstance(point := points[name], OpcUaSignal)
        }
        self._readable = [c for c in self.channels.values() if not c.point.write_only]
        self._unreadable = [c for c in self.channels.values() if c.point.write_only]

    async def read(self) -> dict[str, Reading]:
        connection, session = self._connection, self._connection.session
        await connection.connect()
        self._epoch = connection.epoch
        try:
            replies = await session.read([channel.node_id for channel in self._readable])
            await learn_types(session, [c for c in self._unreadable if not c.held_in])
        except Refused as failure:
            stale = Reading(None, None, Quality.STALE, str(failure))
            return {channel.name: stale for channel in self._readable}
        except LinkDown as failure:
            connection.lost(failure)
            raise
        connection.backoff.wait = 0.0
        return {c.name: c.reading(data) for c, data in zip(self._readable, replies, strict=True)}

    async def write(self, values: Values, *, connect: bool = False) -> Failures:
        """A command goes out only on the connection that gave the readings behind it."""
        connection = self._connection
        try:
            if connect:
                await connection.connect(urgent=True)
            else:
                connection.require(self._epoch)
        except LinkDown as failure:
            return dict.fromkeys(values, failure)
        writes, failures = {}, {}
        for name, channel in self.channels.items():
            try:
                if name in values:
                    writes[name] = channel.command(values[name])
            except DriverFailure as failure:
                failures[name] = failure.with_traceback(None)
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
