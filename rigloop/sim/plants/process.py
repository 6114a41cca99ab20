"""The simulated process: plants wired to signals, their faults, and the schedule of events."""

import heapq
import itertools
from collections.abc import Callable, Sequence
from functools import partial

from rigloop._errors import InputError
from rigloop.files.toml import dotted
from rigloop.rig.schema import Rig
from rigloop.rig.sim import SimEvent
from rigloop.rig.sim_checks import check_event, event_targets, simulated_plants
from rigloop.sim.plants._catalogue import Plant, make_plant
from rigloop.sim.plants._tank import Tank

DEFAULT_LEAK = 1.5  # a leak's flow, as a multiple of the outlet's


class Process:
    """`values` holds each signal's true value. `faults` maps a target to its {fault: size}."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self.time = 0.0
        self.values = {name: _idle_value(rig, name) for name in rig.signals}
        for loop in rig.loops.values():
            if loop.output in self.values:
                self.values[loop.output] = loop.safe_output
        self.values |= rig.sim.start
        self.faults: dict[str, dict[str, float | None]] = {}
        self.on_change: Callable[[str], object] = lambda _: None
        self.plants: dict[str, Plant] = {}
        self._wiring: list[tuple[Plant, Sequence[str], Sequence[tuple[int, str]]]] = []
        for name, settings in simulated_plants(rig).items():
            inputs = settings.driven_by
            first = [self.values[signal] for signal in inputs]
            plant = self.plants[name] = make_plant(rig, name, settings, first)
            wired = [(index, signal) for index, signal in enumerate(settings.drives) if signal]
            self._wiring.append((plant, inputs, wired))
            self._publish(plant, wired)
        simulated = {signal for _, _, wired in self._wiring for _, signal in wired}
        for loop in rig.loops.values():
            if loop.measure not in simulated and loop.measure not in rig.sim.start:
                raise InputError(
                    f"{rig.path}: sim.plants: nothing simulates {loop.measure}. Add a plant, such "
                    f'as [sim.plants.tank] with kind = "tank", level = "{loop.measure}", pump, a '
                    "and b."
                )
        self._order = itertools.count()
        self._due: list[tuple[float, int, Callable[[], object]]] = []
        self._holders: dict[tuple[str, str], list[float | None]] = {}
        for event in rig.sim.events:
            self._at(event.at, partial(self._begin, event))

    def overflows(self) -> list[str]:
        return [name for name, plant in self.plants.items() if getattr(plant, "overflowed", False)]

    def inject(self, event: SimEvent) -> None:
        """Start `event` now."""
        for problem in check_event(self._rig, event):
            raise InputError(": ".join(filter(None, [dotted(problem.keys), str(problem)])))
        self._begin(event)

    def clear(self, fault: str | None = None) -> None:
        """End one kind of fault, or all."""
        for target, active in list(self._holders):
            if fault in (None, active):
                del self._holders[target, active]
                self._refresh(target, active)
        self.on_change(f"{fault or 'every fault'} cleared")

    def advance_to(self, time: float) -> None:
        while self._due and self._due[0][0] <= time + 1e-9:
            moment, _, action = heapq.heappop(self._due)
            self._integrate(min(moment, time))
            action()
        self._integrate(time)

    def _integrate(self, time: float) -> None:
        dt = time - self.time
        if dt <= 0:
            return
        self.time = time
        value_of = self.values.__getitem__
        for plant, inputs, outputs in self._wiring:
            plant.advance(list(map(value_of, inputs)), dt)
            self._publish(plant, outputs)

    def _publish(self, plant: Plant, wired: Sequence[tuple[int, str]]) -> None:
        outputs = plant.outputs()
        for index, signal in wired:
            self.values[signal] = outputs[index]

    def _at(self, time: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._due, (time, next(self._order), action))

    def _begin(self, event: SimEvent) -> None:
        for target in [event.target] if event.target else event_targets(self._rig, event.fault):
            if event.fault:
                holders = self._holders.setdefault((target, event.fault), [])
                holders.append(event.size)
                self._refresh(target, event.fault)
                self.on_change(f"{event.fault} at {target}")
                undo = partial(self._release, target, event.fault, holders, event.size)
            else:
                plant = self.plants[target]
                undo = partial(self._set, target, {k: getattr(plant, k) for k in event.set or {}})
                self._set(target, event.set or {})
            if event.duration:
                self._at(self.time + event.duration, undo)

    def _set(self, target: str, parameters: dict[str, float]) -> None:
        for key, value in parameters.items():
            setattr(self.plants[target], key, value)
            self.on_change(f"{target}: {key} = {value:g}")

    def _release(
        self, target: str, fault: str, holders: list[float | None], size: float | None
    ) -> None:
        holders.remove(size)
        self._refresh(target, fault)
        self.on_change(f"{fault} at {target} is over")

    def _refresh(self, target: str, fault: str) -> None:
        """Overlapping spells of one fault last until the last has ended."""
        active = self.faults.setdefault(target, {})
        if holders := self._holders.get((target, fault)):
            active[fault] = holders[-1]
        else:
            active.pop(fault, None)
        if isinstance(tank := self.plants.get(target), Tank):
            tank.leak = (active["leak"] or DEFAULT_LEAK) if "leak" in active else 0.0
            tank.pump_works = "pump_failure" not in active


def _idle_value(rig: Rig, name: str) -> float:
    """For a signal that no plant drives: a value in range that meets no interlock."""
    low, high = rig.signals[name].bounds
    interlocks = [i for loop in rig.loops.values() for i in loop.interlocks if i.signal == name]
    candidates: tuple[float, ...] = (min(max(0.0, low), high), (low + high) / 2, high, low)
    if rig.signals[name].data_type == "bit":
        candidates = (0.0, 1.0)
    calm = (value for value in candidates if not any(i.is_met(value) for i in interlocks))
    return next(calm, candidates[0])
