"""Brings an unknown loop to its setpoint, with no model and no tuning.

1. A rest shows the noise and any drift.
2. A probe, one small step that grows until it shows, gives the sign, the time scale and the gain.
3. Moves one response time apart aim the measurement's extrapolation at the setpoint. That is
   predictive control with one coincidence point (Richalet), and suits lags and integrators alike.
"""

import math

from rigloop.identification.experiments._trend import Trend
from rigloop.identification.experiments.experiment import (
    NOISE_SCANS,
    Aborted,
    Experiment,
    LoopUnderTest,
    Script,
)

# The measurement should swing by the lesser of these. Headroom is from the setpoint to a trip.
_SWING_OF_HEADROOM, _SWING_OF_RANGE = 0.125, 0.05
CLEAR_SDS, LEAST_SWING_SDS, AMPLE_SDS = 4.0, 8.0, 15.0
# Of the headroom. Past the first the measurement is extrapolated; at the second the test ends.
_FAR, _ABORT_AT = 0.5, 0.85
_MARGIN = 0.03  # of the span: how much further a measurement that starts near a trip may go

# Fractions of the output's range.
_AT_LIMIT = 0.02
_LARGEST_RELAY = 0.2
_LARGEST_PROBE_STEP = 0.1
_BLIND_TRAVEL, _BLIND_TRAVEL_FROM_COLD = 0.3, 0.8

_HORIZON = 2.0  # response times over which the measurement is extrapolated
_EVEN = 0.1  # how far the slope of an even drift may vary
_MAX_MOVES = 40
_FEWEST_SCANS = 8  # in a response time


class _OutOfReach(Aborted):
    pass


