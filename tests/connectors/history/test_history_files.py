"""Containers, encodings and the shape of a table: an ordinary file reads like a clean one."""

import bz2
import codecs
import gzip
import io
import lzma
import subprocess
import sys
import unicodedata
import zipfile
from contextlib import suppress
from datetime import time, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from history_files import (
    FLOW,
    MOMENTS,
    NAN,
    ROWS,
    TIMES,
    WANTED,
    T,
    assert_clean,
    assert_series,
    column,
    read,
    refusal,
    says,
    table,
    workbook,
)
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from connectors.history import FileOptions, HistoryError, containers, delimited, read_history

CLEAN = table()
LINES = CLEAN.splitlines(keepends=True)
HEADER = ["time", "T", "flow"]


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


ORDINARY = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "nul padding": CLEAN + "\0" * 4000,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: table("time,T (°C),flow").encode(name) for name in ("cp1252", "mac-roman", "cp850")},
    "gzip": gzip.compress(CLEAN.encode()),
    **{f"bzip2 -{level}": bz2.compress(CLEAN.encode(), level) for level in (1, 9)},
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(export=CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": table("# time   T  flow", " {0:%Y-%m-%dT%H:%M}   {1}  {2}"),
    "spaces, date apart": table("date time T flow", "{0} {1} {2}"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": table(row='{0},"{1}","{2}"').replace(".", ","),
    "sep line": "sep=~\n" + CLEAN.replace(",", "~"),
    "all quoted": table('"time","T","flow"', '"{0}","{1}","{2}"'),
    "space before quotes": table('"time", "T", "flow"', '"{0}", "{1}", "{2:,}"'),
    "excel's guard": table(row='="{0}",="{1}",{2}'),
    "stray quote": table('time,6" valve,T,flow,note', '{0},1,{1},{2},"a, b"'),
    "titles": 'Plant report, unit 3\n"Exported",2024-02-01 08:00\nInterval,60\nTags,T,flow\n\n' + CLEAN,
    "list of tags": "Tag,Unit,Low,High\nT,degC,0,500\nflow,kg/h,0,2000\n\n" + CLEAN,
    "comments": "# by hand\n"
    + "".join(LINES[:2])
    + "# pump swapped, 2, 3\n"
    + "".join(LINES[2:])
    + "End of report\n",
    "totals": CLEAN + "Total,351.25,3900.75\nAverage,117.08,1300.25\n",
    "blank rows and columns": ",,,,\n" + table(",time,,T,flow,", ",{0},,{1},{2},\n") + ",,,,\n",
    "trailing separator in rows only": table(row="{0},{1},{2},"),
    "note beside the table": CLEAN.replace("1300.5", "1300.5,,checked"),
    "index column": table(",time,T,flow", "{0.minute},{0},{1},{2}"),
    "repeated header": "".join(LINES[:2] + LINES[:1] + LINES[2:]),
    "joined with byte order marks": b"".join(
        codecs.BOM_UTF8 + (LINES[0] + line).encode() for line in LINES[1:]
    ),
    "newest first": "".join(LINES[:1] + LINES[:0:-1]),
    "unsorted": "".join(LINES[i] for i in (0, 2, 1, 3)),
    "time last": table("flow,T,time", "{2},{1},{0}"),
    "nameless time": table(",T,flow"),
    "date and time": table("Date,Time,T,flow", "{0:%d/%m/%Y},{0:%I:%M %p},{1},{2}"),
    "time and date apart": table("Time,T,flow,Date", "{0:%H:%M},{1},{2},{0:%m/%d/%Y}"),
    "epoch under an unknown heading": "timestamp_utc,T,flow\n"
    + "".join(f"{t:.0f},{a},{b}\n" for t, a, b in zip(TIMES, T, FLOW, strict=True)),
    "calendar": table("Year,Month,Day,Hour,Minute,T,flow", "2024,1,13,14,{0.minute},{1},{2}"),
    "another date": table("time,T,Last calibrated,flow", "{0},{1},2023-05-01,{2}"),
    "description and units": table("time,T,flow\n,Reactor,Feed\n,°C,kg/h"),
    "groups above": table(",Reactor,\ntime,T,flow"),
    "time named in another row": table(",T,flow\nTimestamp,Value,Value"),
    "limits below the names": table("time,T,flow\nLow,0,0\nHigh,500,2000"),
    "value suffix": table("time,T - Value,flow.Value"),
    "other case and spacing": table(" TIME , t , F low "),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_like_the_clean_one(name):
    assert_clean(read(ORDINARY[name]))


@pytest.mark.parametrize(
    "header",
    [
        "time,T (°C),flow [kg/h]",
        "time,T in °C,flow / kg/h",
        "time,T,flow\n,°C,kg/h",
        "time,T,flow\nUnit,[°C],[kg/h]",
    ],
)
def test_units(header):
    assert [series.unit for series in read(table(header)).series.values()] == ["°C", "kg/h"]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Température", "cp1252"), ("Давление", "cp1251"), ("温度", "cp932")]
)
def test_an_old_encoding_is_known_by_the_names_it_spells(name, encoding):
    history = read(table(f"time,{name},x").encode(encoding), {unicodedata.normalize("NFD", name): ()})
    assert [list(series.values) for series in history.series.values()] == [T]
    assert says(history.assumed, encoding)


def test_options_override_each_guess():
    content = ("T,flow\n1,2\n" + table("when~a~b", "{0}~{1}~{2}")).encode("cp500")
    columns = {"T": "a", "flow": "column 3"}
    assert_clean(
        read(content, encoding="cp500", separator="~", header_row=3, time_column="when", columns=columns)
    )


def test_a_table_without_time_has_a_steady_state_in_each_row():
    history = read(",T,flow\n0,1,10\n1,,20\n\n2,Bad,Bad\n3,4,40\nTotal,5,70\n")
    assert (history.time_kind, history.rows_read, history.rows_dropped) == ("none", 4, 1)
    assert_series(history.series["T"], [1, 2, 3, 4], [1, NAN, NAN, 4])


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("case,T\nusual,2\nmin,1\nmax,5\n", [2, 1, 5]),
        ("T,flow\nBad Input,Bad Input\n2,3\n", [NAN, 2]),
        ("T\nON\nOFF\n", [1, 0]),
    ],
)
def test_steady_states_that_look_like_totals_or_headers(content, values):
    np.testing.assert_array_equal(read(content).series["T"].values, values)


