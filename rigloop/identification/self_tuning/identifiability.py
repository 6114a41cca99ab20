"""Decides which parameters a window of data can identify: a and b, only a, or none."""

from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean

from rigloop.control.limits import require_positive
from rigloop.control.tank.model import TankModel
from rigloop.identification.self_tuning._windows import BLOCKS, Window
from rigloop.identification.self_tuning.rls import TankRls
from rigloop.identification.self_tuning.window_fit import (
    Lag,
    OverScans,
    WindowFit,
    fit_a,
    fit_a_and_b,
)

# Shares of the sensor's span.
_EDGE = 0.02  # this close to the outlet or to the ends of the range, the model does not hold
_MIN_MOVE = 0.001  # the smallest move of the level that counts
_MIN_STEP = 0.005  # the smallest step of the setpoint that counts
# Standard deviations of a block's level.
_MOVE_SDS = 7.0  # a smaller move or step may be noise
_AT_SETPOINT_SDS = 3.0  # a level that is this close has reached its setpoint

_SETTLING_WINDOWS = 2  # after a move that gave no fit, this many quiet windows are still used
_STEADY_WINDOWS = 5  # of a steady pump, to show a slow change of the outlet
_STEADY_FRACTION = 0.01  # of a: the smallest such change
_MIN_OUTPUT_STEP = 0.02  # of the pump's full flow: the smallest step in manual that counts
_MIN_BLOCKS = 12  # of a window, that must be left for a fit
_STALL_BLOCKS = 6  # long enough to tell a stall from the top of an overshoot
_STALL_FRACTION = 0.1  # of the control error: a level that moves less has stalled
_MAX_B_SD = 0.15  # of b: a window with a larger standard deviation identifies only a


@dataclass(frozen=True, slots=True)
class TankScales:
    """A loop's time scale (s) and ranges. `low` and `high` are the level sensor's.

    A fault may be reported up to `notice_time` seconds after it began.
    """

    settling_time: float
    period: float
    low: float
    high: float
    full_command: float
    notice_time: float = 0.0

    def __post_init__(self) -> None:
        require_positive(settling_time=self.settling_time, period=self.period, span=self.span)

    @property
    def span(self) -> float:
        return self.high - self.low


class WindowSelector:
    """Selects and fits the informative windows of one unbroken run of scans."""

    def __init__(self, guess: TankModel, scales: TankScales) -> None:
        self._span = span = scales.span
        self._floor = max(scales.low, guess.h0) + _EDGE * span
        self._ceiling = scales.high - _EDGE * span
        self._min_output_step = _MIN_OUTPUT_STEP * guess.inflow(scales.full_command) / guess.b
        self._steady: deque[float] = deque(maxlen=_STEADY_WINDOWS)
        self._setpoints: list[float] = []  # the last window's setpoints
        self._unsettled = 0

    def select(self, window: Window, current: TankRls, lag: Lag) -> OverScans[WindowFit | None]:
        """The fit of `window`, or None if it identifies nothing.

        a and b need a level that moves because of an external excitation. a alone needs a drain
        with the pump off, or a level held at its setpoint.
        """
        unsettled, self._unsettled = self._unsettled, max(self._unsettled - 1, 0)
        noise, levels = window.noise, window.levels
        min_move = max(_MOVE_SDS * noise, _MIN_MOVE * self._span)
        moved = max(levels) - min(levels) > min_move
        excited = self._is_excited(window, noise)
        holds = self._holds_setpoint(window, noise)
        drifted = self._has_drifted(window if holds else None, current)
        # A constant reading may come from a stuck sensor. Use it only just after a move, or if
        # it shows a slow drift.
        if not (moved or unsettled or drifted):
            return None
        yield
        if not (usable := self._unconstrained_part(window, noise)):
            return None
        yield
        fit = (yield from fit_a_and_b(usable, lag, noise)) if moved and excited else None
        if not (fit and fit.own.b_weight > 0 and fit.own.b_sd < _MAX_B_SD * fit.own.b):
            yield
            falls = levels[0] - levels[-1] > 2 * min_move
            drains = falls and not any(block.pump for block in usable.blocks)
            fit = fit_a(usable.rows(lag.time), current.b) if drains or holds else None
        if fit or moved:
            self._unsettled = 0 if fit else _SETTLING_WINDOWS
        return fit

    def _holds_setpoint(self, window: Window, noise: float) -> bool:
        """Whether the window ends at a constant setpoint, which proves that the pump works."""
        setpoint = window.blocks[-1].setpoint
        if setpoint is None or setpoint != window.blocks[0].setpoint:
            return False
        error = abs(fmean(window.levels[-BLOCKS // 4 :]) - setpoint)
        return error < max(_AT_SETPOINT_SDS * noise, _MIN_MOVE * self._span)

    def _has_drifted(self, holding: Window | None, current: TankRls) -> bool:
        """Whether the pump has long been steady at a flow that the estimate does not explain.

        With a stuck sensor the integral action would move the pump. So a steady pump means a real
        change of the outlet, too slow to show within one window.
        """
        steady = self._steady
        if holding is None:
            steady.clear()
            return False
        first, last = holding.blocks[0], holding.blocks[-1]
        drained = last.drained - first.drained
        outflow = current.b * (last.pumped - first.pumped) - (last.level - first.level)
        steady.append(outflow / drained if drained else 0.0)
        if len(steady) < _STEADY_WINDOWS or max(steady) >= (1 + 2 * _STEADY_FRACTION) * min(steady):
            return False
        return abs(fmean(steady) - current.a) > _STEADY_FRACTION * current.a

    def _unconstrained_part(self, window: Window, noise: float) -> Window | None:
        """The longest part with the level neither at a limit nor stalled. None if too short."""
        blocks, levels = window.blocks, window.levels
        excluded = {n for n, level in enumerate(levels) if not self._floor < level < self._ceiling}
        errors = [0.0 if b.setpoint is None else abs(b.setpoint - b.level) for b in blocks]
        min_error = max(2 * _MOVE_SDS * noise, _MIN_STEP * self._span)
        for start in range(BLOCKS - _STALL_BLOCKS + 1):
            end = start + _STALL_BLOCKS
            error, part = min(errors[start:end]), levels[start:end]
            # A level that stands still far from its setpoint: an overflow, or a stuck sensor.
            if error > min_error and max(part) - min(part) < _STALL_FRACTION * error:
                excluded.update(range(start, end))
        gaps = pairwise([-1, *sorted(excluded), BLOCKS])
        before, end = max(gaps, key=lambda gap: gap[1] - gap[0])
        # Also drop the neighbours of excluded blocks, which may be partly affected.
        blocks = blocks[before + 1 + (before >= 0) : max(end - (end < BLOCKS), 0)]
        return replace(window, blocks=blocks) if len(blocks) >= _MIN_BLOCKS else None

    def _is_excited(self, window: Window, noise: float) -> bool:
        """Whether the setpoint, or the output in manual, was stepped.

        In closed loop, the response to noise or to a disturbance does not identify b.
        """
        blocks, earlier = window.blocks, self._setpoints
        # In manual the level replaces the setpoint, so a switch to auto can count as a step.
        self._setpoints = [b.level if b.setpoint is None else b.setpoint for b in blocks]
        if not earlier:
            self._setpoints.append(blocks[0].level)
        if all(block.setpoint is None for block in blocks):
            pumps = [block.pump for block in blocks]
            return max(pumps) - min(pumps) > self._min_output_step
        setpoints = earlier + self._setpoints
        return max(setpoints) - min(setpoints) > max(_MOVE_SDS * noise, _MIN_STEP * self._span)
