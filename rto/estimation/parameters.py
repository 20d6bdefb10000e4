"""Fit the parameters marked `estimate` to one steady state."""

from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np
from numpy.typing import NDArray

from rto.errors import SolveError, listed
from rto.estimation.statistics import chi_square_limit
from rto.model.scaling import magnitudes, parameter_magnitudes
from rto.model.undefined import explain_undefined
from rto.records.measurement import Estimate
from rto.solve.deadline import Deadline
from rto.solve.fit import FitProblem, Prior
from rto.solve.nlp import Bounds, Nlp, NlpRequest, SolveStatus
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Matrix, Vector, symbols

_LEAST_STD = 1e-5  # of a measurement's scale: a noise-free one still needs a finite weight
_INFORMATIVE = 3**0.5  # data this much sharper than the prior halve its standard deviation
_INVOLVED = 0.01  # a parameter's squared share in a direction that the data do not tell
NOTABLE_CORRELATION = 0.01  # a weaker one is not reported


@dataclass(frozen=True)
class Uncertainty:
    estimates: dict[str, Estimate]
    correlations: dict[tuple[str, str], float]  # each pair once, and only those of any size
    # Each column is an independent shift of all the model's parameters by one deviation of the noise.
    scatter: Matrix


class ParameterEstimator:
    """Bounded least squares, with each error weighted by its measurement's variance.

    A parameter with `prior_std` is drawn to its `value`. The others are drawn faintly to their last
    estimates, which keeps in place whatever the data cannot determine.
    A measurement whose `std` is infinite is left out.
    """

    def __init__(self, steady: SteadyModel) -> None:
        self._steady = steady
        entries = steady.model.parameters
        self.names = [name for name, entry in entries.items() if entry.estimate and steady.model.measurements]
        self.positions = [list(entries).index(name) for name in self.names]
        own = [entries[name] for name in self.names]
        mean, lower, upper = np.reshape([(e.value, e.min, e.max) for e in own], (-1, 3)).T
        gains = steady.parameter_jacobian(steady.start)[:, self.positions] if own else np.zeros((0, 0))
        typical = parameter_magnitudes(mean, gains / steady.scales.outputs[: len(gains), None])
        scale = magnitudes(upper - lower, typical)
        self._has_prior = np.array([entry.prior_std is not None for entry in own], dtype=bool)
        std = magnitudes(np.array([entry.prior_std or 0.0 for entry in own]), scale)
        self.prior = Prior(mean, std, lower, upper, scale)

    def problem(self, guess: Point, measured: Vector, std: Vector) -> FitProblem:
        """`measured` and `std` have an entry for each measurement, in its own unit."""
        steady = self._steady
        weights = 1 / np.maximum(std, _LEAST_STD * steady.scales.outputs)

        def point_at(values: Vector) -> Point:
            parameters = guess.parameters.copy()
            parameters[self.positions] = values
            is_the_guess = (parameters == guess.parameters).all()
            return guess if is_the_guess else steady.settle(guess.but(parameters=parameters))

        mean = np.where(self._has_prior, self.prior.mean, guess.parameters[self.positions])
        return FitProblem(
            lambda values: weights * (steady.outputs(point_at(values)) - measured),
            lambda values: weights[:, None] * steady.parameter_jacobian(point_at(values))[:, self.positions],
            self.prior._replace(mean=mean),
        )

    def fit(self, guess: Point, measured: Vector, std: Vector, deadline: Deadline) -> Point:
        """The model's steady state with the parameters that solve `problem`. Raises SolveError.

        IPOPT solves the model along with the fit, so a trial step needs no steady state of its own.
        """
        if not self.names:
            return self._steady.settle(guess)
        steady, prior, count = self._steady, self.prior, len(self.names)
        relative_std, pull = np.maximum(std / steady.scales.outputs, _LEAST_STD), prior.scale / prior.std
        sharpest = min(relative_std.min(), 1 / pull.max())
        weights = sharpest / relative_std / steady.scales.outputs
        last = guess.parameters[self.positions]
        centre = (self.problem(guess, measured, std).prior.mean - last) / prior.scale
        free, zeros = np.full(len(guess.unknowns), np.inf), np.zeros(len(guess.unknowns))
        start = np.concatenate([np.zeros(count), steady.settle(guess).unknowns / steady.scales.unknowns])
        inputs = guess.setpoints, guess.parameters, guess.conditions
        givens = np.concatenate([*inputs, measured, weights, sharpest * pull, centre])
        lower = np.concatenate([(prior.lower - last) / prior.scale, -free])
        upper = np.concatenate([(prior.upper - last) / prior.scale, free])
        outcome = self._nlp.solve(NlpRequest(start, givens, Bounds(lower, upper, zeros, zeros)), deadline)
        change, unknowns = np.split(outcome.iterate.variables, [count])
        parameters = guess.parameters.copy()
        parameters[self.positions] = np.clip(last + change * prior.scale, prior.lower, prior.upper)
        fitted = guess.but(parameters=parameters, unknowns=unknowns * steady.scales.unknowns)
        if outcome.status is not SolveStatus.OPTIMAL:
            raise SolveError(
                explain_undefined(steady.model, *fitted.arguments)
                or f"{listed(self.names)} could not be fitted (IPOPT: {outcome.solver_status}). "
                "Give each a min and a max."
            )
        return steady.settle(fitted)

    def uncertainty(self, fitted: Point, measured: Vector, std: Vector) -> Uncertainty:
        """The covariance of the fit, linearised about it. A misfit beyond the noise widens it."""
        steady, count = self._steady, len(self.names)
        if not count:
            return Uncertainty({}, {}, np.zeros((len(fitted.parameters), 0)))
        problem, values = self.problem(fitted, measured, std), fitted.parameters[self.positions]
        jacobian, is_used = problem.jacobian(values) * self.prior.std, np.isfinite(std)
        padded = np.vstack([jacobian, np.zeros((max(count - len(jacobian), 0), count))])
        _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
        freedom = np.count_nonzero(is_used) - np.count_nonzero(singular_values >= _INFORMATIVE)
        misfit = float(np.sum(problem.residuals(values) ** 2))
        widening = misfit / freedom if freedom > 0 and misfit > chi_square_limit(int(freedom)) else 1.0
        axes = self.prior.std[:, None] * directions.T
        covariance = axes / (1 + singular_values**2 / widening) @ axes.T
        deviations = np.sqrt(np.diag(covariance))

        involved = self._undetermined(directions.T / (1 + singular_values**2) @ directions)
        bounded = np.minimum(values - self.prior.lower, self.prior.upper - values) < 1e-6 * self.prior.scale
        statuses = np.select([involved, bounded], ["undetermined", "at-bound"], "determined").tolist()
        fits = map(Estimate, values.tolist(), deviations.tolist(), statuses)
        correlation = np.triu(covariance / np.outer(deviations, deviations), 1)
        pairs = np.argwhere(np.abs(correlation) >= NOTABLE_CORRELATION)
        scatter = np.zeros((len(fitted.parameters), count))
        # The floor under the weights is no noise, so a noise-free plant has no scatter.
        real_share = np.max(np.minimum(std / (_LEAST_STD * steady.scales.outputs), 1.0)[is_used], initial=0.0)
        scatter[self.positions] = axes * real_share * singular_values / (1 + singular_values**2)
        correlations = {(self.names[i], self.names[j]): float(correlation[i, j]) for i, j in pairs}
        return Uncertainty(dict(zip(self.names, fits, strict=True)), correlations, scatter)

    def _undetermined(self, covariance: Matrix) -> NDArray[np.bool_]:
        """`covariance` is relative to the priors. A prior may determine a parameter that has none."""
        involved = np.zeros(len(self.names), dtype=bool)
        for group in (self._has_prior, ~self._has_prior):
            variances, directions = np.linalg.eigh(covariance[np.ix_(group, group)])
            untold = variances > 1 / (1 + _INFORMATIVE**2)
            involved[group] = np.sum(directions[:, untold] ** 2, axis=1) > _INVOLVED
        return involved

    @cached_property
    def _nlp(self) -> Nlp:
        steady, model = self._steady, self._steady.model
        setpoints, scaled_unknowns, last, conditions = model.new_symbols()
        change, pull, centre = (symbols(len(self.names)) for _ in range(3))
        measured, weights = symbols(len(model.measurements)), symbols(len(model.measurements))
        parameters = casadi.SX(last)
        parameters[self.positions] += change * self.prior.scale
        arguments = [setpoints, scaled_unknowns * steady.scales.unknowns, parameters, conditions]
        return Nlp(
            casadi.vertcat(change, scaled_unknowns),
            casadi.vertcat(setpoints, last, conditions, measured, weights, pull, centre),
            casadi.sumsqr(weights * (model.outputs(*arguments) - measured))
            + casadi.sumsqr(pull * (change - centre)),
            model.residuals(*arguments) / steady.residual_scale,
        )
