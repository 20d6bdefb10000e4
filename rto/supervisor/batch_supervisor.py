"""Follow a plant from batch to batch: learn from each, choose the next recipe, and see it through."""

import math
from dataclasses import replace

import numpy as np
from pydantic import Field

from connectors.handshake import BATCH
from rto.errors import SolveError
from rto.estimation.mhe import StateEstimate
from rto.estimation.mhe_feed import TimedMeasurement
from rto.model.scaling import SetpointSpace
from rto.online.batch.batch_to_batch import BatchDecision, BatchRecipe, BatchToBatch
from rto.online.batch.fit import BatchEstimate
from rto.online.mpc.interface import InputTrajectory, MpcInput, MpcSolution
from rto.records.cycle import BatchMark, Cycle, CycleStatus
from rto.records.measurement import Estimate
from rto.solve.deadline import Deadline
from rto.supervisor.batch_log import BatchLog, BatchSampling
from rto.supervisor.modes import Modes
from rto.supervisor.mpc_context import MpcContext
from rto.supervisor.plan_supervisor import PlanDecision, PlanSupervisor
from rto.supervisor.supervisor import Revision, Scan, SupervisorState, failed
from rto.vectors import Data, Vector

_MOST_TRIES = 3  # to learn from one batch


class _BatchLayer(Data):
    log: BatchLog = Field(default_factory=BatchLog)
    learned: BatchEstimate | None = None
    learned_from: int = 0  # the number of the last batch that was reported
    tries: int = 0
    last_recipe: BatchRecipe = Field(default_factory=BatchRecipe)
    recipe: BatchRecipe | None = None  # of the batch that is running, or else of the next


