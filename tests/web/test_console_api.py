"""The console's server, from outside its process."""

import json
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from fussy_plc import eventually
from hypothesis import given
from hypothesis import strategies as st
from operating import ADVISORY, JOURNAL, with_console
from prometheus_client.parser import text_string_to_metric_families
from support import ONE_KNOB, TWO_KNOBS, command_json, merged, save, sql, two_knob_optimum

from rto.web.access import ConsoleAccess

pytestmark = pytest.mark.xdist_group("console")
PAUSE = {"action": "pause"}
TOKEN = "0123456789abcdef"


@pytest.fixture(scope="module")
def converged(tmp_path_factory):
    """The plant is held at b = 1 by its limit."""
    folder = tmp_path_factory.mktemp("converged")
    tables = merged(TWO_KNOBS, {"constraints": {'c"a\\p': "b <= 1"}, "schedule": {"sample": 600}})
    tables["objective"] = tables["objective"] | {"unit": "EUR/h"}
    save(tables, folder / "app.toml")
    with with_console(
        "run", "app.toml", "--journal", JOURNAL, "--allow-host", "rto.test", folder=folder
    ) as seat:
        seat.at_rest()
        yield seat


def cost(a, b):
    return (2 * a + 0.5 * b - 3) ** 2 + (b - 0.3 * a - 1) ** 2 + 0.1 * (a**2 + b**2)


def test_the_status_and_the_metrics_give_the_plants_true_figures(converged):
    status, best = converged.get("/api/status"), two_knob_optimum(b=1)
    objective, (limit,) = status["objective"], status["limits"].values()
    assert objective["gain"] == pytest.approx(cost(0, 0) - cost(**best), abs=1e-3)
    hours = (status["decision"]["time"] - converged.get("/api/moves")["moves"][-1]["time"]) / 3600
    assert (
        objective["total_gain"] == pytest.approx(objective["mean_gain"] * hours)
        and objective["total_unit"] == "EUR"
    )
    price = (cost(**two_knob_optimum(b=0.999)) - cost(**two_knob_optimum(b=1.001))) / 0.002
    assert (limit["status"], limit["multiplier"]) == ("active", pytest.approx(price, rel=0.05))
    samples = [
        s for family in text_string_to_metric_families(converged.get("/metrics")) for s in family.samples
    ]
    metrics = {(each.name, *each.labels.values()): each.value for each in samples}
    assert metrics["rto_up",] == metrics["rto_link_up",] == metrics["rto_mode", "closed-loop"] == 1
    assert metrics["rto_setpoint", "a"] == pytest.approx(best["a"], abs=5e-3)
    assert metrics["rto_limit_multiplier", 'c"a\\p'] == limit["multiplier"]
    assert converged.get("/health") == {"status": "ok"}


def test_the_moves_the_trends_and_the_map_follow_the_plant(converged):
    listed = converged.get("/api/moves")
    assert [move["move"] for move in listed["moves"]] == list(range(listed["count"], 0, -1))
    assert converged.get("/api/moves?before=3&limit=1")["moves"] == listed["moves"][-2:-1]
    for move in listed["moves"]:
        before, after = (
            {n: step[key] for n, step in move["setpoints"].items()} for key in ("before", "proposed")
        )
        assert move["realised_gain"] == pytest.approx(cost(**before) - cost(**after), abs=1e-5)
    first = listed["moves"][-1]
    (chart,) = converged.get(f"/api/trends?group=measurement&search=Y1&to={first['time'] + 25 * 600}")[
        "charts"
    ]
    a, b = (step["proposed"] for step in first["setpoints"].values())
    assert chart["series"]["reading"]["value"][-1] == pytest.approx(2 * a + 0.5 * b)
    assert chart["series"]["model"]["value"] == pytest.approx([0, 1.5 * a])
    then = converged.get(f"/api/status?at={first['time'] - 1}")
    assert (then["service"], then["setpoint_changes"], then["setpoints"]["a"]["value"]) == ("past", 0, 0)
    found = converged.get("/api/map")["map"]
    (a, b), (column, row) = (axis["values"] for axis in found["axes"]), (13, 11)  # near the path's end
    assert found["source"] == "learned" and found["path"][0]["setpoints"] == [0, 0]
    assert found["objective"][row][column] == pytest.approx(cost(a[column], b[row]), abs=0.02)
    assert found["limits"][0]["margin"][row][column] == pytest.approx(1 - b[row])


