"""Run a receding horizon."""

from pydantic import Field

from rto.dynamic.live.receding import Progress, RecedingHorizon
from rto.dynamic.live.situation import Outlook, Situation
from rto.estimation.moving_horizon import Belief
from rto.journal.records import CycleStatus
from rto.model.durations import format_duration
from rto.model.vectors import Data
from rto.solve.deadline import Deadline
from rto.supervisor.follower import Follower
from rto.supervisor.modes import Modes
from rto.supervisor.plan_supervisor import Decided, PlanSupervisor


class _Layer(Data):
    progress: Progress = Field(default_factory=Progress)
    first_plan: float | None = None


class RecedingSupervisor(PlanSupervisor[_Layer]):
    def __init__(
        self, follower: Follower, modes: Modes, move_limit: int | None, method: RecedingHorizon
    ) -> None:
        super().__init__(follower, modes, move_limit, _Layer())
        self._method = method

    def _decide(
        self, layer: _Layer, belief: Belief, situation: Situation, plans: bool, deadline: Deadline
    ) -> Decided[_Layer]:
        if not plans:
            return Decided(layer)
        progress, outlook = self._method.plan(layer.progress, situation, deadline)
        first = situation.time if layer.first_plan is None else layer.first_plan
        course, status = outlook.course, self._status(situation, first, outlook)
        length = format_duration(course.knots[-1] - course.knots[0])
        reason = f"The plan for the next {length} gives {outlook.objective:.5g}."
        return Decided(
            _Layer(progress=progress, first_plan=first), reason, outlook, status, outlook.objective
        )

    def _status(self, situation: Situation, first_plan: float, outlook: Outlook) -> CycleStatus:
        """The loop has settled once nothing has been written for a whole horizon."""
        is_still = situation.time - max(self._kept.written_at, first_plan) >= self._timing.span
        wanted = self.space.reachable(outlook.course.setpoints[0], situation.setpoints)
        if not is_still or self._follower.forecasts or self.space.differ(wanted, situation.setpoints):
            return "searching"
        return "infeasible" if any(limit.is_broken for limit in outlook.limits.values()) else "converged"
