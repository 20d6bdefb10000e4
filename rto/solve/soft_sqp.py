"""Sequential quadratic programming (SQP) for a few decisions and soft constraints.

It is Fletcher's Sl1QP with a trust region and a second-order correction.
A start near the answer takes one step, and every iterate can be used.
"""

from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from rto.errors import SolveError, unless_it_fails
from rto.solve.deadline import Deadline
from rto.solve.soft_qp import LinearConstraints, QpSolution, soft_qp
from rto.vectors import Indices, Matrix, Vector

_FIRST_RADIUS, _LEAST_RADIUS = 0.5, 1e-5
_LEAST_CURVATURE = 1e-6
_MOST_STEPS = 80


class SqpPoint(Protocol):
    """The problem at one point: `excesses <= 0` is wanted. The decisions have a range of about one."""

    decisions: Vector
    cost: float
    excesses: Vector

    def moved(self, decisions: Vector) -> Self:
        """Raises SolveError if the problem has no value there."""

    def first_derivatives(self) -> tuple[Vector, Matrix]:
        """The cost's gradient, and the Jacobian of the excesses, which is (rows, decisions)."""

    def hessian(self, multipliers: Vector) -> Matrix:
        """Of the Lagrangian."""


PointT = TypeVar("PointT", bound=SqpPoint)


class SqpSettings(NamedTuple):
    """`groups` and `penalties` have an entry for each row. The rows of a group share a scale.

    A penalty is for an excess of one scale, which is as much as the decisions can change the row.
    `penalties` and `tolerance` are shares of `cost_scale`, by default what the decisions can do to the cost.
    `damping` draws each decision to its start, by that share of the cost's own curvature.
    """

    groups: Indices
    penalties: Vector
    tolerance: float
    cost_scale: float | None = None
    damping: Vector | float = 0.0


def soft_sqp(
    start: PointT, hard: LinearConstraints, settings: SqpSettings, deadline: Deadline
) -> tuple[PointT, Vector, Vector]:
    """From a `start` that meets the `hard` constraints. Raises SolveError.

    It returns the last iterate, and each row's multiplier and scale in the problem's own units.
    """
    sqp, steps = _TrustRegionSqp(start, hard, settings), 1
    while not sqp.step(settings.tolerance) and steps < _MOST_STEPS:
        deadline.check()
        steps += 1
    return sqp.point, sqp.multipliers * sqp.cost_scale / sqp.row_scales, sqp.row_scales


