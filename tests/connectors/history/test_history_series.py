"""Values between samples, signs of compression, and several files as one."""

import numpy as np
import pytest
from history_files import NAN, assert_series, column, read, says, utc

from connectors.history import HistoryError, Series, joined


def series(times, values):
    return Series(np.array(times, float), np.array(values, float), "T", "", False)


def assert_at(samples, expected, **how):
    np.testing.assert_array_equal(samples.at(list(expected), **how), list(expected.values()))


def test_a_measurement_is_interpolated_but_not_across_a_bad_sample_or_a_gap():
    samples = series([0, 1, 2, 3, 4, 5, 25], [0, 10, NAN, 30, 40, 50, 250])
    assert_at(
        samples,
        {-1: NAN, 0.5: 5, 1: 10, 1.5: NAN, 2: NAN, 2.5: NAN, 3: 30, 15: NAN, 25: 250, 26: NAN},
        held=False,
    )
    assert_at(samples, {15: 150}, held=False, max_gap=20)


def test_a_scanned_set_point_is_held_but_not_through_an_outage():
    samples = series([0, 1, 2, 3, 4, 30], [1, 1, 2, NAN, 2, 2])
    assert_at(samples, {-1: NAN, 1.5: 1, 2.5: NAN, 3.5: NAN, 20: NAN, 30: 2, 100: NAN}, held=True)


def test_a_set_point_logged_on_change_is_held_until_a_bad_sample():
    samples = series([0, 10, 5000, 5100], [1, 2, NAN, 3])
    assert_at(samples, {4999: 2, 5050: NAN, 1e9: 3}, held=True)
    assert_at(samples, {5: 1, 4999: NAN}, held=True, max_gap=60)
    assert_at(series([0], [7]), {-1: NAN, 1e9: 7}, held=True)


def test_compression_is_noticed():
    noise = np.random.default_rng(0).normal(50, 1, 100)
    steps = np.arange(100)
    assert not read(column(*noise)).series["T"].is_compressed
    assert not read(column(*(50 + np.exp(-steps / 80)))).series["T"].is_compressed
    resampled = read(column(*np.interp(steps, steps[::9], noise[::9]).round(5)))
    assert resampled.series["T"].is_compressed
    assert says(resampled.warnings, "understates noise")
    assert read("t,T\n0,1\n1,2\n9,1\n12,2\n40,1\n").series["T"].is_compressed


def test_files_join_in_time_and_across_tags():
    later = read("time,T\n2024-01-02,2.5\n2024-01-03,3\n")
    history = joined(
        [read("time,T,x\n2024-01-01,1,0\n2024-01-02,2,0\n"), later, read("time,flow\n2024-01-01,9\n")]
    )
    assert_series(history.series["T"], [utc(2024, 1, day) for day in (1, 2, 3)], [1, 2.5, 3])
    assert list(history.series["flow"].values) == [9]
    assert (history.rows_read, history.rows_dropped, history.unmatched) == (5, 1, ("x",))
    assert says(history.warnings, "disagree", "'T'")


def test_files_without_dates_do_not_join():
    with pytest.raises(HistoryError, match="dates"):
        joined([read(column(1, 2))] * 2)
