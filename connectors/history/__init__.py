"""Historian exports and spreadsheets, read into one series for each variable."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from connectors.history.errors import HistoryError
from connectors.history.joining import joined
from connectors.history.options import FileOptions
from connectors.history.series import History, Series

__all__ = ["FileOptions", "History", "HistoryError", "Series", "joined", "read_history"]

_DETECT = FileOptions()


def read_history(
    path: Path,
    wanted: Mapping[str, Sequence[str]],
    options: FileOptions = _DETECT,
    progress: Callable[[float], None] | None = None,
) -> History:
    """`wanted` maps each variable to its other names. `progress` is told the share done, from 0 to 1."""
    from connectors.history.reading import read  # pyarrow is slow to import

    try:
        return read(Path(path), wanted, options, progress or (lambda share: None))
    except HistoryError as error:
        error.path = str(path)
        raise
