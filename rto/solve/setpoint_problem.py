"""The best steady set points of a model, with or without a correction from the plant."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rto.solve.deadline import Deadline
from rto.solve.diagnosis import explain_failure, find_conflict
from rto.solve.formulation import FAINT, Correction, Formulation, SolveRequest
from rto.solve.nlp import ACTIVE_MULTIPLIER, Iterate, NlpResult, SolveStatus
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Vector

_CORNER_WIDTHS = (1e-2, 1e-4, 1e-6)
_WIDEST_ACCEPTED_CORNER = 1e-4


@dataclass(frozen=True)
class Optimum:
    """If the limits cannot all be met, `feasible` is false and this is the least violation."""

    point: Point
    feasible: bool
    cost: float  # in the objective's units, and minimised
    multipliers: Vector  # cost saved for each unit by which a limit is eased
    bound_multipliers: Vector  # the same for the box: above zero at its upper side
    iterate: Iterate | None  # None if the units found it between them


# Another way to the answer of `SetpointProblem.solve`.
Search = Callable[["SetpointProblem", SolveRequest, Deadline, Iterate | None], Optimum]


class SetpointProblem:
    """Built once. `predict(point, correction)` gives the corrected cost, then each limit's excess."""

    def __init__(self, steady: SteadyModel) -> None:
        self.steady = steady
        self._exact = Formulation(steady, steady.model)
        self.predict = self._exact.predict

    def solve(self, request: SolveRequest, deadline: Deadline, warm: Iterate | None = None) -> Optimum:
        """Raises SolveError, which names the cause."""
        result, feasible = _best_or_least_violation(self._exact, request, deadline, warm)
        if result.status is not SolveStatus.OPTIMAL and self.steady.model.has_corners:
            # IPOPT cannot settle on a corner of abs, min or max, so round them off less and less.
            nearer = request
            for width, formulation in self._rounded.items():
                found, meets_limits = _best_or_least_violation(formulation, nearer, deadline, None)
                if found.status is not SolveStatus.OPTIMAL:
                    break
                nearer = replace(request, point=formulation.point(request, found))
                if width <= _WIDEST_ACCEPTED_CORNER:
                    result, feasible = found, meets_limits
        if result.status is not SolveStatus.OPTIMAL:
            raise explain_failure(self._exact, request, result)
        scales = self.steady.scales
        multipliers = self._exact.multipliers(result.iterate)
        rows, box = (np.where(feasible & (np.abs(m) > ACTIVE_MULTIPLIER), m, 0.0) for m in multipliers)
        return Optimum(
            self._exact.point(request, result),
            feasible,
            result.cost * scales.cost,
            rows * scales.cost / scales.limits,
            box * scales.cost / self.steady.space.scale,
            result.iterate,
        )

    def predict_at(self, near: Point, setpoints: Vector, correction: Correction) -> Vector:
        """The corrected cost and limits at the steady state for these set points. Raises SolveError."""
        return self.predict(self.steady.settle(near.but(setpoints=setpoints)), correction)

    def named_multipliers(self, request: SolveRequest, optimum: Optimum) -> dict[str, float]:
        """By limit, and by the bound of any set point that presses on one."""
        space = self.steady.space
        found: dict[str, float] = {}
        for limit, multiplier in zip(self.steady.model.limits, optimum.multipliers, strict=True):
            found[limit.name] = found.get(limit.name, 0.0) + float(multiplier)
        for index, push in enumerate(optimum.bound_multipliers):
            if push > 0 and request.upper[index] == space.upper[index]:
                found[f"{space.names[index]}.max"] = float(push)
            elif push < 0 and request.lower[index] == space.lower[index]:
                found[f"{space.names[index]}.min"] = float(-push)
        return found

    def conflict(self, request: SolveRequest, least: Optimum, deadline: Deadline) -> list[str]:
        """The names of the limits and bounds that conflict, given the `least` violation."""
        assert least.iterate is not None
        return find_conflict(self._exact, request, least.iterate, deadline)

    @cached_property
    def _rounded(self) -> dict[float, Formulation]:
        return {width: Formulation(self.steady, self.steady.rounded(width)) for width in _CORNER_WIDTHS}


def _best_or_least_violation(
    formulation: Formulation, request: SolveRequest, deadline: Deadline, warm: Iterate | None
) -> tuple[NlpResult, bool]:
    """The result, and whether it meets the limits."""
    result = formulation.solve(request, formulation.bounds(request), deadline, warm)
    may_conflict = result.status in (SolveStatus.INFEASIBLE, SolveStatus.FAILED)
    if not may_conflict or not formulation.steady.model.limits:
        return result, True
    least = _least_violation(formulation, request, deadline)
    if least.status is not SolveStatus.OPTIMAL:
        return result, True
    if formulation.violation(least) > 1e-8:
        return least, False
    # The limits can be met after all, so start from there.
    inside = replace(request, point=formulation.point(request, least))
    return formulation.solve(inside, formulation.bounds(request), deadline), True


def _least_violation(formulation: Formulation, request: SolveRequest, deadline: Deadline) -> NlpResult:
    """One priority after another, from the highest. None may gain at the expense of one above it."""
    eased = replace(request, cost_weight=FAINT * request.cost_weight, curvature=FAINT * request.curvature)
    bounds = formulation.bounds(request, elastic=True)
    for priority in formulation.steady.priority_order:
        least = formulation.solve(replace(eased, priority=priority), bounds, deadline)
        if least.status is not SolveStatus.OPTIMAL:
            break
        bounds = formulation.no_worse(bounds, least, priority)
        eased = replace(eased, point=formulation.point(request, least))
    return least
