"""One unit's own optimisation, under the coordinator's signals. It knows nothing of any other unit.

A unit's ports are its inputs (set points, then interaction inputs), the excesses of its limits, and its
outputs. Ports are divided by their scales and costs by the brief's, except in a Point.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np

from rto.config.tables import Origins
from rto.errors import InputError, SolveError
from rto.model.subsystems import Subsystem, SubsystemModel
from rto.solve.deadline import Deadline
from rto.solve.native import Native
from rto.solve.nlp import Bounds, Iterate, Nlp, SolveStatus
from rto.solve.steady_model import Point, SteadyModel
from rto.solve.tracking import Tracking
from rto.vectors import Matrix, Vector, column, finite_part, symbols

_PRESSED = 1e-8  # a scaled multiplier
_FLATTEST = 1e-8  # curvature


class Sensitivity:
    """The first `free` variables are chosen, and the first rows fix the others.

    `function` takes the variables, the givens and a weight for the cost and each row. It gives the ports,
    then row by row: the weighted second derivatives, the slopes of the cost and rows, and those of the ports.
    """

    def __init__(self, function: Native, free: int) -> None:
        self._function, self._free = function, free

    def at(
        self, optimum: Iterate, givens: Vector, bounds: Bounds, weights: Vector
    ) -> tuple[Vector, Matrix, float]:
        """The ports, their elasticity, and the concavity that is left without the `weights` on them."""
        point, multipliers, free = optimum.variables, optimum.row_multipliers, self._free
        size, fixed = len(point), len(point) - free
        ports, *entries = self._function(point, givens, np.append(1.0, multipliers))
        hessian, slopes, port_slopes = (finite_part(each).reshape(-1, size) for each in entries)
        equations, limits = slopes[1 : 1 + fixed], slopes[1 + fixed :]
        tangents = np.eye(size, free)
        try:
            tangents[free:] = -np.linalg.solve(equations[:, free:], equations[:, :free])
        except np.linalg.LinAlgError:
            raise SolveError("a unit's equations do not fix its variables at its optimum") from None
        hessian, port_slopes = tangents.T @ hessian @ tangents, port_slopes @ tangents
        movable = (bounds.lower < bounds.upper)[:free]
        own = (hessian - port_slopes.T * weights @ port_slopes)[movable][:, movable]
        least = np.linalg.eigvalsh(own).min(initial=0.0)

        binding = (np.abs(multipliers) > _PRESSED) | (bounds.row_lower == bounds.row_upper)
        at_bound = (np.abs(optimum.bound_multipliers[:free]) > _PRESSED) | ~movable
        ways = _null_space(np.vstack([limits[binding[fixed:]] @ tangents, np.eye(free)[at_bound]]))
        curvatures, axes = np.linalg.eigh(ways.T @ hessian @ ways)
        reach = port_slopes @ ways @ axes
        return ports, reach / np.maximum(curvatures, _FLATTEST) @ reach.T, -float(least)


def _null_space(rows: Matrix) -> Matrix:
    if not len(rows):
        return np.eye(rows.shape[1])
    _, sizes, axes = np.linalg.svd(rows)
    ways: Matrix = axes[np.count_nonzero(sizes > 1e-9 * sizes[0]) :].T
    return ways


_TOLERANCE = 1e-10
_CORNER_WIDTH = 1e-4


@dataclass(frozen=True)
class UnitSpec:
    """What it takes to build the unit's problem, on any machine."""

    subsystem: Subsystem
    origins: Origins
    port_scales: Vector
    cost_scale: float


class UnitLinearization(NamedTuple):
    """The unit at one operating point, whose measured outputs were given. Slopes are by the inputs."""

    point: Point
    ports: Vector
    predicted: Vector  # the measured outputs by the unit's model
    gains: Matrix  # and their slopes
    direct: Matrix  # the slopes of the cost, then of the ports, with the measured outputs held
    by_outputs: Matrix  # and their slopes by those


class FixedSignals(NamedTuple):
    """The signals that stay the same from one round to the next."""

    anchor: Point
    # The measured outputs are `model_share*model + shift + slopes @ (inputs - anchor)`.
    shift: Vector
    slopes: Matrix
    model_share: float
    cost_sees_shift: bool  # if not, only the limits and the streams do
    lower: Vector  # of the inputs, then the limits
    upper: Vector


class PriceSignal(NamedTuple):
    """The cost gains `prices @ gap + weights @ gap**2 / 2`, for the gap from the centres to the ports."""

    terms: FixedSignals
    prices: Vector
    weights: Vector
    centres: Vector
    warm: Iterate | None


class LocalSolution(NamedTuple):
    ports: Vector
    value: float  # the cost, with what the offer adds
    multipliers: Vector  # of the bounds on the inputs, then of the limits
    elasticity: Matrix  # how much each port falls as each price rises
    concavity: float  # the least weight on the inputs that makes the problem convex here
    iterate: Iterate


