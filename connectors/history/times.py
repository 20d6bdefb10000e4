"""A table's time columns, read into seconds."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import timedelta, timezone, tzinfo

import numpy as np
import pyarrow as pa

from connectors.history.arrays import Array, floats
from connectors.history.dates import DAY, HOUR, DateStyle, Timestamps, read_dates, zone_offset
from connectors.history.header import DataTable, Field
from connectors.history.messages import HistoryError, listed, quoted
from connectors.history.numbers import NumberReader
from connectors.history.options import one_of, zone_named
from connectors.history.series import Floats, TimeKind
from connectors.history.time_columns import TimeSource
from connectors.history.words import DATE_WORDS, SECONDS_PER, normalised

_EXCEL_DAYS_TO_1970 = 25_569
_DAYS_FROM_1900_TO_1904 = 1_462
_SERIALS = (20_000, 80_000)
_EPOCH_SECONDS = (3e8, 4.2e9)
_EPOCH_TICKS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
# From 1900 to 2200. Databases write dates outside these for "no time".
_PLAUSIBLE = (-2.2e9, 7.3e9)
_UTC_IN_HEADING = re.compile(r"(?<![a-z])(?:utc|gmt)(?: ?[-+][01]?\d(?::?[0-5]\d)?)?(?![a-z])")
_PACKED_DATE = re.compile(r"(199|20[0-6])\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?")
_UNIT_NAMES = {1 / ticks: name for name, ticks in _EPOCH_TICKS.items()}
_UNIT_NAMES |= {60: "minutes", HOUR: "hours", DAY: "days"}


class TimeReader:
    """It keeps to the file's own clock. `zone` says which that is, and `zones.to_utc` converts it."""

    def __init__(self, table: DataTable, numbers: NumberReader) -> None:
        self._table, self._options, self._notes = table, table.options, table.notes
        self._numbers = numbers

    def read(self, sources: Iterable[TimeSource]) -> dict[TimeSource, Timestamps]:
        """A column whose dates fit either order follows the others."""
        stamps, undecided = {}, []
        for source in sources:
            try:
                stamps[source] = self._source(source)
            except HistoryError as error:
                if error.option != "date_order":
                    raise
                undecided.append(source)
        if undecided and len(orders := {each.order for each in stamps.values()} - {None}) == 1:
            self._options = replace(self._options, date_order=orders.pop())
        return stamps | {source: self._source(source) for source in undecided}

    def kind(self, stamps: Mapping[TimeSource, Timestamps]) -> TimeKind:
        if not stamps:
            self._notes.assume("No column holds the time, so each row is taken as one steady state.")
            return "none"
        kinds = {each.is_dated for each in stamps.values()}
        if len(kinds) > 1:
            cause = "Some tags have dates and others elapsed times."
            raise HistoryError(cause, "Set time_column in [history].", "time_column")
        for source in stamps:
            if source.unused and not self._options.time_column:
                unused = listed(each.label for each in source.unused)
                self._notes.assume(f"The time is read from {quoted(source.first.label)}, not from {unused}.")
        return "dates" if kinds.pop() else "elapsed"

    def _source(self, source: TimeSource) -> Timestamps:
        if len(source.fields) > 2:
            stamps = self._calendar(source.fields)
        elif len(source.fields) == 2:
            stamps = self._date_and_clock(*source.fields)
        else:
            stamps = self._column(source.first)
            if not stamps.is_dated and source.first.holds_times:
                stamps = self._across_midnight(stamps)
        is_plausible = np.isfinite(stamps.seconds)
        if stamps.is_dated:
            is_plausible = (stamps.seconds > _PLAUSIBLE[0]) & (stamps.seconds < _PLAUSIBLE[1])
        if is_plausible.all():
            return stamps
        return replace(stamps, seconds=np.where(is_plausible, stamps.seconds, np.nan))

    def zone(self, source: TimeSource) -> tzinfo | None:
        """A heading that says UTC is no guess, so it holds even where the plant's zone is given."""
        heading = " ".join(f"{field.name} {field.unit}" for field in source.fields)
        if stated := _UTC_IN_HEADING.search(heading.lower()):
            self._notes.assume(f"The times are in {stated[0].upper()}, as their heading says.")
            return timezone(timedelta(seconds=zone_offset(stated[0])))
        if self._options.timezone:
            return zone_named(self._options.timezone)
        if stated := re.search(r"\b(?:Europe|America|Asia|Africa|Australia|Pacific)/[\w/-]+", heading):
            self._notes.assume(f"The times are in {quoted(stated[0])}, as their heading says.")
            return zone_named(stated[0])
        return None

    def _column(self, field: Field) -> Timestamps:
        column = field.column
        if column.clock:
            offsets = np.zeros(len(column)) if column.clock == "utc" else None
            return Timestamps(floats(column.numbers), column.clock != "elapsed", offsets)
        if not field.holds_times:
            return self._from_numbers(field)
        stamps = self._from_text(field)
        if stamps.is_dated and column.numbers is not None and column.numbers.null_count < len(column):
            serials = floats(column.numbers)  # cells that have lost their date format
            serials[(serials < _SERIALS[0]) | (serials > _SERIALS[1])] = np.nan
            return replace(stamps, seconds=np.fmax(stamps.seconds, self._from_serials(serials)))
        return stamps

    def _from_text(self, field: Field, text: Array | None = None) -> Timestamps:
        heading = f"{field.name} {field.unit}".lower()
        leading = HOUR if "h:m" in heading else 60.0 if re.search(r"m(in)?:s", heading) else None
        style = DateStyle(
            self._options.date_order or _order_in(heading),
            bool(self._options.timezone),
            {"h": HOUR, "min": 60.0}.get(self._options.time_unit or "", leading),
            lambda row: self._table.place(row, field),
        )
        text = field.column.text if text is None else text
        try:
            return read_dates(text, style, self._notes)
        except HistoryError as error:
            is_undecided = error.option == "date_order" and not style.order
            if is_undecided and (settled := self._by_wincc_serial(text, style)):
                return settled
            raise

    def _by_wincc_serial(self, text: Array, style: DateStyle) -> Timestamps | None:
        """WinCC writes each time again as a number, which settles the order of day and month."""
        for field in self._table.fields:
            if normalised(field.name) == "timems":
                check = self._from_serials(self._numbers.read(field.column, field.label).values / 1e6)
                for order in ("dmy", "mdy"):
                    stamps = read_dates(text, replace(style, order=order), self._notes)
                    if np.mean(np.abs(stamps.seconds - check) < DAY / 2) > 0.5:
                        self._notes.assume(
                            f"The order of the dates is {order}, as {quoted(field.name)} shows."
                        )
                        return stamps
        return None

    def _from_numbers(self, field: Field) -> Timestamps:
        numbers = self._numbers.read(field.column, field.label)
        values = numbers.values
        known = values[~np.isnan(values)]
        if not len(known):
            return self._from_text(field)
        typical, given = float(np.median(known)), self._options.time_unit
        unit = field.unit_seconds or SECONDS_PER.get(normalised(numbers.unit))
        if given == "excel":
            return Timestamps(self._from_serials(values), True)
        if given in ("epoch-s", "epoch-ms"):
            return Timestamps(values / (1e3 if given == "epoch-ms" else 1.0), True, np.zeros(len(values)))
        if given:
            return Timestamps(values * SECONDS_PER[given], False)
        these = f"The numbers in {quoted(field.label)}"
        if normalised(field.name) == "timems" and _SERIALS[0] < typical / 1e6 < _SERIALS[1]:
            self._notes.assume(f"{these} are WinCC's count of days.")
            return Timestamps(self._from_serials(values / 1e6), True)
        if not unit and not (known % 1).any() and _PACKED_DATE.fullmatch(f"{typical:.0f}"):
            packed = pa.array(values, from_pandas=True).cast(pa.int64(), safe=False)
            return self._from_text(field, packed.cast(pa.string()).fill_null(""))
        for name, ticks in _EPOCH_TICKS.items():
            is_in_range = known.min() > 0 and _EPOCH_SECONDS[0] < typical / ticks < _EPOCH_SECONDS[1]
            if (is_in_range or 1e9 < typical / ticks < 2.5e9) and unit in (None, 1 / ticks):
                self._notes.assume(f"{these} are {name} since 1970.")
                return Timestamps(values / ticks, True, np.zeros(len(values)))
        if not unit and _SERIALS[0] < np.quantile(known, 0.05) and typical < _SERIALS[1]:
            if field.word not in DATE_WORDS and (field.name == "t" or not (known % 1).any()):
                cause = f"Times such as {known[0]:g} may be spreadsheet dates or elapsed time."
                raise self._ask_unit(field, cause)
            self._notes.assume(f"{these} are spreadsheet dates.")
            return Timestamps(self._from_serials(values), True)
        if not unit and field.unit not in ("", "-"):
            raise self._ask_unit(field, f"{quoted(field.unit)} is not a known unit of time.")
        unit = unit or SECONDS_PER[self._options.bare_time_unit]
        self._notes.assume(f"{these} are elapsed {_UNIT_NAMES[unit]}.")
        return Timestamps(values * unit, False)

    def _ask_unit(self, field: Field, cause: str) -> HistoryError:
        place = self._table.place(int(field.column.filled.argmax()), field)
        return HistoryError(cause, f"Set time_unit = {one_of('time_unit')} in [history].", "time_unit", place)

    def _from_serials(self, days: Floats) -> Floats:
        shift = _DAYS_FROM_1900_TO_1904 * self._table.body.counts_from_1904 - _EXCEL_DAYS_TO_1970
        return _snapped((days + shift) * DAY)

    def _date_and_clock(self, date_field: Field, clock_field: Field) -> Timestamps:
        dates = self._column(date_field)
        if clock_field.holds_times:
            clocks = self._column(replace(clock_field, unit="hh:mm"))
        else:
            values = self._numbers.read(clock_field.column, clock_field.label).values
            clocks = Timestamps(_snapped(values * (clock_field.unit_seconds or DAY)), False)
        if not dates.is_dated:
            raise self._ask_unit(date_field, f"The numbers in {quoted(date_field.label)} are not dates.")
        written = date_field.column.filled
        if (~written & ~np.isnan(clocks.seconds)).any():
            self._notes.assume("A row without a date is on the day of the row above.")
        latest = np.maximum.accumulate(np.where(written, np.arange(len(written)), 0))
        return Timestamps(dates.seconds[latest] + clocks.seconds, True, clocks.offsets, dates.order)

    def _calendar(self, fields: tuple[Field, ...]) -> Timestamps:
        year, month, day, *clock = (self._numbers.read(field.column, field.label).values for field in fields)
        packed = np.nan_to_num(np.clip(year * 10_000 + month * 100 + day, 0, 1e9)).astype(np.int64)
        midnights = self._from_text(fields[0], pa.array(packed).cast(pa.string())).seconds
        time_of_day = sum(part * unit for part, unit in zip(clock, (HOUR, 60, 1), strict=False))
        return Timestamps(midnights + time_of_day, True)

    def _across_midnight(self, stamps: Timestamps) -> Timestamps:
        """Times of day without dates start again each night."""
        seconds, known = stamps.seconds.copy(), ~np.isnan(stamps.seconds)
        steps = np.diff(seconds[known])
        direction = 1 if np.sign(steps[np.abs(steps) <= DAY / 2]).sum() >= 0 else -1
        wraps = direction * steps < -DAY / 2
        if wraps.any() and seconds[known].max() <= DAY:
            self._notes.assume("The times have no dates, and a new day starts where they pass midnight.")
            days = direction * np.append(0, np.cumsum(wraps))
            seconds[known] += DAY * (days - days.min())
        return Timestamps(seconds, False)


def _order_in(heading: str) -> str | None:
    """From a heading such as `Date (dd/mm/yyyy)`."""
    patterns = {"ymd": r"yy\Wmm\Wdd", "dmy": r"(dd|tt|jj)\Wmm\W(yy|jj|aa)", "mdy": r"mm\Wdd\Wyy"}
    return next((order for order, pattern in patterns.items() if re.search(pattern, heading)), None)


def _snapped(seconds: Floats) -> Floats:
    """A fraction of a day is rounded when it is saved, and then misses its whole second or minute."""
    for unit, slack in ((1.0, 0.05), (60.0, 0.45)):
        whole = np.round(seconds / unit) * unit
        if not (np.abs(seconds - whole) > slack).any():
            return whole
    return np.round(seconds, 3)
