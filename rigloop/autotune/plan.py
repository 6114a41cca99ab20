"""From a rig, a loop and a user's request to an autotune that is ready to run."""

from rigloop._errors import InputError
from rigloop.autotune._autotune import Autotune
from rigloop.autotune._pid_test import PidAutotune
from rigloop.autotune._tank_test import TankAutotune
from rigloop.autotune.request import Request
from rigloop.controllers.tank.settings import TankSettings
from rigloop.rig.schema import Rig
from rigloop.runtime.experiments.run import ExperimentRun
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
    if is_tank(rig, name):
        return TankAutotune(rig, name, request, jobs).run
    return PidAutotune(rig, name, request, jobs, slider).run
