"""Orthogonal collocation (Biegler, equations 3 to 5; Fikar 4.1.8-19).

On each element a polynomial runs through the start and a few points, where its slope must be the model's.
The states at those points are variables of the NLP, so the model is solved while it is optimised.
"""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from rto.dynamic.direct.kernels import Kernels
from rto.dynamic.direct.layout import Draft
from rto.dynamic.direct.method import DirectMethod
from rto.dynamic.direct.path_constraints import with_path_form
from rto.dynamic.direct.transcriber import Discretisation
from rto.dynamic.direct.transcription import NlpTrajectory, Transcription
from rto.dynamic.mesh import Mesh
from rto.dynamic.options import CollocationOptions
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates
from rto.model.control_problem import ControlProblem
from rto.model.profiles import Profile
from rto.solve.condensed import Condensed
from rto.solve.flow import Sampler
from rto.solve.nlp import FallbackSolver, NlpResult, NlpSolver
from rto.vectors import Matrix, Vector, column

_WIDE = 20  # states and algebraics
_MOST_VARIABLES = 40_000
_FEW = 600  # decisions


def collocation(problem: ControlProblem, options: CollocationOptions, *givens: Any) -> DirectMethod:
    profile = Profile("collocated", tuple(scheme_of(options.scheme, options.points).points))

    def rewrite(given: ControlProblem) -> ControlProblem:
        controls = [
            replace(c, profile=profile) if c.profile.kind == "collocated" else c for c in given.controls
        ]
        return with_path_form(replace(given, controls=controls), options)

    most_elements = min(2500, _MOST_VARIABLES // (problem.width * options.points))
    kind = Discretisation(CollocationKernels, Collocation, most_elements)
    return DirectMethod(kind, problem.rewritten(rewrite), options, *givens)


class Scheme(NamedTuple):
    """On the unit interval. `slopes` and `end` act on the values at 0 and at the points."""

    points: Vector
    weights: Vector
    slopes: Matrix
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
    slopes = 2 * legendre.legval(2 * points - 1, legendre.legder(basis)).T
    return Scheme(points, weights, slopes, basis.sum(axis=0))


class CollocationKernels(Kernels):
    def __init__(self, problem: ControlProblem, options: CollocationOptions) -> None:
        super().__init__(problem)
        element = self.element
        integrands = column(term.value for term in problem.integrals)
        added = self.accounts(element.length * self.weight * integrands, problem.instant.parameters)
        self.at_a_point = [column([element.length * problem.rates, problem.residuals, added])]
        self.integrands = Sampler(problem, [integrands])


class Collocation(Transcription):
    kernels: CollocationKernels

    def __init__(self, kernels: CollocationKernels, options: CollocationOptions, draft: Draft) -> None:
        self._scheme = scheme_of(options.scheme, options.points)
        super().__init__(kernels, options, draft)

    def _add_dynamics(self) -> None:
        skeleton = self.skeleton
        scheme, program, count = self._scheme, skeleton.program, len(self.mesh)
        ends_on_a_point = scheme.points[-1] == 1
        inside = scheme.points[:-1] if ends_on_a_point else scheme.points
        states = skeleton.variables(
            "states", np.repeat(skeleton.elements, len(inside)), np.tile(inside, count)
        )
        states = states.reshape(count, len(inside), len(self.problem.states))
        states = np.concatenate([states, skeleton.ends[:, None]], axis=1) if ends_on_a_point else states
        elements, progress = np.repeat(skeleton.elements, len(scheme.points)), np.tile(scheme.points, count)
        algebraics = skeleton.variables("algebraics", elements, progress)
        sites = skeleton.sites(elements, progress, states.reshape(len(elements), -1), algebraics)
        self._points = sites
        skeleton.inner = sites.only(progress < 1)
        if ends_on_a_point:
            skeleton.edge_algebraics[1] = algebraics[progress == 1]

        nodes = np.concatenate([skeleton.starts[:, None], states], axis=1)
        self._rows = skeleton.equations(states, self.sizes.states)
        program.add(self._rows[:, :, None], nodes[:, None], -scheme.slopes[:, :, None])
        rows = [
            self._rows.reshape(len(elements), -1),
            skeleton.equations(algebraics, self.sizes.residuals),
            np.tile(skeleton.accounts, (len(elements), 1)),
        ]
        skeleton.evaluate(
            self.kernels.at_a_point, sites, np.column_stack(rows), np.tile(scheme.weights, count)
        )
        self._end_rows = None
        if not ends_on_a_point:
            self._end_rows = skeleton.equations(skeleton.ends, self.sizes.states)
            program.add(self._end_rows[:, None], nodes, scheme.end[:, None])
            program.add(self._end_rows, skeleton.ends, -1.0)

    def _nlp(self) -> NlpSolver:
        """Condensing is far faster for a wide model, and surer when the lengths are free.

        It follows the model forward in time, which an unstable one does not allow.
        """
        if len(self.scaled.bounds.lower) - sum(slots.size for slots in self.skeleton.model_slots) > _FEW:
            return self._tracked(self._whole())
        if self.problem.width >= _WIDE:
            return FallbackSolver(self._condensed(), self._whole)
        if (
            self.kernels.knots_vary
            or self.options.solver == "sqp"
            or self.options.path_constraints.startswith("integral")
        ):
            return self._tracked(FallbackSolver(self._condensed(), self._whole))
        return self._tracked(FallbackSolver(self._whole(), self._condensed))

    def _condensed(self) -> Condensed:
        partition = self.partition(self.skeleton.model_slots, self.skeleton.model_rows)
        return Condensed(self.separable, partition, self._settings)

    def costates(self, outcome: NlpResult, answer: NlpTrajectory) -> Costates:
        """The multipliers of the collocation equations are the costates times the quadrature weights."""
        scheme, multipliers = self._scheme, self.scaled.multipliers(outcome.iterate)
        at_points = multipliers[self._rows]
        first = -np.einsum("ejs,j->es", at_points, scheme.slopes[:, 0])[:, None]
        values, progress = [first, at_points / scheme.weights[:, None]], [0.0, *scheme.points]
        if self._end_rows is not None:
            last = multipliers[self._end_rows][:, None]
            values, progress = [first + scheme.end[0] * last, values[1], last], [*progress, 1.0]
        times = answer.mesh.times(answer.plan, np.array(progress))
        return Costates(times.ravel(), np.concatenate(values, axis=1).reshape(times.size, -1))

    def _integrals(self, slots: Vector, plan: Plan, mesh: Mesh) -> Matrix:
        if not self.problem.integrals:
            return np.zeros((len(mesh), 0))
        at_points = slots[self._points.states], slots[self._points.algebraics]
        values = self.kernels.integrands(*at_points, mesh.inputs(plan), plan.shared, self._scheme.points)
        lengths = np.diff(mesh.times(plan, np.array([0.0, 1.0])))
        shares: Matrix = lengths * np.einsum("ejq,j->eq", values, self._scheme.weights)
        return shares

    def _first_algebraics(self, slots: Vector) -> Matrix:
        return slots[self._points.algebraics[:: len(self._scheme.points)]]
