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
_PULL, _ROUGHNESS = 2.0, 0.5
_LENIENCY = 1e-3  # of a limit's scale, besides its back-off
_FIRST_PRICE, _LAST_PRICE = 1e-4, 3.0  # of being outside the band


@dataclass(frozen=True)
class TransitionTarget:
    """Where a transition ends, and when. `at_rest` holds the outputs and the limits' excesses there."""

    target: Vector
    is_imposed: bool  # by the steady layer, which answers for its limits
    ends: float
    at_rest: Vector
    modifier: Vector | None
    leeway: float  # how far past the ends of the way the set points may go, as a share of their scales
    origin: Vector
    damping: float
    widths: Vector  # of the band in which each output counts as having arrived


class TransitionMpc:
    """The target is held through a tail, so that what a shortcut costs later is counted.

    The least time is found as the least time outside a band, with a price that rises steeply in time.
    So it is exact to one interval.
    """

    def __init__(self, solver: MpcSolver, lengths: Vector, scales: Scaling, is_timed: bool) -> None:
        self._solver, self._lengths, self._scales = solver, lengths, scales
        self._is_timed = is_timed
        self.length = float(lengths.sum())

    def plan(
        self,
        aim: TransitionTarget,
        last: InputTrajectory | None,
        mpc_input: MpcInput,
        sample: float,
        deadline: Deadline,
    ) -> MpcSolution:
        """Raises SolveError."""
        now, count = mpc_input.time, len(aim.target)
        whole = MpcGrid(
            self._lengths,
            np.zeros(len(self._lengths), dtype=int),
            np.full((len(self._lengths), count), np.nan),
        )
        way = whole.after(now - (aim.ends - self.length), sample / 2)
        reach = mpc_input.room.max_move + mpc_input.most_moves(way.fixed).sum(axis=0)
        target = np.clip(aim.target, mpc_input.setpoints - reach, mpc_input.setpoints + reach)
        lengths = np.append(way.fixed, _TAIL * self.length)
        grid = MpcGrid(
            lengths, np.zeros(len(lengths), dtype=int), np.vstack([way.holds, [target] * len(_TAIL)])
        )
        guess = target if last is None else last.through(now + grid.knots) + (target - last.setpoints[-1])
        # A target that the estimate puts on or past a limit must not make the whole way infeasible.
        room_at_rest = -aim.at_rest[len(aim.widths) :]
        room_on_the_way = room_at_rest if aim.is_imposed else np.maximum(room_at_rest, 0.0)

        def backoff(times: Vector) -> Matrix:
            room = np.where(times[:, None] > way.knots[-1] * (1 + 1e-9), room_at_rest, room_on_the_way)
            return np.asarray(np.minimum(ramped(times, grid) * mpc_input.backoff, room))

        problem = replace(
            self._priced(mpc_input.problem(grid, guess, self.length), aim, target),
            # The target suits the disturbances at the end of the way, so the tail keeps those.
            disturbances=lambda times: mpc_input.disturbances(np.minimum(times, max(aim.ends, now))),
            backoff=backoff,
            damping=aim.damping,
            # A target lies on its limits, where a stiff price would make much of little.
            # A plan without restraints would take the leniency for a gain.
            leniency=2 * mpc_input.backoff * (aim.leeway < np.inf) + _LENIENCY * self._scales.limits,
        )
        problem.splits[-len(_TAIL) :] = 2
        solution = MpcSolution.of(self._solver.solve(problem, deadline), grid, LEAST_STEP)
        return _up_to_the_target(solution, target, mpc_input)

    def _priced(self, problem: MpcProblem, aim: TransitionTarget, target: Vector) -> MpcProblem:
        scales, shares = self._scales, problem.lengths[:, None] / self.length
        stiffness = scales.cost / problem.scale**2
        if self._is_timed:

            def prices(times: Vector) -> Vector:
                share = np.minimum((times + problem.time - aim.ends) / self.length + 1, 1.0)
                return _FIRST_PRICE * (_LAST_PRICE / _FIRST_PRICE) ** share

            band = Band(aim.at_rest[: len(aim.widths)], aim.widths, prices)
            pull = np.broadcast_to(1e-3 * shares / problem.scale**2, problem.lower.shape)
            return replace(problem, centre=target, cost_curvature=pull, band=band, cost_weight=0.0, worth=1.0)
        # The cost adds up over the file's unit of time, and this makes a mean of it.
        weight = self._solver.augmented.model.time_unit / self.length
        slopes = None if aim.modifier is None else shares * aim.modifier
        problem = replace(problem, centre=target, cost_slopes=slopes, cost_weight=weight)
        if aim.leeway == np.inf:
            return problem
        roughness = _ROUGHNESS * stiffness / len(self._lengths)
        # A wrong model finds gains in wide detours, so a short way gets little room for them.
        ends = np.array([aim.origin, target, problem.inputs[self._solver.augmented.setpoints]])
        box = ends.min(axis=0) - aim.leeway * problem.scale, ends.max(axis=0) + aim.leeway * problem.scale
        return replace(
            problem,
            lower=np.where(problem.is_free, np.clip(box[0], problem.lower, problem.upper), problem.lower),
            upper=np.where(problem.is_free, np.clip(box[1], problem.lower, problem.upper), problem.upper),
            cost_curvature=_PULL * shares * stiffness,
            step_curvature=roughness,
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
    return replace(
        solution, trajectory=shorter, outputs=np.vstack([solution.outputs[:count], solution.outputs[-1]])
    )
