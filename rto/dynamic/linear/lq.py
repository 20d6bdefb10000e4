"""Linear-quadratic control (Fikar 1.4 and 1.5): a feedback law from a Riccati equation.

The states are augmented by a constant 1, so a reference, an offset or a known disturbance needs no
equations of its own: tracking and the servo are the same Riccati equation, one row larger.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import breadth_first_order

from rto.dynamic.linear.linearisation import Linearisation
from rto.dynamic.options import LqOptions
from rto.dynamic.plan import Plan
from rto.dynamic.requirements import refuse_all_but
from rto.dynamic.solution import Costates, OcpSolution
from rto.dynamic.steady_state import steady_state
from rto.dynamic.trace import NODES, input_coefficients, known_inputs
from rto.dynamic.verify.verifier import PlanVerifier
from rto.errors import InputError, SolveError, excerpt, listed, suggestion
from rto.model.control_problem import ControlProblem, State, Term, bound_limits, depends, stacked
from rto.model.scaling import magnitudes
from rto.solve import riccati
from rto.solve.deadline import Deadline
from rto.vectors import Matrix, Vector, column, named, symbols

_TIME_CONSTANTS = 12  # of the slowest pole, for which an endless horizon is simulated
_MAX_INTERVALS = 400


class _LqDesign(NamedTuple):
    knots: Vector
    riccati: Callable[[float], Matrix]
    cost: float  # until the last knot
    poles: Any = ()
    cost_rate: float = 0.0  # the running cost that remains by then


class Lq:
    """Its `problem` is the closed loop: the gains are its controls, and the set points follow from them."""

    def __init__(self, problem: ControlProblem, options: LqOptions, *_: object) -> None:
        refuse_all_but(problem, "lq", "switches", "an endless horizon", "free intervals")
        self._given = problem
        self._open = problem = _with_integral_action(problem, options)  # the open loop
        self._is_endless = problem.length.lower == math.inf
        self._linear = linear = Linearisation(problem)
        running, terminal = _running_and_terminal_cost(problem)
        equations = casadi.vertcat(problem.rates, problem.residuals)
        self._is_exact = linear.has_degree(equations, 1) and linear.has_degree(column([running, terminal]), 2)
        self._equations = linear.affine([equations])
        self._running = linear.quadratic(running)
        self._terminal = linear.quadratic(terminal)
        is_time_invariant = self._equations.is_constant and self._running.is_constant
        if self._is_endless and (not is_time_invariant or depends(terminal, linear.variables)):
            raise InputError(
                f"{problem.where('horizon', 'length')}: an endless horizon has no final(), and nothing "
                "may depend on t. Make the reference a state, or give a length."
            )
        self.problem = _closed_loop(problem)
        self._verifier = PlanVerifier(self.problem, options.tolerance)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        start, length = self._open.whole_start(start), self._open.length.start
        point = self._operating_point(parameters, start)

        def matrices(time: float) -> tuple[Matrix, Matrix]:
            deadline.check()
            return self._matrices(point, parameters, time)

        try:
            if self._is_endless:
                design = self._endless(*matrices(0.0), start)
            else:
                design = self._finite(matrices, self._terminal(point, parameters, length), start)
        except SolveError as error:
            deadline.check()
            raise SolveError(
                f"No feedback law was found: {error}. Every state that drifts or grows must be "
                "within reach of a set point and count in the objective, which must be bounded."
            ) from None
        knots, count = design.knots, len(design.knots) - 1
        times = knots[:-1, None] + np.diff(knots)[:, None] * NODES
        gains = np.array([[riccati.gain(*matrices(t), design.riccati(t)) for t in each] for each in times])
        coefficients = input_coefficients(gains.reshape(count, len(NODES), -1))
        plan = Plan(np.zeros(count, np.intp), 1, knots, coefficients, start, np.zeros(0), parameters)
        solution = self._verified(plan, design, deadline)
        assert solution.verification is not None
        trace = solution.verification.trace
        augmented = np.insert(trace.states[:, ::2], len(start), 1.0, axis=2).reshape(-1, len(start) + 1)
        times = trace.times[:, ::2].ravel()
        costates = np.array([design.riccati(t)[:-1] @ x for t, x in zip(times, augmented, strict=True)])
        feedback = self._feedback(design, np.concatenate([gains[:, 0], gains[-1:, -1]]))
        return replace(solution, costates=Costates(times, costates), feedback=feedback)

    def _matrices(self, point: Vector, parameters: Vector, time: float) -> tuple[Matrix, Matrix]:
        """[A, B] and the weights, both for [states, 1, controls]."""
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

    def _finite(self, matrices: riccati.TimeVarying, terminal: Matrix, start: Vector) -> _LqDesign:
        length, augmented = self._open.length.start, np.append(start, 1.0)
        own = slice(len(augmented))
        last = terminal[own, own]
        sizes = magnitudes(augmented)
        cost_size = sizes @ (np.abs(last) + length * np.abs(matrices(0.0)[1][own, own])) @ sizes or 1.0
        scale = 1e-3 * cost_size / np.outer(sizes, sizes)
        steps, solution = riccati.finite_horizon(matrices, last, length, self._verifier.accuracy / 100, scale)
        knots = np.union1d(steps[:: math.ceil(len(steps) / _MAX_INTERVALS)], [length])
        return _LqDesign(knots, solution, augmented @ solution(0.0) @ augmented / 2)

    def _endless(self, system: Matrix, weights: Matrix, start: Vector) -> _LqDesign:
        first = np.append(start, 1.0)
        count = len(first)
        # The states that a control can reach, in a graph whose last node stands for all the controls.
        acts_on = np.zeros((count + 1, count + 1), dtype=bool)
        acts_on[:count, :count], acts_on[count, :count] = system[:, :count].T, system[:, count:].any(axis=1)
        is_driven = np.isin(np.arange(count), breadth_first_order(acts_on, count, return_predecessors=False))
        solution = riccati.infinite_horizon(system, weights, is_driven)
        closed = system[:, :count] - system[:, count:] @ riccati.gain(system, weights, solution)
        given = np.ix_(~is_driven, ~is_driven)
        poles = np.linalg.eigvals(closed[np.ix_(is_driven, is_driven)])
        others = np.linalg.eigvals(closed[given])
        if poles.real.max() >= -1e-10 * np.abs(poles).max() or others.real.max() > 1e-6 * -poles.real.max():
            raise SolveError("the loop cannot be made stable")
        decays = -np.append(poles.real, others.real[others.real < -1e-10 * np.abs(poles).max()])
        length = _TIME_CONSTANTS / decays.min()
        last, residual = expm(closed * length) @ first, riccati.residual(system, weights, solution)[given]
        cost = (first @ solution @ first - last @ solution @ last) / 2
        size = np.abs(first) @ np.abs(solution) @ np.abs(first) or 1.0
        accuracy = self._verifier.accuracy / 100
        cost += riccati.quadratic_integral(closed[given], residual, first[~is_driven], length, accuracy, size)
        cost_rate = last[~is_driven] @ residual @ last[~is_driven] / 2
        return _LqDesign(length * np.linspace(0, 1, 41) ** 2, lambda _: solution, cost, poles, cost_rate)

    def _operating_point(self, parameters: Vector, start: Vector) -> Vector:
        """The steady state for the set points' start values. Failing that, the start itself."""
        at, count = self._open.start_instant(), len(self._given.states)
        found = None if self._is_exact else steady_state(self._given, parameters, start[:count])
        states, algebraics = (start[:count], at.algebraics) if found is None else np.split(found, [count])
        return np.concatenate([states, start[count:], at.controls, algebraics])

    def _verified(self, plan: Plan, design: _LqDesign, deadline: Deadline) -> OcpSolution:
        verifier, sense = self._verifier, self._open.sense
        verification = verifier.verify_unscaled(plan, deadline)
        bounds = {limit.name for limit in bound_limits(self._open.controls)}
        clipped = [each.name for each in verification.excesses if each.name in bounds and each.value >= 0]
        is_optimal = self._is_exact and not (clipped and verification.error(design.cost) > verifier.tolerance)
        remedy = "lq does not see limits. Use collocation."
        solution = verifier.solution(verification, design.cost if is_optimal else None, remedy)
        if solution.status == "feasible":
            cause = f"clipped at {listed(clipped)}" if self._is_exact else "that of a linearisation"
            message = f"The law is {cause}, so it is not the best. Use collocation for that."
            solution = replace(solution, message=message)
        if abs(design.cost_rate) * plan.knots[-1] > verifier.tolerance * verification.cost_size:
            solution.warnings.append(
                f"The objective never settles: it gains {sense * design.cost_rate:.4g} in each unit of time. "
                f"Its value is that until time {plan.knots[-1]:.4g}."
            )
        return replace(solution, predicted_cost=design.cost)

    def _feedback(self, design: _LqDesign, gains: Matrix) -> dict[str, Any]:
        states, controls = [x.name for x in self._open.states], [u.name for u in self._open.controls]
        kept, first = slice(1 if self._is_endless else None), design.riccati(0.0)
        laws = dict(zip(controls, np.moveaxis(gains[kept], 0, 2), strict=True))  # each (states + 1, times)
        return {
            "time": design.knots[kept].tolist(),
            "gains": {u: dict(zip(states, law[:-1].tolist(), strict=True)) for u, law in laws.items()},
            "offsets": {u: (0.0 - law[-1]).tolist() for u, law in laws.items()},
            "riccati": {x: named(states, first[i, :-1]) for i, x in enumerate(states)},
            "poles": [[p.real, p.imag] for p in np.sort_complex(design.poles).tolist()],
        }


