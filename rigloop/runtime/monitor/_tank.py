"""Runs the detectors that need a tank model."""

import math

from rigloop.control.tank.model import TankModel
from rigloop.runtime.monitor._balance import Balance
from rigloop.runtime.monitor._constants import (
    CONFIRM,
    GAIN_ERROR,
    HEADROOM,
    LARGE_MOVE,
    LEAST_SPIKE,
    MOST_UNSEEN,
    TEST_STEP,
    UNKNOWN_LAG,
    VISIBLE,
)
from rigloop.runtime.monitor._frozen import Frozen
from rigloop.runtime.monitor._level_bound import LevelBound
from rigloop.runtime.monitor._load import Leak, OtherInflow
from rigloop.runtime.monitor._model_match import balancing_flow
from rigloop.runtime.monitor._sensor_test import ModelTest, SensorTest, least_change_of_flow
from rigloop.runtime.monitor._slow_reading import flow_before, lags_behind
from rigloop.runtime.monitor._stillness import Stillness
from rigloop.runtime.monitor.setup import Setup

NO_RISE = (
    "the pump works but the level does not rise: a stuck sensor, or a dry pump. "
    "A drive's signal may need the key `run`"
)
NO_FALL = "the inflow has dropped but the level does not fall: a stuck sensor, or a shut outlet"
NO_RISE_AT_OUTLET = "the outflow has dropped but the level does not rise: a stuck sensor"
NO_FALL_AT_OUTLET = "the outflow has risen but the level does not fall: a stuck sensor or outlet"
SLOW = "the level does not follow the flow: a stuck sensor, a plugged line, or a failed actuator"
OTHER_INFLOW = (
    "the level rises faster than the pump explains: another inflow, or a pump that is stuck on"
)
LEAKING = "the pump works much harder for the same level: a leak, an open drain, or a weak pump"


