"""What an operator asks of a running service, judged by what then reaches the plant."""

import random
import threading
from pathlib import Path

import pytest
from fussy_plc import eventually
from moving_plants import BATCHES, RECEDING, TRANSITIONS, application
from operating import ADVISORY, JOURNAL, operated
from support import (
    ONE_KNOB,
    TWO_KNOBS,
    merged,
    one_knob,
    said,
    save,
    sql,
    two_knob_optimum,
    two_knobs,
    variant,
)
from tiers import first_quick

import rto
from rto.runtime.operator.requests import reload
from rto.supervisor.decider import Decider
from rto.web.report import write_report

FIRST_ADVICE = 25 * 600  # 6 samples of settling, and a window of 20


def writes():
    return sql(JOURNAL, "SELECT name, value FROM writes WHERE outcome != 'cancelled'")


def test_approved_moves_reach_the_optimum_and_rejected_ones_never_reach_the_plant():
    with operated(one_knob(**ADVISORY)) as seat:
        first = seat.advice()
        assert "rejects c =" in seat.act("reject", cycle=first["cycle"], note="not on my shift")
        assert "not open" in seat.act("approve", accepted=False, cycle=first["cycle"])
        approved, last = [], first["cycle"]
        while advice := seat.until(
            lambda now, last=last: (
                now["decisions"] > last + bool(approved)
                and (now["advice"] or now["decision"]["status"] == "converged")
            )
        )["advice"]:
            assert writes() == approved
            seat.act("approve", cycle=(last := advice["cycle"]))
            seat.act("approve", accepted=False, cycle=last)
            approved.append(("c", advice["setpoints"]["c"]))
    assert writes() == approved and seat.result.setpoint_changes == len(approved)
    assert seat.result.setpoints["c"] == pytest.approx(1.2, abs=0.02) and seat.result.mode == "advisory"
    move, (_, value) = rto.explain(JOURNAL, 1), approved[0]
    assert move.reason.startswith("Approved by the operator.") and move.setpoints["c"].outcome == "confirmed"
    assert move.realised_gain == pytest.approx(9 - (2 * value - 3) ** 2 - value**2)
    actions = rto.read_journal(JOURNAL)["actions"]
    assert actions.iloc[0][["action", "note", "accepted"]].tolist() == ["reject", "not on my shift", 1]
    assert actions.accepted.sum() == 1 + len(approved)


SOON = FIRST_ADVICE + 100


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"schedule": {"expiry": "5min"}}, "the approval has expired"),
        (
            {"plant": {"takeovers": [{"at": SOON, "duration": 1, "set": {"c": 0.1}}]}},
            "someone else has changed c",
        ),
        ({"plant": {"events": [{"at": SOON, "set": {"target": 1}}]}}, "target has jumped to 1"),
        ({"plant": {"faults": [{"at": SOON, "sensor": "y", "kind": "bad-quality"}]}}, "y has bad"),
        ({"plant": {"takeovers": [{"at": SOON}]}, "connector": {"handshake": {}}}, "enable is off"),
        ({"plant": {"takeovers": [{"at": 0, "loops": ["c"]}]}, "connector": {"handshake": {}}}, "in remote"),
    ],
)
def test_an_approval_is_checked_against_the_plant_again(changes, words):
    with operated(one_knob(**merged(ADVISORY, changes))) as seat:
        advice = seat.advice()
        assert advice["time"] == FIRST_ADVICE
        seat.act("approve", cycle=advice["cycle"])
        seat.until(lambda now: any(words in alarm["message"] for alarm in now["alarms"]))
        assert words in advice["obstacle"] if words == "in remote" else not advice["obstacle"]
    journal = rto.read_journal(JOURNAL)
    assert journal["moves"].empty and words in said(journal, "operator") and not said(journal, "solve")


def test_an_approval_counts_towards_the_limit_on_moves():
    with operated(one_knob(**ADVISORY), moves=1) as seat:
        seat.act("approve", cycle=seat.advice()["cycle"])
        assert seat.run.result(timeout=60).status == "move-limit"
    assert len(writes()) == 1


