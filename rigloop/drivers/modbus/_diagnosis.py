"""What `check` tries when a Modbus device does not answer as the rig file says. Reads only."""

import json
from collections.abc import Mapping, Sequence

from rigloop.drivers.interface import Advice, DriverFailure, Survey
from rigloop.drivers.modbus._link_causes import (
    READ_LENGTHS,
    Changes,
    LinkSearch,
    device_with,
    is_pushed_out,
    longest_first,
)
from rigloop.drivers.modbus.address import LAST_ADDRESS, Address, Table
from rigloop.drivers.modbus.blocks import Block
from rigloop.drivers.modbus.byte_order import ORDERS, is_plausible
from rigloop.drivers.modbus.channel import Channel
from rigloop.drivers.modbus.device import Device
from rigloop.drivers.modbus.settings import ModbusPlc, link_users
from rigloop.drivers.settings import BEAT, ECHO
from rigloop.files.toml import dotted

_MOST_POINTS_TRIED = 8
_BIT_GROUPS = (8, 16, 32)
_TWINS = {
    Table.HOLDING: Table.INPUT,
    Table.INPUT: Table.HOLDING,
    Table.COIL: Table.DISCRETE,
    Table.DISCRETE: Table.COIL,
}


async def diagnose(plcs: Mapping[str, ModbusPlc], survey: Survey) -> Advice:
    name, plc, table = survey.plc, plcs[survey.plc], ["plcs", survey.plc]
    search = LinkSearch(plc, survey.batches)
    # Other PLCs at this address may have connections of their own.
    place = plc.endpoint.identity
    here = {n: (p.endpoint, p) for n, p in plcs.items() if p.endpoint.identity == place}
    if others := [names[0] for names in link_users(here) if name not in names]:
        lacks_a_connection = survey.link_failure and await search.answers_with({})
        if lacks_a_connection or await is_pushed_out(plc, plcs[others[0]]):
            line = _lines(table, {"share_connection": True})
            return Advice(f"It takes one connection at a time. {line}", {})
    changes = await search.changes() if survey.link_failure else None
    if changes:
        text = f"It answers with other settings. {_lines(table, changes)}"
        if plc.watchdog and changes.get("timeout", 0) > plc.watchdog.timeout:
            text += "\nThe watchdog's timeout must be at least as long."
        return Advice(text, {})
    if changes is not None:
        line = _lines(table, {"timeout": max(1.0, 3 * plc.timeout)}, "Try")
        return Advice(f"It answered every later read, so it may be slow now and then. {line}", {})
    is_silent = survey.link_failure and not (search.has_answered or survey.readings)
    if is_silent or not survey.failed:
        return Advice(None, {})
    async with device_with(plc) as device:
        return await _PointSearch(device, plc, survey).advice()


