"""Why a direct method has found no plan: which limits conflict."""

import math
from dataclasses import replace

import casadi
import numpy as np

from rto.dynamic.direct.multistart import Attempts
from rto.dynamic.sizes import TrajectorySizes, watched_limits
from rto.dynamic.solution import OcpSolution, Verification
from rto.errors import SolveError
from rto.model.control_problem import ControlProblem, Term, TrajectoryLimit, Variable, bound_limits
from rto.solve.deadline import Deadline
from rto.solve.diagnosis import describe_conflict
from rto.solve.nlp import SolveStatus
from rto.vectors import symbols

_PRESSED = 1e-4
_BREACH = ".breach"
_TETHER = 1e-6  # to the start values, of set points that the breaches leave free
_NONE_MEETS = "No plan was found that meets"


def diagnosed(attempts: Attempts, deadline: Deadline) -> OcpSolution:
    """Once every attempt has failed: the conflict, or a plan after all. Otherwise it raises SolveError."""
    problem, bench, first = attempts.problem, attempts.bench, attempts.first
    bench.adopt(first.transcription.sizes)
    eased, count = _elastic(problem, bench.sizes, bench.verdict(attempts.trace)), len(problem.invariants)
    least = attempts.roughly(eased, deadline) if len(eased.invariants) > count else None
    if least and least.verdict and least.multipliers is not None:
        plan, tolerance = least.verdict.trace.plan, attempts.rounds.options.tolerance
        invariants, breaches = np.split(plan.invariants, [count])
        verdict = bench.tried(replace(plan, invariants=invariants), deadline)
        if breaches.sum() > tolerance and (names := _culprits(verdict, least.multipliers, tolerance)):
            message = describe_conflict(names, _NONE_MEETS)
            return OcpSolution("infeasible", message, verdict, conflict=names, elements=least.elements)
        if finding := attempts.search(attempts.round_from(verdict.trace, is_near=True), deadline):
            return finding
    bench.simulate(attempts.givens, first.base, deadline)  # which says so if the states run away
    _, outcome = attempts.failures[0]
    limits = [
        limit.name for limit in first.transcription.decisions.linear_limits if limit.control is not None
    ]
    if limits and not least and outcome.status is SolveStatus.INFEASIBLE:
        names = [*dict.fromkeys(limits), *(f"{c.name}'s hold" for c in problem.controls if c.held)]
        return OcpSolution("infeasible", describe_conflict(names, _NONE_MEETS), conflict=names)
    raise SolveError(
        f"The solver found no optimum ({outcome.solver_status}). Give start values nearer the "
        "answer, a min and a max for each set point, and a min for each state under a log or a root."
    )


def _elastic(problem: ControlProblem, sizes: TrajectorySizes, first: Verification) -> ControlProblem:
    """Each limit on the states may be broken, at a cost. Those on the set points and the times stand."""
    size_of = dict(zip((limit.name for limit in watched_limits(problem)), sizes.paths, strict=True))
    size_of |= dict(zip((limit.name for limit in problem.totals), sizes.overall[1:], strict=True))
    terms, totals = list(problem.terms), list(problem.totals)
    for state, size in zip(problem.states, sizes.states, strict=True):
        if state.is_periodic:
            last, start = (
                Term(kind=k, symbol=symbols(1), value=state.symbol, time=t)
                for k, t in (("final", None), ("at", 0.0))
            )
            terms += [last, start]
            totals.append(
                TrajectoryLimit(
                    name=f"{state.name}.periodic", excess=last.symbol - start.symbol, is_equality=True
                )
            )
            size_of[totals[-1].name] = size
    paths = [*problem.paths, *bound_limits([*problem.states, *problem.algebraics])]
    shares = {excess.name: excess.share for excess in first.excesses}
    breaches = {
        name: Variable(
            name=name + _BREACH, symbol=symbols(1), start=min(max(shares[name], 0.1), 10), lower=0.0
        )
        for name in dict.fromkeys(limit.name for limit in (*totals, *paths) if limit.imposed != "never")
    }

    def eased(limits: list[TrajectoryLimit]) -> list[TrajectoryLimit]:
        return [
            replace(
                limit,
                excess=sign * limit.excess - size_of[limit.name] * breaches[limit.name].symbol,
                is_equality=False,
            )
            for limit in limits
            if limit.imposed != "never"
            for sign in ((1, -1) if limit.is_equality else (1,))
        ]

    controls = zip(problem.controls, sizes.controls, strict=True)
    strayed = sum((((each.symbol - each.start) / size) ** 2 for each, size in controls), casadi.SX(0))
    terms.append(Term(kind="integral", symbol=symbols(1), value=strayed / sizes.time[0]))
    return replace(
        problem,
        states=[
            replace(state, is_periodic=False, lower=-math.inf, upper=math.inf) for state in problem.states
        ],
        algebraics=[replace(each, lower=-math.inf, upper=math.inf) for each in problem.algebraics],
        invariants=[*problem.invariants, *breaches.values()],
        terms=terms,
        cost=sum((each.symbol for each in breaches.values()), _TETHER * terms[-1].symbol),
        totals=eased(totals),
        paths=eased(paths),
    )


def _culprits(verdict: Verification, multipliers: dict[str, float], tolerance: float) -> list[str]:
    """The limits that are broken, and then those that would have to give for them to be broken less."""
    broken = [excess.name for excess in verdict.excesses if excess.share > tolerance and excess.is_imposed]
    pressed = [
        e.name
        for e in verdict.excesses
        if abs(multipliers.get(e.name, 0.0)) * e.size > _PRESSED and e.share > -1e-3
    ]
    return list(dict.fromkeys([*broken, *pressed]))
