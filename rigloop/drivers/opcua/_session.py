"""One session on a server: its handshake, its requests, and giving its slot back.

asyncua's `connect` starts tasks that reconnect and hold requests meanwhile, so only its single
steps are used. A PLC has few sessions, and one that is abandoned stays until its timeout. So a new
channel takes up the old session, which also makes the server refuse whatever is still on its way
through the old channel.
"""

import asyncio
import logging
import sys
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyNone

from rigloop.drivers.interface import DriverFailure, LinkDown, reason_of
from rigloop.drivers.opcua._credentials import Credentials
from rigloop.drivers.opcua.settings import OpcUaPlc
from rigloop.drivers.reconnection import reset_connection

HANDSHAKE_TIMEOUT = 10.0  # for each step that may cost a PLC an RSA operation
SESSION_TIMEOUT = 10.0  # how long a killed rigloop keeps its slot
CHANNEL_LIFETIME = 3600.0

_PAGE, _MOST_PAGES = 500, 100  # of references, when browsing
# A fault with one of these in its name means that the session or its channel is of no more use.
_FATAL = ("Session", "Secur", "Connect", "Communication", "Tcp", "Shutdown", "Halted", "Timeout")

# Its log repeats our messages, and at debug level may hold the password.
logging.getLogger("asyncua").addHandler(logging.NullHandler())
logging.getLogger("asyncua").propagate = False

T = TypeVar("T")
R = TypeVar("R")


class Rejected(LinkDown):
    """The server answered, and turned the handshake down at `step`: channel, session or login."""

    def __init__(self, step: str, status: str) -> None:
        super().__init__(f"the server refused the {step}: {status}")
        self.step, self.status = step, status


class Refused(DriverFailure):
    """The server turned a whole request down, and the session stands."""


