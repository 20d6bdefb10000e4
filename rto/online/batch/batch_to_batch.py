"""Batch to batch: ISOPE carried over to trajectories, which Hendawy leaves as further work."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rto.config.horizon import BatchesTable
from rto.errors import unless_it_fails
from rto.estimation.measurement_window import MeasurementWindow
from rto.online.batch.fit import BatchEstimate, BatchFit
from rto.online.mpc.grid import HorizonGrid, MpcGrid
from rto.online.mpc.interface import BROKEN, InputTrajectory, MpcInput, MpcSolution
from rto.online.mpc.problem import MpcProblem
from rto.online.mpc.solver import MpcSolver, Rollout, SolvedPlan
from rto.solve.deadline import Deadline
from rto.vectors import Data, Matrix, Packed, Vector

_TOLERANCE = 1e-7
_BACKOFF_ROUNDS = 3
_DRAWS, _DIFFERENCE_STEP = 4, 0.1  # from the posterior, and the share of each that is simulated
_LEAST_STEP = 1e-4  # of a set point's scale
_UNCHANGED_BATCHES = 2


class BatchRecipe(Data):
    """`best` is the optimum as far as it is known. A trial adds `cost_gradient` to the cost's gradient."""

    best: InputTrajectory | None = None
    trajectory: InputTrajectory | None = None
    cost_gradient: Packed | None = None
    unchanged: int = 0  # recipes in a row that were left as they were

    @property
    def has_converged(self) -> bool:
        return self.unchanged >= _UNCHANGED_BATCHES


@dataclass(frozen=True)
class BatchDecision:
    recipe: BatchRecipe
    solution: MpcSolution
    reason: str
    gain: float | None


class _Trial(NamedTuple):
    """The optimum with `cost_gradient` added to the cost, and what it loses under the plain cost."""

    plan: SolvedPlan
    cost_gradient: Matrix
    loss: float


