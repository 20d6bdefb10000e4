"""The steps that the model calls for, once it is corrected by what is known of the plant's slopes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rto.errors import listed
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction
from rto.solve.setpoint_problem import SetpointProblem
from rto.steady.method import Observation, Proposal
from rto.steady.options import StepOptions
from rto.steady.probing.corrections import (
    MODIFIER_ADAPTATION,
    NOTABLE_VIOLATION,
    CorrectionScheme,
    Mismatch,
    misjudges_limits,
    modifier_adaptation,
    solve_corrected,
)
from rto.steady.probing.curvature import Curvature
from rto.steady.probing.gradient import MismatchGradient
from rto.steady.probing.memory import MethodMemory, Promise
from rto.steady.stepper import ModelStep, Stepper
from rto.steady.trust_region import TrustRegion
from rto.vectors import Vector


class CorrectedSteps:
    def __init__(self, variant: CorrectionScheme, stepper: Stepper, options: StepOptions) -> None:
        self._variant = variant
        self._steady = stepper.steady
        self._stepper = stepper
        self._options = options

    def best(
        self, memory: MethodMemory, base: Observation, now: Observation, deadline: Deadline
    ) -> ModelStep:
        steady, stepper, slopes, multipliers = self._steady, self._stepper, memory.slopes, memory.multipliers
        automatic = self._options.convexification is None
        mismatch = Mismatch.at(
            steady, base, memory.plant_slopes(steady, base), multipliers if automatic else None
        )

        def correct(variant: CorrectionScheme, multipliers: Vector) -> Correction:
            correction = variant.correct(mismatch, multipliers)
            return (
                memory.curvature.added_to(correction, steady, slopes) if automatic and slopes else correction
            )

        faithful = correct(MODIFIER_ADAPTATION, multipliers)
        request = stepper.request(base, now, faithful, memory.control)
        request, optimum = solve_corrected(
            stepper, request, partial(correct, self._variant), multipliers, deadline, memory.warm
        )
        if not self._variant.corrects_limits and misjudges_limits(stepper.problem, base, optimum, faithful):
            request = replace(request, correction=faithful)
            optimum = stepper.problem.solve(request, deadline)
        variance = None if slopes is None else slopes.variance
        return stepper.weigh(base, now, request, optimum, memory.control, variance, memory.at_rest, deadline)

    def retreat(self, memory: MethodMemory, now: Observation, deadline: Deadline) -> Proposal | None:
        """The shortest step back inside the limits, so that a round of probes is not spent outside them."""
        steady, stepper = self._steady, self._stepper
        violations = steady.violations(steady.economics(now.point, now.outputs)[1:])
        noise = 3 * steady.economics_std(now.point, now.outputs, now.std)[1:]
        broken = violations > noise + NOTABLE_VIOLATION * steady.scales.limits
        if not broken.any():
            return None
        correction = modifier_adaptation(
            Mismatch.at(steady, now, memory.plant_slopes(steady, now), None), np.zeros(0)
        )
        request = stepper.request(now, now, correction, memory.control)
        optimum = stepper.problem.solve(replace(request, cost_weight=0.0, curvature=1.0), deadline)
        target = now.room(steady.space).reachable(optimum.point.setpoints, now.point.setpoints)
        if not optimum.feasible or not steady.space.differ(target, now.point.setpoints):
            return None
        names = listed(steady.model.limit_names(broken))
        return Proposal(f"The shortest step back within {names}, before any probing.", target)


_DEVIATIONS = 2.0
_SERIOUS_VIOLATION = 0.05  # of a limit's scale


@dataclass(frozen=True)
class MoveReview:
    control: TrustRegion
    curvature: Curvature
    worse: bool


def review(
    problem: SetpointProblem,
    promise: Promise,
    base: Observation,
    reached: Observation,
    slopes: MismatchGradient,
    control: TrustRegion,
    curvature: Curvature,
) -> MoveReview:
    """Learn the curvature that the model lacks, and widen or narrow the trust region.

    The measure is the Lagrangian, since a move along a limit trades cost against margin.
    It is taken under the disturbances of the promise, so a price change is not blamed on the move.
    """
    steady = problem.steady
    space, scales = steady.space, steady.scales
    step = reached.point.setpoints - base.point.setpoints
    length = space.distance(reached.point.setpoints, base.point.setpoints)
    reached = reached.under(base.point.conditions, steady)
    start, end = (
        problem.predict(steady.settle(base.point.but(setpoints=at)), promise.correction)
        for at in (base.point.setpoints, reached.point.setpoints)
    )
    actual = steady.economics(reached.point, reached.outputs)
    weights = np.concatenate([[1.0], promise.multipliers]) / scales.cost
    by_outputs = weights @ steady.economics_by_outputs(reached.point, reached.outputs)
    value_variance = float(by_outputs**2 @ (base.std**2 + reached.std**2))
    surprise, promised = float(weights @ (actual - end)), float(weights @ (start - end))
    before, after = (np.max(steady.violations(e[1:]) / scales.limits, initial=0.0) for e in (start, actual))
    worse = bool(
        surprise > max(promised, 0.0) + _DEVIATIONS * np.sqrt(value_variance) and after >= before / 2
    )
    doubt = _DEVIATIONS * float(np.sqrt(value_variance + by_outputs**2 @ slopes.variance @ step**2))
    is_short = length <= 2 * slopes.size
    if slopes.stencil is not None:  # curvature also biased the slopes, which shows even in a short move
        exposure = slopes.stencil.exposure(base.point.setpoints, step) / np.outer(space.scale, space.scale)
        if np.linalg.norm(exposure) > 2 * slopes.size**2:
            curvature = curvature.after_exposure(exposure, surprise, doubt)
        worse = worse and (not is_short or slopes.is_near(steady, reached.point.setpoints))
    elif not is_short:  # or else the slopes' own error would pass for curvature
        curvature = curvature.after_move(step / space.scale, surprise, doubt)

    if is_short:
        return MoveReview(
            control.disbelieving(promise.gain) if worse else control.widened(length), curvature, worse
        )
    if worse:
        return MoveReview(control.narrowed(length, 2 * slopes.size), curvature, worse=True)
    if after > max(before, _SERIOUS_VIOLATION):
        return MoveReview(control.narrowed(length, 2 * slopes.size), curvature, worse=False)
    return MoveReview(control.widened(length), curvature, worse=False)
