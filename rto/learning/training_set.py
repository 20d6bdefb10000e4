"""The steady states that the GPs are trained on. Their number is bounded."""

from itertools import pairwise

import numpy as np
from pydantic import Field

from rto.learning.tuning import TUNING
from rto.model.scaling import SetpointSpace
from rto.solve.steady_model import Point
from rto.vectors import Data, Vector

SAME_DISTURBANCES = 0.01  # the share by which disturbances may differ and still count as the same


def same_disturbances(first: Vector, second: Vector, tolerance: float = SAME_DISTURBANCES) -> bool:
    return np.allclose(first, second, rtol=tolerance, atol=0)


class TrainingPoint(Data):
    """The mean of `count` steady states at the same set points, in the plant's units."""

    point: Point
    outputs: Vector
    variance: Vector  # of those
    staleness: Vector  # the variance of what each output's residual has changed by since
    when: float  # the mean of their serial numbers
    count: int = 1

    @property
    def inputs(self) -> Vector:
        return np.concatenate([self.point.setpoints, self.outputs, self.point.conditions[:-1]])

    def is_like(self, other: "TrainingPoint", space: SetpointSpace, tolerance: float) -> bool:
        """Whether the set points are the same, and the disturbances within that share."""
        is_calm = same_disturbances(self.point.conditions[:-1], other.point.conditions[:-1], tolerance)
        return is_calm and not space.differ(self.point.setpoints, other.point.setpoints)

    def deviation(self, other: "TrainingPoint", min_std: Vector) -> float:
        """The largest difference of an output, in standard deviations."""
        std = np.sqrt(self.variance + other.variance + min_std**2)
        return float(np.max(np.abs(self.outputs - other.outputs) / std, initial=0.0))

    def joined(self, later: "TrainingPoint") -> "TrainingPoint":
        count = self.count + later.count
        share = later.count / count
        conditions = self.point.conditions + share * (later.point.conditions - self.point.conditions)
        return TrainingPoint(
            point=later.point.but(conditions=conditions),
            outputs=self.outputs + share * (later.outputs - self.outputs),
            variance=(1 - share) ** 2 * self.variance + share**2 * later.variance,
            staleness=later.staleness,
            when=self.when + share * (later.when - self.when),
            count=count,
        )


class TrainingSet(Data):
    points: list[TrainingPoint] = Field(default_factory=list)  # oldest first
    seen: int = 0  # steady states, the forgotten ones included
    # The squared changes of the outputs beyond their noise, at the latest repeats of a steady state.
    shifts: list[Vector] = Field(default_factory=list)
    # The squared changes that the measured disturbances have made, at the latest steady states.
    disturbance_effects: list[Vector] = Field(default_factory=list)

    @property
    def wander_variance(self) -> Vector | float:
        """The variance by which the plant fails to repeat itself."""
        return _lower_median(self.shifts)

    @property
    def disturbance_variance(self) -> Vector | float:
        """The variance that the measured disturbances add from one steady state to the next."""
        return TUNING.mean_over_median_square * _lower_median(self.disturbance_effects)

    def note_disturbance_effect(self, change: Vector) -> None:
        self.disturbance_effects = [*self.disturbance_effects, change**2][-TUNING.disturbance_window :]

    def drift_rate(self, space: SetpointSpace) -> Vector | float:
        """The steady drift of the outputs from one steady state to the next. A step or a wander has none."""
        rates = [
            (later.outputs - earlier.outputs) / (later.when - earlier.when)
            for earlier, later in pairwise(self.points)
            if later.is_like(earlier, space, SAME_DISTURBANCES)
        ]
        if len(rates) < TUNING.min_drift_samples:
            return 0.0
        low, high = np.quantile(rates, [0.2, 0.8], axis=0)
        return np.asarray(np.abs(np.clip(0.0, low, high)))

    @property
    def ages(self) -> Vector:
        """Of each point, in steady states."""
        gaps = np.minimum(np.diff([each.when for each in self.points]), TUNING.max_age_gap)
        return np.append(np.cumsum(gaps[::-1])[::-1], 0.0)

    def next_point(self, point: Point, outputs: Vector, std: Vector) -> TrainingPoint:
        """A steady state with its serial number, which is not added yet."""
        self.seen += 1
        return TrainingPoint(point=point, outputs=outputs, variance=std**2, staleness=0 * std, when=self.seen)

    def add(self, new: TrainingPoint, space: SetpointSpace, min_std: Vector, capacity: int) -> bool:
        """A repeat is averaged in. Says whether the plant has shifted by itself."""
        has_shifted = False
        if self.points and new.is_like(last := self.points[-1], space, SAME_DISTURBANCES):
            has_shifted = new.deviation(last, min_std) >= TUNING.repeat_stds
            shift = (new.outputs - last.outputs) ** 2 * has_shifted
            self.shifts = [*self.shifts, shift][-TUNING.wander_window :]
            if not has_shifted:
                self.points[-1] = last.joined(new)
                return False
        self.points.append(new)
        if len(self.points) > capacity:
            del self.points[self._least_informative(space)]
        return has_shifted

    def outdate(self, first_new: int, variance: Vector) -> None:
        """The plant has changed before the point `first_new`, by that variance of each output."""
        for each in self.points[:first_new]:
            each.staleness = each.staleness + variance

    def _least_informative(self, space: SetpointSpace) -> int:
        """Gradients show in the steps between neighbours, so a long step is worth keeping for longer."""
        setpoints = np.array([each.point.setpoints for each in self.points]) / space.scale
        steps = np.abs(np.diff(setpoints, axis=0)).max(1)
        longest = np.maximum(np.append(0.0, steps[:-1]), steps) + TUNING.short_step
        return int(np.argmin((longest / self.ages[:-1])[: -TUNING.recent_points]))


def _lower_median(squares: list[Vector]) -> Vector | float:
    """So that one step does not count."""
    return np.sort(squares, axis=0)[(len(squares) - 1) // 2] if squares[1:] else 0.0
