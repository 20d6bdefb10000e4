"""Dates and times of day in text.

Each cell is split into its clock and the rest. The rest takes few different values, one a day, so only
those are read in Python.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.arrays import Array, booleans, distinct, floats, in_threads, matching
from connectors.history.messages import HistoryError, Notes, quoted
from connectors.history.series import Flags, Floats, Indices
from connectors.history.words import MONTHS, by_word, unaccented

DAY = 86_400.0
HOUR = 3_600.0
MOST_DAYS = 100_000
_ROWS_AT_ONCE = 2**17
_EPOCH = date(1970, 1, 1).toordinal()
_TO_FIRST_COLON = r"^(?P<before>(?:.*\D)?)(?P<hour>\d+)$"
_FROM_FIRST_COLON = (
    r"^(?P<minute>\d\d?)(?::(?P<second>\d\d?))?(?:[.,:](?P<fraction>\d+))?(?P<after>(?:\D.*)?)$"
)
# Clocks without colons.
_RESPELLINGS = (
    (r"^(\d{8})[T _]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{8})[T _]?(\d\d)(\d\d)(Z?)$", r"\1 \2:\3\4"),
    (r"(\d\.?[ T_-])(\d\d?)[.-](\d\d)[.-](\d\d)([.,]\d+)?$", r"\1\2:\3:\4\5"),
    (r"(\d{2}\.?,? )(\d\d?)[.h](\d\d)$", r"\1\2:\3"),
    (r"(?i)( \d\d?) ?([ap]m)$", r"\1:00 \2"),
)
_MORNING = re.compile(r"(?<![a-z])(?:a\.? ?m|vorm|π\.?μ)(?![a-z])\.?|上午|午前|" + unaccented("오전"))
_AFTERNOON = re.compile(r"(?<![a-z])(?:p\.? ?m|nachm|μ\.?μ)(?![a-z])\.?|下午|午後|" + unaccented("오후"))
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+\u2212])(\d\d?)(?::?(\d\d))?(?!\d)(?: ?[(\[].*| [a-z]+)?")
_DAYS_ELAPSED = re.compile(r"(\d{1,5})(?: ?(?:days?|d),?|\.)")
# CST and IST each name several zones, so they are left out.
ZONE_HOURS = by_word({0: "z utc gmt wet", 1: "cet mez bst west", 2: "cest mesz eet", 3: "eest msk"})
ZONE_HOURS |= by_word({9: "jst kst", 10: "aest", 11: "aedt"})
ZONE_HOURS |= by_word({-4: "edt", -5: "est cdt", -6: "mdt", -7: "mst pdt", -8: "pst"})
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True, eq=False)
class Timestamps:
    """Seconds on the file's own clock, NaN where a row has no time.

    `offsets` is how far that clock is ahead of UTC: NaN or None where the file does not say.
    `order` is that of day and month, if the dates had to show it.
    """

    seconds: Floats
    is_dated: bool
    offsets: Floats | None = None
    order: str | None = None

    def __getitem__(self, rows: Indices | slice) -> Self:
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, seconds=self.seconds[rows], offsets=offsets)


@dataclass(frozen=True)
class _Day:
    """What a cell says besides its clock. `days` holds the day since 1970 under each order that fits."""

    text: str
    days: dict[str, int]
    has_fixed_order: bool = True
    days_elapsed: float = np.nan
    half: str = ""
    offset: float = np.nan
    unknown_zone: str = ""


@dataclass(frozen=True, eq=False)
class _Clocks:
    """`rests[which]` is each cell with a NUL in place of its clock."""

    rests: list[str]
    which: Indices
    has_clock: Flags
    hours: Floats
    minutes: Floats
    seconds: Floats
    fractions: Floats
    has_seconds: bool


@dataclass(frozen=True)
class DateStyle:
    """`leading_unit` is the seconds in the first part of a lone `12:30`, if that is known."""

    order: str | None
    has_zone: bool
    leading_unit: float | None
    place_of: Callable[[int], str]


def read_dates(text: Array, style: DateStyle, notes: Notes) -> Timestamps:
    if (stamps := _read_iso(text)) is not None:
        return stamps
    if len(pc.unique(text[:1000])) > 900:  # unlike in a long table, where the tags share their times
        return _read_any(text, style, notes)
    cells, which = distinct(text)
    style_of_cells = replace(style, place_of=lambda cell: style.place_of(int(np.argmax(which == cell))))
    return _read_any(cells, style_of_cells, notes)[which]


def _read_iso(text: Array) -> Timestamps | None:
    seconds = np.empty(len(text))

    def convert(start: int, zone: str | None) -> None:
        ticks = text[start : start + _ROWS_AT_ONCE].cast(pa.timestamp("us", zone)).cast(pa.int64()).to_numpy()
        np.divide(ticks, 1e6, out=seconds[start : start + _ROWS_AT_ONCE])

    for zone in (None, "UTC"):
        try:
            text[:20].cast(pa.timestamp("us", zone))  # a cast that fails still visits every cell
            list(in_threads(partial(convert, zone=zone), range(0, len(text), _ROWS_AT_ONCE)))
        except pa.ArrowInvalid:
            continue
        return Timestamps(seconds, True, np.zeros(len(text)) if zone else None)
    return None


def _split_clocks(cells: Array) -> _Clocks:
    """Both sides of the first colon repeat often, so the patterns run on few different texts."""
    halves = pc.split_pattern(cells, ":", max_splits=1)
    parts, bounds = halves.values, halves.offsets.to_numpy()
    has_colon = np.diff(bounds) == 2
    heads, head_of = distinct(parts.take(bounds[:-1]))
    tails, tail_of = distinct(parts.take(pa.array(bounds[1:] - 1, mask=~has_colon)).fill_null(""))
    before, hour = pc.extract_regex(heads, _TO_FIRST_COLON).flatten()
    minute, second, fraction, after = pc.extract_regex(tails, _FROM_FIRST_COLON).flatten()
    has_clock = booleans(hour.is_valid())[head_of] & booleans(minute.is_valid())[tail_of]
    (befores, before_of), (afters, after_of) = distinct(before.fill_null("")), distinct(after.fill_null(""))
    # A cell without a clock is all rest, and stands for itself by a negative number.
    clockless, clockless_of = cells[:0], np.zeros(len(cells), np.intp)
    if not has_clock.all():
        clockless, clockless_of[~has_clock] = distinct(cells.filter(~has_clock))
    width = len(afters)
    pairs = before_of[head_of].astype(np.int64) * width + after_of[tail_of]
    keys, which = distinct(pa.array(np.where(has_clock, pairs, -1 - clockless_of)))
    rests = [
        str(clockless[-1 - key]) if key < 0 else f"{befores[key // width]}\0{afters[key % width]}"
        for key in keys[: MOST_DAYS + 1].to_pylist()
    ]
    fractions = floats(pc.binary_join_element_wise("0.", fraction.fill_null(""), "0", ""))
    return _Clocks(
        rests,
        which,
        has_clock,
        _as_number(hour)[head_of] * has_clock,
        _as_number(minute)[tail_of] * has_clock,
        _as_number(second)[tail_of] * has_clock,
        fractions[tail_of] * has_clock,
        has_seconds=bool(matching(second.fill_null(""), ".").any()),
    )


def _read_any(cells: Array, style: DateStyle, notes: Notes) -> Timestamps:
    if (lacks_colon := ~booleans(pc.match_substring(cells, ":"))).any():
        respelled = cells.filter(lacks_colon)
        for pattern, replacement in _RESPELLINGS:
            respelled = pc.replace_substring_regex(respelled, pattern, replacement)
        cells = pc.replace_with_mask(cells, pa.array(lacks_colon), respelled)
    clocks = _split_clocks(cells)
    if len(clocks.rests) > MOST_DAYS:
        remedy = "Set time_column in [history]."
        raise HistoryError("The column does not hold dates.", remedy, "time_column", style.place_of(0))
    days, which = [_read_day(rest) for rest in clocks.rests], clocks.which
    style_of_days = replace(style, place_of=lambda day: style.place_of(int(np.argmax(which == day))))
    _check_zones(days, style_of_days)
    hours, minutes = clocks.hours, clocks.minutes
    if has_halves := any(day.half for day in days):
        halves = np.array([day.half for day in days])[which]
        hours = np.where((halves != "") & (hours <= 12), hours % 12 + 12 * (halves == "pm"), hours)
    clock = hours * HOUR + minutes * 60 + clocks.seconds + clocks.fractions
    clock[(minutes >= 60) | (clocks.seconds > 60)] = np.nan
    offsets = np.array([day.offset for day in days])
    known_offsets = offsets[which] if np.isfinite(offsets).any() else None
    is_dated = np.array([bool(day.days) for day in days])[which]
    whole_days = np.where(clocks.has_clock, np.array([day.days_elapsed for day in days])[which], np.nan)
    if is_dated.sum() >= np.isfinite(whole_days).sum():
        order = _choose_order(days, style_of_days, notes)
        midnights = DAY * np.array([day.days.get(order, np.nan) for day in days])[which]
        clock[clock > DAY] = np.nan
        is_shown = any(day.days and not day.has_fixed_order for day in days)
        return Timestamps(midnights + clock, True, known_offsets, order if is_shown else None)
    if not (clocks.has_seconds or has_halves) and _leading_unit(hours, clocks.fractions, style, notes) == 60:
        clock = hours * 60 + minutes + clocks.fractions
    return Timestamps(DAY * whole_days + clock, False, known_offsets)


def _as_number(part: Array) -> Floats:
    return floats(pc.binary_join_element_wise("0", part.fill_null(""), ""))


def _leading_unit(leading: Floats, fractions: Floats, style: DateStyle, notes: Notes) -> float:
    if style.leading_unit:
        return style.leading_unit
    if leading.max() > 24 and not fractions.any():
        cause = "Times like 25:30 may be hours and minutes, or minutes and seconds."
        remedy = 'Set time_unit = "h" or "min" in [history].'
        raise HistoryError(cause, remedy, "time_unit", style.place_of(int(leading.argmax())))
    notes.assume(f"Times like 12:30 are {'minutes and seconds' if fractions.any() else 'hours and minutes'}.")
    return 60.0 if fractions.any() else HOUR


def _read_day(rest: str) -> _Day:
    shown = rest.partition("\0")[0].strip(" T,")
    if len(rest) > 100:
        return _Day(shown, {})
    text, half = unaccented(rest), ""
    for name, pattern in (("pm", _AFTERNOON), ("am", _MORNING)):
        # In German "am" also stands before a date.
        if match := pattern.search(text, 1 if name == "am" and text.startswith("am ") else 0):
            text, half = text[: match.start()] + text[match.end() :], name
            break
    before, _, after = (part.strip() for part in text.partition("\0"))
    # The date, or only its year, may follow the clock.
    if moved := re.search(r"(?<![-+\d:])\d+[-/. ]+\w+[-/., ]+\d+|(?<![-+\d:])\d{4}$", after):
        before, after = f"{before} {moved[0]}".strip(), after.replace(moved[0], "")
    zone = re.sub(r"^(uhr|hrs|h)\b", "", after.strip(" ,-") if moved else after).strip(" ()")
    offset, unknown_zone = zone_offset(zone), ""
    if zone and np.isnan(offset):
        if not re.fullmatch(r"[a-z/_ ]+", zone):
            return _Day(shown, {})
        unknown_zone = zone
    day = _Day(shown, {}, half=half, offset=offset, unknown_zone=unknown_zone)
    if not before or (elapsed := _DAYS_ELAPSED.fullmatch(before)):
        return replace(day, days_elapsed=float(elapsed[1]) if before and elapsed else 0.0)
    candidates, has_fixed_order = _date_parts(before)
    days = {order: n for order, parts in candidates.items() if (n := _day_number(*parts)) is not None}
    return replace(day, days=days, has_fixed_order=has_fixed_order)


def zone_offset(zone: str) -> float:
    """Seconds ahead of UTC, or NaN."""
    if match := _OFFSET.fullmatch(zone):
        return (int(match[2]) * HOUR + int(match[3] or 0) * 60) * (1 if match[1] == "+" else -1)
    return ZONE_HOURS.get(zone, np.nan) * HOUR


def _date_parts(text: str) -> tuple[dict[str, tuple[str, str, str]], bool]:
    """The year, month and day under each order, and whether the spelling leaves no choice."""
    digits = re.findall(r"[0-9]+", text)
    months = [str(MONTHS[word]) for word in re.findall(r"[a-z]+", text) if word in MONTHS]
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    if months and len(digits) == 2:
        # The last name is the month, since "mar" before it is a Tuesday.
        (first, last), month = digits, months[-1]
        if len(first) == 4:
            return dict.fromkeys(_ORDER_NAMES, (first, month, last)), True
        usual = (last, month, first)
        return {"dmy": usual, "mdy": usual, "ymd": usual if len(last) == 4 else (first, month, last)}, True
    if len(digits) != 3:
        return {}, True
    first, middle, last = digits
    if len(first) == 4:
        return dict.fromkeys(_ORDER_NAMES, (first, middle, last)), True
    return {"dmy": (last, middle, first), "mdy": (last, first, middle), "ymd": (first, middle, last)}, False


def _day_number(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    full_year = int(year) if len(year) == 4 else int(year) + (2000 if int(year) < 70 else 1900)
    try:
        return date(full_year, int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None


def _check_zones(days: list[_Day], style: DateStyle) -> None:
    for index, day in enumerate(days):
        if day.unknown_zone and day.days and not style.has_zone:
            cause = f"{quoted(day.unknown_zone.upper())} after the time does not name one time zone."
            remedy = 'Set timezone in [history], such as "America/Chicago".'
            raise HistoryError(cause, remedy, "timezone", style.place_of(index))


def _choose_order(days: list[_Day], style: DateStyle, notes: Notes) -> str:
    ambiguous = {index: day for index, day in enumerate(days) if day.days and not day.has_fixed_order}
    if not ambiguous:
        return style.order or "dmy"
    # A date that fits only the year-first order is more likely a typing error than proof of that order.
    decisive = {index: day for index, day in ambiguous.items() if set(day.days) != {"ymd"}}
    decisive = decisive if 2 * len(decisive) > len(ambiguous) else ambiguous
    misfits = {order: [i for i, day in decisive.items() if order not in day.days] for order in _ORDER_NAMES}
    fitting = [order for order in ([style.order] if style.order else _ORDER_NAMES) if not misfits[order]]
    if not fitting:
        order = style.order or min(misfits, key=lambda order: len(misfits[order]))
        index = misfits[order][0]
        basis = "as date_order says" if style.order else "as other dates in the file are"
        remedy = "Correct date_order in [history]." if style.order else "Write all the dates in one order."
        cause = f"{quoted(days[index].text)} cannot be {_ORDER_NAMES[order]}, {basis}."
        raise HistoryError(cause, remedy, "date_order" if style.order else "", style.place_of(index))
    if not style.order:
        fitting = _customary(fitting, list(decisive.values()))
        for index, day in decisive.items():
            if len({day.days[order] for order in fitting}) > 1:
                meanings = " or ".join(_ORDER_NAMES[order] for order in fitting)
                choices = " or ".join(f'"{order}"' for order in fitting)
                cause = f"{quoted(day.text)} may be {meanings}, and no date in the file settles it."
                remedy = f"Set date_order = {choices} in [history]."
                raise HistoryError(cause, remedy, "date_order", style.place_of(index))
        example = next(iter(decisive.values()))
        notes.assume(f"Dates such as {quoted(example.text)} are {_ORDER_NAMES[fitting[0]]}.")
    _check_half_converted(days, fitting[0], notes)
    return fitting[0]


def _customary(orders: list[str], days: list[_Day]) -> list[str]:
    """Leaves out the orders that fit but are not written that way, unless the dates lie closer in them."""
    spans = {order: np.ptp([day.days[order] for day in days]) for order in orders}
    unusual = [] if all("-" in day.text for day in days) and spans.get("ymd", 0) == 0 else ["ymd"]
    if "dmy" in orders and all(re.search(r"\d\. ?\d+\. ?\d", day.text) for day in days):
        unusual.append("mdy")
    usual = [order for order in orders if order not in unusual] or orders
    closest = min(spans[order] for order in usual)
    return [order for order in orders if order in usual or (order == "ymd" and spans[order] < closest)]


def _check_half_converted(days: list[_Day], order: str, notes: Notes) -> None:
    """A spreadsheet of the other order converts the dates up to the 12th, wrongly, and leaves the rest."""
    fixed = [day.days[order] for day in days if order in day.days and day.has_fixed_order]
    if len(fixed) > 1 and all(date.fromordinal(number + _EPOCH).day <= 12 for number in fixed):
        notes.warn(
            "Dates up to the 12th of a month are stored in another form than the rest. "
            "A spreadsheet may have swapped their day and month."
        )
