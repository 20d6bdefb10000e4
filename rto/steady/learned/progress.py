"""How the search is going: when to call it converged, and how to rest cheaply."""

from dataclasses import replace
from typing import Literal

import numpy as np

from rto.learning.training_set import TrainingPoint, same_disturbances
from rto.learning.tuning import TUNING
from rto.model.scaling import SetpointSpace
from rto.solve.steady_model import SteadyModel
from rto.steady.learned.choice import MoveChoice
from rto.steady.learned.surrogate import SurrogatePrediction
from rto.steady.method import Observation, Proposal
from rto.vectors import Data, Vector


class SearchProgress(Data):
    decisions: int = 0
    quiet: int = 0  # decisions without a move, since the last large one
    waited: int = 0  # decisions that put a small move off, since the last move
    has_converged: bool = False
    best_cost: float | None = None  # the lowest cost so far within the limits
    best: Vector | None = None  # the set points that gave it
    radius: float | None = None  # of a trust region about those, as a share of the scales
    stalled_moves: int = 0  # moves since that cost
    disturbances: Vector | None = None  # under which all that holds

    def stall_factor(self, inputs: int) -> float:
        """A factor on the least gain, which ends a hunt such as that around a corner of the plant."""
        return 2.0 ** min(max(self.stalled_moves - inputs - TUNING.spare_moves, 0), 40)

    def trust_region(
        self, points: list[TrainingPoint], here: Vector, space: SetpointSpace
    ) -> tuple[Vector, Vector]:
        """It grows with the ground that has been covered. After harm, it closes in on the best point."""
        covered = np.abs([each.point.setpoints - here for each in points]).max(0)
        radius = np.maximum(TUNING.initial_radius * space.scale, TUNING.radius_growth * covered)
        radius = np.maximum(radius, space.min_move)
        lower, upper = here - radius, here + radius
        if self.radius is not None and self.best is not None:
            radius = np.maximum(self.radius * space.scale, space.min_move)
            lower = np.maximum(lower, np.minimum(self.best - radius, here))
            upper = np.minimum(upper, np.maximum(self.best + radius, here))
        return lower, upper

    def forget_best(self) -> None:
        """A plant that shifts by itself has to be followed, and that is no hunt."""
        self.best_cost, self.stalled_moves, self.best, self.radius = None, 0, None, None

    def update(
        self, present: SurrogatePrediction, steady: SteadyModel, least_gain: float, has_changed: bool
    ) -> None:
        disturbances = present.point.conditions[:-1]
        self.decisions += 1
        if has_changed or self.disturbances is None or not same_disturbances(disturbances, self.disturbances):
            self.disturbances, self.has_converged, self.quiet = disturbances, False, 0
            self.forget_best()
        cost, violations = float(present.economics[0]), steady.violations(present.economics[1:])
        distance = 0.0 if self.best is None else steady.space.distance(self.best, present.setpoints)
        is_far = distance > TUNING.min_radius_about_best
        is_within = (violations < 1e-3 * steady.scales.limits).all()
        if is_within and (self.best_cost is None or cost < self.best_cost - least_gain):
            self.best_cost, self.stalled_moves, self.best = cost, 0, present.setpoints
            self.radius = self.radius and max(self.radius, 2 * distance)
        elif self.best_cost is not None and cost > self.best_cost + 3 * present.std[0] and is_far:
            self.radius = max(distance / 2, TUNING.min_radius_about_best)

    def after(self, choice: MoveChoice, is_closed_loop: bool) -> Proposal:
        """The choice's proposal. Waiting costs no move, so in noise a small move or a hold is checked."""
        proposal = choice.proposal
        if choice.can_wait and is_closed_loop and self.waited < TUNING.max_waits:
            self.waited += 1
            reason = "The gain is small against the noise, so the move waits for another steady state."
            return Proposal(reason, multipliers=proposal.multipliers)
        if proposal.setpoints is not None:
            self.stalled_moves, self.waited = self.stalled_moves + is_closed_loop, 0
            if choice.is_large or not self.has_converged:
                self.has_converged, self.quiet = False, 0
            return proposal
        self.quiet, self.waited = self.quiet + 1, self.waited + 1
        self.has_converged |= self.quiet >= TUNING.confirmations or not choice.is_noisy
        if self.has_converged:
            return proposal
        reason = f"{proposal.reason} Another steady state will check that."
        return replace(proposal, status="searching", reason=reason)


class Rest(Data):
    """While the plant repeats itself, its steady states are only averaged, and the verdict stands."""

    reason: str
    status: Literal["converged", "infeasible"]
    multipliers: dict[str, float] | None
    bounds: str  # those in force, which like the mode must not change
    may_probe: bool
    length: int  # in steady states
    pending: TrainingPoint | None = None  # their mean so far

    @classmethod
    def of(cls, proposal: Proposal, observation: Observation, quiet: int) -> "Rest":
        return cls(
            reason=proposal.reason,
            status="infeasible" if proposal.status == "infeasible" else "converged",
            multipliers=proposal.multipliers,
            bounds=_bounds(observation),
            may_probe=observation.may_probe,
            length=int(np.clip(2 ** min(quiet, 10), TUNING.min_rest, TUNING.max_rest)),
        )

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.reason, status=self.status, multipliers=self.multipliers)

    def absorbs(
        self, new: TrainingPoint, last: TrainingPoint, now: Observation, space: SetpointSpace, min_std: Vector
    ) -> bool:
        """Average in the `new` steady state, unless it ends the rest."""
        mean = new if self.pending is None else self.pending.joined(new)
        is_same = (
            mean.count < self.length
            and (self.bounds, self.may_probe) == (_bounds(now), now.may_probe)
            and new.is_like(last, space, TUNING.wake_disturbance)
            and max(new.deviation(last, min_std), mean.deviation(last, min_std)) < TUNING.wake_stds
        )
        if is_same:
            self.pending = mean
        return is_same


def _bounds(now: Observation) -> str:
    return repr([None if bound is None else bound.tolist() for bound in (now.lower, now.upper)])
