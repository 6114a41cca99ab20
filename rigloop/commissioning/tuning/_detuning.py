"""Slows single-loop tunings down until the loops are robust together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rigloop.commissioning.linear.loop_checks import error_weights
from rigloop.commissioning.linear.stability import is_stable
from rigloop.commissioning.tuning._paired_plant import PairedPlant
from rigloop.control.linear.feedback import frequencies_for, sensitivity, sensitivity_peak
from rigloop.control.linear.pid import LoopTuning, Scan, mixed_laws
from rigloop.control.linear.term import Complexes
from rigloop.control.linear.transfer import TransferMatrix

# SIMC's own loops reach 1.6 to 1.7, so loops that do not interact are left alone.
MOST_SENSITIVITY = 1.8
_FACTORS = np.geomspace(1.0, 2.0**15, 31).tolist()
_HALVINGS = 10
# If no factor meets the target, the target becomes this multiple of the least peak.
_NEAR_ENOUGH = 1.1

OSCILLATION = "Expect oscillation"

Loops = tuple[LoopTuning, ...]
Rule = Callable[[float], LoopTuning]  # a loop's settings, slowed by a factor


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
    """Finds the factor for `rules`, one for each loop. It warns if no factor meets the target."""

    def __init__(self, problem: PairedPlant, rules: Sequence[Rule]) -> None:
        self._problem, self._rules = problem, rules
        self._omega = frequencies_for(problem.G, self._controller(self._slowed(1.0)))
        self._G = problem.G.response(self._omega)

    def by_log_modulus(self) -> Detuned:
        """BLT: until the biggest log modulus is 2 dB times the number of loops."""
        decibels = 2 * len(self._rules)
        found = self._least_factor(self._log_modulus, target := 10 ** (decibels / 20))
        if target < found.peak < math.inf:
            self._problem.warnings.append(
                f"No detuning brings the log modulus down to {decibels} dB; it is "
                f"{20 * math.log10(found.peak):.3g} dB. {OSCILLATION}, and try `method=simc`."
            )
        return found

    def by_sensitivity(self) -> Detuned:
        """Until Ms meets its target.

        All loops get the same factor, unless leaving one unchanged cuts the squared error by 20 %.
        """
        alike = self._least_factor(self._ms, MOST_SENSITIVITY)
        if alike.factor == 1 and alike.peak <= MOST_SENSITIVITY:
            return alike
        trials = (
            self._least_factor(self._ms, MOST_SENSITIVITY, i) for i in range(len(self._rules))
        )
        if meeting := [found for found in trials if found.peak < math.inf]:
            best = min(meeting, key=self._squared_error)
            is_better = self._squared_error(best) < 0.8 * self._squared_error(alike)
            if is_better or alike.peak > MOST_SENSITIVITY:
                return best
        if MOST_SENSITIVITY < alike.peak < math.inf:
            self._problem.warnings.append(
                f"No detuning brings the sensitivity peak down to {MOST_SENSITIVITY:g}; it is "
                f"{alike.peak:.3g}. {OSCILLATION}, and little room for model error."
            )
        return alike

    def _least_factor(
        self, peak_of: Callable[[Loops], float], target: float, unchanged: int | None = None
    ) -> Detuned:
        """The least factor at which the loops are stable, and peak within `target`."""

        def meets(factor: float, most: float = target) -> bool:
            loops = self._slowed(factor, unchanged)
            return peak_of(loops) <= most and is_stable(self._problem.G, self._controller(loops))

        if (factor := least_meeting(meets)) < math.inf:
            loops = self._slowed(factor, unchanged)
            return Detuned(loops, factor, peak_of(loops))
        if unchanged is None:
            for peak, factor in sorted((peak_of(self._slowed(f)), f) for f in _FACTORS[::2]):
                if meets(factor, peak):
                    return self._least_factor(peak_of, _NEAR_ENOUGH * peak)
        return Detuned(self._slowed(1.0), 1.0, math.inf)

    def _slowed(self, factor: float, unchanged: int | None = None) -> Loops:
        return tuple(rule(1.0 if i == unchanged else factor) for i, rule in enumerate(self._rules))

    def _controller(self, loops: Loops) -> TransferMatrix:
        return mixed_laws(
            list(map(Scan.feedback, self._problem.scans, loops)), self._problem.mixing
        )

    def _response(self, loops: Loops) -> Complexes:
        """That of `_controller`, without the cost of making a matrix of transfer functions."""
        laws = [law(1j * self._omega) for law in map(Scan.feedback, self._problem.scans, loops)]
        return np.asarray(self._problem.mixing * np.transpose(laws)[:, None, :])

    def _ms(self, loops: Loops) -> float:
        return sensitivity_peak(self._G, self._response(loops))

    def _log_modulus(self, loops: Loops) -> float:
        """The peak of |W / (1 + W)|, with W = det(I + G K) - 1."""
        determinant = np.linalg.det(np.eye(len(loops)) + self._G @ self._response(loops))
        return float(np.abs(1 - 1 / determinant).max())

    def _squared_error(self, found: Detuned) -> float:
        """Pi times the integrated squared error of setpoint steps, by Parseval's theorem."""
        S = sensitivity(self._G @ self._response(found.loops))
        errors = error_weights(self._problem.G) * abs(S) / self._omega[:, None, None]
        return float(np.trapezoid(errors**2, self._omega, axis=0).sum())
