"""What the autotunes of a PID and of a tank share."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, ParamSpec, TypeVar

from rigloop.autotune.request import Request
from rigloop.controllers.kind import ControllerSettings
from rigloop.identification.experiments.experiment import Experiment, LoopUnderTest
from rigloop.rig.editor import changed_controller
from rigloop.rig.schema import Rig
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.workers import Jobs

P = ParamSpec("P")
T = TypeVar("T")


class Autotune(Experiment):
    """When it has finished, `result` is the report."""

    name = "autotune"

    def __init__(
        self, loops: Sequence[LoopUnderTest], rig: Rig, loop: str, request: Request, jobs: Jobs
    ) -> None:
        super().__init__(loops)
        self.rig, self.loop, self.request, self._jobs = rig, loop, request, jobs
        self.result: dict[str, Any] = {}
        self.run = ExperimentRun(rig, self, [loop], time_limit=request.time_limit)

    def tuning_with(self, keys: Mapping[str, Any]) -> ControllerSettings:
        return changed_controller(self.rig.loops[self.loop].controller, keys)

    def succeed(self, result: dict[str, Any], holding: float) -> None:
        """`holding` is the output that holds the setpoint."""
        self.result, self.run.holding[self.loop] = result, holding
        if self.request.keep:
            self.run.tunings[self.loop] = self.tuning_with(result["settings"])

    def calculate(self, job: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Start `job` in another process. A fast rehearsal keeps to real time until it is done."""
        future, pending = self._jobs.submit(job, *args, **kwargs), self.run.clock.calculations
        pending.add(future)
        future.add_done_callback(pending.discard)
        return future
