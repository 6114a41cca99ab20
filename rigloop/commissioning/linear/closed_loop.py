"""A linear plant under a tuning, as its rig file runs it: steps, margins, and loops in manual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rigloop._errors import InputError
from rigloop.commissioning.linear.loop_checks import error_weights, is_stable_among, paired_plant
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.control.linear.feedback import Margins, diagonal_of, loop_margins
from rigloop.control.linear.prediction import Feedback, overshoot, recovery_time, settling_time
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import TransferMatrix
from rigloop.files.plants.plant import Plant, as_plant

_LOAD_POINTS = 2048


@dataclass(frozen=True, eq=False)
class SetpointSteps:
    """A unit step in the setpoint of each loop in `closed`, in turn; any other is in manual.

    `outputs[t, i, k]` is output i at `time[t]` after the step of loop `closed[k]`, and
    `inputs[t, i, k]` is the input of loop `closed[i]`. `iae[i, k]` is the integral of the absolute
    error of loop `closed[i]`. `total_iae` is their sum once each output is scaled to its natural
    size, so it does not depend on the signals' units. `overshoot` (%) and `settling_time` (to
    1 %) are the worst stepped loop's. `ms` is the sensitivity peak.
    `time` is closer at the start where a loop is fast.
    If not `stable`, the arrays are empty and the figures infinite.
    """

    closed: tuple[int, ...]
    stable: bool
    time: Floats
    outputs: Floats
    inputs: Floats
    iae: Floats
    total_iae: float = math.inf
    overshoot: float = math.inf
    settling_time: float = math.inf
    ms: float = math.inf

    def as_dict(self) -> dict[str, Any]:
        keys = ("stable", "iae", "total_iae", "overshoot", "settling_time", "ms")
        return {key: getattr(self, key) for key in keys}


@dataclass(frozen=True, eq=False)
class LoadSteps:
    """A unit step added to each loop's input in turn, with every loop in auto.

    `outputs[t, i, k]` is the error of output i after a load on loop k, and `iae[i, k]` and
    `peak[i, k]` are its integral and its largest size. After `recovery_time[k]`, loop k's own error
    stays within 5 % of its peak.
    """

    time: Floats
    outputs: Floats
    iae: Floats
    peak: Floats
    recovery_time: Floats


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
    paired, scaled = paired_plant(plant, tuning.inputs), tuning.for_plant(plant)
    cases = [tuple(range(len(tuning.inputs))), *tuning.with_one_in_manual()]
    weights = error_weights(plant.G)
    auto, *manual = (_setpoint_steps(paired, scaled, closed, duration, weights) for closed in cases)
    if not auto.stable:
        return ClosedLoop(tuning, auto, tuple(manual))
    loop, noise = Feedback(paired, scaled.feedback(), _LOAD_POINTS), None
    if plant.trust and plant.trust.noise is not None:
        periods = [scan.period for scan in scaled.scans] or [0.0] * len(tuning.inputs)
        noise = np.linalg.norm(loop.noise_gains(periods) * plant.trust.noise, axis=1)
    time, errors = loop.load_steps(duration)
    recovery = np.array([recovery_time(time, own) for own in diagonal_of(errors).T])
    sizes = abs(errors)
    iae = np.asarray(np.trapezoid(sizes, time, axis=0))
    load = LoadSteps(time, errors, iae, sizes.max(axis=0), recovery)
    margins = tuple(loop_margins(loop.S, loop.omega))
    return ClosedLoop(tuning, auto, tuple(manual), margins, load, noise)


def compare_tunings(plant: Plant | Any, tunings: Sequence[Tuning]) -> list[ClosedLoop]:
    """Each tuning's closed loop, the least `total_iae` first. They may differ in pairing."""
    results = [closed_loop_response(plant, tuning) for tuning in tunings]
    return sorted(results, key=lambda result: result.auto.total_iae)


def _setpoint_steps(
    paired: TransferMatrix,
    tuning: Tuning,
    closed: tuple[int, ...],
    duration: float | None,
    weights: Floats,
) -> SetpointSteps:
    driven, K = paired.select(range(paired.shape[0]), closed), tuning.feedback(closed)
    if not is_stable_among(paired, K, closed):
        none = np.zeros((0, 0, 0))
        return SetpointSteps(closed, False, np.zeros(0), none, none, np.zeros((0, 0)))
    loop = Feedback(paired.select(closed, closed), K)
    watched = driven if len(closed) < paired.shape[0] else None
    time, outputs, inputs = loop.setpoint_steps(tuning.setpoint_law(closed), duration, watched)
    errors = np.eye(len(closed)) - outputs[:, closed]
    iae = np.trapezoid(np.abs(errors), time, axis=0)
    return SetpointSteps(
        closed,
        True,
        time,
        outputs,
        inputs,
        iae,
        total_iae=float((iae * weights[np.ix_(closed, closed)]).sum()),
        overshoot=overshoot(diagonal_of(errors)),
        settling_time=settling_time(time, diagonal_of(errors)),
        ms=loop.ms,
    )
