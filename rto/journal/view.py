"""A journal as it was at one time, for the console. A long record hardly slows its queries."""

import sqlite3
from typing import Any

from rto.journal.reader import JournalReader, Sample, first_row, from_json, row_range
from rto.records.run import OperatorAction, Status

Row = dict[str, Any]


class JournalView(JournalReader):
    """`at` is in seconds on the plant's clock, and refers to the record since the clock's last `reset`.

    Without `at`, or with one past the end, the view `is_current`.
    """

    def __init__(self, connection: sqlite3.Connection, at: float | None = None) -> None:
        super().__init__(connection)
        self.reset, end = self.last_reset(), self.last_sample().time
        self.is_current = at is None or at >= end
        self.time = end if at is None or self.is_current else at
        self._last = {table: self._count_by(table, None) for table in ("samples", "cycles", "events")}
        self.decisions = self._last["cycles"]
        query = "SELECT run FROM events WHERE event <= ? ORDER BY event DESC"
        self.run_number: int = (self._query(query, (self._last["events"],)).fetchone() or (1,))[0]

    def numbers(self, table: str, start: float | None, end: float | None) -> range:
        """Of the samples or the cycles from `start` to `end`."""
        first = 1 + (getattr(self.reset, table) if start is None else self._count_by(table, start - 1e-6))
        return range(first, min(self._count_by(table, end), self._last[table]) + 1)

    def newest_sample(self) -> Sample | None:
        sample = next(self.samples(after=self._last["samples"] - 1), None)
        return sample if sample and sample.number == self._last["samples"] else None

    def latest(self, table: str) -> int:
        query = f"SELECT coalesce(max(cycle), 0) FROM {table} WHERE cycle <= ?"
        return int(self._query(query, (self.decisions,)).fetchone()[0])

    def changing_cycles(self) -> list[int]:
        return [number for number in super().changing_cycles() if number <= self.decisions]

    def posted_status(self) -> tuple[float, Status] | None:
        """The Unix time at which a service last posted its status, and that status."""
        row = self._query("SELECT posted, state FROM status").fetchone()
        return None if row is None else (row[0], Status(**from_json(row[1])))

    def earnings(self) -> tuple[float, float] | None:
        """The gain added up over time, and the seconds that this covers."""
        query = "SELECT total, elapsed FROM earnings WHERE cycle <= ? ORDER BY cycle"
        first, last = (self._query(f"{query} {way}", (self.decisions,)).fetchone() for way in ("", "DESC"))
        return None if last is None else (last[0], last[1] - first[1])

    def alarms(self, *, only_active: bool) -> list[Row]:
        now = 9e999 if self.is_current else self.time
        active = "AND (cleared IS NULL OR cleared > :now)" if only_active else ""
        return self._records(
            "SELECT time, kind, message, CASE WHEN cleared <= :now THEN cleared END AS cleared FROM alarms "
            f"WHERE time <= :now {active} ORDER BY alarm DESC",
            now=now,
        )

    def events(self, before: int | None, limit: int) -> list[Row]:
        """Newest first, as are the actions."""
        return self._records(
            "SELECT event, time, level, kind, message FROM events WHERE event <= :last "
            "ORDER BY event DESC LIMIT :limit",
            last=min(self._last["events"], 2**62 if before is None else before - 1),
            limit=limit,
        )

    def actions(self, limit: int) -> list[OperatorAction]:
        return self._actions("? OR time <= ? ORDER BY number DESC LIMIT ?", self.is_current, self.time, limit)

    def revisions(self) -> list[tuple[float, dict[str, Any]]]:
        """The application's tables at first and after each change, with the time from which they held."""
        rows = self._query(
            "SELECT run, application FROM runs AS later WHERE run <= ? "
            "AND application IS NOT (SELECT application FROM runs WHERE run = later.run - 1) ORDER BY run",
            (self.run_number,),
        )
        return [(self._start_of(run), from_json(application)) for run, application in rows.fetchall()]

    def path_cycles(self, limit: int) -> list[int]:
        """The cycles with an objective on each side of the last `limit` changes, and the last one of all."""
        around = [self.objective_cycles_around(number) for number in self.changing_cycles()[-limit:]]
        last = self._cycle_where("objective IS NOT NULL ORDER BY cycle DESC")
        return sorted({number for pair in (*around, (last,)) for number in pair if number})

    def advice_statistics(self) -> tuple[int, float | None]:
        """How often a move was advised in advisory mode, and the mean gain that was predicted."""
        advice = "cycles WHERE action = 'advise' AND mode = 'advisory'"
        count, gain = self._query(f"SELECT count(*), avg(predicted_gain) FROM {advice}").fetchone()
        return count, gain

    def limit_statistics(self) -> dict[str, Row]:
        """By constraint, how it was kept over the whole run. This query does slow down on a long record."""
        rows = self._records(
            "SELECT name, count(*) AS evaluated, sum(status = 'violated') AS violated, min(margin) AS least "
            "FROM constraints WHERE kind = 'constraint' AND margin IS NOT NULL GROUP BY name"
        )
        return {row["name"]: row for row in rows}

    def _cycle_where(self, clauses: str, *values: float | str) -> int | None:
        return super()._cycle_where(f"cycle <= ? AND {clauses}", self.decisions, *values)

    def _count_by(self, table: str, time: float | None) -> int:
        """How many rows it had by that time, or by the view's, with those that retention has removed."""
        kept = row_range(self.connection, table)
        if time is None and self.is_current:
            return kept.stop - 1
        time, earlier = self.time if time is None else time, getattr(self.reset, table)
        count = first_row(self.connection, table, "time", time, above=True, after=earlier) - 1
        if table == "samples" and 0 < count < kept.start:
            query = "SELECT coalesce(max(sample), 0) FROM cycles WHERE cycle = ?"
            return int(self._query(query, (self._count_by("cycles", time),)).fetchone()[0])
        return count

    def _start_of(self, run: int) -> float:
        if (event := first_row(self.connection, "events", "run", run)) <= self.reset.events:
            return self.reset.time
        return float((self._query("SELECT time FROM events WHERE event = ?", (event,)).fetchone() or (0,))[0])

    def _records(self, query: str, **values: object) -> list[Row]:
        rows = self._query(query, values)
        names = [column[0] for column in rows.description]
        return [dict(zip(names, row, strict=True)) for row in rows]
