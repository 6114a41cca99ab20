"""One PLC on a link: checked reads and writes, and reconnection with capped backoff."""

import logging
import struct
from collections.abc import Callable, Mapping, Sequence

from rigloop.drivers.interface import DriverFailure, Failures, LinkDown, Values
from rigloop.drivers.modbus._tcp import TcpLink
from rigloop.drivers.modbus.address import Table
from rigloop.drivers.modbus.blocks import READ_FUNCTIONS, Block
from rigloop.drivers.modbus.endpoint import Endpoint, SerialEndpoint
from rigloop.drivers.modbus.link import (
    GATEWAY_FAILURES,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    HungUp,
    Link,
    NoReply,
    Refused,
)
from rigloop.drivers.modbus.registers import RegisterPlan, Reply
from rigloop.drivers.modbus.rtu import RtuLink
from rigloop.drivers.modbus.settings import ModbusPlc, link_users
from rigloop.drivers.reading import Reading
from rigloop.drivers.reconnection import Backoff
from rigloop.drivers.settings import Points

# Each try at a dead unit holds up the others on its line.
LONGEST_SHARED_BACKOFF = 5.0
# A device may refuse only for a time. After this many reads or writes, the best way is tried again.
_RETRY_AFTER = 50

_WRITE_ONE_COIL, _WRITE_ONE_REGISTER, _WRITE_COILS, _WRITE_REGISTERS = 5, 6, 15, 16
_COIL_ON = 0xFF00

logging.getLogger("pymodbus").addHandler(logging.NullHandler())

Peer = tuple[Endpoint, int, ModbusPlc]  # a rehearsal replaces the endpoint and the unit


