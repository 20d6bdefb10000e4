"""The intervals of an MPC plan, from where the plant stands in the file's horizon."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rto.model.control_problem import ControlProblem, TimeSpan
from rto.online.mpc.problem import FreeLengths
from rto.vectors import Indices, Matrix, Vector


@dataclass(frozen=True)
class MpcGrid:
    """With a row for each interval. `holds` is NaN where a set point is free."""

    fixed: Vector  # the part of its length that is not stretched
    visits: Indices
    holds: Matrix
    free_lengths: FreeLengths | None = None

    @classmethod
    def of_one_stage(cls, lengths: Vector, holds: Matrix) -> "MpcGrid":
        return cls(lengths, np.zeros(len(lengths), dtype=int), holds)

    @property
    def lengths(self) -> Vector:
        free = self.free_lengths
        return self.fixed if free is None else self.fixed + free.shares @ free.spans

    @property
    def knots(self) -> Vector:
        return np.append(0.0, np.cumsum(self.lengths))

    def after(self, elapsed: float, shortest: float) -> "MpcGrid":
        """What is left of a grid of fixed lengths. A rest below `shortest` joins the next interval."""
        ends = self.knots[1:] - elapsed
        left = ends >= shortest
        return MpcGrid(np.diff(ends[left], prepend=0.0), self.visits[left], self.holds[left])


class HorizonGrid:
    """The horizon's stages, in seconds. `unit` is the seconds in the problem's unit of time."""

    def __init__(self, problem: ControlProblem, unit: float) -> None:
        def seconds(span: TimeSpan) -> TimeSpan:
            return TimeSpan(*(unit * each for each in span))

        stages, self.stage_count, self.cycles = problem.stages, len(problem.stages), problem.cycles
        self.has_stages, self.total = problem.has_stages, seconds(problem.length)
        self._spans = [seconds(stage.length) for stage in stages]
        self.holds = np.array([[c.held.get(i, np.nan) for c in problem.controls] for i in range(len(stages))])
        self._shares = [problem.shares_in_the_loop(index) for index in range(len(stages))]
        self.has_free_lengths = not all(span.is_fixed for span in self._spans)
        self.max_rate = np.array([control.max_rate / unit for control in problem.controls])

    def grid(self, visit: int, elapsed: float, sample: float, guesses: Mapping[int, float]) -> MpcGrid:
        """From `elapsed` into that visit, which is a stage in one cycle. `guesses` are of visits' lengths."""
        parts: list[tuple[int, Vector, TimeSpan]] = []
        for each in range(visit, visit + self.cycles * self.stage_count):
            stage, passed = each % self.stage_count, elapsed * (each == visit)
            span, shares = self._spans[stage], self._shares[stage]
            if span.is_fixed:
                ends = span.start * np.cumsum(shares) - passed
                parts.append((each, np.diff(ends[ends >= sample / 2], prepend=0.0), span))
                continue
            # A write falls on a sample, so the least and greatest times must too.
            lower = sample * max(math.ceil(span.lower / sample - 1e-6), len(shares))
            upper = max(sample * np.floor(span.upper / sample + 1e-6), lower)
            start = min(max(guesses.get(each, span.start), lower), upper)
            parts.append((each, shares, TimeSpan(*(max(t - passed, 0.0) for t in (start, lower, upper)))))
        visits = np.concatenate([np.full(len(part), each) for each, part, _ in parts])
        sizes = np.concatenate([part for _, part, _ in parts])
        free = [(each, span) for each, _, span in parts if not self._spans[each % self.stage_count].is_fixed]
        holds = self.holds[visits % self.stage_count]
        if not free:
            return MpcGrid(sizes, visits, holds)
        is_stretched = visits[:, None] == [each for each, _ in free]
        spans, lower, upper = np.array([span for _, span in free]).T
        fixed = np.where(is_stretched.any(axis=1), 0.0, sizes)
        free_lengths = FreeLengths(is_stretched * sizes[:, None], spans, lower, upper)
        if self.has_stages and (self.total.lower > 0 or self.total.upper < math.inf):
            least, most = np.clip(self.total[1:], fixed.sum() + lower.sum(), fixed.sum() + upper.sum())
            free_lengths = replace(free_lengths, total=(least, most))
        return MpcGrid(fixed, visits, holds, free_lengths)
