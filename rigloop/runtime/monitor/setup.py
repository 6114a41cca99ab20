"""What the rig file fixes about a monitored loop."""

from dataclasses import dataclass

from rigloop.control.limits import Limits


@dataclass(frozen=True, slots=True)
class Setup:
    low: float  # the lower end of the sensor's range
    high: float  # the upper end of the sensor's range
    bottom: float  # the limit of `trip_low`, or else `low`
    top: float  # the limit of `trip_high`, or else `high`
    resolution: float  # the change of the reading for one count
    period: float
    limits: Limits
    safe_output: float
    acts: bool  # whether the monitor may test and trip, or only warn
    position: int = 0  # of the loop in the rig file

    @property
    def stagger(self) -> float:
        """From 0 to 1. It shifts the loop's periodic work, so that many loops take turns."""
        return self.position % 100 / 100

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def output_range(self) -> float:
        return self.limits.high - self.limits.low
