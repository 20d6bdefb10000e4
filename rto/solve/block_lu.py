"""Factor a sparse matrix one diagonal block at a time. One LU of the whole would fill in the rest."""

import itertools

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rto.errors import SolveError
from rto.vectors import Indices, Matrix

# Small blocks are merged, since a call for each would cost more than the fill.
_SMALL, _MERGED = 150, 1500


def triangular_order(pattern: casadi.Sparsity) -> tuple[Indices, Indices, list[int]]:
    """Rows and columns that make it block lower triangular, and the blocks' edges."""
    _, rows, columns, edges, *_ = pattern.btf()
    merged, least = [0], _MERGED if np.diff(edges).max() < _SMALL else _SMALL
    for edge in edges[1:]:
        if edge - merged[-1] >= least or edge == edges[-1]:
            merged.append(edge)
    return np.array(rows), np.array(columns), merged


class BlockLu:
    """The factors of a block lower triangular matrix, cut at `edges`. Raises SolveError if it is singular."""

    def __init__(self, matrix: sparse.csr_array, edges: list[int]) -> None:
        if not np.isfinite(matrix.data).all():
            raise SolveError("the model has no slope")
        self._blocks = []
        for first, last in itertools.pairwise(edges):
            rows = matrix[first:last]
            try:
                factors = splu(rows[:, first:last].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
            except RuntimeError:
                raise SolveError("the model does not fix its states") from None
            self._blocks.append((first, last, factors, rows[:, :first]))

    def solve(self, right_side: Matrix) -> Matrix:
        solution = np.empty(right_side.shape)
        for first, last, factors, coupling in self._blocks:
            solution[first:last] = factors.solve(right_side[first:last] - coupling @ solution[:first])
        return solution

    def solve_transposed(self, right_side: Matrix) -> Matrix:
        solution = right_side.copy()
        for first, last, factors, coupling in reversed(self._blocks):
            solution[first:last] = factors.solve(solution[first:last], "T")
            solution[:first] -= coupling.T @ solution[first:last]
        return solution
