"""What an MPC plan starts from, and what comes of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rto.errors import listed
from rto.model.scaling import SetpointSpace
from rto.online.mpc.grid import MpcGrid
from rto.online.mpc.problem import MpcProblem
from rto.online.mpc.solver import Rollout, SolvedPlan
from rto.vectors import Data, Matrix, Packed, Vector

_ELEMENTS = 16  # the fewest over a whole horizon
_SPLITS_OF_A_STAGE = 3
BROKEN = 1e-4  # of what the set points can do to a limit
_FIRST_DAMPING, _MOST_DAMPING = 0.1, 10.0
_GROWTH, _DECAY = 3.0, 0.95
_REVERSAL = 0.5  # of the correction before
_NOTABLE = 5e-3  # of a set point's scale


class InputTrajectory(Data):
    """A plan as the plant is to get it: set points that are held from one knot to the next."""

    knots: Packed  # (pieces + 1,), in seconds on the model's clock
    setpoints: Packed  # (pieces, set points)
    visits: list[int]  # each piece's stage, counted on through all cycles

    def piece(self, time: float) -> int | None:
        """The one in force, or None once the trajectory is over."""
        index = max(int(np.searchsorted(self.knots, time, side="right")) - 1, 0)
        return index if index < len(self.setpoints) else None

    def through(self, knots: Vector) -> Matrix:
        """The set points at the middle of those intervals. The last ones stand for good."""
        pieces = np.searchsorted(self.knots, (knots[:-1] + knots[1:]) / 2, side="right") - 1
        return self.setpoints[np.clip(pieces, 0, len(self.setpoints) - 1)]


@dataclass(frozen=True)
class MpcInput:
    """The plant as it is estimated to be. Times are seconds on the model's clock, and units the file's."""

    time: float
    unknowns: Vector  # the states, then the algebraics
    inputs: Vector  # of the augmented model
    setpoints: Vector  # as the plant has them
    disturbances: Callable[[Vector], Matrix]  # as expected: from (k,) times to (k, disturbances)
    backoff: Vector  # for each limit of the criteria, in its own unit
    room: SetpointSpace  # its max_move is that of a write now
    most_moves: Callable[[Vector], Matrix]  # from (k,) intervals' lengths to (k, set points)

    def problem(self, grid: MpcGrid, guess: Matrix, span: float, stage_count: int = 1) -> MpcProblem:
        """`span` is the length of a whole horizon."""
        lengths, room = grid.lengths, self.room
        fewest = _SPLITS_OF_A_STAGE if grid.free_lengths and stage_count > 1 else 1
        is_free = np.isnan(grid.holds) | (room.lower == room.upper)
        lower, upper = (np.where(is_free, side, room.clip(grid.holds)) for side in (room.lower, room.upper))
        return MpcProblem(
            time=self.time,
            unknowns=self.unknowns,
            inputs=self.inputs,
            disturbances=self.disturbances,
            lengths=grid.fixed,
            splits=np.ceil(_ELEMENTS * lengths / span - 1e-6).clip(fewest, _ELEMENTS).astype(int),
            stages=grid.visits % stage_count,
            guess=np.clip(guess, lower, upper),
            lower=lower,
            upper=upper,
            most_moves=np.vstack([room.max_move, self.most_moves(lengths[:-1])]),
            scale=room.scale,
            free_lengths=grid.free_lengths,
            backoff=lambda times: ramped(times, grid) * self.backoff,
        )


def ramped(times: Vector, grid: MpcGrid) -> Matrix:
    """The share of a back-off that is asked for. To ask all of it at once would only jerk the set points."""
    return np.minimum(times / max(float(np.median(grid.lengths)), 1e-300), 1.0)[:, None]


class LimitPrediction(NamedTuple):
    """How a limit fares along a plan."""

    margin: float
    is_broken: bool
    is_binding: bool
    multiplier: float


@dataclass(frozen=True)
class MpcSolution:
    """A plan, and what the model expects of it. `outputs` are the measured variables as each piece ends."""

    trajectory: InputTrajectory
    outputs: Matrix  # (pieces, measurements)
    objective: float  # over the whole plan
    limits: dict[str, LimitPrediction]
    correction: Vector  # of the first piece against the guess, as shares of the set points' scales

    @classmethod
    def of(cls, planned: SolvedPlan, grid: MpcGrid, least_step: float) -> "MpcSolution":
        """A step below that share of a set point's scale is not worth a write."""
        rollout, problem, solver = planned.rollout, planned.rollout.problem, planned.rollout.solver
        knots = problem.time + np.append(0.0, np.cumsum(problem.interval_lengths(rollout.decisions)))
        setpoints = _writable(rollout, least_step)
        trajectory = InputTrajectory(knots=knots, setpoints=setpoints, visits=grid.visits.tolist())
        limits: dict[str, LimitPrediction] = {}
        for limit, worst, size, multiplier in zip(solver.criteria.limits, *planned.by_limit(), strict=True):
            if np.isfinite(worst) and (limit.name not in limits or -worst < limits[limit.name].margin):
                is_broken = bool(worst > BROKEN * size)
                is_binding = bool(multiplier > 0 or worst > -3 * BROKEN * size)
                limits[limit.name] = LimitPrediction(-float(worst), is_broken, is_binding, float(multiplier))
        outputs = rollout.watched[np.cumsum(problem.splits) - 1, -1, solver.outputs]
        correction = (rollout.setpoints[0] - problem.guess[0]) / problem.scale
        return cls(trajectory, outputs, solver.criteria.sense * float(rollout.overall[0]), limits, correction)

    @property
    def remark(self) -> str:
        """On the limits, to follow a sentence."""
        if broken := [name for name, limit in self.limits.items() if limit.is_broken]:
            return f" It cannot keep {listed(broken)} throughout, and comes as near as it can."
        binding = [name for name, limit in self.limits.items() if limit.multiplier > 0]
        return f" Held back by {listed(binding)}." if binding else ""


