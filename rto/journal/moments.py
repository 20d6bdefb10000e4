"""Times on a plant's clock, as people give and read them."""

import math
import re
from datetime import UTC, datetime
from pathlib import Path

from rto.config.durations import parse_duration
from rto.errors import InputError, excerpt
from rto.journal.reader import JournalReader

Moment = float | str | datetime

_FIRST_DATE, _LAST_DATE = 1e8, 2e11  # in Unix time. A simulator's clock counts from zero


def is_a_date(time: float) -> bool:
    return _FIRST_DATE < time < _LAST_DATE


def shown(time: float) -> str:
    """A date in UTC, or else hours, minutes and seconds, so that no two decisions look alike."""
    if is_a_date(time):
        return f"{datetime.fromtimestamp(round(time), UTC):%Y-%m-%d %H:%M:%S}Z"
    minutes, seconds = divmod(int(time), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


class JournalTimes:
    """A moment is a date with its zone, or a time since the journal's first sample."""

    def __init__(self, path: Path, journal: JournalReader) -> None:
        self._path, self._first, self._last = path, journal.beginning(), journal.last_sample().time

    def between(self, start: Moment | None, end: Moment | None) -> tuple[float, float]:
        """Raises InputError."""
        first = -math.inf if start is None else self.time(start, "from")
        last = math.inf if end is None else self.time(end, "to")
        if first > last:
            raise InputError(f"from: {shown(first)} is after {shown(last)}, where it is to end. Swap them.")
        if (start is not None and first > self._last) or (end is not None and last < self._first):
            raise InputError(
                f"{self._path}: it runs from {shown(self._first)} to {shown(self._last)}. "
                "Give a range in there."
            )
        return first, last

    def time(self, moment: Moment, argument: str) -> float:
        """Raises InputError."""
        where = f'{argument}: "{excerpt(str(moment))}"'
        try:
            if isinstance(moment, str) and re.match(r"\s*\d{4}-\d\d-\d\d", moment):
                moment = datetime.fromisoformat(moment.strip())
            elif isinstance(moment, str) and (
                clock := re.fullmatch(r"(\d{1,9}):(\d\d)(?::(\d\d))?", moment.strip())
            ):
                if self._first > _FIRST_DATE:
                    raise ValueError("may be a time of day")
                # As shown, which is on the plant's own clock and cuts off the fraction of a second.
                return (
                    3600 * int(clock[1])
                    + 60 * int(clock[2])
                    + int(clock[3] or 0)
                    + 0.999 * (argument != "from")
                )
            if not isinstance(moment, datetime):
                seconds = parse_duration(moment)
                return seconds if seconds > _FIRST_DATE else self._first + seconds
        except ValueError:
            raise InputError(
                f'{where} is not a time. Give one since the start, such as "6h", or a date with its zone, '
                'such as "2027-03-01 06:00+01:00".'
            ) from None
        if self._first <= _FIRST_DATE:
            raise InputError(
                f'{where} is a date, and this plant\'s clock counts from zero. Give a time such as "6h".'
            )
        if moment.tzinfo is None:
            raise InputError(f"{where} has no zone. Add Z for UTC, or an offset such as +01:00.")
        return moment.timestamp() + 0.5 * (-1 if argument == "from" else 1)
