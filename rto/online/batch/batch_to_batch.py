"""Batch to batch: ISOPE carried over to trajectories, which Hendawy leaves as further work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rto.config.horizon import BatchesTable
from rto.errors import unless_it_fails
from rto.estimation.measurement_window import MeasurementWindow
from rto.online.batch.fit import BatchEstimate, BatchFit
from rto.online.mpc.grid import MpcGrid, Timetable
from rto.online.mpc.interface import BROKEN, InputTrajectory, MpcInput, MpcSolution
from rto.online.mpc.problem import MpcProblem
from rto.online.mpc.solver import MpcSolver, Rollout, SolvedPlan
from rto.solve.deadline import Deadline
from rto.vectors import Data, Matrix, Packed, Vector

_TOLERANCE = 1e-7
_BACKOFF_ROUNDS = 3
_DRAWS = 4
_LEAST_STEP = 1e-4  # of a set point's scale
_QUIET_BATCHES = 2


class BatchRecipe(Data):
    """`best` is the optimum as far as it is known. A trial adds `tilt` to the cost's gradient."""

    best: InputTrajectory | None = None
    trajectory: InputTrajectory | None = None
    tilt: Packed | None = None
    quiet: int = 0  # recipes in a row that were left as they were

    @property
    def has_converged(self) -> bool:
        return self.quiet >= _QUIET_BATCHES


@dataclass(frozen=True)
class BatchDecision:
    recipe: BatchRecipe
    solution: MpcSolution
    reason: str
    gain: float | None


