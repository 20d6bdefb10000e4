"""Riccati equations, for x' = A x + B u and a cost of half the integral of [x, u]' W [x, u].

For n states and m controls, a `system` [A, B] is (n, n + m), and the `weights` W are (n + m, n + m).
The cost-to-go is x' P x / 2, where P is `riccati`, and the optimal control is u = -K x.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.integrate import solve_ivp

from rto.errors import SolveError
from rto.vectors import Matrix, Vector

TimeVarying = Callable[[float], tuple[Matrix, Matrix]]  # the system and the weights at a time
_Rate = Callable[[float, Vector], Vector]
_MAX_IMPLICIT = 16  # states; above it the Jacobian of all of P is too large to factor


def gain(system: Matrix, weights: Matrix, riccati: Matrix) -> Matrix:
    """K, as (m, n)."""
    count = len(system)
    coupling = system[:, count:].T @ riccati + weights[count:, :count]
    return np.asarray(np.linalg.solve(weights[count:, count:], coupling))


def residual(system: Matrix, weights: Matrix, riccati: Matrix) -> Matrix:
    """Of the algebraic Riccati equation, which is also -P' (Fikar 1.4.28)."""
    count, gains = len(system), gain(system, weights, riccati)
    product = riccati @ system[:, :count]
    return product + product.T + weights[:count, :count] - gains.T @ weights[count:, count:] @ gains


def finite_horizon(
    matrices: TimeVarying, last: Matrix, length: float, accuracy: float, scale: Matrix
) -> tuple[Vector, Callable[[float], Matrix]]:
    """The integrator's steps, and P at any time. `last` is P at the end, and `scale` its entries' sizes."""

    def rate(time: float, flat: Vector) -> Vector:
        riccati = flat.reshape(last.shape)
        return -residual(*matrices(time), (riccati + riccati.T) / 2).ravel()

    method = "LSODA" if len(last) <= _MAX_IMPLICIT else "DOP853"
    solution = _integrated(rate, (length, 0.0), last.ravel(), method, accuracy, scale.ravel())
    return solution.t[::-1], lambda time: solution.sol(time).reshape(last.shape)


def infinite_horizon(system: Matrix, weights: Matrix, is_driven: NDArray[np.bool_]) -> Matrix:
    """P, but for its block of the states that no control drives (Fikar 1.4.34 and 1.5.28).

    Those may be references that never decay, for which the whole equation has no solution.
    """
    count = len(system)
    driven, given = np.flatnonzero(is_driven), np.flatnonzero(np.logical_not(is_driven))
    own, riccati = np.ix_(driven, driven), np.zeros((count, count))
    a, b, r = system[own], system[driven, count:], weights[count:, count:]
    try:
        riccati[own] = linalg.solve_continuous_are(a, b, weights[own], r, s=weights[driven, count:])
    except (np.linalg.LinAlgError, ValueError):
        raise SolveError("the Riccati equation has no stabilising solution") from None
    closed = a - b @ gain(system, weights, riccati)[:, driven]
    remainder = residual(system, weights, riccati)[np.ix_(driven, given)]
    coupling = linalg.solve_sylvester(closed.T, system[np.ix_(given, given)], -remainder)
    riccati[np.ix_(driven, given)], riccati[np.ix_(given, driven)] = coupling, coupling.T
    return riccati


def quadratic_integral(
    dynamics: Matrix, weights: Matrix, start: Vector, length: float, accuracy: float, size: float
) -> float:
    """Of x' W x / 2 along x' = A x, where A is `dynamics`. `size` is the expected size of the result."""

    def rate(_: float, values: Vector) -> Vector:
        return np.append(dynamics @ values[:-1], values[:-1] @ weights @ values[:-1] / 2)

    scale = np.append(np.full(len(start), np.abs(start).max()), size)
    return float(_integrated(rate, (0.0, length), np.append(start, 0.0), "LSODA", accuracy, scale).y[-1, -1])


def _integrated(
    rate: _Rate, span: tuple[float, float], first: Vector, method: str, accuracy: float, scale: Vector
) -> Any:
    def guarded(time: float, values: Vector) -> Vector:
        if not (np.abs(values) < 1e30 * scale).all():
            raise SolveError("the Riccati equation runs away")
        return rate(time, values)

    # A step may not leap over a brief change of a reference.
    options = {"rtol": accuracy, "atol": accuracy * scale, "max_step": abs(span[1] - span[0]) / 100}
    solution = solve_ivp(guarded, span, first, method, dense_output=True, **options)
    if not solution.success:
        raise SolveError("the Riccati equation runs away")
    return solution
