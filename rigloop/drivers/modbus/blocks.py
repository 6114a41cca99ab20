"""Gathers neighbouring addresses into as few Modbus reads as the protocol allows."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from rigloop.drivers.modbus.address import Address, Table

MOST_REGISTERS_READ = 125
MOST_REGISTERS_WRITTEN = 123
MOST_BITS_READ = 2000
READ_FUNCTIONS = {Table.COIL: 1, Table.DISCRETE: 2, Table.HOLDING: 3, Table.INPUT: 4}


class Block(NamedTuple):
    table: Table
    start: int
    length: int

    @property
    def data_size(self) -> int:
        """The bytes that its values take in a reply."""
        return (self.length + 7) // 8 if self.table.holds_bits else 2 * self.length

    def covers(self, address: Address) -> bool:
        offset = address.start - self.start
        return self.table is address.table and 0 <= offset <= self.length - address.width

    def __str__(self) -> str:
        first = Address(self.table, self.start, "int16")
        last = first._replace(start=self.start + self.length - 1)
        return f"{first} to {last}" if self.length > 1 else str(first)


def plan_reads(
    addresses: Iterable[Address],
    max_gap: int,
    max_read: int = MOST_REGISTERS_READ,
    unreadable: Collection[Address] = (),
) -> list[Block]:
    """A request may span `max_gap` unused registers, but none that is `unreadable`.

    It has at most `max_read` registers, or the bits that fill them. A 32-bit value is never split.
    """
    blocks: list[Block] = []
    for table, start, width in sorted({(a.table, a.start, a.width) for a in addresses}):
        most = 16 * max_read if table.holds_bits else max_read
        if blocks and (last := blocks[-1]).table is table:
            joined = Block(table, last.start, max(last.length, start + width - last.start))
            is_near = start <= last.start + last.length + max_gap
            if is_near and joined.length <= most and not any(map(joined.covers, unreadable)):
                blocks[-1] = joined
                continue
        blocks.append(Block(table, start, width))
    return blocks
