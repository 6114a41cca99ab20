"""The phases at the setpoint as methods, for the autotune that still subclasses this."""

from collections.abc import Callable

from rigloop.identification.experiments.experiment import Experiment, LoopUnderTest, Script
from rigloop.identification.experiments.operating_point import Target, reach_setpoint
from rigloop.identification.experiments.relay import Relay, cycle, smaller


class AdaptiveRelay(Experiment):
    time_scales_per_test = 1000

    def __init__(
        self,
        tested: LoopUnderTest,
        setpoint: float | None,
        sensor_span: float,
        size: float | None = None,
    ) -> None:
        super().__init__([tested])
        self.tested, self.target = tested, Target(setpoint, sensor_span, size)
        self.setpoint = (tested.floor + tested.ceiling) / 2 if setpoint is None else setpoint

    def script(self) -> Script[None]:
        yield from self.reach_setpoint()

    def scan(self) -> Script[None]:
        yield

    def reach_setpoint(self) -> Script[None]:
        self._take((yield from reach_setpoint(self, self.target)))

    def cycle(self, enough: Callable[[int], bool]) -> Script[None]:
        self._take((yield from cycle(self, self._point, enough)))

    def shrink_the_relay(self) -> None:
        self._take(smaller(self._point, self.noise[0]))

    def relay_size(self, wanted: float) -> float:
        return self._point.step_within(self.tested.limits, wanted)

    def _take(self, point: Relay) -> None:
        self._point, self.setpoint, self.bias = point, point.setpoint, point.bias
        self.step, self.swing = point.step, point.swing
