"""Improve a few decisions by sequential quadratic programming, with limits that give way at a price.

It is Fletcher's Sl1QP with a trust region and a second-order correction.
A start near the answer takes one step, and every iterate can be used.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from rto.errors import SolveError, unless_it_fails
from rto.solve.deadline import Deadline
from rto.solve.soft_qp import QpSolution, Region, soft_qp
from rto.vectors import Indices, Matrix, Vector

_FIRST_RADIUS, _LEAST_RADIUS = 0.5, 1e-5
_LEAST_CURVATURE = 1e-6
_MOST_STEPS = 80


class SqpPoint(Protocol):
    """The problem at one point. Its decisions are scaled to a range of about one."""

    decisions: Vector
    cost: float
    excesses: Vector

    def moved(self, decisions: Vector) -> "SqpPoint":
        """Raises SolveError if the problem has no value there."""
        ...

    def slopes(self) -> tuple[Vector, Matrix]:
        """Of the cost and of the excesses."""
        ...

    def curvature(self, multipliers: Vector) -> Matrix:
        """Of the Lagrangian."""
        ...


class Terms(NamedTuple):
    """The rows of a group share a scale. A price is for an excess as large as the decisions can make in it.

    `prices` and `tolerance` are shares of `worth`, or else of what the decisions can do to the cost.
    `damping` draws each decision to its start, by that share of the cost's own curvature.
    """

    groups: Indices
    prices: Vector
    tolerance: float
    worth: float | None = None
    damping: Vector | float = 0.0


@dataclass(frozen=True)
class Found:
    """`multipliers` are in the problem's own units, and `sizes` are what the decisions can do to each row."""

    trial: SqpPoint
    multipliers: Vector
    sizes: Vector


def improve(trial: SqpPoint, region: Region, terms: Terms, deadline: Deadline) -> Found:
    """From a `trial` inside the region. Raises SolveError."""
    search, steps = _LineSearch(trial, region, terms), 1
    while not search.step(terms.tolerance) and steps < _MOST_STEPS:
        deadline.check()
        steps += 1
    return Found(search.trial, search.multipliers * search.worth / search.sizes, search.sizes)


class _LineSearch:
    def __init__(self, trial: SqpPoint, region: Region, terms: Terms) -> None:
        groups, prices = terms.groups, terms.prices
        self.trial, self._region, self._prices = trial, region, prices
        self._radius, self._is_free = _FIRST_RADIUS, region.lower < region.upper
        self.multipliers = np.zeros(len(prices))
        gradient, slopes = trial.slopes()
        curvature = np.abs(np.diag(trial.curvature(self.multipliers)))
        self.worth = terms.worth or float((np.abs(gradient) + curvature) @ self._is_free) or 1.0
        self._anchor = trial.decisions
        self._pull = terms.damping * np.minimum(curvature, np.median(curvature)) / self.worth
        sizes = np.zeros(groups.max(initial=0) + 1)
        np.maximum.at(
            sizes, groups, np.maximum(np.abs(slopes) @ self._is_free, 1e-2 * np.abs(trial.excesses))
        )
        self.sizes = np.where(sizes > 0, sizes, 1.0)[groups]

    def step(self, tolerance: float) -> bool:
        """Whether the search is over."""
        trial = self.trial
        gradient, slopes = trial.slopes()
        gradient = gradient / self.worth + self._pull * (trial.decisions - self._anchor)
        slopes = slopes / self.sizes[:, None]
        excesses = trial.excesses / self.sizes
        region = self._region.around(trial.decisions, self._radius)

        def answer(hessian: Matrix, rows: Vector) -> QpSolution:
            return soft_qp(hessian, gradient, slopes, rows, self._prices, region)

        hessian = self._convex(gradient, slopes)
        step, self.multipliers = answer(hessian, excesses)
        # Prices far above the multipliers would magnify the integrator's error.
        prices = np.minimum(self._prices, 2 * self.multipliers.max(initial=0.0) + 0.1)

        def merit(cost: float, rows: Vector) -> float:
            return cost + float(prices @ np.maximum(rows, 0))

        def gain_of(other: SqpPoint) -> float:
            return before - merit(self._cost(other) - self._cost(trial), other.excesses / self.sizes)

        before = merit(0.0, excesses)
        promised = before - merit(
            float(gradient @ step + step @ hessian @ step / 2), excesses + slopes @ step
        )
        if promised <= 1e-2 * tolerance:
            return True
        gain, length = -np.inf, float(np.abs(step).max())
        with unless_it_fails():
            other = self._moved(step)
            gain = gain_of(other)
            if gain < 0.7 * promised and self.multipliers.any() and promised > tolerance:
                corrected = self._moved(answer(hessian, other.excesses / self.sizes - slopes @ step).step)
                other = max(other, corrected, key=gain_of)
                gain = gain_of(other)
        is_inside = length < 0.99 * self._radius
        if gain > 0:
            self.trial = other
        if gain < 0.25 * promised:
            self._radius = 0.3 * length
        elif gain > 0.7 * promised:
            self._radius = max(self._radius, 2.5 * length)
        # What a step leaves undone is about the square of its error over its promise.
        is_done = is_inside and gain > 0 and (gain - promised) ** 2 <= tolerance * promised / 10
        unforeseen = prices @ np.maximum(
            self.trial.excesses / self.sizes - np.maximum(excesses + slopes @ step, 0), 0
        )
        return (
            promised <= tolerance
            or self._radius < _LEAST_RADIUS
            or bool(is_done and unforeseen <= 10 * tolerance)
        )

    def _cost(self, trial: SqpPoint) -> float:
        return trial.cost / self.worth + float(self._pull @ (trial.decisions - self._anchor) ** 2) / 2

    def _moved(self, step: Vector) -> SqpPoint:
        return self.trial.moved(np.clip(self.trial.decisions + step, self._region.lower, self._region.upper))

    def _convex(self, gradient: Vector, slopes: Matrix) -> Matrix:
        """Curvature across what binds does not change the step, so that is added before any is mirrored."""
        free, region, point = self._is_free, self._region, self.trial.decisions
        hessian = self.trial.curvature(self.multipliers * self.worth / self.sizes) / self.worth
        if not np.isfinite(hessian).all():
            raise SolveError("The model's slopes overflow along the plan. Shorten the horizon.")
        hessian = hessian * np.outer(free, free) + np.diag(np.where(free, self._pull + _LEAST_CURVATURE, 1.0))
        try:
            np.linalg.cholesky(hessian)
            return np.asarray(hessian)
        except np.linalg.LinAlgError:
            pushes = gradient + self.multipliers @ slopes
        at_bound = ((point <= region.lower) & (pushes > 0)) | ((point >= region.upper) & (pushes < 0))
        binding = slopes[(self.multipliers > 0) & (self.multipliers < 0.99 * self._prices)] * free
        binding = binding / np.maximum(np.linalg.norm(binding, axis=1, keepdims=True), 1e-12)
        kept = np.outer(~at_bound, ~at_bound) | np.eye(len(point), dtype=bool)
        values, vectors = np.linalg.eigh(hessian * kept + np.abs(hessian).max() * binding.T @ binding)
        convex: Matrix = vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T
        return convex
