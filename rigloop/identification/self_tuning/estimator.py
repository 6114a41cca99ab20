"""Estimates a tank's a and b online, from only the windows of data that identify them."""

import math
from collections import deque
from dataclasses import replace
from statistics import pvariance
from typing import NamedTuple

from rigloop.control.tank.model import TankModel
from rigloop.identification.self_tuning._freeze import FreezeDetector
from rigloop.identification.self_tuning._windows import BLOCKS, Window, WindowBuilder
from rigloop.identification.self_tuning.identifiability import TankScales, WindowSelector
from rigloop.identification.self_tuning.known_levels import NEAR, Ranges, covers, joined
from rigloop.identification.self_tuning.rls import TankRls
from rigloop.identification.self_tuning.window_fit import Lag, OverScans, WindowFit

_MAX_GAP = 2.5  # scans without a reading that are bridged
_MAX_STEP = 4.5  # blocks; missed scans do no harm while the command is known
_HELD_OUTPUT = 0.05  # of the pump's full flow: the largest change that is allowed during a gap

# Forgetting factors, applied once for each window that identifies the parameter.
_FORGETTING_BALANCE = 0.5
_FORGETTING_B = 0.8
# A window is an outlier if it differs from the estimate by more than both of these.
_OUTLIER_SDS = 4.0  # standard deviations
_OUTLIER_FRACTION = 0.03  # of b
_AGREEING_SDS = 2.0  # takes the place of _OUTLIER_SDS at levels that are new
_OUTLIERS_TO_RESET = 4  # in a row, which takes more than one setpoint step


class Estimate(NamedTuple):
    """a and b with their standard deviations.

    `b_identified` is True if the latest window identified b, and not only the ratio of a to b.
    `levels` are those of the windows that b comes from, or None if they are not recorded.
    """

    a: float
    b: float
    a_sd: float
    b_sd: float
    b_identified: bool = False
    levels: Ranges | None = None


