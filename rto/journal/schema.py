"""The journal's tables, and how to open one. docs/journal.md describes the columns."""

import errno
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rto.errors import InputError, RtoError
from rto.records.checkpoint import CheckpointError

APPLICATION_ID = 0x50_52_54_4F  # "PRTO"
FORMAT_VERSION = 1

_SCHEMA = """
CREATE TABLE runs (
    run INTEGER PRIMARY KEY, started TEXT NOT NULL, source TEXT NOT NULL, method TEXT NOT NULL,
    mode TEXT NOT NULL, connector TEXT NOT NULL, seed INTEGER NOT NULL, move_limit INTEGER,
    application TEXT NOT NULL, versions TEXT NOT NULL
);
CREATE TABLE samples (
    sample INTEGER PRIMARY KEY, run INTEGER NOT NULL REFERENCES runs,
    time REAL NOT NULL, elapsed REAL NOT NULL
);
CREATE TABLE readings (
    sample INTEGER NOT NULL REFERENCES samples, time REAL NOT NULL, name TEXT NOT NULL,
    value REAL, quality TEXT NOT NULL, source_time REAL
);
CREATE TABLE cycles (
    cycle INTEGER PRIMARY KEY, run INTEGER NOT NULL REFERENCES runs, sample INTEGER NOT NULL UNIQUE,
    time REAL NOT NULL, action TEXT NOT NULL, status TEXT NOT NULL, reason TEXT NOT NULL, mode TEXT NOT NULL,
    checksum INTEGER NOT NULL, objective REAL, predicted_gain REAL
);
CREATE TABLE setpoints (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL,
    value REAL, proposed REAL, held INTEGER NOT NULL
);
CREATE TABLE measurements (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL,
    value REAL, std REAL, samples INTEGER NOT NULL
);
CREATE TABLE reconciled (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL,
    value REAL, std REAL, score REAL, status TEXT NOT NULL
);
CREATE TABLE estimates (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL, value REAL, std REAL, status TEXT NOT NULL
);
CREATE TABLE correlations (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL, other TEXT NOT NULL, value REAL
);
CREATE TABLE constraints (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL, kind TEXT NOT NULL,
    margin REAL, status TEXT NOT NULL, multiplier REAL
);
CREATE TABLE writes (
    cycle INTEGER NOT NULL REFERENCES cycles, name TEXT NOT NULL, time REAL NOT NULL, value REAL NOT NULL,
    readback REAL, outcome TEXT NOT NULL, detail TEXT NOT NULL
);
CREATE TABLE events (
    event INTEGER PRIMARY KEY, run INTEGER NOT NULL REFERENCES runs, recorded TEXT NOT NULL,
    time REAL NOT NULL, level TEXT NOT NULL, kind TEXT NOT NULL, message TEXT NOT NULL
);
CREATE TABLE checkpoints (
    checkpoint INTEGER PRIMARY KEY, run INTEGER NOT NULL REFERENCES runs, sample INTEGER NOT NULL,
    elapsed REAL NOT NULL, is_anchor INTEGER NOT NULL, state TEXT NOT NULL
);
"""
# A journal that lacks these gets them when it is opened: for good by a writer, temporarily by a reader.
_ADDED_TABLES = {
    "coordination": "cycle INTEGER PRIMARY KEY, rounds INTEGER NOT NULL, imbalance REAL",
    "prices": "cycle INTEGER NOT NULL, name TEXT NOT NULL, seller TEXT, buyer TEXT, price REAL",
    "states": "cycle INTEGER NOT NULL, name TEXT NOT NULL, value REAL, std REAL",
    "plans": "cycle INTEGER NOT NULL, name TEXT NOT NULL, start REAL, finish REAL, value REAL",
    "batches": "cycle INTEGER PRIMARY KEY, batch INTEGER NOT NULL, start REAL, trial INTEGER NOT NULL",
    "gains": "cycle INTEGER PRIMARY KEY, std REAL",
    "warm_start": "state INTEGER, time REAL, name TEXT, value REAL, std REAL, samples INTEGER, "
    "PRIMARY KEY (state, name)",
    "modelled": "cycle INTEGER NOT NULL, name TEXT NOT NULL, value REAL",
    "earnings": "cycle INTEGER PRIMARY KEY, gain REAL NOT NULL, total REAL NOT NULL, elapsed REAL NOT NULL",
    "approvals": "cycle INTEGER PRIMARY KEY, advice INTEGER NOT NULL",
    "objections": "cycle INTEGER PRIMARY KEY, code TEXT NOT NULL, message TEXT NOT NULL",
    "orders": "run INTEGER PRIMARY KEY, orders TEXT NOT NULL",
    "actions": "number INTEGER PRIMARY KEY, request TEXT, recorded TEXT, time REAL, action TEXT, name TEXT, "
    "value TEXT, note TEXT, origin TEXT, accepted INTEGER, message TEXT",
    "alarms": "alarm INTEGER PRIMARY KEY, time REAL, kind TEXT, message TEXT, cleared REAL",
    "resets": "samples INTEGER PRIMARY KEY, cycles INTEGER, events INTEGER, time REAL",
    "status": "status INTEGER PRIMARY KEY, posted REAL NOT NULL, state TEXT NOT NULL",
    "extremes": "stream TEXT, level INTEGER, block INTEGER, kind TEXT, name TEXT, side TEXT, time REAL, "
    "value REAL, PRIMARY KEY (stream, level, block, kind, name, side)",
}
_BY_CYCLE = ("setpoints", "measurements", "reconciled", "estimates", "correlations", "constraints", "writes")
_INDEXES = "".join(f"CREATE INDEX {table}_by_cycle ON {table} (cycle);" for table in _BY_CYCLE)
_DISK_FAULTS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def open_for_writing(path: Path | None, *, survives_power_loss: bool) -> sqlite3.Connection:
    """Open a journal, or make one. With no path it lives in memory. Any other file is left untouched.

    A commit always survives the death of the process.
    """
    with opening(path):
        connection = sqlite3.connect(":memory:" if path is None else path.resolve())
        try:
            if is_blank(connection):
                connection.executescript(
                    f"BEGIN; {_SCHEMA} {_INDEXES} PRAGMA application_id = {APPLICATION_ID}; "
                    f"PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
                )
            _check_format(connection, path)
            _add_missing_tables(connection, "main")
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute(f"PRAGMA synchronous = {'FULL' if survives_power_loss else 'NORMAL'}")
        except BaseException:
            connection.close()
            raise
        return connection


