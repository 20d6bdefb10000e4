"""The variables of a direct method's NLP on one mesh, and how an expression is evaluated at its points."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import casadi
import numpy as np
from numpy.typing import ArrayLike

from rto.dynamic.direct.builder import COST, NlpBuilder
from rto.dynamic.direct.functions import NlpFunctions
from rto.dynamic.limits import held_values, is_periodic, linear_limits
from rto.dynamic.mesh import EDGES, Jump, Mesh
from rto.dynamic.plan import Plan
from rto.dynamic.scaling import OcpScaling
from rto.dynamic.trace import Trace
from rto.model.control_problem import Control, ControlProblem, bounds
from rto.vectors import Indices, Matrix, Vector

_RELAXATION = 0.02  # of a natural bound, as a share of the state's size


class InitialGuess(NamedTuple):
    """Where a solve begins: a plan, its mesh, and a trajectory from which to guess the states."""

    plan: Plan
    base: Mesh  # without the crossings
    mesh: Mesh
    sizes: OcpScaling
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
        self.decisions = Decisions(builder, problem, guess)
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
        plan, decisions = guess.plan, self.decisions
        slots[decisions.knots], slots[decisions.fractions] = plan.knots, self.mesh.fractions
        slots[decisions.coefficients], slots[decisions.invariants] = plan.coefficients, plan.invariants
        slots[decisions.start] = plan.start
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


class Decisions:
    """The slots that hold a plan: its times, its controls, its invariants and its initial state.

    `moving` lists the elements that begin at a crossing whose place the optimiser may shift.
    """

    def __init__(self, builder: NlpBuilder, problem: ControlProblem, guess: InitialGuess) -> None:
        plan, mesh, sizes = guess.plan, guess.mesh, guess.sizes
        self._builder, self._problem, self._plan, self._mesh = builder, problem, plan, mesh
        self.moving = sorted({element for element, crossing in mesh.crossings if crossing.moves(problem)})
        self.knots = self._knots()
        self.fractions = self._fractions()
        columns = [self._coefficients(*each) for each in zip(problem.controls, sizes.controls, strict=True)]
        self.coefficients = np.column_stack([np.zeros((len(plan.visits), 0), np.intp), *columns])
        limits = bounds(problem.invariants)
        self.invariants = builder.variables(sizes.invariants.shape, sizes.invariants, *limits)
        builder.named_slots += zip((each.name for each in problem.invariants), self.invariants, strict=True)
        self.is_given = np.array([not state.is_free for state in problem.states])
        lower, upper = (np.where(self.is_given, plan.start, bound) for bound in bounds(problem.states))
        self.start = builder.variables(sizes.states.shape, sizes.states, lower, upper)
        self.linear_limits = linear_limits(problem, plan)
        self._impose_linear_limits(sizes)

    def read(self, slots: Vector, parameters: Vector) -> tuple[Plan, Mesh]:
        plan = replace(
            self._plan,
            knots=np.maximum.accumulate(slots[self.knots]),
            coefficients=slots[self.coefficients],
            start=slots[self.start],
            invariants=slots[self.invariants],
            parameters=parameters,
        )
        if not self.moving:
            return plan, self._mesh
        begins, crossings = np.clip(slots[self.fractions[:, 0]], 0, 1), []
        for element, crossing in self._mesh.crossings:
            if not crossing.moves(self._problem):
                crossings.append((element, crossing))
            elif element < len(self._mesh):
                crossings.append((element, crossing._replace(fraction=float(begins[element]))))
        return plan, replace(self._mesh, begins=begins, crossings=crossings)

    def _knots(self) -> Indices:
        """The ends of the stages and of free intervals are chosen. The other knots keep their share."""
        problem, plan = self._problem, self._plan
        is_chosen = np.zeros(len(plan.knots), dtype=bool)
        is_chosen[1:] = np.array([bool(stage.interval_length) for stage in problem.stages])[plan.stages]
        is_chosen[plan.openings[1:]] = not all(stage.length.is_fixed for stage in problem.stages)
        is_anchor = is_chosen.copy()
        is_anchor[plan.openings] = True
        size = plan.knots[-1] / np.sqrt(is_anchor.sum() - 1)
        return self._stretched(plan.knots, is_anchor, is_chosen, size)

    def _fractions(self) -> Indices:
        """Of each element's two ends. The cuts beside a crossing that moves are drawn along with it."""
        mesh = self._mesh
        if not self.moving:
            return self._builder.constants(mesh.fractions)
        # One more point closes each interval.
        firsts = np.arange(len(mesh)) + mesh.intervals
        values = np.ones(firsts[-1] + 2)
        values[firsts] = mesh.begins
        is_chosen, is_anchor = np.zeros(len(values), dtype=bool), np.ones(len(values), dtype=bool)
        is_chosen[firsts[self.moving]] = True
        is_anchor[firsts] = False
        is_anchor[firsts[[*mesh.opens_interval, *(e for e, _ in mesh.crossings if e < len(mesh))]]] = True
        slots = self._stretched(values, is_anchor, is_chosen, 1.0)
        for left, right in itertools.pairwise(np.flatnonzero(is_anchor)):
            if is_chosen[left] or is_chosen[right]:
                row = self._builder.rows((1,), 1.0, -np.inf)
                self._builder.add(row, slots[[left, right]], [1.0, -1.0])
        return np.column_stack([slots[firsts], slots[firsts + 1]])

    def _stretched(self, values: Vector, is_anchor: Indices, is_chosen: Indices, size: float) -> Indices:
        """Slots for a grid. Its chosen anchors are variables, and the points between anchors follow them."""
        slots = self._builder.constants(values)
        if not is_chosen.any():
            return slots
        slots[is_chosen] = self._builder.variables((is_chosen.sum(),), size)
        anchors, others = np.flatnonzero(is_anchor), np.flatnonzero(~is_anchor)
        after = np.searchsorted(anchors, others)
        left, right = anchors[after - 1], anchors[after]
        gaps, by_count = values[right] - values[left], (others - left) / (right - left)
        shares = np.divide(values[others] - values[left], gaps, out=by_count, where=gaps > 1e-7 * size)
        slots[others] = self._builder.between(slots[left], slots[right], shares)
        return slots

    def _coefficients(self, control: Control, size: float) -> Indices:
        """Where a control is continuous, two intervals share a variable."""
        held = held_values(control, self._plan)
        is_held = np.isfinite(held)
        shape = len(held), control.profile.size
        given, owners = np.repeat(held, shape[1]).reshape(shape), np.arange(np.prod(shape)).reshape(shape)
        if control.is_continuous:
            joins = ~(is_held & np.roll(is_held, 1))
            joins[0] &= is_periodic(self._problem)
            owners[joins, 0] = np.roll(owners[:, -1], 1)[joins]
            begins_at_start = np.isfinite(control.max_rate) or control.profile.kind == "blended"
            if begins_at_start and not joins[0] and not is_held[0]:
                given[0, 0] = control.start
        _, owners = np.unique(owners.ravel(), return_inverse=True)
        fixed = np.full(owners.max() + 1, np.nan)
        np.fmax.at(fixed, owners, given.ravel())
        lower, upper = (np.where(np.isnan(fixed), bound, fixed) for bound in (control.lower, control.upper))
        slots = self._builder.variables(fixed.shape, size, lower, upper)
        self._builder.named_slots.append((control.name, slots))
        return slots[owners].reshape(shape)

    def _impose_linear_limits(self, sizes: OcpScaling) -> None:
        slots = np.append(self.knots, self.coefficients)
        for limit in self.linear_limits:
            size = sizes.time[0] if limit.control is None else sizes.controls[limit.control]
            size /= np.sqrt(len(limit.constant))
            lower = -np.inf if limit.name else -limit.constant
            rows = self._builder.rows(limit.constant.shape, size, lower, -limit.constant)
            entries = limit.matrix.tocoo()
            self._builder.add(rows[entries.row], slots[entries.col], entries.data)
            self._builder.named_rows.append((limit.name, rows, limit.lengths(self._plan)))