def test_what_is_refused_changes_nothing(converged):
    token, act = converged.token, "/api/actions"
    for path, body, headers, code in [
        (act, PAUSE, {}, 401),
        (act, PAUSE, {"token": token[:-1]}, 401),
        (act, PAUSE, {"token": "é"}, 401),
        (f"{act}?token={token}", PAUSE, {"Cookie": f"token={token}"}, 401),
        (act, PAUSE, {"token": token, "Origin": "http://elsewhere.test"}, 403),
        (act, PAUSE, {"token": token, "Origin": "http://127.0.0.1:1"}, 403),
        (act, PAUSE, {"token": token, "Origin": "null"}, 403),
        (act, PAUSE, {"token": token, "Sec_Fetch_Site": "cross-site"}, 403),
        (act, PAUSE, {"token": token, "Host": "elsewhere.test"}, 403),
        ("/", None, {"Host": "127.0.0.1.elsewhere.test"}, 403),
        ("/metrics", None, {"Host": "rto.test"}, 401),
        ("/api/status", None, {"X_Forwarded_For": "127.0.0.2"}, 401),
        (act, "{", {"token": token}, 400),
        (act, "[" * 5000, {"token": token}, 400),
        (act, " " * 10_000, {"token": token}, 413),
        (act, {"action": "hold"}, {"token": token}, 400),
        (act, PAUSE | {"name": "a"}, {"token": token}, 400),
        (act, {"action": "tighten", "name": "a.max", "by": -1}, {"token": token}, 400),
        (act, {"action": "tighten", "name": "a.max", "by": float("nan")}, {"token": token}, 400),
        (act, PAUSE | {"note": "\ud800"}, {"token": token}, 400),
        (act, {"action": "reload"}, {"token": token}, 400),
        ("/api/trends?from=5&to=1", None, {}, 400),
        ("/api/trends?from=nan", None, {}, 400),
        ("/api/moves?limit=100000", None, {}, 400),
        ("/static/..%2fapi.py", None, {}, 404),
        ("/docs", None, {}, 404),
    ]:
        found, answer = converged.request(path, body, **headers)
        assert (found, answer["status"]) == (code, "error"), (path, body, headers, answer)
        assert "frame-ancestors 'none'" in converged.headers["Content-Security-Policy"]
    assert converged.get("/api/actions") == {"actions": []} and not converged.get("/api/status")["paused"]
    assert converged.request("/metrics", token=token, Host="rto.test")[0] == 200
    assert "not open" in converged.act("approve", 409, cycle=2**70)


@given(st.text("0127.:[]@/localhost-", max_size=20), st.sampled_from(["GET", "POST"]), st.booleans())
def test_without_the_token_only_a_loopback_name_can_read_and_nothing_can_act(host, method, is_exposed):
    access = ConsoleAccess(TOKEN, "0.0.0.0" if is_exposed else "127.0.0.1")
    for name in (host, f"localhost{host}", f"127.0.0.1{host}"):
        if access.refusal(method, True, {"host": name}) is None:
            assert method == "GET" and not is_exposed
            assert name.partition(":")[0].rstrip(".") == "localhost" or name.startswith(("127.", "["))
            assert not any(map(str.isalpha, name.partition(":")[0].replace("localhost", "", 1)))


