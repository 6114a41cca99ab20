"""What a server says of itself and of the rig's nodes.

It is asked anew for each connection, since a new program in the PLC may have moved a namespace or
changed a type.
"""

from collections.abc import Sequence

from asyncua import ua

from rigloop.drivers.opcua._session import Session
from rigloop.drivers.opcua._values import NUMBERS, Channel, Type, value_of

_IDS = ua.ObjectIds
_LIMITS = {
    "read": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}
_BUILT_IN = {ua.NodeId(held_in.value): held_in for held_in in NUMBERS}
_BUILT_IN[ua.NodeId(_IDS.Enumeration)] = Type.Int32
_DEEPEST_SUBTYPE = 8


async def learn_server(session: Session) -> list[str]:
    """Give the session the server's limits on a request. Returns the server's namespaces."""
    asked = [ua.NodeId(number) for number in (_IDS.Server_NamespaceArray, *_LIMITS.values())]
    namespaces, *limits = map(value_of, await session.read(asked))
    for service, limit in zip(_LIMITS, limits, strict=True):
        if isinstance(limit, int) and limit > 0:
            session.most[service] = limit
    return namespaces if isinstance(namespaces, list) else []


async def learn_types(session: Session, channels: Sequence[Channel]) -> None:
    replies = await session.read([c.node_id for c in channels], ua.AttributeIds.DataType)
    known: dict[object, Type | None] = dict(_BUILT_IN.items())
    for channel, declared in zip(channels, map(value_of, replies), strict=True):
        if isinstance(declared, ua.NodeId):
            if declared not in known:
                known[declared] = await _base_type(session, declared)
            if held_in := known[declared]:
                channel.take_type(held_in)


async def _base_type(session: Session, declared: ua.NodeId) -> Type | None:
    """PLCs declare types of their own, such as WORD, as subtypes of a built-in one."""
    for _ in range(_DEEPEST_SUBTYPE):
        if not (parents := await session.browse([declared], _IDS.HasSubtype, inverse=True)):
            break
        declared = ua.NodeId(parents[0].NodeId.Identifier, parents[0].NodeId.NamespaceIndex)
        if declared in _BUILT_IN:
            return _BUILT_IN[declared]
    return None
