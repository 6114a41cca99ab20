"""The parts that the laws for one tank and for a chain share."""

import math

from rigloop.control.tank.model import TankModel

# A negative demand for flow gives a command below u0, by the pump curve mirrored about u0 and
# scaled by this. The pump then stops even if u0 is set too high, with little integral windup.
_DEAD_ZONE_WEIGHT = 0.1
# The law's area is at least this share of the area at the setpoint. In the tip of a cone, the true
# area would leave no gain with which to overcome an error in the pump's threshold.
_LEAST_AREA = 0.1
# After a start, the level counts as moving once it has covered this share of the control error.
_FIRST_MOVE = 0.02


def law_area(model: TankModel, level: float, setpoint: float) -> float:
    return max(model.area_at(level), _LEAST_AREA * model.area_at(setpoint))


def still_to_come(model: TankModel, before: float, rate: float, dt: float) -> float:
    """The rise that the commands so far will yet cause: a Smith predictor with one state.

    It is the model's `rate` times delay + lag, through a first-order filter. The filter's time
    constant makes it exact for a lag, and for a delay while the rate changes steadily.
    """
    if not (late := model.delay + model.lag):
        return 0.0
    time_constant = late - model.delay**2 / (2 * late)
    return rate * late + (before - rate * late) * math.exp(-dt / time_constant)


class FlowDemand:
    """The PI on the level, as a net flow: area * rate + loss.

    `rate` = ki I - kp h is the wanted dh/dt. `loss` is the flow that the model lacks, such as an
    unmeasured feed. Were it left in the integral, it would be multiplied by an area that changes
    with the level. An observer with the gain `wn` moves it out, and leaves the sum unchanged.
    """

    __slots__ = ("_ki", "_kp", "_moved", "_wn", "area", "loss", "rate")

    def __init__(self, kp: float, ki: float, wn: float) -> None:
        self._kp, self._ki, self._wn = kp, ki, wn
        self.rate = self.loss = 0.0
        self.area = 1.0
        self._moved: float | None = None  # the level's move since a start, while the observer waits

    def reset(self, net_flow: float, area: float, *, supplied: bool) -> None:
        """Take the level to be at rest, so that all of `net_flow` is loss.

        A tank that is not `supplied` may be empty. Its level then rests because it is on the
        floor, which says nothing about the loss, so the observer waits until the level moves.
        """
        self.loss, self.area, self._moved = net_flow * supplied, area, None if supplied else 0.0
        self.track(net_flow)

    def update(self, error: float, rise: float, dt: float) -> float:
        """The wanted net flow, after the level rose by `rise` in the last `dt` seconds."""
        self.rate += self._ki * dt * error - self._kp * rise
        return self.area * self.rate + self.loss

    def observe(self, error: float, rise: float, net_flow: float, area: float, dt: float) -> None:
        """Correct `loss` by how far `rise` differs from what the model's `net_flow` would give."""
        unexplained = (net_flow - self.loss) * dt - area * rise
        shift = unexplained * self._wn / (1 + self._wn * dt)
        if self._moved is not None:
            shift, self._moved = 0.0, self._moved + rise
            if abs(self._moved) >= _FIRST_MOVE * abs(error):
                self._moved = None
        self.loss += shift
        self.rate -= shift / area
        self.area = area

    @property
    def possible_rate(self) -> float:
        """`rate`, but no fall while the tank may be empty."""
        return self.rate if self._moved is None else max(self.rate, 0.0)

    def hurry(self, error: float, widening: float, dt: float) -> None:
        """At a start, until the supply matches the drain, integrate `widening` times faster.

        The tip of an empty cone would otherwise wait minutes for its first water.
        """
        if self._moved is not None and self.rate < 0 < error and widening > 1:
            self.rate = min(self.rate + (widening - 1) * self._ki * dt * error, 0.0)

    def track(self, net_flow: float) -> None:
        self.rate = (net_flow - self.loss) / self.area


class ActuatorCurve:
    """The actuator's flow for a command, continued below its threshold: see _DEAD_ZONE_WEIGHT."""

    __slots__ = ("_is_direct", "_leak", "_model", "_threshold")

    def __init__(self, model: TankModel) -> None:
        self._model, self._threshold = model, model.command_for(0.0)
        self._leak = model.inflow(self._threshold)  # above 0 if a valve does not shut tight
        self._is_direct = not (model.valve or model.droop)  # the flow is the drive, at any level

    def flow(self, level: float, command: float) -> float:
        model = self._model
        threshold = self._threshold_at(level) if model.droop else self._threshold
        if command >= threshold:
            drive = model.inflow(command)
            return drive if self._is_direct else model.delivered(level, drive)
        least = self._leak and model.delivered(level, self._leak)
        mirrored = model.delivered(level, model.inflow(2 * threshold - command))
        return least - _DEAD_ZONE_WEIGHT * (mirrored - least)

    def command(self, level: float, flow: float) -> float:
        """The inverse of `flow`."""
        model = self._model
        least = self._leak and model.delivered(level, self._leak)
        try:
            if flow >= least:
                return model.command_for(flow if self._is_direct else model.drive_for(level, flow))
            threshold = self._threshold_at(level) if model.droop else self._threshold
            mirrored = least + (least - flow) / _DEAD_ZONE_WEIGHT
            return 2 * threshold - model.command_for(model.drive_for(level, mirrored))
        except OverflowError:
            return math.copysign(math.inf, flow - least)

    def is_supplied(self, level: float, command: float) -> bool:
        """Whether more than a leak flows into the tank. An outlet's feed is taken to run."""
        return self._model.actuator == "outlet" or command > self._threshold_at(level)

    def _threshold_at(self, level: float) -> float:
        """A pump with droop needs a higher command to deliver against a higher level."""
        return self._model.command_for(self._model.drive_for(level, 0.0))
