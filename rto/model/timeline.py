"""The lengths of a horizon and its stages, in the horizon's unit of time."""

import math
from collections.abc import Mapping

import numpy as np

from rto.config.durations import parse_duration, parse_rate
from rto.config.horizon import MOST_INTERVALS, Divided, Horizon, Length, Range, StageTable
from rto.config.tables import Key, Origins
from rto.model.control_problem import TimeSpan

_FREE = Length()


class Timeline:
    """Raises InputError for lengths that do not fit together.

    `lengths`, `shares` (the intervals' relative lengths) and `interval_lengths` have an entry for each stage.
    A horizon without stages counts as one. `total` is the length of the whole.
    """

    def __init__(self, horizon: Horizon, stages: Mapping[str, StageTable], origins: Origins) -> None:
        self._error = error = origins.error
        self._seconds = horizon.unit_seconds
        parts: dict[Key, Divided] = {("stages", name): stage for name, stage in stages.items()}
        parts = parts or {("horizon",): horizon}
        self.shares = [part.intervals or horizon.intervals for part in parts.values()]
        if horizon.cycles * sum(len(shares or [1]) for shares in self.shares) > MOST_INTERVALS:
            remedy = "Use fewer intervals or cycles."
            raise error(("horizon",), f"it has more than {MOST_INTERVALS:,} intervals. {remedy}")
        if horizon.cycles > 1 and not stages:
            raise error(("horizon", "cycles"), "there are no [stages] to repeat. Add some, or remove it.")
        if horizon.length is None and not all(part.length for part in parts.values()):
            remedy = "Add one such as length = 10" + (", or give every stage one." if stages else ".")
            raise error(("horizon",), f"the key 'length' is missing. {remedy}")
        total = self._span(horizon.length or _FREE, ("horizon", "length"))
        if total.lower == math.inf and stages:
            raise error(("horizon", "length"), "an endless horizon has no stages. Give it a length.")
        self.interval_lengths: list[TimeSpan | None] = []
        for (key, part), shares in zip(parts.items(), self.shares, strict=True):
            given = part.interval_length or horizon.interval_length
            if given and shares is None:
                raise error(key, "interval_length frees the lengths of the intervals. Add their number.")
            self.interval_lengths.append(self._span(given, (*key, "interval_length")) if given else None)
        lengths = [self._stage_length(part, index, key) for index, (key, part) in enumerate(parts.items())]
        self.lengths = self._with_starts(lengths, total, horizon.cycles)
        self.total = total._replace(start=horizon.cycles * sum(length.start for length in self.lengths))

    def time(self, value: float | str) -> float:
        return parse_duration(value) / self._seconds if isinstance(value, str) else value

    def rate(self, value: float | str) -> float:
        return parse_rate(value) * self._seconds if isinstance(value, str) else value

    def _span(self, given: Range, key: Key) -> TimeSpan:
        """Its start is NaN if the file gives none."""
        exactly, start = getattr(given, "exactly", None), getattr(given, "start", None)
        if exactly is not None:
            if not self.time(exactly):
                raise self._error(key, "it is zero. Give a length above zero.")
            return TimeSpan(*[self.time(exactly)] * 3)
        lower, upper = self.time(given.min or 0.0), math.inf if given.max is None else self.time(given.max)
        span = TimeSpan(math.nan if start is None else self.time(start), lower, upper)
        if lower > upper or lower == math.inf or not upper:
            raise self._error(key, f"no length lies between {lower:g} and {upper:g}. Correct min or max.")
        if start is not None and not (lower <= span.start <= upper and 0 < span.start < math.inf):
            raise self._error(key, f"start ({span.start:g}) is zero or outside min and max. Correct it.")
        return span

    def _stage_length(self, part: Divided, stage: int, key: Key) -> TimeSpan:
        """Free intervals bound their stage, which matters for the first guess."""
        length = self._span(part.length or _FREE, (*key, "length"))
        each, count = self.interval_lengths[stage], len(self.shares[stage] or ())
        if each is None:
            return length
        lower, upper = max(length.lower, count * each.lower), min(length.upper, count * each.upper)
        if lower > upper * (1 + 1e-12):
            cause = f"{count} intervals within interval_length cannot make its length."
            raise self._error(key, f"{cause} Change one of them.")
        return length._replace(start=float(np.clip(_guess(length), lower, upper)))

    def _with_starts(self, lengths: list[TimeSpan], total: TimeSpan, cycles: int) -> list[TimeSpan]:
        """With start values that add up to a length which the horizon allows."""
        if total.lower == math.inf:
            return lengths
        start, lower, upper = np.array(lengths).T
        least, most = cycles * lower.sum(), cycles * upper.sum()
        if least > total.upper * (1 + 1e-9) or most < total.lower * (1 - 1e-9):
            cause = f"the stages last from {least:g} to {most:g} in all, which this does not allow."
            raise self._error(("horizon", "length"), f"{cause} Correct it, or remove it.")
        if len(lengths) == 1 and cycles == 1:
            lower, upper = np.maximum(lower, total.lower), np.minimum(upper, total.upper)
        is_bounded = math.isfinite(total.upper) or not math.isnan(total.start)
        even = _guess(total) / cycles / len(lengths)
        guesses = [even if is_bounded else _guess(length) for length in lengths]
        start = np.clip(np.where(np.isnan(start), guesses, start), lower, upper)
        wanted = total.start / cycles if not math.isnan(total.start) else start.sum()
        wanted = np.clip(wanted, total.lower / cycles, total.upper / cycles)
        for _ in range(len(lengths) + 1):  # a pass that falls short has taken one more stage to a bound
            movable = start < upper if wanted > start.sum() else start > lower
            change = (wanted - start.sum()) * movable * start / (start[movable].sum() or 1)
            start = np.clip(start + change, lower, upper)
        return [TimeSpan(*map(float, each)) for each in zip(start, lower, upper, strict=True)]


def _guess(span: TimeSpan) -> float:
    if not math.isnan(span.start):
        return span.start
    return (span.lower + span.upper) / 2 if math.isfinite(span.upper) else max(2 * span.lower, 1.0)
