"""How a small problem's optimum would move with the prices on its ports, and how far it is from convex."""

import numpy as np

from rto.errors import SolveError
from rto.solve.native import Native
from rto.solve.nlp import Bounds, Iterate
from rto.vectors import Matrix, Vector, finite_part

_PRESSED = 1e-8  # a scaled multiplier
_FLATTEST = 1e-8  # curvature


class Sensitivity:
    """The first `free` variables are chosen, and the first rows fix the others.

    `function` takes the variables, the givens and a weight for the cost and each row. It gives the ports,
    then row by row: the weighted second derivatives, the slopes of the cost and rows, and those of the ports.
    """

    def __init__(self, function: Native, free: int) -> None:
        self._function, self._free = function, free

    def at(
        self, optimum: Iterate, givens: Vector, bounds: Bounds, weights: Vector
    ) -> tuple[Vector, Matrix, float]:
        """The ports, their elasticity, and the concavity that is left without the `weights` on them."""
        point, multipliers, free = optimum.variables, optimum.row_multipliers, self._free
        size, fixed = len(point), len(point) - free
        ports, *entries = self._function(point, givens, np.append(1.0, multipliers))
        hessian, slopes, port_slopes = (finite_part(each).reshape(-1, size) for each in entries)
        equations, limits = slopes[1 : 1 + fixed], slopes[1 + fixed :]
        tangents = np.eye(size, free)
        try:
            tangents[free:] = -np.linalg.solve(equations[:, free:], equations[:, :free])
        except np.linalg.LinAlgError:
            raise SolveError("a unit's equations do not fix its variables at its optimum") from None
        hessian, port_slopes = tangents.T @ hessian @ tangents, port_slopes @ tangents
        movable = (bounds.lower < bounds.upper)[:free]
        own = (hessian - port_slopes.T * weights @ port_slopes)[movable][:, movable]
        least = np.linalg.eigvalsh(own).min(initial=0.0)

        binding = (np.abs(multipliers) > _PRESSED) | (bounds.row_lower == bounds.row_upper)
        at_bound = (np.abs(optimum.bound_multipliers[:free]) > _PRESSED) | ~movable
        ways = _null_space(np.vstack([limits[binding[fixed:]] @ tangents, np.eye(free)[at_bound]]))
        curvatures, axes = np.linalg.eigh(ways.T @ hessian @ ways)
        reach = port_slopes @ ways @ axes
        return ports, reach / np.maximum(curvatures, _FLATTEST) @ reach.T, -float(least)


def _null_space(rows: Matrix) -> Matrix:
    if not len(rows):
        return np.eye(rows.shape[1])
    _, sizes, axes = np.linalg.svd(rows)
    ways: Matrix = axes[np.count_nonzero(sizes > 1e-9 * sizes[0]) :].T
    return ways
