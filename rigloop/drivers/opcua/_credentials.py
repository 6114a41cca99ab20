"""The certificates, the key and the login that a PLC's `security` table points to."""

import hashlib
import os
import re
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from asyncua import ua
from asyncua.crypto import security_policies as policies
from asyncua.crypto.uacrypto import der_from_x509
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from rigloop._errors import InputError
from rigloop.drivers.opcua.settings import LOGIN, OpcUaPlc, Security
from rigloop.files.secrets import Table, pem_blocks
from rigloop.files.text import write_bytes

_KEY_BITS = range(2048, 4097)  # what the security policies allow
_OWN_FOLDER = "~/.rigloop/opcua"
_YEARS_VALID = 20


@dataclass(frozen=True)
class Credentials:
    """`server` is the one certificate that is trusted. It is None until its file exists."""

    settings: Security
    server: x509.Certificate | None
    server_file: Path
    own: x509.Certificate
    own_file: Path
    key: rsa.RSAPrivateKey = field(repr=False)
    username: str | None
    password: str | None = field(repr=False)
    application_uri: str

    def policy(self) -> policies.SecurityPolicy:
        """It holds a channel's keys, so each channel needs a new one."""
        mode = ua.MessageSecurityMode[self.settings.mode]
        policy = getattr(policies, f"SecurityPolicy{self.settings.policy.replace('_', '')}")
        return policy(self.server, self.own, self.key, mode)


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, as OPC UA defines it and PLC tools show it. Trust rests on the whole certificate."""
    return hashlib.sha1(der_from_x509(certificate), usedforsecurity=False).hexdigest().upper()


def load_credentials(name: str, plc: OpcUaPlc) -> Credentials | None:
    """Reads the environment, and files relative to the rig file. Raises InputError."""
    if not (security := plc.security):
        return None
    table = Table(plc.rig_file, f"plcs.{name}.security")
    login = LOGIN.read(table, security.username, security.password_file)
    if login[0] and not login[1]:
        raise table.error("username", f"has no password. {LOGIN.password_cure}")
    server_file, server = table.path(security.server_cert_file), None
    if os.path.lexists(server_file):
        server = _certificate(table, "server_cert_file", security.server_cert_file)
    cert_file, key_file = security.cert_file, security.key_file or security.cert_file
    if not (cert_file and key_file):
        cert_file, key_file = _own_files(table)
    own, key = _certificate(table, "cert_file", cert_file), _key(table, key_file)
    if own.public_key() != key.public_key():
        raise table.error("key_file", "is not the key of cert_file. Give the matching pair.")
    if not (uris := _uris(own)):
        raise table.error(
            "cert_file",
            "has no URI among its alternative names, which OPC UA requires. Leave out cert_file "
            "and key_file to have a certificate made.",
        )
    own_file = table.path(cert_file)
    return Credentials(security, server, server_file, own, own_file, key, *login, uris[0])


def _uris(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except (x509.ExtensionNotFound, ValueError):
        return []
    return names.value.get_values_for_type(x509.UniformResourceIdentifier)


def _certificate(table: Table, key: str, name: str) -> x509.Certificate:
    content = table.read(key, name)
    try:
        if blocks := pem_blocks(content, "CERTIFICATE"):
            certificate = x509.load_pem_x509_certificate(blocks[0].encode())
        else:
            certificate = x509.load_der_x509_certificate(content)
        public = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise table.error(key, "holds no certificate. Give one as DER or PEM.") from None
    if not (isinstance(public, rsa.RSAPublicKey) and public.key_size in _KEY_BITS):
        raise table.error(key, "needs an RSA key of 2048 to 4096 bits. Make a new certificate.")
    return certificate


def _key(table: Table, name: str) -> rsa.RSAPrivateKey:
    content = table.read("key_file", name)
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        if blocks := pem_blocks(content, "(?:RSA )?PRIVATE KEY"):
            key = serialization.load_pem_private_key(blocks[0].encode(), None)
        else:
            key = serialization.load_der_private_key(content, None)
        if isinstance(key, rsa.RSAPrivateKey):
            return key
    raise table.error("key_file", "must be cert_file's RSA key, as PEM or DER, with no passphrase.")


def _own_files(table: Table) -> tuple[str, str]:
    """This PC's certificate and key. They stay out of the rig's folder, which gets shared."""
    folder = table.path(_OWN_FOLDER).absolute()
    public, private = folder / "rigloop.der", folder / "rigloop-key.pem"
    try:
        if not private.exists():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft = folder / f".{os.getpid()}.tmp"
            draft.touch(mode=0o600)
            draft.write_bytes(make_identity())
            draft.replace(private)
        if not public.exists():
            write_bytes(public, der_from_x509(_certificate(table, "cert_file", str(private))))
    except OSError as error:
        raise InputError(
            f"{folder}: this PC's certificate cannot be made there ({error.strerror}). Give "
            f"cert_file and key_file in {table.name}."
        ) from None
    return str(public), str(private)


def make_identity() -> bytes:
    """A key and its self-signed application certificate (OPC 10000-6, 6.2.2), as PEM."""
    host = re.sub(r"[^A-Za-z0-9.-]", "-", socket.gethostname())[:50] or "localhost"
    key = rsa.generate_private_key(public_exponent=65537, key_size=_KEY_BITS[0])
    public, now = key.public_key(), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN=rigloop@{host},O=rigloop")
    names = [x509.UniformResourceIdentifier(f"urn:{host}:rigloop"), x509.DNSName(host)]
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    builder = x509.CertificateBuilder(
        issuer_name=subject,
        subject_name=subject,
        public_key=public,
        serial_number=x509.random_serial_number(),
        not_valid_before=now - timedelta(days=2),  # a PLC's clock often holds local time
        not_valid_after=now + timedelta(days=365 * _YEARS_VALID),
    )
    for extension in (
        x509.SubjectAlternativeName(names),
        x509.BasicConstraints(ca=False, path_length=None),
        usage,
        x509.ExtendedKeyUsage(purposes),
        x509.SubjectKeyIdentifier.from_public_key(public),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(public),
    ):
        builder = builder.add_extension(extension, critical=extension is usage)
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return secret + builder.sign(key, hashes.SHA256()).public_bytes(pem)
