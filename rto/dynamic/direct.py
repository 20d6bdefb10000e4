"""A direct method: where its searches begin, and what it says when none finds a plan."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rto.dynamic.conflict import breach, culprits, elastic, runaways
from rto.dynamic.finding import Finding, unbounded
from rto.dynamic.options import DirectOptions
from rto.dynamic.path_forms import with_points_for_integrals
from rto.dynamic.plan import Plan
from rto.dynamic.rounds import Discretisation, Round, Rounds
from rto.dynamic.search import Search
from rto.dynamic.simulation import Trace
from rto.errors import SolveError
from rto.model.control_problem import ControlProblem, Span
from rto.model.vectors import Vector
from rto.solve.deadline import Deadline
from rto.solve.diagnosis import describe_conflict
from rto.solve.nlp import Outcome, Status

_ROUGH = 1e-3
_FIRST_ROUNDING = 0.02


class DirectMethod:
    """It keeps its last mesh and solution, so a second solve builds nothing and starts warm."""

    def __init__(
        self,
        kind: Discretisation,
        problem: ControlProblem,
        options: DirectOptions,
        parameters: Vector,
        start: Vector,
        deadline: Deadline,
    ) -> None:
        self.problem = problem
        self._rounds = Rounds(kind, problem, options)
        self._bench = self._rounds.bench
        self._begin(self._bench.first_plan(parameters, start), deadline)
        self._first.transcription.nlp.prepare("cold", deadline.seconds)
        self._last: Round | None = None
        self._failures: list[tuple[Round, Outcome]] = []

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> Finding:
        first = self._trace.plan
        givens = replace(first, parameters=parameters, start=self.problem.whole_start(start))
        if (
            self._last
            and _is_of_like_size(givens, self._last)
            and (finding := self._searched(self._last, givens, deadline))
        ):
            return finding
        is_same = np.array_equal(givens.start, first.start) and np.array_equal(parameters, first.parameters)
        if self._last or self._failures or not is_same:
            self._begin(givens, deadline)
        self._failures.clear()
        self._last = None
        if doomed := self._bench.doomed(self._trace):
            return doomed
        if finding := self._attempted(deadline, most=1 if self.problem.rounded else None):
            return self._improved(finding, deadline)
        return (
            self._by_rounding(self.problem.rounded, deadline)
            if self.problem.rounded
            else self._diagnosed(deadline)
        )

    def _begin(self, plan: Plan, deadline: Deadline) -> None:
        self._rounds.keeps_modes, self._least_promised = False, np.inf
        self._trace, *self._nudged = self._bench.survey(plan, deadline)
        self._first = self._rounds.first(self._trace)

    def _searched(self, first: Round, givens: Plan, deadline: Deadline) -> Finding | None:
        search = Search(self._rounds, givens, deadline, refines_intervals=first.warm is None)
        finding = search.run(first)
        if finding is None and search.failure:
            self._failures.append(search.failure)
        self._least_promised = min(self._least_promised, search.least_promised)
        self._last = search.kept or self._last
        return finding

    def _attempted(self, deadline: Deadline, most: int | None = None) -> Finding | None:
        for first in itertools.islice(self._first_rounds(deadline), most):
            if finding := self._searched(first, self._trace.plan, deadline):
                return finding
            failed, outcome = self._failures[-1]
            if names := runaways(failed.transcription, outcome, self._trace.plan.parameters):
                raise unbounded(names)
        return None

    def _first_rounds(self, deadline: Deadline) -> Iterator[Round]:
        """Each for when the one before has come to nothing."""
        rounds, bench = self._rounds, self._bench
        yield from self._after(_easier(self.problem), deadline)
        yield self._first
        for stretch in (1, 4):
            yield from self._after(_with_fixed_lengths(self.problem, stretch), deadline)
        still = bench.standing_still(self._trace.plan)
        bench.remeasure(still, afresh=True)
        yield rounds.first(still)
        if rounds.options.elements is None and 3 * len(self._first.base) <= rounds.kind.most_elements:
            yield self._from(self._nudged[-1] if self._nudged else self._trace, finer=3)

    def _after(self, related: ControlProblem | None, deadline: Deadline) -> Iterator[Round]:
        if related and (rough := self._rough(related, deadline)) and rough.verdict:
            yield self._from(rough.verdict.trace, is_near=True)

    def _from(self, trace: Trace, is_near: bool = False, finer: int = 1) -> Round:
        self._bench.remeasure(trace)
        return self._rounds.first(trace, is_near, finer)

    def _rough(self, problem: ControlProblem, deadline: Deadline) -> Finding | None:
        """A related problem, solved loosely."""
        return self._related(problem, _ROUGH, deadline)._attempted(deadline)

    def _related(self, problem: ControlProblem, tolerance: float, deadline: Deadline) -> "DirectMethod":
        plan, options = self._trace.plan, self._rounds.options.model_copy(update={"tolerance": tolerance})
        return DirectMethod(self._rounds.kind, problem, options, plan.parameters, plan.start, deadline)

    def _by_rounding(self, rounded: Callable[[float], ControlProblem], deadline: Deadline) -> Finding:
        """Newton's method cannot rest on a corner. So round them off, and sharpen them step by step."""
        plan, tolerance, share = self._trace.plan, self._rounds.options.tolerance, _FIRST_ROUNDING
        found = self._related(rounded(share), _ROUGH, deadline).solve(plan.parameters, plan.start, deadline)
        if found.verdict is None or found.status == "infeasible":
            return found
        remedy = "Write the corner with a further set point and constraints, or raise optimizer.tolerance."
        verdict, limit = self._bench.tried(found.verdict.trace.plan, deadline), found.predicted_cost
        while (share := share / 10) > tolerance / 100:
            method = self._related(rounded(share), max(share, tolerance), deadline)
            sharper = method._searched(method._from(verdict.trace, is_near=True), plan, deadline)
            if sharper is None or sharper.verdict is None:
                break
            found, earlier = sharper, verdict.cost
            verdict = self._bench.tried(sharper.verdict.trace.plan, deadline)
            # Each step leaves a tenth of the loss, which says what no rounding at all would give.
            limit = verdict.cost + (verdict.cost - earlier) / 9
            if verdict.error(limit) <= tolerance and verdict.violation(imposed_only=True) <= tolerance:
                break
        judged = self._bench.finding(verdict, limit, remedy)
        return replace(
            found, status=judged.status, message=judged.message, verdict=verdict, predicted_cost=limit
        )

    def _improved(self, found: Finding, deadline: Deadline) -> Finding:
        """Search again where a solver is known to stop short."""
        if found.verdict is None:
            return found
        if (
            self.problem.switches
            and self._least_promised < found.verdict.cost - _ROUGH * found.verdict.cost_size
        ):
            # A plan that rests on a switch's threshold loses, when simulated, what that mode promised.
            return self._better_of(found, self._trace, deadline, keeps_modes=True)
        if found.status == "optimal" and self._has_idled(found.verdict.trace.plan):
            # A solver that starts on a saddle or a maximum stays there.
            return self._better_of(found, self._nudged[0], deadline, keeps_modes=False)
        return found

    def _better_of(self, found: Finding, trace: Trace, deadline: Deadline, keeps_modes: bool) -> Finding:
        assert found.verdict is not None
        kept, sizes, self._rounds.keeps_modes = self._last, self._bench.sizes, keeps_modes
        again = self._searched(self._from(trace), self._trace.plan, deadline)
        bar = found.verdict.cost - self._rounds.options.tolerance * found.verdict.cost_size
        if (
            again
            and again.status == "optimal"
            and again.verdict
            and (again.verdict.cost < bar or found.status != "optimal")
        ):
            return again
        self._last, self._rounds.keeps_modes = kept, False
        self._bench.adopt(sizes)
        return found

    def _has_idled(self, plan: Plan) -> bool:
        """Whether a set point that is free to move has kept its start value throughout."""
        problem, sizes = self.problem, self._bench.sizes
        controls = [
            plan.coefficients[[stage not in control.held for stage in plan.stages], place]
            for control, place in zip(problem.controls, problem.coefficient_slices, strict=True)
        ]
        chosen = zip(
            [*problem.controls, *problem.invariants],
            [*controls, *plan.invariants[:, None]],
            [*sizes.controls, *sizes.invariants],
            strict=True,
        )
        return any(
            each.lower < each.upper and values.size and np.abs(values - each.start).max() < 1e-7 * size
            for each, values, size in chosen
        )

    def _diagnosed(self, deadline: Deadline) -> Finding:
        problem, bench, givens = self.problem, self._bench, self._trace.plan
        bench.adopt(self._first.transcription.sizes)
        eased = elastic(problem, bench.sizes, bench.verdict(self._trace))
        least = self._rough(eased, deadline) if len(eased.invariants) > len(problem.invariants) else None
        if least and least.verdict and least.multipliers is not None:
            plan, tolerance = least.verdict.trace.plan, self._rounds.options.tolerance
            verdict = bench.tried(
                replace(plan, invariants=plan.invariants[: len(problem.invariants)]), deadline
            )
            if breach(problem, plan) > tolerance and (
                names := culprits(verdict, least.multipliers, tolerance)
            ):
                message = describe_conflict(names, "No plan was found that meets")
                return Finding("infeasible", message, verdict, conflict=names, elements=least.elements)
            if finding := self._searched(self._from(verdict.trace, is_near=True), givens, deadline):
                return finding
        bench.simulate(givens, self._first.base, deadline)  # which says so if the states run away
        limits = [
            limit.name
            for limit in self._first.transcription.decisions.linear_limits
            if limit.control is not None
        ]
        if limits and not least and self._failures[0][1].status is Status.INFEASIBLE:
            names = [*dict.fromkeys(limits), *(f"{c.name}'s hold" for c in problem.controls if c.held)]
            return Finding(
                "infeasible", describe_conflict(names, "No plan was found that meets"), conflict=names
            )
        raise SolveError(
            f"The solver found no optimum ({self._failures[0][1].solver_says}). Give start values nearer the "
            "answer, a min and a max for each set point, and a min for each state under a log or a root."
        )


