"""One unit's own optimisation, under the coordinator's signals. It knows nothing of any other unit.

A unit's ports are its inputs (set points, then interaction inputs), the excesses of its limits, and its
outputs. Ports are divided by their scales and costs by the cost scale, except in a Point.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np

from rto.config.tables import Origins
from rto.errors import InputError, SolveError
from rto.model.subsystems import Subsystem, SubsystemModel
from rto.solve.active_set import ActiveSetNewton
from rto.solve.deadline import Deadline
from rto.solve.native import Native
from rto.solve.nlp import ACTIVE_MULTIPLIER, Bounds, Iterate, Nlp, NlpRequest, SolveStatus
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Matrix, Vector, column, finite_part, symbols

_TOLERANCE = 1e-10
_CORNER_WIDTH = 1e-4
_MIN_CURVATURE = 1e-8


@dataclass(frozen=True)
class UnitSpec:
    """What it takes to build the unit's problem, on any machine."""

    subsystem: Subsystem
    origins: Origins
    port_scales: Vector
    cost_scale: float


class UnitLinearization(NamedTuple):
    """The unit at one operating point, whose measured outputs were given. Jacobians are by the inputs."""

    point: Point
    ports: Vector
    predicted: Vector  # the measured outputs by the unit's model
    gains: Matrix  # and their Jacobian
    direct: Matrix  # the Jacobian of the cost, then of the ports, with the measured outputs held
    by_outputs: Matrix  # and their Jacobian by those


class FixedSignals(NamedTuple):
    """The signals that stay the same from one round to the next."""

    anchor: Point
    # The measured outputs are `model_share*model + shift + jacobian @ (inputs - anchor)`.
    shift: Vector
    jacobian: Matrix
    model_share: float
    cost_sees_shift: bool  # if not, only the limits and the streams do
    lower: Vector  # of the inputs, then the limits
    upper: Vector


class PriceSignal(NamedTuple):
    """The cost gains `prices @ gap + weights @ gap**2 / 2`, for the gap from the centres to the ports."""

    fixed: FixedSignals
    prices: Vector
    weights: Vector
    centres: Vector
    warm: Iterate | None


class LocalSolution(NamedTuple):
    ports: Vector
    value: float  # the cost, with what the signal adds
    multipliers: Vector  # of the bounds on the inputs, then of the limits
    sensitivity: Matrix  # (ports, ports): how much each port falls as each price rises
    concavity: float  # the least weight on the inputs that makes the problem convex here
    iterate: Iterate


