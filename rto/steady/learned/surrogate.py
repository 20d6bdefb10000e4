"""The model with the learned residuals added: what the plant is expected to do, and how surely."""

from dataclasses import dataclass

import casadi
import numpy as np

from rto.errors import SolveError
from rto.learning.layout import GpLayout
from rto.learning.learner import GpFit
from rto.learning.tuning import TUNING
from rto.model.interactions import CorrectedModel, Interactions
from rto.model.model import Model
from rto.solve.setpoint_problem import Search
from rto.solve.steady_model import Point, SteadyModel
from rto.steady.options import StepOptions
from rto.steady.stepper import Stepper
from rto.vectors import Matrix, Vector, finite_part


class SurrogateFunctions:
    """All that depends on the layout alone, and is costly to build."""

    def __init__(
        self, plain: SteadyModel, interactions: Interactions, layout: GpLayout, search: Search
    ) -> None:
        self.slots = layout.slots
        self.model = model = CorrectedModel(interactions, layout.slots, TUNING.max_hessian_inputs)
        outputs = plain.outputs(plain.start)
        unknowns = np.append(plain.start.unknowns, outputs)
        start = plain.start.but(unknowns=unknowns, parameters=model.uncorrected(plain.start.parameters))
        sizes = np.append(plain.scales.unknowns, np.maximum(plain.scales.outputs, np.abs(outputs)))
        # The faint convexifying term keeps in place a set point that makes no difference.
        self.stepper = Stepper(plain.variant(model, start, sizes), StepOptions(convexification=1e-6), search)
        inputs = model.new_symbols()
        functions = (model.residuals(*inputs), model.economics(*inputs, model.outputs(*inputs)))
        by_unknowns = [casadi.jacobian(function, inputs[1]).T for function in functions]
        self.jacobians = casadi.Function("jacobians", inputs, by_unknowns)


@dataclass(frozen=True)
class SurrogatePrediction:
    """The residuals and their inputs are scaled, as the posterior's are."""

    point: Point
    inputs: Matrix  # (measurements, slots)
    economics: Vector  # the cost, then each limit's excess
    sensitivity: Matrix  # (1 + limits, measurements): their Jacobian by the residuals, at fixed set points
    variance: Vector  # of the residuals

    @property
    def setpoints(self) -> Vector:
        return self.point.setpoints

    @property
    def std(self) -> Vector:
        """Of the economics."""
        return np.asarray(np.sqrt(self.sensitivity**2 @ self.variance))


class Surrogate:
    """A point carries each GP as a quadratic about itself, so the NLP does not grow with the data."""

    def __init__(self, functions: SurrogateFunctions, gp: GpFit) -> None:
        self._functions, self._count = functions, len(functions.slots)
        self.gp, self.stepper, self.steady = gp, functions.stepper, functions.stepper.steady

    def predict(self, guess: Point) -> SurrogatePrediction:
        """At `guess`'s set points. Raises SolveError."""
        steady, gp = self.steady, self.gp
        for _ in range(TUNING.max_expansions):
            point = steady.settle(self._expanded(guess))
            outputs = point.unknowns[-self._count :]
            change = np.abs(outputs - guess.unknowns[-self._count :])
            if (change < TUNING.expansion_tolerance * steady.scales.outputs).all():
                inputs, sensitivity = gp.scaled(self._inputs(point)), self._sensitivity(point) * gp.scale
                variance = gp.posterior.variance(inputs) + gp.wander_std**2
                economics = steady.economics(point, outputs)
                return SurrogatePrediction(point, inputs, economics, sensitivity, variance)
            guess = point
        raise no_steady_state(steady.model)

    def predict_at_reading(self, point: Point, outputs: Vector) -> SurrogatePrediction:
        """The same, from a point of the plain model and the measurements there."""
        return self.predict(point.but(unknowns=np.append(point.unknowns, outputs)))

    def change_std(self, start: SurrogatePrediction, end: SurrogatePrediction) -> Vector:
        """The standard deviation of each residual's change on the way."""
        return np.sqrt(self.gp.posterior.variance_of_change(start.inputs, end.inputs)[0])

    def with_bonus(self, point: Point, weights: Vector, start: SurrogatePrediction, inputs: Matrix) -> Point:
        """With `weights @ change_std`, linearised at those inputs, taken off the cost."""
        count, gp = self._functions.model.input_count, self.gp
        variance, gradient = gp.posterior.variance_of_change(start.inputs, inputs)
        by_slot = -weights[:, None] * (gradient / (2 * np.maximum(np.sqrt(variance), 1e-6))[:, None])
        prices = np.bincount(gp.layout.index.ravel(), (by_slot * gp.weights).ravel(), count)
        return point.but(parameters=np.append(point.parameters[:-count], prices))

    def input_jacobian(self, at: SurrogatePrediction) -> Matrix:
        """Of each GP's inputs by the set points, as (measurements, slots, set points)."""
        count = len(at.setpoints)
        fixed = np.zeros((len(at.point.conditions) - 1, count))
        of_all = np.vstack([np.eye(count), self.steady.output_jacobian(at.point), fixed])
        return np.asarray(of_all[self.gp.layout.index] * self.gp.weights[..., None])

    def _sensitivity(self, point: Point) -> Matrix:
        equations, economics = self._functions.jacobians(*point.arguments)
        try:
            adjoints = casadi.solve(equations, casadi.densify(economics), "csparse")
        except RuntimeError:  # singular or not finite
            raise no_steady_state(self.steady.model) from None
        return finite_part(adjoints[-self._count :, :].full().T)

    def _inputs(self, point: Point) -> Vector:
        return np.concatenate([point.setpoints, point.unknowns[-self._count :], point.conditions[:-1]])

    def _expanded(self, point: Point) -> Point:
        gp, inputs = self.gp, self._inputs(point)
        values, gradient, hessian = gp.posterior.expansion(gp.scaled(inputs), TUNING.max_hessian_inputs)
        scale, curved = gp.scale, gp.weights[:, : TUNING.max_hessian_inputs]
        parameters = self._functions.model.packed(
            gp.parameters,
            inputs,
            gp.level + scale * values,
            scale[:, None] * gradient * gp.weights,
            scale[:, None, None] * hessian * curved[:, :, None] * curved[:, None],
        )
        return point.but(parameters=parameters)


def no_steady_state(model: Model) -> SolveError:
    return SolveError(
        f"{model.origins.main}: with its learned error the model has no clear steady state here. "
        "Check the equations that form a loop, or choose modifier-adaptation."
    )
