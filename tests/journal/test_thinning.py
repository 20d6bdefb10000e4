"""Thinned trends against the readings themselves."""

import math
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from connectors import Quality, Reading
from rto.journal.extremes import CYCLES, MOST_BLOCKS, SAMPLES, thinned
from rto.journal.schema import open_for_writing
from rto.journal.view import JournalView
from rto.journal.writer import JournalWriter
from rto.records.cycle import Cycle
from rto.records.run import Orders, Run

COUNT = 30_000
VALUES = np.random.default_rng(0).standard_cauchy(COUNT)  # full of spikes, both ways
IS_BAD = np.arange(COUNT) % 7 == 3


def record(connection, start, end, keep=None):
    writer = JournalWriter(connection)
    writer.start_run(Run({}, "", "auto", "off", "simulator", 0, None, Orders()), {}, keep)
    for index in range(start, end):
        spoilt = Reading(1e9, Quality.BAD) if index % 2 else Reading(math.inf)
        writer.add_sample(
            index, index, {"y": spoilt if IS_BAD[index] else Reading(VALUES[index]), "z": Reading(0)}
        )
        if index % 5 == 0:
            writer.add_cycle(Cycle(index, "hold", "converged", "", "off", objective=VALUES[index]), {}, {})
    writer.commit()


@pytest.fixture(scope="module", params=["whole", "from an earlier release"])
def journal(request):
    with closing(open_for_writing(None, survives_power_loss=False)) as connection:
        record(connection, 0, COUNT - 300)
        if request.param != "whole":
            connection.execute("DELETE FROM extremes")
        record(connection, COUNT - 300, COUNT)
        yield connection


def assert_nothing_stands_out_of(points, times):
    """Each point is a true one, and each stretch's extremes are matched within a thinned step of it."""
    kept = np.array(sorted(points), dtype=int)
    assert set(kept) <= set(times) and [points[time] for time in kept] == VALUES[kept].tolist()
    assert len(kept) <= 2 * MOST_BLOCKS + 50
    reach = max(3 * (times[-1] - times[0]) / MOST_BLOCKS, 100)
    for stretch in np.array_split(times, min(len(times), 30)):
        near = VALUES[kept[(stretch[0] - reach <= kept) & (kept <= stretch[-1] + reach)]]
        assert near.min() <= VALUES[stretch].min() and near.max() >= VALUES[stretch].max()


@settings(max_examples=25)
@given(st.integers(0, COUNT - 20), st.integers(10, COUNT))
def test_every_spike_outlasts_the_thinning(journal, start, length):
    view, times = JournalView(journal), np.arange(start, min(start + length + 1, COUNT))
    readings = thinned(journal, SAMPLES, view.numbers("samples", start, start + length), ["y"])
    assert list(readings) == [("reading", "y")]
    assert_nothing_stands_out_of(readings["reading", "y"], times[~IS_BAD[times]])
    objective = thinned(journal, CYCLES, view.numbers("cycles", start, start + length), [""])["objective", ""]
    assert_nothing_stands_out_of(objective, times[times % 5 == 0])


def test_a_trend_outlasts_its_samples():
    with closing(open_for_writing(None, survives_power_loss=False)) as connection:
        record(connection, 0, 4000, keep=500)
        assert connection.execute("SELECT min(time) FROM samples").fetchone()[0] > 3000
        points = thinned(connection, SAMPLES, JournalView(connection).numbers("samples", 640, 1925), ["y"])
    times = np.arange(640, 1920)
    assert max(points["reading", "y"].values()) == VALUES[times[~IS_BAD[times]]].max()
    assert 640 <= min(points["reading", "y"]) < 704 and 1856 <= max(points["reading", "y"]) <= 1925


def test_the_trends_begin_again_with_the_plants_clock():
    with closing(open_for_writing(None, survives_power_loss=False)) as connection:
        record(connection, 1000, 2000)
        record(connection, 1990, 2100)  # a clock that was only set back a little
        assert JournalView(connection).numbers("samples", None, None) == range(1, 1111)
        record(connection, 0, 50)
        view = JournalView(connection, at=20)
        assert view.newest_sample().readings["y"].value == VALUES[20]
        assert view.numbers("samples", None, None) == view.numbers("samples", -5, 1500) == range(1111, 1132)
