"""The checks on [loops] and [groups] that need other sections of the rig file."""

from collections.abc import Collection, Iterator

from rigloop._errors import suggest
from rigloop.controllers.python.settings import source_problem
from rigloop.controllers.table import kind_names
from rigloop.files.toml import KeyPath, KeyProblem
from rigloop.rig.schema import Rig

Problems = Iterator[KeyProblem]

_OVER_RANGE = 0.1  # a reading is bad if it is more than this share of the span outside its range


def unknown(keys: KeyPath, name: str | None, known: Collection[str], what: str) -> Problems:
    if name is not None and name not in known:
        yield KeyProblem(keys, f"there is no {what} {name[:80]!r}. {suggest(name, known)}")


def _in_range(keys: KeyPath, value: float, bounds: tuple[float, float]) -> Problems:
    if not bounds[0] <= value <= bounds[1]:
        yield KeyProblem(keys, f"{value:g} is out of range. Give {bounds[0]:g} to {bounds[1]:g}.")


def check_names(rig: Rig) -> Problems:
    for name, signal in rig.signals.items():
        keys: KeyPath = ["signals", name, "plc"]
        yield from unknown(keys, signal.plc, rig.plcs, "PLC")
        if signal.plc is None and len(rig.plcs) > 1:
            yield KeyProblem(keys, f"is required with several PLCs: {', '.join(rig.plcs)}.")
    targets = {*rig.signals, *rig.loops, *(f"loops.{name}" for name in rig.loops)}
    for name, loop in rig.loops.items():
        at = ("loops", name)
        yield from unknown([*at, "measure"], loop.measure, rig.signals, "signal")
        yield from unknown([*at, "output"], loop.output, targets, "signal or loop")
        for key, signal_name in loop.law_signals.items():
            yield from unknown([*at, "controller", key], signal_name, rig.signals, "signal")
        for position, interlock in enumerate(loop.interlocks):
            keys = [*at, "interlocks", position]
            yield from unknown(keys, interlock.signal, rig.signals, "signal")
    for name, group in rig.groups.items():
        for member in group.loops:
            yield from unknown(["groups", name, "loops"], member, rig.loops, "loop")


def check_wiring(rig: Rig) -> Problems:
    """Every output has one owner, and every cascade ends at a signal."""
    owners: dict[tuple[bool, str], str] = {}
    for name, loop in rig.loops.items():
        keys = ["loops", name, "output"]
        inner = rig.secondary_of(name)
        owner = owners.setdefault((bool(inner), inner or loop.output), name)
        if owner != name:
            yield KeyProblem(keys, f"is loop {owner}'s output too. Give each loop its own.")
        chain = [name]
        while inner and inner not in chain and len(chain) < 10:
            chain.append(inner)
            inner = rig.secondary_of(inner)
        if inner:
            yield KeyProblem(keys, f"the cascade {' > '.join(chain)} must end at a signal.")
        if loop.law_signals.get("upper") == loop.measure:
            yield KeyProblem(
                ["loops", name, "controller", "upper"],
                "is the loop's own measurement, the lower level. Name the upper tank's signal.",
            )
        if loop.output in loop.inputs:
            yield KeyProblem(keys, "is also one of the loop's inputs. Name the actuator.")


def check_values(rig: Rig) -> Problems:
    """Setpoints, limits and trips lie within their signals' ranges."""
    primaries = rig.primaries()
    yield from _check_watched(rig)
    for name, loop in rig.loops.items():
        at = ("loops", name)
        measured, commanded = rig.signals[loop.measure].bounds, rig.output_range(name)
        for end in loop.setpoint_limits or ():
            yield from _in_range([*at, "setpoint_limits"], end, measured)
        for key in ("trip_high", "trip_low", "alarm_high", "alarm_low"):
            if section := getattr(loop, key):
                yield from _in_range([*at, key], section.limit, measured)
        yield from _in_range([*at, "safe_output"], loop.safe_output, commanded)
        for end in loop.output_limits or ():
            yield from _in_range([*at, "output_limits"], end, commanded)
        trips = [("trip_high", loop.trip_high), ("trip_low", loop.trip_low)]
        for key, trip in (*trips, *(("interlocks", lock) for lock in loop.interlocks)):
            if trip and trip.output is not None:
                yield from _in_range([*at, key, "output"], trip.output, commanded)
        try:
            if loop.controller:
                loop.controller.check_output(commanded[1])
        except KeyProblem as problem:
            yield KeyProblem([*at, "controller", *problem.keys], str(problem))
        yield from _check_interlocks(rig, name)
        yield from _check_setpoints(rig, name, primaries.get(name))
        if loop.mode == "auto" and not rig.has_tuning(name):
            yield KeyProblem(
                ["loops", name, "mode"],
                "auto needs a controller (for a tank, with a and b). Add it, or start in manual.",
            )


