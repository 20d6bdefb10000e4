"""Fit a model's parameters and mismatch weights to the batches that have been made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rto.errors import unless_it_fails
from rto.estimation.measurement_window import MeasurementWindow
from rto.estimation.mhe_tuning import MheTuning
from rto.estimation.response import ModelResponse
from rto.online.batch.mismatch_basis import MismatchBasis
from rto.online.mpc.solver import MpcSolver
from rto.solve.deadline import Deadline
from rto.solve.fit import FitProblem, GaussNewton, Prior, covariance_root, projected_step, remembering
from rto.solve.motion import Motion
from rto.vectors import Data, Matrix, Packed, Vector

_LEAST_ERROR = 3e-4  # of a measurement's range: what no fit can be held to
_FAR_ERROR = 0.02  # and what is allowed besides, for a recipe a whole range from the latest
_AGE_ERROR = 1e-4  # and for each batch since
_MOST_STEPS, _STEP_LENGTHS = 12, (1.0, 0.4, 0.1, 0.02)
_STEP_TOLERANCE = 0.05  # deviations
_OUTLIER = 4.0


class BatchEstimate(Data):
    """The estimated parameters and then the weights, with a square root of their covariance."""

    mean: Packed
    root: Packed
    prior_factors: Packed  # the factor that the evidence has put on each prior deviation
    start: Packed  # the unknowns at the start of the latest batch


class _Linear(NamedTuple):
    """The residuals and their Jacobian, made independent and of unit variance."""

    residuals: Vector
    jacobian: Matrix
    start_gain: Matrix  # from the residuals to the batch's own first states


class BatchFit:
    """Bayesian least squares by Gauss-Newton steps, which counts the batches near the latest recipe most.

    So the model takes on the plant's values and gradients there, which is ISOPE's condition (Hendawy 6.2.2).
    Each group of weights gets the prior deviation that the evidence favours, by MacKay's rule.
    """

    def __init__(
        self, mpc: MpcSolver, basis: MismatchBasis, response: ModelResponse, tuning: MheTuning, start: Vector
    ) -> None:
        self.augmented = augmented = mpc.augmented
        self._outputs, self._response, self._tuning, self._start = mpc.outputs, response, tuning, start
        self.varied = np.append(augmented.estimated_places, augmented.places(augmented.weights))
        self.motion = Motion(augmented, mpc.watched, self.varied, response.scales.unknowns)
        own = slice(augmented.state_count, augmented.state_count + len(augmented.estimated))
        self._groups = np.append(np.arange(len(augmented.estimated)), len(augmented.estimated) + basis.groups)
        std = np.append(tuning.start_std[own], basis.prior_std)
        unbounded = np.full(len(basis.prior_std), np.inf)
        bounds = np.append(tuning.lower[own], -unbounded), np.append(tuning.upper[own], unbounded)
        self._prior = Prior(augmented.start_inputs[self.varied], std, *bounds, scale=std)

    def first(self) -> BatchEstimate:
        mean, root = self._prior.mean, np.diag(self._prior.std)
        return BatchEstimate(mean=mean, root=root, prior_factors=np.ones(len(mean)), start=self._start)

    def inputs(self, mean: Vector) -> Vector:
        inputs = self.augmented.start_inputs
        inputs[self.varied] = mean
        return inputs

    def fit(
        self, last: BatchEstimate, batches: Sequence[MeasurementWindow], deadline: Deadline
    ) -> BatchEstimate:
        """The latest batch comes last. Raises SolveError."""
        if not (len(self._prior.mean) and batches):
            return last
        errors = [
            np.hypot(_LEAST_ERROR + _AGE_ERROR * age, _FAR_ERROR * self._distance(each, batches[-1]))
            for age, each in enumerate(reversed(batches))
        ][::-1]

        @remembering
        def linearised(values: Vector) -> _Linear:
            parts = (self._of_one(values, *each) for each in zip(batches, errors, strict=True))
            residuals, jacobians, start_gains = zip(*parts, strict=True)
            return _Linear(np.concatenate(residuals), np.vstack(jacobians), start_gains[-1])

        mean, prior_factors = self._prior.mean, last.prior_factors
        with unless_it_fails():
            linearised(last.mean)
            mean = last.mean
        least_change = _STEP_TOLERANCE * len(linearised(mean).residuals) ** 0.5

        def is_negligible(step: Vector, change: Vector) -> bool:
            return bool(np.linalg.norm(change) < least_change)

        # The weights are worked out again before each of the first steps, and then stand.
        for steps in (1, 1, _MOST_STEPS - 2):
            linear = linearised(mean)
            target = linear.jacobian @ (mean - self._prior.mean) - linear.residuals
            prior_factors, weights = self._reweighted(linear.jacobian, target, prior_factors)
            prior = self._prior._replace(std=prior_factors * self._prior.std)
            problem = FitProblem(
                lambda at: linearised(at).residuals, lambda at: linearised(at).jacobian, prior, weights
            )
            result = GaussNewton(projected_step, steps, _STEP_LENGTHS, is_negligible, deadline)(problem, mean)
            mean = result.values
            if result.status != "step-limit":
                break
        linear, step = linearised(mean), 0 * mean if result.next_step is None else result.next_step
        residuals, start = linear.residuals + linear.jacobian @ step, self._start.copy()
        of_the_latest = residuals[len(residuals) - linear.start_gain.shape[1] :]
        start[: self.augmented.state_count] -= linear.start_gain @ of_the_latest
        root = result.covariance_root
        return BatchEstimate(mean=mean + step, root=root, prior_factors=prior_factors, start=start)

    def _reweighted(self, jacobian: Matrix, target: Vector, prior_factors: Vector) -> tuple[Vector, Vector]:
        """The priors' factors, and each row's weight, for the linear fit of `jacobian` to `target`.

        A misfit widens all errors, and an outlier its own.
        """
        robust_weights, inflation, prior_std = np.ones(len(target)), 1.0, self._prior.std
        for _ in range(6):
            weights, std = robust_weights / inflation, prior_factors * prior_std
            weighted = jacobian * weights[:, None]
            root = covariance_root(weighted, std)
            found = root @ (root.T @ (weighted.T @ (target * weights)))
            determined = 1 - np.sum((root / np.maximum(std, 1e-300)[:, None]) ** 2, axis=1)
            squares = np.bincount(self._groups, (found / np.maximum(prior_std, 1e-300)) ** 2)
            by_group = np.sqrt((squares + 0.25) / (np.bincount(self._groups, determined) + 0.25))
            prior_factors = by_group[self._groups]
            residuals, freedom = target - jacobian @ found, max(len(target) - determined.sum(), 1.0)
            inflation = max(float(np.sqrt(np.sum((robust_weights * residuals) ** 2) / freedom)), 1.0)
            robust_weights = np.minimum(_OUTLIER * inflation / np.maximum(np.abs(residuals), 1e-300), 1.0)
        return prior_factors, robust_weights / inflation

    def _of_one(self, mean: Vector, batch: MeasurementWindow, error: float) -> _Linear:
        count, means = self.augmented.state_count, batch.means()
        inputs = batch.model_inputs(self.augmented, self.inputs(mean))
        points = self.motion.run(self._start, inputs)
        model_std = error * self._response.scales.outputs[means.names]
        std = np.sqrt(self._tuning.variances(means.names, means.counts) + model_std**2)
        residuals = (means.of(self.motion.watch(points, inputs)[..., self._outputs]) - means.values) / std
        jacobian = self.motion.tangent(points, inputs).by_constants()
        jacobian = means.of(jacobian[:, :, self._outputs]) / std[:, None]
        by_start, jacobian = jacobian[:, :count] * self._tuning.start_std[:count], jacobian[:, count:]
        if not by_start.any():
            return _Linear(residuals, jacobian, np.zeros((count, len(residuals))))
        # Each batch has a charge of its own, which makes its residuals move together.
        factor = linalg.cholesky(by_start @ by_start.T + np.eye(len(std)), lower=True)
        residuals, jacobian, by_start = (
            linalg.solve_triangular(factor, x, lower=True) for x in (residuals, jacobian, by_start)
        )
        return _Linear(residuals, jacobian, self._tuning.start_std[:count, None] * by_start.T)

    def _distance(self, one: MeasurementWindow, other: MeasurementWindow) -> float:
        """The root mean square between two recipes, in scales."""
        times, scale = np.linspace(0, other.knots[-1], 50)[1:-1], self.augmented.space.scale
        first, second = (
            each.inputs[np.clip(np.searchsorted(each.knots, times) - 1, 0, len(each.inputs) - 1)]
            for each in (one, other)
        )
        return float(np.sqrt(np.mean(((first - second)[:, : len(scale)] / scale) ** 2)))
