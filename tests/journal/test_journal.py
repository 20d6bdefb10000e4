"""The record: its content, replay, resumption and export."""

import csv
import shutil
import signal
from pathlib import Path

import pytest
from support import background, command_json, one_knob, sql, williams_otto

import rto

pytestmark = pytest.mark.xdist_group("journal")  # so that only one worker makes the shared run


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("journal") / "original.sqlite"
    return rto.run("williams-otto", journal=path), path


@pytest.fixture
def journal(original):
    return Path(shutil.copy(original[1], "run.sqlite"))


def test_the_journal_holds_the_whole_run(original, journal):
    result, frames = original[0], rto.read_journal(journal)
    moves, cycles = frames["moves"], frames["cycles"]
    assert moves.cycle.nunique() == result.setpoint_changes
    assert set(moves.outcome) == {"confirmed"} and (moves.value == moves.readback).all()
    assert moves.drop_duplicates("cycle").reason.tolist() == [move.reason for move in result.moves]
    assert set(frames["readings"].name) == {"F_B", "T", "F_A", "profit", "xA", "xG"}
    assert set(frames["readings"].quality) == {"good"}
    assert len(frames["estimates"]) == 2 * len(cycles)
    waste = frames["constraints"].query("name == 'waste_G'").set_index("cycle")
    assert waste.index.tolist() == cycles.cycle.tolist()
    for cycle, setpoints in frames["setpoints"].groupby("cycle"):
        assert waste.margin[cycle] == pytest.approx(0.08 - williams_otto(*setpoints.value)[2], abs=5e-4)
    assert waste.multiplier.iloc[-1] == result.constraints["waste_G"].multiplier > 0
    assert sql(journal, "PRAGMA journal_mode") == [("wal",)]


def test_replay_is_identical_and_leaves_no_trace(original, journal):
    before = journal.read_bytes()
    replayed = rto.replay(journal)
    assert (replayed.identical, replayed.first_difference) == (True, None)
    assert replayed.decisions == len(rto.read_journal(journal)["cycles"]) > original[0].setpoint_changes
    assert journal.read_bytes() == before and list(Path().iterdir()) == [journal]


LAST_READING = "name = 'xG' AND sample = (SELECT sample - {} FROM cycles WHERE cycle = 3)"


@pytest.mark.parametrize(
    ("statement", "field"),
    [
        (f"UPDATE readings SET value = value + 1e-3 WHERE {LAST_READING.format(3)}", "proposal."),
        (f"UPDATE readings SET value = value + 1 WHERE {LAST_READING.format(3)}", "proposal."),
        (f"UPDATE readings SET quality = 'bad' WHERE {LAST_READING.format(0)}", "action"),
        (f"UPDATE readings SET value = 'text' WHERE {LAST_READING.format(0)}", "action"),
        (f"UPDATE readings SET value = value + 1e-3 WHERE {LAST_READING.format(80)}", "readings.checksum"),
        ("UPDATE setpoints SET proposed = proposed + 0.01 WHERE cycle = 3", "proposal.F_B"),
        ("UPDATE writes SET value = value + 0.01 WHERE cycle = 3", "writes.F_B"),
        ("DELETE FROM writes WHERE cycle = 3", "writes.F_B"),
        ("DELETE FROM readings WHERE sample >= (SELECT sample FROM cycles WHERE cycle = 3)", "action"),
    ],
    ids=[
        "nudged",
        "spike",
        "quality",
        "text",
        "while-settling",
        "proposal",
        "write",
        "no-write",
        "cut-short",
    ],
)
def test_replay_notices_an_alteration(journal, statement, field):
    sql(journal, statement)
    replayed = rto.replay(journal)
    assert not replayed.identical
    assert replayed.first_difference.cycle == 3 and replayed.first_difference.field.startswith(field)


def test_replay_shows_where_another_method_or_application_would_differ(journal):
    assert rto.replay(journal, application="williams-otto").identical
    assert rto.replay(journal, method="two-step").first_difference.cycle == 1
    tighter = rto.Application(include=["williams-otto"], constraints={"waste_G": "xG <= 0.07"})
    ((second,),) = sql(journal, "SELECT time FROM cycles WHERE cycle = 2")
    assert rto.replay(journal, application=tighter, end=second).first_difference.cycle == 1
    with pytest.raises(rto.InputError, match="no readings of c"):
        rto.replay(journal, application=one_knob())


