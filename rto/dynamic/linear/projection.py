"""A trajectory of a linear model that keeps its limits, by alternating projections (Owens and Jones)."""

from dataclasses import replace

import numpy as np

from rto.dynamic.linear.sets import AffineSet, Box, ConvexSets
from rto.dynamic.options import ProjectionOptions
from rto.dynamic.plan import Plan
from rto.dynamic.requirements import refuse_all_but
from rto.dynamic.solution import OcpSolution
from rto.dynamic.verify.verifier import PlanVerifier
from rto.errors import InputError, excerpt, listed, suggestion
from rto.model.control_problem import ControlProblem, bounds
from rto.solve.deadline import Deadline
from rto.vectors import Matrix, Vector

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
            first = first.split(problem, np.full(len(first.visits), 2))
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
        problem = self.problem
        names = [variable.name for variable in self._sets.variables]
        for name, weight in self._options.weights.items():
            where = problem.where("optimizer", "weights", name)
            if name not in names:
                hint = suggestion(name, names, "Name one that is.")
                raise InputError(f"{where}: '{excerpt(name)}' is not a state, set point or algebraic. {hint}")
            variable = self._sets.variables[names.index(name)]
            is_bounded = np.isfinite([variable.lower, variable.upper]).any()
            if not weight and (is_bounded or variable not in problem.states):
                raise InputError(f"{where}: only a state without min and max may weigh 0. Give it more.")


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
