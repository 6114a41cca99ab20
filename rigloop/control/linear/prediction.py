"""What a stable linear loop does after a step in a setpoint, or in a load at the plant's input."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rigloop.control.linear.feedback import (
    diagonal_of,
    frequencies_for,
    loop_margins,
    noise_grid,
    sensitivity,
    sensitivity_peak,
    winds_stably,
)
from rigloop.control.linear.pid import CONTINUOUS, LoopTuning, Scan
from rigloop.control.linear.step_response import LaplaceGrid
from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import Transfer, TransferMatrix, placed_terms, unstable_poles

_BLURRED = 6  # samples that the inverse Laplace transform smooths after a jump
_BAND = 0.01  # of a setpoint step: it has settled within this
_LOAD_BAND = 0.05  # of the largest error
_MOST_DOUBLINGS = 12
# Where loops differ in speed, the first samples are found again on ever finer grids.
_REDONE, _ZOOM, _MOST_ZOOMS = 64, 16, 5
_PHASE_PER_SAMPLE = 0.05  # rad, at the fastest loop's bandwidth


class Feedback:
    """y = G (u + load) and u = F r - K y, for a square G. A response has `points` samples."""

    def __init__(self, G: TransferMatrix, K: TransferMatrix, points: int = 4096) -> None:
        self._G, self._K, self._points = G, K, points
        self.omega = frequencies_for(G, K)
        self._lowest = np.asarray(1j * self.omega[:1], complex)
        self.plant, self.controller = G.response(self.omega), K.response(self.omega)
        self.S = sensitivity(self.plant @ self.controller)

    @property
    def ms(self) -> float:
        """The sensitivity peak."""
        return sensitivity_peak(self.plant, self.controller)

    def setpoint_steps(
        self,
        F: TransferMatrix,
        duration: float | None = None,
        watched: TransferMatrix | None = None,
    ) -> tuple[Floats, Floats, Floats]:
        """The times, y[time, output, stepped] and u[time, input, stepped].

        `watched` stands in for G in y, to show outputs that no loop holds.
        """
        size = self._G.shape[0]

        def respond(s: Complexes) -> Complexes:
            G = self._G(s)
            inputs = sensitivity(self._K(s) @ G) @ F(s)
            return np.concatenate(
                [G @ inputs, inputs, *([watched(s) @ inputs] if watched else [])], 1
            )

        def settled(values: Floats) -> bool:
            late = diagonal_of(values[int(0.6 * len(values)) :, :size])
            return bool(np.ptp(late, axis=0).max() < _BAND / 5 and abs(late - final).max() < _BAND)

        final = diagonal_of(respond(self._lowest)[0, :size]).real
        time, values = self._followed(respond, settled, duration)
        inputs = values[:, size : 2 * size]
        inputs[:_BLURRED] = inputs[_BLURRED]  # the controller's first jump
        return time, values[:, 2 * size :] if watched else values[:, :size], inputs

    def load_steps(self, duration: float | None = None) -> tuple[Floats, Floats]:
        """The times and y[time, output, loaded input], after a unit step added to each input."""

        def respond(s: Complexes) -> Complexes:
            G = self._G(s)
            return sensitivity(G @ self._K(s)) @ G

        def settled(values: Floats) -> bool:
            left = abs(values[int(0.6 * len(values)) :] - final).max(axis=0)
            return bool((left <= _BAND / 2 * abs(values).max(axis=(0,)) + 1e-9 * left.max()).all())

        final = respond(self._lowest)[0].real
        return self._followed(respond, settled, duration)

    def _followed(
        self,
        respond: Callable[[Complexes], Complexes],
        settled: Callable[[Floats], bool],
        duration: float | None,
    ) -> tuple[Floats, Floats]:
        """The step response for `duration`, or until it has settled, closer where it is fast."""
        own = diagonal_of(self.S)
        delay = max((term.delay for _, _, term in placed_terms(self._G)), default=0.0)
        horizon = duration or 8 / self.omega[np.argmax(abs(own).max(axis=1) > 0.5)] + 4 * delay
        for _ in range(_MOST_DOUBLINGS):
            grid = LaplaceGrid(horizon, self._points)
            time, values = grid.times, grid.step_response(respond(grid.s))
            if duration or settled(values):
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
        laws = np.stack([self._K(column)[:, :, k] for k, column in enumerate(s.T)], axis=-1)
        gains = abs(sensitivity(self.controller @ self.plant) @ laws)
        return np.asarray(np.sqrt((gains**2 * weights[:, None]).sum(axis=0)))


def overshoot(errors: Floats) -> float:
    """In percent, from the errors after a unit step."""
    return round(max(0.0, -100 * float(errors.min())), 2)


def settling_time(time: Floats, errors: Floats, band: float = _BAND) -> float:
    """From when all of errors[time, ...] stay within the band; infinite if they do not."""
    outside = np.flatnonzero(abs(errors).reshape(len(time), -1).max(axis=1) > band)
    settled = int(outside[-1]) + 1 if outside.size else 0
    return float(time[settled]) if settled < len(time) else math.inf


def recovery_time(time: Floats, errors: Floats) -> float:
    """From when one output's error after a load stays within 5 % of its peak."""
    return settling_time(time, errors, _LOAD_BAND * float(abs(errors).max()))


def _none() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Prediction:
    """One loop after unit steps. If it is not `stable`, the arrays are empty and the figures
    mean nothing.

    `setpoint_response` and `load_response` are the measurement at `time`.
    `noise_gain` is the output's RMS for a reading's RMS of 1.
    """

    stable: bool
    ms: float = math.inf
    gain_margin: float = 0.0
    phase_margin: float = 0.0
    delay_margin: float = 0.0
    noise_gain: float = math.inf
    overshoot: float = math.inf
    settling_time: float = math.inf
    load_iae: float = math.inf
    load_peak: float = math.inf
    time: Floats = field(default_factory=_none)
    setpoint_response: Floats = field(default_factory=_none)
    load_response: Floats = field(default_factory=_none)


def predict(
    path: Transfer, pid: LoopTuning, duration: float | None = None, *, scan: Scan = CONTINUOUS
) -> Prediction:
    """The loop of this PID around `path`, without limits, for `duration` or until it settles."""
    loop = Feedback(TransferMatrix([[path]]), TransferMatrix([[scan.feedback(pid)]]), 1024)
    if not winds_stably(loop.plant @ loop.controller, loop.omega, unstable_poles(path)):
        return Prediction(False)
    times, outputs, _ = loop.setpoint_steps(TransferMatrix([[scan.setpoint(pid)]]), duration)
    load_times, load = loop.load_steps(duration)
    time = np.union1d(times, load_times)
    return Prediction(
        True,
        loop.ms,
        *loop_margins(loop.S, loop.omega)[0],
        noise_gain=float(loop.noise_gains([scan.period])[0, 0]),
        overshoot=overshoot(1 - outputs),
        settling_time=settling_time(times, 1 - outputs),
        load_iae=float(np.trapezoid(abs(load[:, 0, 0]), load_times)),
        load_peak=float(abs(load).max()),
        time=time,
        setpoint_response=np.interp(time, times, outputs[:, 0, 0]),
        load_response=np.interp(time, load_times, load[:, 0, 0]),
    )