def open_for_reading(path: Path, *, may_be_blank: bool = False) -> sqlite3.Connection:
    """One consistent view of a journal, which a running service may still be adding to."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such journal. `rto run` prints where it keeps one.")
    with opening(path, "Check its permissions, and those of its folder."):
        # Not mode=ro, which would leave -wal and -shm files behind.
        connection = sqlite3.connect(f"{path.resolve().as_uri()}?mode=rw", uri=True)
        try:
            if not (may_be_blank and is_blank(connection)):
                _check_format(connection, path)
                _add_missing_tables(connection, "temp")
            connection.execute("PRAGMA query_only = ON")
            connection.execute("BEGIN")
        except BaseException:
            connection.close()
            raise
        return connection


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Open for reading, and close again. Any failure meanwhile raises RtoError."""
    with closing(open_for_reading(path)) as connection, reporting_failures(path):
        yield connection


def is_blank(connection: sqlite3.Connection) -> bool:
    """Whether it has no tables, as when a service was killed while making it."""
    return not connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]


@contextmanager
def reporting_failures(path: Path | None) -> Iterator[None]:
    """Turn a database failure in mid-job, or a checkpoint that cannot be read, into a message."""
    try:
        yield
    except CheckpointError as error:
        raise InputError(f"{path}: {error}") from None
    except sqlite3.Error as error:
        raise _failure(path, error) from error


def _failure(path: Path | None, error: Exception) -> RtoError:
    remedy = "Check that the disk has room and that the file is not damaged, and give the same command again."
    return RtoError(f"{path}: the journal failed ({error}). {remedy}")


@contextmanager
def opening(path: Path | None, remedy: str = "Choose a folder that you can write to.") -> Iterator[None]:
    """Turn a failure to open the journal, or a file beside it, into a message that ends with `remedy`."""
    try:
        yield
    except (OSError, sqlite3.OperationalError) as error:
        code = error.errno if isinstance(error, OSError) else error.sqlite_errorcode & 0xFF
        if code in ((errno.ENOSPC, errno.EFBIG) if isinstance(error, OSError) else _DISK_FAULTS):
            raise _failure(path, error) from None
        raise InputError(f"{path}: the journal cannot be opened ({error}). {remedy}") from None
    except sqlite3.DatabaseError as error:
        message = f"{path}: this is not a journal, or it is damaged ({error}). Check the path."
        raise InputError(message) from None


def _add_missing_tables(connection: sqlite3.Connection, where: str) -> None:
    present = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    script = ""
    for name, columns in _ADDED_TABLES.items():
        if name not in present:
            script += f"CREATE TABLE {where}.{name} ({columns}){' WITHOUT ROWID' * (name == 'extremes')};"
            script += f"CREATE INDEX {where}.{name}_by_cycle ON {name} (cycle);" * ("PRIMARY" not in columns)
    if script:
        connection.executescript(f"BEGIN; {script} COMMIT;")


def _check_format(connection: sqlite3.Connection, path: Path | None) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path}: this is not a plant-rto journal. Check the path.")
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    if version != FORMAT_VERSION:
        ours = f"this release reads format {FORMAT_VERSION}"
        raise InputError(f"{path}: the journal has format {version}, and {ours}. Upgrade plant-rto.")
