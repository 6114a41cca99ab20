"""What the autotunes of a PID and of a tank share."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, ParamSpec, TypeVar

from rigloop.controllers.kind import ControllerSettings
from rigloop.identification.experiments.experiment import Experiment
from rigloop.rig.editor import changed_controller
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.workers import Jobs

P = ParamSpec("P")
T = TypeVar("T")


class Autotune(Experiment):
    """When it has finished, `result` is the report."""

    name = "autotune"
    run: ExperimentRun[Any]
    jobs: Jobs
    before: ControllerSettings | None
    keep: bool
    result: dict[str, Any]

    def succeed(self, result: dict[str, Any], holding: float) -> None:
        """`holding` is the output that holds the setpoint."""
        (name,), run = self.run.loops, self.run
        self.result, run.holding[name] = result, holding
        if self.keep:
            run.tunings[name] = changed_controller(self.before, result["settings"])

    def calculate(self, job: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Start `job` in another process. A fast rehearsal keeps to real time until it is done."""
        future, pending = self.jobs.submit(job, *args, **kwargs), self.run.clock.calculations
        pending.add(future)
        future.add_done_callback(pending.discard)
        return future
