"""A trajectory of a linear model that keeps its limits, by alternating projections (Owens and Jones).

One set is affine: the trajectories of the model with its equalities. The other is a box. A point has a row
for each knot: the states, controls and algebraics, and then a slack for each limit that is no simple bound.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import casadi
import numpy as np
from scipy.linalg import expm

from rto.dynamic.linear.linearisation import Linearisation, MatrixFunction
from rto.dynamic.options import ProjectionOptions
from rto.dynamic.plan import Plan
from rto.dynamic.requirements import refuse_all_but
from rto.dynamic.scaling import OcpScaling
from rto.dynamic.solution import OcpSolution
from rto.dynamic.verify.verifier import PlanVerifier
from rto.errors import InputError, excerpt, listed, suggestion
from rto.model.control_problem import ControlProblem, bounds, depends, stacked
from rto.solve.deadline import Deadline
from rto.vectors import Matrix, Vector, column, flat

_MAX_INTERVALS = 700
_PATIENCE = 30  # steps without a new least distance, after which the sets are taken to be disjoint
_STALLED = 1e-5  # a step, relative to the distance
_BETWEEN_KNOTS = (
    "projection keeps a limit only at the knots. Add intervals or sampled = true, or use collocation."
)
_SUPPORTED = "free intervals", "at()", "final() of more than states", "no objective"


class Projection:
    def __init__(self, problem: ControlProblem, options: ProjectionOptions, *_: object) -> None:
        refuse_all_but(problem, "projection", *_SUPPORTED)
        self.problem = problem = problem.with_profile("constant")
        self._options, self._verifier = options, PlanVerifier(problem, options.tolerance)
        self._sets = ConvexSets(problem)
        self._check_weights()

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        problem, verifier = self.problem, self._verifier
        first = Plan.first(problem, parameters, start)
        if infeasible := verifier.infeasible_start(verifier.estimate_sizes(first, deadline)[0]):
            return infeasible
        sizes = verifier.sizes
        while True:
            solution = self._solve_on(first, deadline)
            can_refine = problem.stages[0].shares is None and 2 * len(first.visits) <= _MAX_INTERVALS
            if solution.status != "outside-limits" or not can_refine:
                break
            first = first.split(problem, 2)
            verifier.set_sizes(sizes)
        if problem.cost is not None:
            solution.warnings.append(
                "projection finds a plan that keeps the limits, and does not optimise the objective."
            )
        return solution

    def _solve_on(self, first: Plan, deadline: Deadline) -> OcpSolution:
        problem, options, verifier = self.problem, self._options, self._verifier
        knots = np.union1d(first.knots, problem.marks)
        affine, box = self._sets.on_knots(knots, first, verifier.sizes, options.weights)
        projections = _AlternatingProjections(affine, box, options)
        point, outcome = projections.run(deadline)
        # The last knot has controls of its own, as in the paper. They make an interval of no length.
        count = len(problem.states)
        controls = np.clip(point[:, count : count + len(problem.controls)], *bounds(problem.controls))
        visits, knots = np.zeros(len(knots), np.intp), np.append(knots, knots[-1])
        plan = replace(first, visits=visits, knots=knots, coefficients=controls)
        solution = verifier.solution(verifier.verify(plan, deadline), None, _BETWEEN_KNOTS)
        solution = replace(solution, iterations=len(projections.progress), progress=projections.progress)
        if outcome == "inside":
            return solution
        conflict = projections.conflict(point)
        apart = f"{projections.distance:.4g}, from {listed(conflict)}"
        if outcome == "unfinished":
            message = f"The distance is still {apart}. Raise optimizer.max_iterations."
            return replace(solution, status="not-converged", message=message)
        message = f"No trajectory keeps the limits. The least distance is {apart}. Ease one of them."
        return replace(solution, status="infeasible", message=message, conflict=conflict)

    def _check_weights(self) -> None:
        problem, variables = self.problem, {variable.name: variable for variable in self._sets.variables}
        for name, weight in self._options.weights.items():
            where = problem.where("optimizer", "weights", name)
            if (variable := variables.get(name)) is None:
                hint = suggestion(name, variables, "Name one that is.")
                raise InputError(f"{where}: '{excerpt(name)}' is not a state, set point or algebraic. {hint}")
            is_bounded = np.isfinite([variable.lower, variable.upper]).any()
            if not weight and (is_bounded or variable not in problem.states):
                raise InputError(f"{where}: only a state without min and max may weigh 0. Give it more.")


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
    """A problem on its knots, as the two sets. Raises InputError if it is not linear."""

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


class _AlternatingProjections:
    """With extrapolation (Owens and Jones, 11 to 14). `progress` has each iteration's distance and factor."""

    def __init__(self, affine: AffineSet, box: Box, options: ProjectionOptions) -> None:
        self._nearest, self._weights, self._box = affine.nearest, affine.weights, box
        self._options = options
        self._allowed = options.tolerance * box.sizes / 10  # outside the box
        self.progress: list[dict[str, float]] = []
        self.distance = np.inf  # between the sets, at the latest iteration

    def run(self, deadline: Deadline) -> tuple[Matrix, str]:
        """A point of the affine set, and whether it is "inside" the box, "apart" from it, or "unfinished"."""
        options = self._options
        point = best = self._nearest(np.zeros(self._weights.shape))
        product, least, waited = 1.0, np.inf, 0
        while len(self.progress) < options.max_iterations and waited < _PATIENCE:
            deadline.check()
            if self._is_inside(point) and self._is_inside(point := self._nearest(point)):
                return point, "inside"
            clipped, nearest = self._step(point)
            gap, step = self._norm(clipped - point), self._norm(nearest - point)
            if step <= _STALLED * gap:
                break
            waited += 1
            if self.distance < least:
                best, least, waited = nearest, self.distance, 0
            # Each extrapolation magnifies the rounding errors, and a plain step clears them.
            is_plain = not options.extrapolate or product > options.reset or self._is_inside(nearest)
            self.progress[-1]["factor"] = factor = 1.0 if is_plain else (gap / step) ** 2
            product = 1.0 if is_plain else product * factor
            point = point + factor * (nearest - point)
            if options.extrapolate and len(self.progress) > options.max_iterations / 2:
                break
        return self._least_distance(best, deadline)

    def _least_distance(self, point: Matrix, deadline: Deadline) -> tuple[Matrix, str]:
        """Extrapolation swings wildly between disjoint sets. Plain steps with momentum do not."""
        ahead, count = point, 0
        while len(self.progress) < self._options.max_iterations:
            deadline.check()
            _, nearest = self._step(ahead)
            if self._is_inside(nearest):
                return nearest, "inside"
            if self._norm(nearest - ahead) <= _STALLED * self.distance:
                return nearest, "apart"
            count = 0 if np.sum(self._weights * (ahead - nearest) * (nearest - point)) > 0 else count + 1
            point, ahead = nearest, nearest + count / (count + 3) * (nearest - point)
        return point, "unfinished"

    def _step(self, point: Matrix) -> tuple[Matrix, Matrix]:
        clipped = np.clip(point, self._box.lower, self._box.upper)
        nearest = self._nearest(clipped)
        self.distance = self._norm(clipped - nearest)
        self.progress.append({"distance": self.distance, "factor": 1.0})
        return clipped, nearest

    def conflict(self, point: Matrix) -> list[str]:
        """The limits that make up the point's distance from the box."""
        box, outside = self._box, self._outside(point)
        shares = np.sqrt(box.weights) * np.abs(outside) * box.sizes
        places = np.argwhere((shares > 1e-3 * shares.max()) & (np.abs(outside) > 1))
        return list(dict.fromkeys(box.names[i][int(outside[knot, i] > 0)] for knot, i in places))

    def _outside(self, point: Matrix) -> Matrix:
        """How far outside the box, in multiples of what is allowed."""
        return np.asarray((point - np.clip(point, self._box.lower, self._box.upper)) / self._allowed)

    def _is_inside(self, point: Matrix) -> bool:
        return bool(np.abs(self._outside(point)).max() <= 1)

    def _norm(self, point: Matrix) -> float:
        return float(np.sqrt(np.sum(self._weights * point**2) / 2))
