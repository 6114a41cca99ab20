"""Moves one unknown loop from rest to its setpoint, with no model and no tuning.

The *swing* is the move of the measurement that a test at the setpoint aims for.
"""

import math
from dataclasses import dataclass

from rigloop.identification.experiments.experiment import Aborted, Experiment, Script

# In standard deviations of the noise: a move that is surely real, the least swing, and a move that
# is large enough to measure a gain.
CLEAR_SDS, LEAST_SWING_SDS, AMPLE_SDS = 4.0, 8.0, 15.0
_CLEAR_SWINGS, _AMPLE_SWINGS = 0.1, 0.4  # those moves must also be these fractions of the swing

# Fractions of the input's range.
AT_LIMIT = 0.02  # an input this near to a limit counts as being there
LARGEST_MOVE, _LARGEST_PROBE_STEP = 0.2, 0.1
# A sensor that has shown nothing may be stuck, so the probe then moves the input only this far.
_BLIND_TRAVEL, _BLIND_TRAVEL_FROM_A_LIMIT = 0.3, 0.8

_HORIZON = 2.0  # the measurement is extrapolated over this many response times
_FEWEST_SCANS = 8  # in a response time
_MAX_MOVES = 40  # on the way to the setpoint
_GAIN_FALLS_BY, _GAIN_RISES_BY = 0.6, 3.0  # the factors by which one move may correct the gain
_STEPS_BEFORE_A_TRIP = 8  # the probe hurries so as to make this many before a drift ends the test


@dataclass(frozen=True)
class Start:
    """The measurement's `value` and `drift` before the probe, and where it is to go."""

    value: float
    drift: float
    setpoint: float
    swing: float

    @property
    def is_at_the_setpoint(self) -> bool:
        return not self.drift and abs(self.value - self.setpoint) < self.swing


@dataclass(frozen=True, kw_only=True)
class Response:
    """What the probe found. Its last `step` took `time` seconds to show clearly.

    For a unit move of the input, the measurement changes by `prompt_gain` within that time, and
    its extrapolation by `gain`. `prompt_share` is the part of the extrapolation that was prompt.
    """

    sign: float
    step: float
    time: float
    prompt_gain: float
    gain: float
    prompt_share: float


def room(test: Experiment) -> float:
    """The distance from the input to its further limit."""
    limits = test.loops[0].limits
    return max(limits.high - test.wanted[0], test.wanted[0] - limits.low)


def time_left(test: Experiment, slope: float) -> float:
    """The seconds until the measurement would leave its band at this slope."""
    return ((test.bands[0].high if slope > 0 else test.bands[0].low) - test.smooth[0]) / slope


def probe(test: Experiment, start: Start, step: float) -> Script[Response]:
    """Step the input toward its further limit, and again for as long as that shows too little.

    A drift may die away by itself, so only its speeding up or its reversal counts as a response.
    """
    tested, drift, rest, most = test.loops[0], start.drift, test.wanted[0], room(test)
    direction = 1.0 if tested.limits.high - rest == most else -1.0
    from_a_limit = most > (1 - AT_LIMIT) * tested.travel
    blind = tested.travel * (_BLIND_TRAVEL_FROM_A_LIMIT if from_a_limit else _BLIND_TRAVEL)
    clear = max(CLEAR_SDS * test.noise[0], _CLEAR_SWINGS * start.swing)
    ample = max(AMPLE_SDS * test.noise[0], _AMPLE_SWINGS * start.swing)
    shortest = _FEWEST_SCANS * test.period
    began = stepped = test.time
    total = step = min(step, most)
    furthest = start.value  # the furthest that the drift has taken the measurement
    before = start.value, drift  # the measurement and its slope before the last step
    delay: float | None = None  # the time from a step until a response showed
    waited = 0.0  # how long the step before was held, if its response showed too
    test.progress = 0.05
    while True:
        test.wanted[0] = rest + direction * total
        test.stage = f"finding the direction, with {tested.input} at {test.wanted[0]:.4g}"
        yield
        value, held = test.smooth[0], test.time - stepped
        furthest = value if (value - furthest) * drift > 0 else furthest
        ahead = value - start.value - drift * (test.time - began)
        response = ahead if ahead * drift > 0 else value - furthest
        if abs(response) < clear / 2:
            delay = None
        elif abs(response) > clear and delay is None:
            delay, waited = held, 0.0
        line = test.trends[0].line(held / 2)
        patience = test.time_scale if delay is None else max(test.time_scale / 2, 3 * delay)
        if drift * line[1] > 0:
            patience = min(patience, max(time_left(test, line[1]) / _STEPS_BEFORE_A_TRIP, shortest))
        if abs(response) > start.swing or (held >= patience and abs(response) > ample):
            break
        left = (min(most, blind) if delay is None and not drift else most) - total
        if held >= patience and left > 0:
            step = min(total, _LARGEST_PROBE_STEP * tested.travel, left)
            total, stepped, waited, before = total + step, test.time, held, line
        elif held > 3 * max(test.time_scale, patience):
            if delay is not None and abs(response) > LEAST_SWING_SDS * test.noise[0]:
                break
            raise Aborted(
                f"{tested.output} did not clearly follow {tested.input} from {rest:.4g} to "
                f"{test.wanted[0]:.4g}. Check the actuator and the sensor. Give a `time_scale=` "
                f"above {test.time_scale:g} s if the plant is slower."
            )
    time = max(held + waited / 2, 2 * (delay or 0.0), shortest)
    if not start.is_at_the_setpoint and response * (start.setpoint - value) > 0:
        yield from _hold(test, start, stepped + time, math.copysign(1.0, response))
    moved = abs(response) if drift else max(abs(response), abs(test.smooth[0] - start.value))
    coming = abs(_line(test, time, stepped)[1] - drift) * _HORIZON * time
    return Response(
        sign=math.copysign(1.0, response * direction),
        step=step,
        time=time,
        prompt_gain=moved / total,
        # A dead zone may have taken the earlier steps, so the last one is also judged alone.
        gain=max((moved + coming) / total, abs(_change(test, time, stepped, before)) / step),
        prompt_share=moved / (moved + coming),
    )


