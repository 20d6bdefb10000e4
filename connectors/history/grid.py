"""Cells as a file holds them, before anything is known of their meaning."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from connectors.history.errors import too_large
from connectors.history.series import Flags, Floats, Indices

Array = Any  # pyarrow has no type annotations

MOST_COLUMNS = 16_384
MOST_CELLS = 500_000_000
SAMPLE_SIZE = 60
_PADDING = " \t\n\r\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"


def check_size(rows: int, columns: int, most_cells: int = MOST_CELLS) -> None:
    if columns > MOST_COLUMNS:
        raise too_large(f"A row of {columns:,} cells", f"{MOST_COLUMNS:,} columns")
    if rows * columns > most_cells:
        raise too_large(f"A table of {rows:,} rows and {columns:,} columns", f"{most_cells:,} cells")


def offsets_of(text: Array) -> NDArray[np.int32]:
    """Where each cell starts in `bytes_of(text)`, and where the last one ends."""
    if not len(text):
        return np.zeros(1, np.int32)
    offsets = np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)
    return offsets - offsets[0] if offsets[0] else offsets


def has_content(text: Array) -> Flags:
    offsets = offsets_of(text)
    return offsets[1:] > offsets[:-1]


def bytes_of(text: Array) -> bytes:
    """All the cells end to end, in which one search rules out work on every cell."""
    return bytes(_view_of(text))


def _view_of(text: Array) -> memoryview:
    _, offsets, data = text.buffers()
    if not len(text) or data is None:
        return memoryview(b"")
    first, last = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)[[0, -1]]
    return memoryview(data)[first:last]


def flags(array: Array) -> Flags:
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=np.bool_)


def floats(array: Array) -> Floats:
    """Nulls become NaN."""
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True))


def matching(text: Array, pattern: str) -> Flags:
    return flags(pc.match_substring_regex(text, pattern))


def distinct(text: Array) -> tuple[Array, Indices]:
    """The different cells, and which of them each cell is."""
    encoded = text.dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def trimmed(text: Array) -> Array:
    raw = bytes_of(text)
    if raw.isascii() and not any(space in raw for space in b" \t\n\r"):
        return text
    return pc.utf8_trim(text, _PADDING)


def spread(count: int) -> Indices:
    return np.unique(np.linspace(0, count - 1, min(count, SAMPLE_SIZE)).astype(np.intp))


class GrowingText:
    """A column put together from pieces. Joining them at the end would take its memory twice."""

    def __init__(self, empty_cells: int) -> None:
        self._offsets = np.zeros(empty_cells + 1, np.int32)
        self._bytes = np.empty(0, np.uint8)
        self._count = empty_cells

    def append(self, piece: Array, share: float) -> None:
        """`share` is how much of the whole there will be with this piece, as far as is known."""
        offsets, first = offsets_of(piece), self._count
        start = int(self._offsets[first])
        end = start + int(offsets[-1])
        if end >= 2**31:
            raise too_large("The text of one column", "2 GiB")
        self._count += len(piece)
        self._offsets = _with_room(self._offsets, first + 1, self._count + 1, share)
        self._bytes = _with_room(self._bytes, start, end, share)
        np.add(offsets, start, out=self._offsets[first : self._count + 1])
        self._bytes[start:end] = np.frombuffer(_view_of(piece), np.uint8)

    def whole(self) -> Array:
        return pa.StringArray.from_buffers(
            self._count, pa.py_buffer(self._offsets), pa.py_buffer(self._bytes)
        )


def _with_room(array: NDArray[Any], used: int, needed: int, share: float) -> NDArray[Any]:
    if needed <= len(array):
        return array
    larger = np.empty(min(int(1.2 * needed / share), 2**24 + 512 * needed), array.dtype)
    larger[:used] = array[:used]
    return larger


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
        return has_text if self.numbers is None else has_text | flags(self.numbers.is_valid())

    @cached_property
    def sample(self) -> Self:
        """Some cells that are not empty, from top to bottom."""
        if self.filled.all():
            return self[spread(len(self))]
        rows = np.flatnonzero(self.filled)
        return self[rows[spread(len(rows))]]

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
        return replace(
            self, columns=[each[rows] for each in self.columns], lines=self.lines[rows], widths=widths
        )

    def rows(self) -> list[list[str]]:
        return [list(row) for row in zip(*(column.cells() for column in self.columns), strict=True)]

    def place(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"
