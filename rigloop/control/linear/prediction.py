"""What a stable linear loop does: its peaks and margins, and its steps in setpoint and load."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rigloop.control.linear.feedback import (
    ErrorBound,
    Margins,
    diagonal_of,
    frequencies_for,
    margin_used,
    margins_from,
    noise_grid,
    sensitivity,
    sensitivity_sizes,
    spectral_radius,
)
from rigloop.control.linear.pid import LoopTuning, Scan, mixed_laws
from rigloop.control.linear.step_response import LaplaceGrid
from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import TransferMatrix, placed_terms

_BLURRED = 6  # samples that the inverse Laplace transform smooths after a jump
_BAND = 0.01  # of a setpoint step: it has settled within this
_RECOVERED = 0.05  # of the largest error after a load
_MOST_DOUBLINGS = 12
# Where loops differ in speed, the first samples are found again on ever finer grids.
_REDONE, _ZOOM, _MOST_ZOOMS = 64, 16, 5
_PHASE_PER_SAMPLE = 0.05  # rad, at the fastest loop's bandwidth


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


class Feedback:
    """y = G (u + load) and u = F r - K y. F is K unless it is given.

    If only the loops `closed` are in auto, K and F are theirs, and the other inputs are held.
    `plant`, `controller` and `S` are the values of G, K and the sensitivity at `omega`.
    """

    def __init__(
        self,
        G: TransferMatrix,
        K: TransferMatrix,
        F: TransferMatrix | None = None,
        closed: Sequence[int] | None = None,
    ) -> None:
        outputs = range(G.shape[0])
        self.closed = tuple(outputs if closed is None else closed)
        self._to_all_outputs = G if closed is None else G.select(outputs, closed)
        self.G = G if closed is None else G.select(closed, closed)
        self.K, self._F = K, F or K
        self.omega = frequencies_for(self.G, K)
        self.plant, self.controller = self.G.response(self.omega), K.response(self.omega)
        self.S = sensitivity(self.plant @ self.controller)

    @property
    def ms(self) -> float:
        """The sensitivity peak."""
        return float(sensitivity_sizes(self.plant, self.controller, self.S).max())

    def worst_ms(self, error: ErrorBound) -> float:
        """Ms on the worst plant within the bound; infinite if that may be unstable.

        It is exact for one loop, and an estimate for several.
        """
        sizes = sensitivity_sizes(self.plant, self.controller, self.S)
        left = 1 - margin_used(error(self.omega), self.controller, self.S, sizes)
        return float((sizes / left).max()) if left.min() > 0 else math.inf

    @property
    def bandwidth(self) -> float:
        """The highest frequency at which the outputs follow half of a setpoint's movement."""
        follows = spectral_radius(np.eye(len(self.closed)) - self.S) > 0.5
        return float(self.omega[follows].max() if follows.any() else np.median(self.omega))

    @property
    def margins(self) -> tuple[Margins, ...]:
        """Of each loop, opened at its sensor, with the others closed."""
        return tuple(margins_from(own, self.omega) for own in diagonal_of(self.S).T)

    def setpoint_steps(
        self, duration: float | None = None, weights: Floats | None = None, points: int = 4096
    ) -> SetpointSteps:
        """`weights[i, k]` scales the error of output i after a step in k, for `total_iae`."""
        closed, size = self.closed, len(self.closed)

        def respond(s: Complexes) -> Complexes:
            """The outputs, and below them the inputs."""
            G = self._to_all_outputs(s)
            inputs = sensitivity(self.K(s) @ G[:, closed]) @ self._F(s)
            return np.concatenate([G @ inputs, inputs], 1)

        def settled(values: Floats, final: Floats) -> bool:
            late = diagonal_of((values[int(0.6 * points) :] - final)[:, closed])
            return bool(np.ptp(late, axis=0).max() < _BAND / 5 and abs(late).max() < _BAND)

        time, values = self._followed(respond, settled, duration, points)
        outputs, inputs = values[:, :-size], values[:, -size:]
        inputs[:_BLURRED] = inputs[_BLURRED]  # the controller's first jump
        errors = np.eye(size) - outputs[:, closed]
        iae = np.asarray(np.trapezoid(abs(errors), time, axis=0))
        weighted = iae if weights is None else iae * weights[np.ix_(closed, closed)]
        return SetpointSteps(
            closed,
            True,
            time,
            outputs,
            inputs,
            iae,
            total_iae=float(weighted.sum()),
            overshoot=overshoot(diagonal_of(errors)),
            settling_time=settling_time(time, diagonal_of(errors)),
            ms=self.ms,
        )

    def load_steps(self, duration: float | None = None, points: int = 2048) -> LoadSteps:
        def respond(s: Complexes) -> Complexes:
            G = self.G(s)
            return sensitivity(G @ self.K(s)) @ G

        def settled(values: Floats, final: Floats) -> bool:
            left, peak = (
                abs(values[int(0.6 * points) :] - final).max(axis=0),
                abs(values).max(axis=0),
            )
            return bool((left <= _BAND / 2 * peak + 1e-9 * left.max()).all())

        time, errors = self._followed(respond, settled, duration, points)
        sizes = abs(errors)
        recovery = [
            settling_time(time, own, _RECOVERED * own.max()) for own in diagonal_of(sizes).T
        ]
        iae = np.asarray(np.trapezoid(sizes, time, axis=0))
        return LoadSteps(time, errors, iae, sizes.max(axis=0), np.array(recovery))

    def _followed(
        self,
        respond: Callable[[Complexes], Complexes],
        settled: Callable[[Floats, Floats], bool],
        duration: float | None,
        points: int,
    ) -> tuple[Floats, Floats]:
        """The step response for `duration`, or until it has settled, closer where it is fast."""
        own, final = diagonal_of(self.S), respond(np.asarray(1j * self.omega[:1]))[0].real
        delay = max((term.delay for _, _, term in placed_terms(self.G)), default=0.0)
        horizon = duration or 8 / self.omega[np.argmax(abs(own).max(axis=1) > 0.5)] + 4 * delay
        for _ in range(_MOST_DOUBLINGS):
            grid = LaplaceGrid(horizon, points)
            time, values = grid.times, grid.step_response(respond(grid.s))
            if duration or settled(values, final):
                break
            horizon *= 2
        fastest = self.omega[abs(1 - own).max(axis=1) > 0.5].max(initial=0.0)
        for _ in range(_MOST_ZOOMS):
            if fastest * time[1] < _PHASE_PER_SAMPLE:
                break
            grid = LaplaceGrid(time[_REDONE], _REDONE * _ZOOM)
            time = np.concatenate([grid.times, time[_REDONE:]])
            values = np.concatenate([grid.step_response(respond(grid.s)), values[_REDONE:]])
        return time, values

    def noise_gains(self, periods: Sequence[float]) -> Floats:
        """[input, output]: the RMS of each input, for white noise of RMS 1 on each reading."""
        s, weights = noise_grid(self.omega, periods)
        laws = np.stack([self.K(column)[:, :, k] for k, column in enumerate(s.T)], axis=-1)
        gains = abs(sensitivity(self.controller @ self.plant) @ laws)
        return np.asarray(np.sqrt((gains**2 * weights[:, None]).sum(axis=0)))


def pid_loops(
    G: TransferMatrix, pids: Sequence[LoopTuning], scans: Sequence[Scan], mixing: Floats
) -> Feedback:
    """These PIDs around G, whose inputs are `mixing` times their demands."""
    K, F = (
        mixed_laws(list(map(law, scans, pids)), mixing) for law in (Scan.feedback, Scan.setpoint)
    )
    return Feedback(G, K, F)


def overshoot(errors: Floats) -> float:
    """In percent, from the errors after a unit step."""
    return round(max(0.0, -100 * float(errors.min())), 2)


def settling_time(time: Floats, errors: Floats, band: float = _BAND) -> float:
    """From when all of errors[time, ...] stay within the band; infinite if they do not."""
    outside = np.flatnonzero(abs(errors).reshape(len(time), -1).max(axis=1) > band)
    settled = int(outside[-1]) + 1 if outside.size else 0
    return float(time[settled]) if settled < len(time) else math.inf
