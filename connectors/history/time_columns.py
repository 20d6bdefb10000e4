"""Which columns hold the time."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from connectors.history.arrays import floats
from connectors.history.dates import DAY
from connectors.history.header import DataTable, Field, word_of
from connectors.history.messages import HistoryError, NoTableError, listed, quoted
from connectors.history.names import VariableNames
from connectors.history.series import Floats
from connectors.history.words import DATE_WORDS, SECONDS_PER, TIME_WORDS, is_date, is_number, normalised

_CALENDAR_WORDS = (("year", "jahr"), ("month", "monat"), ("day", "tag"))
_CLOCK_WORDS = (("hour", "stunde", "hr"), ("minute", "min"), ("second", "sekunde", "sec"))


@dataclass(frozen=True, eq=False)
class TimeSource:
    """One column; or a date and a time of day; or a year, month, day and so on.

    `unused` are further columns of time beside them, which are not read.
    """

    fields: tuple[Field, ...]
    unused: tuple[Field, ...] = ()

    @property
    def first(self) -> Field:
        return self.fields[0]


def find_times(table: DataTable) -> list[TimeSource]:
    """From left to right. There are several only if tags have times of their own."""
    names = table.names
    fields = [field for field in table.fields if field.column.filled.any()]
    # A textual time shows in its cells. A numeric one needs a heading or other evidence.
    textual = [field for field in fields if field.holds_times]
    free = [field for field in fields if field not in textual and not names.knows_exactly(field.name)]
    if table.options.time_column:
        return _given_source(table, table.options.time_column, textual, free)
    if paired := [field for field in fields if field not in textual and _heads_a_pair(field, table)]:
        textual = sorted(textual + paired, key=lambda field: field.index)
    if composed := _calendar(free) if not any(map(_has_dates, textual)) else None:
        return [composed]
    numeric = [field for field in free if _is_named_as_time(field, table)]
    if any(field.word != "t" for field in numeric):
        numeric = [field for field in numeric if field.word != "t" or field.unit_seconds]
    numeric = [
        each for each in numeric if _sampled_numbers(each).size or each.role == "time" or not each.index
    ]
    if not textual and len(numeric) == 1 and _is_a_variable(numeric[0], fields, names):
        numeric = []
    if split := _date_and_clock(textual, numeric):
        return [split]
    if numeric and len(textual) == 1 and _is_date_only(textual[0]) and _repeats(textual[0]):
        return [TimeSource((numeric[0],), (textual[0], *numeric[1:]))]
    evident = (field for field in free if _is_evidently_time(field, field is fields[0]))
    return _grouped(textual or numeric or list(evident)[:1], table)


def stem_of(name: str, words: tuple[str, ...]) -> str | None:
    """`T` for `T_quality` or `Quality (T)`, if "quality" is among the words."""
    for cut in re.finditer(r"[\s_.:|/(\[-]+|(?<=[a-z0-9])(?=[A-Z])", name[:200]):
        left, right = name[: cut.start()], name[cut.end() :]
        for stem, word in ((left, right), (right, left)):
            if stem and normalised(word.strip("()[]")) in words:
                return stem if stem is left or not cut[0].strip().startswith(("(", "[")) else stem[:-1]
    return None


def counts_up_from_zero(field: Field) -> bool:
    values = _sampled_numbers(field)
    return len(values) > 2 and values[0] == 0 and bool((np.diff(values) > 0).all())


def _sampled_numbers(field: Field) -> Floats:
    cells = (re.sub(r"\s*[a-z]+$", "", cell.replace(",", ".")) for cell in field.column.sample.cells())
    return np.array([float(cell) for cell in cells if re.fullmatch(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", cell)])


def _is_named_as_time(field: Field, table: DataTable) -> bool:
    stem = stem_of(field.name, tuple(SECONDS_PER))
    if field.word in ("ts", "data"):  # as often a surface's temperature, or the values
        return _look_like_dates(_sampled_numbers(field))
    if field.role == "time" or (stem and (normalised(stem) in TIME_WORDS or stem == "t")):
        is_numeric = any(cell[0].isdigit() or is_number(cell) for cell in field.column.sample.cells())
        return is_numeric or field.index == 0
    if field.word == "t":
        return field.name.startswith("t") or field.unit_seconds is not None
    if field.word in SECONDS_PER and len(field.word) > 2:
        return field.word != "min" or field.index == 0
    # `T time` is the time of T, but `residence time` is a measurement.
    owner = stem_of(field.name, TIME_WORDS)
    neighbours = table.fields[max(0, field.index - 1) : field.index + 2]
    return owner is not None and any(
        normalised(owner) in (word_of(other.name), normalised(stem_of(other.name, ("value", "valuey")) or ""))
        for other in neighbours
    )


def _is_a_variable(field: Field, fields: list[Field], names: VariableNames) -> bool:
    """In a header whose case was changed, `t` may be the temperature T."""
    if field.name != "t" or field.unit in SECONDS_PER or not names.knows_loosely("t"):
        return False
    values = _sampled_numbers(field)
    is_sorted = len(set(np.sign(np.diff(values))) - {0}) < 2
    capital = next((other for other in fields if word_of(other.name) == "t" and other is not field), None)
    if capital:
        is_unclear = not is_sorted and counts_up_from_zero(capital) and 0 not in values
    elif not len(values) or 0 in values or any(other.role in ("value", "tag") for other in fields):
        return False
    else:
        is_unclear = is_sorted and not _look_like_dates(values)
    if is_unclear:
        remedy = 'Set columns = { T = "t" } or time_column = "t" in [history].'
        raise HistoryError("The column 't' may be the time or the variable 'T'.", remedy, "columns")
    return not capital and not is_sorted


def _is_evidently_time(field: Field, is_first: bool) -> bool:
    """A column whose heading is no proof, but whose numbers can only be times."""
    values = _sampled_numbers(field)
    if len(values) < 2 or len(set(np.sign(np.diff(values))) - {0}) != 1:
        return False
    is_suggestive = bool(re.search("time|date|epoch|zeit", field.word))
    if _look_like_dates(values):
        return is_suggestive or (is_first and not field.name)
    may_be_elapsed = is_suggestive or field.word == "t" or field.unit in SECONDS_PER
    return is_first and may_be_elapsed and counts_up_from_zero(field)


def _has_nameless_values(field: Field, table: DataTable) -> bool:
    following = table.fields[field.index + 1 : field.index + 2]
    return any((not each.name or each.role == "value") and each.column.filled.any() for each in following)


def _heads_a_pair(field: Field, table: DataTable) -> bool:
    """Times without a date format, below the name of the tag whose values are in the next column."""
    if field.role in ("tag", "time") or not field.name or not _has_nameless_values(field, table):
        return False
    values = _sampled_numbers(field)
    return _look_like_dates(values) and bool((np.diff(values) >= 0).all())


def _repeats(field: Field) -> bool:
    cells = field.column[:100].cells()
    return len(set(cells)) < len(cells)


def _look_like_dates(values: Floats) -> bool:
    first = values[0] if len(values) else 0.0
    return (30_000 < first < 70_000 and bool((values % 1).any())) or 9e8 < first < 4e9 or 9e11 < first < 4e12


def _has_dates(field: Field) -> bool:
    return field.column.clock in ("local", "utc") or any(map(is_date, field.column.sample.cells()))


def _is_date_only(field: Field) -> bool:
    sample = field.column.sample
    if sample.clock:
        return sample.clock == "local" and not (floats(sample.numbers) % DAY).any()
    return _has_dates(field) and not any(re.search(r"[1-9]\d?:|:\d?[1-9]", cell) for cell in sample.cells())


def _calendar(fields: list[Field]) -> TimeSource | None:
    parts = []
    for words in (*_CALENDAR_WORDS, *_CLOCK_WORDS):
        found = [field for field in fields if field.word in words]
        if not found:
            break
        parts.append(found[0])
    return TimeSource(tuple(parts)) if len(parts) >= len(_CALENDAR_WORDS) else None


def _date_and_clock(textual: list[Field], numeric: list[Field]) -> TimeSource | None:
    """The file's only date and its only time of day, wherever they stand. Either may be a number."""
    dates = [field for field in textual if _is_date_only(field)]
    clocks = [field for field in textual if not _has_dates(field)]
    if len(dates) + len(clocks) < len(textual):
        return None
    dates = dates or [f for f in numeric if f.word in DATE_WORDS and not (_sampled_numbers(f) % 1).any()]
    clocks = clocks or [field for field in numeric if field not in dates and _is_time_of_day(field)]
    return TimeSource((dates[0], clocks[0])) if len(dates) == len(clocks) == 1 else None


