"""Add to a journal."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import casadi
import numpy as np

from connectors import Reading
from rto.journal.records import Cycle, Run, Write
from rto.version import __version__


def library_versions() -> dict[str, str]:
    """Of the libraries whose arithmetic goes into a decision."""
    return {"plant-rto": __version__, "casadi": casadi.__version__, "numpy": np.__version__}


class JournalWriter:
    """Samples wait for the next commit. A cycle and its writes are on disk before anything is sent."""

    def __init__(self, connection: sqlite3.Connection, run: Run) -> None:
        self._connection = connection
        started = datetime.now(UTC).isoformat(timespec="seconds")
        self._run = self._insert(
            "runs",
            (
                None,
                started,
                run.source,
                run.method,
                run.mode,
                run.connector,
                run.seed,
                run.move_limit,
                json.dumps(run.application),
                json.dumps(library_versions()),
            ),
        )
        # A write that was in flight when the last run died may or may not have reached the plant.
        connection.execute(
            "UPDATE writes SET outcome = 'unknown', detail = 'the run ended before the read-back' "
            "WHERE outcome = 'pending'"
        )
        self._sample, self._cycle = (
            connection.execute(f"SELECT coalesce(max({key}), 0) FROM {key}s").fetchone()[0]
            for key in ("sample", "cycle")
        )
        self.commit()

    def add_sample(self, time: float, readings: Mapping[str, Reading]) -> None:
        # Counting here, not in SQLite, makes a second writer collide instead of interleave.
        self._sample += 1
        self._insert("samples", (self._sample, self._run, time))
        self._insert_all(
            "readings",
            [(self._sample, time, name, r.value, r.quality.value, r.time) for name, r in readings.items()],
        )

    def add_cycle(self, cycle: Cycle, writes: Mapping[str, Write], checkpoint: Mapping[str, Any]) -> None:
        self._cycle = number = self._cycle + 1
        self._insert(
            "cycles",
            (
                number,
                self._sample,
                cycle.time,
                cycle.action,
                cycle.status,
                cycle.reason,
                cycle.objective,
                cycle.predicted_gain,
                cycle.checksum,
            ),
        )
        details: dict[str, Mapping[str, Iterable[object]]] = {
            "setpoints": {name: (value, cycle.proposal.get(name)) for name, value in cycle.setpoints.items()},
            "measurements": cycle.measurements,
            "estimates": {name: (value,) for name, value in cycle.estimates.items()},
            "constraints": cycle.constraints,
            "writes": writes,
        }
        for table, rows in details.items():
            self._insert_all(table, [(number, name, *row) for name, row in rows.items()])
        self._connection.execute("DELETE FROM checkpoint")
        self._insert("checkpoint", (number, json.dumps(checkpoint)))
        self.commit()

    def complete_writes(self, writes: Mapping[str, Write]) -> None:
        """Record how the last cycle's writes turned out."""
        self._connection.executemany(
            "UPDATE writes SET readback = ?, outcome = ?, detail = ? WHERE cycle = ? AND name = ?",
            [
                (write.readback, write.outcome, write.detail, self._cycle, name)
                for name, write in writes.items()
            ],
        )
        self.commit()

    def commit(self) -> None:
        self._connection.commit()

    def _insert(self, table: str, row: tuple[object, ...]) -> int | None:
        return self._connection.execute(_insert_statement(table, len(row)), row).lastrowid

    def _insert_all(self, table: str, rows: list[tuple[object, ...]]) -> None:
        if rows:
            self._connection.executemany(_insert_statement(table, len(rows[0])), rows)


def _insert_statement(table: str, columns: int) -> str:
    return f"INSERT INTO {table} VALUES ({', '.join('?' * columns)})"
