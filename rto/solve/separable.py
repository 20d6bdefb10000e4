"""A large NLP made of many copies of a few small functions.

Each small function is differentiated once, and the large derivatives are put together from its copies.
So building takes a time that hardly grows with the mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
from scipy import sparse

from rto.solve.native import Native, constant
from rto.vectors import Matrix, Vector


class Kernel:
    """`outputs` as a function of what the solver varies, what is fixed for one copy, and what all share."""

    def __init__(self, varied: Any, fixed: Any, shared: Any, outputs: Any) -> None:
        self._inputs, self._outputs = [varied, fixed, shared], outputs
        self.value = casadi.Function("value", self._inputs, [outputs])

    @cached_property
    def jacobian(self) -> casadi.Function:
        slopes = casadi.jacobian(self._outputs, self._inputs[0])
        return casadi.Function("jacobian", self._inputs, [self._outputs, slopes])

    @cached_property
    def hessian(self) -> casadi.Function:
        """Of the weighted sum of the outputs."""
        weights = type(self._outputs).sym("weights", self._outputs.numel())
        curvature, _ = casadi.hessian(casadi.dot(weights, self._outputs), self._inputs[0])
        return casadi.Function("hessian", [*self._inputs, weights], [curvature])


@dataclass(frozen=True, eq=False)
class Block:
    """Copies of a kernel. Their varied inputs are `gather @ variables + offset`, one copy after another.

    `scatter` adds their outputs to the cost, which is its row 0, and to the rows after it.
    """

    kernel: Kernel
    gather: sparse.sparray
    offset: Vector
    fixed: Matrix  # a row for each copy
    scatter: sparse.sparray


class Copies:
    """A block in symbols."""

    def __init__(self, block: Block, givens: casadi.MX) -> None:
        self.kernel, self.count = block.kernel, len(block.fixed)
        self.gather, self.scatter = constant(block.gather), constant(block.scatter)
        self._offset = casadi.DM(block.offset.tolist())
        self.fixed = casadi.reshape(casadi.DM(block.fixed.ravel().tolist()), block.fixed.shape[::-1])
        self._givens = givens

    def inputs(self, variables: casadi.MX) -> casadi.MX:
        return casadi.reshape(self.gather @ variables + self._offset, -1, self.count)

    def each(self, function: casadi.Function, variables: casadi.MX, *more: casadi.MX) -> list[casadi.MX]:
        mapped = function.map(
            self.count, [False, False, True, *[False] * len(more)], [False] * function.n_out()
        )
        results: list[casadi.MX] = mapped.call([self.inputs(variables), self.fixed, self._givens, *more])
        return results

    def diagonal(self, side_by_side: casadi.MX, one: casadi.Sparsity) -> casadi.MX:
        return casadi.sparsity_cast(side_by_side, casadi.kron(casadi.Sparsity.diag(self.count), one))


class Separable:
    """The cost and the rows, in one vector, are `linear @ variables` and what the blocks add."""

    def __init__(self, linear: sparse.sparray, blocks: Sequence[Block], givens: int) -> None:
        self.variables, self.givens = casadi.MX.sym("x", linear.shape[1]), casadi.MX.sym("p", givens)
        self.linear = constant(linear)
        self.copies = [Copies(block, self.givens) for block in blocks]

    @cached_property
    def values(self) -> casadi.Function:
        outputs = [copies.each(copies.kernel.value, self.variables)[0] for copies in self.copies]
        return casadi.Function(
            "values", [self.variables, self.givens], [self.summed(self.variables, outputs)]
        )

    def summed(self, variables: casadi.MX, outputs: Sequence[casadi.MX]) -> casadi.MX:
        added = (c.scatter @ casadi.vec(each) for c, each in zip(self.copies, outputs, strict=True))
        return casadi.densify(sum(added, self.linear @ variables))

    @cached_property
    def first_order(self) -> casadi.Function:
        """The cost and the rows in one vector, and their Jacobian."""
        outputs, jacobian = [], casadi.MX(self.linear)
        for copies in self.copies:
            values, slopes = copies.each(copies.kernel.jacobian, self.variables)
            outputs.append(values)
            local = copies.diagonal(slopes, copies.kernel.jacobian.sparsity_out(1))
            jacobian += copies.scatter @ (local @ copies.gather)
        results = [self.summed(self.variables, outputs), jacobian]
        return casadi.Function("first_order", [self.variables, self.givens], results)

    @cached_property
    def second_order(self) -> casadi.Function:
        """The Hessian of the Lagrangian, from the multipliers of the cost and of the rows."""
        multipliers = casadi.MX.sym("multipliers", self.linear.size1())
        hessian = casadi.MX(self.variables.numel(), self.variables.numel())
        for copies in self.copies:
            if copies.kernel.hessian.nnz_out(0):
                weights = casadi.reshape(casadi.densify(copies.scatter.T @ multipliers), -1, copies.count)
                (curvatures,) = copies.each(copies.kernel.hessian, self.variables, weights)
                local = copies.diagonal(curvatures, copies.kernel.hessian.sparsity_out(0))
                hessian += copies.gather.T @ (local @ copies.gather)
        return casadi.Function("second_order", [self.variables, self.givens, multipliers], [hessian])

    def values_at(self, variables: Vector, givens: Vector) -> Vector:
        return self._native_values(variables, givens)[0]

    def jacobian_at(self, variables: Vector, givens: Vector) -> tuple[Vector, sparse.csc_array]:
        """With the values."""
        values, entries = self._native_first_order(variables, givens)
        return values, self._native_first_order.matrix(1, entries)

    def hessian_at(self, variables: Vector, givens: Vector, multipliers: Vector) -> sparse.csc_array:
        return self._native_second_order.matrix(0, *self._native_second_order(variables, givens, multipliers))

    @cached_property
    def _native_values(self) -> Native:
        return Native(self.values)

    @cached_property
    def _native_first_order(self) -> Native:
        return Native(self.first_order)

    @cached_property
    def _native_second_order(self) -> Native:
        return Native(self.second_order)
