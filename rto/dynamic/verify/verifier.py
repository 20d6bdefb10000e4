"""Simulate a method's plan with an integrator that the method does not use, and give the plan its status."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from rto.dynamic.limits import LinearLimit, held_values, linear_limits, watched_limits
from rto.dynamic.mesh import Mesh
from rto.dynamic.options import Options
from rto.dynamic.plan import Plan
from rto.dynamic.scaling import OcpScaling, ScalingEstimator
from rto.dynamic.solution import Excess, OcpSolution, Verification
from rto.dynamic.trace import Trace
from rto.dynamic.verify.simulator import ChatterError, PlanSimulator
from rto.errors import SolveError, listed
from rto.model.control_problem import ControlProblem, TrajectoryLimit, bounds, depends, stacked, starts
from rto.model.scaling import magnitudes
from rto.solve.deadline import Deadline
from rto.solve.flow import PROGRESS, Sampler
from rto.solve.native import Native
from rto.vectors import Indices, Matrix, Vector

_MIN_ELEMENTS = 32  # of a simulation, so that its samples show what lies between a coarse mesh's points
_PERTURBATION = 0.2  # of the room between a set point and its further bound
_LARGE_MODEL = 50  # states and algebraics
_ROUGH_ACCURACY = 1e-4


class PlanVerifier:
    """`tolerance` is relative to `sizes`, which follow the latest trajectory that was measured.

    Whatever simulates raises SolveError if the integration fails, and ChatterError.
    """

    sizes: OcpScaling

    def __init__(self, problem: ControlProblem, tolerance: float, avoid_rosenbrock: bool = False) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.accuracy = min(max(1e-2 * tolerance, 1e-12), 1e-6)
        self.simulator = PlanSimulator(problem, self.accuracy, avoid_rosenbrock)
        self.estimator = ScalingEstimator(problem)
        self._limits = watched_limits(problem)
        self._excesses = Sampler(problem, [limit.excess for limit in self._limits])
        self._is_imposed = np.array([_is_imposed(problem, limit) for limit in self._limits], dtype=bool)
        self._overall = Native(problem.overall)

    def estimate_sizes(self, plan: Plan, deadline: Deadline) -> list[Trace]:
        """Set the sizes from rough simulations of a first plan and of a perturbed one, and return those."""
        scale = magnitudes(self.simulator.initial_values(plan))
        self.simulator.scale = max(_ROUGH_ACCURACY / self.accuracy, 1.0) * scale
        traces = []
        for each in (plan, *_perturbed(self.problem, plan)):
            trace, mesh = None, Mesh.even(each)
            # Each element restarts the integrator, which for a large model is most of the work.
            if self.problem.switches or self.problem.width < _LARGE_MODEL:
                mesh = mesh.split(subdivisions(mesh))
            with suppress(SolveError, ChatterError):
                trace = self.simulator.run_with_events(each, mesh, deadline)
            deadline.check()
            traces.append(trace or self.constant_trace(each))
        self._set_first_sizes(traces)
        return traces

    def update_sizes(self, trace: Trace, afresh: bool = False) -> None:
        self.set_sizes(self.estimator.measure([trace], None if afresh else self._first_sizes))

    def set_sizes(self, sizes: OcpScaling) -> None:
        self.sizes, self.simulator.scale = sizes, sizes.integrated(self.problem)

    def simulate(self, plan: Plan, mesh: Mesh, deadline: Deadline) -> Trace:
        """On a mesh without crossings."""
        return self.simulator.run_with_events(plan, mesh.split(subdivisions(mesh)), deadline)

    def try_simulate(self, plan: Plan, mesh: Mesh, deadline: Deadline) -> Trace | None:
        """None if the integration fails."""
        with suppress(SolveError):
            return self.simulate(plan, mesh, deadline)
        deadline.check()
        return None

    def constant_trace(self, plan: Plan) -> Trace:
        """The states held at their initial values: a guess for when the plan makes them diverge."""
        mesh, values = Mesh.even(plan).cut_at_marks(self.problem, plan), self.simulator.initial_values(plan)
        with suppress(SolveError):
            values = self.simulator.consistent(values, mesh.inputs(plan)[0], 0, plan)[0]
        return self.simulator.trace(plan, mesh, np.tile(values, (len(mesh), len(PROGRESS), 1)))

    def evaluate(self, trace: Trace, linear: list[LinearLimit] | None = None) -> Verification:
        """What a simulated plan really costs, and how near it comes to each limit."""
        plan, sizes = trace.plan, self.sizes
        overall, summaries = self._overall(self.estimator.terms(trace), plan.invariants, plan.parameters)
        peaks, times = self._peaks(trace)
        excesses = []
        for i, (limit, at) in enumerate(zip(self._limits, peaks.argmax(axis=0), strict=True)):
            peak = peaks[at, i], sizes.paths[i], times[at, i]
            excesses.append(Excess(limit.name, *peak, limit.is_bound, self._is_imposed[i]))
        totals = zip(self.problem.totals, _nan_as_infinite(overall[1:]), sizes.overall[1:], strict=True)
        excesses += [
            Excess(limit.name, abs(value) if limit.is_equality else value, size, is_bound=limit.is_bound)
            for limit, value, size in totals
        ]
        linear = linear_limits(self.problem, plan) if linear is None else linear
        excesses += self._linear_excesses(trace, linear)
        by_element = np.max(peaks / sizes.paths, axis=1, where=self._is_imposed, initial=0.0)
        cost = float(overall[0])
        return Verification(trace, cost, sizes.of_cost(overall[0]), summaries, excesses, by_element)

    def verify(self, plan: Plan, deadline: Deadline) -> Verification:
        """Simulate a plan, update the sizes, and evaluate it."""
        trace = self.simulate(plan, Mesh.even(plan), deadline)
        self.update_sizes(trace)
        return self.evaluate(trace)

    def verify_unscaled(self, plan: Plan, deadline: Deadline) -> Verification:
        """The same, when no sizes have been estimated."""
        self.simulator.scale = scale = magnitudes(self.simulator.initial_values(plan))
        trace = self.simulate(plan, Mesh.even(plan), deadline)
        self._set_first_sizes([trace])
        # The first scale is too coarse a measure of error for what stays far smaller.
        is_too_coarse = (self.simulator.scale < 1e-2 * scale).any()
        return self.verify(plan, deadline) if is_too_coarse else self.evaluate(trace)

    def solution(self, verification: Verification, predicted_cost: float | None, remedy: str) -> OcpSolution:
        """For a method that has converged. `remedy` ends the message if the simulation disagrees with it."""
        sense, worst, message = self.problem.sense, verification.worst, ""
        if worst and worst.relative > self.tolerance:
            status, when = "outside-limits", "" if worst.time is None else f" at time {worst.time:.6g}"
            amount = f"{worst.value:.3g}{when}"
            message = f"When the plan is simulated, it breaks {worst.name} by {amount}. {remedy}"
        elif not math.isfinite(verification.cost):
            status = "failed"
            message = (
                "When the plan is simulated, the objective has no value. Keep its logs, roots and "
                "divisions in range with a constraint."
            )
        elif predicted_cost is not None and verification.error(predicted_cost) > self.tolerance:
            status = "inaccurate"
            message = (
                f"The method expects an objective of {sense * predicted_cost:.7g}, "
                f"but the simulated plan gives {sense * verification.cost:.7g}. {remedy}"
            )
        else:
            status = "feasible" if self.problem.cost is None or predicted_cost is None else "optimal"
        elements = len(verification.trace.plan.visits)
        return OcpSolution(status, message.strip(), verification, predicted_cost, elements=elements)

    def infeasible_start(self, trace: Trace) -> OcpSolution | None:
        """The solution to report if the initial state violates a limit, whatever is chosen."""
        problem = self.problem
        if problem.stages[0].jump is not None:
            return None
        chosen = *problem.instant[1:4], stacked(state for state in problem.states if state.is_free)
        first = trace.states[:1, :1], trace.algebraics[:1, :1], trace.inputs[:1], trace.plan.shared
        values = self._excesses(*first, PROGRESS[:1])[0, 0] / self.sizes.paths
        values = np.where([limit.is_equality for limit in self._limits], np.abs(values), values)
        violated = compress(self._limits, values > self.tolerance)
        if not (names := [limit.name for limit in violated if not depends(limit.excess, *chosen)]):
            return None
        remedy = "Ease it, or let it apply only during a later stage."
        message = f"The start already breaks {listed(names)}. {remedy}"
        return OcpSolution("infeasible", message, conflict=names)

    def _set_first_sizes(self, traces: list[Trace]) -> None:
        self._first_sizes = self.estimator.measure(traces)
        self.set_sizes(self._first_sizes)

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

    def _linear_excesses(self, trace: Trace, linear: list[LinearLimit]) -> Iterator[Excess]:
        """Of periodicity, and of the limits on times and rates."""
        plan, sizes = trace.plan, self.sizes
        for index, state in enumerate(self.problem.states):
            if state.is_periodic:
                gap = abs(trace.states[-1, -1, index] - plan.start[index])
                yield Excess(f"{state.name}.periodic", gap, sizes.states[index], is_bound=True)
        for limit in (limit for limit in linear if limit.name):
            size = sizes.time[0] if limit.control is None else sizes.controls[limit.control]
            excess = limit.excess(plan)
            lengths = np.broadcast_to(limit.lengths(plan), excess.shape)
            worst = np.argmax(excess * lengths if excess.max() > 0 else excess)
            yield Excess(limit.name, excess[worst], size / lengths[worst], is_bound=True)


def subdivisions(mesh: Mesh) -> int:
    """The number of pieces in which each element is simulated."""
    return math.ceil(_MIN_ELEMENTS / len(mesh))


def _perturbed(problem: ControlProblem, plan: Plan) -> list[Plan]:
    """Start values such as zero may leave a state at rest, and so say nothing of its size."""
    if not (setpoints := [*problem.controls, *problem.invariants]):
        return []
    (lower, upper), values = bounds(setpoints), starts(setpoints)
    room = np.where(upper - values >= values - lower, upper - values, lower - values)
    usual = np.where(values != 0, np.abs(values), 1.0)
    values = values + _PERTURBATION * np.where(np.abs(room) < 100 * usual, room, np.sign(room) * usual)
    coefficients = plan.coefficients.copy()
    for control, place, value in zip(problem.controls, problem.coefficient_slices, values, strict=False):
        coefficients[np.isnan(held_values(control, plan)), place] = value
    return [replace(plan, coefficients=coefficients, invariants=values[len(problem.controls) :])]


def _is_imposed(problem: ControlProblem, limit: TrajectoryLimit) -> bool:
    """Whether a solver is given it in full. A collocated profile keeps its bounds only at the points."""
    collocated = tuple(f"{c.name}." for c in problem.controls if c.profile.kind == "collocated")
    is_given = limit.imposed == "points" or limit.is_sampled
    return is_given and not (limit.is_bound and limit.name.startswith(collocated))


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


def has_choices(problem: ControlProblem) -> bool:
    """Whether anything is left to optimise."""
    return (
        not problem.has_fixed_times
        or any(state.is_free for state in problem.states)
        or any(each.lower < each.upper for each in problem.invariants)
        or any(c.lower < c.upper and len(c.held) < len(problem.stages) for c in problem.controls)
    )


class SimulationOnly:
    """The `DynamicMethod` that simulates the start values."""

    def __init__(self, problem: ControlProblem, options: Options) -> None:
        self.problem, self._verifier = problem, PlanVerifier(problem, options.tolerance)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        verification = self._verifier.verify_unscaled(Plan.first(self.problem, parameters, start), deadline)
        solution = self._verifier.solution(verification, None, "")
        message = solution.message or "There is nothing to choose, so the model was simulated."
        return replace(solution, message=message)
