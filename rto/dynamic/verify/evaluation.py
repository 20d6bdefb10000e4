"""What a simulated plan really costs, and how near it comes to each limit."""

from collections.abc import Iterator

import numpy as np

from rto.dynamic.linear_limits import LinearLimit
from rto.dynamic.sizes import Gauge, TrajectorySizes, watched_limits
from rto.dynamic.solution import Excess, Verification
from rto.dynamic.trace import Trace
from rto.model.control_problem import ControlProblem, depends, stacked
from rto.solve.flow import PROGRESS, Sampler
from rto.solve.native import Native
from rto.vectors import Indices, Matrix, Vector


class Evaluator:
    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        self.gauge = Gauge(problem)
        self._limits = watched_limits(problem)
        self._excesses = Sampler(problem, [limit.excess for limit in self._limits])
        self._overall = Native(problem.overall)
        # A collocated profile keeps its bounds only at the collocation points.
        collocated = tuple(f"{c.name}." for c in problem.controls if c.profile.kind == "collocated")
        is_imposed = [
            (each.imposed == "points" or each.is_sampled)
            and not (each.is_bound and each.name.startswith(collocated))
            for each in self._limits
        ]
        self._is_imposed = np.array(is_imposed, dtype=bool)

    def __call__(self, trace: Trace, sizes: TrajectorySizes, linear: list[LinearLimit]) -> Verification:
        plan = trace.plan
        overall, summaries = self._overall(self.terms(trace), plan.invariants, plan.parameters)
        peaks, times = self._peaks(trace)
        excesses = [
            Excess(
                limit.name, peaks[at, i], sizes.paths[i], times[at, i], limit.is_bound, self._is_imposed[i]
            )
            for i, (limit, at) in enumerate(zip(self._limits, peaks.argmax(axis=0), strict=True))
        ]
        totals = zip(self._problem.totals, _nan_as_infinite(overall[1:]), sizes.overall[1:], strict=True)
        excesses += [
            Excess(limit.name, abs(value) if limit.is_equality else value, size, is_bound=limit.is_bound)
            for limit, value, size in totals
        ]
        excesses += self._linear_excesses(trace, sizes, linear)
        by_element = np.max(peaks / sizes.paths, axis=1, where=self._is_imposed, initial=0.0)
        cost = float(overall[0])
        return Verification(trace, cost, sizes.of_cost(overall[0]), summaries, excesses, by_element)

    def terms(self, trace: Trace) -> Vector:
        """The value of each integral(), at() and final()."""
        return self.gauge.terms(trace, trace.sampled(self.gauge.values))

    def violated_at_start(self, trace: Trace, sizes: TrajectorySizes, tolerance: float) -> list[str]:
        """The limits that the initial state violates, whatever is chosen."""
        problem = self._problem
        if problem.stages[0].jump is not None:
            return []
        chosen = *problem.instant[1:4], stacked(state for state in problem.states if state.is_free)
        first = trace.states[:1, :1], trace.algebraics[:1, :1], trace.inputs[:1], trace.plan.shared
        values = self._excesses(*first, PROGRESS[:1])[0, 0] / sizes.paths
        return [
            limit.name
            for limit, value in zip(self._limits, values, strict=True)
            if (abs(value) if limit.is_equality else value) > tolerance and not depends(limit.excess, *chosen)
        ]

    def _peaks(self, trace: Trace) -> tuple[Matrix, Matrix]:
        """The largest excesses and their times, as (elements, limits)."""
        values = _nan_as_infinite(trace.sampled(self._excesses))
        stages = trace.plan.stages[trace.mesh.intervals]
        for index, limit in enumerate(self._limits):
            each = values[:, :, index]
            if limit.is_equality:
                np.abs(each, out=each)
            if limit.is_sampled:
                applies = np.zeros(each.shape, dtype=bool)
                opening, closing = trace.mesh.knot_sites(trace.plan, limit.stage)
                applies[opening, 0] = applies[closing, -1] = True
                each[~applies] = -np.inf
            elif limit.stage is not None:
                each[stages != limit.stage] = -np.inf
        highest = values.argmax(axis=1)
        return _interpolated_peaks(values, highest), np.take_along_axis(trace.times, highest, axis=1)

    def _linear_excesses(
        self, trace: Trace, sizes: TrajectorySizes, linear: list[LinearLimit]
    ) -> Iterator[Excess]:
        """Of periodicity, and of the limits on times and rates."""
        plan = trace.plan
        for index, state in enumerate(self._problem.states):
            if state.is_periodic:
                gap = abs(trace.states[-1, -1, index] - plan.start[index])
                yield Excess(f"{state.name}.periodic", gap, sizes.states[index], is_bound=True)
        for limit in (limit for limit in linear if limit.name):
            size = sizes.time[0] if limit.control is None else sizes.controls[limit.control]
            excess = limit.excess(plan)
            lengths = np.broadcast_to(limit.lengths(plan), excess.shape)
            worst = np.argmax(excess * lengths if excess.max() > 0 else excess)
            yield Excess(limit.name, excess[worst], size / lengths[worst], is_bound=True)


def _interpolated_peaks(values: Matrix, highest: Indices) -> Matrix:
    """The top of the parabola through three samples, less its error as the third differences estimate it."""
    elements, limits = np.arange(len(highest))[:, None], np.arange(highest.shape[1])
    last = values.shape[1] - 1
    middle = np.clip(highest, 1, last - 1)
    before, left, centre, right, after = (
        values[elements, np.clip(middle + step, 0, last), limits] for step in range(-2, 3)
    )
    with np.errstate(all="ignore"):
        offset = (right - left) / (2 * (2 * centre - left - right))
        third_difference = np.maximum(
            np.abs(before - right + 3 * (centre - left)) * (middle > 1),
            np.abs(after - left + 3 * (centre - right)) * (middle < last - 1),
        )
        top = centre + offset * (right - left) / 4 - third_difference / 8
    return np.asarray(np.fmax(values[elements, highest, limits], np.where(np.abs(offset) < 1, top, np.nan)))


def _nan_as_infinite(values: Matrix) -> Matrix:
    """A limit that has no value counts as violated."""
    return np.where(np.isnan(values), np.inf, values)
