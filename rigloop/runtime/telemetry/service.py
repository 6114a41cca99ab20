"""The rig on an MQTT broker: its topics, its commands, and alarms about the broker itself."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from rigloop.rig.mqtt import MqttSettings
from rigloop.runtime.engine.commands import CommandRefused
from rigloop.runtime.engine.journal import Event, Sample, SignalSample
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.telemetry import _payloads as payloads
from rigloop.runtime.telemetry._home_assistant import discovery
from rigloop.runtime.telemetry._outbox import Outbox

_SOURCE = "mqtt"
_HEALTH_INTERVAL = 1.0
_EXIT_TIMEOUT = 0.5  # s with no progress, after which the exit gives up
_LONGEST_EXIT = 5.0
_QUIET_SECONDS = 10.0  # the alarm for lost messages clears after this long without a loss
_STALE = "the link had stalled, so this command may be old. Send it again."
_RETAINED = (
    "a retained command would be repeated at each connection. Send it without retain, and clear "
    "this one with an empty retained message."
)


@asynccontextmanager
async def telemetry(runtime: Runtime) -> AsyncIterator[None]:
    """A service. A bad password file or certificate refuses the start; a bad broker never does."""
    if runtime.rig.mqtt is None:
        yield
        return
    service = _Telemetry(runtime, runtime.rig.mqtt)
    try:
        yield
    finally:
        await service.close()


class _Telemetry:
    def __init__(self, runtime: Runtime, settings: MqttSettings) -> None:
        from rigloop.runtime.telemetry._sender import Sender  # and with it aiomqtt

        rig, engine = runtime.rig, runtime.engine
        self._runtime = runtime
        self._settings = settings
        self._broker = settings.broker(rig.path, rehearsal=runtime.is_rehearsal)
        self._prefix = prefix = settings.topic_prefix(rig.path, rehearsal=runtime.is_rehearsal)
        self._topics = {name: f"{prefix}/loops/{name}" for name in engine.loops}
        self._outbox = Outbox(settings.buffer)
        rate = sum(1 / loop.period for loop in rig.loops.values())
        rate += sum(1 / rig.signals[name].watch_period for name in engine.signals)
        shares_topics = settings.topic_prefix(rig.path, rehearsal=True) == settings.prefix
        self._sender = Sender(
            self._broker,
            self._outbox,
            self,
            status_topic=f"{prefix}/status",
            subscriptions=[f"{prefix}/loops/+/set", f"{prefix}/set"] if settings.commands else [],
            watched=[f"{prefix}/status"] if shares_topics and not runtime.is_rehearsal else [],
            usual_rate=lambda: rate * runtime.clock.speed,
        )
        self._tasks: list[asyncio.Task[None]] = []
        self._shown_tunings: dict[str, object] = {}
        self._problem: str | None = None
        self._link_alarm = engine.alarms.add("mqtt.link", "low")
        self._loss_alarm = engine.alarms.add("mqtt.dropped", "low")
        self._last_loss = 0.0
        self._event_loop = asyncio.get_running_loop()
        engine.journal.sample_listeners.append(self._on_samples)
        engine.journal.signal_listeners.append(self._on_samples)
        engine.journal.event_listeners.append(self._on_event)
        runtime.status_sections["mqtt"] = self._status
        if runtime.is_rehearsal and shares_topics:
            self._note("this rehearsal uses the real rig's topics. If both run, set sim_prefix")
        address = self._broker.address
        if self._broker.password and not (address.tls or address.is_this_pc):
            self._note("the password crosses the network unencrypted. Use mqtts://")

    async def close(self) -> None:
        """Send what is left, for as long as the broker takes it."""
        journal = self._runtime.engine.journal
        await asyncio.sleep(0)  # the last scan's samples are on their way to the outbox
        journal.sample_listeners.remove(self._on_samples)
        journal.signal_listeners.remove(self._on_samples)
        if not self._tasks:
            return
        sending, watching = self._tasks
        watching.cancel()
        self._sender.finish()
        try:
            for _ in range(round(_LONGEST_EXIT / _EXIT_TIMEOUT)):
                before = self._sender.connected, self._outbox.waiting, list(self._outbox.in_flight)
                await asyncio.wait([sending], timeout=_EXIT_TIMEOUT)
                after = self._sender.connected, self._outbox.waiting, list(self._outbox.in_flight)
                if sending.done() or after == before:
                    break
        finally:
            while not sending.done():  # Python 3.11's wait_for can swallow a cancellation
                sending.cancel()
                await asyncio.wait([sending], timeout=_EXIT_TIMEOUT)
        if unsent := self._outbox.waiting + self._outbox.dropped:
            self._note(f"samples that the broker did not confirm: {unsent}. The history has them")

    def on_connected(self) -> None:
        self._problem = None
        self._link_alarm.set(None)
        commands = "on" if self._settings.commands else "off"
        self._note(f"connected to {self._broker.address} as {self._prefix}; commands {commands}")
        self._show_state()

    def _show_state(self) -> None:
        self._show_alarms()
        self._shown_tunings.clear()
        self._show_tunings()
        for name in self._runtime.engine.signals:
            meta = partial(payloads.signal_meta_payload, self._runtime, name)
            self._show(f"{self._prefix}/signals/{name}/meta", meta)
        if self._settings.home_assistant:
            for topic, payload in discovery(self._runtime, self._settings, self._prefix):
                self._outbox.set_state(topic, payload)
        self._show_health()

    def on_down(self, reason: str) -> None:
        message = f"no link to {self._broker.address}: {reason}"
        if self._link_alarm.active and reason != self._problem:
            self._link_alarm.message = message
            self._note(message)
        self._problem = reason
        self._link_alarm.set(message)

    def on_refused(self, topic: str, reason: str) -> None:
        self._note_loss(f"the broker refuses {topic} {reason}")

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        is_finishing = self._sender.finishing.is_set()
        match topic.removeprefix(f"{self._prefix}/").split("/"):
            case ["loops", name, "set"]:
                loop: str | None = name
            case ["set"]:
                loop = None
            case ["status"] if payload == b"offline" and not (retained or is_finishing):
                # A rehearsal with the same prefix has ended, and left its own retained messages.
                self._show(topic, lambda: b"online")
                self._show_state()
                return
            case _:
                return
        if not self._settings.commands or (retained and not payload):
            return
        is_stale = self._sender.greatest_age() > self._broker.timeout + 2 * _HEALTH_INTERVAL
        error = None
        if retained or is_stale:
            error = _RETAINED if retained else _STALE
            self._runtime.engine.commands.record_refusal(loop, error, _SOURCE)
        else:
            try:
                self._runtime.command(loop, payload, _SOURCE)
            except CommandRefused as refusal:
                error = str(refusal)
        reply_topic = topic.removesuffix("set") + "ack"
        self._outbox.add_reply(reply_topic, payloads.ack_payload(payload, error))
        self._sender.wake()

    def _on_samples(self, samples: Sequence[Sample | SignalSample]) -> None:
        self._event_loop.call_soon(self._post, samples)  # encoding must not lengthen the scan

    def _post(self, samples: Sequence[Sample | SignalSample]) -> None:
        runtime, dropped = self._runtime, self._outbox.dropped
        self._outbox.add_samples(
            (self._topic_of(sample), payloads.sample_payload(sample, runtime.run_id))
            for sample in samples
        )
        if self._outbox.dropped > dropped:
            self._note_loss("the buffer is full, so the oldest samples are not sent")
        self._sender.wake()
        # Connect only after a scan, so that a refused start cannot take a running rig's topics.
        if not self._tasks:
            self._tasks = [runtime.spawn("mqtt", w) for w in (self._sender.run(), self._watch())]

    def _topic_of(self, sample: Sample | SignalSample) -> str:
        if isinstance(sample, Sample):
            return self._topics[sample.loop]
        return f"{self._prefix}/signals/{sample.signal}"

    def _on_event(self, event: Event) -> None:
        if event.kind == "alarm":
            self._show_alarms()
        elif event.kind == "tuning" and event.subject in self._topics:
            self._show_meta(event.subject)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_HEALTH_INTERVAL)
            if self._sender.connected:
                self._show_tunings()  # self-tuning changes them without an event each time
                self._show_health()
                if self._runtime.clock.real_seconds() - self._last_loss > _QUIET_SECONDS:
                    self._loss_alarm.set(None)

    def _show_alarms(self) -> None:
        topic = f"{self._prefix}/alarms"
        room = self._sender.room_for(topic)
        self._show(topic, partial(payloads.alarms_payload, self._runtime, room))

    def _show_tunings(self) -> None:
        shown = self._shown_tunings
        for name, loop in self._runtime.engine.loops.items():
            if name not in shown or shown[name] is not loop.tuning:
                self._show_meta(name)

    def _show_meta(self, loop: str) -> None:
        self._shown_tunings[loop] = self._runtime.engine.loops[loop].tuning
        payload = partial(payloads.meta_payload, self._runtime, loop, self._settings.commands)
        self._show(f"{self._topics[loop]}/meta", payload)

    def _show_health(self) -> None:
        payload = partial(payloads.health_payload, self._runtime, self._outbox)
        self._show(f"{self._prefix}/health", payload, retain=False)

    def _show(self, topic: str, payload: Callable[[], bytes], *, retain: bool = True) -> None:
        if self._sender.connected:  # or else the next connection shows it, after "online"
            self._outbox.set_state(topic, payload, retain=retain)
            self._sender.wake()

    def _note(self, text: str) -> None:
        self._runtime.engine.journal.event("system", "mqtt", text)

    def _note_loss(self, message: str) -> None:
        self._last_loss = self._runtime.clock.real_seconds()
        self._loss_alarm.set(message)

    def _status(self) -> dict[str, Any]:
        return {
            "url": str(self._broker.address),
            "prefix": self._prefix,
            "commands": self._settings.commands,
            "connected": self._sender.connected,
            "problem": self._problem,
            "waiting": self._outbox.waiting,
            "dropped": self._outbox.dropped,
        }
