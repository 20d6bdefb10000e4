"""The conditions of optimality, derived from the model (Fikar 1.1 and 1.3).

H is the weighted integrands, plus the costates times the rates, plus multipliers times the residuals.
"""

from dataclasses import replace

import casadi
import numpy as np

from rto.dynamic.plan import Plan
from rto.dynamic.requirements import refuse
from rto.dynamic.solution import Costates, OcpSolution
from rto.dynamic.verify.verifier import PlanVerifier
from rto.model.control_problem import Algebraic, ControlProblem, State, TimeSpan, Variable, stacked
from rto.solve.deadline import Deadline
from rto.vectors import Vector, column, symbols

_REFUSED = (
    "stages",
    "switches",
    "an endless horizon",
    "free intervals",
    "a free start",
    "rate limits",
    "at()",
    "final() of more than states",
    "no objective",
    "no set point that changes over time",
)


class Hamiltonian:
    """Its `problem` has a fixed length. A free one has become the last invariant, by which time is scaled."""

    def __init__(self, given: ControlProblem, method: str) -> None:
        refuse(given, method, *_REFUSED)
        self._has_free_length = not given.has_fixed_times
        self.problem = problem = _in_scaled_time(given) if self._has_free_length else given
        instant = problem.instant
        self.costates, self.multipliers = symbols(len(problem.states)), symbols(len(problem.algebraics))
        self.weights = symbols(len(problem.integrals))
        integrands = column(term.value for term in problem.integrals)
        self.value = casadi.dot(
            casadi.vertcat(self.weights, self.costates, self.multipliers),
            casadi.vertcat(integrands, problem.rates, problem.residuals),
        )

        finals = [term for term in problem.terms if term.kind == "final"]
        overall = problem.overall(stacked(problem.terms), instant.invariants, instant.parameters)[0]
        overall = casadi.substitute(overall, stacked(finals), column(term.value for term in finals))
        ends = casadi.vertcat(instant.states, stacked(problem.integrals), instant.invariants)
        overall = casadi.substitute(
            overall, casadi.vertcat(instant.time, instant.modes), casadi.DM([problem.length.start, 1])
        )
        # From the last states, the integrals and the invariants to the cost and totals, and their slopes.
        self.at_the_end = casadi.Function(
            "at_the_end", [ends, instant.parameters], [overall, casadi.jacobian(overall, ends)]
        )

    def slope(self, variables: casadi.SX) -> list[casadi.SX]:
        slopes = casadi.densify(casadi.gradient(self.value, variables))
        return [slopes[index] for index in range(variables.numel())]

    def adjoint_states(self) -> list[State]:
        rates = self.slope(self.problem.instant.states)
        return [
            State(name="", symbol=self.costates[i], start=0.0, rate=-rate) for i, rate in enumerate(rates)
        ]

    def adjoint_algebraics(self) -> list[Algebraic]:
        residuals = self.slope(self.problem.instant.algebraics)
        return [
            Algebraic(name="", symbol=self.multipliers[i], start=0.0, residual=r)
            for i, r in enumerate(residuals)
        ]

    def invariants(self) -> list[Variable]:
        """The problem's own, and then the weights of the integrals."""
        weights = [Variable(name="", symbol=self.weights[i], start=0.0) for i in range(self.weights.numel())]
        return [*self.problem.invariants, *weights]

    def stretch(self, plan: Plan) -> float:
        """The real time that a unit of the problem's time stands for."""
        return float(plan.invariants[-1] / plan.knots[-1]) if self._has_free_length else 1.0

    def in_real_time(self, plan: Plan) -> Plan:
        invariants = plan.invariants[:-1] if self._has_free_length else plan.invariants
        return replace(plan, knots=plan.knots * self.stretch(plan), invariants=invariants)


def _in_scaled_time(problem: ControlProblem) -> ControlProblem:
    """Equation 5.3.3."""
    start, lower, upper = problem.stages[0].length
    length = Variable(
        name="horizon.length", symbol=symbols(1), start=start, lower=max(lower, 1e-6 * start), upper=upper
    )
    stretch = length.symbol / start

    problem = problem.substituted(problem.time, stretch * problem.time)
    fixed = TimeSpan(*np.full(3, start).tolist())
    return replace(
        problem,
        states=[replace(state, rate=stretch * state.rate) for state in problem.states],
        terms=[replace(t, value=stretch * t.value) if t.kind == "integral" else t for t in problem.terms],
        invariants=[*problem.invariants, length],
        stages=[replace(problem.stages[0], length=fixed)],
        length=fixed,
    )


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
