"""The size of a change that matters, for each input. Solvers and methods work in these units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rto.model.schema import Setpoint
from rto.model.vectors import Vector

# A set point comes back from a 32-bit tag changed by less than this, relative to its size.
_READBACK_TOLERANCE = 2e-7


@dataclass(frozen=True)
class SetpointSpace:
    """Where the set points may go, and how far at a time."""

    names: list[str]
    lower: Vector
    upper: Vector
    max_move: Vector
    scale: Vector

    @classmethod
    def of(cls, setpoints: Mapping[str, Setpoint]) -> "SetpointSpace":
        entries = setpoints.values()
        return cls(
            list(setpoints),
            np.array([entry.min for entry in entries]),
            np.array([entry.max for entry in entries]),
            np.array([entry.max_move or math.inf for entry in entries]),
            np.array([_span(entry) for entry in entries]),
        )

    def clip(self, values: Vector) -> Vector:
        return np.clip(values, self.lower, self.upper)

    def differ(self, first: Vector, second: Vector) -> list[str]:
        """The set points that differ by more than rounding."""
        return [self.names[i] for i in np.flatnonzero(np.abs(first - second) > self.rounding(second))]

    def rounding(self, values: Vector | float) -> Vector:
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
