"""A direct method's NLP on one mesh: its constraints and its solver. Each subclass adds the dynamics."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import casadi
import numpy as np

from rto.dynamic.direct.builder import COST, ScaledNlp
from rto.dynamic.direct.functions import NlpFunctions, PathGroup
from rto.dynamic.direct.layout import InitialGuess, MeshPoints, NlpLayout
from rto.dynamic.mesh import Mesh
from rto.dynamic.options import DirectOptions
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates
from rto.model.control_problem import bounds, depends
from rto.solve.active_set import ActiveSetNewton
from rto.solve.condensed import VariablePartition
from rto.solve.deadline import Deadline
from rto.solve.large_nlp import Settings, large_nlp
from rto.solve.nlp import Iterate, NlpRequest, NlpResult, NlpSolver
from rto.vectors import Indices, Matrix, Vector


class NlpTrajectory(NamedTuple):
    """An NLP's solution. `initial` and `final` have each element's states, integrals and algebraics."""

    plan: Plan
    mesh: Mesh
    cost: float
    initial: Matrix
    final: Matrix
    iterate: Iterate


class Transcription(ABC):
    """Built once, and solved for any parameters and initial state."""

    functions_class: ClassVar[type]  # a subclass of NlpFunctions that takes the problem and the options
    uses_rosenbrock: ClassVar[bool] = False  # so that the verifier must use another integrator

    def __init__(self, functions: NlpFunctions, options: DirectOptions, guess: InitialGuess) -> None:
        self.functions, self.options, self.guess = functions, options, guess
        self.problem, self.mesh, self.sizes = functions.problem, guess.mesh, guess.sizes
        self.layout = NlpLayout(functions, guess)
        self.decisions = self.layout.decisions
        self._add_dynamics()
        _add_constraints(self.layout, options.tolerance)
        self.scaled = ScaledNlp(self.layout.builder, len(self.problem.parameters))
        self.separable = self.scaled.separable
        self._given = self.scaled.positions(self.decisions.start[self.decisions.is_given])
        tolerance = min(1e-2 * options.tolerance, 1e-8)
        self._settings = Settings(options.solver, tolerance, has_flat_valleys=self.problem.has_free_intervals)
        self.solver = self._build_solver()

    @abstractmethod
    def _add_dynamics(self) -> None:
        """Tie each element's end to its start, and add its integrals to the layout's `integral_rows`."""

    @abstractmethod
    def costates(self, trajectory: NlpTrajectory) -> Costates: ...

    @abstractmethod
    def _element_values(self, slots: Vector, plan: Plan, mesh: Mesh) -> tuple[Matrix, Matrix]:
        """Each element's integrals, NaN if they are under error control, and a guess of its algebraics."""

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline, warm: Iterate | None) -> NlpResult:
        lower, upper = self.scaled.bounds.lower.copy(), self.scaled.bounds.upper.copy()
        lower[self._given] = upper[self._given] = (start / self.sizes.states)[self.decisions.is_given]
        limits = replace(self.scaled.bounds, lower=lower, upper=upper)
        point = self._initial_point() if warm is None else warm.variables
        return self.solver.solve(NlpRequest(point, parameters, limits, warm, self.guess.is_near), deadline)

    def trajectory(self, result: NlpResult, parameters: Vector) -> NlpTrajectory:
        slots = self.scaled.slots(result.iterate.variables)
        plan, mesh = self.decisions.read(slots, parameters)
        integrals, algebraics = self._element_values(slots, plan, mesh)
        initial = np.column_stack([slots[self.layout.starts], np.zeros_like(integrals), algebraics])
        final = np.column_stack([slots[self.layout.ends], integrals, np.nan * algebraics])
        return NlpTrajectory(plan, mesh, result.cost * self.scaled.cost_size, initial, final, result.iterate)

    def _build_solver(self) -> NlpSolver:
        return self._tracking(self._full_space())

    def _full_space(self) -> NlpSolver:
        """With the states as variables."""
        # SQP needs a convex Hessian, which the full one is not. So it takes a quasi-Newton one (Biegler).
        hessian = None if self.options.solver == "sqp" else self.separable.second_order
        return large_nlp(self.separable.values, self.separable.first_order, hessian, self._settings)

    def _tracking(self, solver: NlpSolver) -> NlpSolver:
        return ActiveSetNewton(self.separable, solver, self._settings.tolerance)

    def _partition(self, slots: Sequence[Indices], rows: Sequence[Indices]) -> VariablePartition:
        """In which those slots are the dependent variables, determined by those rows."""
        dependent, defining = (np.concatenate([each.ravel() for each in group]) for group in (slots, rows))
        # While the model's equations hold, it keeps its natural bounds by itself.
        limits = np.array([self.scaled.bounds.lower, self.scaled.bounds.upper])
        states = self.scaled.positions(self.layout.state_slots)
        unlimited = np.array([-np.inf, np.inf])[:, None, None]
        limits[:, states] = np.where(self.layout.is_natural[:, None], unlimited, limits[:, states])
        limited = replace(self.scaled.bounds, lower=limits[0], upper=limits[1])
        return VariablePartition(self.separable, self.scaled.positions(dependent), defining, limited)

    def _initial_point(self) -> Vector:
        variables = self.scaled.variables(self.layout.initial_slots())
        return np.clip(variables, self.scaled.bounds.lower, self.scaled.bounds.upper)


def _add_constraints(layout: NlpLayout, tolerance: float) -> None:
    """After the dynamics, since a path limit holds at their points too."""
    for group in layout.functions.path_groups:
        _add_paths(layout, group)
    _add_crossings(layout)
    if layout.guess.keeps_modes:
        _add_clearances(layout, tolerance)
    _add_point_terms(layout)
    _add_totals(layout)
    _add_periodicity(layout)
    if np.isfinite(bounds(layout.problem.algebraics)).any():  # the bounds must hold on both sides of a step
        layout.edges(_discontinuities(layout.mesh), 0, with_algebraics=True)
        layout.edges(layout.elements, 1, with_algebraics=True)


