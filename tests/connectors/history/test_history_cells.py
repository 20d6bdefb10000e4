"""Numbers and times in their many spellings."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from history_files import NAN, assert_series, column, read, refusal, says, stamped, utc
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

quickly = settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,5", "Bad Input", "-2,25E+01"], [1.5, NAN, -22.5]),
        (['"11,006.5"', "12,000", "+.5"], [11006.5, 12000, 0.5]),
        (["1.234,5", "1.234", "1.234.567"], [1234.5, 1234, 1234567]),
        (["1\u00a0234,5", "1\u202f000", "1'234,25"], [1234.5, 1000, 1234.25]),
        (["\u22121.5", "(2.5)", "3.5-", "\uff14.5"], [-1.5, -2.5, -3.5, 4.5]),
        (["12.5 %", "13%", "0.2 bar"], [12.5, 13, NAN]),
        (["1.5", "2.5", "3 kPa", "<0.5", "1-2", "1.2.3", "-", "about 3"], [1.5, 2.5, *[NAN] * 6]),
        (["1.5", "inf", "NaN", "1e999", "#N/A", "[-11059] No Good Data"], [1.5, *[NAN] * 5]),
        (["0", "ON", "off", "TRUE", "Bad"], [0, 1, 0, 1, NAN]),
        (["350.5", "OFF"], [350.5, NAN]),
        (["1,234", "2,345"], [1.234, 2.345]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["1,5", "2.5"], [1.5, 2.5]),
    ],
    ids=lambda cells: str(cells[0]),
)
def test_numbers(cells, values):
    np.testing.assert_array_equal(read(column(*cells)).series["T"].values, values)


@pytest.mark.parametrize("content", [column("1.234", "987"), column('"1,234"', "987", separator=",")])
def test_a_mark_that_may_group_thousands_is_asked_about(content):
    error = refusal(content)
    assert (error.option, error.place) == ("decimal", "line 2, column 'T'")
    assert {read(content, decimal=mark).series["T"].values[0] for mark in ".,"} == {1.234, 1234}


def test_points_are_asked_about_where_the_dates_have_them():
    assert refusal("time;T\n13.01.2024;1.234\n").option == "decimal"


def test_one_stray_point_far_down_does_not_turn_decimals_into_thousands():
    assert refusal(column(*["1,234"] * 200, "0.5", *["1,234"] * 200)).option == "decimal"


def test_another_column_settles_the_mark():
    assert read("t;T;x\n0;1.234;0,5\n").series["T"].values[0] == 1234
    assert read("t;T;x\n0;1.234;0.5\n").series["T"].values[0] == 1.234


@quickly
@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=8),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ","), ("'", ".")]),
    st.sampled_from(";\t,|"),
)
@pytest.mark.slow
def test_any_style_of_number(cents, marks, separator):
    style = str.maketrans(dict(zip(",.", marks, strict=True)))
    cells = [f'"{each / 100:,.2f}"'.translate(style) for each in cents]
    assert list(read(column(*cells, separator=separator)).series["T"].values) == [
        each / 100 for each in cents
    ]


def test_text_is_counted_by_tag_and_text():
    history = read(column(1, "Bad Input", "I/O Timeout", "Bad Input", "Resize to show all values"))
    assert says(history.dropped, "'T'", "2 cells", "Bad Input")
    assert says(history.dropped, "'T'", "1 cell ", "I/O Timeout")
    assert says(history.warnings, "cut short")
    assert (history.rows_read, history.rows_dropped) == (5, 4)


def test_states_of_the_users_own():
    assert list(read(column("Auto", "MAN"), states={"auto": 2, "Man": 5}).series["T"].values) == [2, 5]


def test_long_text_that_only_starts_like_a_state_is_a_bad_sample():
    remark = "Off " + "-" * 100 + " see the log"
    assert_series(read(column("On", remark, "Off")).series["T"], range(3), [1, NAN, 0])


def test_fault_numbers():
    content = column(80.1, 80.3, 246, 80.2, 80.4)
    assert says(read(content).warnings, "missing = [246]")
    assert_series(read(content, missing=(246,)).series["T"], range(5), [80.1, 80.3, NAN, 80.2, 80.4])
    assert not read(column(244, 245, 246, 248, 247)).warnings


def test_thousandfold_jumps():
    assert says(read(column(556.03, 557434, 556.9)).warnings, "1,000 times")
    assert not read(column(0.9, 0.0009, 0.02, 0.3, 0.04)).warnings


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-15T13:05:00Z",
        "2024-03-15 14:05:00.000+01:00",
        "2024-03-15 08:05 -0500",
        "2024/3/15 13:05",
        "15.03.2024 13:05:00,000",
        "15.03.24 13.05.00",
        "15/03/24 13:05",
        "3/15/2024 1:05:00 PM",
        "3/15/24 1:05 p. m.",
        "15-MAR-24 13:05:00.0",
        "March 15th, 2024 at 1:05 pm",
        "Fri Mar 15 13:05:00 2024",
        "Fri, 15 Mar 2024 13:05:00 GMT",
        "Fri Mar 15 14:05:00 CET 2024",
        "15. März 2024 13:05 Uhr",
        "15 mars 2024 13h05",
        "15 de marzo de 2024 13:05",
        "15-mrt-2024 13:05",
        "2024年3月15日 下午1:05",
        "2024. 3. 15. 오후 1:05:00",
        "13:05 15.03.2024",
        "20240315T130500Z",
        "20240315130500",
        "1710507900",
        "1710507900000",
        "1710507900000000000",
        "45366.545139",
        "45366,54514",
        "2024-03-15 13:05:00.0000000",
        "2024-03-15T14:05+01:00[Europe/Berlin]",
    ],
)
def test_spellings_of_one_time(cell):
    history = read(stamped(cell, heading="timestamp"))
    assert (history.time_kind, list(history.series["T"].times)) == ("dates", [utc(2024, 3, 15, 13, 5)])


def test_noon_and_midnight():
    cells = ["1/13/2024", "1/13/2024 12:30 AM", "1/13/2024 12:30 PM", "1/13/2024 24:00"]
    assert list(read(stamped(*cells)).series["T"].times - utc(2024, 1, 13)) == [0, 1800, 45_000, 86_400]


def test_day_or_month_first():
    content = stamped("01/02/2024 10:00", "02/02/2024 10:00")
    error = refusal(content)
    assert (error.option, error.place) == ("date_order", "line 2, column 'time'")
    assert read(content, date_order="dmy").series["T"].times[0] == utc(2024, 2, 1, 10)
    assert read(content, date_order="mdy").series["T"].times[0] == utc(2024, 1, 2, 10)
    assert read(content.replace("time", "time (mm/dd/yyyy)")).series["T"].times[0] == utc(2024, 1, 2, 10)


def test_one_late_date_settles_the_order():
    cells = [f"01/02/2024 {minute // 60}:{minute % 60:02}" for minute in range(1000)]
    assert read(stamped(*cells, "13/02/2024 0:00")).series["T"].times[0] == utc(2024, 2, 1)


@pytest.mark.parametrize(
    ("cells", "options", "option"),
    [
        (["13/01/2024", "01/14/2024"], {}, ""),
        (["13/01/2024"], {"date_order": "mdy"}, "date_order"),
        (["24/01/13", "24/01/14"], {}, "date_order"),
        (["24-01-13 10:00"], {}, "date_order"),
        (["2024-01-13 10:00 CST"], {}, "timezone"),
        (["2024-01-13 10:00+01:00", "2024-01-13 11:00"], {}, "timezone"),
        (["45000", "45060"], {}, "time_unit"),
        (["10:00", "59:30"], {}, "time_unit"),
        (["soon", "later"], {}, "time_column"),
    ],
    ids=str,
)
def test_times_that_are_not_guessed(cells, options, option):
    error = refusal(stamped(*cells), **options)
    assert error.option == option


@pytest.mark.parametrize(
    ("heading", "cells", "options", "seconds"),
    [
        ("t", ["0", "1,5"], {}, [0, 1.5]),
        ("time (min)", [0, 1.5], {}, [0, 90]),
        ("Batch age (h)", [0, 1, 2], {}, [0, 3600, 7200]),
        ("t_h", [0, 2], {}, [0, 7200]),
        ("Days", [1, 2], {}, [86_400, 172_800]),
        ("time", ["0 min", "2 min"], {}, [0, 120]),
        ("time", [45_000, 45_060], {"time_unit": "s"}, [45_000, 45_060]),
        ("age", [1, 2], {"time_column": "age", "time_unit": "h"}, [3600, 7200]),
        ("time", ["0:00:01.5", "100:00:00"], {}, [1.5, 360_000]),
        ("time", ["23:59:00", "00:01:00"], {}, [86_340, 86_460]),
        ("time (mm:ss)", ["00:30", "59:30"], {}, [30, 3570]),
        ("time", ["0 days 00:01:00", "1 days 00:00:00"], {}, [60, 86_400]),
    ],
    ids=str,
)
def test_elapsed_time(heading, cells, options, seconds):
    history = read(stamped(*cells, heading=heading), **options)
    assert (history.time_kind, list(history.series["T"].times)) == ("elapsed", seconds)


def test_the_unit_of_time_in_a_row_of_units():
    assert list(read("t,T,x\nmin,K,1\n0,1,1\n2,1,1\n").series["T"].times) == [0, 120]


def test_elapsed_time_beside_the_day_of_the_trial():
    assert list(read("date,t,T\n2024-01-13,0,1\n2024-01-13,60,2\n").series["T"].times) == [0, 60]


def test_a_date_written_once_a_day():
    history = read("Date,Time,T\n13.01.2024,22:00,1\n,24:00,2\n14.01.2024,02:00,3\n")
    assert list(history.series["T"].times - utc(2024, 1, 13, 22)) == [0, 7200, 14_400]


def test_an_impossible_date_is_dropped_and_named():
    history = read(stamped("2024-02-28 10:00", "2024-02-30 10:00", "2024-03-01 10:00"))
    assert list(history.series["T"].values) == [0, 2]
    assert says(history.dropped, "2024-02-30", "line 3")
    assert history.rows_dropped == 1


def test_zones():
    content = stamped("2024-07-01 12:00")
    assert says(read(content).assumed, "UTC")
    assert read(content, timezone="America/New_York").series["T"].times[0] == utc(2024, 7, 1, 16)
    assert read(content, timezone="+05:30").series["T"].times[0] == utc(2024, 7, 1, 6, 30)
    stated = content.replace("time", "time (UTC)")
    assert read(stated, timezone="Europe/Berlin").series["T"].times[0] == utc(2024, 7, 1, 12)


@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("zone", "start"), [("Europe/Berlin", utc(2024, 10, 26, 22)), ("America/Chicago", utc(2024, 11, 3, 4))]
)
def test_the_repeated_hour(zone, start, direction, minutes):
    times = start + np.arange(0, 6 * 3600, 60 * minutes)
    content = stamped(
        *(f"{datetime.fromtimestamp(each, ZoneInfo(zone)):%F %T}" for each in times[::direction])
    )
    assert refusal(content).option == "timezone"
    history = read(content, timezone=zone)
    assert_series(history.series["T"], times, np.arange(len(times))[::direction])
    assert not history.warnings


def test_the_repeated_hour_of_each_tag_in_a_long_table():
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = [f"{tag},2024-10-27 {clock},{n}\n" for tag in ("T", "flow") for n, clock in enumerate(clocks)]
    history = read("tag,time,value\n" + "".join(rows), timezone="Europe/Berlin")
    assert_series(history.series["flow"], utc(2024, 10, 26, 23, 30) + 1800 * np.arange(6), range(6))


def test_the_skipped_hour():
    history = read(
        stamped("2024-03-31 01:30", "2024-03-31 02:30", "2024-03-31 03:30"), timezone="Europe/Berlin"
    )
    assert_series(history.series["T"], [utc(2024, 3, 31, 0, 30), utc(2024, 3, 31, 1, 30)], [0, 2])
    assert says(history.warnings, "skipped")


def test_duplicate_times():
    history = read("t,T\n0,1\n0,1\n1,2\n1,Bad\n2,3\n2,4\n")
    assert_series(history.series["T"], [0, 1, 2], [1, 2, 4])
    assert (history.rows_read, history.rows_dropped) == (6, 3)
    assert says(history.warnings, "different values", "1 time")


@quickly
@given(
    st.integers(10**9, 2 * 10**9),
    st.sampled_from(["%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d-%b-%y %H:%M:%S", "%B %d, %Y %H:%M:%S"]),
)
def test_any_month_in_any_spelling(first, spelling):
    moments = [datetime.fromtimestamp(first, UTC) + timedelta(hours=25 * step) for step in range(30)]
    history = read(stamped(*(moment.strftime(spelling) for moment in moments)))
    assert list(history.series["T"].times) == [first + 90_000 * step for step in range(30)]
