"""A direct method's NLP and its solver. Each method adds the passage from an element's start to its end."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rto.dynamic.direct.constraints import add_side_conditions
from rto.dynamic.direct.kernels import Kernels
from rto.dynamic.direct.layout import Draft, NlpLayout
from rto.dynamic.direct.nlp import COST
from rto.dynamic.mesh import Mesh
from rto.dynamic.options import DirectOptions
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates
from rto.solve.condensed import VariablePartition
from rto.solve.deadline import Deadline
from rto.solve.large_nlp import Settings, large_nlp
from rto.solve.nlp import Bounds, Iterate, NlpResult, NlpSolver
from rto.solve.separable import Separable
from rto.solve.tracking import Tracking
from rto.vectors import Indices, Matrix, Vector


@dataclass(frozen=True, eq=False)
class NlpTrajectory:
    """What the NLP believes. `firsts` and `lasts` have each element's states, integrals and algebraics."""

    plan: Plan
    mesh: Mesh
    cost: float
    firsts: Matrix
    lasts: Matrix


class Transcription(ABC):
    """One NLP for one mesh, built once and solved for any parameters and start."""

    def __init__(self, kernels: Kernels, options: DirectOptions, draft: Draft) -> None:
        self.kernels, self.options, self.draft = kernels, options, draft
        self.problem, self.mesh, self.sizes = kernels.problem, draft.mesh, draft.sizes
        self.skeleton = skeleton = NlpLayout(kernels, draft)
        self.decisions = skeleton.decisions
        self._add_dynamics()
        add_side_conditions(skeleton, options.tolerance)
        self.scaled = skeleton.program.scaled()
        self.separable = Separable(self.scaled.linear, self.scaled.blocks, len(self.problem.parameters))
        self._given = self.scaled.positions(self.decisions.start[self.decisions.is_given])
        self.nlp = self._nlp()

    @abstractmethod
    def _add_dynamics(self) -> None:
        """Tie each element's end to its start, and add its integrals to the skeleton's `accounts`."""

    @abstractmethod
    def costates(self, outcome: NlpResult, answer: NlpTrajectory) -> Costates: ...

    @abstractmethod
    def _integrals(self, slots: Vector, plan: Plan, mesh: Mesh) -> Matrix:
        """Each element's share, or NaN if the method integrates them under error control."""

    def solve(
        self, parameters: Vector, start: Vector, deadline: Deadline, warm: Iterate | None, is_near: bool
    ) -> NlpResult:
        guess = self._guess() if warm is None else warm.variables
        return self.nlp.solve(guess, parameters, self._bounds(start), deadline, warm, is_near)

    def answer(self, outcome: NlpResult, parameters: Vector) -> NlpTrajectory:
        slots = self.scaled.slots(outcome.iterate.variables)
        plan, mesh = self.decisions.read(slots, parameters)
        integrals, algebraics = self._integrals(slots, plan, mesh), self._first_algebraics(slots)
        firsts = np.column_stack([slots[self.skeleton.starts], np.zeros_like(integrals), algebraics])
        lasts = np.column_stack([slots[self.skeleton.ends], integrals, np.nan * algebraics])
        return NlpTrajectory(plan, mesh, outcome.cost * self.scaled.row_sizes[COST], firsts, lasts)

    def _nlp(self) -> NlpSolver:
        return self._tracked(self._whole())

    def _whole(self) -> NlpSolver:
        """With the states as variables."""
        separable = self.separable
        # SQP needs a convex Hessian, which the whole one is not. So it learns one, as Biegler's does.
        curvature = None if self.options.solver == "sqp" else separable.second_order
        return large_nlp(separable.values, separable.first_order, curvature, self._settings)

    def _tracked(self, nlp: NlpSolver) -> NlpSolver:
        return Tracking(self.separable, nlp, self._settings.tolerance)

    def partition(self, slots: Sequence[Indices], rows: Sequence[Indices]) -> VariablePartition:
        """In which those slots are fixed by those rows."""
        dependent, defining = (np.concatenate([each.ravel() for each in group]) for group in (slots, rows))
        # While the model's equations hold, it keeps its natural bounds by itself.
        limits = np.array([self.scaled.bounds.lower, self.scaled.bounds.upper])
        states = self.scaled.positions(self.skeleton.state_slots)
        limits[:, states] = np.where(
            self.skeleton.is_natural[:, None], np.array([-np.inf, np.inf])[:, None, None], limits[:, states]
        )
        limited = replace(self.scaled.bounds, lower=limits[0], upper=limits[1])
        return VariablePartition(self.separable, self.scaled.positions(dependent), defining, limited)

    @property
    def _settings(self) -> Settings:
        tolerance = min(1e-2 * self.options.tolerance, 1e-8)
        return Settings(self.options.solver, tolerance, has_flat_valleys=self.problem.has_free_intervals)

    def _bounds(self, start: Vector) -> Bounds:
        lower, upper = self.scaled.bounds.lower.copy(), self.scaled.bounds.upper.copy()
        lower[self._given] = upper[self._given] = (start / self.sizes.states)[self.decisions.is_given]
        return replace(self.scaled.bounds, lower=lower, upper=upper)

    def _guess(self) -> Vector:
        scaled = self.scaled
        variables = scaled.variables(self.skeleton.guess(len(scaled.slot_sizes)))
        return np.clip(variables, scaled.bounds.lower, scaled.bounds.upper)

    def _first_algebraics(self, slots: Vector) -> Matrix:
        """A guess of them, for each element."""
        return self.skeleton.guessed_at("algebraics", self.skeleton.elements, 0.0)
