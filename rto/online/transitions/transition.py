"""Take the plant to a steady target by a given time, at the least loss or as soon as it can be done."""

from dataclasses import dataclass, replace

import numpy as np

from rto.online.mpc.grid import MpcGrid
from rto.online.mpc.interface import MpcInput, MpcSolution, ramped
from rto.online.mpc.problem import Band, MpcProblem
from rto.online.mpc.solver import MpcSolver
from rto.online.mpc.trajectory import InputTrajectory
from rto.solve.deadline import Deadline
from rto.solve.steady_model import Scales
from rto.vectors import Matrix, Vector

LEAST_STEP = 0.01  # of a set point's scale
_TAIL = np.array([0.25, 0.75])  # of the length: how long the target is held within a plan
# As shares of the cost's scale, for a whole scale of a set point: its distance from the target, and a step.
_PULL, _ROUGHNESS = 2.0, 0.5
_LENIENCY = 1e-3  # of a limit's scale, besides its back-off
_FIRST_PRICE, _LAST_PRICE = 1e-4, 3.0  # of being outside the band


@dataclass(frozen=True)
class Aim:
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


class Transition:
    """The target is held through a tail, so that what a shortcut costs later is counted.

    The least time is found as the least time outside a band, with a price that rises steeply in time.
    So it is exact to one interval.
    """

    def __init__(self, optimiser: MpcSolver, lengths: Vector, scales: Scales, is_timed: bool) -> None:
        self._optimiser, self._lengths, self._scales = optimiser, lengths, scales
        self._is_timed = is_timed
        self.length = float(lengths.sum())

    def plan(
        self, aim: Aim, last: InputTrajectory | None, situation: MpcInput, sample: float, deadline: Deadline
    ) -> MpcSolution:
        """Raises SolveError."""
        now, count = situation.time, len(aim.target)
        whole = MpcGrid(
            self._lengths,
            np.zeros(len(self._lengths), dtype=int),
            np.full((len(self._lengths), count), np.nan),
        )
        way = whole.after(now - (aim.ends - self.length), sample / 2)
        reach = situation.room.max_move + situation.most_moves(way.fixed).sum(axis=0)
        target = np.clip(aim.target, situation.setpoints - reach, situation.setpoints + reach)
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
            return np.asarray(np.minimum(ramped(times, grid) * situation.backoff, room))

        program = replace(
            self._priced(situation.program(grid, guess, self.length), aim, target),
            # The target suits the disturbances at the end of the way, so the tail keeps those.
            disturbances=lambda times: situation.disturbances(np.minimum(times, max(aim.ends, now))),
            backoff=backoff,
            damping=aim.damping,
            # A target lies on its limits, where a stiff price would make much of little.
            # A plan without restraints would take the leniency for a gain.
            leniency=2 * situation.backoff * (aim.leeway < np.inf) + _LENIENCY * self._scales.limits,
        )
        program.splits[-len(_TAIL) :] = 2
        outlook = MpcSolution.of(self._optimiser.solve(program, deadline), grid, LEAST_STEP)
        return _up_to_the_target(outlook, target, situation)

    def _priced(self, program: MpcProblem, aim: Aim, target: Vector) -> MpcProblem:
        scales, shares = self._scales, program.lengths[:, None] / self.length
        stiffness = scales.cost / program.scale**2
        if self._is_timed:

            def prices(times: Vector) -> Vector:
                share = np.minimum((times + program.time - aim.ends) / self.length + 1, 1.0)
                return _FIRST_PRICE * (_LAST_PRICE / _FIRST_PRICE) ** share

            band = Band(aim.at_rest[: len(aim.widths)], aim.widths, prices)
            pull = np.broadcast_to(1e-3 * shares / program.scale**2, program.lower.shape)
            return replace(program, centre=target, cost_curvature=pull, band=band, cost_weight=0.0, worth=1.0)
        # The goal adds up over the file's unit of time, and this makes a mean of it.
        weight = self._optimiser.live.model.time_unit / self.length
        slopes = None if aim.modifier is None else shares * aim.modifier
        program = replace(program, centre=target, cost_slopes=slopes, cost_weight=weight)
        if aim.leeway == np.inf:
            return program
        roughness = _ROUGHNESS * stiffness / len(self._lengths)
        # A wrong model finds gains in wide detours, so a short way gets little room for them.
        ends = np.array([aim.origin, target, program.inputs[self._optimiser.live.setpoints]])
        box = ends.min(axis=0) - aim.leeway * program.scale, ends.max(axis=0) + aim.leeway * program.scale
        return replace(
            program,
            lower=np.where(program.is_free, np.clip(box[0], program.lower, program.upper), program.lower),
            upper=np.where(program.is_free, np.clip(box[1], program.lower, program.upper), program.upper),
            cost_curvature=_PULL * shares * stiffness,
            step_curvature=roughness,
        )


def _up_to_the_target(outlook: MpcSolution, target: Vector, situation: MpcInput) -> MpcSolution:
    """The course ends with one piece, the target, which takes the place of any last ones that are near it."""
    course, room = outlook.course, situation.room
    pieces: Matrix = np.vstack([situation.setpoints, course.setpoints])
    count = len(course.setpoints) - len(_TAIL)
    reach = np.vstack([room.max_move, situation.most_moves(np.diff(course.knots))])
    while count and room.distance(pieces[count], target) < 2 * LEAST_STEP:
        if (np.abs(target - pieces[count - 1]) > reach[count - 1]).any():
            break
        count -= 1
    shorter = InputTrajectory(
        knots=np.append(course.knots[: count + 1], course.knots[-1]),
        setpoints=np.vstack([course.setpoints[:count], course.setpoints[-1]]),
        visits=course.visits[: count + 1],
    )
    return replace(outlook, course=shorter, outputs=np.vstack([outlook.outputs[:count], outlook.outputs[-1]]))
