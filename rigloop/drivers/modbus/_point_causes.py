"""Finds why a device that answers gives no good value for a point. It only reads."""

from collections.abc import Iterable, Sequence

from rigloop.drivers.interface import DriverFailure, LinkDown
from rigloop.drivers.modbus._link_causes import READ_LENGTHS, Changes
from rigloop.drivers.modbus.address import LAST_ADDRESS, Address, Table
from rigloop.drivers.modbus.blocks import Block
from rigloop.drivers.modbus.byte_order import ORDERS, is_plausible
from rigloop.drivers.modbus.channel import Channel
from rigloop.drivers.modbus.device import Device
from rigloop.drivers.modbus.registers import RegisterPlan
from rigloop.drivers.modbus.settings import ModbusPlc
from rigloop.drivers.settings import Points, SignalSettings

_TWINS = {
    Table.HOLDING: Table.INPUT,
    Table.INPUT: Table.HOLDING,
    Table.COIL: Table.DISCRETE,
    Table.DISCRETE: Table.COIL,
}
_BIT_GROUPS = (8, 16, 32)


class PointSearch:
    def __init__(self, device: Device, plc: ModbusPlc) -> None:
        self._device, self._plc = device, plc

    async def _read(self, block: Block) -> Sequence[int] | None:
        """None if the device refuses, or is silent, as some are about an unknown address."""
        if not 0 <= block.start <= LAST_ADDRESS + 1 - block.length:
            return None
        try:
            return await self._device.read(block)
        except DriverFailure as failure:
            if isinstance(failure, LinkDown):
                self._device.backoff.reset()
            return None

    async def _read_alone(self, address: Address) -> Sequence[int] | None:
        return await self._read(Block(address.table, address.start, address.width))

    async def is_readable(self, point: SignalSettings) -> bool:
        return await self._read_alone(self._plc.channel(point).address) is not None

    async def shorter_reads(self, batches: Iterable[Points]) -> Changes | None:
        """The setting with which every read of these points is answered."""
        plc = self._plc
        lengths = [{"max_read": n} for n in (*READ_LENGTHS, 1) if n < plc.max_read]
        refused: set[Block] = set()
        for changes in ({}, *lengths[:-1], {"max_gap": 0}, *lengths[-1:]):
            changed = plc.model_copy(update=changes)
            blocks = [block for points in batches for block in RegisterPlan(changed, points).blocks]
            for block in sorted(blocks, key=lambda block: (block not in refused, -block.length)):
                if block in refused or await self._read(block) is None:
                    refused.add(block)
                    break
            else:
                return changes
        return None

    async def fixed_block(self, point: SignalSettings) -> Block | None:
        """The group of bits that the device gives, where it gives no single one."""
        table, start, _, _ = self._plc.channel(point).address
        for size in _BIT_GROUPS if table.holds_bits else ():
            if await self._read(block := Block(table, start - start % size, size)) is not None:
                return block
        return None

    async def other_places(
        self, point: SignalSettings, taken: set[Address], *, was_refused: bool
    ) -> list[tuple[Changes, float]]:
        """Each nearby address or other byte order that gives a likely value, with that value."""
        own = self._plc.channel(point)
        at, scaling = own.address, own.scaling
        places = [at._replace(start=at.start - 1), at._replace(start=at.start + 1)]
        places.append(at._replace(table=_TWINS[at.table]))
        tries = [(place, own.order) for place in places if place not in taken]
        if at.type in ("int32", "uint32") and not was_refused:
            tries = [(at, order) for order in ORDERS if order != own.order] + tries
        found: list[tuple[Changes, float]] = []
        blank: list[tuple[Changes, float]] = []
        for place, order in tries:
            if (cells := await self._read_alone(place)) is None:
                continue
            counts = Channel(place, scaling, order).counts_in(cells)
            if is_plausible(counts, scaling):
                changes: Changes = {"word_order": order}
                if place != at:
                    bit = "" if at.bit is None else f":X{at.bit}"
                    changes = {"address": f"{place.table}:{place.start}{bit}"}
                    if point.address.strip().startswith("%") and str(place).startswith("%"):
                        changes = {"address": str(place)}
                    elif at.width == 2:
                        changes["type"] = at.type
                (found if counts else blank).append((changes, scaling.value_of(counts)))
        return found or (blank if was_refused and len(blank) == 1 else [])  # unused words hold 0
