"""The autotunes of a running rig, as the dashboard offers them. A result stays until the next."""

import asyncio
import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from rigloop._errors import InputError
from rigloop.autotune.request import Application, Choice, Request
from rigloop.files.toml import Section
from rigloop.runtime.engine.commands import validated
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web.loading import import_aside

# numpy is slow to import, so a rig that is never tuned does without it.
if TYPE_CHECKING:
    from rigloop.autotune.in_service import InServiceAutotune


class Autotunes:
    """The dashboard's `AutotuneService`."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._engine = runtime, runtime.engine
        self._latest: dict[str, InServiceAutotune] = {}
        self._numbers = itertools.count(1)
        self._saving = asyncio.Lock()

    def describe(self, loop: str) -> dict[str, Any]:
        return self._latest[loop].describe() if loop in self._latest else {"state": "none"}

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
            if loop not in self._latest or self._latest[loop].run.ended:
                raise InputError(f"loop {loop} is not being tuned.")
            self._latest[loop].abort(source)
        elif action == "apply":
            wanted = validated(Application, table)
            self._passed(loop).apply(wanted.choice, wanted.auto, source)
        elif action == "save":
            return await asyncio.shield(self._save(loop, validated(Choice, table).choice, source))
        else:
            await self._start(loop, validated(Request, table), source, is_connected)
        return []

    def close(self) -> None:
        for autotune in self._latest.values():
            autotune.run.abort("the dashboard has stopped.")

    async def _start(
        self, name: str, request: Request, source: str, is_connected: Callable[[], bool]
    ) -> None:
        order = self._engine.loops[name].order
        await import_aside("rigloop.autotune.in_service")
        from rigloop.autotune.in_service import InServiceAutotune

        if self._engine.loops[name].order is not order:
            raise InputError(f"loop {name} was given another command meanwhile.")
        if (last := self._latest.get(name)) and last.state == "running":
            raise InputError(f"loop {name} is being tuned already.")
        autotune = InServiceAutotune(self._engine, name, request, self._runtime.workers)
        autotune.start(source, lambda: autotune.save_log(self._runtime.data_dir))
        if request.attended:
            autotune.run.is_attended = is_connected
        self._latest[name], autotune.number = autotune, next(self._numbers)
        self._runtime.status_sections["autotune"] = self._status

    def _status(self) -> dict[str, Any]:
        return {name: each.status() for name, each in self._latest.items()}

    def _passed(self, name: str) -> "InServiceAutotune":
        if name not in self._latest or self._latest[name].state != "passed":
            raise InputError(
                f"loop {name} has no settings that have passed a trial. Start an autotune."
            )
        return self._latest[name]

    async def _save(self, name: str, choice: int | None, source: str) -> list[str]:
        autotune, rig = self._passed(name), self._runtime.rig
        if self._saving.locked():
            raise InputError("the rig file is being saved. Try again shortly.")
        async with self._saving:
            await autotune.save(choice, rig.path, source)
        mode = rig.loops[name].mode
        return [f"At its next start, loop {name} is in {mode}, as the rig file says."]
