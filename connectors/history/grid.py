"""Cells as a file holds them, before anything is known of their meaning."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.arrays import Array, booleans, has_content
from connectors.history.messages import too_large
from connectors.history.series import Flags, Indices

MOST_COLUMNS = 16_384
MOST_CELLS = 500_000_000
SAMPLE_SIZE = 60


def check_size(rows: int, columns: int, most_cells: int = MOST_CELLS) -> None:
    if columns > MOST_COLUMNS:
        raise too_large(f"A row of {columns:,} cells", f"{MOST_COLUMNS:,} columns")
    if rows * columns > most_cells:
        raise too_large(f"A table of {rows:,} rows and {columns:,} columns", f"{most_cells:,} cells")


def _evenly_spaced(count: int) -> Indices:
    return np.unique(np.linspace(0, count - 1, min(count, SAMPLE_SIZE)).astype(np.intp))


@dataclass(frozen=True, eq=False)
class Column:
    """Workbooks and Parquet store `numbers` as such, and those cells have no text.

    `clock` is set if the numbers are the seconds of a stored time type.
    """

    text: Array
    numbers: Array | None = None
    clock: Literal["", "local", "utc", "elapsed"] = ""

    def __len__(self) -> int:
        return len(self.text)

    def __getitem__(self, rows: slice | Indices) -> Self:
        def cut(array: Array) -> Array:
            return array[rows] if isinstance(rows, slice) else array.take(rows)

        return replace(self, text=cut(self.text), numbers=None if self.numbers is None else cut(self.numbers))

    @cached_property
    def filled(self) -> Flags:
        has_text = has_content(self.text)
        return has_text if self.numbers is None else has_text | booleans(self.numbers.is_valid())

    @cached_property
    def sample(self) -> Self:
        """Some cells that are not empty, from top to bottom."""
        if self.filled.all():
            return self[_evenly_spaced(len(self))]
        rows = np.flatnonzero(self.filled)
        return self[rows[_evenly_spaced(len(rows))]]

    def as_text(self) -> Array:
        return self.text if self.numbers is None else pc.coalesce(self.numbers.cast(pa.string()), self.text)

    def cells(self) -> list[str]:
        return list(self.as_text().to_pylist())

    def cell(self, row: int) -> str:
        return self[row : row + 1].cells()[0]


@dataclass(frozen=True, eq=False)
class CellGrid:
    """`lines` numbers the rows as the user's editor does. `widths` counts the cells in each line of text."""

    columns: list[Column]
    lines: Indices
    widths: Indices | None = None
    separator: str = ""
    ends_abruptly: bool = False
    names: list[str] = field(default_factory=list)
    counts_from_1904: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | Indices) -> Self:
        widths = None if self.widths is None else self.widths[rows]
        columns = [each[rows] for each in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], widths=widths)

    def rows(self) -> list[list[str]]:
        return [list(row) for row in zip(*(column.cells() for column in self.columns), strict=True)]

    def place(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"
