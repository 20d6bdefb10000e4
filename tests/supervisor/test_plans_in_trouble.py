"""Plans that fail, come late, are cut off by a kill, or meet an operator."""

import numpy as np
import pytest
from killing import kill_at_a_move
from moving_plants import BATCHES, RECEDING, TRANSITIONS, application, assert_writes_follow_plans, spoil
from support import CLOSED_LOOP, merged, recorded, said, save, sql
from tiers import first_quick

import rto
from rto.model.application import compiled
from rto.runtime.simulated_plant import build_simulator

SWINGING = merged(RECEDING, {"disturbances": {"target": {"forecast": "3 + sin(t/80)"}}})
STEPPED = merged(TRANSITIONS, {"plant": {"events": [{"at": 2500, "set": {"target": 2}}]}})
KINDS = {
    "receding": (SWINGING, 1500, 10),
    "transitions": (STEPPED, 3500, 10),
    "batches": (BATCHES, "6h", 225),
}


@pytest.mark.parametrize("kind", first_quick(*KINDS))
def test_with_one_solve_in_five_spoiled_every_write_is_from_a_valid_plan(monkeypatch, kind):
    tables, until, sample = KINDS[kind]
    verdicts, draws = {}, iter(["", "", "fail", "", "", "", "", "overrun", "", ""] * 1000)
    spoil(
        monkeypatch,
        lambda time: verdicts[time] if time in verdicts else verdicts.setdefault(time, next(draws)),
    )
    if kind == "batches":  # whose clock starts again, so the same moments come back
        verdicts |= {0.0: "", 900.0: "fail", 1800.0: "", 2700.0: "overrun"}
    _, journal = recorded(application(tables), until=until)
    spoiled = journal["cycles"].query("status in ['failed', 'late']")
    assert set(spoiled.status) == {"failed", "late"} and "move" in set(spoiled.action)
    assert spoiled.query("action == 'move'").reason.str.contains("follows the rest of the plan").all()
    assert_writes_follow_plans(journal, sample)
    # Only the record can tell the replay which solves were late.
    verdicts |= {time: "" for time, verdict in verdicts.items() if verdict == "overrun"}
    assert rto.replay("run.sqlite").identical


def test_when_every_solve_fails_the_plan_runs_out_and_the_plant_is_held(monkeypatch):
    spoil(monkeypatch, lambda time: "fail" if time > 100 else "")
    result, journal = recorded(application(SWINGING), until=900)
    assert 100 < result.moves[-1].time < 390
    assert_writes_follow_plans(journal, 10)
    assert "No plan is in force" in journal["cycles"].reason.iloc[-1] and result.status == "failed"


def test_a_real_deadline_writes_nothing_and_replays():
    result, journal = recorded(application(RECEDING, schedule={"deadline": 1e-5}), until=200)
    assert set(journal["cycles"].status) == {"late"} and not result.moves
    assert rto.replay("run.sqlite").identical


@pytest.mark.xdist_group("processes")
@pytest.mark.parametrize("kind", first_quick(*KINDS))
def test_killed_in_mid_trajectory_a_run_makes_the_moves_of_an_unbroken_one(kind):
    tables, until, _ = KINDS[kind]
    whole, name = rto.run(application(tables), until=until), save(tables)
    for delay in np.random.default_rng(0).uniform(0, 0.02, 3):
        kill_at_a_move(name, 2, delay, until=until)
    assert rto.run(name, until=until, journal="run.sqlite").moves == whole.moves
    assert rto.replay("run.sqlite").identical


@pytest.mark.parametrize("kind", ["receding", "transitions"])
@pytest.mark.slow
def test_after_time_away_no_piece_of_the_old_plan_is_sent(kind):
    tables = application(KINDS[kind][0], optimizer=CLOSED_LOOP, schedule={"plan": 80})
    plant, stop = build_simulator(compiled(tables), 0), {"receding": 100, "transitions": 2550}[kind]
    rto.run(tables, connector=plant, until=stop, journal="run.sqlite")
    plant.write({"c": 0.3})
    plant.clock.wait(stop + 100)
    result, journal = recorded(tables, connector=plant, until=stop + 600)
    first = journal["moves"].query("time > @stop").iloc[0]
    assert first.previous == 0.3 and first.cycle in set(journal["plans"].cycle)
    assert result.states["y"] > 1.2 and rto.replay("run.sqlite").identical


@pytest.mark.parametrize("kind", first_quick(*KINDS))
def test_advice_writes_nothing(kind):
    tables, until, _ = KINDS[kind]
    result, journal = recorded(application(tables, optimizer={"mode": "advisory"}), until=until)
    assert not result.moves and journal["moves"].empty and "advise" in set(journal["cycles"].action)
    assert rto.replay("run.sqlite").identical


def test_a_takeover_ends_the_plan_and_the_next_starts_from_the_operators_value():
    takeover = {"at": 205, "duration": 300, "set": {"c": -1}}
    tables = {"plant": {"takeovers": [takeover]}, "connector": {"handshake": {"period": 20}}}
    result, journal = recorded(
        application(RECEDING, **tables, setpoints={"c": {"max_move": 0.5}}), until=1400
    )
    after = journal["moves"].query("time > 200").iloc[0]
    assert (after.time, after.previous, after.value) == (510, -1, pytest.approx(-0.5))
    assert result.states["y"] == pytest.approx(3, abs=0.02) and rto.replay("run.sqlite").identical


