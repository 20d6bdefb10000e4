"""Trends of any length at one cost: the least and the greatest value in ever longer blocks of the record.

Block b of level k holds the samples, or the cycles, after the first b * size * 2^k. A spike is the extreme of
one block on every level, so it is never thinned away.
"""

import math
import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from rto.journal.reader import first_row, row_range

Series = tuple[str, str]  # its kind and its name
Points = dict[float, float]  # values by time

MOST_BLOCKS = 200  # in a trend, apart from its ragged ends. Each gives up to two points
BAND = 2  # standard deviations on each side of an estimate
_SIDES = ("min", "max")
# A backlog, as in a journal from an earlier release, goes a little at a time so that it holds up no cycle.
_CATCH_UP_BLOCKS = 2


class Stream(NamedTuple):
    """`rows` selects number, time, kind, name and value, from :first to before :end."""

    table: str
    size: int
    rows: str


def _of_cycles(kind: str, table: str, value: str = "value", name: str = "name", only: str = "1") -> str:
    source = table if table == "cycles" else f"{table} CROSS JOIN cycles USING (cycle)"
    return (
        f"SELECT cycle AS number, time, '{kind}' AS kind, {name} AS name, {value} AS value FROM {source} "
        f"WHERE {table}.cycle >= :first AND {table}.cycle < :end AND {only}"
    )


SAMPLES = Stream(
    "samples",
    64,
    "SELECT sample AS number, time, 'reading' AS kind, name, value FROM readings "
    "WHERE rowid >= :first AND rowid < :end AND quality IN ('good', 'forced')",
)
_CYCLE_SERIES = [
    _of_cycles("objective", "cycles", "objective", name="''"),
    _of_cycles("gain", "earnings", "gain", name="''"),
    _of_cycles("model", "modelled"),
    _of_cycles("estimator", "states"),
    _of_cycles("margin", "constraints", "margin", only="constraints.kind = 'constraint'"),
    _of_cycles("estimate", "estimates"),
    _of_cycles("low", "estimates", f"value - {BAND} * std"),
    _of_cycles("high", "estimates", f"value + {BAND} * std"),
    _of_cycles("price", "prices", "price", name="name || coalesce(' to ' || nullif(buyer, ''), '')"),
]
CYCLES = Stream("cycles", 16, " UNION ALL ".join(_CYCLE_SERIES))


class ExtremesWriter:
    """Stores the extremes of each block once it is complete."""

    def __init__(self, connection: sqlite3.Connection, stream: Stream) -> None:
        self._connection, self._stream = connection, stream
        kept = row_range(connection, stream.table)
        self._next = max(_blocks_stored(connection, stream), (kept.start - 1) // stream.size)
        self._count = kept.stop - 1

    def catch_up(self, count: int) -> None:
        """`count` is the number of the last sample, or cycle."""
        size, before, self._count = self._stream.size, self._count, count
        if count == before:
            return
        for _ in range(min(count // size - self._next, (count - before) // size + _CATCH_UP_BLOCKS)):
            self._add(self._next)
            self._next += 1

    def _add(self, block: int) -> None:
        connection, stream = self._connection, self._stream
        values: dict[str, Any] = _bounds(connection, stream, block * stream.size, (block + 1) * stream.size)
        rows, level = f"({stream.rows}) WHERE abs(value) < 9e999", 0
        while True:
            for side in _SIDES:  # SQLite takes the other columns from the row that holds the extreme
                connection.execute(
                    "REPLACE INTO extremes SELECT :stream, :level, :block, kind, name, :side, time, "
                    f"{side}(value) FROM {rows} GROUP BY kind, name",
                    values | {"stream": stream.table, "level": level, "block": block, "side": side},
                )
            if block % 2 == 0:
                return
            level, block = level + 1, block // 2
            rows = (
                "extremes WHERE stream = :stream AND level = :level - 1 AND block IN (2*:block, 2*:block + 1)"
            )


def thinned(
    connection: sqlite3.Connection, stream: Stream, numbers: range, names: Collection[str]
) -> dict[Series, Points]:
    """Every series of those names over those samples or cycles, with about 2 * MOST_BLOCKS points each."""
    found: dict[Series, Points] = defaultdict(dict)
    if numbers:
        for kind, name, time, value in _TrendQuery(connection, stream, names).over(numbers):
            found[kind, name][time] = value
    return found


class _TrendQuery:
    """Its ranges count from zero, and leave out their end."""

    def __init__(self, connection: sqlite3.Connection, stream: Stream, names: Collection[str]) -> None:
        self._connection, self._stream = connection, stream
        self._names = {f"name{index}": name for index, name in enumerate(names)}
        self._is_wanted = f"name IN ({', '.join(f':{key}' for key in self._names)})"

    def over(self, numbers: range) -> Iterator[tuple[str, str, float, float]]:
        start, end, size = numbers.start - 1, numbers.stop - 1, self._stream.size
        width = math.ceil(len(numbers) / MOST_BLOCKS)
        low, high = math.ceil(start / size), min(end // size, _blocks_stored(self._connection, self._stream))
        yield from self._raw(start, start + 1, 1)
        yield from self._raw(end - 1, end, 1)
        is_pruned = numbers.start < row_range(self._connection, self._stream.table).start
        if low >= high or (3 * width <= size and not is_pruned):
            yield from self._raw(start, end, width)
            return
        yield from self._raw(start, low * size, width)
        yield from self._raw(high * size, end, width)
        # Blocks of the level `top` cover the middle, and ever shorter ones what is left at each end.
        top = max(math.ceil(math.log2(width / size)), 0)
        for level in range(top):
            if low % 2 and low < high:
                yield from self._stored(level, low, low + 1)
            if high % 2 and low < high:
                yield from self._stored(level, high - 1, high)
            low, high = (low + 1) // 2, high // 2
        yield from self._stored(top, low, high)

    def _raw(self, start: int, end: int, width: int) -> Iterator[Any]:
        values = _bounds(self._connection, self._stream, start, end) | self._names
        for side in _SIDES if width > 1 else _SIDES[:1]:
            yield from self._connection.execute(
                f"SELECT kind, name, time, {side}(value) FROM ({self._stream.rows}) "
                f"WHERE abs(value) < 9e999 AND {self._is_wanted} GROUP BY number / {width}, kind, name",
                values,
            )

    def _stored(self, level: int, first: int, end: int) -> sqlite3.Cursor:
        return self._connection.execute(
            "SELECT kind, name, time, value FROM extremes WHERE stream = :stream AND level = :level "
            f"AND block >= :first AND block < :end AND {self._is_wanted}",
            {"stream": self._stream.table, "level": level, "first": first, "end": end} | self._names,
        )


def _bounds(connection: sqlite3.Connection, stream: Stream, start: int, end: int) -> dict[str, Any]:
    if stream is SAMPLES:
        first, end = (first_row(connection, "readings", "sample", count + 1) for count in (start, end))
        return {"first": first, "end": end}
    return {"first": start + 1, "end": end + 1}


def _blocks_stored(connection: sqlite3.Connection, stream: Stream) -> int:
    query = "SELECT coalesce(max(block) + 1, 0) FROM extremes WHERE stream = ? AND level = 0"
    return int(connection.execute(query, (stream.table,)).fetchone()[0])
