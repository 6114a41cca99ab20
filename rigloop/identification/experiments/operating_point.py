"""How a test reaches its operating point, and the limits that hold on the way and there.

Every test begins with `_steady_start`. `reach_steady_state` then stays where the given inputs have
taken the outputs. `reach_setpoint` goes on to `probe` one loop, and to `steer` it to its setpoint.
An output's headroom is the distance from the operating point to its trip.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rigloop.identification.experiments import _approach
from rigloop.identification.experiments._steady_state import (
    RESPONSE_TIMEOUT,
    Course,
    Ready,
    has_settled,
    steady_slopes,
    wait_until,
)
from rigloop.identification.experiments.experiment import (
    NOISE_SCANS,
    Aborted,
    Band,
    Experiment,
    Script,
)
from rigloop.identification.experiments.relay import Relay

DEFAULT_SIZE = 0.05  # a step of the step test or the classic relay, as a fraction of its range
# Fractions of the headroom. A step is reversed at the first, and any test ends at the second.
REVERSE_AT, _ABORT_AT = 0.5, 0.85
_MIN_HEADROOM = 0.03  # the least that a test needs, as a fraction of the span
# The swing is the move of the measurement that a test at the setpoint aims for. It is the lesser
# of these fractions of the headroom and of the sensor's range.
_SWING_OF_HEADROOM, _SWING_OF_RANGE = 0.125, 0.05
# The probe's first step would move the measurement by this fraction of the swing if the plant took
# one range to the other. It is at least the second fraction of the input's range.
_FIRST_STEP, _LEAST_FIRST_STEP = 0.8, 0.005
_EVEN = 0.1  # the fraction by which the slope of an even drift may vary
_REST_SHARE = 1 / 6  # the rest may use this fraction of the time that a drift leaves before a trip


@dataclass(frozen=True)
class SteadyState:
    """The `outputs` at constant `inputs`. An integrating output drifts there, at its `slopes`."""

    inputs: Sequence[float]
    outputs: Sequence[float]
    slopes: Sequence[float]


@dataclass(frozen=True)
class Target:
    """Where to test one loop. With no `setpoint` it is tested where it rests.

    `sensor_span` is the width of the sensor's range. `size` is the first step and the relay's
    largest, as a fraction of the input's range.
    """

    setpoint: float | None
    sensor_span: float
    size: float | None = None


def _min_headroom(test: Experiment, i: int) -> float:
    return max(_MIN_HEADROOM * test.loops[i].span, 6 * test.noise[i])


def _set_bands(test: Experiment, centres: Sequence[float], lag: float, advice: str) -> None:
    """The one set of limits. An output that is already near a trip may go only a little further."""
    test.bands = []
    for i, (tested, centre, value) in enumerate(zip(test.loops, centres, test.smooth, strict=True)):
        margin = _ABORT_AT * _min_headroom(test, i)
        low = min(centre - _ABORT_AT * (centre - tested.floor), value - margin)
        high = max(centre + _ABORT_AT * (tested.ceiling - centre), value + margin)
        test.bands.append(Band(low=low, high=high, advice=advice, lag=lag))


def headroom_used(test: Experiment, i: int, rest: SteadyState, value: float) -> float:
    """From -1 for a `value` of output i at its floor, through 0 at rest, to 1 at its ceiling."""
    tested, offset = test.loops[i], value - rest.outputs[i]
    headroom = tested.ceiling - rest.outputs[i] if offset > 0 else rest.outputs[i] - tested.floor
    return offset / max(headroom, _min_headroom(test, i))


def _apply_starting_inputs(test: Experiment) -> bool:
    """Returns whether that moves an input."""
    for j, tested in enumerate(test.loops):
        test.wanted[j] = tested.limits.clip(
            test.applied[j] if tested.start is None else tested.start
        )
    return test.wanted != list(test.applied)


def _steady_start(test: Experiment, centres: Sequence[float], ready: Ready) -> Script[list[Course]]:
    """Hold the inputs until `ready`, and measure the noise. `stage` says what is still moving."""
    test.stage = "waiting for a steady start"
    advice = (
        "That was before the test began. Wait until the loop is steady, or choose inputs that "
        f"hold it in its range, as in `at={test.loops[0].input}=VALUE`."
    )
    # The plant's delay is not known yet, but it is shorter than a time scale.
    _set_bands(test, centres, test.time_scale / 2, advice)

    def measure_and_check(courses: list[Course]) -> bool:
        test.measure_noise(max(round(courses[0].elapsed / 2 / test.period), NOISE_SCANS))
        test.stage = "waiting for a steady start"
        for tested, value, each in zip(test.loops, test.smooth, courses, strict=True):
            if not each.steady:
                way, rate = "rises" if each.slope > 0 else "falls", 60 * abs(each.slope)
                test.stage += (
                    f": {tested.output} is at {value:.4g}, and {way} by {rate:.2g} a minute"
                )
                break
        return ready(courses)

    return (yield from wait_until(test, measure_and_check))


def reach_steady_state(
    test: Experiment, watched: Iterable[int], longest_lag: float = math.inf
) -> Script[SteadyState]:
    """Settle at the starting inputs. The outputs `watched` need headroom there."""
    timeout = RESPONSE_TIMEOUT if _apply_starting_inputs(test) else 1.0
    middles = [(tested.floor + tested.ceiling) / 2 for tested in test.loops]
    courses = yield from _steady_start(test, middles, has_settled(test, timeout, longest_lag))
    outputs = [c.value if c.steady else now for c, now in zip(courses, test.smooth, strict=True)]
    for i in watched:
        tested = test.loops[i]
        if min(outputs[i] - tested.floor, tested.ceiling - outputs[i]) < _min_headroom(test, i):
            raise Aborted(
                f"{tested.output} rests at {outputs[i]:.4g}, with no room to move between "
                f"{tested.floor:g} and {tested.ceiling:g}. Choose where to test, as in "
                f"`at={tested.input}={tested.limits.low + tested.travel / 4:.3g}`."
            )
    # These tests reverse their own moves in time, so the bands need not look ahead.
    _set_bands(
        test, outputs, 0.0, "Give a smaller `size=`, or test further from that end by `at=`."
    )
    test.fit_from, test.at_operating_point = test.time - courses[0].elapsed / 8, True
    return SteadyState(list(test.wanted), outputs, steady_slopes(courses, longest_lag) or ())


def reach_setpoint(test: Experiment, target: Target) -> Script[Relay]:
    """Returns a first guess of the relay that would cycle about the setpoint."""
    tested = test.loops[0]
    start = yield from _rest(test, target)
    resting_input, test.fit_from = test.wanted[0], test.time - NOISE_SCANS * test.period
    test.began_at_rest = not start.drift and tested.start is None
    advice = (
        "Test at a steady load, with a smaller `size=`, or at a setpoint further from that end."
    )
    _set_bands(test, [start.setpoint], test.time_scale / 2, advice)
    size = target.size or max(_FIRST_STEP * start.swing / target.sensor_span, _LEAST_FIRST_STEP)
    response = yield from _approach.probe(test, start, size * tested.travel)
    _set_bands(test, [start.setpoint], response.time / 2, advice)
    gain = response.gain
    bias = resting_input + response.sign * (start.setpoint - start.value) / gain
    if not start.is_at_the_setpoint:
        bias, gain = yield from _approach.steer(test, start, response)
        _set_bands(test, [start.setpoint], response.time / 2, advice)
        # The fit begins before the next move, when nothing is left in the plant's delay.
        test.fit_from = test.time - response.time / 4
    return Relay(
        setpoint=start.setpoint,
        bias=bias,
        sign=response.sign,
        step=start.swing / max(response.prompt_gain, response.prompt_share * gain),
        largest_step=tested.travel * (target.size or _approach.LARGEST_MOVE),
        swing=start.swing,
        response_time=response.time,
    )


def _headroom_and_swing(test: Experiment, target: Target, setpoint: float) -> tuple[float, float]:
    headroom = min(setpoint - test.loops[0].floor, test.loops[0].ceiling - setpoint)
    return headroom, min(_SWING_OF_HEADROOM * headroom, _SWING_OF_RANGE * target.sensor_span)


def _rest(test: Experiment, target: Target) -> Script[_approach.Start]:
    """Wait until the measurement is still, or until its drift cannot pass for a response."""
    tested, moved = test.loops[0], _apply_starting_inputs(test)
    setpoint = (tested.floor + tested.ceiling) / 2 if target.setpoint is None else target.setpoint
    slow = (
        _headroom_and_swing(test, target, setpoint)[1] / test.time_scale
    )  # a swing in a time scale

    def ready(courses: list[Course]) -> bool:
        (seen,) = courses
        late, early, _ = seen.slopes
        if moved and seen.elapsed < test.time_scale:
            return False
        if abs(seen.slope) < max(slow / 4, seen.slope_error):  # unless noise may hide a drift
            return seen.slope_error < slow / 2 or seen.elapsed > 2 * test.time_scale
        if seen.elapsed < min(test.time_scale, _REST_SHARE * _approach.time_left(test, seen.slope)):
            return False
        even = abs(late - early) < max(_EVEN * abs(seen.slope), 3 * seen.slope_error)
        # A warm oven takes hours to cool. The probe only needs its drift to be slow and slowing.
        return even or (abs(late) < abs(early) and abs(seen.slope) < slow)

    (seen,) = yield from _steady_start(test, [setpoint], ready)
    value = test.trends[0].line(NOISE_SCANS * test.period)[0]
    drift = seen.slopes[0] if abs(seen.slope) > max(slow / 4, seen.slope_error) else 0.0
    if target.setpoint is None:
        if _approach.room(test) > (1 - _approach.AT_LIMIT) * tested.travel:
            raise Aborted(
                f"the loop has no setpoint, and {tested.input} is at its limit, so there is "
                "nowhere to test. Give the loop a setpoint."
            )
        setpoint = value
    headroom, swing = _headroom_and_swing(test, target, setpoint)
    least_swing = _approach.LEAST_SWING_SDS * test.noise[0]
    if least_swing > headroom / 2:
        raise Aborted(
            f"the noise of {tested.output}, {test.noise[0]:.2g} rms, leaves no room to test "
            f"between the setpoint and the end of {tested.floor:g} to {tested.ceiling:g}. "
            "Move the setpoint away from that end, or check the sensor."
        )
    return _approach.Start(value, drift, setpoint, max(swing, least_swing))
