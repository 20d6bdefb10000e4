"""Look for a probe: a move that is worth making for the information that it would give."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rto.errors import SolveError
from rto.learning.tuning import TUNING
from rto.steady.learned.planner import MovePlanner, PlannedMove
from rto.steady.learned.surrogate import SurrogatePrediction
from rto.vectors import Matrix, Vector


@dataclass(frozen=True)
class Probe:
    end: SurrogatePrediction
    optimistic_gain: float  # if the residuals turn out in the plant's favour
    by_measurement: Vector  # each residual's part in that


class Explorer:
    """Optimism in the face of uncertainty, for each residual apart, so each unit explores at its own pace.

    `optimism` is how many standard deviations in the plant's favour each residual is taken to be.
    """

    def __init__(self, planner: MovePlanner, best: PlannedMove, optimism: float, seed: int) -> None:
        self._planner, self._best, self._optimism = planner, best, optimism
        self._stream = np.random.RandomState(seed % 2**32)

    def for_gain(self, least_gain: float, thorough: bool) -> Probe | None:
        """The probe with the largest optimistic gain, if that beats `least_gain`."""
        planner, best, present = self._planner, self._best, self._planner.present
        bonus = self._optimism * best.sensitivity
        jacobian, found = planner.surrogate.input_jacobian(best.goal), None
        for direction in self._directions(bonus, jacobian, thorough) if bonus.any() else ():
            towards = best.goal.inputs + jacobian @ (TUNING.probe_offset * planner.room.scale * direction)
            plan = planner.optimistic(best, bonus, towards)
            if plan is None or not planner.room.differ(plan.end.setpoints, present.setpoints):
                continue
            # A limit that the probe leaves behind adds nothing to its gain.
            weights = np.append(1.0, np.where(plan.optimum.multipliers != 0, best.optimum.multipliers, 0.0))
            std = planner.surrogate.change_std(present, plan.goal)
            parts = self._optimism * np.abs(weights @ best.goal.sensitivity) * std
            gain = float(weights @ (present.economics - plan.goal.economics) + parts.sum())
            if gain > least_gain:
                least_gain, found = gain, Probe(plan.end, gain, parts)
        return found

    def for_feasibility(self) -> Probe | None:
        """Where the limits seem to conflict: a probe that may halve the violation."""
        planner, present, box = self._planner, self._planner.present, self._best.request
        steady, here, uniform = planner.steady, present.setpoints, self._stream.uniform
        violations = np.maximum(steady.violations(present.economics[1:]), 0) / steady.scales.limits
        before = float(violations.sum())
        least_fall, found = before / 2, None
        for size in np.repeat([1, 0.3], TUNING.feasibility_probes):
            corner = np.where(uniform(size=len(here)) < 0.5, box.lower, box.upper)
            target = planner.writable(here + size * uniform(0.5, 1, len(here)) * (corner - here))
            try:
                end = planner.surrogate.predict(present.point.but(setpoints=target))
            except SolveError:
                continue
            std = np.abs(end.sensitivity[1:]) * planner.surrogate.change_std(present, end)
            # Optimistic about the broken limits, and pessimistic about the others.
            shift = np.where(violations > 0, 2 * self._optimism, -1.0) * std.sum(1)
            after = np.maximum(steady.violations(end.economics[1:]) - shift, 0) / steady.scales.limits
            if (fall := before - float(after.sum())) > least_fall:
                least_fall, found = fall, Probe(end, fall, violations @ std)
        return found

    def _directions(self, bonus: Vector, jacobian: Matrix, thorough: bool) -> Iterator[Vector]:
        """Random ones and their opposites. A set point leaves a bound only if its multiplier may be 0."""
        planner, best = self._planner, self._best
        covariance = planner.surrogate.gp.posterior.gradient_covariance(best.goal.inputs)
        std = bonus @ np.sqrt(np.maximum((jacobian * (covariance @ jacobian)).sum(1), 0))
        push, movable = best.optimum.bound_multipliers, best.request.upper > best.request.lower
        potential = (std - np.abs(push)) * planner.room.scale * movable * (push != 0)
        inward = -np.sign(push) * (potential > 0)
        for _ in range(TUNING.probe_directions if thorough else 1):
            free, released = self._stream.normal(size=len(push)), self._stream.uniform(size=len(push)) < 0.5
            yield np.where(push == 0, free * movable, inward * released)
            yield np.where(push == 0, -free * movable, inward * ~released)
        for index in np.argsort(-potential, kind="stable")[: 2 if thorough else 0]:
            if potential[index] > 0:
                yield inward * (np.arange(len(push)) == index)