def test_a_total_without_a_label():
    assert list(read("T,flow\n1,10\n2,20\n4,40\n7,70\n").series["T"].values) == [1, 2, 4]


def test_one_column_of_decimal_commas():
    assert list(read("T\n1,5\n2,25\n").series["T"].values) == [1.5, 2.25]


def test_a_cut_off_last_row_is_dropped():
    history = read(CLEAN + "2024-01-13 14:03:00,35")
    assert_series(history.series["T"], TIMES, T)
    assert (history.rows_read, history.rows_dropped) == (4, 1)
    assert says(history.warnings, "line 5", "cut short")


def test_a_cut_off_last_number_is_dropped():
    assert list(read(column(*["350.25"] * 12, "35").strip()).series["T"].values) == [350.25] * 12


def test_a_short_row_lacks_its_last_cells_and_a_long_one_is_dropped():
    history = read("t,T,flow\n0,1,10\n1,2\n2,3,5,30\n3,4,40\n")
    assert_series(history.series["T"], [0, 1, 3], [1, 2, 4])
    assert_series(history.series["flow"], [0, 3], [10, 40])
    assert says(history.dropped, "line 4")


def test_rows_are_whole_across_blocks_and_lines_are_counted_through_quotes(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 7)
    history = read('t,T\n0,1\n1,"Error:\nsaid ""no"",\n2,5"\n2,3\nlater,4\n')
    assert_series(history.series["T"], [0, 1, 2], [1, NAN, 3])
    assert says(history.dropped, "'later'", "line 7")
    assert says(history.dropped, r'Error:\nsaid "no"')


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_many_blocks_of_which_some_are_ragged_or_padded(end, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 200)
    lines = ["t;T", *(f"{second};{second},5" for second in range(400)), ""]
    lines[150] += ";;a note"
    lines[300] = " 299 ;\u00a0299,5"
    assert_series(read(end.join(lines)).series["T"], range(400), np.arange(400) + 0.5)


REFUSED = {
    "empty": (b"", "empty", ""),
    "blank lines": ("\n" * 300_000 + "x", "No rows of data", ""),
    "header only": (LINES[0], "No rows of data", ""),
    "no header": ("".join(LINES[1:]), "No row names", "columns"),
    "binary": (bytes(range(256)) * 4, "not text", "encoding"),
    "web page": ("<html><table>", "web page", ""),
    "unquoted decimal commas": (CLEAN.replace(".", ","), "5 cells", "separator"),
    "second table": (CLEAN + table("time,flow,T"), "second table", ""),
    "second table of other tags": (CLEAN + table("time,level,speed"), "second table", ""),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "damaged", ""),
    "two files in a zip": (zipped(a=CLEAN, b=CLEAN), "'a', 'b'", ""),
    "broken xls": (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged", ""),
    "broken parquet": (b"PAR1" + bytes(600), "damaged", ""),
    "long cell": (CLEAN + "x" * 40_000, "longer than", "separator"),
    "too many columns": (CLEAN + "," * 20_000, "16,384 columns", ""),
    "no good value": (column("Bad", "Bad"), "No usable value", ""),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_their_cause(name):
    content, cause, option = REFUSED[name]
    error = refusal(content)
    assert cause in error.cause
    assert (error.option, error.path) == (option, "export.csv")


def test_a_missing_file():
    assert "cannot be read" in refusal(Path("absent.csv")).cause


@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda data: zipped(a=data), lambda data: zipped(**{"[Content_Types].xml": data})]
)
def test_a_file_that_unpacks_too_far(pack, monkeypatch):
    monkeypatch.setattr(containers, "FREE_EXPANSION", 1000)
    assert "unpacked size" in refusal(pack(bytes(1_000_000))).cause