def _is_time_of_day(field: Field) -> bool:
    values = _sampled_numbers(field)
    return field.word != "t" and len(values) > 0 and values.max() * (field.unit_seconds or DAY) <= DAY


def _best_source(run: list[Field]) -> TimeSource:
    """The best reading of time columns that stand side by side."""
    for left, right in pairwise(run):
        for day, clock in ((left, right), (right, left)):
            if _is_date_only(day) and clock.holds_times and not _has_dates(clock):
                return TimeSource((day, clock), tuple(field for field in run if field not in (day, clock)))

    def rank(field: Field) -> tuple[bool, ...]:
        is_absolute = field.column.clock == "utc" or "utc" in f"{field.name} {field.unit}".lower()
        return _has_dates(field) and not _is_date_only(field), is_absolute, field.role == "time"

    best = max(run, key=rank)
    return TimeSource((best,), tuple(field for field in run if field is not best))


def _is_about_samples(field: Field, table: DataTable) -> bool:
    """Unlike `Last calibrated`."""
    if not field.name or field.word in (*TIME_WORDS, "t") or re.fullmatch(r"\D+[ ._]?\d+", field.name):
        return True
    if _has_nameless_values(field, table) or table.names.knows(field.name):
        return True
    owner = stem_of(field.name, TIME_WORDS)
    return bool(owner and (table.names.knows(owner) or _is_named_as_time(field, table)))


