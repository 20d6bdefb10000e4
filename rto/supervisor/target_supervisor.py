"""Let a steady-state layer choose the targets, and take the plant to them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rto.estimation.mhe import StateEstimate
from rto.online.mpc.interface import MpcInput
from rto.online.mpc.trajectory import InputTrajectory
from rto.online.transitions.planner import TransitionPlanner, TransitionState
from rto.online.transitions.targets import SteadyDecision
from rto.records.cycle import Cycle
from rto.records.measurement import Level, PastState
from rto.solve.deadline import Deadline
from rto.supervisor.follower import Follower
from rto.supervisor.plan_supervisor import Decided, PlanSupervisor
from rto.supervisor.steady_supervisor import SteadySupervisor
from rto.supervisor.supervisor import Readings
from rto.vectors import Data, Vector


class _Prediction(Data):
    """Of the steady state that the plant is heading for."""

    time: float
    setpoints: Vector
    levels: dict[str, Level]


class _Layer(Data):
    passage: TransitionState
    prediction: _Prediction | None = None


class TargetSupervisor(PlanSupervisor[_Layer]):
    """The steady layer decides only while the plant is at its target. Without `passages`, a move is one step.

    With `predicts`, the estimator's steady state stands in for one that the plant does not reach in time.
    """

    def __init__(
        self,
        follower: Follower,
        steady: SteadySupervisor,
        move_limit: int | None,
        passages: TransitionPlanner | None,
        predicts: bool,
    ) -> None:
        super().__init__(
            follower,
            steady.modes,
            move_limit,
            _Layer(passage=passages.first() if passages else TransitionState()),
        )
        self._steady, self._passages, self._predicts = steady, passages, predicts

    @property
    def checkpoint(self) -> dict[str, Any]:
        return super().checkpoint | {"steady": self._steady.checkpoint}

    def restore(self, checkpoint: Mapping[str, Any], *, revised: bool, rescheduled: bool) -> None:
        super().restore(checkpoint, revised=revised, rescheduled=rescheduled)
        self._steady.restore(checkpoint["steady"], revised=revised, rescheduled=rescheduled)
        if revised:  # the target was chosen under other prices or limits
            self._layer = _Layer(passage=self._passages.first() if self._passages else TransitionState())

    @property
    def next_due(self) -> float:
        return super().next_due if self._layer.passage.is_under_way else self._steady.next_due

    def learn_from(self, past: Sequence[PastState]) -> int:
        return self._steady.learn_from(past)

    def _cycle(
        self, time: float, readings: Readings, present: Vector | str, deadline: Callable[[], Deadline]
    ) -> Cycle | None:
        steady, passage = self._steady, self._layer.passage
        if self.standing.mode != "closed-loop":
            passage.call_off()
        elif not isinstance(present, str):
            passage.arrive(time, present, self.space)
        if self._passages and self._passages.notice(passage, self._intake.disturbances):
            self._kept.drop_the_plan()
        steady.defer(
            passage.is_under_way and self.standing.mode == "closed-loop",
            self._stand_in(time, present),
            self.uptake.unexpired,
        )
        cycle = steady.observe(time, readings, deadline)
        self.is_hung = steady.is_hung
        if cycle is not None and (isinstance(present, str) or cycle.action == "wait"):
            return cycle
        if isinstance(present, str):
            self.activity = present
            return None
        if cycle is not None:
            return self._adopt(cycle, present)
        cycle = super()._cycle(time, readings, present, deadline)
        if not passage.is_under_way:
            self.activity = steady.activity
        return cycle

    def _adopt(self, cycle: Cycle, present: Vector) -> Cycle:
        self._blank(cycle.time, present)
        kept, memory = self._kept, self._steady.decider.memory
        kept.uptake = kept.uptake.aged(self.space, present)
        if cycle.objective is None or cycle.status == "failed":
            return cycle
        chosen = (
            np.array(list(cycle.proposal.values())) if cycle.writes or cycle.action == "advise" else present
        )
        outputs = np.array([cycle.measurements[name].value for name in self.model.measurements])
        choice = SteadyDecision(
            seen=memory.point,
            outputs=outputs,
            chosen=chosen,
            prices=memory.multipliers or {},
            plant_slopes=memory.plant_slopes,
        )
        if self._passages is not None and kept.window is not None:
            kept.window = self._follower.estimator.with_gains(
                kept.window, self._passages.gain_errors(choice), present
            )
        self._layer.passage = TransitionState.after(
            choice, is_a_move=cycle.writes and self._passages is not None
        )
        if not cycle.writes:
            return cycle
        if self._passages is not None:
            self._kept.drop_the_plan()
            return replace(cycle, action="target")
        kept.course = InputTrajectory(
            knots=np.array([cycle.time, cycle.time + self._timing.sample]), setpoints=chosen[None], visits=[0]
        )
        return self._sent(cycle, present, is_probe=cycle.action == "probe")

    def _stand_in(self, time: float, present: Vector | str) -> dict[str, Level] | None:
        prediction = self._layer.prediction
        if prediction is None or isinstance(present, str) or self.space.differ(present, prediction.setpoints):
            return None
        return prediction.levels if 0 <= time - prediction.time <= self._timing.sample * 1.5 else None

    def withdraw(self) -> None:
        super().withdraw()
        self._layer.passage.kind = "rest"

    def _departure(self, cycle: Cycle, readings: Readings) -> str | None:
        is_advice = cycle.action == "advise" and cycle.measurements
        return self._steady.detector.departure(cycle.measurements, readings) if is_advice else None

    def _has_to_plan(self, time: float) -> bool:
        return self._layer.passage.is_under_way

    def _lose_the_thread(self) -> None:
        super()._lose_the_thread()
        self._layer.passage.start_again(self._kept.last_sample or 0.0)

    def _decide(
        self, layer: _Layer, belief: StateEstimate, situation: MpcInput, plans: bool, deadline: Deadline
    ) -> Decided[_Layer]:
        passages, passage, estimator = self._passages, layer.passage, self._follower.estimator
        if passages and plans:
            passage, outlook = passages.plan(passage, belief, situation, deadline)
            return Decided(_Layer(passage=passage), passage.story(self.space.names, situation.time), outlook)
        if passage.is_under_way or not (passages or self._predicts):
            return Decided(_Layer(passage=passage))
        values, std = estimator.at_rest_with_std(belief, situation.inputs)
        if passages:
            passage = passages.watched(passage, values, std, situation)
        levels = {
            name: Level(float(values[i]), float(std[i]), 1) for i, name in enumerate(self.model.measurements)
        }
        levels |= {
            n: Level(v, 0.0, 1)
            for n, v in zip(self.model.disturbances, self._intake.state.disturbances, strict=True)
        }
        prediction = _Prediction(time=situation.time, setpoints=situation.setpoints, levels=levels)
        return Decided(_Layer(passage=passage, prediction=prediction if self._predicts else None))
