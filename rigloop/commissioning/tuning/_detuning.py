"""Slows single-loop tunings down until the loops are robust together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rigloop.commissioning.linear.loop_checks import error_weights
from rigloop.commissioning.linear.stability import is_stable
from rigloop.control.linear.feedback import frequencies_for, sensitivity, sensitivity_peak
from rigloop.control.linear.pid import CONTINUOUS, LoopTuning, Scan, mixed_laws
from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import Transfer, TransferMatrix

# SIMC's own loops reach 1.6 to 1.7, so loops that do not interact are left alone.
MOST_SENSITIVITY = 1.8
_FACTORS = np.geomspace(1.0, 2.0**15, 31).tolist()
_HALVINGS = 10
# If no factor meets the target, the target becomes this multiple of the least peak.
_NEAR_ENOUGH = 1.1

Loops = tuple[LoopTuning, ...]


@dataclass(frozen=True)
class Detuned:
    """`peak` is above the target where no factor reaches it, and infinite if none is stable."""

    loops: Loops
    factor: float
    peak: float


def least_meeting(meets: Callable[[float], bool]) -> float:
    """The least factor of 1 or more that `meets`, or infinity: a geometric scan, then bisection."""
    at = next((at for at, factor in enumerate(_FACTORS) if meets(factor)), None)
    if at is None:
        return math.inf
    low, high = _FACTORS[max(at - 1, 0)], _FACTORS[at]
    for _ in range(_HALVINGS if at else 0):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if meets(middle) else (middle, high)
    return float(high)


class Detuner:
    """For the paired plant, whose inputs are `mixing` times the demands of the loops."""

    def __init__(
        self, paired: TransferMatrix, mixing: Floats, loops: Loops, scans: Sequence[Scan]
    ) -> None:
        self._paired, self._mixing = paired, mixing
        self._scans = scans or [CONTINUOUS] * len(loops)
        self._omega = frequencies_for(paired, mixed_laws(self._laws(loops), self._mixing))
        self._weights = error_weights(paired)
        self._G = paired.response(self._omega)

    def _laws(self, loops: Loops) -> list[Transfer]:
        return [scan.feedback(loop) for scan, loop in zip(self._scans, loops, strict=True)]

    def _response(self, loops: Loops) -> Complexes:
        laws = np.array([law(1j * self._omega) for law in self._laws(loops)])
        return np.asarray(self._mixing * laws.T[:, None, :])

    def sensitivity_peak(self, loops: Loops) -> float:
        return sensitivity_peak(self._G, self._response(loops))

    def log_modulus(self, loops: Loops) -> float:
        """The peak of |W / (1 + W)|, with W = det(I + G K) - 1."""
        determinant = np.linalg.det(np.eye(len(loops)) + self._G @ self._response(loops))
        return float(np.abs(1 - 1 / determinant).max())

    def squared_error(self, loops: Loops) -> float:
        """The integrated squared error of setpoint steps, by Parseval's theorem."""
        errors = np.abs(sensitivity(self._G @ self._response(loops))) / self._omega[:, None, None]
        return (
            float(np.trapezoid((self._weights * errors) ** 2, self._omega, axis=0).sum()) / math.pi
        )

    def least_factor(
        self,
        loops_at: Callable[[float], Loops],
        peak_of: Callable[[Loops], float],
        target: float,
        *,
        compromise: bool = True,
    ) -> Detuned:
        """The least factor at which the loops are stable, and peak within `target`."""

        def meets(factor: float) -> bool:
            loops = loops_at(factor)
            return peak_of(loops) <= target and self._is_stable(loops)

        if (factor := least_meeting(meets)) < math.inf:
            return Detuned(loops_at(factor), factor, peak_of(loops_at(factor)))
        if compromise:
            for peak, factor in sorted((peak_of(loops_at(f)), f) for f in _FACTORS[::2]):
                if self._is_stable(loops_at(factor)):
                    return self.least_factor(loops_at, peak_of, _NEAR_ENOUGH * peak)
        return Detuned(loops_at(1.0), 1.0, math.inf)

    def _is_stable(self, loops: Loops) -> bool:
        return is_stable(self._paired, mixed_laws(self._laws(loops), self._mixing))

    def robust_together(self, rules: Sequence[Callable[[float], LoopTuning]]) -> Detuned:
        """Detunes until Ms meets its target. `rules[i](factor)` is loop i, detuned.

        All loops get the same factor, unless leaving one unchanged cuts the squared error by 20 %.
        """

        def all_but(unchanged: int | None) -> Detuned:
            return self.least_factor(
                lambda factor: tuple(
                    rule(1.0 if i == unchanged else factor) for i, rule in enumerate(rules)
                ),
                self.sensitivity_peak,
                MOST_SENSITIVITY,
                compromise=unchanged is None,
            )

        alike = all_but(None)
        if alike.factor == 1 and alike.peak <= MOST_SENSITIVITY:
            return alike
        others = [found for i in range(len(rules)) if (found := all_but(i)).peak < math.inf]
        best = min(others, key=lambda found: self.squared_error(found.loops), default=None)
        if best and (
            alike.peak > MOST_SENSITIVITY
            or self.squared_error(best.loops) < 0.8 * self.squared_error(alike.loops)
        ):
            return best
        return alike
