"""Run a receding horizon."""

from pydantic import Field

from rto.config.durations import format_duration
from rto.estimation.mhe import StateEstimate
from rto.online.mpc.economic import EconomicMpc, MpcState
from rto.online.mpc.interface import MpcInput, MpcSolution
from rto.records.cycle import CycleStatus
from rto.solve.deadline import Deadline
from rto.supervisor.follower import Follower
from rto.supervisor.modes import Modes
from rto.supervisor.plan_supervisor import Decided, PlanSupervisor
from rto.vectors import Data


class _Layer(Data):
    progress: MpcState = Field(default_factory=MpcState)
    first_plan: float | None = None


class RecedingSupervisor(PlanSupervisor[_Layer]):
    def __init__(self, follower: Follower, modes: Modes, move_limit: int | None, method: EconomicMpc) -> None:
        super().__init__(follower, modes, move_limit, _Layer())
        self._method = method

    def _decide(
        self, layer: _Layer, belief: StateEstimate, situation: MpcInput, plans: bool, deadline: Deadline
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

    def _status(self, situation: MpcInput, first_plan: float, outlook: MpcSolution) -> CycleStatus:
        """The loop has settled once nothing has been written for a whole horizon."""
        is_still = situation.time - max(self._kept.written_at, first_plan) >= self._timing.span
        wanted = self.space.reachable(outlook.course.setpoints[0], situation.setpoints)
        if not is_still or self._follower.forecasts or self.space.differ(wanted, situation.setpoints):
            return "searching"
        return "infeasible" if any(limit.is_broken for limit in outlook.limits.values()) else "converged"
