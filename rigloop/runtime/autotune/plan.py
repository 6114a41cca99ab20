"""From a rig, a loop and a user's choices to an autotune that is ready to run."""

from concurrent.futures import Future
from typing import Any, TypeAlias

from rigloop._errors import InputError
from rigloop.controllers.pid import PidSettings
from rigloop.controllers.tank.settings import TankSettings
from rigloop.rig.schema import Rig
from rigloop.runtime.autotune.pid_autotune import Goal, PidAutotune
from rigloop.runtime.autotune.request import Request
from rigloop.runtime.autotune.tank_autotune import TankAutotune
from rigloop.runtime.autotune.worker import Jobs
from rigloop.runtime.experiments.plans import Choices, first_setpoint, one_loop, sensor_span
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.runtime.experiments.tank_plan import plan_fill_drain

Autotune: TypeAlias = PidAutotune | TankAutotune


def is_tank(rig: Rig, loop: str) -> bool:
    return isinstance(rig.loops[loop].controller, TankSettings)


def make_autotune(rig: Rig, name: str, request: Request, *, slider: bool = False) -> Autotune:
    """`rig` must have the loop's present setpoint and controller."""
    loop = rig.loops[name]
    choices = Choices(loops=[name], at=request.at, time_scale=request.time_scale)
    setpoint = first_setpoint(rig, name)
    for group, settings in rig.groups.items():
        if name in settings.loops:
            raise InputError(
                f"loop {name} is controlled together with the others of groups.{group}. Tune them "
                "all at once, with the rig stopped and no --loop."
            )
    if is_tank(rig, name):
        if given := sorted({"ms", "pi", "size", "at"} & request.changed()):
            raise InputError(
                f"--{given[0]}: loop {name} is a tank, whose test takes no such option. Its speed "
                "is its settling_time."
            )
        test = plan_fill_drain(rig, choices).experiment
        tested = test.loops[0]
        low, high = (tested.floor + share * tested.span for share in (0.2, 0.8))
        level = (low + high) / 2 if setpoint is None else min(max(setpoint, low), high)
        return TankAutotune(test, level, rig, name)
    if loop.controller and not isinstance(loop.controller, PidSettings):
        raise InputError(
            f"loop {name} has a {loop.controller.kind} controller, and autotune tunes a PID or a "
            f"tank. To have a PID, remove [loops.{name}.controller]."
        )
    before = loop.controller.model_dump() if loop.controller else None
    goal = Goal(ms=request.ms, pi=request.pi, before=before, slider=slider)
    size = request.size and request.size / 100
    return PidAutotune(one_loop(rig, choices), setpoint, sensor_span(rig, name), size, goal)


def connect(run: ExperimentRun[Autotune], jobs: Jobs) -> None:
    """Have the run's calculations done by `jobs`."""

    def ask(job: str, **arguments: Any) -> Future[Any]:
        future, pending = jobs.submit(job, log=run.log(), **arguments), run.clock.calculations
        pending.add(future)
        future.add_done_callback(pending.discard)
        return future

    run.experiment.ask = ask


def plan_autotune(rig: Rig, name: str, request: Request, jobs: Jobs) -> ExperimentRun[Autotune]:
    """For a rig that is not running."""
    test = make_autotune(rig, name, request)
    run = ExperimentRun(rig, test, [name], time_limit=request.time_limit)
    connect(run, jobs)
    return run
