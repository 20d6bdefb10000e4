"""The shape of a set point within one interval: a weighted sum of a few coefficients."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import casadi
import numpy as np

from rto.vectors import Matrix, Vector

_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2, "cubic": 3}


@dataclass(frozen=True)
class Profile:
    """A Bernstein polynomial stays between its coefficients, so bounds on them hold at all times.

    A collocated profile is the polynomial through its values at the nodes, and is bounded only there.
    A blended one goes smoothly to its second coefficient in the first half of the interval (Fikar 12.2).
    """

    kind: Literal["bernstein", "collocated", "blended"]
    nodes: tuple[float, ...]  # the fractions of an interval at which values fix the coefficients

    @classmethod
    def named(cls, name: str) -> "Profile":
        if name == "collocated":
            return cls("collocated", tuple(casadi.collocation_points(3, "radau")))
        if name == "blended":
            return cls("blended", (0.0, 1.0))
        degree = _DEGREES[name]
        return cls("bernstein", tuple(i / degree for i in range(degree + 1)) if degree else (0.5,))

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def steepness(self) -> float:
        """The greatest slope over a unit interval, for neighbouring coefficients that differ by one."""
        return 3.0 if self.kind == "blended" else self.size - 1.0

    def weights(self, fraction: Any) -> list[Any]:
        """The basis functions, at a symbolic fraction of the interval or at an array of them."""
        one = fraction**0
        if self.kind == "blended":
            lesser = casadi.fmin if isinstance(fraction, casadi.SX) else np.minimum
            progress = lesser(2 * fraction, 1)
            reached = progress**2 * (3 - 2 * progress)
            return [1 - reached, reached]
        if self.kind == "collocated":
            return [
                math.prod(((fraction - b) / (a - b) for b in self.nodes if b != a), start=one)
                for a in self.nodes
            ]
        degree = self.size - 1
        return [math.comb(degree, i) * fraction**i * (1 - fraction) ** (degree - i) for i in range(self.size)]

    def values(self, coefficients: Matrix, fractions: Vector) -> Vector:
        """The value of each row of `coefficients` (rows, size), at that row's fraction of its interval."""
        return np.asarray(np.einsum("ij,ji->i", coefficients, np.array(self.weights(fractions))))

    def through(self, values: Matrix) -> Matrix:
        """The coefficients that give each row of values at the nodes."""
        return np.asarray(values @ self._from_values)

    @cached_property
    def _from_values(self) -> Matrix:
        return np.linalg.inv(np.array(self.weights(np.array(self.nodes))))
