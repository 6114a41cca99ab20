"""The optimal method: the optimiser's limits from the plant file and the rig, and its warnings."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rigloop._errors import InputError, RigloopError
from rigloop.commissioning.linear.closed_loop import TunedLoop
from rigloop.commissioning.linear.loop_checks import error_weights
from rigloop.commissioning.linear.scan_period import round_period
from rigloop.commissioning.linear.stability import unstable_modes
from rigloop.commissioning.linear.tuning import Tuning
from rigloop.commissioning.linear.uncertainty import BETTER_TEST, error_bound
from rigloop.commissioning.tuning._path_models import ultimate_point
from rigloop.commissioning.tuning.multiloop import PairedPlant, paired_for_tuning
from rigloop.control.linear.feedback import WORST_CASE_ALLOWANCE
from rigloop.control.linear.optimal_pid import DEFAULT_MS, NOISE_SHARE, NoTuning, optimal_pids
from rigloop.control.linear.pid import CONTINUOUS, Scan
from rigloop.control.linear.pid_problem import Design
from rigloop.control.linear.term import Floats
from rigloop.control.linear.transfer import TransferMatrix
from rigloop.files.plants.plant import Plant

_MS_RANGE = 1.05, 4.0
_SCANS_PER_LAG = 10
_HELD_BACK = 0.97  # of the limit on Ms
_NOISE_KEY = "[trust] with noise = [...], the standard deviation of each output's readings"


def tune_optimal(
    plant: Plant,
    inputs: Sequence[int],
    *,
    ms: float = DEFAULT_MS,
    derivative: bool = True,
    noise: float | Sequence[float] | None = None,
    spans: Sequence[float] = (),
    decouple: bool = False,
    scans: Sequence[Scan] = (),
    time_limit: float = 60.0,
) -> Tuning:
    """The PIDs with the least IAE after load steps. It is a RigloopError if none is in limits.

    `noise` is the RMS that each loop's input may have; by default a share of its range, in `spans`.
    """
    if not _MS_RANGE[0] <= ms <= _MS_RANGE[1]:
        raise InputError(
            f"`ms=` must be from {_MS_RANGE[0]:g} to {_MS_RANGE[1]:g}: 1.3 is gentle, 2 is fast."
        )
    problem = paired_for_tuning(plant, inputs, decouple, scans, by_rule=False)
    noise_gains, warnings = _noise_gains(plant, noise, spans)
    error = error_bound(plant, inputs)
    limited = bool(error or noise_gains.any())
    if not scans and (period := _limiting_period(problem, derivative, limited)):
        problem = replace(problem, scans=(Scan(period / plant.seconds_per_unit),) * len(inputs))
        warnings.append(
            f"Nothing in the model limits the gain, so the tuning is for a period of {period:g} s. "
            "Give the plant's true delay, or `rig=` for the true period, or `noise=`."
        )
    design = Design(
        problem.paired,
        problem.mixing,
        problem.scans or [CONTINUOUS] * len(inputs),
        ms,
        noise_gains,
        error,
        sizes=error_weights(problem.paired)[0],
        unstable=unstable_modes(problem.paired, integrators=False),
    )
    deadline = time.monotonic() + time_limit

    def out_of_time() -> bool:
        return time.monotonic() > deadline

    try:
        found = optimal_pids(design, derivative, out_of_time)
    except NoTuning as failure:
        other = "another pairing, " if len(inputs) > 1 else ""
        cure = f"Try {other}a higher `ms=` or `noise=`, or `method=mu-pid`."
        if error:
            with suppress(NoTuning):  # if an exact model can be tuned, the error is the cause
                optimal_pids(replace(design, error=None), derivative, out_of_time)
                cure = f"The log does not show the plant well enough. {BETTER_TEST}"
        raise RigloopError(f"There is no optimal tuning: {failure}. {cure}") from None
    if out_of_time():
        warnings.append("The time limit ended the search. More time may find a better tuning.")
    tuning = problem.tuning("optimal", found, warnings, None)
    at_error_limit = error and (tuning.worst_ms or 0) > 0.99 * WORST_CASE_ALLOWANCE * ms
    held_back = TunedLoop(plant, tuning).ms < _HELD_BACK * ms
    if tuning.stable and at_error_limit and held_back:
        warning = f"The model's error keeps this tuning slower than `ms=` allows. {BETTER_TEST}"
        return replace(tuning, warnings=(*tuning.warnings, warning))
    return tuning


def _noise_gains(
    plant: Plant, noise: float | Sequence[float] | None, spans: Sequence[float]
) -> tuple[Floats, list[str]]:
    """[i, k] is the RMS of reading k over the RMS that loop i's input may have; and warnings."""
    size, sensors = len(plant.outputs), plant.trust.noise if plant.trust else None
    unlimited = np.zeros((size, size))
    if noise is None and not spans:
        return unlimited, []
    if noise is None:
        limits = NOISE_SHARE * np.array(spans)
    else:
        limits = np.atleast_1d(np.asarray(noise, float))
        if limits.shape not in ((1,), (size,)) or not (limits > 1e-100).all():
            raise InputError("`noise=` is the RMS that an output may have, and must be above 0.")
    if sensors is not None:
        return unlimited + np.outer(1 / limits, sensors), []
    if noise is None:
        return unlimited, [f"The outputs' noise is not limited. Give the plant file {_NOISE_KEY}."]
    raise InputError(
        f"`noise=` limits the noise that reaches the controller's output, but the sensor's noise "
        f"is unknown. Give the plant file {_NOISE_KEY}; `rigloop identify steps` writes it."
    )


def _limiting_period(problem: PairedPlant, derivative: bool, limited: bool) -> float | None:
    """In seconds, where a loop could have any gain: its phase never lags enough to set a limit.

    If noise or the model's error has `limited` the gain, that holds only for a path with no lag.
    """
    most = 0 if limited else 2 if derivative else 1  # poles beyond the zeros
    rates = [
        max(TransferMatrix([[path]]).corner_frequencies(), default=1 / _SCANS_PER_LAG)
        for path in problem.paths
        if any(
            not term.delay and term.relative_degree <= most and all(z.real < 0 for z in term.zeros)
            for term in path.terms
        )
        and ultimate_point(path) is None
    ]
    seconds = problem.plant.seconds_per_unit
    return round_period(seconds / max(rates) / _SCANS_PER_LAG) if rates else None
