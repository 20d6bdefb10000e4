"""A journal as plain tables: pandas frames, or CSV, XLSX or Parquet files in which text stays text."""

import csv
import itertools
import math
import re
import sqlite3
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rto.errors import InputError, excerpt, file_errors
from rto.journal.schema import reading

if TYPE_CHECKING:
    import pandas

_DETAILS = "SELECT cycle, time, {1} FROM {0} JOIN cycles USING (cycle) ORDER BY {0}.rowid"
_QUERIES = {
    "moves": """
        SELECT cycle, writes.time, action, name, setpoints.value AS previous, writes.value,
            readback, outcome, detail, reason
        FROM writes JOIN cycles USING (cycle) JOIN setpoints USING (cycle, name) ORDER BY writes.rowid""",
    "cycles": """
        SELECT cycle, run, time, mode, action, status, objective, predicted_gain, reason
        FROM cycles ORDER BY cycle""",
    "objections": _DETAILS.format("objections", "code, message"),
    "events": "SELECT run, recorded, time, level, kind, message FROM events ORDER BY event",
    "alarms": "SELECT time, cleared, kind, message FROM alarms ORDER BY alarm",
    "actions": """
        SELECT recorded, time, action, name, value AS argument, note, origin, accepted, message
        FROM actions ORDER BY number""",
    "setpoints": _DETAILS.format("setpoints", "name, value, proposed, held"),
    "measurements": _DETAILS.format("measurements", "name, value, std, samples"),
    "modelled": _DETAILS.format("modelled", "name, value"),
    "reconciled": _DETAILS.format("reconciled", "name, value, std, score, reconciled.status"),
    "estimates": _DETAILS.format("estimates", "name, value, std, estimates.status"),
    "correlations": _DETAILS.format("correlations", "name, other, value"),
    "constraints": _DETAILS.format("constraints", "name, kind, margin, constraints.status, multiplier"),
    "prices": _DETAILS.format("prices", "name, seller, buyer, price"),
    "states": _DETAILS.format("states", "name, value, std"),
    "plans": _DETAILS.format("plans", "name, start, finish, value"),
    "batches": _DETAILS.format("batches", "batch, start, trial, objective"),
    "coordination": _DETAILS.format("coordination", "rounds, imbalance"),
    "gains": _DETAILS.format("gains", "predicted_gain, std"),
    "earnings": _DETAILS.format("earnings", "gain, total"),
    "warm_start": "SELECT * FROM warm_start ORDER BY rowid",
    "readings": "SELECT time, name, value, quality, source_time FROM readings ORDER BY rowid",
    "runs": """
        SELECT run, started, source, method, mode, connector, seed, move_limit, versions
        FROM runs ORDER BY run""",
}
FORMATS = ("csv", "xlsx", "parquet")
Chunks = Iterator[list[tuple[Any, ...]]]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ROWS_AT_ONCE = 50_000
_ROWS_IN_A_SHEET, _LONGEST_CELL = 1_048_576, 32_767
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_MAKER = "plant-rto export"
_WHOLE_NUMBERS = {
    *("cycle", "run", "samples", "held", "batch", "trial", "rounds", "seed", "move_limit", "state"),
    "accepted",
}
_MAY_BE_EMPTY = (
    *("objective", "predicted_gain", "value", "proposed", "readback", "margin", "multiplier", "source_time"),
    "cleared",
)
_TEXTS = {
    *("action", "name", "outcome", "detail", "reason", "mode", "status", "recorded", "level", "kind"),
    *("message", "other", "seller", "buyer", "quality", "started", "source", "method", "connector"),
    *("versions", "argument", "note", "origin", "code"),
}


def read_journal(path: str | Path) -> "dict[str, pandas.DataFrame]":
    """Frames by name, such as moves, cycles, events and readings. docs/journal.md lists them all."""
    import pandas

    with reading(Path(path)) as connection:
        frames = {}
        for table, query in _QUERIES.items():
            rows = connection.execute(query)
            frame = pandas.DataFrame(rows.fetchall(), columns=_columns(rows))
            frames[table] = frame.astype({column: float for column in _MAY_BE_EMPTY if column in frame})
        return frames


def _columns(rows: sqlite3.Cursor) -> list[str]:
    return [column[0] for column in rows.description]


