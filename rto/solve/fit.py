"""One statement of a parameter fit, and its solvers. A solver is called with the problem and a start."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from rto.errors import SolveError, unless_it_fails
from rto.solve.deadline import Deadline
from rto.vectors import Matrix, Vector

Simulated = TypeVar("Simulated")
_MOST_EVALUATIONS = 200
_OVERFLOW = "The data could not be fitted: the model's derivatives overflow."


class Prior(NamedTuple):
    """What is known before any data. Each has an entry for each of the n parameters, in its own unit."""

    mean: Vector
    std: Vector  # infinite for a parameter without a prior
    lower: Vector
    upper: Vector
    scale: Vector  # a change that matters


@dataclass(frozen=True)
class FitProblem:
    """Minimise `|weights * residuals|² + |(values - prior.mean) / prior.std|²` within the prior's bounds.

    `residuals` takes the (n,) values to (m,) predictions less readings, which once weighted are independent
    and of unit variance. It may raise SolveError, which shortens a step. `jacobian` gives their (m, n)
    derivatives, and is asked only where `residuals` has just been.
    """

    residuals: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Matrix]
    prior: Prior
    weights: Vector | float = 1.0

    def weighted_jacobian(self, values: Vector) -> Matrix:
        return np.asarray(self.jacobian(values) * np.reshape(self.weights, (-1, 1)))

    def chi_square(self, values: Vector) -> float:
        residuals = self.weights * self.residuals(values)
        shift = (values - self.prior.mean) / np.maximum(self.prior.std, 1e-300)
        return float(residuals @ residuals + shift @ shift)


@dataclass(frozen=True)
class FitResult:
    """`stalled` means that no step lowered χ². `next_step` is one that was too small to be worth a trial."""

    problem: FitProblem
    values: Vector
    status: Literal["converged", "stalled", "step-limit"]
    next_step: Vector | None = None

    @cached_property
    def covariance_root(self) -> Matrix:
        """(n, n), whose product with its transpose is the covariance. The priors must be finite."""
        return covariance_root(self.problem.weighted_jacobian(self.values), self.problem.prior.std)


def covariance_root(jacobian: Matrix, prior_std: Vector) -> Matrix:
    """Of a linear fit with that weighted (m, n) Jacobian, by Cholesky. Raises SolveError."""
    from scipy import linalg  # slow to import

    scaled, identity = jacobian * prior_std, np.eye(len(prior_std))
    try:
        factor = linalg.cholesky(scaled.T @ scaled + identity)
    except ValueError:
        raise SolveError(_OVERFLOW) from None
    root: Matrix = prior_std[:, None] * linalg.solve_triangular(factor, identity)
    return root


def active_set_step(problem: FitProblem, values: Vector) -> Vector:
    """A bound holds what presses on it, and the rest is solved for. It bears nearly singular equations."""
    prior = problem.prior
    scaled = problem.weighted_jacobian(values) * prior.std
    normal = scaled.T @ scaled + np.eye(len(values))
    if not np.isfinite(normal).all():
        raise SolveError(_OVERFLOW)
    descent = (prior.mean - values) / prior.std - scaled.T @ (problem.weights * problem.residuals(values))
    is_free = np.where(descent < 0, values > prior.lower, values < prior.upper)
    step = np.zeros(len(values))
    step[is_free] = np.linalg.lstsq(normal[np.ix_(is_free, is_free)], descent[is_free], rcond=1e-15)[0]
    return step * prior.std


def projected_step(problem: FitProblem, values: Vector) -> Vector:
    """To the linear fit without bounds, clipped. It is the quicker for many parameters with few bounds."""
    prior, jacobian = problem.prior, problem.weighted_jacobian(values)
    target = (problem.jacobian(values) @ (values - prior.mean) - problem.residuals(values)) * problem.weights
    root = covariance_root(jacobian, prior.std)
    return np.clip(prior.mean + root @ (root.T @ (jacobian.T @ target)), prior.lower, prior.upper) - values


@dataclass(frozen=True)
class GaussNewton:
    """A `descent` with a backtracking line search, for a good start and finite priors.

    It has converged when a step `is_negligible`, which is given the step in the priors' deviations, and the
    change that it makes in the weighted residuals.
    """

    descent: Callable[[FitProblem, Vector], Vector]
    most_steps: int
    step_lengths: Sequence[float]
    is_negligible: Callable[[Vector, Vector], bool]
    deadline: Deadline

    def __call__(self, problem: FitProblem, start: Vector) -> FitResult:
        problem = replace(problem, jacobian=remembering(problem.jacobian))
        prior, values, best = problem.prior, start, problem.chi_square(start)
        for _ in range(self.most_steps):
            self.deadline.check()
            step = self.descent(problem, values)
            change = problem.weights * (problem.jacobian(values) @ step)
            if self.is_negligible(step / np.maximum(prior.std, 1e-300), change):
                return FitResult(problem, values, "converged", step)
            for share in self.step_lengths:
                trial = np.clip(values + share * step, prior.lower, prior.upper)
                if (found := _chi_square_or_infinity(problem, trial)) < best:
                    values, best = trial, found
                    break
            else:
                return FitResult(problem, values, "stalled")
        return FitResult(problem, values, "step-limit")


def _chi_square_or_infinity(problem: FitProblem, values: Vector) -> float:
    with unless_it_fails():
        return problem.chi_square(values)
    return np.inf


@dataclass(frozen=True)
class TrustRegionReflective:
    """SciPy's, for a start that may be far off, or parameters without a prior. `tolerance` is relative."""

    tolerance: float

    def __call__(self, problem: FitProblem, start: Vector) -> FitResult:
        from scipy import optimize  # slow to import

        prior = problem.prior
        prior_rows, is_free = np.diag(1 / prior.std)[np.isfinite(prior.std)], prior.lower < prior.upper
        count = len(problem.residuals(start)) + len(prior_rows)
        if not is_free.any():
            return FitResult(problem, start, "converged")

        def values_at(shifted: Vector) -> Vector:
            values = start.copy()
            values[is_free] += (shifted - 1) * prior.scale[is_free]
            return np.clip(values, prior.lower, prior.upper)

        def residuals(shifted: Vector) -> Vector:
            with suppress(SolveError):
                values = values_at(shifted)
                return np.append(
                    problem.weights * problem.residuals(values), prior_rows @ (values - prior.mean)
                )
            return np.full(count, np.nan)

        # The first trust region is as large as the start, so that is put at one.
        try:
            found = optimize.least_squares(
                residuals,
                np.ones(is_free.sum()),
                lambda at: (np.vstack([problem.weighted_jacobian(values_at(at)), prior_rows]) * prior.scale)[
                    :, is_free
                ],
                [1 + ((side - start) / prior.scale)[is_free] for side in (prior.lower, prior.upper)],
                ftol=self.tolerance,
                xtol=self.tolerance,
                gtol=1e-14,
                max_nfev=_MOST_EVALUATIONS,
            )
        except (ValueError, np.linalg.LinAlgError):
            raise SolveError("The model has no value, or no finite slope, near its start values.") from None
        return FitResult(problem, values_at(found.x), "converged" if found.status > 0 else "step-limit")


def remembering(function: Callable[[Vector], Simulated]) -> Callable[[Vector], Simulated]:
    """For a simulation that both the residuals and the Jacobian need: it runs once for the same values."""
    known: dict[bytes, Simulated] = {}

    def at(values: Vector) -> Simulated:
        if (key := values.tobytes()) not in known:
            known[key] = function(values)
        return known[key]

    return at
