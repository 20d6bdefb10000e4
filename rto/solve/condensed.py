"""Take the states out of an NLP, so that the solver sees only the decisions.

Where there are many states and few decisions, one sparse LU of the model's equations is far cheaper than a
factorisation of the whole optimality system. The derivatives that are left are small, dense and exact.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from rto.errors import SolveError
from rto.solve.block_lu import BlockLu, triangular_order
from rto.solve.deadline import Deadline
from rto.solve.large_nlp import Settings, large_nlp
from rto.solve.native import pattern_of
from rto.solve.nlp import Bounds, Iterate, NlpResult, SolveStatus
from rto.solve.separable import Separable
from rto.vectors import Indices, Matrix, Vector

_SETTLED = 1e-11
_MOST_STEPS = 40


class VariablePartition:
    """The `dependent` variables are fixed by the `defining` rows, where row 0 is the cost.

    The solver's rows are the `others`, and then the dependent variables that are `bounded`.
    """

    def __init__(self, separable: Separable, dependent: Indices, defining: Indices, bounds: Bounds) -> None:
        whole = separable.first_order.sparsity_out(1)
        entries = sparse.csc_array((np.ones(whole.nnz()), whole.row(), whole.colind()), shape=whole.shape)
        rows, columns, self.edges = triangular_order(pattern_of(entries[:, dependent][defining]))
        self.dependent, self.defining = dependent[columns], defining[rows]
        self.kept = np.setdiff1d(np.arange(len(bounds.lower)), dependent)
        self.is_free = bounds.lower[self.kept] < bounds.upper[self.kept]
        self.others = np.setdiff1d(np.arange(len(bounds.row_lower) + 1), defining)
        self.bounded = dependent[np.isfinite([bounds.lower[dependent], bounds.upper[dependent]]).any(axis=0)]


class _Tangent:
    """The model's equations, linearised at one point."""

    def __init__(
        self, separable: Separable, partition: VariablePartition, point: Vector, givens: Vector
    ) -> None:
        self.point, self._partition = point, partition
        self.jacobian = sparse.csr_array(separable.jacobian_at(point, givens)[1])
        self._defining = self.jacobian[partition.defining]
        self.factors = BlockLu(self._defining[:, partition.dependent], partition.edges)

    @cached_property
    def basis(self) -> Matrix:
        """How all the variables move with those of the kept ones that are free."""
        free, dependent = self._partition.kept[self._partition.is_free], self._partition.dependent
        basis = np.zeros((len(self.point), len(free)))
        basis[free] = np.eye(len(free))
        basis[dependent] = -self.factors.solve(self._defining[:, free].toarray())
        return basis

    def multipliers(self, given: Vector) -> Vector:
        """Of all the rows, from those of the solver's."""
        partition, multipliers = self._partition, np.zeros(self.jacobian.shape[0])
        multipliers[partition.others] = given[: len(partition.others)]
        slopes = multipliers @ self.jacobian
        slopes[partition.bounded] += given[len(partition.others) :]
        multipliers[partition.defining] = -self.factors.solve_transposed(slopes[partition.dependent])
        return multipliers


