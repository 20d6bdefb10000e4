"""Follow a plant from batch to batch: learn from each, choose the next recipe, and see it through."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from connectors.handshake import BATCH
from rto.errors import SolveError
from rto.estimation.mhe import StateEstimate
from rto.estimation.mhe_feed import MheResult
from rto.model.scaling import SetpointSpace
from rto.online.batch.batch_to_batch import BatchRecipe, BatchToBatch
from rto.online.batch.fit import BatchEstimate
from rto.online.mpc.interface import InputTrajectory, MpcInput
from rto.records.checkpoint import Json
from rto.records.cycle import BatchMark, Cycle, CycleStatus
from rto.records.measurement import Estimate
from rto.solve.deadline import Deadline
from rto.supervisor.batch_log import BatchLog
from rto.supervisor.modes import Modes
from rto.supervisor.mpc_context import MpcContext
from rto.supervisor.plan_supervisor import PlanDecision, PlanSupervisor
from rto.supervisor.supervisor import Scan, failed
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
        self, context: MpcContext, modes: Modes, move_limit: int | None, method: BatchToBatch, replans: bool
    ) -> None:
        super().__init__(context, modes, move_limit, _BatchLayer())
        self._method, self._replans = method, replans
        self._longest_delay = max((entry.delay for entry in self.model.measurements.values()), default=0.0)

    def _restore_layers(
        self, steady: Json | None, plans: Json | None, revised: bool, rescheduled: bool
    ) -> None:
        super()._restore_layers(steady, plans, revised, rescheduled)
        layer = self._layer
        if revised:  # the weights may mean something else now, but the batches can teach them again
            layer.learned, layer.last_recipe = None, BatchRecipe(best=layer.last_recipe.best)
            is_running = layer.recipe is not None and layer.log.current is not None
            layer.recipe = (
                layer.recipe.model_copy(update={"tilt": None, "quiet": 0})
                if is_running and layer.recipe
                else None
            )

    @property
    def _origin(self) -> float:
        log = self._layer.log
        return log.start if log.current is not None else self._sampling.last_sample or 0.0

    @property
    def _learned(self) -> BatchEstimate:
        return self._layer.learned or self._method.fit.first()

    def _gather(self, scan: Scan, present: Vector, fresh: list[MheResult]) -> None:
        time, readings = scan.time, scan.readings
        layer, schedule, estimator = self._layer, self._schedule, self._context.estimator
        log, before, was_running = layer.log, layer.log.number, layer.log.current is not None
        signal = readings[BATCH].value if readings[BATCH].usable else None
        given = [*present.tolist(), *self._feed.state.disturbances]
        periods = [entry.period or 0.0 for entry in self.model.measurements.values()]
        own = log.add(
            time, signal, given, fresh, self._method.length, self._timing.sample, estimator.notable, periods
        )
        if was_running and (log.current is None or log.number != before):
            layer.last_recipe, layer.recipe = layer.recipe or layer.last_recipe, None
            self._schedule.drop_the_plan()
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
            held = InputTrajectory(
                knots=np.array([0.0, self._method.length]), setpoints=present[None], visits=[0]
            )
            layer.recipe = BatchRecipe(best=layer.last_recipe.best, trajectory=layer.last_recipe.best or held)
            self._schedule.drop_the_plan()
        elif schedule.trajectory is not None:
            schedule.plan_due = time + self._timing.plan

    def _cycle(self, scan: Scan, present: Vector | str) -> Cycle | None:
        layer, schedule, log, time = self._layer, self._schedule, self._layer.log, scan.time
        if isinstance(present, str) or self._awaits_readback(time):
            return super()._cycle(scan, present)
        is_running = log.current is not None
        if log.made and layer.learned_from < log.made[-1].number:
            if is_running or time >= log.made[-1].start + log.made[-1].window.knots[-1] + self._longest_delay:
                return self._learn(self._blank(time, present), present, scan.deadline())
            self.activity = "the batch's last results are awaited"
            return None
        self._constants = self._method.fit.inputs(self._learned.mean)
        if is_running:
            return super()._cycle(scan, present)
        if log.signal != 0:
            schedule.trajectory = None
            return self._wait(
                time,
                "a batch is running whose start was not seen"
                if log.signal
                else "the batch tag cannot be read",
            )
        if schedule.trajectory is None and time >= schedule.plan_due:
            return self._choose(self._blank(time, present), present, scan.deadline())
        self.activity = "the next batch is awaited"
        if self._piece_due(time, present) is None:
            return None
        return self._sent(
            replace(self._blank(time, present), reason="On the way to the recipe's start."), present
        )

    def _learn(self, cycle: Cycle, present: Vector, deadline: Deadline) -> Cycle:
        layer, method, augmented = self._layer, self._method, self._context.augmented
        last = layer.log.made[-1]
        is_whole = last.window.knots[-1] >= method.length - 1.5 * self._timing.sample

        def work() -> tuple[BatchEstimate, Any]:
            learned = method.fit.fit(self._learned, layer.log.records(), deadline)
            mpc_input = self._at_the_start(cycle.time, learned, present)
            return learned, method.outcome(learned, layer.log.records()[-1], mpc_input) if is_whole else None

        layer.tries += 1
        try:
            layer.learned, outcome = self._within(deadline, work)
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
        cycle = replace(
            cycle,
            action="batch",
            estimates=estimates,
            batch=BatchMark(last.number, last.start, layer.last_recipe.tilt is not None),
        )
        if outcome is None:
            return replace(
                cycle,
                reason=f"Batch {last.number} ended early or unseen. What it showed is used.",
            )
        limits, reason = (
            self._context.as_planned(outcome),
            f"Batch {last.number} gave {outcome.objective:.5g}.",
        )
        status: CycleStatus = "searching"
        if layer.last_recipe.has_converged:
            status = (
                "infeasible" if any(limit.status == "violated" for limit in limits.values()) else "converged"
            )
            reason += " The corrected model sees no better recipe."
        return replace(cycle, status=status, reason=reason, objective=outcome.objective, constraints=limits)

    def _choose(self, cycle: Cycle, present: Vector, deadline: Deadline) -> Cycle:
        layer, schedule, method, number = (
            self._layer,
            self._schedule,
            self._method,
            self._layer.log.number + 1,
        )
        schedule.plan_due = cycle.time + self._timing.plan
        self._age_saturation(present)

        def work() -> Any:
            learned = layer.learned or method.fit.fit(self._learned, layer.log.records(), deadline)
            mpc_input = self._at_the_start(cycle.time, learned, present)
            return learned, method.choose(layer.last_recipe, learned, number, mpc_input, deadline)

        try:
            layer.learned, decision = self._within(deadline, work)
        except SolveError as error:
            schedule.plan_due = cycle.time
            if (best := layer.last_recipe.best) is not None and self.mode_status.mode == "closed-loop":
                schedule.trajectory, layer.recipe = best, BatchRecipe(best=best, trajectory=best)
            return self._fall_back(failed(cycle, error), present)
        layer.recipe = decision.recipe
        cycle = replace(cycle, constraints=self._context.as_planned(decision.solution))
        decided = PlanDecision(
            layer, f"Batch {number}: {decision.reason}", decision.solution, predicted_gain=decision.gain
        )
        return self._carry_out(cycle, decided, present)

    def _at_the_start(self, time: float, learned: BatchEstimate, present: Vector) -> MpcInput:
        """Between two batches there is time to reach any first set points."""
        fit = self._method.fit
        inputs = self._inputs(fit.inputs(learned.mean), present)
        mpc_input = self._mpc_input(time, fit.first().start, inputs, np.zeros(len(self.model.limits)))
        return replace(
            mpc_input, time=0.0, room=replace(mpc_input.room, max_move=np.full(len(present), math.inf))
        )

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

    def _decide(
        self,
        layer: _BatchLayer,
        estimate: StateEstimate,
        mpc_input: MpcInput,
        plans: bool,
        deadline: Deadline,
    ) -> PlanDecision[_BatchLayer]:
        if not plans:
            return PlanDecision(layer)
        assert layer.recipe is not None and layer.log.current is not None
        so_far = layer.log.so_far(self._method.length, self._context.estimator.notable)
        solution = self._method.replan(layer.recipe, self._learned, so_far, mpc_input, deadline)
        return PlanDecision(
            layer,
            f"The rest of batch {layer.log.number} is planned again, for {solution.objective:.5g}.",
            solution,
        )
