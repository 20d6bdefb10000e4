"""The steady states in some historian files."""

import numpy as np

from rto.config.durations import format_duration
from rto.errors import InputError
from rto.estimation.offline.periods import PeriodFinder, Periods
from rto.estimation.offline.trends import Trends
from rto.model.application import Compiled
from rto.runtime.history.files import Histories
from rto.solve.steady_model import SteadyModel
from rto.supervisor.timing import Timing

_MOST_ROWS, _MOST_WORK = 20_000, 5_000_000  # the second is rows times the unknowns' square
_LEAST_SHARE = 0.2  # of the rows, for the periods of a model without states to be believed


class NoSteadyStateError(InputError):
    pass


def steady_states(application: Compiled, steady: SteadyModel, histories: Histories) -> Periods:
    """The means of each steady period, or the rows if each is a steady state. Raises NoSteadyStateError."""
    model, timing, remarks = steady.model, Timing.of(application, steady.time_constant), histories.remarks
    is_instant = not model.states and application.file.schedule.settle is None
    slowest = max((entry.period or 0.0 for entry in model.measurements.values()), default=0.0)
    settle = 0.0 if is_instant else timing.settle
    most, parts = min(_MOST_ROWS, _MOST_WORK // max(len(model.unknowns), 1) ** 2), []
    for file, history in histories.experiments:
        trends = Trends.of(history.series, histories.filling)
        rows = Periods.of_rows(trends, most)
        moves = np.diff(trends.inputs[:, : len(model.setpoints)], axis=0).any(axis=1)
        if history.time_kind == "none" or (trends.step >= settle and 2 * moves.sum() >= moves.size):
            remarks.assumed += [f"{file}: each row is a steady state."] * (history.time_kind != "none")
            parts.append(rows)
            continue
        found = PeriodFinder(steady, trends, settle, max(timing.window, slowest)).find()
        if is_instant and len(found.row_times) < _LEAST_SHARE * len(trends.times):
            remarks.warn(
                f"{file}: the plant is seldom at rest, so each row is taken for a steady state. "
                "If it lags behind its inputs, give schedule.settle, or give the model [states]."
            )
            found = rows
        elif len(found.starts):
            wait = f", each {format_duration(settle)} or more after a step" if settle else ""
            remarks.assume(f"{file}: the plant is at rest in {len(found.starts):,} period(s){wait}.")
        if found.spikes:
            remarks.drop(f"{file}: {found.spikes:,} lone spike(s).")
        parts.append(found)
    if any(len(part.row_times) == len(part.starts) == most for part in parts):
        remarks.drop(f"All but {most:,} evenly spread rows of a file, to save time.")
    periods = Periods.joined(parts)
    if not len(periods.starts):
        raise NoSteadyStateError(
            f"{histories.name}: the plant is never at rest for {format_duration(settle + timing.window / 4)} "
            "with usable readings. Shorten schedule.settle and schedule.window, or give the tags that never "
            "stand still a steady_within."
        )
    return periods
