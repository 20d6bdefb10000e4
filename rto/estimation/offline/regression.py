"""Fit some unknowns to readings whose noise is not known and of which a few may be outliers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rto.estimation.statistics import autocorrelation_time
from rto.model.model import Model
from rto.model.scaling import magnitudes, parameter_magnitudes
from rto.solve.fit import FitProblem, Prior, TrustRegionReflective
from rto.vectors import Indices, Matrix, Vector

Flags = NDArray[np.bool_]

_LEAST_STD = 1e-7  # of a measurement's scale
_LEAST_OUTLIER = 1e-5
_FEWEST_FOR_NOISE, _FEWEST_FOR_OUTLIERS = 10, 5  # readings of one measurement, beyond the unknowns
_HUBER = 1.5
_HAMPEL = (3.0, 4.0, 7.0)  # deviations at which a reading's pull levels off, starts to fall, and is gone
_SQUARES_MEDIAN = 0.4549  # of a normal variable
_MOST_ROUNDS = 12
_HELD_OUT = 0.25
_NO_INFORMATION = 100.0  # sizes: the deviation of what the data say nothing of


@dataclass(frozen=True)
class FitReadings:
    """In the order of time within each measurement. `std` is what the readings themselves show, or zero."""

    times: Vector
    names: Indices
    values: Vector
    std: Vector
    counts: Vector  # of the samples that each is the mean of


@dataclass(frozen=True)
class Meters:
    """By measurement."""

    scale: Vector
    noise: Vector
    accuracy: Vector


class HistoryProblem(ABC):
    readings: FitReadings
    unknowns: Prior  # whose mean is the start
    meters: Meters
    is_late: Flags  # the readings that a check holds out

    @abstractmethod
    def predict(self, values: Vector) -> Vector:
        """The readings. Raises SolveError."""

    @abstractmethod
    def jacobian(self, values: Vector) -> Matrix: ...


@dataclass(frozen=True)
class RegressionFit:
    values: Vector
    covariance: Matrix
    freedom: float  # of Student's t
    predicted: Vector
    predicted_std: Vector
    std: Vector  # of each reading about the model
    trust: Vector  # in each reading, from 0 for an outlier or one held out to 1
    memories: Vector  # by measurement: the autocorrelation time of its residuals
    has_settled: bool


class Regression:
    """Least squares with weights that are worked out in turn with the fit.

    A measurement's scatter about the model, beyond what its readings show, is found by Paule and Mandel's
    rule. A robust fit takes Huber's weights and then Hampel's, which leave sound readings at full weight.
    """

    def __init__(self, problem: HistoryProblem, is_robust: bool, on_round: Callable[[], None]) -> None:
        self._problem, self._is_robust, self._on_round = problem, is_robust, on_round
        self._prior = np.diag(1 / problem.unknowns.std)[np.isfinite(problem.unknowns.std)]

    def fit(self, is_used: Flags, earlier: RegressionFit | None = None) -> RegressionFit:
        """Raises SolveError."""
        problem, readings = self._problem, self._problem.readings
        meters, scale = problem.meters, problem.meters.scale[readings.names]
        self._groups = [np.flatnonzero(is_used & (readings.names == n)) for n in range(len(meters.scale))]
        if earlier:
            values, std, trust = earlier.values, earlier.std, np.where(is_used, earlier.trust, 0.0)
        else:
            values, trust = problem.unknowns.mean, is_used.astype(float)
            std = scale * np.hypot(0.01, meters.noise[readings.names] / scale)
        for is_first_stage in [True] * (self._is_robust and not earlier) + [False]:
            tolerance, weight_tolerance = (1e-5, 0.05) if is_first_stage else (1e-11, 0.01)
            for _ in range(_MOST_ROUNDS):
                self._on_round()
                weights = np.sqrt(trust) / std
                values, has_settled = self._solve(values, weights, tolerance)
                predicted, jacobian = problem.predict(values), problem.jacobian(values)
                weighted = jacobian * weights[:, None]
                leverage = np.sum((weighted @ self._root(values, weighted)[0]) ** 2, axis=1)
                std, trust, own = self._weigh(readings.values - predicted, leverage, trust, is_first_stage)
                if np.allclose(np.sqrt(trust) / std, weights, rtol=weight_tolerance, atol=0.01 * weights):
                    break
        weights = np.sqrt(trust) / std
        residuals = weights * (readings.values - predicted)
        memories = np.array([autocorrelation_time(residuals[rows][trust[rows] > 0]) for rows in self._groups])
        covariance, freedom = self._covariance(values, jacobian, weights, own, memories)
        predicted_std = np.sqrt(np.abs(np.sum(jacobian @ covariance * jacobian, axis=1)))
        return RegressionFit(
            values, covariance, freedom, predicted, predicted_std, std, trust, memories, has_settled
        )

    def _solve(self, values: Vector, weights: Vector, tolerance: float) -> tuple[Vector, bool]:
        data, rows = self._problem, weights > 0
        problem = FitProblem(
            lambda at: (weights * (data.predict(at) - data.readings.values))[rows],
            lambda at: (weights[:, None] * data.jacobian(at))[rows],
            data.unknowns._replace(scale=self._sizes(values)),
        )
        result = TrustRegionReflective(tolerance)(problem, values)
        return result.values, result.status == "converged"

    def _sizes(self, values: Vector) -> Vector:
        return np.maximum(self._problem.unknowns.scale, np.abs(values - self._problem.unknowns.mean))

    def _root(self, values: Vector, weighted: Matrix) -> tuple[Matrix, Matrix]:
        """Of the covariance, and the rows that stand in it beside the readings."""
        sizes = self._sizes(values)
        others = np.vstack([self._prior, np.diag(1 / (_NO_INFORMATION * sizes))])
        scaled = np.vstack([weighted, others]) * sizes
        _, singular_values, directions = np.linalg.svd(scaled, full_matrices=False)
        return sizes[:, None] * directions.T / singular_values, others

    def _weigh(
        self, residuals: Vector, leverage: Vector, trust: Vector, is_first_stage: bool
    ) -> tuple[Vector, Vector, Vector]:
        """Each reading's deviation, the trust in it, and the share of its variance that the scatter gave."""
        readings, meters = self._problem.readings, self._problem.meters
        variances, later, own = np.zeros(len(residuals)), np.zeros(len(residuals)), np.zeros(len(residuals))
        for name, rows in enumerate(self._groups):
            every, freedom = readings.names == name, len(rows) - leverage[rows].sum()
            known = np.maximum(readings.std, _LEAST_STD * meters.scale[name]) ** 2
            shows_its_noise = bool(readings.std[every].any())
            if freedom < _FEWEST_FOR_NOISE and not shows_its_noise:
                known = np.maximum(known, meters.noise[name] ** 2 / readings.counts)
            # What the readings do not show of themselves is their noise, which a mean lessens.
            shape = np.ones(len(residuals)) if shows_its_noise else 1 / readings.counts
            is_robust = self._is_robust and freedom >= _FEWEST_FOR_OUTLIERS
            squares = residuals[rows] ** 2
            if is_robust and is_first_stage:
                level = _SQUARES_MEDIAN * freedom / len(rows)
                extra = _extra(squares, known[rows], shape[rows], np.median, level)
            elif freedom > 0.5:
                kept = trust[rows] if is_robust else np.ones(len(rows))
                kept = np.where(kept > 0.3, 1.0, 0.0) if kept.min() < 1 else kept
                level = max(freedom - (1 - kept).sum(), 0.5)
                extra = _extra(kept * squares, known[rows], shape[rows], np.sum, level)
            else:  # the fit passes through them all, so their noise is anyone's guess
                extra = 0.0 if shows_its_noise or meters.noise[name] else (0.01 * meters.scale[name]) ** 2
            variances[every] = (known + extra * shape)[every]
            own[rows] = extra * shape[rows] / variances[rows]
            std = np.maximum(np.sqrt(variances[rows]), _LEAST_OUTLIER * meters.scale[name])
            later[rows] = _trust(np.abs(residuals[rows]) / std, is_first_stage) if is_robust else 1.0
        return np.sqrt(variances), later, own

    def _covariance(
        self, values: Vector, jacobian: Matrix, weights: Vector, own: Vector, memories: Vector
    ) -> tuple[Matrix, float]:
        """And its degrees of freedom. Correlated errors count for less, and a bias does not average out."""
        weighted, problem = jacobian * weights[:, None], self._problem
        root, others = self._root(values, weighted)
        pulls = weighted @ root
        meters = zip(problem.meters.accuracy, self._groups, strict=True)
        biases = [accuracy * weights[rows] @ pulls[rows] for accuracy, rows in meters]
        correlated = np.sqrt(memories[problem.readings.names])[:, None] * pulls
        shifts = np.vstack([correlated, others @ root, *biases]) @ root.T
        # Satterthwaite's rule, with each measurement counted by its say in the fit.
        leverage, variance_share = np.sum(pulls**2, axis=1), 0.0
        for rows, length in zip(self._groups, memories, strict=True):
            freedom = max(((weights[rows] > 0).sum() - leverage[rows].sum()) / length, 1.0)
            variance_share += (leverage[rows] @ own[rows] / max(leverage.sum(), 1e-300)) ** 2 / freedom
        return shifts.T @ shifts, 1 / max(variance_share, 1e-6)