def test_text_in_messages_is_short_and_harmless():
    message = str(refusal(table("time,\x1b[2J" + "x" * 5000 + ",b")))
    assert r"\x1b[2J" in message
    assert len(message) < 400


@pytest.mark.parametrize(
    "option",
    [
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"separator": ";;"},
        {"decimal": ";"},
        {"header_row": 0},
        {"layout": "tall"},
        {"time_unit": "weeks"},
        {"date_order": "ydm"},
        {"timezone": "Europe"},
        {"timezone": "../x"},
        {"quality": "pi"},
        {"missing": (NAN,)},
        {"states": {"ON": "1"}},
        {"columns": {"T": ""}},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(HistoryError) as caught:
        FileOptions(**option)
    assert [caught.value.option] == list(option)


@pytest.mark.parametrize("epoch", [None, CALENDAR_MAC_1904])
def test_a_workbook_whatever_its_name_and_date_system(epoch):
    sheets = {
        "Cover": [["Report"]],
        "Tags": [["Tag", "Low"], ["T", 0]],
        "Data": [["Unit 3"], [], HEADER, *ROWS],
    }
    history = read(workbook(epoch, **sheets).rename("book.csv"))
    assert_clean(history)
    assert says(history.assumed, "Sheet 'Data'")


def test_serials_without_a_date_format_in_a_workbook_of_1904():
    days = [seconds / 86400 + 24107 for seconds in TIMES]
    assert_clean(read(workbook(CALENDAR_MAC_1904, Data=[HEADER, *zip(days, T, FLOW, strict=True)])))


def test_a_workbook_with_dates_and_times_apart_and_numbers_as_text():
    rows = [[moment.date(), moment.time(), str(t).replace(".", ","), flow] for moment, t, flow in ROWS]
    assert_clean(read(workbook(Data=[["Date", *HEADER], *rows])))


def test_durations_in_a_workbook():
    history = read(workbook(Data=[["time", "T"], [time(23, 0), 1], [timedelta(hours=30, seconds=1), 2]]))
    assert_series(history.series["T"], [82_800, 108_001], [1, 2])


def test_rival_sheets():
    path = workbook(January=[HEADER, [MOMENTS[0], 1, 2]], February=[HEADER, *ROWS])
    assert refusal(path).option == "sheet"
    assert "'January', 'February'" in refusal(path, sheet="March").remedy
    assert_clean(read(path, sheet="february"))
    assert_clean(read(path, sheet=2))


def test_errors_in_a_workbook_are_bad_samples():
    history = read(workbook(Data=[["t", "T"], [0, 1], [1, "#N/A"], [2, "=B2"], [3, None], [4, 5]]))
    assert_series(history.series["T"], [0, 1, 2, 4], [1, NAN, NAN, 5])
    assert says(history.dropped, "#N/A")


@pytest.mark.parametrize("rows", [[[0, "=1+1"], [1, "=2+2"]], [["=0", 1], ["=A2+1", 2]]])
def test_formulas_that_were_never_calculated(rows):
    assert "formulas without" in refusal(workbook(Data=[["t", "T"], *rows])).cause


def test_a_far_cell_is_refused_before_it_takes_the_memory():
    assert "past the limit" in refusal(workbook(Data=[HEADER, *ROWS, *[[]] * 9000, {"XFD": 1}])).cause


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_parquet_with_an_index_of_times(zone):
    index = pd.DatetimeIndex(MOMENTS)
    frame = pd.DataFrame({"T": T, "flow": [str(each) for each in FLOW], "list": [[1]] * 3})
    frame.set_index(index.tz_localize("UTC").tz_convert(zone) if zone else index).to_parquet("export.dat")
    assert_clean(read(Path("export.dat"), timezone=zone and "Europe/Berlin"))


def test_long_parquet_with_categories_and_durations():
    columns = {
        "tag": pd.Categorical(["T", "x", "T"]),
        "time": pd.to_timedelta([0, 0, 90], "s"),
        "value": [1, 2, 3],
    }
    pd.DataFrame(columns).to_parquet("export.parquet")
    history = read(Path("export.parquet"))
    assert_series(history.series["T"], [0, 90], [1, 3])
    assert (history.time_kind, history.unmatched) == ("elapsed", ("x",))


def test_progress_rises_to_one(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 20)
    Path("export.csv").write_text(CLEAN)
    shares = []
    read_history(Path("export.csv"), WANTED, progress=shares.append)
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 1)
    assert np.diff(shares).max() < 0.4


def test_importing_loads_no_heavy_library():
    code = "import sys, connectors.history; sys.exit(bool({'pandas', 'pyarrow'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.integers(0, len(CLEAN)), st.sampled_from([*'",;\n\t -.:/eT9é', "1e999", "Bad", ""])),
        max_size=6,
    )
)
@pytest.mark.slow
def test_a_mangled_file_is_read_in_order_or_refused(edits):
    text = CLEAN
    for place, insert in edits:
        text = text[:place] + insert + text[place + 1 :]
    with suppress(HistoryError):
        for series in read(text).series.values():
            assert (np.diff(series.times) > 0).all()
            assert not np.isinf(series.values).any()
