"""Finds the settings with which a silent device answers. It only reads, and only that device."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import Any

from rigloop.drivers.interface import LinkDown
from rigloop.drivers.modbus.blocks import Block
from rigloop.drivers.modbus.device import Device, make_devices
from rigloop.drivers.modbus.endpoint import TcpEndpoint
from rigloop.drivers.modbus.link import Refused
from rigloop.drivers.modbus.registers import RegisterPlan
from rigloop.drivers.modbus.settings import SERIAL_UNITS, ModbusPlc
from rigloop.drivers.settings import Points

Changes = dict[str, Any]

# For each setting, the values to try, the mildest first. The search begins with the strongest.
READ_LENGTHS = (64, 32, 16, 8, 4, 2)
_LADDERS: Mapping[str, Sequence[float]] = {
    "connect_delay": (2.5,),
    "max_gap": (0,),
    "max_read": READ_LENGTHS,
    "pause": (0.02, 0.05, 0.1, 0.25),
}
_PATIENT_TIMEOUT = 2.0
_TIMEOUT_MARGIN = 2.0  # times the slowest reply
_ROUNDS, _TIMING_ROUNDS, _TIMING_SECONDS = 3, 30, 4.0
_MOST_REQUESTS = 6  # of each round
_REST = 0.3  # between connections, for a gateway to free its only one


@asynccontextmanager
async def device_with(plc: ModbusPlc) -> AsyncIterator[Device]:
    await asyncio.sleep(_REST)
    device = make_devices({"": (plc.endpoint, plc.unit, plc)})[""]
    try:
        yield device
    finally:
        await device.close()


def longest_first(plc: ModbusPlc, batches: Iterable[Points]) -> list[Block]:
    """The reads that a run with these settings would send."""
    blocks = [block for points in batches for block in RegisterPlan(plc, points).blocks]
    return sorted(blocks, key=lambda block: -block.length)


class LinkSearch:
    """Tries every cure at once, and then leaves out each that is not needed."""

    def __init__(self, plc: ModbusPlc, batches: Sequence[Points]) -> None:
        self._plc, self._batches = plc, batches
        self.has_answered = False
        # Of the last try: why it failed, and the seconds that each reply took.
        self._failure = ""
        self._times: list[float] = []

    async def answers_with(self, changes: Changes, rounds: int = _ROUNDS) -> bool:
        plc, self._times = self._plc.model_copy(update=changes), []
        blocks = longest_first(plc, self._batches)[:_MOST_REQUESTS]
        if "connect_delay" in changes and not self.has_answered:
            blocks.reverse()  # the first may be an address about which the device is silent
        async with device_with(plc) as device:
            try:
                await device.connect()
                give_up = time.perf_counter() + plc.connect_delay + _TIMING_SECONDS
                for block in blocks * rounds:
                    await device.link.await_quiet()
                    began = time.perf_counter()
                    with suppress(Refused):  # a refusal is an answer too
                        await device.read(block)
                    self._times.append(time.perf_counter() - began)
                    self.has_answered = True
                    if time.perf_counter() > give_up and len(self._times) > len(blocks):
                        break
            except LinkDown as failure:
                self._failure = str(failure)
                return False
        return True

    async def changes(self) -> Changes | None:
        """What must change. None if nothing helps, and empty if it answers as it is."""
        plc, endpoint = self._plc, self._plc.endpoint
        ladders = {key: values for key in _LADDERS if (values := _stronger_values(key, plc))}
        patient: Changes = {"timeout": max(_PATIENT_TIMEOUT, 2 * plc.timeout)}
        patient |= {key: values[-1] for key, values in ladders.items()}
        framings: list[Changes] = [{}]
        if isinstance(endpoint, TcpEndpoint) and plc.unit in SERIAL_UNITS:
            framings.append({"url": str(replace(endpoint, rtu=not endpoint.rtu))})
        # Try without connect_delay first: it is seldom the cause, and it makes each attempt slow.
        hasty = _without(patient, "connect_delay")
        for changes in [base | framing for base in (hasty, patient) for framing in framings]:
            if await self.answers_with(changes):
                break
            if self._failure.startswith("cannot "):  # no setting opens a closed port
                return None
        else:
            return None
        for key in [key for key in ladders if key in changes]:
            without = _without(changes, key)
            for milder in (without, *(without | {key: value} for value in ladders[key][:-1])):
                if await self.answers_with(milder):
                    changes = milder
                    break
        return await self._with_least_timeout(changes)

    async def _with_least_timeout(self, changes: Changes) -> Changes:
        await self.answers_with(changes, _TIMING_ROUNDS)
        changes, slowest = _without(changes, "timeout"), max(self._times, default=0.0)
        if slowest <= self._plc.timeout:
            return changes
        if slowest == self._times[0] and "connect_delay" not in changes:
            delayed = changes | {"connect_delay": math.ceil(2 * slowest)}
            if await self.answers_with(delayed, _TIMING_ROUNDS):  # only the first reply is slow
                return delayed
        return changes | {"timeout": math.ceil(10 * _TIMEOUT_MARGIN * slowest) / 10}


def _without(changes: Changes, key: str) -> Changes:
    return {other: value for other, value in changes.items() if other != key}


def _stronger_values(key: str, plc: ModbusPlc) -> list[float]:
    """The part of a setting's ladder that goes beyond the rig file's value."""
    present = getattr(plc, key)
    return [v for v in _LADDERS[key] if (v < present if key.startswith("max_") else v > present)]


async def is_pushed_out(plc: ModbusPlc, other: ModbusPlc) -> bool:
    """Whether a second connection ends the first. Reads survive that, and writes do not."""
    async with device_with(plc) as first, device_with(other) as second:
        try:
            await first.connect()
            await asyncio.sleep(_REST / 3)
            was_open = first.link.is_open
            await second.connect()
        except LinkDown:
            return False
        await asyncio.sleep(_REST / 3)
        return was_open and not first.link.is_open
