"""The size of a change that matters, for each input. Solvers and methods work in these units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rto.config.schema import Setpoint
from rto.vectors import Vector

# A set point comes back from a 32-bit tag changed by less than this, relative to its size.
_READBACK_TOLERANCE = 2e-7


@dataclass(frozen=True)
class SetpointSpace:
    """Where the set points may go, and in what steps."""

    names: list[str]
    lower: Vector
    upper: Vector
    max_move: Vector
    min_move: Vector  # a whole number of resolutions, and at least one
    resolution: Vector
    scale: Vector

    @classmethod
    def of(cls, setpoints: Mapping[str, Setpoint]) -> "SetpointSpace":
        entries = setpoints.values()
        return cls(
            list(setpoints),
            np.array([entry.min for entry in entries]),
            np.array([entry.max for entry in entries]),
            np.array([entry.max_move or math.inf for entry in entries]),
            np.array([entry.least_move for entry in entries]),
            np.array([entry.resolution for entry in entries]),
            np.array([_span(entry) for entry in entries]),
        )

    def within(self, lower: Vector, upper: Vector) -> "SetpointSpace":
        return replace(self, lower=lower, upper=upper)

    def clip(self, values: Vector) -> Vector:
        return np.clip(values, self.lower, self.upper)

    def as_meant(self, readings: Vector) -> Vector:
        """A bound that came back rounded from a 32-bit tag is still that bound."""
        inside = self.clip(readings)
        return np.where(abs(inside - readings) <= self.rounding(inside), inside, readings)

    def reachable(self, target: Vector, present: Vector) -> Vector:
        """`target` on the plant's grid, less the changes that are too small to make."""
        if not self.min_move.any():
            return target
        gridded = self.resolution > 0
        grid = np.where(gridded, self.resolution, 1.0)
        lower = np.maximum(self.lower, present - self.max_move)
        upper = np.minimum(self.upper, present + self.max_move)
        least, most = np.ceil(lower / grid - 1e-9), np.floor(upper / grid + 1e-9)
        snapped = self.clip(np.clip(np.round(target / grid), least, most) * grid)
        target = np.where(gridded & (np.abs(target - present) > self.rounding(present)), snapped, target)
        return np.where(
            self.too_small(target - present, present) | (gridded & (least > most)), present, target
        )

    def way_back(self, present: Vector) -> Vector:
        """The nearest point inside the bounds that is a whole move from `present`, which is outside."""
        gap = self.clip(present) - present
        return self.reachable(
            self.clip(present + np.sign(gap) * np.maximum(np.abs(gap), self.min_move)), present
        )

    def too_small(self, change: Vector, present: Vector) -> NDArray[np.bool_]:
        return np.abs(change) < self.min_move - self.rounding(present)

    @property
    def coarseness(self) -> Vector:
        """How far `reachable` may leave each set point from its target."""
        return np.where(self.min_move > self.resolution, self.min_move, self.resolution / 2)

    def differ(self, first: Vector, second: Vector) -> list[str]:
        """The set points that differ by more than rounding."""
        return [self.names[i] for i in np.flatnonzero(np.abs(first - second) > self.rounding(second))]

    def rounding(self, values: Vector | float) -> Vector:
        """How much a value may change on its way to the plant and back."""
        return self.precision(values) + self.resolution / 2

    def precision(self, values: Vector | float) -> Vector:
        return _READBACK_TOLERANCE * np.abs(values) + 1e-10 * self.scale

    def distance(self, first: Vector, second: Vector) -> float:
        """The largest change of any set point, as a share of its scale."""
        return float(np.max(np.abs(first - second) / self.scale))


def _span(entry: Setpoint) -> float:
    # Bounds such as 1e6 stand for "no limit", and say nothing of the size of a move.
    if 0 < entry.max - entry.min <= 2e5 * max(abs(entry.start), 1.0):
        return entry.max - entry.min
    if entry.max_move:
        return 4 * entry.max_move
    return abs(entry.start) or 1.0


def magnitudes(*candidates: Vector) -> Vector:
    """Element by element, the size of the first candidate that is finite and not zero, or else 1."""
    sizes = np.ones(len(candidates[0]))
    for candidate in reversed(candidates):
        sizes = np.where(np.isfinite(candidate) & (np.abs(candidate) > 1e-30), np.abs(candidate), sizes)
    return sizes
