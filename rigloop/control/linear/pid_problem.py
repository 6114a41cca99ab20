"""The cost and the limits of PIDs on a plant, with their gradients, for `optimal_pid`.

A point holds the logarithms of |k| and |k| / ti, and for PIDs of td and filter: (settings, loops).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rigloop.control.linear.feedback import (
    WORST_CASE_ALLOWANCE,
    ErrorBound,
    diagonal_of,
    margin_used,
    noise_grid,
    sensitivity,
    sensitivity_sizes,
    winds_stably,
)
from rigloop.control.linear.pid import Scan, own_paths
from rigloop.control.linear.step_response import LaplaceGrid
from rigloop.control.linear.term import Complexes, Floats
from rigloop.control.linear.transfer import Transfer, TransferMatrix, unstable_poles

# The optimum is flat: 3 % of IAE buys half the overshoot that no setpoint weight can remove.
_SMALL_OVERSHOOT = 0.05
_ALONE_ALLOWANCE = 1.25  # times the limit on Ms, for a loop whose partners are in manual
_NUDGE = 1e-6
_BLOCK = 12  # neighbouring frequencies that share one constraint, on the worst of them
_NOISE_STRIDE = 4
_POINTS, _ZOOM = 512, 8
# The shortest time grid spans this many radians of the fastest loop, the longest of the slowest.
_FIRST_SPAN, _LAST_SPAN = 30.0, 60.0

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Design:
    """Loop i holds output i, and the plant's inputs are `mixing` times the loops' demands.

    `noise_gains[i, k]` is the RMS of reading k over the RMS that input i may have.
    `sizes` are the outputs' natural sizes, which make their errors comparable.
    `unstable` is the number of G's unstable poles.
    """

    G: TransferMatrix
    mixing: Floats
    scans: Sequence[Scan]
    ms: float
    noise_gains: Floats
    error: ErrorBound | None
    sizes: Floats
    unstable: int

    @classmethod
    def for_path(
        cls, path: Transfer, scan: Scan, ms: float, noise_gain: float, error: ErrorBound | None
    ) -> "Design":
        G, gains = TransferMatrix([[path]]), np.array([[noise_gain]])
        return cls(G, np.eye(1), [scan], ms, gains, error, np.ones(1), unstable_poles(path))

    @cached_property
    def paths(self) -> list[Transfer]:
        return own_paths(self.G, self.mixing)

    @cached_property
    def signs(self) -> Floats:
        """Of the loops' gains. Each unstable pole reverses the sign of the steady gain."""
        return np.array(
            [math.copysign(1.0, g.asymptote()[0]) * (-1) ** unstable_poles(g) for g in self.paths]
        )

    def lags(self, s: Complexes) -> Complexes:
        """Each loop's hold and filter, times the sign of its gain, at s[frequency, loop]."""
        pairs = zip(self.scans, np.broadcast_to(s, (len(s), len(self.scans))).T, strict=True)
        return np.asarray(self.signs * np.array([scan.lags()(at) for scan, at in pairs]).T)

    def laws(self, points: Floats, s: Complexes) -> Complexes:
        """As `Scan.feedback` has them, before `lags`: (..., frequencies, loops)."""
        k, ki, *derivative = np.moveaxis(np.exp(points)[..., None, :], -3, 0)
        half = np.array([scan.period / 2 for scan in self.scans])
        laws = k + ki * half + ki / s
        if derivative:
            td, share = derivative
            ratio = np.maximum(half / (share * td), 1e-8)
            laws = laws + k * td * s / (1 + share * td * ratio / np.tanh(ratio) * s)
        return np.asarray(laws)


def _at_half_the_scan_rate(design: Design) -> Floats:
    """Each loop's sampled path at z = -1, where a delay of half a scan is too kind a model.

    The held output is a square wave there, so the path is 4 / pi times the sum of
    Im G(j n pi / period) / n over odd n. It is 0 for a continuous loop.
    """
    odd, gains = np.arange(1, 200, 2), np.zeros(len(design.scans))
    for i, (path, scan) in enumerate(zip(design.paths, design.scans, strict=True)):
        if scan.period:
            waves = path(1j * math.pi / scan.period * odd).imag / odd
            filtered = math.tanh(scan.period / 2 / scan.filter_time) if scan.filter_time else 1.0
            gains[i] = 4 / math.pi * waves.sum() * filtered * design.signs[i]
    return gains


