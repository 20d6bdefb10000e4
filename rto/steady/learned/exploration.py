"""Look for a move that is worth making for what it would teach."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rto.errors import SolveError
from rto.steady.learned.planner import MovePlanner, PlannedMove
from rto.steady.learned.surrogate import SurrogatePrediction
from rto.vectors import Matrix, Vector

_NUDGE = 0.03  # of a set point's scale
_WAYS_OUT = 6
_THOROUGH_TRIES = 2


@dataclass(frozen=True)
class Probe:
    end: SurrogatePrediction
    hope: float  # what it gains if the errors are in the plant's favour
    lessons: Vector  # each measurement's share in that


class Explorer:
    """Optimism in the face of doubt, for each error apart, so that every unit explores at its own pace."""

    def __init__(self, planner: MovePlanner, best: PlannedMove, boldness: float, seed: int) -> None:
        self._planner, self._best, self._boldness = planner, best, boldness
        self._stream = np.random.RandomState(seed % 2**32)

    def for_gain(self, bar: float, thorough: bool) -> Probe | None:
        """The most hopeful probe that beats `bar`."""
        planner, best, present = self._planner, self._best, self._planner.present
        stakes = self._boldness * best.stakes
        tangents, found = planner.surrogate.tangents(best.goal), None
        for direction in self._directions(stakes, tangents, thorough) if stakes.any() else ():
            towards = best.goal.inputs + tangents @ (_NUDGE * planner.room.scale * direction)
            plan = planner.curious(best, stakes, towards)
            if plan is None or not planner.room.differ(plan.end.setpoints, present.setpoints):
                continue
            # A limit that the probe leaves behind adds nothing to its hope.
            shared = np.append(1.0, np.where(plan.optimum.multipliers != 0, best.optimum.multipliers, 0.0))
            doubts = planner.surrogate.doubts(present, plan.goal.inputs)[0]
            lessons = self._boldness * np.abs(shared @ best.goal.exposure) * doubts
            hope = float(shared @ (present.economics - plan.goal.economics) + lessons.sum())
            if hope > bar:
                bar, found = hope, Probe(plan.end, hope, lessons)
        return found

    def for_a_way_out(self) -> Probe | None:
        """Where the limits seem to conflict: a probe that may halve the violation."""
        planner, present, request = self._planner, self._planner.present, self._best.request
        surrogate, steady = planner.surrogate, planner.surrogate.steady
        violations = np.maximum(steady.violations(present.economics[1:]), 0)
        before = float(np.sum(violations / steady.scales.limits))
        bar, found = before / 2, None
        for size in np.repeat([1, 0.3], _WAYS_OUT):
            corner = np.where(
                self._stream.uniform(size=len(request.lower)) < 0.5, request.lower, request.upper
            )
            target = present.setpoints + size * self._stream.uniform(0.5, 1, len(corner)) * (
                corner - present.setpoints
            )
            try:
                end = surrogate.forecast(present.point.but(setpoints=planner.writable(target)))
            except SolveError:
                continue
            doubts = np.abs(end.exposure[1:]) * surrogate.doubts(present, end.inputs)[0]
            luck = np.where(violations > 0, 2 * self._boldness, -1.0) * doubts.sum(1)
            after = np.maximum(steady.violations(end.economics[1:]) - luck, 0) / steady.scales.limits
            if before - after.sum() > bar:
                bar = before - float(after.sum())
                found = Probe(end, bar, violations / steady.scales.limits @ doubts)
        return found

    def _directions(self, stakes: Vector, tangents: Matrix, thorough: bool) -> Iterator[Vector]:
        """Random ones and their opposites. A set point leaves a bound only if the push on it is in doubt."""
        planner, best = self._planner, self._best
        covariance = planner.surrogate.lesson.posterior.slope_covariance(best.goal.inputs)
        doubt = stakes @ np.sqrt(np.maximum((tangents * (covariance @ tangents)).sum(1), 0))
        push, movable = best.optimum.bound_multipliers, best.request.upper > best.request.lower
        promise = (doubt - np.abs(push)) * planner.room.scale * movable * (push != 0)
        inward = -np.sign(push) * (promise > 0)
        for _ in range(_THOROUGH_TRIES if thorough else 1):
            free, released = self._stream.normal(size=len(push)), self._stream.uniform(size=len(push)) < 0.5
            yield np.where(push == 0, free * movable, inward * released)
            yield np.where(push == 0, -free * movable, inward * ~released)
        for index in np.argsort(-promise, kind="stable")[: 2 if thorough else 0]:
            if promise[index] > 0:
                yield inward * (np.arange(len(push)) == index)
