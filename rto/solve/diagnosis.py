"""Say why an optimisation has no answer, in the user's names."""

from dataclasses import replace
from itertools import compress

import numpy as np

from rto.errors import SolveError, listed
from rto.model.undefined import explain_undefined
from rto.solve.deadline import Deadline
from rto.solve.formulation import Formulation, SolveRequest
from rto.solve.nlp import Bounds, Iterate, NlpResult, SolveStatus
from rto.solve.steady_model import Point, SteadyModel

_MAX_TRIALS = 30  # each trial is a solve
_ACTIVE = 1e-5  # a scaled multiplier


class UnboundedError(SolveError):
    """The objective improves without end."""


def find_conflict(
    formulation: Formulation, request: SolveRequest, least: Iterate, deadline: Deadline
) -> list[str]:
    """Limits and bounds that cannot hold together, none of which is needless: an irreducible set.

    The multipliers of the least violation give the candidates. A deletion filter
    drops each in turn, and for good if the rest still conflict.
    """
    space, limits = formulation.steady.space, formulation.steady.model.limits
    rows, box = formulation.multipliers(least)
    candidates = formulation.steady.model.limit_names(np.abs(rows) > _ACTIVE)
    at_max = (box > _ACTIVE) & (request.upper == space.upper)
    at_min = (box < -_ACTIVE) & (request.lower == space.lower)
    candidates += [f"{name}.max" for name in compress(space.names, at_max)]
    candidates += [f"{name}.min" for name in compress(space.names, at_min)]

    def conflicting(kept: list[str]) -> bool:
        lower = np.where([f"{name}.min" in kept for name in space.names], space.lower, -np.inf)
        upper = np.where([f"{name}.max" in kept for name in space.names], space.upper, np.inf)
        trial = replace(request, lower=lower, upper=upper, cost_weight=0, curvature=1e-9)
        full = formulation.bounds(trial, elastic=True)
        dropped = [False] * len(request.point.unknowns) + [limit.name not in kept for limit in limits]
        row_bounds = np.where(dropped, -np.inf, full.row_lower), np.where(dropped, np.inf, full.row_upper)
        result = formulation.solve(trial, Bounds(full.lower, full.upper, *row_bounds), deadline)
        return result.status is SolveStatus.OPTIMAL and formulation.violation(result) > 1e-7

    for candidate in list(candidates) if len(candidates) <= _MAX_TRIALS else []:
        rest = [name for name in candidates if name != candidate]
        if rest and conflicting(rest):
            candidates = rest
    return candidates


def describe_conflict(names: list[str], none_meet: str = "No set points were found that meet") -> str:
    if len(names) == 1:
        return f"{none_meet} {names[0]}. Ease it, or check its equations."
    return f"The limits {listed(names)} cannot all be met. Ease one of them."


def explain_failure(formulation: Formulation, request: SolveRequest, result: NlpResult) -> SolveError:
    model, last = formulation.steady.model, formulation.point(request, result)
    distances = np.abs(formulation.scaled(last.setpoints))
    if runaway := [name for name, distance in zip(model.setpoints, distances, strict=True) if distance > 1e6]:
        return UnboundedError(
            f"{model.origins.main}: the objective improves without end as {listed(runaway)} runs off. "
            "Give it a min and a max, or add the limit that stops it."
        )
    return SolveError(
        explain_undefined(model, *last.arguments)
        or _undefined_nearby(formulation.steady, request, last)
        or f"{model.origins.main}: the solver found no optimum (IPOPT: {result.solver_status}). "
        "Give start values nearer the answer, and a min and a max for each set point. "
        "If the optimum lies where an if_else switches, write that with min, max or a constraint."
    )


def _undefined_nearby(steady: SteadyModel, request: SolveRequest, last: Point) -> str | None:
    """A solver that is pressed against the edge of a formula's domain stops just inside it."""
    steps = 1e-3 * np.diag(steady.space.scale)[:_MAX_TRIALS]
    for step in (*steps, *-steps):
        setpoints = np.clip(last.setpoints + step, request.lower, request.upper)
        try:
            near = steady.settle(last.but(setpoints=setpoints))
            steady.economics(near, steady.outputs(near))
        except SolveError as error:
            return str(error)
    return None
