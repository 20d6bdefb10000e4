"""The choice of steady set points, written as a scaled NLP."""

from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np

from rto.model.model import Model
from rto.solve.deadline import Deadline
from rto.solve.nlp import Bounds, Iterate, Nlp, NlpRequest, NlpResult
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Data, Matrix, Vector, flat, symbols

FAINT = 1e-6  # the weight of a term that only breaks ties


class Correction(Data):
    """The modifiers that a method adds to the model, for n set points and m measurements.

    They are in the plant's units. Jacobians and the Hessian act on the step from `anchor`.
    """

    anchor: Vector  # (n,)
    output_offset: Vector | None = None  # (m,)
    # (m, n): the measured variables become `output_offset + output_jacobian @ step`, without the model.
    output_jacobian: Matrix | None = None
    residual_jacobian: Matrix | None = None  # (m, n): or else this is added to the model's Jacobian
    cost_gradient: Vector | None = None  # (n,)
    limit_jacobian: Matrix | None = None  # (limits, n)
    cost_curvature: Matrix | None = None  # (n, n)

    @property
    def terms(self) -> dict[str, Vector]:
        return {name: value for name, value in self if value is not None and value.size}

    def plus(self, **added: Vector) -> "Correction":
        terms = self.terms
        return self.model_copy(update={name: terms.get(name, 0) + value for name, value in added.items()})

    def outputs(self, steady: SteadyModel, point: Point) -> Vector:
        """The measured variables, as corrected."""
        step, terms = point.setpoints - self.anchor, self.terms
        outputs = steady.outputs(point) if self.output_jacobian is None else self.output_jacobian @ step
        if self.residual_jacobian is not None:
            outputs = outputs + self.residual_jacobian @ step
        return outputs + terms.get("output_offset", 0.0)

    def gains(self, steady: SteadyModel, point: Point) -> Matrix:
        """Their Jacobian by the set points."""
        gains = steady.output_jacobian(point) if self.output_jacobian is None else self.output_jacobian
        return gains + self.terms.get("residual_jacobian", 0.0)

    def economics_jacobian(self, steady: SteadyModel, point: Point, outputs: Vector, gains: Matrix) -> Matrix:
        """Of the corrected cost and limits, as (1 + limits, n)."""
        jacobian, terms = steady.economics_jacobian(point, outputs, gains), self.terms
        jacobian[0] += terms.get("cost_gradient", 0.0)
        jacobian[1:] += terms.get("limit_jacobian", 0.0)
        if self.cost_curvature is not None:
            jacobian[0] += self.cost_curvature @ (point.setpoints - self.anchor)
        return jacobian


@dataclass(frozen=True)
class SolveRequest:
    """One optimisation: from where, inside which box, and with which correction."""

    point: Point
    lower: Vector  # of the set points, in their units
    upper: Vector
    correction: Correction
    curvature: float = 0.0  # of a plain convexifying term about the correction's anchor, in scaled units
    backoff: Vector | float = 0.0  # how far to stay inside each limit, in its units
    cost_weight: float = 1.0
    binding: tuple[int, ...] = ()  # the limits to be met exactly, back-off included
    priority: float | None = None  # when limits conflict, only the violations of this priority count

    def within(self, lower: Vector, upper: Vector) -> "SolveRequest":
        return replace(self, lower=np.maximum(self.lower, lower), upper=np.minimum(self.upper, upper))

    def snapped(self, setpoints: Vector, scale: Vector) -> Vector:
        """Inside the box, and on any side that they touch: an interior-point answer stops just short."""
        setpoints = np.clip(setpoints, self.lower, self.upper)
        for bound in (self.lower, self.upper):
            setpoints = np.where(np.abs(setpoints - bound) < 1e-8 * scale, bound, setpoints)
        return setpoints


