"""The limits that a simulation watches, and those that are linear in a plan: on times, rates and moves."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rto.dynamic.plan import Plan
from rto.model.control_problem import Control, ControlProblem, TimeSpan, TrajectoryLimit, bound_limits
from rto.vectors import Indices, Vector


@dataclass(frozen=True, eq=False)
class LinearLimit:
    """`matrix @ [knots, coefficients] + constant` is at most zero, or exactly zero if it has no name."""

    name: str
    matrix: sparse.sparray
    constant: Vector
    control: int | None = None  # or else it is a limit on time
    per_time: Indices | None = None  # the intervals by whose lengths the rows are multiplied

    def excess(self, plan: Plan) -> Vector:
        excess: Vector = self.matrix @ np.append(plan.knots, plan.coefficients) + self.constant
        return excess / self.lengths(plan)

    def lengths(self, plan: Plan) -> Vector | float:
        if self.per_time is None:
            return 1.0
        return np.asarray(np.maximum(np.diff(plan.knots)[self.per_time], 1e-6 * plan.knots[-1]))


def linear_limits(problem: ControlProblem, plan: Plan) -> list[LinearLimit]:
    limits = [] if problem.has_fixed_times else list(_on_times(problem, plan))
    for index in range(len(problem.controls)):
        limits += _on_changes(problem, plan, index)
    return [limit for limit in limits if len(limit.constant)]


def held_values(control: Control, plan: Plan) -> Vector:
    """The value at which its stage holds the control on each interval, or NaN."""
    return np.array([control.held.get(stage, np.nan) for stage in range(plan.stage_count)])[plan.stages]


def is_periodic(problem: ControlProblem) -> bool:
    """If so, the controls go on from their last values, and not from `start`."""
    return any(state.is_periodic for state in problem.states)


def _differences(plan: Plan, later: Indices, earlier: Indices) -> sparse.sparray:
    """An earlier index of -1 stands for nothing."""
    rows, known = np.arange(len(later)), earlier >= 0
    entries = np.append(np.ones(len(later)), -np.ones(known.sum()))
    places = np.append(rows, rows[known]), np.append(later, earlier[known])
    return sparse.csr_array((entries, places), shape=(len(later), len(plan.knots) + plan.coefficients.size))


def _within(name: str, matrix: sparse.sparray, span: TimeSpan) -> Iterator[LinearLimit]:
    ones = np.ones(matrix.shape[0])
    if span.is_fixed:
        yield LinearLimit("", matrix, -span.lower * ones)
        return
    yield LinearLimit(f"{name}.min", -matrix, span.lower * ones)
    if math.isfinite(span.upper):
        yield LinearLimit(f"{name}.max", matrix, -span.upper * ones)


def _on_times(problem: ControlProblem, plan: Plan) -> Iterator[LinearLimit]:
    openings, count = plan.openings, plan.stage_count
    are_fixed = all(stage.length.is_fixed for stage in problem.stages)
    for index, stage in enumerate(problem.stages):
        name = stage.name or "horizon"
        if not are_fixed:
            lengths = _differences(plan, openings[index + 1 :: count], openings[index:-1:count])
            yield from _within(f"{name}.length", lengths, stage.length)
        if stage.interval_length:
            intervals = np.flatnonzero(plan.stages == index)
            lengths = _differences(plan, intervals + 1, intervals)
            yield from _within(f"{name}.interval_length", lengths, stage.interval_length)
    if len(openings) > 2 and not are_fixed and problem.length[1:] != (0, math.inf):
        yield from _within("horizon.length", _differences(plan, openings[-1:], openings[:1]), problem.length)


def _on_changes(problem: ControlProblem, plan: Plan, index: int) -> Iterator[LinearLimit]:
    control = problem.controls[index]
    if control.max_rate == control.max_move == math.inf:
        return
    columns = len(plan.knots) + np.arange(plan.coefficients.size).reshape(plan.coefficients.shape)
    columns = columns[:, problem.coefficient_slices[index]]
    is_held = np.isfinite(held_values(control, plan))
    before, was_held = np.roll(columns[:, -1], 1), np.roll(is_held, 1)
    if not is_periodic(problem):
        before[0], was_held[0] = -1, True
    # From one given value to another is no choice, and is not limited.
    intervals = np.flatnonzero(~(is_held & was_held))
    changes = _differences(plan, columns[intervals, -1], before[intervals])
    offset = np.where(before[intervals] < 0, -control.start, 0.0)
    for sign in (1, -1) if math.isfinite(control.max_move) else ():
        yield LinearLimit(f"{control.name}.max_move", sign * changes, sign * offset - control.max_move, index)
    if control.profile.size > 1:
        intervals = np.repeat(np.flatnonzero(~is_held), control.profile.size - 1)
        changes = _differences(plan, columns[~is_held, 1:].ravel(), columns[~is_held, :-1].ravel())
        changes, offset = control.profile.steepness * changes, np.zeros(len(intervals))
    for sign in (1, -1) if math.isfinite(control.max_rate) else ():
        matrix = sign * changes - control.max_rate * _differences(plan, intervals + 1, intervals)
        yield LinearLimit(f"{control.name}.max_rate", matrix, sign * offset, index, intervals)


def watched_limits(problem: ControlProblem) -> list[TrajectoryLimit]:
    """The path limits, and then every bound."""
    variables = *problem.states, *problem.algebraics, *problem.controls, *problem.invariants
    return [*problem.paths, *bound_limits(variables)]
