"""The steady states that are remembered. There is a fixed number of them at most."""

from itertools import pairwise

import numpy as np
from pydantic import Field

from rto.model.scaling import SetpointSpace
from rto.solve.steady_model import Point
from rto.vectors import Data, Vector

SAME_DISTURBANCES = 0.01  # the share by which they may differ and still count as the same
REPEATS_WITHIN = 3.0  # standard deviations
_SHIFTS, _SWAYS = 5, 15
_SQUARES_MEAN = 2.2  # of a normal variable, over their median
_LEAST_RATES = 4
_RECENT = 10  # visits that are always kept
_SHORT_STEP = 1e-3  # of a set point's scale
_LONGEST_GAP = 40


class TrainingPoint(Data):
    """The mean of `count` steady states at the same set points."""

    point: Point
    outputs: Vector
    variance: Vector
    staleness: Vector  # the variance of what each output's error has changed by since
    when: float  # the mean of their serial numbers
    count: int = 1

    @property
    def inputs(self) -> Vector:
        return np.concatenate([self.point.setpoints, self.outputs, self.point.conditions[:-1]])

    def is_like(self, other: "TrainingPoint", space: SetpointSpace, tolerance: float) -> bool:
        """Whether the set points are the same, and the disturbances within that share."""
        mine, theirs = self.point, other.point
        return not space.differ(mine.setpoints, theirs.setpoints) and np.allclose(
            mine.conditions[:-1], theirs.conditions[:-1], rtol=tolerance, atol=0
        )

    def deviation(self, other: "TrainingPoint", least_std: Vector) -> float:
        """The largest difference of an output, in standard deviations."""
        std = np.sqrt(self.variance + other.variance + least_std**2)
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
    visits: list[TrainingPoint] = Field(default_factory=list)
    seen: int = 0  # steady states, the forgotten ones included
    # The squared changes of the outputs beyond their noise, at the latest repeats of a steady state.
    shifts: list[Vector] = Field(default_factory=list)
    # The squared changes that the measured disturbances have made, at the latest steady states.
    sways: list[Vector] = Field(default_factory=list)

    @property
    def wander(self) -> Vector | float:
        """The variance by which the plant fails to repeat itself."""
        return _usual(self.shifts)

    @property
    def sway(self) -> Vector | float:
        """The variance that the measured disturbances add from one steady state to the next."""
        return _SQUARES_MEAN * _usual(self.sways)

    def note_sway(self, change: Vector) -> None:
        self.sways = [*self.sways[-_SWAYS:], change**2]

    def creep(self, space: SetpointSpace) -> Vector | float:
        """The steady drift of the outputs from one steady state to the next. A step or a wander has none."""
        rates = [
            (later.outputs - earlier.outputs) / (later.when - earlier.when)
            for earlier, later in pairwise(self.visits)
            if later.is_like(earlier, space, SAME_DISTURBANCES)
        ]
        if len(rates) < _LEAST_RATES:
            return 0.0
        low, high = np.quantile(rates, [0.2, 0.8], axis=0)
        creep: Vector = np.abs(np.clip(0.0, low, high))
        return creep

    @property
    def ages(self) -> Vector:
        """In steady states. Beyond some length, one gap is as good as another."""
        gaps = np.minimum(np.diff([visit.when for visit in self.visits]), _LONGEST_GAP)
        return np.append(np.cumsum(gaps[::-1])[::-1], 0.0)

    def add(self, visit: TrainingPoint, space: SetpointSpace, least_std: Vector, capacity: int) -> bool:
        """A repeat is averaged in. Says whether the plant has shifted by itself."""
        has_shifted = False
        if self.visits and visit.is_like(last := self.visits[-1], space, SAME_DISTURBANCES):
            has_shifted = visit.deviation(last, least_std) >= REPEATS_WITHIN
            self.shifts = [*self.shifts[-_SHIFTS:], (visit.outputs - last.outputs) ** 2 * has_shifted]
            if not has_shifted:
                self.visits[-1] = last.joined(visit)
                return False
        self.visits.append(visit)
        if len(self.visits) > capacity:
            del self.visits[self._least_telling(space)]
        return has_shifted

    def outdate(self, first_new: int, variance: Vector) -> None:
        for index, visit in enumerate(self.visits[:first_new]):
            self.visits[index] = visit.model_copy(update={"staleness": visit.staleness + variance})

    def _least_telling(self, space: SetpointSpace) -> int:
        """Slopes show in the steps between neighbours, so a long step is worth keeping for longer."""
        places = np.array([visit.point.setpoints for visit in self.visits]) / space.scale
        steps = np.abs(np.diff(places, axis=0)).max(1)
        longest = np.maximum(np.append(0.0, steps[:-1]), steps) + _SHORT_STEP
        return int(np.argmin((longest / self.ages[:-1])[:-_RECENT]))


def _usual(squares: list[Vector]) -> Vector | float:
    """The lower median, so that one step does not count."""
    return np.sort(squares, axis=0)[(len(squares) - 1) // 2] if squares[1:] else 0.0
