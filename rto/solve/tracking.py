"""Follow an optimum as the givens change, by Newton's method on its conditions of optimality.

An interior-point solver must first leave the bounds that bind, and then come back. This keeps them.
Each step is one sparse Cholesky factorisation, which succeeds only where the point is a minimum.
"""

from contextlib import suppress
from functools import cached_property
from typing import Protocol

import casadi
import numpy as np

from rto.errors import SolveError
from rto.solve.deadline import Deadline
from rto.solve.native import Native
from rto.solve.nlp import Bounds, Iterate, NlpResult, NlpSolver, SolveStatus
from rto.vectors import Vector

_STIFFNESS = 1e8  # with which a limit that binds is held. The multipliers make up for what it gives
_MOST_STEPS = 15
_MOST_FILL = 40  # a row over the whole horizon would make the matrix dense


class Derivatives(Protocol):
    """Of the cost and then the rows. `second_order` also takes a weight for each, and gives their sum's."""

    variables: casadi.MX
    givens: casadi.MX

    @property
    def first_order(self) -> casadi.Function: ...

    @property
    def second_order(self) -> casadi.Function: ...


class Tracking:
    """A warm start goes to Newton's method. Any other, and any that it cannot finish, goes to `nlp`."""

    def __init__(self, problem: Derivatives, nlp: NlpSolver, tolerance: float) -> None:
        self._problem, self._nlp, self._tolerance = problem, nlp, tolerance

    def prepare(self, start: str, seconds: float) -> None:
        self._nlp.prepare(start, seconds)

    def solve(
        self,
        guess: Vector,
        givens: Vector,
        bounds: Bounds,
        deadline: Deadline,
        warm: Iterate | None,
        is_near: bool,
    ) -> NlpResult:
        if warm is not None and self._functions:
            with suppress(SolveError), np.errstate(all="ignore"):
                return self._followed(warm, givens, bounds, deadline)
        return self._nlp.solve(guess, givens, bounds, deadline, warm, is_near)

    def _followed(self, warm: Iterate, givens: Vector, bounds: Bounds, deadline: Deadline) -> NlpResult:
        """The bounds count as further rows. One binds while its multiplier pushes, or once it is crossed."""
        assert self._functions
        (evaluate, step), count = self._functions, len(bounds.row_lower)
        lower, upper = np.append(bounds.row_lower, bounds.lower), np.append(bounds.row_upper, bounds.upper)
        point, multipliers = warm.variables, np.append(warm.row_multipliers, warm.bound_multipliers)
        for steps in range(_MOST_STEPS):
            deadline.check()
            cost, rows, slopes, residual = evaluate(point, givens, multipliers)
            pushed = rows + multipliers
            binds = (pushed >= upper) | (pushed <= lower)
            gaps = rows - np.clip(pushed, lower, upper)
            error = max(np.abs(gaps).max(), np.abs(residual).max() / 10)
            if not error < 1e6:
                break
            if error <= self._tolerance and steps:
                point = np.clip(point, bounds.lower, bounds.upper)
                iterate = Iterate(
                    variables=point,
                    bound_multipliers=multipliers[count:],
                    row_multipliers=multipliers[:count],
                )
                return NlpResult(SolveStatus.OPTIMAL, iterate, float(cost[0]), steps, True, "Newton")
            change, multipliers = step(point, givens, multipliers * binds, slopes, binds, gaps * binds)
            point = point + change
        raise SolveError("the optimum has moved too far")

    @cached_property
    def _functions(self) -> tuple[Native, Native] | None:
        problem = self._problem
        point, givens = problem.variables, problem.givens
        pattern, size = problem.first_order.sparsity_out(1), point.numel()
        lengths = np.bincount(pattern.row(), minlength=pattern.size1())[1:]
        if lengths @ lengths > _MOST_FILL * pattern.nnz():
            return None
        multipliers, binds, gaps = (casadi.MX.sym("s", len(lengths) + size) for _ in range(3))
        of_rows, of_bounds = casadi.vertsplit(multipliers, [0, len(lengths), len(lengths) + size])
        weights = casadi.vertcat(1, of_rows)
        values, slopes = problem.first_order(point, givens)
        residual = casadi.densify((weights.T @ slopes).T + of_bounds)
        cost, rows = casadi.vertsplit(values, [0, 1, values.numel()])
        outputs = [cost, casadi.vertcat(rows, point), slopes, residual]
        evaluate = casadi.Function("evaluate", [point, givens, multipliers], outputs)

        slopes = casadi.MX.sym("slopes", pattern)
        gradient, jacobian = casadi.vertsplit(slopes, [0, 1, pattern.size1()])
        jacobian = casadi.vertcat(jacobian, casadi.MX.eye(size))
        held = casadi.diag(_STIFFNESS * binds) @ jacobian
        matrix = problem.second_order(point, givens, weights) + jacobian.T @ held
        pull = multipliers + _STIFFNESS * gaps
        order = matrix.sparsity().amd()  # the factorisation does not reorder by itself
        downhill = -casadi.densify(gradient + pull.T @ jacobian).T
        change = casadi.solve(matrix[order, order], downhill[order], "csparsecholesky")[
            np.argsort(order).tolist()
        ]
        inputs = [point, givens, multipliers, slopes, binds, gaps]
        return Native(evaluate), Native(casadi.Function("step", inputs, [change, pull + held @ change]))