@pytest.mark.parametrize("kind", ["refuse", "ignore", "clamp"])
@pytest.mark.slow
def test_a_set_point_that_the_plant_does_not_take_is_not_hammered(kind):
    fault = {"at": 0, "duration": 1500, "setpoint": "c", "kind": kind} | (
        {"max": 1} if kind == "clamp" else {}
    )
    result, journal = recorded(application(RECEDING, plant={"faults": [fault]}), until=4000)
    assert len(journal["moves"].query("time < 1500")) <= 8
    assert "does not take c above" in said(journal, "uptake")
    assert result.states["y"] == pytest.approx(3, abs=0.02) and rto.replay("run.sqlite").identical


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_limit_that_is_added_between_two_runs_is_kept(kind):
    tables, until, _ = KINDS[kind]
    state, level = ("y1", 0.3) if kind == "batches" else ("y", 1.0)
    limit = f"{state} {'>=' if kind == 'batches' else '<='} {level}"
    rto.run(application(tables), until=until, journal="run.sqlite")
    later = "12h" if kind == "batches" else 2 * until
    result = rto.run(application(tables, constraints={"new": limit}), until=later, journal="run.sqlite")
    assert result.constraints["new"].margin == pytest.approx(0, abs=0.02)
    assert rto.replay("run.sqlite").identical


def test_a_journal_of_one_kind_is_not_resumed_as_another():
    rto.run(application(TRANSITIONS), until=100, journal="run.sqlite")
    steady = rto.Application(**{name: table for name, table in TRANSITIONS.items() if name != "transitions"})
    with pytest.raises(rto.InputError, match=r"another \[transitions\]"):
        rto.run(steady, journal="run.sqlite")


def test_a_journal_from_before_plans_opens_whole():
    steady = rto.Application(**{name: table for name, table in TRANSITIONS.items() if name != "transitions"})
    rto.run(steady, moves=1, journal="run.sqlite")
    for table in ("states", "plans", "batches"):
        sql("run.sqlite", f"DROP TABLE {table}")
    assert rto.read_journal("run.sqlite")["plans"].empty and rto.replay("run.sqlite").identical
    assert rto.run(steady, moves=2, journal="run.sqlite").setpoint_changes == 2


TANK = {
    "setpoints": {"pump": {"start": 20, "min": 0, "max": 60}},
    "disturbances": {"demand": {"value": 20}},
    "states": {"volume": {"start": 100, "min": 40, "max": 900, "rate": "pump - demand"}},
    "measurements": {"volume": {"noise": 0.3}},
    "horizon": {"time_unit": "h", "length": 4, "intervals": 4},
    "objective": {"minimize": "integral((pump - 50)^2)"},
}


def test_a_measured_state_beyond_its_bound_is_reported():
    """The tank loses 50 in the hour of the first plan, and then 40 an hour."""
    result = rto.run(application(TANK, plant={"events": [{"at": 1, "set": {"demand": 100}}]}), until="4h")
    limit = result.bounds["volume.min"]
    assert limit.status == "violated" and limit.margin == pytest.approx(100 - 50 - 3 * 40 - 40, abs=2)


def test_a_sensor_that_sticks_on_a_ramp_is_noticed():
    fault = {"at": "10h", "sensor": "volume", "kind": "stuck"}
    _, journal = recorded(application(TANK, plant={"faults": [fault]}), until="14h")
    assert any("volume is frozen" in message for message in journal["events"].query("time > 36000").message)


def test_an_upset_does_not_undo_a_climb_that_max_move_holds_back():
    """Heat pays at either feed, since it lets more through within the limit."""
    reactor = rto.Application(
        setpoints={
            "q": {"start": 0.45, "min": 0.2, "max": 2},
            "T": {"start": 341, "min": 310, "max": 370, "max_move": 5},
        },
        disturbances={"feed": 2},
        equations={"k1": "0.0026*exp(-5000*(1/T - 1/340))", "k2": "0.0006*exp(-7000*(1/T - 1/340))"},
        states={
            "a": {"start": 0.5, "rate": "q/500*(feed - a) - k1*a"},
            "b": {"start": 0.9, "rate": "k1*a - (q/500 + k2)*b"},
        },
        measurements={"a": {"noise": 0.002}, "b": {"noise": 0.002}},
        objective={"maximize": "10*q*b - 2*q*feed - 0.03*(T - 310)"},
        constraints={"unreacted": "a <= 0.5"},
        schedule={"sample": 60},
        transitions={"length": "20min", "intervals": 5},
        plant={"events": [{"at": "4h", "set": {"feed": 2.4}}]},
    )
    result = rto.run(reactor, until="270min")
    before = [move.setpoints["T"] for move in result.moves if move.time < 14400][-1]
    assert before > 345 and result.setpoints["T"] >= before


@pytest.mark.parametrize(
    ("tables", "changes", "warning"),
    [
        (TANK, {"schedule": {"plan": "5h"}}, "schedule.plan: a plan lasts 4h"),
        (TANK, {"measurements": {"volume": {"delay": 15}}}, "volume.delay: this is 15 seconds"),
        (TRANSITIONS, {"transitions": {"length": 20}}, "a transition lasts 1min 20s"),
        (BATCHES | {"measurements": {"y1": {}}}, {}, "depends on y2, which the plant does not report"),
    ],
)
def test_check_warns_of(tables, changes, warning):
    assert any(warning in each for each in rto.check(application(tables, estimator={}, **changes)).warnings)