def _nudged(point: Floats) -> Floats:
    return point + _NUDGE * np.eye(point.size).reshape(-1, *point.shape)


class Limits:
    """The limits on a grid of frequencies, each as a share of what is allowed: at most 1."""

    def __init__(self, design: Design, omega: Floats) -> None:
        self._design, self._omega = design, omega
        self._s = np.asarray(1j * omega[:, None], complex)
        self._G, self._lags = design.G.response(omega), design.lags(self._s)
        self._error = design.error(omega) if design.error else None
        # Several loops without a decoupler must also work with their partners in manual.
        self._must_work_alone = 1 < len(design.mixing) == np.count_nonzero(design.mixing)
        self._alternating = _at_half_the_scan_rate(design)
        self._noisy = np.arange(len(omega) - 1, 0, -_NOISE_STRIDE)[::-1]
        periods = [scan.period for scan in design.scans]
        self._noise_s, weights = noise_grid(omega[self._noisy], periods)
        self._noise_weights = weights * abs(design.lags(self._noise_s)) ** 2

    def _controller(self, points: Floats, at: Indices | slice) -> Complexes:
        laws = self._design.laws(points, self._s[at]) * self._lags[at]
        return np.asarray(self._design.mixing * laws[..., None, :])

    def is_stable(self, points: Floats) -> Floats:
        loop_gain = self._G @ self._controller(points, slice(None))
        return winds_stably(loop_gain, self._omega, self._design.unstable)

    def peaks(self, points: Floats, at: Indices | slice = slice(None)) -> Floats:
        """By frequency: the sensitivity as it is, with the model's error, or of a loop alone."""
        G, K = self._G[at], self._controller(points, at)
        S = sensitivity(G @ K)
        sizes = sensitivity_sizes(G, K, S)
        shares = sizes / self._design.ms
        if self._error is not None:
            used = margin_used(self._error[at], K, S, sizes)
            shares = np.maximum(shares, shares / WORST_CASE_ALLOWANCE + used)
        if self._must_work_alone:
            alone = 1 / abs(1 + diagonal_of(G) * diagonal_of(K)).min(axis=-1)
            shares = np.maximum(shares, alone / (_ALONE_ALLOWANCE * self._design.ms))
        return np.asarray(shares)

    def noise(self, points: Floats) -> Floats:
        """Of each input, or none if there is no limit."""
        design = self._design
        if not design.noise_gains.any():
            return np.zeros((*points.shape[:-2], 0))
        at_inputs = sensitivity(self._controller(points, self._noisy) @ self._G[self._noisy])
        laws = abs(design.laws(points, self._noise_s)) ** 2 * self._noise_weights
        squares = abs(at_inputs @ design.mixing) ** 2 * laws[..., None, :] * design.noise_gains**2
        return np.asarray(np.sqrt(squares.sum(axis=(-1, -3)) + 1e-30))

    def scan_limits(self, points: Floats) -> Floats:
        """The sensitivity at half the scan rate, and ti, which a rig wants over half a period."""
        design = self._design
        gains = design.laws(points, 1e6 * self._s[-1:])[..., 0, :].real * self._alternating
        periods = np.array([scan.period for scan in design.scans])
        short = 0.51 * periods * np.exp(points[..., 1, :] - points[..., 0, :])
        return np.concatenate([np.maximum(-gains, 0) / (1 - 1 / design.ms), short], axis=-1)

    def excess(self, points: Floats) -> Floats:
        """The largest share of any limit; infinite where the loop is unstable."""
        shares = np.exp(self.logs(points, slice(None)).max(axis=-1))
        return np.where(self.is_stable(points), shares, np.inf)

    def worst_frequencies(self, point: Floats) -> Indices:
        peaks = self.peaks(point)
        blocks = np.pad(peaks, (0, -len(peaks) % _BLOCK)).reshape(-1, _BLOCK)
        return np.asarray(blocks.argmax(axis=1) + _BLOCK * np.arange(len(blocks)))

    def logs(self, points: Floats, at: Indices | slice) -> Floats:
        """The constraints, which are met at 0 and below."""
        shares = [self.peaks(points, at), self.noise(points), self.scan_limits(points)]
        return np.log(np.concatenate(shares, axis=-1) + 1e-30)

    def slopes(self, point: Floats, at: Indices) -> Floats:
        return ((self.logs(_nudged(point), at) - self.logs(point, at)) / _NUDGE).T


