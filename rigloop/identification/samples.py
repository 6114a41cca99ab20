"""What all fits share: sorting samples, finding outliers, scores and standard errors."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigloop._errors import InputError
from rigloop.identification.noise import white_noise_sd

Floats = NDArray[np.float64]
MIN_SAMPLES = 12
Z95 = 1.96  # half the width of a 95 % interval, in standard errors


def ordered(
    time: ArrayLike, inputs: ArrayLike, outputs: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """Floats (n,), (n, inputs), (n, outputs) at rising times, without rows that lack a value.

    Rows that share a time, as from a coarse clock, are spread up to the next one.
    """
    t = np.asarray(time, float)
    u, y = (np.asarray(values, float) for values in (inputs, outputs))
    if t.ndim != 1 or u.shape[:1] != t.shape or y.shape[:1] != t.shape:
        raise InputError("time, input and output need one row for each sample.")
    u, y = (values[:, None] if values.ndim == 1 else values for values in (u, y))
    keep = np.flatnonzero(np.isfinite(np.column_stack([t, u, y])).all(axis=1))
    keep = keep[np.argsort(t[keep], kind="stable")]
    stamps, first = np.unique(t[keep], return_index=True)
    if len(stamps) < MIN_SAMPLES:
        raise InputError(
            f"only {len(stamps)} usable samples, and a fit needs {MIN_SAMPLES}. "
            "Check the columns and the time window, or log for longer."
        )
    step = np.median(np.diff(stamps))
    repeats = np.diff(np.append(first, len(keep)))
    room = np.minimum(np.diff(stamps, append=np.inf), step)
    place = np.arange(len(keep)) - np.repeat(first, repeats)
    return t[keep] + place * np.repeat(room / repeats, repeats), u[keep], y[keep]


def commands_since(start: float, time: ArrayLike, inputs: ArrayLike) -> tuple[Floats, Floats]:
    """The times relative to `start`, and the inputs. Rows without a measurement are kept."""
    t, u, _ = ordered(time, inputs, inputs)
    first = max(int(np.searchsorted(t, start, side="right")) - 1, 0)
    return np.maximum(t[first:] - start, 0.0), u[first:]


def noise_of(y: Floats) -> float:
    """The standard deviation of white noise on y. At least q / sqrt(12), for a resolution q."""
    steps = np.diff(np.unique(y))
    quantisation = float(steps.min()) / 12**0.5 if len(steps) > 4 else 0.0
    return max(white_noise_sd(y), quantisation)


def fit_percent(measured: Floats, modelled: Floats) -> float:
    """100 (1 - |y - yhat| / |y - mean y|)."""
    spread = np.linalg.norm(measured - measured.mean())
    return float(100 * (1 - np.linalg.norm(measured - modelled) / max(float(spread), 1e-300)))


def independent_count(residual: Floats, white: float = 0.0) -> float:
    """The effective sample size, n / (1 + 2 sum of rho), and at least 4.

    rho is the autocorrelation of the residuals, summed from lag 1 until it first reaches zero.
    They are taken with further white noise, of the standard deviation `white`.
    """
    n = len(residual)
    power = abs(np.fft.rfft(residual - residual.mean(), 2 * n)) ** 2
    correlation = np.fft.irfft(power)[:n]
    correlation[0] += n * white**2
    if correlation[0] <= 0:
        return float(n)
    first_negative = int(np.argmax(correlation <= 0))
    return max(
        4.0, n / max(1.0, float(2 * correlation[:first_negative].sum() / correlation[0] - 1))
    )


def horizon_of(duration: float, y: Floats) -> float:
    """The time scale for initial guesses: `duration`, or 20 correlation times of y if shorter."""
    return duration * min(1.0, 20 / independent_count(y))


def standard_errors(jacobian: Floats, residual: Floats) -> Floats:
    """sqrt(diag(inv(J^T J)) r^T r / n), where n is the effective sample size.

    The result is very large for a parameter that the data does not identify.
    """
    sizes = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-30)
    _, singular, directions = np.linalg.svd(jacobian / sizes, full_matrices=False)
    spread = np.linalg.norm(directions / np.maximum(singular, 1e-12)[:, None], axis=0) / sizes
    return np.asarray(spread * np.sqrt(residual @ residual / independent_count(residual)))


def outliers(y: Floats, *, smooth: bool = False) -> NDArray[np.bool_]:
    """Marks spikes and dropouts. A dropout is a run of samples that starts and ends with a jump.

    A spike is a sample far from the median of its five neighbours. A `smooth` signal has no real
    jumps, so a dropout with only one jump is also recognised at the start or end of its log.
    """
    from scipy.ndimage import median_filter

    steps = np.diff(y)
    span = float(np.ptp(np.percentile(y, [2, 98])))
    threshold = max(8 * noise_of(y), 6 * float(np.percentile(abs(steps), 70)), 0.05 * span)
    bad = abs(y - median_filter(y, 5, mode="mirror")) > threshold
    # A fast real response makes several large steps in one direction. A dropout makes only one.
    padded = np.pad(steps, 1)
    with_neighbour = np.maximum(padded[:-2] * steps, padded[2:] * steps)
    isolated = with_neighbour < 0.2 * steps**2 + threshold**2 / 2
    jumps = np.flatnonzero((abs(steps) > threshold) & isolated)
    if smooth and len(jumps) and jumps[0] < len(y) / 10 and not np.ptp(y[: jumps[0] + 1]):
        bad[: jumps[0] + 1], jumps = True, jumps[1:]
    if smooth and len(jumps) and jumps[-1] > 0.9 * len(y) and not np.ptp(y[jumps[-1] + 1 :]):
        bad[jumps[-1] + 1 :], jumps = True, jumps[:-1]
    at = 0
    while at + 1 < len(jumps):
        into, out = jumps[at : at + 2]
        back = abs(steps[into] + steps[out]) < 0.6 * max(abs(steps[into]), abs(steps[out]))
        # The level may move on while the reading is stuck, so then the jumps differ in size.
        stuck = steps[into] * steps[out] < 0 and np.ptp(y[into + 1 : out + 1]) < threshold / 2
        if (back or stuck) and out - into <= len(y) / 10:
            bad[into + 1 : out + 1] = True
            at += 1
        at += 1
    return np.asarray(bad if bad.mean() < 0.4 else np.zeros(len(y), bool))


def held_integral(t: Floats, values: Floats, at: Floats) -> Floats:
    """The integral from t[0] to `at` of values held between samples, and before the first."""
    total = np.concatenate([[0.0], np.cumsum(values[:-1] * np.diff(t))])
    return np.asarray(np.interp(at, t, total) + values[0] * np.minimum(at - t[0], 0))
