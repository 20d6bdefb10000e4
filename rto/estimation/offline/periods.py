"""Find where a plant's history shows it at rest, and average each such period."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from connectors.history.series import LONG_GAP
from rto.estimation.offline.scatter import MEDIAN_TO_STD, jitter, memory
from rto.estimation.offline.trends import Trends
from rto.model.model import Model
from rto.model.scaling import magnitudes
from rto.solve.steady_model import SteadyModel
from rto.vectors import Indices, Matrix, Vector

_LEAST_WINDOW = 6  # rows
_DEVIATIONS, _STEP_DEVIATIONS, _SPIKE_DEVIATIONS = 4.0, 8.0, 6.0
_STILL_INPUT, _PLAIN_STEP = 0.01, 0.04  # of a scale
_STILL_OUTPUT, _SAME_OUTPUT = 2e-3, 1e-6
_ABSURD = 1e5  # scales
_LAGGING_WINDOWS = 3
_FEWEST_WINDOWS, _FEWEST_FOR_NOISE = 10, 30  # the second is degrees of freedom


@dataclass(frozen=True)
class Periods:
    """By period, in the order of time. An output is NaN in one that has no reading of it."""

    starts: Vector
    ends: Vector
    inputs: Matrix
    outputs: Matrix
    std: Matrix  # of the outputs' means, or zero where their noise is not known
    counts: Matrix
    row_times: Vector  # of all the rows that went into them
    spikes: int = 0

    @classmethod
    def of_rows(cls, trends: Trends, most: int) -> "Periods":
        """Each row is taken for a steady state."""
        rows = np.flatnonzero(~np.isnan(trends.inputs).any(axis=1) & ~np.isnan(trends.outputs).all(axis=1))
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]
        times, outputs = trends.times[rows], trends.outputs[rows]
        return cls(
            times,
            times,
            trends.inputs[rows],
            outputs,
            np.zeros(outputs.shape),
            1.0 * ~np.isnan(outputs),
            times,
        )

    @classmethod
    def joined(cls, parts: list["Periods"]) -> "Periods":
        arrays = {
            key: np.concatenate([vars(part)[key] for part in parts])
            for key in vars(parts[0])
            if key != "spikes"
        }
        return cls(**arrays, spikes=sum(part.spikes for part in parts))

    def only(self, chosen: Indices | NDArray[np.bool_]) -> "Periods":
        keys = ("starts", "ends", "inputs", "outputs", "std", "counts")
        return replace(self, **{key: vars(self)[key][chosen] for key in keys})


class PeriodFinder:
    """A step of an input, or a gap, ends a stretch. What follows `settle` in each is cut into windows.

    A window is steady if its halves agree, and joins the period after it if their means agree too.
    """

    def __init__(self, steady: SteadyModel, trends: Trends, settle: float, window: float) -> None:
        model, self._trends, self._settle = steady.model, trends, settle
        self._inputs = count = trends.inputs.shape[1]
        self._size = max(round(window / trends.step), _LEAST_WINDOW)
        self._fewest = max(round(window / trends.step / 4), 1) if settle else 1
        self._values = values = np.hstack([trends.inputs, trends.outputs])
        with warnings.catch_warnings(action="ignore"):
            middles = np.nan_to_num(np.nanmedian(values, axis=0))
        sizes = magnitudes(middles[len(model.setpoints) : count])
        scales = np.concatenate([steady.space.scale, sizes, steady.scales.outputs])
        # A fault code such as 3e38 would swamp every running sum after it.
        is_absurd = np.abs(values - middles) > _ABSURD * np.maximum(scales, np.abs(middles))
        values[is_absurd], self._absurd = np.nan, int(is_absurd.sum())

        self._still = _stillness(model, scales)
        self._same = np.append(self._still[:count], _SAME_OUTPUT * scales[count:])
        self._noise = np.array([jitter(column, index >= count) for index, column in enumerate(values.T)])
        # An input that is new in every row is being moved, however like noise that looks.
        self._noise[:count] = np.minimum(self._noise[:count], _PLAIN_STEP / _STEP_DEVIATIONS * scales[:count])

    def find(self) -> Periods:
        stretches = [
            np.linspace(first, last, max((last - first) // self._size, 1) + 1).round().astype(int)
            for first, last in self._stretches()
        ]
        windows = np.array([pair for edges in stretches for pair in pairwise(edges)], dtype=int).reshape(
            -1, 2
        )
        spikes = self._absurd + self._drop_spikes(windows)
        self._sums = _running(np.nan_to_num(self._values)), _running(~np.isnan(self._values))
        is_steady = dict(zip(windows[:, 0].tolist(), self._test(windows).tolist(), strict=True))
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
        is_step = (steps > np.maximum(_STEP_DEVIATIONS * self._noise[:count], self._still[:count])).any(
            axis=1
        )
        is_gap = np.diff(trends.times[rows]) > LONG_GAP * trends.step
        for first, last in pairwise([0, *(np.flatnonzero(is_step | is_gap) + 1), len(rows)]):
            settled = int(np.searchsorted(trends.times, trends.times[rows[first]] + self._settle))
            if rows[last - 1] + 1 - settled >= self._fewest:
                yield settled, rows[last - 1] + 1

    def _drop_spikes(self, windows: Indices) -> int:
        """A reading far beyond both of its neighbours and their own difference."""
        is_inside = np.zeros(len(self._values) + 1, dtype=int)
        np.add.at(is_inside, windows[:, 0], 1)
        np.add.at(is_inside, windows[:, 1], -1)
        spikes, is_inside = 0, np.cumsum(is_inside)[:-1]
        for column in range(self._inputs, self._values.shape[1]):
            rows = np.flatnonzero(~np.isnan(self._values[:, column]) & (is_inside > 0))
            values, inputs = self._values[rows, column], self._values[rows, : self._inputs]
            stays = (
                np.abs(np.diff(inputs, axis=0))
                <= self._still[: self._inputs] + _STEP_DEVIATIONS * self._noise[: self._inputs]
            ).all(axis=1)
            before, after = values[1:-1] - values[:-2], values[1:-1] - values[2:]
            limit = _SPIKE_DEVIATIONS * self._noise[column] + self._still[column] + np.abs(before - after)
            is_spike = (before * after > 0) & (np.minimum(np.abs(before), np.abs(after)) > limit)
            wild = rows[1:-1][is_spike & stays[:-1] & stays[1:]]
            self._values[wild, column] = np.nan
            spikes += len(wild)
        return spikes

    def _means(self, first: Indices | int, last: Indices | int) -> tuple[Matrix, Matrix]:
        """And how many values are in each."""
        totals, counts = (each[last] - each[first] for each in self._sums)
        return np.divide(totals, counts, out=np.full(totals.shape, np.nan), where=counts > 0), counts

    def _difference(
        self, first: Indices | int, middle: Indices | int, last: Indices | int
    ) -> tuple[Matrix, Matrix]:
        """Between two neighbouring runs of rows, and what noise of size one would make of it."""
        (early, few), (late, many) = self._means(first, middle), self._means(middle, last)
        return np.abs(late - early), np.sqrt(1 / np.maximum(few, 1) + 1 / np.maximum(many, 1))

    def _test(self, windows: Indices) -> NDArray[np.bool_]:
        drifts, chances = self._difference(windows[:, 0], windows.sum(axis=1) // 2, windows[:, 1])
        if len(windows) >= _FEWEST_WINDOWS:  # filtered noise drifts further than its jitter says
            with warnings.catch_warnings(action="ignore"):
                usual = np.nan_to_num(MEDIAN_TO_STD * np.nanmedian(drifts / chances, axis=0))
            self._noise = np.clip(usual, self._noise, 4 * self._noise)
        return np.asarray(~(drifts > _DEVIATIONS * self._noise * chances + self._still).any(axis=1))

    def _periods_in(self, edges: list[int], is_steady: dict[int, bool]) -> list[list[int]]:
        found: list[list[int]] = []
        for number, (first, last) in reversed(list(enumerate(pairwise(edges)))):
            if not is_steady[first]:
                continue
            if found and found[-1][0] == last:
                difference, chance = self._difference(first, last, found[-1][1])
                differs = difference > _DEVIATIONS * self._noise * chance + self._same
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
        is_told = (counts[:, count:] > 0).any(axis=1)
        periods, means, counts = periods[is_told], means[is_told], counts[is_told, count:]
        lengths = periods[:, 1] - periods[:, 0]
        rows = np.repeat(periods[:, 1] - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
        errors = self._values[rows, count:] - np.repeat(means[:, count:], lengths, axis=0)
        std = np.zeros(counts.shape)
        for column, own in enumerate(errors.T):
            own, spare = own[~np.isnan(own)], np.maximum(counts[:, column] - 1, 0).sum()
            noise = np.sqrt(own @ own / spare) if spare >= _FEWEST_FOR_NOISE else 0.0
            std[:, column] = noise / np.sqrt(np.maximum(counts[:, column] / memory(own), 1))
        used = times[rows[~np.isnan(errors).all(axis=1)]]
        return Periods(
            times[periods[:, 0]],
            times[periods[:, 1] - 1],
            means[:, :count],
            means[:, count:],
            std,
            counts,
            used,
            spikes,
        )


def _stillness(model: Model, scales: Vector) -> Vector:
    """By input and output, the change that counts as none. Any change of a price does."""
    physical = model.upstream(list(model.measurements))
    own: list[float | None] = [None] * len(model.setpoints)
    own += [e.steady_within if n in physical else np.inf for n, e in model.disturbances.items()]
    own += [entry.steady_within for entry in model.measurements.values()]
    counts = [len(model.setpoints), len(model.disturbances), len(model.measurements)]
    usual = scales * np.repeat([0.1 * _STILL_INPUT, _STILL_INPUT, _STILL_OUTPUT], counts)
    return np.array([given or share for given, share in zip(own, usual, strict=True)])


def _running(values: Matrix | NDArray[np.bool_]) -> Matrix:
    return np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0, dtype=float)])
