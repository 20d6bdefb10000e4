"""A history's tags, resampled on one row of times."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from connectors.history import Series
from rto.model.forecast import Forecast
from rto.model.model import Model
from rto.vectors import Matrix, Vector

_MOST_ROWS = 2_000_000
_SPARSE = 2.5  # steps between two samples, beyond which a tag is an analysis and not a trend


@dataclass(frozen=True)
class InputFiller:
    """What an input is taken to be between its samples, and where a file has none."""

    model: Model
    forecasts: Mapping[str, Forecast]
    max_gap: float | None  # seconds, beyond which nothing is filled in
    held: Mapping[str, bool]  # the user's choice of steps over interpolation

    def at(self, name: str, series: Series | None, times: Vector) -> Vector:
        if series is not None:
            return series.at(times, self.is_held(name, series), self.max_gap)
        if name in self.forecasts:
            return self.forecasts[name](times)
        return np.full(len(times), self.model.disturbances[name].value)

    def is_held(self, name: str, series: Series) -> bool:
        """A disturbance that mostly stands still goes in steps, as a price does."""
        if name in self.held or name in self.model.measurements:
            return self.held.get(name, False)
        repeats = int(np.sum(series.values[1:] == series.values[:-1]))
        return name not in self.model.disturbances or 2 * repeats >= len(series.values)


@dataclass(frozen=True)
class Trends:
    """A row for each of the `times`, which are about `step` seconds apart. NaN stands for not known.

    `inputs` are the set points and then the disturbances, and `outputs` the measurements.
    """

    times: Vector
    inputs: Matrix
    outputs: Matrix
    step: float

    @classmethod
    def of(cls, series: Mapping[str, Series], filler: InputFiller) -> "Trends":
        """An analysis stands in the row that is nearest to when it was taken, and only there."""
        model = filler.model
        times = _rows([series[name] for name in model.measurements if name in series], series)
        step = usual_step(times)
        inputs = [filler.at(n, series.get(n), times) for n in (*model.setpoints, *model.disturbances)]
        outputs = np.full((len(times), len(model.measurements)), np.nan)
        for column, (name, entry) in enumerate(model.measurements.items()):
            if name not in series:
                continue
            own = series[name]
            is_slow = (entry.period or 0) > 1.5 * step
            if is_slow or (usual_step(own.times) > _SPARSE * step and not own.is_compressed):
                taken, values = analyser_results(own, entry.period, entry.delay)
                rows = np.searchsorted(times, taken - step / 2).clip(max=len(times) - 1)
                is_near = np.abs(times[rows] - taken) <= step
                outputs[rows[is_near], column] = values[is_near]
            else:
                outputs[:, column] = filler.at(name, own, times + step * round(entry.delay / step))
        return cls(times, np.array(inputs).reshape(-1, len(times)).T, outputs, step)


def usual_step(times: Vector) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else 1.0


def analyser_results(series: Series, period: float | None, delay: float) -> tuple[Vector, Vector]:
    """When each usable result was sampled, and its value. A slow one that is shown again counts once."""
    times, values = (each[~np.isnan(series.values)] for each in (series.times, series.values))
    if period and period > 1.5 * usual_step(series.times):
        is_new = np.append(False, np.diff(values) != 0)[: len(values)]  # the first one's age is not known
        times, values = times[is_new], values[is_new]
    return times - delay, values


def _rows(measured: list[Series], series: Mapping[str, Series]) -> Vector:
    """The times of the fullest measurement, unless the historian has thinned each tag by itself."""
    fullest = max(measured, key=lambda each: len(each.times))
    share_times = all(np.array_equal(each.times, fullest.times) for each in series.values())
    if share_times or not fullest.is_compressed:
        return fullest.times
    first, last = fullest.times[[0, -1]]
    return np.arange(first, last + 1e-6, max(usual_step(fullest.times), (last - first) / _MOST_ROWS))
