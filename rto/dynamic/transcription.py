"""What the direct methods share: all of the NLP but the passage from an element's start to its end."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.typing import ArrayLike

from rto.dynamic.decisions import Decisions
from rto.dynamic.finding import Costates
from rto.dynamic.kernels import Kernels, PathGroup
from rto.dynamic.mesh import Jump, Mesh
from rto.dynamic.options import DirectOptions
from rto.dynamic.plan import Plan
from rto.dynamic.program import COST, Program
from rto.dynamic.simulation import Trace
from rto.dynamic.sizes import Sizes
from rto.model.control_problem import bounds, depends
from rto.model.vectors import Indices, Matrix, Vector
from rto.solve.condensed import Partition
from rto.solve.deadline import Deadline
from rto.solve.large_nlp import Settings, large_nlp
from rto.solve.nlp import Bounds, Iterate, Outcome, Solves
from rto.solve.separable import Separable
from rto.solve.tracking import Tracking

_LEEWAY = 0.02  # beyond a bound that the model keeps by itself, as a share of the state's size


@dataclass(frozen=True, eq=False)
class Draft:
    """Where a solve begins: a plan, its mesh, and a trajectory from which to guess the states."""

    plan: Plan
    mesh: Mesh
    sizes: Sizes
    trace: Trace
    terms: Vector
    keeps_modes: bool  # whether the plan must stay clear of any switch that the mesh does not have


@dataclass(frozen=True, eq=False)
class Answer:
    """What the NLP believes. `firsts` and `lasts` have each element's states, integrals and algebraics."""

    plan: Plan
    mesh: Mesh
    cost: float
    firsts: Matrix
    lasts: Matrix


class Sites(NamedTuple):
    """Points on the mesh, with the slots of their states and algebraics. Those of -1 do not exist yet."""

    elements: Indices
    progress: Vector
    states: Indices
    algebraics: Indices
    modes: Matrix

    def only(self, chosen: Any) -> "Sites":
        fields: list[Any] = [field[chosen] for field in self]
        return Sites(*fields)


