"""What users stored with a release opens whole in every later one."""

import dataclasses

import numpy as np
import pandas
import pytest
from stored_runs import RUNS, expected, fingerprint, releases, run, unpack
from support import command_json

import rto

each_journal = pytest.mark.parametrize("name", RUNS)
pytestmark = pytest.mark.parametrize("release", releases())


@each_journal
def test_it_opens_whole_and_is_left_as_it_was(release, name):
    journal, was = unpack(release, name), expected(release, name)
    before = journal.read_bytes()
    frames = rto.read_journal(journal)
    found = {table: fingerprint(frames[table][names.split()]) for table, names in was["columns"].items()}
    assert found == was["tables"]
    assert journal.read_bytes() == before


@each_journal
def test_it_exports_and_reports(release, name):
    journal, was = unpack(release, name), expected(release, name)
    command_json("export", journal, "--output", "export")
    assert {table: len(pandas.read_csv(f"export/{table}.csv")) for table in was["tables"]} == {
        table: rows for table, (rows, _) in was["tables"].items()
    }
    command_json("report", journal, "--output", "report.html")
    page = journal.with_name("report.html").read_text("utf-8")
    assert was["explanation"]["reason"][:25] in page


@each_journal
def test_it_explains_its_last_move(release, name):
    was = pandas.json_normalize(expected(release, name)["explanation"]).iloc[0].to_dict()
    now = pandas.json_normalize(dataclasses.asdict(rto.explain(unpack(release, name)))).iloc[0].to_dict()
    assert len(now.pop("remarks")) == len(was.pop("remarks"))  # their wording may improve
    assert {key: now[key] for key in was} == pytest.approx(was)


@each_journal
def test_it_replays(release, name):
    result = rto.replay(unpack(release, name))
    assert result.first_difference is None and result.decisions > 0


@each_journal
def test_it_resumes_as_its_release_would_have(release, name):
    journal, was = unpack(release, name), expected(release, name)
    moves = [[move.time, *move.setpoints.values()] for move in run(name, times_as_long=2).moves]
    assert np.array(moves) == pytest.approx(np.array(was["moves_on_resuming"]), abs=1e-4)
    assert rto.replay(journal).first_difference is None
