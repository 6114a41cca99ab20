"""Finds the settings with which a silent device answers. It only reads, and only that device."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from rigloop.drivers.interface import LinkDown
from rigloop.drivers.modbus.device import Device, make_devices
from rigloop.drivers.modbus.endpoint import TcpEndpoint
from rigloop.drivers.modbus.link import Refused
from rigloop.drivers.modbus.registers import RegisterPlan
from rigloop.drivers.modbus.settings import SERIAL_UNITS, ModbusPlc, link_users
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


@dataclass
class _Attempt:
    failure: LinkDown | None = None
    answers: int = 0
    first: float = 0.0  # seconds for the first reply
    slowest: float = 0.0


@asynccontextmanager
async def device_with(plc: ModbusPlc) -> AsyncIterator[Device]:
    await asyncio.sleep(_REST)
    device = make_devices({"": (plc.endpoint, plc.unit, plc)})[""]
    try:
        yield device
    finally:
        await device.close()


class LinkSearch:
    """Tries every cure at once, and then leaves out each that is not needed."""

    def __init__(self, plc: ModbusPlc, batches: Sequence[Points]) -> None:
        self._plc, self._batches = plc, batches
        self.has_answered = False

    async def _try(self, changes: Changes, rounds: int = _ROUNDS) -> _Attempt:
        attempt, plc = _Attempt(), self._plc.model_copy(update=changes)
        blocks = [block for points in self._batches for block in RegisterPlan(plc, points).blocks]
        blocks = sorted(blocks, key=lambda block: -block.length)[:_MOST_REQUESTS]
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
                    took = (now := time.perf_counter()) - began
                    attempt.first, attempt.slowest = (
                        attempt.first or took,
                        max(attempt.slowest, took),
                    )
                    attempt.answers += 1
                    self.has_answered = True
                    if now > give_up and attempt.answers > len(blocks):
                        break
            except LinkDown as failure:
                attempt.failure = failure
        return attempt

    async def answers_alone(self) -> bool:
        return not (await self._try({})).failure

    async def changes(self) -> Changes | None:
        """What must change. None if nothing helps, and empty if it answers as it is."""
        plc = self._plc
        patient: Changes = {"timeout": max(_PATIENT_TIMEOUT, 2 * plc.timeout)}
        ladders = {
            key: values
            for key, ladder in _LADDERS.items()
            if (values := [value for value in ladder if _is_stronger(key, value, plc)])
        }
        patient |= {key: ladder[-1] for key, ladder in ladders.items()}
        # Try without connect_delay first: it is seldom the cause, and it makes each attempt slow.
        hasty = {key: value for key, value in patient.items() if key != "connect_delay"}
        candidates = [base | url for base in (hasty, patient) for url in ({}, *_other_framing(plc))]
        for changes in candidates:
            attempt = await self._try(changes)
            if not attempt.failure:
                break
            if str(attempt.failure).startswith("cannot "):  # no setting opens a closed port
                return None
        else:
            return None
        for key in [key for key in ladders if key in changes]:
            without = {k: value for k, value in changes.items() if k != key}
            for milder in (without, *(without | {key: value} for value in ladders[key][:-1])):
                if not (await self._try(milder)).failure:
                    changes = milder
                    break
        return await self._with_least_timeout(changes)

    async def _with_least_timeout(self, changes: Changes) -> Changes:
        timing, timeout = await self._try(changes, _TIMING_ROUNDS), self._plc.timeout
        del changes["timeout"]
        if timing.slowest > timeout:
            changes["timeout"] = math.ceil(10 * _TIMEOUT_MARGIN * timing.slowest) / 10
        if timing.slowest == timing.first > timeout and "connect_delay" not in changes:
            delayed = changes | {"timeout": timeout, "connect_delay": math.ceil(2 * timing.first)}
            if not (await self._try(delayed, _TIMING_ROUNDS)).failure:  # only the first is slow
                return {key: value for key, value in delayed.items() if key != "timeout"}
        return changes


def _is_stronger(key: str, value: float, plc: ModbusPlc) -> bool:
    present: float = getattr(plc, key)
    return value < present if key.startswith("max_") else value > present


def _other_framing(plc: ModbusPlc) -> list[Changes]:
    endpoint = plc.endpoint
    if not isinstance(endpoint, TcpEndpoint) or plc.unit not in SERIAL_UNITS:
        return []
    return [{"url": str(replace(endpoint, rtu=not endpoint.rtu))}]


def neighbours(plcs: Mapping[str, ModbusPlc], name: str) -> list[str]:
    """The other PLCs at this one's address that have connections of their own."""
    links = link_users({other: (plc.endpoint, plc) for other, plc in plcs.items()})
    place = plcs[name].endpoint.identity
    return [
        names[0]
        for names in links
        if name not in names and plcs[names[0]].endpoint.identity == place
    ]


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
