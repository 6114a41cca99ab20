"""The first part of a tank's test: a staircase of ever stronger commands, from empty to the top."""

import math
from dataclasses import dataclass

from rigloop.identification.experiments._level_moves import (
    DRAIN_TIMEOUT,
    MOVE_SDS,
    STALL_RATIO,
    LevelMoves,
    Move,
)
from rigloop.identification.experiments.experiment import NOISE_SCANS, Aborted, Script
from rigloop.identification.noise import white_noise_sd

# The commands that are tried in turn, as fractions of the actuator's range.
_COMMANDS = (0.1, 0.2, 0.35, 0.5, 0.7, 1.0)
_MIN_RAISE = 0.005  # from one command to the next
_MAX_FILLS = 25
_SURELY_EMPTY = 0.15  # a level below this fraction of the span needs no drain at the start
_FIRST_FILL = 0.25  # the first fill goes this fraction of the way to the top
# A fill from the bottom to the top must take at least this many scans, and this many lags.
_MIN_SCANS_TO_FILL, _MIN_LAGS_TO_FILL = 15, 3
# The lag at a stop is measured until the level has fallen by this fraction, or for this many times
# as long as its fall took to show. A tank's shape may add the third fraction of that time to it.
_WATCHED_FALL, _WATCHED_TIME, _SHAPE_ERROR = 0.2, 5.0, 0.1

# Multiples of the time scale. Short pulses limit the volume that is pumped if the sensor is stuck.
_PULSE, _PAUSE = 0.1, 0.3
_PULSE_VOLUME = 0.04  # the largest volume of one pulse, as a time at full command
_PRIMING = 1.5  # the pulses that prime a pipe are longer by this factor

SECOND_TANK_CURE = (
    'Set kind = "two-tanks" in the loop\'s controller, with the signal of the upper level as '
    "`upper`, or else with `max_steady_output`. If there is no second tank, and the pump or the "
    "sensor is that slow, set its time constant as `lag`."
)


@dataclass(frozen=True)
class _FirstRise:
    """The weakest command that raised the level from `empty`, after `primed_in` s of priming."""

    fraction: float
    fill: Move
    empty: float
    primed_in: float = 0.0


@dataclass(frozen=True, kw_only=True)
class TankResponse:
    """What a fill at the command `fraction`, and the short drain after it, have shown.

    `rise` and `fall` are the level's rates. A fill must show within `timeout` seconds. `strongest`
    is the strongest command that an upper tank allows.
    """

    fraction: float
    rise: float
    fall: float
    lag: float
    timeout: float
    strongest: float

    def rate_at(self, fraction: float) -> float:
        """A high estimate of the rise: the flow is taken as quadratic above, and linear below."""
        ratio = fraction / self.fraction
        return (self.rise + self.fall) * max(ratio, ratio**2) - self.fall


