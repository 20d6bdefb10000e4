"""A Gaussian process on each measurement's error, averaged over the hypotheses that its data support.

Arrays are indexed by measurement, then hypothesis, then steady state, then input.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rto.learning.hyperparameters import PRIOR, HyperparameterSamples
from rto.vectors import Matrix, Vector

_KEPT = 16  # hypotheses, drawn by their probability
_OFFSET = 1.0  # the variance of the constant part
_JITTER = 1e-14
_UNTRIED = np.array([0.0, 0.01, 0.002])  # by kind of input, about half of what the hypotheses expect
_TRIED = 0.02  # the range that an input must have covered
_TILT = 4.0  # when the plant changes, the variance of a slope's change over that of the value's
_TREND_LIFE = 300.0  # steady states over which a drift changes by its own size
_MOST_ELEMENTS = 2_000_000  # of the covariances that are in memory at once


@dataclass(frozen=True)
class GpData:
    """The data, scaled, oldest first, with the inputs counted from the newest."""

    inputs: Matrix
    kinds: Matrix  # one-hot, by input: the model's own, the unit's, or the plant's
    errors: Matrix
    noise: Matrix  # variances
    staleness: Matrix  # the variance of what the plant has changed by since
    age: Vector
    creep: Vector  # the likely size of a steady drift, for each steady state

    def of(self, rows: slice | NDArray[np.intp]) -> "GpData":
        return GpData(
            self.inputs[rows],
            self.kinds[rows],
            self.errors[rows],
            self.noise[rows],
            self.staleness[rows],
            self.age,
            self.creep[rows],
        )

    @property
    def untried(self) -> Matrix:
        """A variance for the slopes by inputs that have hardly moved. No data can have ruled those out."""
        variance: Matrix = self.kinds @ _UNTRIED * np.exp(-((np.ptp(self.inputs, axis=1) / _TRIED) ** 2))
        return variance

    def factors(self, hypotheses: HyperparameterSamples) -> Matrix:
        """Of the covariances, by Cholesky's method."""
        return np.asarray(np.linalg.cholesky(self.covariances(hypotheses)), dtype=np.float64)

    def covariances(self, hypotheses: HyperparameterSamples) -> Matrix:
        count, records = self.errors.shape
        by_kind = self.inputs[:, None] * self.kinds.transpose(0, 2, 1)[:, :, None]
        products = by_kind @ by_kind.swapaxes(-1, -2)
        squares = np.einsum("...ii->...i", products)
        distances = squares[..., None] + squares[..., None, :] - 2 * products
        relevance, flat = hypotheses.relevance**2, (count, 3, records**2)
        result = (relevance / (-2 * hypotheses.length[..., None] ** 2)) @ distances.reshape(flat)
        np.exp(result, out=result)
        result *= hypotheses.bend[..., None] ** 2

        since = np.minimum(self.staleness[:, :, None], self.staleness[:, None, :])
        change = since * (1 + _TILT * products[:, 0] + np.exp(-2 * distances[:, 0]))
        # Following a slow drift moves the set points with it, so without this they would take the blame.
        young, old = np.minimum.outer(self.age, self.age), np.maximum.outer(self.age, self.age)
        trend = young * old + young**2 * (3 * old - young) / (6 * _TREND_LIFE)
        change += self.creep[:, None, None] ** 2 * trend * (1 + _TILT * products[:, 0])
        change += (self.inputs * self.untried[:, None]) @ self.inputs.swapaxes(-1, -2)
        change[:, range(records), range(records)] += self.noise
        shared = (young * (1 + _TILT * products[:, 0]), np.eye(records))
        parts = np.concatenate([products, np.stack(np.broadcast_arrays(*shared, _OFFSET + change), 1)], 1)
        sizes = [hypotheses.drift**2, hypotheses.scatter**2, np.ones_like(hypotheses.drift)]
        weights = np.concatenate([relevance * hypotheses.slope[..., None] ** 2, np.stack(sizes, -1)], -1)
        result += weights @ parts.reshape(count, 6, records**2)
        result[..., :: records + 1] *= 1 + _JITTER * records
        covariances: Matrix = result.reshape(count, -1, records, records)
        return covariances


