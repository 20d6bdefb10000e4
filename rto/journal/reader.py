"""Read a journal back as records."""

import itertools
import json
import math
import sqlite3
from collections.abc import Iterator
from typing import Any

from connectors import Quality, Reading
from rto.estimation.signals import Level
from rto.journal.records import Cycle, LimitStatus, Run, Sample, Write

_QUALITIES = {quality.value: quality for quality in Quality}


class JournalReader:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._query = connection.execute

    def runs(self) -> dict[int, Run]:
        rows = self._query(
            "SELECT run, application, source, method, mode, connector, seed, move_limit "
            "FROM runs ORDER BY run"
        )
        return {number: Run(_from_json(application), *rest) for number, application, *rest in rows}

    def versions(self, run: int) -> dict[str, str]:
        return _from_json(self._query("SELECT versions FROM runs WHERE run = ?", (run,)).fetchone()[0])

    def checkpoint(self) -> dict[str, Any] | None:
        row = self._query("SELECT state FROM checkpoint").fetchone()
        return _from_json(row[0]) if row else None

    def samples(self, run: int) -> Iterator[Sample]:
        rows = self._query(
            "SELECT sample, samples.time, name, value, quality, source_time "
            "FROM readings CROSS JOIN samples USING (sample) "
            "WHERE run = ? ORDER BY readings.rowid",
            (run,),
        )
        for (number, time), group in itertools.groupby(rows, key=lambda row: row[:2]):
            readings = {
                name: Reading(
                    value if isinstance(value, float) else math.nan,
                    _QUALITIES.get(quality, Quality.BAD),
                    stamp,
                )
                for _, _, name, value, quality, stamp in group
            }
            yield Sample(number, time, readings)

    def sample_count(self) -> int:
        return int(self._query("SELECT count(*) FROM samples").fetchone()[0])

    def running_time(self) -> float:
        """Plant time from the first sample to the last of each run, added up."""
        spans = self._query("SELECT max(time) - min(time) FROM samples GROUP BY run")
        return float(sum(span for (span,) in spans))

    def last_time(self) -> float | None:
        row = self._query("SELECT time FROM samples ORDER BY sample DESC LIMIT 1").fetchone()
        return row[0] if row else None

    def cycle_numbers(self) -> dict[int, int]:
        """The number of the cycle at each sample that has one."""
        return dict(self._query("SELECT sample, cycle FROM cycles ORDER BY cycle").fetchall())

    def cycle(self, number: int) -> Cycle:
        time, action, status, reason, checksum, objective, gain = self._query(
            "SELECT time, action, status, reason, checksum, objective, predicted_gain "
            "FROM cycles WHERE cycle = ?",
            (number,),
        ).fetchone()
        setpoints = self._details("setpoints", number)
        return Cycle(
            time,
            action,
            status,
            reason,
            checksum,
            setpoints={name: value for name, (value, _) in setpoints.items()},
            proposal={name: value for name, (_, value) in setpoints.items() if value is not None},
            measurements={name: Level(*row) for name, row in self._details("measurements", number).items()},
            estimates={name: value for name, (value,) in self._details("estimates", number).items()},
            constraints={
                name: LimitStatus(*row) for name, row in self._details("constraints", number).items()
            },
            objective=objective,
            predicted_gain=gain,
        )

    def steady_cycles(self) -> tuple[Cycle, Cycle] | None:
        """The first and the last cycle that judged a steady state."""
        first, last = self._query(
            "SELECT min(cycle), max(cycle) FROM cycles WHERE objective IS NOT NULL"
        ).fetchone()
        return None if first is None else (self.cycle(first), self.cycle(last))

    def latest_estimates(self) -> dict[str, float]:
        return dict(
            self._query("SELECT name, value FROM estimates WHERE cycle = (SELECT max(cycle) FROM estimates)")
        )

    def changes(self) -> Iterator[tuple[Cycle, dict[str, Write]]]:
        """Each change that reached the plant, or may have, with its writes."""
        for (number,) in self._query(
            "SELECT DISTINCT cycle FROM writes WHERE outcome != 'refused' ORDER BY cycle"
        ).fetchall():
            yield self.cycle(number), self.writes(number)

    def writes(self, cycle: int) -> dict[str, Write]:
        return {name: Write(*row) for name, row in self._details("writes", cycle).items()}

    def _details(self, table: str, cycle: int) -> dict[str, list[Any]]:
        rows = self._query(f"SELECT * FROM {table} WHERE cycle = ? ORDER BY rowid", (cycle,))
        return {name: rest for _, name, *rest in rows}


def _from_json(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError) as error:
        raise sqlite3.DatabaseError(f"a stored record is not JSON: {error}") from None
