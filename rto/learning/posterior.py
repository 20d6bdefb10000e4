"""A GP on each measurement's residual, averaged over the hyperparameters that its data support.

Arrays are indexed by measurement, then hyperparameter sample, then training point, then input. All is scaled.
"""

from dataclasses import dataclass, replace

import numpy as np

from rto.learning.hyperparameters import PRIOR, HyperparameterSamples
from rto.learning.tuning import TUNING
from rto.vectors import Indices, Matrix, Vector


@dataclass(frozen=True)
class GpData:
    """The training data, oldest first."""

    inputs: Matrix  # (measurements, points, inputs), counted from the newest point
    kinds: Matrix  # (measurements, inputs, 3), one-hot: the equation's own, the unit's, or the plant's
    residuals: Matrix  # (measurements, points)
    noise: Matrix  # their variances
    staleness: Matrix  # and the variance of what the plant has changed by since each
    age: Vector  # (points,), in steady states
    drift_rate: Vector  # (measurements,): the likely size of a steady drift, for each steady state

    def of(self, rows: slice | Indices) -> "GpData":
        return replace(self, **{name: array[rows] for name, array in vars(self).items() if name != "age"})

    @property
    def unexcited_variance(self) -> Matrix:
        """A further prior variance for the gradient, by each input that has hardly moved."""
        excitation = np.ptp(self.inputs, axis=1) / TUNING.excitation_range
        return np.asarray(self.kinds @ TUNING.unexcited_variance * np.exp(-(excitation**2)))

    def cholesky(self, samples: HyperparameterSamples) -> Matrix:
        return np.asarray(np.linalg.cholesky(self.covariances(samples)), dtype=np.float64)

    def covariances(self, samples: HyperparameterSamples) -> Matrix:
        count, points = self.residuals.shape
        by_kind = self.inputs[:, None] * self.kinds.transpose(0, 2, 1)[:, :, None]
        products = by_kind @ by_kind.swapaxes(-1, -2)
        squares = _diagonals(products)
        distances = squares[..., None] + squares[..., None, :] - 2 * products
        relevance, flat = samples.relevance**2, (count, 3, points**2)
        result = (relevance / (-2 * samples.length[..., None] ** 2)) @ distances.reshape(flat)
        np.exp(result, out=result)
        result *= samples.nonlinear_std[..., None] ** 2

        since = np.minimum(self.staleness[:, :, None], self.staleness[:, None, :])
        level_and_gradient = 1 + TUNING.gradient_change_ratio * products[:, 0]
        change = since * (level_and_gradient + np.exp(-2 * distances[:, 0]))
        # Following a slow drift moves the set points with it, so without this they would take the blame.
        young, old = np.minimum.outer(self.age, self.age), np.maximum.outer(self.age, self.age)
        trend = young * old + young**2 * (3 * old - young) / (6 * TUNING.drift_horizon)
        change += self.drift_rate[:, None, None] ** 2 * trend * level_and_gradient
        change += (self.inputs * self.unexcited_variance[:, None]) @ self.inputs.swapaxes(-1, -2)
        change[:, range(points), range(points)] += self.noise
        shared = (young * level_and_gradient, np.eye(points), TUNING.offset_variance + change)
        parts = np.concatenate([products, np.stack(np.broadcast_arrays(*shared), 1)], 1)
        sizes = [samples.drift**2, samples.extra_noise**2, np.ones_like(samples.drift)]
        weights = np.concatenate([relevance * samples.linear_std[..., None] ** 2, np.stack(sizes, -1)], -1)
        result += weights @ parts.reshape(count, 6, points**2)
        result[..., :: points + 1] *= 1 + TUNING.jitter * points
        return np.asarray(result.reshape(count, -1, points, points))


