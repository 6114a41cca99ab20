"""Runs an engine's scans against real devices, on absolute deadlines."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from rigloop._errors import RigloopError
from rigloop.drivers.interface import LinkDown, Values
from rigloop.drivers.settings import ECHO
from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.engine.exchange import Exchange, Readings
from rigloop.runtime.engine.scan import Scan
from rigloop.runtime.engine.watchdog import ECHO_PATIENCE
from rigloop.runtime.live._first_floats import FirstFloats
from rigloop.runtime.live._law_process import await_answer
from rigloop.runtime.live._watch_batch import batch_for
from rigloop.runtime.live.connections import Connections

_LISTEN_INTERVAL = 0.05
# On a fast clock the listening time is so short that a stall could hide another master's beat.
# So the beat is read at least this many times.
_FAST_CLOCK_LOOKS = 30
_WATCH_SHARE = 0.15  # of a link's time, for watched signals that have no `period`
_LONGEST_LAW_TIME = 2.0  # s; a scan waits at most half of this for a user's law
_LAW_TIME_IN_LOCKSTEP = 1.5  # s; less than the time for which the simulated plant waits
_SAFE_WRITE_TRIES = 3
_SAFE_WRITE_PAUSE = 0.1


class Scanner:
    def __init__(self, engine: Engine, devices: Connections) -> None:
        self._engine = engine
        self._clock = engine.clock
        self._devices = devices
        self._batches = {
            exchange: batch_for(devices[exchange.health.name], scan, exchange)
            for scan in engine.scans
            for exchange in scan.exchanges
        }
        self._first_floats = {e: FirstFloats(engine, e) for e in self._batches}
        self._sleepers: set[asyncio.Future[None]] = set()
        self._written_to: set[str] = set()
        self._writing = {scan: asyncio.Lock() for scan in engine.scans}
        self.stopping = False
        self.in_lockstep = engine.clock.speed > 1

    @property
    def on_timers(self) -> bool:
        """Whether each scan runs on its own timer. In lock-step, `run` returns and they do not."""
        return not (self.stopping or self.in_lockstep)

    def stop(self) -> None:
        """Let each scan finish its requests, and start no more."""
        self.stopping = True
        self.wake()

    def wake(self) -> None:
        """Have every sleeper look at the clock again."""
        for sleeper in self._sleepers:
            _resolve(sleeper)

    async def sleep_until(self, deadline: float) -> None:
        loop = asyncio.get_running_loop()
        while self.on_timers and (wait := deadline - self._clock.now()) > 0:
            sleeper = loop.create_future()
            timer = loop.call_later(wait / self._clock.speed, _resolve, sleeper)
            self._sleepers.add(sleeper)
            try:
                await sleeper
            finally:
                self._sleepers.discard(sleeper)
                timer.cancel()

    async def run(self, scan: Scan) -> None:
        clock = self._clock
        if scan.only_watches and (hosts := self._hosts_of(scan)):
            await self._run_in_spare_time(scan, hosts)
            return
        began = clock.now()
        await self._listen_first(scan)
        scan.start(clock.now(), read_time=clock.now() - began)
        while self.on_timers:
            now = clock.now()
            scan.skip_to(now)
            scan.lateness.append((now - scan.deadline) / clock.speed)
            await self.scan_once(scan)
            await asyncio.sleep(0)  # a scan that fails without waiting must not hog the loop
            await self._check_the_echo(scan)
            await self._write_until(scan, scan.deadline)
            await self.sleep_until(scan.deadline)

    def _hosts_of(self, watch: Scan) -> list[Scan]:
        """The scans that have the first claim on this scan's link, whatever their unit."""
        url = self._devices[watch.exchanges[0].health.name].url
        return [
            scan
            for scan in self._engine.scans
            if not scan.only_watches
            and any(self._devices[exchange.health.name].url == url for exchange in scan.exchanges)
        ]

    async def _run_in_spare_time(self, scan: Scan, hosts: Sequence[Scan]) -> None:
        """Watched signals are read just after the other scans on their link, not amid one."""
        clock, plc = self._clock, scan.exchanges[0].health.name
        timeout = self._engine.rig.plcs[plc].timeout * clock.speed
        scan.start(clock.now())
        while self.on_timers:
            for host in hosts:
                count, give_up = host.count, clock.now() + 2 * timeout
                if host.deadline - clock.now() < min(timeout, host.period / 2):
                    while self.on_timers and host.count == count and clock.now() < give_up:
                        await self.sleep_until(clock.now() + min(timeout, host.period) / 10)
                async with self._writing[host]:
                    began = clock.now()
            scan.skip_to(began, count=False)
            await self.scan_once(scan)
            await asyncio.sleep(0)
            rested = began + (clock.now() - began) / _WATCH_SHARE
            asked = any(self._engine.rig.signals[name].period for name in scan.readings)
            await self.sleep_until(scan.deadline if asked else max(scan.deadline, rested))

    async def scan_once(self, scan: Scan) -> None:
        """Read, check, decide, write, publish."""
        await _for_each(scan.exchanges, lambda exchange: self._read(exchange, scan))
        time, schedule_start = self._clock.unix(), self._engine.schedule_start
        if law := scan.user_law:
            before = [loop.output for loop in law.loops]
            scan.begin(time, schedule_start)
            if before == [loop.output for loop in law.loops]:  # a trip's output is written at once
                await await_answer(law, self._time_for_law(scan))
        async with self._writing[scan]:
            samples = scan.finish(time) if law else scan.decide(time, schedule_start)
            await _for_each(scan.exchanges, self._write)
        if samples:
            self._engine.journal.samples(samples)

    def _time_for_law(self, scan: Scan) -> float:
        """Real seconds. An answer that takes longer is used by a later scan."""
        if self.in_lockstep:
            return _LAW_TIME_IN_LOCKSTEP
        watchdogs = [e.health.watchdog.timeout for e in scan.exchanges if e.health.watchdog]
        return min([scan.period, _LONGEST_LAW_TIME, *watchdogs]) / 2 / self._clock.speed

    async def _write_until(self, scan: Scan, end: float) -> None:
        while self.on_timers and (due := scan.next_write) < end and self._clock.now() < end:
            await self.sleep_until(due)
            await asyncio.sleep(0)
            if self.on_timers and self._clock.now() < scan.deadline:
                await self.write_between_scans(scan)

    async def write_between_scans(self, scan: Scan) -> None:
        """A relay's edges and the keep-alives that are due."""
        async with self._writing[scan]:
            for exchange in scan.exchanges:
                if values := exchange.values_between_scans(self._clock.now()):
                    failures = await self._batches[exchange].write(values)
                    exchange.confirm(values, failures, self._clock.now())

    async def _check_the_echo(self, scan: Scan) -> None:
        """A PLC in STOP answers but does not echo. An extra read shows that before a slow scan."""
        clock, exchange = self._clock, scan.exchanges[0]  # the beat's scan has no other PLC
        plc, due = exchange.health, clock.now() + ECHO_PATIENCE * clock.speed
        device, spare = self._devices[plc.name], (scan.deadline - due) / clock.speed
        if not (device.can_spare_a_read(spare) and exchange.awaits_echo):
            return
        await self._write_until(scan, due)
        await self.sleep_until(due)
        if plc.watchdog and self.on_timers:
            echo = None
            with suppress(LinkDown):  # the next scan judges the link
                echo = (await device.batch({ECHO: exchange.points[ECHO]}).read())[ECHO].raw
            if echo is None:
                plc.errors += 1
            else:
                plc.watchdog.observe_echo(echo)

    async def _listen_first(self, scan: Scan) -> None:
        """Wait until each PLC that answers is known to have no other master."""
        looks = 0
        while not self.stopping:
            await _for_each(scan.exchanges, lambda exchange: self._read(exchange, scan))
            too_soon = self.in_lockstep and 0 < looks < _FAST_CLOCK_LOOKS
            if all(map(_is_settled, scan.exchanges)) and not too_soon:
                return
            looks += 1
            await asyncio.sleep(_LISTEN_INTERVAL)

    async def _read(self, exchange: Exchange, scan: Scan) -> None:
        plc = exchange.health
        try:
            result: Readings | LinkDown = await self._batches[exchange].read()
        except LinkDown as failure:
            result = failure.with_traceback(None)
        now = self._clock.now()
        exchange.take(result, now, scan.readings)
        if (floats := self._first_floats[exchange]).open and not isinstance(result, LinkDown):
            floats.judge(result)
        if plc.watchdog and plc.watchdog.rival and plc.watchdog.is_newcomer(now):
            raise RigloopError(
                f"another program is already controlling {plc.place}: its beat is changing. "
                "Stop that one first."
            )

    async def _write(self, exchange: Exchange) -> None:
        if values := exchange.values(self._clock.now()):
            self._written_to.add(exchange.health.name)
            failures = await self._batches[exchange].write(values)
            exchange.confirm(values, failures, self._clock.now())

    async def write_safe_now(self, loops: Sequence[str]) -> None:
        """For an operator who must not wait for the next scan. That scan writes it again."""
        signals = {self._engine.loops[name].settings.output for name in loops}

        async def write(scan: Scan, exchange: Exchange) -> None:
            plc = exchange.health
            async with self._writing[scan]:  # a scan's older command must not land on top
                if plc.may_write and (values := exchange.safe_values(signals)):
                    # A PLC may have closed an idle connection. A dead one is not waited for.
                    batch = self._batches[exchange]
                    failures = await batch.write(values, connect=not plc.link_failure)
                    exchange.confirm(values, failures, self._clock.now())

        scans = self._engine.scans
        await asyncio.gather(*(write(scan, e) for scan in scans for e in scan.exchanges))

    async def leave_safe(self) -> list[str]:
        """Write every safe output, and give up the PLCs. Returns what could not be done."""
        results = await asyncio.gather(*map(self._leave_safe, self._engine.plcs))
        return [result for result in results if result]

    async def _leave_safe(self, name: str) -> str | None:
        plc = self._engine.plcs[name]
        exchanges = [exchange for exchange in self._batches if exchange.health is plc]
        if name not in self._written_to and plc.link_failure and name in self._engine.needed_plcs:
            return f"never reached {plc.place}: {plc.link_failure}."
        if name not in self._written_to or (plc.watchdog and plc.watchdog.rival):
            return None
        if failure := await self._write_with_retries({e: e.safe_values() for e in exchanges}):
            fallback = "Its watchdog must do it" if plc.watchdog else "It has no watchdog"
            if self._engine.rig.plcs[name].on_lost_pc == "control":
                fallback = "It may go on controlling by itself"
            return (
                f"could not write the safe outputs to {plc.place}: {failure}. {fallback}: "
                "check the rig."
            )
        await self._write_with_retries({e: e.release() for e in exchanges})
        return None

    async def _write_with_retries(self, pending: dict[Exchange, Values]) -> str | None:
        """Returns the last failure, if some value could not be written."""
        reason = None
        for attempt in range(_SAFE_WRITE_TRIES):
            await asyncio.sleep(attempt * _SAFE_WRITE_PAUSE)
            for exchange, values in pending.items():
                if values:
                    failures = await self._batches[exchange].write(values, connect=True)
                    pending[exchange] = {name: values[name] for name in failures}
                    reason = next(map(str, reversed(failures.values())), reason)
                    if any(isinstance(failure, LinkDown) for failure in failures.values()):
                        break
            if not any(pending.values()):
                return None
        return reason


def _is_settled(exchange: Exchange) -> bool:
    """Whether more listening could tell nothing new about another master."""
    plc = exchange.health
    rival = plc.watchdog and plc.watchdog.rival
    return bool(plc.may_write or plc.link_failure or plc.beat_failure or rival)


def _resolve(sleeper: asyncio.Future[None]) -> None:
    if not sleeper.done():
        sleeper.set_result(None)


async def _for_each(
    exchanges: Sequence[Exchange], work: Callable[[Exchange], Awaitable[None]]
) -> None:
    if len(exchanges) == 1:
        await work(exchanges[0])
        return
    for result in await asyncio.gather(*map(work, exchanges), return_exceptions=True):
        if isinstance(result, BaseException):
            raise result
