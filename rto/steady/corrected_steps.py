"""The steps that the model calls for, once it is corrected by what is known of the plant's slopes."""

from dataclasses import replace
from functools import partial

import numpy as np

from rto.errors import listed
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction
from rto.steady.corrections import (
    MODIFIER_ADAPTATION,
    NOTABLE_VIOLATION,
    CorrectionScheme,
    Mismatch,
    misjudges_limits,
    modifier_adaptation,
    solve_corrected,
)
from rto.steady.memory import MethodMemory
from rto.steady.method import Observation, Proposal
from rto.steady.options import StepOptions
from rto.steady.stepper import ModelStep, Stepper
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
