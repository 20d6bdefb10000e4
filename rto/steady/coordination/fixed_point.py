"""Fixed-point iteration with Anderson's acceleration.

It runs the outer loop on what is known of the plant, which is then spared all but the last step. The
`mapping` takes an operating point to the one that the units choose there, and `project` brings a point
within its bounds. Both solvers give the last point, and whether it converged.
"""

import math
from collections.abc import Callable
from itertools import chain

import numpy as np

from rto.vectors import Vector

_MAX_ITERATIONS = 80
_ANDERSON_DEPTH = 12
_RELATIVE_TOLERANCE = 1e-4  # of the whole way
_HALVINGS = 5
_SETBACK = 2.0

Map = Callable[[Vector], Vector]


def descend_to_fixed_point(
    start: Vector, mapping: Map, project: Map, merit: Callable[[Vector], float], tolerance: float
) -> tuple[Vector, bool]:
    """Each step must lower the `merit`, or be half as long as the one before."""
    anderson, point, last_length, has_stood_still = _Anderson(), start, 0.0, False
    for _ in range(_MAX_ITERATIONS):
        image = mapping(point)
        if _has_converged(start, point, image, tolerance):
            return image, True
        best, length = min(project(anderson.step(point, image)), image, key=merit), math.dist(point, image)
        halves = (project(point + (image - point) / 2**power) for power in range(1, _HALVINGS + 1))
        better = next((each for each in chain([best], halves) if merit(each) < merit(point)), None)
        if length <= last_length / 2 and np.isfinite(merit(best)):
            better = best
        if better is None:  # the multipliers have moved on, so one more try from here may do better
            if has_stood_still:
                break
            anderson = _Anderson()
        point, last_length, has_stood_still = point if better is None else better, length, better is None
    return point, False


def find_fixed_point(
    start: Vector, mapping: Map, tolerance: float, project: Map = lambda point: point
) -> tuple[Vector, bool]:
    """An accelerated step after which the residual is much larger than before is taken back."""
    anderson, point, last_length, plain = _Anderson(), start, np.inf, None
    for _ in range(_MAX_ITERATIONS):
        image = mapping(point)
        if _has_converged(start, point, image, tolerance):
            return image, True
        length = math.dist(point, image)
        if plain is not None and length > _SETBACK * last_length:
            anderson, point, plain = _Anderson(), plain, None
        else:
            point, last_length = project(anderson.step(point, image)), length
            plain = None if len(anderson.points) < 2 else image
    return point, False


def _has_converged(start: Vector, point: Vector, image: Vector, tolerance: float) -> bool:
    tolerance = max(tolerance, _RELATIVE_TOLERANCE * np.abs(image - start).max())
    return bool(np.abs(image - point).max() <= tolerance)


class _Anderson:
    def __init__(self) -> None:
        self.points, self.images = list[Vector](), list[Vector]()

    def step(self, point: Vector, image: Vector) -> Vector:
        """The mix of the images so far whose mix of residuals is shortest."""
        self.points = [*self.points, point][-_ANDERSON_DEPTH:]
        self.images = [*self.images, image][-_ANDERSON_DEPTH:]
        if len(self.points) < 2:
            return image
        changes = np.diff(np.subtract(self.images, self.points), axis=0)
        sizes = np.linalg.norm(changes, axis=1)[:, None] + 1e-300
        shares = np.linalg.lstsq((changes / sizes).T, image - point, rcond=1e-6)[0]
        mixed: Vector = image - shares @ (np.diff(self.images, axis=0) / sizes)
        # A step backwards is to a point that the plain steps lead away from, such as a saddle.
        return mixed if (mixed - point) @ (image - point) > 0 else image
