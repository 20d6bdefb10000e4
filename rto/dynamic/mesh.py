"""The finite elements into which a plan's intervals are cut, and the events between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np

from rto.dynamic.plan import Plan, equal_parts
from rto.model.control_problem import ControlProblem, depends
from rto.vectors import Indices, Matrix, Vector

EDGES = np.array([0.0, 1.0])  # the progress at an element's start and end
_SAME_PLACE = 1e-9  # of an interval


class Crossing(NamedTuple):
    """An event: a switch's guard crosses zero, or the time crosses a `mark`, which at() asks for."""

    interval: int
    fraction: float
    switch: int | None = None
    mark: float | None = None
    is_instant: bool = False  # a switch that a step or a jump trips, not one that the state drifts into

    def across(self, pieces: Indices) -> "Crossing":
        """Where it lies once each interval has been split into that many."""
        place = self.fraction * pieces[self.interval]
        part = min(int(place), pieces[self.interval] - 1)
        return self._replace(interval=int(pieces[: self.interval].sum() + part), fraction=float(place - part))

    def moves(self, problem: ControlProblem) -> bool:
        """Whether its place depends on what the optimiser chooses."""
        if self.is_instant or self.switch is None:
            return not self.is_instant and not problem.has_fixed_times
        chosen = problem.instant.varied
        return not problem.has_fixed_times or depends(problem.switches[self.switch].guard, *chosen)


class Jump(NamedTuple):
    """Of the states, as a stage begins or a switch changes over. The `switches` are as they stood before."""

    element: int  # that begins with it
    stage: int | None
    switch: int | None
    switches: Vector

    def new_states(self, problem: ControlProblem) -> casadi.SX:
        return (problem.switches[self.switch or 0] if self.stage is None else problem.stages[self.stage]).jump