def test_earlier_advice_stands_while_the_later_is_the_same():
    step = {"plant": {"events": [{"at": FIRST_ADVICE + 21 * 600, "set": {"target": -3}}]}}
    with operated(one_knob(**merged(ADVISORY, {"schedule": {"expiry": "1d"}} | step))) as seat:
        first = seat.advice()
        seat.act("resume")  # changes nothing, but lets the simulation go on
        second = seat.advice(after=first["cycle"])
        assert second["setpoints"]["c"] == pytest.approx(first["setpoints"]["c"])
        seat.act("resume")
        third = seat.advice(after=second["cycle"])
        assert third["setpoints"]["c"] < 0 < first["setpoints"]["c"]
        assert f"that of cycle {third['cycle']}" in seat.act("approve", accepted=False, cycle=second["cycle"])
        seat.act("resume")
        seat.advice(after=third["cycle"])
        seat.act("approve", cycle=third["cycle"])
        eventually(writes)
    assert writes() == [("c", third["setpoints"]["c"])]


def test_the_others_are_optimised_around_a_held_set_point_and_within_a_tightened_limit():
    with operated(two_knobs(**ADVISORY, constraints={"cap": "b <= 3", "wide": "-9 <= a <= 9"})) as seat:
        seat.act("hold", name="a")
        assert seat.advice(after=seat.status()["decisions"] - 1)["setpoints"]["a"] == 0
        seat.act("mode", mode="closed-loop")
        assert seat.at_rest() == pytest.approx(two_knob_optimum(a=0), abs=5e-3)
        assert {name for name, _ in writes()} == {"b"} and seat.status()["alarms"] == []
        for request, held in (
            ({"action": "release", "name": "a"}, {}),
            ({"action": "tighten", "name": "cap", "by": 2.0}, {"b": 1}),
            ({"action": "tighten", "name": "cap", "by": 0.0}, {}),
            ({"action": "tighten", "name": "a.max", "by": 3.1}, {"a": 0.9}),
            ({"action": "tighten", "name": "wide", "by": 8.4}, {"a": 0.6}),
        ):
            seat.act(**request)
            assert seat.at_rest() == pytest.approx(two_knob_optimum(**held), abs=5e-3)
        assert seat.status()["limits"]["wide"]["margin"] == pytest.approx(0, abs=1e-4)
        for request, words in (
            ({"action": "hold", "name": "A"}, "Did you mean 'a'?"),
            ({"action": "tighten", "name": "cup", "by": 1.0}, "Did you mean 'cap'?"),
            ({"action": "tighten", "name": "a.min", "by": 3.0}, "no room"),
            ({"action": "tighten", "name": "b.max", "by": 5.0}, "max_move"),
        ):
            assert words in seat.act(accepted=False, **request)


def test_orders_stand_through_a_reload_and_a_restart_until_the_file_changes_the_mode():
    tables = merged(TWO_KNOBS, ADVISORY | {"constraints": {"cap": "b <= 3", "sum": "a == a"}})
    with operated(save(tables)) as seat:
        seat.act("pause")
        seat.act("mode", mode="closed-loop")
        seat.act("tighten", name="cap", by=2.0)
        seat.act("tighten", accepted=False, name="sum", by=1.0)
        save(tables := merged(tables, {"constraints": {"cap": "b <= 2.5", "sum": None}}))
        assert "constraints.cap" in reload(JOURNAL)
    restarted = rto.run("app.toml", journal=JOURNAL)
    assert (restarted.status, restarted.moves) == ("off", []) and "is paused" in restarted.warnings[-1]
    with operated("app.toml") as seat:
        seat.act("resume")
        assert seat.at_rest() == pytest.approx(two_knob_optimum(b=0.5), abs=5e-3)
        save(merged(tables, {"optimizer": {"mode": "off"}, "constraints": {"cap": None}}))
        reload(JOURNAL)
        assert (seat.status()["mode"], seat.status()["tightened"]) == ("off", {})


def test_a_pause_that_comes_during_a_solve_calls_off_its_move(monkeypatch):
    is_solving, decide = threading.Event(), Decider._decide

    def slowly(*arguments):
        if not is_solving.is_set():
            is_solving.set()
            eventually(lambda: list(Path("run.sqlite-requests").glob("*.pause")))
        return decide(*arguments)

    monkeypatch.setattr(Decider, "_decide", slowly)
    with operated(one_knob()) as seat:
        seat.until(lambda now: "being worked out" in now["activity"])
        seat.act("pause")
        assert sql(JOURNAL, "SELECT outcome FROM writes") == [("cancelled",)]
        seat.act("resume")
        assert seat.at_rest()["c"] == pytest.approx(1.2, abs=1e-3)


