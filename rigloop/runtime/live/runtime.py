"""A live rig from start to safe exit: the lock, the scans, the records and the services."""

import asyncio
import gc
import logging
import math
import secrets
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from pathlib import Path
from typing import Any, Literal

from rigloop._errors import InputError, RigloopError
from rigloop.drivers.rehearsal import SimulatorAddress
from rigloop.rig.schema import Rig
from rigloop.rig.warnings import rig_warnings
from rigloop.runtime.engine.clock import Clock
from rigloop.runtime.engine.commands import CommandRefused
from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.engine.watchdog import TAGS
from rigloop.runtime.live import connections
from rigloop.runtime.live._console_close import stop_on_console_close
from rigloop.runtime.live._law_process import law_processes
from rigloop.runtime.live._lockstep import run_in_lockstep
from rigloop.runtime.live._recorder import Recorder, signal_sources
from rigloop.runtime.live._saved_state import StateFile
from rigloop.runtime.live._scanner import Scanner
from rigloop.runtime.live.claim import Claim
from rigloop.workers import WorkerPool

_SAVE_INTERVAL = 0.5
_LEAST_SAVE_INTERVAL = 0.02

# Entered before the first scan, so it may refuse the start; left once the outputs are safe.
Service = Callable[["Runtime"], AbstractAsyncContextManager[object]]


def default_data_dir(rig: Rig, *, sim: bool) -> Path:
    return rig.path.with_name(f"{rig.path.stem}{'-sim' if sim else ''}.rigloop")


