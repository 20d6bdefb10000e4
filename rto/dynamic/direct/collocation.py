"""Orthogonal collocation on finite elements (Biegler, equations 3 to 5; Fikar 4.1.8-19).

On each element a polynomial runs through the start and a few points, where its slope must be the model's.
The states at those points are variables of the NLP, so the model is solved while it is optimised.
"""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from rto.dynamic.direct.functions import NlpFunctions
from rto.dynamic.direct.method import DirectMethod
from rto.dynamic.direct.path_constraints import with_path_form
from rto.dynamic.direct.refinement import Transcriber
from rto.dynamic.direct.transcription import NlpTrajectory, Transcription
from rto.dynamic.mesh import EDGES, Mesh
from rto.dynamic.options import CollocationOptions
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates
from rto.model.control_problem import ControlProblem
from rto.model.profiles import Profile
from rto.solve.condensed import Condensed
from rto.solve.flow import Sampler
from rto.solve.nlp import FallbackSolver, NlpSolver
from rto.vectors import Matrix, Vector, column

_MAX_VARIABLES = 40_000
_MIN_CONDENSED_WIDTH = 20  # states and algebraics
_MAX_CONDENSED_DECISIONS = 600


def collocation(problem: ControlProblem, options: CollocationOptions, *initial: Any) -> DirectMethod:
    """`initial` is the parameters, the initial state and a deadline."""
    profile = Profile("collocated", tuple(scheme_of(options.scheme, options.points).points))

    def rewrite(given: ControlProblem) -> ControlProblem:
        controls = [
            replace(c, profile=profile) if c.profile.kind == "collocated" else c for c in given.controls
        ]
        return with_path_form(replace(given, controls=controls), options)

    max_elements = min(2500, _MAX_VARIABLES // (problem.width * options.points))
    return DirectMethod(Transcriber(Collocation, max_elements, problem.rewritten(rewrite), options), *initial)


class Scheme(NamedTuple):
    """On the unit interval. `differentiation` and `end` act on the values at 0 and at the points."""

    points: Vector
    weights: Vector
    differentiation: Matrix
    end: Vector


@cache
def scheme_of(name: str, count: int) -> Scheme:
    series = np.eye(count + 1)[count] - (name == "radau") * np.eye(count + 1)[count - 1]
    points = (np.sort(legendre.legroots(series).real) + 1) / 2
    if name == "radau":
        points[-1] = 1.0
    # In Legendre polynomials these systems are well conditioned, which in powers they are not.
    weights = np.linalg.solve(legendre.legvander(2 * points - 1, count - 1).T, np.eye(count)[0])
    basis = np.linalg.inv(legendre.legvander(2 * np.append(0.0, points) - 1, count))
    differentiation = 2 * legendre.legval(2 * points - 1, legendre.legder(basis)).T
    return Scheme(points, weights, differentiation, basis.sum(axis=0))


class CollocationFunctions(NlpFunctions):
    def __init__(self, problem: ControlProblem, options: CollocationOptions) -> None:
        super().__init__(problem)
        self.scheme = scheme_of(options.scheme, options.points)
        length, integrands = self.element.length, column(term.value for term in problem.integrals)
        quadrature = self.integral_rows(length * self.weight * integrands, problem.instant.parameters)
        self.at_a_point = [column([length * problem.rates, problem.residuals, quadrature])]
        self.integrands = Sampler(problem, [integrands])


class Collocation(Transcription):
    functions_class = CollocationFunctions
    functions: CollocationFunctions

    def _add_dynamics(self) -> None:
        layout, builder = self.layout, self.layout.builder
        scheme, count = self.functions.scheme, len(self.mesh)
        ends_on_a_point = scheme.points[-1] == 1
        inside = scheme.points[:-1] if ends_on_a_point else scheme.points
        states = layout.variables("states", np.repeat(layout.elements, len(inside)), np.tile(inside, count))
        states = states.reshape(count, len(inside), len(self.problem.states))
        states = np.concatenate([states, layout.ends[:, None]], axis=1) if ends_on_a_point else states
        elements, progress = np.repeat(layout.elements, len(scheme.points)), np.tile(scheme.points, count)
        algebraics = layout.variables("algebraics", elements, progress)
        self._points = layout.points(elements, progress, states.reshape(len(elements), -1), algebraics)
        layout.inner = self._points.only(progress < 1)
        if ends_on_a_point:
            layout.edge_algebraics[1] = algebraics[progress == 1]

        nodes = np.concatenate([layout.starts[:, None], states], axis=1)
        self._rows = layout.equations(states, self.sizes.states)
        builder.add(self._rows[:, :, None], nodes[:, None], -scheme.differentiation[:, :, None])
        residuals = layout.equations(algebraics, self.sizes.residuals)
        integrals = np.tile(layout.integral_rows, (len(elements), 1))
        rows = np.column_stack([self._rows.reshape(len(elements), -1), residuals, integrals])
        layout.evaluate(self.functions.at_a_point, self._points, rows, np.tile(scheme.weights, count))
        self._end_rows = None
        if not ends_on_a_point:
            self._end_rows = layout.equations(layout.ends, self.sizes.states)
            builder.add(self._end_rows[:, None], nodes, scheme.end[:, None])
            builder.add(self._end_rows, layout.ends, -1.0)

    def _build_solver(self) -> NlpSolver:
        """Condensing is far faster for a wide model, and more reliable when the lengths are free.

        It follows the model forward in time, which an unstable one does not allow.
        """
        decisions = len(self.scaled.bounds.lower) - sum(slots.size for slots in self.layout.model_slots)
        if decisions > _MAX_CONDENSED_DECISIONS:
            return self._tracking(self._full_space())
        if self.problem.width >= _MIN_CONDENSED_WIDTH:
            return FallbackSolver(self._condensed(), self._full_space)
        has_penalties = self.options.path_constraints.startswith("integral")
        if self.functions.knots_vary or self.options.solver == "sqp" or has_penalties:
            return self._tracking(FallbackSolver(self._condensed(), self._full_space))
        return self._tracking(FallbackSolver(self._full_space(), self._condensed))

    def _condensed(self) -> Condensed:
        return Condensed(self._partition(self.layout.model_slots, self.layout.model_rows), self._settings)

    def costates(self, trajectory: NlpTrajectory) -> Costates:
        """The multipliers of the collocation equations are the costates times the quadrature weights."""
        scheme, multipliers = self.functions.scheme, self.scaled.multipliers(trajectory.iterate)
        at_points = multipliers[self._rows]
        first = -np.einsum("ejs,j->es", at_points, scheme.differentiation[:, 0])[:, None]
        values, progress = [first, at_points / scheme.weights[:, None]], [0.0, *scheme.points]
        if self._end_rows is not None:
            last = multipliers[self._end_rows][:, None]
            values, progress = [first + scheme.end[0] * last, values[1], last], [*progress, 1.0]
        times = trajectory.mesh.times(trajectory.plan, np.array(progress))
        return Costates(times.ravel(), np.concatenate(values, axis=1).reshape(times.size, -1))

    def _element_values(self, slots: Vector, plan: Plan, mesh: Mesh) -> tuple[Matrix, Matrix]:
        scheme, algebraics = self.functions.scheme, slots[self._points.algebraics]
        integrals = np.zeros((len(mesh), 0))
        if self.problem.integrals:
            states, inputs = slots[self._points.states], mesh.inputs(plan)
            values = self.functions.integrands(states, algebraics, inputs, plan.shared, scheme.points)
            integrals = np.diff(mesh.times(plan, EDGES)) * np.einsum("ejq,j->eq", values, scheme.weights)
        return integrals, algebraics[:: len(scheme.points)]
