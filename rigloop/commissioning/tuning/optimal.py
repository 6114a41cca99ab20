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
from rigloop.commissioning.tuning._paired_plant import PairedPlant
from rigloop.commissioning.tuning._path_models import ultimate_point
from rigloop.commissioning.tuning.verdict import vouched
from rigloop.control.linear.feedback import WORST_CASE_ALLOWANCE
from rigloop.control.linear.optimal_pid import DEFAULT_MS, NOISE_SHARE, NoTuning, optimal_pids
from rigloop.control.linear.pid import Scan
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
    problem = PairedPlant(plant, inputs, decouple, scans, by_rule=False)
    noise_gains, error = _noise_gains(problem, noise, spans), error_bound(plant, inputs)
    limited = bool(error or noise_gains.any())
    if not scans and (period := _limiting_period(problem, derivative, limited)):
        problem.scans = (Scan(period / plant.seconds_per_unit),) * len(inputs)
        problem.warnings.append(
            f"Nothing in the model limits the gain, so the tuning is for a period of {period:g} s. "
            "Give the plant's true delay, or `rig=` for the true period, or `noise=`."
        )
    sizes, unstable = error_weights(problem.G)[0], unstable_modes(problem.G, integrators=False)
    design = Design(
        problem.G, problem.mixing, problem.scans, ms, noise_gains, error, sizes, unstable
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
        problem.warnings.append(
            "The time limit ended the search. More time may find a better tuning."
        )
    tuning = vouched(plant, problem.tuning("optimal", found, None))
    at_error_limit = error and (tuning.worst_ms or 0) > 0.99 * WORST_CASE_ALLOWANCE * ms
    if tuning.stable and at_error_limit and TunedLoop(plant, tuning).ms < _HELD_BACK * ms:
        warning = f"The model's error keeps this tuning slower than `ms=` allows. {BETTER_TEST}"
        return replace(tuning, warnings=(*tuning.warnings, warning))
    return tuning


def _noise_gains(
    problem: PairedPlant, noise: float | Sequence[float] | None, spans: Sequence[float]
) -> Floats:
    """[i, k] is the RMS of reading k over the RMS that loop i's input may have; 0 for no limit."""
    size, trust = len(problem.paths), problem.plant.trust
    limits = NOISE_SHARE * np.array(spans) if noise is None else np.array(noise, float, ndmin=1)
    if noise is not None and (limits.shape not in ((1,), (size,)) or not (limits > 1e-100).all()):
        raise InputError("`noise=` is the RMS that an output may have, and must be above 0.")
    if limits.size and trust and trust.noise is not None:
        return np.outer(np.ones(size) / limits, trust.noise)
    if noise is not None:
        raise InputError(
            "`noise=` limits the noise that reaches the controller's output, but the sensor's "
            f"noise is unknown. Give the plant file {_NOISE_KEY}; `rigloop identify steps` "
            "writes it."
        )
    if spans:
        problem.warnings.append(
            f"The outputs' noise is not limited. Give the plant file {_NOISE_KEY}."
        )
    return np.zeros((size, size))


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
