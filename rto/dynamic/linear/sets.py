"""A linear problem on its knots, as the two sets between which projection alternates.

One is affine: the trajectories of the model with its equalities. The other is a box. A point has a row for
each knot: the states, controls and algebraics, and then a slack for each limit that is no simple bound.
"""

from collections.abc import Mapping
from typing import NamedTuple

import casadi
import numpy as np
from scipy.linalg import expm

from rto.dynamic.linear.linearisation import Linearisation, MatrixFunction
from rto.dynamic.plan import Plan
from rto.dynamic.scaling import OcpScaling
from rto.errors import InputError, listed
from rto.model.control_problem import ControlProblem, bounds, depends, stacked
from rto.vectors import Matrix, Vector, column, flat


class DiscreteModel(NamedTuple):
    """At knot k, `steps[k] @ [row, 1]` gives the next states, and `equalities[k] @ [row, 1]` is zero."""

    start: Vector
    steps: Matrix
    equalities: Matrix


class AffineSet:
    """One Riccati recursion, after which a projection is one pass back and one forward (Owens and Jones, A2).

    `weights` has the shape of a point. Each of the `conditions` has that shape too, and its inner
    product with a trajectory must be its entry of `targets`.
    """

    def __init__(self, model: DiscreteModel, weights: Matrix, conditions: Matrix, targets: Vector) -> None:
        self._model, self.weights = model, weights
        count = len(model.start)
        self._stages: list[tuple[Matrix, Matrix, Vector, Vector]] = []
        riccati = np.zeros((count, count))
        for step, equality, weight in [*zip(model.steps, model.equalities, weights, strict=True)][::-1]:
            hessian = np.diag(weight) + step[:, :-1].T @ riccati @ step[:, :-1]
            others = len(weight) - count
            jacobian, zeros = equality[:, count:-1], np.zeros((len(equality),) * 2)
            kkt = np.block([[hessian[count:, count:], jacobian.T], [jacobian, zeros]])
            inverse = np.linalg.inv(kkt)[:others]
            # The whole row, from the states and from the gradient of the cost.
            feedback = -inverse @ np.vstack([hessian[count:, :count], equality[:, :count]])
            from_states = np.vstack([np.eye(count), feedback])
            particular = np.append(np.zeros(count), -inverse[:, others:] @ equality[:, -1])
            gradient = step[:, :-1].T @ riccati @ step[:, -1] + hessian @ particular
            self._stages.insert(0, (from_states, -inverse[:, :others], particular, gradient))
            riccati = from_states.T @ hessian @ from_states
        self._conditions, self._targets = conditions, targets
        responses = [self._minimiser(-each, is_affine=False) for each in conditions]
        self._responses = np.array(responses).reshape(conditions.shape)
        self._correction = np.linalg.pinv(np.einsum("aij,bij->ab", conditions, self._responses))

    def nearest(self, point: Matrix) -> Matrix:
        found = self._minimiser(-self.weights * point, is_affine=True)
        residuals = self._targets - np.einsum("aij,ij->a", self._conditions, found)
        return np.asarray(found + np.tensordot(self._correction @ residuals, self._responses, 1))

    def _minimiser(self, gradients: Matrix, is_affine: bool) -> Matrix:
        """The trajectory that minimises half its weighted square plus its inner product with `gradients`."""
        model, count = self._model, len(self._model.start)
        costate, feedforward = np.zeros(count), np.zeros(gradients.shape)
        for knot in reversed(range(len(gradients))):
            from_states, from_gradient, particular, gradient = self._stages[knot]
            gradient = is_affine * gradient + gradients[knot] + costate @ model.steps[knot, :, :-1]
            feedforward[knot] = is_affine * particular
            feedforward[knot, count:] += from_gradient @ gradient[count:]
            costate = gradient @ from_states
        states, found = is_affine * model.start, feedforward
        for knot, (from_states, *_) in enumerate(self._stages):
            found[knot] += from_states @ states
            states = model.steps[knot] @ np.append(found[knot], is_affine)
        return found