class LocalProblem:
    """Raises InputError if the unit has no steady state of its own. The solver is built at its first use."""

    def __init__(self, brief: UnitSpec) -> None:
        self._brief = brief
        try:
            self.steady = SteadyModel(SubsystemModel(brief.subsystem, brief.origins))
        except InputError as error:
            raise InputError(
                f"{error}\nFor a hierarchical method, {brief.subsystem.title} must have a steady state "
                "of its own, with its inputs held. Move the equation that fixes it there, or use auto."
            ) from None
        model = self.steady.model
        self._inputs, self._unknowns = len(model.setpoints), len(model.unknowns)
        self._input_scales, self._other_scales = np.split(brief.port_scales, [self._inputs])
        self._output_scales = self._other_scales[len(model.limits) :][: len(model.measurements)]

    def survey(self, guess: Point, outputs: Vector, deadline: Deadline) -> UnitLinearization:
        """Raises SolveError."""
        steady, count = self.steady, self._inputs
        point, measured = steady.settle(guess), outputs * self._output_scales
        rows = np.append(self._brief.cost_scale, self._other_scales)[:, None]
        held = np.zeros((len(outputs), count))
        direct = steady.economics_slopes(point, measured, held) * self._input_scales / rows
        by_outputs = steady.economics_by_outputs(point, measured) * self._output_scales / rows
        return UnitLinearization(
            point,
            np.append(point.setpoints, steady.economics(point, measured)[1:]) / self._brief.port_scales,
            steady.outputs(point) / self._output_scales,
            steady.output_slopes(point) * self._input_scales / self._output_scales[:, None],
            np.vstack([direct[:1], np.eye(count), direct[1:]]),
            np.vstack([by_outputs[:1], held.T, by_outputs[1:]]),
        )

    def answer(self, offer: PriceSignal, deadline: Deadline) -> LocalSolution:
        """Raises SolveError. The answer depends on the offer alone, and not on any before it."""
        (solver, sensitivity), terms, count = self._solver, offer.terms, self._inputs
        anchor, inputs = terms.anchor, terms.anchor.setpoints / self._input_scales
        switches = [terms.model_share, terms.cost_sees_shift]
        correction = [inputs, terms.shift, terms.slopes.ravel(), switches]
        givens = np.concatenate(
            [anchor.parameters, anchor.conditions, *correction, offer.prices, offer.weights, offer.centres]
        )
        free, zeros = np.full(self._unknowns, np.inf), np.zeros(self._unknowns)
        bounds = Bounds(
            np.append(terms.lower[:count], -free),
            np.append(terms.upper[:count], free),
            np.append(zeros, terms.lower[count:]),
            np.append(zeros, terms.upper[count:]),
        )
        guess = np.append(inputs, anchor.unknowns / self.steady.scales.unknowns)
        warm = offer.warm or Iterate(
            variables=guess, bound_multipliers=0 * guess, row_multipliers=np.zeros(len(bounds.row_lower))
        )
        outcome = solver.solve(guess, givens, bounds, deadline, warm, False)
        if outcome.status is not SolveStatus.OPTIMAL:
            title = self._brief.subsystem.title
            raise SolveError(f"{title} finds no optimum of its own (IPOPT: {outcome.solver_status})")
        iterate = outcome.iterate
        ports, elasticity, concavity = sensitivity.at(iterate, givens, bounds, offer.weights)
        multipliers = np.append(iterate.bound_multipliers[:count], iterate.row_multipliers[self._unknowns :])
        return LocalSolution(ports, outcome.cost, multipliers, elasticity, concavity, iterate)

    @cached_property
    def _solver(self) -> tuple[Tracking, Sensitivity]:
        steady, brief, count = self.steady, self._brief, self._inputs
        model = steady.rounded(_CORNER_WIDTH) if steady.model.has_corners else steady.model
        inputs, unknowns, parameters, conditions = model.new_symbols()
        arguments = [inputs * self._input_scales, unknowns * steady.scales.unknowns, parameters, conditions]
        anchor, shift = symbols(count), symbols(len(self._output_scales))
        slopes, model_share, cost_sees_shift = symbols(count, shift.numel()), symbols(1), symbols(1)
        prices, weights, centres = (symbols(len(brief.port_scales)) for _ in range(3))

        plain = model.outputs(*arguments)
        shifted = model_share * plain + (shift + slopes.T @ (inputs - anchor)) * self._output_scales
        cost = model.economics(*arguments, casadi.if_else(cost_sees_shift, shifted, plain))[0]
        others = casadi.vertsplit(model.economics(*arguments, shifted))[1:]
        others = [port / scale for port, scale in zip(others, self._other_scales, strict=True)]
        ports = column([inputs, *others])
        gaps = ports - centres
        cost = cost / brief.cost_scale + casadi.dot(prices + weights * gaps / 2, gaps)
        rows = column([model.residuals(*arguments) / steady.residual_scale, *others[: len(model.limits)]])

        variables = column([inputs, unknowns])
        correction = [anchor, shift, casadi.vec(slopes), model_share, cost_sees_shift]
        givens = column([parameters, conditions, *correction, prices, weights, centres])
        derivatives = _Derivatives(variables, givens, column([cost, rows]))
        solver = Tracking(derivatives, Nlp(variables, givens, cost, rows), _TOLERANCE)
        return solver, Sensitivity(derivatives.with_ports(ports), count)


class _Derivatives:
    def __init__(self, variables: casadi.SX, givens: casadi.SX, values: casadi.SX) -> None:
        self.variables, self.givens = (casadi.MX.sym("s", each.numel()) for each in (variables, givens))
        weights = symbols(values.numel())
        self._inputs = [variables, givens, weights]
        self._slopes = casadi.jacobian(values, variables)
        self._curvature, _ = casadi.hessian(casadi.dot(weights, values), variables)
        self.first_order = casadi.Function("first_order", self._inputs[:2], [values, self._slopes])
        self.second_order = casadi.Function("second_order", self._inputs, [self._curvature])

    def with_ports(self, ports: casadi.SX) -> Native:
        """As Sensitivity takes it."""
        matrices = [self._curvature, self._slopes, casadi.jacobian(ports, self._inputs[0])]
        outputs = [ports, *(casadi.densify(matrix.T) for matrix in matrices)]
        return Native(casadi.Function("sensitivity", self._inputs, outputs))
