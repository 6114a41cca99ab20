"""The moves that a tank's test is made of, and the guards on them. None relies on a model.

A command is given as a fraction: 0 is the safe end of the actuator's range, where the tank drains,
and 1 fills it fastest. So the same moves serve a pump at the inlet and a valve at the outlet.
A `lag` is the time in seconds from a command to its effect on the level, or 0 while it is unknown.
"""

import math
from dataclasses import dataclass, replace

from rigloop.identification.experiments.experiment import (
    SMOOTHING_SCANS,
    Aborted,
    Band,
    Experiment,
    LoopUnderTest,
    Script,
)

# Fractions of the span between the trips.
TOP = 0.85  # where a fill ends
_BOTTOM = 0.08  # where a drain ends
_TOO_HIGH = 0.95  # the test aborts here
_NEARLY_EMPTY = 0.07  # a drain may stall this far above the lowest level seen
# The smallest move that counts, the distance over which a rate is measured, and a short drain.
_MIN_MOVE, _STRIDE, _DIP = 0.004, 0.02, 0.04
_UPPER_TOP = 0.97  # the pump is throttled above this fraction of an upper tank's limit

DRAIN_TIMEOUT = 3.0  # time scales within which a draining level must start to fall
MOVE_SDS = 4.0  # a move must also be this many standard deviations of the noise
STALL_RATIO = 4.0  # a move has stalled when its rate falls by this factor


@dataclass
class Move:
    """The record of one fill or drain. `arrived` is False if it stalled before its target."""

    began: float
    origin: float  # the level that it started from
    highest: float
    distance: float = 0.0
    peak_rate: float = 0.0
    rate: float = 0.0  # over the last stride
    first_seen: float = 0.0  # seconds until the level was seen to move
    dead_time: float = 0.0  # that, less the time which so small a move takes
    arrived: bool = False
    throttled: bool = False  # whether the command was reduced to protect an upper tank


@dataclass(frozen=True, kw_only=True)
class TankSetup:
    """What the rig file and the user say of a tank.

    A fill ends at `top`. `setpoints` are those that the loop must be able to hold. `outlet` says
    that the actuator empties the tank. `upper` is an upper tank's level where it is measured, with
    its limit as the ceiling. `known_lag` is the `lag` that the file has, in seconds.
    """

    top: float
    top_was_given: bool = False
    setpoints: tuple[float, ...] = ()
    outlet: bool = False
    tanks: int = 1
    upper: LoopUnderTest | None = None
    known_lag: float = 0.0


