"""Control vector iteration (Fikar 2.2.2): sweep forward and back, and correct the whole control."""

from dataclasses import replace

import numpy as np

from rto.dynamic.bench import PlanVerifier
from rto.dynamic.descent import Descent
from rto.dynamic.finding import OcpSolution
from rto.dynamic.hamiltonian import Hamiltonian
from rto.dynamic.indirect import concluded
from rto.dynamic.options import ControlIterationOptions
from rto.dynamic.sweeps import Sweeps
from rto.model.control_problem import ControlProblem
from rto.solve.deadline import Deadline
from rto.vectors import Vector

_MOST_INTERVALS = 700


class ControlIteration:
    """It keeps the file's intervals and profiles. Without intervals, it refines linear pieces."""

    def __init__(self, problem: ControlProblem, options: ControlIterationOptions, *_: object) -> None:
        self._refines = problem.stages[0].shares is None
        self._is_reshaped = any(c.is_continuous or c.profile.kind != "bernstein" for c in problem.controls)
        self.problem = problem.with_profile("linear") if self._refines or self._is_reshaped else problem
        self._options = options
        self._hamiltonian = Hamiltonian(self.problem, "control-iteration")
        self._sweeps = Sweeps(self._hamiltonian, options.tolerance)
        self._bench = PlanVerifier(self.problem, options.tolerance)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        options, sweeps = self._options, self._sweeps
        plan, cost = sweeps.first_plan(parameters, start, deadline), np.inf
        descent = Descent(sweeps, options.tolerance, options.step)
        while is_at_rest := descent.run(plan, options.max_iterations, deadline):
            plan, change = descent.forward.trace.plan, abs(descent.forward.overall[0] - cost)
            cost = descent.forward.overall[0]
            if (
                not self._refines
                or change <= options.tolerance * abs(cost)
                or 2 * len(plan.visits) > _MOST_INTERVALS
            ):
                break
            plan = plan.split(sweeps.problem, np.full(len(plan.visits), 2))
        last = (
            descent.forward.trace.plan,
            descent.forward.overall[0],
            descent.backward.costates,
            descent.multipliers,
        )
        finding = replace(
            concluded(self._bench, self._hamiltonian, *last, deadline), iterations=descent.iterations
        )
        if self._is_reshaped:
            finding.warnings.append(
                "control-iteration takes linear pieces, which may step, in place of this file's profiles."
            )
        if is_at_rest:
            return finding
        message = (
            f"The controls still moved after {descent.iterations} iterations, as they do on a singular arc. "
            "Raise optimizer.max_iterations, or use collocation."
        )
        return replace(finding, status="not-converged", message=message)