class TankEstimator:
    """Call `update` every scan. `estimate` is replaced each time that a window is used.

    `model` is the prior. The standard deviations of its a and b are `prior_sd` times their values.
    The rest of it is taken as exact.
    """

    def __init__(self, model: TankModel, scales: TankScales, *, prior_sd: float = 1.0) -> None:
        self._model = model
        self._scales = scales
        self._full_flow = model.inflow(scales.full_command)
        min_a = 0.1 * self._full_flow / math.sqrt(scales.span)
        self._max_a_sd = prior_sd * (max(model.a, min_a) or model.b)
        self._max_b_sd = prior_sd * model.b
        scans = max(round(scales.settling_time / BLOCKS / scales.period), 1)
        self._block_time = scans * scales.period
        self._max_gap = _MAX_GAP * scales.period
        # A fault is reported late, so a window is used only after this time without one.
        self._hold_back = max(self._block_time * BLOCKS / 2, scales.notice_time)
        self._time = self._gap = self._command = 0.0
        self._freeze = FreezeDetector(scales.settling_time / scales.period)
        self._run: tuple[WindowBuilder, WindowSelector] | None = None
        self._fitting: OverScans[None] | None = None
        self._pending: deque[tuple[float, WindowFit]] = deque()  # by due time
        self._outliers: list[WindowFit] = []
        guess = TankRls(model.a, 0.0, self._max_a_sd**-2, model.b, self._max_b_sd**-2)
        self.resume(guess, Lag())
        self.has_estimate = False

    def resume(self, rls: TankRls, lag: Lag, levels: Ranges = ()) -> None:
        """Continue from the state of another estimator of the same tank."""
        self.rls, self.lag, self.levels = replace(rls), lag, levels
        self.has_estimate = True
        self._publish(b_identified=False)

    def interrupt(self) -> None:
        """Discard the data that is not yet used, because a fault may have affected it."""
        self._pending.clear()
        self._run = self._fitting = None

    def update(
        self, dt: float, level: float | None, command: float | None, setpoint: float | None
    ) -> None:
        """`command` was applied for the `dt` seconds before `level`. Each is None if unknown.

        `setpoint` is None unless the loop is closed.
        """
        self._time += dt
        if level is None or command is None or not math.isfinite(level + command):
            self._gap += dt
            # A reading that repeated just before it was lost may already have been frozen.
            if self._gap > self._max_gap or self._freeze.repeats:
                self.interrupt()
            return
        if self._gap:
            dt, self._gap = dt + self._gap, 0.0
            change = abs(self._model.inflow(command) - self._model.inflow(self._command))
            if change > _HELD_OUTPUT * self._full_flow:  # the time of the change is unknown
                self.interrupt()
        self._command = command
        if self._freeze.update(level) or dt > _MAX_STEP * self._block_time:
            self.interrupt()
            return
        if self._run is None:
            self._run = (
                WindowBuilder(self._model, self._block_time, self._scales.span),
                WindowSelector(self._model, self._scales),
            )
        builder, selector = self._run
        if window := builder.add(dt, level, command, setpoint):
            self._fitting = self._fit(selector, window, due=self._time + self._hold_back)
        if self._fitting:
            next(self._fitting, None)
        if self._pending and self._pending[0][0] <= self._time:
            self._apply(self._pending.popleft()[1])

    def _fit(self, selector: WindowSelector, window: Window, due: float) -> OverScans[None]:
        """It takes up to ten scans, and windows end at least sixteen apart."""
        lag = Lag(self.lag.time, _FORGETTING_B * self.lag.weight)
        if fit := (yield from selector.select(window, self.rls, lag)):
            self._pending.append((due, fit))
        self._fitting = None

    def _apply(self, fit: WindowFit) -> None:
        if fit.lag is None:
            self._update_rls(fit, learn_b=False)
        else:
            self.lag = fit.lag
            self._update_b(fit)
        self.has_estimate = True
        self._publish(b_identified=fit.lag is not None and not self._outliers)

    def _update_b(self, fit: WindowFit) -> None:
        """Ignore a single outlier. Several in a row mean that the pump has changed.

        At new levels, a window that disagrees may show another area, so b starts afresh there.
        """
        rls, middle = self.rls, sum(fit.levels) / 2
        is_new = self.levels and not covers(self.levels, middle, middle, 0.0)
        noise = (_AGREEING_SDS if is_new else _OUTLIER_SDS) * math.hypot(fit.own.b_sd, rls.b_sd)
        agrees = abs(fit.own.b - rls.b) <= max(noise, _OUTLIER_FRACTION * rls.b)
        fits = [fit] if agrees or is_new else [*self._outliers, fit]
        if not agrees:
            if not is_new and len(fits) < _OUTLIERS_TO_RESET:
                self._outliers = fits
                return
            rls.forget_b(0.0, self._max_b_sd)
            self.levels = ()
        self._outliers = []
        # Windows that also disagree with each other must not give a precise estimate.
        spread = pvariance([each.own.b for each in fits]) if len(fits) > 1 else 0.0
        for each in fits:
            own = each.own.weighted(1 / (1 + spread * each.own.b_weight))
            self._update_rls(each._replace(own=own), learn_b=True)

    def _update_rls(self, fit: WindowFit, *, learn_b: bool) -> None:
        rls, own = self.rls, fit.own
        # An outdated flow balance would bias b, so one window that contradicts it resets it.
        b = rls.b + (own.b - rls.b) * own.b_weight / (own.b_weight + rls.b_weight)
        noise = math.sqrt(1 / rls.balance_weight + 1 / own.balance_weight)
        outlet_changed = abs(rls.a_given(b) - own.a_given(b)) > _OUTLIER_SDS * noise
        rls.forget_balance(0.0 if outlet_changed else _FORGETTING_BALANCE, self._max_a_sd)
        if learn_b:
            rls.forget_b(_FORGETTING_B, self._max_b_sd)
            self.levels = joined(self.levels, fit.levels, NEAR * self._scales.span)
        rls.add(own, learn_b=learn_b)

    def _publish(self, *, b_identified: bool) -> None:
        rls = self.rls
        a = max(rls.a, 0.0)
        self.estimate = Estimate(a, rls.b, rls.a_sd, rls.b_sd, b_identified, self.levels)
