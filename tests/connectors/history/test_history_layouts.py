"""What each historian writes: layouts, quality and the names of tags."""

import numpy as np
import pytest
from history_files import (
    NAN,
    ROWS,
    TIMES,
    T,
    assert_clean,
    assert_series,
    long_table,
    read,
    refusal,
    table,
    utc,
    workbook,
)

LONG = {
    "ip21": long_table(
        "NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS", "{1},{0:%d-%b-%y %H:%M:%S},{2},4"
    ),
    "wonderware": long_table("DateTime,TagName,Value,vValue,Quality,QualityDetail", "{0},{1},{2},{2},0,192"),
    "ignition": long_table(
        "tagpath,intvalue,floatvalue,dataintegrity,t_stamp",
        "{1},NULL,{2},192,17051544{0.minute}",
        ("[default]Area/T", "[default]Area/flow"),
    )
    .replace("170515440", "1705154400000")
    .replace("170515441", "1705154460000")
    .replace("170515442", "1705154520000"),
    "pi": long_table("tag,time,value,questionable", "{1},{0},{2},False", (r"\\PISRV\T", r"\\PISRV\flow")),
    "unknown headings": long_table("Quand;Quoi;Combien", "{0};{1};{2}"),
    "no header": long_table("", "{1},{0},{2}"),
    "descriptions": long_table("Name,Tag,Date,Time,Value,Unit", "A sensor,{1},{0:%F},{0:%T},{2},K"),
}


@pytest.mark.parametrize("name", LONG)
def test_long_tables(name):
    assert_clean(read(LONG[name]), rows=6)


def test_a_tag_typed_in_two_ways_is_one_unless_both_have_the_same_times():
    assert_series(read("t,tag,value\n0,Flow,1\n1,FLOW,2\n2,Flow,3\n").series["flow"], [0, 1, 2], [1, 2, 3])
    history = read("t,tag,value\n0,flow,1\n0,Flow,2\n0,T,3\n1,t,4\n")
    assert [list(each.values) for each in history.series.values()] == [[3], [1]]
    assert history.unmatched == ("Flow", "t")


def test_wincc():
    content = (
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n'
        '"Füllstand";"01/02/2024 12:00:00";1,5;1;45323500000\n'
        '"Füllstand";"01/02/2024 18:00:00";0;0;45323750000\n'
        '"$RT_OFF$";"01/02/2024 18:00:00";0;2;45323750000\n'
        '"$RT_COUNT$";4;;;\n'
    )
    history = read(content.encode("latin-1"), {"level": ["Füllstand"]})
    assert_series(history.series["level"], [utc(2024, 2, 1, 12), utc(2024, 2, 1, 18)], [1.5, NAN])
    assert (history.rows_read, history.rows_dropped, history.unmatched) == (2, 1, ())


@pytest.mark.parametrize(
    "header",
    [
        "T,,flow,",
        ",T,,flow",
        "Time,T,Time,flow",
        "T Time,T ValueY,flow Time,flow ValueY",
        "T,,flow,\nTimestamp,Value,Timestamp,Value",
        "T,,flow,\nNumber of Values:,3,Number of Values:,2",
        "T,3,flow,2",
    ],
)
def test_pairs_of_unequal_length(header):
    rows = [
        "2024-01-13 14:00,1,2024-01-13 14:01,10",
        "2024-01-13 14:01,Bad,2024-01-13 14:02,20",
        "2024-01-13 14:02,3,,",
    ]
    history = read("\n".join([header, *rows, ""]))
    assert_series(history.series["T"], TIMES, [1, NAN, 3])
    assert_series(history.series["flow"], TIMES[1:], [10, 20])
    assert (history.rows_read, history.rows_dropped) == (3, 0)


@pytest.mark.parametrize(
    "content", ["t,T,t,flow\n0,1,5,10\n1,2,7,20\n", "T,T_time,flow,flow_time\n1,0,10,5\n2,1,20,7\n"]
)
def test_pairs_in_elapsed_time(content):
    history = read(content)
    assert_series(history.series["T"], [0, 1], [1, 2])
    assert_series(history.series["flow"], [5, 7], [10, 20])


def test_pairs_whose_times_have_lost_their_date_format():
    history = read("other,,T,\n45304.25,7,45304.5,1\n45304.5,7,45304.75,2\n")
    assert_series(history.series["T"], [utc(2024, 1, 13, 12), utc(2024, 1, 13, 18)], [1, 2])


def test_one_pair_settles_the_order_of_dates_for_another():
    history = read("Time,T,Time,flow\n12/01/2024,1,13/01/2024,5\n")
    assert history.series["T"].times[0] == utc(2024, 1, 12)


def test_a_datalink_workbook():
    above = [
        ["Start", ROWS[0][0]],
        ["End", "*"],
        [],
        ["T", None, None, "flow"],
        ["Number of Values:", 3, None, "Number of Values:", 3],
    ]
    assert_clean(read(workbook(Data=[*above, *([time, t, None, time, flow] for time, t, flow in ROWS)])))


def test_one_tag_named_above_its_table():
    assert_series(read(table("Tag,T\nTimestamp,Value", "{0},{1}")).series["T"], TIMES, T)


def test_an_empty_cell_is_no_sample_in_a_wide_table_and_a_bad_one_in_a_long_table():
    assert_series(read("t,T,flow\n0,1,\n1,,5\n2,3,\n").series["T"], [0, 2], [1, 3])
    assert_series(read("t,tag,value\n0,T,1\n1,T,\n2,T,3\n").series["T"], [0, 1, 2], [1, NAN, 3])


