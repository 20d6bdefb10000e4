"""Leave out of a history what says nothing of the running plant."""

import unicodedata
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from connectors.history import History, Series
from connectors.history.options import zone_named
from rto.errors import InputError, excerpt
from rto.estimation.offline.trends import usual_step
from rto.model.application import Compiled
from rto.model.durations import format_duration, parse_duration
from rto.model.model import Model
from rto.model.vectors import Vector
from rto.service.moments import shown

_MOSTLY = 0.5
# A feed has stopped when it is below this share of its usual value, and seldom between that and the second.
_STOPPED, _RUNNING = 0.1, 0.4


@dataclass
class Remarks:
    assumed: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def screened(file: str, history: History, application: Compiled, model: Model, remarks: Remarks) -> History:
    """As a run does, it leaves out a reading beyond its min and max. Raises InputError."""
    _require_a_likely_clock(file, history, application)
    series, physical = {}, model.upstream(list(model.measurements))
    spans = _excluded(application, history.time_kind == "dates")
    for name, own in history.series.items():
        unit = model.units.get(name, "")
        if unit and own.unit and _plain(unit) != _plain(own.unit):
            remarks.warnings.append(
                f"{file}: {name} is in {excerpt(own.unit, 30)} there, and in {unit} in the application. "
                "Nothing is converted."
            )
        for first, last in spans:
            own = _without(own, first, last, is_setpoint=name in model.setpoints)
        entry = model.setpoints.get(name) or model.measurements.get(name) or model.disturbances.get(name)
        is_left_out = (
            np.zeros(len(own.values), bool)
            if entry is None
            else (own.values < entry.min) | (own.values > entry.max)
        )
        if is_left_out.any() and is_left_out.mean() > _MOSTLY:
            remarks.warnings.append(f"{file}: {name} is mostly outside its min and max. Check its unit.")
        if name in model.setpoints:
            is_left_out[:] = False
        elif is_left_out.any():
            remarks.dropped.append(
                f"{file}: {is_left_out.sum():,} value(s) of {name} outside its min and max."
            )
        if name in model.disturbances and name in physical and np.isinf(model.disturbances[name].min):
            is_left_out |= (is_stopped := _is_stopped(own.values))
            if is_stopped.any():
                remarks.warnings.append(
                    f"{file}: {name} falls to about zero in {is_stopped.sum():,} sample(s) from "
                    f"{shown(own.times[is_stopped][0])} on. That is taken for a shutdown, and left out. "
                    "To decide for yourself, give it a min."
                )
        series[name] = (
            replace(own, values=np.where(is_left_out, np.nan, own.values)) if is_left_out.any() else own
        )
    remarks.dropped += [
        f"{file}: from {shown(first)} to {shown(last)}, as history.exclude says." for first, last in spans
    ]
    return replace(history, series={name: each for name, each in series.items() if len(each.times)})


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


def _without(series: Series, first: float, last: float, is_setpoint: bool) -> Series:
    """A set point that was not logged since goes on with the value that it then had."""
    times, values = series.times, series.values
    start, end = np.searchsorted(times, first), np.searchsorted(times, last, "right")
    if not len(times) or (start == end and start in (0, len(times)) and not is_setpoint) or end == 0:
        return series
    if start < end and not is_setpoint:
        return replace(series, values=np.where((first <= times) & (times <= last), np.nan, values))
    gap = ([first, last], [np.nan, values[end - 1]]) if is_setpoint else ([first], [np.nan])
    times, values = (
        np.concatenate([each[:start], part, each[end:]])
        for each, part in zip((times, values), gap, strict=True)
    )
    return replace(series, times=times, values=values)


def _excluded(application: Compiled, is_dated: bool) -> list[tuple[float, float]]:
    settings, spans = application.file.history, []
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
        spans.append((first, last))
    return spans


def _plain(unit: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", unit).casefold())).removeprefix("deg")
