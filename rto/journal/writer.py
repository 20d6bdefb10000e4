"""Add to a journal."""

import json
import sqlite3
import time as wall
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import casadi
import numpy as np

from connectors import Reading
from rto.journal.extremes import CYCLES, SAMPLES, ExtremesWriter
from rto.journal.reader import JournalReader, Reset, last_row
from rto.journal.retention import Retention
from rto.records.checkpoint import VERSION
from rto.records.cycle import Cycle
from rto.records.measurement import PastState
from rto.records.move import Objection, Write
from rto.records.run import Event, OperatorAction, Orders, Run, Status
from rto.version import __version__

_SIGN_OF_LIFE_EVERY = 5.0  # seconds
_RESET = 0.1  # a clock that goes back by this share of the record has restarted. Less hardly blurs a trend


@cache
def library_versions() -> dict[str, str]:
    """Of the libraries whose arithmetic goes into a decision."""
    libraries = {"casadi": casadi.__version__, "numpy": np.__version__, "scipy": version("scipy")}
    return {"plant-rto": __version__, **libraries}


def utc_now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class JournalWriter:
    """Samples and events wait for the next commit. A cycle and its writes are on disk before any is sent."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._retention = Retention(connection)
        reader = JournalReader(connection)
        self._run, self._cycle = last_row(connection, "runs"), last_row(connection, "cycles")
        self._sample, self._time, self._elapsed = reader.last_sample()
        self._clock_start = reader.last_reset().time
        earnings = connection.execute("SELECT total, elapsed FROM earnings ORDER BY cycle DESC LIMIT 1")
        self._earned: tuple[float, float] | None = earnings.fetchone()
        self._posted: tuple[Status | None, float] = None, 0.0
        self._sample_extremes = ExtremesWriter(connection, SAMPLES)
        self._cycle_extremes = ExtremesWriter(connection, CYCLES)

    def start_run(self, run: Run, checkpoint: Mapping[str, Any], keep_samples: float | None) -> None:
        """Samples are kept for `keep_samples` seconds of running time, or with None for good."""
        self._run += 1
        self._retention.keep = keep_samples
        settings = run.source, run.method, run.mode, run.connector, run.seed, run.move_limit
        as_json = json.dumps(run.application), json.dumps(library_versions())
        self._insert("runs", (self._run, utc_now(), *settings, *as_json))
        if run.orders != Orders():
            self._insert("orders", (self._run, run.orders.model_dump_json()))
        self._store_checkpoint(checkpoint)

    def add_past(self, states: Iterable[PastState]) -> None:
        for number, (time, levels) in enumerate(states, 1):
            self._insert_all("warm_start", [(number, time, name, *level) for name, level in levels.items()])

    def add_sample(self, time: float, elapsed: float, readings: Mapping[str, Reading]) -> None:
        """`time` is on the plant's clock, and `elapsed` is the journal's running time, both in seconds."""
        if self._sample and self._time - time > _RESET * abs(self._time - self._clock_start):
            self._note_reset(time)
        if not self._sample:
            self._clock_start = time
        self._time = time
        # Counting here, not in SQLite, makes a writer that evaded the lock collide instead of interleave.
        self._sample, self._elapsed = self._sample + 1, elapsed
        self._insert("samples", (self._sample, self._run, time, elapsed))
        rows = [(self._sample, time, name, r.value, r.quality.value, r.time) for name, r in readings.items()]
        self._insert_all("readings", rows)

    def add_cycle(self, cycle: Cycle, writes: Mapping[str, Write], checkpoint: Mapping[str, Any]) -> int:
        """The cycle of the last sample. Commits, and returns the cycle's number."""
        self._cycle = number = self._cycle + 1
        decision = cycle.action, cycle.status, cycle.full_reason, cycle.mode
        figures = cycle.checksum, cycle.objective, cycle.predicted_gain
        self._insert("cycles", (number, self._run, self._sample, cycle.time, *decision, *figures))
        setpoints = {n: (v, cycle.proposal.get(n), n in cycle.held) for n, v in cycle.setpoints.items()}
        by_name: dict[str, Mapping[str, Iterable[object]]] = {
            "setpoints": setpoints,
            "measurements": cycle.measurements,
            "reconciled": cycle.reconciled,
            "estimates": cycle.estimates,
            "constraints": cycle.constraints,
            "states": cycle.states,
            "writes": writes,
        }
        for table, rows in by_name.items():
            self._insert_all(table, [(number, name, *row) for name, row in rows.items()])
        self._insert_all("correlations", [(number, *pair, r) for pair, r in cycle.correlations.items()])
        self._insert_all("plans", [(number, *piece) for piece in cycle.plan])
        self._insert_all("modelled", [(number, *pair) for pair in cycle.modelled.items()])
        if cycle.earning is not None:
            self._add_earning(cycle.earning)
        if cycle.approves is not None:
            self._insert("approvals", (number, cycle.approves))
        if cycle.objection:
            self.add_objection(number, cycle.objection)
        if cycle.gain_std is not None:
            self._insert("gains", (number, cycle.gain_std))
        if cycle.batch:
            self._insert("batches", (number, *cycle.batch))
        if coordination := cycle.coordination:
            self._insert("coordination", (number, coordination.rounds, coordination.imbalance))
            self._insert_all("prices", [(number, *price) for price in coordination.prices])
        self._store_checkpoint(checkpoint)
        self._store_extremes()  # before its samples can be pruned
        self._retention.prune(self._sample, self._elapsed)
        self._connection.commit()
        return number

    def add_objection(self, cycle: int, objection: Objection) -> None:
        self._insert("objections", (cycle, *objection))

    def update_writes(self, cycle: int, writes: Mapping[str, Write]) -> None:
        self._connection.executemany(
            "UPDATE writes SET time = ?, readback = ?, outcome = ?, detail = ? WHERE cycle = ? AND name = ?",
            [(w.time, w.readback, w.outcome, w.detail, cycle, name) for name, w in writes.items()],
        )

    def add_event(self, event: Event) -> None:
        self._insert("events", (None, self._run, utc_now(), *event))

    def add_action(self, request: str, action: OperatorAction) -> None:
        self._insert("actions", (None, request, utc_now(), *action))

    def raise_alarm(self, event: Event) -> int:
        """Returns its number."""
        return self._insert("alarms", (None, event.time, event.kind, event.message, None)).lastrowid or 0

    def clear_alarm(self, number: int, time: float) -> None:
        self._connection.execute("UPDATE alarms SET cleared = ? WHERE alarm = ?", (time, number))

    def clear_all_alarms(self, time: float) -> None:
        """A service that starts raises afresh those whose cause is still there."""
        self._connection.execute("UPDATE alarms SET cleared = ? WHERE cleared IS NULL", (time,))

    def post(self, status: Status) -> None:
        """For the console. An unchanged status is stored only now and then, since each commit is a flush."""
        if status != self._posted[0] or wall.monotonic() >= self._posted[1] + _SIGN_OF_LIFE_EVERY:
            self._posted = status, wall.monotonic()
            row = wall.time(), status.model_dump_json()
            self._connection.execute("REPLACE INTO status VALUES (1, ?, ?)", row)

    def commit(self) -> None:
        self._store_extremes()
        self._connection.commit()

    def _store_extremes(self) -> None:
        self._sample_extremes.catch_up(self._sample)
        self._cycle_extremes.catch_up(self._cycle)

    def _note_reset(self, time: float) -> None:
        """The plant's clock has gone far back, as a served simulator's does when it restarts."""
        self._insert("resets", Reset(self._sample, self._cycle, last_row(self._connection, "events"), time))
        self._clock_start = time

    def _add_earning(self, gain: float) -> None:
        """The plant has stood at this steady state's set points since the one before."""
        total, since = self._earned or (0.0, self._elapsed)
        self._earned = total + gain * (self._elapsed - since), self._elapsed
        self._insert("earnings", (self._cycle, gain, *self._earned))

    def _store_checkpoint(self, checkpoint: Mapping[str, Any]) -> None:
        self._connection.execute(
            "DELETE FROM checkpoints "
            "WHERE checkpoint = (SELECT max(checkpoint) FROM checkpoints) AND NOT is_anchor"
        )
        is_anchor = self._retention.wants_anchor(self._elapsed)
        state = json.dumps({"version": VERSION, **checkpoint})
        self._insert("checkpoints", (None, self._run, self._sample, self._elapsed, is_anchor, state))

    def _insert(self, table: str, row: tuple[object, ...]) -> sqlite3.Cursor:
        return self._connection.execute(_insert_statement(table, len(row)), row)

    def _insert_all(self, table: str, rows: Sequence[tuple[object, ...]]) -> None:
        if rows:
            self._connection.executemany(_insert_statement(table, len(rows[0])), rows)


@cache
def _insert_statement(table: str, columns: int) -> str:
    return f"INSERT INTO {table} VALUES ({', '.join('?' * columns)})"
