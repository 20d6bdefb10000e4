"""Leave out of a history what says nothing of the running plant."""

import unicodedata
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from connectors.history import History, Notes, Series
from connectors.history.options import zone_named
from rto.config.durations import format_duration, parse_duration
from rto.errors import InputError, excerpt
from rto.estimation.offline.trends import usual_step
from rto.journal.times import format_time
from rto.model.application import Compiled
from rto.model.model import Model
from rto.vectors import Vector

Extent = tuple[float, float]  # a first and a last time, in seconds

_MOSTLY = 0.5
# A feed has stopped when it is below this share of its usual value, and seldom between that and the second.
_STOPPED, _RUNNING = 0.1, 0.4


def screened(
    file: str, history: History, covered: Extent, application: Compiled, model: Model, remarks: Notes
) -> History:
    """With NaN for excluded times, shutdowns, and readings beyond their min and max. Raises InputError.

    `covered` is the time that this file and those that overlap it span. `remarks` is added to.
    """
    _require_a_likely_clock(file, history, application)
    series, physical = {}, model.upstream(list(model.measurements))
    excluded = _excluded_times(application, history.time_kind == "dates")
    for name, own in history.series.items():
        unit = model.units.get(name, "")
        is_setpoint = name in model.setpoints
        if unit and own.unit and _plain(unit) != _plain(own.unit):
            remarks.warn(
                f"{file}: {name} is in {excerpt(own.unit, 30)} there, and in {unit} in the application. "
                "Nothing is converted."
            )
        for each in excluded:
            own = _without_setpoint(own, each, covered) if is_setpoint else _without_readings(own, each)
        entry = model.setpoints.get(name) or model.measurements.get(name) or model.disturbances.get(name)
        least, greatest = (-np.inf, np.inf) if entry is None else (entry.min, entry.max)
        is_left_out = (own.values < least) | (own.values > greatest)
        if is_left_out.any() and is_left_out.mean() > _MOSTLY:
            remarks.warn(f"{file}: {name} is mostly outside its min and max. Check its unit.")
        if is_setpoint:
            is_left_out[:] = False
        elif is_left_out.any():
            remarks.drop(f"{file}: {is_left_out.sum():,} value(s) of {name} outside its min and max.")
        if name in model.disturbances and name in physical and np.isinf(model.disturbances[name].min):
            is_left_out |= (is_stopped := _is_stopped(own.values))
            if is_stopped.any():
                remarks.warn(
                    f"{file}: {name} falls to about zero in {is_stopped.sum():,} sample(s) from "
                    f"{format_time(own.times[is_stopped][0])} on. "
                    "That is taken for a shutdown, and left out. "
                    "To decide for yourself, give it a min."
                )
        if is_left_out.any():
            own = replace(own, values=np.where(is_left_out, np.nan, own.values))
        series[name] = own
    remarks.dropped += [
        f"{file}: from {format_time(first)} to {format_time(last)}, as history.exclude says."
        for first, last in excluded
    ]
    return replace(history, series=series)


def _require_a_likely_clock(file: str, history: History, application: Compiled) -> None:
    """Bare times may be seconds, as in the journal's own export, although the horizon's unit is another."""
    problem, unit = application.problem, application.unit_seconds
    if problem is None or unit == 1 or history.time_kind != "elapsed" or application.file.history.time_unit:
        return
    step = min(usual_step(each.times) for each in history.series.values())
    if step > problem.length.start * unit:
        raise InputError(
            f"{file}: its rows seem {format_duration(step)} apart, which is more than the horizon. "
            'Set time_unit = "s", or another, in [history]. On the command line: --history time_unit=s.'
        )


def _is_stopped(values: Vector) -> NDArray[np.bool_]:
    known = values[~np.isnan(values)]
    usual = float(np.median(known)) if len(known) else 0.0
    is_low = np.abs(values) < _STOPPED * usual
    between = np.sum(known < _RUNNING * usual) - is_low.sum()
    return is_low if between < _MOSTLY * is_low.sum() else np.zeros(len(values), bool)


def _plain(unit: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", unit).casefold())).removeprefix("deg")


def _excluded_times(application: Compiled, is_dated: bool) -> list[Extent]:
    """Those of history.exclude. Raises InputError."""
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


def _without_readings(series: Series, excluded: Extent) -> Series:
    """Where no sample is left out, a bad one is put in, so that nothing is filled in across that time."""
    first, last = excluded
    is_inside = (first <= series.times) & (series.times <= last)
    if is_inside.any():
        return replace(series, values=np.where(is_inside, np.nan, series.values))
    is_between = series.times[0] < first < series.times[-1]
    return _spliced(series, excluded, {first: np.nan}) if is_between else series


def _without_setpoint(series: Series, excluded: Extent, covered: Extent) -> Series:
    """One that was not logged since goes on with the value that it then had.

    The samples that say so stay within the time that the files have `covered`, or they would lengthen it.
    """
    first, last = max(excluded[0], covered[0]), min(excluded[1], covered[1])
    if last < max(first, series.times[0]):
        return series
    resumed = series.values[np.searchsorted(series.times, last, "right") - 1]
    return _spliced(series, (first, last), {first: np.nan, last: resumed})


def _spliced(series: Series, replaced: Extent, samples: dict[float, float]) -> Series:
    start = np.searchsorted(series.times, replaced[0])
    end = np.searchsorted(series.times, replaced[1], "right")
    return replace(
        series,
        times=np.concatenate([series.times[:start], list(samples), series.times[end:]]),
        values=np.concatenate([series.values[:start], list(samples.values()), series.values[end:]]),
    )
