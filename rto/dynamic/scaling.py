"""How large each quantity of a problem is along a trajectory. Solvers and tolerances work in these units."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi
import numpy as np

from rto.dynamic.limits import watched_limits
from rto.dynamic.trace import Trace
from rto.model.control_problem import ControlProblem, Variable, bounds, stacked, starts
from rto.model.scaling import magnitudes
from rto.solve.flow import Sampler
from rto.solve.native import Native
from rto.vectors import Matrix, Vector, column, finite_part, flat, symbols

_MOST_SAMPLES = 40
_SMALL_COST = 0.03  # of its parts
_SHRINKAGE, _GROWTH = 1e-4, 30


@dataclass(frozen=True)
class OcpScaling:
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

    def is_like(self, other: "OcpScaling") -> bool:
        """Whether a solver that was scaled by the one can be trusted on the other."""
        ratios = np.concatenate([self.states / other.states, self.overall / other.overall])
        return bool(((ratios > 1e-2) & (ratios < 1e2)).all())


class ScalingEstimator:
    """Measures simulations. A limit's size is the sum of its parts: each slope times its variable's size."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem, instant = problem, problem.instant
        self._controls = Sampler(problem, [instant.controls])
        self._terms = Sampler(problem, [term.value for term in problem.terms])
        varied = casadi.vertcat(*instant.varied, instant.time)
        rows = [problem.residuals, *(switch.guard for switch in problem.switches)]
        rows += [limit.excess for limit in watched_limits(problem)] + [term.value for term in problem.terms]
        sizes = symbols(varied.numel())
        parts = casadi.densify(casadi.fabs(casadi.jacobian(column(rows), varied)) @ sizes)
        limits = slice(len(problem.algebraics) + len(problem.switches), parts.numel() - len(problem.terms))
        # A limit may be far away from a first guess.
        parts[limits, 0] = casadi.fmax(parts[limits, 0], casadi.fabs(column(rows)[limits, 0]))
        function = casadi.Function("parts", [varied, instant.parameters, instant.modes, sizes], [parts])
        self._parts = Native(function.map(_MOST_SAMPLES, [False, True, False, True], [False]))
        known = casadi.vertcat(stacked(problem.terms), instant.invariants)
        sizes = symbols(known.numel())
        overall = problem.overall(stacked(problem.terms), instant.invariants, instant.parameters)[0]
        parts = casadi.densify(casadi.fabs(casadi.jacobian(overall, known)) @ sizes)
        parts[1:, 0] = casadi.fmax(parts[1:, 0], casadi.fabs(overall[1:, 0]))
        self._overall = casadi.Function("overall", [known, instant.parameters, sizes], [parts])

    def terms(self, trace: Trace) -> Vector:
        """The value of each integral(), at() and final()."""
        integrals, values = iter(trace.integrals.sum(axis=0)), trace.sampled(self._terms)
        found = []
        for index, term in enumerate(self._problem.terms):
            if term.kind == "integral":
                found.append(next(integrals))
            else:
                element, side = trace.mesh.site_of(trace.plan, term.time, term.stage)
                found.append(values[element, -side, index])
        return np.array(found)

    def measure(self, traces: list[Trace], earlier: OcpScaling | None = None) -> OcpScaling:
        """The largest on any of the traces. What has shrunk to nothing keeps a part of its earlier size."""
        problem, trace, plan = self._problem, traces[0], traces[0].plan
        samples = [each.sampled(self._controls) for each in traces]

        def sized(name: str, found: Matrix, *fallbacks: Vector) -> Vector:
            if earlier is None:
                return magnitudes(_largest(found), *fallbacks)
            least: Vector = _SHRINKAGE * np.minimum(getattr(earlier, name), 1)
            return np.maximum(_largest(found), least)

        lower, upper = bounds(problem.states)
        reach = np.where(upper - lower < 1e5, upper - lower, 0.0)  # bounds such as 1e6 stand for "no limit"
        states = sized("states", np.concatenate([t.states for t in traces]), reach)
        algebraics = sized("algebraics", np.concatenate([t.algebraics for t in traces]))
        controls = _setpoint_sizes(problem.controls, np.concatenate(samples))
        invariants = _setpoint_sizes(problem.invariants, plan.invariants[None])
        time = magnitudes(plan.knots[-1:])
        spread = np.linspace(0, trace.times.size - 1, _MOST_SAMPLES).astype(int)
        picked = np.unravel_index(spread, trace.times.shape)
        moving = [each[picked] for each in (trace.states, trace.algebraics, samples[0])]
        varied = np.column_stack([*moving, np.tile(plan.invariants, (_MOST_SAMPLES, 1)), trace.times[picked]])
        sizes = np.concatenate([states, algebraics, controls, invariants, time])
        (parts,) = self._parts(varied, plan.parameters, trace.mesh.modes(plan)[picked[0]], sizes)
        ends = np.cumsum([len(problem.algebraics), len(problem.switches)]).tolist()
        ends.append(len(parts) // _MOST_SAMPLES - len(problem.terms))
        residuals, guards, paths, slopes = np.split(_largest(parts.reshape(_MOST_SAMPLES, -1)), ends)

        is_integral = np.array([term.kind == "integral" for term in problem.terms], dtype=bool)
        values = [self.terms(each) for each in traces]
        found = np.maximum(np.abs(values), slopes * ~is_integral)
        found[:, is_integral] = [np.abs(each.integrals).sum(axis=0) for each in traces]
        terms = sized("terms", found, slopes * time)
        sizes = np.append(terms, invariants)
        overall = [flat(self._overall(np.append(v, plan.invariants), plan.parameters, sizes)) for v in values]
        overall_sizes, paths = sized("overall", np.array(overall)), magnitudes(paths)
        if earlier is not None:
            # A plan that strays far must not widen the tolerance on its limits, nor a cost of zero close it.
            paths = np.minimum(paths, _GROWTH * earlier.paths)
            overall_sizes[1:] = np.minimum(overall_sizes[1:], _GROWTH * earlier.overall[1:])
            overall_sizes[0] = max(overall_sizes[0], _GROWTH * _SHRINKAGE * min(earlier.cost, 1.0))
        return OcpScaling(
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
    return np.asarray(np.abs(finite_part(values)).max(axis=tuple(range(values.ndim - 1)), initial=0.0))


def _setpoint_sizes(setpoints: Sequence[Variable], values: Matrix) -> Vector:
    lower, upper = bounds(setpoints)
    largest = np.maximum(_largest(values), np.abs(starts(setpoints)))
    # Bounds such as 1e6 stand for "no limit", and a generous range says little more.
    reach = np.where(upper - lower <= 1e3 * np.maximum(largest, 1.0), upper - lower, 0.0)
    within_reach = np.minimum(largest, magnitudes(reach, largest))
    return magnitudes(np.where(largest > 1e-3 * reach, within_reach, reach))
