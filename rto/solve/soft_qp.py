"""A small, dense quadratic programme whose limits may be broken at a price."""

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


class Region(NamedTuple):
    """`lower <= x <= upper` and `least <= ties @ x <= most`, which always hold."""

    lower: Vector
    upper: Vector
    ties: Matrix
    least: Vector
    most: Vector

    def around(self, point: Vector, radius: float) -> "Region":
        """For a step from `point`."""
        tied = self.ties @ point
        lower, upper = np.maximum(self.lower - point, -radius), np.minimum(self.upper - point, radius)
        return Region(lower, upper, self.ties, self.least - tied, self.most - tied)

    def nearest(self, point: Vector) -> Vector:
        """Raises SolveError if the region is empty."""
        inside = np.clip(point, self.lower, self.upper)
        tied = self.ties @ inside
        if (tied >= self.least - _PRECISION).all() and (tied <= self.most + _PRECISION).all():
            return inside
        none = np.zeros(0)
        found = soft_qp(np.eye(len(point)), -point, np.zeros((0, len(point))), none, none, self).step
        return np.clip(found, self.lower, self.upper)


class QpSolution(NamedTuple):
    step: Vector
    multipliers: Vector


def soft_qp(
    hessian: Matrix, gradient: Vector, slopes: Matrix, excesses: Vector, prices: Vector, region: Region
) -> QpSolution:
    """The least of a convex quadratic plus `prices @ max(excesses + slopes @ step, 0)`. Raises SolveError.

    Most rows are far from their limits, and most others can be kept. So a row is left out until it is
    crossed, and has no slack until it cannot be kept, or only for more than its price.
    """
    counted, is_soft = excesses > -_NEAR, np.zeros(len(excesses), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        given = hessian, gradient, slopes[counted], excesses[counted], prices[counted]
        found = _solved("daqp", *given, is_soft[counted], region)
        if found is None and (excesses[~is_soft] > 0).any():
            is_soft |= excesses > 0
            continue
        # The active-set solver is far quicker, but can stall where many rows are nearly alike.
        if (found := found or _solved("piqp", *given, is_soft[counted], region)) is None:
            raise SolveError("No plan keeps the set points within their bounds and move limits. Widen those.")
        step, multipliers = found.step, np.zeros(len(excesses))
        multipliers[counted] = found.multipliers
        crossed = ~counted & (excesses + slopes @ step > _PRECISION)
        too_dear = ~is_soft & (multipliers > prices)
        if not (crossed.any() or too_dear.any()):
            break
        counted, is_soft = counted | crossed, is_soft | too_dear | (too_dear.any() & (excesses > 0))
    return QpSolution(step, np.clip(multipliers, 0, prices))


def _solved(
    kind: str,
    hessian: Matrix,
    gradient: Vector,
    slopes: Matrix,
    excesses: Vector,
    prices: Vector,
    is_soft: NDArray[np.bool_],
    region: Region,
) -> QpSolution | None:
    free, soft, count = len(gradient), np.flatnonzero(is_soft), len(excesses)
    used = count + len(region.ties)
    size, rows = (-(-each // _BLOCK) * _BLOCK for each in (free + len(soft), max(used, 1)))
    slacks = free + np.arange(len(soft))
    curvature = _SLACK_CURVATURE * np.eye(size)
    linear = np.zeros(size)
    lower = np.zeros(size)
    upper = np.full(size, np.inf)
    curvature[:free, :free], linear[:free], linear[slacks] = hessian, gradient, prices[soft]
    curvature[slacks, slacks] *= np.maximum(prices[soft], 1e-3)
    lower[:free], upper[:free] = region.lower, region.upper
    matrix, least, most = np.zeros((size, rows)), np.full(rows, -np.inf), np.ones(rows)
    matrix[:free, :count], matrix[:free, count:used], matrix[slacks, soft] = slopes.T, region.ties.T, -1.0
    most[:count], least[count:used], most[count:used] = -excesses, region.least, region.most
    found, multipliers = _solvers.of(kind, size, rows)(curvature, linear, matrix, least, most, lower, upper)
    values = np.append(found @ matrix, found)
    # Either solver gives up at a point that breaks some row.
    if not (np.abs(values - np.clip(values, np.append(least, lower), np.append(most, upper))) <= 1e-6).all():
        return None
    return QpSolution(
        np.clip(found, lower, upper)[:free], np.where(multipliers > 1e-7, multipliers, 0.0)[:count]
    )


class _Solvers(local):
    """A solver's memory is not for two threads at once."""

    def __init__(self) -> None:
        self._built: dict[tuple[str, int, int], Native] = {}

    def of(self, kind: str, size: int, rows: int) -> Native:
        if (kind, size, rows) not in self._built:
            self._built[kind, size, rows] = Native(_solver(kind, size, rows))
        return self._built[kind, size, rows]


_solvers = _Solvers()


@cache
def _solver(kind: str, size: int, rows: int) -> casadi.Function:
    shapes = {"h": casadi.Sparsity.dense(size, size), "a": casadi.Sparsity.dense(rows, size)}
    options = {"primal_tol": _PRECISION, "iter_limit": 2000} if kind == "daqp" else {"verbose": False}
    solver = casadi.conic("step", kind, shapes, {"error_on_fail": False, kind: options})
    names = ["h", "g", "a", "lba", "uba", "lbx", "ubx"]
    inputs = {name: casadi.MX.sym(name, solver.sparsity_in(name)) for name in names}
    found = solver(**inputs)
    return casadi.Function("step", list(inputs.values()), [found["x"], found["lam_a"]])
