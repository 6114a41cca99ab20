"""The API's autotune routes."""

from aiohttp import web

from rigloop._errors import InputError
from rigloop.runtime.engine.commands import parse_payload
from rigloop.runtime.live.runtime import Runtime
from rigloop.runtime.web._api import body_of, loop_named, source_of
from rigloop.runtime.web._replies import reply
from rigloop.runtime.web.autotune_service import AutotuneService


def autotune_routes(runtime: Runtime, autotunes: AutotuneService) -> list[web.RouteDef]:
    async def describe(request: web.Request) -> web.Response:
        return reply(autotunes.describe(loop_named(runtime, request.match_info["loop"])))

    async def command(request: web.Request) -> web.Response:
        name, source = loop_named(runtime, request.match_info["loop"]), source_of(request)
        action, payload = request.match_info.get("action", ""), await body_of(request)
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