def export(
    path: Path, output: Path | None, kind: str | None, on_progress: Callable[[str], None]
) -> dict[str, Path]:
    """Returns the file of each table. Only an earlier export is replaced, and only by a whole file."""
    suffix = "" if output is None else output.suffix.lower().removeprefix(".")
    kind = (kind or (suffix if suffix in FORMATS else "csv")).lower()
    if kind not in FORMATS:
        raise InputError(f"format: '{excerpt(kind)}' is not known. Give csv, xlsx or parquet.")
    output = output or path.parent / f"{path.stem}{'.' if kind == 'xlsx' else '-'}{kind}"
    if kind == "xlsx" and output.suffix.lower() != ".xlsx":
        output /= f"{path.stem}.xlsx"
    files = {table: output if kind == "xlsx" else output / f"{table}.{kind}" for table in _QUERIES}
    with reading(path) as connection, file_errors(f"{output}: cannot be written", "Give another --output."):

        def read(table: str) -> tuple[list[str], Chunks]:
            rows, count = connection.execute(_QUERIES[table]), itertools.count(0, _ROWS_AT_ONCE)

            def more() -> list[tuple[Any, ...]]:
                on_progress(f"Exporting {table}, row {next(count):,}")
                return rows.fetchmany(_ROWS_AT_ONCE)

            return _columns(rows), iter(more, [])

        for table, target in files.items():
            if target.exists() and not _is_an_export(target, kind, connection, table):
                remedy = "Move it, or give another --output."
                raise InputError(f"{target}: exists, and is not an earlier export. {remedy}")
        files["runs"].parent.mkdir(parents=True, exist_ok=True)
        if kind == "xlsx":
            with _replacing(output) as draft:
                _write_workbook(draft, read)
        else:
            for table, target in files.items():
                with _replacing(target) as draft:
                    (_write_csv if kind == "csv" else _write_parquet)(draft, *read(table))
    return files


def escape_formula(cell: object) -> object:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell


@contextmanager
def _replacing(target: Path) -> Iterator[Path]:
    draft = target.with_name(f".{target.name}.part")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _is_an_export(target: Path, kind: str, connection: sqlite3.Connection, table: str) -> bool:
    """A workbook that a spreadsheet has saved since may hold someone's work."""
    columns = _columns(connection.execute(f"{_QUERIES[table]} LIMIT 0"))
    try:
        if kind == "csv":
            with target.open(encoding="utf-8-sig", errors="replace") as file:
                return file.readline(1000).strip() == ",".join(columns)
        if kind == "parquet":
            from pyarrow import parquet

            return bool(parquet.read_schema(target).names == columns)
        with zipfile.ZipFile(target) as book, book.open("docProps/core.xml") as part:
            return part.read(10_000).count(_MAKER.encode()) == 2
    except (OSError, ValueError, KeyError, zipfile.BadZipFile):
        return False


def _write_csv(target: Path, columns: list[str], chunks: Chunks) -> None:
    # The byte-order mark is what tells Excel that a file is UTF-8.
    with target.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([escape_formula(cell) for cell in row] for rows in chunks for row in rows)


def _write_parquet(target: Path, columns: list[str], chunks: Chunks) -> None:
    import pyarrow
    from pyarrow import parquet

    kinds = dict.fromkeys(_WHOLE_NUMBERS, "int64") | dict.fromkeys(_TEXTS, "string")
    schema = pyarrow.schema([(name, kinds.get(name, "double")) for name in columns])
    with parquet.ParquetWriter(target, schema) as writer:
        for rows in chunks:
            writer.write_table(pyarrow.table([list(each) for each in zip(*rows, strict=True)], schema=schema))


def _write_workbook(target: Path, read: Callable[[str], tuple[list[str], Chunks]]) -> None:
    """A table that is too long for a sheet goes on in the next."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    def cell(value: object) -> object:
        if isinstance(value, float) and not math.isfinite(value):
            value = str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", value)[:_LONGEST_CELL])
        text.data_type = "s"  # not a formula or an error, whatever it looks like
        if escape_formula(value) is not value:  # nor once someone has edited it
            text.quotePrefix = True
        return text

    book = Workbook(write_only=True)
    book.properties.creator = book.properties.lastModifiedBy = _MAKER
    for table in _QUERIES:
        columns, chunks = read(table)
        rows = itertools.chain.from_iterable(chunks)
        first = list(itertools.islice(rows, 1))
        for page in itertools.count(1):
            sheet = book.create_sheet(table if page == 1 else f"{table} {page}")
            sheet.freeze_panes = "A2"
            sheet.append(columns)
            for row in itertools.chain(first, itertools.islice(rows, _ROWS_IN_A_SHEET - 2)):
                sheet.append([cell(value) for value in row])
            if not (first := list(itertools.islice(rows, 1))):
                break
    book.save(target)
