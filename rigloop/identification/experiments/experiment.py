"""The base class of the live experiments. Each is a generator that advances one step per scan."""

import math
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from statistics import median
from typing import NamedTuple, TypeVar

from rigloop.control.limits import Limits
from rigloop.identification.experiments.trend import Trend
from rigloop.identification.noise import sd_about_trend

ResultT = TypeVar("ResultT")
# Each `yield` waits for the next scan.
Script = Generator[None, None, ResultT]

SMOOTHING_SCANS = 5  # the median of five scans rejects a spike two scans long
NOISE_SCANS, _MAX_NOISE_SCANS = 30, 300  # the fewest and the most readings that give the noise
# A reading that repeats is not taken as frozen if its noise is under the first fraction of the
# span, or if it is within the second fraction of the floor, where the sensor may be dry.
_MIN_LIVE_NOISE, _MAY_BE_DRY = 1e-5, 0.05


class Aborted(Exception):
    """The test cannot go on. The message gives the reason and the cure."""


@dataclass(frozen=True, kw_only=True)
class LoopUnderTest:
    """One loop as an experiment sees it: a plant input to move, and a plant output to watch.

    `floor` and `ceiling` are the output's trips, or the ends of its range. `time_scale`, in
    seconds, is how long a response may take to show. `start` is the input to begin from, or None
    for its present value.
    """

    input: str
    output: str
    limits: Limits
    floor: float
    ceiling: float
    resolution: float
    period: float
    time_scale: float
    filter_time: float = 0.0
    start: float | None = None
    cycle: float = 0.0  # in seconds, if the input is time-proportioned

    @property
    def span(self) -> float:
        return self.ceiling - self.floor

    @property
    def travel(self) -> float:
        return self.limits.high - self.limits.low


@dataclass(frozen=True, kw_only=True)
class Band:
    """The values that an output must stay between. `advice` ends the message if it does not.

    An output goes on for a while after its input is changed. So the test also ends if the output's
    trend would reach a trip within `lag` seconds. A trend is never extended for longer than it
    has been watched.
    """

    low: float
    high: float
    advice: str
    lag: float = 0.0


class Excerpt(NamedTuple):
    """A part of the log that is fitted separately. `path` is (output, input), or None for all.

    The inputs are shifted `delay` seconds earlier, so that an added delay counts as part of the
    plant.
    """

    start: float
    end: float = math.inf
    path: tuple[int, int] | None = None
    delay: float = 0.0


