"""A linear problem on its knots, as the two sets between which projection alternates.

One holds the trajectories of the model with its equalities, and the other is a box. A point has a row for
each knot: the states, controls and algebraics, and then a variable for each limit that is no simple bound.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi
import numpy as np
from scipy.linalg import expm

from rto.dynamic.linear.linearisation import Linearisation, Matrices
from rto.dynamic.plan import Plan
from rto.dynamic.sizes import TrajectorySizes
from rto.errors import InputError, listed
from rto.model.control_problem import ControlProblem, bounds, depends, stacked
from rto.vectors import Matrix, Vector, column, flat


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A point has a row for each knot: the states, and then the other variables.

    `steps[k] @ [row, 1]` gives the next states, and `ties[k] @ [row, 1]` is zero.
    """

    start: Vector
    steps: Matrix
    ties: Matrix


class Trajectories:
    """The Riccati recursion is done here, once. A projection then takes one pass back and one forward.

    `weights` has the shape of a point. Each of the `conditions` has that shape too, and its sum of
    products with a trajectory must be its entry of `targets`.
    """

    def __init__(self, model: LinearModel, weights: Matrix, conditions: Matrix, targets: Vector) -> None:
        self._model, self._weights = model, weights
        count = len(model.start)
        self._stages: list[tuple[Matrix, Matrix, Vector, Vector]] = []
        riccati = np.zeros((count, count))
        for step, tie, weight in zip(model.steps[::-1], model.ties[::-1], weights[::-1], strict=True):
            curvature = np.diag(weight) + step[:, :-1].T @ riccati @ step[:, :-1]
            others = len(weight) - count
            system = np.block(
                [
                    [curvature[count:, count:], tie[:, count:-1].T],
                    [tie[:, count:-1], np.zeros((len(tie),) * 2)],
                ]
            )
            inverse = np.linalg.inv(system)[:others]
            # The whole row, from the states and from the slope of the cost.
            from_states = np.vstack(
                [np.eye(count), -inverse @ np.vstack([curvature[count:, :count], tie[:, :count]])]
            )
            tied = np.append(np.zeros(count), -inverse[:, others:] @ tie[:, -1])
            slope = step[:, :-1].T @ riccati @ step[:, -1] + curvature @ tied
            self._stages.insert(0, (from_states, -inverse[:, :others], tied, slope))
            riccati = from_states.T @ curvature @ from_states
        self._conditions, self._targets = conditions, targets
        self._responses = np.array([self._least(-each, is_affine=False) for each in conditions]).reshape(
            conditions.shape
        )
        self._mending = np.linalg.pinv(np.einsum("aij,bij->ab", conditions, self._responses))

    def nearest(self, point: Matrix) -> Matrix:
        found = self._least(-self._weights * point, is_affine=True)
        missed = self._targets - np.einsum("aij,ij->a", self._conditions, found)
        mended: Matrix = found + np.tensordot(self._mending @ missed, self._responses, 1)
        return mended

    def _least(self, slopes: Matrix, is_affine: bool) -> Matrix:
        """The trajectory with the least of half its weighted square plus its products with `slopes`."""
        model, count = self._model, len(self._model.start)
        ahead, pushes = np.zeros(count), np.zeros(slopes.shape)
        for knot in reversed(range(len(slopes))):
            from_states, from_slope, tied, slope = self._stages[knot]
            slope = is_affine * slope + slopes[knot] + ahead @ model.steps[knot, :, :-1]
            pushes[knot] = is_affine * tied
            pushes[knot, count:] += from_slope @ slope[count:]
            ahead = slope @ from_states
        states, found = is_affine * model.start, pushes
        for knot, (from_states, *_) in enumerate(self._stages):
            found[knot] += from_states @ states
            states = model.steps[knot] @ np.append(found[knot], is_affine)
        return found


@dataclass(frozen=True, eq=False)
class Box:
    """For each column of a point. `weights` are those of the norm."""

    names: list[tuple[str, str]]  # of the lower and of the upper limit
    lower: Vector
    upper: Vector
    sizes: Vector
    weights: Vector


