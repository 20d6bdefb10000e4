"""Leave out of a history what says nothing of the running plant."""

import unicodedata
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from connectors.history import History
from rto.config.durations import format_duration
from rto.errors import InputError, excerpt
from rto.estimation.offline.trends import usual_step
from rto.journal.moments import shown
from rto.model.application import Compiled
from rto.model.model import Model
from rto.runtime.history.exclusion import Extent, excluded_times, without_readings, without_setpoint
from rto.vectors import Vector

_MOSTLY = 0.5
# A feed has stopped when it is below this share of its usual value, and seldom between that and the second.
_STOPPED, _RUNNING = 0.1, 0.4


@dataclass
class Remarks:
    assumed: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def screened(
    file: str, history: History, covered: Extent, application: Compiled, model: Model, remarks: Remarks
) -> History:
    """As a run does, it leaves out a reading beyond its min and max. Raises InputError."""
    _require_a_likely_clock(file, history, application)
    series, physical = {}, model.upstream(list(model.measurements))
    excluded = excluded_times(application, history.time_kind == "dates")
    for name, own in history.series.items():
        unit = model.units.get(name, "")
        if unit and own.unit and _plain(unit) != _plain(own.unit):
            remarks.warnings.append(
                f"{file}: {name} is in {excerpt(own.unit, 30)} there, and in {unit} in the application. "
                "Nothing is converted."
            )
        for each in excluded:
            own = (
                without_setpoint(own, each, covered)
                if name in model.setpoints
                else without_readings(own, each)
            )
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
        f"{file}: from {shown(first)} to {shown(last)}, as history.exclude says." for first, last in excluded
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
