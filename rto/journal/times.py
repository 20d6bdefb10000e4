"""Times on a plant's clock, as people give and read them."""

import math
import re
from datetime import UTC, datetime
from pathlib import Path

from rto.config.durations import parse_duration
from rto.errors import InputError, excerpt
from rto.journal.reader import JournalReader

TimeLike = float | str | datetime

_FIRST_DATE, _LAST_DATE = 1e8, 2e11  # in Unix time. A simulator's clock counts from zero
_CLOCK = re.compile(r"(\d{1,9}):(\d\d)(?::(\d\d))?")


def is_date(time: float) -> bool:
    return _FIRST_DATE < time < _LAST_DATE


def format_time(time: float) -> str:
    """A date in UTC, or else hours, minutes and seconds, so that no two decisions look alike."""
    if is_date(time):
        return f"{datetime.fromtimestamp(round(time), UTC):%Y-%m-%d %H:%M:%S}Z"
    minutes, seconds = divmod(int(time), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


class JournalTimes:
    """Turns a date with its zone, or a time since the first sample, into seconds on the plant's clock."""

    def __init__(self, path: Path, journal: JournalReader) -> None:
        self._path, self._first, self._last = path, journal.beginning(), journal.last_sample().time

    def between(self, start: TimeLike | None, end: TimeLike | None) -> tuple[float, float]:
        """Raises InputError."""
        first = -math.inf if start is None else self.time(start, "from")
        last = math.inf if end is None else self.time(end, "to")
        if first > last:
            order = f"{format_time(first)} is after {format_time(last)}"
            raise InputError(f"from: {order}, where it is to end. Swap them.")
        if (start is not None and first > self._last) or (end is not None and last < self._first):
            extent = f"{format_time(self._first)} to {format_time(self._last)}"
            raise InputError(f"{self._path}: it runs from {extent}. Give a range in there.")
        return first, last

    def time(self, given: TimeLike, argument: str) -> float:
        """Raises InputError, which names the `argument`."""
        where = f'{argument}: "{excerpt(str(given))}"'
        try:
            if isinstance(given, str) and re.match(r"\s*\d{4}-\d\d-\d\d", given):
                given = datetime.fromisoformat(given.strip())
            elif isinstance(given, str) and (clock := _CLOCK.fullmatch(given.strip())):
                if self._first > _FIRST_DATE:
                    raise ValueError("may be a time of day")
                # `format_time` cuts off the fraction of a second, so an end must reach past it.
                hours, minutes, seconds = (int(part or 0) for part in clock.groups())
                return 3600 * hours + 60 * minutes + seconds + (0.0 if argument == "from" else 0.999)
            if not isinstance(given, datetime):
                duration = parse_duration(given)
                return duration if duration > _FIRST_DATE else self._first + duration
        except ValueError:
            raise InputError(
                f'{where} is not a time. Give one since the start, such as "6h", or a date with its zone, '
                'such as "2027-03-01 06:00+01:00".'
            ) from None
        if self._first <= _FIRST_DATE:
            remedy = 'Give a time such as "6h".'
            raise InputError(f"{where} is a date, and this plant's clock counts from zero. {remedy}")
        if given.tzinfo is None:
            raise InputError(f"{where} has no zone. Add Z for UTC, or an offset such as +01:00.")
        return given.timestamp() + 0.5 * (-1 if argument == "from" else 1)
