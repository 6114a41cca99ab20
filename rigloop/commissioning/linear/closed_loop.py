"""A linear plant under a tuning, as its rig file runs it: steps, margins, and loops in manual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.loop_checks import error_weights, paired_plant
from rigloop.commissioning.linear.stability import is_stable, unstable_modes
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.control.linear.feedback import Margins
from rigloop.control.linear.prediction import Feedback, LoadSteps, SetpointSteps
from rigloop.control.linear.term import Floats
from rigloop.files.plants.plant import Plant, as_plant


class TunedLoop(Feedback):
    """The plant under the tuning, with the loops `closed` in auto; by default all of them."""

    def __init__(self, plant: Plant, tuning: Tuning, closed: Sequence[int] | None = None) -> None:
        paired, tuning = paired_plant(plant, tuning.inputs), tuning.for_plant(plant)
        closed = range(len(tuning.inputs)) if closed is None else closed
        super().__init__(paired, tuning.feedback(closed), tuning.setpoint_law(closed), closed)
        # An output whose loop is in manual may integrate, but it must not grow exponentially.
        held, growing = (unstable_modes(G, integrators=False) for G in (self.G, paired))
        self.stable = held == growing and is_stable(self.G, self.K)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """`auto` has every loop closed. `manual[i]` has loop i in manual; for PIDs only.

    If `auto` is stable, there are the `margins` of each loop with the others closed, and the `load`
    steps. `noise` is the RMS of each loop's input, if the plant file gives the sensors' noise.
    """

    tuning: Tuning
    auto: SetpointSteps
    manual: tuple[SetpointSteps, ...]
    margins: tuple[Margins, ...] = ()
    load: LoadSteps | None = None
    noise: Floats | None = None

    def as_dict(self) -> dict[str, Any]:
        load = self.load
        return {
            **self.auto.as_dict(),
            "stable": self.auto.stable and self.tuning.worst_ms != math.inf,
            **{f"{key}_margin": [getattr(m, key) for m in self.margins] for key in Margins._fields},
            "load": load and {key: getattr(load, key) for key in ("iae", "peak", "recovery_time")},
            "noise": self.noise,
            "manual": [{"loop": i + 1, **steps.as_dict()} for i, steps in enumerate(self.manual)],
        }


def closed_loop_response(
    plant: Plant | Any, tuning: Tuning, *, duration: float | None = None
) -> ClosedLoop:
    """The model's closed loop without limits, for `duration` time units or until it has settled."""
    plant = as_plant(plant)
    if duration is not None and not 1e-12 < duration < 1e12:
        raise InputError(f"duration: give a time above 0, in {plant.time_unit}.")
    loop, weights = TunedLoop(plant, tuning), error_weights(plant.G)
    with_manual = (TunedLoop(plant, tuning, closed) for closed in tuning.with_one_in_manual())
    auto, *manual = (
        each.setpoint_steps(duration, weights) if each.stable else _unstable(each.closed)
        for each in chain([loop], with_manual)
    )
    if not auto.stable:
        return ClosedLoop(tuning, auto, tuple(manual))
    noise = None
    if plant.trust and plant.trust.noise is not None:
        periods = [scan.period for scan in tuning.for_plant(plant).scans] or [0.0] * len(weights)
        noise = np.linalg.norm(loop.noise_gains(periods) * plant.trust.noise, axis=1)
    return ClosedLoop(tuning, auto, tuple(manual), loop.margins, loop.load_steps(duration), noise)


def compare_tunings(plant: Plant | Any, tunings: Sequence[Tuning]) -> list[ClosedLoop]:
    """Each tuning's closed loop, the least `total_iae` first. They may differ in pairing."""
    results = [closed_loop_response(plant, tuning) for tuning in tunings]
    return sorted(results, key=lambda result: result.auto.total_iae)


def _unstable(closed: tuple[int, ...]) -> SetpointSteps:
    none = np.zeros((0, 0, 0))
    return SetpointSteps(closed, False, np.zeros(0), none, none, np.zeros((0, 0)))