def _add_paths(layout: NlpLayout, group: PathGroup) -> None:
    limits = [layout.problem.paths[index] for index in group.indices]
    excesses = [limit.excess for limit in limits]
    opening, closing = _discontinuities(layout.mesh), layout.elements
    if group.at_knots:
        opening, closing = layout.mesh.knot_sites(layout.guess.plan, group.stage)
    needs_algebraics = layout.needs_algebraics(excesses)
    parts = [layout.edges(closing, 1, needs_algebraics), layout.edges(opening, 0, needs_algebraics)]
    parts += [] if group.at_knots or layout.inner is None else [layout.inner]
    points = MeshPoints(*map(np.concatenate, zip(*parts, strict=True)))
    if group.stage is not None:
        points = points.only(points.modes[:, group.stage] == 1)
    if group.is_continuous:
        points = points.only(np.unique(points.states[:, 0], return_index=True)[1])
        if layout.decisions.is_given.all() and not layout.problem.invariants:
            points = points.only(points.states[:, 0] != layout.decisions.start[0])
    lower = [0.0 if limit.is_equality else -np.inf for limit in limits]
    rows = layout.builder.rows((len(points.elements), len(limits)), layout.sizes.paths[group.indices], lower)
    layout.evaluate(excesses, points, rows)
    layout.builder.named_rows += [(limit.name, rows[:, i], 1.0) for i, limit in enumerate(limits)]


def _add_crossings(layout: NlpLayout) -> None:
    """A crossing that moves is held where its guard is zero, or at its time."""
    problem, builder = layout.problem, layout.builder
    by_switch: dict[int | None, list[tuple[int, float]]] = {}
    for element, crossing in layout.mesh.crossings:
        if crossing.moves(problem):
            by_switch.setdefault(crossing.switch, []).append((element - 1, crossing.mark or 0.0))
    for switch, places in by_switch.items():
        elements, marks = map(np.array, zip(*places, strict=True))
        guard = problem.time if switch is None else problem.switches[switch].guard
        size = layout.sizes.time if switch is None else layout.sizes.guards[switch]
        rows = builder.rows((len(places), 1), size, marks[:, None], marks[:, None])
        layout.evaluate_at_edges([guard], elements, 1, rows)


def _add_clearances(layout: NlpLayout, tolerance: float) -> None:
    """Each guard stays above zero, but in an interval that has a crossing and at the knot before it."""
    mesh, crossed = layout.mesh, [crossing.interval for _, crossing in layout.mesh.crossings]
    following = np.append(mesh.intervals[1:], -1)
    elements = np.flatnonzero(~np.isin(mesh.intervals, crossed) & ~np.isin(following, crossed))
    for switch, size in zip(layout.problem.switches, layout.sizes.guards, strict=True):
        if len(elements) and depends(switch.guard, *layout.problem.instant.varied):
            rows = layout.builder.rows((len(elements), 1), size, tolerance * size, np.inf)
            layout.evaluate_at_edges([switch.guard], elements, 1, rows)


def _add_point_terms(layout: NlpLayout) -> None:
    by_site: dict[tuple[int, int], list[tuple[casadi.SX, int]]] = {}
    for index, row in zip(layout.functions.lifted, layout.term_rows, strict=True):
        term = layout.problem.terms[index]
        if term.kind != "integral":
            site = layout.mesh.site_of(layout.guess.plan, term.time, term.stage)
            by_site.setdefault(site, []).append((term.value, row))
    # Points that ask for the same values, as a series of measurements does, share one call.
    calls: dict[tuple[int, int], tuple[list[casadi.SX], list[int], list[list[int]]]] = {}
    for (element, side), terms in by_site.items():
        values = [value for value, _ in terms]
        key = id(layout.functions.pointwise(*values)), side
        _, elements, rows = calls.setdefault(key, (values, [], []))
        elements.append(element)
        rows.append([row for _, row in terms])
    for (_, side), (values, elements, rows) in calls.items():
        layout.evaluate_at_edges(values, np.array(elements), side, np.array(rows))


def _add_totals(layout: NlpLayout) -> None:
    problem, builder = layout.problem, layout.builder
    lower = [0.0 if limit.is_equality else -np.inf for limit in problem.totals]
    rows = builder.rows((len(lower),), layout.sizes.overall[1:], lower)
    builder.named_rows += [(limit.name, row, 1.0) for limit, row in zip(problem.totals, rows, strict=True)]
    slots = np.append(layout.terms, layout.decisions.invariants)
    builder.call(layout.functions.overall, slots[None], np.zeros((1, 0)), np.append(COST, rows))


def _add_periodicity(layout: NlpLayout) -> None:
    problem, builder = layout.problem, layout.builder
    is_periodic = np.array([state.is_periodic for state in problem.states])
    rows = builder.rows((is_periodic.sum(),), layout.sizes.states[is_periodic])
    builder.add(rows, layout.ends[-1, is_periodic])
    builder.add(rows, layout.decisions.start[is_periodic], -1.0)
    names = [f"{state.name}.periodic" for state in problem.states if state.is_periodic]
    builder.named_rows += [(name, row, 1.0) for name, row in zip(names, rows, strict=True)]


def _discontinuities(mesh: Mesh) -> Indices:
    """The elements at whose start something may jump."""
    crossed = [element for element, _ in mesh.crossings if element < len(mesh)]
    return np.union1d(mesh.opens_interval, crossed).astype(np.intp)