class Session:
    """`most` holds the number of nodes that one "read" or one "write" may name."""

    def __init__(self, plc: OpcUaPlc, credentials: Credentials | None) -> None:
        self._timeout, self._credentials = plc.timeout, credentials
        self._is_active = False
        self._used_at = self._renewed_at = 0.0
        self.most = {"read": sys.maxsize, "write": sys.maxsize}
        client = self._client = Client(plc.url, timeout=max(plc.timeout, HANDSHAKE_TIMEOUT))
        client.uaclient.pre_request_hook = None
        client.name = client.description = "rigloop"
        client.product_uri = "urn:rigloop"
        client.application_uri = credentials.application_uri if credentials else client.product_uri
        client.session_timeout = round(1000 * max(SESSION_TIMEOUT, 3 * plc.timeout))
        client.secure_channel_timeout = round(1000 * CHANNEL_LIFETIME)

    @property
    def is_open(self) -> bool:
        return self._is_active and self._has_socket

    @property
    def _has_socket(self) -> bool:
        protocol = self._client.uaclient.protocol
        return bool(protocol and protocol.transport and not protocol.transport.is_closing())

    async def open(self) -> None:
        """Raises LinkDown, and then holds no socket."""
        self.abort()
        try:
            await self._open_channel(self._credentials)
            if not await self._resume():
                if not self._has_socket:  # some servers hang up on an unknown session
                    await self._open_channel(self._credentials)
                await self._start()
        except BaseException:
            self.abort()
            raise
        self._is_active, self._used_at = True, time.perf_counter()

    async def _open_channel(self, credentials: Credentials | None) -> None:
        client = self._client
        client.security_policy = credentials.policy() if credentials else SecurityPolicyNone()
        client.uaclient.set_security(client.security_policy)
        try:
            await asyncio.wait_for(client.connect_socket(), self._timeout)
            await asyncio.wait_for(client.send_hello(), self._timeout)
        except ua.UaStatusCodeError as error:
            raise Rejected("connection", ua.StatusCode(error.code).name) from None
        except Exception as error:
            raise LinkDown(self._reason(error)) from None
        await self._step("channel", client.open_secure_channel())
        self._renewed_at = time.perf_counter()

    async def _resume(self) -> bool:
        session = self._client.uaclient.session
        if session.has_session:
            session.rebind_authentication_token()
            try:
                await self._log_in()
            except Rejected:
                await self._close_session()
            else:
                return True
        return False

    async def _start(self) -> None:
        self._client.uaclient.session.reset_authentication_token()
        try:
            await self._step("session", self._client.create_session())
            await self._log_in()
        except Rejected:
            await self._close_session()
            raise

    async def _log_in(self) -> None:
        client, credentials = self._client, self._credentials
        if not (credentials and credentials.username):
            await self._step("login", client.activate_session())
            return
        policy = client.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri
        if policy == SecurityPolicyNone.URI and credentials.settings.mode == "Sign":
            raise Rejected("login", "it wants the password unencrypted")
        login = client.activate_session(credentials.username, credentials.password)
        await self._step("login", login)

    async def _step(self, step: str, work: Awaitable[T]) -> T:
        try:
            return await work
        except TimeoutError:
            raise LinkDown(f"no reply to the handshake within {HANDSHAKE_TIMEOUT:g} s") from None
        except ua.UaStatusCodeError as error:
            raise Rejected(step, ua.StatusCode(error.code).name) from None
        except Exception as error:
            if step == "channel":  # the reply to a refused certificate cannot be decrypted
                raise Rejected(step, "no reason given") from None
            if self._has_socket:
                raise Rejected(step, self._reason(error)) from None
            raise LinkDown(self._reason(error)) from None

    def _reason(self, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return f"no reply within {self._timeout:g} s, the PLC's timeout"
        if isinstance(error, ConnectionError) and not error.errno:
            return "the connection was closed"
        return reason_of(error)

    async def endpoints(self) -> list[ua.EndpointDescription]:
        """What the server offers. It is asked with no security and no session, so trust nothing."""
        try:
            await self._open_channel(None)
            return list(await self._step("list of endpoints", self._client.get_endpoints()))
        finally:
            await self.close()

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: int = ua.AttributeIds.Value
    ) -> list[ua.DataValue]:
        def request(part: list[ua.ReadValueId]) -> Any:
            # The default MaxAge of 0 asks for a new value, and not for one from a cache.
            stamps = ua.TimestampsToReturn.Neither
            parameters = ua.ReadParameters(TimestampsToReturn=stamps, NodesToRead=part)
            return self._client.uaclient.read(parameters)

        asked = [ua.ReadValueId(NodeId=node, AttributeId=attribute) for node in nodes]
        return await self._in_parts("read", asked, request)

    async def write(self, values: Sequence[ua.WriteValue]) -> list[ua.StatusCode]:
        def request(part: list[ua.WriteValue]) -> Any:
            return self._client.uaclient.write(ua.WriteParameters(NodesToWrite=part))

        return await self._in_parts("write", values, request)

    async def browse(
        self, nodes: Sequence[ua.NodeId], reference: int, *, inverse: bool = False
    ) -> list[ua.ReferenceDescription]:
        """Where references of that kind lead from these nodes."""
        direction = ua.BrowseDirection.Inverse if inverse else ua.BrowseDirection.Forward
        parameters = ua.BrowseParameters(RequestedMaxReferencesPerNode=_PAGE)
        parameters.NodesToBrowse = [
            ua.BrowseDescription(
                NodeId=node,
                BrowseDirection=direction,
                ReferenceTypeId=ua.NodeId(reference),
                IncludeSubtypes=True,
                ResultMask=ua.BrowseResultMask.All,
            )
            for node in nodes
        ]
        uaclient, found = self._client.uaclient, []
        results = await self._ask(partial(uaclient.browse, parameters))
        for _ in range(_MOST_PAGES):
            found += [each for result in results for each in result.References or ()]
            if not (rest := [r.ContinuationPoint for r in results if r.ContinuationPoint]):
                break
            more = ua.BrowseNextParameters(ReleaseContinuationPoints=False, ContinuationPoints=rest)
            results = await self._ask(partial(uaclient.browse_next, more))
        return found

    async def _in_parts(
        self, service: str, items: Sequence[T], request: Callable[[list[T]], Awaitable[list[R]]]
    ) -> list[R]:
        """One request, unless that is more than the server takes."""
        results: list[R] = []
        while part := list(items[len(results) :][: self.most[service]]):
            try:
                replies = await self._ask(partial(request, part))
            except Refused as refusal:  # it has done nothing, so this repeats no command
                if "BadTooManyOperations" not in str(refusal) or len(part) == 1:
                    raise
                self.most[service] = (len(part) + 1) // 2
                continue
            if len(replies or ()) != len(part):
                self.abort()
                raise LinkDown("a reply that does not match the request")
            results += replies
        return results

    async def _ask(self, request: Callable[[], Awaitable[T]]) -> T:
        protocol = self._client.uaclient.protocol
        if not (protocol and self.is_open):
            raise LinkDown("the connection was closed")
        protocol.timeout = self._timeout  # the server is told too, and may drop what is older
        self._used_at = time.perf_counter()
        try:
            return await request()
        except BaseException as error:
            reason = self._reason(error) if isinstance(error, Exception) else None
            if isinstance(error, ua.UaStatusCodeError):
                status = ua.StatusCode(error.code).name
                if self._has_socket and not any(word in status for word in _FATAL):
                    raise Refused(f"the server refused the request: {status}") from None
                reason = f"the server ended the session: {status}"
            if protocol is self._client.uaclient.protocol:
                self.abort()
            if reason is None:
                raise
            raise LinkDown(reason) from None

    async def keep_alive(self) -> None:
        """Renew the channel's keys, and keep the session between slow scans, until it fails."""
        client = self._client
        with suppress(LinkDown):  # the next scan judges the link
            while True:
                renew_at = self._renewed_at + 0.75 * max(client.secure_channel_timeout / 1000, 1)
                read_at = self._used_at + max(client.session_timeout / 1000, 1) / 3
                if (wait := min(renew_at, read_at) - time.perf_counter()) > 0:
                    await asyncio.sleep(wait)
                elif renew_at < read_at:
                    if protocol := client.uaclient.protocol:
                        protocol.timeout = max(self._timeout, HANDSHAKE_TIMEOUT)
                    await self._step("channel", client.open_secure_channel(renew=True))
                    self._renewed_at = time.perf_counter()
                else:
                    with suppress(Refused):
                        await self.read([ua.NodeId(ua.ObjectIds.Server_ServerStatus_State)])
        self.abort()

    def abort(self) -> None:
        self._is_active = False
        protocol = self._client.uaclient.protocol
        if protocol and (transport := protocol.transport):
            protocol.on_connection_lost = None  # it would mark the next socket as lost
            reset_connection(transport)

    async def _close_session(self) -> None:
        uaclient = self._client.uaclient
        if self._has_socket and uaclient.session.has_session:
            with suppress(Exception):
                await asyncio.wait_for(uaclient.close_session(True), self._timeout)
        uaclient.session.reset_authentication_token()

    async def close(self) -> None:
        self._is_active = False
        try:
            if self._client.uaclient.session.has_session and not self._has_socket:
                with suppress(LinkDown, TimeoutError):  # only a channel can give the slot back
                    async with asyncio.timeout(2 * self._timeout):
                        await self._open_channel(self._credentials)
                        await self._resume()
            await self._close_session()
            if self._has_socket:
                with suppress(Exception):
                    await self._client.close_secure_channel()
                    self._client.disconnect_socket()
        finally:
            self.abort()
            await asyncio.sleep(0)  # the transport closes its socket in the loop's next turn
