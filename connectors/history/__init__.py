"""Historian exports and spreadsheets, read into one series for each variable.

Start at `reading`, which runs the stages in order. docs/history-files.md gives the rules that they follow.

    bytes      containers
    cells      delimited, workbook or parquet, each of which gives a `grid.CellGrid`
    table      header finds the headings, and rows the rows that hold no data
    layout     layouts says which cells belong to which variable, with names, time_columns and quality
    series     builder, with numbers for the values, and times, dates and zones for the times
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from connectors.history.messages import HistoryError, Notes
from connectors.history.options import FileOptions
from connectors.history.series import History, Series, joined

__all__ = ["FileOptions", "History", "HistoryError", "Notes", "Series", "joined", "read_history"]

_DETECT = FileOptions()


def read_history(
    path: Path,
    wanted: Mapping[str, Sequence[str]],
    options: FileOptions = _DETECT,
    progress: Callable[[float], None] | None = None,
) -> History:
    """A series for each variable that the file holds, in the file's own units. Raises HistoryError.

    `wanted` maps each variable to its other names. `progress` is told the share done, from 0 to 1.
    """
    from connectors.history.reading import read  # pyarrow is slow to import

    try:
        return read(Path(path), wanted, options, progress or (lambda share: None))
    except HistoryError as error:
        error.path = str(path)
        raise
