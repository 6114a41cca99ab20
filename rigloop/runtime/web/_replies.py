"""JSON replies, and the refusal that any handler may raise."""

from collections.abc import Collection

from aiohttp import web

from rigloop._errors import suggest
from rigloop.files.strict_json import to_json


class Refusal(Exception):
    """Becomes {"ok": false, "error": message}, with an HTTP status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def reply(value: object, status: int = 200) -> web.Response:
    return web.json_response(text=to_json(value), status=status)


def existing(what: str, name: str, names: Collection[str]) -> str:
    """`name`, if it is one of `names`. `what` is a word for the message, such as "loop"."""
    if name not in names:
        raise Refusal(404, f"there is no {what} {name[:80]!r}. {suggest(name, names)}")
    return name
