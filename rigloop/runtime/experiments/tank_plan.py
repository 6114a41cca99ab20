"""From a rig and a user's choices to a tank's test that is ready to run."""

from dataclasses import replace

from rigloop._errors import InputError
from rigloop.controllers.pid import PidSettings
from rigloop.controllers.tank.settings import TankSettings
from rigloop.controllers.tank.two_tanks import TwoTanksSettings
from rigloop.identification.experiments.experiment import LoopUnderTest
from rigloop.identification.experiments.fill_drain import TOP, FillDrain, TankSetup
from rigloop.rig.loops import LoopSettings
from rigloop.rig.schema import Rig
from rigloop.runtime.experiments.plans import Choices
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.runtime.experiments.selection import choose_loops, loops_under_test

# Shares of the span between the trips.
_MIN_TOP, _MAX_TOP = 0.2, 0.95  # the range of a top that the user gives
_RAISED_TOP = 0.92  # if none is given, a high setpoint raises the top at most this far
_MOSTLY_OPEN = 0.75  # of the output's range


def plan_fill_drain(
    rig: Rig, choices: Choices, *, top: float | None = None
) -> ExperimentRun[FillDrain]:
    loops = choose_loops(rig, choices.loops)
    if len(loops) > 1:
        raise InputError(
            f"{rig.path}: fill-drain tests one tank. Choose a `loops=`: {', '.join(loops[:24])}."
        )
    (tested,) = loops_under_test(rig, loops, {}, choices.time_scale)
    loop = rig.loops[loops[0]]
    low, usual, raised, high = (
        tested.floor + share * tested.span for share in (_MIN_TOP, TOP, _RAISED_TOP, _MAX_TOP)
    )
    if top is not None and not low <= top <= high:
        raise InputError(f"`top=`: {top:g} is out of range. Give {low:.4g} to {high:.4g}.")
    given = (loop.setpoint, *(setpoint for _, setpoint in loop.schedule))
    setpoints = tuple(sorted({setpoint for setpoint in given if setpoint is not None}))
    setup = TankSetup(
        top=min(max((usual, *setpoints)), raised) if top is None else top,
        top_was_given=top is not None,
        setpoints=setpoints,
        outlet=_is_at_the_outlet(loop, tested),
        known_lag=loop.controller.lag if isinstance(loop.controller, TankSettings) else 0.0,
    )
    if setup.outlet and loop.safe_output <= tested.limits.low:
        raise InputError(
            f"{rig.path}: loops.{loops[0]}.safe_output: {loop.safe_output:g} shuts the outlet. The "
            "test ends with that output, and the feed would then overflow the tank. Give "
            f"{tested.limits.high:g}."
        )
    if isinstance(loop.controller, TwoTanksSettings):
        tested, setup = _with_an_upper_tank(rig, loops[0], loop.controller, tested, setup)
    return ExperimentRun(rig, FillDrain(tested, setup), loops, time_limit=choices.time_limit)


def _is_at_the_outlet(loop: LoopSettings, tested: LoopUnderTest) -> bool:
    """As the controller says. If it does not, an output that is safe when open is an outlet."""
    controller = loop.controller
    if isinstance(controller, PidSettings):
        return controller.k < 0
    if isinstance(controller, TwoTanksSettings):
        return False
    if isinstance(controller, TankSettings) and (
        controller.is_tuned or "actuator" in controller.model_fields_set
    ):
        return controller.actuator == "outlet"
    return loop.safe_output > tested.limits.low + _MOSTLY_OPEN * tested.travel


def _with_an_upper_tank(
    rig: Rig, name: str, settings: TwoTanksSettings, tested: LoopUnderTest, setup: TankSetup
) -> tuple[LoopUnderTest, TankSetup]:
    limits, most, upper = tested.limits, settings.max_steady_output, None
    if most is not None:
        if most <= limits.low:
            raise InputError(
                f"{rig.path}: loops.{name}.controller.max_steady_output: {most:g} leaves the pump "
                f"no range. Give more than {limits.low:g}."
            )
        tested = replace(tested, limits=replace(limits, high=min(most, limits.high)))
    if settings.upper is not None:
        signal = rig.signals[settings.upper]
        assert settings.upper_limit is not None  # reading the rig file gives it its default
        upper = replace(
            tested,
            output=settings.upper,
            floor=signal.bounds[0],
            ceiling=settings.upper_limit,
            resolution=signal.resolution,
        )
    return tested, replace(setup, tanks=2, upper=upper)
