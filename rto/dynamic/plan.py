"""A plan: the decision variables of an optimal control problem, from which its trajectory follows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rto.model.control_problem import ControlProblem, starts
from rto.vectors import Indices, Matrix, Vector

_FIRST_INTERVALS = 20


@dataclass(frozen=True, eq=False)
class Plan:
    """A visit is one pass through a stage. Several cycles make several visits to each."""

    visits: Indices  # (intervals,): the visit to which each belongs
    stage_count: int
    knots: Vector  # (intervals + 1,): the times at which the intervals begin and end
    coefficients: Matrix  # (intervals, coefficients), of the controls' profiles
    start: Vector  # the initial state
    invariants: Vector
    parameters: Vector

    @classmethod
    def first(cls, problem: ControlProblem, parameters: Vector, start: Vector) -> "Plan":
        """Every set point at its start value, on the file's intervals or on a first few."""
        lengths = [_first_lengths(problem, stage) for stage in range(len(problem.stages))] * problem.cycles
        visits = np.repeat(np.arange(len(lengths)), [len(each) for each in lengths])
        knots = np.concatenate([[0.0], np.cumsum(np.concatenate(lengths))])
        knots[-1] = problem.length.start
        by_stage = [
            [c.held.get(stage, c.start) for c in problem.controls for _ in range(c.profile.size)]
            for stage in range(len(problem.stages))
        ]
        coefficients = np.array(by_stage, dtype=float)[visits % len(problem.stages)]
        start, invariants = problem.whole_start(start), starts(problem.invariants)
        return cls(visits, len(problem.stages), knots, coefficients, start, invariants, parameters)

    @cached_property
    def stages(self) -> Indices:
        return self.visits % self.stage_count

    @cached_property
    def openings(self) -> Indices:
        """The knot at which each visit begins, and then the last knot."""
        return np.flatnonzero(np.diff(self.visits, prepend=-1, append=-1))

    @cached_property
    def shared(self) -> Vector:
        return np.concatenate([self.invariants, self.parameters])

    def locate(self, time: float) -> tuple[int, float]:
        """The interval, and the fraction of it."""
        interval = int(np.clip(np.searchsorted(self.knots, time, side="right") - 1, 0, len(self.visits) - 1))
        begins, ends = self.knots[interval : interval + 2]
        return interval, float(np.clip((time - begins) / (ends - begins), 0, 1)) if ends > begins else 0.0

    def split(self, problem: ControlProblem, pieces: Indices | int) -> "Plan":
        """The same set points, with each interval cut into that many equal ones."""
        parents, begins, shares = equal_parts(np.broadcast_to(pieces, len(self.visits)))
        coefficients = self.coefficients[parents]
        for control, place in zip(problem.controls, problem.coefficient_slices, strict=True):
            profile, old = control.profile, coefficients[:, place]
            values = [profile.values(old, begins + node * shares) for node in profile.nodes]
            coefficients[:, place] = profile.through(np.transpose(values))
        knots = np.append(self.knots[parents] + begins * np.diff(self.knots)[parents], self.knots[-1])
        return replace(self, visits=self.visits[parents], knots=knots, coefficients=coefficients)


def equal_parts(pieces: Indices) -> tuple[Indices, Vector, Vector]:
    """For each part: what it is a part of, the fraction at which it begins, and its share."""
    parents = np.repeat(np.arange(len(pieces)), pieces)
    ranks = np.arange(len(parents)) - (np.cumsum(pieces) - pieces)[parents]
    return parents, ranks / pieces[parents], 1 / pieces[parents]


def is_refinable(problem: ControlProblem, stage: int) -> bool:
    return problem.stages[stage].shares is None and not problem.is_held(stage)


def _first_lengths(problem: ControlProblem, index: int) -> Vector:
    stage = problem.stages[index]
    count = max(2, round(_FIRST_INTERVALS * stage.length.start / problem.length.start))
    shares = np.array(stage.shares or [1.0] * (count if is_refinable(problem, index) else 1))
    return np.asarray(stage.length.start * shares / shares.sum())