class Box(NamedTuple):
    """For each column of a point. `weights` are those of the norm."""

    names: list[tuple[str, str]]  # of the lower and of the upper limit
    lower: Vector
    upper: Vector
    sizes: Vector
    weights: Vector


class ConvexSets:
    """Raises InputError if the problem is not linear."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.variables = [*problem.states, *problem.controls, *problem.algebraics]
        self._linear = linear = Linearisation(problem)
        self._equalities = [limit for limit in problem.paths if limit.is_equality]
        self._inequalities = [limit for limit in problem.paths if not limit.is_equality]
        terms, totals = stacked(problem.terms), column(limit.excess for limit in problem.totals)
        self._terms = [term for term in problem.terms if depends(totals, term.symbol)]
        self._require_linear()
        excesses = [limit.excess for limit in (*self._equalities, *self._inequalities)]
        self._rates = linear.affine([problem.rates])
        self._rows = linear.affine([problem.residuals, *excesses])
        self._values = linear.affine([term.value for term in self._terms])
        outputs = [totals, casadi.jacobian(totals, stacked(self._terms))]
        self._totals = casadi.Function("totals", [terms, problem.instant.parameters], outputs)

    def on_knots(
        self, knots: Vector, plan: Plan, sizes: OcpScaling, weights: Mapping[str, float]
    ) -> tuple[AffineSet, Box]:
        """For the plan's start and parameters. A variable without a weight gets one from its size."""
        problem, box = self.problem, self._box(sizes, weights)
        discrete = self._discrete(knots, plan.parameters)
        conditions, constants = self._conditions(knots, plan.parameters, (len(knots), len(box.names)))
        # An equality at a point belongs to the model. Any other total gets a slack at the last knot.
        integrals = stacked(problem.integrals)
        boxed = [i for i, t in enumerate(problem.totals) if not t.is_equality or depends(t.excess, integrals)]
        slacks = np.zeros((len(conditions), len(knots), len(boxed)))
        slacks[boxed, -1, range(len(boxed))] = -1.0
        reach = np.sum(conditions[boxed] ** 2 / np.where(box.weights > 0, box.weights, np.inf), axis=(1, 2))
        of_totals = sizes.overall[1:][boxed]
        box = Box(
            box.names + [(problem.totals[i].name,) * 2 for i in boxed],
            np.append(box.lower, [0.0 if problem.totals[i].is_equality else -np.inf for i in boxed]),
            np.append(box.upper, np.zeros(len(boxed))),
            np.append(box.sizes, of_totals),
            np.append(box.weights, 1 / np.where(reach > 0, reach, of_totals**2)),
        )
        widened = (np.insert(each, [-1] * len(boxed), 0.0, axis=2) for each in discrete)
        conditions = np.concatenate([conditions, slacks], axis=2)
        norm = np.tile(box.weights, (len(knots), 1))
        try:
            return AffineSet(DiscreteModel(plan.start, *widened), norm, conditions, -constants), box
        except np.linalg.LinAlgError:
            raise InputError(
                f"{problem.origins.main}: projection needs a set point for each equality along the "
                f"way, and {listed(limit.name for limit in self._equalities)} lack one. Use collocation."
            ) from None

    def _box(self, sizes: OcpScaling, weights: Mapping[str, float]) -> Box:
        limits, (lower, upper) = self._inequalities, bounds(self.variables)
        of_paths = sizes.paths[[self.problem.paths.index(limit) for limit in limits]]
        own = np.concatenate([sizes.states, sizes.controls, sizes.algebraics])
        given = [weights.get(each.name, size**-2) for each, size in zip(self.variables, own, strict=True)]
        return Box(
            [(f"{v.name}.min", f"{v.name}.max") for v in self.variables] + [(c.name,) * 2 for c in limits],
            np.append(lower, np.full(len(limits), -np.inf)),
            np.append(upper, np.zeros(len(limits))),
            np.append(own, of_paths),
            np.append(given, of_paths**-2),
        )

    def _at(self, matrices: MatrixFunction, parameters: Vector, time: float) -> Matrix:
        return matrices(np.zeros(len(self.variables)), parameters, time)

    def _for_a_row(self, matrix: Matrix) -> Matrix:
        """From one that acts on [states, 1, controls] or more, to one that acts on [a row of a point, 1]."""
        one, width = self._linear.one, len(self.variables) + len(self._inequalities)
        linear = np.delete(matrix, one, axis=1)
        return np.column_stack([linear, np.zeros((len(matrix), width - linear.shape[1])), matrix[:, one]])

    def _zero_order_hold(self, parameters: Vector, time: float, length: float) -> tuple[Matrix, Matrix]:
        """The transition matrix of [states, 1, controls] over that length, and how the algebraics follow."""
        linear, rows = self._linear, self._at(self._rows, parameters, time)
        elimination = linear.elimination(rows[: len(self.problem.algebraics)])
        generator = np.zeros((linear.free, linear.free))
        generator[: linear.one] = self._at(self._rates, parameters, time) @ elimination
        return expm(generator * length), elimination

    def _discrete(self, knots: Vector, parameters: Vector) -> tuple[Matrix, Matrix]:
        """The steps and the equalities of a DiscreteModel."""
        intervals, count = zip(knots, np.append(np.diff(knots), 0.0), strict=True), len(self._inequalities)
        steps = [self._zero_order_hold(parameters, t + h / 2, h)[0][: self._linear.one] for t, h in intervals]
        equalities = np.array([self._for_a_row(self._at(self._rows, parameters, time)) for time in knots])
        if count:
            equalities[:, -count:, -count - 1 : -1] = -np.eye(count)
        return np.array([self._for_a_row(step) for step in steps]), equalities

    def _conditions(self, knots: Vector, parameters: Vector, shape: tuple[int, ...]) -> tuple[Matrix, Vector]:
        """Each total's excess is its inner product with a point, plus a constant."""
        terms = np.zeros((len(self._terms), shape[0], shape[1] + 1))
        is_integral = np.array([term.kind == "integral" for term in self._terms], dtype=bool)
        for index in np.flatnonzero(~is_integral):
            time = self._terms[index].time
            knot = len(knots) - 1 if time is None else np.searchsorted(knots, time)
            terms[index, knot] = self._for_a_row(self._at(self._values, parameters, knots[knot]))[index]
        for knot, length in enumerate(np.diff(knots) if is_integral.any() else ()):
            for node, weight in zip(*np.polynomial.legendre.leggauss(4), strict=True):
                elapsed = length * (node + 1) / 2
                moved, elimination = self._zero_order_hold(parameters, knots[knot] + length / 2, elapsed)
                values = self._at(self._values, parameters, knots[knot] + elapsed)[is_integral]
                integrands = self._for_a_row(values @ elimination @ moved)
                terms[is_integral, knot] += integrands * weight * length / 2
        constants, jacobian = self._totals(0, parameters)
        totals = np.tensordot(jacobian.full(), terms, 1)
        return totals[..., :-1], flat(constants) + totals[..., -1].sum(axis=1)

    def _require_linear(self) -> None:
        problem, linear, terms = self.problem, self._linear, stacked(self._terms)
        parts = [(f"the rate of {state.name}", state.rate) for state in problem.states]
        parts += [(f"the residual of {each.name}", each.residual) for each in problem.algebraics]
        parts += [(limit.name, limit.excess) for limit in problem.paths]
        nonlinear = [name for name, expression in parts if not linear.has_degree(expression, 1)]
        nonlinear_terms = stacked(term for term in self._terms if not linear.has_degree(term.value, 1))
        nonlinear += [
            limit.name
            for limit in problem.totals
            if depends(casadi.jacobian(limit.excess, terms), terms) or depends(limit.excess, nonlinear_terms)
        ]
        if nonlinear:
            raise InputError(
                f"{problem.origins.main}: projection needs a linear problem, and "
                f"{listed(nonlinear, 4)} is not. Use collocation."
            )
