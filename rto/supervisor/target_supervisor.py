"""Let a steady-state layer choose the targets, and take the plant to them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rto.estimation.mhe import StateEstimate
from rto.online.mpc.interface import InputTrajectory, MpcInput
from rto.online.transitions.planner import TransitionPlanner, TransitionState
from rto.online.transitions.targets import SteadyDecision
from rto.records.checkpoint import Json
from rto.records.cycle import Cycle
from rto.records.measurement import Level, Levels, PastState
from rto.solve.deadline import Deadline
from rto.supervisor.decider import Decider
from rto.supervisor.modes import Modes
from rto.supervisor.mpc_context import MpcContext
from rto.supervisor.plan_supervisor import PlanDecision, PlanSupervisor
from rto.supervisor.steady_supervisor import SteadySupervisor
from rto.supervisor.supervisor import Revision, Scan, SupervisorState
from rto.supervisor.timing import Timing
from rto.vectors import Data, Vector


class _Prediction(Data):
    """Of the steady state that the plant is heading for."""

    time: float
    setpoints: Vector
    levels: Levels


class _TargetLayer(Data):
    transition: TransitionState
    prediction: _Prediction | None = None


class TargetSupervisor(PlanSupervisor[_TargetLayer]):
    """The steady layer decides only while the plant is at its target. Without `planner`, a move is one step.

    With `predicts`, the estimator's steady state stands in for one that the plant does not reach in time.
    """

    def __init__(
        self,
        context: MpcContext,
        planner: TransitionPlanner | None,
        modes: Modes,
        move_limit: int | None,
        decider: Decider,
        timing: Timing,
        predicts: bool,
    ) -> None:
        self._planner, self._predicts = planner, predicts
        super().__init__(context, self._first_layer(), modes, move_limit)
        self._steady = SteadySupervisor(decider, timing, modes, self.validator, move_limit=None)

    def _first_layer(self) -> _TargetLayer:
        return _TargetLayer(transition=self._planner.first() if self._planner else TransitionState())

    def _layers(self) -> dict[str, Json]:
        return super()._layers() | self._steady._layers()

    def _restore_layers(self, state: SupervisorState, changed: Revision) -> None:
        super()._restore_layers(state, changed)
        self._steady._restore_layers(state, changed)
        if changed.optimum:  # the target was chosen under other prices or limits
            self._layer = self._first_layer()

    @property
    def next_due(self) -> float:
        return super().next_due if self._layer.transition.is_under_way else self._steady.next_due

    def learn_from(self, past: Sequence[PastState]) -> int:
        return self._steady.learn_from(past)

    def _cycle(self, scan: Scan, present: Vector | str) -> Cycle | None:
        steady, transition, time = self._steady, self._layer.transition, scan.time
        if self.mode_status.mode != "closed-loop":
            transition.call_off()
        elif not isinstance(present, str):
            transition.arrive(time, present, self.space)
        if self._planner and self._planner.notice(transition, self._feed.disturbances):
            self._schedule.drop_the_plan()
        is_deferring = transition.is_under_way and self.mode_status.mode == "closed-loop"
        distrusted = self.validator.distrusted
        cycle = steady.choose_target(scan, self, is_deferring, self._predicted_levels(time, present))
        self.is_hung = steady.is_hung
        if cycle is not None and (isinstance(present, str) or cycle.action == "wait"):
            return cycle
        if isinstance(present, str):
            self.activity = present
            return None
        if cycle is not None:
            self._correct_the_estimator(scan, cycle, present, distrusted)
            return self._adopt_target(cycle, present)
        cycle = super()._cycle(scan, present)
        if not transition.is_under_way:
            self.activity = steady.activity
        return cycle

    def _correct_the_estimator(self, scan: Scan, cycle: Cycle, present: Vector, distrusted: set[str]) -> None:
        """The MHE gets the balances' values in place of meters with a gross error.

        It starts again if one was not yet `distrusted`, since it has taken that bias for the plant's own.
        """
        results = [
            (scan.time, index, cycle.validated(name))
            for index, name in enumerate(self.model.measurements)
            if name in cycle.reconciled and cycle.reconciled[name].status == "gross-error"
        ]
        if results and self.validator.distrusted - distrusted:
            self._restart_the_estimator()
            self._gather(scan, present, results)
        elif self._schedule.mhe is not None:
            self._schedule.mhe.window.readings += results

    def _adopt_target(self, cycle: Cycle, present: Vector) -> Cycle:
        self.writes.finalise()
        schedule, memory = self._schedule, self._steady.decider.memory
        self._age_saturation(present)
        if cycle.status == "bad-data":  # the balances do not close, so no upset is answered until they do
            self._layer = _TargetLayer(transition=TransitionState())
            schedule.trajectory = None
        if cycle.objective is None or cycle.status == "failed":
            return cycle
        proposes = cycle.writes or cycle.action == "advise"
        chosen = np.array(list(cycle.proposal.values())) if proposes else present
        outputs = np.array([cycle.validated(name) for name in self.model.measurements])
        decision = SteadyDecision(
            steady_state=memory.point,
            outputs=outputs,
            chosen=chosen,
            multipliers=memory.multipliers or {},
            plant_gains=memory.plant_gains,
        )
        if self._planner is not None and schedule.mhe is not None:
            errors = self._planner.gain_errors(decision)
            schedule.mhe = self._context.estimator.with_gains(schedule.mhe, errors, present)
        is_a_move = cycle.writes and self._planner is not None
        self._layer.transition = TransitionState.after(decision, is_a_move=is_a_move)
        if not cycle.writes:
            return cycle
        if self._planner is not None:
            schedule.drop_the_plan()
            return replace(cycle, action="target")
        knots = np.array([cycle.time, cycle.time + self._timing.sample])
        schedule.trajectory = InputTrajectory(knots=knots, setpoints=chosen[None], visits=[0])
        return self._submit(cycle, present, is_probe=cycle.action == "probe")

    def _predicted_levels(self, time: float, present: Vector | str) -> Levels | None:
        prediction = self._layer.prediction
        if prediction is None or isinstance(present, str) or self.space.differ(present, prediction.setpoints):
            return None
        return prediction.levels if 0 <= time - prediction.time <= self._timing.sample * 1.5 else None

    def withdraw(self) -> None:
        super().withdraw()
        self._layer.transition.kind = "rest"

    def _has_to_plan(self, time: float) -> bool:
        return self._layer.transition.is_under_way

    def _abandon_the_plan(self) -> None:
        super()._abandon_the_plan()
        self._layer.transition.start_again(self._sampling.last_sample or 0.0)

    def _plan(
        self, estimate: StateEstimate, mpc_input: MpcInput, deadline: Deadline
    ) -> PlanDecision[_TargetLayer]:
        if self._planner is None:
            return self._watch(estimate, mpc_input)
        transition, solution = self._planner.plan(self._layer.transition, estimate, mpc_input, deadline)
        reason = transition.describe(self.space.names, mpc_input.time)
        return PlanDecision(_TargetLayer(transition=transition), reason, solution)

    def _watch(self, estimate: StateEstimate, mpc_input: MpcInput) -> PlanDecision[_TargetLayer]:
        planner, transition, estimator = self._planner, self._layer.transition, self._context.estimator
        if transition.is_under_way or not (planner or self._predicts):
            return PlanDecision(_TargetLayer(transition=transition))
        values, std = estimator.at_rest_with_std(estimate, mpc_input.inputs)
        if planner:
            transition = planner.watched(transition, values, std, mpc_input)
        levels, distrusted = {}, self.validator.distrusted
        for i, (name, entry) in enumerate(self.model.measurements.items()):
            levels[name] = Level(float(values[i]), float(std[i]), 1)
            if name in distrusted:  # the balances must judge what it reads, which the MHE has not seen
                bias = (self.validator.screens[name].state.value or 0.0) - estimate.watched[i]
                levels[name] = Level(float(values[i] + bias), math.hypot(std[i], entry.noise), 1)
        for name, value in zip(self.model.disturbances, self._feed.state.disturbances, strict=True):
            levels[name] = Level(value, 0.0, 1)
        prediction = _Prediction(time=mpc_input.time, setpoints=mpc_input.setpoints, levels=levels)
        layer = _TargetLayer(transition=transition, prediction=prediction if self._predicts else None)
        return PlanDecision(layer)
