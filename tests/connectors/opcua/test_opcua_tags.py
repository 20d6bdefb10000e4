"""Reading and writing tags on the fussy PLC."""

import math

import pytest
from asyncua import ua
from asyncua.sync import Client
from fussy_plc import NAMESPACE, address, eventually
from support import one_knob
from tiers import first_quick

import rto
from connectors import ConnectorError, OpcUaConnector, Quality
from rto.model.application import compiled
from rto.runtime.opcua_link import build_opcua

# Tag, the value written, the type on the wire and the value read back.
TYPED_WRITES = [
    ("Boolean", 1, "Boolean", 1),
    ("SByte", -128, "SByte", -128),
    ("Byte", 254.6, "Byte", 255),
    ("Int16", -7.4, "Int16", -7),
    ("UInt16", 65535, "UInt16", 65535),
    ("Int32", -(2**31), "Int32", -(2**31)),
    ("UInt32", 2**32 - 1, "UInt32", 2**32 - 1),
    ("Int64", -(2**40), "Int64", -(2**40)),
    ("UInt64", 2**40, "UInt64", 2**40),
    ("Float", 72.3, "Float", 72.30000305175781),
    ("Double", 3, "Double", 3),
    ("Duration", 0.1, "Double", 0.1),
    ("Number", 0.5, "Float", 0.5),
    ("Integer", 12, "Int16", 12),
    ("Any", 13, "UInt16", 13),
    ("Vendor", 14, "UInt16", 14),
    ("Enumeration", 4, "Int32", 4),
]


def values(connector, *names):
    return [reading.value for reading in connector.read(names).values()]


def sizes(plc, service):
    return [request["size"] for request in plc.requests() if request["service"] == service]


def test_each_write_has_the_tags_own_type(plc):
    written = {f"Types.{name}": value for name, value, _, _ in TYPED_WRITES}
    with plc.connector(*written, writable=written) as connector:
        assert connector.write(written) == {}
        assert values(connector, *written) == [row[3] for row in TYPED_WRITES]
        whole = connector.whole_numbers()
    assert [write.type for write in plc.writes()] == [row[2] for row in TYPED_WRITES]
    assert (whole["Types.Boolean"], whole["Types.Int16"]) == ((0, 1), (-32768, 32767))
    assert whole.keys().isdisjoint({"Types.Float", "Types.Double", "Types.Duration", "Types.Number"})


def test_the_plc_does_refuse_timestamps_and_other_types(plc):
    with Client(plc.url) as client:
        node = client.get_node(f"ns={client.get_namespace_index(NAMESPACE)};s=A.SP")
        for data in (ua.Variant(1.0, ua.VariantType.Float), ua.DataValue(ua.Variant(1.0), StatusCode=None)):
            with pytest.raises(ua.UaStatusCodeError):
                node.write_value(data)
    assert [write.status for write in plc.writes()] == ["BadWriteNotSupported", "BadTypeMismatch"]


def test_a_value_that_does_not_fit_is_not_sent(plc):
    written = {
        "Types.Double": math.nan,
        "A.SP": -math.inf,
        "Types.Float": 1e39,
        "Types.Int16": 32767.5,
        "Types.Byte": -1,
        "Types.Boolean": 2,
        "Types.Int64": 2.0**63,
    }
    with plc.connector(*written, writable=written) as connector:
        refused = connector.write(written)
        assert (connector.read([]), connector.write({})) == ({}, {})
    assert refused.keys() == written.keys() and plc.writes() == []
    assert "not finite" in refused["A.SP"] and "Int16 (-32768 to 32767)" in refused["Types.Int16"]


def test_quality_follows_the_status_and_the_value(plc):
    with plc.connector("PRICE") as connector:
        for status, quality, usable in [
            ("GoodLocalOverride", Quality.FORCED, True),
            ("GoodClamped", Quality.GOOD, True),
            ("UncertainLastUsableValue", Quality.UNCERTAIN, False),
            ("BadSensorFailure", Quality.BAD, False),
        ]:
            plc.set_status("PRICE", status)
            reading = connector.read(["PRICE"])["PRICE"]
            assert (reading.quality, reading.usable) == (quality, usable)
        plc.set_status("PRICE", "Good")
        for value in (math.nan, math.inf, None, "12", [1, 2]):
            plc.show("PRICE", value)
            assert not connector.read(["PRICE"])["PRICE"].usable


@pytest.mark.parametrize(("stamp", "time"), [(1e9, 1e9), (None, None), (0, None), (4e9, 4e9)])
def test_an_odd_timestamp_does_not_spoil_a_reading(plc, stamp, time):
    plc.set_timestamp("PRICE", stamp)
    with plc.connector("PRICE") as connector:
        reading = connector.read(["PRICE"])["PRICE"]
    assert reading.usable and reading.time == time


def test_identifiers_of_every_kind(plc):
    identifiers = [
        's="DB1"."Temp;1"',
        " s = ::Prog:unit#2.flow rate\t",
        "s=Kühler\\T='1'",
        "i=70000",
        "g=09087E75-8E5E-499B-954F-F2A9603DB28A",
        "b=AAEC/w==",
    ]
    tags = {each: f" nsu={NAMESPACE} ;{each}" for each in identifiers}
    with OpcUaConnector(plc.url, tags, security="none") as connector:
        assert values(connector, *tags) == [1, 2, 3, 4, 5, 6]