@dataclass(frozen=True)
class Evidence:
    """The marginal likelihood under each sample of the prior, and what some further regressors could add."""

    log_likelihoods: Matrix
    information: Matrix  # by regressor: the precision that the data give its coefficient
    score: Matrix  # and that coefficient's estimate, times the precision

    @classmethod
    def of(cls, data: GpData, regressors: Matrix | None = None) -> "Evidence":
        """`regressors` has the shape (measurements, points, regressors)."""
        count, points = data.residuals.shape
        regressors = np.zeros((count, points, 0)) if regressors is None else regressors
        entries = TUNING.prior_samples * points * (points + regressors.shape[2])
        chunk = max(1, TUNING.max_covariance_entries // entries)
        parts = []
        for first in range(0, count, chunk):
            some = data.of(slice(first, first + chunk))
            factors = some.cholesky(PRIOR)
            columns = np.concatenate([some.residuals[..., None], regressors[first : first + chunk]], axis=-1)
            white = _forward_substitution(factors, columns[:, None])
            products = (white[..., :1].swapaxes(-1, -2) @ white)[..., 0, :]
            log_likelihoods = -products[..., 0] / 2 - np.log(_diagonals(factors)).sum(-1)
            parts.append((log_likelihoods, (white[..., 1:] ** 2).sum(-2), products[..., 1:]))
        return cls(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def for_regressors(self, columns: slice, sizes: tuple[float, ...]) -> tuple[Matrix, Matrix]:
        """Each one's log Bayes factor and mean coefficient, if its prior std is one of `sizes`."""
        spread = np.square(sizes)[:, None, None, None]
        variance, score = spread / (1 + spread * self.information[..., columns]), self.score[..., columns]
        joint = self.log_likelihoods[..., None] + (variance * score**2 + np.log(variance / spread)) / 2
        total = _log_mean(_log_mean(joint, 0), 1)
        coefficients = np.mean(np.exp(joint - total[:, None]) * variance * score, axis=(0, 2))
        return total - _log_mean(self.log_likelihoods, 1)[:, None], coefficients

    def resampled(self) -> HyperparameterSamples:
        """For each measurement, samples of the prior at even steps of the cumulative probability."""
        order = np.argsort(PRIOR.linear_std, kind="stable")
        likelihoods = self.log_likelihoods[:, order]
        cumulative = np.cumsum(np.exp(likelihoods - likelihoods.max(1, keepdims=True)), axis=1)
        count = TUNING.posterior_samples
        steps = (np.arange(count) + 0.5) / count * cumulative[:, -1:]
        return PRIOR.chosen(order[(cumulative[:, None, :] < steps[:, :, None]).sum(-1)])


class Posterior:
    """An even mixture of GPs for each measurement. A point such as `at` is (measurements, inputs)."""

    def __init__(self, data: GpData, samples: HyperparameterSamples) -> None:
        self.data, self.samples = data, samples
        factors = data.cholesky(samples)
        self._whitening = _forward_substitution(factors, np.eye(factors.shape[-1]))
        relevance = samples.relevance**2 @ data.kinds.swapaxes(-1, -2)
        self._inverse_squares = relevance / samples.length[..., None] ** 2  # of the length scales
        self._linear_variance = relevance * samples.linear_std[..., None] ** 2
        self._linear_variance += data.unexcited_variance[:, None]
        self._white = _times(self._whitening, data.residuals[:, None])
        self._weights = _times(self._whitening.swapaxes(-1, -2), self._white)

    @property
    def precision(self) -> Matrix:
        """The inverse covariance of the training residuals, as (measurements, points, points)."""
        return np.asarray(np.mean(self._whitening.swapaxes(-1, -2) @ self._whitening, axis=1))

    def expansion(self, at: Matrix, curved: int) -> tuple[Vector, Matrix, Matrix]:
        """The mean, its gradient, and its Hessian by the first `curved` inputs, for each measurement."""
        kernel, nonlinear, offsets = self._kernel(at)
        shares = nonlinear * self._weights
        inverse_squares, offsets = self._inverse_squares[..., :curved], offsets[..., :curved]
        stretched = inverse_squares[:, :, None] * offsets[:, None]
        hessian = np.mean((stretched * shares[..., None]).swapaxes(-1, -2) @ stretched, axis=1)
        _diagonals(hessian)[...] -= np.mean(shares.sum(-1, keepdims=True) * inverse_squares, axis=1)
        gradient = self._kernel_gradient(self._weights, nonlinear, at)
        return (_times(self._whitening, kernel) * self._white).sum(-1).mean(1), gradient.mean(1), hessian

    def variance(self, at: Matrix) -> Vector:
        prior = TUNING.offset_variance + self.samples.nonlinear_std**2 + _times(self._linear_variance, at**2)
        white = _times(self._whitening, self._kernel(at)[0])
        left = np.maximum(prior - (white**2).sum(-1), 0)
        return np.asarray(left.mean(1) + (white * self._white).sum(-1).var(1))

    def variance_of_change(self, start: Matrix, end: Matrix) -> tuple[Vector, Matrix]:
        """The variance of each residual's change between two points, and its gradient by `end`."""
        kernel, nonlinear, _ = self._kernel(end)
        step, amplitude = end - start, self.samples.nonlinear_std**2
        decay = np.expm1(-_times(self._inverse_squares, step**2) / 2)
        prior = _times(self._linear_variance, step**2) - 2 * amplitude * decay
        white = _times(self._whitening, kernel - self._kernel(start)[0])
        means = (white * self._white).sum(-1)
        spread = means - means.mean(1, keepdims=True)
        variance = np.maximum(prior - (white**2).sum(-1), 0) + spread**2
        weights = spread[..., None] * self._weights - _times(self._whitening.swapaxes(-1, -2), white)
        of_prior = self._linear_variance + (amplitude * (1 + decay))[..., None] * self._inverse_squares
        gradient = of_prior * step[:, None] + self._kernel_gradient(weights, nonlinear, end)
        return variance.mean(1), 2 * gradient.mean(1)

    def gradient_covariance(self, at: Matrix) -> Matrix:
        """As (measurements, inputs, inputs)."""
        _, nonlinear, offsets = self._kernel(at)
        gradient = self._linear_variance[:, :, None] * self.data.inputs[:, None]
        gradient -= self._inverse_squares[:, :, None] * nonlinear[..., None] * offsets[:, None]
        white = self._whitening @ gradient
        means = _times(white.swapaxes(-1, -2), self._white)
        spread, stacked = means - means.mean(1, keepdims=True), white.reshape(len(at), -1, at.shape[1])
        covariance: Matrix = spread.swapaxes(-1, -2) @ spread - stacked.swapaxes(-1, -2) @ stacked
        covariance /= TUNING.posterior_samples
        prior = self._linear_variance + self.samples.nonlinear_std[..., None] ** 2 * self._inverse_squares
        _diagonals(covariance)[...] += prior.mean(1)
        return covariance

    def _kernel(self, at: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The covariances with the data, their nonlinear part, and the steps from the data."""
        inputs, samples = self.data.inputs, self.samples
        offsets = at[:, None] - inputs
        distances = self._inverse_squares @ (offsets**2).swapaxes(-1, -2)
        nonlinear = samples.nonlinear_std[..., None] ** 2 * np.exp(-distances / 2)
        linear = (self._linear_variance * at[:, None]) @ inputs.swapaxes(-1, -2)
        return TUNING.offset_variance + linear + nonlinear, nonlinear, offsets

    def _kernel_gradient(self, weights: Matrix, nonlinear: Matrix, at: Matrix) -> Matrix:
        inputs = self.data.inputs
        linear: Matrix = self._linear_variance * (weights @ inputs)
        return linear - self._inverse_squares * ((weights * nonlinear) @ (at[:, None] - inputs))


def _diagonals(matrices: Matrix) -> Matrix:
    """As a view that can be written to."""
    return np.asarray(np.einsum("...ii->...i", matrices))


def _times(matrices: Matrix, vectors: Matrix) -> Matrix:
    return (matrices @ vectors[..., None])[..., 0]


def _forward_substitution(factors: Matrix, columns: Matrix) -> Matrix:
    """Solve many lower triangular systems at once, which NumPy does only by factoring them again."""
    solved = np.empty((*factors.shape[:-1], columns.shape[-1]))
    for row in range(factors.shape[-1]):
        known = (factors[..., row, None, :row] @ solved[..., :row, :])[..., 0, :]
        solved[..., row, :] = (columns[..., row, :] - known) / factors[..., row, row, None]
    return solved


def _log_mean(logs: Matrix, axis: int) -> Matrix:
    top = logs.max(axis, keepdims=True)
    return np.asarray(np.log(np.mean(np.exp(logs - top), axis=axis)) + top.squeeze(axis))
