"""The handshake, and what becomes of writes."""

from functools import cache

import numpy as np
import pytest
from support import (
    CLOSED_LOOP,
    PROBING_METHODS,
    one_knob,
    own_plant,
    recorded,
    said,
    two_knob_optimum,
    two_knobs,
)
from tiers import first_quick

import rto
from connectors import ConnectorError, Quality, Reading
from connectors.handshake import ENABLE, HEARTBEAT, PLANT_HEARTBEAT
from plant_sim import Simulator

HANDSHAKE = {"handshake": {}}
HOUR = 3600


@pytest.fixture(autouse=True)
def _every_journal_replays(tmp_path):
    yield
    for path in tmp_path.rglob("*.sqlite"):
        assert rto.replay(path).first_difference is None


@pytest.mark.parametrize("method", first_quick(*PROBING_METHODS))
def test_a_loop_in_manual_is_held_and_the_rest_are_optimised(method):
    takeover = {"at": 300, "duration": "3h", "loops": ["b"], "set": {"b": -1}}
    app = two_knobs(connector=HANDSHAKE, plant={"takeovers": [takeover]})
    result, journal = recorded(app, method=method)
    during = journal["moves"].query("300 <= time < 300 + 3*@HOUR")
    assert set(during.name) == {"a"}
    assert during.value.iloc[-1] == pytest.approx(two_knob_optimum(b=-1)["a"], abs=5e-3)
    assert set(journal["setpoints"].query("held == 1").name) == {"b"}
    assert result.setpoints == pytest.approx(two_knob_optimum(), abs=5e-3)
    assert "b is not in remote" in said(journal, "loop") and not result.alarms


def test_without_the_enable_there_is_advice_and_the_return_is_bumpless():
    takeover = {"at": 600, "duration": "2h", "set": {"a": 3, "b": 3}}
    result, journal = recorded(two_knobs(connector=HANDSHAKE, plant={"takeovers": [takeover]}))
    during = journal["cycles"].query("600 <= time < 600 + 2*@HOUR")
    assert set(zip(during["mode"], during.action, strict=True)) == {("advisory", "advise")}
    first = next(move for move in result.moves if move.time >= 600)
    assert first.time >= 600 + 2 * HOUR and first.setpoints == pytest.approx({"a": 3, "b": 3}, abs=0.5)
    assert result.setpoints == pytest.approx(two_knob_optimum(), abs=5e-3)


def test_the_requested_and_the_actual_mode_are_both_shown():
    result = rto.run(two_knobs(connector=HANDSHAKE, plant={"takeovers": [{"at": 0}]}), until="1h")
    assert (result.mode, result.actual_mode, result.moves) == ("closed-loop", "advisory", [])
    assert result.advice and "enable is off" in result.alarms[0].message


def test_the_mode_off_only_records():
    result, journal = recorded(one_knob(optimizer={"mode": "off"}))
    assert (result.status, result.moves, set(journal["cycles"].action)) == ("off", [], {"wait"})
    assert not journal["readings"].empty


class Logged(Simulator):
    def write(self, values):
        self.log = [*getattr(self, "log", []), dict(values)]
        return super().write(values)


@pytest.mark.parametrize("mode", first_quick("advisory", "off"))
def test_not_even_the_heartbeat_is_written_outside_closed_loop(mode):
    plant = own_plant(kind=Logged)
    rto.run(one_knob(connector=HANDSHAKE, optimizer={"mode": mode}), connector=plant, until="1h")
    assert not hasattr(plant, "log")


@pytest.mark.parametrize(("highest", "beats"), [(1, {0, 1}), (3, {0, 1, 2, 3})])
def test_the_heartbeat_wraps_within_its_tag(highest, beats):
    plant = own_plant(kind=Logged)
    plant.whole_numbers = lambda: {HEARTBEAT: (0, highest)}
    app = one_knob(connector={"handshake": {"period": 1e-6}}, optimizer=CLOSED_LOOP)
    rto.run(app, connector=plant, until=100)
    counts = [write[HEARTBEAT] for write in plant.log]
    assert set(counts) == beats and np.diff(counts).all()


