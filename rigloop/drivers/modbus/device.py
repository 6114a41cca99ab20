"""One PLC on a link: checked reads and writes, and reconnection with capped backoff."""

import struct
from collections.abc import Callable, Mapping, Sequence

from rigloop.drivers.interface import DriverFailure, Failures, LinkDown, Values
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
_READ_TABLES = {function: table for table, function in READ_FUNCTIONS.items()}
_HEAD = struct.Struct(">BHH")  # of every request: the function, the address, and a count or value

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
        """Whether a read would end `within` seconds even with no reply, and delay no other unit."""
        return self._timeout + 2 * self.link.pause < within and not self._shared

    @property
    def _is_connected(self) -> bool:
        return not self._failure and self.link.is_open

    async def read(self, block: Block) -> Sequence[int]:
        async with self.link.turn:
            if self._is_connected:
                try:
                    return await self._read(block)
                except HungUp:  # a PLC or a firewall may end a connection that has been idle
                    pass
            elif self._failure and self.backoff.is_waiting:
                raise LinkDown(self._failure)
            await self._connect()
            return await self._read(block)

    async def connect(self) -> None:
        """Connect without a read. A PLC whose words are all write-only needs this."""
        async with self.link.turn:
            if self._failure and self.backoff.is_waiting:
                raise LinkDown(self._failure)
            if not self._is_connected:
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
            if not self._is_connected:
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
        request = _HEAD.pack(READ_FUNCTIONS[block.table], block.start, block.length)
        data = await self._ask(request, block.data_size)
        self.backoff.wait = 0.0
        if block.table.holds_bits:
            return [data[index // 8] >> index % 8 & 1 for index in range(block.length)]
        return struct.unpack(f">{block.length}H", data)

    async def _write(self, start: int, registers: Sequence[int]) -> None:
        """With function 16. Some drives have only function 6, which would tear a 32-bit value."""
        count, chosen = len(registers), self._settings.write_function
        prefers_single = chosen == _WRITE_ONE_REGISTER or self._single_writes_left
        if not (prefers_single and self._are_lone_words(start, count)):
            data = struct.pack(f">B{count}H", 2 * count, *registers)
            try:
                await self._ask(_HEAD.pack(_WRITE_REGISTERS, start, count) + data)
                self._has_function_16 |= start in self.lone_words
                return
            except Refused as refusal:
                may_fall_back = not chosen and self._are_lone_words(start, count)
                if refusal.code != ILLEGAL_FUNCTION or not may_fall_back:
                    raise
        left, self._single_writes_left = self._single_writes_left, 0  # 0 until function 6 works
        for address, value in enumerate(registers, start):
            await self._ask(_HEAD.pack(_WRITE_ONE_REGISTER, address, value))
        self._single_writes_left = left - 1 if left else _RETRY_AFTER

    async def _write_coil(self, start: int, cells: Sequence[int]) -> None:
        """With function 5, or with 15 where the device lacks that."""
        if not self._lacks_function_5:
            try:
                await self._ask(_HEAD.pack(_WRITE_ONE_COIL, start, _COIL_ON * cells[0]))
                return
            except Refused as refusal:
                if refusal.code != ILLEGAL_FUNCTION:
                    raise
        self._lacks_function_5 = False  # until function 15 has worked
        await self._ask(_HEAD.pack(_WRITE_COILS, start, 1) + bytes([1, cells[0]]))
        self._lacks_function_5 = True

    def _are_lone_words(self, start: int, count: int) -> bool:
        return self.lone_words.issuperset(range(start, start + count))

    async def _ask(self, request: bytes, data_size: int = 0) -> bytes:
        """The `data_size` bytes that a read asks for. The reply to a write repeats its head."""
        link, function = self.link, request[0]
        expected = bytes([function, data_size]) if data_size else request[: _HEAD.size]
        size = len(expected) + data_size
        if link.quiet_until:
            await link.await_quiet()
        try:
            reply = await link.exchange(self._unit, request, size, self._timeout)
            if len(reply) == size and reply.startswith(expected):
                return reply[len(expected) :]
            if len(reply) != 2 or reply[0] != function | 0x80:
                raise LinkDown("a reply that does not match the request")
        except BaseException as error:  # a cancelled request's reply is on its way too
            link.discard(self._timeout)
            cure = self._cure(request, None) if isinstance(error, NoReply | HungUp) else ""
            self._note_failure(f"{error}{cure}" or "interrupted")
            if cure:
                raise LinkDown(self._failure) from None
            raise
        finally:
            if link.pause:
                link.stay_quiet(link.pause)
        refusal = Refused(reply[1], _subject(request), self._cure(request, reply[1]))
        if refusal.code not in GATEWAY_FAILURES:
            raise refusal
        self._note_failure(str(refusal))
        raise LinkDown(self._failure)

    def _cure(self, request: bytes, code: int | None) -> str:
        """The setting that may help with a refusal, or with silence if there is no `code`."""
        function, start, count = _HEAD.unpack_from(request)
        is_untried = function == _WRITE_REGISTERS and not self._has_function_16
        if is_untried and self._are_lone_words(start, count):
            return ". If the device has no function 16, set write_function = 6"
        if code == ILLEGAL_VALUE and function in _READ_TABLES:
            return ". It may need max_read or read_blocks"
        return ""

    def _note_failure(self, reason: str) -> None:
        self._failure = reason
        self.backoff.failed()


def _subject(request: bytes) -> str:
    """Such as "to read %MW100 to %MW102"."""
    function, start, count = _HEAD.unpack_from(request)
    if function in _READ_TABLES:
        return f"to read {Block(_READ_TABLES[function], start, count)}"
    table = Table.COIL if function in (_WRITE_ONE_COIL, _WRITE_COILS) else Table.HOLDING
    return f"to write {Block(table, start, count if function == _WRITE_REGISTERS else 1)}"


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
        plan.plan_blocks()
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
    from rigloop.drivers.modbus._tcp import TcpLink  # pymodbus is slow to import
    from rigloop.drivers.modbus.rtu import RtuLink

    devices: dict[str, Device] = {}
    for names in link_users({name: (peer[0], peer[2]) for name, peer in peers.items()}):
        endpoint = peers[names[0]][0]
        link = RtuLink(endpoint) if isinstance(endpoint, SerialEndpoint) else TcpLink(endpoint)
        link.units = len(names)
        link.pause = max(peers[name][2].pause for name in names)
        link.connect_delay = max(peers[name][2].connect_delay for name in names)
        devices |= {name: make(link, peers[name], shared=len(names) > 1) for name in names}
    return {name: devices[name] for name in peers}
