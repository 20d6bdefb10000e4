"""Where a direct method's searches begin, one after another, until one finds a plan."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rto.dynamic.direct.path_constraints import with_points_for_integrals
from rto.dynamic.direct.refinement import Search
from rto.dynamic.direct.transcriber import MeshRound, Rounds
from rto.dynamic.direct.transcription import Transcription
from rto.dynamic.plan import Plan
from rto.dynamic.solution import OcpSolution, unbounded
from rto.dynamic.trace import Trace
from rto.model.control_problem import ControlProblem, TimeSpan
from rto.solve.deadline import Deadline
from rto.solve.nlp import NlpResult, SolveStatus
from rto.vectors import Vector

ROUGH = 1e-3  # the tolerance of a solve that only gives a start
_RUNAWAY = 1e6


class Attempts:
    """The searches for one start and one set of parameters, which `givens` holds.

    `trace` simulates the start values. `nudged` holds a simulation of others, if there is any set point.
    """

    def __init__(self, rounds: Rounds, givens: Plan, deadline: Deadline) -> None:
        self.rounds, self.problem, self.bench, self.givens = rounds, rounds.problem, rounds.bench, givens
        rounds.keeps_modes = False
        self.trace, *self.nudged = self.bench.survey(givens, deadline)
        self.first = rounds.first(self.trace)
        self.kept: MeshRound | None = None  # that gave the latest plan
        self.failures: list[tuple[MeshRound, NlpResult]] = []
        self.least_promised = np.inf  # the cost that any NLP expected

    def search(self, first: MeshRound, deadline: Deadline, givens: Plan | None = None) -> OcpSolution | None:
        """One search. With other `givens`, it follows the optimum there."""
        search = Search(self.rounds, givens or self.givens, deadline, refines_intervals=first.warm is None)
        finding = search.run(first)
        if finding is None and search.failure:
            self.failures.append(search.failure)
        self.least_promised = min(self.least_promised, search.least_promised)
        self.kept = search.kept or self.kept
        return finding

    def in_turn(self, deadline: Deadline, most: int | None = None) -> OcpSolution | None:
        """Search from each first round until one gives a plan. Raises UnboundedError."""
        for first in itertools.islice(self._first_rounds(deadline), most):
            if finding := self.search(first, deadline):
                return finding
            failed, outcome = self.failures[-1]
            if names := _runaways(failed.transcription, outcome, self.givens.parameters):
                raise unbounded(names)
        return None

    def round_from(self, trace: Trace, is_near: bool = False, finer: int = 1) -> MeshRound:
        self.bench.remeasure(trace)
        return self.rounds.first(trace, is_near, finer)

    def of_related(self, problem: ControlProblem, tolerance: float, deadline: Deadline) -> "Attempts":
        """For another form of the problem, with the same start and parameters."""
        options = self.rounds.options.model_copy(update={"tolerance": tolerance})
        rounds = Rounds(self.rounds.kind, problem, options)
        return Attempts(rounds, rounds.bench.first_plan(self.givens.parameters, self.givens.start), deadline)

    def roughly(self, related: ControlProblem, deadline: Deadline) -> OcpSolution | None:
        return self.of_related(related, ROUGH, deadline).in_turn(deadline)

    def _first_rounds(self, deadline: Deadline) -> Iterator[MeshRound]:
        """Each for when the one before has come to nothing."""
        rounds, bench = self.rounds, self.bench
        yield from self._after(_easier(self.problem), deadline)
        yield self.first
        for stretch in (1, 4):
            yield from self._after(_with_fixed_lengths(self.problem, stretch), deadline)
        still = bench.standing_still(self.givens)
        bench.remeasure(still, afresh=True)
        yield rounds.first(still)
        if rounds.options.elements is None and 3 * len(self.first.base) <= rounds.kind.most_elements:
            yield self.round_from(self.nudged[-1] if self.nudged else self.trace, finer=3)

    def _after(self, related: ControlProblem | None, deadline: Deadline) -> Iterator[MeshRound]:
        if related and (rough := self.roughly(related, deadline)) and rough.verdict:
            yield self.round_from(rough.verdict.trace, is_near=True)


def _runaways(nlp: Transcription, outcome: NlpResult, parameters: Vector) -> list[str]:
    """What a solver that failed has driven far beyond its size, to the objective's gain."""
    problem, sizes, answer = nlp.problem, nlp.sizes, nlp.answer(outcome, parameters)
    if outcome.status is SolveStatus.INFEASIBLE or not answer.cost < -1e3 * sizes.cost:
        return []
    plan = answer.plan
    reached = [np.abs(plan.coefficients[:, place]).max() for place in problem.coefficient_slices]
    reached += [*np.abs(plan.invariants), *np.abs(plan.start), plan.knots[-1]]
    names = [each.name for each in (*problem.controls, *problem.invariants, *problem.states)]
    usual = np.concatenate([sizes.controls, sizes.invariants, sizes.states, sizes.time])
    return [
        name for name, far in zip([*names, "horizon.length"], reached > _RUNAWAY * usual, strict=True) if far
    ]


def _easier(problem: ControlProblem) -> ControlProblem | None:
    """A problem whose optimum is a good start, where a solver would stray or stall without one.

    Free intervals make many local optima, and an integral of violations has no slope inside the limit.
    """
    if problem.has_free_intervals:
        return replace(problem, stages=[replace(stage, interval_length=None) for stage in problem.stages])
    points = with_points_for_integrals(problem)
    return None if points is problem else points


def _with_fixed_lengths(problem: ControlProblem, stretch: float) -> ControlProblem | None:
    """A solver that shortens the horizon before it has met the limits may find no way back."""
    if all(stage.length.is_fixed for stage in problem.stages):
        return None
    lengths = [min(stretch * stage.length.start, stage.length.upper) for stage in problem.stages]
    stages = [
        replace(stage, length=TimeSpan(length, length, length), interval_length=None)
        for stage, length in zip(problem.stages, lengths, strict=True)
    ]
    return replace(problem, stages=stages, length=TimeSpan(*[problem.cycles * sum(lengths)] * 3))
