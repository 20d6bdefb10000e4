"""A problem that leaves nothing to choose is simulated."""

from dataclasses import replace

from rto.dynamic.bench import PlanVerifier
from rto.dynamic.finding import OcpSolution
from rto.dynamic.options import Options
from rto.model.control_problem import ControlProblem
from rto.solve.deadline import Deadline
from rto.vectors import Vector


def has_choices(problem: ControlProblem) -> bool:
    return (
        not problem.has_fixed_times
        or any(state.is_free for state in problem.states)
        or any(each.lower < each.upper for each in problem.invariants)
        or any(c.lower < c.upper and len(c.held) < len(problem.stages) for c in problem.controls)
    )


class SimulationOnly:
    def __init__(self, problem: ControlProblem, options: Options) -> None:
        self.problem = problem
        self._bench = PlanVerifier(problem, options.tolerance)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        bench = self._bench
        finding = bench.finding(bench.tried_alone(bench.first_plan(parameters, start), deadline), None, "")
        return replace(
            finding, message=finding.message or "There is nothing to choose, so the model was simulated."
        )