class _PointSearch:
    """Finds why a device that answers gives no good value for some of its points."""

    def __init__(self, device: Device, plc: ModbusPlc, survey: Survey) -> None:
        self._device, self._plc, self._survey = device, plc, survey
        self._points = {name: point for batch in survey.batches for name, point in batch.items()}
        self._channels = {name: plc.channel(point) for name, point in self._points.items()}
        self._answered = {name for name, r in survey.readings.items() if r.raw is not None}

    async def advice(self) -> Advice:
        survey, cures = self._survey, {}
        blocks: set[Block] = set()
        missing, reads_too_much = set(), False
        for name in survey.failed[:_MOST_POINTS_TRIED]:
            address = self._channels[name].address
            if name not in self._answered:
                if await self._read_alone(address):  # so only the longer read is refused
                    reads_too_much = True
                    continue
                missing.add(name)
                if block := await self._bit_group(address):
                    blocks.add(block)
                    continue
            if name not in survey.written:  # an output's neighbour may be any other parameter
                if lines := await self._other_places(name):
                    cures[name] = "\n".join(lines)
            elif name in missing and name != BEAT:
                line = _lines(["signals", *name.split(".")], {"write_only": True})
                cures[name] = f"Check its address. The word may be one that cannot be read. {line}"
        changes = await self._shorter_reads(missing) if reads_too_much else {}
        if blocks:
            changes["read_blocks"] = [
                {"address": f"{table}:{start}", "count": count}
                for table, start, count in sorted({*self._plc.fixed_blocks, *blocks})
            ]
        if changes:
            return Advice(f"It answers other reads. {_lines(['plcs', survey.plc], changes)}", cures)
        if not (survey.link_failure and missing):
            return Advice(None, cures)
        silent = ", ".join(f"{name} ({self._points[name].location})" for name in sorted(missing))
        return Advice(
            f"It answers other reads, but not those of {silent}. Check the address.", cures
        )

    async def _read(self, block: Block) -> Sequence[int]:
        """Nothing if the device refuses, or is silent, as some are about an unknown address."""
        if not 0 <= block.start <= LAST_ADDRESS + 1 - block.length:
            return ()
        self._device.backoff.reset()
        try:
            return await self._device.read(block)
        except DriverFailure:
            return ()

    async def _read_alone(self, address: Address) -> Sequence[int]:
        return await self._read(Block(address.table, address.start, address.width))

    async def _bit_group(self, address: Address) -> Block | None:
        """The group of bits that the device gives, where it gives no single one."""
        for size in _BIT_GROUPS if address.table.holds_bits else ():
            if await self._read(block := Block(address.table, address.start // size * size, size)):
                return block
        return None

    async def _shorter_reads(self, missing: set[str]) -> Changes:
        """The setting with which every point is read, but for those `missing`."""
        batches = [{n: p for n, p in b.items() if n not in missing} for b in self._survey.batches]
        lengths = [{"max_read": n} for n in (*READ_LENGTHS, 1) if n < self._plc.max_read]
        refused: set[Block] = set()
        for changes in ({}, *lengths[:-1], {"max_gap": 0}, *lengths[-1:]):
            blocks = longest_first(self._plc.model_copy(update=changes), batches)
            if not refused.isdisjoint(blocks):
                continue
            for block in blocks:
                if not await self._read(block):
                    refused.add(block)
                    break
            else:
                return changes
        return {}

    async def _other_places(self, name: str) -> list[str]:
        """A cure for each nearby address or other byte order that gives a likely value."""
        own, was_read = self._channels[name], name in self._answered
        at, scaling = own.address, own.scaling
        taken = {self._channels[n].address for n in self._answered - set(self._survey.failed)}
        places = [at._replace(start=at.start - 1), at._replace(start=at.start + 1)]
        places.append(at._replace(table=_TWINS[at.table]))
        tries = [Channel(place, scaling, own.order) for place in places if place not in taken]
        if at.type in ("int32", "uint32") and was_read:
            tries = [Channel(at, scaling, order) for order in ORDERS if order != own.order] + tries
        found: list[str] = []
        blank: list[str] = []  # unused words hold 0, so that is weak evidence
        for channel in tries:
            if cells := await self._read_alone(channel.address):
                counts = channel.counts_in(cells)
                if is_plausible(counts, scaling):
                    (found if counts else blank).append(self._cure(name, channel, counts))
        return found or (blank if not was_read and len(blank) == 1 else [])

    def _cure(self, name: str, channel: Channel, counts: float) -> str:
        """The lines of the rig file that make the point read `channel`."""
        point, place = self._points[name], channel.address
        owner, _, key = name.partition(".")
        changes: Changes = {key or "address": place.plain()}
        if place == self._channels[name].address:
            changes = {"word_order": channel.order}
        elif point.address.strip().startswith("%") and str(place).startswith("%"):
            changes = {key or "address": str(place)}
        elif place.width == 2 and not key:
            changes["type"] = place.type
        table = ["plcs", self._survey.plc, "watchdog"] if name == ECHO else ["signals", owner]
        value = f"{channel.value_of(counts):.6g} {point.unit}".rstrip()
        return _lines(table, changes, f"If it should be {value}, put")


def _lines(table: list[str], changes: Changes, verb: str = "Put") -> str:
    lines = "".join(f"\n    {key} = {_toml(value)}" for key, value in changes.items())
    return f"{verb} this in [{dotted(table)}]:{lines}"


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)
