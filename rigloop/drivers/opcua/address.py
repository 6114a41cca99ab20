"""A server's URL and a node's id, from the notations that people use."""

import base64
import re
import uuid
from collections.abc import Callable
from typing import NamedTuple

_DEFAULT_PORT = 4840
_URL = re.compile(
    r"opc\.tcp://([\w.-]{1,253}|\[[0-9a-f:.]+\])(?::([0-9]{1,5}))?(/[!-~]{0,1000})?", re.I | re.A
)
_NODE = re.compile(
    r"(?:ns\s*=\s*([0-9]{1,9})\s*;|nsu\s*=\s*([^;]+?)\s*;)?\s*([isgb])\s*=(.+)", re.I
)
# As UaExpert shows it.
_SPELLED_OUT = re.compile(r"NS([0-9]{1,9})\|(String|Numeric|Guid)\|(.+)", re.I)
_LONGEST_NODE = 4096  # the standard's limit for a string identifier
# For each kind of identifier, what reads its text. Each raises ValueError.
IDENTIFIERS: dict[str, Callable[[str], object]] = {
    "i": lambda text: range(2**32).index(int(text)),
    "s": str,
    "g": uuid.UUID,
    "b": lambda text: base64.b64decode(text, validate=True),
}
_FORMS = 'Write it like "ns=4;s=rig.level" or "ns=3;i=1001".'


class Server(NamedTuple):
    host: str
    port: int
    path: str

    @property
    def identity(self) -> str:
        this_machine = self.host in ("localhost", "127.0.0.1", "::1")
        return f"opc.tcp://{'localhost' if this_machine else self.host}:{self.port}"

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"opc.tcp://{host}:{self.port}{self.path}"


def parse_server(url: str) -> Server:
    """No message repeats the URL, since a wrong one may hold a password."""
    if "@" in url:
        raise ValueError("must not hold a login. Use username and password_file in security.")
    match = _URL.fullmatch(url.strip())
    labels = match[1].rstrip(".").split(".") if match else []
    if not match or not all(0 < len(label) < 64 for label in labels):
        raise ValueError('is not a server\'s address. Write it like "opc.tcp://192.168.1.10:4840".')
    port = int(match[2] or _DEFAULT_PORT)
    if not 0 < port < 2**16:
        raise ValueError("the port must be 1 to 65535.")
    return Server(match[1].strip("[]").lower(), port, (match[3] or "").rstrip("/"))


class Node(NamedTuple):
    """`namespace` is an index or a URI. `kind` is i, s, g or b: number, string, GUID or bytes."""

    namespace: int | str
    kind: str
    identifier: str

    def __str__(self) -> str:
        prefix = "ns" if isinstance(self.namespace, int) else "nsu"
        namespace = f"{prefix}={self.namespace};" if self.namespace else ""
        return f"{namespace}{self.kind}={self.identifier}"


def parse_node(text: str) -> Node:
    """A string identifier keeps its letter case, which the server tells apart."""
    text, shown = text.strip(), repr(text[:80])
    if len(text) > _LONGEST_NODE or not text.isprintable():
        raise ValueError(f"{shown} is not a node id: one line of up to {_LONGEST_NODE} characters.")
    if match := _SPELLED_OUT.fullmatch(text):
        text = f"ns={match[1]};{match[2][0].lower().replace('n', 'i')}={match[3]}"
    if not (match := _NODE.fullmatch(text)):
        raise ValueError(f"{shown} is not a node id, which an OPC UA server needs. {_FORMS}")
    index, kind, identifier = int(match[1] or 0), match[3].lower(), match[4].strip()
    try:
        parsed = IDENTIFIERS[kind](identifier)
    except ValueError:
        raise ValueError(f"{shown}: that cannot follow {kind}=. A name follows s=.") from None
    if index >= 2**16:
        raise ValueError(f"{shown}: a namespace's index is at most 65535.")
    return Node(match[2] or index, kind, identifier if kind == "b" else str(parsed))
