"""Tells a sticking valve from a wrong model, a changing load and a loop that is tuned too fast.

All four make the level swing. Only with stiction does the flow stand still while the command
travels, and then jump to it. So the flow that the level shows is fitted twice by the prediction
error method: to the command, and to the positions that a sticking valve would have taken.
"""

import math
from array import array
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from itertools import pairwise, repeat
from operator import itemgetter, mul
from statistics import median

from rigloop.control.tank.model import TankModel

# In time scales of the loop.
_SAMPLE = 0.005
_SETTLING = 0.75  # the wait after a change of the setpoint
_WINDOW = 2.5
_REST = 5.0  # the wait after a window that the model explains, to save CPU time
_PREDICTOR = 0.1  # the time constant of the predictor's double pole

_FEWEST_SAMPLES = 200  # in a window
_LEAST_EXCESS = 1.15  # no fit is tried unless the errors' variance is this many times the noise's
_LEAST_SHARE = 0.6  # of the variance above the noise, that the sticking fit must remove
# The sticking fit's variance may be at most this many times that of the smooth fit. The factor
# starts below 1, and grows with the variance above the noise.
_OVER_SMOOTH, _MOST_OVER_SMOOTH, _PER_EXCESS = 0.93, 1.2, 0.05
_GAINS = (0.5, 2.0)  # the least and the greatest gain of the jumps
_MOST_FOLLOWING = 0.5  # the greatest gain of the command itself, between the jumps
_FINDINGS, _MEMORY = 2, 6  # stiction is reported once it is found in 2 of the last 6 windows

Series = list[float]


class StictionWatch:
    """Call `update` every scan. While `band` is not None, the valve sticks by about that much.

    `band` is in the output's unit. A window is judged during the next one, by one fit in each scan.
    `stagger`, from 0 to 1, is how late in it that begins, so that many loops can take turns.
    """

    def __init__(self, model: TankModel, time_scale: float, stagger: float = 0.0) -> None:
        self.band: float | None = None
        self._stagger = stagger
        self._findings: deque[float | None] = deque(maxlen=_MEMORY)
        self._judging: Iterator[None] | None = None
        self._setpoint: float | None = None
        self._wait = 0.0
        # Three numbers for each sample: its duration, the mean level and the mean command. With a
        # tuple for each, one garbage collection of 100 loops' windows would delay a scan.
        self._samples = array("d")
        self._time = self._levels = self._commands = 0.0  # integrals over the sample in progress
        self.retune(model, time_scale)

    def retune(self, model: TankModel, time_scale: float) -> None:
        self._model, self._time_scale = model, time_scale
        self._sample_time = 0.999 * _SAMPLE * time_scale
        self._size = 0  # of a window, once the samples' duration is known

    def update(
        self, level: float | None, command: float, setpoint: float | None, dt: float
    ) -> None:
        """`command` was applied for the last `dt` s. `setpoint` is None unless the law set it."""
        if self._judging and next(self._judging, True):
            self._judging = None
        if level is None or setpoint is None or setpoint != self._setpoint:
            if setpoint is not None and setpoint != self._setpoint:
                self._setpoint, self._wait = setpoint, _SETTLING * self._time_scale
            self._start_window()
        elif self._wait > 0:
            self._wait -= dt
        else:
            time = self._time + dt
            levels, commands = self._levels + level * dt, self._commands + command * dt
            if time >= self._sample_time:
                self._samples.extend((time, levels / time, commands / time))
                if len(self._samples) >= 3 * self._size:
                    self._end_window_if_full(time)
                time = levels = commands = 0.0
            self._time, self._levels, self._commands = time, levels, commands

    def _start_window(self) -> None:
        self._samples, self._time, self._levels, self._commands = array("d"), 0.0, 0.0, 0.0

    def _end_window_if_full(self, sample_time: float) -> None:
        self._size = max(round(_WINDOW * self._time_scale / sample_time), _FEWEST_SAMPLES)
        if len(self._samples) >= 3 * self._size:
            self._judging, self._samples = self._judge(self._samples), array("d")

    def _judge(self, samples: Sequence[float]) -> Iterator[None]:
        """Each `yield` waits for the next scan."""
        model, time_scale, next_samples = self._model, self._time_scale, self._samples
        spare_scans = len(samples) // 3 - len(_VALVES) - 3  # before the next window can be full
        yield from repeat(None, int(self._stagger * spare_scans))
        window, band = _Window(model, time_scale, samples), None
        if window.needs_explaining:
            band = yield from window.find_band()
        elif not any(self._findings) and self._samples is next_samples:
            # The rest counts from the window's end. There is none after an interruption.
            passed = self._time + sum(next_samples[::3])
            self._wait = _REST * time_scale - passed
            self._start_window()
        self._findings.append(band)
        bands = [band for band in self._findings if band]
        self.band = median(bands) if len(bands) >= (1 if self.band else _FINDINGS) else None