class LoadCost:
    """The mean over the inputs of log IAE, where IAE is all the outputs' after a unit load there.

    The logarithm makes a fast loop count as much as a slow one, whatever the units. IAE is the
    total variation of z, the error's integral. z is found on ever coarser grids, and its end is
    known: the integrals must cancel the load. So a creeping tail counts in full.
    Each point of overshoot that is left with a setpoint weight of 0 counts as 1 % of IAE.
    """

    def __init__(self, design: Design, slowest: float, fastest: float) -> None:
        self._design = design
        count = math.ceil(math.log(_LAST_SPAN / slowest / (_FIRST_SPAN / fastest), _ZOOM))
        horizons = _FIRST_SPAN / fastest * _ZOOM ** np.arange(count + 1.0)
        self._grids = [LaplaceGrid(horizon, _POINTS) for horizon in horizons]
        self._firsts = [0] + [_POINTS // _ZOOM] * count
        self._s = np.concatenate([grid.s for grid in self._grids])[:, None]
        self._G, self._lags = design.G(self._s[:, 0]), design.lags(self._s)
        self._driven = self._G @ design.mixing
        self._demands = design.signs[:, None] * np.linalg.inv(design.mixing)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The cost and its gradient. With Y = S G, a change dK changes Y by -Y dK Y."""
        design, count = self._design, len(self._grids)
        laws = design.laws(point, self._s)
        Y = sensitivity(self._driven * (laws * self._lags)[:, None]) @ self._G
        parts = zip(self._grids, np.split(Y / self._s[..., None], count), self._firsts, strict=True)
        pieces = [grid.step_response(values)[first:] for grid, values, first in parts]
        end = self._demands / np.exp(point[1])[:, None]
        z = np.concatenate([*pieces, [end]])
        moves = np.diff(z, axis=0, prepend=0.0)
        iae = (abs(moves).sum(axis=0) / design.sizes[:, None]).sum(axis=0)

        by_move = np.sign(moves) / design.sizes[:, None] / iae / len(iae)
        by_z = -np.diff(by_move, axis=0, append=0.0)
        # With a setpoint weight of 0, the response to a setpoint step is z times the integral gain.
        gains = design.mixing.T * (design.signs * np.exp(point[1]))[:, None]
        rises = (z * gains).sum(axis=2)
        excess = rises.max(axis=0) - 1
        overshoots = np.hypot(excess, _SMALL_OVERSHOOT)
        by_rise = excess / overshoots / len(iae)
        by_z[rises.argmax(axis=0), range(len(iae))] += by_rise[:, None] * gains
        blocks = np.split(by_z[:-1], np.cumsum([len(piece) for piece in pieces])[:-1])
        by_Y = np.concatenate(
            [
                grid.adjoint(np.pad(block, ((first, 0), (0, 0), (0, 0))))
                for grid, block, first in zip(self._grids, blocks, self._firsts, strict=True)
            ]
        )
        by_law = (
            -((Y @ design.mixing) * (by_Y @ Y.swapaxes(1, 2))).sum(axis=1) * self._lags / self._s
        )
        changes = design.laws(point + _NUDGE * np.eye(len(point))[..., None], self._s) - laws
        gradient = (changes * by_law).real.sum(axis=1) / _NUDGE
        gradient[1] += by_rise * (1 + excess) - (by_z[-1] * end).sum(axis=1)
        return float((np.log(iae) + overshoots).mean()), gradient
