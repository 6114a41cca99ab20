"""The result of tuning a plant: PID loops, perhaps decoupled, or one state-space controller."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rigloop._errors import InputError
from rigloop.control.linear.pid import LoopTuning, Scan, mixed_laws
from rigloop.control.linear.term import Complexes, Floats, Term
from rigloop.control.linear.transfer import TransferMatrix, elementwise
from rigloop.files.plants.plant import SECONDS_PER_UNIT, Plant

# A root smaller than this fraction of the fastest pole is at the origin.
_AT_ORIGIN = 1e-12

DESIGNS = ("mu-pid", "dk")  # the methods that work from the plant's [weights], not from a rule


class _Unstated(str):
    """The time unit of a Tuning that was given none. It reads as "s", and is its plant's."""


@dataclass(frozen=True, eq=False)
class StateSpace:
    """dx/dt = a x + b e, u = c x + d e, with e = r - y, in the plant's order and time unit."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats

    def __call__(self, s: ArrayLike) -> Complexes:
        """The value at complex s, of shape (*s.shape, inputs, outputs)."""
        from scipy.linalg import schur

        points = np.asarray(s, complex)
        order = len(self.a)
        if not order:
            return np.broadcast_to(self.d, points.shape + self.d.shape).astype(np.complex128)
        # Back-substitution in a triangular form serves every point at once.
        triangle, basis = schur(self.a, output="complex")
        b, flat = basis.conj().T @ self.b, points.reshape(-1, 1)
        states = np.zeros((order, len(flat), self.d.shape[1]), complex)
        for row in reversed(range(order)):
            fed = b[row] + np.tensordot(triangle[row, row + 1 :], states[row + 1 :], 1)
            states[row] = fed / (flat - triangle[row, row])
        values = np.moveaxis(np.tensordot(self.c @ basis, states, 1), 0, 1) + self.d
        return np.asarray(values.reshape(*points.shape, *self.d.shape))

    def transfer_matrix(self) -> TransferMatrix:
        rows, columns = self.d.shape
        return TransferMatrix([[self._element(i, j) for j in range(columns)] for i in range(rows)])

    def _element(self, i: int, j: int) -> Term:
        """Its zeros are the generalised eigenvalues of Rosenbrock's system matrix."""
        from scipy.linalg import eigvals

        order = len(self.a)
        if not order:
            return Term(self.d[i, j])
        poles = np.linalg.eigvals(self.a)
        fastest = float(np.abs(poles).max()) or 1.0
        pencil = np.block([[self.a, self.b[:, [j]]], [self.c[[i]], self.d[i, j]]])
        zeros = eigvals(pencil, np.diag([1.0] * order + [0.0]))
        zeros = zeros[np.isfinite(zeros) & (np.abs(zeros) < fastest / _AT_ORIGIN)]
        upper = zeros[zeros.imag > 0]
        zeros = np.concatenate([zeros[zeros.imag == 0], upper, upper.conj()])
        zeros, poles = (np.where(abs(r) < _AT_ORIGIN * fastest, 0, r) for r in (zeros, poles))
        shape = Term(1.0, tuple(zeros), tuple(poles))
        probe = (0.6 + 0.8j) * (float(np.median(np.abs(poles))) or fastest)
        return shape * Term(float((self(probe)[i, j] / shape(probe)).real))