class Experiment:
    """Call `update` each scan and apply `wanted`, until `finished` is set or Aborted is raised.

    `readings` are the latest plant outputs, `smooth` their running medians, and `trends` the record
    of those. `applied` are the plant inputs in force, and `wanted` those that the experiment
    requests. `bands` has a band for each output, and is checked on every scan of every phase.
    """

    name = "experiment"
    time_scales_per_test = 300
    tests_planned = 1

    def __init__(self, loops: Sequence[LoopUnderTest]) -> None:
        self.loops = loops
        self.period = min(tested.period for tested in loops)
        self.time_scale = max(tested.time_scale for tested in loops)
        self.time = self.dt = 0.0
        self.readings: Sequence[float] = ()
        self.smooth: list[float] = []
        self.trends = [Trend() for _ in loops]
        self.bands: list[Band] = []
        self.applied: Sequence[float] = ()
        self.wanted: list[float] = []
        self.noise = [0.0] * len(loops)  # standard deviations
        self.stage = "waiting for the first readings"
        self.progress = 0.0
        self.warnings: list[str] = []
        self.fit_from = 0.0  # the fit ignores the log before this time
        self.began_at_rest = False  # whether the whole log starts in steady state
        self.at_operating_point = self.finished = False
        self._recent: deque[Sequence[float]] = deque(maxlen=_MAX_NOISE_SCANS)
        self._repeats = [0] * len(loops)
        self._max_repeats = [math.inf] * len(loops)
        self._script = self.script()

    @property
    def default_time_limit(self) -> float:
        """In seconds. It is several times what a healthy plant needs."""
        return self.time_scales_per_test * self.time_scale * self.tests_planned

    def script(self) -> Script[None]:
        raise NotImplementedError

    def excerpts(self) -> dict[str, Excerpt]:
        """The parts of the log to save, by the suffix of their file names."""
        return {}

    def update(self, time: float, readings: Sequence[float], applied: Sequence[float]) -> None:
        """`readings` are the outputs at `time` seconds, and `applied` the inputs until then."""
        self.dt, self.time = time - self.time, time
        self._check_for_freezing(readings)
        self.readings, self.applied = readings, applied
        self.wanted = self.wanted or list(applied)
        self._recent.append(readings)
        self.smooth = [median(column) for column in self.latest(SMOOTHING_SCANS)]
        for trend, value in zip(self.trends, self.smooth, strict=True):
            trend.add(time, value)
        self._check_bands()
        try:
            next(self._script)
        except StopIteration:
            self.finished, self.progress = True, 1.0

    def include(self, part: "Experiment", *, up_to: float) -> Script[None]:
        """Run another experiment on the same loops to its end. `up_to` is the progress then."""
        before = self.progress
        while True:
            part.update(self.time, self.readings, self.applied)
            self.wanted, self.stage, self.noise = list(part.wanted), part.stage, part.noise
            self.progress = before + part.progress * (up_to - before)
            for message in part.warnings:
                self.warn(message)
            if part.finished:
                self._max_repeats = part._max_repeats
                return
            yield

    def __getstate__(self) -> dict[str, object]:
        """A finished experiment can be sent to another process, without its script."""
        return {name: value for name, value in vars(self).items() if name != "_script"}

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def latest(self, scans: int) -> list[tuple[float, ...]]:
        """Each output's last readings, with the newest first."""
        return list(zip(*islice(reversed(self._recent), scans), strict=True))

    def measure_noise(self, scans: int) -> None:
        """Set `noise` from the last `scans` readings, during which no input may have moved."""
        columns = self.latest(scans)
        self.noise = [
            max(sd_about_trend(column), tested.resolution / 2, 1e-6 * tested.span)
            for column, tested in zip(columns, self.loops, strict=True)
        ]
        for i, tested in enumerate(self.loops):
            runs = [len(list(run)) for _, run in groupby(columns[i])]
            noisy = self.noise[i] > max(tested.resolution, _MIN_LIVE_NOISE * tested.span)
            if noisy and len(runs) > NOISE_SCANS / 2:
                self._max_repeats[i] = max(NOISE_SCANS, 10 * max(runs))

    def _check_bands(self) -> None:
        for i, band in enumerate(self.bands):
            tested, value = self.loops[i], self.smooth[i]
            coming = value + self.trends[i].coming_change(min(band.lag, self.time))
            if not band.low <= value <= band.high:
                rising, what = value > band.high, f"reached {value:.4g}, too near"
            elif not min(band.low, tested.floor) <= coming <= max(band.high, tested.ceiling):
                rising, what = coming > value, f"is at {value:.4g}, and is heading for its limit of"
            else:
                continue
            limit = tested.ceiling if rising else tested.floor
            raise Aborted(f"{tested.output} {what} {limit:g}. {band.advice}")

    def _check_for_freezing(self, readings: Sequence[float]) -> None:
        for i, (old, new) in enumerate(zip(self.readings, readings, strict=False)):
            tested = self.loops[i]
            in_range = tested.floor + _MAY_BE_DRY * tested.span < new < tested.ceiling
            self._repeats[i] = self._repeats[i] + 1 if new == old and in_range else 0
            if self._repeats[i] > self._max_repeats[i]:
                raise Aborted(
                    f"{tested.output} has frozen at {new:.4g}, with none of the noise that it "
                    "had. Check the sensor."
                )
