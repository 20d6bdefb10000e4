"""Linear-quadratic control (Fikar 1.4 and 1.5): a feedback law from a Riccati equation.

The states are joined by a constant 1, so a reference, an offset or a known disturbance needs no
equations of its own: tracking and the servo are the same Riccati equation, one row larger.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import breadth_first_order

from rto.dynamic.linear.linearisation import Linearisation
from rto.dynamic.options import LqOptions
from rto.dynamic.plan import Plan
from rto.dynamic.requirements import refuse
from rto.dynamic.solution import Costates, OcpSolution
from rto.dynamic.steady_state import at_rest
from rto.dynamic.trace import NODES, coefficients_of, signals
from rto.dynamic.verify.verifier import PlanVerifier
from rto.errors import InputError, SolveError, excerpt, listed, suggestion
from rto.model.control_problem import ControlProblem, State, Term, bound_limits, depends, stacked
from rto.model.scaling import magnitudes
from rto.solve import riccati
from rto.solve.deadline import Deadline
from rto.vectors import Matrix, Vector, column, named, symbols

_TIME_CONSTANTS = 12  # of the slowest pole, for which an endless horizon is simulated
_MOST_INTERVALS = 400
_REFUSED = (
    "stages",
    "switches with jumps",
    "a free length",
    "a free start",
    "invariant set points",
    "rate limits",
    "at()",
    "final() of more than states",
    "no objective",
    "no set point that changes over time",
)


@dataclass(frozen=True)
class _Design:
    knots: Vector
    riccati: Callable[[float], Matrix]
    cost: float  # until the last knot
    poles: Any = None
    cost_rate: float = 0.0  # that is left by then


class Lq:
    """Its `problem` is the closed loop: the gains are its controls, and the set points follow from them."""

    def __init__(self, problem: ControlProblem, options: LqOptions, *_: object) -> None:
        refuse(problem, "lq", *_REFUSED)
        self._given = problem
        self._open = problem = with_integral_action(problem, options)
        self._is_endless = problem.length.lower == math.inf
        self._linear = linear = Linearisation(problem)
        running, last = running_and_last_cost(problem)
        equations = casadi.vertcat(problem.rates, problem.residuals)
        self._is_exact = linear.has_degree(equations, 1) and linear.has_degree(
            casadi.vertcat(running, last), 2
        )
        self._equations = linear.affine([equations])
        self._running = linear.quadratic(running)
        self._last = linear.quadratic(last)
        if self._is_endless and not (
            self._equations.is_constant and self._running.is_constant and not depends(last, linear.variables)
        ):
            raise InputError(
                f"{problem.where('horizon', 'length')}: an endless horizon has no final(), and nothing "
                "may depend on t. Make the reference a state, or give a length."
            )
        self.problem = closed_loop(problem)
        self._bench = PlanVerifier(self.problem, options.tolerance)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        start = self._open.whole_start(start)
        point = self._operating_point(parameters, start)

        def matrices(time: float) -> tuple[Matrix, Matrix]:
            deadline.check()
            return self._matrices(point, parameters, time)

        try:
            if self._is_endless:
                design = self._endless(*matrices(0.0), start)
            else:
                design = self._finite(matrices, point, parameters, start)
        except SolveError as error:
            deadline.check()
            raise SolveError(
                f"No feedback law was found: {error}. Every state that drifts or grows must be "
                "within reach of a set point and count in the objective, which must have a floor."
            ) from None
        knots, count = design.knots, len(design.knots) - 1
        times = knots[:-1, None] + np.diff(knots)[:, None] * NODES
        gains = np.array([[riccati.gain(*matrices(t), design.riccati(t)) for t in each] for each in times])
        coefficients = coefficients_of(gains.reshape(count, len(NODES), -1))
        plan = Plan(np.zeros(count, np.intp), 1, knots, coefficients, start, np.zeros(0), parameters)
        finding = self._judged(plan, design, deadline)
        assert finding.verdict is not None
        trace = finding.verdict.trace
        extended = np.insert(trace.states[:, ::2], len(start), 1.0, axis=2).reshape(-1, len(start) + 1)
        moments = trace.times[:, ::2].ravel()
        costates = np.array(
            [design.riccati(t)[:-1] @ each for t, each in zip(moments, extended, strict=True)]
        )
        feedback = self._feedback(design, np.concatenate([gains[:, 0], gains[-1:, -1]]))
        return replace(finding, costates=Costates(moments, costates), details={"feedback": feedback})

    def _matrices(self, point: Vector, parameters: Vector, time: float) -> tuple[Matrix, Matrix]:
        """The system and the weights, for [states, 1, controls]."""
        count, equations = self._linear.one, self._equations(point, parameters, time)
        elimination = self._linear.elimination(equations[count:])
        system = np.vstack([equations[:count] @ elimination, np.zeros(self._linear.free)])
        weights = elimination.T @ self._running(point, parameters, time) @ elimination
        if not np.isfinite(weights).all() or np.linalg.eigvalsh(weights[count + 1 :, count + 1 :]).min() <= 0:
            names = [control.name for control in self._open.controls]
            raise InputError(
                f"{self._open.where('objective')}: lq needs the square of every set point in the cost. "
                f"Add a term such as integral(0.01*{names[0]}^2) for {listed(names)}."
            )
        return system, weights

    def _finite(
        self,
        matrices: Callable[[float], tuple[Matrix, Matrix]],
        point: Vector,
        parameters: Vector,
        start: Vector,
    ) -> _Design:
        length, extended = self._open.length.start, np.append(start, 1.0)
        own = slice(len(extended))
        last = self._last(point, parameters, length)[own, own]
        sizes = magnitudes(extended)
        cost_size = sizes @ (np.abs(last) + length * np.abs(matrices(0.0)[1][own, own])) @ sizes or 1.0
        scale = 1e-3 * cost_size / np.outer(sizes, sizes)
        steps, solution = riccati.finite(matrices, last, length, self._bench.accuracy / 100, scale)
        knots = np.union1d(steps[:: math.ceil(len(steps) / _MOST_INTERVALS)], [length])
        return _Design(knots, solution, extended @ solution(0.0) @ extended / 2)

    def _endless(self, system: Matrix, weights: Matrix, start: Vector) -> _Design:
        first = np.append(start, 1.0)
        count = len(first)
        links = np.vstack(
            [
                np.column_stack([system[:, :count].T, np.zeros(count)]),
                np.append(np.abs(system[:, count:]).sum(axis=1), 0),
            ]
        )
        is_driven = np.isin(
            np.arange(count), breadth_first_order(links != 0, count, return_predecessors=False)
        )
        solution = riccati.endless(system, weights, is_driven)
        closed = system[:, :count] - system[:, count:] @ riccati.gain(system, weights, solution)
        given = np.ix_(~is_driven, ~is_driven)
        poles = np.linalg.eigvals(closed[np.ix_(is_driven, is_driven)])
        others = np.linalg.eigvals(closed[given])
        if poles.real.max() >= -1e-10 * np.abs(poles).max() or others.real.max() > 1e-6 * -poles.real.max():
            raise SolveError("the loop cannot be made stable")
        decays = -np.append(poles.real, others.real[others.real < -1e-10 * np.abs(poles).max()])
        length = _TIME_CONSTANTS / decays.min()
        last, left = expm(closed * length) @ first, riccati.decline(system, weights, solution)[given]
        cost = (first @ solution @ first - last @ solution @ last) / 2
        size = np.abs(first) @ np.abs(solution) @ np.abs(first) or 1.0
        cost += riccati.quadratic_integral(
            closed[given], left, first[~is_driven], length, self._bench.accuracy / 100, size
        )
        cost_rate = last[~is_driven] @ left @ last[~is_driven] / 2
        return _Design(length * np.linspace(0, 1, 41) ** 2, lambda _: solution, cost, poles, cost_rate)

    def _operating_point(self, parameters: Vector, start: Vector) -> Vector:
        """The steady state for the set points' start values. Failing that, the start itself."""
        at, count = self._open.start_instant(), len(self._given.states)
        found = None if self._is_exact else at_rest(self._given, parameters, start[:count])
        states, algebraics = (start[:count], at.algebraics) if found is None else np.split(found, [count])
        return np.concatenate([states, start[count:], at.controls, algebraics])

    def _judged(self, plan: Plan, design: _Design, deadline: Deadline) -> OcpSolution:
        bench, sense = self._bench, self._open.sense
        verdict = bench.tried_alone(plan, deadline)
        bounds = {limit.name for limit in bound_limits(self._open.controls)}
        clipped = [excess.name for excess in verdict.excesses if excess.name in bounds and excess.value >= 0]
        is_optimal = self._is_exact and not (clipped and verdict.error(design.cost) > bench.tolerance)
        remedy = "lq does not see limits. Use collocation."
        finding = replace(
            bench.finding(verdict, design.cost if is_optimal else None, remedy), predicted_cost=design.cost
        )
        if finding.status == "feasible":
            cause = (
                f"The law is clipped at {listed(clipped)}"
                if self._is_exact
                else "The law is that of a linearisation"
            )
            finding = replace(finding, message=f"{cause}, so it is not the best. Use collocation for that.")
        if abs(design.cost_rate) * plan.knots[-1] > bench.tolerance * verdict.cost_size:
            finding.warnings.append(
                f"The objective never settles: it gains {sense * design.cost_rate:.4g} in each unit of time. "
                f"Its value is that until time {plan.knots[-1]:.4g}."
            )
        return finding

    def _feedback(self, design: _Design, gains: Matrix) -> dict[str, Any]:
        states, controls = (
            [each.name for each in group] for group in (self._open.states, self._open.controls)
        )
        kept = slice(1 if self._is_endless else None)
        first = design.riccati(0.0)
        return {
            "time": design.knots[kept].tolist(),
            "gains": {
                u: {x: gains[kept, i, j].tolist() for j, x in enumerate(states)}
                for i, u in enumerate(controls)
            },
            "offsets": {u: (0.0 - gains[kept, i, -1]).tolist() for i, u in enumerate(controls)},
            "riccati": {x: named(states, first[i, :-1]) for i, x in enumerate(states)},
            "poles": []
            if design.poles is None
            else [[p.real, p.imag] for p in np.sort_complex(design.poles).tolist()],
        }