class BatchToBatch:
    """Each recipe is the optimum of the model that all the batches so far have corrected.

    The fit's covariance sets the back-off from the limits. Where it leaves more to be gained than the optimum
    promises, the recipe is that of a plant drawn from the posterior, as in Thompson sampling.
    """

    def __init__(
        self,
        solver: MpcSolver,
        fit: BatchFit,
        timetable: Timetable,
        settings: BatchesTable,
        backoff: float,
        sample: float,
    ) -> None:
        self._solver, self.fit, self._timetable, self._settings = solver, fit, timetable, settings
        self._backoff, self._sample = backoff, sample
        self.grid = timetable.grid(0, 0.0, sample, {})
        self.length = float(self.grid.knots[-1])

    def choose(
        self, last: BatchRecipe, learned: BatchEstimate, number: int, mpc_input: MpcInput, deadline: Deadline
    ) -> BatchDecision:
        """The recipe of batch `number`, from the `mpc_input` at its start. Raises SolveError."""
        guess = mpc_input.setpoints if last.best is None else last.best.through(self.grid.knots)
        best = self._solve_with_backoff(
            self._problem(mpc_input, self.grid, guess), learned, _BACKOFF_ROUNDS, deadline
        )
        problem, solution = best.rollout.layout.problem, MpcSolution.of(best, self.grid, _LEAST_STEP)
        if last.best is None:
            reason = "The first recipe is the model's optimum, with room for its errors."
            return BatchDecision(
                BatchRecipe(best=solution.trajectory, trajectory=solution.trajectory), solution, reason, None
            )
        was = replace(
            best,
            rollout=self._solver.simulate(
                replace(problem, guess=np.clip(guess, problem.lower, problem.upper))
            ),
        )
        gain, least = was.rollout.cost - best.rollout.cost, self._settings.tolerance * abs(best.rollout.cost)
        tilt, probe = self._probe(best, learned, number, max(least, gain), deadline)
        if probe is not None:
            tried = MpcSolution.of(probe, self.grid, _LEAST_STEP)
            loss = probe.rollout.overall[0] - best.rollout.cost
            reason = f"A trial recipe, since the optimum is still uncertain. It may cost {loss:.4g}."
            return BatchDecision(
                BatchRecipe(best=solution.trajectory, trajectory=tried.trajectory, tilt=tilt),
                tried,
                reason,
                gain - loss,
            )
        kept = MpcSolution.of(was, self.grid, _LEAST_STEP)
        is_as_safe = all(
            not kept.limits[name].is_broken or now.is_broken for name, now in solution.limits.items()
        )
        if abs(gain) <= least and is_as_safe:
            recipe = BatchRecipe(best=kept.trajectory, trajectory=kept.trajectory, quiet=last.quiet + 1)
            return BatchDecision(recipe, kept, "The corrected model sees no better recipe.", 0.0)
        change = f"{'a gain' if gain >= 0 else 'a loss'} of {abs(gain):.4g}"
        reason = f"The corrected model predicts {change} from a new recipe."
        return BatchDecision(
            BatchRecipe(best=solution.trajectory, trajectory=solution.trajectory), solution, reason, gain
        )

    def replan(
        self,
        recipe: BatchRecipe,
        learned: BatchEstimate,
        so_far: MeasurementWindow,
        mpc_input: MpcInput,
        deadline: Deadline,
    ) -> MpcSolution:
        """The rest of a batch. Raises SolveError."""
        assert recipe.trajectory is not None
        grid = self.grid.after(mpc_input.time, self._sample / 2)
        problem = self._problem(mpc_input, grid, recipe.trajectory.through(mpc_input.time + grid.knots))
        past = self._simulate_batch(learned, so_far, mpc_input)
        is_ahead = [
            term.kind == "final"
            and not term.is_duration
            and (term.stage is None or term.stage in problem.stages)
            for term in self._solver.criteria.terms
        ]
        tilt = None if recipe.tilt is None else recipe.tilt[-len(grid.fixed) :]
        problem = replace(problem, terms_so_far=np.where(is_ahead, 0.0, past.terms), cost_slopes=tilt)
        return MpcSolution.of(
            self._solve_with_backoff(problem, learned, 1, deadline, past), grid, _LEAST_STEP
        )

    def outcome(self, learned: BatchEstimate, batch: MeasurementWindow, mpc_input: MpcInput) -> MpcSolution:
        """A whole batch as the fitted model tells it. Raises SolveError."""
        rollout = self._simulate_batch(learned, batch, mpc_input)
        layout = rollout.layout
        # A limit counts as broken once it is passed by more than the fit's back-off.
        limit_std = self._backoff_from(rollout, learned, None)(batch.knots).max(axis=0, initial=0.0)[
            layout.groups
        ]
        grid = MpcGrid(np.diff(batch.knots), np.zeros(len(batch.inputs), dtype=int), rollout.setpoints)
        return MpcSolution.of(SolvedPlan(rollout, 0 * limit_std, limit_std / BROKEN), grid, 0.0)

    def _problem(self, mpc_input: MpcInput, grid: MpcGrid, guess: Matrix) -> MpcProblem:
        return mpc_input.problem(grid, guess, self.length, self._timetable.stage_count)

    def _simulate_batch(
        self, learned: BatchEstimate, batch: MeasurementWindow, mpc_input: MpcInput
    ) -> Rollout:
        augmented, whole = self._solver.augmented, self.grid
        middles = (batch.knots[:-1] + batch.knots[1:]) / 2
        visits = whole.visits[np.clip(np.searchsorted(whole.knots, middles) - 1, 0, len(whole.visits) - 1)]
        setpoints, disturbances = np.split(batch.inputs, [augmented.setpoints.stop], axis=1)
        nearest = np.abs(batch.knots[1:, None] - whole.knots[1:]).argmin(axis=0)
        problem = MpcProblem(
            time=float(batch.knots[0]),
            unknowns=learned.start,
            inputs=self.fit.inputs(learned.mean),
            disturbances=lambda times: disturbances,
            lengths=np.diff(batch.knots),
            splits=np.ones(len(middles), dtype=int),
            stages=visits % self._timetable.stage_count,
            guess=setpoints,
            lower=setpoints,
            upper=setpoints,
            most_moves=np.full(setpoints.shape, np.inf),
            scale=mpc_input.room.scale,
            sampled_at=nearest,
        )
        problem.inputs[augmented.disturbances] = disturbances[-1]
        return self._solver.simulate(problem)

    def _solve_with_backoff(
        self,
        problem: MpcProblem,
        learned: BatchEstimate,
        rounds: int,
        deadline: Deadline,
        past: Rollout | None = None,
    ) -> SolvedPlan:
        """The back-off depends on the recipe, so the two are found in turn."""
        if not (self._solver.criteria.limits and self._backoff and len(learned.mean)):
            return self._solver.solve(replace(problem, backoff=None), deadline, _TOLERANCE)
        of_the_estimate, rollout = problem.backoff, self._solver.simulate(problem)
        so_far = None if past is None else self._end_sensitivity(past)
        for _ in range(rounds):
            backoff = self._backoff_from(rollout, learned, of_the_estimate, so_far)
            planned = self._solver.solve(
                replace(problem, guess=rollout.setpoints, backoff=backoff), deadline, _TOLERANCE
            )
            rollout = planned.rollout
        return planned

    def _end_sensitivity(self, rollout: Rollout) -> Matrix:
        """Of its last states, by what is fitted."""
        count, fitted = self._solver.augmented.state_count, np.eye(len(self.fit.varied))
        slopes = self.fit.motion.tangent(rollout.points, rollout.inputs).along(
            np.zeros((count, len(fitted))), np.broadcast_to(fitted, (len(rollout.inputs), *fitted.shape))
        )
        return slopes[-1, -1, :count]

    def _backoff_from(
        self,
        rollout: Rollout,
        learned: BatchEstimate,
        more: Callable[[Vector], Matrix] | None,
        so_far: Matrix | None = None,
    ) -> Callable[[Vector], Matrix]:
        """`so_far` is the sensitivity of the first states to what is fitted, in a batch that is under way.

        Analyses at the end tell more of a whole batch than of its rest, so the smaller deviation counts.
        """
        count = self._solver.augmented.state_count
        by_start, by_fitted = np.split(self.fit.jacobian(rollout.points, rollout.inputs), [count], axis=3)
        std = self._deviations(rollout, by_fitted @ learned.root)
        if so_far is not None:
            std = np.minimum(std, self._deviations(rollout, (by_fitted + by_start @ so_far) @ learned.root))
        return lambda times: np.hypot(self._backoff * std, 0.0 if more is None else more(times))

    def _deviations(self, rollout: Rollout, slopes: Matrix) -> Matrix:
        """By point and limit, from the Jacobian of the watched rows by independent errors."""
        solver = self._solver
        terms = np.sum(rollout.layout.reduction[..., None] * slopes[:, :, solver.terms], axis=(0, 1))
        along = np.linalg.norm(slopes[:, :, solver.paths], axis=3).reshape(
            slopes.shape[0] * slopes.shape[1], -1
        )
        totals = np.linalg.norm(rollout.by_terms[1:] @ terms, axis=1)
        return np.hstack([along, np.tile(totals, (len(along), 1))])

    def _probe(
        self, best: SolvedPlan, learned: BatchEstimate, number: int, bar: float, deadline: Deadline
    ) -> tuple[Matrix | None, SolvedPlan | None]:
        """A tilt and its optimum, if the optima of plants from the posterior differ by more than `bar`."""
        problem, random = best.rollout.layout.problem, np.random.RandomState(number)  # a frozen stream
        if not (self._settings.exploration and len(learned.mean) and problem.size):
            return None, None
        problem = replace(problem, guess=best.rollout.setpoints)

        def slopes(rollout: Rollout) -> Vector:
            of_cost, of_limits = rollout.first_derivatives()
            return of_cost + best.multipliers @ of_limits

        tried: list[tuple[float, Matrix, SolvedPlan]] = []
        for draw in random.standard_normal((_DRAWS, len(learned.mean))):
            with unless_it_fails():
                inputs, nudge = problem.inputs.copy(), 0.1
                inputs[self.fit.varied] += nudge * learned.root @ draw
                change = slopes(self._solver.simulate(replace(problem, inputs=inputs))) - slopes(best.rollout)
                tilt = np.zeros(problem.lower.shape)
                tilt[problem.is_free] = change / nudge
                tilt /= problem.scale
                found = self._solver.solve(replace(problem, cost_slopes=tilt), deadline, 100 * _TOLERANCE)
                tried.append((float(found.rollout.overall[0] - best.rollout.cost), tilt, found))
        return _worth_trying(tried, bar / self._settings.exploration)


def _worth_trying(
    tried: Sequence[tuple[float, Matrix, SolvedPlan]], bar: float
) -> tuple[Matrix | None, SolvedPlan | None]:
    """Near an optimum, what a drawn plant's recipe loses is what the best one loses on that plant."""
    regret = float(np.mean([loss for loss, _, _ in tried])) if tried else 0.0
    if regret <= bar:
        return None, None
    _, tilt, found = min(tried, key=lambda each: abs(each[0] - regret))
    return tilt, found
