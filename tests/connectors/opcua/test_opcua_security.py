"""Encryption, trust and logins, on both stacks."""

import logging
import ssl
import traceback
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.sync import Server
from authority import Authority, client_files
from fussy_plc import POLICIES, FussyPlc, eventually, unused_port
from tiers import first_quick

from connectors import ConnectorError, OpcUaConnector
from connectors.opcua.certificates import TrustedCertificates, der, key_as_pem

PASSWORD = "hünter 2"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    return client_files(tmp_path_factory.mktemp("client"))


@pytest.fixture(scope="module")
def locked_plc(client):
    with FussyPlc(security=POLICIES, login=("rto", PASSWORD), channel_lifetime=3) as plc:
        plc.trust(Path(client["certificate"]).read_bytes())
        yield plc


@pytest.fixture
def connect(locked_plc, client, monkeypatch):
    """Makes a connector that is let in, unless its settings are changed."""
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    Path("server.der").write_bytes(locked_plc.certificate())
    settings = client | {"security": POLICIES[0], "server_certificate": "server.der"}
    settings |= {"user": "rto", "password_env": "PLC_PASSWORD"}
    return lambda **changes: locked_plc.connector("A.SP", writable=["A.SP"], **settings | changes)


def round_trip(connector, value=1.5):
    with connector:
        return connector.write({"A.SP": value}) == {} and connector.read(["A.SP"])["A.SP"].value == value


def refusal(connector):
    with pytest.raises(ConnectorError) as caught:
        connector.open()
    return str(caught.value)


def folder_of(**files):
    Path("trusted").mkdir(exist_ok=True)
    for name, data in files.items():
        Path("trusted", name.replace("_", ".")).write_bytes(data)
    return "trusted"


@pytest.mark.parametrize("policy", first_quick(*POLICIES))
def test_each_policy(connect, policy):
    assert round_trip(connect(security=policy), len(policy))


@pytest.mark.slow
def test_keys_are_renewed_while_reading(connect, locked_plc):
    tokens = set()

    def renewed_twice():
        assert connector.read(["A.SP"])["A.SP"].usable
        tokens.update(request["token"] for request in locked_plc.requests())
        return len(tokens) >= 3

    with connect() as connector:
        locked_plc.requests()
        eventually(renewed_twice)


def test_a_trusted_folder_must_hold_the_servers_certificate(connect, locked_plc, client):
    stranger = Path(client["certificate"]).read_bytes()
    connector = connect(server_certificate=None, trusted=folder_of())
    assert "holds no certificate" in refusal(connector)
    folder_of(other_der=stranger)
    assert "not in the trusted folder" in refusal(connector)
    folder_of(server_der=locked_plc.certificate())
    assert round_trip(connector)


def test_a_wrong_pin_stops_the_login_from_being_sent(connect, locked_plc, client):
    connector = connect(server_certificate=client["certificate"])
    locked_plc.requests()
    assert "not the pinned one" in refusal(connector)
    assert {request["service"] for request in locked_plc.requests()} == {"GetEndpoints"}


def test_a_pin_holds_on_a_server_that_will_not_list_its_endpoints(connect, locked_plc, client):
    locked_plc.fail_service("GetEndpoints", "BadServiceUnsupported")
    try:
        assert round_trip(connect())
        assert "probably not its certificate" in refusal(connect(server_certificate=client["certificate"]))
        trusting = connect(server_certificate=None, trusted=folder_of(server_der=locked_plc.certificate()))
        assert "will not show its certificate" in refusal(trusting)
    finally:
        locked_plc.fail_service("GetEndpoints", None)


def test_a_client_that_the_server_does_not_trust(connect, locked_plc):
    connector = connect(**client_files("new"))
    assert "does not trust this client's certificate yet" in refusal(connector)
    locked_plc.trust(Path("new/client.der").read_bytes())
    assert round_trip(connector)
    assert "this client's certificate expired on" in refusal(connect(**client_files("old", days=-1)))


