"""A root of a function that may have no value far from it."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from rto.vectors import Matrix, Vector

_DIFFERENCE = 1e-6
_MAX_STALLS = 6  # steps in a row that gain less than 2%


def damped_newton(
    residuals: Callable[[Vector], Vector | None],
    guess: Vector,
    tolerance: float,
    max_iterations: int,
    jacobian: Callable[[Vector], Matrix] | None = None,
) -> tuple[Vector | None, int]:
    """The root or None, and the number of iterations. Both sides are taken to be scaled to about 1.

    `residuals` gives None where it has no value. Without `jacobian` it takes forward differences.
    Where the root is not unique, each step is the shortest.
    """
    point, values, stalls = guess, residuals(guess), 0
    for iteration in range(max_iterations):
        if values is None or stalls > _MAX_STALLS or not np.isfinite(values).all():
            return None, iteration
        if np.abs(values).max() <= tolerance:
            return point, iteration
        matrix = _differences(residuals, point, values) if jacobian is None else jacobian(point)
        if not np.isfinite(matrix).all():
            return None, iteration
        step = _shortest_solution(matrix, -values)
        for _ in range(20):
            trial = residuals(point + step)
            if trial is not None and np.linalg.norm(trial) < np.linalg.norm(values):
                break
            step /= 2.5
        else:
            return None, iteration
        stalls = stalls + 1 if np.linalg.norm(trial) > 0.98 * np.linalg.norm(values) else 0
        point, values = point + step, trial
    return None, max_iterations


def _differences(residuals: Callable[[Vector], Vector | None], point: Vector, values: Vector) -> Matrix:
    moved = (residuals(point + step) for step in _DIFFERENCE * np.eye(len(point)))
    return np.transpose([np.nan * values if each is None else each - values for each in moved]) / _DIFFERENCE


def _shortest_solution(matrix: Matrix, given: Vector) -> Vector:
    factors, _, solution, _ = linalg.lapack.dgesv(matrix, given)
    pivots = np.abs(np.diag(factors))
    if not pivots.min() > 1e-9 * pivots.max():
        solution = linalg.lstsq(matrix, given, lapack_driver="gelsy")[0]
    return np.asarray(solution)
