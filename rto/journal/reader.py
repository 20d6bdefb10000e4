"""Read a journal back as records."""

import bisect
import itertools
import json
import math
import sqlite3
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from connectors import Quality, Reading
from rto.records.checkpoint import Checkpoint, migrated
from rto.records.cycle import (
    NOT_WRITTEN,
    Action,
    BatchMark,
    Coordination,
    Cycle,
    LimitStatus,
    Piece,
    StreamPrice,
)
from rto.records.measurement import Adjustment, Estimate, Level, PastState, Tracked
from rto.records.move import NEVER_ARRIVED, Objection, ObjectionCode, Write, WrittenMove
from rto.records.run import OperatorAction, Orders, Run

_Record = TypeVar("_Record")

_QUALITIES = {quality.value: quality for quality in Quality}


class Position(NamedTuple):
    sample: int
    time: float
    elapsed: float


class Sample(NamedTuple):
    number: int
    run: int
    time: float
    readings: dict[str, Reading]


class Reset(NamedTuple):
    """The plant's clock began again at `time`, after that many samples, cycles and events."""

    samples: int
    cycles: int
    events: int
    time: float


class JournalReader:
    """Runs, samples and cycles are numbered from 1. Times are seconds on the plant's clock."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection, self._query = connection, connection.execute

    def runs(self) -> dict[int, Run]:
        return {number: self.run(number) for (number,) in self._query("SELECT run FROM runs ORDER BY run")}

    def run(self, number: int) -> Run:
        application, source, method, mode, connector, seed, move_limit, orders = self._query(
            "SELECT application, source, method, mode, connector, seed, move_limit, orders "
            "FROM runs LEFT JOIN orders USING (run) WHERE run = ?",
            (number,),
        ).fetchone()
        rest = Orders(**from_json(orders or "{}")), self.versions(number).get("plant-rto", "")
        return Run(from_json(application), source, method, mode, connector, seed, move_limit, *rest)

    def versions(self, run: int) -> dict[str, str]:
        return from_json(self._query("SELECT versions FROM runs WHERE run = ?", (run,)).fetchone()[0])

    def warm_start(self) -> list[PastState]:
        rows = self._query("SELECT * FROM warm_start ORDER BY rowid")
        return [
            PastState(time, {name: Level(*level) for _, _, name, *level in group})
            for (_, time), group in itertools.groupby(rows, key=lambda row: row[:2])
        ]

    def latest_checkpoint(self) -> Checkpoint | None:
        return self._checkpoint("ORDER BY checkpoint DESC")

    def anchor(self) -> Checkpoint | None:
        """Where a replay must start, if retention has removed the first samples."""
        first = row_range(self.connection, "samples").start
        return None if first == 1 else self._checkpoint("WHERE sample >= ? ORDER BY checkpoint", first - 1)

    def samples(self, after: int) -> Iterator[Sample]:
        rows = self._query(
            "SELECT sample, run, samples.time, name, value, quality, source_time "
            "FROM readings CROSS JOIN samples USING (sample) "
            "WHERE readings.rowid >= ? ORDER BY readings.rowid",
            (first_row(self.connection, "readings", "sample", after + 1),),
        )
        for (number, run, time), group in itertools.groupby(rows, key=lambda row: row[:3]):
            readings = {}
            for _, _, _, name, value, quality, stamp in group:
                value = value if isinstance(value, float) else math.nan
                readings[name] = Reading(value, _QUALITIES.get(quality, Quality.BAD), stamp)
            yield Sample(number, run, time, readings)

    def last_sample(self) -> Position:
        row = self._query("SELECT sample, time, elapsed FROM samples ORDER BY sample DESC LIMIT 1").fetchone()
        return Position(*row) if row else Position(0, 0.0, 0.0)

    def beginning(self) -> float:
        """The time of the first sample, even if retention has removed it."""
        row = self._query("SELECT time FROM events ORDER BY event LIMIT 1").fetchone()
        first = self._query("SELECT time FROM samples WHERE sample = 1").fetchone()
        return float((first or row or (0.0,))[0])

    def last_reset(self) -> Reset:
        """The journal's beginning counts as one."""
        row = self._query("SELECT * FROM resets ORDER BY samples DESC LIMIT 1").fetchone()
        return Reset(*row) if row else Reset(0, 0, 0, self.beginning())

    def cycle_at(self, time: float) -> int | None:
        """The last decision by then."""
        return self._cycle_where("action != 'estimate' AND time <= ? ORDER BY cycle DESC", time)

    def objective_cycles_around(self, cycle: int) -> tuple[int | None, int | None]:
        """The last cycle with an objective up to that one, and the first after it."""
        before = self._cycle_where("objective IS NOT NULL AND cycle <= ? ORDER BY cycle DESC", cycle)
        after = self._cycle_where("objective IS NOT NULL AND cycle > ? ORDER BY cycle", cycle)
        return before, after

    def last_prediction(self, first: int, last: int) -> int | None:
        clauses = "predicted_gain IS NOT NULL AND cycle BETWEEN ? AND ? ORDER BY cycle DESC"
        return self._cycle_where(clauses, first, last)

    def run_of(self, cycle: int) -> int:
        return int(self._query("SELECT run FROM cycles WHERE cycle = ?", (cycle,)).fetchone()[0])

    def readings_of(self, cycle: int) -> dict[str, Reading]:
        """Empty if retention has removed them."""
        (number,) = self._query("SELECT sample FROM cycles WHERE cycle = ?", (cycle,)).fetchone()
        sample = next(self.samples(after=number - 1), None)
        return sample.readings if sample and sample.number == number else {}

    def changing_cycles(self) -> list[int]:
        """The numbers of the cycles whose writes reached the plant, or may have."""
        query = f"SELECT DISTINCT cycle FROM writes WHERE outcome NOT IN {NEVER_ARRIVED} ORDER BY cycle"
        return [number for (number,) in self._query(query)]

    def cycle_numbers(self, after: int) -> dict[int, int]:
        """The number of the cycle at each later sample that has one."""
        return dict(self._query("SELECT sample, cycle FROM cycles WHERE sample > ? ORDER BY 1", (after,)))

    def cycle(self, number: int) -> Cycle:
        *head, objective, gain = self._query(
            "SELECT time, action, status, reason, mode, checksum, objective, predicted_gain "
            "FROM cycles WHERE cycle = ?",
            (number,),
        ).fetchone()
        rows = partial(self._rows, cycle=number)
        cycle, setpoints = Cycle(*head), rows("setpoints")
        reason, _, objected = cycle.reason.partition(NOT_WRITTEN)
        code: ObjectionCode = next((code for code, _ in rows("objections")), "unrecorded")
        return replace(
            cycle,
            reason=reason,
            objection=Objection(code, objected.removesuffix(".")) if objected else None,
            setpoints={name: value for name, value, _, _ in setpoints},
            proposal={name: value for name, _, value, _ in setpoints if value is not None},
            held=tuple(name for name, _, _, held in setpoints if held),
            measurements=self._by_name("measurements", number, Level),
            reconciled=self._by_name("reconciled", number, Adjustment),
            estimates=self._by_name("estimates", number, Estimate),
            correlations={(name, other): value for name, other, value in rows("correlations")},
            constraints=self._by_name("constraints", number, LimitStatus),
            objective=objective,
            predicted_gain=gain,
            gain_std=next((std for (std,) in rows("gains")), None),
            coordination=self._coordination(number),
            states=self._by_name("states", number, Tracked),
            plan=tuple(Piece(*row) for row in rows("plans")),
            batch=next((BatchMark(n, start, bool(trial)) for n, start, trial in rows("batches")), None),
            modelled=self._by_name("modelled", number, lambda value: value),
            earning=next((gain for gain, *_ in rows("earnings")), None),
            approves=next((advice for (advice,) in rows("approvals")), None),
        )

    def last_cycle(self, other_than: Action) -> int | None:
        return self._cycle_where("action != ? ORDER BY cycle DESC", other_than)

    def last_change(self, up_to_sample: int) -> WrittenMove | None:
        row = self._query(
            "SELECT cycle FROM writes CROSS JOIN cycles USING (cycle) "
            "WHERE sample <= ? ORDER BY writes.cycle DESC LIMIT 1",
            (up_to_sample,),
        ).fetchone()
        return WrittenMove(row[0], self.cycle(row[0]).setpoints, self.writes(row[0])) if row else None

    def answer_to(self, request: str) -> OperatorAction | None:
        return next(iter(self._actions("request = ?", request)), None)

    def steady_cycles(self) -> tuple[Cycle, Cycle] | None:
        """The first and the last cycle with an objective: of a steady state, a plan or a batch."""
        first = self._cycle_where("objective IS NOT NULL ORDER BY cycle")
        last = self._cycle_where("objective IS NOT NULL ORDER BY cycle DESC")
        return None if first is None or last is None else (self.cycle(first), self.cycle(last))

    def latest_estimates(self) -> dict[str, Estimate]:
        return self._by_name("estimates", self.latest("estimates"), Estimate)

    def latest_states(self) -> dict[str, Tracked]:
        return self._by_name("states", self.latest("states"), Tracked)

    def latest(self, table: str) -> int:
        """The last cycle with rows in that table, or zero."""
        return int(self._query(f"SELECT coalesce(max(cycle), 0) FROM {table}").fetchone()[0])

    def batches(self) -> list[Cycle]:
        return [self.cycle(n) for (n,) in self._query("SELECT cycle FROM batches ORDER BY cycle").fetchall()]

    def latest_prices(self) -> tuple[StreamPrice, ...]:
        latest = self._coordination(self.latest("coordination"))
        return latest.prices if latest else ()

    def coordination_rounds(self) -> int:
        return int(self._query("SELECT coalesce(sum(rounds), 0) FROM coordination").fetchone()[0])

    def changes(self) -> Iterator[tuple[Cycle, dict[str, Write]]]:
        """Each change that reached the plant, or may have, with those of its writes that did."""
        for number in self.changing_cycles():
            arrived = {n: w for n, w in self.writes(number).items() if w.outcome not in NEVER_ARRIVED}
            yield self.cycle(number), arrived

    def writes(self, cycle: int) -> dict[str, Write]:
        return self._by_name("writes", cycle, Write)

    def _coordination(self, cycle: int) -> Coordination | None:
        for rounds, imbalance in self._rows("coordination", cycle):
            prices = tuple(StreamPrice(*row) for row in self._rows("prices", cycle))
            return Coordination(rounds, imbalance, prices)
        return None

    def _actions(self, clauses: str, *values: object) -> list[OperatorAction]:
        rows = self._query(f"SELECT {', '.join(OperatorAction._fields)} FROM actions WHERE {clauses}", values)
        return [OperatorAction(*row)._replace(accepted=bool(row[-2])) for row in rows]

    def _checkpoint(self, clauses: str, *values: int) -> Checkpoint | None:
        row = self._query(f"SELECT run, sample, state FROM checkpoints {clauses} LIMIT 1", values).fetchone()
        return Checkpoint(row[0], row[1], migrated(from_json(row[2]))) if row else None

    def _cycle_where(self, clauses: str, *values: float | str) -> int | None:
        row = self._query(f"SELECT cycle FROM cycles WHERE {clauses} LIMIT 1", values).fetchone()
        return row[0] if row else None

    def _by_name(self, table: str, cycle: int, record: Callable[..., _Record]) -> dict[str, _Record]:
        return {name: record(*rest) for name, *rest in self._rows(table, cycle)}

    def _rows(self, table: str, cycle: int) -> list[list[Any]]:
        """Those of one cycle, without its number."""
        rows = self._query(f"SELECT * FROM {table} WHERE cycle = ? ORDER BY rowid", (cycle,))
        return [rest for _, *rest in rows]


