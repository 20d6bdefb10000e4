"""How both indirect methods end: with a simulation, since they see no limit along the way."""

from dataclasses import replace

from rto.dynamic.bench import PlanVerifier
from rto.dynamic.finding import Costates, OcpSolution
from rto.dynamic.hamiltonian import Hamiltonian
from rto.dynamic.plan import Plan
from rto.solve.deadline import Deadline
from rto.vectors import Vector

_UNSEEN_LIMITS = "This method does not see limits on the states along the way. Use collocation."


def concluded(
    bench: PlanVerifier,
    hamiltonian: Hamiltonian,
    plan: Plan,
    cost: float,
    costates: Costates,
    multipliers: Vector,
    deadline: Deadline,
) -> OcpSolution:
    """Try an indirect method's plan on the problem as it was given."""
    real = hamiltonian.in_real_time(plan)
    return replace(
        bench.finding(bench.tried_alone(real, deadline), cost, _UNSEEN_LIMITS),
        costates=Costates(costates.times * hamiltonian.stretch(plan), costates.values),
        multipliers={
            limit.name: float(value) for limit, value in zip(bench.problem.totals, multipliers, strict=True)
        },
    )
