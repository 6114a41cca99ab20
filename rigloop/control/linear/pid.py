"""The settings of a PID, and its transfer function: continuous, or as a rig runs it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from rigloop._errors import InputError
from rigloop.control.linear.term import Floats, Term, merged
from rigloop.control.linear.transfer import Transfer, TransferMatrix, elementwise
from rigloop.control.pid import parallel_form


@dataclass(frozen=True)
class LoopTuning:
    """One PID, in the plant's units. `k` carries the sign; `ti=None` is no integral action.

    ideal:   k (1 + 1/(ti s) + td s/(1 + filter td s))
    series:  k (1 + 1/(ti s)) (1 + td s)/(1 + filter td s)

    The proportional part sees `setpoint_weight` times the setpoint, and the derivative part
    `derivative_weight` times it. None leaves a rig file's own value: by default 1 and 0.
    """

    k: float
    ti: float | None = None
    td: float = 0.0
    form: Literal["ideal", "series"] = "ideal"
    filter: float = 0.1
    setpoint_weight: float | None = None
    derivative_weight: float | None = None

    def __post_init__(self) -> None:
        ti = 1.0 if self.ti is None else self.ti
        finite = all(map(math.isfinite, (self.k, ti, self.td, self.filter)))
        if not (finite and ti > 0 and self.td >= 0 and self.filter > 0):
            raise InputError("A PID needs finite settings: ti and filter above 0, td 0 or more.")
        if self.form not in ("ideal", "series"):
            raise InputError(f'form must be "ideal" or "series", not {self.form!r}.')
        if not (0 <= (self.setpoint_weight or 0) <= 2 and 0 <= (self.derivative_weight or 0) <= 1):
            raise InputError("setpoint_weight must be 0 to 2, and derivative_weight 0 to 1.")

    def settings(self) -> dict[str, Any]:
        """By name, without the weights that are left open."""
        return {key: value for key, value in vars(self).items() if value is not None or key == "ti"}

    def transfer(self) -> Transfer:
        law = CONTINUOUS.feedback(self)
        # Users expect to see the series form as one product of factors.
        return Transfer(merged(law.terms)) if law and self.form == "series" else law

    def detuned(self, factor: float) -> "LoopTuning":
        """With the gain divided by `factor`, and the integral time multiplied by it."""
        return replace(self, k=self.k / factor, ti=self.ti and self.ti * factor)


def _scanned_lag(lag: float, period: float) -> float:
    """The bilinear equivalent of a lag that is updated once a period: never under half of it."""
    return period / 2 / math.tanh(period / 2 / lag) if period else lag


@dataclass(frozen=True)
class Scan:
    """A loop's `period` and its measurement's `filter_time`. With both 0 it is continuous.

    A PID that runs in this loop gives u = setpoint(pid) r - feedback(pid) y.
    """

    period: float = 0.0
    filter_time: float = 0.0

    def lags(self) -> Term:
        """The measurement's filter, and the delay of half a scan from holding the output."""
        if not self.filter_time:
            return Term(1.0, delay=self.period / 2)
        zeros = (-2 / self.period,) if self.period else ()
        return Term(
            1.0, zeros, (-1 / _scanned_lag(self.filter_time, self.period),), self.period / 2
        )

    def feedback(self, pid: LoopTuning) -> Transfer:
        return self._law(pid, 1.0, 1.0) * self.lags()

    def setpoint(self, pid: LoopTuning) -> Transfer:
        """For a setpoint that steps at a scan, and so acts at once."""
        weight = 1.0 if pid.setpoint_weight is None else pid.setpoint_weight
        return self._law(pid, weight, pid.derivative_weight or 0.0)

    def _law(self, pid: LoopTuning, proportional: float, derivative: float) -> Transfer:
        """The bilinear equivalent of the runtime's sums and differences, with these weights."""
        kp, ki, kd, lag = parallel_form(pid.k, pid.ti, pid.td, pid.form, pid.filter)
        kp = proportional * kp + ki * self.period / 2
        terms = [Term(kp), Term(ki, (), (0,))]
        if lag:
            terms.append(Term(derivative * kd, (0,), (-1 / _scanned_lag(lag, self.period),)))
        return Transfer(terms)


CONTINUOUS = Scan()


def mixed_laws(laws: Sequence[Transfer], mixing: Floats) -> TransferMatrix:
    """mixing @ diag(laws)."""
    return elementwise([laws] * len(mixing), mixing.tolist())


def own_paths(G: TransferMatrix, mixing: Floats) -> list[Transfer]:
    """The diagonal of G @ mixing: each loop's path while the other demands are held."""
    return [
        sum((g * float(d) for g, d in zip(row, column, strict=True) if d), Transfer())
        for row, column in zip(G, mixing.T, strict=True)
    ]


def tuning_from(settings: Mapping[str, Any]) -> LoopTuning:
    """From a rig file's controller table. Its other keys, such as `kind`, are ignored."""
    names = [key.name for key in fields(LoopTuning)]
    return LoopTuning(**{name: settings[name] for name in names if name in settings})