class LevelMoves(Experiment):
    """`lowest` and `highest` are the levels that it has seen."""

    def __init__(self, tested: LoopUnderTest, setup: TankSetup) -> None:
        super().__init__([tested, setup.upper] if setup.upper else [tested])
        self.tested, self.setup = tested, setup
        self.top, self.outlet = setup.top, setup.outlet
        self.bottom = tested.floor + _BOTTOM * (self.top - tested.floor)
        self.middle = (self.top + self.bottom) / 2
        self.lowest, self.highest = math.inf, -math.inf
        self._filter_time = SMOOTHING_SCANS * self.period  # the length of the median filter

    @property
    def _level(self) -> float:
        return self.smooth[0]

    @property
    def _min_move(self) -> float:
        return max(_MIN_MOVE * self.tested.span, MOVE_SDS * self.noise[0])

    @property
    def _dip(self) -> float:
        return max(_DIP * self.tested.span, 3 * self._min_move)

    @property
    def _safe_end(self) -> str:
        return f"{self.tested.input} at its {'highest' if self.outlet else 'lowest'}"

    def _command(self, fraction: float) -> float:
        limits, travel = self.tested.limits, fraction * self.tested.travel
        return limits.high - travel if self.outlet else limits.low + travel

    def _at(self, fraction: float) -> str:
        return f"{self.tested.input} at {self._command(fraction):.4g}"

    def _ramp_time(self, fraction: float) -> float:
        return abs(self._command(fraction) - self.applied[0]) / self.tested.limits.rate

    def _set_band(self) -> None:
        """A level that is already too high may still fall, or rise a little."""
        too_high = self.top + (self.tested.ceiling - self.top) * (_TOO_HIGH - TOP) / (1 - TOP)
        inflow = "Shut any other inflow, or narrow the loop's output_limits"
        advice = f"{'Turn the feed down' if self.outlet else inflow}, or give a lower `top=`."
        self.bands = [
            Band(low=-math.inf, high=max(too_high, self._level + self._dip), advice=advice)
        ]

    def _scan(self, fraction: float, lag: float = 0.0) -> Script[None]:
        """Apply a command for one scan."""
        if upper := self.setup.upper:  # the command falls to 0 as the upper level nears its limit
            rate = max(self.trends[1].line(self._filter_time)[1], 0.0)
            ahead = self.smooth[1] + rate * (self._filter_time + lag + self._ramp_time(0) / 2)
            share = (upper.ceiling - ahead) / ((1 - _UPPER_TOP) * upper.span)
            fraction *= min(max(share, 0.0), 1.0)
        self.wanted[0] = self._command(fraction)
        yield
        self.lowest, self.highest = min(self.lowest, self._level), max(self.highest, self._level)

    def _pause(self, seconds: float) -> Script[None]:
        end = self.time + seconds + self._ramp_time(0.0)
        while self.time < end:
            yield from self._scan(0.0)

    def _move(
        self,
        fraction: float,
        target: float,
        timeout: float,
        *,
        lag: float = 0.0,
        patient: bool = False,
    ) -> Script[Move]:
        """Hold a command until the level is about to reach `target`, or stalls.

        The level must start to move within `timeout` seconds. It has stalled when its rate is far
        below the peak; or, if `patient`, far below the last stride's, which suits a widening tank.
        """
        move, min_move = Move(self.time, self._level, self._level), self._min_move
        sign, ramp = math.copysign(1.0, target - self._level), self._ramp_time(fraction)
        mark, marked_at = self._level, self.time
        stride, deadline = min_move, self.time + timeout + ramp
        while self.time < deadline:
            yield from self._scan(fraction, lag)
            level = self._level
            move.highest = max(move.highest, level)
            move.throttled |= self.wanted[0] != self._command(fraction)
            if not move.distance and sign * (level - mark) < 0:
                move.origin = mark = (mark + level) / 2  # it is still going the other way
                if self.outlet and 0 < fraction < 1 and level < self.bottom:
                    break  # or the tank would run dry
            if (travelled := sign * (level - mark)) >= stride:
                move.first_seen = move.first_seen or self.time - move.began
                move.distance = sign * (level - move.origin)
                move.rate = travelled / (self.time - marked_at)
                move.peak_rate = max(move.peak_rate, move.rate)
                move.dead_time = max(move.first_seen - min_move / move.peak_rate, self.period)
                stride = min(move.distance, max(_STRIDE * self.tested.span, 2 * min_move))
                mark, marked_at = level, self.time
                expected = stride / (move.rate if patient else move.peak_rate)
                deadline = self.time + STALL_RATIO * expected + self._filter_time
            # Stop early: dead time and the median filter let the level run on.
            overrun = move.rate * ((lag or move.dead_time) + ramp / 2 + self.period)
            if move.distance and sign * (level - target) + overrun >= 0:
                move.arrived = True
                break
        return move

    def _drain(self, depth: float, lag: float) -> Script[Move]:
        """Drain by `depth`, but not below the bottom. A level that does not fall ends the test."""
        tested, timeout = self.tested, DRAIN_TIMEOUT * self.time_scale
        self.stage = "draining"
        target = min(max(self._level - depth, self.bottom), self._level - self._min_move)
        first = None
        while True:
            empty = self.lowest + _NEARLY_EMPTY * tested.span + self._min_move
            fall = yield from self._move(0.0, target, timeout, lag=lag, patient=not self.outlet)
            first = first or fall
            # Against a feed, a valve at the outlet comes to rest well above the bottom.
            rests = self.outlet and fall.distance and self._level < self.middle
            if fall.arrived or self._level < empty or rests:
                return replace(first, rate=fall.rate)
            if not fall.distance:
                cause = "the feed has grown" if self.outlet else "the outlet is shut"
                raise Aborted(
                    f"{tested.output} has stayed at {self._level:.4g} for {timeout:.3g} s with "
                    f"{self._safe_end}. The sensor is stuck, or {cause}."
                )
