"""A direct method's NLP on one mesh, and its solver. Each subclass adds the model's equations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from rto.dynamic.direct.builder import ScaledNlp
from rto.dynamic.direct.constraints import add_constraints
from rto.dynamic.direct.functions import NlpFunctions
from rto.dynamic.direct.layout import InitialGuess, NlpLayout
from rto.dynamic.mesh import Mesh
from rto.dynamic.options import DirectOptions
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates
from rto.solve.active_set import ActiveSetNewton
from rto.solve.condensed import VariablePartition
from rto.solve.deadline import Deadline
from rto.solve.large_nlp import Settings, large_nlp
from rto.solve.nlp import Iterate, NlpResult, NlpSolver
from rto.vectors import Indices, Matrix, Vector


class NlpTrajectory(NamedTuple):
    """An NLP's solution. `initial` and `final` have each element's states, integrals and algebraics."""

    plan: Plan
    mesh: Mesh
    cost: float
    initial: Matrix
    final: Matrix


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
        add_constraints(self.layout, options.tolerance)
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
    def costates(self, result: NlpResult, trajectory: NlpTrajectory) -> Costates: ...

    @abstractmethod
    def _element_values(self, slots: Vector, plan: Plan, mesh: Mesh) -> tuple[Matrix, Matrix]:
        """Each element's integrals, NaN if they are under error control, and a guess of its algebraics."""

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline, warm: Iterate | None) -> NlpResult:
        lower, upper = self.scaled.bounds.lower.copy(), self.scaled.bounds.upper.copy()
        lower[self._given] = upper[self._given] = (start / self.sizes.states)[self.decisions.is_given]
        limits = replace(self.scaled.bounds, lower=lower, upper=upper)
        point = self._initial_point() if warm is None else warm.variables
        return self.solver.solve(point, parameters, limits, deadline, warm, self.guess.is_near)

    def trajectory(self, result: NlpResult, parameters: Vector) -> NlpTrajectory:
        slots = self.scaled.slots(result.iterate.variables)
        plan, mesh = self.decisions.read(slots, parameters)
        integrals, algebraics = self._element_values(slots, plan, mesh)
        initial = np.column_stack([slots[self.layout.starts], np.zeros_like(integrals), algebraics])
        final = np.column_stack([slots[self.layout.ends], integrals, np.nan * algebraics])
        return NlpTrajectory(plan, mesh, result.cost * self.scaled.cost_size, initial, final)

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
