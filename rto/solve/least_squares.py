"""Bounded nonlinear least squares, by SciPy's trust-region reflective method."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from rto.errors import SolveError
from rto.vectors import Matrix, Vector

_MOST_EVALUATIONS = 200


def least_squares(
    misses: Callable[[Vector], Vector],
    slopes: Callable[[Vector], Matrix],
    start: Vector,
    bounds: tuple[Vector, Vector],
    scale: Vector,
    tolerance: float,
) -> tuple[Vector, bool]:
    """The best values found, and whether they have settled.

    `misses` may raise SolveError, which shortens the step, except at the start.
    """
    count, is_free = len(misses(start)), bounds[0] < bounds[1]
    if not is_free.any():
        return start, True

    def whole(shifted: Vector) -> Vector:
        values = start.copy()
        values[is_free] += (shifted - 1) * scale[is_free]
        return np.clip(values, *bounds)

    def tried(shifted: Vector) -> Vector:
        try:
            return misses(whole(shifted))
        except SolveError:
            return np.full(count, np.nan)

    # The first trust region is as large as the start, so that is put at one.
    try:
        found = optimize.least_squares(
            tried,
            np.ones(is_free.sum()),
            lambda shifted: (slopes(whole(shifted)) * scale)[:, is_free],
            [1 + ((side - start) / scale)[is_free] for side in bounds],
            ftol=tolerance,
            xtol=tolerance,
            gtol=1e-14,
            max_nfev=_MOST_EVALUATIONS,
        )
    except (ValueError, np.linalg.LinAlgError):
        raise SolveError("The model has no value, or no finite slope, near its start values.") from None
    return whole(found.x), found.status > 0
