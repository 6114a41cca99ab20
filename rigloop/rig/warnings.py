"""What a valid rig file asks for that may be a mistake. `check` and `run` both say it."""

from collections.abc import Iterator

from rigloop.controllers.abilities import GivesWarnings, tank_model_of
from rigloop.rig.schema import Rig


def rig_warnings(rig: Rig) -> list[str]:
    """Each names its key, and says what to change."""
    warnings = [warning for name in rig.loops for warning in _loop_warnings(rig, name)]
    outputs = {loop.output for loop in rig.loops.values()}
    return warnings + [
        f"signals.{name}.readback: has no effect, since no loop drives {name}. Remove it."
        for name, signal in rig.signals.items()
        if signal.readback and name not in outputs
    ]


def _loop_warnings(rig: Rig, name: str) -> Iterator[str]:
    loop = rig.loops[name]
    high, controller = loop.trip_high, loop.controller
    on_trip = loop.safe_output if high is None or high.output is None else high.output
    own = isinstance(controller, GivesWarnings) and controller.safety_warning(
        loop.safe_output, on_trip, rig.output_limits(name)
    )
    if own:
        yield f"loops.{name}: {own}"
    else:
        yield from _trip_warning(rig, name, "trip_high", 1)
    yield from _trip_warning(rig, name, "trip_low", -1)


def _trip_warning(rig: Rig, name: str, key: str, side: int) -> Iterator[str]:
    """`side` is 1 for a high trip and -1 for a low one."""
    loop = rig.loops[name]
    if not (trip := getattr(loop, key)):
        return
    # Without an output of its own, a trip stops a cascade at its last loop's safe output.
    has_output = trip.output not in (None, loop.safe_output)
    last, direction = name, _direction(rig, name)
    while not has_output and (inner := rig.secondary_of(last)):
        last, direction = inner, direction * _direction(rig, inner)
    output = trip.output if has_output else rig.loops[last].safe_output
    low, high = rig.output_range(last)
    if side < 0 < direction:
        return  # to stop the supply at a low limit is usual: it guards against a leak or a dry run
    model = tank_model_of(loop.controller) if last == name else None
    if model and (model.actuator == "inlet" or model.feed):
        worse = side * model.net_flow(trip.limit, model.inflow(output)) > 0
    else:  # without a model, judge by which half of its range the output is in
        worse = side * direction * (output - (low + high) / 2) > 0
    if worse:
        better = low if side * direction > 0 else high
        example = f"{{ limit = {trip.limit:g}, output = {better:g} }}"
        cure = f"Give the trip another output, as in {example}"
        if last != name:
            cure = f"Give loop {last} a safe_output such as {better:g}"
        yield (
            f"loops.{name}.{key}: it sets {rig.loops[last].output.removeprefix('loops.')} to "
            f"{output:g}, which drives {loop.measure} further {'up' if side > 0 else 'down'}, past "
            f"the trip. {cure}."
        )


def _direction(rig: Rig, name: str) -> int:
    """1 if more output raises the measurement, -1 if it lowers it, and 0 if that is unknown."""
    controller = rig.loops[name].controller
    direction = controller.direction if controller else 0
    for group in rig.groups.values():
        if group.decoupler and name in group.loops:
            position = group.loops.index(name)
            return direction if group.decoupler[position][position] > 0 else -direction
    return direction
