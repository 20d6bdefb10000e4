"""Replay over a range and under another choice, the explanation of a move, and the exports."""

import shutil
import subprocess
import time as wall
from pathlib import Path
from subprocess import PIPE, STDOUT

import openpyxl
import pandas
import pytest
from moving_plants import BATCHES, RECEDING, TRANSITIONS, application
from support import RTO, command, command_json, one_knob, own_plant, recorded, sql
from tiers import first_quick

import rto
from rto.cli.display.journal import ReplayDisplay
from rto.journal import export
from rto.journal.times import format_time


def cost(c, target=3):
    return (2 * c - target) ** 2 + c**2


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("what-if") / "original.sqlite"
    rto.run(one_knob(setpoints={"c": {"max_move": 0.4}}), journal=path)
    return path


@pytest.fixture
def frames(original):
    return rto.read_journal(shutil.copy(original, "run.sqlite"))


def test_a_range_is_compared_with_what_was_learned_before_it(frames):
    times = frames["cycles"].time
    sql("run.sqlite", "UPDATE cycles SET objective = 99 WHERE cycle = 1")
    assert not rto.replay("run.sqlite", end=times[1]).identical
    later = rto.replay("run.sqlite", start=times[1], end=format_time(times[2]))
    assert later.identical and later.decisions == 2
    for options, message in (
        ({"start": "9d"}, "it runs from 0:00:00"),
        ({"end": "soon"}, "is not a time"),
        ({"start": "2026-01-01"}, "counts from zero"),
    ):
        with pytest.raises(rto.InputError, match=message):
            rto.replay("run.sqlite", **options)


def test_an_edited_application_decides_at_each_recorded_steady_state(frames):
    capped = one_knob(setpoints={"c": {"max_move": 0.4}}, constraints={"cap": "c <= 0.5"})
    result, cycles = rto.replay("run.sqlite", application=capped), frames["cycles"]
    assert not result.identical and result.decisions == len(cycles) and "is not known" in result.warnings[-1]
    assert [each.cycle for each in result.differences] == cycles.cycle.tolist()[1:]
    assert result.differences[0].recorded.setpoints == pytest.approx({"c": 0.8})
    # From wherever the plant really was, it heads back as fast as it may.
    present = frames["setpoints"].value.tolist()[1:]
    replayed = [each.replayed.setpoints["c"] for each in result.differences]
    assert replayed == pytest.approx([max(0.5, c - 0.4) for c in present], abs=1e-3)


def test_another_method_is_shown_side_by_side(frames):
    done = command("replay", "run.sqlite", "--method", "isope", "--speed", 1e9)
    assert done.returncode == 1 and "replayed: Probe c" in done.stdout and "Recorded" in done.stdout


def test_other_versions_are_named_and_the_tolerance_is_as_stated(frames):
    sql("run.sqlite", "UPDATE runs SET versions = json_set(versions, '$.casadi', '0.1')")
    sql("run.sqlite", "UPDATE cycles SET predicted_gain = predicted_gain*1.0001 WHERE cycle = 1")
    strict = command_json("replay", "run.sqlite", code=1)
    assert strict["tolerance"] == 1e-6 and "casadi 0.1 (now" in strict["warnings"][0]
    assert command_json("replay", "run.sqlite", "--tolerance", 1e-3)["identical"]


def test_a_person_is_told_last_that_another_version_wrote_a_journal_that_differs(frames):
    sql("run.sqlite", """UPDATE runs SET versions = json_set(versions, '$."plant-rto"', '0.0.1')""")
    assert command("replay", "run.sqlite").stderr == ""
    sql("run.sqlite", "UPDATE cycles SET objective = 99 WHERE cycle = 1")
    done = subprocess.run([*RTO, "replay", "run.sqlite"], stdout=PIPE, stderr=STDOUT, text=True)
    first, *_, last = done.stdout.splitlines()
    assert done.returncode == 1 and first.startswith("Different, first at cycle 1")
    assert last.startswith("Warning: run.sqlite: another version wrote this journal: plant-rto 0.0.1.")