def _extra(
    squares: Vector, known: Vector, shape: Vector, summary: Callable[[Vector], float], level: float
) -> float:
    """The variance to add, by `shape`, so that the summary of the scaled squares comes down to `level`."""
    if summary(squares / known) <= level:
        return 0.0
    high = float(summary(squares / shape)) / level
    low = 1e-12 * high
    for _ in range(30):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if summary(squares / (known + middle * shape)) > level else (low, middle)
    return high


def _trust(sizes: Vector, is_first_stage: bool) -> Vector:
    sizes = np.maximum(sizes, 1e-9)
    if is_first_stage:
        return np.minimum(_HUBER / sizes, 1.0)
    level, falls, gone = _HAMPEL
    return np.minimum(level / sizes * np.clip((gone - sizes) / (gone - falls), 0, 1), 1.0)


def estimated(model: Model) -> list[str]:
    return [name for name, entry in model.parameters.items() if entry.estimate]


def parameters_of(model: Model, relative_jacobian: Matrix) -> Prior:
    """One that starts at zero without bounds has the size that moves an output by its scale."""
    entries = [model.parameters[name] for name in estimated(model)]
    start, lower, upper = np.reshape([(e.value, e.min, e.max) for e in entries], (-1, 3)).T
    prior_std = np.array([entry.prior_std or np.inf for entry in entries])
    typical = parameter_magnitudes(start, relative_jacobian)
    width = np.where(upper - lower < 1e3 * typical, (upper - lower) / 2, np.inf)
    return Prior(start, prior_std, lower, upper, magnitudes(width, typical))


def meters_of(model: Model, readings: FitReadings) -> Meters:
    def size(values: Vector) -> float:
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9]) if len(values) else (0.0, 0.0, 0.0)
        return float(max(high - low, 0.1 * abs(middle)))

    entries = model.measurements.values()
    sizes = [size(readings.values[readings.names == index]) for index in range(len(entries))]
    noise, accuracy = np.array([e.noise for e in entries]), np.array([e.accuracy for e in entries])
    return Meters(magnitudes(np.array(sizes)), noise, accuracy)


def last_of(ranks: Indices) -> Flags:
    """Those among the last quarter of the distinct ranks."""
    distinct = np.unique(ranks)
    return np.isin(ranks, distinct[len(distinct) - int(_HELD_OUT * len(distinct)) :])
