"""The necessary conditions of optimality, derived from the model (Fikar 1.1 and 1.3).

H is the weighted integrands, plus the costates times the rates, plus multipliers times the residuals.
"""

from dataclasses import replace

import casadi

from rto.dynamic.plan import Plan
from rto.dynamic.requirements import refuse_all_but
from rto.dynamic.solution import Costates, OcpSolution
from rto.dynamic.verify.verifier import PlanVerifier
from rto.model.control_problem import Algebraic, ControlProblem, State, TimeSpan, Variable, stacked
from rto.solve.deadline import Deadline
from rto.vectors import Vector, column, named, symbols

_UNSEEN_LIMITS = "This method does not see limits on the states along the way. Use collocation."


class Hamiltonian:
    """Its `problem` has a fixed length. A free one has become the last invariant, by which time is scaled."""

    def __init__(self, given: ControlProblem, method: str, tolerance: float) -> None:
        refuse_all_but(given, method, "a free length", "invariant set points")
        self.verifier = PlanVerifier(given, tolerance)
        self._has_free_length = not given.has_fixed_times
        self.problem = problem = _in_scaled_time(given) if self._has_free_length else given
        instant = problem.instant
        self._costates, self._multipliers = symbols(len(problem.states)), symbols(len(problem.algebraics))
        self._weights = symbols(len(problem.integrals))
        self._value = casadi.dot(
            casadi.vertcat(self._weights, self._costates, self._multipliers),
            column([*(term.value for term in problem.integrals), problem.rates, problem.residuals]),
        )
        finals = [term for term in problem.terms if term.kind == "final"]
        overall = problem.overall(stacked(problem.terms), instant.invariants, instant.parameters)[0]
        overall = casadi.substitute(overall, stacked(finals), column(term.value for term in finals))
        at_the_end = casadi.DM([problem.length.start, 1])
        overall = casadi.substitute(overall, casadi.vertcat(instant.time, instant.modes), at_the_end)
        # From the final states, the integrals and the invariants to the cost and totals, and their Jacobian.
        ends = casadi.vertcat(instant.states, stacked(problem.integrals), instant.invariants)
        outputs = [overall, casadi.jacobian(overall, ends)]
        self.terminal = casadi.Function("terminal", [ends, instant.parameters], outputs)

    def gradient(self, variables: casadi.SX) -> list[casadi.SX]:
        return list(casadi.densify(casadi.gradient(self._value, variables)).nonzeros())

    def adjoint_states(self) -> list[State]:
        pairs = zip(self._costates.nonzeros(), self.gradient(self.problem.instant.states), strict=True)
        return [State(name="", symbol=symbol, start=0.0, rate=-slope) for symbol, slope in pairs]

    def adjoint_algebraics(self) -> list[Algebraic]:
        pairs = zip(self._multipliers.nonzeros(), self.gradient(self.problem.instant.algebraics), strict=True)
        return [Algebraic(name="", symbol=symbol, start=0.0, residual=slope) for symbol, slope in pairs]

    def invariants(self) -> list[Variable]:
        """The problem's own, and then the weights of the integrals."""
        weights = [Variable(name="", symbol=symbol, start=0.0) for symbol in self._weights.nonzeros()]
        return [*self.problem.invariants, *weights]

    def verified(
        self, plan: Plan, cost: float, costates: Costates, multipliers: Vector, deadline: Deadline
    ) -> OcpSolution:
        """Simulate a plan of `problem` on the problem as it was given, whose path limits H leaves out."""
        if self._has_free_length:
            stretch = float(plan.invariants[-1] / plan.knots[-1])
            plan = replace(plan, knots=plan.knots * stretch, invariants=plan.invariants[:-1])
            costates = Costates(costates.times * stretch, costates.values)
        solution = self.verifier.solution(self.verifier.verify_unscaled(plan, deadline), cost, _UNSEEN_LIMITS)
        names = [limit.name for limit in self.problem.totals]
        return replace(solution, costates=costates, multipliers=named(names, multipliers))


def _in_scaled_time(problem: ControlProblem) -> ControlProblem:
    """Equation 5.3.3."""
    start, lower, upper = problem.stages[0].length
    lower = max(lower, 1e-6 * start)
    length = Variable(name="horizon.length", symbol=symbols(1), start=start, lower=lower, upper=upper)
    stretch, fixed = length.symbol / start, TimeSpan(start, start, start)
    problem = problem.substituted(problem.time, stretch * problem.time)
    return replace(
        problem,
        states=[replace(state, rate=stretch * state.rate) for state in problem.states],
        terms=[replace(t, value=stretch * t.value) if t.kind == "integral" else t for t in problem.terms],
        invariants=[*problem.invariants, length],
        stages=[replace(problem.stages[0], length=fixed)],
        length=fixed,
    )
