"""Keeps a test from holding an output that drives the measurement toward a trip."""

from array import array

from rigloop.identification.experiments.experiment import NOISE_SCANS, Aborted, LoopUnderTest
from rigloop.rig.loops import LoopSettings
from rigloop.runtime.engine.journal import Sample

_STEADY = 0.01  # how far a steady measurement or output may move, as a share of its range
_NEAR = 0.02  # of the span: a measurement this close to its setpoint has arrived
_PATIENCE = 30.0  # time scales
_FORESIGHT = 4.0  # a slope is extrapolated over at most this many times the period that gave it


class _RunningSum:
    def __init__(self) -> None:
        self.count, self._sums = 0, array("d", [0.0])

    def add(self, value: float) -> None:
        self.count += 1
        self._sums.append(self._sums[-1] + value)

    def thirds(self, scans: int) -> list[float]:
        """The mean of each third of the last `scans` values, oldest first."""
        sums, third = self._sums, scans // 3
        return [(sums[-1 - n * third] - sums[-1 - (n + 1) * third]) / third for n in (2, 1, 0)]


class SteadyWatch:
    """Whether a loop in auto has left its transient. Give it each of the loop's samples."""

    def __init__(self, tested: LoopUnderTest) -> None:
        self._tested, self.patience = tested, _PATIENCE * tested.time_scale
        self._measured, self._outputs = _RunningSum(), _RunningSum()
        self._last: Sample | None = None

    def steady_output(self, sample: Sample | None) -> float | None:
        """The output that holds the loop where it is, or None during a transient.

        The later half of the wait is judged by its means, so a loop that cycles passes in the end.
        Away from the setpoint, the plant's delay may still hide a move, so the wait is longer.
        """
        tested = self._tested
        if sample is None or sample.measurement is None or sample.target is None:
            return None
        if sample is not self._last:
            self._last = sample
            self._measured.add(sample.measurement)
            self._outputs.add(sample.output)
        is_near = abs(sample.measurement - sample.target) < _NEAR * tested.span
        least = round(tested.time_scale / tested.period / (3 if is_near else 1))
        scans = max(NOISE_SCANS, least, self._measured.count // 2)
        if scans > self._measured.count:
            return None
        measured, outputs = self._measured.thirds(scans), self._outputs.thirds(scans)
        for means, size in ((measured, tested.span), (outputs, tested.travel)):
            if max(means) - min(means) > _STEADY * size:
                return None
        mean = sum(outputs) / 3
        return sample.output if abs(sample.output - mean) < _STEADY / 2 * tested.travel else mean


class SteadyStart:
    def __init__(self, tested: LoopUnderTest, settings: LoopSettings) -> None:
        self._tested, self._settings, self._measured = tested, settings, _RunningSum()
        self._time_scale = round(tested.time_scale / tested.period)  # in scans

    def check_course(self, measurement: float) -> None:
        """Raises Aborted if the measurement would reach a trip within a time scale."""
        tested, settings = self._tested, self._settings
        self._measured.add(measurement)
        scans = max(NOISE_SCANS, min(self._measured.count, self._time_scale // 2))
        if scans > self._measured.count:
            return
        early, middle, late = self._measured.thirds(scans)
        horizon = min(self._time_scale, _FORESIGHT * scans)
        for trip, sign in ((settings.trip_high, 1), (settings.trip_low, -1)):
            # The lesser of two slopes, so that a single jump is not taken for a drift.
            speed = min(sign * (middle - early), sign * (late - middle)) / (scans // 3)
            if trip and 0 < (room := sign * (trip.limit - measurement)) < speed * horizon:
                raise Aborted(
                    f"{tested.output} is heading for its trip at {trip.limit:g}, and at this rate "
                    f"would reach it in {room / speed * tested.period:.0f} s. Set {tested.input} "
                    "to a value that steadies it, and then start the test."
                )
