"""Signals that are recorded, shown and alarmed on their own, apart from any loop."""

from typing import Any

from rigloop.drivers.reading import Reading
from rigloop.rig.schema import Rig
from rigloop.runtime.engine.alarms import AlarmBoard, LimitAlarm, OnDelay
from rigloop.runtime.engine.exchange import Readings
from rigloop.runtime.engine.journal import Journal, SignalSample

_BAD_PERIODS = 2  # before the alarm, so that one lost reading does not raise it


class WatchedSignal:
    """`in_loop` says that a loop reads it too, and so already raises an alarm when it fails."""

    def __init__(
        self, rig: Rig, name: str, board: AlarmBoard, period: float, in_loop: bool
    ) -> None:
        self.name = name
        self._settings = settings = rig.signals[name]
        self._plc = rig.plc_of(name)
        self._period = max(period, settings.watch_period)
        self._half_scan = period / 2
        self._due = 0.0
        self.last_sample: SignalSample | None = None
        self._fault = None if in_loop else board.add(f"signals.{name}.fault", "low")
        self._fault_delay = OnDelay(_BAD_PERIODS * period)
        low, high = settings.range or (0.0, 0.0)
        self._limit_alarms = [
            LimitAlarm(
                board.add(f"signals.{name}.{key}", limit.priority),
                limit,
                high=key == "alarm_high",
                span=abs(high - low) or abs(limit.limit),
                subject=name,
            )
            for key, limit in settings.alarms.items()
        ]

    def update(self, reading: Reading, now: float, time: float) -> SignalSample | None:
        """Judge one scan's reading. Returns a sample once in each of the signal's periods."""
        value = reading.value
        if self._fault:
            failed = self._fault_delay.update(value is None, now)
            self._fault.set(
                f"{self.name} is {reading.quality}: {reading.reason}" if failed else None
            )
        if value is not None:
            for alarm in self._limit_alarms:
                alarm.update(value, now)
        last = self.last_sample
        if last and now < self._due and reading.quality is last.quality:
            return None
        self._due = now + self._period - self._half_scan
        seq = last.seq + 1 if last else 0
        self.last_sample = SignalSample(self.name, seq, time, value, reading.quality)
        return self.last_sample

    def describe(self) -> dict[str, Any]:
        settings, alarms = self._settings, self._settings.alarms
        is_bit = settings.data_type == "bit"
        return {
            "description": settings.description,
            "period": self._period,
            "plc": self._plc,
            "unit": settings.unit,
            "range": list(settings.bounds) if settings.range or is_bit else None,
            "bit": is_bit,
            "in_loop": self._fault is None,
            **{k: alarms[k].limit if k in alarms else None for k in ("alarm_high", "alarm_low")},
        }

    def status(self) -> dict[str, Any]:
        sample = self.last_sample
        return {
            "time": sample and round(1000 * sample.time),
            "seq": sample and sample.seq,
            "value": sample and sample.value,
            "quality": sample.quality.value if sample else "stale",
        }


class Watcher:
    """The watched signals of one scan."""

    def __init__(self, signals: list[WatchedSignal], journal: Journal) -> None:
        self._signals, self._journal = signals, journal

    def update(self, readings: Readings, now: float, time: float) -> None:
        samples = [signal.update(readings[signal.name], now, time) for signal in self._signals]
        if any(samples):
            self._journal.signals([sample for sample in samples if sample])
