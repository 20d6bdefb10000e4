"""A problem's expressions as matrices, about one point."""

from collections.abc import Sequence

import casadi
import numpy as np

from rto.model.control_problem import ControlProblem, depends
from rto.solve.native import Native
from rto.vectors import Matrix, Vector, column


class Linearisation:
    """Every matrix acts on [states, 1, controls, algebraics]. The point and the time set each switch."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, instant = problem, problem.instant
        self.variables = casadi.vertcat(instant.states, instant.controls, instant.algebraics)
        self.one = len(problem.states)  # the column of the 1
        self.free = self.one + 1 + len(problem.controls)  # the columns before the algebraics
        self._inputs = [self.variables, instant.parameters, instant.time]

    def _unswitched(self, expression: casadi.SX) -> casadi.SX:
        problem = self._problem
        for switch in reversed(problem.switches):
            is_on = casadi.substitute(switch.guard, switch.symbol, 0) < 0
            expression = casadi.substitute(expression, switch.symbol, is_on)
        return casadi.substitute(expression, problem.stages[0].symbol, 1)

    def has_degree(self, expressions: casadi.SX, degree: int) -> bool:
        """Whether they are polynomials of that degree or less, with no switch that the state trips."""
        variables, problem = self.variables, self._problem
        if any(depends(expressions, s.symbol) and depends(s.guard, variables) for s in problem.switches):
            return False
        for _ in range(degree):
            expressions = column(casadi.jacobian(expressions, variables).nonzeros())
        return not depends(expressions, variables)

    def affine(self, expressions: Sequence[casadi.SX]) -> "MatrixFunction":
        rows = self._unswitched(column(expressions))
        jacobian = casadi.jacobian(rows, self.variables)
        return MatrixFunction(self._inputs, self._with_constant(jacobian, rows - jacobian @ self.variables))

    def quadratic(self, expression: casadi.SX) -> "MatrixFunction":
        """The expression is about half the matrix's quadratic form."""
        value, variables = self._unswitched(expression), self.variables
        hessian, gradient = casadi.hessian(value, variables)
        linear = gradient - hessian @ variables
        constant = 2 * value - casadi.dot(gradient + linear, variables)
        rows = self._with_constant(hessian, linear)
        middle = self._with_constant(linear.T, constant)
        return MatrixFunction(self._inputs, casadi.vertcat(rows[: self.one, :], middle, rows[self.one :, :]))

    def elimination(self, residuals: Matrix) -> Matrix:
        """From [states, 1, controls] to the same with the algebraics that the residuals then have."""
        solved = -np.linalg.solve(residuals[:, self.free :], residuals[:, : self.free])
        return np.vstack([np.eye(self.free), solved])

    def _with_constant(self, jacobian: casadi.SX, constant: casadi.SX) -> casadi.SX:
        return casadi.horzcat(jacobian[:, : self.one], constant, jacobian[:, self.one :])


class MatrixFunction:
    """A matrix as a function of the point of linearisation, the parameters and the time."""

    def __init__(self, inputs: list[casadi.SX], matrix: casadi.SX) -> None:
        self._shape = matrix.shape
        self.is_constant = not depends(matrix, inputs[-1])
        self._function = Native(casadi.Function("matrix", inputs, [casadi.densify(matrix).T]))

    def __call__(self, point: Vector, parameters: Vector, time: float) -> Matrix:
        return self._function(point, parameters, [time])[0].reshape(self._shape)