def _check_interlocks(rig: Rig, name: str) -> Problems:
    """An interlock that no good reading can meet would never act."""
    for position, interlock in enumerate(rig.loops[name].interlocks):
        signal = rig.signals[interlock.signal]
        low, high = (0.0, 1.0) if signal.data_type == "bit" else signal.bounds
        margin = _OVER_RANGE * (high - low) if signal.range else 0.0
        readings = low - margin, high + margin, min(max(0.0, low - margin), high + margin)
        if not any(map(interlock.is_met, readings)):
            yield KeyProblem(
                ["loops", name, "interlocks", position],
                f"can never act, since {interlock.signal} reads {low:g} to {high:g}. Give `above` "
                "or `below` within that.",
            )


def _check_watched(rig: Rig) -> Problems:
    writers = {loop.output: name for name, loop in rig.loops.items()}
    for name, signal in rig.signals.items():
        if signal.asks_to_be_watched and name in writers:
            key = next(iter(signal.alarms), "period")
            message = f"is for a signal that is read. This is loop {writers[name]}'s output."
            yield KeyProblem(["signals", name, key], f"{message} Remove it.")
        for key, alarm in signal.alarms.items():
            yield from _in_range(["signals", name, key], alarm.limit, signal.bounds)


def _check_setpoints(rig: Rig, name: str, primary: str | None) -> Problems:
    loop = rig.loops[name]
    at = ("loops", name)
    if primary and loop.schedule:
        yield KeyProblem([*at, "schedule"], f"loop {primary} sets this setpoint. Remove one.")
    starts_scheduled = loop.schedule and loop.schedule[0][0] == 0
    if loop.mode == "auto" and loop.setpoint is None and not (primary or starts_scheduled):
        yield KeyProblem([*at, "setpoint"], "is required to start in auto. Add it.")
    if loop.setpoint is not None and (problem := rig.setpoint_problem(name, loop.setpoint)):
        yield KeyProblem([*at, "setpoint"], problem)
    for position, (_, setpoint) in enumerate(loop.schedule):
        if problem := rig.setpoint_problem(name, setpoint):
            yield KeyProblem([*at, "schedule", position], problem)


def _check_user_laws(rig: Rig) -> Problems:
    groups = {group.loops: name for name, group in rig.groups.items() if group.law}
    for loops, (law, _) in rig.user_laws().items():
        if problem := source_problem(law, rig.path.parent):
            at = ["groups", groups[loops]] if loops in groups else ["loops", loops[0], "controller"]
            yield KeyProblem([*at, "law"], problem)


def check_groups(rig: Rig) -> Problems:
    yield from _check_user_laws(rig)
    seen: set[str] = set()
    for name, group in rig.groups.items():
        keys = ["groups", name, "loops"]
        if len({rig.loops[member].period for member in group.loops}) > 1:
            yield KeyProblem(keys, "must all have the same period.")
        for member in group.loops:
            controller = rig.loops[member].controller
            if member in seen or rig.secondary_of(member):
                yield KeyProblem(keys, f"{member} must be listed once, and drive a signal.")
            elif controller and not group.decoupler:
                law = "law" if group.law else "state_space"
                yield KeyProblem(keys, f"{law} controls {member}. Remove its controller.")
            elif group.decoupler and not (controller and controller.LINEAR):
                kinds = kind_names(lambda kind: kind.LINEAR)
                yield KeyProblem(keys, f"{member} needs a controller of kind {kinds}.")
            seen.add(member)
