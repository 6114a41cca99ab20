"""A PLC of the simulator: the handshake and the lock-step, which a real PLC is never sent."""

from collections.abc import Callable, Sequence

from rigloop.drivers.interface import LinkDown
from rigloop.drivers.modbus import signature
from rigloop.drivers.modbus.blocks import Block
from rigloop.drivers.modbus.device import Device, Peer
from rigloop.drivers.modbus.link import Link, Refused
from rigloop.drivers.modbus.signature import MAX_SPEED, SIGNATURE, SPEED

_STALL_ALLOWANCE = 2.0  # real seconds added to the timeout above speed 1
_FAULT_REASONS = dict(enumerate(signature.LINK_FAULTS.values(), signature.FIRST_FAULT_CODE))


class SimulatorDevice(Device):
    """`speed`, if given, sets the simulator's speed. `on_speed` is told the speed in force."""

    def __init__(
        self,
        link: Link,
        peer: Peer,
        *,
        shared: bool,
        speed: float | None,
        on_speed: Callable[[float], object],
    ) -> None:
        super().__init__(link, peer, shared=shared)
        self.place = f"the simulator (rigloop sim) at {self.place}"
        self._speed, self._on_speed = speed, on_speed
        self._pause, link.connect_delay = link.pause or self._settings.pause, 0.0
        self._run: int | None = None
        self._step_failure: str | None = None
        self._set_timeout(speed or MAX_SPEED)  # until the handshake, the simulator may be fast

    def _set_timeout(self, speed: float) -> None:
        self._timeout = self._settings.timeout + _STALL_ALLOWANCE * (speed > 1)
        self.link.pause = self._pause * (speed <= 1)  # in lock-step, a request takes no time

    async def _handshake(self) -> None:
        try:
            words = await self._read(signature.SIGNATURE_BLOCK)
            speed = SPEED.counts_in(words, len(SIGNATURE))
            if tuple(words[: len(SIGNATURE)]) != SIGNATURE or not 0 < speed <= MAX_SPEED:
                raise Refused(0, "")
            if self._speed:
                await self._write(SPEED.address.start, SPEED.cells_for(speed := self._speed))
        except Refused:
            raise LinkDown("what answers there is not this rig's simulator") from None
        self._set_timeout(speed)
        self._on_speed(speed)

    async def step(self, run: int, now: float) -> None:
        """Move the plant to `now`. If that fails, reads fail at once until the next step."""
        self._run, self._step_failure = run, self._failure
        if self._failure and self.backoff.is_waiting:
            return
        try:
            async with self.link.turn:
                if not self._is_connected:
                    await self._connect()
                await self._ask(signature.STEP_HEADER + signature.STEP.pack(run, now))
            self._step_failure = None
        except Refused as refusal:
            self._step_failure = _FAULT_REASONS.get(refusal.code, str(refusal))
        except LinkDown as failure:
            self._step_failure = str(failure)

    async def read(self, block: Block) -> Sequence[int]:
        if self._step_failure:
            raise LinkDown(self._step_failure)
        return await super().read(block)

    async def close(self) -> None:
        if self._run is not None and self._is_connected:
            await self.step(self._run, signature.END_OF_RUN)
        await super().close()
