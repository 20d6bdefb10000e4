"""Cut a history into spans over which every input is known, so that a model can be run through each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from connectors.handshake import BATCH
from connectors.history import Series
from rto.estimation.measurement_window import MeasurementWindow
from rto.estimation.offline.trends import InputFiller, analyser_results, usual_step
from rto.vectors import Matrix, Vector

_BRIDGED = 3.5  # steps without an input, across which it is taken to have run on
_LEAST_ELEMENTS = 24


@dataclass(frozen=True)
class Span:
    """`times` are in seconds. `inputs` has the set points and disturbances from each to the next.

    A row of `readings` is a time, the index of a measurement, and a value.
    """

    times: Vector
    inputs: Matrix
    readings: Matrix
    steps: Vector  # the times at which a set point steps

    def record(self, most: int, measurements: int) -> MeasurementWindow:
        """The span on about `most` elements, each with its inputs' mean, and with its start at time 0."""
        times, origin, length = self.times, self.times[0], self.times[-1] - self.times[0]
        knots = times[np.linspace(0, len(times) - 1, min(len(times), most + 1)).round().astype(int)]
        knots = np.union1d(knots, self.steps if len(self.steps) <= most else [])
        parts = np.ceil(np.diff(knots) * _LEAST_ELEMENTS / length).astype(int)
        knots = np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), knots)
        areas = (self.inputs - self.inputs[0]) * np.diff(times)[:, None]
        totals = np.vstack([np.zeros(areas.shape[1]), np.cumsum(areas, axis=0)])
        means = np.array([np.diff(np.interp(knots, times, each)) / np.diff(knots) for each in totals.T])
        inputs = self.inputs[0] + means.reshape(-1, len(knots) - 1).T
        # A short first element takes the readings of the very start.
        knots = np.append(knots[0] - origin - 1e-7 * (knots[1] - knots[0]), knots - origin)
        readings = self.readings - [origin, 0, 0]
        return MeasurementWindow.of(knots, np.vstack([inputs[:1], inputs]), measurements, readings)


def spans_of(series: Mapping[str, Series], filler: InputFiller, start: float | None) -> Iterator[Span]:
    """With `start`, the first span begins then, under the first inputs. A batch is a span of its own."""
    model = filler.model
    rows = [
        np.column_stack([times, np.full(len(times), index), values])
        for index, (name, entry) in enumerate(model.measurements.items())
        if name in series
        for times, values in [analyser_results(series[name], entry.period, entry.delay)]
    ]
    readings, names = np.vstack(rows), [*model.setpoints, *model.disturbances]
    given = {name: _bridged(series[name]) for name in (*names, BATCH) if name in series}
    times = np.unique(np.concatenate([readings[:, 0], *(each.times for each in given.values())]))
    if start is not None and len(times) and times[0] > start:
        times = np.append(start, times)
    if len(times) < 2:
        return
    middles = (times[:-1] + times[1:]) / 2

    def between(name: str) -> Vector:
        own = given.get(name)
        values = filler.at(name, own, middles)
        if start is None or own is None:
            return values
        return np.where(middles < own.times[0], own.values[0], values)

    inputs = np.array([between(name) for name in names]).reshape(-1, len(middles)).T
    batches = np.nan_to_num(between(BATCH)) if BATCH in given else np.ones(len(middles))
    batches[np.isnan(inputs).any(axis=1) | (np.diff(times) > (filler.max_gap or np.inf))] = 0.0
    for first, last in pairwise([0, *(np.flatnonzero(np.diff(batches)) + 1), len(middles)]):
        if not batches[first]:
            continue
        own = readings[(times[first] <= readings[:, 0]) & (readings[:, 0] <= times[last])]
        if len(own):
            is_step = np.diff(inputs[first:last, : len(model.setpoints)], axis=0).any(axis=1)
            yield Span(times[first : last + 1], inputs[first:last], own, times[first + 1 : last][is_step])


def _bridged(series: Series) -> Series:
    """Without its lone bad samples, each of which would otherwise cost a span and its unknown start."""
    is_good = ~np.isnan(series.values)
    good, rank = series.times[is_good], np.cumsum(is_good)
    if len(good) < 2:
        return series
    gaps = np.concatenate([[np.inf], np.diff(good), [np.inf]])[rank]
    is_kept = is_good | (gaps > _BRIDGED * usual_step(series.times))
    return replace(series, times=series.times[is_kept], values=series.values[is_kept])
