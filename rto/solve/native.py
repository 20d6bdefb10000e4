"""Call a CasADi function on NumPy's own memory. To convert a large array costs more than the call."""

import casadi
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rto.errors import SolveError
from rto.vectors import Vector


class Native:
    """Arguments and results are the non-zeros, column by column. Not for two threads at once."""

    def __init__(self, function: casadi.Function) -> None:
        self._buffer, self._evaluate = function.buffer()
        self._function = function
        self._patterns: dict[int, tuple[ArrayLike, ArrayLike]] = {}
        self._sizes = [function.nnz_out(index) for index in range(function.n_out())]

    def __call__(self, *arguments: ArrayLike) -> list[Vector]:
        """Raises SolveError if the function reports a failure."""
        arrays = [np.ascontiguousarray(argument, dtype=float).ravel() for argument in arguments]
        results = [np.empty(size) for size in self._sizes]
        for index, array in enumerate(arrays):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(results):
            self._buffer.set_res(index, array.data)
        try:
            self._evaluate()
        except RuntimeError as error:
            raise SolveError(str(error)) from None
        if self._buffer.ret():
            raise SolveError("the model could not be evaluated")
        return results

    def matrix(self, index: int, entries: Vector) -> sparse.csc_array:
        """The result of that number, from its non-zeros."""
        if index not in self._patterns:
            pattern = self._function.sparsity_out(index)
            self._patterns[index] = np.array(pattern.row(), np.int32), np.array(pattern.colind(), np.int32)
        return sparse.csc_array((entries, *self._patterns[index]), shape=self._function.size_out(index))


def constant(matrix: sparse.sparray) -> casadi.DM:
    columns = sparse.csc_array(matrix)
    return casadi.DM(pattern_of(columns), columns.data.tolist())


def pattern_of(columns: sparse.csc_array) -> casadi.Sparsity:
    """It puts the matrix's entries in order first."""
    columns.sum_duplicates()
    return casadi.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