def test_playback_keeps_its_pace_and_skips_an_outage(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(wall, "monotonic", lambda: clock[0])
    monkeypatch.setattr(wall, "sleep", lambda seconds: clock.__setitem__(0, clock[0] + seconds))
    playback, seen = ReplayDisplay(5.0, True, lambda *_: None, None), []
    for time in (0, 10, 20, 30, 1e6):
        playback.sampled(time, 0.0, time >= 10)
        seen.append(clock[0])
    assert seen == [0, 0, 2, 4, 24]


def test_the_explanation_of_a_move():
    limited = one_knob(constraints={"cap": "y <= 2"}, setpoints={"c": {"max_move": 0.4}})
    result, _ = recorded(limited)
    second = rto.explain("run.sqlite", 2)
    assert (second.move, second.setpoints["c"].outcome) == (2, "confirmed")
    assert second.readings["y"].value == pytest.approx(0.8) and second.reason == result.moves[1].reason
    assert second.realised_gain == pytest.approx(cost(0.4) - cost(second.setpoints["c"].proposed))
    assert abs(second.predicted_gain - second.realised_gain) < 3 * second.predicted_gain_std
    assert rto.explain("run.sqlite", at=result.moves[1].time + 1) == second
    text = command("explain", "run.sqlite").stdout
    assert f"Move {len(result.moves)} at" in text and "bound by cap" in text and "Realised gain" in text
    assert "from 1 to" in command_json("explain", "run.sqlite", 99, code=2)["message"]


def test_a_gain_that_a_disturbance_shares_in_is_marked():
    recorded(one_knob(plant={"events": [{"at": 300, "set": {"target": 2}}]}), moves=2)
    first = rto.explain("run.sqlite", 1)
    assert first.realised_gain == pytest.approx(cost(0) - cost(first.setpoints["c"].proposed, 2))
    assert "change in target" in first.remarks[0]


@pytest.mark.parametrize(("tables", "until", "move"), first_quick((TRANSITIONS, 2500, 2), (BATCHES, "4h", 5)))
def test_a_piece_of_a_plan_has_the_gain_of_the_whole(tables, until, move):
    recorded(application(tables), until=until)
    explained = rto.explain("run.sqlite", move)
    assert explained.realised_gain > 0 and explained.predicted_gain > 0 and explained.readings
    assert command("explain", "run.sqlite", move).returncode == 0


def test_a_real_plants_times_are_dates():
    plant = own_plant()
    start = pandas.Timestamp("2026-03-29 00:50Z").timestamp()
    now, wait = plant.clock.now, plant.clock.wait
    plant.clock = type(
        "Dated", (), {"now": lambda _: start + now(), "wait": lambda _, until: wait(until - start)}
    )()
    rto.run(one_knob(), connector=plant, until="20min", journal="run.sqlite")
    times = rto.read_journal("run.sqlite")["cycles"].time
    assert rto.replay("run.sqlite", start="2026-03-29 03:00+02:00").decisions == (times >= start + 600).sum()
    with pytest.raises(rto.InputError, match="has no zone"):
        rto.explain("run.sqlite", at="2026-03-29 01:00")


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_an_export_holds_the_tables_and_text_stays_text(frames, kind, monkeypatch):
    texts = ['=HYPERLINK("x")', "#N/A", "bell\x07"]
    for cycle, text in enumerate(texts, 1):
        sql("run.sqlite", "UPDATE cycles SET reason = ? WHERE cycle = ?", text, cycle)
    monkeypatch.setattr(export, "_ROWS_IN_A_SHEET", 100)
    for _ in range(2):  # the second replaces the first
        files = export.export(Path("run.sqlite"), None, kind, lambda activity: None)
    if kind == "parquet":
        assert pandas.read_parquet(files["cycles"]).reason.tolist()[:3] == texts
        assert pandas.read_parquet(files["readings"]).value.tolist() == frames["readings"].value.tolist()
        return
    book = openpyxl.load_workbook("run.xlsx")
    cells = [row[-1] for row in book["cycles"].iter_rows(min_row=2, max_row=4)]
    assert [(cell.value, cell.data_type) for cell in cells] == [
        (t.replace("\x07", "\ufffd"), "s") for t in texts
    ]
    values = [
        row[2] for sheet in book if sheet.title.startswith("readings") for row in list(sheet.values)[1:]
    ]
    assert values == pytest.approx(frames["readings"].value.tolist()) and len(values) > 200
    openpyxl.Workbook().save("run.xlsx")
    assert (
        "not an earlier export" in command_json("export", "run.sqlite", "-o", "run.xlsx", code=2)["message"]
    )


def test_another_plan_is_made_on_its_own_schedule():
    _, journal = recorded(application(RECEDING), until=600)
    result = rto.replay("run.sqlite", application=application(RECEDING, constraints={"cap": "y <= 1"}))
    assert 0 < len(result.differences) <= result.decisions == len(journal["cycles"])


def test_a_step_back_inside_the_bounds_is_not_blamed_for_what_the_operator_does_next():
    moved = [{"at": at, "duration": 1, "set": {"c": value}} for at, value in ((10, 5), (300, 0))]
    rto.run(
        one_knob(plant={"takeovers": moved, "setpoints": {"c": {"max": 9}}}), moves=2, journal="run.sqlite"
    )
    first = rto.explain("run.sqlite", 1)
    assert first.predicted_gain is None and "c was not as proposed" in first.remarks[0]
