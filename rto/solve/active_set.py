"""Re-solve an NLP after its givens have changed a little, by Newton's method on the KKT conditions.

An interior-point solver must first leave the active bounds, and then come back. This keeps them active.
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
from rto.solve.nlp import Bounds, Iterate, NlpRequest, NlpResult, NlpSolver, SolveStatus
from rto.vectors import Vector

_PENALTY = 1e8  # on the active constraints, in an augmented Lagrangian
_MOST_STEPS = 15
_MOST_FILL = 40  # a row over the whole horizon would make the matrix dense


class NlpDerivatives(Protocol):
    """`first_order` gives the cost and then the rows, and their Jacobian.

    `second_order` also takes a weight for each, and gives the Hessian of the weighted sum.
    """

    variables: casadi.MX
    givens: casadi.MX

    @property
    def first_order(self) -> casadi.Function: ...

    @property
    def second_order(self) -> casadi.Function: ...


class ActiveSetNewton:
    """A warm start goes to Newton's method. Any other, and any that it cannot finish, goes to `nlp`."""

    def __init__(self, problem: NlpDerivatives, nlp: NlpSolver, tolerance: float) -> None:
        self._problem, self._nlp, self._tolerance = problem, nlp, tolerance

    def prepare(self, start: str, seconds: float) -> None:
        self._nlp.prepare(start, seconds)

    def solve(self, request: NlpRequest, deadline: Deadline) -> NlpResult:
        if request.warm and self._functions:
            with suppress(SolveError), np.errstate(all="ignore"):
                return self._newton(request.warm, request.givens, request.bounds, deadline)
        return self._nlp.solve(request, deadline)

    def _newton(self, warm: Iterate, givens: Vector, bounds: Bounds, deadline: Deadline) -> NlpResult:
        """Bounds count as further rows. A row is active while its multiplier pushes, or once violated."""
        assert self._functions
        (evaluate, step), count = self._functions, len(bounds.row_lower)
        lower, upper = np.append(bounds.row_lower, bounds.lower), np.append(bounds.row_upper, bounds.upper)
        point, multipliers = warm.variables, np.append(warm.row_multipliers, warm.bound_multipliers)
        for steps in range(_MOST_STEPS):
            deadline.check()
            cost, rows, derivatives, residual = evaluate(point, givens, multipliers)
            shifted = rows + multipliers
            is_active = (shifted >= upper) | (shifted <= lower)
            violations = rows - np.clip(shifted, lower, upper)
            error = max(np.abs(violations).max(), np.abs(residual).max() / 10)
            if not error < 1e6:
                break
            if error <= self._tolerance and steps:
                point = np.clip(point, bounds.lower, bounds.upper)
                of_rows, of_bounds = np.split(multipliers, [count])
                iterate = Iterate(variables=point, bound_multipliers=of_bounds, row_multipliers=of_rows)
                return NlpResult(SolveStatus.OPTIMAL, iterate, float(cost[0]), steps, True, "Newton")
            multipliers, violations = multipliers * is_active, violations * is_active
            change, multipliers = step(point, givens, multipliers, derivatives, is_active, violations)
            point = point + change
        raise SolveError("the optimum has moved too far")

    @cached_property
    def _functions(self) -> tuple[Native, Native] | None:
        """The KKT residual and the Newton step, or None if the step's matrix would be too dense."""
        problem = self._problem
        point, givens = problem.variables, problem.givens
        pattern, size = problem.first_order.sparsity_out(1), point.numel()
        lengths = np.bincount(pattern.row(), minlength=pattern.size1())[1:]
        if lengths @ lengths > _MOST_FILL * pattern.nnz():
            return None
        multipliers, is_active, violations = (casadi.MX.sym("s", len(lengths) + size) for _ in range(3))
        of_rows, of_bounds = casadi.vertsplit(multipliers, [0, len(lengths), len(lengths) + size])
        weights = casadi.vertcat(1, of_rows)
        values, derivatives = problem.first_order(point, givens)
        residual = casadi.densify((weights.T @ derivatives).T + of_bounds)
        cost, rows = casadi.vertsplit(values, [0, 1, values.numel()])
        outputs = [cost, casadi.vertcat(rows, point), derivatives, residual]
        evaluate = casadi.Function("evaluate", [point, givens, multipliers], outputs)

        derivatives = casadi.MX.sym("slopes", pattern)
        gradient, jacobian = casadi.vertsplit(derivatives, [0, 1, pattern.size1()])
        jacobian = casadi.vertcat(jacobian, casadi.MX.eye(size))
        penalised = casadi.diag(_PENALTY * is_active) @ jacobian
        matrix = problem.second_order(point, givens, weights) + jacobian.T @ penalised
        estimates = multipliers + _PENALTY * violations
        order = matrix.sparsity().amd()  # the factorisation does not reorder by itself
        descent = -casadi.densify(gradient + estimates.T @ jacobian).T
        reordered = casadi.solve(matrix[order, order], descent[order], "csparsecholesky")
        change = reordered[np.argsort(order).tolist()]
        inputs = [point, givens, multipliers, derivatives, is_active, violations]
        step = casadi.Function("step", inputs, [change, estimates + penalised @ change])
        return Native(evaluate), Native(step)
