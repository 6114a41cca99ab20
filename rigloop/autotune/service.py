"""The autotunes of a running rig, as the dashboard offers them. A result stays until the next."""

import asyncio
import itertools
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rigloop._errors import InputError, RigloopError
from rigloop.autotune.request import Application, Choice, Request
from rigloop.files.toml import Section
from rigloop.runtime.engine.commands import validated
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web.loading import import_aside

# numpy is slow to import, so a rig that is never tuned does without it.
if TYPE_CHECKING:
    from rigloop.autotune.in_service import InServiceAutotune


@dataclass
class _Attempt:
    number: int
    autotune: "InServiceAutotune"
    log: Future[Path] | None = None  # the job that saves it

    def status(self) -> dict[str, Any]:
        return {"number": self.number, **self.autotune.status()}


class Autotunes:
    """See `AutotuneService` in the dashboard."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._engine = runtime, runtime.engine
        self._attempts: dict[str, _Attempt] = {}
        self._numbers = itertools.count(1)
        self._saving = asyncio.Lock()

    def describe(self, loop: str) -> dict[str, Any]:
        if not (attempt := self._attempts.get(loop)):
            return {"state": "none"}
        run, log = attempt.autotune.run, None
        saving = attempt.log is not None and not attempt.log.done()
        if attempt.log and not saving:
            try:
                log = str(attempt.log.result())
            except (RigloopError, ChildProcessError) as error:
                run.experiment.warn(f"The log was not saved: {error}")
        return attempt.status() | {
            "failure": run.failure,
            "warnings": run.experiment.warnings,
            "result": run.experiment.result if attempt.autotune.state == "passed" else None,
            "log": log,
            "busy": saving or not run.released,
        }

    async def command(
        self,
        loop: str,
        action: str,
        table: Mapping[str, Any],
        source: str,
        is_connected: Callable[[], bool],
    ) -> list[str]:
        if action == "abort":
            validated(Section, table)
            if not (attempt := self._attempts.get(loop)) or attempt.autotune.run.ended:
                raise InputError(f"loop {loop} is not being tuned.")
            attempt.autotune.abort(source)
        elif action == "apply":
            wanted = validated(Application, table)
            self._passed(loop).apply(wanted.choice, wanted.auto, source)
        elif action == "save":
            return await asyncio.shield(self._save(loop, validated(Choice, table).choice, source))
        else:
            await self._start(loop, validated(Request, table), source, is_connected)
        return []

    def close(self) -> None:
        for attempt in self._attempts.values():
            attempt.autotune.run.abort("the dashboard has stopped.")

    async def _start(
        self, name: str, request: Request, source: str, is_connected: Callable[[], bool]
    ) -> None:
        order = self._engine.loops[name].order
        await import_aside("rigloop.autotune.in_service")
        from rigloop.autotune.in_service import InServiceAutotune

        if self._engine.loops[name].order is not order:
            raise InputError(f"loop {name} was given another command meanwhile.")
        if (last := self._attempts.get(name)) and last.autotune.state == "running":
            raise InputError(f"loop {name} is being tuned already.")
        autotune = InServiceAutotune(self._engine, name, request, self._runtime.workers)
        autotune.start(source, lambda: self._save_log(name))
        if request.attended:
            autotune.run.is_attended = is_connected
        self._attempts[name] = _Attempt(next(self._numbers), autotune)
        self._runtime.status_sections["autotune"] = self._status

    def _status(self) -> dict[str, Any]:
        return {name: attempt.status() for name, attempt in self._attempts.items()}

    def _passed(self, name: str) -> "InServiceAutotune":
        if not (attempt := self._attempts.get(name)) or attempt.autotune.state != "passed":
            raise InputError(
                f"loop {name} has no settings that have passed a trial. Start an autotune."
            )
        return attempt.autotune

    async def _save(self, name: str, choice: int | None, source: str) -> list[str]:
        """Write one of the result's choices into the rig file."""
        from rigloop.rig.editor import write_controller

        autotune, path = self._passed(name), self._runtime.rig.path
        choice, keys = autotune.chosen(choice)
        if self._saving.locked():
            raise InputError("the rig file is being saved. Try again shortly.")
        try:
            async with self._saving:
                await asyncio.wrap_future(
                    self._runtime.workers.submit(write_controller, path, name, keys)
                )
        except (RigloopError, ChildProcessError) as error:
            raise InputError(str(error)) from None
        autotune.saved = choice
        self._engine.journal.event("tuning", name, f"autotune: saved in {path}", source)
        mode = self._runtime.rig.loops[name].mode
        return [f"At its next start, loop {name} is in {mode}, as the rig file says."]

    def _save_log(self, name: str) -> None:
        from rigloop.runtime.experiments.log import save_new_logs

        attempt, folder = self._attempts[name], self._runtime.data_dir
        if (run := attempt.autotune.run).experiment.time:
            stem = f"autotune-{attempt.number}"
            attempt.log = self._runtime.workers.submit(save_new_logs, run.logs(), folder, stem)
