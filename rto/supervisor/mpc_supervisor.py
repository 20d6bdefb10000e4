"""Run economic MPC on a receding horizon."""

from pydantic import Field

from rto.config.durations import format_duration
from rto.estimation.mhe import StateEstimate
from rto.online.mpc.economic import EconomicMpc, MpcState
from rto.online.mpc.interface import MpcInput, MpcSolution
from rto.records.cycle import CycleStatus
from rto.solve.deadline import Deadline
from rto.supervisor.modes import Modes
from rto.supervisor.mpc_context import MpcContext
from rto.supervisor.plan_supervisor import PlanDecision, PlanSupervisor
from rto.vectors import Data


class _MpcLayer(Data):
    mpc: MpcState = Field(default_factory=MpcState)
    first_plan: float | None = None


class MpcSupervisor(PlanSupervisor[_MpcLayer]):
    def __init__(
        self, context: MpcContext, modes: Modes, move_limit: int | None, method: EconomicMpc
    ) -> None:
        super().__init__(context, modes, move_limit, _MpcLayer())
        self._method = method

    def _decide(
        self, layer: _MpcLayer, estimate: StateEstimate, mpc_input: MpcInput, plans: bool, deadline: Deadline
    ) -> PlanDecision[_MpcLayer]:
        if not plans:
            return PlanDecision(layer)
        state, solution = self._method.plan(layer.mpc, mpc_input, deadline)
        first = mpc_input.time if layer.first_plan is None else layer.first_plan
        trajectory, status = solution.trajectory, self._status(mpc_input, first, solution)
        length = format_duration(trajectory.knots[-1] - trajectory.knots[0])
        reason = f"The plan for the next {length} gives {solution.objective:.5g}."
        return PlanDecision(
            _MpcLayer(mpc=state, first_plan=first), reason, solution, status, solution.objective
        )

    def _status(self, mpc_input: MpcInput, first_plan: float, solution: MpcSolution) -> CycleStatus:
        """The loop has settled once nothing has been written for a whole horizon."""
        is_still = mpc_input.time - max(self.writes.state.written_at, first_plan) >= self._timing.span
        wanted = self.space.reachable(solution.trajectory.setpoints[0], mpc_input.setpoints)
        if not is_still or self._context.forecasts or self.space.differ(wanted, mpc_input.setpoints):
            return "searching"
        return "infeasible" if any(limit.is_broken for limit in solution.limits.values()) else "converged"
