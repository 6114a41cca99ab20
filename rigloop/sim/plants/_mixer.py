"""A hot and a cold stream that meet in a pipe."""

from collections.abc import Sequence

from rigloop.rig.sim_plants import MixerPlant
from rigloop.sim.plants._tank import DelayedLag

_LONGEST_STEP = 0.25  # of the integration, as a share of the valves' lag
_MOST_SUBSTEPS = 200
_NO_FLOW = 1e-9


class Mixer:
    """flow = cold + hot, and temperature = (cold Tc + hot Th) / flow, seen late through a lag."""

    def __init__(self, settings: MixerPlant, commands: Sequence[float]) -> None:
        self.cold_temperature = settings.cold_temperature
        self.hot_temperature = settings.hot_temperature
        self._valve_lag = settings.valve_lag
        self._valves = [DelayedLag(0.0, settings.valve_lag, max(flow, 0.0)) for flow in commands]
        self._mixed = self.cold_temperature
        self._mix([valve.value for valve in self._valves])
        self._sensor = DelayedLag(settings.delay, settings.lag, self._mixed)

    def _mix(self, flows: Sequence[float]) -> None:
        cold, hot = flows
        if cold + hot > _NO_FLOW:  # or else the water in the pipe stays as it is
            self._mixed = (cold * self.cold_temperature + hot * self.hot_temperature) / (cold + hot)

    def advance(self, inputs: Sequence[float], dt: float) -> None:
        wanted = dt / (_LONGEST_STEP * self._valve_lag) if self._valve_lag else 0
        count = int(min(wanted + 1, _MOST_SUBSTEPS))
        for _ in range(count):
            valves = zip(self._valves, inputs, strict=True)
            self._mix([valve.advance(max(flow, 0.0), dt / count) for valve, flow in valves])
            self._sensor.advance(self._mixed, dt / count)

    def outputs(self) -> Sequence[float]:
        return sum(valve.value for valve in self._valves), self._sensor.value
