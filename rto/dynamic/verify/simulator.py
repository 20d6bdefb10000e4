"""Simulate a plan with an adaptive integrator, and locate the switches that the state trips."""

import itertools
from contextlib import suppress

import numpy as np

from rto.dynamic.mesh import Crossing, Jump, Mesh
from rto.dynamic.plan import Plan
from rto.dynamic.trace import Trace
from rto.errors import RtoError, SolveError
from rto.model.control_problem import ControlProblem, starts
from rto.solve.deadline import Deadline
from rto.solve.flow import PROGRESS, Flow, Sampler
from rto.vectors import Matrix, Vector

_CHATTER_TIME = 1e-6  # of the horizon
_CHATTER_COUNT = 30  # switches within that time
_MAX_CROSSINGS = 200_000
_GUARD_TOLERANCE = 1e-7  # of a guard's size


class ChatterError(RtoError):
    """A switch changes over without end."""


class PlanSimulator:
    """Its `values` and its `scale` hold the states, the integrals and the algebraics, in that order."""

    def __init__(self, problem: ControlProblem, accuracy: float, avoid_rosenbrock: bool = False) -> None:
        self.problem, self.accuracy = problem, accuracy
        self.flow = Flow(problem, accuracy, avoid_rosenbrock)
        self.splits = np.cumsum([len(problem.states), len(problem.integrals)])
        self.scale = np.ones(self.splits[-1] + len(problem.algebraics))
        self.guards = Sampler(problem, [switch.guard for switch in problem.switches])
        self._jumps = {id(jump): Sampler(problem, [jump]) for jump in problem.jumps}

    def initial_values(self, plan: Plan) -> Vector:
        integrals = np.zeros(len(self.problem.integrals))
        return np.concatenate([plan.start, integrals, starts(self.problem.algebraics)])

    def run(self, plan: Plan, mesh: Mesh, algebraics: Vector | None = None) -> Trace:
        """In the modes that the mesh gives. `algebraics` guesses their initial values. Raises SolveError."""
        inputs, values, parts = mesh.inputs(plan), self.initial_values(plan), []
        if algebraics is not None:
            values[self.splits[-1] :] = algebraics
        by_element = itertools.groupby(mesh.jumps(self.problem, plan), lambda jump: jump.element)
        jumps = {element: list(group) for element, group in by_element}
        for first, last in itertools.pairwise(sorted({0, *jumps, len(mesh)})):
            for jump in jumps.get(first, []):
                values = self.after_jump(values, jump, inputs[max(first - 1, 0)], int(first > 0), plan)
            parts.append(self.flow.run(values, inputs[first:last], plan.shared, self.scale))
            values = parts[-1][-1, -1]
        return self.trace(plan, mesh, np.concatenate(parts))

    def run_with_events(self, plan: Plan, mesh: Mesh, deadline: Deadline) -> Trace:
        """On a mesh without crossings, which it cuts at each event. Raises SolveError and ChatterError."""
        mesh = mesh.cut_at_marks(self.problem, plan)
        if self.problem.switches:
            return _EventLocator(self, plan, mesh, deadline).run()
        return self.run(plan, mesh)

    def run_piecewise(self, plan: Plan, mesh: Mesh, initial: Matrix, pieces: int) -> Trace:
        """Each element from its own row of `initial`, cut into that many pieces. One that fails is NaN."""
        mesh = mesh.split(pieces)
        inputs = mesh.inputs(plan).reshape(len(initial), pieces, -1)
        values = np.full((len(initial), pieces, len(PROGRESS), len(self.scale)), np.nan)
        for element, first in enumerate(initial):
            with suppress(SolveError):
                values[element] = self.flow.run(first, inputs[element], plan.shared, self.scale)
        return self.trace(plan, mesh, values.reshape(len(mesh), len(PROGRESS), -1))

    def trace(self, plan: Plan, mesh: Mesh, values: Matrix) -> Trace:
        states, integrals, algebraics = np.split(values, self.splits, axis=2)
        return Trace(plan, mesh, states, algebraics, integrals[:, -1] - integrals[:, 0])

    def after_jump(self, values: Vector, jump: Jump, inputs: Vector, side: int, plan: Plan) -> Vector:
        """The values after a jump at the start (0) or end (1) of the element with these inputs."""
        inputs = np.concatenate([inputs[: len(inputs) - len(jump.switches)], jump.switches])
        states = self.at_instant(self._jumps[id(jump.new_states(self.problem))], values, inputs, side, plan)
        return np.concatenate([states, values[len(states) :]])

    def consistent(self, values: Vector, inputs: Vector, side: int, plan: Plan) -> tuple[Vector, Matrix]:
        """The values with algebraics that fit the states, and the element's inputs shrunk to that side."""
        fractions = self.problem.coefficient_count + 2
        instant = inputs.copy()[None]
        instant[0, fractions : fractions + 2] = inputs[fractions + side]
        if self.problem.algebraics:
            values = self.flow.run(values, instant, plan.shared, self.scale)[0, 0]
        return values, instant

    def at_instant(self, sampler: Sampler, values: Vector, inputs: Vector, side: int, plan: Plan) -> Vector:
        """At the start (0) or end (1) of the element with these inputs."""
        values, instant = self.consistent(values, inputs, side, plan)
        states, _, algebraics = np.split(values, self.splits)
        return sampler(states, algebraics, instant, plan.shared, PROGRESS[:1]).ravel()


