"""How large each quantity of a problem is along a trajectory. Solvers and tolerances work in these units."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi
import numpy as np

from rto.dynamic.trace import Trace
from rto.model.control_problem import (
    ControlProblem,
    TrajectoryLimit,
    Variable,
    bound_limits,
    bounds,
    stacked,
    starts,
)
from rto.model.scaling import magnitudes
from rto.solve.flow import Sampler
from rto.solve.native import Native
from rto.vectors import Matrix, Vector, column, flat, symbols

_MOST_SAMPLES = 40
_SMALL_COST = 0.03  # of its parts
_SHRINKAGE, _GROWTH = 1e-4, 30


@dataclass(frozen=True)
class TrajectorySizes:
    states: Vector
    algebraics: Vector
    controls: Vector
    invariants: Vector
    time: Vector
    residuals: Vector
    guards: Vector
    paths: Vector  # of the watched limits
    terms: Vector
    overall: Vector  # the cost, and then the totals

    @property
    def cost(self) -> float:
        return float(self.overall[0])

    def of_cost(self, value: float) -> float:
        """What an error in that cost is a share of. A cost near zero is not judged against itself."""
        return max(abs(value), _SMALL_COST * self.cost)

    def integrated(self, problem: ControlProblem) -> Vector:
        """As a simulator's scale."""
        integrals = self.terms[[term.kind == "integral" for term in problem.terms]]
        return np.concatenate([self.states, integrals, self.algebraics])

    def is_like(self, other: "TrajectorySizes") -> bool:
        """Whether a solver that was scaled by the one can be trusted on the other."""
        ratios = np.concatenate([self.states / other.states, self.overall / other.overall])
        return bool(((ratios > 1e-2) & (ratios < 1e2)).all())


def watched_limits(problem: ControlProblem) -> list[TrajectoryLimit]:
    """The path limits, and then every bound."""
    variables = *problem.states, *problem.algebraics, *problem.controls, *problem.invariants
    return [*problem.paths, *bound_limits(variables)]