@pytest.mark.parametrize(
    ("name", "reading", "words"),
    first_quick(
        (PLANT_HEARTBEAT, Reading(7.0), "heartbeat stands still"),
        (ENABLE, Reading(1.0, Quality.UNCERTAIN), "enable cannot be read"),
        (ENABLE, Reading(float("nan")), "enable cannot be read"),
        ("c.remote", Reading(1.0, Quality.BAD), "no loop is in remote"),
    ),
)
def test_doubt_about_the_handshake_is_a_no(name, reading, words):
    class Doubtful(Simulator):
        def read(self, names):
            return super().read(names) | ({name: reading} if self.clock.now() < HOUR else {})

    app = one_knob(connector=HANDSHAKE, optimizer=CLOSED_LOOP)
    result, journal = recorded(app, connector=own_plant(kind=Doubtful), until="2h")
    assert result.moves[0].time >= HOUR and words in said(journal, "mode")
    assert result.setpoints["c"] == pytest.approx(1.2, abs=1e-3)


@cache
def undisturbed_moves(within):
    return [pytest.approx(move.setpoints, abs=within) for move in rto.run(one_knob()).moves]


@pytest.mark.parametrize(
    ("change", "words"),
    first_quick(
        ({ENABLE: Reading(0.0)}, "enable is off"),
        ({"c": Reading(0.7)}, "someone else has changed c"),
        ({"y": Reading(0.0, Quality.BAD)}, "y has bad quality"),
        ({"y": Reading(5.0)}, "y has jumped"),
    ),
)
def test_a_move_is_called_off_if_the_plant_changed_during_the_solve(change, words):
    class Fickle(Logged):
        last = None

        def read(self, names):
            is_second_look, self.last = self.last == self.clock.now(), self.clock.now()
            return super().read(names) | (change if is_second_look and self.last < 1000 else {})

    plant = own_plant(kind=Fickle)
    result, journal = recorded(
        one_knob(connector=HANDSHAKE, optimizer=CLOSED_LOOP), connector=plant, until="1h"
    )
    early = journal["moves"].query("time < 1000")
    assert set(early.outcome) == {"cancelled"} and words in early.detail.iloc[0]
    assert [move.setpoints for move in result.moves] == undisturbed_moves(within=1e-3)
    assert sum("c" in write for write in plant.log) == result.setpoint_changes


@pytest.mark.parametrize(
    ("fault", "outcome", "reach"),
    first_quick(
        ({"kind": "refuse"}, "refused", 0),
        ({"kind": "ignore"}, "ignored", 0),
        ({"kind": "clamp", "max": 0.4}, "differs", 0.4),
    ),
)
def test_a_set_point_that_the_plant_does_not_take_is_worked_around_and_tried_again(fault, outcome, reach):
    app = two_knobs(plant={"faults": [fault | {"at": 0, "duration": "8h", "setpoint": "a"}]})
    result, journal = recorded(app, until="14h")
    moves = journal["moves"].query("time < 8*@HOUR")
    failed = moves.query("outcome != 'confirmed'")
    assert failed.outcome.iloc[0] == outcome and len(failed) <= 16  # in over 100 decisions
    assert moves.query("name == 'b'").value.iloc[-1] == pytest.approx(
        two_knob_optimum(a=reach)["b"], abs=0.01
    )
    assert "does not take a above" in said(journal, "uptake")
    assert result.setpoints == pytest.approx(two_knob_optimum(), abs=5e-3) and not result.alarms


@pytest.mark.parametrize(
    ("arrives_after", "outcome"), first_quick((0, "confirmed"), (35, "confirmed"), (None, "lost"))
)
def test_a_write_that_timed_out_is_read_back_and_never_sent_again(arrives_after, outcome):
    class TimingOut(Logged):
        stranded = ()

        def write(self, values):
            if self.stranded == ():
                self.stranded = (self.clock.now(), values)
                raise ConnectorError("no answer")
            return super().write(values)

        def read(self, names):
            if (
                self.stranded
                and arrives_after is not None
                and self.clock.now() >= self.stranded[0] + arrives_after
            ):
                super().write(self.stranded[1])
                self.stranded = None
            return super().read(names)

    plant = own_plant(kind=TimingOut)
    result, journal = recorded(one_knob(optimizer=CLOSED_LOOP), connector=plant, until="1h")
    assert journal["moves"].outcome.iloc[0] == outcome
    assert plant.log == [move.setpoints for move in result.moves] == undisturbed_moves(within=1e-8)
    assert said(journal, "link").endswith("The link is up again.")


