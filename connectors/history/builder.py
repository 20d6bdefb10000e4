"""A table that has been laid out, read into series with an account of every row."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from connectors.history.arrays import distinct, matching
from connectors.history.dates import Timestamps
from connectors.history.header import DataTable
from connectors.history.layouts import FileLayout, TagColumn, TagGroup
from connectors.history.messages import HistoryError, NoTableError, Notes, Progress, counted, listed, quoted
from connectors.history.numbers import NumberReader, Numbers
from connectors.history.rows import CUT_SHORT_WARNING, PI_CUT_SHORT, data_rows, is_unlabelled_total
from connectors.history.series import Flags, Floats, History, Indices, Series, is_irregular, sorted_samples
from connectors.history.time_columns import TimeSource
from connectors.history.times import TimeReader
from connectors.history.words import UNCALCULATED
from connectors.history.zones import to_utc

_FEW_ANALYSES = 30  # whose uneven times are no sign of compression
_MOST_WORDS = 12  # that are quoted from one column
_PI_STATES = (246, 248, 249, 253, 254, 255)  # its digital states, such as a timeout and bad input
_NO_VALUE = (-999, -999.25, -9999, -99999, 9999, 99999, 32767, -32768, 65535)
_FAULT_NUMBERS = (*_PI_STATES, *_NO_VALUE)
_HUGE = 1e30
_MOST_INSPECTED = 5000


def _uncalculated(place: str) -> HistoryError:
    remedy = "Open it in a spreadsheet program and save it again, or paste the values."
    return HistoryError("The workbook holds formulas without their values.", remedy, place=place)


class SeriesBuilder:
    """Call `history` once. `broken` marks the rows whose cells cannot be assigned to columns."""

    def __init__(self, table: DataTable, layout: FileLayout) -> None:
        self._table, self._layout, self._notes = table, layout, table.notes
        self._number_reader = NumberReader(table)
        self._time_reader = TimeReader(table, self._number_reader)
        self._numbers: dict[TagColumn, Numbers] = {}
        self._is_used = np.zeros(len(table.body), np.bool_)
        self._is_repeat = np.zeros(len(table.body), np.bool_)

    def history(self, broken: Flags, progress: Progress) -> History:
        groups = self._layout.groups
        sources = dict.fromkeys(group.source for group in groups if group.source)
        stamps = self._time_reader.read(sources)
        tags = [tag for group in groups for tag in group.tags]
        read = self._number_reader.read_each((tag.column, tag.label, tag.unit) for tag in tags)
        for tag, numbers in zip(tags, read, strict=True):
            progress(0.1 + 0.6 * len(self._numbers) / len(tags))
            self._numbers[tag] = numbers
        is_data = self._data_rows(stamps, broken)
        kind = self._time_reader.kind(stamps)
        is_whole = is_data & ~broken
        series: dict[str, Series] = {}
        for group in groups:
            if group.source is None:
                times = np.where(is_whole, np.cumsum(is_data), np.nan)
            else:
                times = self._times(group, group.source, stamps[group.source], is_whole[group.rows])
            for variable, each in self._series(group, times):
                progress(0.7 + 0.3 * len(series) / len(tags))
                series[variable] = each
        if not self._is_used.any():
            cause = f"No usable value of {listed(each.variable for each in tags)} was found."
            remedy = "Check the export, and states, quality and decimal in [history]."
            raise NoTableError(" ".join([cause, *self._notes.dropped[:3]]), remedy)
        self._note_rows(series, is_data)
        rows_read = int(is_data.sum())
        return History(series, kind, rows_read, rows_read - int(self._is_used.sum()))

    def _data_rows(self, stamps: dict[TimeSource, Timestamps], broken: Flags) -> Flags:
        has_number = np.zeros(len(broken), np.bool_)
        for group in self._layout.groups:
            for tag in group.tags:
                has_number[group.rows] |= ~np.isnan(self._numbers[tag].values)
        timed = [~np.isnan(each.seconds) for each in stamps.values()]
        is_data = data_rows(self._table, np.logical_or.reduce(timed) if timed else None, has_number) | broken
        if self._layout.bookkeeping is not None:
            is_data &= ~self._layout.bookkeeping
            self._notes.drop("WinCC's own rows, such as $RT_OFF$, were skipped.")
        last = len(is_data) - 1 - int(is_data[::-1].argmax())
        may_be_total = self._layout.kind == "wide" and not any(s.first.column.filled[last] for s in stamps)
        if may_be_total and is_unlabelled_total([each.values[is_data] for each in self._numbers.values()]):
            is_data[last] = False
            self._notes.drop(f"The last row ({self._table.body.place(last)}) is the total of those above it.")
        return is_data

    def _times(self, group: TagGroup, source: TimeSource, stamps: Timestamps, is_whole: Flags) -> Floats:
        """For each of the group's rows, with NaN for those that give no sample."""
        own = stamps[group.rows]
        own = replace(own, seconds=np.where(is_whole, own.seconds, np.nan))
        values = [self._numbers[tag].values for tag in group.tags]
        timeless = np.flatnonzero(is_whole & np.isnan(own.seconds))
        untimed = timeless[np.logical_or.reduce([~np.isnan(each[timeless]) for each in values])]
        if len(untimed):
            self._note_untimed(group, source, group.row_numbers[untimed], int(np.isfinite(own.seconds).sum()))
        is_paired = self._layout.kind == "paired"
        if is_paired and matching(source.first.column[timeless].text, "(?i)^resize to").any():
            self._notes.warn(CUT_SHORT_WARNING)
        zone = self._time_reader.zone(source) if stamps.is_dated else None
        return to_utc(own, zone, values, self._notes)

    def _note_untimed(self, group: TagGroup, source: TimeSource, untimed: Indices, timed: int) -> None:
        field, row = source.first, int(untimed[0])
        cell = " ".join(each.column.cell(row) for each in source.fields).strip()
        place = self._table.place(row, field)
        if UNCALCULATED in cell:
            raise _uncalculated(place)
        if len(untimed) > timed:
            cause = f"Most rows have no time that can be read, such as {quoted(cell)}."
            remedy = "Write times like 2024-01-31 13:00:00, or set time_column or time_unit in [history]."
            raise HistoryError(cause, remedy, "time_column", place)
        of_tag = "" if self._layout.kind == "wide" else f" of {quoted(group.tags[0].label)}"
        rows = counted(len(untimed), "row")
        self._notes.drop(f"{rows}{of_tag} had no readable time, as {quoted(cell)} in {place}.")

    def _series(self, group: TagGroup, times: Floats) -> Iterator[tuple[str, Series]]:
        has_time, is_used = ~np.isnan(times), np.zeros(len(times), np.bool_)
        shared = times[has_time]
        is_ordered = bool((np.diff(shared) > 0).all())
        is_shared_irregular = is_ordered and is_irregular(shared)
        for tag in group.tags:
            values, is_sample = self._screened(tag, has_time, group.source is not None)
            if not is_sample.any() or not tag.column.filled.any():
                self._notes.warn(f"{quoted(tag.label)} is empty.")
                continue
            picked: slice | Indices = slice(None) if is_sample.all() else np.flatnonzero(is_sample)
            if not is_ordered:
                picked = self._ordered(tag, times, values, np.flatnonzero(is_sample), group.row_numbers)
            own_times = shared if is_ordered and is_sample.sum() == len(shared) else times[picked]
            values = values[picked]
            is_used[picked] |= ~np.isnan(values)
            _check_values(tag.label, values, self._notes)
            is_uneven = is_shared_irregular if own_times is shared else is_irregular(own_times)
            is_compressed = group.source is not None and (is_uneven or _is_interpolated(own_times, values))
            unit = tag.unit or self._numbers[tag].unit
            yield tag.variable, Series(own_times, values, tag.label, unit, is_compressed)
        self._is_used[group.rows] |= is_used

    def _screened(self, tag: TagColumn, has_time: Flags, is_timed: bool) -> tuple[Floats, Flags]:
        """The values, with NaN for bad ones, and which of them are samples."""
        values, filled, is_sample = self._numbers[tag].values, tag.column.filled, has_time
        if self._layout.kind == "wide" and is_timed:
            is_sample = has_time & (filled if tag.is_bad_quality is None else filled | tag.is_bad_quality)
        self._note_words(tag, is_sample & np.isnan(values) & filled)
        reasons = {} if tag.is_bad_quality is None else {"a bad or doubtful quality": tag.is_bad_quality}
        for fault in self._table.options.missing:
            is_rounded = fault % 1 != 0 or abs(fault) > 2**24  # if the historian stores 32-bit floats
            slack = 1e-7 * abs(fault) if is_rounded else 0.0
            reasons[f"the fault number {fault:g}"] = np.abs(values - fault) <= slack
        for reason, is_bad in reasons.items():
            if count := int((is_bad & is_sample & ~np.isnan(values)).sum()):
                self._notes.drop(f"{quoted(tag.label)}: {counted(count, 'value')} had {reason}.")
                values[is_bad] = np.nan
        return values, is_sample

    def _note_words(self, tag: TagColumn, is_word: Flags) -> None:
        if not is_word.any():
            return
        words, which = distinct(tag.column[np.flatnonzero(is_word)].as_text())
        counts = np.bincount(which)
        ranked = np.argsort(-counts, kind="stable")[:100].tolist()
        commonest = {words[index].as_py(): int(counts[index]) for index in ranked}
        if commonest.get(UNCALCULATED, 0) > tag.column.filled.sum() / 2:
            raise _uncalculated(quoted(tag.label))
        if any(PI_CUT_SHORT.lower() in word.lower() for word in commonest):
            self._notes.warn(CUT_SHORT_WARNING)
        shown = list(commonest.items())[:_MOST_WORDS]
        for word, count in shown:
            self._notes.drop(f"{quoted(tag.label)}: {counted(count, 'cell')} said {quoted(word)}.")
        if rest := int(is_word.sum()) - sum(count for _, count in shown):
            self._notes.drop(f"{quoted(tag.label)}: {counted(rest, 'more cell')} held other text.")

    def _ordered(
        self, tag: TagColumn, times: Floats, values: Floats, samples: Indices, rows: Indices
    ) -> Indices:
        steps = np.diff(times[samples])
        if (steps < 0).any():
            order = "out of order and were sorted" if (steps > 0).any() else "newest first"
            self._notes.assume(f"The rows are {order}.")
        if (steps < 0).all():
            return samples[::-1]
        kept, conflicts = sorted_samples(times[samples], values[samples])
        self._is_repeat[rows[np.delete(samples, kept)]] = True
        if conflicts:
            self._notes.warn(
                f"{quoted(tag.label)} is given different values at {counted(conflicts, 'time')}. "
                "The last in the file was kept. If they are separate experiments, save each by itself."
            )
        return samples[kept]

    def _note_rows(self, series: dict[str, Series], is_data: Flags) -> None:
        unused = is_data & ~self._is_used
        if repeats := int((unused & self._is_repeat).sum()):
            self._notes.drop(f"{counted(repeats, 'row')} repeated the time of another.")
        if self._layout.kind == "long" and self._layout.unmatched:
            self._notes.drop(f"The rows of {listed(self._layout.unmatched)} belong to no variable.")
        if unused.sum() > repeats:
            self._notes.drop(f"In all, {counted(int(unused.sum()), 'row')} gave no usable value.")
        compressed = [s.column for s in series.values() if s.is_compressed and len(s.times) > _FEW_ANALYSES]
        if compressed:
            self._notes.warn(
                f"The data of {listed(compressed)} look compressed or interpolated, which understates noise."
            )
        for variable, each in series.items():
            if each.column != variable and variable not in self._table.options.columns:
                self._notes.assume(f"{quoted(variable)} is read from {quoted(each.column)}.")