class LocalProblem:
    """Raises InputError if the unit has no steady state of its own. The solver is built at its first use."""

    def __init__(self, spec: UnitSpec) -> None:
        self._spec = spec
        try:
            self.steady = SteadyModel(SubsystemModel(spec.subsystem, spec.origins))
        except InputError as error:
            raise InputError(
                f"{error}\nFor a hierarchical method, {spec.subsystem.title} must have a steady state "
                "of its own, with its inputs held. Move the equation that fixes it there, or use auto."
            ) from None
        model = self.steady.model
        self._inputs, self._unknowns = len(model.setpoints), len(model.unknowns)
        self._input_scales, self._other_scales = np.split(spec.port_scales, [self._inputs])
        self._output_scales = self._other_scales[len(model.limits) :][: len(model.measurements)]

    def linearize(self, guess: Point, outputs: Vector, deadline: Deadline) -> UnitLinearization:
        """At the inputs of `guess`, with these scaled measured outputs. Raises SolveError."""
        steady, count = self.steady, self._inputs
        point, measured = steady.settle(guess), outputs * self._output_scales
        rows = np.append(self._spec.cost_scale, self._other_scales)[:, None]
        held = np.zeros((len(outputs), count))
        direct = steady.economics_jacobian(point, measured, held) * self._input_scales / rows
        by_outputs = steady.economics_by_outputs(point, measured) * self._output_scales / rows
        return UnitLinearization(
            point,
            np.append(point.setpoints, steady.economics(point, measured)[1:]) / self._spec.port_scales,
            steady.outputs(point) / self._output_scales,
            steady.output_jacobian(point) * self._input_scales / self._output_scales[:, None],
            np.vstack([direct[:1], np.eye(count), direct[1:]]),
            np.vstack([by_outputs[:1], held.T, by_outputs[1:]]),
        )

    def solve(self, signal: PriceSignal, deadline: Deadline) -> LocalSolution:
        """Raises SolveError. The solution depends on the signal alone, and not on any before it."""
        (solver, _), fixed, count = self._solver, signal.fixed, self._inputs
        anchor, inputs = fixed.anchor, fixed.anchor.setpoints / self._input_scales
        switches = [fixed.model_share, fixed.cost_sees_shift]
        correction = [inputs, fixed.shift, fixed.jacobian.ravel(), switches]
        pricing = [signal.prices, signal.weights, signal.centres]
        givens = np.concatenate([anchor.parameters, anchor.conditions, *correction, *pricing])
        free, zeros = np.full(self._unknowns, np.inf), np.zeros(self._unknowns)
        bounds = Bounds(
            np.append(fixed.lower[:count], -free),
            np.append(fixed.upper[:count], free),
            np.append(zeros, fixed.lower[count:]),
            np.append(zeros, fixed.upper[count:]),
        )
        guess = np.append(inputs, anchor.unknowns / self.steady.scales.unknowns)
        warm = signal.warm or Iterate(
            variables=guess, bound_multipliers=0 * guess, row_multipliers=np.zeros(len(bounds.row_lower))
        )
        result = solver.solve(NlpRequest(guess, givens, bounds, warm), deadline)
        if result.status is not SolveStatus.OPTIMAL:
            title = self._spec.subsystem.title
            raise SolveError(f"{title} finds no optimum of its own (IPOPT: {result.solver_status})")
        iterate = result.iterate
        ports, sensitivity, concavity = self._sensitivity(iterate, givens, bounds, signal.weights)
        multipliers = np.append(iterate.bound_multipliers[:count], iterate.row_multipliers[self._unknowns :])
        return LocalSolution(ports, result.cost, multipliers, sensitivity, concavity, iterate)

    def _sensitivity(
        self, optimum: Iterate, givens: Vector, bounds: Bounds, weights: Vector
    ) -> tuple[Vector, Matrix, float]:
        """The ports, their sensitivity to the prices, and the concavity without the `weights`."""
        point, multipliers = optimum.variables, optimum.row_multipliers
        free, fixed = self._inputs, self._unknowns
        ports, *entries = self._solver[1](point, givens, np.append(1.0, multipliers))
        hessian, jacobian, of_ports = (finite_part(each).reshape(-1, len(point)) for each in entries)
        equations, limits = jacobian[1 : 1 + fixed], jacobian[1 + fixed :]
        tangents = np.eye(len(point), free)
        try:
            tangents[free:] = -np.linalg.solve(equations[:, free:], equations[:, :free])
        except np.linalg.LinAlgError:
            raise SolveError("a unit's equations do not fix its variables at its optimum") from None
        hessian, of_ports = tangents.T @ hessian @ tangents, of_ports @ tangents  # both reduced to the inputs
        movable = (bounds.lower < bounds.upper)[:free]
        unweighted = hessian - of_ports.T * weights @ of_ports
        least = np.linalg.eigvalsh(unweighted[movable][:, movable]).min(initial=0.0)

        active = (np.abs(multipliers) > ACTIVE_MULTIPLIER) | (bounds.row_lower == bounds.row_upper)
        at_bound = (np.abs(optimum.bound_multipliers[:free]) > ACTIVE_MULTIPLIER) | ~movable
        basis = _null_space(np.vstack([limits[active[fixed:]] @ tangents, np.eye(free)[at_bound]]))
        curvatures, axes = np.linalg.eigh(basis.T @ hessian @ basis)
        along = of_ports @ basis @ axes
        return ports, along / np.maximum(curvatures, _MIN_CURVATURE) @ along.T, -float(least)

    @cached_property
    def _solver(self) -> tuple[ActiveSetNewton, Native]:
        """And the function of `_LocalDerivatives.with_ports`."""
        steady, spec, count = self.steady, self._spec, self._inputs
        model = steady.rounded(_CORNER_WIDTH) if steady.model.has_corners else steady.model
        inputs, unknowns, parameters, conditions = model.new_symbols()
        arguments = [inputs * self._input_scales, unknowns * steady.scales.unknowns, parameters, conditions]
        anchor, shift = symbols(count), symbols(len(self._output_scales))
        jacobian, model_share, cost_sees_shift = symbols(count, shift.numel()), symbols(1), symbols(1)
        prices, weights, centres = (symbols(len(spec.port_scales)) for _ in range(3))

        plain = model.outputs(*arguments)
        shifted = model_share * plain + (shift + jacobian.T @ (inputs - anchor)) * self._output_scales
        cost = model.economics(*arguments, casadi.if_else(cost_sees_shift, shifted, plain))[0]
        others = casadi.vertsplit(model.economics(*arguments, shifted))[1:]
        others = [port / scale for port, scale in zip(others, self._other_scales, strict=True)]
        ports = column([inputs, *others])
        gaps = ports - centres
        cost = cost / spec.cost_scale + casadi.dot(prices + weights * gaps / 2, gaps)
        rows = column([model.residuals(*arguments) / steady.residual_scale, *others[: len(model.limits)]])

        variables = column([inputs, unknowns])
        correction = [anchor, shift, casadi.vec(jacobian), model_share, cost_sees_shift]
        givens = column([parameters, conditions, *correction, prices, weights, centres])
        derivatives = _LocalDerivatives(variables, givens, column([cost, rows]))
        solver = ActiveSetNewton(derivatives, Nlp(variables, givens, cost, rows), _TOLERANCE)
        return solver, derivatives.with_ports(ports)


class _LocalDerivatives:
    def __init__(self, variables: casadi.SX, givens: casadi.SX, values: casadi.SX) -> None:
        self.variables, self.givens = (casadi.MX.sym("s", each.numel()) for each in (variables, givens))
        weights = symbols(values.numel())
        self._inputs = [variables, givens, weights]
        self._jacobian = casadi.jacobian(values, variables)
        self._hessian, _ = casadi.hessian(casadi.dot(weights, values), variables)
        self.first_order = casadi.Function("first_order", self._inputs[:2], [values, self._jacobian])
        self.second_order = casadi.Function("second_order", self._inputs, [self._hessian])

    def with_ports(self, ports: casadi.SX) -> Native:
        """The ports, then row by row: the Lagrangian's Hessian, and the values' and ports' Jacobians."""
        matrices = [self._hessian, self._jacobian, casadi.jacobian(ports, self._inputs[0])]
        outputs = [ports, *(casadi.densify(matrix.T) for matrix in matrices)]
        return Native(casadi.Function("sensitivity", self._inputs, outputs))


def _null_space(rows: Matrix) -> Matrix:
    if not len(rows):
        return np.eye(rows.shape[1])
    _, sizes, axes = np.linalg.svd(rows)
    return axes[np.count_nonzero(sizes > 1e-9 * sizes[0]) :].T
