"""Named points to Modbus requests, and the replies back to readings. No I/O."""

from collections.abc import Sequence

from rigloop.drivers.interface import DriverFailure, Failures, LinkDown, Values
from rigloop.drivers.modbus.address import Table
from rigloop.drivers.modbus.blocks import MOST_REGISTERS_WRITTEN, Block, plan_reads
from rigloop.drivers.modbus.channel import Channel
from rigloop.drivers.modbus.link import ILLEGAL_ADDRESS, Refused
from rigloop.drivers.modbus.settings import ModbusPlc
from rigloop.drivers.reading import Quality, Reading
from rigloop.drivers.settings import BEAT, Points, write_order

Reply = Sequence[int] | DriverFailure
Write = tuple[Table, int, list[int]]  # the cells from an address on

# How far the requests are split up. At first a read may span unused registers.
_JOINED, _NO_GAPS, _SINGLE = range(3)
_COIL, _HOLDING = Table.COIL, Table.HOLDING  # an enum look-up is slow on Python 3.11


class RegisterPlan:
    """The requests for one batch. Read `blocks`, and give the replies to `decode`."""

    def __init__(self, plc: ModbusPlc, points: Points) -> None:
        # Points of equal write order are sorted by address, so that neighbours are joined.
        channels = sorted(
            ((name, plc.channel(point)) for name, point in points.items()),
            key=lambda c: (write_order(c[0]), c[1].address.start),
        )
        self.channels = dict(channels)
        self._targets = [(name, c, c.address.table, c.address.start) for name, c in channels]
        self._readable = {name: c for name, c in channels if not points[name].write_only}
        self._unreadable = [c.address for name, c in channels if points[name].write_only]
        self._plc = plc
        self.plan_blocks()

    def plan_blocks(self, split: int = _JOINED) -> None:
        self.split = split
        self._joins_writes = split != _SINGLE and self._plc.write_function != 6
        plc, addresses = self._plc, [channel.address for channel in self._readable.values()]
        fixed = [b for b in plc.fixed_blocks if any(map(b.covers, addresses))]
        addresses = [a for a in addresses if not any(block.covers(a) for block in fixed)]
        if split == _SINGLE:
            planned = sorted({Block(a.table, a.start, a.width) for a in addresses})
        else:
            gap = plc.max_gap if split == _JOINED else 0
            planned = plan_reads(addresses, gap, plc.max_read, self._unreadable)
        self.blocks = fixed + planned
        # For each block: its points, where each is in the reply, and whether it is one word.
        self._places: list[list[tuple[str, Channel, int, bool]]] = [[] for _ in self.blocks]
        for name, channel in self._readable.items():
            index = next(n for n, block in enumerate(self.blocks) if block.covers(channel.address))
            offset = channel.address.start - self.blocks[index].start
            is_word = channel.address.type.endswith("int16")
            self._places[index].append((name, channel, offset, is_word))

    def decode(self, replies: Sequence[Reply]) -> dict[str, Reading]:
        readings, refused = {}, False
        for reply, places in zip(replies, self._places, strict=True):
            if isinstance(reply, DriverFailure):
                stale, refused = Reading(None, None, Quality.STALE, str(reply)), True
                readings.update({name: stale for name, *_ in places})
                continue
            for name, channel, offset, is_word in places:
                if is_word and (word := reply[offset]) < 0x8000:  # it needs no conversion
                    scaling = channel.scaling
                    known = scaling.last_good  # most status words never change
                    readings[name] = known if word == known.raw else scaling.reading(word)
                else:
                    readings[name] = channel.reading(channel.counts_in(reply, offset))
        if refused:
            self._split_further([reply.code for reply in replies if isinstance(reply, Refused)])
        return readings

    def _split_further(self, codes: list[int]) -> None:
        """Use smaller requests, so that one missing address does not spoil its neighbours."""
        if ILLEGAL_ADDRESS in codes and self.split != _SINGLE:
            self.plan_blocks(self.split + 1)
        elif ILLEGAL_ADDRESS in codes and len(codes) == len(self.blocks):
            self.plan_blocks()  # every address is refused on its own, so splitting is no cure

    def encode(self, values: Values) -> list[Write]:
        """Words that touch are joined. A write never spans a gap."""
        writes: list[Write] = []
        coils: list[Write] = []
        joined: list[int] = []  # the cells of the last write
        end = last = -1  # the address at which they end, and at which they must end
        for name, channel, table, start in self._targets:
            if name not in values:
                continue
            cells = channel.cells_for(channel.scaling.counts_of(values[name]))
            if table is _COIL:
                coils.append((table, start, cells))
                continue
            after = start + len(cells)
            if start == end and after <= last and self._joins_writes:
                joined += cells
            else:
                joined, last = cells, start + MOST_REGISTERS_WRITTEN
                writes.append((_HOLDING, start, joined))
            end = after
        if coils:  # before the beat, unless that shares its request with an output
            beat_is_alone = BEAT in values and writes[-1][1] == self.channels[BEAT].address.start
            at = len(writes) - beat_is_alone
            writes[at:at] = coils
        return writes

    def blame(self, failure: DriverFailure, values: Values, writes: list[Write]) -> Failures:
        """The values that are lost when the first of `writes` fails. A dead link loses all."""
        lost = writes if isinstance(failure, LinkDown) else writes[:1]
        cells = {(table, start + n) for table, start, data in lost for n in range(len(data))}
        return {name: failure for name in values if self.channels[name].address[:2] in cells}