def _with_integral_action(problem: ControlProblem, options: LqOptions) -> ControlProblem:
    """Each named variable is integrated by a new state, whose square adds to the cost (Fikar 1.5.3)."""
    known = {state.name: state.symbol for state in problem.states} | dict(problem.outputs)
    for name, weight in options.integral_action.items():
        if name not in known:
            hint = suggestion(name, known, "Add an equation for the error that is to vanish, and name that.")
            where = problem.where("optimizer", "integral_action", name)
            raise InputError(f"{where}: '{excerpt(name)}' does not change over time. {hint}")
        state = State(name=f"{name}.integral", symbol=symbols(1), start=0.0, rate=known[name])
        term = Term(kind="integral", symbol=symbols(1), value=weight * state.symbol**2)
        states, terms = [*problem.states, state], [*problem.terms, term]
        problem = replace(problem, states=states, terms=terms, cost=problem.cost + term.symbol)
    return problem


def _running_and_terminal_cost(problem: ControlProblem) -> tuple[casadi.SX, casadi.SX]:
    integrals, finals = stacked(problem.integrals), [term for term in problem.terms if term.kind == "final"]
    weights = casadi.gradient(problem.cost, integrals)
    if depends(weights, stacked(problem.terms)):
        raise InputError(
            f"{problem.where('objective')}: for lq its integrals must add up, each with a constant factor. "
            "Use collocation."
        )
    at_the_end = column([casadi.SX.zeros(integrals.shape), *(term.value for term in finals)])
    terminal = casadi.substitute(problem.cost, casadi.vertcat(integrals, stacked(finals)), at_the_end)
    return casadi.dot(weights, column(term.value for term in problem.integrals)), terminal


def _closed_loop(problem: ControlProblem) -> ControlProblem:
    augmented = casadi.vertcat(problem.instant.states, 1)
    gains = [symbols(augmented.numel()) for _ in problem.controls]
    laws = [
        casadi.fmin(casadi.fmax(-casadi.dot(gain, augmented), control.lower), control.upper)
        for gain, control in zip(gains, problem.controls, strict=True)
    ]
    closed = problem.substituted(problem.instant.controls, casadi.vertcat(*laws))
    limits = bound_limits(replace(c, symbol=law) for c, law in zip(problem.controls, laws, strict=True))
    return replace(closed, controls=known_inputs(casadi.vertcat(*gains)), paths=[*closed.paths, *limits])
