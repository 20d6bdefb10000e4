"""Condensing: eliminate the states from an NLP, so that the solver sees only the decisions.

Where there are many states and few decisions, one sparse LU of the model's equations is far cheaper than a
factorisation of the whole KKT system. The reduced derivatives are small, dense and exact.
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
from rto.solve.nlp import Bounds, Iterate, NlpRequest, NlpResult, SolveStatus
from rto.solve.separable import Separable
from rto.vectors import Indices, Matrix, Vector

_TOLERANCE = 1e-11
_MOST_STEPS = 40


class VariablePartition:
    """The `dependent` variables are fixed by the `defining` rows, where row 0 is the cost.

    The solver's rows are the `others`, and then the dependent variables that are `bounded`.
    """

    def __init__(self, separable: Separable, dependent: Indices, defining: Indices, bounds: Bounds) -> None:
        self.separable = separable
        whole = separable.first_order.sparsity_out(1)
        entries = sparse.csc_array((np.ones(whole.nnz()), whole.row(), whole.colind()), shape=whole.shape)
        rows, columns, self.edges = triangular_order(pattern_of(entries[:, dependent][defining]))
        self.dependent, self.defining = dependent[columns], defining[rows]
        self.kept = np.setdiff1d(np.arange(len(bounds.lower)), dependent)
        self.is_free = bounds.lower[self.kept] < bounds.upper[self.kept]
        self.others = np.setdiff1d(np.arange(len(bounds.row_lower) + 1), defining)
        self.bounded = dependent[np.isfinite([bounds.lower[dependent], bounds.upper[dependent]]).any(axis=0)]


class _Linearisation:
    """The model's equations, linearised at one point."""

    def __init__(self, partition: VariablePartition, point: Vector, givens: Vector) -> None:
        self.point, self._partition = point, partition
        self.jacobian = sparse.csr_array(partition.separable.jacobian_at(point, givens))
        self._defining = self.jacobian[partition.defining]
        self.factors = BlockLu(self._defining[:, partition.dependent], partition.edges)

    @cached_property
    def basis(self) -> Matrix:
        """A null-space basis: the derivatives of all the variables by the kept ones that are free."""
        free, dependent = self._partition.kept[self._partition.is_free], self._partition.dependent
        basis = np.zeros((len(self.point), len(free)))
        basis[free] = np.eye(len(free))
        basis[dependent] = -self.factors.solve(self._defining[:, free].toarray())
        return basis

    def multipliers(self, given: Vector) -> Vector:
        """The multipliers of all the rows, from those of the rows that the solver sees."""
        partition, multipliers = self._partition, np.zeros(self.jacobian.shape[0])
        multipliers[partition.others] = given[: len(partition.others)]
        gradient = multipliers @ self.jacobian
        gradient[partition.bounded] += given[len(partition.others) :]
        multipliers[partition.defining] = -self.factors.solve_transposed(gradient[partition.dependent])
        return multipliers


