"""A tank's water balance: the volume that the model lets in, and the one that the reading shows.

The detectors reach the model through this module. A volume is a level times the relative area,
and a flow is a volume per second. A net flow is positive into the tank, whether the actuator feeds
or drains it.
"""

from array import array

from rigloop.control.tank.model import TankModel
from rigloop.runtime.monitor._constants import BLOCK, MATCH_MEMORY
from rigloop.runtime.monitor.setup import Setup

# The time, the modelled volume and the measured volume, each counted from the start.
Point = tuple[float, float, float]

_BISECTIONS = 30


class Balance:
    """`times`, `modelled` and `measured` hold the means of `now` over the latest blocks.

    A block is `scans` scans in a row. Its mean has less noise than one reading.
    """

    __slots__ = (
        "_arriving", "_block_scans", "_count", "_drive", "_lag", "_measured_sum", "_model",
        "_modelled_sum", "_setup", "_time_sum", "_upper_level", "area", "at_outlet", "block_time",
        "empty", "flow", "full_flow", "level", "likely_load", "measured", "modelled", "now",
        "outflow", "scans", "settling_time", "times",
    )  # fmt: skip

    def __init__(self, model: TankModel, settling_time: float, setup: Setup) -> None:
        self._setup = setup
        self.now: Point = 0.0, 0.0, 0.0
        self.level = self.flow = 0.0
        # The actuator's state: its flow after the lag, and what arrives through any upper tank.
        self._drive = self._upper_level = self._arriving = 0.0
        self.use(model, settling_time)

    def use(self, model: TankModel, settling_time: float) -> None:
        self._model = model
        self.settling_time = settling_time
        self.outflow, self.area = model.outflow, model.area_at
        self.at_outlet = model.actuator == "outlet"
        self.empty = model.h0  # the level of the outlet
        self._lag = model.delay + model.lag  # both hold back the same volume, so one lag will do
        setup = self._setup
        self.scans = max(round(BLOCK * settling_time / setup.period), 1)  # in a block
        self.block_time = self.scans * setup.period
        middle = (setup.low + setup.high) / 2
        least, most = (self.steady_flow(u, middle) for u in (setup.limits.low, setup.limits.high))
        self.full_flow = abs(most - least)  # of the actuator
        # A guess at the modelled flow that holds the level. At an outlet the feed is unknown, so
        # it is taken to be in the middle of the actuator's range.
        self.likely_load = (least + most) / 2 if self.at_outlet else 0.0
        self.clear_blocks()

    def clear_blocks(self) -> None:
        self.times, self.modelled, self.measured = array("d"), array("d"), array("d")
        # A shorter first block makes the blocks of different loops end in different scans.
        self._start_block(self.scans - int(self._setup.stagger * self.scans))

    def _start_block(self, scans: int) -> None:
        self._count, self._block_scans = 0, scans
        self._time_sum = self._modelled_sum = self._measured_sum = 0.0

    def start(self, level: float, command: float) -> None:
        """Start in the state that the actuator has after a long time at `command`."""
        self.level = level
        self._drive = self._arriving = self._model.inflow(command)
        if upper := self._model.upper:
            self._upper_level = min(upper.level_for(self._drive), upper.overflow)
        self.flow = self.flow_at(level)

    def blocks_in(self, settling_times: float) -> int:
        return max(round(settling_times * self.settling_time / self.block_time), 1)

    def flow_delay(self) -> float:
        """Seconds from a command to its flow. An upper tank adds its time constant."""
        upper = self._model.upper
        return self._lag + (2 * upper.area * self._arriving / upper.a**2 if upper else 0.0)

    def flow_at(self, level: float) -> float:
        """The net flow that the actuator's present state would give at `level`."""
        return self._model.net_flow(level, self._arriving)

    def steady_flow(self, command: float, level: float) -> float:
        return self._model.net_flow(level, self._model.inflow(command))

    def command_for(self, flow: float, level: float) -> float:
        """The command whose steady net flow at `level` is nearest to `flow`."""
        limits = self._setup.limits
        less, more = (limits.high, limits.low) if self.at_outlet else (limits.low, limits.high)
        if flow >= self.steady_flow(more, level):
            return more
        for _ in range(_BISECTIONS):
            middle = (less + more) / 2
            less, more = (
                (middle, more) if self.steady_flow(middle, level) < flow else (less, middle)
            )
        return less

    def update(self, level: float, command: float, dt: float) -> bool:
        """`command` was applied for the last `dt` seconds. Returns whether a block is complete."""
        if dt <= 0:
            return False
        model = self._model
        drive = model.inflow(command)
        if self._lag:
            drive = self._drive = drive + (self._drive - drive) * self._lag / (self._lag + dt)
        if model.upper:
            self._upper_level, drive = model.upper.step(self._upper_level, drive, dt)
        self._arriving, middle = drive, (level + self.level) / 2
        self.flow = flow = model.net_flow(middle, drive)
        time, modelled, measured = self.now
        time += dt
        modelled += flow * dt
        measured += (level - self.level) * self.area(middle)
        self.now, self.level = (time, modelled, measured), level
        self._time_sum += time
        self._modelled_sum += modelled
        self._measured_sum += measured
        self._count += 1
        if self._count < self._block_scans:
            return False
        self.times.append(self._time_sum / self._count)
        self.modelled.append(self._modelled_sum / self._count)
        self.measured.append(self._measured_sum / self._count)
        self._start_block(self.scans)
        if time - self.times[0] > MATCH_MEMORY * self.settling_time and len(self.times) > 1:
            del self.times[0], self.modelled[0], self.measured[0]
        return True

    def flows(self, first: int, last: int) -> tuple[float, float]:
        """The mean modelled and measured flows between two blocks, given by their indices."""
        duration = self.times[last] - self.times[first]
        return (
            (self.modelled[last] - self.modelled[first]) / duration,
            (self.measured[last] - self.measured[first]) / duration,
        )
