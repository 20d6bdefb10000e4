"""Several files as one: consecutive periods, or different tags of one period."""

from collections.abc import Iterable, Sequence

import numpy as np

from connectors.history.errors import HistoryError, counted, quoted
from connectors.history.samples import in_order
from connectors.history.series import History, Series


def joined(histories: Sequence[History]) -> History:
    """Where files overlap, a good value beats a bad one, and of two good ones the later file's is kept."""
    if len(histories) == 1:
        return histories[0]
    if not histories or any(history.time_kind != "dates" for history in histories):
        raise HistoryError(
            "Only files with dates can be joined, since nothing else says how their rows line up.",
            "Give one file, or export each with a column of dates.",
        )
    series, warnings, overlap = {}, [], 0
    for name in _once(name for history in histories for name in history.series):
        parts = [history.series[name] for history in histories if name in history.series]
        units = _once(part.unit for part in parts if part.unit)
        if len({unit.casefold() for unit in units}) > 1:
            warnings.append(
                f"{quoted(name)} is in {quoted(units[0])} in one file and in {quoted(units[1])} in another. "
                "Nothing was converted."
            )
        values = np.concatenate([part.values for part in parts])
        times = np.concatenate([part.times for part in parts])
        kept, conflicts = in_order(times, values)
        if conflicts:
            warnings.append(
                f"The files disagree on {quoted(name)} at {counted(conflicts, 'time')}. "
                "The later file was believed."
            )
        overlap = max(overlap, int(np.isfinite(values).sum() - np.isfinite(values[kept]).sum()))
        compressed = any(part.is_compressed for part in parts)
        series[name] = Series(times[kept], values[kept], parts[0].column, "".join(units[:1]), compressed)
    repeats = [f"{counted(overlap, 'row')} repeated a time of another file."] if overlap else []
    taken = {each.column for history in histories for each in history.series.values()}
    return History(
        series,
        "dates",
        sum(history.rows_read for history in histories),
        sum(history.rows_dropped for history in histories) + overlap,
        _once(note for history in histories for note in history.assumed),
        (*(note for history in histories for note in history.dropped), *repeats),
        _once([*(note for history in histories for note in history.warnings), *warnings]),
        _once(column for history in histories for column in history.unmatched if column not in taken),
    )


def _once(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(texts))