class TwoSets:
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
        ties = [problem.residuals, *(limit.excess for limit in (*self._equalities, *self._inequalities))]
        self._rates, self._ties = linear.affine([problem.rates]), linear.affine(ties)
        self._values = linear.affine([term.value for term in self._terms])
        outputs = [totals, casadi.jacobian(totals, stacked(self._terms))]
        self._totals = casadi.Function("totals", [terms, problem.instant.parameters], outputs)

    def on(
        self, knots: Vector, plan: Plan, sizes: TrajectorySizes, weights: Mapping[str, float]
    ) -> tuple[Trajectories, Box]:
        """For the plan's start and parameters. A variable without a weight gets one from its size."""
        problem, box, model = self.problem, self._box(sizes, weights), self._discrete(knots, plan)
        conditions, constants = self._conditions(knots, plan.parameters, (len(knots), len(box.names)))
        # An equality at a point belongs to the model. Any other total gets a variable at the last knot.
        integrals = stacked(problem.integrals)
        boxed = [
            i
            for i, limit in enumerate(problem.totals)
            if not limit.is_equality or depends(limit.excess, integrals)
        ]
        spare = np.zeros((len(conditions), len(knots), len(boxed)))
        spare[boxed, -1, range(len(boxed))] = -1.0
        reach = np.sum(conditions[boxed] ** 2 / np.where(box.weights > 0, box.weights, np.inf), axis=(1, 2))
        of_totals = sizes.overall[1:][boxed]
        box = Box(
            box.names + [(problem.totals[i].name,) * 2 for i in boxed],
            np.append(box.lower, [0.0 if problem.totals[i].is_equality else -np.inf for i in boxed]),
            np.append(box.upper, np.zeros(len(boxed))),
            np.append(box.sizes, of_totals),
            np.append(box.weights, 1 / np.where(reach > 0, reach, of_totals**2)),
        )
        widened = (np.insert(each, [-1] * len(boxed), 0.0, axis=2) for each in (model.steps, model.ties))
        conditions = np.concatenate([conditions, spare], axis=2)
        try:
            return Trajectories(
                LinearModel(model.start, *widened),
                np.tile(box.weights, (len(knots), 1)),
                conditions,
                -constants,
            ), box
        except np.linalg.LinAlgError:
            raise InputError(
                f"{problem.origins.main}: projection needs a set point for each equality along the "
                f"way, and {listed(limit.name for limit in self._equalities)} lack one. Use collocation."
            ) from None

    def _box(self, sizes: TrajectorySizes, weights: Mapping[str, float]) -> Box:
        limits, (lower, upper) = self._inequalities, bounds(self.variables)
        of_paths = sizes.paths[[self.problem.paths.index(limit) for limit in limits]]
        own = np.concatenate([sizes.states, sizes.controls, sizes.algebraics])
        given = [weights.get(each.name, size**-2) for each, size in zip(self.variables, own, strict=True)]
        return Box(
            [(f"{v.name}.min", f"{v.name}.max") for v in self.variables]
            + [(each.name,) * 2 for each in limits],
            np.append(lower, np.full(len(limits), -np.inf)),
            np.append(upper, np.zeros(len(limits))),
            np.append(own, of_paths),
            np.append(given, of_paths**-2),
        )

    def _at(self, matrices: Matrices, parameters: Vector, time: float) -> Matrix:
        return matrices(np.zeros(len(self.variables)), parameters, time)

    def _for_a_row(self, matrix: Matrix) -> Matrix:
        """From one that acts on [states, 1, controls] or more, to one that acts on [a row of a point, 1]."""
        one, width = self._linear.one, len(self.variables) + len(self._inequalities)
        slopes = np.delete(matrix, one, axis=1)
        return np.column_stack([slopes, np.zeros((len(matrix), width - slopes.shape[1])), matrix[:, one]])

    def _held(self, parameters: Vector, time: float, length: float) -> tuple[Matrix, Matrix]:
        """Exactly how [states, 1, controls] move on in that length of time, and how the algebraics follow."""
        linear = self._linear
        elimination = linear.elimination(
            self._at(self._ties, parameters, time)[: len(self.problem.algebraics)]
        )
        generator = np.zeros((linear.free, linear.free))
        generator[: linear.one] = self._at(self._rates, parameters, time) @ elimination
        return expm(generator * length), elimination

    def _discrete(self, knots: Vector, plan: Plan) -> LinearModel:
        lengths, count = np.append(np.diff(knots), 0.0), len(self._inequalities)
        steps = [
            self._held(plan.parameters, t + h / 2, h)[0][: self._linear.one]
            for t, h in zip(knots, lengths, strict=True)
        ]
        ties = np.array([self._for_a_row(self._at(self._ties, plan.parameters, time)) for time in knots])
        if count:
            ties[:, -count:, -count - 1 : -1] = -np.eye(count)
        return LinearModel(plan.start, np.array([self._for_a_row(step) for step in steps]), ties)

    def _conditions(self, knots: Vector, parameters: Vector, shape: tuple[int, ...]) -> tuple[Matrix, Vector]:
        """Each total's excess is its sum of products with a point, plus a constant."""
        terms = np.zeros((len(self._terms), shape[0], shape[1] + 1))
        is_integral = np.array([term.kind == "integral" for term in self._terms], dtype=bool)
        for index in np.flatnonzero(~is_integral):
            time = self._terms[index].time
            knot = len(knots) - 1 if time is None else np.searchsorted(knots, time)
            terms[index, knot] = self._for_a_row(self._at(self._values, parameters, knots[knot]))[index]
        for knot, length in enumerate(np.diff(knots) if is_integral.any() else ()):
            for node, weight in zip(*np.polynomial.legendre.leggauss(4), strict=True):
                elapsed = length * (node + 1) / 2
                moved, elimination = self._held(parameters, knots[knot] + length / 2, elapsed)
                values = (
                    self._at(self._values, parameters, knots[knot] + elapsed)[is_integral]
                    @ elimination
                    @ moved
                )
                terms[is_integral, knot] += self._for_a_row(values) * weight * length / 2
        constants, slopes = self._totals(0, parameters)
        totals = np.tensordot(slopes.full(), terms, 1)
        return totals[..., :-1], flat(constants) + totals[..., -1].sum(axis=1)

    def _require_linear(self) -> None:
        problem, linear, terms = self.problem, self._linear, stacked(self._terms)
        parts = [(f"the rate of {state.name}", state.rate) for state in problem.states]
        parts += [(f"the residual of {each.name}", each.residual) for each in problem.algebraics]
        parts += [(limit.name, limit.excess) for limit in problem.paths]
        curved = [name for name, expression in parts if not linear.has_degree(expression, 1)]
        curved += [
            limit.name
            for limit in problem.totals
            if depends(casadi.jacobian(limit.excess, terms), terms)
            or any(
                depends(limit.excess, term.symbol) and not linear.has_degree(term.value, 1)
                for term in self._terms
            )
        ]
        if curved:
            raise InputError(
                f"{problem.origins.main}: projection needs a linear problem, and {listed(curved, 4)} is not. "
                "Use collocation."
            )
