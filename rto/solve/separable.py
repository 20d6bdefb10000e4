"""A partially separable NLP: a sum of many copies of a few small element functions.

Each element function is differentiated once, and the large derivatives are assembled from its copies.
So the time to build hardly grows with the mesh.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import casadi
from scipy import sparse

from rto.solve.native import Native, constant
from rto.vectors import Matrix, Vector


class ElementFunction:
    """`outputs` as a function of what the solver varies, what is fixed for one copy, and what all share.

    All four are CasADi columns, either SX or MX.
    """

    def __init__(self, varied: Any, fixed: Any, shared: Any, outputs: Any) -> None:
        self._inputs, self._outputs = [varied, fixed, shared], outputs
        self.value = casadi.Function("value", self._inputs, [outputs])

    @cached_property
    def jacobian(self) -> casadi.Function:
        jacobian = casadi.jacobian(self._outputs, self._inputs[0])
        return casadi.Function("jacobian", self._inputs, [self._outputs, jacobian])

    @cached_property
    def hessian(self) -> casadi.Function:
        """Of the weighted sum of the outputs."""
        weights = type(self._outputs).sym("weights", self._outputs.numel())
        hessian, _ = casadi.hessian(casadi.dot(weights, self._outputs), self._inputs[0])
        return casadi.Function("hessian", [*self._inputs, weights], [hessian])


class Copies:
    """Of one element function, with a row of `fixed` for each.

    Their varied inputs are `gather @ variables + offset`, one copy after another. `scatter` adds their
    outputs to the cost, which is its row 0, and to the constraint rows after it.
    """

    def __init__(
        self,
        function: ElementFunction,
        gather: sparse.sparray,
        offset: Vector,
        fixed: Matrix,
        scatter: sparse.sparray,
    ) -> None:
        self.function, self.count = function, len(fixed)
        self.gather, self.scatter = constant(gather), constant(scatter)
        self._offset = casadi.DM(offset.tolist())
        self.fixed = casadi.reshape(casadi.DM(fixed.ravel().tolist()), fixed.shape[::-1])

    def inputs(self, variables: casadi.MX) -> casadi.MX:
        return casadi.reshape(self.gather @ variables + self._offset, -1, self.count)

    def values(self, variables: casadi.MX, givens: casadi.MX) -> casadi.MX:
        return self.mapped(self.function.value, variables, givens)[0]

    def mapped(self, function: casadi.Function, variables: casadi.MX, givens: casadi.MX, *more: Any) -> Any:
        """The results of the element function or a derivative, with the copies side by side."""
        is_shared = [False, False, True, *[False] * len(more)]
        mapped = function.map(self.count, is_shared, [False] * function.n_out())
        return mapped.call([self.inputs(variables), self.fixed, givens, *more])

    def block_diagonal(self, side_by_side: casadi.MX, one: casadi.Sparsity) -> casadi.MX:
        return casadi.sparsity_cast(side_by_side, casadi.kron(casadi.Sparsity.diag(self.count), one))


class Separable:
    """The cost and the rows, in one vector, are `linear @ variables` and what the blocks add.

    `linear` is (1 + rows, variables), and `givens` is the number of parameters. All is scaled to about 1.
    """

    def __init__(self, linear: sparse.sparray, blocks: Sequence[Copies], givens: int) -> None:
        self.variables, self.givens = casadi.MX.sym("x", linear.shape[1]), casadi.MX.sym("p", givens)
        self.linear, self.blocks = constant(linear), blocks
        self._inputs = [self.variables, self.givens]
        self._native = cache(Native)

    @cached_property
    def values(self) -> casadi.Function:
        outputs = [block.values(*self._inputs) for block in self.blocks]
        return casadi.Function("values", self._inputs, [self.summed(self.variables, outputs)])

    def summed(self, variables: casadi.MX, outputs: Sequence[casadi.MX]) -> casadi.MX:
        added = (block.scatter @ casadi.vec(each) for block, each in zip(self.blocks, outputs, strict=True))
        return casadi.densify(sum(added, self.linear @ variables))

    @cached_property
    def first_order(self) -> casadi.Function:
        """The cost and the rows in one vector, and their Jacobian."""
        outputs, jacobian = [], casadi.MX(self.linear)
        for block in self.blocks:
            values, jacobians = block.mapped(block.function.jacobian, *self._inputs)
            outputs.append(values)
            local = block.block_diagonal(jacobians, block.function.jacobian.sparsity_out(1))
            jacobian += block.scatter @ (local @ block.gather)
        return casadi.Function("first_order", self._inputs, [self.summed(self.variables, outputs), jacobian])

    @cached_property
    def second_order(self) -> casadi.Function:
        """The Hessian of the Lagrangian, from the multipliers of the cost and of the rows."""
        multipliers = casadi.MX.sym("multipliers", self.linear.size1())
        hessian = casadi.MX(self.variables.numel(), self.variables.numel())
        for block in self.blocks:
            if block.function.hessian.nnz_out(0):
                weights = casadi.reshape(casadi.densify(block.scatter.T @ multipliers), -1, block.count)
                (hessians,) = block.mapped(block.function.hessian, self.variables, self.givens, weights)
                local = block.block_diagonal(hessians, block.function.hessian.sparsity_out(0))
                hessian += block.gather.T @ (local @ block.gather)
        return casadi.Function("second_order", [*self._inputs, multipliers], [hessian])

    def values_at(self, variables: Vector, givens: Vector) -> Vector:
        return self._native(self.values)(variables, givens)[0]

    def jacobian_at(self, variables: Vector, givens: Vector) -> sparse.csc_array:
        function = self._native(self.first_order)
        return function.matrix(1, function(variables, givens)[1])

    def hessian_at(self, variables: Vector, givens: Vector, multipliers: Vector) -> sparse.csc_array:
        function = self._native(self.second_order)
        return function.matrix(0, *function(variables, givens, multipliers))
