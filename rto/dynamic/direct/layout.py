"""The variables of a direct method's NLP on one mesh, and how an expression is evaluated at its points."""

from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.typing import ArrayLike

from rto.dynamic.direct.builder import COST, NlpBuilder
from rto.dynamic.direct.decisions import Decisions
from rto.dynamic.direct.functions import NlpFunctions
from rto.dynamic.mesh import EDGES, Jump, Mesh
from rto.dynamic.plan import Plan
from rto.dynamic.sizes import TrajectorySizes
from rto.dynamic.trace import Trace
from rto.model.control_problem import bounds
from rto.vectors import Indices, Matrix, Vector

_RELAXATION = 0.02  # of a natural bound, as a share of the state's size


class InitialGuess(NamedTuple):
    """Where a solve begins: a plan, its mesh, and a trajectory from which to guess the states."""

    plan: Plan
    base: Mesh  # without the crossings
    mesh: Mesh
    sizes: TrajectorySizes
    trace: Trace
    terms: Vector
    is_near: bool  # whether it is almost the optimum
    keeps_modes: bool  # whether the plan must stay clear of any switch that the mesh does not have


class MeshPoints(NamedTuple):
    """Points on the mesh, with the slots of their states and algebraics. Those of -1 do not exist yet."""

    elements: Indices
    progress: Vector
    states: Indices
    algebraics: Indices
    modes: Matrix

    def only(self, chosen: Any) -> "MeshPoints":
        return MeshPoints._make(field[chosen] for field in self)


class StateMap(NamedTuple):
    """One copy in a call, which maps the states to those in `slots`: a jump, or a step across an element."""

    element: int
    call: int
    copy: int
    slots: Indices
    rows: Indices