@dataclass
class BatchToBatch:
    """Each recipe is the optimum of the model that all the batches so far have corrected.

    The fit's covariance sets the back-off from the limits. Where it leaves more to be gained than the optimum
    promises, the recipe is that of a plant drawn from the posterior, as in Thompson sampling.
    """

    solver: MpcSolver
    fit: BatchFit
    horizon_grid: HorizonGrid
    settings: BatchesTable
    backoff: float  # in standard deviations
    sample: float  # seconds

    def __post_init__(self) -> None:
        self.grid = self.horizon_grid.grid(0, 0.0, self.sample, {})
        self.length = float(self.grid.knots[-1])

    def choose(
        self, last: BatchRecipe, estimate: BatchEstimate, number: int, mpc_input: MpcInput, deadline: Deadline
    ) -> BatchDecision:
        """The recipe of batch `number`, from the `mpc_input` at its start. Raises SolveError."""
        guess = mpc_input.setpoints if last.best is None else last.best.through(self.grid.knots)
        problem = mpc_input.problem(self.grid, guess, self.length, self.horizon_grid.stage_count)
        best = self._solve_with_backoff(problem, estimate, deadline)
        solution = MpcSolution.of(best, self.grid, _LEAST_STEP)
        optimum = BatchRecipe(best=solution.trajectory, trajectory=solution.trajectory)
        if last.best is None:
            reason = "The first recipe is the model's optimum, with room for its errors."
            return BatchDecision(optimum, solution, reason, None)
        unchanged = self.solver.simulate(replace(best.rollout.problem, guess=problem.guess))
        gain, least = unchanged.cost - best.rollout.cost, self.settings.tolerance * abs(best.rollout.cost)
        if trial := self._trial(best, estimate, number, max(least, gain), deadline):
            tried = MpcSolution.of(trial.plan, self.grid, _LEAST_STEP)
            recipe = BatchRecipe(
                best=solution.trajectory, trajectory=tried.trajectory, cost_gradient=trial.cost_gradient
            )
            reason = f"A trial recipe, since the optimum is still uncertain. It may cost {trial.loss:.4g}."
            return BatchDecision(recipe, tried, reason, gain - trial.loss)
        kept = MpcSolution.of(replace(best, rollout=unchanged), self.grid, _LEAST_STEP)
        is_as_safe = all(now.is_broken or not kept.limits[n].is_broken for n, now in solution.limits.items())
        if abs(gain) <= least and is_as_safe:
            recipe = BatchRecipe(
                best=kept.trajectory, trajectory=kept.trajectory, unchanged=last.unchanged + 1
            )
            return BatchDecision(recipe, kept, "The corrected model sees no better recipe.", 0.0)
        change = f"{'a gain' if gain >= 0 else 'a loss'} of {abs(gain):.4g}"
        reason = f"The corrected model predicts {change} from a new recipe."
        return BatchDecision(optimum, solution, reason, gain)

    def replan(
        self,
        recipe: BatchRecipe,
        estimate: BatchEstimate,
        so_far: MeasurementWindow,
        mpc_input: MpcInput,
        deadline: Deadline,
    ) -> MpcSolution:
        """The rest of a batch. Raises SolveError."""
        assert recipe.trajectory is not None
        grid = self.grid.after(mpc_input.time, self.sample / 2)
        guess = recipe.trajectory.through(mpc_input.time + grid.knots)
        problem = mpc_input.problem(grid, guess, self.length, self.horizon_grid.stage_count)
        past = self._simulate_batch(estimate, so_far, mpc_input)
        terms, stages = self.solver.criteria.terms, (None, *problem.stages)
        is_ahead = [term.kind == "final" and not term.is_duration and term.stage in stages for term in terms]
        cost_gradient = None if recipe.cost_gradient is None else recipe.cost_gradient[-len(grid.fixed) :]
        problem = replace(
            problem, terms_so_far=np.where(is_ahead, 0.0, past.terms), cost_gradient=cost_gradient
        )
        return MpcSolution.of(self._solve_with_backoff(problem, estimate, deadline, past), grid, _LEAST_STEP)

    def outcome(self, estimate: BatchEstimate, batch: MeasurementWindow, mpc_input: MpcInput) -> MpcSolution:
        """A whole batch as the fitted model tells it. Raises SolveError."""
        rollout = self._simulate_batch(estimate, batch, mpc_input)
        # A limit counts as broken once it is passed by more than the fit's back-off.
        backoff = self._fit_backoff(rollout, estimate).max(axis=0, initial=0.0)[rollout.layout.groups]
        grid = MpcGrid.of_one_stage(np.diff(batch.knots), rollout.setpoints)
        return MpcSolution.of(SolvedPlan(rollout, 0 * backoff, backoff / BROKEN), grid, 0.0)

    def _simulate_batch(self, estimate: BatchEstimate, batch: MeasurementWindow, now: MpcInput) -> Rollout:
        augmented, whole = self.solver.augmented, self.grid
        middles = (batch.knots[:-1] + batch.knots[1:]) / 2
        visits = whole.visits[np.clip(np.searchsorted(whole.knots, middles) - 1, 0, len(whole.visits) - 1)]
        setpoints, disturbances = np.split(batch.inputs, [augmented.setpoints.stop], axis=1)
        problem = MpcProblem(
            time=float(batch.knots[0]),
            unknowns=estimate.start,
            inputs=self.fit.inputs(estimate.mean),
            disturbances=lambda times: disturbances,
            lengths=np.diff(batch.knots),
            splits=np.ones(len(middles), dtype=int),
            stages=visits % self.horizon_grid.stage_count,
            guess=setpoints,
            lower=setpoints,
            upper=setpoints,
            most_moves=np.full(setpoints.shape, np.inf),
            scale=now.room.scale,
            sampled_at=np.abs(batch.knots[1:, None] - whole.knots[1:]).argmin(axis=0),
        )
        problem.inputs[augmented.disturbances] = disturbances[-1]
        return self.solver.simulate(problem)

    def _solve_with_backoff(
        self, problem: MpcProblem, estimate: BatchEstimate, deadline: Deadline, past: Rollout | None = None
    ) -> SolvedPlan:
        """The back-off depends on the recipe, so the two are found in turn. After a `past`, only once."""
        if not (self.solver.criteria.limits and self.backoff and len(estimate.mean)):
            return self.solver.solve(replace(problem, backoff=None), deadline, _TOLERANCE)

        def with_the_mhes(backoff: Matrix) -> Callable[[Vector], Matrix]:
            return lambda times: np.hypot(backoff, problem.backoff(times) if problem.backoff else 0.0)

        rollout = self.solver.simulate(problem)
        for _ in range(_BACKOFF_ROUNDS if past is None else 1):
            backoff = with_the_mhes(self._fit_backoff(rollout, estimate, past))
            backed_off = replace(problem, guess=rollout.setpoints, backoff=backoff)
            planned = self.solver.solve(backed_off, deadline, _TOLERANCE)
            rollout = planned.rollout
        return planned

    def _fit_backoff(self, rollout: Rollout, estimate: BatchEstimate, past: Rollout | None = None) -> Matrix:
        """By point and limit. The `past` of a batch under way makes its present states depend on the fit.

        Analyses at the end tell more of a whole batch than of its rest, so the smaller deviation counts.
        """
        count, tangent = self.solver.augmented.state_count, self.fit.motion.tangent
        jacobian = tangent(rollout.points, rollout.inputs).by_constants()
        by_start, by_fitted = np.split(jacobian, [count], axis=3)
        std = self._limit_std(rollout, by_fitted @ estimate.root)
        if past is not None:
            size = len(estimate.mean)
            fitted = np.broadcast_to(np.eye(size), (len(past.inputs), size, size))
            so_far = tangent(past.points, past.inputs).along(np.zeros((count, size)), fitted)[-1, -1, :count]
            std = np.minimum(std, self._limit_std(rollout, (by_fitted + by_start @ so_far) @ estimate.root))
        return self.backoff * std

    def _limit_std(self, rollout: Rollout, jacobian: Matrix) -> Matrix:
        """By point and limit, from the Jacobian of the watched rows by independent errors."""
        paths = np.concatenate(np.linalg.norm(jacobian[:, :, self.solver.paths], axis=3))
        totals = np.linalg.norm(rollout.by_terms[1:] @ rollout.layout.term_jacobian(jacobian), axis=1)
        return np.hstack([paths, np.tile(totals, (len(paths), 1))])

    def _trial(
        self, best: SolvedPlan, estimate: BatchEstimate, number: int, margin: float, deadline: Deadline
    ) -> _Trial | None:
        """There is one if the optima of plants from the posterior differ by more than `margin`."""
        problem = replace(best.rollout.problem, guess=best.rollout.setpoints)
        if not (self.settings.exploration and len(estimate.mean) and problem.size):
            return None

        def lagrangian_gradient(rollout: Rollout) -> Vector:
            gradient, jacobian = rollout.first_derivatives()
            return gradient + best.multipliers @ jacobian

        trials, random = [], np.random.RandomState(number)  # a frozen stream
        for draw in random.standard_normal((_DRAWS, len(estimate.mean))):
            with unless_it_fails():
                inputs, cost_gradient = problem.inputs.copy(), np.zeros(problem.lower.shape)
                inputs[self.fit.varied] += _DIFFERENCE_STEP * estimate.root @ draw
                drawn = lagrangian_gradient(self.solver.simulate(replace(problem, inputs=inputs)))
                cost_gradient[problem.is_free] = (
                    drawn - lagrangian_gradient(best.rollout)
                ) / _DIFFERENCE_STEP
                cost_gradient /= problem.scale
                plan = self.solver.solve(
                    replace(problem, cost_gradient=cost_gradient), deadline, 100 * _TOLERANCE
                )
                trials.append(_Trial(plan, cost_gradient, float(plan.rollout.overall[0] - best.rollout.cost)))
        # Near an optimum, what a drawn plant's recipe loses is what the best one loses on that plant.
        regret = float(np.mean([trial.loss for trial in trials])) if trials else 0.0
        if regret <= margin / self.settings.exploration:
            return None
        return min(trials, key=lambda trial: abs(trial.loss - regret))
