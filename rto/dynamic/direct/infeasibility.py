"""Why a direct method has found no plan. The elastic problem, of least violation, shows the conflict."""

import math
from collections.abc import Iterator
from dataclasses import replace

import casadi
import numpy as np

from rto.dynamic.direct.multistart import ROUGH, Multistart
from rto.dynamic.limits import watched_limits
from rto.dynamic.scaling import OcpScaling
from rto.dynamic.solution import Excess, OcpSolution, Verification
from rto.errors import SolveError
from rto.model.control_problem import ControlProblem, Term, TrajectoryLimit, Variable, bound_limits
from rto.solve.diagnosis import describe_conflict
from rto.solve.nlp import SolveStatus
from rto.vectors import symbols

_BINDING = 1e-4  # a multiplier times its limit's size
_REGULARISATION = 1e-6  # towards the start values, of set points that the slacks leave free
_NONE_MEETS = "No plan was found that meets"


def diagnose(multistart: Multistart) -> OcpSolution:
    """Once every guess has failed: the conflict, or a plan after all. Otherwise it raises SolveError."""
    problem, verifier, first = multistart.problem, multistart.verifier, multistart.first
    verifier.set_sizes(first.sizes)
    elastic = _elastic(problem, first.sizes, verifier.evaluate(multistart.trace))
    count, tolerance, least = len(problem.invariants), verifier.tolerance, None
    if len(elastic.invariants) > count:
        least = multistart.for_variant(elastic, ROUGH).run()
    if least and least.verification and least.multipliers is not None:
        plan = least.verification.trace.plan
        invariants, slacks = np.split(plan.invariants, [count])
        verified = verifier.verify(replace(plan, invariants=invariants), multistart.deadline)
        if slacks.sum() > tolerance and (names := _conflict(verified.excesses, least.multipliers, tolerance)):
            message = describe_conflict(names, _NONE_MEETS)
            return OcpSolution("infeasible", message, verified, conflict=names, elements=least.elements)
        if solution := multistart.refine(multistart.nlp_from(verified.trace, is_near=True)):
            return solution
    verifier.simulate(multistart.given, first.guess.base, multistart.deadline)  # raises on divergence
    _, result = multistart.failures[0]
    limits = [limit.name for limit in first.decisions.linear_limits if limit.control is not None]
    if limits and not least and result.status is SolveStatus.INFEASIBLE:
        names = [*dict.fromkeys(limits), *(f"{c.name}'s hold" for c in problem.controls if c.held)]
        return OcpSolution("infeasible", describe_conflict(names, _NONE_MEETS), conflict=names)
    raise SolveError(
        f"The solver found no optimum ({result.solver_status}). Give start values nearer the "
        "answer, a min and a max for each set point, and a min for each state under a log or a root."
    )


def _elastic(problem: ControlProblem, sizes: OcpScaling, first: Verification) -> ControlProblem:
    """Each limit on the states gets a slack, and their sum is the cost. The other limits stay."""
    size_of = dict(zip((limit.name for limit in watched_limits(problem)), sizes.paths, strict=True))
    size_of |= dict(zip((limit.name for limit in problem.totals), sizes.overall[1:], strict=True))
    terms, totals = list(problem.terms), list(problem.totals)
    for state, size in zip(problem.states, sizes.states, strict=True):
        if state.is_periodic:
            name = f"{state.name}.periodic"
            end = Term(kind="final", symbol=symbols(1), value=state.symbol)
            start = Term(kind="at", symbol=symbols(1), value=state.symbol, time=0.0)
            terms += [end, start]
            totals.append(TrajectoryLimit(name=name, excess=end.symbol - start.symbol, is_equality=True))
            size_of[name] = size
    paths = [*problem.paths, *bound_limits([*problem.states, *problem.algebraics])]
    guess = {excess.name: min(max(excess.relative, 0.1), 10) for excess in first.excesses}
    slacks = {
        name: Variable(name=f"{name}.breach", symbol=symbols(1), start=guess[name], lower=0.0)
        for name in dict.fromkeys(limit.name for limit in (*totals, *paths) if limit.imposed != "never")
    }

    def relaxed(limits: list[TrajectoryLimit]) -> Iterator[TrajectoryLimit]:
        for limit in (limit for limit in limits if limit.imposed != "never"):
            for sign in (1, -1) if limit.is_equality else (1,):
                excess = sign * limit.excess - size_of[limit.name] * slacks[limit.name].symbol
                yield replace(limit, excess=excess, is_equality=False)

    controls = zip(problem.controls, sizes.controls, strict=True)
    distance = sum((((each.symbol - each.start) / size) ** 2 for each, size in controls), casadi.SX(0))
    terms.append(Term(kind="integral", symbol=symbols(1), value=distance / sizes.time[0]))
    return replace(
        problem,
        states=[replace(each, is_periodic=False, lower=-math.inf, upper=math.inf) for each in problem.states],
        algebraics=[replace(each, lower=-math.inf, upper=math.inf) for each in problem.algebraics],
        invariants=[*problem.invariants, *slacks.values()],
        terms=terms,
        cost=sum((each.symbol for each in slacks.values()), _REGULARISATION * terms[-1].symbol),
        totals=list(relaxed(totals)),
        paths=list(relaxed(paths)),
    )


def _conflict(excesses: list[Excess], multipliers: dict[str, float], tolerance: float) -> list[str]:
    """The limits that are violated, and then those that would have to give for them to be violated less."""
    violated = [e.name for e in excesses if e.relative > tolerance and e.is_imposed]
    active = [e for e in excesses if e.relative > -1e-3]
    binding = [e.name for e in active if abs(multipliers.get(e.name, 0.0)) * e.size > _BINDING]
    return list(dict.fromkeys([*violated, *binding]))