def _writable(rollout: Rollout, least_step: float) -> Matrix:
    """Its set points without the steps that are too small, and with none a hair beyond its move limit."""
    problem, found = rollout.problem, rollout.setpoints.copy()
    present = problem.inputs[rollout.solver.augmented.setpoints]
    tables = (rollout.setpoints, problem.lower, problem.upper, problem.most_moves)
    for name, (now, least) in enumerate(zip(present.tolist(), least_step * problem.scale, strict=True)):
        wanted, lower, upper, reach = (table[:, name].tolist() for table in tables)
        onwards = zip([*wanted[1:], now], [*reach[1:], math.inf], strict=True)
        for index, (following, then) in enumerate(onwards):
            step = wanted[index] - now
            may_stay = lower[index] <= now <= upper[index] and abs(following - now) <= then
            if not (may_stay and abs(step) < least):
                is_reached = abs(step) <= reach[index]
                is_held = lower[index] == upper[index] and abs(step) > 1.001 * reach[index]
                now = wanted[index] if is_reached or is_held else now + math.copysign(reach[index], step)
            found[index, name] = now
    return found


class Damping(Data):
    """It calms a loop that overcorrects, as when the plant's gain is well above the model's.

    A plan pays for differing from the last by `weight` times its cost's own curvature. The weight is zero
    until one plan undoes what the last one changed, and it fades again. It moves no point where plans agree.
    """

    weight: float = 0.0
    correction: Vector | None = None

    def after(self, correction: Vector) -> "Damping":
        """`correction` is how far the first piece is from what the plan before had for it, in scales."""
        last, weight = self.correction, _DECAY * self.weight
        if last is not None and last @ last > _NOTABLE**2 and correction @ last < -_REVERSAL * (last @ last):
            weight = min(max(_GROWTH * self.weight, _FIRST_DAMPING), _MOST_DAMPING)
        return Damping(weight=weight, correction=correction)