class Approach(Experiment):
    """It ends with the measurement near `setpoint`, which the output `bias` would hold.

    With no setpoint it stays where it rests. `sensor_span` is the width of the sensor's range.
    `size` is the first step and the relay's largest, as a fraction of the output's range.
    """

    name = "approach"
    time_scales_per_test = 1000

    def __init__(
        self,
        tested: LoopUnderTest,
        setpoint: float | None,
        sensor_span: float,
        size: float | None = None,
    ) -> None:
        super().__init__([tested])
        self.tested, self._sensor_span, self._size = tested, sensor_span, size
        self._has_setpoint = setpoint is not None
        self._aim_at((tested.floor + tested.ceiling) / 2 if setpoint is None else setpoint)
        self.sign = 0.0  # of the plant's gain
        self.bias = math.nan  # the output that holds the setpoint
        self.response_time = tested.time_scale
        self.began_at_rest = False
        self._starts_there = False  # at rest, near the setpoint
        self._largest_step = tested.travel * (size or _LARGEST_RELAY)
        self._gain = 0.0  # the change of the extrapolated measurement for a unit move
        self._least_gain = 0.0  # the change of the measurement itself, in the probe
        self._prompt_share = 1.0  # the part of `_gain` that shows within a response time
        self._trend = Trend()
        self._band = (-math.inf, math.inf)

    def _aim_at(self, setpoint: float) -> None:
        tested, span = self.tested, self._sensor_span
        self.setpoint = setpoint
        self.headroom = min(setpoint - tested.floor, tested.ceiling - setpoint)
        self.swing = min(_SWING_OF_HEADROOM * self.headroom, _SWING_OF_RANGE * span)
        self.step = tested.travel * (self._size or max(0.8 * self.swing / span, 0.005))

    def script(self) -> Script[None]:
        yield from self.reach_setpoint()

    def scan(self) -> Script[None]:
        """Wait one scan. Aborts if the measurement is about to trip."""
        yield
        tested, value = self.tested, self.smooth[0]
        self._trend.add(self.time, value)
        low, high = self._band
        coming = value
        if not math.isnan(self.bias) and abs(value - self.setpoint) > _FAR * self.headroom:
            window = self.response_time / 4
            slopes = [self._trend.line(window, ago)[1] for ago in (0, window)]
            coming += min(slopes, key=abs) * 2 * window
        if not (low <= value <= high and low <= coming <= high):
            raise Aborted(
                f"{tested.output} reached {value:.4g}, too near the end of {tested.floor:g} to "
                f"{tested.ceiling:g}. Test when the load is steady, with a smaller --size, or at "
                "a setpoint further from that end."
            )

    def reach_setpoint(self) -> Script[None]:
        self._guard_from_here()
        distance = abs(self.setpoint - self.smooth[0])
        try:
            yield from self._probe_and_steer()
        except _OutOfReach:
            if abs(self.setpoint - self.smooth[0]) < distance:
                raise
            # It has only gone further away, so a slow drift may have passed for the response.
            yield from self._probe_and_steer()
        self._guard_from_here()

    def _probe_and_steer(self) -> Script[None]:
        drift = yield from self._rest()
        start, output = self._trend.line(NOISE_SCANS * self.period)[0], self.wanted[0]
        self.began_at_rest = not (drift or self.sign or self.tested.start is not None)
        self._starts_there = not drift and abs(start - self.setpoint) < self.swing
        self.fit_from = self.time - NOISE_SCANS * self.period
        yield from self._probe(start, drift)
        if self._starts_there:
            self.bias = output + self.sign * (self.setpoint - start) / self._gain
        else:
            yield from self._steer()

    def _guard_from_here(self) -> None:
        tested, value, margin = self.tested, self.smooth[0], _MARGIN * self.tested.span
        low = self.setpoint - _ABORT_AT * (self.setpoint - tested.floor)
        high = self.setpoint + _ABORT_AT * (tested.ceiling - self.setpoint)
        self._band = min(low, value - margin), max(high, value + margin)

    def _time_left(self, slope: float) -> float:
        """Until the measurement would leave its band at this slope."""
        return (self._band[slope > 0] - self.smooth[0]) / slope if slope else math.inf

    def _rest(self) -> Script[float]:
        """Hold the output until the measurement is still, or drifts evenly. Returns that drift."""
        tested = self.tested
        self.stage = "waiting for a steady start"
        if tested.start is not None and not self.sign:
            self.wanted[0] = tested.limits.clip(tested.start)
        least = self.time_scale if self.wanted[0] != self.applied[0] else 0.0
        rows, due = [], NOISE_SCANS
        while True:
            yield from self.scan()
            rows.append(self.readings)
            if len(rows) < due or self.time < least:
                continue
            due = len(rows) + max(len(rows) // 5, NOISE_SCANS // 3)
            count = max(len(rows) // 2, NOISE_SCANS)
            self.measure_noise(rows[-count:])
            window = count * self.period
            drift, by_noise = self._trend.line(window)[1], CLEAR_SDS * self._slope_sd(count)
            negligible = self.swing / 2 / max(self.time_scale, self.time)
            if abs(drift) < max(negligible / 2, by_noise):
                drift = 0.0
                if by_noise < negligible or self.time > 2 * self.time_scale:
                    break
            elif self.time > min(self.time_scale, self._time_left(drift) / 6):
                late, early = (self._trend.line(window / 2, ago)[1] for ago in (0, window / 2))
                if abs(late - early) < max(_EVEN * abs(drift), 3 * self._slope_sd(count // 2)):
                    break
        if not self._has_setpoint:
            self._stay_here()
        if LEAST_SWING_SDS * self.noise[0] > self.headroom / 2:
            raise Aborted(
                f"the noise of {tested.output}, {self.noise[0]:.2g} rms, leaves no room to test "
                f"between the setpoint and the end of {tested.floor:g} to {tested.ceiling:g}. "
                "Move the setpoint away from that end, or check the sensor."
            )
        self.swing = max(self.swing, LEAST_SWING_SDS * self.noise[0])
        return drift

    def _slope_sd(self, scans: int) -> float:
        """The standard error of a slope from `Trend.line`."""
        return float(4 * self.noise[0] / scans**1.5 / self.period)

    def _stay_here(self) -> None:
        if self._room() > (1 - _AT_LIMIT) * self.tested.travel:
            raise Aborted(
                f"the loop has no setpoint, and {self.tested.input} is at its limit, so there is "
                "nowhere to test. Give the loop a setpoint."
            )
        self._aim_at(self.smooth[0])
        self._guard_from_here()

    def _room(self) -> float:
        """From the output to its further limit."""
        limits = self.tested.limits
        return max(limits.high - self.wanted[0], self.wanted[0] - limits.low)

    def _probe(self, start: float, drift: float) -> Script[None]:
        """Step the output, and further while that shows too little. Sets the sign and the scales.

        A drift may die away by itself, so only its speeding up or its reversal is a response.
        """
        tested, rest, room = self.tested, self.wanted[0], self._room()
        direction = 1.0 if tested.limits.high - rest == room else -1.0
        cold = room > (1 - _AT_LIMIT) * tested.travel
        # A sensor that has shown nothing may be stuck, so the output does not go all the way.
        blind = tested.travel * (_BLIND_TRAVEL_FROM_COLD if cold else _BLIND_TRAVEL)
        clear = max(CLEAR_SDS * self.noise[0], self.swing / 10)
        ample = max(AMPLE_SDS * self.noise[0], 0.4 * self.swing)
        shortest = _FEWEST_SCANS * self.period
        began = stepped = self.time
        total = step = min(self.step, room)
        turn, before = start, (start, drift)
        delay: float | None = None  # from a step until a response showed
        waited, self.progress = 0.0, 0.05
        while True:
            self.wanted[0] = rest + direction * total
            self.stage = f"finding the direction, with {tested.input} at {self.wanted[0]:.4g}"
            yield from self.scan()
            value, held = self.smooth[0], self.time - stepped
            turn = max(turn, value) if drift > 0 else min(turn, value) if drift else start
            ahead = value - start - drift * (self.time - began)
            response = ahead if ahead * drift > 0 and not cold else value - turn
            if abs(response) < clear / 2:
                delay = None
            elif abs(response) > clear and delay is None:
                delay, waited = held, 0.0
            if abs(response) > self.swing:
                break
            line = self._trend.line(held / 2)
            patience = self.time_scale if delay is None else max(self.time_scale / 2, 3 * delay)
            if drift * line[1] > 0:
                patience = min(patience, max(self._time_left(line[1]) / 8, shortest))
            coming = line[1] * held
            if held < patience or response * coming < -clear * abs(response):  # it is turning back
                continue
            if abs(response) > ample:
                break
            if delay is not None and abs(response + coming) > ample:
                continue
            most = min(room, blind) if delay is None and not drift else room
            if total < most:
                step = min(total, _LARGEST_PROBE_STEP * tested.travel, most - total)
                total, stepped, waited, before = total + step, self.time, held, line
            elif held > 3 * max(self.time_scale, patience):
                if abs(response) > LEAST_SWING_SDS * self.noise[0] and delay is not None:
                    break
                raise Aborted(
                    f"{tested.output} did not clearly follow {tested.input} from {rest:.4g} to "
                    f"{self.wanted[0]:.4g}. Check the actuator and the sensor. Give a --time-scale "
                    f"above {self.time_scale:g} s if the plant is slower."
                )
        self.sign, self.step = math.copysign(1.0, response * direction), step
        self.response_time = max(held + waited / 2, 2 * (delay or 0.0), shortest)
        if not self._starts_there and response * (self.setpoint - value) > 0:
            yield from self._hold(stepped, math.copysign(1.0, response), self.response_time / 2)
        moved = max(abs(response), abs(self.smooth[0] - turn) * (not drift))
        coming = abs(self._line(stepped)[1] - drift) * _HORIZON * self.response_time
        self._least_gain, self._prompt_share = moved / total, moved / (moved + coming)
        self._gain = max((moved + coming) / total, abs(self._change(stepped, before)) / step)

    def _line(self, since: float) -> tuple[float, float]:
        window = min(self.response_time, self.time - since) / 3
        return self._trend.ahead(window, _HORIZON * self.response_time)

    def _change(self, since: float, line: tuple[float, float]) -> float:
        """How far the extrapolated measurement has left the `line` that it had at `since`."""
        horizon, (value, slope) = _HORIZON * self.response_time, self._line(since)
        return value + slope * horizon - line[0] - line[1] * (self.time - since + horizon)

    def _hold(self, since: float, heading: float, foresight: float = 0.0) -> Script[None]:
        """Wait a response time, or less if the last move carries it well past the setpoint."""
        window = max(self.response_time / 6, _FEWEST_SCANS / 2 * self.period)
        began_beyond = max(heading * (self.smooth[0] - self.setpoint), 0.0)
        while self.time - since < self.response_time - self.period / 2:
            yield from self.scan()
            beyond = heading * (self.smooth[0] - self.setpoint) - began_beyond
            if foresight:  # a sudden jump is not steep in three windows running, and will not go on
                slopes = (self._trend.line(window, n * window)[1] for n in range(3))
                beyond += foresight * max(min(heading * slope for slope in slopes), 0.0)
            if beyond > 2 * self.swing:
                return

    def _steer(self) -> Script[None]:
        """Bring the measurement to the setpoint, and set `bias`."""
        tested, limits = self.tested, self.tested.limits
        self.stage, self.progress = f"bringing {tested.output} to {self.setpoint:.4g}", 0.15
        move, since = self.step, self.time - self.response_time
        for _ in range(_MAX_MOVES):
            value, slope = line = self._line(since)
            error = self.setpoint - value - slope * _HORIZON * self.response_time
            output = self.wanted[0]
            most = min(max(2 * abs(move), self.step), _LARGEST_RELAY * tested.travel)
            wanted = limits.clip(output + min(max(self.sign * error / self._gain, -most), most))
            within_reach = max(self._gain * self._largest_step / 3, CLEAR_SDS * self.noise[0])
            near = min(self.swing, within_reach)
            if abs(error) < near and abs(self.setpoint - value) < 1.5 * near:
                # The fit begins before the next move, with nothing left in the plant's delay.
                self.bias, self.fit_from = wanted, self.time - self.response_time / 4
                return
            move, since, self.wanted[0] = wanted - output, self.time, wanted
            if not move:
                yield from self._wait_at_limit()
                continue
            yield from self._hold(since, math.copysign(1.0, self.sign * move))
            change = self._change(since, line)
            seen = self.sign * change / move if abs(change) > self.swing / 2 else 0.0
            self._gain = min(max(seen, 0.6 * self._gain, self._least_gain), 3 * self._gain)
        raise Aborted(
            f"{tested.output} did not settle at {self.setpoint:.4g}. Bring it there by hand, and "
            "test again when the load is steady."
        )

    def _wait_at_limit(self) -> Script[None]:
        """Wait until the setpoint is in sight. Aborts if the measurement stops short of it."""
        tested, began, first = self.tested, self.time, self.smooth[0]
        while True:
            due = self.time + self.response_time
            while self.time < due:
                yield from self.scan()
            waited = self.time - began
            value, slope = self._trend.line(waited / 2)
            remaining = self.setpoint - value
            if slope * _HORIZON * self.response_time * remaining > remaining**2 - self.swing**2:
                return
            if waited > 3 * self.response_time and slope * waited * remaining < 0.1 * remaining**2:
                raise _OutOfReach(
                    f"with {tested.input} at its limit of {self.wanted[0]:.4g}, {tested.output} "
                    f"is at {value:.4g}, and does not reach the setpoint of {self.setpoint:.4g}. "
                    "Choose a setpoint that the plant can reach."
                )
            if (self.setpoint - self.smooth[0]) * (self.setpoint - first) < 0:
                return
