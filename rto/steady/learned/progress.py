"""How the search is going: when to call it converged, and how to rest cheaply."""

from dataclasses import replace
from typing import Literal

import numpy as np

from rto.learning.training_set import SAME_DISTURBANCES, TrainingPoint
from rto.model.scaling import SetpointSpace
from rto.solve.steady_model import SteadyModel
from rto.steady.learned.choice import MoveChoice
from rto.steady.learned.surrogate import SurrogatePrediction
from rto.steady.method import Observation, Proposal
from rto.vectors import Data, Matrix, Vector

_CONFIRMATIONS = 3  # decisions in a row that find no move, on a noisy plant
_FIRST_RADIUS = 0.25  # of a set point's scale
_RADIUS_GROWTH = 1.5  # times the distance to the furthest steady state that is remembered
_SHORTEST_LEASH = 0.2
_SPARE_MOVES = 6
_ALARMING = 4.0  # standard deviations
_SHORTEST_REST, _LONGEST_REST = 4, 64  # steady states
_STILL_CONDITIONS = 1e-3


class SearchProgress(Data):
    decisions: int = 0
    quiet: int = 0  # decisions without a move, since the last large one
    waited: int = 0  # decisions that put a small move off, since the last move
    has_converged: bool = False
    record: float | None = None  # the lowest cost so far within the limits
    best: Vector | None = None  # the set points that gave it
    leash: float | None = None  # how far from those a move may go, as a share of the scales
    fruitless: int = 0  # moves since the record
    disturbances: Vector | None = None  # under which all that holds

    @property
    def strictness(self) -> float:
        return 2.0 if self.has_converged else 1.0

    def impatience(self, width: int) -> float:
        """A factor on the least gain, which ends a hunt such as that around a corner of the plant."""
        return 2.0 ** min(max(self.fruitless - width - _SPARE_MOVES, 0), 40)

    def trust_region(self, places: Matrix, here: Vector, space: SetpointSpace) -> tuple[Vector, Vector]:
        """It grows with the ground that has been covered. After harm, it closes in on the best point."""
        far = np.abs(places - here).max(0)
        reach = np.maximum(np.maximum(_FIRST_RADIUS * space.scale, _RADIUS_GROWTH * far), space.min_move)
        lower, upper = here - reach, here + reach
        if self.leash is not None and self.best is not None:
            reach = np.maximum(self.leash * space.scale, space.min_move)
            lower = np.maximum(lower, np.minimum(self.best - reach, here))
            upper = np.minimum(upper, np.maximum(self.best + reach, here))
        return lower, upper

    def forget_record(self) -> None:
        """A plant that shifts by itself has to be followed, and that is no hunt."""
        self.record, self.fruitless, self.best, self.leash = None, 0, None, None

    def arrive(
        self, present: SurrogatePrediction, steady: SteadyModel, least_gain: float, has_changed: bool
    ) -> None:
        disturbances = present.point.conditions[:-1]
        self.decisions += 1
        if (
            has_changed
            or self.disturbances is None
            or not np.allclose(disturbances, self.disturbances, SAME_DISTURBANCES, 0)
        ):
            self.disturbances, self.has_converged, self.quiet = disturbances, False, 0
            self.forget_record()
        cost, violations = float(present.economics[0]), steady.violations(present.economics[1:])
        distance = 0.0 if self.best is None else steady.space.distance(self.best, present.setpoints)
        is_within = (violations < 1e-3 * steady.scales.limits).all()
        if is_within and (self.record is None or cost < self.record - least_gain):
            self.record, self.fruitless, self.best = cost, 0, present.setpoints
            self.leash = self.leash and max(self.leash, 2 * distance)
        elif (
            self.record is not None and cost > self.record + 3 * present.std[0] and distance > _SHORTEST_LEASH
        ):
            self.leash = max(distance / 2, _SHORTEST_LEASH)

    def after(self, choice: MoveChoice, is_closed_loop: bool) -> Proposal:
        """The choice's proposal. Waiting costs no move, so in noise a first verdict is checked."""
        proposal = choice.proposal
        if proposal.setpoints is not None:
            self.fruitless, self.waited = self.fruitless + is_closed_loop, 0
            if choice.is_large or not self.has_converged:
                self.has_converged, self.quiet = False, 0
            return proposal
        self.quiet, self.waited = self.quiet + 1, self.waited + 1
        self.has_converged |= self.quiet >= _CONFIRMATIONS or not choice.is_blurred
        if self.has_converged:
            return proposal
        return replace(
            proposal, status="searching", reason=f"{proposal.reason} Another steady state will check that."
        )


class Rest(Data):
    """While the plant repeats itself, its steady states are only averaged, and the verdict stands."""

    reason: str
    status: Literal["converged", "infeasible"]
    multipliers: dict[str, float] | None
    bounds: str
    may_probe: bool
    length: int
    pending: TrainingPoint | None = None

    @classmethod
    def of(cls, proposal: Proposal, observation: Observation, quiet: int) -> "Rest":
        return cls(
            reason=proposal.reason,
            status="infeasible" if proposal.status == "infeasible" else "converged",
            multipliers=proposal.multipliers,
            bounds=_bounds(observation),
            may_probe=observation.may_probe,
            length=int(np.clip(2 ** min(quiet, 10), _SHORTEST_REST, _LONGEST_REST)),
        )

    @property
    def proposal(self) -> Proposal:
        return Proposal(self.reason, status=self.status, multipliers=self.multipliers)

    def takes(
        self,
        visit: TrainingPoint,
        last: TrainingPoint,
        observation: Observation,
        space: SetpointSpace,
        least_std: Vector,
    ) -> bool:
        mean = visit if self.pending is None else self.pending.joined(visit)
        is_same = (
            mean.count < self.length
            and (self.bounds, self.may_probe) == (_bounds(observation), observation.may_probe)
            and visit.is_like(last, space, _STILL_CONDITIONS)
            and max(visit.deviation(last, least_std), mean.deviation(last, least_std)) < _ALARMING
        )
        if is_same:
            self.pending = mean
        return is_same


def _bounds(observation: Observation) -> str:
    return repr(
        [None if bound is None else bound.tolist() for bound in (observation.lower, observation.upper)]
    )
