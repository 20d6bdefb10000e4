"""A trajectory of a linear model that keeps its limits, by alternating projections (Owens and Jones)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from rto.dynamic.linear.sets import Box, TwoSets
from rto.dynamic.options import ProjectionOptions
from rto.dynamic.plan import Plan
from rto.dynamic.requirements import refuse
from rto.dynamic.solution import OcpSolution
from rto.dynamic.verify.verifier import PlanVerifier
from rto.errors import InputError, excerpt, listed, suggestion
from rto.model.control_problem import ControlProblem, bounds
from rto.solve.deadline import Deadline
from rto.vectors import Matrix, Vector

_MOST_INTERVALS = 700
_BETWEEN_KNOTS = (
    "projection keeps a limit only at the knots. Add intervals or sampled = true, or use collocation."
)
_REFUSED = (
    "stages",
    "switches",
    "a free length",
    "an endless horizon",
    "a free start",
    "invariant set points",
    "rate limits",
    "no set point that changes over time",
)


class Projection:
    def __init__(self, problem: ControlProblem, options: ProjectionOptions, *_: object) -> None:
        refuse(problem, "projection", *_REFUSED)
        self.problem = problem = problem.with_profile("constant")
        self._options, self._bench = options, PlanVerifier(problem, options.tolerance)
        self._sets = TwoSets(problem)
        self._check_weights()

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        problem, bench = self.problem, self._bench
        first = bench.first_plan(parameters, start)
        if doomed := bench.doomed(bench.survey(first, deadline)[0]):
            return doomed
        sizes = bench.sizes
        while True:
            finding = self._on(first, deadline)
            can_refine = problem.stages[0].shares is None and 2 * len(first.visits) <= _MOST_INTERVALS
            if finding.status != "outside-limits" or not can_refine:
                break
            first = first.split(problem, np.full(len(first.visits), 2))
            bench.adopt(sizes)
        if problem.cost is not None:
            finding.warnings.append(
                "projection finds a plan that keeps the limits, and does not optimise the objective."
            )
        return finding

    def _on(self, first: Plan, deadline: Deadline) -> OcpSolution:
        problem, options, bench = self.problem, self._options, self._bench
        knots = np.union1d(first.knots, problem.marks)
        trajectories, box = self._sets.on(knots, first, bench.sizes, options.weights)
        weights, allowed = np.tile(box.weights, (len(knots), 1)), options.tolerance * box.sizes / 10
        alternation = Alternation(trajectories.nearest, box.lower, box.upper, weights, allowed)
        point, outcome = alternation.run(options, deadline)
        # The last knot has controls of its own, as in the paper. They make an interval of no length.
        controls = np.clip(
            point[:, len(problem.states) :][:, : len(problem.controls)], *bounds(problem.controls)
        )
        plan = replace(
            first,
            visits=np.zeros(len(knots), np.intp),
            knots=np.append(knots, knots[-1]),
            coefficients=controls,
        )
        steps = zip(alternation.distances, alternation.factors, strict=True)
        finding = replace(
            bench.finding(bench.tried(plan, deadline), None, _BETWEEN_KNOTS),
            iterations=len(alternation.distances),
            details={"progress": [{"distance": distance, "factor": factor} for distance, factor in steps]},
        )
        if outcome == "inside":
            return finding
        conflict = _in_the_way(alternation.outside(point), box)
        apart = f"{alternation.distances[-1]:.4g}, from {listed(conflict)}"
        if outcome == "unfinished":
            message = f"The distance is still {apart}. Raise optimizer.max_iterations."
            return replace(finding, status="not-converged", message=message)
        message = f"No trajectory keeps the limits. The least distance is {apart}. Ease one of them."
        return replace(finding, status="infeasible", message=message, conflict=conflict)

    def _check_weights(self) -> None:
        problem = self.problem
        names = [variable.name for variable in self._sets.variables]
        for name, weight in self._options.weights.items():
            where = problem.where("optimizer", "weights", name)
            if name not in names:
                raise InputError(
                    f"{where}: '{excerpt(name)}' is not a state, set point or algebraic. "
                    f"{suggestion(name, names, 'Name one that is.')}"
                )
            variable = self._sets.variables[names.index(name)]
            if not weight and (
                variable not in problem.states or np.isfinite([variable.lower, variable.upper]).any()
            ):
                raise InputError(f"{where}: only a state without min and max may weigh 0. Give it more.")


def _in_the_way(outside: Matrix, box: Box) -> list[str]:
    shares = np.sqrt(box.weights) * np.abs(outside) * box.sizes
    places = np.argwhere((shares > 1e-3 * shares.max()) & (np.abs(outside) > 1))
    return list(dict.fromkeys(box.names[column][int(outside[knot, column] > 0)] for knot, column in places))


_PATIENCE = 30  # steps without a new least distance, after which the sets are taken to be apart
_AT_REST = 1e-5  # a step, as a share of the distance


@dataclass
class Alternation:
    """`distances` and `factors` have an entry for each iteration."""

    nearest: Callable[[Matrix], Matrix]
    lower: Matrix
    upper: Matrix
    weights: Matrix
    allowed: Matrix  # how far outside the box is near enough
    distances: list[float] = field(default_factory=list)
    factors: list[float] = field(default_factory=list)

    def run(self, options: ProjectionOptions, deadline: Deadline) -> tuple[Matrix, str]:
        """A point of the affine set, and whether it is "inside" the box, "apart" from it, or "unfinished"."""
        point = best = self.nearest(np.zeros(self.weights.shape))
        product, least, waited = 1.0, np.inf, 0
        while len(self.distances) < options.max_iterations and waited < _PATIENCE:
            deadline.check()
            if self._is_inside(point) and self._is_inside(point := self.nearest(point)):
                return point, "inside"
            clipped, nearest = self._step(point)
            gap, progress = self._norm(clipped - point), self._norm(nearest - point)
            if progress <= _AT_REST * gap:
                break
            waited += 1
            if self.distances[-1] < least:
                best, least, waited = nearest, self.distances[-1], 0
            # Each extrapolation magnifies the rounding errors, and a plain step clears them.
            is_plain = not options.extrapolate or product > options.reset or self._is_inside(nearest)
            self.factors[-1] = 1.0 if is_plain else (gap / progress) ** 2
            product = 1.0 if is_plain else product * self.factors[-1]
            point = point + self.factors[-1] * (nearest - point)
            if options.extrapolate and len(self.distances) > options.max_iterations / 2:
                break
        return self._closest(best, options, deadline)

    def _closest(self, point: Matrix, options: ProjectionOptions, deadline: Deadline) -> tuple[Matrix, str]:
        """Extrapolation swings wildly between sets that are apart. Plain steps with momentum do not."""
        ahead, count = point, 0
        while len(self.distances) < options.max_iterations:
            deadline.check()
            _, nearest = self._step(ahead)
            if self._is_inside(nearest):
                return nearest, "inside"
            if self._norm(nearest - ahead) <= _AT_REST * self.distances[-1]:
                return nearest, "apart"
            count = 0 if np.sum(self.weights * (ahead - nearest) * (nearest - point)) > 0 else count + 1
            point, ahead = nearest, nearest + count / (count + 3) * (nearest - point)
        return point, "unfinished"

    def _step(self, point: Matrix) -> tuple[Matrix, Matrix]:
        clipped = np.clip(point, self.lower, self.upper)
        nearest = self.nearest(clipped)
        self.distances.append(self._norm(clipped - nearest))
        self.factors.append(1.0)
        return clipped, nearest

    def outside(self, point: Matrix) -> Matrix:
        """By how many times what is allowed."""
        return (point - np.clip(point, self.lower, self.upper)) / self.allowed

    def _is_inside(self, point: Matrix) -> bool:
        return bool(np.abs(self.outside(point)).max() <= 1)

    def _norm(self, point: Matrix) -> float:
        return float(np.sqrt(np.sum(self.weights * point**2) / 2))
