"""A performance index of recent control. A value up to 1 is as good as the ideal loop."""

import math

from rigloop.control.response import Response
from rigloop.identification.noise import RunningNoise

# Fractions of the sensor's span.
MIN_TEST_STEP = 0.05  # a smaller setpoint step does not test a model
_ERROR_BAND = 0.005  # a smaller error is not counted
# Time constants, in settling times.
_SMOOTHING = 0.05  # of the filter on the error
_MEMORY = 5.0  # of the forgetting

# A swing is undamped above this ratio to the one before. The largest allowed overshoot gives 0.5.
_UNDAMPED = 0.7
_NORMAL_SWINGS = 4.0  # this many undamped swings give a score of 1
_MIN_SWING_SDS = 6.0  # standard deviations of the filtered noise: a smaller swing is not counted
_NOISE_MEMORY = 50  # scans over which the noise is averaged


class ControlScore:
    """The larger of two ratios, both with exponential forgetting.

    The first is the integral of absolute error (IAE), divided by the IAE of the ideal loop for the
    same setpoint steps. The second counts undamped swings of the error. It is needed because too
    high a gain makes the pump oscillate while the level error stays small.
    """

    def __init__(self, response: Response, span: float) -> None:
        self._settling_time = response.settling_time
        # Approximate IAE of the ideal loop for a unit step: 2 zeta / wn, increased for overshoot.
        ringing = (100 + response.overshoot) / (100 - response.overshoot)
        self._ideal_iae = ringing * 2 * response.zeta / response.wn
        self._span = span
        self._iae = self._recent_steps = self._swings = 0.0
        self._noise = RunningNoise(_NOISE_MEMORY)
        # The filtered error, its value at the start of this swing, and its extreme since then.
        self._error = self._trough = self._peak = 0.0
        self._last_swing = math.inf
        self._setpoint: float | None = None
        self._approach = 0.0  # the error's sign, until the level first reaches a new setpoint
        self.steps = 0.0  # the sum of the setpoint's moves

    @property
    def value(self) -> float:
        ideal = self._ideal_iae * (self._recent_steps + MIN_TEST_STEP * self._span)
        return max(self._iae / ideal, self._swings / _NORMAL_SWINGS)

    def pause(self) -> None:
        self._setpoint = None

    def update(self, dt: float, level: float, setpoint: float, limited: bool) -> None:
        error = setpoint - level
        if self._setpoint is None:
            self._recent_steps += abs(error)
            self._noise.update(math.nan)
        elif step := abs(setpoint - self._setpoint):
            self._recent_steps += step
            self.steps += step
        if setpoint != self._setpoint:
            self._setpoint, self._approach = setpoint, error
            self._last_swing = math.inf
        if error * self._approach <= 0:
            self._approach = 0.0
        self._noise.update(level)
        if limited and self._approach:  # a saturated approach is not the model's fault
            return
        alpha = dt / (dt + _SMOOTHING * self._settling_time)
        self._error += (error - self._error) * alpha
        decay = math.exp(-dt / (_MEMORY * self._settling_time))
        band = _ERROR_BAND * self._span
        self._recent_steps *= decay
        self._iae = self._iae * decay + max(abs(self._error) - band, 0) * dt
        self._swings *= decay
        self._count_swings(max(band / 2, _MIN_SWING_SDS * self._noise.sd * math.sqrt(alpha)))

    def _count_swings(self, min_swing: float) -> None:
        """A swing ends once the error has come back from its peak by `min_swing`."""
        beyond = self._error - self._peak
        if beyond * (self._peak - self._trough) >= 0:
            self._peak = self._error
        elif abs(beyond) > min_swing:
            swing = abs(self._peak - self._trough)
            self._swings += swing > _UNDAMPED * self._last_swing
            self._trough, self._peak, self._last_swing = self._peak, self._error, swing