def _grouped(candidates: list[Field], table: DataTable) -> list[TimeSource]:
    if sum(_is_about_samples(field, table) for field in candidates) < 2:
        return [_best_source(candidates)] if candidates else []
    runs: list[list[Field]] = []
    for field in candidates:
        between = table.fields[runs[-1][-1].index + 1 : field.index] if runs else []
        if runs and not any(other.name or other.column.filled.any() for other in between):
            runs[-1].append(field)
        else:
            runs.append([field])
    return [_best_source(run) for run in runs]


def single_source(sources: list[TimeSource]) -> TimeSource:
    """The one time of a table whose tags do not each have their own."""
    if len(sources) == 1:
        return sources[0]
    return _best_source([field for source in sources for field in (*source.fields, *source.unused)])


def _given_source(table: DataTable, name: str, textual: list[Field], free: list[Field]) -> list[TimeSource]:
    found = [field for field in table.fields if name in (field.name, field.position)]
    key = normalised(name)
    found = found or [field for field in table.fields if key in (normalised(field.name), word_of(field.name))]
    if not found:
        labels = listed(each.label for each in table.fields)
        cause = f"There is no column {quoted(name)}. The file has {labels}."
        raise NoTableError(cause, "Correct time_column in [history].", "time_column")
    split = _date_and_clock(textual, [field for field in free if _is_named_as_time(field, table)])
    if split and found[0] in split.fields:
        return [split]
    unused = tuple(field for field in textual if field not in found)
    return [TimeSource((field,), unused) for field in found]
