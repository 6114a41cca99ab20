"""The rig file's [mqtt], and the login and certificates that it points to."""

import hashlib
import re
import ssl
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from rigloop.drivers.mqtt.broker import Broker, parse_broker_url, verifying_context
from rigloop.files.secrets import Login, Table, pem_blocks
from rigloop.files.toml import KeyProblem, Section
from rigloop.files.value_types import Label

_LOGIN = Login("RIGLOOP_MQTT_USERNAME", "RIGLOOP_MQTT_PASSWORD")
_REHEARSAL_SUFFIX = "-sim"


def _url(text: str) -> str:
    return str(parse_broker_url(text))


def _topic(text: str) -> str:
    text = text.strip().rstrip("/")
    if not text or text.startswith("$") or "+" in text or "#" in text:
        raise ValueError('must be a topic such as "rigloop/rig1", with no +, # or leading $.')
    return text


Topic = Annotated[Label, AfterValidator(_topic)]


class MqttSettings(Section):
    url: Annotated[str, AfterValidator(_url)]
    prefix: Topic | None = None
    sim_prefix: Topic | None = None
    commands: bool = False
    username: Label | None = None
    password_file: Label | None = None
    ca_file: Label | None = None
    cert_file: Label | None = None
    key_file: Label | None = None
    client_id: Label | None = None
    timeout: float = Field(5.0, ge=0.1, le=300)
    buffer: int = Field(100_000, ge=1, le=5_000_000)
    home_assistant: bool = False
    discovery_prefix: Topic = "homeassistant"

    @model_validator(mode="before")
    @classmethod
    def _no_password(cls, table: Any) -> Any:
        return _LOGIN.refuse_password_key(table)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.commands and not self.prefix:
            cure = 'Give one that no other rig has, such as "rigloop/rig1".'
            raise KeyProblem(["prefix"], f"is required with commands. {cure}")
        if (self.ca_file or self.cert_file) and not parse_broker_url(self.url).tls:
            raise KeyProblem(["url"], "certificates are given, so it must start with mqtts://.")
        if self.key_file and not self.cert_file:
            raise KeyProblem(["key_file"], "needs cert_file too.")
        return self

    def topic_prefix(self, rig_file: Path, *, rehearsal: bool) -> str:
        default = "rigloop/" + re.sub(r"[^\w.-]", "_", rig_file.stem)
        if rehearsal:
            return self.sim_prefix or self.prefix or default + _REHEARSAL_SUFFIX
        return self.prefix or default

    def broker(self, rig_file: Path, *, rehearsal: bool) -> Broker:
        """Reads the environment, and files relative to the rig file. Raises InputError."""
        address = parse_broker_url(self.url)
        table = Table(rig_file, "mqtt")
        username, password = _LOGIN.read(table, self.username, self.password_file)
        # The client id is the same at each start, so the broker ends a dead connection and sends
        # its will before the new one says "online". Every broker accepts 23 letters and digits.
        prefix = self.topic_prefix(rig_file, rehearsal=rehearsal)
        client_id = "rigloop" + hashlib.sha256(f"{prefix}+{rehearsal}".encode()).hexdigest()[:16]
        if self.client_id:
            client_id = self.client_id + _REHEARSAL_SUFFIX * rehearsal
        tls = self._tls(table) if address.tls else None
        return Broker(address, client_id, self.timeout, username, password, tls)

    def _tls(self, table: Table) -> ssl.SSLContext:
        authorities: str | bytes | None = None
        if self.ca_file:
            content = table.read("ca_file", self.ca_file)
            authorities = "\n".join(pem_blocks(content, "CERTIFICATE")) or content or "empty"
        try:
            context = verifying_context(authorities)
        except (ssl.SSLError, ValueError):
            raise table.error(
                "ca_file",
                "holds no certificate. Give the file of the authority "
                "that signed the broker's certificate, as PEM or DER.",
            ) from None
        if self.cert_file:
            key = table.path(self.key_file) if self.key_file else None
            try:  # with no password given, OpenSSL would stop and ask for one
                context.load_cert_chain(table.path(self.cert_file), key, password="")
            except OSError as error:
                raise table.error(
                    "cert_file",
                    f"cannot be used ({error.strerror}). It and "
                    "key_file must be a PEM certificate and its key, with no passphrase.",
                ) from None
        return context