@dataclass(frozen=True, eq=False)
class Mesh:
    """Each crossing is listed with the element that begins at it, or at the very end with `len(mesh)`."""

    intervals: Indices  # of each element
    begins: Vector  # as a fraction of its interval
    first_switches: Vector = field(default_factory=lambda: np.zeros(0))
    crossings: Sequence[tuple[int, Crossing]] = ()

    @classmethod
    def even(cls, plan: Plan, pieces: Indices | int = 1) -> "Mesh":
        """With that many elements in each interval."""
        return cls(*equal_parts(np.broadcast_to(pieces, len(plan.visits)))[:2])

    def __len__(self) -> int:
        return len(self.intervals)

    @cached_property
    def opens_interval(self) -> Indices:
        return np.flatnonzero(np.diff(self.intervals, prepend=-1))

    @cached_property
    def closes_interval(self) -> Indices:
        return np.flatnonzero(np.diff(self.intervals, append=-1))

    @cached_property
    def fractions(self) -> Matrix:
        ends = np.roll(self.begins, -1)
        ends[self.closes_interval] = 1.0
        return np.column_stack([self.begins, ends])

    @cached_property
    def switches(self) -> Matrix:
        """1 where a switch is on, as (elements, switches)."""
        flips = np.zeros((len(self) + 1, len(self.first_switches)))
        for element, crossing in self.crossings:
            if crossing.switch is not None:
                flips[element, crossing.switch] += 1
        return (self.first_switches + np.cumsum(flips[:-1], axis=0)) % 2

    def modes(self, plan: Plan) -> Matrix:
        return np.column_stack([np.eye(plan.stage_count)[plan.stages[self.intervals]], self.switches])

    def inputs(self, plan: Plan) -> Matrix:
        """A row for each element, as `Element.inputs`."""
        intervals = self.intervals
        knots = plan.knots[intervals], plan.knots[intervals + 1]
        return np.column_stack([plan.coefficients[intervals], *knots, self.fractions, self.modes(plan)])

    def times(self, plan: Plan, progress: Vector) -> Matrix:
        """As (elements, progress), where progress runs from 0 to 1 across an element."""
        fractions = self.fractions[:, :1] * (1 - progress) + self.fractions[:, 1:] * progress
        begins, ends = plan.knots[self.intervals, None], plan.knots[self.intervals + 1, None]
        return begins * (1 - fractions) + ends * fractions

    def containing(self, other: "Mesh") -> Indices:
        """The element in which the middle of each of the other's lies. Both are of the same intervals."""
        middles = other.intervals + np.minimum(other.fractions.mean(axis=1), 1 - _SAME_PLACE)
        return np.asarray(np.searchsorted(self.intervals + self.begins, middles, side="right") - 1)

    def split(self, pieces: Indices | int) -> "Mesh":
        pieces = np.broadcast_to(pieces, len(self))
        parents, begins, _ = equal_parts(pieces)
        first, last = self.fractions[parents].T
        renumbered = np.concatenate([[0], np.cumsum(pieces)])
        crossings = [(int(renumbered[element]), crossing) for element, crossing in self.crossings]
        return Mesh(self.intervals[parents], first + begins * (last - first), self.first_switches, crossings)

    def across(self, pieces: Indices) -> "Mesh":
        """The same cuts, and the new knots, once each interval has been split into that many."""
        offsets = np.cumsum(pieces) - pieces
        places = offsets[self.intervals] + self.begins * pieces[self.intervals]
        inner = places[np.abs(places - np.round(places)) > 0.2 * np.diff(self.fractions).ravel()]
        places = np.sort(np.concatenate([inner, np.arange(pieces.sum())]))
        return Mesh(places.astype(np.intp), places % 1)

    def cut_at(
        self, problem: ControlProblem, first_switches: Vector, crossings: Sequence[Crossing]
    ) -> "Mesh":
        """This mesh, which has no crossings, with these. One that moves always gets a cut of its own."""
        if not crossings:
            return replace(self, first_switches=first_switches) if len(first_switches) else self
        waiting = sorted(crossings, key=lambda crossing: crossing[:2])[::-1]
        cuts: list[tuple[int, float]] = []
        placed: list[tuple[int, Crossing]] = []
        last_interval = int(self.intervals[-1])
        regular = [*zip(self.intervals.tolist(), self.begins.tolist(), strict=True), (last_interval + 1, 0.0)]
        for cut in regular:
            while waiting and waiting[-1][:2] < cut:
                crossing = waiting.pop()
                place = crossing.interval + crossing.fraction
                is_fixed = not crossing.moves(problem)
                if is_fixed and sum(cut) - place < _SAME_PLACE and not (waiting and waiting[-1][:2] < cut):
                    placed.append((len(cuts), crossing))
                    continue
                if not (is_fixed and place - sum(cuts[-1]) < _SAME_PLACE):
                    cuts.append((crossing.interval, crossing.fraction))
                placed.append((len(cuts) - 1, crossing))
            cuts.append(cut)
        intervals, begins = zip(*cuts[:-1], strict=True)
        return Mesh(np.array(intervals), np.array(begins), first_switches, placed)

    def cut_at_marks(self, problem: ControlProblem, plan: Plan) -> "Mesh":
        return self.cut_at(problem, problem.first_switches, marks_of(problem, plan))

    def jumps(self, problem: ControlProblem, plan: Plan) -> Iterator[Jump]:
        """In the order in which they happen."""
        stages = [
            (int(self.opens_interval[knot]), 0, int(plan.stages[knot]))
            for knot in plan.openings[:-1]
            if problem.stages[plan.stages[knot]].jump is not None
        ]
        flips = [(element, 1, c.switch) for element, c in self.crossings if c.switch is not None]
        switches = self.first_switches.copy()
        for element, is_switch, index in sorted([*stages, *flips], key=lambda event: event[:2]):
            if not is_switch:
                yield Jump(element, index, None, switches.copy())
            elif element < len(self):
                if problem.switches[index].jump is not None:
                    yield Jump(element, None, index, switches.copy())
                switches[index] = 1 - switches[index]

    def knot_sites(self, plan: Plan, stage: int | None) -> tuple[Indices, Indices]:
        """The elements that open an interval, and those that close a stage: where a sampled limit holds."""
        opening, closing = self.opens_interval, self.closes_interval[plan.openings[1:] - 1]
        if stage is None:
            return opening, closing
        stages = plan.stages[self.intervals]
        return opening[stages[opening] == stage], closing[stages[closing] == stage]

    def site_of(self, plan: Plan, time: float | None, stage: int | None) -> tuple[int, int]:
        """The element, and its start (0) or end (1), where an at() or else a final() is taken."""
        if time is None:
            stages = plan.stages[self.intervals]
            return (len(self) - 1 if stage is None else int(np.flatnonzero(stages == stage)[-1])), 1
        element = next((element for element, crossing in self.crossings if crossing.mark == time), 0)
        return (element, 0) if element < len(self) else (len(self) - 1, 1)


def marks_of(problem: ControlProblem, plan: Plan) -> list[Crossing]:
    return [Crossing(*plan.locate(time), mark=time) for time in problem.marks]
