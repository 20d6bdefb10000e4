"""What users stored with a release opens whole in every later one."""

import dataclasses
import json
from collections import Counter
from contextlib import closing

import numpy as np
import pandas
import pytest
from stored_runs import RUNS, expected, fingerprint, releases, run, unpack
from support import command_json, sql

import rto
from rto.journal.reader import JournalReader
from rto.journal.schema import open_for_reading
from rto.runtime.assembly import assemble
from rto.runtime.resume import application_of, supervisor_at

QUICK = ("learned", "hierarchical", "transitions", "receding", "batches", "orders")
each_journal = pytest.mark.parametrize("name", RUNS)
each_in_either_tier = pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in RUNS]
)
pytestmark = pytest.mark.parametrize("release", releases())


@each_journal
def test_it_opens_whole_and_is_left_as_it_was(release, name):
    journal, was = unpack(release, name), expected(release, name)
    before = journal.read_bytes()
    frames = rto.read_journal(journal)
    found = {table: fingerprint(frames[table][names.split()]) for table, names in was["columns"].items()}
    assert found == was["tables"]
    assert journal.read_bytes() == before


@each_in_either_tier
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


@each_in_either_tier
def test_it_resumes_as_its_release_would_have(release, name):
    journal, was = unpack(release, name), expected(release, name)
    moves = [[move.time, *move.setpoints.values()] for move in run(name, times_as_long=2).moves]
    assert np.array(moves) == pytest.approx(np.array(was["moves_on_resuming"]), abs=1e-4)
    assert rto.replay(journal).first_difference is None


def leaves(node):
    if isinstance(node, dict | list):
        return [
            leaf for child in (node.values() if isinstance(node, dict) else node) for leaf in leaves(child)
        ]
    return [] if node is None else [node]


@each_journal
def test_its_checkpoint_is_taken_up_with_every_value(release, name):
    with closing(open_for_reading(unpack(release, name))) as connection:
        journal = JournalReader(connection)
        checkpoint = journal.latest_checkpoint()
        recorded = journal.run(checkpoint.run)
        supervisor = supervisor_at(checkpoint, assemble(application_of(recorded), recorded.method), journal)
    assert not Counter(leaves(checkpoint.state)) - Counter(
        leaves(json.loads(json.dumps(supervisor.checkpoint)))
    )
    made = sql("run.sqlite", "SELECT count(DISTINCT cycle) FROM writes WHERE outcome != 'cancelled'")[0][0]
    assert supervisor.writes.state.moves_made == made > 0


def test_a_replay_that_differs_says_that_another_version_wrote_the_journal(release):
    journal = unpack(release, "two-step")
    assert not any("another version" in warning for warning in rto.replay(journal).warnings)
    sql(journal, "UPDATE setpoints SET proposed = proposed + 0.1")
    result = rto.replay(journal)
    assert not result.identical
    assert any(f"another version wrote this journal: plant-rto {release}" in text for text in result.warnings)