class Condensed:
    """An NlpSolver for all the variables, which solves the reduced problem.

    `simulated` gives all the variables from the kept ones; without it Newton's method does.
    `approximate` replaces the exact values and Jacobian, and the Hessian is then a quasi-Newton one.
    """

    def __init__(
        self,
        partition: VariablePartition,
        settings: Settings,
        simulated: Callable[[Vector, Vector], Vector] | None = None,
        approximate: casadi.Function | None = None,
    ) -> None:
        self._separable, self._partition, self._simulated = partition.separable, partition, simulated
        self._point, self._givens, self._is_solved = np.zeros(0), np.zeros(0), False
        self._linear: _Linearisation | None = None
        self._deadline = Deadline()
        count, rows = len(partition.kept), len(partition.others) + len(partition.bounded)
        inputs = [count, self._separable.givens.numel()]
        # CasADi keeps no reference to a callback.
        self._callbacks = values, first_order, second_order = (
            _Callback(self._values, inputs, [(rows, 1)]),
            _Callback(self._first_order, inputs, [(rows, 1), (rows, count)]),
            _Callback(self._second_order, [*inputs, rows], [(count, count)]),
        )
        if approximate is None:
            self._nlp = large_nlp(values, first_order, second_order, settings)
        else:
            self._nlp = large_nlp(values, approximate, None, settings)

    def prepare(self, start: str, seconds: float) -> None:
        self._nlp.prepare(start, seconds)

    def solve(self, request: NlpRequest, deadline: Deadline) -> NlpResult:
        partition, guess, bounds, warm = self._partition, request.guess, request.bounds, request.warm
        kept, bounded, rows = partition.kept, partition.bounded, partition.others[1:] - 1
        self._point, self._givens, self._deadline = guess, request.givens, deadline
        self._is_solved, self._linear = False, None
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
        outcome = self._nlp.solve(replace(request, guess=guess[kept], bounds=reduced, warm=warm), deadline)
        deadline.check()
        found, zeros = outcome.iterate, np.zeros(len(bounds.row_lower))
        # No optimum stands unless the states can be found at it.
        status: SolveStatus = (
            SolveStatus.UNDEFINED if outcome.status is SolveStatus.OPTIMAL else outcome.status
        )
        iterate = Iterate(variables=self._point.copy(), bound_multipliers=0 * guess, row_multipliers=zeros)
        iterate.variables[kept] = found.variables
        with suppress(SolveError):
            linear = self._linearised(found.variables)
            iterate.variables, status = linear.point, outcome.status
            iterate.row_multipliers = linear.multipliers(np.append(1.0, found.row_multipliers))[1:]
        iterate.bound_multipliers[kept] = found.bound_multipliers
        iterate.bound_multipliers[bounded] = found.row_multipliers[len(rows) :]
        return replace(outcome, status=status, iterate=iterate)

    def _values(self, kept: Vector, _: Vector) -> list[Vector]:
        point = self._all_variables(kept)
        values = self._separable.values_at(point, self._givens)
        return [np.append(values[self._partition.others], point[self._partition.bounded])]

    def _first_order(self, kept: Vector, givens: Vector) -> list[Matrix]:
        linear, partition = self._linearised(kept), self._partition
        jacobian = np.zeros((len(partition.others) + len(partition.bounded), len(kept)))
        of_rows = linear.jacobian[partition.others] @ linear.basis
        jacobian[:, partition.is_free] = np.vstack([of_rows, linear.basis[partition.bounded]])
        return [*self._values(kept, givens), jacobian]

    def _second_order(self, kept: Vector, _: Vector, multipliers: Vector) -> list[Matrix]:
        linear = self._linearised(kept)
        hessian = self._separable.hessian_at(linear.point, self._givens, linear.multipliers(multipliers))
        reduced, is_free = np.zeros((len(kept), len(kept))), self._partition.is_free
        reduced[np.ix_(is_free, is_free)] = linear.basis.T @ (hessian @ linear.basis)
        return [reduced]

    def _linearised(self, kept: Vector) -> _Linearisation:
        point = self._all_variables(kept)
        if self._linear is None or self._linear.point is not point:
            self._linear = _Linearisation(self._partition, point, self._givens)
        return self._linear

    def _all_variables(self, kept: Vector) -> Vector:
        if not (self._is_solved and np.array_equal(kept, self._point[self._partition.kept])):
            self._deadline.check()
            self._point = self._simulated(kept, self._givens) if self._simulated else self._newton(kept)
            self._is_solved = True
        return self._point

    def _newton(self, kept: Vector) -> Vector:
        """From the last linearisation's prediction. Its factors serve for as long as they converge fast."""
        separable, partition, linear = self._separable, self._partition, self._linear
        point = self._point.copy()
        if linear is not None:
            point = linear.point + linear.basis @ (kept - linear.point[partition.kept])[partition.is_free]
        point[partition.kept] = kept
        size = max(np.abs(point).max(), 1.0)  # rounding grows with it

        def residuals_at(at: Vector) -> tuple[Vector, float]:
            rows = separable.values_at(at, self._givens)[partition.defining]
            return rows, float(np.abs(rows).max() / size) if np.isfinite(rows).all() else np.inf

        residuals, norm = residuals_at(point)
        for _ in range(_MOST_STEPS):
            if norm <= _TOLERANCE:
                return point
            is_fresh = linear is None
            linear = linear or _Linearisation(partition, point, self._givens)
            step = linear.factors.solve(residuals)
            for damping in (1, 0.4, 0.1, 0.02) if is_fresh else (1,):
                trial = point.copy()
                trial[partition.dependent] -= damping * step
                trial_residuals, trial_norm = residuals_at(trial)
                if trial_norm < norm:
                    break
            else:
                if is_fresh:
                    break
                trial, trial_residuals, trial_norm = point, residuals, norm
            linear = linear if trial_norm < 0.25 * norm else None
            point, residuals, norm = trial, trial_residuals, trial_norm
        if norm <= 1e3 * _TOLERANCE:  # rounding, in a stiff model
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
