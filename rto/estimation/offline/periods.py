"""Find where a plant's history shows it at rest, and average each such period."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from connectors.history.series import LONG_GAP
from rto.estimation.offline.trends import Trends
from rto.estimation.statistics import MAD_TO_STD, autocorrelation_time, noise_std
from rto.model.model import Model
from rto.model.scaling import magnitudes
from rto.solve.steady_model import SteadyModel
from rto.vectors import Indices, Matrix, Vector

_LEAST_WINDOW = 6  # rows
_DRIFT_STDS, _STEP_STDS, _SPIKE_STDS = 4.0, 8.0, 6.0
_STILL_INPUT, _PLAIN_STEP = 0.01, 0.04  # of a scale
_STILL_OUTPUT, _SAME_OUTPUT = 2e-3, 1e-6
_ABSURD = 1e5  # scales
_LAGGING_WINDOWS = 3
_FEWEST_WINDOWS, _FEWEST_FOR_NOISE = 10, 30  # the second is degrees of freedom
_BY_PERIOD = ("starts", "ends", "inputs", "outputs", "std", "counts")
_Rows = Indices | int


@dataclass(frozen=True)
class Periods:
    """Each array but `row_times` has a row for each steady period, in the order of time, which is in seconds.

    `inputs` are the set points and then the disturbances. An output is NaN in a period with no reading of it.
    """

    starts: Vector
    ends: Vector
    inputs: Matrix
    outputs: Matrix
    std: Matrix  # of the outputs' means, or zero where their noise is not known
    counts: Matrix  # of the readings in each mean
    row_times: Vector  # of all the rows that went into them
    spikes: int = 0

    @classmethod
    def of_rows(cls, trends: Trends, most: int) -> "Periods":
        """Up to `most` evenly spread rows, each taken for a steady state."""
        rows = np.flatnonzero(~np.isnan(trends.inputs).any(axis=1) & ~np.isnan(trends.outputs).all(axis=1))
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]
        times, outputs = trends.times[rows], trends.outputs[rows]
        std, counts = np.zeros(outputs.shape), 1.0 * ~np.isnan(outputs)
        return cls(times, times, trends.inputs[rows], outputs, std, counts, times)

    @classmethod
    def joined(cls, parts: list["Periods"]) -> "Periods":
        arrays = {key: np.concatenate([vars(p)[key] for p in parts]) for key in (*_BY_PERIOD, "row_times")}
        return cls(**arrays, spikes=sum(part.spikes for part in parts))

    def only(self, chosen: Indices | NDArray[np.bool_]) -> "Periods":
        return replace(self, **{key: vars(self)[key][chosen] for key in _BY_PERIOD})


class PeriodFinder:
    """A step of an input, or a gap, ends a stretch. What follows `settle` in each is cut into windows.

    A window is steady if its halves agree, and joins the period after it if their means agree too.
    `settle` and `window` are in seconds.
    """

    def __init__(self, steady: SteadyModel, trends: Trends, settle: float, window: float) -> None:
        model, self._trends, self._settle = steady.model, trends, settle
        self._inputs = count = trends.inputs.shape[1]
        self._size = max(round(window / trends.step), _LEAST_WINDOW)
        self._fewest = max(round(window / trends.step / 4), 1) if settle else 1
        self._values = values = np.hstack([trends.inputs, trends.outputs])
        with warnings.catch_warnings(action="ignore"):
            medians = np.nan_to_num(np.nanmedian(values, axis=0))
        sizes = magnitudes(medians[len(model.setpoints) : count])
        scales = np.concatenate([steady.space.scale, sizes, steady.scales.outputs])
        # A fault code such as 3e38 would swamp every running sum after it.
        is_absurd = np.abs(values - medians) > _ABSURD * np.maximum(scales, np.abs(medians))
        values[is_absurd], self._absurd = np.nan, int(is_absurd.sum())

        self._tolerance = _tolerances(model, scales)
        self._joining_tolerance = np.append(self._tolerance[:count], _SAME_OUTPUT * scales[count:])
        self._noise = np.array([noise_std(column, index >= count) for index, column in enumerate(values.T)])
        # An input that is new in every row is being moved, however like noise that looks.
        self._noise[:count] = np.minimum(self._noise[:count], _PLAIN_STEP / _STEP_STDS * scales[:count])

    def find(self) -> Periods:
        stretches = [
            np.linspace(first, last, max((last - first) // self._size, 1) + 1).round().astype(int)
            for first, last in self._stretches()
        ]
        pairs = [pair for edges in stretches for pair in pairwise(edges)]
        windows = np.array(pairs, dtype=int).reshape(-1, 2)
        spikes = self._absurd + self._drop_spikes(windows)
        self._sums = _cumulative(np.nan_to_num(self._values)), _cumulative(~np.isnan(self._values))
        is_steady = dict(zip(windows[:, 0].tolist(), self._are_steady(windows).tolist(), strict=True))
        found = [period for edges in stretches for period in self._periods_in(edges.tolist(), is_steady)]
        return self._averaged(np.array(found, dtype=int).reshape(-1, 2), spikes)

    def _stretches(self) -> Iterator[tuple[int, int]]:
        """A few rows without an input are passed over, if it comes back as it was."""
        trends, count = self._trends, self._inputs
        is_known = ~np.isnan(self._values[:, :count]).any(axis=1)
        self._values[~is_known] = np.nan
        rows = np.flatnonzero(is_known)
        if not len(rows):
            return
        steps = np.abs(np.diff(trends.inputs[rows], axis=0))
        is_step = (steps > np.maximum(_STEP_STDS * self._noise, self._tolerance)[:count]).any(axis=1)
        is_gap = np.diff(trends.times[rows]) > LONG_GAP * trends.step
        for first, last in pairwise([0, *(np.flatnonzero(is_step | is_gap) + 1), len(rows)]):
            settled = int(np.searchsorted(trends.times, trends.times[rows[first]] + self._settle))
            if rows[last - 1] + 1 - settled >= self._fewest:
                yield settled, rows[last - 1] + 1

    def _drop_spikes(self, windows: Indices) -> int:
        """A spike is far beyond both of its neighbours and their own difference. It returns their number."""
        is_inside = np.zeros(len(self._values) + 1, dtype=int)
        np.add.at(is_inside, windows[:, 0], 1)
        np.add.at(is_inside, windows[:, 1], -1)
        spikes, is_inside = 0, np.cumsum(is_inside)[:-1]
        least_step = (self._tolerance + _STEP_STDS * self._noise)[: self._inputs]
        for column in range(self._inputs, self._values.shape[1]):
            rows = np.flatnonzero(~np.isnan(self._values[:, column]) & (is_inside > 0))
            values, inputs = self._values[rows, column], self._values[rows, : self._inputs]
            stays = (np.abs(np.diff(inputs, axis=0)) <= least_step).all(axis=1)
            before, after = values[1:-1] - values[:-2], values[1:-1] - values[2:]
            limit = _SPIKE_STDS * self._noise[column] + self._tolerance[column] + np.abs(before - after)
            is_spike = (before * after > 0) & (np.minimum(np.abs(before), np.abs(after)) > limit)
            spike_rows = rows[1:-1][is_spike & stays[:-1] & stays[1:]]
            self._values[spike_rows, column] = np.nan
            spikes += len(spike_rows)
        return spikes

    def _means(self, first: _Rows, last: _Rows) -> tuple[Matrix, Matrix]:
        """Each column's mean over those rows, and how many values are in it."""
        totals, counts = (each[last] - each[first] for each in self._sums)
        return np.divide(totals, counts, out=np.full(totals.shape, np.nan), where=counts > 0), counts

    def _difference(self, first: _Rows, middle: _Rows, last: _Rows) -> tuple[Matrix, Matrix]:
        """Between the means of two neighbouring runs of rows, and its standard deviation for unit noise."""
        (early, few), (late, many) = self._means(first, middle), self._means(middle, last)
        return np.abs(late - early), np.sqrt(1 / np.maximum(few, 1) + 1 / np.maximum(many, 1))

    def _are_steady(self, windows: Indices) -> NDArray[np.bool_]:
        drifts, unit_std = self._difference(windows[:, 0], windows.sum(axis=1) // 2, windows[:, 1])
        if len(windows) >= _FEWEST_WINDOWS:  # filtered noise drifts further than its differences suggest
            with warnings.catch_warnings(action="ignore"):
                usual = np.nan_to_num(MAD_TO_STD * np.nanmedian(drifts / unit_std, axis=0))
            self._noise = np.clip(usual, self._noise, 4 * self._noise)
        return np.asarray(~(drifts > _DRIFT_STDS * self._noise * unit_std + self._tolerance).any(axis=1))

    def _periods_in(self, edges: list[int], is_steady: dict[int, bool]) -> list[list[int]]:
        found: list[list[int]] = []
        for number, (first, last) in reversed(list(enumerate(pairwise(edges)))):
            if not is_steady[first]:
                continue
            if found and found[-1][0] == last:
                difference, unit_std = self._difference(first, last, found[-1][1])
                differs = difference > _DRIFT_STDS * self._noise * unit_std + self._joining_tolerance
                if not differs.any():
                    found[-1][0] = first
                    continue
                if number < _LAGGING_WINDOWS and not differs[: self._inputs].any():
                    break  # the plant was still answering the last step
            found.append([first, last])
        return found[::-1]

    def _averaged(self, periods: Indices, spikes: int) -> Periods:
        count, times = self._inputs, self._trends.times
        means, counts = self._means(periods[:, 0], periods[:, 1])
        is_measured = (counts[:, count:] > 0).any(axis=1)
        periods, means, counts = periods[is_measured], means[is_measured], counts[is_measured, count:]
        lengths = periods[:, 1] - periods[:, 0]
        rows = np.repeat(periods[:, 1] - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
        errors = self._values[rows, count:] - np.repeat(means[:, count:], lengths, axis=0)
        std = np.zeros(counts.shape)
        for column, own in enumerate(errors.T):
            own, freedom = own[~np.isnan(own)], np.maximum(counts[:, column] - 1, 0).sum()
            noise = np.sqrt(own @ own / freedom) if freedom >= _FEWEST_FOR_NOISE else 0.0
            std[:, column] = noise / np.sqrt(np.maximum(counts[:, column] / autocorrelation_time(own), 1))
        used = times[rows[~np.isnan(errors).all(axis=1)]]
        starts, ends = times[periods[:, 0]], times[periods[:, 1] - 1]
        return Periods(starts, ends, means[:, :count], means[:, count:], std, counts, used, spikes)


def _tolerances(model: Model, scales: Vector) -> Vector:
    """By input and output, the change that counts as none. Any change of a price does."""
    physical = model.upstream(list(model.measurements))
    own: list[float | None] = [None] * len(model.setpoints)
    own += [e.steady_within if n in physical else np.inf for n, e in model.disturbances.items()]
    own += [entry.steady_within for entry in model.measurements.values()]
    counts = [len(model.setpoints), len(model.disturbances), len(model.measurements)]
    usual = scales * np.repeat([0.1 * _STILL_INPUT, _STILL_INPUT, _STILL_OUTPUT], counts)
    return np.array([given or share for given, share in zip(own, usual, strict=True)])


def _cumulative(values: Matrix | NDArray[np.bool_]) -> Matrix:
    return np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0, dtype=float)])
