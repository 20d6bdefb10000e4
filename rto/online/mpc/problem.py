"""One MPC solve: its grid, its decisions, and its costs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rto.solve.soft_qp import LinearConstraints
from rto.vectors import Indices, Matrix, Vector


@dataclass(frozen=True)
class FreeLengths:
    """Free lengths: the intervals last `shares @ spans`, and their sum stays within `total`."""

    shares: Matrix
    spans: Vector  # the first guess
    lower: Vector
    upper: Vector
    total: tuple[float, float] = (0.0, np.inf)


@dataclass(frozen=True)
class Band:
    """Each measured variable is to stay that near its centre. `penalties` are for being outside, by time."""

    centres: Vector
    widths: Vector
    penalties: Callable[[Vector], Vector]


@dataclass(frozen=True)
class MpcProblem:
    """Arrays with a row for each interval, and times in seconds on the model's clock.

    The decisions are the set points that are free to move and then the free spans, each over its scale.
    """

    time: float
    unknowns: Vector
    inputs: Vector  # of the augmented model, with the present set points
    disturbances: Callable[[Vector], Matrix]  # by time
    lengths: Vector  # the fixed part
    splits: Indices  # elements in each interval
    stages: Indices
    guess: Matrix
    lower: Matrix
    upper: Matrix
    most_moves: Matrix  # into each interval
    scale: Vector
    free_lengths: FreeLengths | None = None
    sampled_at: Indices | None = None  # the intervals at whose ends a sampled limit holds, if not all
    # Added to each limit's excess, by time from now and limit.
    backoff: Callable[[Vector], Matrix] | None = None
    terms_so_far: Vector | None = None
    # Terms on the set points' distance from `centre`, and on their steps.
    centre: Vector | Matrix = field(default_factory=lambda: np.zeros(1))
    cost_gradient: Matrix | None = None
    cost_curvature: Matrix | None = None
    step_curvature: Vector | None = None
    band: Band | None = None
    cost_weight: float = 1.0
    damping: float = 0.0  # towards the guess
    soft_margin: Vector | None = None  # by limit: an excess up to this costs only a little
    cost_scale: float | None = None  # if it is not what the decisions can do to it

    @cached_property
    def is_free(self) -> NDArray[np.bool_]:
        return self.lower < self.upper

    @cached_property
    def intervals(self) -> Indices:
        """Of each element."""
        return np.repeat(np.arange(len(self.splits)), self.splits)

    @cached_property
    def size(self) -> int:
        return int(self.is_free.sum()) + (len(self.free_lengths.spans) if self.free_lengths else 0)

    @cached_property
    def setpoint_jacobian(self) -> Matrix:
        """By interval, set point and decision."""
        jacobian = np.zeros((*self.lower.shape, self.size))
        intervals, names = np.nonzero(self.is_free)
        jacobian[intervals, names, np.arange(len(names))] = self.scale[names]
        return jacobian

    @cached_property
    def length_jacobian(self) -> Matrix:
        """By interval and decision."""
        jacobian = np.zeros((len(self.lengths), self.size))
        if self.free_lengths:
            jacobian[:, -len(self.free_lengths.spans) :] = self.free_lengths.shares * self._span_scale
        return jacobian

    @cached_property
    def element_jacobian(self) -> Matrix:
        """Of each element's start and length, by the decisions."""
        lengths = (self.length_jacobian / self.splits[:, None])[self.intervals]
        return np.stack([np.cumsum(lengths, axis=0) - lengths, lengths], axis=1)

    def setpoints(self, decisions: Vector) -> Matrix:
        chosen = np.where(self.is_free, self.setpoint_jacobian @ decisions, self.lower)
        for bound in (self.lower, self.upper):
            chosen = np.where(np.abs(chosen - bound) < 1e-9 * self.scale, bound, chosen)
        return np.clip(chosen, self.lower, self.upper)

    def interval_lengths(self, decisions: Vector) -> Vector:
        return self.lengths + self.length_jacobian @ decisions

    def elements(self, decisions: Vector) -> tuple[Vector, Vector]:
        """Their starts, counted from now, and their lengths."""
        lengths = (self.interval_lengths(decisions) / self.splits)[self.intervals]
        return np.cumsum(lengths) - lengths, lengths

    def decisions(self, setpoints: Matrix, spans: Vector | None) -> Vector:
        scaled = (setpoints / self.scale)[self.is_free]
        return scaled if spans is None else np.append(scaled, spans / self._span_scale)

    def starting_from(self, setpoints: Matrix) -> Vector:
        return self.decisions(setpoints, self.free_lengths.spans if self.free_lengths else None)

    def region(self, present: Vector) -> LinearConstraints:
        free_lengths = self.free_lengths
        lower = self.decisions(self.lower, free_lengths.lower if free_lengths else None)
        upper = self.decisions(self.upper, free_lengths.upper if free_lengths else None)
        fixed = np.diff(np.where(self.is_free, 0.0, self.lower), axis=0, prepend=present[None]) / self.scale
        steps = np.diff(self.setpoint_jacobian, axis=0, prepend=0.0) / self.scale[:, None]
        is_limited = np.isfinite(self.most_moves) & steps.any(axis=2)
        limit = (self.most_moves / self.scale)[is_limited]
        rows, least, most = steps[is_limited], -limit - fixed[is_limited], limit - fixed[is_limited]
        if free_lengths and free_lengths.total != (0.0, np.inf):
            row, unit = self.length_jacobian.sum(axis=0), self._span_scale.max()
            ends = (np.array(free_lengths.total) - self.lengths.sum()) / unit
            rows = np.vstack([rows, row / unit])
            least, most = np.append(least, ends[0]), np.append(most, ends[1])
        return LinearConstraints(lower, upper, rows, least, most)

    def regularisation(self, setpoints: Matrix, present: Vector) -> tuple[float, Matrix]:
        """The terms on the set points alone, and their gradient."""
        offset, cost, gradient = setpoints - self.centre, 0.0, np.zeros_like(setpoints)
        if self.cost_gradient is not None:
            cost, gradient = float(np.sum(self.cost_gradient * offset)), gradient + self.cost_gradient
        if self.cost_curvature is not None:
            cost += float(np.sum(self.cost_curvature * offset**2)) / 2
            gradient += self.cost_curvature * offset
        if self.step_curvature is not None:
            steps = np.diff(setpoints, axis=0, prepend=present[None])
            cost += float(np.sum(self.step_curvature * steps**2)) / 2
            gradient -= np.diff(self.step_curvature * steps, axis=0, append=0.0)
        return cost, gradient

    @cached_property
    def regularisation_hessian(self) -> Matrix:
        """By the decisions."""
        hessian = np.zeros((self.size, self.size))
        steps = np.diff(self.setpoint_jacobian, axis=0, prepend=0.0)
        for weights, jacobian in (
            (self.cost_curvature, self.setpoint_jacobian),
            (self.step_curvature, steps),
        ):
            if weights is not None:
                hessian += np.tensordot(weights[..., None] * jacobian, jacobian, axes=([0, 1], [0, 1]))
        return hessian

    @cached_property
    def _span_scale(self) -> Vector:
        assert self.free_lengths
        width = self.free_lengths.upper - self.free_lengths.lower
        usual = np.maximum(self.free_lengths.spans, self.free_lengths.spans.mean())
        return np.where((width > 0) & (width < usual), width, usual)
