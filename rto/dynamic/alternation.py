"""Alternating projections between a box and an affine set, with extrapolation (Owens and Jones, 11 to 14)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rto.dynamic.options import ProjectionOptions
from rto.solve.deadline import Deadline
from rto.vectors import Matrix

_PATIENCE = 30  # steps without a new least distance, after which the sets are taken to be apart
_AT_REST = 1e-5  # a step, as a share of the distance


@dataclass
class Alternation:
    """`distances` and `factors` have an entry for each iteration."""

    nearest: Callable[[Matrix], Matrix]
    lower: Matrix
    upper: Matrix
    weights: Matrix
    allowed: Matrix  # how far outside the box is near enough
    distances: list[float] = field(default_factory=list)
    factors: list[float] = field(default_factory=list)

    def run(self, options: ProjectionOptions, deadline: Deadline) -> tuple[Matrix, str]:
        """A point of the affine set, and whether it is "inside" the box, "apart" from it, or "unfinished"."""
        point = best = self.nearest(np.zeros(self.weights.shape))
        product, least, waited = 1.0, np.inf, 0
        while len(self.distances) < options.max_iterations and waited < _PATIENCE:
            deadline.check()
            if self._is_inside(point) and self._is_inside(point := self.nearest(point)):
                return point, "inside"
            clipped, nearest = self._step(point)
            gap, progress = self._norm(clipped - point), self._norm(nearest - point)
            if progress <= _AT_REST * gap:
                break
            waited += 1
            if self.distances[-1] < least:
                best, least, waited = nearest, self.distances[-1], 0
            # Each extrapolation magnifies the rounding errors, and a plain step clears them.
            is_plain = not options.extrapolate or product > options.reset or self._is_inside(nearest)
            self.factors[-1] = 1.0 if is_plain else (gap / progress) ** 2
            product = 1.0 if is_plain else product * self.factors[-1]
            point = point + self.factors[-1] * (nearest - point)
            if options.extrapolate and len(self.distances) > options.max_iterations / 2:
                break
        return self._closest(best, options, deadline)

    def _closest(self, point: Matrix, options: ProjectionOptions, deadline: Deadline) -> tuple[Matrix, str]:
        """Extrapolation swings wildly between sets that are apart. Plain steps with momentum do not."""
        ahead, count = point, 0
        while len(self.distances) < options.max_iterations:
            deadline.check()
            _, nearest = self._step(ahead)
            if self._is_inside(nearest):
                return nearest, "inside"
            if self._norm(nearest - ahead) <= _AT_REST * self.distances[-1]:
                return nearest, "apart"
            count = 0 if np.sum(self.weights * (ahead - nearest) * (nearest - point)) > 0 else count + 1
            point, ahead = nearest, nearest + count / (count + 3) * (nearest - point)
        return point, "unfinished"

    def _step(self, point: Matrix) -> tuple[Matrix, Matrix]:
        clipped = np.clip(point, self.lower, self.upper)
        nearest = self.nearest(clipped)
        self.distances.append(self._norm(clipped - nearest))
        self.factors.append(1.0)
        return clipped, nearest

    def outside(self, point: Matrix) -> Matrix:
        """By how many times what is allowed."""
        return (point - np.clip(point, self.lower, self.upper)) / self.allowed

    def _is_inside(self, point: Matrix) -> bool:
        return bool(np.abs(self.outside(point)).max() <= 1)

    def _norm(self, point: Matrix) -> float:
        return float(np.sqrt(np.sum(self.weights * point**2) / 2))
