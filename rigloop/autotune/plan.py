"""From a rig, a loop and a user's request to an autotune that is ready to run."""

from rigloop._errors import InputError
from rigloop.autotune._autotune import Autotune
from rigloop.autotune._pid_design import Goal
from rigloop.autotune._pid_test import PidAutotune
from rigloop.autotune._tank_test import TankAutotune
from rigloop.autotune.request import Request
from rigloop.controllers.pid import PidSettings
from rigloop.controllers.tank.settings import TankSettings
from rigloop.rig.schema import Rig
from rigloop.runtime.experiments.plans import Choices, first_setpoint, sensor_span
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.runtime.experiments.selection import choose_loops, loops_under_test, starting_outputs
from rigloop.runtime.experiments.tank_plan import plan_fill_drain
from rigloop.workers import Jobs


def is_tank(rig: Rig, loop: str) -> bool:
    return isinstance(rig.loops[loop].controller, TankSettings)


def plan_autotune(
    rig: Rig, name: str, request: Request, jobs: Jobs, *, slider: bool = False
) -> ExperimentRun[Autotune]:
    """`slider` asks for gentler and faster settings as well."""
    for group, settings in rig.groups.items():
        if name in settings.loops:
            raise InputError(
                f"loop {name} is controlled together with the others of groups.{group}. Stop the "
                "rig, and tune them all at once with `rigloop autotune`."
            )
    choices = Choices(loops=[name], at=request.at, time_scale=request.time_scale)
    if is_tank(rig, name):
        test = _for_a_tank(rig, name, request, choices)
    else:
        test = _for_a_pid(rig, name, request, choices, slider)
    test.jobs, test.result, test.keep, test.before = (
        jobs,
        {},
        request.keep,
        rig.loops[name].controller,
    )
    test.run = ExperimentRun(
        rig, test, [name], time_limit=request.time_limit, steady_start=not is_tank(rig, name)
    )
    return test.run


def _for_a_tank(rig: Rig, name: str, request: Request, choices: Choices) -> Autotune:
    if given := sorted({"ms", "pi", "size", "at"} & request.changed()):
        raise InputError(
            f"`{given[0]}=`: loop {name} is a tank, whose test takes no such option. Its speed "
            "is its settling_time."
        )
    test, setpoint = plan_fill_drain(rig, choices).experiment, first_setpoint(rig, name)
    tested = test.loops[0]
    low, high = (tested.floor + share * tested.span for share in (0.2, 0.8))
    level = (low + high) / 2 if setpoint is None else min(max(setpoint, low), high)
    return TankAutotune(test, level, rig)


def _for_a_pid(rig: Rig, name: str, request: Request, choices: Choices, slider: bool) -> Autotune:
    controller = rig.loops[name].controller
    if not isinstance(controller, PidSettings | None):
        raise InputError(
            f"loop {name} has a {controller.kind} controller, and autotune tunes a PID or a "
            f"tank. To have a PID, remove [loops.{name}.controller]."
        )
    goal = Goal(ms=request.ms, pi=request.pi, before=controller, slider=slider)
    size, setpoint = request.size and request.size / 100, first_setpoint(rig, name)
    starts = starting_outputs(rig, request.at)
    (tested,) = loops_under_test(rig, choose_loops(rig, [name]), starts, request.time_scale)
    return PidAutotune(tested, setpoint, sensor_span(rig, name), size, goal)
