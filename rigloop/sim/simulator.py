"""The simulated rig behind a real Modbus server, in real time."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from rigloop.drivers.modbus.endpoint import Endpoint, TcpEndpoint
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.clock import Clock
from rigloop.runtime.live.claim import Claim
from rigloop.sim.mailbox import Mailbox
from rigloop.sim.plc.responder import Responder
from rigloop.sim.plc.serial_server import serve_serial
from rigloop.sim.plc.tcp_server import serve_tcp

_TICK = 0.05  # real seconds between updates of the plant while no request comes
_TICKS_PER_DELIVERY = 4


class Simulator:
    """`endpoint` overrides the rig file's; TCP port 0 takes any free one."""

    def __init__(
        self,
        rig: Rig,
        *,
        speed: float = 1.0,
        endpoint: Endpoint | None = None,
        tell: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.endpoint = endpoint or rig.sim_endpoint()
        self._rig = rig
        self._responder = Responder(rig, Clock(speed))
        self.plcs = self._responder.simulated.plcs
        self.process = self._responder.simulated.process
        self.process.on_change = tell
        self._ended = asyncio.Event()
        self._failure: BaseException | None = None

    def stop(self) -> None:
        self._ended.set()

    @asynccontextmanager
    async def serving(self) -> AsyncIterator["Simulator"]:
        async with AsyncExitStack() as stack:
            if isinstance(self.endpoint, TcpEndpoint):
                listener = serve_tcp(self._responder, self.endpoint)
                self.endpoint = await stack.enter_async_context(listener)
            else:
                port = {f"sim/{self.endpoint.identity}": str(self.endpoint)}
                stack.enter_context(Claim(port, f"simulating {self._rig.path}"))
                server = serve_serial(self._responder, self.endpoint, self._fail)
                await stack.enter_async_context(server)
            ticker = asyncio.create_task(self._keep_time())
            try:
                yield self
            finally:
                ticker.cancel()
                with suppress(asyncio.CancelledError):
                    await ticker

    async def wait(self, duration: float | None = None) -> None:
        """Until `stop`, a failure, or `duration` seconds of the simulator's clock."""
        clock = self._responder.clock
        while not self._ended.is_set() and (duration is None or clock.now() < duration):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._ended.wait(), _TICK)
        if self._failure:
            raise self._failure

    def _fail(self, error: BaseException) -> None:
        self._failure = error
        self.stop()

    async def _keep_time(self) -> None:
        mailbox = Mailbox(self.endpoint, self.process)
        told: set[str] = set()
        try:
            while True:
                for _ in range(_TICKS_PER_DELIVERY):
                    await asyncio.sleep(_TICK)
                    self._responder.catch_up()
                mailbox.deliver()
                conditions = set(self._conditions())
                for text in sorted(conditions - told):
                    self.process.on_change(text)
                told = conditions
        except Exception as error:
            self._fail(error)
            raise

    def _conditions(self) -> Iterator[str]:
        for name in self.process.overflows():
            yield f"tank {name} has overflowed"
        for name, plc in self.plcs.items():
            if plc.tripped and (held := plc.loops_held):
                yield f"PLC {name}: no beat, so it controls {', '.join(held)} by itself"
            elif plc.tripped:
                yield f"PLC {name}: no beat, so the watchdog holds the outputs safe"
