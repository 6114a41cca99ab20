"""Which of a rig's loops an experiment takes, and the rig as it runs meanwhile."""

from collections.abc import Mapping, Sequence

from rigloop._errors import InputError, suggest
from rigloop.controllers.abilities import TunesItself, time_scale_of
from rigloop.identification.experiments.experiment import LoopUnderTest
from rigloop.rig.schema import Rig

_FEWEST_SCANS_IN_A_TIME_SCALE = 10


def testable_loops(rig: Rig) -> list[str]:
    """In a cascade: the outermost loop whose inner loops are all tuned."""
    usable = [name for name in rig.loops if all(map(rig.has_tuning, inner_loops(rig, name)))]
    inner = {loop for name in usable for loop in inner_loops(rig, name)}
    return [name for name in usable if name not in inner]


def inner_loops(rig: Rig, name: str) -> list[str]:
    inner = rig.secondary_of(name)
    return [inner, *inner_loops(rig, inner)] if inner else []


def choose_loops(rig: Rig, names: Sequence[str]) -> list[str]:
    """The loops named, checked; or else all that can be tested."""
    if not rig.loops:
        raise InputError(f"{rig.path}: there is nothing to test. Add a [loops.NAME] table.")
    chosen = list(dict.fromkeys(loop_named(rig, name, "loops") for name in names))
    for name in chosen:
        for inner in inner_loops(rig, name):
            if inner in chosen or not rig.has_tuning(inner):
                raise InputError(
                    f"{rig.path}: loop {name} acts through loop {inner}, which must be tuned and "
                    f"left in auto. Test {inner} alone first, and then {name}."
                )
    return chosen or testable_loops(rig)


def loop_named(rig: Rig, name: str, setting: str, *, key: str | None = None) -> str:
    """The loop that has this name, or whose `key` ("measure" or "output") is this signal."""
    signals = {getattr(loop, key): each for each, loop in rig.loops.items()} if key else {}
    choices = {each: each for each in rig.loops} | signals
    found = choices.get(name) or {k.casefold(): v for k, v in choices.items()}.get(name.casefold())
    if found is None:
        problems = {None: "{} is no loop", "measure": "no loop measures {}"}
        problem = problems.get(key, "no loop drives {}").format(repr(name[:80]))
        cure = suggest(name, signals or choices)
        raise InputError(f"`{setting}=`: in {rig.path}, {problem}. {cure}")
    return found


def starting_outputs(rig: Rig, given: Sequence[str]) -> dict[str, float]:
    """Each "INPUT=VALUE", by loop."""
    starts = {}
    for text in given:
        name, _, number = text.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            name = ""
        if not name:
            example = next(iter(rig.loops.values())).output
            raise InputError(
                f"`at=`: {text[:80]!r} must be like {example}=0.5, once for each input."
            )
        loop = loop_named(rig, name.strip(), "at", key="output")
        limits = rig.output_limits(loop)
        if not limits.low <= value <= limits.high:
            raise InputError(
                f"`at=`: {text} is out of range. Give {limits.low:g} to {limits.high:g}."
            )
        starts[loop] = value
    return starts


def loops_under_test(
    rig: Rig, loops: Sequence[str], starts: Mapping[str, float], time_scale: float | None
) -> list[LoopUnderTest]:
    if strangers := [name for name in starts if name not in loops]:
        raise InputError(f"`at=`: loop {strangers[0]} is not in this test. Add it with `loops=`.")
    under_test = []
    for name in loops:
        loop = rig.loops[name]
        signal, actuator = rig.signals[loop.measure], rig.signals.get(loop.output)
        least = _FEWEST_SCANS_IN_A_TIME_SCALE * loop.period
        if time_scale and time_scale < least:
            raise InputError(f"`time_scale=`: give {least:g} s or more, for loop {name}'s period.")
        under_test.append(
            LoopUnderTest(
                input=loop.output,
                output=loop.measure,
                limits=rig.output_limits(name),
                floor=loop.trip_low.limit if loop.trip_low else signal.bounds[0],
                ceiling=loop.trip_high.limit if loop.trip_high else signal.bounds[1],
                resolution=signal.resolution,
                period=loop.period,
                time_scale=time_scale or time_scale_of(loop.controller, loop.period),
                filter_time=loop.filter_time,
                start=starts.get(name),
                cycle=(actuator.cycle or 0.0) if actuator else 0.0,
            )
        )
    return under_test


def rig_for_test(rig: Rig) -> Rig:
    """A stopped rig as it starts for a test: every loop in manual, with no schedule."""
    loops = {}
    for name, loop in rig.loops.items():
        changes: dict[str, object] = {"schedule": (), "mode": "manual", "after_fault": "manual"}
        if isinstance(loop.controller, TunesItself):
            changes["controller"] = loop.controller.without_self_tuning()
        loops[name] = loop.model_copy(update=changes)
    return rig.model_copy(update={"loops": loops})
