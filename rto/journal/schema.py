"""The journal's tables, and how to open one. docs/journal.md describes the columns."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rto.errors import InputError, RtoError

APPLICATION_ID = 0x50_52_54_4F  # "PRTO"
FORMAT_VERSION = 1

_SCHEMA = """
CREATE TABLE runs (
    run INTEGER PRIMARY KEY, started TEXT NOT NULL, source TEXT NOT NULL, method TEXT NOT NULL,
    mode TEXT NOT NULL, connector TEXT NOT NULL, seed INTEGER NOT NULL, move_limit INTEGER,
    application TEXT NOT NULL, versions TEXT NOT NULL
);
CREATE TABLE samples (sample INTEGER PRIMARY KEY, run INTEGER NOT NULL REFERENCES runs, time REAL NOT NULL);
CREATE TABLE readings (
    sample INTEGER NOT NULL REFERENCES samples, time REAL NOT NULL, name TEXT NOT NULL,
    value REAL, quality TEXT NOT NULL, source_time REAL
);
CREATE TABLE cycles (
    cycle INTEGER PRIMARY KEY, sample INTEGER NOT NULL UNIQUE REFERENCES samples, time REAL NOT NULL,
    action TEXT NOT NULL, status TEXT NOT NULL, reason TEXT NOT NULL,
    objective REAL, predicted_gain REAL, checksum INTEGER NOT NULL
);
CREATE TABLE setpoints (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL, value REAL, proposed REAL
);
CREATE TABLE measurements (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL,
    value REAL, std REAL, samples INTEGER NOT NULL
);
CREATE TABLE estimates (cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL, value REAL);
CREATE TABLE constraints (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL, kind TEXT NOT NULL,
    margin REAL, status TEXT NOT NULL, multiplier REAL
);
CREATE TABLE writes (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL, time REAL NOT NULL, value REAL NOT NULL,
    readback REAL, outcome TEXT NOT NULL, detail TEXT NOT NULL
);
CREATE TABLE checkpoint (cycle INTEGER NOT NULL REFERENCES cycles, state TEXT NOT NULL);
CREATE INDEX setpoints_by_cycle ON setpoints (cycle);
CREATE INDEX measurements_by_cycle ON measurements (cycle);
CREATE INDEX estimates_by_cycle ON estimates (cycle);
CREATE INDEX constraints_by_cycle ON constraints (cycle);
CREATE INDEX writes_by_cycle ON writes (cycle);
"""


def open_for_writing(path: Path | None) -> sqlite3.Connection:
    """Open a journal, or make one. With no path it lives in memory. Any other file is left untouched."""
    with _opening(path, "Choose a folder that you can write to."):
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(":memory:" if path is None else path.resolve())
        try:
            if connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
                connection.executescript(
                    f"BEGIN; {_SCHEMA} PRAGMA application_id = {APPLICATION_ID}; "
                    f"PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
                )
            _check_format(connection, path)
            connection.execute("PRAGMA journal_mode = WAL")
        except BaseException:
            connection.close()
            raise
        return connection


def open_for_reading(path: Path) -> sqlite3.Connection:
    """One consistent view of a journal, which a running service may still be adding to."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such journal. `rto run` prints where it keeps one.")
    with _opening(path, "Check its permissions, and those of its folder."):
        # Not mode=ro, which would leave -wal and -shm files behind.
        connection = sqlite3.connect(f"{path.resolve().as_uri()}?mode=rw", uri=True)
        try:
            connection.execute("PRAGMA query_only = ON")
            connection.execute("BEGIN")
            _check_format(connection, path)
        except BaseException:
            connection.close()
            raise
        return connection


@contextmanager
def reporting_failures(path: Path | None) -> Iterator[None]:
    """Turn a database failure in mid-job into a message."""
    try:
        yield
    except sqlite3.Error as error:
        raise RtoError(
            f"{path}: the journal failed ({error}). Check that the disk has room, "
            "that no other run uses the file, and that it is not damaged."
        ) from error


@contextmanager
def _opening(path: Path | None, remedy: str) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        raise InputError(f"{path}: the journal cannot be opened ({error}). {remedy}") from None
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"{path}: this is not a journal, or it is damaged ({error}). Check the path."
        ) from None


def _check_format(connection: sqlite3.Connection, path: Path | None) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: this is not a plant-rto journal. Check the path.")
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: the journal has format {version}, "
            f"and this release reads format {FORMAT_VERSION}. Upgrade plant-rto."
        )
