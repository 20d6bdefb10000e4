"""What a user may say about a file, so that the reader need not guess."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from connectors.history.messages import HistoryError, quoted

CHOICES = {
    "decimal": (".", ","),
    "layout": ("wide", "long", "paired"),
    "time_unit": ("s", "min", "h", "d", "epoch-s", "epoch-ms", "excel"),
    "date_order": ("dmy", "mdy", "ymd"),
    "quality": ("opc", "wincc", "wonderware", "ip21", "ignition", "ignore"),
}
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])([01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)


@dataclass(frozen=True)
class FileOptions:
    """Whatever is left out is detected. docs/history-files.md describes each key."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    layout: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    quality: str | None = None
    missing: tuple[float, ...] = ()
    states: Mapping[str, float] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    bare_time_unit: str = "s"  # of elapsed times, if nothing in the file says

    def __post_init__(self) -> None:
        for option, choices in CHOICES.items():
            if (value := getattr(self, option)) and value not in choices:
                raise _invalid(option, value, one_of(option))
        if self.encoding:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise _invalid("encoding", self.encoding, 'a name such as "utf-8" or "cp1252"') from None
        if (mark := self.separator_character) and (len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0'):
            raise _invalid("separator", self.separator, 'one character such as ";", or "tab"')
        if self.header_row is not None and (type(self.header_row) is not int or self.header_row < 1):
            raise _invalid("header_row", self.header_row, "a whole number from 1")
        if self.timezone:
            zone_named(self.timezone)
        for option, numbers in (("missing", self.missing), ("states", self.states.values())):
            for number in numbers:
                if not isinstance(number, int | float) or not math.isfinite(number):
                    raise _invalid(option, number, "finite numbers")
        for column in self.columns.values():
            if not isinstance(column, str) or not column.strip():
                raise _invalid("columns", column, "the name of a column or tag for each variable")

    @property
    def separator_character(self) -> str | None:
        return _SEPARATOR_NAMES.get(self.separator.lower(), self.separator) if self.separator else None


def one_of(option: str) -> str:
    *others, last = (f'"{choice}"' for choice in CHOICES[option])
    return f"{', '.join(others)} or {last}"


def zone_named(name: str) -> tzinfo:
    """From a name such as "Europe/Berlin" or an offset such as "+01:00". Raises HistoryError."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if offset := _OFFSET.fullmatch(name.strip()):
        length = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-length if offset[1] == "-" else length)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        expected = 'a name such as "Europe/Berlin" or an offset such as "+01:00"'
        raise _invalid("timezone", name, expected) from None


def _invalid(option: str, value: object, expected: str) -> HistoryError:
    remedy = f"Set {option} to {expected} in [history]."
    return HistoryError(f"{quoted(value)} is not valid for {option}.", remedy, option)
