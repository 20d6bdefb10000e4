"""The size of each quantity, and of a change in it that matters. Solvers and methods work in these units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rto.config.schema import Setpoint
from rto.model.model import Model
from rto.vectors import Matrix, Vector

# A set point comes back from a 32-bit tag changed by less than this, relative to its size.
_READBACK_TOLERANCE = 2e-7
_LEAST_RANGE = 0.02  # of a magnitude, along a trajectory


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

    def snap_to_bounds(self, readings: Vector) -> Vector:
        """A bound that came back rounded from a 32-bit tag is still that bound."""
        inside = self.clip(readings)
        return np.where(abs(inside - readings) <= self.rounding(inside), inside, readings)

    def quantised(self, target: Vector, present: Vector) -> Vector:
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
        stays = self.too_small(target - present, present) | (gridded & (least > most))
        return np.where(stays, present, target)

    def way_back(self, present: Vector) -> Vector:
        """The nearest point inside the bounds that is a whole move from `present`, which is outside."""
        gap = self.clip(present) - present
        step = np.sign(gap) * np.maximum(np.abs(gap), self.min_move)
        return self.quantised(self.clip(present + step), present)

    def too_small(self, change: Vector, present: Vector) -> NDArray[np.bool_]:
        return np.abs(change) < self.min_move - self.rounding(present)

    @property
    def coarseness(self) -> Vector:
        """How far `quantised` may leave each set point from its target."""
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


@dataclass(frozen=True)
class Scaling:
    """Every entry is above zero and in its quantity's own unit. `magnitudes` fills in for one that is zero.

    A magnitude is how large a quantity is, which sets a solver's tolerance. A range is how far the set points
    move it, which says what change matters. A temperature of 350 K may have a range of 10 K.
    """

    unknowns: Vector  # magnitudes, of the states and then the algebraics
    unknown_ranges: Vector
    outputs: Vector  # ranges, of the measurements
    economics: Vector  # ranges, of the cost and then each limit's excess
    variables: Vector  # ranges, of every named variable. Empty for a trajectory

    @classmethod
    def of_steady_state(cls, model: Model, at_start: Vector, changes: Matrix) -> "Scaling":
        """From the change of each steady state in a few moves of a quarter range, with a row for each move.

        The columns are the unknowns, the measurements, the variables and the economics. Slopes would not do,
        because they often vanish at the start. A median keeps one exponential from setting the range.
        """
        sizes = np.abs(changes)
        sizes[sizes < 1e-9 * np.abs(at_start)] = 0
        ranges = magnitudes(4 * np.median(sizes, axis=0), sizes.max(axis=0), at_start)
        ends = np.cumsum([len(model.unknowns), len(model.measurements), len(model.variable_names)])
        unknowns, outputs, variables, economics = np.split(ranges, ends)
        return cls(np.maximum(unknowns, np.abs(at_start[: ends[0]])), unknowns, outputs, economics, variables)

    @classmethod
    def of_trajectory(cls, model: Model, runs: Sequence[Matrix]) -> "Scaling":
        """From simulations with a row for each time: the first instant, at the start values, then at others.

        The columns are the unknowns, the measurements and the economics.
        """
        at_first, everything = np.abs(runs[0]).max(axis=0), np.abs(np.vstack(runs)).max(axis=0)
        usual = np.abs(np.vstack(runs[:2])).max(axis=0)
        # An unstable model runs away from where it will be kept.
        usual = np.where((at_first > 1e-6 * usual) & (usual > 1e3 * at_first), 10 * at_first, usual)
        sizes = magnitudes(np.where(usual > 1e-6 * everything, usual, 0.0), everything)
        ranges = np.clip(np.ptp(np.vstack(runs), axis=0), _LEAST_RANGE * sizes, sizes)
        ends = np.cumsum([len(model.unknowns), len(model.measurements)])
        unknowns, outputs, economics = np.split(ranges, ends)
        return cls(sizes[: len(unknowns)], unknowns, outputs, economics, np.zeros(0))

    @property
    def cost(self) -> float:
        return float(self.economics[0])

    @property
    def limits(self) -> Vector:
        return self.economics[1:]


def parameter_magnitudes(values: Vector, relative_jacobian: Matrix) -> Vector:
    """One that is zero, as an offset is, has the size that moves some measurement by its range.

    `relative_jacobian` has a row for each reading, over that range, and a column for each parameter.
    """
    return magnitudes(values, 1 / magnitudes(np.abs(relative_jacobian).max(axis=0, initial=0.0)))


def magnitudes(*candidates: Vector) -> Vector:
    """Element by element, the size of the first candidate that is finite and not zero, or else 1."""
    sizes = np.ones(len(candidates[0]))
    for candidate in reversed(candidates):
        sizes = np.where(np.isfinite(candidate) & (np.abs(candidate) > 1e-30), np.abs(candidate), sizes)
    return sizes