def _check_values(label: str, values: Floats, notes: Notes) -> None:
    """Warns of numbers that look like fault codes, and of jumps that look like a lost decimal mark."""
    good = values[~np.isnan(values)]
    if not len(good):
        notes.warn(f"{quoted(label)} has no usable value.")
        return
    least, greatest = good.min(), good.max()
    for fault in {least, greatest, *(number for number in _FAULT_NUMBERS if least <= number <= greatest)}:
        if (fault in _FAULT_NUMBERS or abs(fault) >= _HUGE) and _stands_apart(good, fault):
            notes.warn(
                f"{quoted(label)} is exactly {fault:g} in {counted(int((good == fault).sum()), 'sample')}, "
                "far from its other values. "
                f"If that means a fault, set missing = [{fault:.17g}] in [history]."
            )
    if (least <= 0 or greatest / 500 > least) and (jump := _thousandfold_jump(good)):
        notes.warn(
            f"{quoted(label)} jumps about 1,000 times, as from {jump[0]:g} to {jump[1]:g}. "
            "A spreadsheet may have dropped decimal marks, or the unit changed."
        )


def _stands_apart(good: Floats, fault: float) -> bool:
    is_fault = good == fault
    if not is_fault.any() or is_fault.all():
        return False
    others = good[~is_fault]
    if abs(fault) >= _HUGE:
        return True
    usual_step = np.median(np.abs(np.diff(others[:_MOST_INSPECTED]))) if len(others) > 1 else 0.0
    edges = np.flatnonzero(np.diff(is_fault))
    return bool(np.median(np.abs(good[edges + 1] - good[edges])) > max(10 * usual_step, 0.1 * abs(fault)))