class NlpLayout:
    """The decisions, the states at the elements' ends, the lifted terms, and the jumps.

    `model_rows` determine `model_slots`. Each element adds its integrals to `integral_rows`.
    """

    def __init__(self, functions: NlpFunctions, guess: InitialGuess) -> None:
        self.functions, self.guess = functions, guess
        problem, mesh, sizes = functions.problem, guess.mesh, guess.sizes
        self.problem, self.mesh, self.sizes = problem, mesh, sizes
        # With the cost of one interval near 1, the barrier's error does not grow with the mesh.
        self.builder = builder = NlpBuilder(sizes.cost / len(guess.plan.visits))
        self.decisions = Decisions(builder, problem, guess.plan, mesh, sizes)
        self.is_natural = functions.natural_bounds(sizes)
        self.relaxations = {
            f"{problem.states[index].name}.{('min', 'max')[side]}": _RELAXATION * sizes.states[index]
            for side, index in np.argwhere(self.is_natural).tolist()
        }
        self._modes = mesh.modes(guess.plan)
        self._guessed: list[tuple[str, Indices, Indices, Vector]] = []
        self.model_slots: list[Indices] = []
        self.model_rows: list[Indices] = []
        self.elements = np.arange(len(mesh))
        self.ends = self.variables("states", self.elements, 1.0)
        self.starts = np.vstack([self.decisions.start, self.ends[:-1]])
        self.edge_algebraics = np.full((2, len(mesh), len(problem.algebraics)), -1)
        self.inner: MeshPoints | None = None  # the points inside the elements, if the method has any

        self.terms = builder.variables((len(functions.lifted),), sizes.terms[functions.lifted])
        self.term_rows = self.equations(self.terms, sizes.terms[functions.lifted])
        builder.add(self.term_rows, self.terms, -1.0)
        is_integral = [problem.terms[index].kind == "integral" for index in functions.lifted]
        self.integral_rows = np.append(COST, self.term_rows[is_integral])
        self.jumps = [self._add_jump(jump) for jump in mesh.jumps(problem, guess.plan)]

    def variables(self, kind: str, elements: Indices, progress: ArrayLike) -> Indices:
        """Variables for the "states" or the "algebraics" at those points."""
        variables, sizes = getattr(self.problem, kind), getattr(self.sizes, kind)
        limits = np.array(bounds(variables))
        if kind == "states":
            limits += _RELAXATION * self.is_natural * np.outer([-1, 1], sizes)
        slots = self.builder.variables((len(elements), len(variables)), sizes, *limits)
        self._guessed.append((kind, slots, elements, np.broadcast_to(progress, elements.shape)))
        self.builder.named_slots += [
            (v.name, slots[:, i]) for i, v in enumerate(variables) if v.lower > -np.inf or v.upper < np.inf
        ]
        return slots

    def equations(self, slots: Indices, sizes: Vector) -> Indices:
        """The rows of the model that determine those slots."""
        self.model_slots.append(slots)
        self.model_rows.append(self.builder.rows(slots.shape, sizes))
        return self.model_rows[-1]

    def points(
        self, elements: Indices, progress: ArrayLike, states: Indices, algebraics: Indices
    ) -> MeshPoints:
        progress = np.broadcast_to(progress, elements.shape)
        return MeshPoints(elements, progress, states, algebraics, self._modes[elements])

    def edges(self, elements: Indices, side: int, with_algebraics: bool) -> MeshPoints:
        """The starts (0) or the ends (1) of those elements."""
        states = (self.starts, self.ends)[side]
        missing = elements[(self.edge_algebraics[side, elements] < 0).any(axis=1)]
        if with_algebraics and len(missing):
            missing = np.unique(missing)
            bare = self.points(missing, side, states[missing], self.edge_algebraics[side, missing])
            self.edge_algebraics[side, missing] = self._with_algebraics(bare).algebraics
        return self.points(elements, side, states[elements], self.edge_algebraics[side, elements])

    def element_inputs(self, elements: Indices, modes: Matrix) -> tuple[Indices, Matrix]:
        """The slots of `NlpFunctions.chosen` and the values of `NlpFunctions.fixed`, for those elements."""
        decisions, intervals = self.decisions, self.mesh.intervals[elements]
        ends = np.column_stack([intervals, intervals + 1])
        times = [
            (self.functions.knots_vary, decisions.knots[ends], self.guess.plan.knots[ends]),
            (self.functions.fractions_vary, decisions.fractions[elements], self.mesh.fractions[elements]),
        ]
        slots = [decisions.coefficients[intervals], np.tile(decisions.invariants, (len(elements), 1))]
        slots += [each for varies, each, _ in times if varies]
        return np.column_stack(slots), np.column_stack([*(v for varies, _, v in times if not varies), modes])

    def evaluate(
        self, expressions: list[casadi.SX], points: MeshPoints, rows: Indices, weights: ArrayLike = 0.0
    ) -> int:
        """Add the expressions at each point to that point's rows. Returns the number of the call."""
        pointwise = self.functions.pointwise(*expressions)
        chosen, fixed = self.element_inputs(points.elements, points.modes)
        slots = np.column_stack([points.states, *[points.algebraics] * pointwise.needs_algebraics, chosen])
        fixed = np.column_stack([points.progress, np.broadcast_to(weights, points.progress.shape), fixed])
        return self.builder.call(pointwise.function, slots, fixed, rows)

    def evaluate_at_edges(self, values: list[casadi.SX], elements: Indices, side: int, rows: Indices) -> None:
        self.evaluate(values, self.edges(elements, side, self.needs_algebraics(values)), rows)

    def needs_algebraics(self, expressions: list[casadi.SX]) -> bool:
        return self.functions.pointwise(*expressions).needs_algebraics

    @property
    def state_slots(self) -> Indices:
        """With a row for each point but the start."""
        return np.concatenate([slots for kind, slots, *_ in self._guessed if kind == "states"])

    def initial_slots(self) -> Vector:
        guess, slots = self.guess, np.zeros(self.builder.slot_table.length)
        self.decisions.write(guess.plan, slots)
        slots[self.terms] = guess.terms[self.functions.lifted]
        for kind, indices, elements, progress in self._guessed:
            slots[indices] = self.guessed_at(kind, elements, progress)
        return slots

    def guessed_at(self, kind: str, elements: Indices, progress: ArrayLike) -> Matrix:
        first, last = self.mesh.times(self.guess.plan, EDGES)[elements].T
        # Just inside the element, so as to be on its side of any jump.
        times = first + np.clip(progress, 1e-7, 1 - 1e-7) * (last - first)
        return self.guess.trace.interpolate(getattr(self.guess.trace, kind), times)

    def _with_algebraics(self, points: MeshPoints) -> MeshPoints:
        points = points._replace(algebraics=self.variables("algebraics", points.elements, points.progress))
        rows = self.equations(points.algebraics, self.sizes.residuals)
        self.evaluate([self.problem.residuals], points, rows)
        return points

    def _add_jump(self, jump: Jump) -> StateMap:
        problem, element = self.problem, np.array([jump.element])
        jumped = [jump.new_states(problem)]
        before, side = np.maximum(element - 1, 0), int(jump.element > 0)
        point = self.points(before, side, self.starts[element], self.edge_algebraics[0, before])
        point.modes[0, len(problem.stages) :] = jump.switches
        if self.needs_algebraics(jumped):
            point = self._with_algebraics(point)
        self.starts[element] = after = self.variables("states", element, 0.0)
        rows = self.equations(after, self.sizes.states)
        self.builder.add(rows, after, -1.0)
        return StateMap(jump.element, self.evaluate(jumped, point, rows), 0, after[0], rows[0])
