"""The supervisor over a history, and a run that starts from one."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from changing_reactor import first_within, judged
from moving_plants import BATCHES, RECEDING, TRANSITIONS, application
from simulated_history import START, TANK, dated, reactor_at_rest, saved, tank
from support import ONE_KNOB, command, command_json, merged, one_knob, recorded, said, save, variant
from tiers import first_quick

import rto

LEVELS = [0.0, 2.0, 0.5, 1.8]


def cost(c):
    """Of the plant of ONE_KNOB."""
    return (2 * c - 3) ** 2 + c**2


def knob_history(name="history.csv", levels=LEVELS, hold=40):
    c = np.repeat(levels, hold)
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(c))
    return saved(dated(pandas.DataFrame({"c": c, "y": 2 * c + noise, "target": 3.0})), name)


def test_advice_comes_to_the_plants_optimum_with_an_honest_gain():
    result = rto.backtest(one_knob(optimizer={"mode": "closed-loop"}), knob_history(), journal="run.sqlite")
    assert (result.status, result.mode, result.setpoint_changes) == ("advised", "advisory", 0)
    assert "prediction" in result.message and result.advised[-1].setpoints["c"] == pytest.approx(
        1.2, abs=0.02
    )
    true = np.array([cost(each.present["c"]) - cost(each.setpoints["c"]) for each in result.advised])
    assert result.advised[-1].predicted_gain == pytest.approx(true[-1], abs=0.02)
    assert abs(result.predicted_gain - true.sum() / result.steady_states) < 2 * result.predicted_gain_std
    assert result.advised[-1].predicted_gain_std < result.advised[0].predicted_gain_std / 10
    assert rto.read_journal("run.sqlite")["moves"].empty and rto.replay("run.sqlite").identical
    assert rto.replay("run.sqlite", application=one_knob()).identical
    assert "Nothing reached the plant" in rto.explain("run.sqlite").remarks[0]


@pytest.mark.slow
def test_a_file_can_be_the_connector_of_an_application_with_a_handshake():
    Path("site").mkdir()
    knob_history("site/march.csv")
    file = save(
        ONE_KNOB | {"connector": {"kind": "history", "files": "march.csv", "handshake": {}}}, "site/app.toml"
    )
    assert command_json("check", file)["connector"] == "history"
    assert (
        command_json("run", file)["advised"]
        == command_json("backtest", save(ONE_KNOB), "site/march.csv")["advised"]
    )
    assert "Predicted gain, not measured" in command("run", file).stdout


def test_bad_stretches_and_a_gap_of_a_year_give_no_advice():
    frame = pandas.read_csv(knob_history(), index_col="time", parse_dates=True).astype({"y": object})
    frame.iloc[40:80, 1] = "Bad Input"
    frame.index += pandas.to_timedelta(365 * (np.arange(len(frame)) >= 120), "D")
    result = rto.backtest(one_knob(), saved(frame.rename_axis("time")), journal="run.sqlite")
    assert {each.present["c"] for each in result.advised} == {0.0, 0.5, 1.8}
    assert rto.read_journal("run.sqlite")["readings"].time.nunique() <= len(frame) + 2


def test_a_history_that_gives_no_decision_says_why():
    ramp = np.linspace(0, 2, 100)
    data = saved(dated(pandas.DataFrame({"c": ramp, "y": 2 * ramp})))
    result = command_json("backtest", save(ONE_KNOB), data, code=1)
    assert result["status"] == "stalled" and "c keeps changing" in result["message"]
    assert "no target, which is taken to be 3" in result["warnings"][0] and result["predicted_gain"] is None


def test_a_receding_horizon_advises_too():
    result = rto.backtest(application(RECEDING), knob_history(levels=[0.5], hold=15))
    assert result.advised[-1].setpoints["c"] > 1.5 and result.predicted_gain is None


@pytest.mark.slow
def test_ten_steady_states_halve_the_changes_to_williams_ottos_optimum():
    """Without the move limits, which alone need four changes."""
    reactor = variant("williams-otto", setpoints={name: {"max_move": None} for name in ("F_B", "T")})
    cold, warm = (
        first_within(*judged(rto.run(reactor, seed=1, until="7h", warm_start=data).moves), 0.01)
        for data in ([], saved(reactor_at_rest(1)))
    )
    assert warm <= cold / 2 < np.inf


def test_a_warm_start_is_in_the_journal_for_replay_and_resuming():
    tables = merged(ONE_KNOB, {"history": {"warm_start": knob_history().name}})
    result, journal = recorded(rto.Application(**tables), moves=1)
    assert result.moves[0].setpoints["c"] == pytest.approx(1.2, abs=0.05) and "from 4 steady" in said(
        journal, "history"
    )
    assert journal["warm_start"].query("name == 'c'").value.tolist() == pytest.approx(LEVELS)
    Path("history.csv").unlink()
    rto.run(rto.Application(**tables), journal="run.sqlite")
    assert rto.replay("run.sqlite").identical
    assert (
        "only learned-correction" in rto.run(rto.Application(**tables), method="isope", moves=1).warnings[-1]
    )


def tripped():
    """The feed stops for the whole third level, and the tank runs empty."""
    frame = tank(0)
    frame.iloc[180:270, 1:] *= [0.002, 0, 0]
    return frame


def test_a_shutdown_teaches_nothing():
    result = rto.backtest(rto.Application(**TANK), saved(tripped()))
    minutes = [(each.time - START.timestamp()) / 60 for each in result.advised]
    assert min(minutes) < 180 and max(minutes) > 300 and not any(181 < each < 275 for each in minutes)
    assert "feed falls to about zero in 90 sample(s) from 2026-03-13 09:00:00Z" in result.warnings[0]
    kept = rto.estimate(application(TANK, disturbances={"feed": {"min": 0}}), "history.csv")
    assert len(kept.periods) == 6


@pytest.mark.parametrize("fit", ["steady", "dynamic"])
def test_a_time_can_be_excluded(fit):
    frame = tank(0)
    frame.iloc[180:270, 2:] = 0.0
    settings = {"timezone": "+02:00", "exclude": [["2026-03-13 09:00", "2026-03-13 08:29:30Z"]]}
    result = rto.estimate(rto.Application(**TANK), saved(frame), fit=fit, loss="squares", history=settings)
    assert len(result.periods) == (5 if fit == "steady" else 2)
    assert result.parameters["k1"].value == pytest.approx(0.004, rel=0.005)
    with pytest.raises(rto.InputError, match=r"exclude\[1\]: this is not a start and a later end"):
        rto.estimate(rto.Application(**TANK), "history.csv", history={"exclude": [["6h", "7h"]]})


@pytest.mark.parametrize(
    ("span", "levels"),
    first_quick(
        (["2026-03-13 08:00", "2099-01-01"], {0.0, 2.0, 0.5}),
        (["1980-01-01", "2026-03-13 06:40"], {2.0, 0.5, 1.8}),
        (["2098-01-01", "2099-01-01"], {0.0, 2.0, 0.5, 1.8}),
    ),
)
def test_an_exclusion_may_reach_far_beyond_the_file(span, levels):
    result = rto.backtest(one_knob(), knob_history(), history={"exclude": [span]})
    assert result.elapsed == 159 * 60 and {each.present["c"] for each in result.advised} == levels


def test_an_exclusion_in_a_later_file_leaves_the_earlier_one_alone():
    frame, settings = tank(0), {"exclude": [["2026-03-13 12:00", "2026-03-13 13:29:30"]]}
    files = [saved(frame[:270], "first.csv"), saved(frame[270:], "second.csv")]
    result = rto.estimate(rto.Application(**TANK), files, history=settings)
    assert not any("overlap" in text or "disagree" in text for text in result.assumed + result.warnings)
    assert len(result.periods) == 5


def test_an_exclusion_cuts_a_set_point_whose_own_file_ends_before_it():
    frame, settings = tank(0), {"exclude": [["2026-03-13 14:00", "2026-03-13 14:20"]]}
    files = [saved(frame[["q"]][::90], "setpoints.csv"), saved(frame.drop(columns="q"))]
    result = rto.estimate(rto.Application(**TANK), files, fit="dynamic", history=settings)
    assert len(result.periods) == 2


def test_an_operators_move_is_no_upset_and_earlier_advice_is_not_credited_to_it():
    """The plant of TRANSITIONS, whose optimum is c = 1.2, is stepped there and left."""
    seconds = 10.0 * np.arange(600)
    c, y = np.where(seconds < 3000, 0.2, 1.2), 2.4 - 2 * np.exp(-np.maximum(seconds - 3000, 0) / 100)
    y += 1e-3 * np.random.default_rng(0).normal(size=600)
    data = saved(pandas.DataFrame({"t": seconds, "c": c, "y": y, "target": 3.0}))
    result = rto.backtest(application(TRANSITIONS), data, journal="run.sqlite")
    assert result.advised and all(
        abs(each.setpoints["c"] - 1.2) < 0.1 for each in result.advised if each.time > 3000
    )
    assert rto.explain("run.sqlite", at=1e5).predicted_gain is None


def test_a_runs_own_export_is_a_history_once_its_seconds_are_named():
    """The model's one parameter, k, is 0.6 in the plant."""
    tables = merged(
        BATCHES,
        {"states": BATCHES["plant"]["states"], "batches": {"replan": False}, "schedule": {"sample": 30}},
    )
    rto.run(rto.Application(**tables), until="125min", journal="run.sqlite")
    data = command_json("export", "run.sqlite")["files"]["readings"]
    unknown = {
        "parameters": {"k": {"value": 0.3, "estimate": True}},
        "states": {"y1": {"rate": "-(u + k*u^2.5)*y1"}},
    }
    reactor = application(tables, **unknown)
    with pytest.raises(rto.InputError, match=r"more than the horizon.*time_unit=s"):
        rto.estimate(reactor, data)
    result = rto.estimate(reactor, data, history={"time_unit": "s"})
    assert len(result.periods) == 2 and result.parameters["k"].value == pytest.approx(0.6, abs=0.03)
    assert rto.backtest(reactor, data, history={"time_unit": "s"}).batches
    with pytest.raises(rto.InputError, match="longer than the horizon"):
        rto.run(application(tables, schedule={"sample": "9h"}))