def _thousandfold_jump(good: Floats) -> tuple[float, float] | None:
    with np.errstate(all="ignore"):
        ratios = good[1:] / good[:-1]
    jumps = np.flatnonzero(((ratios > 700) & (ratios < 1400)) | ((ratios > 1 / 1400) & (ratios < 1 / 700)))
    if not len(jumps):
        return None
    pair = good[jumps[len(jumps) // 2] :][:2]
    low, high = np.sort(np.abs(pair))
    sizes = np.abs(good)
    # A signal that passes through zero has such ratios too, but also all the sizes in between.
    between = np.mean((sizes > 5 * low) & (sizes < high / 15))
    return (float(pair[0]), float(pair[1])) if between < 0.02 else None


def _is_interpolated(times: Floats, values: Floats) -> bool:
    """Straight lines between corners, as when a historian resamples what it compressed."""
    start = max(0, (len(times) - _MOST_INSPECTED) // 2)
    middle = slice(start, start + _MOST_INSPECTED)
    with np.errstate(all="ignore"):
        slopes = np.diff(values[middle]) / np.diff(times[middle])
        bends = np.abs(np.diff(slopes) / slopes[1:])
    bends = bends[np.isfinite(bends)]
    straight = bends < 0.02
    corners = (bends[1:] > 0.3) & straight[:-1]
    return len(bends) >= 20 and straight.mean() > 0.5 and corners.sum() >= 3
