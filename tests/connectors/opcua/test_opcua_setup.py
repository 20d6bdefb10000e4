"""Setting a link up: the [connector] table, `rto certificate` and `rto browse`."""

import json
import re
import tomllib
import traceback
from pathlib import Path

import pytest
from authority import client_files
from fussy_plc import POLICIES, address, eventually, unused_port
from support import ONE_KNOB, background, command, command_json, one_knob, own_plant

import connectors
import rto
from rto.jobs.opcua_setup import browse_server, fetch_certificate, make_certificate
from rto.model.application import compiled
from rto.runtime import service as lifecycle
from rto.runtime.job import Job
from rto.runtime.opcua_link import build_opcua, opcua_warnings
from rto.runtime.watcher import Watcher

NOWHERE = {"kind": "opcua", "url": "opc.tcp://127.0.0.1:1"}
LOGIN = {"security": "none", "user": "rto"}
ENCRYPTED = {"security": POLICIES[0], "certificate": "a/client.der", "private_key": "a/client.key"}
PINNED = ENCRYPTED | {"server_certificate": "b/client.der"}


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def save(name, **tables):
    Path(name).write_text("".join(f"{key} = {as_toml(value)}\n" for key, value in tables.items()))
    return name


def test_from_nothing_to_an_encrypted_run(start_plc, monkeypatch):
    plc = start_plc(security=POLICIES, login=("rto", "hunter2"), values={"PRICE": 3})
    assert "rto browse FILE" in command_json("browse", plc.url, code=1)["message"]
    printed = command("certificate").stdout + command("certificate", "--server", plc.url).stdout
    link = tomllib.loads("\n".join(re.findall(r"^\w+ = .*", printed, re.MULTILINE)))
    assert Path(link["server_certificate"]).read_bytes() == plc.certificate()
    assert Path(link["private_key"]).stat().st_mode & 0o077 == 0
    plc.trust(Path(link["certificate"]).read_bytes())
    link |= {"user": "rto", "password_env": "PLC_PASSWORD"}
    monkeypatch.setenv("PLC_PASSWORD", "hunter2")

    found = command_json("browse", save("site.toml", connector=link), "--filter", "process/")["variables"]
    addresses = {variable["path"].rpartition("/")[2]: variable["address"] for variable in found}
    link["tags"] = {"c": addresses["A.SP"], "y": addresses["Y1"], "target": addresses["PRICE"]}
    schedule = {"sample": 0.01, "settle": 0, "window": 0.02}
    save("site.toml", **ONE_KNOB, connector=link, schedule=schedule, optimizer={"mode": "closed-loop"})
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    run = command("run", "../site.toml", "--moves", 2, "--journal", "run.sqlite", "--json")
    assert run.returncode == 0, run.stderr
    assert plc.get("A.SP") == pytest.approx(json.loads(run.stdout)["setpoints"]["c"]) != 0
    assert "hunter2" not in run.stdout + run.stderr and plc.sessions() == 0
    assert not any(b"hunter2" in path.read_bytes() for path in Path().glob("run.sqlite*"))

    monkeypatch.delenv("PLC_PASSWORD")
    Path("../certificates").rename("../gone")
    assert rto.replay("run.sqlite").identical


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "security must be said"),
        ({"security": POLICIES[1]}, "needs certificate and private_key"),
        (ENCRYPTED, "must know its server"),
        (PINNED | {"trusted": "b"}, "Keep one"),
        (PINNED | {"security": "none"}, "encrypts nothing"),
        (PINNED | {"private_key": "b/client.key"}, "private_key: this is not the key of the certificate"),
        (PINNED | {"certificate": "a/client.key"}, "certificate: a/client.key is not a certificate"),
        (PINNED | {"private_key": "a/client.der"}, "private_key: a/client.der is not a private key"),
        (PINNED | {"server_certificate": "c.der"}, "server_certificate: c.der cannot be read"),
        (ENCRYPTED | {"trusted": "a/client.der"}, "trusted: a/client.der cannot be listed"),
        (LOGIN, "user needs a password"),
        (LOGIN | {"password_env": "NOT_SET_ANYWHERE"}, "password_env: the environment variable"),
        (PINNED | {"user": "rto", "password_file": "a/client.key"}, "is not one line of text"),
        ({"security": "none", "password_env": "HOME"}, "needs a user"),
        ({"security": "none", "timeout": 0}, "connector.timeout"),
    ],
)
def test_a_mistake_in_the_link_is_bad_input(keys, words):
    for folder in "ab" if "certificate" in keys else "":
        client_files(folder)
    with pytest.raises(rto.InputError, match=r"app\.toml: connector") as caught:
        rto.check(save("app.toml", **ONE_KNOB, connector=NOWHERE | keys))
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "lines",
    [
        'password = "hunter2"',
        "password = hunter2",
        'Password = "hunter2',
        'password = """\nhunter2\\q"""',
        'pwd = "hunter2"',
        '[parameters]\npassword = "hunter2"',
        'password_env = "hunter2"',
        'password_env = "hunter2!"',
        'password_file = "hunter2"',
        'password_file = ["hunter2"]',
        'url = "opc.tcp://me:hunter2@127.0.0.1:1"',
        'url = "me:hunter2@127.0.0.1:1"',
        "url = opc.tcp://me:hunter2@127.0.0.1:1",
        '[equations]\nserver = "opc.tcp://me:hunter2@127.0.0.1:1"',
    ],
)
def test_a_misplaced_password_is_refused_without_being_shown(lines):
    save("base.toml", **ONE_KNOB, connector=NOWHERE | LOGIN)
    Path("app.toml").write_text(f'include = ["base.toml"]\n[connector]\n{lines}\n')
    with pytest.raises(rto.InputError, match=r"app\.toml") as caught:
        rto.check("app.toml")
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_paths_are_relative_to_the_file_that_gives_them():
    Path("link").mkdir()
    client_files("link/a")
    save("link/link.toml", connector=NOWHERE | ENCRYPTED | {"server_certificate": "a\\client.der"})
    application = compiled(save("app.toml", include=["link/link.toml"], **ONE_KNOB))
    assert build_opcua(application).whole_numbers() == {} and opcua_warnings(application) == []


