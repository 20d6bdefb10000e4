"""The times that history.exclude leaves out."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from connectors.history import Series
from connectors.history.options import zone_named
from rto.config.durations import parse_duration
from rto.errors import InputError
from rto.model.application import Compiled

Extent = tuple[float, float]


def excluded_times(application: Compiled, is_dated: bool) -> list[Extent]:
    """Raises InputError."""
    settings, excluded = application.file.history, []
    zone = zone_named(settings.timezone) if settings.timezone else UTC

    def time(given: float | str) -> float:
        if not is_dated:
            return parse_duration(given) * (1.0 if isinstance(given, str) else application.unit_seconds)
        moment = datetime.fromisoformat(str(given))
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()

    for index, pair in enumerate(settings.exclude):
        try:
            first, last = map(time, pair)
        except (ValueError, OverflowError):
            first = last = 0.0
        if not first < last:
            example = '["2027-03-01 06:00", "2027-03-02 18:00"]' if is_dated else '["2h", "5h"]'
            raise InputError(
                f"{application.origins.locate(('history', 'exclude', index))}: this is not a start and a "
                f"later end on the file's clock. Write it as {example}."
            )
        excluded.append((first, last))
    return excluded


def without_readings(series: Series, excluded: Extent) -> Series:
    """Where no sample is left out, a bad one is put in, so that nothing is filled in across that time."""
    first, last = excluded
    is_inside = (first <= series.times) & (series.times <= last)
    if is_inside.any():
        return replace(series, values=np.where(is_inside, np.nan, series.values))
    is_between = series.times[0] < first < series.times[-1]
    return _spliced(series, excluded, {first: np.nan}) if is_between else series


def without_setpoint(series: Series, excluded: Extent, covered: Extent) -> Series:
    """One that was not logged since goes on with the value that it then had.

    The samples that say so stay within the time that the files have `covered`, or they would lengthen it.
    """
    first, last = max(excluded[0], covered[0]), min(excluded[1], covered[1])
    if last < max(first, series.times[0]):
        return series
    resumed = series.values[np.searchsorted(series.times, last, "right") - 1]
    return _spliced(series, (first, last), {first: np.nan, last: resumed})


def _spliced(series: Series, replaced: Extent, samples: dict[float, float]) -> Series:
    start, end = (
        np.searchsorted(series.times, replaced[0]),
        np.searchsorted(series.times, replaced[1], "right"),
    )
    return replace(
        series,
        times=np.concatenate([series.times[:start], list(samples), series.times[end:]]),
        values=np.concatenate([series.values[:start], list(samples.values()), series.values[end:]]),
    )
