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
    """Each plan is that of the economic MPC, which starts warm from the one before."""

    def __init__(self, context: MpcContext, mpc: EconomicMpc, modes: Modes, move_limit: int | None) -> None:
        super().__init__(context, _MpcLayer(), modes, move_limit)
        self._mpc = mpc

    def _plan(
        self, estimate: StateEstimate, mpc_input: MpcInput, deadline: Deadline
    ) -> PlanDecision[_MpcLayer]:
        state, solution = self._mpc.plan(self._layer.mpc, mpc_input, deadline)
        first = mpc_input.time if self._layer.first_plan is None else self._layer.first_plan
        trajectory, status = solution.trajectory, self._status(mpc_input, first, solution)
        length = format_duration(trajectory.knots[-1] - trajectory.knots[0])
        reason = f"The plan for the next {length} gives {solution.objective:.5g}."
        layer = _MpcLayer(mpc=state, first_plan=first)
        return PlanDecision(layer, reason, solution, status, solution.objective)

    def _status(self, mpc_input: MpcInput, first_plan: float, solution: MpcSolution) -> CycleStatus:
        """The loop has settled once nothing has been written for a whole horizon."""
        is_still = mpc_input.time - max(self.writes.state.written_at, first_plan) >= self._timing.span
        wanted = self.space.quantised(solution.trajectory.setpoints[0], mpc_input.setpoints)
        if not is_still or self._context.forecasts or self.space.differ(wanted, mpc_input.setpoints):
            return "searching"
        return "infeasible" if any(limit.is_broken for limit in solution.limits.values()) else "converged"
