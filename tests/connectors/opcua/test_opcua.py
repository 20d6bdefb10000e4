"""Real servers on loopback: the served simulator, and a plain one that is set up like a PLC."""

import math
import socket
import time
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.sync import Client, Server
from fussy_plc import eventually
from served_plants import served, served_in_lockstep, without_plant
from support import WILLIAMS_OTTO_OPTIMUM, background, command_json, one_knob, sql, williams_otto

import rto
from connectors import ConnectorError, OpcUaConnector, Quality
from connectors.addresses import simulator_tag


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.slow
def test_williams_otto_as_two_processes():
    """With the estimator, the steady layer and the plans, each on its own period."""
    layers = (
        'estimate = "3min"\nplan = "6min"\noptimize = "65min"\n[transitions]\nlength = "18min"\nintervals = 3'
    )
    with served_in_lockstep("williams-otto") as (url, _):
        assert command_json("check", without_plant(url, more=layers))["status"] == "ok"
        result = command_json("run", "site.toml", "--until", "13h", "--journal", "run.sqlite")
    assert result["start_objective"] == pytest.approx(-65.69, abs=0.4)
    journal = rto.read_journal("run.sqlite")
    cycles = journal["cycles"].set_index("cycle")
    last = (
        journal["setpoints"].query(f"cycle == {cycles.objective.last_valid_index()}").set_index("name").value
    )
    assert williams_otto(**last)[0] == pytest.approx(WILLIAMS_OTTO_OPTIMUM, rel=0.01)
    assert cycles.query("action == 'estimate'").time.diff().median() == 180
    plans, transition = cycles.time[journal["plans"].cycle.unique()], (cycles.action == "target").cumsum()
    assert set(plans.groupby(transition).diff().dropna()) == {360}
    assert cycles.dropna(subset="objective").time.diff().min() >= 65 * 60
    assert result["true_objective"] is None
    assert command_json("replay", "run.sqlite")["identical"]
    sql(
        "run.sqlite",
        "UPDATE readings SET value = value + 0.5 WHERE name = 'profit' "
        "AND sample = (SELECT min(sample) - 1 FROM cycles WHERE action = 'target')",
    )
    assert not command_json("replay", "run.sqlite", code=1)["identical"]


@pytest.mark.slow
def test_a_run_keeps_to_the_clock_of_a_plant_that_is_served_at_a_speed():
    started = time.monotonic()
    with served("williams-otto", speed=1000) as (url, _):
        result = rto.run(without_plant(url), moves=2, journal="run.sqlite")
    assert 3600 < result.moves[-1].time <= 1000 * (time.monotonic() - started)
    assert result.start_objective == pytest.approx(-65.69, abs=0.4) and rto.replay("run.sqlite").identical


@pytest.mark.slow
def test_a_plant_that_stays_away_ends_the_run_with_its_record_whole():
    with (
        served_in_lockstep("williams-otto") as (url, server),
        background("run", without_plant(url), "--journal", "run.sqlite", "--until", "3d") as run,
    ):
        next(line for line in run.stdout if "Move" in line)
        server.kill()
        assert "unreachable" in run.stdout.read() and run.wait() == 1
    assert rto.replay("run.sqlite").identical


@pytest.mark.slow
def test_the_served_plant_guards_itself():
    fault = '[[plant.faults]]\nat = 0\nsensor = "xG"\nkind = "bad-quality"'
    Path("plant.toml").write_text(f'include = ["williams-otto"]\n{fault}')
    with served("plant.toml", speed=1) as (url, process):
        with Client(url) as client:
            for name, value in (("profit", 1.0), ("T", math.nan), ("Simulator.Time", 5.0)):
                with pytest.raises(ua.UaStatusCodeError):
                    client.get_node(f"ns=2;s={name}").write_value(value)
        tags = {name: simulator_tag(name) for name in ("T", "xG")}
        with OpcUaConnector(url, tags, security="none", writable=["T"]) as connector:
            assert connector.read(["T"])["T"].value == 83
            assert connector.write({"T": 150}) == {}
            readings = connector.read(["T", "xG"])
        assert (readings["T"].value, readings["xG"].quality) == (100, Quality.BAD)
        assert "cannot listen" in command_json("simulate", "plant.toml", "--opcua", url, code=1)["message"]
        process.terminate()
        assert process.wait() == 0


@pytest.fixture(scope="module")
def watched_plant():
    with served("williams-otto", "--watchdog", "0.3s", speed=1) as (url, _):
        yield url


@pytest.mark.slow
def test_the_served_plant_has_no_administrator(watched_plant):
    client = Client(watched_plant)
    client.set_user("admin")
    client.set_password("anything")
    try:
        with pytest.raises(ua.UaStatusCodeError, match=r"BadIdentityToken|BadUserAccessDenied"):
            client.connect()
    finally:
        client.disconnect()


