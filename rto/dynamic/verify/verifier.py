"""Simulate a method's plan with an integrator that the method does not use, and give the plan its status."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rto.dynamic.linear_limits import LinearLimit, held_values, linear_limits
from rto.dynamic.mesh import Mesh
from rto.dynamic.options import Options
from rto.dynamic.plan import Plan
from rto.dynamic.sizes import TrajectorySizes
from rto.dynamic.solution import OcpSolution, Verification
from rto.dynamic.trace import Trace
from rto.dynamic.verify.evaluation import Evaluator
from rto.dynamic.verify.simulator import ChatterError, PlanSimulator
from rto.errors import SolveError, listed
from rto.model.control_problem import ControlProblem, bounds, starts
from rto.model.scaling import magnitudes
from rto.solve.deadline import Deadline
from rto.solve.flow import PROGRESS
from rto.vectors import Vector

_MIN_ELEMENTS = 32  # of a simulation, so that its samples show what lies between a coarse mesh's points
_PERTURBATION = 0.2  # of the room between a set point and its further bound
_LARGE_MODEL = 50  # states and algebraics
_ROUGH_ACCURACY = 1e-4


class PlanVerifier:
    """`tolerance` is relative to `sizes`, which follow the latest trajectory that was measured.

    Whatever simulates raises SolveError if the integration fails, and ChatterError.
    """

    sizes: TrajectorySizes

    def __init__(self, problem: ControlProblem, tolerance: float, avoid_rosenbrock: bool = False) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.accuracy = min(max(1e-2 * tolerance, 1e-12), 1e-6)
        self.simulator = PlanSimulator(problem, self.accuracy, avoid_rosenbrock)
        self.evaluator = Evaluator(problem)

    def estimate_sizes(self, plan: Plan, deadline: Deadline) -> list[Trace]:
        """Set the sizes from rough simulations of a first plan and of a perturbed one, and return those."""
        scale = magnitudes(self.simulator.initial_values(plan))
        self.simulator.scale = max(_ROUGH_ACCURACY / self.accuracy, 1.0) * scale
        traces = []
        for each in (plan, *_perturbed(self.problem, plan)):
            trace, mesh = None, Mesh.whole(each)
            # Each element restarts the integrator, which for a large model is most of the work.
            if self.problem.switches or self.problem.width < _LARGE_MODEL:
                mesh = _subdivided(mesh)
            with suppress(SolveError, ChatterError):
                trace = self.simulator.run_with_events(each, mesh, deadline)
            deadline.check()
            traces.append(trace or self.constant_trace(each))
        self._set_first_sizes(traces)
        return traces

    def update_sizes(self, trace: Trace, afresh: bool = False) -> None:
        self.set_sizes(self.evaluator.gauge.measure([trace], None if afresh else self._first_sizes))

    def set_sizes(self, sizes: TrajectorySizes) -> None:
        self.sizes, self.simulator.scale = sizes, sizes.integrated(self.problem)

    def simulate(self, plan: Plan, mesh: Mesh, deadline: Deadline) -> Trace:
        """On a mesh without crossings."""
        return self.simulator.run_with_events(plan, _subdivided(mesh), deadline)

    def try_simulate(self, plan: Plan, mesh: Mesh, deadline: Deadline) -> Trace | None:
        """None if the integration fails."""
        with suppress(SolveError):
            return self.simulate(plan, mesh, deadline)
        deadline.check()
        return None

    def constant_trace(self, plan: Plan) -> Trace:
        """The states held at their initial values: a guess for when the plan makes them diverge."""
        mesh, values = Mesh.whole(plan).cut_at_marks(self.problem, plan), self.simulator.initial_values(plan)
        with suppress(SolveError):
            values = self.simulator.consistent(values, mesh.inputs(plan)[0], 0, plan)[0]
        return self.simulator.trace(plan, mesh, np.tile(values, (len(mesh), len(PROGRESS), 1)))

    def evaluate(self, trace: Trace, linear: list[LinearLimit] | None = None) -> Verification:
        linear = linear_limits(self.problem, trace.plan) if linear is None else linear
        return self.evaluator(trace, self.sizes, linear)

    def verify(self, plan: Plan, deadline: Deadline) -> Verification:
        """Simulate a plan, update the sizes, and evaluate it."""
        trace = self.simulate(plan, Mesh.whole(plan), deadline)
        self.update_sizes(trace)
        return self.evaluate(trace)

    def verify_unscaled(self, plan: Plan, deadline: Deadline) -> Verification:
        """The same, when no sizes have been estimated."""
        self.simulator.scale = scale = magnitudes(self.simulator.initial_values(plan))
        trace = self.simulate(plan, Mesh.whole(plan), deadline)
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
        """The solution to report if the initial state itself violates a limit."""
        if not (names := self.evaluator.violated_at_start(trace, self.sizes, self.tolerance)):
            return None
        remedy = "Ease it, or let it apply only during a later stage."
        message = f"The start already breaks {listed(names)}. {remedy}"
        return OcpSolution("infeasible", message, conflict=names)

    def _set_first_sizes(self, traces: list[Trace]) -> None:
        self._first_sizes = self.evaluator.gauge.measure(traces)
        self.set_sizes(self._first_sizes)


def subdivisions(mesh: Mesh) -> int:
    """The number of pieces in which each element is simulated."""
    return math.ceil(_MIN_ELEMENTS / len(mesh))


def _subdivided(mesh: Mesh) -> Mesh:
    return mesh if len(mesh) >= _MIN_ELEMENTS else mesh.split(np.full(len(mesh), subdivisions(mesh)))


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
