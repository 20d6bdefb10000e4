"""A root of a function that may have no value far from it."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from rto.vectors import Matrix, Vector

_DIFFERENCE = 1e-6
_MOST_IN_VAIN = 6


def damped_newton(
    misses: Callable[[Vector], Vector | None],
    guess: Vector,
    tolerance: float,
    most_iterations: int,
    slopes: Callable[[Vector], Matrix] | None = None,
) -> tuple[Vector | None, int]:
    """The root or None, and the number of iterations. Both sides are taken to be scaled to about 1.

    Without `slopes` it takes differences. Where the root is not unique, each step is the shortest.
    """
    point, missed, in_vain = guess, misses(guess), 0
    for iteration in range(most_iterations):
        if missed is None or in_vain > _MOST_IN_VAIN or not np.isfinite(missed).all():
            return None, iteration
        if np.abs(missed).max() <= tolerance:
            return point, iteration
        jacobian = _differences(misses, point, missed) if slopes is None else slopes(point)
        if not np.isfinite(jacobian).all():
            return None, iteration
        step = _shortest_solution(jacobian, -missed)
        for _ in range(20):
            trial = misses(point + step)
            if trial is not None and np.linalg.norm(trial) < np.linalg.norm(missed):
                break
            step /= 2.5
        else:
            return None, iteration
        in_vain = in_vain + 1 if np.linalg.norm(trial) > 0.98 * np.linalg.norm(missed) else 0
        point, missed = point + step, trial
    return None, most_iterations


def _differences(misses: Callable[[Vector], Vector | None], point: Vector, missed: Vector) -> Matrix:
    moved = (misses(point + step) for step in _DIFFERENCE * np.eye(len(point)))
    return np.transpose([np.nan * missed if each is None else each - missed for each in moved]) / _DIFFERENCE


def _shortest_solution(matrix: Matrix, given: Vector) -> Vector:
    factors, _, solution, _ = linalg.lapack.dgesv(matrix, given)
    pivots = np.abs(np.diag(factors))
    if not pivots.min() > 1e-9 * pivots.max():
        solution = linalg.lstsq(matrix, given, lapack_driver="gelsy")[0]
    return np.asarray(solution)
