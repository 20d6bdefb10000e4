"""The journal as plain tables."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from rto.journal.schema import open_for_reading, reporting_failures

if TYPE_CHECKING:
    import pandas

_DETAILS = "SELECT cycle, time, name, {1} FROM {0} JOIN cycles USING (cycle) ORDER BY {0}.rowid"
QUERIES = {
    "moves": """
        SELECT cycle, writes.time, action, name, setpoints.value AS previous, writes.value,
            readback, outcome, detail, reason
        FROM writes JOIN cycles USING (cycle) JOIN setpoints USING (cycle, name) ORDER BY writes.rowid""",
    "cycles": """
        SELECT cycle, run, time, mode, action, status, objective, predicted_gain, reason
        FROM cycles ORDER BY cycle""",
    "objections": """
        SELECT cycle, time, code, message FROM objections JOIN cycles USING (cycle) ORDER BY cycle""",
    "events": "SELECT run, recorded, time, level, kind, message FROM events ORDER BY event",
    "alarms": "SELECT time, cleared, kind, message FROM alarms ORDER BY alarm",
    "actions": """
        SELECT recorded, time, action, name, value AS argument, note, origin, accepted, message
        FROM actions ORDER BY number""",
    "setpoints": _DETAILS.format("setpoints", "value, proposed, held"),
    "measurements": _DETAILS.format("measurements", "value, std, samples"),
    "modelled": _DETAILS.format("modelled", "value"),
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
    "gains": "SELECT cycle, time, predicted_gain, std FROM gains JOIN cycles USING (cycle) ORDER BY cycle",
    "earnings": "SELECT cycle, time, gain, total FROM earnings JOIN cycles USING (cycle) ORDER BY cycle",
    "warm_start": "SELECT * FROM warm_start ORDER BY rowid",
    "readings": "SELECT time, name, value, quality, source_time FROM readings ORDER BY rowid",
    "runs": """
        SELECT run, started, source, method, mode, connector, seed, move_limit, versions
        FROM runs ORDER BY run""",
}
_MAY_BE_EMPTY = (
    "objective",
    "predicted_gain",
    "value",
    "proposed",
    "readback",
    "margin",
    "multiplier",
    "source_time",
    "cleared",
)


def read_journal(path: str | Path) -> "dict[str, pandas.DataFrame]":
    """Frames by name, such as moves, cycles, events and readings. docs/journal.md lists them all."""
    import pandas

    with closing(open_for_reading(Path(path))) as connection, reporting_failures(Path(path)):
        frames = {}
        for table, query in QUERIES.items():
            rows = connection.execute(query)
            frame = pandas.DataFrame(rows.fetchall(), columns=columns_of(rows))
            frames[table] = frame.astype({column: float for column in _MAY_BE_EMPTY if column in frame})
        return frames


def columns_of(rows: sqlite3.Cursor) -> list[str]:
    return [column[0] for column in rows.description]
