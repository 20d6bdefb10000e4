"""The steps that the corrected model calls for, and what each one's outcome says about that model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rto.errors import listed
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction, SolveRequest
from rto.solve.setpoint_problem import Optimum
from rto.steady.method import Observation, Proposal
from rto.steady.options import StepOptions
from rto.steady.probing.corrections import MODIFIER_ADAPTATION, CorrectionScheme, Mismatch
from rto.steady.probing.memory import MovePrediction, ProbingState
from rto.steady.probing.secants import Secant
from rto.steady.stepper import NOTABLE_VIOLATION, ModelStep, Stepper
from rto.steady.trust_region import TrustRegion
from rto.vectors import Vector

_MAX_MULTIPLIER_ITERATIONS = 30
_NOISE_STDS = 2.0
_SERIOUS_VIOLATION = 0.05  # of a limit's scale

_ByMultipliers = Callable[[Vector], Correction]


class CorrectedSteps:
    def __init__(self, scheme: CorrectionScheme, stepper: Stepper, options: StepOptions) -> None:
        self._scheme, self._stepper, self._steady = scheme, stepper, stepper.steady
        self._adapts_curvature = options.convexification is None

    def best(
        self, memory: ProbingState, base: Observation, now: Observation, deadline: Deadline
    ) -> ModelStep:
        steady, stepper, gradient = self._steady, self._stepper, memory.gradient
        jacobian = memory.plant_jacobian(steady, base)
        mismatch = Mismatch(steady, base, jacobian, memory.multipliers if self._adapts_curvature else None)

        def correct(scheme: CorrectionScheme, multipliers: Vector) -> Correction:
            correction = scheme.correct(mismatch, multipliers)
            if self._adapts_curvature and gradient:
                return memory.curvature.added_to(correction, steady, gradient)
            return correction

        first_order = correct(MODIFIER_ADAPTATION, memory.multipliers)
        request = stepper.request(base, now, first_order, memory.region)
        request, optimum = self._solve(memory, request, partial(correct, self._scheme), deadline)
        if not self._scheme.corrects_limits and self._misjudges_limits(base, optimum, first_order):
            request = replace(request, correction=first_order)
            optimum = stepper.problem.solve(request, deadline)
        variance = None if gradient is None else gradient.variance
        return stepper.assess(base, now, request, optimum, memory.region, variance, memory.at_rest, deadline)

    def retreat(self, memory: ProbingState, now: Observation, deadline: Deadline) -> Proposal | None:
        """The shortest step back inside the limits, so that a round of probes is not spent outside them."""
        steady, stepper = self._steady, self._stepper
        violations = steady.violations(steady.economics(now.point, now.outputs)[1:])
        noise = 3 * steady.economics_std(now.point, now.outputs, now.std)[1:]
        broken = violations > noise + NOTABLE_VIOLATION * steady.scales.limits
        if not broken.any():
            return None
        mismatch = Mismatch(steady, now, memory.plant_jacobian(steady, now), None)
        request = stepper.request(now, now, MODIFIER_ADAPTATION.correct(mismatch, np.zeros(0)), memory.region)
        optimum = stepper.problem.solve(replace(request, cost_weight=0.0, curvature=1.0), deadline)
        target = now.room(steady.space).quantised(optimum.point.setpoints, now.point.setpoints)
        if not optimum.feasible or not steady.space.differ(target, now.point.setpoints):
            return None
        names = listed(steady.model.limit_names(broken))
        return Proposal(f"The shortest step back within {names}, before any probing.", target)

    def review(self, memory: ProbingState, prediction: MovePrediction, move: Secant) -> bool:
        """Update the curvature and the trust region by a move's outcome. Says whether the move did harm.

        The merit function is the Lagrangian, since a move along a limit trades cost against margin.
        It is taken under the disturbances of the prediction, so a price change is not blamed on the move.
        """
        steady, space, gradient = self._steady, self._steady.space, memory.gradient
        assert gradient is not None
        base, step, reached = move.start, move.step, move.end.under(move.start.point.conditions, steady)
        origin, target = base.point.setpoints, reached.point.setpoints
        start = self._stepper.problem.predict_at(base.point, origin, prediction.correction)
        end = self._stepper.problem.predict_at(base.point, target, prediction.correction)
        actual = steady.economics(reached.point, reached.outputs)
        weights = np.append(1.0, prediction.multipliers) / steady.scales.cost
        by_outputs = weights @ steady.economics_by_outputs(reached.point, reached.outputs)
        variance = float(by_outputs**2 @ (base.std**2 + reached.std**2))
        error, predicted = float(weights @ (actual - end)), float(weights @ (start - end))
        before, after = self._worst_violation(start), self._worst_violation(actual)
        is_worse = bool(error > max(predicted, 0.0) + _NOISE_STDS * np.sqrt(variance) and after >= before / 2)

        noise = _NOISE_STDS * float(np.sqrt(variance + by_outputs**2 @ gradient.variance @ step**2))
        length = space.distance(target, origin)
        is_short = length <= 2 * gradient.size
        if gradient.stencil is not None:  # curvature biased the gradient too, which even a short move shows
            by_entry = gradient.stencil.error_by_hessian(origin, step) / np.outer(space.scale, space.scale)
            if np.linalg.norm(by_entry) > 2 * gradient.size**2:
                memory.curvature = memory.curvature.least_change(by_entry, error, noise)
            is_worse = is_worse and (not is_short or gradient.is_near(steady, target))
        elif not is_short:  # or else the gradient's own error would pass for curvature
            memory.curvature = memory.curvature.after_move(step / space.scale, error, noise)

        if is_short and is_worse:
            memory.region = memory.region.ignoring(prediction.gain)
        elif not is_short and (is_worse or after > max(before, _SERIOUS_VIOLATION)):
            memory.region = memory.region.narrowed(length, 2 * gradient.size)
        else:
            memory.region = memory.region.widened(length)
        return is_worse

    def _solve(
        self, memory: ProbingState, request: SolveRequest, correct: _ByMultipliers, deadline: Deadline
    ) -> tuple[SolveRequest, Optimum]:
        """Until the multipliers that go into the correction are those that come out (Hendawy 6.18, 6.20).

        The thesis spends a plant iteration on each update. Here they run on the model, at no cost in moves.
        A correction that ignores the multipliers is solved once.
        """
        multipliers, warm, aitken = memory.multipliers, memory.warm, TrustRegion()
        for _ in range(_MAX_MULTIPLIER_ITERATIONS):
            request = replace(request, correction=correct(multipliers))
            optimum = self._stepper.search(request, deadline, warm)
            used, implied = request.correction.cost_gradient, correct(optimum.multipliers).cost_gradient
            if used is None or implied is None or not optimum.feasible:
                break
            gap = (implied - used) * self._steady.space.scale / self._steady.scales.cost
            if np.abs(gap).max() < 1e-6:
                break
            aitken = aitken.relaxed(gap)
            multipliers = multipliers + aitken.relaxation * (optimum.multipliers - multipliers)
            warm = optimum.iterate
        return request, optimum

    def _misjudges_limits(self, base: Observation, optimum: Optimum, first_order: Correction) -> bool:
        """Whether the plant's measured gradients contradict an ISOPE step on the limits.

        ISOPE steers by the model's constraint gradients. Where those are far off it would
        walk the plant out of its limits, or call a feasible plant infeasible.
        """
        predict = self._stepper.problem.predict
        before, after = (self._worst_violation(predict(at.point, first_order)) for at in (base, optimum))
        return not optimum.feasible or after > (before if before > 0 else NOTABLE_VIOLATION)

    def _worst_violation(self, economics: Vector) -> float:
        return float(np.max(self._steady.violations(economics[1:]) / self._steady.scales.limits, initial=0.0))