def steer(test: Experiment, start: Start, response: Response) -> Script[tuple[float, float]]:
    """Bring the measurement to the setpoint. Returns the input that holds it there, and the gain.

    Moves one response time apart aim the measurement's extrapolation at the setpoint. That is
    predictive control with one coincidence point (Richalet), and suits lags and integrators alike.
    """
    tested, setpoint, gain = test.loops[0], start.setpoint, response.gain
    test.stage, test.progress = f"bringing {tested.output} to {setpoint:.4g}", 0.15
    move, since = response.step, test.time - response.time
    for _ in range(_MAX_MOVES):
        value, slope = line = _line(test, response.time, since)
        error = setpoint - value - slope * _HORIZON * response.time
        most = min(max(2 * abs(move), response.step), LARGEST_MOVE * tested.travel)
        move = min(max(response.sign * error / gain, -most), most)
        wanted = tested.limits.clip(test.wanted[0] + move)
        if abs(error) < start.swing and abs(setpoint - value) < 1.5 * start.swing:
            return wanted, gain
        move, since, test.wanted[0] = wanted - test.wanted[0], test.time, wanted
        if not move:
            yield from _wait_at_limit(test, start, response.time)
            continue
        yield from _hold(test, start, since + response.time, response.sign * math.copysign(1, move))
        change = _change(test, response.time, since, line)
        seen = response.sign * change / move if abs(change) > start.swing / 2 else 0.0
        gain = min(max(seen, _GAIN_FALLS_BY * gain, response.prompt_gain), _GAIN_RISES_BY * gain)
    raise Aborted(
        f"{tested.output} did not settle at {setpoint:.4g}. Bring it there by hand, and test again "
        "when the load is steady."
    )


def _line(test: Experiment, response_time: float, since: float) -> tuple[float, float]:
    """The measurement, and its mean slope over the horizon, after a move at the time `since`."""
    return test.trends[0].ahead(min(response_time, test.time - since) / 3, _HORIZON * response_time)


def _change(
    test: Experiment, response_time: float, since: float, line: tuple[float, float]
) -> float:
    """How far the extrapolated measurement has left the `line` that it had at `since`."""
    horizon, (value, slope) = _HORIZON * response_time, _line(test, response_time, since)
    return value + slope * horizon - line[0] - line[1] * (test.time - since + horizon)


def _hold(test: Experiment, start: Start, until: float, heading: float) -> Script[None]:
    """Wait, but no longer once the last move has carried it two swings past the setpoint."""
    limit = max(heading * test.smooth[0], heading * start.setpoint) + 2 * start.swing
    while test.time < until - test.period / 2 and heading * test.smooth[0] <= limit:
        yield


def _wait_at_limit(test: Experiment, start: Start, response_time: float) -> Script[None]:
    """Wait until the setpoint is within the horizon. Aborts if the measurement stops short."""
    tested, began = test.loops[0], test.time
    side = math.copysign(1.0, start.setpoint - test.smooth[0])
    while True:
        yield
        waited = test.time - began
        value, slope = test.trends[0].line(max(waited, response_time) / 2)
        remaining, speed = side * (start.setpoint - value), side * slope
        if waited > response_time and remaining < max(
            speed * _HORIZON * response_time, start.swing
        ):
            return
        # At this speed, the rest of the way would take ten times as long as it has waited.
        if waited > 3 * response_time and 10 * speed * waited < remaining:
            raise Aborted(
                f"with {tested.input} at its limit of {test.wanted[0]:.4g}, {tested.output} is at "
                f"{value:.4g}, and does not reach the setpoint of {start.setpoint:.4g}. Choose a "
                "setpoint that the plant can reach."
            )