@dataclass(frozen=True)
class Evidence:
    """How well each hypothesis explains the errors, and what some further regressors could add."""

    log_likelihoods: Matrix
    sharpness: Matrix  # by regressor: the precision that the data give its coefficient
    pull: Matrix  # and that coefficient's estimate, times the precision

    @classmethod
    def of(cls, sample: GpData, regressors: Matrix | None = None) -> "Evidence":
        """`regressors` has a column for each, by measurement and steady state."""
        count, records = sample.errors.shape
        regressors = np.zeros((count, records, 0)) if regressors is None else regressors
        chunk = max(1, _MOST_ELEMENTS // (len(PRIOR.slope) * records * (records + regressors.shape[2])))
        parts = []
        for first in range(0, count, chunk):
            some = sample.of(slice(first, first + chunk))
            factors = some.factors(PRIOR)
            columns = regressors[first : first + chunk]
            white = _forward(factors, np.concatenate([some.errors[..., None], columns], axis=-1)[:, None])
            products = (white[..., :1].swapaxes(-1, -2) @ white)[..., 0, :]
            volume = np.log(np.einsum("...ii->...i", factors)).sum(-1)
            parts.append((-products[..., 0] / 2 - volume, (white[..., 1:] ** 2).sum(-2), products[..., 1:]))
        return cls(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def for_regressors(self, columns: slice, sizes: tuple[float, ...]) -> tuple[Matrix, Matrix]:
        """The log of each one's Bayes factor, and its coefficient, which is about one of `sizes`."""
        spread = np.square(sizes)[:, None, None, None]
        shrunk, pull = spread / (1 + spread * self.sharpness[..., columns]), self.pull[..., columns]
        joint = self.log_likelihoods[..., None] + (shrunk * pull**2 + np.log(shrunk / spread)) / 2
        total = _log_mean(_log_mean(joint, 0), 1)
        coefficients = np.mean(np.exp(joint - total[:, None]) * shrunk * pull, axis=(0, 2))
        return total - _log_mean(self.log_likelihoods, 1)[:, None], coefficients

    def likely(self) -> HyperparameterSamples:
        """For each measurement, hypotheses at even steps of the cumulative probability."""
        order = np.argsort(PRIOR.slope, kind="stable")
        likelihoods = self.log_likelihoods[:, order]
        cumulative = np.cumsum(np.exp(likelihoods - likelihoods.max(1, keepdims=True)), axis=1)
        steps = (np.arange(_KEPT) + 0.5) / _KEPT * cumulative[:, -1:]
        return PRIOR.chosen(order[(cumulative[:, None, :] < steps[:, :, None]).sum(-1)])


class Posterior:
    def __init__(self, sample: GpData, hypotheses: HyperparameterSamples) -> None:
        self.sample, self.hypotheses = sample, hypotheses
        factors = sample.factors(hypotheses)
        self._whitening = _forward(factors, np.eye(factors.shape[-1]))
        self._relevance = hypotheses.relevance**2 @ sample.kinds.swapaxes(-1, -2)
        self._sharpness = self._relevance / hypotheses.length[..., None] ** 2
        self._slope_variance = self._relevance * hypotheses.slope[..., None] ** 2 + sample.untried[:, None]
        self._white = _times(self._whitening, sample.errors[:, None])
        self._weights = _times(self._whitening.swapaxes(-1, -2), self._white)

    @property
    def precision(self) -> Matrix:
        """Of the errors at the steady states."""
        precision: Matrix = np.mean(self._whitening.swapaxes(-1, -2) @ self._whitening, axis=1)
        return precision

    def expansion(self, at: Matrix, curved: int) -> tuple[Vector, Matrix, Matrix]:
        """The expected error, its slopes, and its second derivatives by the first `curved` inputs."""
        kernel, nonlinear, offsets = self._kernel(at)
        shares = nonlinear * self._weights
        sharpness, offsets = self._sharpness[..., :curved], offsets[..., :curved]
        stretched = sharpness[:, :, None] * offsets[:, None]
        bends = np.mean((stretched * shares[..., None]).swapaxes(-1, -2) @ stretched, axis=1)
        np.einsum("...ii->...i", bends)[...] -= np.mean(shares.sum(-1, keepdims=True) * sharpness, axis=1)
        slopes = self._kernel_slopes(self._weights, nonlinear, at)
        return self._means(kernel).mean(1), slopes.mean(1), bends

    def variance(self, at: Matrix) -> Vector:
        """Of the error."""
        kernel, hypotheses = self._kernel(at)[0], self.hypotheses
        prior = _OFFSET + hypotheses.bend**2 + _times(self._slope_variance, at**2)
        white = _times(self._whitening, kernel)
        left = np.maximum(prior - (white**2).sum(-1), 0)
        variance: Vector = left.mean(1) + (white * self._white).sum(-1).var(1)
        return variance

    def variance_of_change(self, start: Matrix, end: Matrix) -> tuple[Vector, Matrix]:
        """Of the error's change between two points, and the slopes of that by `end`."""
        kernel, nonlinear, _ = self._kernel(end)
        step, bend = end - start, self.hypotheses.bend**2
        likeness = np.expm1(-_times(self._sharpness, step**2) / 2)
        prior = _times(self._slope_variance, step**2) - 2 * bend * likeness
        white = _times(self._whitening, kernel - self._kernel(start)[0])
        means = (white * self._white).sum(-1)
        spread = means - means.mean(1, keepdims=True)
        variance = np.maximum(prior - (white**2).sum(-1), 0) + spread**2
        weights = spread[..., None] * self._weights - _times(self._whitening.swapaxes(-1, -2), white)
        slopes = (self._slope_variance + (bend * (1 + likeness))[..., None] * self._sharpness) * step[:, None]
        return variance.mean(1), 2 * np.mean(slopes + self._kernel_slopes(weights, nonlinear, end), axis=1)

    def slope_covariance(self, at: Matrix) -> Matrix:
        _, nonlinear, offsets = self._kernel(at)
        slopes = self._slope_variance[:, :, None] * self.sample.inputs[:, None]
        white = self._whitening @ (
            slopes - self._sharpness[:, :, None] * nonlinear[..., None] * offsets[:, None]
        )
        means = _times(white.swapaxes(-1, -2), self._white)
        spread, stacked = means - means.mean(1, keepdims=True), white.reshape(len(at), -1, at.shape[1])
        covariance: Matrix = (spread.swapaxes(-1, -2) @ spread - stacked.swapaxes(-1, -2) @ stacked) / _KEPT
        prior = self._slope_variance + self.hypotheses.bend[..., None] ** 2 * self._sharpness
        np.einsum("...ii->...i", covariance)[...] += prior.mean(1)
        return covariance

    def _means(self, kernel: Matrix) -> Matrix:
        means: Matrix = (_times(self._whitening, kernel) * self._white).sum(-1)
        return means

    def _kernel(self, at: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The covariances with the data, their nonlinear part, and the steps from the data."""
        inputs, hypotheses = self.sample.inputs, self.hypotheses
        offsets = at[:, None] - inputs
        distances = self._sharpness @ (offsets**2).swapaxes(-1, -2)
        nonlinear = hypotheses.bend[..., None] ** 2 * np.exp(-distances / 2)
        linear = (self._slope_variance * at[:, None]) @ inputs.swapaxes(-1, -2)
        return _OFFSET + linear + nonlinear, nonlinear, offsets

    def _kernel_slopes(self, weights: Matrix, nonlinear: Matrix, at: Matrix) -> Matrix:
        inputs = self.sample.inputs
        slopes: Matrix = self._slope_variance * (weights @ inputs)
        return slopes - self._sharpness * ((weights * nonlinear) @ (at[:, None] - inputs))


def _times(matrices: Matrix, vectors: Matrix) -> Matrix:
    return (matrices @ vectors[..., None])[..., 0]


def _forward(factors: Matrix, columns: Matrix) -> Matrix:
    """Solve many lower triangular systems at once, which NumPy does only by factoring them again."""
    solved = np.empty((*factors.shape[:-1], columns.shape[-1]))
    for row in range(factors.shape[-1]):
        known = (factors[..., row, None, :row] @ solved[..., :row, :])[..., 0, :]
        solved[..., row, :] = (columns[..., row, :] - known) / factors[..., row, row, None]
    return solved


def _log_mean(logs: Matrix, axis: int) -> Matrix:
    top = logs.max(axis, keepdims=True)
    mean: Matrix = np.log(np.mean(np.exp(logs - top), axis=axis)) + top.squeeze(axis)
    return mean