class Transcription(ABC):
    """One NLP for one mesh, built once and solved for any parameters and start."""

    def __init__(self, kernels: Kernels, options: DirectOptions, draft: Draft) -> None:
        self.kernels, self.options, self.draft = kernels, options, draft
        self.problem, self.mesh, self.sizes = problem, mesh, sizes = kernels.problem, draft.mesh, draft.sizes
        # With the cost of one interval near 1, the barrier's error does not grow with the mesh.
        self.program = program = Program(sizes.cost / len(draft.plan.visits))
        self.decisions = Decisions(program, problem, draft.plan, mesh, sizes)
        self._is_natural = kernels.natural_bounds(sizes)
        self.leeways = {
            f"{problem.states[index].name}.{('min', 'max')[side]}": _LEEWAY * sizes.states[index]
            for side, index in np.argwhere(self._is_natural).tolist()
        }
        self._modes = mesh.modes(draft.plan)
        self._guessed: list[tuple[str, Indices, Indices, Vector]] = []
        self.model_slots: list[Indices] = []
        self.model_rows: list[Indices] = []
        self.elements = np.arange(len(mesh))
        self.ends = self.new("states", self.elements, 1.0)
        self.starts = np.vstack([self.decisions.start, self.ends[:-1]])
        self.edge_algebraics = np.full((2, len(mesh), len(problem.algebraics)), -1)
        self.inner: Sites | None = None  # the points inside the elements, if the method has any

        self._terms = program.variables((len(kernels.lifted),), sizes.terms[kernels.lifted])
        self._term_rows = self.equations(self._terms, sizes.terms[kernels.lifted])
        program.add(self._term_rows, self._terms, -1.0)
        is_integral = [problem.terms[index].kind == "integral" for index in kernels.lifted]
        self.accounts = np.append(COST, self._term_rows[is_integral])
        self.jumps = [self._add_jump(jump) for jump in mesh.jumps(problem, draft.plan)]
        self._add_dynamics()
        for group in kernels.path_groups:
            self._add_paths(group)
        self._add_crossings()
        if draft.keeps_modes:
            self._add_clearances()
        self._add_point_terms()
        self._add_totals()
        self.scaled = program.scaled()
        self.separable = Separable(self.scaled.linear, self.scaled.blocks, len(problem.parameters))
        self._given = self.scaled.positions(self.decisions.start[self.decisions.is_given])
        self.nlp = self._nlp()

    @abstractmethod
    def _add_dynamics(self) -> None:
        """Tie each element's end to its start, and add its integrals to the `accounts` rows."""

    @abstractmethod
    def costates(self, outcome: Outcome, answer: Answer) -> Costates: ...

    @abstractmethod
    def _integrals(self, slots: Vector, plan: Plan, mesh: Mesh) -> Matrix:
        """Each element's share, or NaN if the method integrates them under error control."""

    def solve(
        self, parameters: Vector, start: Vector, deadline: Deadline, warm: Iterate | None, is_near: bool
    ) -> Outcome:
        guess = self._guess() if warm is None else warm.variables
        return self.nlp.solve(guess, parameters, self._bounds(start), deadline, warm, is_near)

    def answer(self, outcome: Outcome, parameters: Vector) -> Answer:
        slots = self.scaled.slots(outcome.iterate.variables)
        plan, mesh = self.decisions.read(slots, parameters)
        integrals, algebraics = self._integrals(slots, plan, mesh), self._first_algebraics(slots)
        firsts = np.column_stack([slots[self.starts], np.zeros_like(integrals), algebraics])
        lasts = np.column_stack([slots[self.ends], integrals, np.nan * algebraics])
        return Answer(plan, mesh, outcome.cost * self.scaled.row_sizes[COST], firsts, lasts)

    def new(self, kind: str, elements: Indices, progress: ArrayLike) -> Indices:
        """Variables for the "states" or the "algebraics" at those points."""
        variables, sizes = getattr(self.problem, kind), getattr(self.sizes, kind)
        limits = np.array(bounds(variables))
        if kind == "states":
            limits += _LEEWAY * self._is_natural * np.outer([-1, 1], sizes)
        slots = self.program.variables((len(elements), len(variables)), sizes, *limits)
        self._guessed.append((kind, slots, elements, np.broadcast_to(progress, elements.shape)))
        self.program.named_slots += [
            (each.name, slots[:, i])
            for i, each in enumerate(variables)
            if each.lower > -np.inf or each.upper < np.inf
        ]
        return slots

    def equations(self, slots: Indices, sizes: Vector) -> Indices:
        """The rows of the model that fix those slots."""
        self.model_slots.append(slots)
        self.model_rows.append(self.program.rows(slots.shape, sizes))
        return self.model_rows[-1]

    def sites(self, elements: Indices, progress: ArrayLike, states: Indices, algebraics: Indices) -> Sites:
        return Sites(
            elements, np.broadcast_to(progress, elements.shape), states, algebraics, self._modes[elements]
        )

    def edges(self, elements: Indices, side: int, with_algebraics: bool) -> Sites:
        """The starts (0) or the ends (1) of those elements."""
        states = (self.starts, self.ends)[side]
        missing = elements[(self.edge_algebraics[side, elements] < 0).any(axis=1)]
        if with_algebraics and len(missing):
            missing = np.unique(missing)
            bare = self.sites(missing, side, states[missing], self.edge_algebraics[side, missing])
            self.edge_algebraics[side, missing] = self._with_algebraics(bare).algebraics
        return self.sites(elements, side, states[elements], self.edge_algebraics[side, elements])

    def chosen(self, elements: Indices, modes: Matrix) -> tuple[Indices, Matrix]:
        """The slots of `Kernels.chosen` and the values of `Kernels.fixed`, for those elements."""
        decisions, intervals = self.decisions, self.mesh.intervals[elements]
        ends = np.column_stack([intervals, intervals + 1])
        times = [
            (self.kernels.knots_vary, decisions.knots[ends], self.draft.plan.knots[ends]),
            (self.kernels.fractions_vary, decisions.fractions[elements], self.mesh.fractions[elements]),
        ]
        slots = [decisions.coefficients[intervals], np.tile(decisions.invariants, (len(elements), 1))]
        slots += [each for varies, each, _ in times if varies]
        return np.column_stack(slots), np.column_stack([*(v for varies, _, v in times if not varies), modes])

    def evaluate(
        self, expressions: list[casadi.SX], sites: Sites, rows: Indices, weights: ArrayLike = 0.0
    ) -> int:
        """Add the expressions at each site to that site's rows."""
        pointwise = self.kernels.pointwise(*expressions)
        chosen, fixed = self.chosen(sites.elements, sites.modes)
        slots = np.column_stack([sites.states, *[sites.algebraics] * pointwise.needs_algebraics, chosen])
        fixed = np.column_stack([sites.progress, np.broadcast_to(weights, sites.progress.shape), fixed])
        return self.program.call(pointwise.kernel, slots, fixed, rows)

    def _nlp(self) -> Solves:
        return self._tracked(self._whole())

    def _whole(self) -> Solves:
        """With the states as variables."""
        separable = self.separable
        # SQP needs a convex Hessian, which the whole one is not. So it learns one, as Biegler's does.
        curvature = None if self.options.solver == "sqp" else separable.second_order
        return large_nlp(separable.values, separable.first_order, curvature, self._settings)

    def _tracked(self, nlp: Solves) -> Solves:
        return Tracking(self.separable, nlp, self._settings.tolerance)

    def partition(self, slots: Sequence[Indices], rows: Sequence[Indices]) -> Partition:
        """In which those slots are fixed by those rows."""
        dependent, defining = (np.concatenate([each.ravel() for each in group]) for group in (slots, rows))
        # While the model's equations hold, it keeps its natural bounds by itself.
        limits = np.array([self.scaled.bounds.lower, self.scaled.bounds.upper])
        states = self.scaled.positions(
            np.concatenate([each for kind, each, *_ in self._guessed if kind == "states"])
        )
        limits[:, states] = np.where(
            self._is_natural[:, None], np.array([-np.inf, np.inf])[:, None, None], limits[:, states]
        )
        limited = replace(self.scaled.bounds, lower=limits[0], upper=limits[1])
        return Partition(self.separable, self.scaled.positions(dependent), defining, limited)

    @property
    def _settings(self) -> Settings:
        has_free_intervals = any(stage.interval_length for stage in self.problem.stages)
        return Settings(self.options.solver, min(1e-2 * self.options.tolerance, 1e-8), has_free_intervals)

    def _bounds(self, start: Vector) -> Bounds:
        lower, upper = self.scaled.bounds.lower.copy(), self.scaled.bounds.upper.copy()
        lower[self._given] = upper[self._given] = (start / self.sizes.states)[self.decisions.is_given]
        return replace(self.scaled.bounds, lower=lower, upper=upper)

    def _guess(self) -> Vector:
        draft, slots = self.draft, np.zeros(len(self.scaled.slot_sizes))
        self.decisions.write(draft.plan, slots)
        slots[self._terms] = draft.terms[self.kernels.lifted]
        for kind, indices, elements, progress in self._guessed:
            slots[indices] = self._guessed_at(kind, elements, progress)
        return np.clip(self.scaled.variables(slots), self.scaled.bounds.lower, self.scaled.bounds.upper)

    def _guessed_at(self, kind: str, elements: Indices, progress: ArrayLike) -> Matrix:
        first, last = self.mesh.times(self.draft.plan, np.array([0.0, 1.0]))[elements].T
        # Just inside the element, so as to be on its side of any jump.
        times = first + np.clip(progress, 1e-7, 1 - 1e-7) * (last - first)
        return self.draft.trace.between(getattr(self.draft.trace, kind), times)

    def _first_algebraics(self, slots: Vector) -> Matrix:
        """A guess of them, for each element."""
        return self._guessed_at("algebraics", self.elements, 0.0)

    def _with_algebraics(self, sites: Sites) -> Sites:
        sites = sites._replace(algebraics=self.new("algebraics", sites.elements, sites.progress))
        self.evaluate([self.problem.residuals], sites, self.equations(sites.algebraics, self.sizes.residuals))
        return sites

    def _needs_algebraics(self, expressions: list[casadi.SX]) -> bool:
        return self.kernels.pointwise(*expressions).needs_algebraics

    def _add_jump(self, jump: Jump) -> tuple[int, int, Indices, Indices]:
        """Returns the element that it begins, its call, the slots that it fills, and its rows."""
        problem, element = self.problem, np.array([jump.element])
        jumped = [jump.of(problem)]
        before = np.maximum(element - 1, 0)
        site = self.sites(
            before, int(jump.element > 0), self.starts[element], self.edge_algebraics[0, before]
        )
        site.modes[0, len(problem.stages) :] = jump.switches
        if self._needs_algebraics(jumped):
            site = self._with_algebraics(site)
        self.starts[element] = after = self.new("states", element, 0.0)
        rows = self.equations(after, self.sizes.states)
        self.program.add(rows, after, -1.0)
        return jump.element, self.evaluate(jumped, site, rows), after[0], rows[0]

    def _steps(self) -> Indices:
        """The elements at whose start something may jump."""
        crossed = [element for element, _ in self.mesh.crossings if element < len(self.mesh)]
        return np.union1d(self.mesh.opens_interval, crossed).astype(np.intp)

    def _add_paths(self, group: PathGroup) -> None:
        limits = [self.problem.paths[index] for index in group.indices]
        excesses = [limit.excess for limit in limits]
        opening, closing = self._steps(), self.elements
        if group.at_knots:
            opening, closing = self.mesh.knot_sites(self.draft.plan, group.stage)
        needs_algebraics = self._needs_algebraics(excesses)
        parts = [self.edges(closing, 1, needs_algebraics), self.edges(opening, 0, needs_algebraics)]
        parts += [] if group.at_knots or self.inner is None else [self.inner]
        sites = Sites(*map(np.concatenate, zip(*parts, strict=True)))
        if group.stage is not None:
            sites = sites.only(sites.modes[:, group.stage] == 1)
        if group.is_continuous:
            sites = sites.only(np.unique(sites.states[:, 0], return_index=True)[1])
            if self.decisions.is_given.all() and not self.problem.invariants:
                sites = sites.only(sites.states[:, 0] != self.decisions.start[0])
        lower = [0.0 if limit.is_equality else -np.inf for limit in limits]
        rows = self.program.rows((len(sites.elements), len(limits)), self.sizes.paths[group.indices], lower)
        self.evaluate(excesses, sites, rows)
        self.program.named_rows += [(limit.name, rows[:, i], 1.0) for i, limit in enumerate(limits)]

    def _add_crossings(self) -> None:
        """A crossing that moves is held where its guard is zero, or at its time."""
        problem, program = self.problem, self.program
        by_switch: dict[int | None, list[tuple[int, float]]] = {}
        for element, crossing in self.mesh.crossings:
            if crossing.moves(problem):
                by_switch.setdefault(crossing.switch, []).append((element - 1, crossing.mark or 0.0))
        for switch, places in by_switch.items():
            elements, marks = map(np.array, zip(*places, strict=True))
            guard = problem.time if switch is None else problem.switches[switch].guard
            size = self.sizes.time if switch is None else self.sizes.guards[switch]
            rows = program.rows((len(places), 1), size, marks[:, None], marks[:, None])
            self.evaluate([guard], self.edges(elements, 1, self._needs_algebraics([guard])), rows)

    def _add_clearances(self) -> None:
        """Each guard stays above zero, but in an interval that has a crossing and at the knot before it."""
        mesh, crossed = self.mesh, [crossing.interval for _, crossing in self.mesh.crossings]
        following = np.append(mesh.intervals[1:], -1)
        elements = np.flatnonzero(~np.isin(mesh.intervals, crossed) & ~np.isin(following, crossed))
        for switch, size in zip(self.problem.switches, self.sizes.guards, strict=True):
            if len(elements) and depends(switch.guard, *self.problem.instant[:4]):
                rows = self.program.rows((len(elements), 1), size, self.options.tolerance * size, np.inf)
                self.evaluate(
                    [switch.guard], self.edges(elements, 1, self._needs_algebraics([switch.guard])), rows
                )

    def _add_point_terms(self) -> None:
        by_site: dict[tuple[int, int], list[tuple[casadi.SX, int]]] = {}
        for index, row in zip(self.kernels.lifted, self._term_rows, strict=True):
            term = self.problem.terms[index]
            if term.kind != "integral":
                site = self.mesh.site_of(self.draft.plan, term.time, term.stage)
                by_site.setdefault(site, []).append((term.value, row))
        # Sites that ask for the same values, as a series of measurements does, share one call.
        calls: dict[tuple[int, int], tuple[list[casadi.SX], list[int], list[list[int]]]] = {}
        for (element, side), terms in by_site.items():
            values = [value for value, _ in terms]
            _, elements, rows = calls.setdefault(
                (id(self.kernels.pointwise(*values)), side), (values, [], [])
            )
            elements.append(element)
            rows.append([row for _, row in terms])
        for (_, side), (values, elements, rows) in calls.items():
            sites = self.edges(np.array(elements), side, self._needs_algebraics(values))
            self.evaluate(values, sites, np.array(rows))

    def _add_totals(self) -> None:
        problem, program = self.problem, self.program
        lower = [0.0 if limit.is_equality else -np.inf for limit in problem.totals]
        rows = program.rows((len(lower),), self.sizes.overall[1:], lower)
        program.named_rows += [
            (limit.name, row, 1.0) for limit, row in zip(problem.totals, rows, strict=True)
        ]
        slots = np.append(self._terms, self.decisions.invariants)
        program.call(self.kernels.overall, slots[None], np.zeros((1, 0)), np.append(COST, rows))
        is_periodic = np.array([state.is_periodic for state in problem.states])
        rows = program.rows((is_periodic.sum(),), self.sizes.states[is_periodic])
        program.add(rows, self.ends[-1, is_periodic])
        program.add(rows, self.decisions.start[is_periodic], -1.0)
        names = [f"{state.name}.periodic" for state in problem.states if state.is_periodic]
        program.named_rows += [(name, row, 1.0) for name, row in zip(names, rows, strict=True)]
        if np.isfinite(bounds(problem.algebraics)).any():  # the bounds must hold on both sides of a step
            self.edges(self._steps(), 0, True)
            self.edges(self.elements, 1, True)