@pytest.mark.parametrize(
    ("quality", "good", "bad"),
    [
        ("opc", 216, 64),
        ("wincc", "1.0", "0E+00"),
        ("wonderware", 0, 16),
        ("ip21", 4, 5),
        ("ignition", 192, 0),
    ],
)
def test_numeric_quality_needs_its_convention(quality, good, bad):
    content = f"t,tag,value,quality\n0,T,1,{good}\n1,T,2,{bad}\n"
    assert refusal(content).option == "quality"
    assert_series(read(content, quality=quality).series["T"], [0, 1], [1, NAN])
    assert_series(read(content, quality="ignore").series["T"], [0, 1], [1, 2])


@pytest.mark.parametrize(
    "header",
    [
        "t,T,T_quality,flow,flow_quality",
        "t,T (K),T Status,flow,flow Status",
        "t,T.Value,T.Quality,flow.Value,flow.Quality",
        "t,T,Quality (T),flow,flowQuality",
        "t,T,Quality,flow,Quality",
        "t,T,Quality,flow,Quality.1",
        ",T,,flow,\nt,Value,Quality,Value,Quality",
        "t,T,T,flow,flow\n,Value,Status,Value,Status",
    ],
)
def test_a_column_of_quality_for_each_tag(header):
    history = read(f"{header}\n0,1,Good,10,Uncertain\n1,2,Bad,20,Good\n2,3,,30,OK\n")
    assert_series(history.series["T"], [0, 1, 2], [1, NAN, 3])
    assert_series(history.series["flow"], [0, 1, 2], [NAN, 20, 30])
    assert history.unmatched == ()


def test_one_column_of_quality_for_the_row():
    history = read("t,T,flow,Status\n0,1,10,Good\n1,2,20,Suspect\n")
    np.testing.assert_array_equal([each.values for each in history.series.values()], [[1, NAN], [10, NAN]])


@pytest.mark.parametrize("cells", ["Status\n0,1,Running\n1,2,Stopped", "Quality\n0,1,0.98\n1,2,0.97"])
def test_a_column_that_only_sounds_like_quality(cells):
    assert list(read(f"t,T,{cells}\n").series["T"].values) == [1, 2]


@pytest.mark.parametrize(
    ("alias", "heading"),
    [
        ("nsu=urn:x;s=FIC101.PV", "FIC101.PV - Value"),
        ("nsu=urn:x;s=FIC101.PV", "fic101_pv (kg/h)"),
        ("ns=2;s=Area/Tag", "[default]Area/Tag"),
        ("ns=2;s=Area/Tag", "Tag"),
        ("ns=2;s=Tag", r"\\SERVER\tag"),
        ("ns=2;s=Area/Tag", "Site/Area/Tag"),
        ("101", "101"),
    ],
)
def test_other_names(alias, heading):
    history = read(table(f"time,{heading},other"), {"x": [alias], "absent": []})
    assert list(history.series) == ["x"]
    assert (list(history.series["x"].values), history.unmatched) == (T, ("other",))


def test_names_in_two_rows():
    history = read(table(",FIC101,\ntime,PV,SP"), {"x": ["ns=2;s=FIC101.PV"]})
    assert list(history.series["x"].values) == T


@pytest.mark.parametrize(
    ("name", "heading"), [("Area1/Flow", "Area2/Flow"), ("T11", "T1.1"), ("C", "C_A"), ("T", "T (SP)")]
)
def test_names_that_are_not_the_same(name, heading):
    assert "No column matches" in refusal(table(f"time,{heading},other"), {name: []}).cause


def test_case_tells_variables_apart():
    history = read("t,T,X,x\n0,1,2,3\n5,1,2,3\n", {"x": [], "X": [], "T": []})
    assert {name: each.values[0] for name, each in history.series.items()} == {"x": 3, "X": 2, "T": 1}
    assert list(history.series["T"].times) == [0, 5]
    assert list(read("t,flow\n0,1\n5,2\n").series) == ["flow"]
    assert read("T,flow\n300,1\n305,2\n", {"flow": []}).time_kind == "none"


@pytest.mark.parametrize(
    ("header", "wanted"),
    [
        ("time,FLOW,Flow", ["flow"]),
        ("time,AB,other", ["ab", "Ab"]),
        ("time,A/T,B/T", ["T"]),
        ("time,T,T", ["T"]),
    ],
)
def test_an_ambiguous_name(header, wanted):
    assert refusal(table(header), dict.fromkeys(wanted, ())).option == "columns"


def test_a_small_t_that_may_be_the_temperature():
    assert list(read("t,flow\n310,1\n300,2\n320,3\n").series["T"].values) == [310, 300, 320]
    rising = "t,flow\n300,1\n310,2\n320,3\n"
    assert refusal(rising).option == "columns"
    assert read(rising, time_column="t").time_kind == "elapsed"
    assert read(rising, columns={"T": "t"}).time_kind == "none"
    assert refusal("T,t\n0,310\n1,300\n2,320\n").option == "columns"


def test_the_explicit_table_wins_and_is_checked():
    assert_clean(read(table("time,flow,T"), columns={"T": "flow", "flow": "T"}))
    assert "Did you mean 'TI101'" in refusal(table("time,TI101,flow"), columns={"T": "TI102"}).cause
