"""Certificates and logins, against node-opcua."""

import asyncio

import pytest

from rigloop import InputError
from rigloop.drivers.interface import LinkDown
from rigloop.runtime.live import connections
from tests.drivers.opcua.peer_plc import ONE_SERVER, connected

pytestmark = ONE_SERVER


def test_check_leads_from_no_certificates_to_a_trusted_link(plc, cli, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    rig_file = plc.rig_file(tmp_path, {"plcs.main.security": {"server_cert_file": "plc.der"}})
    assert "its certificate is not trusted" in cli("check", rig_file).err
    offered = tmp_path / "plc.der.untrusted"
    assert offered.read_bytes() == (plc.folder / "plc.der").read_bytes()
    offered.rename(tmp_path / "plc.der")
    own = tmp_path / "home" / ".rigloop" / "opcua" / "rigloop.der"
    assert f"Have the PLC trust this PC's certificate, {own}" in cli("check", rig_file).err
    assert plc.set(trust=own)["sessions_made"] == 0
    assert cli("check", rig_file).status == 0


async def test_another_server_certificate_gets_no_session_and_no_password(plc, monkeypatch):
    other = str(plc.folder / ".rigloop" / "opcua" / "rigloop.der")
    rig = plc.rig(plc.security(server_cert_file=other, username="operator"))
    monkeypatch.setenv("RIGLOOP_OPCUA_PASSWORD", "pässword")
    async with connected(rig, "level") as (_, batch):
        with pytest.raises(LinkDown, match=r"not trusted: it has the thumbprint .* holds another"):
            await batch.read()
    assert not {"CreateSession", "ActivateSession"} & set(plc.state["requests"])


async def test_a_wrong_password_is_named_not_shown_and_not_tried_at_each_scan(plc, monkeypatch):
    monkeypatch.setattr("rigloop.drivers.opcua._connection.MISCONFIGURED_BACKOFF", 600)
    monkeypatch.setenv("RIGLOOP_OPCUA_USERNAME", "operator")
    monkeypatch.setenv("RIGLOOP_OPCUA_PASSWORD", "hunter2")
    before = plc.state["sessions"]
    async with connected(plc.rig(plc.security()), "level") as (connection, batch):
        for _ in range(3):
            with pytest.raises(LinkDown, match="Check the password of operator") as failure:
                await batch.read()
        assert "hunter2" not in f"{failure.value} {connection.credentials}"
        state = plc.state
    assert state["requests"].count("ActivateSession") == 1
    assert state["sessions"] <= before


async def test_a_policy_that_is_not_offered_is_not_replaced_by_a_weaker_one(plc):
    rig = plc.rig(plc.security(policy="Aes128_Sha256_RsaOaep"))
    async with connected(rig, "level") as (_, batch):
        with pytest.raises(LinkDown, match=r"does not offer Aes128.*Basic256Sha256 with Sign"):
            await batch.read()
    assert plc.state["sessions_made"] == 0


@pytest.mark.waits
async def test_keys_are_renewed_and_an_idle_session_is_kept(plc):
    rig = plc.rig(plc.security(policy="aes256_sha256_rsapss", mode="sign"))
    async with connected(rig, "level") as (connection, batch):
        await batch.read()
        client = connection.session._client
        keys = client.uaclient.protocol._connection
        first = keys.security_token.TokenId
        client.session_timeout = client.secure_channel_timeout = 1000  # as a server may revise them
        connection._keeper.cancel()
        connection._keeper = asyncio.create_task(connection.session.keep_alive())
        plc.set(requests=[])
        while keys.security_token.TokenId == first or "Read" not in plc.state["requests"]:
            assert connection.is_ready
            await asyncio.sleep(0.1)
        assert (await batch.read())["level"].value == 0
        assert connection.epoch == 1


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"server_cert_file": "rig.toml"}, "server_cert_file: holds no certificate"),
        ({"cert_file": "absent.der"}, "security.cert_file: "),
        ({"cert_file": "~/plc.der"}, "key_file: must be cert_file's RSA key"),
        ({"cert_file": "~/plc.der", "key_file": "~/.rigloop/opcua/rigloop-key.pem"}, "not the key"),
        ({"username": "operator"}, "username: has no password"),
        ({"username": "operator", "password_file": "hunter2"}, "security.password_file: "),
    ],
)
def test_unusable_files_stop_the_start(plc, cli, tmp_path, keys, expected):
    outcome = cli("run", plc.rig_file(tmp_path, plc.security(**keys)))
    assert (outcome.status, expected in outcome.err, "hunter2" in outcome.err) == (2, True, False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_pem_files_as_an_editor_saves_them(plc, tmp_path, encoding):
    table = plc.security()
    own = (plc.folder / ".rigloop" / "opcua" / "rigloop-key.pem").read_text()
    (tmp_path / "own.pem").write_text(f"Bag Attributes\n{own}", encoding, newline="\r\n")
    table["plcs.main.security"]["cert_file"] = str(tmp_path / "own.pem")
    credentials = connections.connect(plc.rig(table), None)["main"].credentials
    assert credentials.application_uri.endswith(":rigloop")
    (tmp_path / "own.pem").write_text(own[:-100], encoding)
    with pytest.raises(InputError, match="holds no certificate"):
        connections.connect(plc.rig(table), None)
