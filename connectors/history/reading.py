"""From a path to a history."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from connectors.history.errors import HistoryError
from connectors.history.options import FileOptions
from connectors.history.series import History, Series, TimeKind


def read(
    path: Path, wanted: Mapping[str, Sequence[str]], options: FileOptions, progress: Callable[[float], None]
) -> History:
    table = pd.read_csv(path)
    first = table.columns[0]
    kind: TimeKind
    if first in wanted:
        kind, times = "none", np.arange(1.0, len(table) + 1)
    elif pd.api.types.is_numeric_dtype(table[first]):
        kind, times = "elapsed", table[first].to_numpy(float)
    else:
        since = pd.to_datetime(table[first], utc=True) - pd.Timestamp(0, tz="UTC")
        kind, times = "dates", since.dt.total_seconds().to_numpy(float)
    columns = {name: options.columns.get(name, name) for name in wanted}
    series = {
        name: Series(times, pd.to_numeric(table[column], errors="coerce").to_numpy(float), column)
        for name, column in columns.items()
        if column in table
    }
    if not series:
        raise HistoryError("No column matches a variable.", "Set columns in [history].", "columns")
    progress(1.0)
    return History(series, kind, len(table), 0)