def test_refused_logins(connect, locked_plc, monkeypatch):
    assert "does not allow anonymous" in refusal(connect(user=None, password_env=None))
    connector = connect()
    monkeypatch.setenv("PLC_PASSWORD", "wrong")
    assert "refused the user or the password" in refusal(connector)
    assert locked_plc.sessions() == 0
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    assert round_trip(connector)


def test_security_never_falls_back(locked_plc, plc, client):
    assert "no unsecured endpoint" in refusal(locked_plc.connector("A.SP"))
    encrypting = plc.connector(security=POLICIES[0], server_certificate=client["certificate"], **client)
    assert "no Basic256Sha256 SignAndEncrypt endpoint" in refusal(encrypting)
    assert {request["service"] for request in plc.requests()} == {"GetEndpoints"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_as_editors_save_them(connect, locked_plc, client, encoding):
    texts = {
        "password_file": f"{PASSWORD}\n",
        "server_certificate": "The PLC's\n" + ssl.DER_cert_to_PEM_cert(locked_plc.certificate()),
        "private_key": Path(client["private_key"]).read_text(),
    }
    for key, text in texts.items():
        Path(key).write_text(text, encoding, newline="\r\n")
    assert round_trip(connect(password_env=None, **{key: key for key in texts}))


@pytest.mark.slow
def test_a_password_is_not_sent_to_a_server_that_takes_none(start_plc, monkeypatch):
    plc = start_plc(login=("rto", PASSWORD))  # without a policy, it offers no way to log in
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    assert "takes no user and password" in refusal(plc.connector(user="rto", password_env="PLC_PASSWORD"))
    assert {request["service"] for request in plc.requests()} == {"GetEndpoints"}


def test_the_password_is_in_no_traceback(connect):
    with pytest.raises(ConnectorError, match="refused the user") as caught:
        connect(user="nobody").open()
    trace = traceback.TracebackException.from_exception(caught.value, capture_locals=True)
    assert PASSWORD not in "".join(trace.format())


def test_a_password_that_travels_in_clear_is_in_no_log(caplog, monkeypatch):
    server, url = Server(), f"opc.tcp://127.0.0.1:{unused_port()}"
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    monkeypatch.setenv("PLC_PASSWORD", "hunter2")
    connector = OpcUaConnector(url, {}, security="none", user="rto", password_env="PLC_PASSWORD")
    with server, caplog.at_level(logging.DEBUG), connector:
        log = "\n".join(record.getMessage() for record in caplog.records if record.threadName == "opcua")
    assert "plain-text password" in log and "ActivateSessionRequest" in log and "hunter2" not in log


@pytest.mark.slow
def test_an_asyncua_server_with_a_certificate_from_the_plants_authority(client):
    authority, url = Authority(), f"opc.tcp://127.0.0.1:{unused_port()}/plc"
    server = Server()
    certificate, key = authority.issue(server.aio_obj.get_application_uri())
    Path("server.der").write_bytes(der(certificate))
    Path("server.pem").write_bytes(key_as_pem(key))
    server.load_certificate("server.der")
    server.load_private_key("server.pem")
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType[f"{policy}_SignAndEncrypt"] for policy in POLICIES])
    node = ua.NodeId("A.SP", server.register_namespace("urn:example:plant"))
    server.nodes.objects.add_variable(node, "A.SP", 0, ua.VariantType.Int16).set_writable()

    def connect(security=POLICIES[0]):
        tags = {"A.SP": "nsu=urn:example:plant;s=A.SP"}
        return OpcUaConnector(url, tags, security=security, writable=tags, trusted="trusted", **client)

    with server:
        folder_of(ca_der=der(Authority().certificate))
        assert "not in the trusted folder" in refusal(connect())
        folder_of(ca_der=der(authority.certificate))
        assert [round_trip(connect(policy), len(policy)) for policy in POLICIES] == [True] * 3
        folder_of(ca_crl=authority.revocation_of(certificate))
        assert "revoked" in refusal(connect())


def test_an_expired_certificate_is_not_trusted():
    authority = Authority()
    expired, _ = authority.issue("urn:test:server", days=0.5)
    assert "expired on" in TrustedCertificates([authority.certificate, expired], []).objection([expired])