class BatchSupervisor(PlanSupervisor[_BatchLayer]):
    """The model's clock counts from the start of a batch. A batch whose start was not seen is left alone."""

    def __init__(
        self, context: MpcContext, method: BatchToBatch, modes: Modes, move_limit: int | None, replans: bool
    ) -> None:
        super().__init__(context, _BatchLayer(), modes, move_limit)
        self._method, self._replans = method, replans
        self._longest_delay = max((entry.delay for entry in self.model.measurements.values()), default=0.0)
        periods = [entry.period or 0.0 for entry in self.model.measurements.values()]
        self._batch = BatchSampling(method.length, self._timing.sample, periods, context.estimator.thresholds)

    def _restore_layers(self, state: SupervisorState, changed: Revision) -> None:
        super()._restore_layers(state, changed)
        layer = self._layer
        if changed.optimum:  # the weights may mean something else now, but the batches can teach them again
            layer.learned, layer.last_recipe = None, BatchRecipe(best=layer.last_recipe.best)
            running = None if layer.log.current is None else layer.recipe
            layer.recipe = running and running.model_copy(update={"cost_gradient": None, "unchanged": 0})

    @property
    def _origin(self) -> float:
        log = self._layer.log
        return log.start if log.current is not None else self._sampling.last_sample or 0.0

    @property
    def _learned(self) -> BatchEstimate:
        return self._layer.learned or self._method.fit.first()

    def _gather(self, scan: Scan, present: Vector, fresh: list[TimedMeasurement]) -> None:
        layer, schedule, time, signal = self._layer, self._schedule, scan.time, scan.readings[BATCH]
        log, before, was_running = layer.log, layer.log.number, layer.log.current is not None
        given = [*present.tolist(), *self._feed.state.disturbances]
        log.add(time, signal.value if signal.usable else None, given, self._batch)
        own = log.add_results(fresh, self._batch)
        if was_running and (log.current is None or log.number != before):
            layer.last_recipe, layer.recipe = layer.recipe or layer.last_recipe, None
            schedule.drop_the_plan()
        if log.current is None:
            return
        if log.number != before:
            self._begin(time, present)
        assert schedule.mhe is not None
        schedule.mhe.window.samples.append([time - log.start, *given])
        schedule.mhe.window.readings += own

    def _begin(self, time: float, present: Vector) -> None:
        layer, schedule, context, learned = self._layer, self._schedule, self._context, self._learned
        std, own = context.estimator.tuning.start_std.copy(), len(context.augmented.estimated)
        std[context.augmented.state_count :][:own] = np.linalg.norm(learned.root[:own], axis=1)
        inputs = self._method.fit.inputs(learned.mean)
        schedule.mhe = context.estimator.start(0.0, self._method.fit.first().start, inputs, std)
        schedule.is_a_first_guess, schedule.estimate_due = False, time + self._timing.estimate
        if layer.recipe is None:  # there was no time to choose one
            best, knots = layer.last_recipe.best, np.array([0.0, self._method.length])
            held = InputTrajectory(knots=knots, setpoints=present[None], visits=[0])
            layer.recipe = BatchRecipe(best=best, trajectory=best or held)
            schedule.drop_the_plan()
        elif schedule.trajectory is not None:
            schedule.plan_due = time + self._timing.plan

    def _cycle(self, scan: Scan, present: Vector | str) -> Cycle | None:
        layer, schedule, log, time = self._layer, self._schedule, self._layer.log, scan.time
        if isinstance(present, str) or self._awaits_readback(time):
            return super()._cycle(scan, present)
        is_running = log.current is not None
        if log.made and layer.learned_from < log.made[-1].number:
            if is_running or time >= log.made[-1].start + log.made[-1].window.knots[-1] + self._longest_delay:
                return self._learn(self._new_cycle(time, present), present, scan.deadline())
            self.activity = "the batch's last results are awaited"
            return None
        self._constants = self._method.fit.inputs(self._learned.mean)
        if is_running:
            return super()._cycle(scan, present)
        if log.signal != 0:
            schedule.trajectory = None
            if log.signal is None:
                return self._wait(time, "the batch tag cannot be read")
            return self._wait(time, "a batch is running whose start was not seen")
        if schedule.trajectory is None and time >= schedule.plan_due:
            return self._choose(self._new_cycle(time, present), present, scan.deadline())
        self.activity = "the next batch is awaited"
        if self._piece_due(time, present) is None:
            return None
        cycle = replace(self._new_cycle(time, present), reason="On the way to the recipe's start.")
        return self._submit(cycle, present)

    def _learn(self, cycle: Cycle, present: Vector, deadline: Deadline) -> Cycle:
        layer, method, augmented = self._layer, self._method, self._context.augmented
        last = layer.log.made[-1]
        is_whole = last.window.knots[-1] >= method.length - 1.5 * self._timing.sample

        def work() -> tuple[BatchEstimate, MpcSolution | None]:
            learned = method.fit.fit(self._learned, layer.log.windows(), deadline)
            mpc_input = self._at_the_start(cycle.time, learned, present)
            return learned, method.outcome(learned, last.window, mpc_input) if is_whole else None

        layer.tries += 1
        try:
            layer.learned, outcome = self._run_solver(deadline, work)
        except SolveError as error:
            if layer.tries >= _MOST_TRIES:
                layer.learned_from, layer.tries = last.number, 0
            return failed(cycle, error)
        layer.learned_from, layer.tries = last.number, 0
        std = np.linalg.norm(layer.learned.root, axis=1)
        estimates = {
            n: Estimate(float(layer.learned.mean[i]), float(std[i]), "determined")
            for i, n in enumerate(augmented.estimated)
        }
        mark = BatchMark(last.number, last.start, is_trial=layer.last_recipe.cost_gradient is not None)
        cycle = replace(cycle, action="batch", estimates=estimates, batch=mark)
        if outcome is None:
            reason = f"Batch {last.number} ended early or unseen. What it showed is used."
            return replace(cycle, reason=reason)
        limits = self._context.as_planned(outcome)
        reason = f"Batch {last.number} gave {outcome.objective:.5g}."
        status: CycleStatus = "searching"
        if layer.last_recipe.has_converged:
            is_violated = any(limit.status == "violated" for limit in limits.values())
            status = "infeasible" if is_violated else "converged"
            reason += " The corrected model sees no better recipe."
        return replace(cycle, status=status, reason=reason, objective=outcome.objective, constraints=limits)

    def _choose(self, cycle: Cycle, present: Vector, deadline: Deadline) -> Cycle:
        layer, schedule, method = self._layer, self._schedule, self._method
        number = layer.log.number + 1
        schedule.plan_due = cycle.time + self._timing.plan
        self._age_saturation(present)

        def work() -> tuple[BatchEstimate, BatchDecision]:
            learned = layer.learned or method.fit.fit(self._learned, layer.log.windows(), deadline)
            mpc_input = self._at_the_start(cycle.time, learned, present)
            return learned, method.choose(layer.last_recipe, learned, number, mpc_input, deadline)

        try:
            layer.learned, decision = self._run_solver(deadline, work)
        except SolveError as error:
            schedule.plan_due = cycle.time
            if (best := layer.last_recipe.best) is not None and self.mode_status.mode == "closed-loop":
                schedule.trajectory, layer.recipe = best, BatchRecipe(best=best, trajectory=best)
            return self._fall_back(failed(cycle, error), present)
        layer.recipe = decision.recipe
        cycle = replace(cycle, constraints=self._context.as_planned(decision.solution))
        reason = f"Batch {number}: {decision.reason}"
        decided = PlanDecision(layer, reason, decision.solution, predicted_gain=decision.gain)
        return self._carry_out(cycle, decided, present)

    def _at_the_start(self, time: float, learned: BatchEstimate, present: Vector) -> MpcInput:
        """Between two batches there is time to reach any first set points."""
        fit = self._method.fit
        inputs = self._inputs(fit.inputs(learned.mean), present)
        mpc_input = self._mpc_input(time, fit.first().start, inputs, np.zeros(len(self.model.limits)))
        unlimited = replace(mpc_input.room, max_move=np.full(len(present), math.inf))
        return replace(mpc_input, time=0.0, room=unlimited)

    def _approach(self, wanted: Vector, present: Vector) -> Vector:
        if self._layer.log.current is not None:
            return super()._approach(wanted, present)
        return np.clip(wanted, present - self.space.max_move, present + self.space.max_move)

    def _limits_of_a_write(self, time: float) -> SetpointSpace:
        return self.space if self._layer.log.current is None else super()._limits_of_a_write(time)

    def _model_time(self, time: float) -> float:
        return super()._model_time(time) if self._layer.log.current is not None else 0.0

    def _has_to_plan(self, time: float) -> bool:
        is_worth_it = time - self._origin < self._method.length - self._timing.sample / 2
        return is_worth_it and (self._replans or self._schedule.trajectory is None)

    def _plan(
        self, estimate: StateEstimate, mpc_input: MpcInput, deadline: Deadline
    ) -> PlanDecision[_BatchLayer]:
        layer, so_far = self._layer, self._layer.log.so_far(self._batch)
        assert layer.recipe is not None
        solution = self._method.replan(layer.recipe, self._learned, so_far, mpc_input, deadline)
        reason = f"The rest of batch {layer.log.number} is planned again, for {solution.objective:.5g}."
        return PlanDecision(layer, reason, solution)
