"""For `rigloop check`: the nodes near a misspelt one, and those that a run could not write."""

import time
from contextlib import suppress
from difflib import SequenceMatcher

from asyncua import ua
from asyncua.crypto.uacrypto import der_from_x509

from rigloop._errors import InputError
from rigloop.drivers.interface import Advice, DriverFailure, LinkDown, Survey
from rigloop.drivers.opcua._connection import ServerConnection
from rigloop.drivers.opcua._rejections import Misconfigured, Untrusted
from rigloop.drivers.opcua._session import Refused, Rejected, Session
from rigloop.drivers.opcua._values import Channel, value_of
from rigloop.drivers.opcua.address import Node
from rigloop.drivers.opcua.settings import OpcUaPlc
from rigloop.drivers.settings import ECHO
from rigloop.files.text import write_bytes

_MOST_NODES, _MOST_SECONDS = 20_000, 20.0  # of the search
_NODES_AT_ONCE = 20
_NEAREST = 5
_AGAIN = "Then check again."  # after a reason that holds its own cure
_WRITABLE = 1 << 1  # in an access level


async def diagnose(plc: OpcUaPlc, survey: Survey) -> Advice:
    if survey.link_failure and "the login" in survey.link_failure:
        return Advice(_AGAIN, {})  # one more try could lock the account
    connection = ServerConnection(survey.plc, plc)
    channels: dict[str, Channel] = {}
    for points in survey.batches:
        channels |= connection.batch(points).channels
    try:
        await connection.connect()
        return await _judge_nodes(connection, channels, survey)
    except DriverFailure:
        return Advice(_link_cure(connection) if survey.link_failure else None, {})
    finally:
        await connection.close()


def _link_cure(connection: ServerConnection) -> str:
    failure, credentials = connection.failure, connection.credentials
    if isinstance(failure, Untrusted) and credentials:
        trusted = credentials.server_file
        offered = trusted.with_name(f"{trusted.name}.untrusted")
        try:
            write_bytes(offered, der_from_x509(failure.certificate))
        except InputError as error:
            return str(error)
        return (
            f"It is saved as {offered}. If the PLC's own tool shows the same thumbprint, rename "
            f"that file to {trusted.name}."
        )
    if isinstance(failure, Misconfigured):
        return _AGAIN
    if isinstance(failure, Rejected) and ("TooMany" in failure.status or "Busy" in failure.status):
        return "A PLC serves only a few clients. Close the others, such as an OPC UA browser."
    return "Check the cable and the url, and that the PLC's OPC UA server is switched on."


async def _judge_nodes(
    connection: ServerConnection, channels: dict[str, Channel], survey: Survey
) -> Advice:
    session, asked = connection.session, [channel.node_id for channel in channels.values()]
    replies = await session.read(asked, ua.AttributeIds.UserAccessLevel)
    cures, problems, variables = {}, [], None
    for (name, channel), data in zip(channels.items(), replies, strict=True):
        access, shown = value_of(data), name.replace(".", " ")
        if data.StatusCode and data.StatusCode.name.startswith(("BadNodeId", "BadAttributeId")):
            variables = await _variables(session) if variables is None else variables
            cure = _nearest(channel.node, variables, connection.namespaces)
            if channel.point.write_only:
                problems.append(f"{shown}: there is no variable {channel.node}. {cure}")
            else:
                cures[name] = cure
        elif name in survey.written and isinstance(access, int) and not access & _WRITABLE:
            problems.append(
                f"{shown}: {channel.node} is read-only for this user. Allow writing in the PLC's "
                "symbol configuration, or log in as another user."
            )
        elif name in (*survey.written, ECHO) and (misfit := channel.misfit()):
            problems.append(f"{shown}: {misfit}.")
    return Advice("\n".join(problems) or None, cures)


async def _variables(session: Session) -> dict[str, str]:
    """Each variable's node id and name, breadth first, outside the standard's own namespace."""
    queue = [ua.NodeId(ua.ObjectIds.ObjectsFolder)]
    seen: set[ua.NodeId] = set()
    found: dict[str, str] = {}
    end, at_once = time.perf_counter() + _MOST_SECONDS, _NODES_AT_ONCE
    with suppress(LinkDown):
        while queue and len(seen) < _MOST_NODES and time.perf_counter() < end:
            part = queue[:at_once]
            try:
                children = await session.browse(part, ua.ObjectIds.HierarchicalReferences)
            except Refused:
                if at_once > 1:  # ask for one node at a time, and skip each that is refused
                    at_once = 1
                    continue
                children = []
            del queue[:at_once]
            for child in children:
                node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                is_property = child.ReferenceTypeId == ua.NodeId(ua.ObjectIds.HasProperty)
                if node.NamespaceIndex and node not in seen and not is_property:
                    seen.add(node)
                    queue.append(node)
                    if child.NodeClass == ua.NodeClass.Variable and node.to_string().isprintable():
                        found[node.to_string()] = str(child.BrowseName.Name)
    return found


def _nearest(node: Node, variables: dict[str, str], namespaces: list[str]) -> str:
    """By the likeness of the whole identifier, and of its last part to the variable's name."""
    if isinstance(node.namespace, str) and node.namespace not in namespaces:
        return f"The server's namespaces are {', '.join(map(repr, namespaces[1:20]))}."
    if not variables:
        return "The server shows no variables. Publish them in the PLC's symbol configuration."
    wanted = node.identifier.casefold()[-100:]
    whole, last = SequenceMatcher(b=wanted), SequenceMatcher(b=wanted.rpartition(".")[2])

    def likeness(candidate: str) -> float:
        whole.set_seq1(candidate.split("=", 2)[-1].casefold()[-100:])
        last.set_seq1(variables[candidate].casefold()[-100:])
        return whole.ratio() + last.ratio()

    lines = [
        f"    {text}" + ("" if (name := variables[text]) in text else f"   {name!r}")
        for text in sorted(variables, key=likeness, reverse=True)[:_NEAREST]
    ]
    return "\n".join(["The nearest variables are:", *lines])
