"""Fit the parameters marked `estimate` to one steady state."""

import casadi
import numpy as np

from rto.errors import SolveError, listed
from rto.model.scaling import magnitudes
from rto.model.undefined import explain_undefined
from rto.model.vectors import Vector, symbols
from rto.solve.deadline import Deadline
from rto.solve.nlp import Bounds, Nlp, Status
from rto.solve.steady_model import Point, SteadyModel

_LEAST_STD = 1e-5  # of a measurement's scale: a noise-free one still needs a finite weight


class ParameterEstimator:
    """Bounded least squares, with each error weighted by its measurement's variance.

    A faint pull towards the last estimate keeps in place whatever the data cannot determine.
    """

    def __init__(self, steady: SteadyModel) -> None:
        self._steady = steady
        entries = steady.model.parameters
        self.names = [name for name, entry in entries.items() if entry.estimate and steady.model.measurements]
        self.positions = [list(entries).index(name) for name in self.names]
        if self.names:
            self._lower = np.array([entries[name].min for name in self.names])
            self._upper = np.array([entries[name].max for name in self.names])
            self._scale = self._parameter_scales()
            self._nlp = self._formulate()

    def fit(self, guess: Point, measured: Vector, std: Vector, deadline: Deadline) -> Point:
        """The model's steady state with the fitted parameters. Raises SolveError."""
        if not self.names:
            return self._steady.settle(guess)
        steady, count = self._steady, len(self.names)
        relative_std = np.maximum(std / steady.scales.outputs, _LEAST_STD)
        weights = relative_std.min() / relative_std / steady.scales.outputs
        last = guess.parameters[self.positions]
        free, zeros = np.full(len(guess.unknowns), np.inf), np.zeros(len(guess.unknowns))
        outcome = self._nlp.solve(
            np.concatenate([np.zeros(count), steady.settle(guess).unknowns / steady.scales.unknowns]),
            np.concatenate(
                [guess.setpoints, guess.parameters, guess.conditions, measured, weights, [relative_std.min()]]
            ),
            Bounds(
                np.concatenate([(self._lower - last) / self._scale, -free]),
                np.concatenate([(self._upper - last) / self._scale, free]),
                zeros,
                zeros,
            ),
            deadline,
        )
        change, unknowns = np.split(outcome.iterate.variables, [count])
        parameters = guess.parameters.copy()
        parameters[self.positions] = np.clip(last + change * self._scale, self._lower, self._upper)
        fitted = guess.but(parameters=parameters, unknowns=unknowns * steady.scales.unknowns)
        if outcome.status is not Status.OPTIMAL:
            raise SolveError(
                explain_undefined(steady.model, *fitted.arguments)
                or f"{listed(self.names)} could not be fitted (IPOPT: {outcome.solver_says}). "
                "Give each a min and a max."
            )
        return steady.settle(fitted)

    def _parameter_scales(self) -> Vector:
        """The range, or else the size, or (for an offset from zero) what moves an output by its scale."""
        steady = self._steady
        slopes = steady.parameter_slopes(steady.start)[:, self.positions] / steady.scales.outputs[:, None]
        telling = 1 / magnitudes(np.abs(slopes).max(axis=0))
        return magnitudes(self._upper - self._lower, steady.start.parameters[self.positions], telling)

    def _formulate(self) -> Nlp:
        steady, model = self._steady, self._steady.model
        setpoints, scaled_unknowns, last, conditions = model.new_symbols()
        change, pull = symbols(len(self.names)), symbols(1)
        measured, weights = symbols(len(model.measurements)), symbols(len(model.measurements))
        parameters = casadi.SX(last)
        parameters[self.positions] += change * self._scale
        arguments = [setpoints, scaled_unknowns * steady.scales.unknowns, parameters, conditions]
        return Nlp(
            casadi.vertcat(change, scaled_unknowns),
            casadi.vertcat(setpoints, last, conditions, measured, weights, pull),
            casadi.sumsqr(weights * (model.outputs(*arguments) - measured)) + casadi.sumsqr(pull * change),
            model.residuals(*arguments) / steady.residual_scale,
        )
