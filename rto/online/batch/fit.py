"""Fit a model's parameters and flaws to the batches that have been made."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rto.errors import SolveError, unless_it_fails
from rto.estimation.measurement_window import MeasurementWindow
from rto.estimation.mhe_tuning import MheTuning
from rto.estimation.sizes import Sizes
from rto.model.scaling import SetpointSpace
from rto.online.batch.mismatch_basis import MismatchBasis
from rto.online.mpc.solver import MpcSolver
from rto.solve.deadline import Deadline
from rto.solve.motion import Motion
from rto.vectors import Data, Matrix, Packed, Vector

_LEAST_ERROR = 3e-4  # of a measurement's spread: what no fit can be held to
_FAR_ERROR = 0.02  # and what is allowed besides, for a recipe a whole range from the latest
_AGE_ERROR = 1e-4  # and for each batch since
_MOST_STEPS = 12
_SETTLED = 0.05  # deviations
_OUTLIER = 4.0


class BatchEstimate(Data):
    """The estimated parameters and then the weights, with a square root of their covariance."""

    mean: Packed
    root: Packed
    emphasis: Packed  # the factor that the evidence has put on each prior deviation
    start: Packed  # the unknowns at the start of the latest batch


@dataclass(frozen=True)
class _Linear:
    """The misses and their slopes, made independent and of unit variance."""

    misses: Vector
    slopes: Matrix
    start_gain: Matrix  # from the misses to the batch's own first states


class BatchFit:
    """Bayesian least squares by Gauss-Newton steps, which counts the batches near the latest recipe most.

    So the model takes on the plant's values and slopes there, which is ISOPE's condition (Hendawy 6.2.2).
    Each group of weights gets the prior deviation that the evidence favours, by MacKay's rule.
    """

    def __init__(
        self, plans: MpcSolver, basis: MismatchBasis, sizes: Sizes, tuning: MheTuning, start: Vector
    ) -> None:
        self.augmented = augmented = plans.augmented
        self._outputs, self._sizes, self._tuning, self._start = plans.outputs, sizes, tuning, start
        self.varied = np.append(augmented.estimated_places, augmented.places(augmented.weights))
        self.motion = Motion(augmented, plans.watched, self.varied, sizes.magnitudes)
        own = slice(augmented.state_count, augmented.state_count + len(augmented.estimated))
        self._prior_std = np.append(tuning.start_std[own], basis.prior_std)
        self._groups = np.append(np.arange(len(augmented.estimated)), len(augmented.estimated) + basis.groups)
        endless = np.full(len(basis.prior_std), np.inf)
        self._lower = np.append(tuning.lower[own], -endless)
        self._upper = np.append(tuning.upper[own], endless)
        self._centre = augmented.start_inputs[self.varied]
        self._scale = SetpointSpace.of(augmented.model.setpoints).scale

    def first(self) -> BatchEstimate:
        return BatchEstimate(
            mean=self._centre,
            root=np.diag(self._prior_std),
            emphasis=np.ones(len(self._centre)),
            start=self._start,
        )

    def inputs(self, mean: Vector) -> Vector:
        inputs = self.augmented.start_inputs
        inputs[self.varied] = mean
        return inputs

    def fit(
        self, learned: BatchEstimate, batches: Sequence[MeasurementWindow], deadline: Deadline
    ) -> BatchEstimate:
        """The latest batch comes last. Raises SolveError."""
        if not (len(self._centre) and batches):
            return learned
        errors = [
            np.hypot(_LEAST_ERROR + _AGE_ERROR * age, _FAR_ERROR * self._distance(each, batches[-1]))
            for age, each in enumerate(reversed(batches))
        ][::-1]
        mean, emphasis, linear = learned.mean, learned.emphasis, None
        with unless_it_fails():
            linear = self._linearised(mean, batches, errors)
        if linear is None:
            mean, linear = self._centre, self._linearised(self._centre, batches, errors)
        trust, root = np.ones(len(linear.misses)), learned.root
        for attempt in range(_MOST_STEPS):
            deadline.check()
            target = linear.misses + linear.slopes @ (mean - self._centre)
            if attempt < 3:
                emphasis, trust = self._weighed(linear.slopes, target, emphasis)
            found, root = self._posterior(linear.slopes * trust[:, None], target * trust, emphasis)
            step = np.clip(self._centre + found, self._lower, self._upper) - mean
            if np.linalg.norm(trust * (linear.slopes @ step)) < _SETTLED * len(target) ** 0.5:
                mean = mean + step
                linear = _Linear(linear.misses - linear.slopes @ step, linear.slopes, linear.start_gain)
                break
            if (better := self._descent(mean, step, linear, trust, emphasis, batches, errors)) is None:
                break
            mean, linear = better
        start = self._start.copy()
        start[: self.augmented.state_count] += (
            linear.start_gain @ linear.misses[len(linear.misses) - linear.start_gain.shape[1] :]
        )
        return BatchEstimate(mean=mean, root=root, emphasis=emphasis, start=start)

    def _descent(
        self,
        mean: Vector,
        step: Vector,
        linear: _Linear,
        trust: Vector,
        emphasis: Vector,
        batches: Sequence[MeasurementWindow],
        errors: list[float],
    ) -> tuple[Vector, _Linear] | None:
        def misfit(at: Vector, of: _Linear) -> float:
            prior = (at - self._centre) / np.maximum(emphasis * self._prior_std, 1e-300)
            return float(np.sum((trust * of.misses) ** 2) + prior @ prior)

        for share in (1.0, 0.4, 0.1, 0.02):
            with unless_it_fails():
                other = self._linearised(mean + share * step, batches, errors)
                if misfit(mean + share * step, other) < misfit(mean, linear):
                    return mean + share * step, other
        return None

    def _weighed(self, slopes: Matrix, target: Vector, emphasis: Vector) -> tuple[Vector, Vector]:
        """The priors' factors, and each row's weight. A misfit widens all errors, an outlier its own."""
        trust, widening = np.ones(len(target)), 1.0
        for _ in range(6):
            weights = trust / widening
            found, root = self._posterior(slopes * weights[:, None], target * weights, emphasis)
            deviations = np.maximum(emphasis * self._prior_std, 1e-300)
            told = 1 - np.sum((root / deviations[:, None]) ** 2, axis=1)
            sizes = np.bincount(self._groups, (found / np.maximum(self._prior_std, 1e-300)) ** 2)
            emphasis = np.sqrt((sizes + 0.25) / (np.bincount(self._groups, told) + 0.25))[self._groups]
            misses = target - slopes @ found
            spare = max(len(target) - told.sum(), 1.0)
            widening = max(float(np.sqrt(np.sum((trust * misses) ** 2) / spare)), 1.0)
            trust = np.minimum(_OUTLIER * widening / np.maximum(np.abs(misses), 1e-300), 1.0)
        return emphasis, trust / widening

    def _posterior(self, slopes: Matrix, target: Vector, emphasis: Vector) -> tuple[Vector, Matrix]:
        deviations = emphasis * self._prior_std
        scaled = slopes * deviations
        try:
            factor = linalg.cholesky(scaled.T @ scaled + np.eye(len(deviations)))
        except ValueError:
            raise SolveError("The batches could not be fitted: the model's slopes overflow.") from None
        root = deviations[:, None] * linalg.solve_triangular(factor, np.eye(len(deviations)))
        return root @ (root.T @ (slopes.T @ target)), root

    def _linearised(self, mean: Vector, batches: Sequence[MeasurementWindow], errors: list[float]) -> _Linear:
        parts = [self._of_one(mean, *each) for each in zip(batches, errors, strict=True)]
        misses, slopes = np.concatenate([p.misses for p in parts]), np.vstack([p.slopes for p in parts])
        return _Linear(misses, slopes, parts[-1].start_gain)

    def _of_one(self, mean: Vector, batch: MeasurementWindow, error: float) -> _Linear:
        count, seen = self.augmented.state_count, batch.seen()
        inputs = batch.model_inputs(self.augmented, self.inputs(mean))
        points = self.motion.run(self._start, inputs)
        std = np.sqrt(
            self._tuning.variances(seen.names, seen.counts) + (error * self._sizes.outputs[seen.names]) ** 2
        )
        misses = (seen.values - seen.of(self.motion.watch(points, inputs)[..., self._outputs])) / std
        slopes = seen.of(self.slopes(points, inputs)[:, :, self._outputs]) / std[:, None]
        by_start, slopes = slopes[:, :count] * self._tuning.start_std[:count], slopes[:, count:]
        if not by_start.any():
            return _Linear(misses, slopes, np.zeros((count, len(misses))))
        # Each batch has a charge of its own, which makes its misses move together.
        factor = linalg.cholesky(by_start @ by_start.T + np.eye(len(std)), lower=True)
        misses, slopes, by_start = (
            linalg.solve_triangular(factor, x, lower=True) for x in (misses, slopes, by_start)
        )
        return _Linear(misses, slopes, self._tuning.start_std[:count, None] * by_start.T)

    def slopes(self, points: Matrix, inputs: Matrix) -> Matrix:
        """Of the watched rows at every point, by the first states and then by what is fitted."""
        return self.motion.tangent(points, inputs).by_constants()

    def _distance(self, one: MeasurementWindow, other: MeasurementWindow) -> float:
        """The root mean square between two recipes, in scales."""
        times = np.linspace(0, other.knots[-1], 50)[1:-1]
        first, second = (
            each.inputs[
                np.clip(np.searchsorted(each.knots, times) - 1, 0, len(each.inputs) - 1), : len(self._scale)
            ]
            for each in (one, other)
        )
        return float(np.sqrt(np.mean(((first - second) / self._scale) ** 2)))
