"""The ultimate gain and period, from the log of a relay test."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from rigloop._errors import InputError
from rigloop.identification.relay_cycles import MAX_HYSTERESIS, has_converged, ultimate_gain
from rigloop.identification.samples import Floats, noise_of, ordered

_TOLERANCE = 0.05  # cycles agree if their periods and amplitudes differ by less than this share
_CYCLES_USED = 4
_OFF_LEVEL = 0.2  # of the relay's amplitude: the command's greatest mean distance from its levels
_MIN_AMPLITUDE = 3.0  # in standard deviations of the noise
_MIN_HARMONIC = 0.2  # the least share of the amplitude that is at the relay's frequency
_MAX_DUTY_ERROR = 0.1  # from a duty cycle of 0.5


@dataclass(frozen=True)
class RelayFit:
    """`ku` is 4 d / (pi A), with the sign of the plant's gain. `frequency` is in rad/s.

    `ku_harmonic` is 1 / |G| at that frequency, from Fourier coefficients, and also holds for an
    asymmetric cycle. `phase` is the phase of G in degrees, without the sign of the gain. `bias` is
    the mean command: centre the relay there to make the cycle symmetric. If `near_crossover` is
    False, the hysteresis determined the cycle, and `ku` is not the ultimate gain.
    """

    ku: float
    ku_harmonic: float
    period: float
    frequency: float
    phase: float
    amplitude: float
    relay_amplitude: float
    hysteresis: float
    duty: float
    bias: float
    periods: tuple[float, ...]
    converged: bool
    near_crossover: bool
    warnings: tuple[str, ...]


def fit_relay(time: ArrayLike, command: ArrayLike, measurement: ArrayLike) -> RelayFit:
    """Analyse the last whole cycles. Arrays are (n,), time in s. InputError if there are none."""
    from scipy.ndimage import median_filter

    t, inputs, outputs = ordered(time, command, measurement)
    u, y = inputs[:, 0], outputs[:, 0]
    high = u > (u.min() + u.max()) / 2
    switches = np.flatnonzero(np.diff(high)) + 1
    if len(switches) < 4:
        raise InputError(
            f"it never oscillates: the command switches {len(switches)} times, too few for a "
            "steady cycle. Choose a setpoint that the relay's two levels both carry the "
            "measurement across, and log at least four cycles."
        )
    edges = switches[::-2][::-1][-_CYCLES_USED - 1 :]
    periods = np.diff(t[edges])
    while len(periods) > 2 and abs(periods[0] / periods[-1] - 1) > _TOLERANCE:
        edges, periods = edges[1:], periods[1:]  # the start-up transient
    period, used = float(periods.mean()), slice(edges[0], edges[-1])
    low, top = (float(np.median(u[used][high[used] == side])) for side in (False, True))
    d = (top - low) / 2
    if np.mean(np.minimum(abs(u[used] - low), abs(u[used] - top))) > _OFF_LEVEL * d:
        raise InputError("the command does not switch between two levels. Check the columns.")
    width = 2 * int(min(np.diff(edges).min() / 100, 7)) + 1
    smooth = median_filter(y, width, mode="nearest")
    amplitudes = np.array([np.ptp(smooth[a:b]) / 2 for a, b in pairwise(edges)])
    amplitude, noise = float(amplitudes.mean()), noise_of(y[used])
    span = t[edges[0] : edges[-1] + 1]
    response = _frequency_response(span, u[used], y[used], 2 * math.pi / period)
    if amplitude <= _MIN_AMPLITUDE * noise or abs(response) * d < _MIN_HARMONIC * amplitude:
        raise InputError(
            "the measurement does not follow the relay clearly above its noise. "
            "Use a larger relay step and more hysteresis, and check the columns."
        )
    inside = switches[switches >= edges[0]]
    gap = float(smooth[inside[~high[inside]]].mean() - smooth[inside[high[inside]]].mean())
    # The relay goes low at a high reading if the gain is positive.
    sign = math.copysign(1, gap if abs(gap) > 0.5 * amplitude else _direction(smooth, inside, high))
    duty = float(np.average(high[used], weights=np.diff(span)))
    converged = has_converged(periods, _TOLERANCE, float(np.median(np.diff(t))))
    converged &= has_converged(amplitudes, _TOLERANCE, noise)
    ku, hysteresis, bias = ultimate_gain(d, amplitude), abs(gap) / 2, low + 2 * d * duty
    warnings = []
    near_crossover = hysteresis <= MAX_HYSTERESIS * amplitude
    if not near_crossover:
        warnings.append(
            f"The hysteresis is {hysteresis / amplitude:.0%} of the amplitude, so the cycle is "
            f"far from the phase crossover: 4d/(pi A) = {ku:.3g} is not the ultimate gain. "
            "Repeat with less hysteresis, or fit a model with `rigloop identify steps`."
        )
    if abs(duty - 0.5) > _MAX_DUTY_ERROR:
        warnings.append(
            f"The cycle is lopsided, with {duty:.0%} duty. "
            f"Repeat with the relay centred on {bias:.4g}."
        )
    if not converged:
        listed = ", ".join(f"{value:.4g}" for value in periods)
        warnings.append(f"The cycles have not converged (periods {listed} s). Log more of them.")
    return RelayFit(
        ku=sign * ku,
        ku_harmonic=sign / abs(response),
        period=period,
        frequency=2 * math.pi / period,
        phase=float(np.degrees(np.angle(sign * response)) % 360 - 360),
        amplitude=amplitude,
        relay_amplitude=d,
        hysteresis=hysteresis,
        duty=duty,
        bias=bias,
        periods=tuple(periods.tolist()),
        converged=converged,
        near_crossover=near_crossover,
        warnings=tuple(warnings),
    )


def _direction(y: Floats, switches: np.ndarray, high: np.ndarray) -> float:
    """Positive if the measurement was rising just before the relay went low."""
    back = max(1, int(np.diff(switches).min()) // 3)
    rise = y[switches] - y[np.maximum(switches - back, 0)]
    return float(np.sum(np.where(high[switches], -rise, rise)))


def _frequency_response(edges: Floats, u: Floats, y: Floats, omega: float) -> complex:
    """G(j omega) = Y / U, the ratio of the Fourier coefficients over whole cycles.

    The command is held between samples.
    """
    phasors = np.exp(-1j * omega * (edges - edges[0]))
    held = (u - u.mean()) @ np.diff(phasors) / (-1j * omega)
    return complex(((y - y.mean()) * np.diff(edges)) @ phasors[:-1] / held)