def test_a_resumed_run_makes_the_moves_of_an_unbroken_one():
    probing = rto.Application(include=["three-unit"], optimizer={"method": "modifier-adaptation"})
    whole = rto.run(probing)
    for moves in (3, 8, 12):  # in mid-probing, just after a move, and in the next round
        assert rto.run(probing, moves=moves, journal="run.sqlite").setpoint_changes == moves
    resumed = rto.run(probing, journal="run.sqlite")
    assert [move.setpoints for move in resumed.moves] == [
        pytest.approx(move.setpoints) for move in whole.moves
    ]
    assert rto.replay("run.sqlite").identical


def test_limits_count_from_the_journals_beginning():
    for until in ("1h", "1h", "2h"):
        result = rto.run(one_knob(), until=until, journal="run.sqlite")
    assert result.elapsed == 7200 and rto.replay("run.sqlite").identical


@pytest.mark.parametrize(
    ("number", "example", "optimum"),
    [
        (signal.SIGKILL, "williams-otto", 75.82),
        (signal.SIGTERM, "two-unit-convex", -0.068863),
        (signal.SIGINT, "two-unit-convex", -0.068863),
    ],
)
@pytest.mark.slow
def test_a_signalled_run_is_resumed(number, example, optimum):
    with background("run", example, "--journal", "run.sqlite", "--until", "300d") as process:
        next(line for line in process.stdout if "Move" in line)
        process.send_signal(number)
        rest = process.stdout.read()
        assert process.wait() == (-number if number == signal.SIGKILL else 0)
    assert ("stopped" in rest) == (number != signal.SIGKILL)
    assert command_json("run", example, "--journal", "run.sqlite")["objective"] == pytest.approx(
        optimum, rel=0.02
    )
    assert rto.replay("run.sqlite").identical


@pytest.mark.parametrize(
    ("application", "options", "words"),
    [
        ("three-unit", {}, "setpoints"),
        ("williams-otto", {"method": "isope"}, "method"),
        ("williams-otto", {"seed": 5}, "seed"),
    ],
)
def test_another_job_cannot_take_over_a_journal(journal, application, options, words):
    before = journal.read_bytes()
    with pytest.raises(rto.InputError, match=words):
        rto.run(application, journal=journal, **options)
    assert journal.read_bytes() == before


@pytest.mark.parametrize(
    "job", [rto.replay, rto.read_journal, lambda path: rto.run(one_knob(), journal=path)]
)
def test_other_files_are_refused_and_left_alone(journal, job):
    Path("notes.txt").write_text("not a database, but precious" * 20)
    sql("other.db", "CREATE TABLE precious (x)")
    Path("cut.sqlite").write_bytes(journal.read_bytes()[:5000])
    sql(journal, "PRAGMA user_version = 99")
    for name, words in {
        "notes.txt": "not a journal",
        "other.db": "not a plant-rto",
        "cut.sqlite": "damaged",
        journal: "Upgrade",
    }.items():
        before = Path(name).read_bytes()
        with pytest.raises(rto.InputError, match=words):
            job(name)
        assert Path(name).read_bytes() == before


def test_export_keeps_text_as_text():
    name = "=1+1'); DROP TABLE cycles; --"
    rto.run(one_knob(constraints={name: "y <= 2"}), journal="run.sqlite")
    files = command_json("export", "run.sqlite")["files"]
    with Path(files["constraints"]).open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    frame = rto.read_journal("run.sqlite")["constraints"]
    assert {row["name"] for row in rows} == {f"'{name}"} and set(frame.name) == {name}
    assert [float(row["margin"]) for row in rows] == frame.margin.tolist()


def test_export_replaces_only_its_own_files(journal):
    command_json("export", journal, "--output", "out")
    command_json("export", journal, "--output", "out")
    Path("out/moves.csv").write_text("mine")
    assert "not an earlier export" in command_json("export", journal, "--output", "out", code=2)["message"]
    assert Path("out/moves.csv").read_text() == "mine"
