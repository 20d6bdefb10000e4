"""The sensitivities of a simulated trajectory: its tangent linear model, and the adjoint of that.

The variational equations are linear, so their Radau collocation (Fikar 4.1) takes no iteration.
It is of order five, and stable however stiff the model is.
"""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rto.errors import SolveError
from rto.vectors import Matrix, Vector

POINTS: Vector = np.array(casadi.collocation_points(3, "radau"))
_POWERS = np.arange(len(POINTS))
_FROM_VALUES = np.linalg.inv(POINTS[:, None] ** _POWERS)
_INTEGRATION = (POINTS[:, None] ** (_POWERS + 1) / (_POWERS + 1)) @ _FROM_VALUES
QUADRATURE: Vector = _INTEGRATION[-1]
_DIFFERENTIATION = np.linalg.inv(_INTEGRATION)
_OF_THE_START = _DIFFERENTIATION.sum(axis=1)
_SINGULAR = "The model does not fix its states along the trajectory. Check its algebraic equations."


def interpolation(fractions: Vector) -> Matrix:
    """The weights (fractions, POINTS) that interpolate the values at an element's points."""
    return np.asarray(fractions[:, None] ** _POWERS @ _FROM_VALUES)


@lru_cache(8)
def _constant_parts(width: int, states: int) -> tuple[Matrix, Matrix]:
    """The collocation equations' own Jacobians: by an element's unknowns, and by its first states."""
    is_state = np.diag(np.arange(width) < states).astype(float)
    return np.kron(_DIFFERENTIATION, is_state), np.kron(_OF_THE_START[:, None], is_state[:, :states])


class Tangent(ABC):
    """`jacobians` is (elements, POINTS, unknowns + watched rows, unknowns + varied inputs).

    There are `width` unknowns, the `states` first. A state's row is its rate times the element's length,
    and any other unknown's is its residual.
    """

    def __init__(self, jacobians: Matrix, width: int, states: int) -> None:
        self._count, self._width, self._states = len(jacobians), width, states
        model, self.watched = jacobians[:, :, :width], jacobians[:, :, width:]
        self.by_unknowns = model[..., :width]
        self._by_inputs = model[..., width:].reshape(self._count, len(POINTS) * width, -1)
        self._last_states = slice((len(POINTS) - 1) * width, (len(POINTS) - 1) * width + states)
        self._fixed, self._from_start = _constant_parts(width, states)

    @cached_property
    def local(self) -> Matrix:
        """For each element, the Jacobian of its points' unknowns by its first states and varied inputs."""
        from_start = np.broadcast_to(self._from_start, (self._count, *self._from_start.shape))
        return self._solve_all(np.concatenate([from_start, self._by_inputs], axis=2))

    def steps(self) -> tuple[Matrix, Matrix]:
        """Each element's Jacobians by its first states and then its varied inputs.

        They are of its last states, (elements, states, ...), and of the watched rows,
        (elements, POINTS, rows, ...).
        """
        local = self.local.reshape(self._count, len(POINTS), self._width, -1)
        watched = self.watched[..., : self._width] @ local
        watched[..., self._states :] += self.watched[..., self._width :]
        return local[:, -1, : self._states].copy(), watched

    def along(self, start: Matrix, inputs: Matrix) -> Matrix:
        """The Jacobian by some decisions: (elements, POINTS, unknowns + varied inputs, decisions).

        `start` is that of the first states, and `inputs` is (elements, varied inputs, decisions).
        """
        unknowns = self._propagate(start, inputs).reshape(self._count, len(POINTS), self._width, -1)
        held = np.broadcast_to(inputs[:, None], (self._count, len(POINTS), *inputs.shape[1:]))
        return np.concatenate([unknowns, held], axis=2)

    def by_constants(self) -> Matrix:
        """The watched rows' Jacobian for constant inputs: (elements, POINTS, rows, states + inputs)."""
        ends, watched = self.steps()
        state = np.eye(self._states, ends.shape[2])
        for element, end in enumerate(ends):
            for rows in (watched[element], end):
                by_states = rows[..., : self._states] @ state
                rows[..., : self._states] = 0.0
                rows += by_states
            state = end
        return watched

    def costates(self, weights: Matrix) -> Matrix:
        """The adjoints (elements, POINTS, unknowns) of a weighted sum of the watched rows at all points."""
        sources = (weights[:, :, None] @ self.watched[..., : self._width]).reshape(self._count, -1)
        solution, last, later = np.empty_like(sources), self._last_states, np.zeros(self._states)
        for element in reversed(range(self._count)):
            sources[element, last] += later
            solution[element] = self._solve_transposed(element, sources[element])
            later = solution[element] @ self._from_start
        return solution.reshape(self._count, len(POINTS), -1)

    @abstractmethod
    def _solve_all(self, right_side: Matrix) -> Matrix: ...

    @abstractmethod
    def _solve_transposed(self, element: int, right_side: Vector) -> Vector: ...

    @abstractmethod
    def _propagate(self, start: Matrix, inputs: Matrix) -> Matrix: ...


class DenseTangent(Tangent):
    """For a small model, whose elements are best taken all at once."""

    @cached_property
    def _inverses(self) -> Matrix:
        matrices = np.tile(self._fixed, (self._count, 1, 1))
        for point in range(len(POINTS)):
            block = slice(point * self._width, (point + 1) * self._width)
            matrices[:, block, block] -= self.by_unknowns[:, point]
        try:
            return np.asarray(np.linalg.inv(matrices), dtype=float)
        except np.linalg.LinAlgError:
            raise SolveError(_SINGULAR) from None

    def _solve_all(self, right_side: Matrix) -> Matrix:
        return self._inverses @ right_side

    def _solve_transposed(self, element: int, right_side: Vector) -> Vector:
        return np.asarray(right_side @ self._inverses[element])

    def _propagate(self, start: Matrix, inputs: Matrix) -> Matrix:
        by_start, forced = self.local[..., : self._states], self.local[..., self._states :] @ inputs
        steps, forcing = by_start[:, self._last_states], forced[:, self._last_states]
        starts = np.empty((self._count, *start.shape))
        for element in range(self._count):
            starts[element] = start
            start = steps[element] @ start + forcing[element]
        return by_start @ starts + forced


class SparseTangent(Tangent):
    """For a large model, with one sparse LU for each element."""

    @cached_property
    def _factors(self) -> list[sparse.linalg.SuperLU]:
        fixed = sparse.csc_array(self._fixed)
        rows, columns = np.nonzero(self.by_unknowns.any(axis=(0, 1)))
        shifts = self._width * np.arange(len(POINTS))[:, None]
        places = (rows + shifts).ravel(), (columns + shifts).ravel()
        try:
            return [
                splu(fixed - sparse.csc_array((entries.ravel(), places), shape=fixed.shape), "MMD_AT_PLUS_A")
                for entries in self.by_unknowns[:, :, rows, columns]
            ]
        except RuntimeError:
            raise SolveError(_SINGULAR) from None

    def _solve_all(self, right_side: Matrix) -> Matrix:
        return np.array([lu.solve(each) for lu, each in zip(self._factors, right_side, strict=True)])

    def _solve_transposed(self, element: int, right_side: Vector) -> Vector:
        return np.asarray(self._factors[element].solve(right_side, "T"))

    def _propagate(self, start: Matrix, inputs: Matrix) -> Matrix:
        solution = self._by_inputs @ inputs
        for element, factors in enumerate(self._factors):
            solution[element] = factors.solve(self._from_start @ start + solution[element])
            start = solution[element, self._last_states]
        return solution
