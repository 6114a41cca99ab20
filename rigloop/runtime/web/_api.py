"""The API's live routes: state, events and commands. Clients poll, so nothing queues for them."""

import asyncio
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, get_args, get_origin

from aiohttp import web

from rigloop._errors import InputError, suggest
from rigloop.controllers.abilities import HasFaceplate, summary_of
from rigloop.controllers.kind import ControllerSettings
from rigloop.files.strict_json import to_json
from rigloop.runtime.engine.commands import MAX_COMMAND_BYTES, CommandRefused, parse_payload
from rigloop.runtime.engine.journal import Event
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web._replies import Refusal, existing, reply
from rigloop.runtime.web.autotune_service import AutotuneService
from rigloop.runtime.web.fault_switch import FaultSwitch

API_VERSION = 1

_EVENTS_KEPT = 200
_LOOPS_PER_TURN = 25
_BODY_TIMEOUT = 5.0
# However many clients ask, the status gets about this share of the event loop.
_STATUS_SHARE = 0.03
_OLDEST_STATUS = 0.5


def require_known(request: web.Request, *keys: str) -> None:
    for key in request.query:
        if key not in keys:
            raise Refusal(400, f"{key[:80]}: unknown parameter. {suggest(key, keys)}")


def faceplate(tuning: ControllerSettings, unit: str, output_unit: str) -> dict[str, Any]:
    """What the dashboard shows. A field of the form is (key, label, unit or choices)."""
    fields, form = type(tuning).model_fields, []
    if isinstance(tuning, HasFaceplate):
        labels, drawing = tuning.labels(), tuning.drawing()
    else:
        fixed = ("kind", *tuning.SIGNAL_KEYS)
        labels, drawing = {key: (key, "") for key in fields if key not in fixed}, {}
    for key, (label, pattern) in labels.items():
        annotation = fields[key].annotation
        choices = get_origin(annotation) is Literal and get_args(annotation)
        known = (unit or "{y}" not in pattern) and (output_unit or "{u}" not in pattern)
        shown_unit = pattern.format(y=unit, u=output_unit) if known else ""
        form.append((key, label, choices or shown_unit))
    return {"drawing": "gauge", "summary": summary_of(tuning), "form": form} | drawing


