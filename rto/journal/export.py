"""Write a journal's tables as CSV, XLSX or Parquet, in which a user's text stays text."""

import csv
import itertools
import math
import re
import sqlite3
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from rto.errors import InputError, excerpt
from rto.journal.frames import QUERIES, columns_of
from rto.journal.schema import open_for_reading, reporting_failures

FORMATS = ("csv", "xlsx", "parquet")
Rows = Iterator[list[tuple[Any, ...]]]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_ROWS_AT_ONCE = 50_000
_ROWS_IN_A_SHEET, _LONGEST_CELL = 1_048_576, 32_767
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_MAKER = "plant-rto export"
_WHOLE_NUMBERS = {
    *("cycle", "run", "samples", "held", "batch", "trial", "rounds", "seed", "move_limit", "state"),
    "accepted",
}
_TEXTS = {
    *("action", "name", "outcome", "detail", "reason", "mode", "status", "recorded", "level", "kind"),
    *("message", "other", "seller", "buyer", "quality", "started", "source", "method", "connector"),
    *("versions", "argument", "note", "origin", "code"),
}


def export(
    path: Path, output: Path | None, kind: str | None, on_progress: Callable[[str], None]
) -> dict[str, Path]:
    """The file of each table. Only an earlier export is replaced, and only by a whole file."""
    suffix = "" if output is None else output.suffix.lower().removeprefix(".")
    kind = (kind or (suffix if suffix in FORMATS else "csv")).lower()
    if kind not in FORMATS:
        raise InputError(f"format: '{excerpt(kind)}' is not known. Give csv, xlsx or parquet.")
    output = output or path.parent / f"{path.stem}{'.' if kind == 'xlsx' else '-'}{kind}"
    if kind == "xlsx" and output.suffix.lower() != ".xlsx":
        output /= f"{path.stem}.xlsx"
    files = {table: output if kind == "xlsx" else output / f"{table}.{kind}" for table in QUERIES}
    with closing(open_for_reading(path)) as connection, reporting_failures(path):

        def read(table: str) -> tuple[list[str], Rows]:
            rows, count = connection.execute(QUERIES[table]), itertools.count(0, _ROWS_AT_ONCE)

            def more() -> list[tuple[Any, ...]]:
                on_progress(f"Exporting {table}, row {next(count):,}")
                return rows.fetchmany(_ROWS_AT_ONCE)

            return columns_of(rows), iter(more, [])

        try:
            for table, target in files.items():
                if target.exists() and not _is_an_export(target, kind, connection, table):
                    raise InputError(
                        f"{target}: exists, and is not an earlier export. Move it, or give another --output."
                    )
            files["runs"].parent.mkdir(parents=True, exist_ok=True)
            if kind == "xlsx":
                with _replacing(output) as draft:
                    _write_workbook(draft, read)
            for table, target in files.items() if kind != "xlsx" else ():
                with _replacing(target) as draft:
                    (_write_csv if kind == "csv" else _write_parquet)(draft, *read(table))
        except OSError as error:
            raise InputError(
                f"{output}: cannot be written ({error.strerror or error}). Give another --output."
            ) from None
    return files


def as_text(cell: object) -> object:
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
    columns = columns_of(connection.execute(f"{QUERIES[table]} LIMIT 0"))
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


def _write_csv(target: Path, columns: list[str], parts: Rows) -> None:
    # The byte-order mark is what tells Excel that a file is UTF-8.
    with target.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([as_text(cell) for cell in row] for rows in parts for row in rows)


def _write_parquet(target: Path, columns: list[str], parts: Rows) -> None:
    import pyarrow
    from pyarrow import parquet

    kinds = (
        "int64" if name in _WHOLE_NUMBERS else "string" if name in _TEXTS else "double" for name in columns
    )
    schema = pyarrow.schema(list(zip(columns, kinds, strict=True)))
    with parquet.ParquetWriter(target, schema) as writer:
        for rows in parts:
            writer.write_table(pyarrow.table([list(each) for each in zip(*rows, strict=True)], schema=schema))


def _write_workbook(target: Path, read: Callable[[str], tuple[list[str], Rows]]) -> None:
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
        if as_text(value) is not value:  # nor once someone has edited it
            text.quotePrefix = True
        return text

    book = Workbook(write_only=True)
    book.properties.creator = book.properties.lastModifiedBy = _MAKER
    for table in QUERIES:
        columns, parts = read(table)
        rows = itertools.chain.from_iterable(parts)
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
