"""From a rig and a user's choices to an experiment that is ready to run."""

from collections.abc import Sequence
from dataclasses import dataclass

from rigloop._errors import InputError
from rigloop.identification.experiments.operating_point import DEFAULT_SIZE, Target
from rigloop.identification.experiments.relay_test import MAX_LOOPS, RelaySet, RelayTest
from rigloop.identification.experiments.step_test import StepTest
from rigloop.identification.linear.step_fit import MAX_SIGNALS
from rigloop.rig.schema import Rig
from rigloop.runtime.experiments.run import ExperimentRun
from rigloop.runtime.experiments.selection import (
    choose_loops,
    inner_loops,
    loop_named,
    loops_under_test,
    starting_outputs,
    testable_loops,
)


@dataclass(frozen=True, kw_only=True)
class Choices:
    """`at` holds "INPUT=VALUE" texts. `size` is in percent of an input's range; times in s."""

    loops: Sequence[str] = ()
    at: Sequence[str] = ()
    size: float = 100 * DEFAULT_SIZE
    others_closed: bool = False
    time_scale: float | None = None
    time_limit: float | None = None


def first_setpoint(rig: Rig, name: str) -> float | None:
    loop = rig.loops[name]
    return loop.schedule[0][1] if loop.setpoint is None and loop.schedule else loop.setpoint


def target_of(rig: Rig, name: str, size: float | None = None) -> Target:
    low, high = rig.signals[rig.loops[name].measure].bounds
    return Target(first_setpoint(rig, name), high - low, size)


def plan_steps(rig: Rig, choices: Choices) -> ExperimentRun[StepTest]:
    loops = _at_most(MAX_SIGNALS, rig, choose_loops(rig, choices.loops))
    under_test = loops_under_test(rig, loops, starting_outputs(rig, choices.at), choices.time_scale)
    closed = _others(rig, loops) if choices.others_closed else []
    if untuned := [name for name in closed if not rig.has_tuning(name)]:
        raise InputError(
            f"`others_closed=True`: loop {untuned[0]} has no tuning. Tune it, or test it too."
        )
    test = StepTest(under_test, size=choices.size / 100)
    return ExperimentRun(rig, test, loops, closed=closed, time_limit=choices.time_limit)


def plan_relay(
    rig: Rig,
    choices: Choices,
    *,
    input: str | None = None,
    output: str | None = None,
    hysteresis: float | None = None,
    delay: float | None = None,
) -> ExperimentRun[RelayTest] | ExperimentRun[RelaySet]:
    """One path if one is named or there is only one; otherwise the whole set for ROmA."""
    loops, starts = choose_loops(rig, choices.loops), starting_outputs(rig, choices.at)
    size, limit = choices.size / 100, choices.time_limit
    if (input or output) and choices.loops:
        raise InputError("Choose the test with either `loops=`, or `input=` and `output=`.")
    if not (input or output) and len(loops) > 1:
        if choices.others_closed or hysteresis is not None:
            raise InputError(
                "`others_closed=True` and `hysteresis=` are for one test. Choose it with one "
                "`loops=`, or with `input=` and `output=`."
            )
        under_test = loops_under_test(
            rig, _at_most(MAX_LOOPS, rig, loops), starts, choices.time_scale
        )
        return ExperimentRun(
            rig, RelaySet(under_test, size=size, delay=delay), loops, time_limit=limit
        )
    moved = input and loop_named(rig, input, "input", key="output")
    watched = output and loop_named(rig, output, "output", key="measure")
    moved, watched = moved or watched or loops[0], watched or moved or loops[0]
    loops = [moved, watched, *starts]
    closed = []
    if choices.others_closed:
        others = _others(rig, loops)
        closed = [name for name in others if rig.has_tuning(name)]
        loops += [name for name in others if name not in closed]
    loops = choose_loops(rig, loops)
    loops = _at_most(MAX_LOOPS, rig, loops) if choices.others_closed else loops
    has_approach = len(loops) == 1 and not starts and first_setpoint(rig, moved) is not None
    test = RelayTest(
        loops_under_test(rig, loops, starts, choices.time_scale),
        output=loops.index(watched),
        input=loops.index(moved),
        size=size,
        hysteresis=hysteresis,
        delay=delay,
        held=choices.others_closed,
        approach=target_of(rig, moved) if has_approach else None,
    )
    return ExperimentRun(rig, test, loops, closed=closed, time_limit=limit)


def _others(rig: Rig, loops: Sequence[str]) -> list[str]:
    """The loops that share no actuator with these."""
    taken = {*loops, *(inner for name in loops for inner in inner_loops(rig, name))}
    return [
        name for name in testable_loops(rig) if taken.isdisjoint([name, *inner_loops(rig, name)])
    ]


def _at_most(count: int, rig: Rig, loops: list[str]) -> list[str]:
    if len(loops) > count:
        raise InputError(
            f"{rig.path}: this test takes up to {count} loops, not {len(loops)}. Choose those "
            "that interact, with `loops=` for each."
        )
    return loops