def test_a_link_that_stays_down_is_tried_less_and_less_often(monkeypatch):
    class Gone(Simulator):
        attempts = ()

        def open(self):
            if self.clock.now():
                self.attempts += (self.clock.now(),)
                raise ConnectorError("nothing is listening")

        def read(self, names):
            if self.clock.now() >= 1:
                raise ConnectorError("the link broke")
            return super().read(names)

    plant = own_plant(kind=Gone)
    monkeypatch.setattr("rto.runtime.link.wall.monotonic", plant.clock.now)
    result, journal = recorded(
        one_knob(schedule={"sample": 0.5, "timeout": "1h"}), connector=plant, until=130
    )
    assert np.diff(plant.attempts).tolist() == [0.5, 1, 2, 4, 8, 16, 30, 30, 30]
    assert (result.status, result.actual_mode) == ("unreachable", "off")
    assert set(journal["readings"].query("time >= 1").quality) == {"bad"}


@pytest.mark.parametrize("method", first_quick(*PROBING_METHODS, "two-step"))
def test_moves_keep_to_the_resolution_and_the_least_move(method):
    steps = {"a": {"resolution": 0.05}, "b": {"min_move": 0.1}}
    result, journal = recorded(two_knobs(setpoints=steps, constraints={"top": "a + b <= 2"}), method=method)
    moves = journal["moves"].set_index("name")
    assert moves.value["a"].to_numpy() / 0.05 == pytest.approx(np.round(moves.value["a"].to_numpy() / 0.05))
    assert (moves.value - moves.previous)["b"].abs().min() >= 0.1 - 1e-6
    assert result.status == "converged" and 0 <= result.constraints["top"].margin < 0.3


def test_a_tag_of_whole_numbers_gets_whole_numbers():
    plant = own_plant(kind=Logged)
    plant.whole_numbers = lambda: {"c": (-32768, 32767)}
    app = one_knob(
        optimizer=CLOSED_LOOP, setpoints={"c": {"max": 100}}, objective={"minimize": "(y - 84.6)^2"}
    )
    result = rto.run(app, connector=plant, until="3h")
    assert result.setpoints == {"c": 42} and all(write["c"] % 1 == 0 for write in plant.log)


@pytest.mark.parametrize("method", [*PROBING_METHODS, "two-step"])
@pytest.mark.parametrize(("winner", "setpoint"), [("floor", 1.5), ("ceiling", 0.5)])
def test_the_higher_priority_wins_a_conflict(method, winner, setpoint):
    limits = {"floor": {"expression": "y >= 3"}, "ceiling": {"expression": "1000*y <= 1000"}}
    limits[winner]["priority"] = 1
    result = rto.run(one_knob(constraints=limits), method=method)
    assert (result.status, result.setpoints["c"]) == ("infeasible", pytest.approx(setpoint, abs=1e-3))
    assert result.constraints[winner].status != "violated"


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        (["sum", "first", "second"], {"a": 1, "b": 2}),
        (["second", "sum", "first"], {"a": 2.5, "b": 0.5}),
        (["first", "second", "sum"], {"a": 1, "b": 0.5}),
    ],
)
def test_of_three_priorities_only_the_lowest_gives_way_and_no_more_than_it_must(order, expected):
    texts = {"sum": "a + b >= 3", "first": "a <= 1", "second": "b <= 0.5"}
    limits = {name: {"expression": texts[name], "priority": -rank} for rank, name in enumerate(order)}
    result = rto.run(two_knobs(constraints=limits), method="two-step")
    assert (result.status, result.setpoints) == ("infeasible", pytest.approx(expected, abs=1e-3))
    assert [name for name, limit in result.constraints.items() if limit.status == "violated"] == order[-1:]


def test_a_start_outside_the_bounds_steps_back_in():
    app = one_knob(optimizer=CLOSED_LOOP, setpoints={"c": {"max_move": 0.5}})
    assert rto.run(app, connector=own_plant(start=4.3), moves=1).setpoints == {"c": 4}
