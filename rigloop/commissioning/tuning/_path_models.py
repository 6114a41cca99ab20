"""What tuning rules need of one path: its ultimate point, or a gain, a lag and a delay."""

import math
from dataclasses import dataclass

import numpy as np

from rigloop.control.linear.feedback import frequencies_for
from rigloop.control.linear.step_response import LaplaceGrid
from rigloop.control.linear.term import Term, merged
from rigloop.control.linear.transfer import Transfer, TransferMatrix

# A first-order lag reaches these shares of its rise after a third of, and one, time constant.
_EARLY_SHARE, _LATE_SHARE = 1 - math.exp(-1 / 3), 1 - math.exp(-1)
_ROUNDS = 4
_REAL = 1e-3  # repeated roots of a typed polynomial come out slightly complex


@dataclass(frozen=True)
class SimpleModel:
    """gain exp(-delay s) / (lag s + 1), or gain exp(-delay s) / s where `lag` is infinite."""

    gain: float
    lag: float
    delay: float


def ultimate_point(path: Transfer) -> tuple[float, float] | None:
    """Ku, with the gain's sign, and Pu at the first phase crossover; None if there is none."""
    from scipy.optimize import brentq

    sign = math.copysign(1.0, path.asymptote()[0])
    omega = frequencies_for(TransferMatrix([[path]]))
    values = sign * path(1j * omega)
    crosses = (values.imag[:-1] * values.imag[1:] <= 0) & (values.real[:-1] + values.real[1:] < 0)
    if not crosses.any():
        return None
    at = int(crosses.argmax())
    crossover = brentq(
        lambda w: path(1j * w).imag, omega[at], omega[at + 1], xtol=1e-12 * omega[at]
    )
    return sign / float(abs(path(1j * crossover))), 2 * math.pi / crossover


def simple_model(path: Transfer) -> SimpleModel:
    """By Skogestad's rules, where the path has one delay and only real poles and zeros.

    Each lead cancels the nearest lag. Then half of the second lag goes to the first, and the rest,
    with any inverse response, to the delay. Other paths use Smith's two-point method on the step
    response: lag = 1.5 (t63 - t28), and delay = t63 - lag.
    """
    gain, integrators = path.asymptote()
    if len({term.delay for term in path.terms}) == 1 and (
        model := _by_half_rule(merged(path.terms))
    ):
        return model
    dead_time = min(term.delay for term in path.terms)
    if integrators:  # the ramp's asymptote leaves zero at the delay
        offset, _ = (path * Transfer("s") - gain).asymptote()
        return SimpleModel(gain, math.inf, max(dead_time, -offset / gain))
    early, late = _rise_times(path, gain)
    delay = max(dead_time, late - 1.5 * (late - early))
    return SimpleModel(gain, max(late - delay, 0.0), delay)


def _by_half_rule(term: Term) -> SimpleModel | None:
    """The rules for a lead depend on the delay that they lead to, so they are applied in rounds."""
    if any(abs(root.imag) > _REAL * abs(root) for root in term.poles + term.zeros):
        return None
    leads = [1 / abs(zero) for zero in term.zeros if zero.real < 0]
    if len(leads) >= len(term.poles) and leads:
        return None
    dead_time = delay = term.delay + sum(1 / abs(zero) for zero in term.zeros if zero.real > 0)
    for _ in range(_ROUNDS if leads else 1):
        gain, lags = term.gain, [1 / abs(pole) for pole in term.poles if pole]
        for lead in leads:
            lags.remove(lag := min(lags, key=lambda lag: max(lag / lead, lead / lag)))
            factor, left = _cancelled(lead, lag, delay)
            gain, lags = gain * factor, [*lags, left] if left else lags
        lags = [math.inf] * term.integrators + sorted(lags, reverse=True) + [0.0, 0.0]
        delay = dead_time + lags[1] / 2 + sum(lags[2:])
    return SimpleModel(gain, lags[0] + lags[1] / 2, delay)


def _cancelled(lead: float, lag: float, delay: float) -> tuple[float, float]:
    """The gain and the lag that stand for (lead s + 1) / (lag s + 1): rules T1 to T3 of SIMC."""
    if lead >= lag:
        return lead / max(lag, min(delay, lead)), 0.0
    seen = max(min(lag, 5 * delay), lead)
    return seen / lag, seen - lead


def _rise_times(path: Transfer, gain: float) -> tuple[float, float]:
    total_time = max(t.delay + sum(1 / abs(p.real) for p in t.poles if p) for t in path.terms)
    grid = LaplaceGrid(10 * total_time or 1.0, 2**14)
    rise = grid.step_response(path(grid.s) / gain)
    early, late = (grid.times[np.argmax(rise >= share)] for share in (_EARLY_SHARE, _LATE_SHARE))
    return float(early), float(late)
