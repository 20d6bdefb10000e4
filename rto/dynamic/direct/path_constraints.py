"""The ways of imposing a path limit (Fikar 5.2.1 and 6.2), each as a rewriting of the problem.

The limit itself stays in the problem, so that the simulation checks it whatever the solver was given.
"""

import math
from dataclasses import fields, replace

import casadi
import numpy as np

from rto.dynamic.options import DirectOptions
from rto.errors import InputError
from rto.model.control_problem import (
    Algebraic,
    Control,
    ControlProblem,
    State,
    Term,
    TrajectoryLimit,
    Variable,
)
from rto.vectors import column, flat, symbols

_HIGHEST_ORDER = 6
_ALLOWANCE = ".allowance"


def with_path_form(problem: ControlProblem, options: DirectOptions) -> ControlProblem:
    form, paths = options.path_constraints, []
    for limit in problem.paths:
        if limit.imposed != "points":
            paths.append(limit)
            continue
        if form.startswith("integral"):
            problem = _as_integral(problem, limit, options)
        elif form == "slack" or (form == "points" and limit.is_equality):
            problem = _solved_for_a_control(problem, limit)
        if form != "points" or limit.is_equality:
            limit = replace(limit, imposed="knots" if form.endswith("ends") else "never")
        paths.append(limit)
    return replace(problem, paths=paths)


def with_points_for_integrals(problem: ControlProblem) -> ControlProblem | None:
    """Undoes the integral form of each inequality. None if there is none."""
    totals = {limit.name for limit in problem.totals}
    undone = [limit for limit in problem.paths if not limit.is_equality and limit.name + _ALLOWANCE in totals]
    if not undone:
        return None
    dropped = {limit.name + _ALLOWANCE for limit in undone}
    return replace(
        problem,
        paths=[replace(limit, imposed="points") if limit in undone else limit for limit in problem.paths],
        totals=[limit for limit in problem.totals if limit.name not in dropped],
    )


def _as_integral(problem: ControlProblem, limit: TrajectoryLimit, options: DirectOptions) -> ControlProblem:
    """Equations 5.2.5, 6.2.2 and 6.2.3."""
    excess, width, allowance = limit.excess, options.smoothing, options.allowance
    if limit.is_equality:
        penalty = excess**2
    elif options.penalty_form == "smoothed":
        penalty = casadi.if_else(excess > width, excess, casadi.fmax(excess + width, 0) ** 2 / (4 * width))
    else:
        penalty = casadi.fmax(excess, 0) ** (2 if options.penalty_form == "squared" else 1)
    if limit.stage is not None:
        penalty *= problem.stages[limit.stage].symbol
    term = Term(kind="integral", symbol=symbols(1), value=penalty)
    # Its root grows in step with the violation, which suits Newton's method better than a square does.
    excess = 2 * casadi.sqrt(2 * allowance * (term.symbol + allowance)) - 4 * allowance
    total = TrajectoryLimit(name=limit.name + _ALLOWANCE, excess=excess, is_bound=True)
    return replace(problem, terms=[*problem.terms, term], totals=[*problem.totals, total])