def _is_of_like_size(givens: Plan, last: Round) -> bool:
    """Whether the last round's scaling can serve for this start."""
    draft = last.transcription.draft
    now, then = (np.abs(plan.start / draft.sizes.states).max() for plan in (givens, draft.plan))
    return bool(1e-4 * then <= now <= 1e4)


def _easier(problem: ControlProblem) -> ControlProblem | None:
    """A problem whose optimum is a good start, where a solver would stray or stall without one.

    Free intervals make many local optima, and an integral of violations has no slope inside the limit.
    """
    if any(stage.interval_length for stage in problem.stages):
        return replace(problem, stages=[replace(stage, interval_length=None) for stage in problem.stages])
    points = with_points_for_integrals(problem)
    return None if points is problem else points


def _with_fixed_lengths(problem: ControlProblem, stretch: float) -> ControlProblem | None:
    """A solver that shortens the horizon before it has met the limits may find no way back."""
    if all(stage.length.is_fixed for stage in problem.stages):
        return None
    lengths = [min(stretch * stage.length.start, stage.length.upper) for stage in problem.stages]
    stages = [
        replace(stage, length=Span(length, length, length), interval_length=None)
        for stage, length in zip(problem.stages, lengths, strict=True)
    ]
    return replace(problem, stages=stages, length=Span(*[problem.cycles * sum(lengths)] * 3))
