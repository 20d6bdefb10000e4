"""What a file holds, which is a series of samples for each variable, and several files joined."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from connectors.history.messages import HistoryError, counted, quoted

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]
TimeKind = Literal["dates", "elapsed", "none"]

# A gap is long when it is this many times the usual step.
LONG_GAP = 5.0


def is_irregular(times: Floats) -> bool:
    """Jitter and occasional gaps do not count."""
    steps = np.diff(times)
    if len(steps) < 2:
        return False
    usual = np.median(steps)
    return bool(np.mean(np.abs(steps - usual) > 0.25 * usual) > 0.3)


@dataclass(frozen=True, eq=False)
class Series:
    """`times` (n,) rise strictly, in seconds. `values` (n,) are NaN where bad, so nothing is filled in there.

    `column` and `unit` are as the file spells them.
    """

    times: Floats
    values: Floats
    column: str
    unit: str = ""
    is_compressed: bool = False

    def at(self, times: ArrayLike, held: bool, max_gap: float | None = None) -> Floats:
        """The values at `times` (s, any shape): the last sample if `held`, else a linear interpolation.

        They are NaN outside the series, next to a bad sample, and in a gap longer than `max_gap` (s).
        """
        asked = np.asarray(times, dtype=np.float64)
        if not len(self.times):
            return np.full(asked.shape, np.nan)
        last = len(self.times) - 1
        before = np.clip(np.searchsorted(self.times, asked, side="right") - 1, 0, last)
        after = np.minimum(before + 1, last)
        age, gap = asked - self.times[before], self.times[after] - self.times[before]
        left, right = self.values[before], self.values[after]
        limit = self._long_gap if max_gap is None else max_gap
        if held and self._is_logged_on_change:
            known = np.maximum(age, gap) <= (np.inf if max_gap is None else max_gap)
        elif held:
            known = (np.maximum(age, gap) <= limit) & ~np.isnan(right)
        else:
            known = (before < last) & (gap <= limit)
        share = np.clip(age / np.where(gap > 0, gap, 1.0), 0.0, 1.0)
        between = left if held else left + (right - left) * share
        return np.where(age == 0, left, np.where(known & (age > 0), between, np.nan))

    @cached_property
    def _long_gap(self) -> float:
        steps = np.diff(self.times)
        if not len(steps):
            return 0.0
        # Compression leaves long steps in quiet stretches, and they are not outages.
        return LONG_GAP * float(np.quantile(steps, 0.9 if is_irregular(self.times) else 0.5, method="lower"))

    @cached_property
    def _is_logged_on_change(self) -> bool:
        return is_irregular(self.times) or not np.any(self.values[1:] == self.values[:-1])


def sample_times(series: Iterable[Series]) -> Floats:
    """Every time at which one of them has a sample. Those of a wide table share one array."""
    return np.unique(np.concatenate(list({id(each.times): each.times for each in series}.values())))


@dataclass(frozen=True, eq=False)
class History:
    """Times count from 1970 in UTC for "dates", from the file's zero for "elapsed", and rows for "none".

    `rows_dropped` counts the data rows that gave no usable value, had no time, or were duplicates.
    `unmatched` names the columns or tags that belong to no variable.
    """

    series: dict[str, Series]
    time_kind: TimeKind
    rows_read: int
    rows_dropped: int
    assumed: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unmatched: tuple[str, ...] = ()


def sorted_samples(times: Floats, values: Floats) -> tuple[Indices, int]:
    """The samples to keep, which is the last good one at each time, and the count of times that conflict."""
    good = ~np.isnan(values)
    order = np.lexsort((good, times))
    repeats = times[order[1:]] == times[order[:-1]]
    earlier, later = order[:-1][repeats], order[1:][repeats]
    conflicting = good[earlier] & (values[earlier] != values[later])
    return order[np.append(~repeats, True)[: len(order)]], len(np.unique(times[later[conflicting]]))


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
    for name in unique(name for history in histories for name in history.series):
        parts = [history.series[name] for history in histories if name in history.series]
        units = unique(part.unit for part in parts if part.unit)
        if len({unit.casefold() for unit in units}) > 1:
            warnings.append(
                f"{quoted(name)} is in {quoted(units[0])} in one file and in {quoted(units[1])} in another. "
                "Nothing was converted."
            )
        values = np.concatenate([part.values for part in parts])
        times = np.concatenate([part.times for part in parts])
        kept, conflicts = sorted_samples(times, values)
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
        unique(note for history in histories for note in history.assumed),
        (*(note for history in histories for note in history.dropped), *repeats),
        unique([*(note for history in histories for note in history.warnings), *warnings]),
        unique(column for history in histories for column in history.unmatched if column not in taken),
    )


def unique(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(texts))
