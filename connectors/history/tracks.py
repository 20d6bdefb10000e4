"""The form that every layout is brought to: tracks of values that share a column of time."""

from dataclasses import dataclass
from typing import Literal

from connectors.history.grid import Column
from connectors.history.series import Flags, Indices
from connectors.history.time_columns import TimeSource


@dataclass(frozen=True, eq=False)
class Track:
    """One variable's cells, and which of them have a bad quality."""

    variable: str
    label: str
    unit: str
    column: Column
    doubtful: Flags | None


@dataclass(frozen=True, eq=False)
class Bundle:
    """Tracks with the same times. In a long table they have only some `rows`."""

    source: TimeSource | None
    tracks: list[Track]
    rows: Indices | None = None


@dataclass(frozen=True, eq=False)
class FileLayout:
    """`bookkeeping` marks the rows that a logger wrote about itself."""

    kind: Literal["wide", "long", "paired"]
    bundles: list[Bundle]
    unmatched: list[str]
    bookkeeping: Flags | None = None