def with_integral_action(problem: ControlProblem, options: LqOptions) -> ControlProblem:
    """Each named variable is integrated by a new state, whose square adds to the cost (Fikar 1.5.3)."""
    known = {state.name: state.symbol for state in problem.states} | dict(problem.outputs)
    for name, weight in options.integral_action.items():
        if name not in known:
            remedy = suggestion(
                name, known, "Add an equation for the error that is to vanish, and name that."
            )
            where = problem.where("optimizer", "integral_action", name)
            raise InputError(f"{where}: '{excerpt(name)}' does not change over time. {remedy}")
        state = State(name=f"{name}.integral", symbol=symbols(1), start=0.0, rate=known[name])
        term = Term(kind="integral", symbol=symbols(1), value=weight * state.symbol**2)
        problem = replace(
            problem,
            states=[*problem.states, state],
            terms=[*problem.terms, term],
            cost=problem.cost + term.symbol,
        )
    return problem


def running_and_last_cost(problem: ControlProblem) -> tuple[casadi.SX, casadi.SX]:
    integrals, finals = stacked(problem.integrals), [term for term in problem.terms if term.kind == "final"]
    weights = casadi.gradient(problem.cost, integrals)
    if depends(weights, stacked(problem.terms)):
        raise InputError(
            f"{problem.where('objective')}: for lq its integrals must add up, each with a constant factor. "
            "Use collocation."
        )
    last = casadi.substitute(
        problem.cost,
        casadi.vertcat(integrals, stacked(finals)),
        column([casadi.SX.zeros(integrals.shape), *(term.value for term in finals)]),
    )
    return casadi.dot(weights, column(term.value for term in problem.integrals)), last


def closed_loop(problem: ControlProblem) -> ControlProblem:
    extended = casadi.vertcat(problem.instant.states, 1)
    gains = [symbols(extended.numel()) for _ in problem.controls]
    laws = [
        casadi.fmin(casadi.fmax(-casadi.dot(gain, extended), control.lower), control.upper)
        for gain, control in zip(gains, problem.controls, strict=True)
    ]
    closed = problem.substituted(problem.instant.controls, casadi.vertcat(*laws))
    limits = bound_limits(replace(c, symbol=law) for c, law in zip(problem.controls, laws, strict=True))
    return replace(closed, controls=signals(casadi.vertcat(*gains)), paths=[*closed.paths, *limits])
