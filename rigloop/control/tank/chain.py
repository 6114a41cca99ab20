"""Exact feedback linearisation of two tanks in a chain, for the lower level."""

import math

from rigloop.control.limits import Limits, usable_step
from rigloop.control.response import Response
from rigloop.control.tank._demand import ActuatorCurve, FlowDemand, law_area, still_to_come
from rigloop.control.tank.model import TankModel

# The bounds of the third pole, in multiples of wn. A faster pole rejects more of the model's error.
_FASTEST_THIRD_POLE, _SLOWEST_THIRD_POLE = 5.0, 1.0
# The phase, in rad, that the delays may cost at the crossover. That is near the sum of the poles.
_MOST_PHASE_LAG = 0.5


def longest_dead_time(response: Response) -> float:
    """The sum of delays and lags, in seconds, up to which a chain can give this response."""
    return _MOST_PHASE_LAG / ((_SLOWEST_THIRD_POLE + 2 * response.zeta) * response.wn)


def chain_gains(
    response: Response, period: float, dead_time: float
) -> tuple[float, float, float, float]:
    """(kd, kp, ki, kr) of h'' = kd (ki I - kp h + kr r - h'), for a sampled double integrator.

    With D = z - 1 and T the period, the poles are the roots of D^3 + (K + P/2 + Q/2) D^2 +
    (P + 3Q/2) D + Q, where K = kd T, P = K kp T and Q = K ki T^2. Two are the asked pair. The zero
    that kr makes cancels the third, so a setpoint step gives the asked response itself.
    """
    fastest = _MOST_PHASE_LAG / dead_time - 2 * response.zeta * response.wn
    third = min(max(fastest, _SLOWEST_THIRD_POLE * response.wn), _FASTEST_THIRD_POLE * response.wn)
    pair, real = 1 - response.sampled_pole(period), -math.expm1(-third * period)
    q = abs(pair) ** 2 * real
    p = abs(pair) ** 2 + 2 * pair.real * real - 1.5 * q
    k = 2 * pair.real + real - (p + q) / 2
    ki = q / (k * period**2)
    return k / period, p / (k * period), ki, ki * period * (1 - real) / real


