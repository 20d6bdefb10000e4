"""The variables of a direct method's NLP on one mesh, and the evaluation of expressions among them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.typing import ArrayLike

from rto.dynamic.direct.decisions import Decisions
from rto.dynamic.direct.kernels import Kernels
from rto.dynamic.direct.nlp import COST, OcpNlp
from rto.dynamic.mesh import Jump, Mesh
from rto.dynamic.plan import Plan
from rto.dynamic.sizes import TrajectorySizes
from rto.dynamic.trace import Trace
from rto.model.control_problem import bounds
from rto.vectors import Indices, Matrix, Vector

_LEEWAY = 0.02  # beyond a bound that the model keeps by itself, as a share of the state's size


@dataclass(frozen=True, eq=False)
class Draft:
    """Where a solve begins: a plan, its mesh, and a trajectory from which to guess the states."""

    plan: Plan
    mesh: Mesh
    sizes: TrajectorySizes
    trace: Trace
    terms: Vector
    keeps_modes: bool  # whether the plan must stay clear of any switch that the mesh does not have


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


class NlpLayout:
    """The decisions, the states at the elements' ends, the lifted terms, and the jumps.

    `model_rows` fix `model_slots`. `accounts` are the rows to which an element adds its integrals.
    """

    def __init__(self, kernels: Kernels, draft: Draft) -> None:
        self.kernels, self.draft = kernels, draft
        self.problem, self.mesh, self.sizes = problem, mesh, sizes = kernels.problem, draft.mesh, draft.sizes
        # With the cost of one interval near 1, the barrier's error does not grow with the mesh.
        self.program = program = OcpNlp(sizes.cost / len(draft.plan.visits))
        self.decisions = Decisions(program, problem, draft.plan, mesh, sizes)
        self.is_natural = kernels.natural_bounds(sizes)
        self.leeways = {
            f"{problem.states[index].name}.{('min', 'max')[side]}": _LEEWAY * sizes.states[index]
            for side, index in np.argwhere(self.is_natural).tolist()
        }
        self._modes = mesh.modes(draft.plan)
        self._guessed: list[tuple[str, Indices, Indices, Vector]] = []
        self.model_slots: list[Indices] = []
        self.model_rows: list[Indices] = []
        self.elements = np.arange(len(mesh))
        self.ends = self.variables("states", self.elements, 1.0)
        self.starts = np.vstack([self.decisions.start, self.ends[:-1]])
        self.edge_algebraics = np.full((2, len(mesh), len(problem.algebraics)), -1)
        self.inner: Sites | None = None  # the points inside the elements, if the method has any

        self.terms = program.variables((len(kernels.lifted),), sizes.terms[kernels.lifted])
        self.term_rows = self.equations(self.terms, sizes.terms[kernels.lifted])
        program.add(self.term_rows, self.terms, -1.0)
        is_integral = [problem.terms[index].kind == "integral" for index in kernels.lifted]
        self.accounts = np.append(COST, self.term_rows[is_integral])
        self.jumps = [self._add_jump(jump) for jump in mesh.jumps(problem, draft.plan)]

    def variables(self, kind: str, elements: Indices, progress: ArrayLike) -> Indices:
        """Variables for the "states" or the "algebraics" at those points."""
        variables, sizes = getattr(self.problem, kind), getattr(self.sizes, kind)
        limits = np.array(bounds(variables))
        if kind == "states":
            limits += _LEEWAY * self.is_natural * np.outer([-1, 1], sizes)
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

    def evaluate_at_edges(
        self, expressions: list[casadi.SX], elements: Indices, side: int, rows: Indices
    ) -> None:
        self.evaluate(expressions, self.edges(elements, side, self.needs_algebraics(expressions)), rows)

    def needs_algebraics(self, expressions: list[casadi.SX]) -> bool:
        return self.kernels.pointwise(*expressions).needs_algebraics

    @property
    def state_slots(self) -> Indices:
        """With a row for each point but the start."""
        return np.concatenate([slots for kind, slots, *_ in self._guessed if kind == "states"])

    def guess(self, count: int) -> Vector:
        """A value for each of that many slots, from the draft."""
        draft, slots = self.draft, np.zeros(count)
        self.decisions.write(draft.plan, slots)
        slots[self.terms] = draft.terms[self.kernels.lifted]
        for kind, indices, elements, progress in self._guessed:
            slots[indices] = self.guessed_at(kind, elements, progress)
        return slots

    def guessed_at(self, kind: str, elements: Indices, progress: ArrayLike) -> Matrix:
        first, last = self.mesh.times(self.draft.plan, np.array([0.0, 1.0]))[elements].T
        # Just inside the element, so as to be on its side of any jump.
        times = first + np.clip(progress, 1e-7, 1 - 1e-7) * (last - first)
        return self.draft.trace.between(getattr(self.draft.trace, kind), times)

    def _with_algebraics(self, sites: Sites) -> Sites:
        sites = sites._replace(algebraics=self.variables("algebraics", sites.elements, sites.progress))
        self.evaluate([self.problem.residuals], sites, self.equations(sites.algebraics, self.sizes.residuals))
        return sites

    def _add_jump(self, jump: Jump) -> tuple[int, int, Indices, Indices]:
        """Returns the element that it begins, its call, the slots that it fills, and its rows."""
        problem, element = self.problem, np.array([jump.element])
        jumped = [jump.of(problem)]
        before = np.maximum(element - 1, 0)
        site = self.sites(
            before, int(jump.element > 0), self.starts[element], self.edge_algebraics[0, before]
        )
        site.modes[0, len(problem.stages) :] = jump.switches
        if self.needs_algebraics(jumped):
            site = self._with_algebraics(site)
        self.starts[element] = after = self.variables("states", element, 0.0)
        rows = self.equations(after, self.sizes.states)
        self.program.add(rows, after, -1.0)
        return jump.element, self.evaluate(jumped, site, rows), after[0], rows[0]