def test_the_served_plant_sheds_its_loops_until_the_operator_returns_them(watched_plant):
    names = ["T", "T.local", "T.remote", "handshake.enable", "handshake.heartbeat"]
    tags = {name: simulator_tag(name) for name in names}
    with OpcUaConnector(watched_plant, tags, security="none", writable=names) as plant:

        def shown(name):
            return plant.read([name])[name].value

        assert plant.write({"T": 84, "handshake.heartbeat": 1}) == {}
        eventually(lambda: not shown("handshake.enable"))
        assert set(plant.write({"handshake.heartbeat": 2, "T": 85})) == {"T"} and shown("T") == 84
        assert plant.write({"T.local": 80}) == {} and shown("T") == 80
        # One request is served between two looks of the watchdog.
        assert plant.write({"handshake.heartbeat": 3, "handshake.enable": 1, "T": 81}) == {}
        manual = {"handshake.heartbeat": 4, "handshake.enable": 1, "T.remote": 0, "T": 82}
        assert set(plant.write(manual)) == {"T"} and shown("T") == 81


@pytest.fixture(scope="module")
def plc():
    """32-bit tags with their own names, the wall's clock, and y = 2c."""
    server = Server()
    url = f"opc.tcp://127.0.0.1:{free_port()}"
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    index = server.register_namespace("urn:example:plant")
    kinds = dict.fromkeys(['"DB1"."FIC;SP"', "AI.PV", "PRICE", "DOUBTFUL"], (0.0, ua.VariantType.Float))
    kinds |= {"LABEL": ("pump", ua.VariantType.String), "COUNT": (1, ua.VariantType.Int16)}
    nodes = [
        server.nodes.objects.add_variable(ua.NodeId(name, index), "tag", *kind)
        for name, kind in kinds.items()
    ]
    setpoint, output, price, doubtful, *_ = nodes
    setpoint.set_writable()
    price.write_value(3.0, ua.VariantType.Float)
    doubtful.write_value(
        ua.DataValue(ua.Variant(1.0, ua.VariantType.Float), ua.StatusCode(ua.StatusCodes.Uncertain))
    )

    def doubled(*_):
        value = server.aio_obj.read_attribute_value(setpoint.nodeid).Value.Value
        return ua.DataValue(ua.Variant(2 * value, ua.VariantType.Float))

    server.aio_obj.set_attribute_value_callback(output.nodeid, doubled)
    with server:
        yield url


def tag(identifier):
    return f"nsu=urn:example:plant;s={identifier}"


def on_plc(url, mode="closed-loop", **tags):
    tags = {"c": tag('"DB1"."FIC;SP"'), "y": f" {tag('AI.PV')} ", "target": "ns=2;s=PRICE"} | tags
    return one_knob(
        setpoints={"c": {"max": 1.1}},  # not a 32-bit number
        connector={"kind": "opcua", "url": url, "security": "none", "tags": tags},
        optimizer={"mode": mode},
        schedule={"sample": 0.005, "settle": 0, "window": 0.01},
    )


def test_a_plant_with_its_own_tags_and_clock(plc):
    assert rto.run(on_plc(plc, mode=None), until=0.5).setpoints == {"c": 0}
    result = rto.run(on_plc(plc), moves=2, until=60)
    assert result.setpoints["c"] == pytest.approx(1.1) and result.setpoints["c"] > 1.1
    assert set(rto.read_journal(result.journal)["moves"].outcome) == {"confirmed"}
    resumed = rto.run(on_plc(plc), moves=2, until=60, journal=result.journal)
    assert (resumed.status, resumed.bounds["c.max"].status) == ("converged", "active")
    assert rto.replay(result.journal).identical


def test_every_unusable_tag_is_reported_at_once(plc):
    with pytest.raises(rto.RtoError) as caught:
        rto.check(on_plc(plc, c=tag("PRICE"), y=tag("LABEL"), target="nsu=urn:elsewhere;s=PRICE"))
    assert [
        word for word in ("read-only", "single number", "no such namespace") if word not in str(caught.value)
    ] == []
    with pytest.raises(rto.RtoError, match=r"(?s)no such variable.*read-only"):
        rto.check(on_plc(plc, c=tag("COUNT"), y=tag("MISSING")))
    assert "y has no good reading" in "\n".join(rto.check(on_plc(plc, y=tag("DOUBTFUL"))).warnings)


def test_a_real_server_without_a_table_of_tags_asks_for_one(plc):
    with pytest.raises(rto.RtoError, match=r"not a served simulator.*\[connector\.tags\]"):
        rto.check(one_knob(connector={"kind": "opcua", "url": plc, "security": "none"}))


def test_the_connector_refuses_what_must_not_be_sent(plc):
    connector = OpcUaConnector(
        plc, {"c": tag('"DB1"."FIC;SP"'), "y": tag("AI.PV")}, security="none", writable=["c"]
    )
    with connector:
        before = connector.read(["c"])["c"].value
        for value in (math.inf, math.nan, 1e300):
            assert set(connector.write({"c": value, "y": 1})) == {"c", "y"}
        assert connector.read(["c"])["c"].value == before
    with pytest.raises(ConnectorError, match="not open"):
        connector.read(["c"])


def test_an_absent_plant_is_a_failed_job():
    app = without_plant(f"opc.tcp://127.0.0.1:{free_port()}")
    for job in ("run", "check"):
        assert "nothing is listening" in command_json(job, app, code=1)["message"]
    assert not Path("runs").exists()


def test_a_login_in_the_url_is_refused_without_being_shown():
    with pytest.raises(rto.InputError, match="Remove it") as caught:
        rto.run(on_plc("opc.tcp://me:hunter2@127.0.0.1:1"))
    assert "hunter2" not in str(caught.value)
