"""Simulate a plan whose modes are switched by the state, and find the moment of each switch."""

import numpy as np

from rto.dynamic.mesh import Crossing, Jump, Mesh, marks_of
from rto.dynamic.plan import Plan
from rto.dynamic.trace import Trace
from rto.dynamic.verify.simulator import PlanSimulator
from rto.errors import RtoError
from rto.solve.deadline import Deadline
from rto.solve.flow import PROGRESS, Sampler
from rto.vectors import Matrix, Vector

_BRIEF = 1e-6  # of the horizon
_MOST_BRIEF = 30
_MOST_CROSSINGS = 200_000
_CLEARLY = 1e-7  # of a guard's size


class ChatterError(RtoError):
    """A switch changes over without end."""


class Switching:
    def __init__(self, simulator: PlanSimulator) -> None:
        self.simulator, self.problem = simulator, simulator.problem
        self.guards = Sampler(self.problem, [switch.guard for switch in self.problem.switches])

    def run(self, plan: Plan, mesh: Mesh, deadline: Deadline) -> Trace:
        """On a mesh without crossings, which it cuts further. Raises SolveError and ChatterError."""
        problem = self.problem
        mesh = mesh.cut_at(problem, problem.first_switches, marks_of(problem, plan))
        if not problem.switches:
            return self.simulator.run(plan, mesh)
        return _Walk(self, plan, mesh, deadline).to_the_end()


class _Walk:
    def __init__(self, switching: Switching, plan: Plan, mesh: Mesh, deadline: Deadline) -> None:
        self._simulator = switching.simulator
        self._guards = switching.guards
        self._problem = switching.problem
        self._plan, self._mesh, self._deadline = plan, mesh, deadline
        self._values = self._simulator.first_values(plan)
        self._switches = mesh.first_switches.copy()
        self._guard_sizes = np.zeros(len(self._switches))
        self._cuts: list[tuple[int, float]] = []
        self._samples: list[Matrix] = []
        self._crossings: list[tuple[int, Crossing]] = []
        self._times = [0.0]  # of the switches so far
        self._reach = np.inf  # how far to look ahead; the model may break down far past a switch

    def to_the_end(self) -> Trace:
        plan, mesh = self._plan, self._mesh
        rows = mesh.inputs(plan)
        jumps = {jump.element: jump for jump in mesh.jumps(self._problem, plan)}
        marks: dict[int, list[Crossing]] = {}
        for element, crossing in mesh.crossings:
            marks.setdefault(element, []).append(crossing)
        for element, interval in enumerate(mesh.intervals.tolist()):
            self._crossings += [(len(self._cuts), crossing) for crossing in marks.get(element, [])]
            if element in jumps:
                jump = jumps[element]._replace(switches=self._switches)
                before = rows[max(element - 1, 0)]
                self._values = self._simulator.jumped(self._values, jump, before, int(element > 0), plan)
            self._cross(interval, rows[element], *mesh.fractions[element])
        self._crossings += [(len(self._cuts), crossing) for crossing in marks.get(len(mesh), [])]
        intervals, begins = zip(*self._cuts, strict=True)
        walked = Mesh(np.array(intervals), np.array(begins), mesh.first_switches, self._crossings)
        return self._simulator.trace(plan, walked, np.concatenate(self._samples))

    def _cross(self, interval: int, row: Vector, here: float, end: float) -> None:
        span = self._plan.knots[interval + 1] - self._plan.knots[interval]
        self._settle(interval, row, here)
        while True:
            self._deadline.check()
            there = end if self._reach >= 0.8 * span * (end - here) else here + self._reach / span
            samples, guards = self._ahead(self._values, row, here, there)
            self._guard_sizes = np.maximum(self._guard_sizes, np.abs(guards).max(axis=0))
            switch = None
            if (guards[1:] < 0).any():
                there, switch = self._pinned_down(samples, guards, row, here, there)
                samples, _ = self._ahead(self._values, row, here, there)
            else:
                self._reach *= 2
            self._cuts.append((interval, here))
            self._samples.append(samples)
            self._values, here = samples[0, -1], there
            if switch is not None:
                self._flip(Crossing(interval, here, switch), row)
                self._settle(interval, row, here)
            elif here >= end:
                return

    def _inputs(self, row: Vector, first: float, last: float) -> Matrix:
        inputs, fractions = row.copy(), self._problem.coefficient_count + 2
        inputs[fractions : fractions + 2] = first, last
        inputs[-len(self._switches) :] = self._switches
        return inputs[None]

    def _ahead(self, values: Vector, row: Vector, first: float, last: float) -> tuple[Matrix, Matrix]:
        simulator, inputs = self._simulator, self._inputs(row, first, last)
        samples = simulator.flow.run(values, inputs, self._plan.shared, simulator.scale)
        return samples, simulator.sampled(self._guards, samples, inputs, self._plan)[0]

    def _pinned_down(
        self, samples: Matrix, guards: Matrix, row: Vector, first: float, last: float
    ) -> tuple[float, int]:
        """The first place past a switch, by looking ever closer between two samples."""
        enough, switch = self._simulator.accuracy / 10 * (last - first), 0
        while (tripped := np.argwhere(guards[1:] < 0)).size:
            before, switch = tripped[0].tolist()
            first, last = first + (last - first) * PROGRESS[before : before + 2]
            if last - first <= enough:
                break
            samples, guards = self._ahead(samples[0, before], row, first, last)
        return last, switch

    def _settle(self, interval: int, row: Vector, here: float) -> None:
        """Change over every switch whose condition holds already."""
        while True:
            inputs = self._inputs(row, here, here)[0]
            guards = self._simulator.at_instant(self._guards, self._values, inputs, 0, self._plan)
            if not (tripped := np.flatnonzero(guards < -_CLEARLY * self._guard_sizes)).size:
                return
            self._flip(Crossing(interval, here, int(tripped[0]), is_instant=True), row)

    def _flip(self, crossing: Crossing, row: Vector) -> None:
        index, knots = crossing.switch or 0, self._plan.knots[crossing.interval :]
        switch = self._problem.switches[index]
        if switch.jump is not None:
            jump, inputs = Jump(0, None, index, self._switches), self._inputs(row, *[crossing.fraction] * 2)
            self._values = self._simulator.jumped(self._values, jump, inputs[0], 0, self._plan)
        self._switches[index] = 1 - self._switches[index]
        self._crossings.append((len(self._cuts), crossing))
        self._times.append(float(knots[0] + crossing.fraction * (knots[1] - knots[0])))
        times, brief = self._times, _BRIEF * self._plan.knots[-1]
        self._reach = max(times[-1] - times[max(len(times) - 3, 0)], brief) if len(times) > 2 else np.inf
        most = _MOST_BRIEF + len(self._switches)
        if len(times) > _MOST_CROSSINGS or (len(times) > most and times[-1] - times[-most] < brief):
            raise ChatterError(
                f"{self._problem.origins.main}: {switch.name} changes over without end near time "
                f"{times[-1]:.6g}. "
                "Give it a dead band or a min_time under [switches], or round it off with tanh."
            )