def test_warnings_about_a_link():
    def warnings(**keys):
        return "\n".join(opcua_warnings(compiled(one_knob(connector=NOWHERE | keys))))

    client_files("a", days=30)
    client_files("b", days=-1)
    Path("a/client.key").chmod(0o644)
    assert re.fullmatch(
        r".*\.certificate: it expires on .*\n.*server_certificate: it expired on .*\n.*chmod 600.*",
        warnings(**PINNED),
    )
    assert "may travel in clear" in warnings(**LOGIN, password_env="PLC_PASSWORD")
    assert "will fail" in warnings(**PINNED | {"certificate": "gone.der"})
    by_index = {"c": "ns=2;s=A.SP", "y": address("Y1"), "target": address("PRICE")}
    assert "a namespace index addresses c." in warnings(security="none", tags=by_index)
    assert opcua_warnings(compiled(one_knob())) == []


def test_a_certificate_that_nears_its_end_in_mid_run_raises_an_alarm(monkeypatch):
    client_files("a")
    client_files("b")
    monkeypatch.setattr(lifecycle, "_SECONDS_BETWEEN_CERTIFICATE_CHECKS", 0)
    lifetimes, events = [30, None, -1, 1000, None], []

    class Ageing(Watcher):
        def sampled(self, *_):
            if (days := lifetimes.pop(0)) is not None:
                client_files("a", days=days)

        def noted(self, _, event):
            if event.kind == "certificate":
                events.append(f"{event.level}: {event.message}")

        def should_stop(self):
            return not lifetimes

    job = Job(compiled(one_knob(connector=NOWHERE | PINNED)), None, None, None, None, None)
    job.connector = own_plant()
    lifecycle.serve(job, Ageing())
    assert re.fullmatch(
        r"warning: .*it expires on .*\nwarning: .*it expired on .*\ninfo: connector.certificate is in .*",
        "\n".join(events),
    )


