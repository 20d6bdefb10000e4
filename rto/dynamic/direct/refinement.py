"""The loop of the direct methods: solve on a mesh, simulate the plan, and refine until the two agree."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from rto.dynamic.direct.accuracy import AccuracyCheck
from rto.dynamic.direct.mesh_rules import next_crossings, pieces_for_controls, sequence_of
from rto.dynamic.direct.transcriber import MeshRound, Rounds
from rto.dynamic.mesh import Crossing, Mesh, marks_of
from rto.dynamic.plan import Plan, is_refinable
from rto.dynamic.solution import OcpSolution
from rto.errors import DeadlineError
from rto.solve.deadline import Deadline
from rto.solve.nlp import NlpResult, SolveStatus
from rto.vectors import Indices

_MOST_ROUNDS = 60
_MOST_RESCALINGS = 3
_MOST_IN_VAIN = 4  # refinements in a row that do not halve the error


class Search:
    """From one first round. `givens` has the parameters and the start.

    Afterwards `kept` is the round that gave the finding, with its solution, or `failure` says how it ended.
    """

    def __init__(self, rounds: Rounds, givens: Plan, deadline: Deadline, refines_intervals: bool) -> None:
        self._rounds, self._givens, self._deadline = rounds, givens, deadline
        self._problem = problem = rounds.problem
        is_open = any(is_refinable(problem, stage) for stage in range(len(problem.stages)))
        self._refines_intervals = refines_intervals and is_open and problem.cost is not None
        self.kept: MeshRound | None = None
        self.failure: tuple[MeshRound, NlpResult] | None = None
        self.least_promised = np.inf  # the cost that any of its NLPs expected
        self._best: AccuracyCheck | None = None
        self._tried: set[Hashable] = set()
        self._warnings: list[str] = []
        self._coarser_cost: float | None = None
        self._least_error = np.inf
        self._iterations = self._rescalings = self._in_vain = 0

    def run(self, first: MeshRound) -> OcpSolution | None:
        """None if no round gives a plan. Raises DeadlineError only then."""
        following: MeshRound | None = first
        try:
            for _ in range(_MOST_ROUNDS):
                if following is not None:
                    following = self._played(following)
        except DeadlineError:
            if self._best is None:
                raise
            self._warnings.append("The deadline ended the refinement. Raise schedule.deadline for more.")
        if self._best is None:
            return None
        finding = self._best.doomed or self._best.finding(self._remedy(self._best))
        return replace(finding, iterations=self._iterations, warnings=[*finding.warnings, *self._warnings])

    def _played(self, current: MeshRound) -> MeshRound | None:
        """The round that is to follow it."""
        nlp, givens = current.transcription, self._givens
        outcome = nlp.solve(givens.parameters, givens.start, self._deadline, current.warm, current.is_near)
        self._iterations += outcome.iterations
        self._tried.add(self._sequence(nlp.mesh, [crossing for _, crossing in nlp.mesh.crossings]))
        if outcome.status is not SolveStatus.OPTIMAL:
            self.failure = current, outcome
            if self._best and not self._best.is_accurate and outcome.status is SolveStatus.INFEASIBLE:
                self._best = self.kept = None  # it kept the limits only by its error
            if self._best and self._refines_intervals:
                self._warnings.append("The solver failed on a finer mesh, so more intervals might gain more.")
            return None if self._best else self._after_failure(current, outcome)
        review = AccuracyCheck(self._rounds.bench, current, outcome, givens.parameters, self._deadline)
        self.least_promised = min(self.least_promised, review.answer.cost)
        if self._best is None or review.is_accurate or not self._best.is_accurate:
            self._best, self.kept = review, replace(current, warm=outcome.iterate)
        return None if review.doomed else self._after_success(current, review)

    def _after_failure(self, current: MeshRound, outcome: NlpResult) -> MeshRound | None:
        """The solver may have failed because its crossings are not where they belong."""
        if not (current.transcription.decisions.moving or self._problem.switches):
            return None
        answer = current.transcription.answer(outcome, self._givens.parameters)
        trace = self._rounds.bench.attempt(answer.plan, current.base, self._deadline)
        if trace is None:
            return None
        crossings = next_crossings(self._problem, answer.mesh, trace.mesh, may_hop=True)
        if self._sequence(trace.mesh, crossings) in self._tried:
            return None
        return self._rounds.next(answer.plan, current.base, trace, crossings, is_near=False)

    def _after_success(self, current: MeshRound, review: AccuracyCheck) -> MeshRound | None:
        """First the crossings must be right, then the scaling, and then the mesh."""
        problem, rounds, plan, trace = self._problem, self._rounds, review.answer.plan, review.guide
        crossings: list[Crossing] = []
        simulated = review.chained.mesh if review.chained else review.answer.mesh
        for may_hop in (True, False) if problem.switches or problem.marks else ():
            crossings = next_crossings(problem, review.answer.mesh, simulated, may_hop)
            if self._sequence(trace.mesh, crossings) not in self._tried:
                return rounds.next(plan, current.base, trace, crossings)
        if (
            not current.transcription.sizes.is_like(rounds.bench.sizes)
            and self._rescalings < _MOST_RESCALINGS
        ):
            self._rescalings += 1
            return rounds.next(plan, current.base, trace, crossings)
        base = self._with_more_elements(current.base, review)
        if (pieces := self._more_intervals(review)) is not None:
            plan, elements = plan.split(problem, pieces), rounds.options.elements
            base = base.across(pieces) if elements is None else Mesh.even(np.full(len(plan.visits), elements))
            crossings = [c.across(pieces) for c in crossings if c.mark is None] + marks_of(problem, plan)
            self._tried.clear()
            self._least_error, self._in_vain = np.inf, 0
        return None if base is current.base else rounds.next(plan, base, trace, crossings)

    def _with_more_elements(self, base: Mesh, review: AccuracyCheck) -> Mesh:
        if review.is_accurate or self._rounds.options.elements is not None:
            return base
        self._in_vain = 0 if review.error < self._least_error / 2 else self._in_vain + 1
        self._least_error = min(self._least_error, review.error)
        pieces, most = review.pieces(), max(2 * self._rounds.kind.most_elements, 4 * (base.intervals[-1] + 1))
        return (
            base.split(pieces)
            if len(base) < pieces.sum() <= most and self._in_vain <= _MOST_IN_VAIN
            else base
        )

    def _more_intervals(self, review: AccuracyCheck) -> Indices | None:
        """Until the objective has stopped changing."""
        if not self._refines_intervals:
            return None
        rounds, cost = self._rounds, review.answer.cost
        change = np.inf if self._coarser_cost is None else abs(cost - self._coarser_cost)
        pieces = pieces_for_controls(self._problem, review.answer.plan, rounds.bench.sizes.controls)
        is_settled = change <= rounds.options.tolerance * review.cost_size or pieces.sum() == len(pieces)
        if not is_settled and pieces.sum() * (rounds.options.elements or 1) <= rounds.kind.most_elements:
            self._coarser_cost = cost
            return pieces
        self._refines_intervals = False
        if not is_settled:
            gain = f" The last step changed the objective by {change:.2g}." if change < np.inf else ""
            self._warnings.append(
                f"The refinement stopped at {len(pieces)} intervals, which is its limit.{gain} "
                "For more, give horizon.intervals, or give a set point the linear profile."
            )
        return None

    def _sequence(self, mesh: Mesh, crossings: list[Crossing]) -> Hashable:
        return sequence_of(self._problem, mesh.first_switches, crossings)

    def _remedy(self, review: AccuracyCheck) -> str:
        options = self._rounds.options
        if review.is_accurate and options.path_constraints == "points":
            return "A collocated profile keeps its bounds only at the points. Use another profile."
        if review.is_accurate:
            return f'path_constraints = "{options.path_constraints}" allows that, and "points" does not.'
        if options.elements is not None:
            return "Raise optimizer.elements, or remove it to have the mesh refined."
        return "A finer mesh did not mend that. Raise optimizer.tolerance, or round off the model's corners."