def test_beyond_loopback_the_token_opens_everything_at_an_address_but_not_at_a_strangers_name():
    access, bearer = ConsoleAccess(TOKEN, "0.0.0.0"), {"authorization": f"Bearer {TOKEN}"}
    assert access.refusal("GET", True, {"host": "127.0.0.1:8050"}).code == 401
    assert access.refusal("GET", False, {"host": "192.0.2.7:8050"}) is None
    assert access.refusal("POST", True, {"host": "192.0.2.7", "origin": "http://192.0.2.7"} | bearer) is None
    assert access.refusal("GET", True, {"host": "elsewhere.test"} | bearer).code == 403


@pytest.mark.slow
def test_the_loop_goes_on_whatever_becomes_of_the_console_which_ends_with_it():
    def samples():
        return sql(JOURNAL, "SELECT max(sample) FROM samples")[0][0]

    def goes_on():
        before = samples()
        eventually(lambda: samples() > before + 20)

    arguments = ["run", save(ONE_KNOB), "--journal", JOURNAL, "--speed", 500]
    with with_console(*arguments, exit_code=-signal.SIGKILL) as seat, ExitStack() as clients:
        seat.until(lambda now: now["decisions"])
        for request in [
            b"GET /static/plotly.min.js HTTP/1.1\r\nHost: localhost\r\n\r\n",
            b"GET /api/sta",
        ] * 5:
            clients.enter_context(socket.create_connection(("127.0.0.1", seat.port))).sendall(request)
        assert seat.get("/health") == {"status": "ok"}
        (server,) = psutil.Process(seat.process.pid).children()
        server.suspend()
        try:
            goes_on()
        finally:
            server.kill()
        eventually(lambda: psutil.Process(seat.process.pid).children() not in ([], [server]))
        (server,) = psutil.Process(seat.process.pid).children()
        eventually(lambda: any(each.status == "LISTEN" for each in server.net_connections()))
        seat.act("pause")
        seat.process.kill()
        eventually(lambda: not server.is_running() or server.status() == psutil.STATUS_ZOMBIE)
    with with_console("console", JOURNAL) as seat:
        assert seat.request("/health") == (503, {"status": "stopped"}) and seat.status()["paused"]
        assert "no service answers" in seat.request("/api/actions", PAUSE, seat.token)[1]["message"]


def test_a_replay_is_followed_and_takes_no_actions():
    count = command_json("run", save(ONE_KNOB), "--journal", JOURNAL)["setpoint_changes"]
    other = save(merged(ONE_KNOB, {"setpoints": {"c": {"max_move": 0.1}}}), "other.toml")
    with with_console("replay", JOURNAL, "--app", other, "--to", "300", exit_code=1) as seat:
        eventually(lambda: seat.status()["replay"]["finished"])
        status = seat.status()
        assert (status["time"], status["setpoint_changes"]) == (300, 1) and count > 1
        assert "c = 0.1" in status["replay"]["differences"][0]["replayed"]
        assert seat.request("/api/actions", PAUSE, seat.token)[0] == 409


def test_a_console_that_cannot_start_stops_the_run_before_it_begins(monkeypatch):
    run = ["run", save(merged(ONE_KNOB, ADVISORY)), "--journal", JOURNAL]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in command_json(*run, "--web", taken.getsockname()[1], code=1)["message"]
    for options, words in (
        (["--web", "127.0.0.1"], "HOST:PORT"),
        (["--allow-host", "rto.test"], "Add --web"),
        (["--web", "0", "--allow-host", "rto.test:80"], "without a port"),
        (["--speed", "0"], "above zero"),
    ):
        assert words in command_json(*run, *options, code=2)["message"]
    monkeypatch.setenv("RTO_TOKEN", "tiny")
    assert "tiny" not in json.dumps(command_json(*run, "--web", 0, code=2))
    assert "no such journal" in command_json("console", JOURNAL, code=2)["message"]
    assert [path.name for path in Path().iterdir()] == ["app.toml"]
