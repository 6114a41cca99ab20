"""One autotune of one loop in a running rig, and what is done with its result."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from rigloop._errors import InputError, RigloopError
from rigloop.autotune.plan import is_tank, plan_autotune
from rigloop.autotune.request import Request
from rigloop.controllers.abilities import in_words
from rigloop.rig.editor import changed_controller, write_controller
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.engine.modes import Mode
from rigloop.runtime.experiments.log import save_new_logs
from rigloop.workers import Jobs


class InServiceAutotune:
    """Make one, and `start` it before the next scan.

    A method that refuses raises InputError, and has changed nothing.
    """

    def __init__(self, engine: Engine, name: str, request: Request, jobs: Jobs) -> None:
        self._engine, self._name, self._keep, self._jobs = engine, name, request.keep, jobs
        self.number = 1  # among the autotunes of this run
        self.applied: int | None = None  # a place in the result's `choices`
        self.saved: int | None = None
        self._log: Future[Path] | None = None  # the job that saves it
        rig = _as_it_runs(engine, name)
        if is_tank(rig, name) and not request.drain:
            raise InputError(
                f"loop {name} is a tank in service, and its test drains it and fills it several "
                'times. To agree, send "drain": true.'
            )
        self.run = plan_autotune(rig, name, request, jobs, slider=True)

    def start(self, source: str, on_end: Callable[[], object] = lambda: None) -> None:
        """`on_end` is called when the loop has been given back."""
        self._source, self._on_end = source, on_end
        self.run.start_in_service(self._engine, source, self._finish)

    @property
    def state(self) -> str:
        return "running" if not self.run.released else "failed" if self.run.failure else "passed"

    def status(self) -> dict[str, Any]:
        test = self.run.experiment
        return {
            "number": self.number,
            "state": self.state,
            "stage": "handing the loop back" if self.run.ended else test.stage,
            "progress": round(test.progress, 3),
            "seconds": self.run.waited + test.time,
            "applied": self.applied,
            "saved": self.saved,
        }

    def describe(self) -> dict[str, Any]:
        test, log, is_saving = self.run.experiment, None, bool(self._log and not self._log.done())
        if self._log and not is_saving:
            if error := self._log.exception():
                test.warn(f"The log was not saved: {error}")
            else:
                log = str(self._log.result())
        return self.status() | {
            "failure": self.run.failure,
            "warnings": test.warnings,
            "result": test.result if self.state == "passed" else None,
            "log": log,
            "busy": is_saving or not self.run.released,
        }

    def save_log(self, folder: Path) -> None:
        if self.run.experiment.time:
            name = f"autotune-{self.number}"
            self._log = self._jobs.submit(save_new_logs, self.run.logs(), folder, name)

    async def save(self, choice: int | None, path: Path, source: str) -> None:
        """Write one of the result's choices into the rig file."""
        choice, keys = self._chosen(choice)
        try:
            await asyncio.wrap_future(self._jobs.submit(write_controller, path, self._name, keys))
        except (RigloopError, ChildProcessError) as error:
            raise InputError(str(error)) from None
        self.saved = choice
        self._engine.journal.event("tuning", self._name, f"autotune: saved in {path}", source)

    def abort(self, source: str) -> None:
        self._engine.journal.event("command", self._name, "abort the autotune", source)
        self.run.abort("it was stopped by hand.")

    def _chosen(self, choice: int | None) -> tuple[int, dict[str, Any]]:
        """A place in the result's choices, by default the one that was tried, and its keys."""
        result = self.run.experiment.result
        choice = result["tried"] if choice is None else choice
        if not 0 <= choice < len(result["choices"]):
            raise InputError(f"choice: give 0 to {len(result['choices']) - 1}.")
        return choice, result["choices"][choice]["settings"]

    def apply(self, choice: int | None, auto: bool, source: str) -> None:
        choice, keys = self._chosen(choice)
        loop, commands = self._engine.loops[self._name], self._engine.commands
        if auto and loop.mode is Mode.TRIPPED:
            raise InputError(f"{loop.name} is tripped. Reset it first.")
        commands.retune(loop.name, changed_controller(loop.tuning, keys), source)
        self.applied = choice
        if auto:
            commands.apply(loop.name, {"mode": "auto"}, source)

    def _finish(self) -> None:
        text = "passed"
        if self.run.failure:
            text = f"ended with the settings as they were: {self.run.failure}"
        elif self._keep:
            self.applied, tuning = self._chosen(None)[0], self.run.tunings[self._name]
            text += f", and its settings are in use: {in_words(tuning)}"
        self._engine.journal.event("tuning", self._name, f"autotune {text}", self._source)
        self._on_end()


def _as_it_runs(engine: Engine, name: str) -> Rig:
    """The rig, with this loop's present setpoint and controller."""
    rig, loop = engine.rig, engine.loops[name]
    setpoint = loop.setpoint.decided
    if loop.primary and loop.primary.wanted_mode is Mode.AUTO:
        setpoint = None  # it may be in a transient, so the loop is tested where it comes to rest
    # A tank's test must cover the levels that its schedule will ask for.
    schedule = loop.settings.schedule if is_tank(rig, name) else ()
    present = {"setpoint": setpoint, "schedule": schedule, "controller": loop.tuning}
    loops = {**rig.loops, name: loop.settings.model_copy(update=present)}
    return rig.model_copy(update={"loops": loops})