class Device:
    """`lone_words` are the registers that hold a whole value, and so may be written singly."""

    def __init__(self, link: Link, peer: Peer, *, shared: bool) -> None:
        endpoint, self._unit, self._settings = peer
        self.url, self.place = str(endpoint), f"{endpoint} unit {self._unit}"
        self.identity = f"{endpoint.identity}/{self._unit}"
        self.link = link
        self.lone_words: set[int] = set()
        self._single_writes_left = 0  # until function 16 is tried again
        self._has_function_16 = self._lacks_function_5 = False
        self._timeout = timeout = self._settings.timeout
        self._shared = shared
        self.backoff = Backoff(4 * timeout, LONGEST_SHARED_BACKOFF) if shared else Backoff()
        self._failure: str | None = "not connected yet"

    def batch(self, points: Points) -> "_Batch":
        plan = RegisterPlan(self._settings, points)
        addresses = (channel.address for channel in plan.channels.values())
        self.lone_words |= {a.start for a in addresses if a.table is Table.HOLDING and a.width == 1}
        return _Batch(self, plan)

    async def close(self) -> None:
        await self.link.close()

    def can_spare_a_read(self, within: float) -> bool:
        """Whether it would end `within` seconds even in silence, and hold up no other unit."""
        return self._timeout + 2 * self.link.pause < within and not self._shared

    async def read(self, block: Block) -> Sequence[int]:
        async with self.link.turn:
            if self._failure and self.backoff.is_waiting:
                raise LinkDown(self._failure)
            if not self._failure and self.link.is_open:
                try:
                    return await self._read(block)
                except HungUp:  # a PLC or a firewall may end a connection that has been idle
                    pass
            await self._connect()
            return await self._read(block)

    async def connect(self) -> None:
        """Without a read, as where every word is write-only."""
        async with self.link.turn:
            if self._failure and self.backoff.is_waiting:
                raise LinkDown(self._failure)
            if self._failure or not self.link.is_open:
                await self._connect()

    async def write(
        self,
        start: int,
        cells: Sequence[int],
        *,
        table: Table = Table.HOLDING,
        connect: bool = False,
    ) -> None:
        """Only a read reconnects, so a command decided before an outage never goes out after it.

        `connect` is for safe values, which are right at any time.
        """
        async with self.link.turn:
            if self._failure or not self.link.is_open:
                if not connect:
                    raise LinkDown(self._failure or "the connection was closed")
                await self._connect()
            await (self._write_coil if table is Table.COIL else self._write)(start, cells)

    async def _connect(self) -> None:
        self._single_writes_left = 0
        try:
            if not self.link.is_open:
                await self.link.open(self._timeout)
                # The device may have answered another connection a moment ago.
                self.link.stay_quiet(max(self.link.connect_delay, self.link.pause))
            await self._handshake()
        except LinkDown as error:
            self._note_failure(str(error))
            raise
        self._failure = None

    async def _handshake(self) -> None:
        """Runs on connecting and after each failure, before anything else is sent."""

    async def _read(self, block: Block) -> Sequence[int]:
        function = READ_FUNCTIONS[block.table]
        size = (block.length + 7) // 8 if block.table.holds_bits else 2 * block.length
        request = struct.pack(">BHH", function, block.start, block.length)
        data = (await self._ask(request, bytes([function, size]), 2 + size, block))[2:]
        self.backoff.wait = 0.0
        if block.table.holds_bits:
            return [data[index // 8] >> index % 8 & 1 for index in range(block.length)]
        return struct.unpack(f">{block.length}H", data)

    async def _write(self, start: int, registers: Sequence[int]) -> None:
        """With function 16. Some drives have only function 6, which would tear a 32-bit value."""
        count = len(registers)
        chosen = self._settings.write_function
        singly = chosen == _WRITE_ONE_REGISTER or self._single_writes_left
        if not (singly and self._are_lone_words(start, count)):
            try:
                await self._write_together(start, registers)
                return
            except Refused as refusal:
                if (
                    chosen
                    or refusal.code != ILLEGAL_FUNCTION
                    or not self._are_lone_words(start, count)
                ):
                    raise
        left, self._single_writes_left = self._single_writes_left, 0  # until function 6 has worked
        for address, value in enumerate(registers, start):
            request = struct.pack(">BHH", _WRITE_ONE_REGISTER, address, value)
            await self._ask(request, request, 5, Block(Table.HOLDING, address, 1))
        self._single_writes_left = left - 1 if left else _RETRY_AFTER

    async def _write_coil(self, start: int, cells: Sequence[int]) -> None:
        """With function 5, or with 15 where the device lacks that."""
        block = Block(Table.COIL, start, 1)
        if not self._lacks_function_5:
            request = struct.pack(">BHH", _WRITE_ONE_COIL, start, _COIL_ON * cells[0])
            try:
                await self._ask(request, request, 5, block)
                return
            except Refused as refusal:
                if refusal.code != ILLEGAL_FUNCTION:
                    raise
        self._lacks_function_5 = False  # until function 15 has worked
        request = struct.pack(">BHHBB", _WRITE_COILS, start, 1, 1, cells[0])
        await self._ask(request, request[:5], 5, block)
        self._lacks_function_5 = True

    def _are_lone_words(self, start: int, count: int) -> bool:
        return all(address in self.lone_words for address in range(start, start + count))

    async def _write_together(self, start: int, registers: Sequence[int]) -> None:
        count = len(registers)
        request = struct.pack(
            f">BHHB{count}H", _WRITE_REGISTERS, start, count, 2 * count, *registers
        )
        await self._ask(request, request[:5], 5, Block(Table.HOLDING, start, count))
        self._has_function_16 |= start in self.lone_words

    def _cure(self, function: int, block: Block, code: int | None) -> str:
        """The setting that may help with a refusal, or with silence if there is no `code`."""
        is_untried = function == _WRITE_REGISTERS and not self._has_function_16
        if is_untried and self._are_lone_words(block.start, block.length):
            return ". If the device has no function 16, set write_function = 6"
        if code == ILLEGAL_VALUE and function in READ_FUNCTIONS.values():
            return ". It may need max_read or read_blocks"
        return ""

    async def _ask(self, request: bytes, reply_start: bytes, size: int, block: Block) -> bytes:
        link, function = self.link, request[0]
        if link.quiet_until:
            await link.await_quiet()
        try:
            try:
                reply = await link.exchange(self._unit, request, size, self._timeout)
            except (NoReply, HungUp) as silence:
                cure = self._cure(function, block, None)
                raise LinkDown(f"{silence}{cure}") if cure else silence from None
            finally:
                if link.pause:
                    link.stay_quiet(link.pause)
            if len(reply) == size and reply.startswith(reply_start):
                return reply
            if len(reply) == 2 and reply[0] == function | 0x80:
                verb = "read" if function in READ_FUNCTIONS.values() else "write"
                raise Refused(reply[1], f"to {verb} {block}", self._cure(function, block, reply[1]))
            raise LinkDown("a reply that does not match the request")
        except Refused as refusal:
            if refusal.code not in GATEWAY_FAILURES:
                raise
            self._note_failure(str(refusal))
            raise LinkDown(str(refusal)) from None
        except BaseException as error:  # a cancelled request's reply is on its way too
            self.link.discard(self._timeout)
            self._note_failure(str(error) or "interrupted")
            raise

    def _note_failure(self, reason: str) -> None:
        self._failure = reason
        self.backoff.failed()


class _Batch:
    """Sends the requests that a RegisterPlan asks for."""

    def __init__(self, device: Device, plan: RegisterPlan) -> None:
        self._device, self._plan = device, plan
        self._split_reads = 0

    async def read(self) -> dict[str, Reading]:
        plan = self._plan
        self._split_reads = self._split_reads + 1 if plan.split else 0
        if self._split_reads < _RETRY_AFTER:
            return await self._read()
        self._split_reads = 0
        plan.rejoin()
        while True:  # split again at once if need be, so that the try costs no reading
            split = plan.split
            readings = await self._read()
            if plan.split <= split:
                return readings

    async def _read(self) -> dict[str, Reading]:
        if not self._plan.blocks:
            await self._device.connect()
        replies: list[Reply] = []
        for block in self._plan.blocks:
            try:
                replies.append(await self._device.read(block))
            except Refused as refusal:
                replies.append(refusal.with_traceback(None))
        return self._plan.decode(replies)

    async def write(self, values: Values, *, connect: bool = False) -> Failures:
        failures: Failures = {}
        writes = self._plan.encode(values)
        for position, (table, start, cells) in enumerate(writes):
            try:
                await self._device.write(start, cells, table=table, connect=connect)
            except DriverFailure as failure:
                failures |= self._plan.blame(failure, values, writes[position:])
                if isinstance(failure, LinkDown):
                    break
        return failures


def make_devices(
    peers: Mapping[str, Peer], make: Callable[..., Device] = Device
) -> dict[str, Device]:
    """A device for each peer. Those that share a link keep the longest pauses that any asks."""
    devices: dict[str, Device] = {}
    for names in link_users({name: (peer[0], peer[2]) for name, peer in peers.items()}):
        endpoint = peers[names[0]][0]
        link = RtuLink(endpoint) if isinstance(endpoint, SerialEndpoint) else TcpLink(endpoint)
        link.units = len(names)
        link.pause = max(peers[name][2].pause for name in names)
        link.connect_delay = max(peers[name][2].connect_delay for name in names)
        devices |= {name: make(link, peers[name], shared=len(names) > 1) for name in names}
    return {name: devices[name] for name in peers}
