"""What step and relay tests share: reaching an operating point, and staying clear of the trips.

An output's headroom is the distance from its value at the operating point to its trip.
"""

from collections.abc import Callable, Iterable, Sequence

from rigloop.identification.experiments._steady_state import SteadyState
from rigloop.identification.experiments.experiment import (
    NOISE_SCANS,
    Aborted,
    Experiment,
    LoopUnderTest,
    Script,
)

DEFAULT_SIZE = 0.05  # of an input's range

# Fractions of the headroom. A move is reversed at the first, and the test aborts at the second.
REVERSE_AT, _ABORT_AT = 0.5, 0.92
# Fractions of the span.
_MIN_HEADROOM = 0.02
_APPROACH_MARGIN = 0.03

_RESPONSE_TIMEOUT = 5.0  # time scales to wait before concluding that there is no response


class OperatingPointExperiment(Experiment):
    """`size` is the step of each input, as a fraction of its range."""

    def __init__(self, loops: Sequence[LoopUnderTest], size: float) -> None:
        super().__init__(loops)
        self.sizes = [size * tested.travel for tested in loops]
        self.rest_inputs: list[float] = []
        self.rest_outputs: list[float] = []

    def reach_operating_point(self, watched: Iterable[int]) -> Script[None]:
        """Wait for steady state at the starting inputs. The outputs `watched` need headroom
        there.
        """
        self.stage = "waiting for a steady start"
        self.wanted = [
            tested.limits.clip(present if tested.start is None else tested.start)
            for tested, present in zip(self.loops, self.applied, strict=True)
        ]
        self.rest_inputs = list(self.wanted)
        unmoved = all(move < 1e-3 * tested.travel for tested, move in self._input_moves())
        steady = self.steady_state(timeout=1.0 if unmoved else _RESPONSE_TIMEOUT)
        first, start = self.smooth, self.time
        while not steady.reached(self.time, self.readings):
            self._check_approach(first)
            yield
        self.measure_noise(steady.rows[-max(len(steady.rows) // 4, NOISE_SCANS) :])
        self.rest_outputs = steady.values.tolist()
        for i in watched:
            tested, value = self.loops[i], self.rest_outputs[i]
            if min(value - tested.floor, tested.ceiling - value) < self._min_headroom(i):
                raise Aborted(
                    f"{tested.output} rests at {value:.4g}, with no room to move between "
                    f"{tested.floor:g} and {tested.ceiling:g}. Choose where to test, as in "
                    f"--at {tested.input}={tested.limits.low + tested.travel / 4:.3g}."
                )
        self.fit_from = self.time - (self.time - start) / 8
        self.at_operating_point = True

    def steady_state(self, *, timeout: float = _RESPONSE_TIMEOUT) -> SteadyState:
        """A new steady-state detector. `timeout` is in time scales."""
        ramp = max(move / tested.limits.rate for tested, move in self._input_moves())
        spans = [tested.span for tested in self.loops]
        return self.detector(spans, self.time_scale + ramp, timeout * self.time_scale + ramp)

    def detector(self, spans: Sequence[float], min_time: float, timeout: float) -> SteadyState:
        return SteadyState(spans, min_time=min_time, timeout=timeout)

    def _input_moves(self) -> list[tuple[LoopUnderTest, float]]:
        """How far each input still is from its requested value."""
        inputs = zip(self.loops, self.wanted, self.applied, strict=True)
        return [(tested, abs(wanted - present)) for tested, wanted, present in inputs]

    def settle(self, steady: SteadyState, stop: Callable[[], bool] = lambda: False) -> Script[bool]:
        """Wait for steady state, and return True; or False as soon as `until()` holds."""
        while True:
            yield from self.scan()
            if stop():
                return False
            if steady.reached(self.time, self.readings):
                return True

    def scan(self) -> Script[None]:
        """Wait one scan. Aborts if an output is about to trip."""
        yield
        for i, tested in enumerate(self.loops):
            if abs(self.headroom_used(i)) > _ABORT_AT:
                raise Aborted(
                    f"{tested.output} reached {self.smooth[i]:.4g}, too near the end of "
                    f"{tested.floor:g} to {tested.ceiling:g}. Give a smaller --size, or test "
                    "further from that end with --at."
                )

    def headroom_used(self, i: int) -> float:
        """From -1 with output i at its floor, through 0 at the operating point, to 1."""
        tested, rest = self.loops[i], self.rest_outputs[i]
        offset = self.smooth[i] - rest
        headroom = tested.ceiling - rest if offset > 0 else rest - tested.floor
        return offset / max(headroom, self._min_headroom(i))

    def _min_headroom(self, i: int) -> float:
        return max(_MIN_HEADROOM * self.loops[i].span, 6 * self.noise[i])

    def _check_approach(self, first: Sequence[float]) -> None:
        for tested, before, value in zip(self.loops, first, self.smooth, strict=True):
            margin = _APPROACH_MARGIN * tested.span
            rising = value > max(tested.ceiling - margin, before + margin)
            if rising or value < min(tested.floor + margin, before - margin):
                raise Aborted(
                    f"{tested.output} {'rose' if rising else 'fell'} to {value:.4g} before the "
                    "test began. Choose inputs that hold it in its range, as in "
                    f"--at {tested.input}=VALUE."
                )
