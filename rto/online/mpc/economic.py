"""Economic MPC: plan the file's whole horizon from now, again and again."""

from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from rto.online.mpc.grid import HorizonGrid
from rto.online.mpc.interface import Damping, InputTrajectory, MpcInput, MpcSolution
from rto.online.mpc.solver import MpcSolver
from rto.solve.deadline import Deadline
from rto.vectors import Data, Vector

_LEAST_STEP = 2e-4  # of a set point's scale


class MpcState(Data):
    """The last plan. `since` is when the plant entered the stage in which that plan starts."""

    trajectory: InputTrajectory | None = None
    since: float = 0.0
    damping: Damping = Field(default_factory=Damping)


@dataclass(frozen=True)
class EconomicMpc:
    """Each plan starts from the last, shifted. Stages repeat in turn, and each pass is a visit."""

    solver: MpcSolver
    horizon_grid: HorizonGrid
    sample: float  # seconds

    def plan(self, state: MpcState, mpc_input: MpcInput, deadline: Deadline) -> tuple[MpcState, MpcSolution]:
        """Raises SolveError."""
        horizon_grid, last, now = self.horizon_grid, state.trajectory, mpc_input.time
        visit, since = self._visit(state, mpc_input) if horizon_grid.has_stages else (0, now)
        grid = horizon_grid.grid(visit, now - since, self.sample, self._lengths(state, now))
        guess = mpc_input.setpoints if last is None else last.through(now + grid.knots)
        problem = mpc_input.problem(grid, guess, horizon_grid.total.start, horizon_grid.stage_count)
        planned = self.solver.solve(replace(problem, damping=state.damping.weight), deadline)
        solution = MpcSolution.of(planned, grid, _LEAST_STEP)
        damping = state.damping if last is None else state.damping.after(solution.correction)
        since = since if grid.visits[0] == visit else now
        return MpcState(trajectory=solution.trajectory, since=since, damping=damping), solution

    def _visit(self, state: MpcState, mpc_input: MpcInput) -> tuple[int, float]:
        """The one that the plant's set points show it to be in, and when it began."""
        last, now, holds = state.trajectory, mpc_input.time, self.horizon_grid.holds
        visit, since = 0, now
        if last is not None and last.knots[0] <= now:
            piece = last.piece(now - self.sample / 2)
            visit = last.visits[-1 if piece is None else piece]
            samples = np.floor((now - last.knots[last.visits.index(visit)]) / self.sample + 0.5)
            since = state.since if visit == last.visits[0] else now - self.sample * samples
        present = mpc_input.setpoints
        fits = ~(np.abs(holds - present) > mpc_input.room.rounding(present)).any(axis=1)
        if fits[visit % len(holds)] or not fits.any():
            return visit, since
        if last is not None and fits[last.visits[0] % len(holds)]:  # the plan was not carried out
            return last.visits[0], min(state.since, now)
        return next(each for each in range(visit, visit + len(holds)) if fits[each % len(holds)]), now

    def _lengths(self, state: MpcState, now: float) -> dict[int, float]:
        """A visit that the last plan did not reach is guessed from the one a cycle before."""
        last, count = state.trajectory, self.horizon_grid.stage_count
        if last is None or not self.horizon_grid.has_free_lengths:
            return {}
        if not self.horizon_grid.has_stages:
            return {0: float(last.knots[-1] - now)}
        spent: Vector = np.diff(np.append(state.since, last.knots[1:]))
        lengths = dict(enumerate(np.bincount(np.array(last.visits) - last.visits[0], spent), last.visits[0]))
        for visit in range(last.visits[-1] + 1, last.visits[-1] + 1 + 2 * count):
            if visit - count in lengths:
                lengths[visit] = lengths[visit - count]
        return lengths
