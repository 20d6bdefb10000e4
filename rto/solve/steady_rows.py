"""A model's steady states under many inputs at once, with their Jacobians by some parameters."""

from functools import lru_cache

import casadi
import numpy as np

from rto.errors import SolveError
from rto.solve.native import Native
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Matrix, Vector, finite_part

_MAX_STEPS = 25
_TOLERANCE = 1e-11
_LONGEST_STEP = 1.0  # of an unknown's size
_MAX_ENTRIES = 2_000_000  # of dense Jacobians at a time
_MAX_FAILURES = 200


class SteadyRows:
    """Newton's method on all rows together. One that strays is left to the SteadyModel, which is slower."""

    def __init__(self, steady: SteadyModel, positions: list[int]) -> None:
        self._steady, model = steady, steady.model
        inputs = model.new_symbols()
        rows = casadi.vertcat(model.residuals(*inputs), model.outputs(*inputs))
        by = casadi.vertcat(inputs[1], *(inputs[2][position] for position in positions))
        table = casadi.densify(casadi.horzcat(rows, casadi.jacobian(rows, by)).T)
        function = casadi.Function("rows", inputs, [table], {"cse": True})
        is_shared = [False, False, True, False]
        self._mapped = lru_cache(8)(lambda count: Native(function.map(count, is_shared, [False])))
        self._shape, self._width = (table.size2(), table.size1()), len(model.unknowns)

    def solve(
        self, setpoints: Matrix, guesses: Matrix, parameters: Vector, conditions: Matrix
    ) -> tuple[Matrix, Matrix, Matrix]:
        """By row: the unknowns, the outputs, and their Jacobian (rows, outputs, chosen parameters).

        Each matrix given has a row for each steady state. A row without one comes back as NaN.
        """
        size = max(_MAX_ENTRIES // int(np.prod(self._shape)), 1)
        parts = [
            self._solve(setpoints[rows], guesses[rows].copy(), parameters, conditions[rows])
            for rows in (slice(first, first + size) for first in range(0, len(setpoints), size))
        ]
        unknowns, outputs, jacobian = (np.concatenate(each) for each in zip(*parts, strict=True))
        return unknowns, outputs, jacobian

    def _solve(
        self, setpoints: Matrix, unknowns: Matrix, parameters: Vector, conditions: Matrix
    ) -> tuple[Matrix, Matrix, Matrix]:
        steady, width, guesses = self._steady, self._width, unknowns.copy()

        def linearised() -> tuple[Matrix, Matrix]:
            """The outputs' rows, and the unknowns' Newton step and derivatives by each parameter."""
            (entries,) = self._mapped(len(unknowns))(setpoints, unknowns, parameters, conditions)
            residuals, outputs = np.split(entries.reshape(-1, *self._shape), [width], axis=1)
            given = np.delete(residuals, slice(1, 1 + width), axis=2)
            return outputs, -_solved(residuals[..., 1 : 1 + width], given)

        for _ in range(_MAX_STEPS):
            outputs, steps = linearised()
            sizes = np.maximum(steady.scales.unknowns, np.abs(unknowns))
            lengths = np.abs(steps[..., 0] / sizes).max(axis=1, initial=0.0)
            if not (lengths > _TOLERANCE).any():
                break
            unknowns += steps[..., 0] / np.maximum(lengths / _LONGEST_STEP, 1.0)[:, None]
        lower, upper = steady.model.unknown_bounds
        slack = 1e-9 * steady.scales.unknowns
        has_crossed = (unknowns * guesses)[:, : len(steady.model.states)] < 0
        is_outside = ((unknowns < lower - slack) | (unknowns > upper + slack)).any(axis=1)
        strays = ~(lengths <= 1e3 * _TOLERANCE) | is_outside
        if (to_check := np.flatnonzero(strays | has_crossed.any(axis=1))).size:
            unknowns[strays] = np.nan
            failures = 0
            for row in to_check:
                inputs = {"setpoints": setpoints[row], "conditions": conditions[row]}
                guess = Point(unknowns=guesses[row], parameters=parameters, **inputs)
                try:
                    unknowns[row] = steady.settle(guess).unknowns
                except SolveError:
                    failures += 1
                if failures > _MAX_FAILURES:
                    break
            outputs, steps = linearised()
        jacobian = outputs[..., 1 + width :] + outputs[..., 1 : 1 + width] @ steps[..., 1:]
        return unknowns, outputs[..., 0], finite_part(jacobian)


def _solved(matrices: Matrix, given: Matrix) -> Matrix:
    """NaN for each that is singular."""
    with np.errstate(all="ignore"):
        is_sound = np.isfinite(np.linalg.slogdet(finite_part(matrices))[1])
    found = np.full(given.shape, np.nan)
    found[is_sound] = np.linalg.solve(finite_part(matrices[is_sound]), given[is_sound])
    return found
