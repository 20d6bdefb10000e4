"""A small, dense quadratic programme (QP) with soft constraints, whose violation has an l1 penalty."""

from functools import cache
from threading import local
from typing import NamedTuple

import casadi
import numpy as np
from numpy.typing import NDArray

from rto.errors import SolveError
from rto.solve.native import Native
from rto.vectors import Matrix, Vector

_NEAR = 0.005  # a row further from its limit joins only if a step crosses it
_SLACK_CURVATURE = 1e-2  # the solver needs some
_BLOCK = 16  # sizes are rounded up, so that few solvers are built
_MOST_ROUNDS = 30
_PRECISION = 1e-9
_SoftRows = tuple[Matrix, Vector, Vector, NDArray[np.bool_]]


class LinearConstraints(NamedTuple):
    """Hard constraints: `lower <= x <= upper` and `row_lower <= matrix @ x <= row_upper`."""

    lower: Vector
    upper: Vector
    matrix: Matrix
    row_lower: Vector
    row_upper: Vector

    def around(self, point: Vector, radius: float) -> "LinearConstraints":
        """The constraints on a step from `point`, with no entry longer than `radius`."""
        rows = self.matrix @ point
        lower, upper = np.maximum(self.lower - point, -radius), np.minimum(self.upper - point, radius)
        return LinearConstraints(lower, upper, self.matrix, self.row_lower - rows, self.row_upper - rows)

    def nearest(self, point: Vector) -> Vector:
        """The projection of `point` on the feasible set. Raises SolveError if that is empty."""
        inside = np.clip(point, self.lower, self.upper)
        rows = self.matrix @ inside
        if (rows >= self.row_lower - _PRECISION).all() and (rows <= self.row_upper + _PRECISION).all():
            return inside
        none = np.zeros(0)
        solution = soft_qp(np.eye(len(point)), -point, np.zeros((0, len(point))), none, none, self).step
        return np.clip(solution, self.lower, self.upper)


class QpSolution(NamedTuple):
    step: Vector
    multipliers: Vector


def soft_qp(
    hessian: Matrix,
    gradient: Vector,
    jacobian: Matrix,
    excesses: Vector,
    penalties: Vector,
    hard: LinearConstraints,
) -> QpSolution:
    """Minimise a convex quadratic plus `penalties @ max(excesses + jacobian @ step, 0)`. Raises SolveError.

    `jacobian` is (rows, variables). Most rows are far from their limits, and most others can be met. So a row
    is left out until it is violated, and has no slack until it is infeasible or its multiplier is above its
    penalty.
    """
    is_included, is_soft = excesses > -_NEAR, np.zeros(len(excesses), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        rows = jacobian[is_included], excesses[is_included], penalties[is_included], is_soft[is_included]
        solution = _solve("daqp", hessian, gradient, rows, hard)
        if solution is None and (excesses[~is_soft] > 0).any():
            is_soft |= excesses > 0
            continue
        # The active-set solver is far quicker, but can stall where many rows are nearly alike.
        if (solution := solution or _solve("piqp", hessian, gradient, rows, hard)) is None:
            raise SolveError("No plan keeps the set points within their bounds and move limits. Widen those.")
        step, multipliers = solution.step, np.zeros(len(excesses))
        multipliers[is_included] = solution.multipliers
        crossed = ~is_included & (excesses + jacobian @ step > _PRECISION)
        too_costly = ~is_soft & (multipliers > penalties)
        if not (crossed.any() or too_costly.any()):
            break
        is_included |= crossed
        is_soft |= too_costly | (too_costly.any() & (excesses > 0))
    return QpSolution(step, np.clip(multipliers, 0, penalties))


def _solve(
    plugin: str, hessian: Matrix, gradient: Vector, included: _SoftRows, hard: LinearConstraints
) -> QpSolution | None:
    jacobian, excesses, penalties, is_soft = included
    free, soft, count = len(gradient), np.flatnonzero(is_soft), len(excesses)
    used = count + len(hard.matrix)
    size, rows = (-(-each // _BLOCK) * _BLOCK for each in (free + len(soft), max(used, 1)))
    slacks = free + np.arange(len(soft))
    quadratic = _SLACK_CURVATURE * np.eye(size)
    linear = np.zeros(size)
    lower, upper = np.zeros(size), np.full(size, np.inf)
    quadratic[:free, :free], linear[:free], linear[slacks] = hessian, gradient, penalties[soft]
    quadratic[slacks, slacks] *= np.maximum(penalties[soft], 1e-3)
    lower[:free], upper[:free] = hard.lower, hard.upper
    transposed = np.zeros((size, rows))  # since CasADi stores a matrix by columns
    transposed[:free, :used], transposed[slacks, soft] = np.vstack([jacobian, hard.matrix]).T, -1.0
    row_lower, row_upper = np.full(rows, -np.inf), np.ones(rows)
    row_lower[count:used], row_upper[:used] = hard.row_lower, np.append(-excesses, hard.row_upper)
    solver = _solvers.of(plugin, size, rows)
    solution, multipliers = solver(quadratic, linear, transposed, row_lower, row_upper, lower, upper)
    values = np.append(solution @ transposed, solution)
    # Either solver gives up at a point that breaks some row.
    violations = values - np.clip(values, np.append(row_lower, lower), np.append(row_upper, upper))
    if not (np.abs(violations) <= 1e-6).all():
        return None
    multipliers = np.where(multipliers > 1e-7, multipliers, 0.0)
    return QpSolution(np.clip(solution, lower, upper)[:free], multipliers[:count])


class _ThreadSolvers(local):
    """A solver's memory is not for two threads at once."""

    def __init__(self) -> None:
        self.of = cache(lambda plugin, size, rows: Native(_solver(plugin, size, rows)))


_solvers = _ThreadSolvers()


@cache
def _solver(plugin: str, size: int, rows: int) -> casadi.Function:
    shapes = {"h": casadi.Sparsity.dense(size, size), "a": casadi.Sparsity.dense(rows, size)}
    options = {"primal_tol": _PRECISION, "iter_limit": 2000} if plugin == "daqp" else {"verbose": False}
    solver = casadi.conic("step", plugin, shapes, {"error_on_fail": False, plugin: options})
    names = ["h", "g", "a", "lba", "uba", "lbx", "ubx"]
    inputs = {name: casadi.MX.sym(name, solver.sparsity_in(name)) for name in names}
    solution = solver(**inputs)
    return casadi.Function("step", list(inputs.values()), [solution["x"], solution["lam_a"]])
