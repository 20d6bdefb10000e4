"""Where every method's plan is tried out: an integrator of its own, and a judge."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rto.dynamic.linear_limits import LinearLimit, held_values, linear_limits
from rto.dynamic.mesh import Mesh, marks_of
from rto.dynamic.options import Options
from rto.dynamic.plan import Plan
from rto.dynamic.sizes import TrajectorySizes
from rto.dynamic.solution import OcpSolution, Verification
from rto.dynamic.trace import Trace
from rto.dynamic.verify.evaluation import Judge
from rto.dynamic.verify.events import ChatterError, Switching
from rto.dynamic.verify.simulator import PlanSimulator
from rto.errors import SolveError, listed
from rto.model.control_problem import ControlProblem, bounds, starts
from rto.model.scaling import magnitudes
from rto.solve.deadline import Deadline
from rto.solve.flow import PROGRESS
from rto.vectors import Vector

_LEAST_ELEMENTS = 32  # of a simulation, so that its samples show what lies between a coarse mesh's points
_NUDGE = 0.2
_LARGE = 50  # states and algebraics
_ROUGH = 1e-4


class PlanVerifier:
    """`sizes` follow the latest trajectory that has been measured."""

    sizes: TrajectorySizes

    def __init__(self, problem: ControlProblem, tolerance: float, apart_from_shooting: bool = False) -> None:
        self.problem, self.tolerance = problem, tolerance
        self.accuracy = min(max(1e-2 * tolerance, 1e-12), 1e-6)
        self.simulator = PlanSimulator(problem, self.accuracy, apart_from_shooting)
        self.judge = Judge(problem)
        self._switching = Switching(self.simulator)

    def first_plan(self, parameters: Vector, start: Vector) -> Plan:
        return Plan.first(self.problem, parameters, self.problem.whole_start(start))

    def survey(self, plan: Plan, deadline: Deadline) -> list[Trace]:
        """Rough simulations of a first plan and of one with other set points, which give the first sizes."""
        self.simulator.scale = max(_ROUGH / self.accuracy, 1.0) * magnitudes(
            self.simulator.first_values(plan)
        )
        traces = []
        for each in (plan, *self._nudged(plan)):
            trace, mesh = None, Mesh.whole(each)
            # Each element restarts the integrator, which for a large model is most of the work.
            if self.problem.switches or self.problem.width < _LARGE:
                mesh = self._sampled(mesh)
            with suppress(SolveError, ChatterError):
                trace = self._switching.run(each, mesh, deadline)
            deadline.check()
            traces.append(trace or self.standing_still(each))
        self._measure_first(traces)
        return traces

    def tried_alone(self, plan: Plan, deadline: Deadline) -> Verification:
        """Simulate and judge a plan without a survey. Raises SolveError and ChatterError."""
        self.simulator.scale = scale = magnitudes(self.simulator.first_values(plan))
        trace = self.simulate(plan, Mesh.whole(plan), deadline)
        self._measure_first([trace])
        # The first scale is too coarse a measure of error for what stays far smaller.
        return (
            self.tried(plan, deadline) if (self.simulator.scale < 1e-2 * scale).any() else self.verdict(trace)
        )

    def standing_still(self, plan: Plan) -> Trace:
        """A guess for when the first set points make the states run away."""
        mesh = Mesh.whole(plan).cut_at(
            self.problem, self.problem.first_switches, marks_of(self.problem, plan)
        )
        values = self.simulator.first_values(plan)
        with suppress(SolveError):
            values = self.simulator.settled(values, mesh.inputs(plan)[0], 0, plan)[0]
        return self.simulator.trace(plan, mesh, np.tile(values, (len(mesh), len(PROGRESS), 1)))

    def remeasure(self, trace: Trace, afresh: bool = False) -> None:
        self.adopt(self.judge.gauge.measure([trace], None if afresh else self._first_sizes))

    def simulate(self, plan: Plan, mesh: Mesh, deadline: Deadline) -> Trace:
        """On a mesh without crossings. Raises SolveError and ChatterError."""
        return self._switching.run(plan, self._sampled(mesh), deadline)

    def attempt(self, plan: Plan, mesh: Mesh, deadline: Deadline) -> Trace | None:
        """None if the integration breaks down."""
        with suppress(SolveError):
            return self.simulate(plan, mesh, deadline)
        deadline.check()
        return None

    def pieces(self, mesh: Mesh) -> int:
        return math.ceil(_LEAST_ELEMENTS / len(mesh))

    def verdict(self, trace: Trace, linear: list[LinearLimit] | None = None) -> Verification:
        return self.judge(
            trace, self.sizes, linear_limits(self.problem, trace.plan) if linear is None else linear
        )

    def tried(self, plan: Plan, deadline: Deadline) -> Verification:
        """Simulate, measure and judge a plan."""
        trace = self.simulate(plan, Mesh.whole(plan), deadline)
        self.remeasure(trace)
        return self.verdict(trace)

    def finding(self, verdict: Verification, predicted_cost: float | None, remedy: str) -> OcpSolution:
        """For a plan that its method is content with. `remedy` is for one that the simulation belies."""
        problem, worst = self.problem, verdict.worst
        found = OcpSolution("optimal", "", verdict, predicted_cost, elements=len(verdict.trace.plan.visits))
        if worst and worst.share > self.tolerance:
            when = "" if worst.time is None else f" at time {worst.time:.6g}"
            message = f"When the plan is simulated, it breaks {worst.name} by {worst.value:.3g}{when}."
            return replace(found, status="outside-limits", message=f"{message} {remedy}".strip())
        if not math.isfinite(verdict.cost):
            return replace(
                found,
                status="failed",
                message=(
                    "When the plan is simulated, the objective has no value. Keep its logs, roots and "
                    "divisions in range with a constraint."
                ),
            )
        if predicted_cost is not None and verdict.error(predicted_cost) > self.tolerance:
            message = (
                f"The method expects an objective of {problem.sense * predicted_cost:.7g}, "
                f"but the simulated plan gives {problem.sense * verdict.cost:.7g}."
            )
            return replace(found, status="inaccurate", message=f"{message} {remedy}".strip())
        return replace(found, status="feasible") if problem.cost is None or predicted_cost is None else found

    def doomed(self, trace: Trace) -> OcpSolution | None:
        """If the start itself breaks a limit."""
        if not (names := self.judge.broken_at_the_start(trace, self.sizes, self.tolerance)):
            return None
        message = (
            f"The start already breaks {listed(names)}. Ease it, or let it apply only during a later stage."
        )
        return OcpSolution("infeasible", message, conflict=names)

    def adopt(self, sizes: TrajectorySizes) -> None:
        self.sizes, self.simulator.scale = sizes, sizes.integrated(self.problem)

    def _sampled(self, mesh: Mesh) -> Mesh:
        return mesh if len(mesh) >= _LEAST_ELEMENTS else mesh.split(np.full(len(mesh), self.pieces(mesh)))

    def _measure_first(self, traces: list[Trace]) -> None:
        self._first_sizes = self.judge.gauge.measure(traces)
        self.adopt(self._first_sizes)

    def _nudged(self, plan: Plan) -> list[Plan]:
        """Start values such as zero may leave a state at rest, and so say nothing of its size."""
        problem = self.problem
        setpoints = [*problem.controls, *problem.invariants]
        if not setpoints:
            return []
        (lower, upper), values = bounds(setpoints), starts(setpoints)
        room = np.where(upper - values >= values - lower, upper - values, lower - values)
        usual = np.where(values != 0, np.abs(values), 1.0)
        values = values + _NUDGE * np.where(np.abs(room) < 100 * usual, room, np.sign(room) * usual)
        coefficients = plan.coefficients.copy()
        for control, place, value in zip(problem.controls, problem.coefficient_slices, values, strict=False):
            coefficients[np.isnan(held_values(control, plan)), place] = value
        return [replace(plan, coefficients=coefficients, invariants=values[len(problem.controls) :])]


def has_choices(problem: ControlProblem) -> bool:
    return (
        not problem.has_fixed_times
        or any(state.is_free for state in problem.states)
        or any(each.lower < each.upper for each in problem.invariants)
        or any(c.lower < c.upper and len(c.held) < len(problem.stages) for c in problem.controls)
    )


class SimulationOnly:
    def __init__(self, problem: ControlProblem, options: Options) -> None:
        self.problem = problem
        self._bench = PlanVerifier(problem, options.tolerance)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        bench = self._bench
        finding = bench.finding(bench.tried_alone(bench.first_plan(parameters, start), deadline), None, "")
        return replace(
            finding, message=finding.message or "There is nothing to choose, so the model was simulated."
        )