class Gauge:
    """A limit's size is the sum of its parts' sizes: each slope times the size of its variable."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, instant = problem, problem.instant
        self.values = Sampler(problem, [instant.controls, *(term.value for term in problem.terms)])
        varied = casadi.vertcat(*instant.varied, instant.time)
        rows = [problem.residuals, *(switch.guard for switch in problem.switches)]
        rows += [*(limit.excess for limit in watched_limits(problem))]
        rows += [term.value for term in problem.terms]
        sizes = symbols(varied.numel())
        parts = casadi.densify(casadi.fabs(casadi.jacobian(column(rows), varied)) @ sizes)
        limits = slice(len(problem.algebraics) + len(problem.switches), parts.numel() - len(problem.terms))
        # A limit may be far away from a first guess.
        parts[limits, 0] = casadi.fmax(parts[limits, 0], casadi.fabs(column(rows)[limits, 0]))
        inputs = [varied, instant.parameters, instant.modes, sizes]
        self._parts = Native(
            casadi.Function("parts", inputs, [parts]).map(_MOST_SAMPLES, [False, True, False, True], [False])
        )
        known = casadi.vertcat(stacked(problem.terms), instant.invariants)
        sizes = symbols(known.numel())
        overall = problem.overall(stacked(problem.terms), instant.invariants, instant.parameters)[0]
        parts = casadi.densify(casadi.fabs(casadi.jacobian(overall, known)) @ sizes)
        parts[1:, 0] = casadi.fmax(parts[1:, 0], casadi.fabs(overall[1:, 0]))
        self._overall = casadi.Function("overall", [known, instant.parameters, sizes], [parts])

    def terms(self, trace: Trace, values: Matrix) -> Vector:
        """From the trace's samples of `self.values`."""
        integrals, first = iter(trace.integrals.sum(axis=0)), len(self._problem.controls)
        found = []
        for index, term in enumerate(self._problem.terms, first):
            if term.kind == "integral":
                found.append(next(integrals))
            else:
                element, side = trace.mesh.site_of(trace.plan, term.time, term.stage)
                found.append(values[element, -side, index])
        return np.array(found)

    def measure(self, traces: list[Trace], earlier: TrajectorySizes | None = None) -> TrajectorySizes:
        """The largest on any of the traces. What has shrunk to nothing keeps a part of its earlier size."""
        problem, trace = self._problem, traces[0]
        samples = [each.sampled(self.values) for each in traces]

        def sized(name: str, found: Matrix, *fallbacks: Vector) -> Vector:
            largest = _largest(found)
            if earlier is None:
                return magnitudes(largest, *fallbacks)
            least: Vector = _SHRINKAGE * np.minimum(getattr(earlier, name), 1)
            return np.maximum(largest, least)

        states = sized("states", np.concatenate([t.states for t in traces]), _reach(*bounds(problem.states)))
        algebraics = sized("algebraics", np.concatenate([t.algebraics for t in traces]))
        count = len(problem.controls)
        controls = _setpoint_sizes(problem.controls, np.concatenate(samples)[..., :count])
        invariants = _setpoint_sizes(problem.invariants, trace.plan.invariants[None])
        time = magnitudes(trace.plan.knots[-1:])
        picked = np.unravel_index(
            np.linspace(0, trace.times.size - 1, _MOST_SAMPLES).astype(int), trace.times.shape
        )
        varied = np.column_stack(
            [
                *(each[picked] for each in (trace.states, trace.algebraics, samples[0][..., :count])),
                np.tile(trace.plan.invariants, (_MOST_SAMPLES, 1)),
                trace.times[picked],
            ]
        )
        sizes = np.concatenate([states, algebraics, controls, invariants, time])
        (parts,) = self._parts(varied, trace.plan.parameters, trace.mesh.modes(trace.plan)[picked[0]], sizes)
        ends = np.cumsum([len(problem.algebraics), len(problem.switches)]).tolist()
        ends.append(len(parts) // _MOST_SAMPLES - len(problem.terms))
        residuals, guards, paths, slopes = np.split(_largest(parts.reshape(_MOST_SAMPLES, -1)), ends)

        is_integral = np.array([term.kind == "integral" for term in problem.terms], dtype=bool)
        values = [self.terms(each, sampled) for each, sampled in zip(traces, samples, strict=True)]
        found = np.maximum(np.abs(values), slopes * ~is_integral)
        found[:, is_integral] = [np.abs(each.integrals).sum(axis=0) for each in traces]
        terms = sized("terms", found, slopes * time)
        sizes = np.append(terms, invariants)
        overall = [
            flat(self._overall(np.append(each, trace.plan.invariants), trace.plan.parameters, sizes))
            for each in values
        ]
        overall_sizes, paths = sized("overall", np.array(overall)), magnitudes(paths)
        if earlier is not None:
            # A plan that strays far must not widen the tolerance on its limits, nor a cost of zero close it.
            paths = np.minimum(paths, _GROWTH * earlier.paths)
            overall_sizes[1:] = np.minimum(overall_sizes[1:], _GROWTH * earlier.overall[1:])
            overall_sizes[0] = max(overall_sizes[0], _GROWTH * _SHRINKAGE * min(earlier.cost, 1.0))
        return TrajectorySizes(
            states=states,
            algebraics=algebraics,
            controls=controls,
            invariants=invariants,
            time=time,
            residuals=magnitudes(residuals),
            guards=magnitudes(guards),
            paths=paths,
            terms=terms,
            overall=overall_sizes,
        )


def _largest(values: Matrix) -> Vector:
    """Of the finite ones, for each column."""
    sizes = np.abs(values)
    largest: Vector = np.max(sizes, axis=tuple(range(values.ndim - 1)), where=sizes < np.inf, initial=0.0)
    return largest


def _reach(lower: Vector, upper: Vector) -> Vector:
    # Bounds such as 1e6 stand for "no limit".
    return np.where(upper - lower < 1e5, upper - lower, 0.0)


def _setpoint_sizes(setpoints: Sequence[Variable], values: Matrix) -> Vector:
    lower, upper = bounds(setpoints)
    largest = np.maximum(_largest(values), np.abs(starts(setpoints)))
    # Bounds such as 1e6 stand for "no limit", and a generous range says little more.
    reach = np.where(upper - lower <= 1e3 * np.maximum(largest, 1.0), upper - lower, 0.0)
    return magnitudes(
        np.where(largest > 1e-3 * reach, np.minimum(largest, magnitudes(reach, largest)), reach)
    )