def test_all_faulty_tags_are_reported_at_once(plc):
    faults = {
        "NOTHING": "no such variable",
        "Root": "a folder",
        "Types.Text": "but String",
        "Types.Array": "but Double[]",
        "PRICE": "read-only",
        "Odd.WriteOnly": "may not read",
    }
    with pytest.raises(ConnectorError) as caught:
        plc.connector("Y1", *faults, writable=["PRICE"]).open()
    lines = str(caught.value).splitlines()
    assert len(lines) == len(faults) and plc.sessions() == 0
    for tag, cause in faults.items():
        assert any(address(tag) in line and cause in line for line in lines)


@pytest.mark.parametrize("mode", ["advisory", "closed-loop"])
def test_a_set_point_may_be_written_elsewhere_and_only_in_closed_loop(plc, mode):
    tags = {
        "c": {"read": address("Y1"), "write": address("Odd.WriteOnly"), "remote": address("A.MODE")},
        "y": address("Y2"),
        "target": address("PRICE"),
    }
    handshake = {"enable": address("RTO.ENABLE"), "heartbeat": address("RTO.HEARTBEAT")}
    link = {"kind": "opcua", "url": plc.url, "security": "none", "tags": tags, "handshake": handshake}
    with build_opcua(compiled(one_knob(connector=link, optimizer={"mode": mode}))) as connector:
        refused = connector.write({"c": 2, "handshake.heartbeat": 7, "y": 1})
        assert values(connector, "c", "c.remote", "handshake.enable") == [0, 4, 1]
    written = [(write.tag, write.value) for write in plc.writes()]
    if mode == "advisory":
        assert (len(refused), written) == (3, [])
    else:
        assert (list(refused), written) == (["y"], [("Odd.WriteOnly", 2), ("RTO.HEARTBEAT", 7)])


def test_two_spellings_of_one_tag_cannot_both_be_written(plc):
    tags = {"a": address("A.SP"), "b": "ns=2;s=A.SP"}
    with pytest.raises(ConnectorError, match="a is written to the same variable"):
        OpcUaConnector(plc.url, tags, security="none", writable=tags).open()


@pytest.mark.parametrize("hidden", first_quick(True, False), ids=["hidden", "advertised"])
def test_requests_fit_the_servers_limits(start_plc, hidden):
    plc = start_plc(bulk=50, max_read=10, max_write=4, hide_limits=hidden)
    tags = [f"Bulk.{number}" for number in range(50)]
    with plc.connector(*tags, writable=tags) as connector:
        assert (max(sizes(plc, "Read")) > 10) == hidden
        assert connector.write({tag: -number for number, tag in enumerate(tags)}) == {}
        assert sizes(plc, "Write")[:5] == ([50, 25, 12, 6, 3] if hidden else [4] * 5)
        assert values(connector, *tags) == [-number for number in range(50)]
        assert 5 <= max(sizes(plc, "Read")) <= 10  # the size that worked is remembered
    assert [write.tag for write in plc.writes() if write.applied] == tags


def test_a_partial_write_names_what_was_refused(plc):
    tags = ["A.SP", "B.SP", "Types.Float"]
    plc.on_write("B.SP", "refuse", status="BadOutOfRange")
    with plc.connector(*tags, writable=tags) as connector:
        assert connector.write(dict.fromkeys(tags, 1)) == {
            "B.SP": "the value is outside the range that the server allows (BadOutOfRange)"
        }
        plc.fail_service("Write", "BadUserAccessDenied")
        assert connector.write({"A.SP": 2}) == {"A.SP": "this user may not write it (BadUserAccessDenied)"}
        assert values(connector, *tags) == [1, 0, 1]


def test_only_a_read_shows_what_became_of_a_good_write(plc):
    tags = ["A.SP", "B.SP", "Types.Float", "Types.Double"]
    plc.on_write("A.SP", "clamp", high=1)
    plc.on_write("B.SP", "ignore")
    plc.on_write("Types.Float", "overwrite", value=9, after=0.05)
    plc.on_write("Types.Double", "late", after=0.05)
    with plc.connector(*tags, "Y1", writable=tags) as connector:
        assert connector.write(dict.fromkeys(tags, 5)) == {}
        eventually(lambda: plc.get("Types.Double") == 5)
        assert values(connector, *tags, "Y1") == [1, 0, 9, 5, 2]


def test_check_reports_a_tag_without_a_good_reading(plc):
    plc.set_status("Y1", "BadNoCommunication")
    tags = {"c": address("A.SP"), "y": address("Y1"), "target": address("PRICE")}
    result = rto.check(
        one_knob(connector={"kind": "opcua", "url": plc.url, "security": "none", "tags": tags})
    )
    assert any("y has no good reading" in warning for warning in result.warnings)
    assert (plc.writes(), plc.sessions()) == ([], 0)


def test_the_handshakes_signals(plc):
    with plc.connector("RTO.ENABLE", "RTO.HEARTBEAT", "PLC.COUNTER", writable=["RTO.HEARTBEAT"]) as connector:
        enable, count = values(connector, "RTO.ENABLE", "PLC.COUNTER")
        assert enable == 1 and connector.write({"RTO.HEARTBEAT": 32767}) == {}
        plc.configure(watchdog=0.1)
        eventually(lambda: values(connector, "RTO.ENABLE") == [0])
        assert values(connector, "PLC.COUNTER") != [count]
