"""The first part of a tank's test: from empty to the top, at ever stronger commands."""

import math
from collections.abc import Sequence

from rigloop.identification.experiments._level_moves import (
    DRAIN_TIMEOUT,
    STALL_RATIO,
    LevelMoves,
    Move,
    TankSetup,
)
from rigloop.identification.experiments.experiment import (
    NOISE_SCANS,
    Aborted,
    LoopUnderTest,
    Script,
)
from rigloop.identification.tank.second_tank import load_the_solver, second_tank

# The commands that are tried in turn, as fractions of the actuator's range.
_COMMANDS = (0.1, 0.2, 0.35, 0.5, 0.7, 1.0)
_MIN_RAISE = 0.005
_MAX_FILLS = 25
_MAX_SHORT_FILLS = 5  # that had to end well below the top
_SURELY_EMPTY = 0.15  # of the span
_FIRST_FILL = 0.25  # of the way to the top; then it is checked for a second tank

# Multiples of the time scale. Short pulses limit the volume that is pumped if the sensor is stuck.
_PULSE, _PAUSE = 0.1, 0.3
_PULSE_VOLUME = 0.04  # the largest volume of one pulse, as a time at full command
_PRIMING = 1.5  # times as long as the pulses

_IDLE = 0.6  # of a command that has stalled. It holds well under half of that level
_MIN_SCANS_TO_FILL = 15
_MIN_LAGS_TO_FILL = 3
SECOND_TANK_CURE = (
    'Set kind = "two-tanks" in the loop\'s controller, with the signal of the upper level as '
    "`upper`, or else with `max_steady_output`. If there is no second tank, and the pump or the "
    "sensor is that slow, set its time constant as `lag`."
)