class ChainLaw:
    """Chooses the flow between the tanks for the next scan, and commands what gives that flow.

    The step from a flow to an upper level is a square, so nothing is singular at an empty tank.
    The upper level stays under `ceiling`. If that level is not measured, its start is not known,
    so it is simulated twice. The control uses a simulation that starts at the steady level. The
    limit uses one that starts at the ceiling, which is the worst case.

    It works on the levels that the model predicts for the time when a command takes effect.
    """

    def __init__(
        self,
        model: TankModel,
        response: Response,
        period: float,
        limits: Limits,
        *,
        ceiling: float,
    ) -> None:
        assert model.upper
        dead_time = model.delay + model.lag + period / 2
        self._kd, kp, ki, self._kr = chain_gains(response, period, dead_time)
        self._demand, self._pump = FlowDemand(kp, ki, response.wn), ActuatorCurve(model)
        self._model, self._tank, self._period, self._limits = model, model.upper, period, limits
        self._wn, self._ceiling = response.wn, ceiling
        self._output = limits.clip(0.0)
        self._setpoint = self._level = self._upper = self._highest = 0.0
        self._upper_loss = 0.0  # the flow that the upper tank's model lacks
        self._upper_ahead = self._level_ahead = 0.0  # the predicted levels less the measured ones

    def reset(
        self, setpoint: float, measurement: float, output: float, upper: float | None
    ) -> None:
        """Take over from `output` without a bump. `upper` is None where it is not measured."""
        model, tank = self._model, self._tank
        self._setpoint, self._level, self._output = setpoint, measurement, self._limits.clip(output)
        drive = model.inflow(self._output)
        self._upper = min(tank.level_for(drive), self._ceiling) if upper is None else upper
        self._highest, self._upper_loss = self._ceiling, 0.0
        self._upper_ahead = self._level_ahead = 0.0
        supplied = self._pump.is_supplied(measurement, output)
        self._demand.reset(
            self._net_flow(), law_area(model, measurement, setpoint), supplied=supplied
        )
        self.track(self._output)

    def update(self, setpoint: float, measurement: float, dt: float, upper: float | None) -> float:
        model, tank, demand, period = self._model, self._tank, self._demand, self._period
        dt, net_flow = usable_step(dt, period), self._net_flow()
        most = self._follow_upper(upper, dt)
        rate = (net_flow - demand.loss) / demand.area
        self._level_ahead = still_to_come(self._model, self._level_ahead, rate, dt)
        measurement += self._level_ahead
        rise, self._level = measurement - self._level, measurement
        demand.rate += self._kr * (setpoint - self._setpoint)
        self._setpoint, area = setpoint, law_area(model, measurement, setpoint)
        net_flow = (net_flow + self._net_flow()) / 2
        demand.observe(setpoint - measurement, rise, net_flow, area, dt)
        shortfall = demand.update(setpoint - measurement, rise, dt) - self._net_flow()
        following = self._coasting_flow() + self._kd * period * shortfall
        filling = tank.area * (self._signed_level(following) - self._upper) / period
        drive = filling + (tank.outflow(self._upper) + following) / 2 + self._upper_loss
        wanted = self._pump.command(measurement, min(drive, most))
        self._output = self._limits.move(self._output, wanted, dt)
        if self._output != wanted or drive > most:
            self.track(self._output)
        return self._output

    def track(self, applied: float) -> None:
        """Anti-windup: `applied` went out in place of the last output."""
        tank, period = self._tank, self._period
        self._output = self._limits.clip(applied)
        drive = self._pump.flow(self._level, applied) - self._upper_loss
        # The balance in `update`, solved for the flow f: square f |f| + f / 2 = known.
        square = tank.area / (period * tank.a**2)
        known = drive - tank.outflow(self._upper) / 2 + tank.area * (self._upper - tank.h0) / period
        following = 4 * known / (1 + math.sqrt(1 + 16 * square * abs(known)))
        shortfall = (following - self._coasting_flow()) / (self._kd * period)
        self._demand.track(self._net_flow() + shortfall)

    def _follow_upper(self, measured: float | None, dt: float) -> float:
        """Bring the upper level up to date. Returns the most drive that keeps it in its limit."""
        tank, drive = self._tank, self._model.inflow(self._output)
        if measured is None:
            self._upper = tank.step(self._upper, drive, dt)[0]
            self._highest = tank.step(self._highest, drive, dt)[0]
            # Fill at most twice as fast as a steady output would, in case upper_area is wrong.
            filling = 2 * (tank.outflow(self._ceiling) - tank.outflow(self._highest))
        else:
            net_flow = drive - tank.outflow(self._upper) - self._upper_loss
            self._upper_ahead = still_to_come(
                self._model, self._upper_ahead, net_flow / tank.area, dt
            )
            level = measured + self._upper_ahead
            net_flow -= (tank.outflow(level) - tank.outflow(self._upper)) / 2
            unexplained = net_flow * dt - tank.area * (level - self._upper)
            self._upper_loss += unexplained * self._wn / (1 + self._wn * dt)
            self._upper = self._highest = level
            filling = tank.area * self._kd / 2 * (self._ceiling - level)
        if filling > 0 and self._limits.rate < math.inf:
            # While a rate limit r brings the filling flow f to 0, the tank still gains the volume
            # f^2 / (2 r). Keep f so small that twice this volume fits under the ceiling.
            slower = self._model.inflow(self._output + self._limits.rate * self._period)
            room = tank.area * max(self._ceiling - self._highest, 0.0)
            filling = min(filling, math.sqrt((slower - drive) / self._period * room) or filling)
        return tank.outflow(self._highest) + self._upper_loss + filling

    def _net_flow(self) -> float:
        return self._tank.outflow(self._upper) - self._model.outflow(self._level)

    def _coasting_flow(self) -> float:
        """The flow between the tanks, one period on, at which the lower level keeps its rate."""
        model, demand = self._model, self._demand
        rate = (self._net_flow() - demand.loss) / demand.area
        level = self._level + rate * self._period
        return law_area(model, level, self._setpoint) * rate + demand.loss + model.outflow(level)

    def _signed_level(self, flow: float) -> float:
        """The upper level that gives `flow`, mirrored about h0 for a negative one."""
        return self._tank.h0 + flow * abs(flow) / self._tank.a**2