def test_a_certificate_is_made_once():
    made = command_json("certificate", "pki", "--years", 2, "--uri", "urn:site:rto")
    files = {path: path.read_bytes() for path in Path("pki").iterdir()}
    assert made["application_uri"] == "urn:site:rto" and len(files) == 2
    assert "never overwritten" in command_json("certificate", "pki", code=2)["message"]
    assert {path: path.read_bytes() for path in files} == files


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (lambda: make_certificate(Path("pki"), float("nan"), None), "--years"),
        (lambda: make_certificate(Path("pki"), None, "my plant"), "--uri"),
        (lambda: make_certificate(Path(save("file"), "pki"), None, None), "cannot be made"),
        (lambda: fetch_certificate(Path("pki"), "127.0.0.1"), "--server: this is not an endpoint"),
        (lambda: browse_server("127.0.0.1:1", None, "", 1), "not an endpoint"),
        (lambda: browse_server("me:hunter2@localhost", None, "", 1), "^SERVER: a login does not belong"),
        (lambda: browse_server("williams-otto", None, "", 1), "names no server"),
        (lambda: browse_server(NOWHERE["url"], "Plant", "", 1), "--under"),
        (lambda: browse_server(NOWHERE["url"], None, "", 0), "--limit"),
    ],
)
def test_bad_arguments(job, words):
    with pytest.raises(rto.InputError, match=words):
        job()
    assert not Path("pki").exists()


def test_an_absent_server_is_a_failed_job():
    url = f"opc.tcp://127.0.0.1:{unused_port()}"
    assert "nothing is listening" in command_json("certificate", "--server", url, code=1)["message"]


@pytest.mark.slow
def test_a_pin_is_not_replaced_by_another_servers(start_plc, plc):
    with pytest.raises(rto.RtoError, match="no encrypted endpoint"):
        fetch_certificate(Path("pki"), plc.url)
    url = start_plc(security=["none", POLICIES[0]]).url
    first, again = fetch_certificate(Path("pki"), url), fetch_certificate(Path("pki"), url)
    assert first == again and first.offered == ["none", POLICIES[0]]
    Path("pki/server.der").write_bytes(b"another")
    with pytest.raises(rto.InputError, match=f"now shows another, {first.thumbprint}"):
        fetch_certificate(Path("pki"), url)


def test_browsed_addresses_can_be_pasted_into_a_file(plc):
    listing = command("browse", plc.url).stdout
    assert "\x1b" not in listing and "opcfoundation" not in listing
    quoted = re.findall(r"^Plant/Odd/\S+ +Float +read.* (['\"]nsu=.*)", listing, re.MULTILINE)
    tags = tomllib.loads("\n".join(f"tag{number} = {text}" for number, text in enumerate(quoted)))
    with connectors.OpcUaConnector(plc.url, tags, security="none") as connector:
        assert sorted(reading.value for reading in connector.read(list(tags)).values()) == [1, 2, 3, 4, 5, 6]
    assert (plc.writes(), plc.sessions()) == ([], 0)


def test_browsing_can_be_narrowed(plc):
    [variable] = browse_server(plc.url, address("Root"), "a.sp", 10).variables
    assert (variable.path, variable.type, variable.access) == ("Process/A.SP", "Float", "read-write")
    assert len(browse_server(plc.url, None, "Types", 100).variables) == 19  # on several pages
    short = browse_server(plc.url, None, "", 3)
    assert (len(short.variables), short.truncated) == (3, True) and "--limit" in short.warnings[0]
    with pytest.raises(rto.RtoError, match="no such node"):
        browse_server(plc.url, address("Nothing"), "", 10)


@pytest.mark.slow
def test_a_terminated_browse_closes_its_session(plc):
    plc.fail_service("Browse", "silence")
    with background("browse", plc.url) as process:
        eventually(lambda: any(request["service"] == "Browse" for request in plc.requests()))
        process.terminate()
        assert process.wait() != 0
    eventually(lambda: plc.sessions() == 0, patience=20)  # a dropped one would last a minute
