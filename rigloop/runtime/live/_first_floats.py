"""Judges from a run's first samples whether its floats are decoded rightly."""

from collections import deque

from rigloop.runtime.engine.engine import Engine
from rigloop.runtime.engine.exchange import Exchange, Readings

_FEWEST_SAMPLES, _SAMPLES = 2, 10


class FirstFloats:
    """`open` holds the samples of each signal that has too few yet, or whose alarm stands."""

    def __init__(self, engine: Engine, exchange: Exchange) -> None:
        self._plc, self._points = engine.rig.plcs[exchange.health.name], exchange.points
        self.open: dict[str, deque[float]] = {
            name: deque(maxlen=_SAMPLES)
            for name, point in exchange.points.items()
            if name in engine.rig.signals and point.data_type == "float32"
        }
        self._board = engine.alarms
        self._alarms = {n: engine.alarms.add(f"signals.{n}.word_order", "high") for n in self.open}

    def judge(self, result: Readings) -> None:
        for name, samples in list(self.open.items()):
            reading, alarm = result.get(name), self._alarms[name]
            if self._board.standing.get(alarm.id, alarm) is not alarm:
                del self.open[name]  # another scan reads it too, and has raised the alarm
            elif reading and reading.raw:  # zero is the same in every order
                samples.append(reading.raw)
                if len(samples) >= _FEWEST_SAMPLES:
                    warning = self._plc.judge_samples(self._points[name], samples)
                    alarm.set(warning and f"{name}: {warning}")
                if len(samples) == _SAMPLES and not alarm.active:
                    del self.open[name]
