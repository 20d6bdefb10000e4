"""The model with the learned error added: what the plant is expected to do, and how surely."""

from dataclasses import dataclass

import casadi
import numpy as np

from rto.errors import SolveError
from rto.learning.layout import GpLayout
from rto.model.interactions import Interactions
from rto.model.model import Model
from rto.model.unit_models import CorrectedModel
from rto.solve.setpoint_problem import Search
from rto.solve.steady_model import Point, SteadyModel
from rto.steady.learned.learner import GpFit
from rto.steady.options import StepOptions
from rto.steady.stepper import Stepper
from rto.vectors import Matrix, Vector, finite_part

_MOST_CURVED = 24  # inputs of one measurement. Second derivatives only speed the search up
_MOST_EXPANSIONS = 12
_SETTLED = 3e-4  # of an output's scale. The error left is about the cube of this


class SurrogateFunctions:
    """All that depends on the layout alone, and is costly to build."""

    def __init__(
        self, plain: SteadyModel, interactions: Interactions, layout: GpLayout, search: Search
    ) -> None:
        self.slots = layout.slots
        self.model = model = CorrectedModel(interactions, layout.slots, _MOST_CURVED)
        outputs = plain.outputs(plain.start)
        start = plain.start.but(
            unknowns=np.append(plain.start.unknowns, outputs),
            parameters=model.uncorrected(plain.start.parameters),
        )
        sizes = np.append(plain.scales.unknowns, np.maximum(plain.scales.outputs, np.abs(outputs)))
        self.steady = plain.variant(model, start, sizes)
        # The faint convexifying term keeps in place a set point that makes no difference.
        self.stepper = Stepper(self.steady, StepOptions(convexification=1e-6), search)
        inputs = model.new_symbols()
        functions = (model.residuals(*inputs), model.economics(*inputs, model.outputs(*inputs)))
        self._jacobians = casadi.Function(
            "slopes", inputs, [casadi.jacobian(f, inputs[1]).T for f in functions]
        )

    def exposure(self, point: Point) -> Matrix:
        """How the cost and the limits answer to each measurement's error, at fixed set points."""
        residuals, economics = self._jacobians(*point.arguments)
        try:
            solved = casadi.solve(residuals, casadi.densify(economics), "csparse")
        except RuntimeError:  # singular or not finite
            raise unsettled(self.model) from None
        return finite_part(solved[-len(self.slots) :, :].full().T)


@dataclass(frozen=True)
class SurrogatePrediction:
    """The errors and their inputs are in the posterior's units."""

    point: Point
    inputs: Matrix
    economics: Vector
    exposure: Matrix  # the slopes of the economics by the errors
    variance: Vector  # of the errors

    @property
    def setpoints(self) -> Vector:
        return self.point.setpoints

    @property
    def std(self) -> Vector:
        deviations: Vector = np.sqrt(self.exposure**2 @ self.variance)
        return deviations


class Surrogate:
    """A point carries the error as a quadratic about itself, so the NLP does not grow with the data."""

    def __init__(self, frame: SurrogateFunctions, lesson: GpFit) -> None:
        self.frame, self.lesson, self.steady = frame, lesson, frame.steady

    def forecast(self, guess: Point) -> SurrogatePrediction:
        """At `guess`'s set points. Raises SolveError."""
        steady, lesson = self.steady, self.lesson
        for _ in range(_MOST_EXPANSIONS):
            point = steady.settle(self._expanded(guess))
            if (np.abs(self._outputs(point) - self._outputs(guess)) < _SETTLED * steady.scales.outputs).all():
                inputs = lesson.scaled(self._inputs(point))
                exposure = self.frame.exposure(point) * lesson.scale
                economics = steady.economics(point, self._outputs(point))
                variance = lesson.posterior.variance(inputs) + lesson.wander**2
                return SurrogatePrediction(point, inputs, economics, exposure, variance)
            guess = point
        raise unsettled(self.frame.model)

    def doubts(self, start: SurrogatePrediction, end: Matrix) -> tuple[Vector, Matrix]:
        """The standard deviation of each error's change on the way to those inputs, and its slopes there."""
        variance, slopes = self.lesson.posterior.variance_of_change(start.inputs, end)
        std = np.sqrt(variance)
        return std, slopes / (2 * np.maximum(std, 1e-6))[:, None]

    def tangents(self, at: SurrogatePrediction) -> Matrix:
        """The slopes of each error's inputs by the set points."""
        count, lesson = len(at.setpoints), self.lesson
        fixed = np.zeros((len(at.point.conditions) - 1, count))
        slopes = np.vstack([np.eye(count), self.steady.output_slopes(at.point), fixed])
        tangents: Matrix = slopes[lesson.layout.index] * lesson.weights[..., None]
        return tangents

    def priced(self, point: Point, by_slot: Matrix) -> Point:
        """With these slopes added to the cost."""
        count, lesson = self.frame.model.input_count, self.lesson
        prices = np.bincount(lesson.layout.index.ravel(), (by_slot * lesson.weights).ravel(), count)
        return point.but(parameters=np.append(point.parameters[:-count], prices))

    def _outputs(self, point: Point) -> Vector:
        return point.unknowns[-len(self.frame.slots) :]

    def _inputs(self, point: Point) -> Vector:
        return np.concatenate([point.setpoints, self._outputs(point), point.conditions[:-1]])

    def _expanded(self, point: Point) -> Point:
        lesson, inputs = self.lesson, self._inputs(point)
        values, slopes, bends = lesson.posterior.expansion(lesson.scaled(inputs), _MOST_CURVED)
        scale, curved = lesson.scale, lesson.weights[:, :_MOST_CURVED]
        parameters = self.frame.model.packed(
            lesson.parameters,
            inputs,
            lesson.level + scale * values,
            scale[:, None] * slopes * lesson.weights,
            scale[:, None, None] * bends * curved[:, :, None] * curved[:, None],
        )
        return point.but(parameters=parameters)


def unsettled(model: Model) -> SolveError:
    return SolveError(
        f"{model.origins.main}: with its learned error the model has no clear steady state here. "
        "Check the equations that form a loop, or choose modifier-adaptation."
    )
