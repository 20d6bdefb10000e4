"""A direct method: follow the last optimum if there is one, or else search afresh."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rto.dynamic.direct.infeasibility import diagnosed
from rto.dynamic.direct.multistart import ROUGH, Attempts
from rto.dynamic.direct.transcriber import Discretisation, MeshRound, Rounds
from rto.dynamic.options import DirectOptions
from rto.dynamic.plan import Plan
from rto.dynamic.sizes import TrajectorySizes
from rto.dynamic.solution import OcpSolution
from rto.dynamic.trace import Trace
from rto.model.control_problem import ControlProblem
from rto.solve.deadline import Deadline
from rto.vectors import Vector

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
        rounds = Rounds(kind, problem, options)
        self._attempts = Attempts(rounds, rounds.bench.first_plan(parameters, start), deadline)
        self._attempts.first.transcription.nlp.prepare("cold", deadline.seconds)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        attempts, before = self._attempts, self._attempts.givens
        givens = replace(before, parameters=parameters, start=self.problem.whole_start(start))
        if (
            attempts.kept
            and _is_of_like_size(givens, attempts.kept)
            and (finding := attempts.search(attempts.kept, deadline, givens))
        ):
            return finding
        is_same = np.array_equal(givens.start, before.start) and np.array_equal(parameters, before.parameters)
        if attempts.kept or attempts.failures or not is_same:
            self._attempts = Attempts(attempts.rounds, givens, deadline)
        return _afresh(self._attempts, deadline)


def _afresh(attempts: Attempts, deadline: Deadline) -> OcpSolution:
    rounded = attempts.problem.rounded
    if doomed := attempts.bench.doomed(attempts.trace):
        return doomed
    if finding := attempts.in_turn(deadline, most=1 if rounded else None):
        return _improved(attempts, finding, deadline)
    return _by_rounding(attempts, rounded, deadline) if rounded else diagnosed(attempts, deadline)


def _by_rounding(
    attempts: Attempts, rounded: Callable[[float], ControlProblem], deadline: Deadline
) -> OcpSolution:
    """Newton's method cannot rest on a corner. So round them off, and sharpen them step by step."""
    bench, tolerance, share = attempts.bench, attempts.rounds.options.tolerance, _FIRST_ROUNDING
    found = _afresh(attempts.of_related(rounded(share), ROUGH, deadline), deadline)
    if found.verdict is None or found.status == "infeasible":
        return found
    remedy = "Write the corner with a further set point and constraints, or raise optimizer.tolerance."
    verdict, unrounded = bench.tried(found.verdict.trace.plan, deadline), found.predicted_cost
    while (share := share / 10) > tolerance / 100:
        related = attempts.of_related(rounded(share), max(share, tolerance), deadline)
        sharper = related.search(related.round_from(verdict.trace, is_near=True), deadline)
        if sharper is None or sharper.verdict is None:
            break
        found, earlier = sharper, verdict.cost
        verdict = bench.tried(sharper.verdict.trace.plan, deadline)
        # Each step leaves a tenth of the loss, which says what no rounding at all would give.
        unrounded = verdict.cost + (verdict.cost - earlier) / 9
        if verdict.error(unrounded) <= tolerance and verdict.violation <= tolerance:
            break
    judged = bench.finding(verdict, unrounded, remedy)
    return replace(
        found, status=judged.status, message=judged.message, verdict=verdict, predicted_cost=unrounded
    )


def _improved(attempts: Attempts, found: OcpSolution, deadline: Deadline) -> OcpSolution:
    """Search again where a solver is known to stop short."""
    problem, verdict = attempts.problem, found.verdict
    if verdict is None:
        return found
    if problem.switches and attempts.least_promised < verdict.cost - ROUGH * verdict.cost_size:
        # A plan that rests on a switch's threshold loses, when simulated, what that mode promised.
        return _better_of(attempts, found, attempts.trace, deadline, keeps_modes=True)
    if found.status == "optimal" and _has_idled(problem, verdict.trace.plan, attempts.bench.sizes):
        # A solver that starts on a saddle or a maximum stays there.
        return _better_of(attempts, found, attempts.nudged[0], deadline, keeps_modes=False)
    return found


def _better_of(
    attempts: Attempts, found: OcpSolution, trace: Trace, deadline: Deadline, keeps_modes: bool
) -> OcpSolution:
    """What was found, or what a search from that trace finds."""
    assert found.verdict is not None
    rounds, kept, sizes = attempts.rounds, attempts.kept, attempts.bench.sizes
    rounds.keeps_modes = keeps_modes
    again = attempts.search(attempts.round_from(trace), deadline)
    bar = found.verdict.cost - rounds.options.tolerance * found.verdict.cost_size
    if (
        again
        and again.status == "optimal"
        and again.verdict
        and (again.verdict.cost < bar or found.status != "optimal")
    ):
        return again
    attempts.kept, rounds.keeps_modes = kept, False
    attempts.bench.adopt(sizes)
    return found


def _has_idled(problem: ControlProblem, plan: Plan, sizes: TrajectorySizes) -> bool:
    """Whether a set point that is free to move has kept its start value throughout."""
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


def _is_of_like_size(givens: Plan, last: MeshRound) -> bool:
    """Whether the last round's scaling can serve for this start."""
    draft = last.transcription.draft
    now, then = (np.abs(plan.start / draft.sizes.states).max() for plan in (givens, draft.plan))
    return bool(1e-4 * then <= now <= 1e4)
