"""Keeps a connection to the broker, and empties the outbox into it between the scans."""

import asyncio
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter
from typing import Protocol

from rigloop.drivers.mqtt.broker import Broker, BrokerDown
from rigloop.drivers.mqtt.client import Connection, Handlers, VersionRefused
from rigloop.runtime.engine.clock import steady_time
from rigloop.runtime.telemetry._outbox import Outbox

_RETRY_PAUSES = (0.5, 1.0, 1.0, 2.0, 2.0, 2.0, 5.0)
_HEAD_START = 2.0  # s that the backlog waits, so that subscribers can reconnect first
_SHORT_LIFE = 10.0
_BATCH = 10  # messages in one turn of the event loop; a scan waits for at most this many
_LEAST_CATCH_UP_RATE = 2000.0  # samples a second
_CATCH_UP_FACTOR = 4.0
_SHORTEST_SLEEP = 0.001


class Owner(Protocol):
    def on_connected(self) -> None: ...
    def on_down(self, reason: str) -> None: ...
    def on_refused(self, topic: str, reason: str) -> None: ...
    def on_message(self, topic: str, payload: bytes, retained: bool) -> None: ...


@dataclass(eq=False)
class Sender:
    broker: Broker
    outbox: Outbox
    owner: Owner
    status_topic: str
    subscriptions: Sequence[str]  # the broker must allow these
    watched: Sequence[str]  # subscriptions that the broker may refuse
    usual_rate: Callable[[], float]  # the samples that the rig makes in a real second

    def __post_init__(self) -> None:
        self.connected = False
        self.room_for: Callable[[str], float] = lambda _: math.inf  # bytes of payload on a topic
        self.finishing = asyncio.Event()
        self._woken = asyncio.Event()
        self._last_progress = 0.0
        self._sent_at: dict[int, float] = {}
        self._last_answered_was_sent_at = 0.0
        self._failures = 0
        self._short_lives = 0

    def greatest_age(self) -> float:
        """How many seconds a message that arrives now may have spent on its way.

        It left the broker after the last answer did. A sleep of the PC counts too.
        """
        return steady_time() - self._last_answered_was_sent_at

    def wake(self) -> None:
        """There is something new in the outbox."""
        self._woken.set()

    def finish(self) -> None:
        """Have `run` send what is left, say "offline", and return."""
        self.finishing.set()
        self.wake()

    async def run(self) -> None:
        while True:
            is_last_try = self.finishing.is_set()
            try:
                try:
                    await self._session(version_5=True)
                except VersionRefused:
                    await self._session(version_5=False)
                return
            except BrokerDown as down:
                self.owner.on_down(str(down))
            if is_last_try:
                return
            pause = _RETRY_PAUSES[min(self._failures, len(_RETRY_PAUSES) - 1)]
            self._failures += 1
            await _wait(self.finishing, pause)

    async def _session(self, *, version_5: bool) -> None:
        handlers = Handlers(self.owner.on_message, self._on_answer, self.wake)
        will = self.status_topic, b"offline"
        connection = Connection(self.broker, will, handlers, version_5=version_5)
        self._sent_at.clear()
        self._last_answered_was_sent_at = steady_time()
        try:
            await connection.open(self.subscriptions, optional=self.watched)
            self.connected, self.room_for = True, connection.room_for
            self.outbox.set_state(self.status_topic, lambda: b"online")
            self.owner.on_connected()
            await self._send_until_finished(connection, _HEAD_START if self._failures else 0.0)
            self.outbox.set_state(self.status_topic, lambda: b"offline")
            await self._send_until_finished(connection, 0.0)
            await connection.leave()
        finally:
            self.connected = False
            connection.drop()
            self.outbox.take_back()

    async def _send_until_finished(self, connection: Connection, head_start: float) -> None:
        outbox, timeout, began = self.outbox, self.broker.timeout, perf_counter()
        while not (self.finishing.is_set() and outbox.is_empty):
            self._woken.clear()
            now = perf_counter()
            if connection.is_lost:
                raise BrokerDown(self._why_lost(now - began))
            if outbox.in_flight and now - self._last_progress > timeout:
                raise BrokerDown(f"it has not answered for {timeout:g} s")
            if now - began > _SHORT_LIFE:
                self._failures = self._short_lives = 0
            held = 0.0 if self.finishing.is_set() else began + head_start - now
            if self._send_batch(connection, samples=held <= 0) == _BATCH:
                await asyncio.sleep(self._pause())
                continue
            wait = self._last_progress + timeout - now if outbox.in_flight else timeout
            await _wait(self._woken, min(wait, held if held > 0 else math.inf))

    def _send_batch(self, connection: Connection, *, samples: bool) -> int:
        in_flight = self.outbox.in_flight
        if not in_flight:
            self._last_progress = perf_counter()
        sent = 0
        while sent < _BATCH and len(in_flight) < connection.window:
            if not (message := self.outbox.take(samples=samples)):
                break
            sent += 1
            if (room := connection.room_for(message.topic)) < len(message.payload):
                self.outbox.dropped += message.kind == "sample"
                sizes = f"{len(message.payload)} bytes, where {max(room, 0)} fit"
                self.owner.on_refused(message.topic, f"({sizes}). Raise its greatest packet size")
                continue
            number = connection.send(message.topic, message.payload, retain=message.retain)
            in_flight[number], self._sent_at[number] = message, steady_time()
        return sent

    def _pause(self) -> float:
        """A backlog is paced, to leave this PC idle and to spare the subscribers' queues."""
        usual = self.usual_rate()
        pause = _BATCH / max(_LEAST_CATCH_UP_RATE, _CATCH_UP_FACTOR * usual)
        is_behind = self.outbox.waiting > usual and not self.finishing.is_set()
        return pause if is_behind and pause >= _SHORTEST_SLEEP else 0.0

    def _on_answer(self, number: int, refusal: str | None) -> None:
        message = self.outbox.in_flight.pop(number, None)
        self._last_answered_was_sent_at = self._sent_at.pop(number, 0.0)
        if message and refusal:
            self.outbox.dropped += message.kind == "sample"
            self.owner.on_refused(message.topic, f"({refusal}). Check its access list")
        self._last_progress = perf_counter()
        self.wake()

    def _why_lost(self, life: float) -> str:
        self._short_lives += life < _SHORT_LIFE
        if self._short_lives < 2:
            return "the connection was lost"
        return "it keeps closing the connection. Check that no other rig has this prefix"


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
