"""The immutable records that leave the scan, and the listeners that take them."""

import logging
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeVar

from rigloop.drivers.reading import Quality
from rigloop.runtime.engine.clock import Clock
from rigloop.runtime.engine.modes import Mode

_RECENT_EVENTS = 200

EventKind = Literal["alarm", "command", "mode", "tuning", "system"]
RecordT = TypeVar("RecordT")


class Sample(NamedTuple):
    """One scan of one loop. `time` is Unix seconds; `reference` is the response asked for.

    `setpoint` is the ramp's value while there is one, and `target` is where that ramp ends.
    """

    loop: str
    seq: int
    time: float
    setpoint: float
    measurement: float | None
    output: float
    mode: Mode
    quality: Quality
    reference: float | None = None
    estimates: Mapping[str, float] | None = None
    target: float | None = None


class SignalSample(NamedTuple):
    """One reading of a watched signal. `value` is None when it is bad or stale."""

    signal: str
    seq: int
    time: float
    value: float | None
    quality: Quality


class Event(NamedTuple):
    time: float
    kind: EventKind
    subject: str
    text: str
    source: str = ""


class Journal:
    """Listeners run inside the scan: they may put a record in a bounded queue, and no more."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.recent: deque[Event] = deque(maxlen=_RECENT_EVENTS)
        self.sample_listeners: list[Callable[[Sequence[Sample]], object]] = []
        self.signal_listeners: list[Callable[[Sequence[SignalSample]], object]] = []
        self.event_listeners: list[Callable[[Event], object]] = []

    def samples(self, samples: Sequence[Sample]) -> None:
        self._tell(self.sample_listeners, samples)

    def signals(self, samples: Sequence[SignalSample]) -> None:
        self._tell(self.signal_listeners, samples)

    def event(self, kind: EventKind, subject: str, text: str, source: str = "") -> None:
        event = Event(self._clock.unix(), kind, subject, text, source)
        self.recent.append(event)
        self._tell(self.event_listeners, event)

    def _tell(self, listeners: list[Callable[[RecordT], object]], record: RecordT) -> None:
        for listener in tuple(listeners):
            try:
                listener(record)
            except Exception as error:  # a failing listener must not stop control
                if listener in listeners:  # it may have removed itself before it failed
                    listeners.remove(listener)
                logging.getLogger("rigloop").debug("listener failed", exc_info=True)
                self.event("system", "runtime", f"a listener failed and was dropped: {error!r}")