class Formulation:
    """The variables are the set points, the unknowns, and slacks that open only when limits conflict.

    The rows are the residuals, then the limits. `model` is the steady model's own, or a rounded copy.
    """

    def __init__(self, steady: SteadyModel, model: Model) -> None:
        self.steady = steady
        self._model = model
        self._built: dict[tuple[str, ...], tuple[Nlp, casadi.Function]] = {}
        self._offsets = np.cumsum([len(model.setpoints), len(model.unknowns)])
        self._slack_priorities = np.append(steady.priorities, steady.priorities[steady.is_equality])
        self._slacks = len(self._slack_priorities)

    def solve(
        self, request: SolveRequest, bounds: Bounds, deadline: Deadline, warm: Iterate | None = None
    ) -> NlpResult:
        point, terms = request.point, request.correction.terms
        weights = np.array([request.cost_weight, request.curvature])
        counted = (self._slack_priorities == request.priority) | (request.priority is None)
        givens = [point.parameters, point.conditions, weights, np.where(counted, 1.0, FAINT)]
        givens += [term.ravel(order="F") for term in terms.values()]
        unknowns = point.unknowns / self.steady.scales.unknowns
        guess = np.concatenate([self.scaled(point.setpoints), unknowns, np.zeros(self._slacks)])
        nlp, _ = self._build(terms)
        return nlp.solve(NlpRequest(guess, np.concatenate(givens), bounds, warm), deadline)

    def predict(self, point: Point, correction: Correction) -> Vector:
        """The corrected cost and limits at a steady state of the model."""
        terms = correction.terms
        _, economics = self._build(terms)
        return flat(economics(*point.arguments, *terms.values()))

    def bounds(self, request: SolveRequest, elastic: bool = False) -> Bounds:
        free, equal = np.full(len(request.point.unknowns), np.inf), self.steady.is_equality
        max_slack = np.full(self._slacks, np.inf if elastic else 0.0)
        max_excess = np.where(equal, 0.0, -request.backoff / self.steady.scales.limits)
        min_excess = np.where(equal, 0.0, -np.inf)
        min_excess[list(request.binding)] = max_excess[list(request.binding)]
        return Bounds(
            np.concatenate([self.scaled(request.lower), -free, np.zeros(self._slacks)]),
            np.concatenate([self.scaled(request.upper), free, max_slack]),
            np.concatenate([np.zeros(len(free)), min_excess]),
            np.concatenate([np.zeros(len(free)), max_excess]),
        )

    def no_worse(self, bounds: Bounds, result: NlpResult, priority: float) -> Bounds:
        """`bounds`, with each violation of this priority kept to what it is in `result`."""
        upper = bounds.upper.copy()
        rows = self._offsets[1] + np.flatnonzero(self._slack_priorities == priority)
        upper[rows] = result.iterate.variables[rows] + 1e-9
        return replace(bounds, upper=upper)

    def scaled(self, setpoints: Vector) -> Vector:
        return (setpoints - self.steady.start.setpoints) / self.steady.space.scale

    def violation(self, result: NlpResult) -> float:
        return float(result.iterate.variables[self._offsets[1] :].sum())

    def point(self, request: SolveRequest, result: NlpResult) -> Point:
        scaled, unknowns, _ = np.split(result.iterate.variables, self._offsets)
        scale = self.steady.space.scale
        setpoints = request.snapped(self.steady.start.setpoints + scaled * scale, scale)
        return request.point.but(setpoints=setpoints, unknowns=unknowns * self.steady.scales.unknowns)

    def multipliers(self, iterate: Iterate) -> tuple[Vector, Vector]:
        """Those of the limits and those of the box, in scaled units."""
        of_limits = iterate.row_multipliers[len(self._model.unknowns) :]
        return of_limits, iterate.bound_multipliers[: self._offsets[0]]

    def _build(self, terms: dict[str, Vector]) -> tuple[Nlp, casadi.Function]:
        """One NLP for each set of terms, so that an unused term costs no sparsity."""
        key = tuple(terms)
        if key not in self._built:
            self._built[key] = self._formulate({name: symbols(*term.shape) for name, term in terms.items()})
        return self._built[key]

    def _formulate(self, terms: dict[str, Any]) -> tuple[Nlp, casadi.Function]:
        steady, scales = self.steady, self.steady.scales
        inputs = self._model.new_symbols()
        economics = casadi.Function("economics", [*inputs, *terms.values()], [self._corrected(inputs, terms)])

        scaled_setpoints, scaled_unknowns, parameters, conditions = inputs
        setpoints = steady.start.setpoints + scaled_setpoints * steady.space.scale
        arguments = [setpoints, scaled_unknowns * scales.unknowns, parameters, conditions]
        scaled_economics = economics(*arguments, *terms.values()) / scales.economics
        cost, excesses = casadi.vertsplit(scaled_economics, [0, 1, len(scales.economics)])
        slacks, identity = symbols(self._slacks), casadi.DM.eye(excesses.numel())
        from_below = (-identity[:, int(row)] for row in np.flatnonzero(steady.is_equality))
        easing = casadi.horzcat(identity, *from_below)  # an equality has a slack on each side
        cost_weight, curvature, slack_weights = symbols(1), symbols(1), symbols(self._slacks)
        convexifier = curvature / 2 * casadi.sumsqr((setpoints - terms["anchor"]) / steady.space.scale)
        givens = [parameters, conditions, cost_weight, curvature, slack_weights]
        residuals = self._model.residuals(*arguments) / steady.residual_scale
        nlp = Nlp(
            casadi.vertcat(scaled_setpoints, scaled_unknowns, slacks),
            casadi.vertcat(*givens, *map(casadi.vec, terms.values())),
            cost_weight * cost + convexifier + casadi.dot(slack_weights, slacks),
            casadi.vertcat(residuals, excesses - easing @ slacks),
        )
        return nlp, economics

    def _corrected(self, inputs: list[casadi.SX], terms: dict[str, Any]) -> casadi.SX:
        model = self._model
        step = inputs[0] - terms["anchor"]
        outputs = terms["output_jacobian"] @ step if "output_jacobian" in terms else model.outputs(*inputs)
        if "residual_jacobian" in terms:
            outputs += terms["residual_jacobian"] @ step
        economics = model.economics(*inputs, outputs + terms.get("output_offset", 0))
        if "cost_gradient" in terms:
            economics[0] += casadi.dot(terms["cost_gradient"], step)
        if "cost_curvature" in terms:
            economics[0] += casadi.bilin(terms["cost_curvature"], step, step) / 2
        if "limit_jacobian" in terms:
            economics[1:] += terms["limit_jacobian"] @ step
        return economics