class Condensed:
    """It is called as an Nlp of all the variables is.

    `simulated` gives all the variables from the kept ones; without it Newton's method does.
    `slopes` takes the place of the exact first derivatives, and the curvature is then learned from them.
    """

    def __init__(
        self,
        separable: Separable,
        partition: VariablePartition,
        settings: Settings,
        simulated: Callable[[Vector, Vector], Vector] | None = None,
        slopes: casadi.Function | None = None,
    ) -> None:
        self._separable, self._partition, self._simulated = separable, partition, simulated
        self._point, self._givens, self._is_settled = np.zeros(0), np.zeros(0), False
        self._tangent: _Tangent | None = None
        self._deadline = Deadline()
        count, rows = len(partition.kept), len(partition.others) + len(partition.bounded)
        inputs = [count, separable.givens.numel()]
        # CasADi keeps no reference to a callback.
        self._callbacks = values, first_order, second_order = (
            _Callback(self._values, inputs, [(rows, 1)]),
            _Callback(self._first_order, inputs, [(rows, 1), (rows, count)]),
            _Callback(self._second_order, [*inputs, rows], [(count, count)]),
        )
        self._nlp = large_nlp(
            values,
            first_order if slopes is None else slopes,
            second_order if slopes is None else None,
            settings,
        )

    def prepare(self, start: str, seconds: float) -> None:
        self._nlp.prepare(start, seconds)

    def solve(
        self,
        guess: Vector,
        givens: Vector,
        bounds: Bounds,
        deadline: Deadline,
        warm: Iterate | None = None,
        is_near: bool = False,
    ) -> NlpResult:
        partition = self._partition
        kept, bounded, rows = partition.kept, partition.bounded, partition.others[1:] - 1
        self._point = guess
        self._givens = givens
        self._is_settled = False
        self._tangent = None
        self._deadline = deadline
        reduced = Bounds(
            bounds.lower[kept],
            bounds.upper[kept],
            np.append(bounds.row_lower[rows], bounds.lower[bounded]),
            np.append(bounds.row_upper[rows], bounds.upper[bounded]),
        )
        if warm is not None:
            warm = Iterate(
                variables=warm.variables[kept],
                bound_multipliers=warm.bound_multipliers[kept],
                row_multipliers=np.append(warm.row_multipliers[rows], warm.bound_multipliers[bounded]),
            )
        outcome = self._nlp.solve(guess[kept], givens, reduced, deadline, warm, is_near)
        deadline.check()
        found = outcome.iterate
        status: SolveStatus = (
            SolveStatus.UNDEFINED if outcome.status is SolveStatus.OPTIMAL else outcome.status
        )
        iterate = Iterate(
            variables=self._point.copy(),
            bound_multipliers=0 * guess,
            row_multipliers=np.zeros(len(bounds.row_lower)),
        )
        iterate.variables[kept] = found.variables
        with suppress(SolveError):
            tangent = self._tangent_at(found.variables)
            iterate.variables, status = tangent.point, outcome.status
            iterate.row_multipliers = tangent.multipliers(np.append(1.0, found.row_multipliers))[1:]
        iterate.bound_multipliers[kept] = found.bound_multipliers
        iterate.bound_multipliers[bounded] = found.row_multipliers[len(rows) :]
        return replace(outcome, status=status, iterate=iterate)

    def _values(self, kept: Vector, _: Vector) -> list[Vector]:
        point = self._settled(kept)
        return [
            np.append(
                self._separable.values_at(point, self._givens)[self._partition.others],
                point[self._partition.bounded],
            )
        ]

    def _first_order(self, kept: Vector, givens: Vector) -> list[Matrix]:
        tangent, partition = self._tangent_at(kept), self._partition
        slopes = np.zeros((len(partition.others) + len(partition.bounded), len(kept)))
        slopes[:, partition.is_free] = np.vstack(
            [tangent.jacobian[partition.others] @ tangent.basis, tangent.basis[partition.bounded]]
        )
        return [*self._values(kept, givens), slopes]

    def _second_order(self, kept: Vector, _: Vector, multipliers: Vector) -> list[Matrix]:
        tangent = self._tangent_at(kept)
        hessian = self._separable.hessian_at(tangent.point, self._givens, tangent.multipliers(multipliers))
        reduced, is_free = np.zeros((len(kept), len(kept))), self._partition.is_free
        reduced[np.ix_(is_free, is_free)] = tangent.basis.T @ (hessian @ tangent.basis)
        return [reduced]

    def _tangent_at(self, kept: Vector) -> _Tangent:
        point = self._settled(kept)
        if self._tangent is None or self._tangent.point is not point:
            self._tangent = _Tangent(self._separable, self._partition, point, self._givens)
        return self._tangent

    def _settled(self, kept: Vector) -> Vector:
        if not (self._is_settled and np.array_equal(kept, self._point[self._partition.kept])):
            self._deadline.check()
            self._point = (
                self._newton(kept) if self._simulated is None else self._simulated(kept, self._givens)
            )
            self._is_settled = True
        return self._point

    def _newton(self, kept: Vector) -> Vector:
        """From the last tangent's prediction. Its factors serve for as long as they converge fast."""
        separable, partition, tangent = self._separable, self._partition, self._tangent
        point = self._point.copy()
        if tangent is not None:
            point = tangent.point + tangent.basis @ (kept - tangent.point[partition.kept])[partition.is_free]
        point[partition.kept] = kept

        size = max(np.abs(point).max(), 1.0)  # rounding grows with it

        def misses(at: Vector) -> tuple[Vector, float]:
            rows = separable.values_at(at, self._givens)[partition.defining]
            return rows, float(np.abs(rows).max() / size) if np.isfinite(rows).all() else np.inf

        missed, worst = misses(point)
        for _ in range(_MOST_STEPS):
            if worst <= _SETTLED:
                return point
            is_fresh = tangent is None
            tangent = tangent or _Tangent(separable, partition, point, self._givens)
            step = tangent.factors.solve(missed)
            for share in (1, 0.4, 0.1, 0.02) if is_fresh else (1,):
                trial = point.copy()
                trial[partition.dependent] -= share * step
                left, least = misses(trial)
                if least < worst:
                    break
            else:
                if is_fresh:
                    break
                trial, left, least = point, missed, worst
            point, missed, worst, tangent = trial, left, least, tangent if least < 0.25 * worst else None
        if worst <= 1e3 * _SETTLED:  # rounding, in a stiff model
            return point
        raise SolveError("the states could not be found")


class _Callback(casadi.Callback):  # type: ignore[misc]
    """A Python function for CasADi to call. Where it fails its results are NaN, and the solver steps back."""

    def __init__(
        self, work: Callable[..., list[Matrix]], inputs: Sequence[int], outputs: Sequence[tuple[int, int]]
    ) -> None:
        super().__init__()
        self._work, self._inputs, self._outputs = work, inputs, outputs
        self.construct("condensed", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._inputs[index])

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self._outputs[index])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        given = [
            np.zeros(size) if each is None else np.frombuffer(each).copy()
            for each, size in zip(arguments, self._inputs, strict=True)
        ]
        found: Sequence[Matrix] = [np.full(1, np.nan)] * len(results)
        with suppress(SolveError), np.errstate(all="ignore"):
            found = self._work(*given)
        for result, values in zip(results, found, strict=True):
            if result is not None:
                np.frombuffer(result)[:] = values.ravel("F")
        return 0
