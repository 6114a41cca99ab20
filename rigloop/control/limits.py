"""Range and rate limits of an actuator, and limits on the time step."""

import math
from dataclasses import dataclass

# A longer gap is an outage. Integrating over all of it would kick the output.
_LONGEST_STEP_IN_PERIODS = 3.0


@dataclass(frozen=True, slots=True)
class Limits:
    """An output's range, and its greatest `rate` of change in units per second."""

    low: float = -math.inf
    high: float = math.inf
    rate: float = math.inf

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise ValueError(f"the low limit {self.low} must be below the high one, {self.high}")
        if not self.rate > 0:
            raise ValueError(f"rate must be positive, not {self.rate}")

    def clip(self, value: float) -> float:
        return self.low if value < self.low else self.high if value > self.high else value

    def move(self, start: float, wanted: float, dt: float) -> float:
        """The output after `dt` seconds. The range limit has priority over the rate limit."""
        if self.rate < math.inf:
            most = self.rate * dt
            wanted = min(max(wanted, start - most), start + most)
        return self.low if wanted < self.low else self.high if wanted > self.high else wanted


UNLIMITED = Limits()


def usable_step(dt: float | None, period: float) -> float:
    """`dt` if it is from 0 to three periods, or else the nearest such value."""
    if dt is None or dt == period or math.isnan(dt):
        return period
    return min(max(dt, 0.0), _LONGEST_STEP_IN_PERIODS * period)


def require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be a positive number, not {value}")