class _EventLocator:
    """One simulation, which stops and restarts wherever a switch's guard falls below zero.

    A `row` is an element's inputs. Places are fractions of an interval.
    """

    def __init__(self, simulator: PlanSimulator, plan: Plan, mesh: Mesh, deadline: Deadline) -> None:
        self._simulator, self._problem = simulator, simulator.problem
        self._plan, self._mesh, self._deadline = plan, mesh, deadline
        self._values = simulator.initial_values(plan)
        self._switches = mesh.first_switches.copy()
        self._guard_sizes = np.zeros(len(self._switches))
        self._cuts: list[tuple[int, float]] = []
        self._samples: list[Matrix] = []
        self._crossings: list[tuple[int, Crossing]] = []
        self._times = [0.0]  # of the switches so far
        self._look_ahead = np.inf  # a time; the model may break down far past a switch

    def run(self) -> Trace:
        plan, mesh = self._plan, self._mesh
        rows = mesh.inputs(plan)
        jumps = {jump.element: jump for jump in mesh.jumps(self._problem, plan)}
        marks: dict[int, list[Crossing]] = {}
        for element, crossing in mesh.crossings:
            marks.setdefault(element, []).append(crossing)
        for element, interval in enumerate(mesh.intervals.tolist()):
            self._crossings += [(len(self._cuts), crossing) for crossing in marks.get(element, [])]
            if element in jumps:
                jump, before = jumps[element]._replace(switches=self._switches), rows[max(element - 1, 0)]
                self._values = self._simulator.after_jump(self._values, jump, before, int(element > 0), plan)
            self._cross_element(interval, rows[element], *mesh.fractions[element])
        self._crossings += [(len(self._cuts), crossing) for crossing in marks.get(len(mesh), [])]
        intervals, begins = zip(*self._cuts, strict=True)
        cut = Mesh(np.array(intervals), np.array(begins), mesh.first_switches, self._crossings)
        return self._simulator.trace(plan, cut, np.concatenate(self._samples))

    def _cross_element(self, interval: int, row: Vector, here: float, end: float) -> None:
        span = self._plan.knots[interval + 1] - self._plan.knots[interval]
        self._flip_tripped(interval, row, here)
        while True:
            self._deadline.check()
            there = end if self._look_ahead >= 0.8 * span * (end - here) else here + self._look_ahead / span
            samples, guards = self._integrate(self._values, row, here, there)
            self._guard_sizes = np.maximum(self._guard_sizes, np.abs(guards).max(axis=0))
            switch = None
            if (guards[1:] < 0).any():
                there, switch = self._locate(samples, guards, row, here, there)
                samples, _ = self._integrate(self._values, row, here, there)
            else:
                self._look_ahead *= 2
            self._cuts.append((interval, here))
            self._samples.append(samples)
            self._values, here = samples[0, -1], there
            if switch is not None:
                self._flip(Crossing(interval, here, switch), row)
                self._flip_tripped(interval, row, here)
            elif here >= end:
                return

    def _inputs(self, row: Vector, first: float, last: float) -> Matrix:
        inputs, fractions = row.copy(), self._problem.coefficient_count + 2
        inputs[fractions : fractions + 2] = first, last
        inputs[-len(self._switches) :] = self._switches
        return inputs[None]

    def _integrate(self, values: Vector, row: Vector, first: float, last: float) -> tuple[Matrix, Matrix]:
        """The samples of the values and of the guards."""
        simulator, inputs, shared = self._simulator, self._inputs(row, first, last), self._plan.shared
        samples = simulator.flow.run(values, inputs, shared, simulator.scale)
        states, _, algebraics = np.split(samples, simulator.splits, axis=2)
        return samples, simulator.guards(states, algebraics, inputs, shared)[0]

    def _locate(
        self, samples: Matrix, guards: Matrix, row: Vector, first: float, last: float
    ) -> tuple[float, int]:
        """The place just past the first switch, and that switch, by narrowing a bracket of two samples."""
        tolerance, switch = self._simulator.accuracy / 10 * (last - first), 0
        while (tripped := np.argwhere(guards[1:] < 0)).size:
            before, switch = tripped[0].tolist()
            first, last = first + (last - first) * PROGRESS[before : before + 2]
            if last - first <= tolerance:
                break
            samples, guards = self._integrate(samples[0, before], row, first, last)
        return last, switch

    def _flip_tripped(self, interval: int, row: Vector, here: float) -> None:
        """Change over every switch whose condition holds already."""
        while True:
            inputs = self._inputs(row, here, here)[0]
            guards = self._simulator.at_instant(self._simulator.guards, self._values, inputs, 0, self._plan)
            if not (tripped := np.flatnonzero(guards < -_GUARD_TOLERANCE * self._guard_sizes)).size:
                return
            self._flip(Crossing(interval, here, int(tripped[0]), is_instant=True), row)

    def _flip(self, crossing: Crossing, row: Vector) -> None:
        index, knots = crossing.switch or 0, self._plan.knots[crossing.interval :]
        switch = self._problem.switches[index]
        if switch.jump is not None:
            jump, inputs = Jump(0, None, index, self._switches), self._inputs(row, *[crossing.fraction] * 2)
            self._values = self._simulator.after_jump(self._values, jump, inputs[0], 0, self._plan)
        self._switches[index] = 1 - self._switches[index]
        self._crossings.append((len(self._cuts), crossing))
        self._times.append(float(knots[0] + crossing.fraction * (knots[1] - knots[0])))
        times, brief = self._times, _CHATTER_TIME * self._plan.knots[-1]
        self._look_ahead = max(times[-1] - times[-3], brief) if len(times) > 2 else np.inf
        count = _CHATTER_COUNT + len(self._switches)
        if len(times) > _MAX_CROSSINGS or (len(times) > count and times[-1] - times[-count] < brief):
            raise ChatterError(
                f"{self._problem.origins.main}: {switch.name} changes over without end near time "
                f"{times[-1]:.6g}. Give it a dead band or a min_time under [switches], or round it off "
                "with tanh."
            )
