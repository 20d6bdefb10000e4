"""Why a problem has no optimum: which limits conflict, or what runs off."""

import math
from dataclasses import replace

import casadi
import numpy as np

from rto.dynamic.plan import Plan
from rto.dynamic.sizes import Sizes, watched_limits
from rto.dynamic.transcription import Transcription
from rto.dynamic.verification import Verdict
from rto.model.control_problem import ControlProblem, Limit, Term, Variable, bound_limits
from rto.model.vectors import Vector, symbols
from rto.solve.nlp import Outcome, Status

_PRESSED = 1e-4
_BREACH = ".breach"
_TETHER = 1e-6  # to the start values, of set points that the breaches leave free
_RUNAWAY = 1e6


def elastic(problem: ControlProblem, sizes: Sizes, first: Verdict) -> ControlProblem:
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
                Limit(name=f"{state.name}.periodic", excess=last.symbol - start.symbol, is_equality=True)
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

    def eased(limits: list[Limit]) -> list[Limit]:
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


def breach(problem: ControlProblem, elastic_plan: Plan) -> float:
    return float(elastic_plan.invariants[len(problem.invariants) :].sum())


def runaways(nlp: Transcription, outcome: Outcome, parameters: Vector) -> list[str]:
    """What a solver that failed has driven far beyond its size, to the objective's gain."""
    problem, sizes, answer = nlp.problem, nlp.sizes, nlp.answer(outcome, parameters)
    if outcome.status is Status.INFEASIBLE or not answer.cost < -1e3 * sizes.cost:
        return []
    plan = answer.plan
    reached = [np.abs(plan.coefficients[:, place]).max() for place in problem.coefficient_slices]
    reached += [*np.abs(plan.invariants), *np.abs(plan.start), plan.knots[-1]]
    names = [each.name for each in (*problem.controls, *problem.invariants, *problem.states)]
    usual = np.concatenate([sizes.controls, sizes.invariants, sizes.states, sizes.time])
    return [
        name for name, far in zip([*names, "horizon.length"], reached > _RUNAWAY * usual, strict=True) if far
    ]


def culprits(verdict: Verdict, multipliers: dict[str, float], tolerance: float) -> list[str]:
    """The limits that are broken, and then those that would have to give for them to be broken less."""
    broken = [excess.name for excess in verdict.excesses if excess.share > tolerance and excess.is_imposed]
    pressed = [
        e.name
        for e in verdict.excesses
        if abs(multipliers.get(e.name, 0.0)) * e.size > _PRESSED and e.share > -1e-3
    ]
    return list(dict.fromkeys([*broken, *pressed]))
