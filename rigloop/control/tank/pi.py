"""The feedback-linearising PI for the level of one tank, of any shape and with any actuator."""

import math
from typing import Literal

from rigloop.control.limits import UNLIMITED, Limits, require_positive, usable_step
from rigloop.control.response import Response
from rigloop.control.tank._demand import ActuatorCurve, FlowDemand, law_area, still_to_come
from rigloop.control.tank.model import TankModel

# An outlet valve has no effect on an empty tank. So the law takes the level above h0 to be at
# least this share of the setpoint's.
_LEAST_HEAD = 0.01


class TankLaw:
    """Asks for the rate v = ki I - kp h, and commands what makes the model's net flow A(h) v.

    For a plain tank, A is 1 and h is the measured level. For any other, h is the level that the
    model predicts for the time when a command takes effect.
    """

    def __init__(
        self, model: TankModel, response: Response, period: float, limits: Limits, *, exact: bool
    ) -> None:
        kp, ki = response.exact_gains(period) if exact else response.continuous_gains()
        self._demand, self._actuator = FlowDemand(kp, ki, response.wn), ActuatorCurve(model)
        self._model, self._period, self._limits = model, period, limits
        self._is_plain = model.is_plain
        self._sign = 1.0 if model.actuator == "inlet" else -1.0
        self._output = limits.clip(0.0)
        self._has_level = False
        self._level = 0.0
        self._level_ahead = 0.0  # the predicted level less the measured one
        self._actuator_level = 0.0  # the level, but no lower than _LEAST_HEAD allows

    def reset(self, setpoint: float, measurement: float, output: float) -> None:
        """Take over from `output` without a bump."""
        if math.isfinite(output):
            self._output = self._limits.clip(output)
        self._has_level = math.isfinite(measurement)
        self._level, self._level_ahead = measurement, 0.0
        if self._has_level and not self._is_plain:
            area = self._area(measurement, setpoint)
            supplied = self._actuator.is_supplied(self._actuator_level, self._output)
            self._demand.reset(self._net_flow_at(self._output), area, supplied=supplied)
        self.track(self._output)

    def update(self, setpoint: float, measurement: float, dt: float | None = None) -> float:
        """The next output, `dt` seconds after the last. A non-finite input holds the output."""
        if not math.isfinite(setpoint - measurement):
            return self._output
        if not self._has_level:
            self.reset(setpoint, measurement, self._output)
        dt = self._period if dt == self._period else usable_step(dt, self._period)
        level = measurement if self._is_plain else self._predict(setpoint, measurement, dt)
        net_flow = self._demand.update(setpoint - level, level - self._level, dt)
        self._level = level
        flow = self._sign * (net_flow + self._model.outflow(level))
        wanted = self._actuator.command(self._actuator_level, flow)
        output = self._limits.move(self._output, wanted, dt)
        if not math.isfinite(output + net_flow):
            self._has_level = False  # the numbers overflowed: hold, and start again next time
            return self._output
        self._output = output
        if output != wanted:
            self.track(output)
        return output

    def track(self, applied: float) -> None:
        """Say that `applied` went out in place of the last output."""
        if self._has_level and math.isfinite(applied):
            try:
                net_flow = self._net_flow_at(applied)
            except OverflowError:
                return
            if math.isfinite(net_flow):
                self._demand.track(net_flow)
                self._output = self._limits.clip(applied)

    def _net_flow_at(self, command: float) -> float:
        """The model's net flow without the feed, which is part of the demand's `loss`."""
        flow = self._actuator.flow(self._actuator_level, command)
        return self._sign * flow - self._model.outflow(self._level)

    def _predict(self, setpoint: float, measurement: float, dt: float) -> float:
        """The predicted level. It also gives the demand the area and the loss at that level."""
        model, demand = self._model, self._demand
        self._level_ahead = still_to_come(model, self._level_ahead, demand.possible_rate, dt)
        level = measurement + self._level_ahead
        area, net_flow = self._area(level, setpoint), demand.area * demand.rate + demand.loss
        demand.hurry(setpoint - level, model.area_at(setpoint) / area, dt)
        demand.observe(setpoint - level, level - self._level, net_flow, area, dt)
        return level

    def _area(self, level: float, setpoint: float) -> float:
        """The area that the law works with. It also brings `_actuator_level` up to date.

        While a command is held, the flows change with the level. To first order that adds
        -d(net flow)/dh period / 2 to the area. The addition is limited to the area itself.
        """
        model = self._model
        least = max(_LEAST_HEAD * (setpoint - model.h0), 1e-9 * (1 + abs(model.h0)))
        self._actuator_level = max(level, model.h0 + least)
        drive = model.inflow(self._output)
        slope = (model.a + drive * model.valve) / (2 * math.sqrt(self._actuator_level - model.h0))
        if model.droop and (flow := model.delivered(level, drive)):
            slope += model.droop / (2 * flow)
        area = law_area(model, level, setpoint)
        return area + min(self._period / 2 * slope, area)


class TankPI(TankLaw):
    """u = ki I - kp h + kl sqrt(h), with I the integral of r - h, through the model's pump curve.

    The square root cancels the outflow, so a step gives the asked `overshoot` (%) and
    `settling_time` (s, to 1 %) at every level. `gains` are "exact" for the sampling `period` (s),
    or the "published" continuous-time ones. Anti-windup sets the integral back to match the
    output that was applied.
    """

    def __init__(
        self,
        model: TankModel,
        *,
        settling_time: float,
        overshoot: float,
        period: float,
        limits: Limits = UNLIMITED,
        gains: Literal["exact", "published"] = "exact",
    ) -> None:
        require_positive(period=period)
        if not model.is_plain:
            raise ValueError("TankPI takes a model with a, b, u0, h0, gamma and delay alone")
        if gains not in ("exact", "published"):
            raise ValueError(f'gains must be "exact" or "published", not {gains!r}')
        response = Response(settling_time, overshoot)
        super().__init__(model, response, period, limits, exact=gains == "exact")
