"""Which loops of a rig file a pairing concerns, and what they bring to its tuning."""

import json
from collections.abc import Sequence
from dataclasses import replace

from rigloop._errors import InputError, suggest
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.rig_files._new_rig import signal_name
from rigloop.commissioning.rig_files._rig_tables import scans_of
from rigloop.control.linear.pid import Scan
from rigloop.controllers.pid import PidSettings
from rigloop.files.logs.names import recorded_name
from rigloop.files.plants.plant import Plant
from rigloop.files.text import read_text
from rigloop.files.toml import MAX_TOML_BYTES
from rigloop.rig.schema import Rig

# A comment, since nothing that runs the rig needs it.
REWIRED = "# `rigloop tune` has changed which loop drives which output."


class Wiring:
    """`loops[i]` is the loop that measures output i, and `donors[i]` has its input at present."""

    def __init__(self, rig: Rig, plant: Plant, inputs: Sequence[int]) -> None:
        self._rig, self._plant = rig, plant
        self.notes = recorded_input_notes(plant, rig)
        self.loops = [self._loop_with("measure", name) for name in plant.outputs]
        self.donors = [self._loop_with("output", plant.inputs[j]) for j in inputs]
        if len(set(self.loops)) < len(self.loops) or set(self.donors) != set(self.loops):
            raise InputError(
                f"{rig.path}: the plant's outputs are measured by loops {', '.join(self.loops)}, "
                f"but its paired inputs are driven by loops {', '.join(self.donors)}. Wire those "
                "inputs to the first loops, in any order."
            )
        for name, group in rig.groups.items():
            if set(group.loops) & set(self.loops) and not set(group.loops) <= set(self.loops):
                raise InputError(
                    f"{rig.path}: groups.{name} also holds loops that this plant lacks. "
                    "Tune them all together, or remove the group."
                )

    def _loop_with(self, key: str, name: str) -> str:
        signals = {loop: getattr(settings, key) for loop, settings in self._rig.loops.items()}
        for loop in signals:
            if name == recorded_name(loop, key):
                return loop
        for spelling in (str, lambda text: signal_name(text).casefold()):
            found = [loop for loop, signal in signals.items() if spelling(signal) == spelling(name)]
            if len(found) == 1:
                return found[0]
        if key == "measure" and name in signals:
            return name
        raise InputError(
            f"{self._rig.path}: exactly one loop must have {key} = {name!r}, as the plant file "
            f"has that name. Name the plant's inputs and outputs after the rig's signals. "
            f"{suggest(name, signals.values())}"
        )

    def scans(self) -> tuple[Scan, ...]:
        """In the plant's time unit."""
        return scans_of(self._rig, self.loops, self._plant.seconds_per_unit)

    def spans(self) -> list[float]:
        """How far each loop's input can move."""
        return [limits.high - limits.low for limits in map(self._rig.output_limits, self.donors)]

    def with_kept_weights(self, tuning: Tuning) -> Tuning:
        """With the rig's setpoint and derivative weights, where the tuning leaves them open."""
        loops = list(tuning.loops)
        for i, name in enumerate(self.loops if loops else ()):
            if isinstance(present := self._rig.loops[name].controller, PidSettings):
                if loops[i].setpoint_weight is None and present.setpoint_weight != 1:
                    loops[i] = replace(loops[i], setpoint_weight=present.setpoint_weight)
                if loops[i].derivative_weight is None and present.derivative_weight:
                    loops[i] = replace(loops[i], derivative_weight=present.derivative_weight)
        return replace(tuning, loops=tuple(loops))


def recorded_input_notes(plant: Plant, rig: Rig) -> list[str]:
    """How any inputs named LOOP.output are read, in a plant fitted to rigloop's own history.

    Such an input is whatever that loop drove during the test, so it is an InputError if the rig's
    pairing has changed since.
    """
    signals = {recorded_name(name, "output"): loop.output for name, loop in rig.loops.items()}
    recorded = [name for name in plant.inputs if name in signals]
    if not recorded:
        return []
    if rig.path.is_file() and REWIRED in read_text(rig.path, MAX_TOML_BYTES):
        raise InputError(
            f"{rig.path}: its pairing was changed by `rigloop tune`, so the plant's input "
            f"{recorded[0]!r} could mean the loop's old output or its new one. In the plant file, "
            "under `inputs`, name each after the signal that its loop drove during the test."
        )
    renamed = json.dumps([signals.get(name, name) for name in plant.inputs], ensure_ascii=False)
    return [
        f"The plant's inputs are named after loops, and are read as inputs = {renamed}. That is "
        "right if the loops drove those signals during the test: if so, put it in the plant file."
    ]