class Climb(LevelMoves):
    """`out_of_reach` says that the top is above the level which the strongest command holds."""

    def __init__(self, tested: LoopUnderTest, setup: TankSetup) -> None:
        super().__init__(tested, setup)
        load_the_solver()
        self.out_of_reach = False
        self._timeout = max(_PULSE * self.time_scale, self._filter_time)  # for a fill to show
        self._primed_in = 0.0
        self._strongest = 1.0  # less where an upper tank would fill up
        self._empty = -math.inf  # the level before the first rise
        self._last = (0.0, 0.0, 0.0)  # a fill's fraction, its last rate, and that of the fall

    def _begin(self) -> Script[None]:
        """Measure the noise, and drain the tank."""
        tested, start, before = self.tested, self.time, self._level
        self.stage = "measuring the noise"
        middle = (self.top + self.bottom) / 2
        # An outlet is not left to run dry for longer than it must.
        pause = 0.0 if self.outlet else _PAUSE * self.time_scale
        rows: list[Sequence[float]] = []
        while len(rows) < NOISE_SCANS or self.time - start < pause:
            rows.append(self.readings)
            yield from self._scan(0.0)
            overfull = self._level > max(middle, before + 2 * self._dip)
            runs_dry = self.outlet and self._level < self.bottom + self._dip < before
            if (overfull or runs_dry) and len(rows) > NOISE_SCANS / 3:
                break
        self._measure_quiet_noise(rows)
        rising = self._level > before + self._dip and self.setup.tanks == 1
        if rising and self._level < middle:  # another inflow may hold a low level, which is no harm
            yield from self._move(0.0, middle + self._dip, self._timeout)
        elif not rising and self._level > tested.floor + _SURELY_EMPTY * tested.span:
            self.stage = "draining"
            yield from self._move(0.0, self.bottom, DRAIN_TIMEOUT * self.time_scale, patient=True)
        if self._level > middle:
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

    def _measure_quiet_noise(self, rows: Sequence[Sequence[float]]) -> None:
        """A tank that runs empty meanwhile leaves a corner in the record, which is not noise."""
        halves = (
            [rows[: len(rows) // 2], rows[len(rows) // 2 :]] if len(rows) >= NOISE_SCANS else []
        )
        noises = []
        for part in [*halves, rows]:
            self.measure_noise(part)
            noises.append(self.noise)
        self.noise = [min(each[-1], 2 * min(each)) for each in zip(*noises, strict=True)]

    def _climb(self) -> Script[float]:
        """Fill at ever stronger commands, up to the top. Returns the last one's fraction."""
        fraction, fill = yield from self._first_rise()
        floor, patient, short_fills, early = self.tested.floor, self.outlet, 0, True
        for count in range(_MAX_FILLS):
            if not self.fit_from or (early and fill.origin < self._empty + self._min_move):
                self.fit_from = min(fill.began + fill.first_seen + 2 * fill.dead_time, self.time)
            stopped_at, self._peak = self._level, self._level
            yield from self._after_fill(fraction, fill)
            early = self.highest < (self.top + self.bottom) / 2
            self.progress = 0.5 * min((self.highest - floor) / (self.top - floor), 1.0)
            if fill.arrived and (count or self.outlet):
                short_fills += 1
                if self.highest > self.top - 1.5 * self._dip or short_fills > _MAX_SHORT_FILLS:
                    break
                # A narrow bottom, or a pipe that primes, made the overrun seem longer than it was.
                self._goes_on_to, patient = stopped_at + (self.top - self._peak) / 2, True
            elif patient and (fraction >= 0.98 * self._strongest or self._upper_was_full):
                self.out_of_reach = True
                break
            elif not fill.arrived:
                last, fraction = fraction, self._next_fraction(fraction)
                patient = fraction >= self._strongest or fraction < 1.1 * last
            fill = yield from self._fill(fraction, self.top, patient=patient)
            self._goes_on_to = -math.inf
            if not fill.distance:
                raise Aborted(self._no_rise(fraction))
        self._tracing = False
        return fraction

    def _no_rise(self, fraction: float) -> str:
        cure = "the feed" if self.outlet else "the pump, its supply"
        return (
            f"{self.tested.output} no longer rises with {self._at(fraction)}. "
            f"Check {cure} and the sensor."
        )

    def _first_rise(self) -> Script[tuple[float, Move]]:
        """The weakest command that raises the level, and its fill."""
        self._empty, began = self._level, self.time
        if self.outlet:
            self.stage = f"filling with {self._at(1.0)}"
            fill = yield from self._move(1.0, self.top, 2 * self._timeout, patient=True)
            if fill.distance:
                return 1.0, fill
            cure = (
                "Turn the feed on, and check that the sensor follows the level. For a slower tank"
            )
        else:
            for fraction in _COMMANDS:
                fill = yield from self._pulse(fraction)
                if fill.distance > 2 * self._min_move:
                    return fraction, fill
            # A pipe that empties between pulses may need them all, with no pause. The wait lets
            # out what the pulses have pumped past a stuck sensor.
            yield from self._hold(0.0, self.time_scale)
            began = self.time
            for fraction in _COMMANDS:
                self.stage = f"priming the pipe, with {self._at(fraction)}"
                fill = yield from self._move(
                    fraction, self._first_target, _PRIMING * self._pulse_time(fraction)
                )
                if fill.distance > 2 * self._min_move:
                    self._primed_in = fill.began + fill.first_seen - began
                    return fraction, fill
            cure = (
                "Check that the pump runs and is primed, and that the sensor follows the level. "
                "For a slower tank or a longer pipe"
            )
        raise Aborted(
            f"{self.tested.output} did not rise in {self.time - began:.3g} s, with "
            f"{self._at(1.0)} at the end. {cure}, give a --time-scale above {self.time_scale:g}."
        )

    @property
    def _first_target(self) -> float:
        return self._level + max(_FIRST_FILL * (self.top - self._level), 2 * self._dip)

    def _pulse_time(self, fraction: float) -> float:
        return max(min(_PULSE, _PULSE_VOLUME / fraction) * self.time_scale, self._filter_time)

    def _pulse(self, fraction: float) -> Script[Move]:
        """A short pulse, which becomes a fill if the level rises. Otherwise a pause follows."""
        start = self.time
        self.stage, self._empty = f"trying {self._at(fraction)}", self._level
        fill = yield from self._move(fraction, self._first_target, self._pulse_time(fraction))
        if not fill.distance:
            pause_ends = self.time + 3 * self._timeout
            while self.time < pause_ends and self._level < self._empty + self._min_move:
                self._empty = min(self._empty, self._level)
                yield from self._scan(0.0)
            if self._level < self._empty + self._min_move:
                return fill
            self._lag = self.time - start  # a delay, or a slow tank
            yield from self._hold(0.0, self._timeout)
            fill = yield from self._move(fraction, self._first_target, 1.5 * self._lag)
            self._lag = 0.0
        if fill.distance <= 2 * self._min_move:
            yield from self._hold(0.0, 3 * self._timeout)
        return fill

    def _after_fill(self, fraction: float, fill: Move) -> Script[None]:
        """Drain a little, and learn how the level answers."""
        stop, peaks = self.time, self.smooth
        fall = yield from self._drain(min(self._dip, fill.distance / 2))
        if self.upper:
            self._limit_by_the_upper_tank(self.upper, fraction, peaks[1])
        self._lag = min(fill.dead_time, fall.dead_time)  # priming delays a start, but not a stop
        wait, crossing = max(fill.dead_time, self._primed_in), self._min_move / fill.peak_rate
        self._timeout = 2 * wait + STALL_RATIO * crossing + self._filter_time
        last, self._last = self._last[0], (fraction, fill.rate, fall.peak_rate)
        if self._tracing:
            idle = last if last < fraction else 0.0  # a command that has stalled lower down
            if not fill.arrived:
                idle = max(idle, _IDLE * fraction)
            yield from self._look_for_a_second_tank(fall, stop, idle)

    def _limit_by_the_upper_tank(self, upper: LoopUnderTest, fraction: float, peak: float) -> None:
        """Its steady level goes with the square of the flow. So the next command is safe even if
        its sensor sticks. That sensor must have fallen from its `peak` since the pump stopped.
        """
        tested, depth = self.tested, peak - upper.floor
        if min(depth, peak - self.smooth[1]) > 4 * self.noise[1]:
            self._strongest = min(fraction * math.sqrt(upper.span / min(depth, upper.span)), 1.0)
        elif self._level > tested.floor + _SURELY_EMPTY * tested.span:
            raise Aborted(
                f"{tested.output} has risen and fallen, but {upper.output} stays at "
                f"{self.smooth[1]:.4g}. Check that sensor, and that it is the upper tank's."
            )

    def _look_for_a_second_tank(self, fall: Move, stop: float, idle: float) -> Script[None]:
        """Before any stronger command, which might overflow a tank that nobody watches.

        While it computes, the fraction `idle` keeps the tank from running empty.
        """
        floor = (self._empty + self._level) / 2
        while self.time < stop + 3 * fall.first_seen and self._level > floor:
            yield from self._scan(0.0)
        rows, dry, highest = self._trace, self._empty + self._min_move, self._level
        while rows[-1][0] > stop and rows[-1][2] < dry:  # an empty tank is outside the model
            rows.pop()
        search = second_tank(rows, self.fit_from, fall.dead_time, self.time_scale)
        try:
            while True:
                next(search)
                yield from self._scan(idle if self._level < highest else 0.0)
        except StopIteration as end:
            time_constant = end.value
        if time_constant and time_constant > 3 * self.setup.known_lag:
            raise Aborted(
                f"{self.tested.output} answers {self.tested.input} through a second tank, with "
                f"a time constant of about {time_constant:.3g} s. The rig file does not name that "
                f"tank, and a stronger command might overflow it. {SECOND_TANK_CURE}"
            )

    def _next_fraction(self, fraction: float) -> float:
        """The next command up; or less, if that could fill the tank before the level shows it."""
        following = min(next((c for c in _COMMANDS if c > fraction), 1.0), self._strongest)
        shortest = max(_MIN_SCANS_TO_FILL * self.period, _MIN_LAGS_TO_FILL * self._lag)
        while (
            following > fraction + _MIN_RAISE
            and self._rate_at(following) * shortest > self.top - self.bottom
        ):
            following = (fraction + following) / 2
        return max(following, fraction)

    def _rate_at(self, fraction: float) -> float:
        """A high estimate of the rate of rise, scaled from the last fill of the climb.

        The flow is taken as quadratic above that fill's command, and as linear below it.
        """
        last, rise, fall = self._last
        return (rise + fall) * (fraction / last) ** (2 if fraction > last else 1) - fall

    def _fill(self, fraction: float, target: float, *, patient: bool = True) -> Script[Move]:
        """Call it only when the level has just been seen to fall."""
        for attempt in (1, 2):
            timeout = attempt * self._timeout
            # If the sensor sticks just now, the level rises unseen until the timeout.
            excess = self._level + 1.5 * timeout * self._rate_at(fraction) - self.tested.ceiling
            if excess > 0 and self._level > self.bottom + self._dip:
                yield from self._drain(excess)
            self.stage = f"filling with {self._at(fraction)}"
            target = max(target, self._level + self._min_move)
            fill = yield from self._move(fraction, target, timeout, patient=patient)
            if fill.distance:
                break
            yield from self._drain(self._dip)  # it aborts if the sensor is stuck
        return fill