def from_json(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError) as error:
        raise sqlite3.DatabaseError(f"a stored record is not JSON: {error}") from None


def row_range(connection: sqlite3.Connection, table: str) -> range:
    """From the table's first rowid to its last."""
    # One query for both ends would read the whole table.
    (first,) = connection.execute(f"SELECT coalesce(min(rowid), 1) FROM {table}").fetchone()
    return range(first, last_row(connection, table) + 1)


def last_row(connection: sqlite3.Connection, table: str) -> int:
    """Its rowid, or zero."""
    return int(connection.execute(f"SELECT coalesce(max(rowid), 0) FROM {table}").fetchone()[0])


def first_row(
    connection: sqlite3.Connection, table: str, column: str, value: float, above: bool = False, after: int = 0
) -> int:
    """The first rowid beyond `after` whose `column` reaches `value`, or is `above` it. Else the next to come.

    It bisects on a column that rises with the rowid, because an index would double the size of the readings.
    """
    rows = row_range(connection, table)
    rows = rows[max(after + 1 - rows.start, 0) :]
    query = f"SELECT {column} FROM {table} WHERE rowid >= ? ORDER BY rowid"
    search = bisect.bisect_right if above else bisect.bisect_left
    return rows.start + search(rows, value, key=lambda row: connection.execute(query, (row,)).fetchone()[0])