class LiveApi:
    def __init__(self, runtime: Runtime, faults: Mapping[str, FaultSwitch]) -> None:
        self._runtime = runtime
        self._engine = engine = runtime.engine
        self._faults = faults
        self._faults_on: set[str] = set()
        self._status = b""
        self._status_expires = 0.0
        self._large_reply = asyncio.Lock()
        self._events = deque(enumerate(engine.journal.recent, start=1), maxlen=_EVENTS_KEPT)
        self._last_event = len(self._events)
        engine.journal.event_listeners.append(self._keep_event)

    def _keep_event(self, event: Event) -> None:
        self._last_event += 1
        self._events.append((self._last_event, event))

    async def rig(self, _: web.Request) -> web.Response:
        runtime, names = self._runtime, list(self._engine.loops)
        head = {
            "version": API_VERSION,
            "name": runtime.rig.title,
            "run_id": runtime.run_id,
            "simulated": runtime.is_rehearsal,
            "signals": {name: signal.describe() for name, signal in self._engine.signals.items()},
            "faults": {
                name: {"start_label": switch.start_label, "end_label": switch.end_label}
                for name, switch in self._faults.items()
            },
        }
        pieces = []
        async with self._large_reply:
            for start in range(0, len(names), _LOOPS_PER_TURN):
                some = names[start : start + _LOOPS_PER_TURN]
                pieces.append(to_json({name: self._describe(name) for name in some})[1:-1])
                await asyncio.sleep(0.001)
        return web.json_response(text=f'{to_json(head)[:-1]},"loops":{{{",".join(pieces)}}}}}')

    def _describe(self, name: str) -> dict[str, Any]:
        rig, tuning = self._runtime.rig, self._engine.loops[name].tuning
        meta = self._engine.describe(name)
        shown = tuning and faceplate(tuning, meta["unit"], meta["output_unit"])
        return {**meta, "plc": rig.plc_of(rig.loops[name].measure), "faceplate": shown}

    async def status(self, _: web.Request) -> web.Response:
        if (started := time.perf_counter()) >= self._status_expires:
            status = self._runtime.status()
            status.update(last_event=self._last_event, faults=sorted(self._faults_on))
            self._status = to_json(status).encode()
            cost = time.perf_counter() - started
            self._status_expires = started + min(cost / _STATUS_SHARE, _OLDEST_STATUS)
        return web.json_response(body=self._status)

    async def loop(self, request: web.Request) -> web.Response:
        name = existing("loop", request.match_info["loop"], self._engine.loops)
        return reply(self._engine.loop_status(name) | {"meta": self._describe(name)})

    async def events(self, request: web.Request) -> web.Response:
        require_known(request, "after")
        try:
            after = int(request.query.get("after", "0"))
        except ValueError:
            raise Refusal(400, "after: must be an event's id, a whole number.") from None
        events = [
            {"id": id, **event._asdict(), "time": round(1000 * event.time)}
            for id, event in self._events
            if id > after
        ]
        return reply({"events": events})

    async def command(self, request: web.Request) -> web.Response:
        loop, payload = request.match_info.get("loop"), await _body_of(request)
        answer: dict[str, Any] = {"ok": True}
        try:
            self._runtime.command(loop, payload, _source_of(request))
            self._status_expires = 0.0
        except CommandRefused as refusal:
            answer = {"ok": False, "error": str(refusal)}
        with suppress(CommandRefused):  # a payload that is no JSON has no id to return
            answer |= {key: value for key, value in parse_payload(payload).items() if key == "id"}
        unknown = loop is not None and loop not in self._engine.loops
        return reply(answer, 200 if answer["ok"] else 404 if unknown else 400)

    async def fault(self, request: web.Request) -> web.Response:
        table = parse_payload(await _body_of(request))
        name = existing("fault", request.match_info["fault"], self._faults)
        if table.keys() != {"on"} or not isinstance(on := table["on"], bool):
            raise Refusal(400, 'send {"on": true} or {"on": false}.')
        if on != (name in self._faults_on):
            switch = self._faults[name]
            switch.turn(on)
            self._faults_on ^= {name}
            self._status_expires = 0.0
            label = switch.start_label if on else switch.end_label
            self._engine.journal.event("command", "simulator", label, _source_of(request))
        return reply({"ok": True})


def autotune_routes(runtime: Runtime, autotunes: AutotuneService) -> list[web.RouteDef]:
    async def describe(request: web.Request) -> web.Response:
        name = existing("loop", request.match_info["loop"], runtime.engine.loops)
        return reply(autotunes.describe(name))

    async def command(request: web.Request) -> web.Response:
        name = existing("loop", request.match_info["loop"], runtime.engine.loops)
        source = _source_of(request)
        action, payload = request.match_info.get("action", ""), await _body_of(request)
        try:
            notes = await autotunes.command(
                name, action, parse_payload(payload), source, lambda: request.transport is not None
            )
        except InputError as refusal:
            runtime.engine.commands.record_refusal(name, f"autotune: {refusal}", source)
            raise
        return reply({"ok": True, "notes": notes})

    path = "/api/loops/{loop}/autotune"
    return [
        web.get(path, describe),
        web.post(path, command),
        web.post(path + "/{action:abort|apply|save}", command),
    ]


async def _body_of(request: web.Request) -> bytes:
    """At most one byte more than a command may have: enough for it to be refused."""
    # A page on another site cannot send this type without a permission that is never given.
    if request.content_type != "application/json":
        raise Refusal(415, "send JSON, with the header Content-Type: application/json.")
    try:
        async with asyncio.timeout(_BODY_TIMEOUT):
            return await request.content.readexactly(MAX_COMMAND_BYTES + 1)
    except asyncio.IncompleteReadError as whole:
        return whole.partial
    except TimeoutError:
        raise Refusal(408, f"the command took over {_BODY_TIMEOUT:g} s to arrive.") from None


def _source_of(request: web.Request) -> str:
    kind = "cli" if request.headers.get("User-Agent") == "rigloop" else "web"
    return f"{kind} {request.remote}"