class _Window:
    """The samples of one window, as prediction errors. Over a small swing the tank is linear."""

    def __init__(self, model: TankModel, time_scale: float, samples: Sequence[float]) -> None:
        durations, levels, commands = samples[::3], samples[1::3], samples[2::3]
        dt, middle = sum(durations) / len(levels), sum(levels) / len(levels)
        sign = 1.0 if model.actuator == "inlet" else -1.0
        area = model.area_at(middle)
        drive = model.inflow(sum(commands) / len(levels))
        step = 1e-6 * (abs(middle - model.h0) or 1.0)
        decay = (model.net_flow(middle, drive) - model.net_flow(middle + step, drive)) / step / area
        # The commanded flow, and the flow that the level shows, each as a rise in one sample.
        flows = [sign * model.delivered(middle, model.inflow(u)) * dt / area for u in commands]
        rises = [
            after - before + decay * dt * ((before + after) / 2 - middle)
            for before, after in pairwise(levels)
        ]
        lag = model.lag
        if upper := model.upper:
            lag += 2 * upper.area * drive / upper.a**2  # that tank's time constant
        self._lag_pole = math.exp(-dt / lag) if lag else 0.0
        self._pole = math.exp(-dt / (_PREDICTOR * time_scale))
        self._delay = round(model.delay / dt)
        self._phase_shift = max(round(_PREDICTOR / 2 * time_scale / dt), 1)
        self._flows, self._travel = flows, max(flows) - min(flows)
        self._command_travel = max(commands) - min(commands)
        self._measured = measured = _prediction_errors(rises, self._pole, 0.0)
        self._commanded = commanded = self._effect(flows, self._delay)
        self._noise = sum((b - a) ** 2 for a, b in pairwise(measured)) / 2
        self._unexplained = sum((y - x) ** 2 for y, x in zip(measured, commanded, strict=True))

    @property
    def needs_explaining(self) -> bool:
        """Whether the level moves more than the command and the noise explain."""
        return self._travel > 0 and self._unexplained > _LEAST_EXCESS * self._noise > 0

    def find_band(self) -> Generator[None, None, float | None]:
        """Yields before each fit. Returns the band, or None if the valve does not stick."""
        yield
        noise, unexplained = self._noise, self._unexplained
        fit = _fitter(self._measured, self._commanded)
        # The smooth fit, to the command and a delayed copy of it, has any gain and phase. It
        # explains a sine wave fully, and steps of the load better than stiction does.
        smooth, _, _ = fit(self._effect(self._flows, self._delay + self._phase_shift))
        allowed = min(_OVER_SMOOTH + _PER_EXCESS * (unexplained / noise - 1), _MOST_OVER_SMOOTH)
        best = min(noise + (1 - _LEAST_SHARE) * (unexplained - noise), allowed * smooth)
        jump = None
        for valve, share in _VALVES:
            yield
            positions = valve(self._flows, share * self._travel)
            squares, gain, following = fit(self._effect(positions, self._delay))
            if squares < best and _GAINS[0] < gain < _GAINS[1] and following < _MOST_FOLLOWING:
                jumps = [abs(b - a) for a, b in pairwise(positions)]
                best, jump = squares, _dot(jumps, jumps) / sum(jumps)
        return jump / self._travel * self._command_travel if jump else None

    def _effect(self, flows: Series, delay: int) -> Series:
        """The prediction errors that these flows cause, `delay` samples later."""
        delayed = (flows[:1] * delay + flows)[1 : len(flows)]
        return _prediction_errors(delayed, self._pole, self._lag_pole)


def _stick_slip(commands: Series, band: float, start: Callable[[Series], float]) -> Series:
    """The valve stays until the command is `band` away, and then jumps to it."""
    positions, position = [], start(commands)
    for command in commands:
        if abs(command - position) > band:
            position = command
        positions.append(position)
    return positions


def _at_reversals(commands: Series, band: float) -> Series:
    """The valve jumps to the command at each point where that turns back by more than `band`.

    In a steady cycle each jump makes the command turn. This needs no exact band.
    """
    positions: Series = []
    position, direction = commands[0], 0
    lowest = highest = 0
    for k, command in enumerate(commands):
        lowest = k if command < commands[lowest] else lowest
        highest = k if command > commands[highest] else highest
        for way, turn in ((1, lowest), (-1, highest)):
            if direction != way and way * (command - commands[turn]) > band:
                positions += [position] * (turn - len(positions))
                position, direction, lowest, highest = commands[turn], way, k, k
                break
    return positions + [position] * (len(commands) - len(positions))


# The sticking valves that are tried, each with its band as a share of the flow's travel.
_VALVES: list[tuple[Callable[[Series, float], Series], float]] = [
    *(
        (partial(_stick_slip, start=start), 0.95**k)
        for start in (itemgetter(0), median)
        for k in range(1, 21)
    ),
    *((_at_reversals, share) for share in (0.25, 0.4, 0.6)),
]


def _prediction_errors(rises: Series, pole: float, lag_pole: float) -> Series:
    """The rises through a lag with `lag_pole`, and then through (1 - 1/z) / (1 - pole / z)^2.

    That gives the errors of an observer of the level and a constant flow. Both ends are left out.
    """
    mean, gain = sum(rises) / len(rises), 1 - lag_pole
    errors, lagged, first, second = [], 0.0, 0.0, 0.0
    for rise in rises:
        change = gain * (rise - mean - lagged)
        lagged += change
        first = pole * first + change
        second = pole * second + first
        errors.append(second)
    return errors[len(errors) // 8 : -len(errors) // 12]


def _fitter(y: Series, x2: Series) -> Callable[[Series], tuple[float, float, float]]:
    """Least squares of y = c1 x1 + c2 x2 for any x1: the sum of squared errors, c1 and c2."""
    s22, s2y, syy = _dot(x2, x2), _dot(x2, y), _dot(y, y)

    def fit(x1: Series) -> tuple[float, float, float]:
        s11, s12, s1y = _dot(x1, x1), _dot(x1, x2), _dot(x1, y)
        determinant = s11 * s22 - s12 * s12
        if not determinant > 1e-9 * s11 * s22:
            return syy, 0.0, 0.0
        c1, c2 = (s1y * s22 - s2y * s12) / determinant, (s2y * s11 - s1y * s12) / determinant
        return syy - c1 * s1y - c2 * s2y, c1, c2

    return fit


def _dot(x: Series, y: Series) -> float:
    return sum(map(mul, x, y), 0.0)
