"""How a simulated trajectory answers small changes.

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
    """For each of those fractions of an element, the weights of the values at its points."""
    weights: Matrix = fractions[:, None] ** _POWERS @ _FROM_VALUES
    return weights


@lru_cache(8)
def _constant_parts(width: int, states: int) -> tuple[Matrix, Matrix]:
    """Of an element's equations: the slopes by its unknowns but for the model's, and by its first states."""
    is_state = np.diag(np.arange(width) < states).astype(float)
    return np.kron(_DIFFERENTIATION, is_state), np.kron(_OF_THE_START[:, None], is_state[:, :states])


class Tangent(ABC):
    """`slopes` are those of the changes and then the watched rows, by the unknowns and the varied inputs."""

    def __init__(self, slopes: Matrix, width: int, states: int) -> None:
        self._count, self._width, self._states = len(slopes), width, states
        self.by_unknowns, self._by_inputs = slopes[:, :, :width, :width], slopes[:, :, :width, width:]
        self.watched = slopes[:, :, width:]
        self._fixed, self._from_start = _constant_parts(width, states)

    @cached_property
    def local(self) -> Matrix:
        """By element: the unknowns at its points, by the states at its start and then the varied inputs."""
        by_inputs = self._by_inputs.reshape(self._count, len(self._from_start), -1)
        from_start = np.broadcast_to(self._from_start, (self._count, *self._from_start.shape))
        return self._solve_all(np.concatenate([from_start, by_inputs], axis=2))

    def steps(self) -> tuple[Matrix, Matrix]:
        """By element: its last states, and the watched rows at its points, by what `local` is by."""
        local = self.local.reshape(self._count, len(POINTS), self._width, -1)
        watched = self.watched[..., : self._width] @ local
        watched[..., self._states :] += self.watched[..., self._width :]
        return local[:, -1, : self._states].copy(), watched

    def along(self, start: Matrix, inputs: Matrix) -> Matrix:
        """The slopes of the unknowns and the varied inputs at every point, by some decisions.

        `start` has those of the first states, and `inputs` those of each element's varied inputs.
        """
        unknowns = self._onwards(start, inputs).reshape(self._count, len(POINTS), self._width, -1)
        held = np.broadcast_to(inputs[:, None], (self._count, len(POINTS), *inputs.shape[1:]))
        return np.concatenate([unknowns, held], axis=2)

    def by_constants(self) -> Matrix:
        """The slopes of the watched rows at every point, by the first states and by constant inputs."""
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
        """The multipliers of the changes at each point, for that weighted sum of the watched rows."""
        pulls = (weights[:, :, None] @ self.watched[..., : self._width]).reshape(self._count, -1)
        found, last, later = np.empty_like(pulls), self._last_states, np.zeros(self._states)
        for element in reversed(range(self._count)):
            pulls[element, last] += later
            found[element] = self._solve_transposed(element, pulls[element])
            later = found[element] @ self._from_start
        return found.reshape(self._count, len(POINTS), -1)

    @property
    def _last_states(self) -> slice:
        first = (len(POINTS) - 1) * self._width
        return slice(first, first + self._states)

    @abstractmethod
    def _solve_all(self, given: Matrix) -> Matrix: ...

    @abstractmethod
    def _solve_transposed(self, element: int, given: Vector) -> Vector: ...

    @abstractmethod
    def _onwards(self, start: Matrix, inputs: Matrix) -> Matrix: ...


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

    def _solve_all(self, given: Matrix) -> Matrix:
        return self._inverses @ given

    def _solve_transposed(self, element: int, given: Vector) -> Vector:
        found: Vector = given @ self._inverses[element]
        return found

    def _onwards(self, start: Matrix, inputs: Matrix) -> Matrix:
        by_start, pushed = self.local[..., : self._states], self.local[..., self._states :] @ inputs
        steps, pushes = by_start[:, self._last_states], pushed[:, self._last_states]
        starts = np.empty((self._count, *start.shape))
        for element in range(self._count):
            starts[element] = start
            start = steps[element] @ start + pushes[element]
        return by_start @ starts + pushed


class SparseTangent(Tangent):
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

    def _solve_all(self, given: Matrix) -> Matrix:
        return np.array([factors.solve(each) for factors, each in zip(self._factors, given, strict=True)])

    def _solve_transposed(self, element: int, given: Vector) -> Vector:
        found: Vector = self._factors[element].solve(given, "T")
        return found

    def _onwards(self, start: Matrix, inputs: Matrix) -> Matrix:
        found = self._by_inputs.reshape(self._count, len(self._from_start), -1) @ inputs
        for element, factors in enumerate(self._factors):
            found[element] = factors.solve(self._from_start @ start + found[element])
            start = found[element, self._last_states]
        return found