class TankWatch:
    """`suspicion` calls for a test of the sensor, and `warning` for an alarm."""

    __slots__ = (
        "_balance", "_bound", "_frozen", "_leak", "_matched_at", "_other_inflow", "_output",
        "_setup", "_side", "_spike_stayed", "_spikes", "_still", "_unread_for", "suspicion",
        "time_scale", "warning",
    )  # fmt: skip

    def __init__(
        self, setup: Setup, still: Stillness, frozen: Frozen, model: TankModel, time_scale: float
    ) -> None:
        self._setup, self._still, self._frozen = setup, still, frozen
        self._balance = Balance(model, time_scale, setup)
        self.time_scale = time_scale
        self.restart(setup.low, setup.safe_output)

    def restart(self, value: float, output: float) -> None:
        """Start with an unknown load. It may be the one that `output` balances."""
        setup, balance = self._setup, self._balance
        balance.start(value, output)
        balance.clear_blocks()
        floor = min(setup.low, balance.empty)
        self._bound = LevelBound(balance, floor, setup.span)
        # With a and b each wrong by GAIN_ERROR, this is the least flow that can hold the level.
        least = (GAIN_ERROR**-2 - 1) * balance.outflow(value)
        self._bound.trust(balance.flow if balance.at_outlet else max(balance.flow, least), 0.0)
        if value <= setup.low + self._still.band:  # the tank may be empty, below the sensor's zero
            self._bound.shift(value - floor)
        self._leak, self._other_inflow = Leak(), OtherInflow(setup.span)
        self._output, self._unread_for, self._spikes = output, 0.0, 0
        self._matched_at = 0.0  # the unseen change at the last search for a match
        self._spike_stayed = False  # the reading jumped faster than any flow can, and stayed
        self._side = 1  # 1 if the level may be too high, and -1 if too low
        self.suspicion: str | None = None
        self.warning: str | None = None

    def retune(self, model: TankModel, time_scale: float) -> None:
        """Change the model, and keep the bounds and what is known of the load."""
        balance, bound, level = self._balance, self._bound, self._balance.level
        holding = balance.command_for(bound.modelled, level)
        area, inflow = balance.area(level), bound.modelled + balance.outflow(level)
        balance.use(model, time_scale)
        balance.start(level, self._output)
        self.time_scale = time_scale
        bound.modelled = balance.steady_flow(holding, level)
        bound.measured *= balance.area(level) / area
        bound.shift(0.0)
        if inflow > 0:
            self._leak.rescale((bound.modelled + balance.outflow(level)) / inflow)

    def update(
        self, value: float | None, output: float, setpoint: float | None, dt: float, jumped: bool
    ) -> float | None:
        """Returns `value` without its spikes. `output` was applied for the last `dt` seconds."""
        balance, bound, still = self._balance, self._bound, self._still
        before, earlier, rested_at = balance.level, balance.now, still.mean
        self._output, self.suspicion = output, None
        if value is None:
            self._unread_for += dt
            if balance.update(before, output, dt):
                bound.advance(still.mean)
            return None
        band = still.band
        if not -band <= value - before <= band:
            if self._is_spike(value - before, self._unread_for + dt):
                self._spikes += 1
                if self._spikes < CONFIRM:
                    self.update(None, output, setpoint, dt, False)
                    return before
                jumped = self._spike_stayed = True
            elif value > before:
                bound.last_low = earlier
            else:
                bound.last_high = earlier
        complete = balance.update(value, output, dt)
        if jumped:
            bound.advance(still.mean)
            bound.shift(value - still.mean)
            balance.clear_blocks()
            still.restart(value)
            complete = False
        elif side := still.update(value):
            bound.moved(side, rested_at)
            self._matched_at, self._spike_stayed = 0.0, False
        elif not still.outside:
            if value <= still.mean:
                bound.last_low = balance.now
            if value >= still.mean:
                bound.last_high = balance.now
        self._unread_for, self._spikes = 0.0, 0
        if complete and self._can_fall():
            self._judge()
        elif complete:
            self._judge_at_zero(setpoint)
        return value

    def _is_spike(self, change: float, dt: float) -> bool:
        """Whether no flow could have changed the level by so much in `dt` seconds."""
        balance, setup = self._balance, self._setup
        fastest = GAIN_ERROR * (balance.full_flow + balance.outflow(setup.high))
        reach = fastest * dt / balance.area(balance.level)
        return abs(change) > reach + LEAST_SPIKE * setup.span + 2 * self._still.band

    def _judge(self) -> None:
        balance, bound, still = self._balance, self._bound, self._still
        bound.advance(still.mean)
        self.warning = None
        # Nothing is suspected below VISIBLE bands. A search for a match begins halfway there:
        # any earlier, it would have to go through a long history to find enough evidence.
        if (unseen := max(map(abs, bound.unseen))) > VISIBLE / 2 * still.band:
            if unseen > self._matched_at + still.band and not self._frozen.is_held:
                self._look_for_a_match(unseen)
            self._check_bounds(still.mean)
        if not self.suspicion and lags_behind(balance):
            self.suspicion, self._side = SLOW, 1
        if len(balance.times) > 1 and not balance.at_outlet:
            self._other_inflow.update(balance)
            self._leak.update(balance)
            if not self.warning and (self._other_inflow.active or self._leak.active):
                self.warning = OTHER_INFLOW if self._other_inflow.active else LEAKING

    def _judge_at_zero(self, setpoint: float | None) -> None:
        """The tank may be empty, or filling from below the sensor's zero, or the sensor dead."""
        setup, balance, bound, level = self._setup, self._balance, self._bound, self._still.mean
        if not (self._spike_stayed and balance.at_outlet):
            bound.forget_load()
        bound.advance(level)
        balance.clear_blocks()
        self.warning = None
        # A law that fills an empty tank may first have to cross a dead zone.
        filling = setpoint is not None and setpoint > level + self._still.band
        weak = balance.flow + balance.outflow(level) < LARGE_MOVE * balance.full_flow
        if filling and weak and not balance.at_outlet:
            return
        # No test is possible at zero, and a suspicion trips at once. So the bound may go all the
        # way to the trip, unless the reading fell to zero in a jump, as a dead sensor does.
        room = self._allowed(setup.top - level) if self._spike_stayed else setup.top - level
        if not self._still.outside and bound.passes(1, room, VISIBLE * self._least_shown()):
            self.suspicion, self._side = NO_RISE_AT_OUTLET if balance.at_outlet else NO_RISE, 1

    def _look_for_a_match(self, unseen: float) -> None:
        balance, still = self._balance, self._still
        area = balance.area(still.mean)
        noise = area * still.noise / math.sqrt(balance.scans)
        self._matched_at = unseen
        if (flow := balancing_flow(balance, noise, VISIBLE * still.band * area)) is not None:
            self._bound.trust(flow, 0.0)
            self._matched_at = 0.0

    def _check_bounds(self, level: float) -> None:
        setup, bound, at_outlet = self._setup, self._bound, self._balance.at_outlet
        visible = VISIBLE * self._least_shown()
        # At an inlet, a reading that sticks high stops the pump, which is safe.
        if not at_outlet and -max(bound.unseen) > max((level - setup.low) / GAIN_ERROR, visible):
            self.warning = NO_FALL
        if self._still.outside:
            return
        if bound.passes(1, self._allowed(setup.top - level), visible):
            self.suspicion, self._side = NO_RISE_AT_OUTLET if at_outlet else NO_RISE, 1
        elif at_outlet and bound.passes(-1, self._allowed(level - setup.bottom), visible):
            self.suspicion, self._side = NO_FALL_AT_OUTLET, -1

    def _allowed(self, room: float) -> float:
        """How far the level may go unseen, if the trip is `room` away."""
        return min(HEADROOM * room, MOST_UNSEEN * self._setup.span)

    def _least_shown(self) -> float:
        """The least change that the reading is sure to show."""
        return max(self._still.band, self._frozen.step)

    def _can_fall(self) -> bool:
        return self._still.mean > self._setup.low + self._still.band

    def plan_test(self, output: float) -> SensorTest | None:
        """The least move that stops both runs of the bound, and that a working sensor shows.

        None if the reading is at the end of its range, where it cannot answer.
        """
        balance, side, level = self._balance, self._side, self._still.mean
        if not self._can_fall():
            return None
        count = min(balance.blocks_in(UNKNOWN_LAG), len(balance.times) - 1)
        modelled, measured = balance.flows(-count - 1, -1) if count else (balance.flow, 0.0)
        flows = modelled, measured if self.suspicion == SLOW else 0.0
        # The modelled flow that stops the unseen change, and the one that the reading must show.
        stops = balance.flow - side * self._bound.excess(side)
        if self.suspicion == SLOW:
            stops = min(stops, flow_before(balance) - max(measured, 0.0))
        least_shown = self._least_shown()
        visible = modelled - side * least_change_of_flow(least_shown * balance.area(level), balance)
        command = balance.command_for(side * min(side * visible, side * stops), level)
        # A valve that sticks would ignore a smaller step.
        step = (side if balance.at_outlet else -side) * TEST_STEP * self._setup.output_range
        if (command - output) / step < 1:
            command = self._setup.limits.clip(output + step)
        return ModelTest(
            output,
            command,
            self._still,
            balance=balance,
            side=side,
            flows=flows,
            least_shown=least_shown,
        )

    def passed(self, test: SensorTest, value: float) -> None:
        assert isinstance(test, ModelTest)
        self._bound.trust(*test.flows)
        self._balance.clear_blocks()
        self._matched_at = 0.0
