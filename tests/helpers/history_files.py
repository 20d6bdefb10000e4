"""Historian files written on the spot, all of the same three samples unless a test says otherwise."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from connectors.history import FileOptions, HistoryError, read_history

WANTED = {"T": (), "flow": ()}
MOMENTS = [datetime(2024, 1, 13, 14, minute) for minute in range(3)]
TIMES = [moment.replace(tzinfo=UTC).timestamp() for moment in MOMENTS]
T = [350.5, -2.25, 3.0]
FLOW = [1200.25, 1300.5, 1400.0]
ROWS = list(zip(MOMENTS, T, FLOW, strict=True))
NAN = float("nan")


def utc(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


def table(header="time,T,flow", row="{0},{1},{2}"):
    """`row` is a format of the time, T and the flow."""
    return "".join(f"{line}\n" for line in [header, *(row.format(*cells) for cells in ROWS)])


def long_table(header, row, tags=("T", "flow")):
    """`row` is a format of the time, the tag and the value."""
    lines = [row.format(time, *pair) for time, *values in ROWS for pair in zip(tags, values, strict=True)]
    return "".join(f"{line}\n" for line in [header, *lines])


def column(*cells, separator=";"):
    """A file of T alone, one sample a second."""
    return f"t{separator}T\n" + "".join(f"{second}{separator}{cell}\n" for second, cell in enumerate(cells))


def stamped(*cells, heading="time"):
    """A file in which T counts the rows."""
    return f"{heading};T\n" + "".join(f"{cell};{row}\n" for row, cell in enumerate(cells))


def workbook(epoch=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return Path("book.xlsx")


def read(content, wanted=WANTED, **options):
    if not isinstance(content, Path):
        Path("export.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        content = Path("export.csv")
    return read_history(content, wanted, FileOptions(**options))


def refusal(content, wanted=WANTED, **options):
    with pytest.raises(HistoryError) as caught:
        read(content, wanted, **options)
    assert caught.value.option in caught.value.remedy
    return caught.value


def assert_series(series, times, values):
    np.testing.assert_allclose(series.times, times, rtol=0, atol=1e-4)
    np.testing.assert_array_equal(series.values, values)


def assert_clean(history, rows=3):
    assert_series(history.series["T"], TIMES, T)
    assert_series(history.series["flow"], TIMES, FLOW)
    assert (history.time_kind, history.rows_read, history.rows_dropped) == ("dates", rows, 0)
    assert history.warnings == ()


def says(notes, *parts):
    return any(all(part in note for part in parts) for note in notes)
