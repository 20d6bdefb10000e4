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

    @property
    def lengths(self) -> Vector:
        return (
            self.fixed
            if self.free_lengths is None
            else self.fixed + self.free_lengths.shares @ self.free_lengths.spans
        )

    @property
    def knots(self) -> Vector:
        return np.append(0.0, np.cumsum(self.lengths))

    def after(self, elapsed: float, shortest: float) -> "MpcGrid":
        """What is left of a grid of fixed lengths. A rest below `shortest` joins the next interval."""
        ends = self.knots[1:] - elapsed
        left = ends >= shortest
        return MpcGrid(np.diff(ends[left], prepend=0.0), self.visits[left], self.holds[left])


class Timetable:
    """Its times are seconds. `unit` is the seconds in the problem's unit of time."""

    def __init__(self, problem: ControlProblem, unit: float) -> None:
        def seconds(span: TimeSpan) -> TimeSpan:
            return TimeSpan(*(unit * each for each in span))

        stages, self.cycles = problem.stages, problem.cycles
        self.has_stages, self.total = problem.has_stages, seconds(problem.length)
        self._spans = [seconds(stage.length) for stage in stages]
        self.holds = np.array([[c.held.get(i, np.nan) for c in problem.controls] for i in range(len(stages))])
        self._shares = [problem.shares_in_the_loop(index) for index in range(len(stages))]
        self.has_free_lengths = not all(span.is_fixed for span in self._spans)
        self.max_rate = np.array([control.max_rate / unit for control in problem.controls])

    @property
    def stage_count(self) -> int:
        return len(self._spans)

    def grid(self, visit: int, elapsed: float, sample: float, guesses: Mapping[int, float]) -> MpcGrid:
        """From `elapsed` into that visit. `guesses` are of the whole length of any visit."""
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
        grid = MpcGrid(sizes, visits, self.holds[visits % self.stage_count])
        if not free:
            return grid
        is_stretched = visits[:, None] == [each for each, _ in free]
        spans, lower, upper = np.array([span for _, span in free]).T
        fixed = np.where(is_stretched.any(axis=1), 0.0, sizes)
        total = np.clip(self.total[1:], fixed.sum() + lower.sum(), fixed.sum() + upper.sum())
        is_limited = self.has_stages and (self.total.lower > 0 or self.total.upper < math.inf)
        free_lengths = FreeLengths(is_stretched * sizes[:, None], spans, lower, upper)
        return replace(
            grid,
            fixed=fixed,
            free_lengths=replace(free_lengths, total=(total[0], total[1])) if is_limited else free_lengths,
        )
