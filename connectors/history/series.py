"""What a file holds: one series of samples for each variable."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
    """`times` rise strictly, in seconds. A bad sample stays, as NaN, so that nobody fills across it."""

    times: Floats
    values: Floats
    column: str
    unit: str = ""
    is_compressed: bool = False

    def at(self, times: ArrayLike, held: bool, max_gap: float | None = None) -> Floats:
        """The last value if `held`, else a linear interpolation. NaN where the file does not tell."""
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


def moments(series: Iterable[Series]) -> Floats:
    """Every time at which one of them has a sample. Those of a wide table share one array."""
    return np.unique(np.concatenate(list({id(each.times): each.times for each in series}.values())))


@dataclass(frozen=True, eq=False)
class History:
    """`rows_dropped` counts the data rows that gave no usable value, had no time, or were duplicates."""

    series: dict[str, Series]
    time_kind: TimeKind
    rows_read: int
    rows_dropped: int
    assumed: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unmatched: tuple[str, ...] = ()