@dataclass(frozen=True, eq=False, kw_only=True)
class Tuning:
    """Loop i holds output i with input `inputs[i]`, counted from 0.

    Times are in `time_unit`; if that is not given, in the unit of the plant that it is used with.
    With a `decoupler` D, input `inputs[i]` is the sum of D[i, k] times loop k's demand.
    A `controller` stands in for `loops` and `decoupler`.
    `stable` is None if it was not checked. It is False if the model's loop is unstable, and also if
    the plant file's errors allow that: then `worst_ms`, the sensitivity peak with those errors, is
    infinite. `rp` is the peak of mu for robust performance. `detuning` is how much the loops were
    slowed. `scans` has the period and filter time that each loop is tuned for, if any.
    """

    method: str
    inputs: tuple[int, ...]
    loops: tuple[LoopTuning, ...] = ()
    decoupler: Floats | None = None
    controller: StateSpace | None = None
    time_unit: str = _Unstated("s")
    stable: bool | None = None
    rp: float | None = None
    detuning: float | None = None
    warnings: tuple[str, ...] = ()
    worst_ms: float | None = None
    scans: tuple[Scan, ...] = ()

    def __post_init__(self) -> None:
        size = len(self.inputs)
        if len(self.loops) != (0 if self.controller else size):
            raise InputError("A tuning needs one loop for each output, or else a controller.")
        if self.decoupler is not None and np.shape(self.decoupler) != (size, size):
            raise InputError(f"The decoupler needs {size} rows of {size} numbers.")
        if len(self.scans) not in (0, size):
            raise InputError("A tuning needs one scan for each output, or none.")
        if self.time_unit not in SECONDS_PER_UNIT:
            raise InputError(f"time_unit must be one of {', '.join(SECONDS_PER_UNIT)}.")

    def for_plant(self, plant: Plant) -> "Tuning":
        """The same controller in the plant's time unit."""
        if isinstance(self.time_unit, _Unstated):
            return replace(self, time_unit=plant.time_unit)
        if self.time_unit == plant.time_unit:
            return self
        factor, system = SECONDS_PER_UNIT[self.time_unit] / plant.seconds_per_unit, self.controller
        return replace(
            self,
            time_unit=plant.time_unit,
            loops=tuple(
                replace(x, ti=x.ti and x.ti * factor, td=x.td * factor) for x in self.loops
            ),
            controller=system and replace(system, a=system.a / factor, b=system.b / factor),
            scans=tuple(Scan(x.period * factor, x.filter_time * factor) for x in self.scans),
        )

    def transfer_matrix(self, input_count: int | None = None) -> TransferMatrix:
        """K in u = K (r - y): a row for each of the plant's inputs, in the plant's order."""
        if self.controller:
            return self.controller.transfer_matrix()
        size = len(self.inputs)
        rows = dict(zip(self.inputs, self.among(range(size)), strict=True))
        count = input_count or max(self.inputs) + 1
        return TransferMatrix([rows.get(input, [0.0] * size) for input in range(count)])

    def among(self, closed: Sequence[int]) -> TransferMatrix:
        """From the errors of the `closed` loops to their inputs, with the others in manual."""
        if self.controller:
            return self.transfer_matrix().select([self.inputs[i] for i in closed], closed)
        return mixed_laws([self.loops[i].transfer() for i in closed], self._mixing(closed))

    def feedback(self, closed: Sequence[int] | None = None) -> TransferMatrix:
        """K in u = F r - K y, as a rig runs it: `among` those loops, or all, with their scans."""
        closed = range(len(self.inputs)) if closed is None else closed
        if not self.scans:
            return self.among(closed)
        if self.loops:
            laws = [self.scans[i].feedback(self.loops[i]) for i in closed]
            return mixed_laws(laws, self._mixing(closed))
        lags = [self.scans[i].lags() for i in closed]
        return elementwise(self.among(closed), [lags] * len(lags))

    def setpoint_law(self, closed: Sequence[int]) -> TransferMatrix:
        """F in u = F r - K y."""
        if self.controller:
            return self.among(closed)
        scans = self.scans or [Scan()] * len(self.loops)
        return mixed_laws([scans[i].setpoint(self.loops[i]) for i in closed], self._mixing(closed))

    def with_one_in_manual(self) -> list[tuple[int, ...]]:
        """For each loop, the other loops. Empty for a state-space controller.

        The runtime's anti-windup changes that controller when an input is held, and `among` does
        not model the change.
        """
        loops = range(len(self.loops))
        return [tuple(i for i in loops if i != held) for held in loops if len(loops) > 1]

    def _mixing(self, closed: Sequence[int]) -> Floats:
        """The decoupler among the `closed` loops: the Schur complement Dcc - Dch inv(Dhh) Dhc.

        As in the runtime, a loop in manual (h) has the demand that keeps its input constant.
        """
        if self.decoupler is None:
            return np.eye(len(closed))
        full = np.asarray(self.decoupler, float)
        kept, held = list(closed), [i for i in range(len(full)) if i not in closed]
        taken = np.linalg.lstsq(full[held][:, held], full[held][:, kept])[0]
        return np.asarray(full[kept][:, kept] - full[kept][:, held] @ taken)

    def as_dict(self) -> dict[str, Any]:
        """The object that `rigloop tune --json` prints, with inputs counted from 1."""
        result: dict[str, Any] = {
            "method": self.method,
            "time_unit": self.time_unit,
            "inputs": [input + 1 for input in self.inputs],
        }
        if self.controller:
            result["controller"] = {key: m.tolist() for key, m in vars(self.controller).items()}
        else:
            result["loops"] = [loop.settings() for loop in self.loops]
        if self.decoupler is not None:
            result["decoupler"] = np.asarray(self.decoupler).tolist()
        optional = {"detuning": self.detuning, "rp": self.rp, "worst_ms": self.worst_ms}
        if self.scans:
            result["scans"] = [dict(vars(scan)) for scan in self.scans]
        result |= {key: value for key, value in optional.items() if value is not None}
        return result | {"stable": self.stable, "warnings": list(self.warnings)}