def _solved_for_a_control(problem: ControlProblem, limit: TrajectoryLimit) -> ControlProblem:
    """Differentiate the limit until a control appears, and solve that equation for the control.

    An inequality first becomes `excess + slack^2/2 = 0` (Jacobson and Lele; Fikar 6.2.5).
    The slack's highest derivative then takes the control's place.
    """
    slacks = [] if limit.is_equality else [symbols(1)]
    equations = [limit.excess + sum(slack**2 / 2 for slack in slacks)]
    while (control := _strongest_control(problem, equations[-1], limit.stage)) is None:
        if len(equations) > _HIGHEST_ORDER or limit.stage is not None:
            raise _no_control(problem, limit)
        derivative = _time_derivative(problem, equations[-1])
        if slacks:
            slacks.append(symbols(1))
            derivative += casadi.jtimes(equations[-1], column(slacks[:-1]), column(slacks[1:]))
        equations.append(derivative)
    if slacks and limit.stage is not None:
        raise _no_control(problem, limit)

    residual, controls = equations[-1], [other for other in problem.controls if other is not control]
    states, values = list(problem.states), _slack_starts(problem, equations, slacks)
    for order, slack in enumerate(slacks[:-1]):
        name = f"{limit.name}.slack" + "'" * order
        states += [State(name=name, symbol=slack, start=values[order], rate=slacks[order + 1], is_free=True)]
    if slacks:
        name = f"{limit.name}.slack_rate"
        rate = Control(name=name, symbol=slacks[-1], start=values[-1], profile=control.profile)
        controls.append(replace(rate, is_continuous=control.is_continuous))
    elif limit.stage is not None:  # in the other stages the control stays free
        held = {limit.stage: control.start}
        free = replace(control, name=f"{control.name}.free", symbol=symbols(1), held=held)
        residual += (1 - problem.stages[limit.stage].symbol) * (control.symbol - free.symbol)
        controls.append(free)
    solved = Algebraic(residual=residual, **{f.name: getattr(control, f.name) for f in fields(Variable)})
    # A derivative that stays zero keeps the equation only if that holds at the start.
    at_start = equations[:-1] if any(state.is_free for state in states) else []
    terms = [Term(kind="at", symbol=symbols(1), value=each, time=0.0) for each in at_start]
    totals = [
        TrajectoryLimit(name=f"{limit.name}.start", excess=t.symbol, is_equality=True, is_bound=True)
        for t in terms
    ]
    return replace(
        problem,
        states=states,
        controls=controls,
        algebraics=[*problem.algebraics, solved],
        terms=[*problem.terms, *terms],
        totals=[*problem.totals, *totals],
    )


def _total_jacobian(problem: ControlProblem, expression: casadi.SX, variables: casadi.SX) -> casadi.SX:
    """The Jacobian of an expression when the algebraics follow the variables."""
    algebraics, jacobian = problem.instant.algebraics, casadi.jacobian(expression, variables)
    if not problem.algebraics or not casadi.depends_on(expression, algebraics):
        return jacobian
    residuals = problem.residuals
    following = casadi.solve(casadi.jacobian(residuals, algebraics), casadi.jacobian(residuals, variables))
    return jacobian - casadi.jacobian(expression, algebraics) @ following


def _time_derivative(problem: ControlProblem, expression: casadi.SX) -> casadi.SX:
    moving = casadi.vertcat(problem.instant.states, problem.time)
    return _total_jacobian(problem, expression, moving) @ casadi.vertcat(problem.rates, 1)


def _strongest_control(problem: ControlProblem, expression: casadi.SX, stage: int | None) -> Control | None:
    """Of those that the expression depends on and that are free to follow it."""
    if not problem.controls:
        return None
    jacobian = _total_jacobian(problem, expression, problem.instant.controls)
    at = problem.start_instant(stage or 0).beside(0.013)
    strengths = np.nan_to_num(np.abs(flat(problem.function(jacobian)(*at))))
    for index, control in enumerate(problem.controls):
        span = min(control.upper - control.lower, 1e6 * (1 + abs(control.start)))
        strengths[index] *= 0 if control.held or control.has_rate_limits else span
    return problem.controls[int(strengths.argmax())] if strengths.any() else None


def _slack_starts(
    problem: ControlProblem, equations: list[casadi.SX], slacks: list[casadi.SX]
) -> list[float]:
    if not slacks:
        return []
    function = casadi.Function("equations", [*problem.instant, column(slacks)], [column(equations)])
    at, values = problem.start_instant(), np.zeros(len(slacks))
    values[0] = math.sqrt(max(-2 * float(function(*at, values)[0]), 1e-8))
    for order in range(1, len(slacks) - 1):  # each equation is linear in its highest derivative
        values[order] = -float(function(*at, values)[order]) / values[0]
    return list(values)


def _no_control(problem: ControlProblem, limit: TrajectoryLimit) -> InputError:
    return InputError(
        f"{problem.where('constraints', limit.name)}: no set point can be given over to keeping this. "
        "That takes one which acts on it and has no hold, max_rate or max_move. "
        'Add sampled = true, or set path_constraints = "integral" under [optimizer].'
    )
