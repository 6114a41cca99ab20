"""What the autotunes of a PID and of a tank share."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, ParamSpec, TypeVar

from rigloop.identification.experiments.experiment import Experiment
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.workers import Jobs

P = ParamSpec("P")
T = TypeVar("T")


class Autotune(Experiment):
    """When it has finished, `result` is the report, and the output `bias` holds the setpoint."""

    name = "autotune"
    run: ExperimentRun[Any]
    jobs: Jobs
    result: dict[str, Any]
    bias = math.nan

    def calculate(self, job: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Start `job` in another process. A fast rehearsal keeps to real time until it is done."""
        future, pending = self.jobs.submit(job, *args, **kwargs), self.run.clock.calculations
        pending.add(future)
        future.add_done_callback(pending.discard)
        return future
