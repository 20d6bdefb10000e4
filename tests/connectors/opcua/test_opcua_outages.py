"""A link that stalls, breaks and comes back."""

import math
import socket
import threading
import time
from contextlib import ExitStack

import pytest
from fussy_plc import NAMESPACE, eventually, unused_port
from tiers import first_quick

from connectors import ConnectorError, OpcUaConnector
from connectors.opcua.connector import LinkClock

TIMEOUT = 3  # seconds; it bounds the login too, which takes a busy machine more than one


@pytest.mark.slow
def test_tags_are_found_anew_after_a_restart_that_shifts_the_namespaces(plc):
    with plc.connector("A.SP", "Y1", writable=["A.SP"]) as connector:
        clock, before = connector.clock, connector.clock.now()
        assert connector.write({"A.SP": 1}) == {}
        plc.kill()
        with pytest.raises(ConnectorError, match="unknown"):
            connector.write({"A.SP": 2})
        with pytest.raises(ConnectorError, match="nothing is listening"):
            connector.open()
        connector.close()
        connector.close()
        assert clock.now() > before
        plc.start(shifted=True, values={"A.SP": 0.5})
        connector.open()
        assert connector.clock is clock and connector.read(["Y1"])["Y1"].value == 1
        assert connector.write({"A.SP": 3}) == {}
    assert [(write.namespace, write.value) for write in plc.writes()] == [(NAMESPACE, 1), (NAMESPACE, 3)]


@pytest.mark.parametrize("call", first_quick(lambda c: c.read(["A.SP"]), lambda c: c.write({"A.SP": 1})))
def test_namespaces_that_shift_under_a_live_session_end_it(plc, call):
    with plc.connector("A.SP", writable=["A.SP"]) as connector:
        plc.renumber()
        with pytest.raises(ConnectorError, match="namespaces have changed"):
            call(connector)
    assert plc.writes() == []


def test_a_write_that_times_out_has_an_unknown_outcome_and_is_not_repeated(plc):
    plc.on_write("A.SP", "hold")
    with plc.connector("A.SP", writable=["A.SP"], timeout=TIMEOUT) as connector:
        with pytest.raises(
            ConnectorError, match=f"outcome of a write is unknown: no answer within {TIMEOUT} s"
        ):
            connector.write({"A.SP": 4})
        with pytest.raises(ConnectorError):
            connector.write({"A.SP": 5})
        eventually(plc.writes)
        plc.let_writes_go("A.SP")
        eventually(lambda: plc.get("A.SP") == 4)
        connector.open()
        assert connector.read(["A.SP"])["A.SP"].value == 4 and plc.sessions() == 1
    assert [write.value for write in plc.writes()] == [4]


def test_a_gateway_that_lost_its_device_leaves_the_outcome_unknown(plc):
    plc.on_write("A.SP", "refuse", status="BadTimeout")
    with (
        plc.connector("A.SP", writable=["A.SP"]) as connector,
        pytest.raises(ConnectorError, match=r"cannot tell whether the device took A\.SP"),
    ):
        connector.write({"A.SP": 1})


def test_a_short_pause_is_survived(plc):
    with plc.connector("PRICE") as connector:
        plc.requests()
        plc.pause()
        waking = threading.Timer(2.5, plc.resume)
        waking.start()
        assert connector.read(["PRICE"])["PRICE"].usable
        waking.join()
        assert {request["service"] for request in plc.requests()} == {"Read"}


@pytest.mark.slow
def test_a_server_that_hangs_fails_each_call_and_is_found_again(plc):
    with plc.connector("PRICE", timeout=TIMEOUT) as connector:
        plc.pause()
        for call in (lambda: connector.read(["PRICE"]), connector.open):
            with pytest.raises(ConnectorError, match=f"no answer within {TIMEOUT} s"):
                call()
        plc.resume()
        connector.open()
        assert connector.read(["PRICE"])["PRICE"].usable


def test_the_session_outlives_a_long_solve(plc):
    plc.configure(session_timeout=1)
    with plc.connector("PRICE") as connector:
        time.sleep(2)
        assert connector.read(["PRICE"])["PRICE"].usable
    assert 30 <= plc.session_timeout_asked() <= 60


def test_no_session_or_thread_is_left_behind(plc):
    threads = set(threading.enumerate())
    connector = plc.connector("PRICE")
    for _ in range(8):  # the server has five sessions
        connector.open()
    plc.fail_service("Read", "BadServerHalted")
    for call in (lambda: connector.read(["PRICE"]), connector.open):
        with pytest.raises(ConnectorError, match="starting or stopping"):
            call()
    assert plc.sessions() == 0 and set(threading.enumerate()) <= threads


def test_a_server_without_a_free_session_says_so(plc):
    with ExitStack() as others:
        for _ in range(5):
            others.enter_context(plc.connector("PRICE"))
        with pytest.raises(ConnectorError, match="no session left"):
            plc.connector("PRICE").open()


def test_a_refused_url_is_shown_beside_the_servers_own(plc):
    plc.fail_service("CreateSession", "BadTcpEndpointUrlInvalid")
    with pytest.raises(ConnectorError, match=rf"{plc.url}: .* calls itself opc.tcp://localhost:{plc.port}"):
        plc.connector("PRICE").open()


def test_a_port_that_speaks_another_protocol():
    with socket.create_server(("127.0.0.1", unused_port())) as listener:

        def answer():
            with listener.accept()[0] as link:
                link.recv(1000)
                link.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

        answering = threading.Thread(target=answer, daemon=True)
        answering.start()
        url = f"opc.tcp://127.0.0.1:{listener.getsockname()[1]}"
        with pytest.raises(ConnectorError, match="Check that an OPC UA server is running there"):
            OpcUaConnector(url, {}, security="none").open()
        answering.join()


def test_the_clock_follows_a_simulator_and_never_runs_backwards():
    answers = iter([None, (100.0, 1e6), None, (math.nan, 1.0), (5.0, 1e6), (25.0, 1e6)])
    clock = LinkClock(lambda: next(answers))
    assert clock.now() == pytest.approx(time.time(), abs=60)
    assert clock.now() == 100
    clock.wait(1100)
    cut_off = clock.now()
    assert cut_off >= 1100
    garbled, restarted, later = clock.now(), clock.now(), clock.now()
    assert cut_off <= garbled <= restarted and later == pytest.approx(restarted + 20)