class Staircase(LevelMoves):
    def _start_empty(self) -> Script[None]:
        """Measure the noise, and drain the tank."""
        tested, before, scans = self.tested, self._level, 0
        self.stage = "measuring the noise"
        self._set_band()
        # An outlet is not left to run dry for longer than it must.
        while scans < NOISE_SCANS or (self.time < _PAUSE * self.time_scale and not self.outlet):
            yield from self._scan(0.0)
            scans += 1
            overfull = self._level > max(self.middle, before + 2 * self._dip)
            runs_dry = self.outlet and self._level < self.bottom + self._dip < before
            if (overfull or runs_dry) and scans > NOISE_SCANS / 3:
                break
        self.measure_noise(scans)
        rising = self._level > before + self._dip and self.setup.tanks == 1
        if rising and self._level < self.middle:  # another inflow may only hold a low level
            yield from self._move(0.0, self.middle + self._dip, self._pulse_time(0.1))
        elif not rising and self._level > tested.floor + _SURELY_EMPTY * tested.span:
            self.stage = "draining"
            yield from self._move(0.0, self.bottom, DRAIN_TIMEOUT * self.time_scale, patient=True)
        if self._level > self.middle:
            cure = "Open the outlet, shut any other inflow, and check the sensor."
            if self.outlet:
                cure = "The feed is too much for the outlet, or the sensor is stuck."
            elif rising:
                cure = (
                    f'If {tested.input} empties the tank, set actuator = "outlet" in the loop\'s '
                    "controller, and a safe_output that opens it. If not, shut the other inflow."
                )
            raise Aborted(
                f"{tested.output} {'rises to' if rising else 'stays at'} {self._level:.4g} with "
                f"{self._safe_end}. {cure}"
            )
        self._set_band()
        self.highest = self._level

    def _first_rise(self) -> Script[_FirstRise]:
        empty, began = self._level, self.time
        if self.outlet:
            self.stage = f"filling with {self._at(1.0)}"
            fill = yield from self._move(1.0, self.top, 2 * self._pulse_time(0.1), patient=True)
            if fill.distance:
                return _FirstRise(1.0, fill, empty)
            cure = (
                "Turn the feed on, and check that the sensor follows the level. For a slower tank"
            )
        else:
            for fraction in _COMMANDS:
                if first := (yield from self._pulse(fraction)):
                    return first
            # A pipe that empties between pulses may need them all, with no pause. The wait lets
            # out what the pulses have pumped past a stuck sensor.
            yield from self._pause(self.time_scale)
            empty, began = self._level, self.time
            for fraction in _COMMANDS:
                self.stage = f"priming the pipe, with {self._at(fraction)}"
                fill = yield from self._first_fill(fraction, _PRIMING * self._pulse_time(fraction))
                if fill.distance > 2 * self._min_move:
                    return _FirstRise(fraction, fill, empty, fill.began + fill.first_seen - began)
            cure = (
                "Check that the pump runs and is primed, and that the sensor follows the level. "
                "For a slower tank or a longer pipe"
            )
        raise Aborted(
            f"{self.tested.output} did not rise in {self.time - began:.3g} s, with "
            f"{self._at(1.0)} at the end. {cure}, give a `time_scale=` above {self.time_scale:g}."
        )

    def _first_fill(self, fraction: float, timeout: float, lag: float = 0.0) -> Script[Move]:
        target = self._level + max(_FIRST_FILL * (self.top - self._level), 2 * self._dip)
        return self._move(fraction, target, timeout, lag=lag)

    def _pulse_time(self, fraction: float) -> float:
        return max(min(_PULSE, _PULSE_VOLUME / fraction) * self.time_scale, self._filter_time)

    def _pulse(self, fraction: float) -> Script[_FirstRise | None]:
        """A short pulse, which becomes a fill if the level rises. Otherwise a pause follows."""
        start, empty = self.time, self._level
        pause = max(_PAUSE * self.time_scale, 3 * self._filter_time)
        self.stage = f"trying {self._at(fraction)}"
        fill = yield from self._first_fill(fraction, self._pulse_time(fraction))
        if not fill.distance:
            pause_ends = self.time + pause
            while self._level < empty + self._min_move:
                if self.time >= pause_ends:
                    return None
                empty = min(empty, self._level)
                yield from self._scan(0.0)
            # The level has risen after the pulse, so there is a delay or the tank is slow.
            lag = self.time - start
            yield from self._pause(pause / 3)
            fill = yield from self._first_fill(fraction, 1.5 * lag, lag)
        if fill.distance > 2 * self._min_move:
            return _FirstRise(fraction, fill, empty)
        yield from self._pause(pause)
        return None

    def _staircase(self, first: _FirstRise) -> Script[tuple[TankResponse, bool]]:
        """Fill at ever stronger commands. Returns the last response, and whether the top is out of
        reach, because it is above the level that the strongest command holds.
        """
        fraction, fill, floor = first.fraction, first.fill, self.tested.floor
        patient, lag, low = self.outlet, 0.0, True
        for count in range(_MAX_FILLS):
            # An empty tank is outside the model, so the fit starts after it last ran empty.
            if not count or (low and fill.origin < first.empty + self._min_move):
                self.fit_from = min(fill.began + fill.first_seen + 2 * fill.dead_time, self.time)
            seen = yield from self._drain_a_little(first, fraction, fill, lag)
            lag, low = seen.lag, self.highest < self.middle
            self.progress = 0.5 * min((self.highest - floor) / (self.top - floor), 1.0)
            if fill.arrived and count:  # the first fill only goes part of the way
                break
            if (
                patient
                and not fill.arrived
                and (fraction >= 0.98 * seen.strongest or fill.throttled)
            ):
                return seen, True
            if not fill.arrived:
                fraction = self._next_fraction(seen)
                patient = fraction >= seen.strongest or fraction < 1.1 * seen.fraction
            fill = yield from self._fill(seen, fraction, self.top, patient=patient)
        return seen, False

    def _drain_a_little(
        self, first: _FirstRise, fraction: float, fill: Move, lag: float
    ) -> Script[TankResponse]:
        """Stop the `fill`. The level must be seen to fall before any stronger command."""
        stop, upper_peak, ramp_time = self.time, self.smooth[-1], self._ramp_time(0.0)
        fall = yield from self._drain(min(self._dip, fill.distance / 2), lag)
        strongest = self._strongest_command(fraction, upper_peak)
        if self.setup.tanks == 1 and not self.outlet:
            at_stop = yield from self._lag_at_the_stop(stop, fill, fall, first.empty)
            # A pipe, a pump or a sensor lags no longer at a stop than at the first start. An upper
            # tank does: when empty it passed the water on at once, and now it has to drain first.
            at_start = max(first.fill.first_seen, self._filter_time)
            if at_stop > at_start + self.setup.known_lag + ramp_time / 2:
                if not fill.arrived or fill is first.fill:
                    raise Aborted(
                        f"{self.tested.output} seems to answer {self.tested.input} through a "
                        f"second tank: it lags by at least {at_stop:.3g} s at a stop, and by less "
                        "at the first start. The rig file does not name that tank, and a stronger "
                        f"command might overflow it. {SECOND_TANK_CURE}"
                    )
                strongest = fraction  # this one reaches the top, so the fit can decide later
        wait = max(fill.dead_time, first.primed_in)
        return TankResponse(
            fraction=fraction,
            rise=fill.rate,
            fall=fall.peak_rate,
            lag=min(fill.dead_time, fall.dead_time),  # priming delays a start, but not a stop
            timeout=2 * wait + STALL_RATIO * self._min_move / fill.peak_rate + self._filter_time,
            strongest=strongest,
        )

    def _strongest_command(self, fraction: float, upper_peak: float) -> float:
        """An upper tank's steady level goes with the square of the flow. So this command is safe
        even if its sensor sticks later. That sensor must have fallen since the pump stopped.
        """
        tested, upper = self.tested, self.setup.upper
        if not upper:
            return 1.0
        depth = upper_peak - upper.floor
        if min(depth, upper_peak - self.smooth[1]) > 4 * self.noise[1]:
            return min(fraction * math.sqrt(upper.span / min(depth, upper.span)), 1.0)
        if self._level > tested.floor + _SURELY_EMPTY * tested.span:
            raise Aborted(
                f"{tested.output} has risen and fallen, but {upper.output} stays at "
                f"{self.smooth[1]:.4g}. Check that sensor, and that it is the upper tank's."
            )
        return 1.0

    def _lag_at_the_stop(self, stop: float, fill: Move, fall: Move, empty: float) -> Script[float]:
        """The time from `stop` until the level's line before it crosses the line of its fall.

        What the noise or the tank's shape could add to that time is taken off.
        """
        lowest = fall.highest - _WATCHED_FALL * (fall.highest - empty)
        while self.time < stop + _WATCHED_TIME * fall.first_seen and self._level > lowest:
            yield from self._scan(0.0)
        elapsed = self.time - stop
        before, rise = self.trends[0].line(elapsed / 3, ago=elapsed)
        if fill.arrived:  # it may have been rising for less than that window
            before, rise = fill.highest, max(rise, fill.rate)
        level, slope = self.trends[0].line(elapsed / 3)
        if slope >= min(rise, 0.0):
            return 0.0
        # The noise is measured again, because the sensor of an empty tank may have hidden it.
        error = max(self._min_move, MOVE_SDS * white_noise_sd(list(self.latest(NOISE_SCANS)[0])))
        crossing = (level - slope * elapsed - before - error) / (rise - slope)
        return crossing - _SHAPE_ERROR * elapsed

    def _next_fraction(self, seen: TankResponse) -> float:
        """The next command up; or less, if that could fill the tank before the level shows it."""
        following = min(next((c for c in _COMMANDS if c > seen.fraction), 1.0), seen.strongest)
        shortest = max(_MIN_SCANS_TO_FILL * self.period, _MIN_LAGS_TO_FILL * seen.lag)
        while (
            following > seen.fraction + _MIN_RAISE
            and seen.rate_at(following) * shortest > self.top - self.bottom
        ):
            following = (seen.fraction + following) / 2
        return max(following, seen.fraction)

    def _fill(
        self, seen: TankResponse, fraction: float, target: float, *, patient: bool = True
    ) -> Script[Move]:
        """Call it only when the level has just been seen to fall. It makes two attempts."""
        for timeout in (seen.timeout, 2 * seen.timeout):
            # If the sensor sticks just now, the level rises unseen until the timeout.
            excess = self._level + 1.5 * timeout * seen.rate_at(fraction) - self.tested.ceiling
            if excess > 0 and self._level > self.bottom + self._dip:
                yield from self._drain(excess, seen.lag)
            self.stage = f"filling with {self._at(fraction)}"
            target = max(target, self._level + self._min_move)
            fill = yield from self._move(fraction, target, timeout, lag=seen.lag, patient=patient)
            if fill.distance:
                return fill
            yield from self._drain(self._dip, seen.lag)  # it aborts if the sensor is stuck
        cure = "the feed" if self.outlet else "the pump, its supply"
        raise Aborted(
            f"{self.tested.output} no longer rises with {self._at(fraction)}. "
            f"Check {cure} and the sensor."
        )
