"""Carry out a plan on the model, with an adaptive integrator."""

import itertools
from contextlib import suppress

import numpy as np

from rto.dynamic.mesh import Jump, Mesh
from rto.dynamic.plan import Plan
from rto.dynamic.trace import Trace
from rto.errors import SolveError
from rto.model.control_problem import ControlProblem, starts
from rto.solve.flow import PROGRESS, Flow, Sampler
from rto.vectors import Matrix, Vector


class PlanSimulator:
    """Follows the modes that a mesh gives it. `scale` has the states, integrals and algebraics."""

    def __init__(self, problem: ControlProblem, accuracy: float, apart_from_shooting: bool = False) -> None:
        self.problem, self.accuracy = problem, accuracy
        self.flow = Flow(problem, accuracy, apart_from_shooting)
        self._counts = np.cumsum([len(problem.states), len(problem.integrals)])
        self.scale = np.ones(self._counts[-1] + len(problem.algebraics))
        self._jumps = {id(jump): Sampler(problem, [jump]) for jump in problem.jumps}

    def first_values(self, plan: Plan) -> Vector:
        return np.concatenate(
            [plan.start, np.zeros(len(self.problem.integrals)), starts(self.problem.algebraics)]
        )

    def run(self, plan: Plan, mesh: Mesh, algebraics: Vector | None = None) -> Trace:
        """From start to end. `algebraics` is a guess of their first values. Raises SolveError."""
        inputs, values, parts = mesh.inputs(plan), self.first_values(plan), []
        if algebraics is not None:
            values[self._counts[-1] :] = algebraics
        jumps = {
            e: list(each) for e, each in itertools.groupby(mesh.jumps(self.problem, plan), lambda j: j[0])
        }
        for first, last in itertools.pairwise(sorted({0, *jumps, len(mesh)})):
            for jump in jumps.get(first, []):
                values = self.jumped(values, jump, inputs[max(first - 1, 0)], int(first > 0), plan)
            parts.append(self.flow.run(values, inputs[first:last], plan.shared, self.scale))
            values = parts[-1][-1, -1]
        return self.trace(plan, mesh, np.concatenate(parts))

    def run_in_pieces(self, plan: Plan, mesh: Mesh, firsts: Matrix, pieces: int) -> Trace:
        """Each element from its own first values, and cut into that many. One that fails is NaN."""
        mesh = mesh.split(np.full(len(mesh), pieces))
        inputs = mesh.inputs(plan).reshape(len(firsts), pieces, -1)
        values = np.full((len(firsts), pieces, len(PROGRESS), len(self.scale)), np.nan)
        for element, first in enumerate(firsts):
            with suppress(SolveError):
                values[element] = self.flow.run(first, inputs[element], plan.shared, self.scale)
        return self.trace(plan, mesh, values.reshape(len(mesh), len(PROGRESS), -1))

    def trace(self, plan: Plan, mesh: Mesh, values: Matrix) -> Trace:
        states, integrals, algebraics = np.split(values, self._counts, axis=2)
        return Trace(plan, mesh, states, algebraics, integrals[:, -1] - integrals[:, 0])

    def jumped(self, values: Vector, jump: Jump, inputs: Vector, side: int, plan: Plan) -> Vector:
        """The values after a jump at the start (0) or end (1) of the element with these inputs."""
        inputs = np.concatenate([inputs[: len(inputs) - len(jump.switches)], jump.switches])
        states = self.at_instant(self._jumps[id(jump.of(self.problem))], values, inputs, side, plan)
        return np.concatenate([states, values[len(states) :]])

    def settled(self, values: Vector, inputs: Vector, side: int, plan: Plan) -> tuple[Vector, Matrix]:
        """The values with algebraics that fit the states, and the inputs shrunk to that end."""
        fractions = self.problem.coefficient_count + 2
        instant = inputs.copy()[None]
        instant[0, fractions : fractions + 2] = inputs[fractions + side]
        if self.problem.algebraics:
            values = self.flow.run(values, instant, plan.shared, self.scale)[0, 0]
        return values, instant

    def at_instant(self, sampler: Sampler, values: Vector, inputs: Vector, side: int, plan: Plan) -> Vector:
        """At the start (0) or end (1) of the element with these inputs."""
        values, instant = self.settled(values, inputs, side, plan)
        states, _, algebraics = np.split(values, self._counts)
        sampled: Vector = sampler(states, algebraics, instant, plan.shared, PROGRESS[:1])[0, 0]
        return sampled

    def sampled(self, sampler: Sampler, values: Matrix, inputs: Matrix, plan: Plan) -> Matrix:
        states, _, algebraics = np.split(values, self._counts, axis=2)
        return sampler(states, algebraics, inputs, plan.shared)
