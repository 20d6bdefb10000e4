"""A stored state is taken up whole, or refused."""

import json

import pytest
from moving_plants import TRANSITIONS, application
from support import one_knob, sql

import rto
from rto.records.checkpoint import VERSION

LATEST = "WHERE checkpoint = (SELECT max(checkpoint) FROM checkpoints)"


def stored():
    return json.loads(sql("run.sqlite", f"SELECT state FROM checkpoints {LATEST}")[0][0])


def assert_refused(app, state, message, **options):
    sql("run.sqlite", f"UPDATE checkpoints SET state = ? {LATEST}", json.dumps(state))
    before = sql("run.sqlite", "SELECT count(*) FROM samples")
    with pytest.raises(rto.InputError, match=f"run.sqlite: its checkpoint .*{message}"):
        rto.run(app, until=5000, journal="run.sqlite", **options)
    assert stored() == state and sql("run.sqlite", "SELECT count(*) FROM samples") == before


def test_an_unknown_key_is_refused_in_any_record():
    app = application(TRANSITIONS)
    rto.run(app, until=1200, journal="run.sqlite")
    sound = json.dumps(stored())
    for path in (
        "",
        "sampling.heartbeat",
        "tags.y",
        "writes",
        "steady.detector.statistics.y.correlation",
        "steady.memory",
        "steady.memory.method",
        "plans.schedule.mhe.window",
        "plans.layer.transition",
    ):
        record = state = json.loads(sound)
        for key in filter(None, path.split(".")):
            record = record[key]
        record["moves_done"] = 7
        assert_refused(app, state, "is damaged.*moves_done")


@pytest.mark.parametrize("method", ["two-step", "isope", "price", "isope-augmented"])
def test_an_unknown_key_is_refused_in_a_methods_state(method):
    rto.run("two-unit-convex", method=method, moves=1, journal="run.sqlite")
    state = stored()
    state["steady"]["memory"]["method"]["moves_done"] = 7
    assert_refused("two-unit-convex", state, "is damaged.*moves_done", method=method)


@pytest.mark.parametrize(
    ("version", "message"), [(VERSION + 1, "Upgrade plant-rto"), (1, "is damaged"), ("2", "is damaged")]
)
def test_a_version_that_does_not_fit_is_refused(version, message):
    rto.run(one_knob(), moves=1, journal="run.sqlite")
    assert stored()["version"] == VERSION
    assert_refused(one_knob(), stored() | {"version": version}, message)
