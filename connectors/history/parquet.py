"""Parquet, whose columns have names and types already."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from connectors.history.arrays import Array, trimmed
from connectors.history.containers import MOST_BYTES
from connectors.history.grid import CellGrid, Column, check_size
from connectors.history.messages import Progress, damaged, too_large

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_parquet(data: bytes, progress: Progress) -> CellGrid:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        about, names = file.metadata, file.schema_arrow.names
        check_size(about.num_rows, about.num_columns)
        if sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)) > MOST_BYTES:
            raise too_large("The unpacked size", f"{MOST_BYTES >> 30} GiB")
        no_text = pa.repeat("", about.num_rows)
        columns: list[Column] = []
        for cells in file.read().columns:
            progress(0.5 + 0.5 * len(columns) / len(names))
            columns.append(_column(cells.combine_chunks(), no_text))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise damaged("Parquet file", error) from None
    names = ["" if name.startswith("__index_level_") else name.strip() for name in names]
    return CellGrid(columns, np.arange(1, about.num_rows + 1), names=names)


def _column(cells: Array, no_text: Array) -> Column:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    if pa.types.is_time(cells.type):
        cells = cells.cast(pa.time64("ns"))
    kind = cells.type
    if pa.types.is_timestamp(kind):
        return Column(no_text, _seconds(cells), "utc" if kind.tz else "local")
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return Column(no_text, _seconds(cells), "elapsed")
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return Column(no_text, cells.cast(pa.float64(), safe=False))
    if pa.types.is_decimal(kind):  # the direct cast can miss the nearest float
        return Column(no_text, cells.cast(pa.string()).cast(pa.float64()))
    try:
        return Column(trimmed(cells.cast(pa.string()).fill_null("")))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, records and raw bytes
        return Column(no_text)


def _seconds(cells: Array) -> Array:
    ticks = _TICKS_PER_SECOND[cells.type.unit]
    whole, rest = np.divmod(cells.cast(pa.int64()).fill_null(0).to_numpy(), ticks)
    return pa.array(whole + rest / ticks, mask=cells.is_null().to_numpy(zero_copy_only=False))
