"""From a path to a history: bytes, cells, table, layout, series."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from connectors.history.builder import SeriesBuilder
from connectors.history.containers import load
from connectors.history.delimited import as_utf8, split
from connectors.history.grid import CellGrid
from connectors.history.header import find_table
from connectors.history.layouts import lay_out
from connectors.history.messages import HistoryError, NoTableError, Notes, Progress, listed, part_of, quoted
from connectors.history.names import VariableNames
from connectors.history.options import FileOptions
from connectors.history.parquet import read_parquet
from connectors.history.rows import broken_rows
from connectors.history.series import History, unique
from connectors.history.workbook import Workbook


def read(
    path: Path, wanted: Mapping[str, Sequence[str]], options: FileOptions, progress: Progress
) -> History:
    progress(0.0)
    names, notes = VariableNames(wanted, options.columns), Notes()
    kind, data = load(path)
    if kind in ("xlsx", "xls"):
        history = _from_workbook(Workbook(data, kind == "xlsx"), names, options, progress)
    else:
        if kind == "parquet":
            grid = read_parquet(data, part_of(progress, 0.0, 0.5))
        else:
            data = as_utf8(data, options.encoding, names.every(), notes)
            grid = split(data, options.separator_character, names.knows, notes, part_of(progress, 0.0, 0.5))
        del data
        history = _from_grid(grid, names, options, notes, part_of(progress, 0.5, 1.0))
    progress(1.0)
    return replace(history, series={name: history.series[name] for name in wanted if name in history.series})


@np.errstate(over="ignore", invalid="ignore")  # a cell may hold 1e308
def _from_grid(
    grid: CellGrid, names: VariableNames, options: FileOptions, notes: Notes, progress: Progress
) -> History:
    table = find_table(grid, names, options, notes)
    broken = broken_rows(table)
    layout = lay_out(table)
    return replace(
        SeriesBuilder(table, layout).history(broken, progress),
        assumed=unique(notes.assumed),
        dropped=unique(notes.dropped),
        warnings=unique(notes.warnings),
        unmatched=unique(layout.unmatched),
    )


def _from_workbook(book: Workbook, names: VariableNames, options: FileOptions, progress: Progress) -> History:
    """The one sheet that holds the data. Covers, lists of tags and summaries are passed over."""
    sheets = book.sheets(options.sheet)
    found: dict[str, History] = {}
    failures = []  # with the length of each sheet
    for index, sheet in enumerate(sheets):
        share = part_of(progress, index / len(sheets), (index + 1) / len(sheets))
        try:
            grid = book.grid(sheet, part_of(share, 0.0, 0.9))
            found[sheet] = _from_grid(grid, names, options, Notes(), part_of(share, 0.9, 1.0))
        except HistoryError as error:
            error.place = ", ".join(filter(None, (f"sheet {quoted(sheet)}", error.place)))
            if not isinstance(error, NoTableError):
                if len(sheets) > 1:
                    error.remedy += " If the data are on another sheet, set sheet in [history]."
                raise
            failures.append((len(grid), error))
    if not sheets:
        raise NoTableError("The workbook has no sheet.")
    if not found:
        raise max(failures, key=lambda failure: failure[0])[1]
    timed = {sheet: each for sheet, each in found.items() if each.time_kind != "none"}
    longest = max(found, key=lambda sheet: found[sheet].rows_read)
    candidates = timed if longest in timed else found
    for sheet, history in candidates.items():
        if all(other is history or set(other.series) < set(history.series) for other in candidates.values()):
            others = listed(name for name in sheets if name != sheet)
            note = f"Sheet {quoted(sheet)} was read, and not {others}."
            return replace(history, assumed=(note, *history.assumed)) if others else history
    remedy = "Set sheet in [history] to one of them."
    raise HistoryError(f"The sheets {listed(candidates)} all hold data.", remedy, "sheet")
