"""Take the plant to a steady target by a given time, at the least loss or as soon as it can be done."""

from dataclasses import dataclass, replace

import numpy as np

from rto.model.scaling import Scaling
from rto.online.mpc.grid import MpcGrid
from rto.online.mpc.interface import InputTrajectory, MpcInput, MpcSolution, ramped
from rto.online.mpc.problem import Band, MpcProblem
from rto.online.mpc.solver import MpcSolver
from rto.solve.deadline import Deadline
from rto.vectors import Matrix, Vector

LEAST_STEP = 0.01  # of a set point's scale
_TAIL = np.array([0.25, 0.75])  # of the length: how long the target is held within a plan
# As shares of the cost's scale, for a whole scale of a set point: its distance from the target, and a step.
_TRACKING, _MOVE_SUPPRESSION = 2.0, 0.5
_SOFT_MARGIN = 1e-3  # of a limit's scale, besides its back-off
_FIRST_PENALTY, _LAST_PENALTY = 1e-4, 3.0  # of being outside the band


@dataclass(frozen=True)
class TransitionTarget:
    """Where a transition ends, and when. `at_rest` holds the outputs and the limits' excesses there."""

    target: Vector
    is_imposed: bool  # by the steady layer, which answers for its limits
    ends: float
    at_rest: Vector
    modifier: Vector | None
    trust_radius: float  # how far past the ends of the way the set points may go, in their scales
    origin: Vector
    damping: float
    widths: Vector  # of the band in which each output counts as having arrived


@dataclass
class TransitionMpc:
    """The target is held through a tail, so that what a shortcut costs later is counted.

    The least time is found as the least time outside a band, with a penalty that rises steeply in time.
    So it is exact to one interval.
    """

    solver: MpcSolver
    lengths: Vector  # of a whole transition's intervals, in seconds
    scales: Scaling
    is_timed: bool  # it minimises the time, and not the loss

    @property
    def length(self) -> float:
        return float(self.lengths.sum())

    def plan(
        self,
        goal: TransitionTarget,
        last: InputTrajectory | None,
        now: MpcInput,
        sample: float,
        deadline: Deadline,
    ) -> MpcSolution:
        """Raises SolveError."""
        whole = MpcGrid.of_one_stage(self.lengths, np.full((len(self.lengths), len(goal.target)), np.nan))
        way = whole.after(now.time - (goal.ends - self.length), sample / 2)
        reach = now.room.max_move + now.most_moves(way.fixed).sum(axis=0)
        target = np.clip(goal.target, now.setpoints - reach, now.setpoints + reach)
        holds = np.vstack([way.holds, [target] * len(_TAIL)])
        grid = MpcGrid.of_one_stage(np.append(way.fixed, _TAIL * self.length), holds)
        knots = now.time + grid.knots
        guess = target if last is None else last.through(knots) + (target - last.setpoints[-1])
        # A target that the estimate puts on or past a limit must not make the whole way infeasible.
        margin_at_rest = -goal.at_rest[len(goal.widths) :]
        margin_on_the_way = margin_at_rest if goal.is_imposed else np.maximum(margin_at_rest, 0.0)

        def backoff(times: Vector) -> Matrix:
            margin = np.where(times[:, None] > way.knots[-1] * (1 + 1e-9), margin_at_rest, margin_on_the_way)
            return np.asarray(np.minimum(ramped(times, grid) * now.backoff, margin))

        problem = replace(
            self._with_costs(now.problem(grid, guess, self.length), goal, target),
            # The target suits the disturbances at the end of the way, so the tail keeps those.
            disturbances=lambda times: now.disturbances(np.minimum(times, max(goal.ends, now.time))),
            backoff=backoff,
            damping=goal.damping,
            # A target lies on its limits, where a stiff penalty would make much of little.
            # A plan without a trust region would take the soft margin for a gain.
            soft_margin=2 * now.backoff * (goal.trust_radius < np.inf) + _SOFT_MARGIN * self.scales.limits,
        )
        problem.splits[-len(_TAIL) :] = 2
        solution = MpcSolution.of(self.solver.solve(problem, deadline), grid, LEAST_STEP)
        return _up_to_the_target(solution, target, now)

    def _with_costs(self, problem: MpcProblem, goal: TransitionTarget, target: Vector) -> MpcProblem:
        shares, augmented = problem.lengths[:, None] / self.length, self.solver.augmented
        problem = replace(problem, centre=target)
        if self.is_timed:

            def penalties(times: Vector) -> Vector:
                share = np.minimum((times + problem.time - goal.ends) / self.length + 1, 1.0)
                return _FIRST_PENALTY * (_LAST_PENALTY / _FIRST_PENALTY) ** share

            band = Band(goal.at_rest[: len(goal.widths)], goal.widths, penalties)
            tracking = np.broadcast_to(1e-3 * shares / problem.scale**2, problem.lower.shape)
            return replace(problem, cost_curvature=tracking, band=band, cost_weight=0.0, cost_scale=1.0)
        # The cost adds up over the file's unit of time, and this makes a mean of it.
        weight = augmented.model.time_unit / self.length
        gradient = None if goal.modifier is None else shares * goal.modifier
        problem = replace(problem, cost_gradient=gradient, cost_weight=weight)
        if goal.trust_radius == np.inf:
            return problem
        # A wrong model finds gains in wide detours, so a short way gets little room for them.
        ends = np.array([goal.origin, target, problem.inputs[augmented.setpoints]])
        radius, curvature = goal.trust_radius * problem.scale, self.scales.cost / problem.scale**2
        box = ends.min(axis=0) - radius, ends.max(axis=0) + radius
        return replace(
            problem,
            lower=np.where(problem.is_free, np.clip(box[0], problem.lower, problem.upper), problem.lower),
            upper=np.where(problem.is_free, np.clip(box[1], problem.lower, problem.upper), problem.upper),
            cost_curvature=_TRACKING * shares * curvature,
            step_curvature=_MOVE_SUPPRESSION * curvature / len(self.lengths),
        )


def _up_to_the_target(solution: MpcSolution, target: Vector, mpc_input: MpcInput) -> MpcSolution:
    """The plan ends with one piece, the target, which takes the place of any last ones that are near it."""
    trajectory, room = solution.trajectory, mpc_input.room
    pieces: Matrix = np.vstack([mpc_input.setpoints, trajectory.setpoints])
    count = len(trajectory.setpoints) - len(_TAIL)
    reach = np.vstack([room.max_move, mpc_input.most_moves(np.diff(trajectory.knots))])
    while count and room.distance(pieces[count], target) < 2 * LEAST_STEP:
        if (np.abs(target - pieces[count - 1]) > reach[count - 1]).any():
            break
        count -= 1
    shorter = InputTrajectory(
        knots=np.append(trajectory.knots[: count + 1], trajectory.knots[-1]),
        setpoints=np.vstack([trajectory.setpoints[:count], trajectory.setpoints[-1]]),
        visits=trajectory.visits[: count + 1],
    )
    outputs = np.vstack([solution.outputs[:count], solution.outputs[-1]])
    return replace(solution, trajectory=shorter, outputs=outputs)
