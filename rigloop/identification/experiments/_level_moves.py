"""The moves that a tank's test is made of, and the guards on them. None relies on a model.

A command is given as a fraction: 0 is the safe end of the actuator's range, where the tank drains,
and 1 fills it fastest. So the same moves serve a pump at the inlet and a valve at the outlet.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from rigloop.identification.experiments.experiment import (
    SMOOTHING_SCANS,
    Aborted,
    Experiment,
    LoopUnderTest,
    Script,
)

# Fractions of the span between the trips.
TOP = 0.85  # where a fill ends
_BOTTOM = 0.08  # where a drain ends
_TOO_HIGH = 0.95  # the test aborts here
_NEARLY_EMPTY = 0.07
# The smallest move that counts, the distance over which a rate is measured, and a short drain.
_MIN_MOVE, _STRIDE, _DIP = 0.004, 0.02, 0.04
_UPPER_TOP = 0.97  # of an upper tank's span up to its limit

DRAIN_TIMEOUT = 3.0  # time scales
_MOVE_SDS = 4.0  # standard deviations of one reading
STALL_RATIO = 4.0  # a move has stalled when its rate falls by this factor


@dataclass
class Move:
    """The record of one fill or drain. `arrived` is False if it stalled before its target."""

    began: float
    origin: float  # the level that it started from
    distance: float = 0.0
    peak_rate: float = 0.0
    rate: float = 0.0  # over the last stride
    first_seen: float = 0.0  # seconds until the level was seen to move
    dead_time: float = 0.0  # that, less the time which so small a move takes
    arrived: bool = False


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
        top, upper = setup.top, setup.upper
        super().__init__([tested, upper] if upper else [tested])
        self.tested, self.setup = tested, setup
        self.top, self.outlet, self.upper = top, setup.outlet, upper
        self.bottom = tested.floor + _BOTTOM * (top - tested.floor)
        self.lowest, self.highest = math.inf, -math.inf
        self._peak = -math.inf  # the highest level since it was last set
        self._goes_on_to = -math.inf  # a fill is known to be safe up to this level
        self._upper_was_full = False
        self._too_high = top + (tested.ceiling - top) * (_TOO_HIGH - TOP) / (1 - TOP)
        self._filter_time = SMOOTHING_SCANS * self.period  # the length of the median filter
        self._lag = 0.0  # from a command to its effect on the level
        self._trace: list[tuple[float, float, float]] = []  # each scan's time, command and reading
        self._tracing = setup.tanks == 1 and not setup.outlet  # to look for a second tank
        self._upper_levels: list[float] = []  # the latest few

    @property
    def _level(self) -> float:
        return self.smooth[0]

    @property
    def _min_move(self) -> float:
        return max(_MIN_MOVE * self.tested.span, _MOVE_SDS * self.noise[0])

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

    def _scan(self, fraction: float) -> Script[None]:
        """Apply a command for one scan, and check the levels."""
        self.wanted[0] = self._command(fraction * self._upper_allows())
        time, reading = self.time, self.readings[0]
        yield
        if self._tracing:
            self._trace.append((time, self.applied[0], reading))
        tested, level = self.tested, self._level
        self.lowest, self.highest = min(self.lowest, level), max(self.highest, level)
        self._peak = max(self._peak, level)
        if level > max(self._too_high, self.lowest + self._dip):
            cure = (
                "Turn the feed down, or give a lower --top."
                if self.outlet
                else "Shut any other inflow, or narrow the loop's output_limits, or give a lower "
                "--top."
            )
            raise Aborted(
                f"{tested.output} reached {level:.4g}, too near {tested.ceiling:g}. {cure}"
            )

    def _upper_allows(self) -> float:
        """The share of the command that keeps an upper tank under its limit."""
        if self.upper is None:
            return 1.0
        levels = self._upper_levels = [*self._upper_levels[-SMOOTHING_SCANS:], self.smooth[1]]
        rate = max(levels[-1] - levels[0], 0.0) / self._filter_time
        top = self.upper.floor + _UPPER_TOP * self.upper.span
        ahead = levels[-1] + rate * (self._filter_time + self._lag + self._ramp_time(0) / 2)
        self._upper_was_full |= ahead > top
        # Proportional, and 0 at the limit.
        return min(max((self.upper.ceiling - ahead) / (self.upper.ceiling - top), 0.0), 1.0)

    def _hold(self, fraction: float, seconds: float) -> Script[None]:
        end = self.time + seconds + self._ramp_time(fraction)
        while self.time < end:
            yield from self._scan(fraction)

    def _follow(self, fractions: Iterable[float]) -> Script[bool]:
        """One command a scan. Returns False if the level came near the top or the bottom."""
        for fraction in fractions:
            yield from self._scan(fraction)
            if not self.bottom + self._dip < self._level < self.top - self._dip:
                return False
        return True

    def _move(
        self, fraction: float, target: float, timeout: float, *, patient: bool = False
    ) -> Script[Move]:
        """Hold a command until the level is about to reach `target`, or stalls.

        The level must start to move within `timeout` seconds. It has stalled when its rate is far
        below the peak; or, if `patient`, far below the last stride's, which suits a widening tank.
        """
        tested, move, min_move = self.tested, Move(self.time, self._level), self._min_move
        sign, ramp = math.copysign(1.0, target - self._level), self._ramp_time(fraction)
        marked_at = self.time
        mark = self._level
        stride, deadline = min_move, self.time + timeout + ramp
        while self.time < deadline:
            yield from self._scan(fraction)
            level = self._level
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
                stride = min(move.distance, max(_STRIDE * tested.span, 2 * min_move))
                mark, marked_at = level, self.time
                expected = stride / (move.rate if patient else move.peak_rate)
                deadline = self.time + STALL_RATIO * expected + self._filter_time
            # Stop early: dead time and the median filter let the level run on.
            overrun = move.rate * ((self._lag or move.dead_time) + ramp / 2 + self.period)
            known_safe = sign > 0 and level < self._goes_on_to
            if move.distance and sign * (level - target) + overrun >= 0 and not known_safe:
                move.arrived = True
                break
        return move

    def _drain(self, depth: float = math.inf) -> Script[Move]:
        """Drain by `depth`, or to the bottom. A level that does not fall ends the test."""
        tested, timeout = self.tested, DRAIN_TIMEOUT * self.time_scale
        self.stage = "draining"
        target = min(max(self._level - depth, self.bottom), self._level - self._min_move)
        first = None
        while True:
            empty = self.lowest + _NEARLY_EMPTY * tested.span + self._min_move
            fall = yield from self._move(0.0, target, timeout, patient=not self.outlet)
            first = first or fall
            # Against a feed, a valve at the outlet comes to rest well above the bottom.
            rests = self.outlet and fall.distance and self._level < (self.top + self.bottom) / 2
            if fall.arrived or self._level < empty or rests:
                fall.first_seen, fall.dead_time = first.first_seen, first.dead_time
                return fall
            if not fall.distance:
                cause = "the feed has grown" if self.outlet else "the outlet is shut"
                raise Aborted(
                    f"{tested.output} has stayed at {self._level:.4g} for {timeout:.3g} s with "
                    f"{self._safe_end}. The sensor is stuck, or {cause}."
                )