class Runtime:
    """`simulator` makes it a rehearsal. `state` is what is restored and saved across restarts:
    "all", "trips" (for an experiment), or "fresh" (nothing restored, all saved).
    """

    def __init__(
        self,
        rig: Rig,
        *,
        simulator: SimulatorAddress | None = None,
        speed: float | None = None,
        data_dir: Path | None = None,
        state: Literal["all", "trips", "fresh"] = "all",
    ) -> None:
        if speed not in (None, 1) and not simulator:
            raise InputError("`speed=` is for simulated rigs only. Add `sim=True`, or drop it.")
        self.rig = rig
        self.is_rehearsal = simulator is not None
        self.run_id = f"r{secrets.token_hex(4)}"  # the letter keeps it text in a spreadsheet
        self.data_dir = data_dir or default_data_dir(rig, sim=self.is_rehearsal)
        self.clock = Clock(speed or 1.0)
        self.workers = WorkerPool()  # for the services' calculations
        # A service may add a section to `status` here.
        self.status_sections: dict[str, Callable[[], object]] = {}
        self._devices = connections.connect(rig, simulator, speed, self._follow_speed)
        self._state_policy = state
        self._state = StateFile(self.data_dir / f"state{'-sim' * self.is_rehearsal}.json", rig)
        saved = self._state.saved
        if saved and self.is_rehearsal:
            self.clock.continue_from(saved.rig_time)
        predecessor = saved.tag if saved else None
        self.engine = Engine(
            rig,
            self.clock,
            places={name: device.place for name, device in self._devices.items()},
            tag=secrets.choice([tag for tag in TAGS if tag != predecessor]),
            predecessor=predecessor,
        )
        self._scanner = Scanner(self.engine, self._devices)
        self._recorder = Recorder(self.data_dir, self.run_id, rig.history, signal_sources(rig))
        self._storage_alarm = self.engine.alarms.add("history", "medium")
        things = connections.written_addresses(rig, self._devices)
        self._claim = Claim(things, str(rig.path.resolve()), self.data_dir)
        self._lock_alarm = self.engine.alarms.add("lock", "high")
        self._changed = asyncio.Event()
        self._side_tasks: set[asyncio.Task[None]] = set()

    def stop(self) -> None:
        """End `run`, with the outputs safe."""
        self._scanner.stop()

    def command(self, loop: str | None, payload: Mapping[str, Any] | bytes, source: str) -> None:
        """Apply a command, or raise CommandRefused. `loop` is None for the whole rig."""
        if self._scanner.stopping:
            raise CommandRefused("the runtime is stopping.")
        if self.engine.commands.apply(loop, payload, source).safe and len(self._side_tasks) < 100:
            loops = [loop] if loop else list(self.engine.loops)
            while loop and (loop := self.rig.secondary_of(loop)):
                loops.append(loop)
            self.spawn("safe", self._scanner.write_safe_now(loops))

    def status(self) -> dict[str, Any]:
        """Everything that an operator would ask, as plain data."""
        return {
            "name": self.rig.title,
            "run_id": self.run_id,
            "simulated": self.is_rehearsal,
            "speed": self.clock.speed,
            **self.engine.status(),
            "history": {"problem": self._recorder.failure, "dropped": self._recorder.dropped},
            **{name: section() for name, section in self.status_sections.items()},
        }

    def spawn(self, name: str, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run `work` beside the scans until the end. If it fails, an alarm says so."""

        def report(task: asyncio.Task[None]) -> None:
            self._side_tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                logging.getLogger("rigloop").debug("%s failed", name, exc_info=error)
                self.engine.alarms.add(name, "medium").set(f"internal error: {error!r}")

        task = asyncio.create_task(work, name=name)
        self._side_tasks.add(task)
        task.add_done_callback(report)
        return task

    async def run(self, duration: float | None = None, services: Sequence[Service] = ()) -> None:
        """Control the rig until `stop`, or for `duration` seconds of its clock."""
        journal = self.engine.journal
        async with AsyncExitStack() as stack:
            stack.enter_context(stop_on_console_close(self.stop))
            stack.push_async_callback(connections.close, self._devices)
            stack.enter_context(self._claim)
            journal.sample_listeners.append(self._recorder.add_samples)
            journal.signal_listeners.append(self._recorder.add_samples)
            journal.event_listeners += [self._recorder.add_event, lambda _: self._changed.set()]
            self._recorder.start()
            stack.push_async_callback(asyncio.to_thread, self._recorder.close)
            stack.callback(self.workers.close)
            stack.push_async_callback(self._end_side_tasks)
            for service in services:
                await stack.enter_async_context(service(self))
            journal.event("system", "runtime", f"started {self.rig.path}; data in {self.data_dir}")
            for warning in rig_warnings(self.rig):
                journal.event("system", "rig", f"warning: {warning}")
            if self._state_policy != "fresh":
                self._state.restore(self.engine, trips_only=self._state_policy == "trips")
            await stack.enter_async_context(law_processes(self.engine.user_laws))
            gc.freeze()  # a full collection of everything imported would stall a scan
            stack.callback(gc.unfreeze)
            await self._control(math.inf if duration is None else duration)

    async def _control(self, duration: float) -> None:
        scanner, began = self._scanner, self.clock.now()
        end = began + duration
        self.engine.schedule_start += began
        saver = asyncio.create_task(self._keep_saving())
        tasks = [asyncio.create_task(scanner.run(scan)) for scan in self.engine.scans]
        for task in (saver, *tasks):
            task.add_done_callback(self._stop_if_failed)
        try:
            while scanner.on_timers and (now := self.clock.now()) < end:
                # Short naps, because on Windows a signal does not wake the event loop.
                await scanner.sleep_until(min(end, now + 0.25 * self.clock.speed))
            if scanner.in_lockstep:
                await asyncio.wait(tasks)
                lockstep = run_in_lockstep(self.engine, scanner, self._devices, began, end)
                tasks.append(asyncio.create_task(lockstep))
                await asyncio.wait(tasks)
        finally:
            leaving = asyncio.create_task(self._leave(tasks, saver))
            try:
                await asyncio.shield(leaving)
            finally:
                await leaving  # a cancellation must not cut the safe writes short

    def _stop_if_failed(self, task: asyncio.Task[None]) -> None:
        if task.cancelled() or task.exception():
            self.stop()

    async def _leave(self, scans: Sequence[asyncio.Task[None]], saver: asyncio.Task[None]) -> None:
        self._scanner.stop()
        outcomes = await asyncio.gather(*scans, return_exceptions=True)
        problems = await self._scanner.leave_safe()
        self._changed.set()
        outcomes += await asyncio.gather(saver, return_exceptions=True)
        error = next(filter(None, outcomes), None)
        if error:
            logging.getLogger("rigloop").debug("the runtime failed", exc_info=error)
            known = isinstance(error, RigloopError)
            problems.insert(0, str(error) if known else f"internal error: {error!r}.")
        else:
            await self._save(clean_exit=True)
        text = " ".join(problems) or "the outputs are at their safe values"
        self.engine.journal.event("system", "runtime", f"stopped: {text}")
        if problems:
            raise RigloopError(" ".join(problems)) from error

    async def _keep_saving(self) -> None:
        while not self._scanner.stopping:
            self._changed.clear()
            await self._save(clean_exit=False)
            await asyncio.sleep(_LEAST_SAVE_INTERVAL)
            timer = asyncio.get_running_loop().call_later(_SAVE_INTERVAL, self._changed.set)
            await self._changed.wait()
            timer.cancel()

    async def _save(self, *, clean_exit: bool) -> None:
        trips_only = self._state_policy == "trips"
        snapshot = self._state.snapshot(self.engine, trips_only=trips_only, clean_exit=clean_exit)
        failure = await asyncio.to_thread(self._state.write, snapshot)
        self._storage_alarm.set(self._recorder.failure or failure)
        self._lock_alarm.set(self._claim.clash)

    async def _end_side_tasks(self) -> None:
        for task in self._side_tasks:
            task.cancel()
        await asyncio.gather(*self._side_tasks, return_exceptions=True)

    def _follow_speed(self, speed: float) -> None:
        self.clock.set_speed(speed)
        self._scanner.in_lockstep |= speed > 1
        self._scanner.wake()
