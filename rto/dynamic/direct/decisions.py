"""The NLP's slots that hold a plan: its times, its controls, its invariants and its initial state."""

import itertools
from dataclasses import replace

import numpy as np

from rto.dynamic.direct.builder import NlpBuilder
from rto.dynamic.linear_limits import held_values, is_periodic, linear_limits
from rto.dynamic.mesh import Mesh
from rto.dynamic.plan import Plan
from rto.dynamic.sizes import TrajectorySizes
from rto.model.control_problem import Control, ControlProblem, bounds
from rto.vectors import Indices, Vector


class Decisions:
    """`moving` lists the elements that begin at a crossing whose place the optimiser may shift."""

    def __init__(
        self, builder: NlpBuilder, problem: ControlProblem, plan: Plan, mesh: Mesh, sizes: TrajectorySizes
    ) -> None:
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

    def write(self, plan: Plan, slots: Vector) -> None:
        slots[self.knots], slots[self.fractions] = plan.knots, self._mesh.fractions
        slots[self.coefficients], slots[self.invariants] = plan.coefficients, plan.invariants
        slots[self.start] = plan.start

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

    def _impose_linear_limits(self, sizes: TrajectorySizes) -> None:
        slots = np.append(self.knots, self.coefficients)
        for limit in self.linear_limits:
            size = sizes.time[0] if limit.control is None else sizes.controls[limit.control]
            size /= np.sqrt(len(limit.constant))
            lower = -np.inf if limit.name else -limit.constant
            rows = self._builder.rows(limit.constant.shape, size, lower, -limit.constant)
            entries = limit.matrix.tocoo()
            self._builder.add(rows[entries.row], slots[entries.col], entries.data)
            self._builder.named_rows.append((limit.name, rows, limit.lengths(self._plan)))
