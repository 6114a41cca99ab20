"""Whether a loop in auto has left its transient, so that a test may hold its output."""

from rigloop.identification.experiments.experiment import NOISE_SCANS, LoopUnderTest
from rigloop.identification.experiments.trend import Trend
from rigloop.runtime.engine.journal import Sample

_STEADY = 0.01  # how far a steady measurement or output may move, as a share of its range
_NEAR = 0.02  # a measurement within this share of its span from the setpoint has arrived
_PATIENCE = 30.0  # time scales


class SteadyWatch:
    def __init__(self, tested: LoopUnderTest) -> None:
        self._tested, self.patience = tested, _PATIENCE * tested.time_scale
        self._measured, self._outputs = Trend(), Trend()
        self._last: Sample | None = None
        self._waited = 0.0

    def steady_output(self, sample: Sample | None) -> float | None:
        """The output that holds the loop where it is, or None. Give it each of the loop's samples.

        The later half of the wait is judged by its means, so a loop that cycles passes in the end.
        Away from the setpoint, the plant's delay may still hide a move, so the wait is longer.
        """
        tested = self._tested
        if sample is None or sample.measurement is None or sample.target is None:
            return None
        if sample is not self._last:
            self._last, self._waited = sample, self._waited + tested.period
            self._measured.add(self._waited, sample.measurement)
            self._outputs.add(self._waited, sample.output)
        is_near = abs(sample.measurement - sample.target) < _NEAR * tested.span
        least = max(NOISE_SCANS * tested.period, tested.time_scale / (3 if is_near else 1))
        if self._waited < least:
            return None
        window = max(least, self._waited / 2)
        for trend, size in ((self._measured, tested.span), (self._outputs, tested.travel)):
            thirds = [trend.mean(window / 3, ago=n * window / 3) for n in range(3)]
            if max(thirds) - min(thirds) > _STEADY * size:
                return None
        mean = self._outputs.mean(window)
        # A needless move would make the test wait for its effect.
        return sample.output if abs(sample.output - mean) < _STEADY / 2 * tested.travel else mean
