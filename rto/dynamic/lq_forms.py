"""The forms of a problem that LQ control needs: with integrators, as two costs, and in closed loop."""

from dataclasses import replace

import casadi

from rto.dynamic.options import LqOptions
from rto.dynamic.signals import signals
from rto.errors import InputError, excerpt, suggestion
from rto.model.control_problem import ControlProblem, State, Term, bound_limits, depends, stacked
from rto.vectors import column, symbols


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
