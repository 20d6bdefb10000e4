"""A model's steady states under many inputs at once, with their slopes by some parameters."""

from contextlib import suppress
from functools import lru_cache

import casadi
import numpy as np

from rto.errors import SolveError
from rto.solve.native import Native
from rto.solve.steady_model import SteadyModel
from rto.vectors import Matrix, Vector, finite_part

_MOST_STEPS = 25
_SETTLED = 1e-11
_LONGEST_STEP = 1.0  # of an unknown's size
_MOST_ENTRIES = 2_000_000  # of dense slopes at a time
_MOST_FAILURES = 200


class SteadyRows:
    """Newton's method on all rows together. One that strays is left to the SteadyModel, which is slower."""

    def __init__(self, steady: SteadyModel, positions: list[int]) -> None:
        self._steady, model = steady, steady.model
        inputs = model.new_symbols()
        rows = casadi.vertcat(model.residuals(*inputs), model.outputs(*inputs))
        by = casadi.vertcat(inputs[1], *(inputs[2][position] for position in positions))
        table = casadi.densify(casadi.horzcat(rows, casadi.jacobian(rows, by)).T)
        function = casadi.Function("rows", inputs, [table], {"cse": True})
        self._mapped = lru_cache(8)(
            lambda count: Native(function.map(count, [False, False, True, False], [False]))
        )
        self._shape, self._width = (table.size2(), table.size1()), len(model.unknowns)

    def solve(
        self, setpoints: Matrix, guesses: Matrix, parameters: Vector, conditions: Matrix
    ) -> tuple[Matrix, Matrix, Matrix]:
        """By row: the unknowns, the outputs and their slopes. A row without a steady state is NaN."""
        size = max(_MOST_ENTRIES // int(np.prod(self._shape)), 1)
        parts = [
            self._solve(setpoints[rows], guesses[rows].copy(), parameters, conditions[rows])
            for rows in (slice(first, first + size) for first in range(0, len(setpoints), size))
        ]
        unknowns, outputs, slopes = (np.concatenate(each) for each in zip(*parts, strict=True))
        return unknowns, outputs, slopes

    def _solve(
        self, setpoints: Matrix, unknowns: Matrix, parameters: Vector, conditions: Matrix
    ) -> tuple[Matrix, Matrix, Matrix]:
        steady, width, guesses = self._steady, self._width, unknowns.copy()

        def linearised() -> tuple[Matrix, Matrix]:
            """The outputs' rows, and how the unknowns answer the residuals and each parameter."""
            (entries,) = self._mapped(len(unknowns))(setpoints, unknowns, parameters, conditions)
            residuals, outputs = np.split(entries.reshape(-1, *self._shape), [width], axis=1)
            given = np.delete(residuals, slice(1, 1 + width), axis=2)
            return outputs, -_solved(residuals[..., 1 : 1 + width], given)

        for _ in range(_MOST_STEPS):
            outputs, answers = linearised()
            sizes = np.maximum(steady.scales.unknowns, np.abs(unknowns))
            lengths = np.abs(answers[..., 0] / sizes).max(axis=1, initial=0.0)
            if not (lengths > _SETTLED).any():
                break
            unknowns += answers[..., 0] / np.maximum(lengths / _LONGEST_STEP, 1.0)[:, None]
        lower, upper = steady.model.unknown_bounds
        slack = 1e-9 * steady.scales.unknowns
        has_crossed = (unknowns * guesses)[:, : len(steady.model.states)] < 0
        strays = ~(lengths <= 1e3 * _SETTLED) | ((unknowns < lower - slack) | (unknowns > upper + slack)).any(
            axis=1
        )
        if (doubtful := np.flatnonzero(strays | has_crossed.any(axis=1))).size:
            unknowns[strays] = np.nan
            failures = 0
            for row in doubtful:
                failures += 1
                with suppress(SolveError):
                    given = {
                        "setpoints": setpoints[row],
                        "unknowns": guesses[row],
                        "conditions": conditions[row],
                    }
                    unknowns[row] = steady.settle(steady.start.but(parameters=parameters, **given)).unknowns
                    failures -= 1
                if failures > _MOST_FAILURES:
                    break
            outputs, answers = linearised()
        slopes = outputs[..., 1 + width :] + outputs[..., 1 : 1 + width] @ answers[..., 1:]
        return unknowns, outputs[..., 0], finite_part(slopes)


def _solved(matrices: Matrix, given: Matrix) -> Matrix:
    """NaN for each that is singular."""
    with np.errstate(all="ignore"):
        is_sound = np.isfinite(np.linalg.slogdet(finite_part(matrices))[1])
    found = np.full(given.shape, np.nan)
    found[is_sound] = np.linalg.solve(finite_part(matrices[is_sound]), given[is_sound])
    return found
