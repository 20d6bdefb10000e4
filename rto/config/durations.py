"""Durations and rates as people write them: 90, "15min", "1h 30min", "0.5/min"."""

import math
import re

from rto.errors import InputError, excerpt

_SECONDS = {
    "ms": 1e-3,
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
}
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_PART = re.compile(rf"({_NUMBER})\s*([a-z]+)\s*")
_RATE = re.compile(rf"([+-]?{_NUMBER})\s*/\s*([a-z]+)")
_LONGEST_TEXT = 60


def parse_duration(value: object) -> float:
    """Seconds, from a number or from text. Raises ValueError with the remedy."""
    seconds = _seconds_in(value.strip().lower()) if isinstance(value, str) else _plain_number(value)
    if not 0 <= seconds < math.inf:
        raise ValueError('is not a duration. Give seconds, or text such as "90s", "15min", "2h" or "3d".')
    return seconds


def duration_argument(name: str, value: float | str | None) -> float | None:
    """Seconds, from the argument or flag of that name. Raises InputError."""
    try:
        return None if value is None else parse_duration(value)
    except ValueError as error:
        raise InputError(f'{name}: "{excerpt(str(value))}" {error}') from None


def parse_rate(value: object) -> float:
    """A change per second, from a number or from text. Raises ValueError with the remedy."""
    rate = _plain_number(value)
    if isinstance(value, str) and len(value) <= _LONGEST_TEXT:
        match = _RATE.fullmatch(value.strip().lower())
        if match and match[2] in _SECONDS:
            rate = float(match[1]) / _SECONDS[match[2]]
    if not math.isfinite(rate):
        raise ValueError('is not a rate. Give the change per second, or text such as "0.5/min" or "-2/h".')
    return rate


def format_duration(seconds: float) -> str:
    """The two largest units of a duration, such as `2h 30min`."""
    if seconds < 60:
        return f"{seconds:.3g}s"
    minutes, whole_seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    parts = [(days, "d"), (hours, "h"), (minutes, "min"), (whole_seconds, "s")]
    first = next(i for i, (count, _) in enumerate(parts) if count)
    return " ".join(f"{count}{unit}" for count, unit in parts[first : first + 2] if count)


def _plain_number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e300:
        return math.nan
    return float(value)


def _seconds_in(text: str) -> float:
    if not 0 < len(text) <= _LONGEST_TEXT:
        return math.nan
    if re.fullmatch(_NUMBER, text):
        return float(text)
    total, position = 0.0, 0
    while position < len(text):
        part = _PART.match(text, position)
        if not part or part[2] not in _SECONDS:
            return math.nan
        total += float(part[1]) * _SECONDS[part[2]]
        position = part.end()
    return total