class _TrustRegionSqp(Generic[PointT]):
    def __init__(self, point: PointT, hard: LinearConstraints, settings: SqpSettings) -> None:
        self.point, self._hard, self._penalties = point, hard, settings.penalties
        self._radius, self._is_free = _FIRST_RADIUS, hard.lower < hard.upper
        self.multipliers = np.zeros(len(settings.penalties))
        gradient, jacobian = point.first_derivatives()
        curvature = np.abs(np.diag(point.hessian(self.multipliers)))
        self.cost_scale = settings.cost_scale or float((np.abs(gradient) + curvature) @ self._is_free) or 1.0
        self._start = point.decisions
        self._damping = settings.damping * np.minimum(curvature, np.median(curvature)) / self.cost_scale
        groups, scales = settings.groups, np.zeros(settings.groups.max(initial=0) + 1)
        ranges = np.maximum(np.abs(jacobian) @ self._is_free, 1e-2 * np.abs(point.excesses))
        np.maximum.at(scales, groups, ranges)
        self.row_scales = np.where(scales > 0, scales, 1.0)[groups]

    def step(self, tolerance: float) -> bool:
        """One iteration. It returns whether the search is over."""
        point = self.point
        gradient, jacobian = point.first_derivatives()
        gradient = gradient / self.cost_scale + self._damping * (point.decisions - self._start)
        jacobian = jacobian / self.row_scales[:, None]
        excesses = point.excesses / self.row_scales
        hard = self._hard.around(point.decisions, self._radius)

        def solve_qp(hessian: Matrix, rows: Vector) -> QpSolution:
            return soft_qp(hessian, gradient, jacobian, rows, self._penalties, hard)

        hessian = self._convex_hessian(gradient, jacobian)
        step, self.multipliers = solve_qp(hessian, excesses)
        # Penalties far above the multipliers would magnify the integrator's error.
        penalties = np.minimum(self._penalties, 2 * self.multipliers.max(initial=0.0) + 0.1)

        def merit(cost: float, rows: Vector) -> float:
            return cost + float(penalties @ np.maximum(rows, 0))

        def reduction(trial: SqpPoint) -> float:
            return before - merit(self._cost(trial) - self._cost(point), trial.excesses / self.row_scales)

        before, linearised = merit(0.0, excesses), excesses + jacobian @ step
        predicted = before - merit(float(gradient @ step + step @ hessian @ step / 2), linearised)
        if predicted <= 1e-2 * tolerance:
            return True
        actual, length = -np.inf, float(np.abs(step).max())
        with unless_it_fails():
            trial = self._moved(step)
            actual = reduction(trial)
            if actual < 0.7 * predicted and self.multipliers.any() and predicted > tolerance:
                corrected = solve_qp(hessian, trial.excesses / self.row_scales - jacobian @ step).step
                trial = max(trial, self._moved(corrected), key=reduction)
                actual = reduction(trial)
        is_inside = length < 0.99 * self._radius
        if actual > 0:
            self.point = trial
        if actual < 0.25 * predicted:
            self._radius = 0.3 * length
        elif actual > 0.7 * predicted:
            self._radius = max(self._radius, 2.5 * length)
        if predicted <= tolerance or self._radius < _LEAST_RADIUS:
            return True
        # What a step leaves undone is about the square of its error over its predicted reduction.
        is_done = is_inside and actual > 0 and (actual - predicted) ** 2 <= tolerance * predicted / 10
        new_violations = np.maximum(self.point.excesses / self.row_scales - np.maximum(linearised, 0), 0)
        return bool(is_done and penalties @ new_violations <= 10 * tolerance)

    def _cost(self, point: SqpPoint) -> float:
        return point.cost / self.cost_scale + float(self._damping @ (point.decisions - self._start) ** 2) / 2

    def _moved(self, step: Vector) -> PointT:
        return self.point.moved(np.clip(self.point.decisions + step, self._hard.lower, self._hard.upper))

    def _convex_hessian(self, gradient: Vector, jacobian: Matrix) -> Matrix:
        """The scaled Hessian, with its negative eigenvalues mirrored.

        Curvature across the active constraints does not change the step, so some is added first.
        """
        free, hard, decisions = self._is_free, self._hard, self.point.decisions
        hessian = self.point.hessian(self.multipliers * self.cost_scale / self.row_scales) / self.cost_scale
        if not np.isfinite(hessian).all():
            raise SolveError("The model's slopes overflow along the plan. Shorten the horizon.")
        diagonal = np.where(free, self._damping + _LEAST_CURVATURE, 1.0)
        hessian = hessian * np.outer(free, free) + np.diag(diagonal)
        try:
            np.linalg.cholesky(hessian)
            return np.asarray(hessian)
        except np.linalg.LinAlgError:
            uphill = gradient + self.multipliers @ jacobian
        at_bound = ((decisions <= hard.lower) & (uphill > 0)) | ((decisions >= hard.upper) & (uphill < 0))
        active = jacobian[(self.multipliers > 0) & (self.multipliers < 0.99 * self._penalties)] * free
        active = active / np.maximum(np.linalg.norm(active, axis=1, keepdims=True), 1e-12)
        kept = np.outer(~at_bound, ~at_bound) | np.eye(len(decisions), dtype=bool)
        values, vectors = np.linalg.eigh(hessian * kept + np.abs(hessian).max() * active.T @ active)
        return np.asarray(vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T)
