"""The contract that every connector keeps, and a connector that another package installs."""

import math
import os
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from served_plants import served
from support import CLOSED_LOOP, ONE_KNOB, command, command_json, merged, one_knob, own_plant, recorded, save

import rto
from connectors import Connector, OpcUaConnector, Quality, Reading
from connectors.addresses import simulator_tag
from connectors.history import Series
from connectors.playback import Playback
from connectors.registry import load_factory

TANK = {"kind": "tank", "options": {"gain": 2}}
REMOTE_TAG = {"c": {"read": "c", "remote": "c.remote"}}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder in which pip has installed the package."""
    folder, info = tmp_path_factory.mktemp("site"), "tank_link-1.dist-info"
    with zipfile.ZipFile(wheel := folder / "tank_link-1-py3-none-any.whl", "w") as archive:
        archive.write(Path(__file__).parents[1] / "helpers" / "outside_connector.py", "tank_link.py")
        archive.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: tank-link\nVersion: 1\n")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/RECORD", "")
        kinds = (
            "tank = tank_link:Tank\nnothing = tank_link:nothing\nbroken = absent:Tank\nopcua = absent:Tank"
        )
        archive.writestr(f"{info}/entry_points.txt", f"[rto.connectors]\n{kinds}\n")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-index", "-t", folder, wheel], check=True
    )
    return str(folder)


@pytest.fixture
def installed(site, monkeypatch):
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", site, prepend=os.pathsep)


@contextmanager
def connector_of(kind):
    """Each has the set point c and the measurement y."""
    if kind == "opcua":
        with served(save(ONE_KNOB), speed=100) as (url, _):
            tags = {name: simulator_tag(name) for name in "cy"}
            yield OpcUaConnector(url, tags, security="none", writable=["c"])
    elif kind == "history":
        times = np.arange(0.0, 1000, 10)
        yield Playback({name: Series(times, 0 * times, name) for name in "cy"}, ["c"], 10, None)
    else:
        yield own_plant() if kind == "simulator" else load_factory(kind)(gain=2)


def pass_time(clock, seconds):
    until = clock.now() + seconds
    while (before := clock.now()) < until:
        clock.wait(until)
        assert clock.now() >= before - 1e-9 * abs(before)


@pytest.mark.parametrize("kind", ["simulator", "opcua", "history", "tank"])
def test_the_contract(installed, kind):
    with connector_of(kind) as connector:
        assert isinstance(connector, Connector)
        with connector:
            pass_time(connector.clock, 20)
            readings = connector.read(["y", "c"])
            assert readings.keys() == {"y", "c"} and connector.read(["c"]).keys() == {"c"}
            for reading in readings.values():
                assert isinstance(reading, Reading) and isinstance(reading.quality, Quality)
                assert reading.usable and reading.value == 0
            assert set(connector.whole_numbers()) <= {"c"}
            # A write is taken or refused with a reason. What is no set point is refused.
            refused = connector.write({"c": 0.5, "y": 9.0})
            assert refused.keys() == ({"c", "y"} if kind == "history" else {"y"}) and all(refused.values())
            pass_time(connector.clock, 20)
            held, closed_at = 0.0 if "c" in refused else 0.5, connector.clock.now()
            assert connector.read(["c"])["c"].value == held
        connector.close()
        with connector:  # the plant keeps its set points, and the clock runs on
            assert closed_at <= connector.clock.now() < math.inf
            assert connector.read(["c"])["c"].value == held


def site_file(connector, **tables):
    return save(merged(ONE_KNOB, {"plant": None, "connector": connector, **tables}))


def test_an_installed_connector_runs_in_closed_loop(installed):
    file = site_file(TANK, optimizer=CLOSED_LOOP)
    assert "the connector tank, where every tag was found" in command("check", file).stdout
    result = command_json("run", file, "--until", "2h", "--journal", "run.sqlite", fresh=True)
    assert result["setpoints"]["c"] == pytest.approx(1.2, abs=0.01)
    assert "no enable and no heartbeat" in result["warnings"][0]


def test_its_journal_needs_no_package(site):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        result, journal = recorded(site_file(TANK), until="1h")
    assert result.setpoint_changes == 0 and set(journal["runs"]["mode"]) == {"advisory"}
    assert rto.replay("run.sqlite").identical and command_json("report", "run.sqlite")
    with pytest.raises(rto.InputError, match=r"connector\.kind: there is no connector 'tank'.*install"):
        rto.check("app.toml")


@pytest.mark.parametrize(
    ("connector", "message"),
    [
        ({"kind": "tanc"}, "there is no connector 'tanc'. Did you mean 'tank'"),
        ({"kind": "custom"}, "there is no connector 'custom'"),
        ({"kind": "tank"}, "'tank' needs gain"),
        ({"options": {"gain": 2}}, "options but no kind"),
        (TANK | {"url": "opc.tcp://127.0.0.1:1"}, "'tank' is not given url"),
        (merged(TANK, {"options": {"remot": True}}), "options.remot: unknown key.*Did you mean 'remote'"),
        (merged(TANK, {"options": {"gain": 0}}), "ValueError: the gain must be above zero"),
        (TANK | {"tags": {"cc": "c"}}, "tags.cc: this is not a set point"),
        ({"kind": "nothing"}, "gave a NoneType"),
        ({"kind": "broken"}, "cannot be loaded.*absent"),
    ],
)
def test_a_mistake_is_named(installed, connector, message):
    with pytest.raises(rto.RtoError, match=f"app.toml.*{message}"):
        rto.run(site_file(connector), until=60)
    assert not Path("runs").exists()


@pytest.mark.parametrize("is_remote", [True, False])
@pytest.mark.parametrize("is_passed", [True, False])
def test_a_remote_tag_is_heeded_and_a_missing_handshake_warned_of(installed, is_passed, is_remote):
    options = {"gain": 2, "remote": is_remote}
    link = {"tags": REMOTE_TAG} | ({} if is_passed else {"kind": "tank", "options": options})
    connector = load_factory("tank")(**options) if is_passed else None
    result, _ = recorded(one_knob(connector=link, optimizer=CLOSED_LOOP), connector=connector, until="1h")
    assert (result.setpoint_changes > 0) == is_remote
    assert any("no enable and no heartbeat" in warning for warning in result.warnings)
    assert rto.replay("run.sqlite").identical


def test_a_signal_that_a_connector_does_not_know_is_named():
    class Sparse(type(own_plant())):
        def read(self, names):
            return {name: {"c": Reading(0), "y": Reading(0), "target": Reading(3)}[name] for name in names}

    with pytest.raises(rto.RtoError, match=r"no tag named c\.remote"):
        recorded(one_knob(connector={"tags": REMOTE_TAG}), connector=own_plant(kind=Sparse), until=60)