@pytest.mark.parametrize(
    "tables", first_quick(TRANSITIONS, RECEDING, BATCHES), ids=["transitions", "receding", "batches"]
)
def test_a_run_with_plans_takes_the_same_actions(tables):
    (name, entry), samples = *tables["setpoints"].items(), {} if tables is BATCHES else {"sample": 30}
    with operated(application(tables, optimizer={"mode": "advisory"}, schedule=samples)) as seat:
        advice = seat.advice()
        seat.act("approve", cycle=advice["cycle"])
        seat.advice(after=advice["cycle"] + 1)
        assert writes() == [(name, advice["setpoints"][name])]
        seat.act("hold", name=name)
        seat.act("mode", mode="closed-loop")
        seat.act("tighten", name=f"{name}.max", by=entry["max"] - 0.5)
        assert len(writes()) == 1
        seat.act("release", name=name)
        eventually(lambda: len(writes()) > 1)
    assert all(0.4 < value <= 0.5 for _, value in writes()[1:])


@pytest.mark.parametrize(
    ("seed", "method"), first_quick((0, "auto"), (1, "modifier-adaptation"), (2, "isope-augmented"))
)
def test_no_run_of_actions_gets_a_write_past_the_orders(seed, method):
    chance, names = random.Random(seed), ["c1", "c2"]
    tables = merged(ADVISORY, {"optimizer": {"method": method}})
    with operated(variant("two-unit-convex", **tables)) as seat:
        seat.advice()
        for _ in range(14):
            seat.act(
                **chance.choice(
                    [
                        {"action": chance.choice(["pause", "resume", "resume"])},
                        {"action": chance.choice(["hold", "release"]), "name": chance.choice(names)},
                        {"action": "mode", "mode": chance.choice(["advisory", "closed-loop", "closed-loop"])},
                    ]
                )
            )
    rows = sql(
        JOURNAL,
        "SELECT name, runs.mode, orders FROM writes JOIN cycles USING (cycle) JOIN runs USING (run) "
        "LEFT JOIN orders USING (run)",
    )
    assert rows
    for name, mode, orders in rows:
        assert mode == "closed-loop" and '"is_paused":false' in orders and f'"{name}"' not in orders


def test_the_gain_is_over_what_the_first_set_points_would_give_today():
    """Left at c = 0 the plant costs target^2, and at its optimum a fifth of that."""
    step = {"plant": {"events": [{"at": "1h", "set": {"target": 5}}]}}
    rto.run(save(merged(ONE_KNOB, step)), until="3h", journal=JOURNAL)
    earnings = rto.read_journal(JOURNAL)["earnings"].set_index("time")
    assert earnings.gain.iloc[0] == pytest.approx(0, abs=1e-9)
    assert [earnings.gain.loc[:3599].iloc[-1], earnings.gain.iloc[-1]] == pytest.approx(
        [0.8 * 9, 0.8 * 25], rel=1e-4
    )
    late = earnings.loc[7200:]
    assert late.total.iloc[-1] - late.total.iloc[0] == pytest.approx(
        20 * (late.index[-1] - late.index[0]), rel=1e-4
    )


def test_the_report_owns_up_to_an_excess_within_the_noise():
    noisy = {"measurements": {"y": {"noise": 0.1}}, "constraints": {"top": "y <= -0.01"}}
    rto.run(one_knob(**noisy, optimizer={"mode": "advisory"}), journal=JOURNAL)
    ((margin, status),) = sql(JOURNAL, "SELECT margin, status FROM constraints")
    page = write_report(JOURNAL, None).read_text("utf-8")
    assert (
        status == "active"
        and f"beyond top by up to {-margin:.3g}" in page
        and "advised a move 1 time" in page
    )


def test_a_constraint_can_be_tightened_in_the_file_too():
    found = rto.optimize(
        two_knobs(constraints={"band": {"expression": "3 >= a >= 2.1", "tightened_by": 0.25}})
    )
    assert found.setpoints["a"] == pytest.approx(2.35)
    with pytest.raises(rto.InputError, match=r"constraints\.fixed.*Remove tightened_by"):
        two_knobs(constraints={"fixed": {"expression": "a == 1", "tightened_by": 0.1}})
