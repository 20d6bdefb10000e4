"""A direct method: follow the last optimum if there is one, or else solve from a cold start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rto.dynamic.direct.infeasibility import diagnose
from rto.dynamic.direct.multistart import ROUGH, Multistart
from rto.dynamic.direct.refinement import Transcriber
from rto.dynamic.direct.transcription import Transcription
from rto.dynamic.limits import held_values
from rto.dynamic.plan import Plan
from rto.dynamic.scaling import OcpScaling
from rto.dynamic.solution import OcpSolution
from rto.model.control_problem import ControlProblem
from rto.solve.deadline import Deadline
from rto.vectors import Vector

_FIRST_SMOOTHING = 0.02  # of the range of a corner's argument


class DirectMethod:
    """It keeps its last mesh and solution, so a second solve builds nothing and starts warm."""

    def __init__(
        self, transcriber: Transcriber, parameters: Vector, start: Vector, deadline: Deadline
    ) -> None:
        self.problem = transcriber.problem
        self._multistart = Multistart(transcriber, parameters, start, deadline)
        self._multistart.first.solver.prepare("cold", deadline.seconds)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        multistart, before = self._multistart, self._multistart.given
        given = replace(before, parameters=parameters, start=self.problem.whole_start(start))
        multistart.deadline = deadline
        if multistart.solved:
            nlp, warm = multistart.solved
            if _scaling_fits(nlp, given) and (solution := multistart.refine(nlp, warm, given)):
                return solution
        is_same = np.array_equal(given.start, before.start) and np.array_equal(parameters, before.parameters)
        if multistart.solved or multistart.failures or not is_same:
            self._multistart = Multistart(multistart.transcriber, parameters, start, deadline)
        return _solve_cold(self._multistart)


def _solve_cold(multistart: Multistart) -> OcpSolution:
    rounded = multistart.problem.rounded
    if infeasible := multistart.verifier.infeasible_start(multistart.trace):
        return infeasible
    if solution := multistart.run(max_guesses=1 if rounded else None):
        return _restart_if_stuck(multistart, solution)
    return _by_smoothing(multistart, rounded) if rounded else diagnose(multistart)


def _by_smoothing(multistart: Multistart, rounded: Callable[[float], ControlProblem]) -> OcpSolution:
    """Newton's method cannot converge to a corner. So round the corners, and sharpen them by continuation."""
    verifier, deadline = multistart.verifier, multistart.deadline
    tolerance, width = verifier.tolerance, _FIRST_SMOOTHING
    solution = _solve_cold(multistart.for_variant(rounded(width), ROUGH))
    if solution.verification is None or solution.status == "infeasible":
        return solution
    verified, predicted = verifier.verify(solution.verification.trace.plan, deadline), solution.predicted_cost
    while (width := width / 10) > tolerance / 100:
        variant = multistart.for_variant(rounded(width), max(width, tolerance))
        sharper = variant.refine(variant.nlp_from(verified.trace, is_near=True))
        if sharper is None or sharper.verification is None:
            break
        solution, earlier = sharper, verified.cost
        verified = verifier.verify(sharper.verification.trace.plan, deadline)
        # Each step leaves a tenth of the loss, so Richardson extrapolation gives the cost without rounding.
        predicted = verified.cost + (verified.cost - earlier) / 9
        if verified.error(predicted) <= tolerance and verified.violation <= tolerance:
            break
    remedy = "Write the corner with a further set point and constraints, or raise optimizer.tolerance."
    final = verifier.solution(verified, predicted, remedy)
    return replace(
        solution, status=final.status, message=final.message, verification=verified, predicted_cost=predicted
    )


def _restart_if_stuck(multistart: Multistart, solution: OcpSolution) -> OcpSolution:
    """Solve again where a solver is known to stop short, and keep the better plan."""
    problem, verifier, verified = multistart.problem, multistart.verifier, solution.verification
    if verified is None:
        return solution
    if problem.switches and multistart.lowest_predicted < verified.cost - ROUGH * verified.cost_size:
        # A plan that rests on a switch's threshold loses, when simulated, the gain of that mode.
        guess, keeps_modes = multistart.trace, True
    elif solution.status == "optimal" and _has_unmoved_setpoint(problem, verified.trace.plan, verifier.sizes):
        # A solver that starts on a saddle or a maximum stays there.
        guess, keeps_modes = multistart.perturbed[0], False
    else:
        return solution
    solved, sizes = multistart.solved, verifier.sizes
    multistart.transcriber.keeps_modes = keeps_modes
    again = multistart.refine(multistart.nlp_from(guess))
    if again and again.status == "optimal" and again.verification:
        is_better = again.verification.cost < verified.cost - verifier.tolerance * verified.cost_size
        if is_better or solution.status != "optimal":
            return again
    multistart.solved, multistart.transcriber.keeps_modes = solved, False
    verifier.set_sizes(sizes)
    return solution


def _has_unmoved_setpoint(problem: ControlProblem, plan: Plan, sizes: OcpScaling) -> bool:
    """Whether a set point that is free to move has kept its start value throughout."""
    setpoints = [*problem.controls, *problem.invariants]
    chosen = [
        plan.coefficients[np.isnan(held_values(control, plan)), place]
        for control, place in zip(problem.controls, problem.coefficient_slices, strict=True)
    ]
    chosen += list(plan.invariants[:, None])
    return any(
        each.lower < each.upper and values.size and np.abs(values - each.start).max() < 1e-7 * size
        for each, values, size in zip(setpoints, chosen, [*sizes.controls, *sizes.invariants], strict=True)
    )


def _scaling_fits(nlp: Transcription, given: Plan) -> bool:
    """Whether the NLP's scaling can serve for this initial state."""
    now, then = (np.abs(plan.start / nlp.sizes.states).max() for plan in (given, nlp.guess.plan))
    return bool(1e-4 * then <= now <= 1e4)
