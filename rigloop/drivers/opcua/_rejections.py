"""Why a server has turned a handshake down, in words that name the cure."""

from asyncua import ua
from cryptography import x509

from rigloop.drivers.interface import LinkDown
from rigloop.drivers.opcua._credentials import Credentials, thumbprint
from rigloop.drivers.opcua._session import Rejected, Session
from rigloop.drivers.opcua.settings import OpcUaPlc


class Untrusted(LinkDown):
    """The server shows `certificate`, and that is not the one in server_cert_file."""

    def __init__(self, certificate: x509.Certificate, credentials: Credentials) -> None:
        known = "does not exist" if credentials.server is None else "holds another"
        super().__init__(
            f"its certificate is not trusted: it has the thumbprint {thumbprint(certificate)}, "
            f"and {credentials.server_file} {known}"
        )
        self.certificate = certificate


class Misconfigured(LinkDown):
    """The message holds the cure."""


async def explain(
    rejection: Rejected | None, plc: OpcUaPlc, credentials: Credentials | None
) -> LinkDown:
    """`rejection` is None if no handshake was tried, for want of the server's certificate."""
    if rejection and (rejection.step == "connection" or "TooMany" in rejection.status):
        return rejection
    if rejection and rejection.step == "login" and "Certificate" not in rejection.status:
        cure = "Give a username and password in a security table"
        if "unencrypted" in rejection.status:
            cure = 'Set mode = "SignAndEncrypt"'
        elif credentials and credentials.username:
            cure = f"Check the password of {credentials.username}"
        return Misconfigured(f"{rejection}. {cure}")
    try:
        endpoints = await Session(plc, None).endpoints()
    except LinkDown as failure:
        return rejection or failure
    offers = {_offer(endpoint): endpoint for endpoint in endpoints}
    security = plc.security
    wanted = f"{security.policy} with {security.mode}" if security else "no security"
    if wanted not in offers:
        listed = ", ".join(list(offers)[:20]) or "nothing"
        return Misconfigured(f"it does not offer {wanted}, but {listed}. Change security")
    if not credentials:
        return rejection or LinkDown("no reply")
    if (shown := _first_certificate(offers[wanted].ServerCertificate)) != credentials.server:
        return Untrusted(shown, credentials) if shown else LinkDown("it shows no certificate")
    return Misconfigured(
        f"{rejection or 'it shows no certificate'}. Have the PLC trust this PC's certificate, "
        f"{credentials.own_file}, with the thumbprint {thumbprint(credentials.own)}, and check "
        "the PLC's clock"
    )


def _offer(endpoint: ua.EndpointDescription) -> str:
    if endpoint.SecurityMode == ua.MessageSecurityMode.None_:
        return "no security"
    policy = "".join(filter(str.isprintable, str(endpoint.SecurityPolicyUri).rpartition("#")[2]))
    return f"{policy[:40]} with {endpoint.SecurityMode.name}"


def _first_certificate(chain: bytes | None) -> x509.Certificate | None:
    """A server may append its issuers. A certificate's DER gives its length in bytes 2 and 3."""
    chain = chain or b""
    try:
        return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])
    except (ValueError, x509.InvalidVersion):
        return None
