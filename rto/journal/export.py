"""The journal as tables: pandas frames for Python, CSV files for everyone else."""

import csv
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from rto.errors import InputError
from rto.journal.schema import open_for_reading, reporting_failures

if TYPE_CHECKING:
    import pandas

_DETAILS = "SELECT cycle, time, name, {1} FROM {0} JOIN cycles USING (cycle) ORDER BY {0}.rowid"
_QUERIES = {
    "moves": """
        SELECT cycle, writes.time, action, name, setpoints.value AS previous, writes.value,
            readback, outcome, detail, reason
        FROM writes JOIN cycles USING (cycle) JOIN setpoints USING (cycle, name) ORDER BY writes.rowid""",
    "cycles": """
        SELECT cycle, run, time, mode, action, status, objective, predicted_gain, reason
        FROM cycles ORDER BY cycle""",
    "events": "SELECT run, recorded, time, level, kind, message FROM events ORDER BY event",
    "setpoints": _DETAILS.format("setpoints", "value, proposed, held"),
    "measurements": _DETAILS.format("measurements", "value, std, samples"),
    "reconciled": _DETAILS.format("reconciled", "value, std, score, reconciled.status"),
    "estimates": _DETAILS.format("estimates", "value, std, estimates.status"),
    "correlations": _DETAILS.format("correlations", "other, value"),
    "constraints": _DETAILS.format("constraints", "kind, margin, constraints.status, multiplier"),
    "prices": _DETAILS.format("prices", "seller, buyer, price"),
    "states": _DETAILS.format("states", "value, std"),
    "plans": _DETAILS.format("plans", "start, finish, value"),
    "batches": """
        SELECT cycle, time, batch, start, trial, objective
        FROM batches JOIN cycles USING (cycle) ORDER BY cycle""",
    "coordination": """
        SELECT cycle, time, rounds, imbalance FROM coordination JOIN cycles USING (cycle) ORDER BY cycle""",
    "readings": "SELECT time, name, value, quality, source_time FROM readings ORDER BY rowid",
    "runs": """
        SELECT run, started, source, method, mode, connector, seed, move_limit, versions
        FROM runs ORDER BY run""",
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MAY_BE_EMPTY = (
    "objective",
    "predicted_gain",
    "value",
    "proposed",
    "readback",
    "margin",
    "multiplier",
    "source_time",
)


def read_journal(path: str | Path) -> "dict[str, pandas.DataFrame]":
    """Frames by name, such as moves, cycles, events and readings. docs/journal.md lists them all."""
    import pandas

    with closing(open_for_reading(Path(path))) as connection, reporting_failures(Path(path)):
        frames = {}
        for table, query in _QUERIES.items():
            rows = connection.execute(query)
            frame = pandas.DataFrame(rows.fetchall(), columns=_columns(rows))
            frames[table] = frame.astype({column: float for column in _MAY_BE_EMPTY if column in frame})
        return frames


def export_csv(path: Path, folder: Path) -> dict[str, Path]:
    """Write one file for each table, and return their paths."""
    files = {table: folder / f"{table}.csv" for table in _QUERIES}
    with closing(open_for_reading(path)) as connection, reporting_failures(path):
        try:
            _refuse_to_replace_other_files(connection, files)
            folder.mkdir(parents=True, exist_ok=True)
            for table, target in files.items():
                rows = connection.execute(_QUERIES[table])
                # The byte-order mark is what tells Excel that a file is UTF-8.
                with target.open("w", encoding="utf-8-sig", newline="") as file:
                    writer = csv.writer(file)
                    writer.writerow(_columns(rows))
                    writer.writerows([as_text(cell) for cell in row] for row in rows)
        except OSError as error:
            raise InputError(
                f"{error.filename or folder}: cannot be written ({error.strerror}). "
                "Choose another folder with --output."
            ) from None
    return files


def _refuse_to_replace_other_files(connection: sqlite3.Connection, files: dict[str, Path]) -> None:
    for table, target in files.items():
        if target.is_file():
            header = ",".join(_columns(connection.execute(f"{_QUERIES[table]} LIMIT 0")))
            with target.open(encoding="utf-8-sig", errors="replace") as file:
                if file.readline(1000).strip() != header:
                    raise InputError(
                        f"{target}: exists, and is not an earlier export. "
                        "Move it, or choose another folder with --output."
                    )


def _columns(rows: sqlite3.Cursor) -> list[str]:
    return [column[0] for column in rows.description]


def as_text(cell: object) -> object:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
