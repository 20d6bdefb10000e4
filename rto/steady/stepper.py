"""From an optimum of the corrected model to a move, if one is worth making."""

from dataclasses import dataclass

import numpy as np

from rto.errors import listed
from rto.model.vectors import Matrix, Vector
from rto.solve.deadline import Deadline
from rto.solve.diagnosis import describe_conflict
from rto.solve.formulation import Correction, Request
from rto.solve.setpoint_problem import Optimum, SetpointProblem
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation, Proposal
from rto.steady.options import StepOptions
from rto.steady.step_control import StepControl

LIMIT_TOLERANCE = 1e-7  # of a limit's scale
_DEVIATIONS = 2.0


@dataclass(frozen=True)
class Step:
    request: Request
    optimum: Optimum
    target: Vector
    control: StepControl  # as it will be if the step is taken
    gain: float  # the predicted fall of the cost
    worthwhile: bool
    broken: list[str]  # the limits that are violated before the step


class Stepper:
    def __init__(self, steady: SteadyModel, options: StepOptions) -> None:
        self.steady = steady
        self.problem = SetpointProblem(steady)
        self._options = options

    def request(
        self, base: Observation, present: Vector, correction: Correction, control: StepControl
    ) -> Request:
        """The problem of a step from `base`, for a plant that now stands at `present`.

        The move limits are part of it, because clipping its answer could break a constraint.
        """
        space, options, origin = self.steady.space, self._options, base.point.setpoints
        reach = control.radius * space.scale
        limits_std = self.steady.economics_std(base.point, base.outputs, base.std)[1:]
        return Request(
            base.point,
            lower=space.clip(np.maximum(origin - reach, present - space.max_move)),
            upper=space.clip(np.minimum(origin + reach, present + space.max_move)),
            correction=correction,
            curvature=control.curvature if options.convexification is None else options.convexification,
            backoff=options.backoff * limits_std + LIMIT_TOLERANCE * self.steady.scales.limits,
        )

    def weigh(
        self,
        base: Observation,
        request: Request,
        optimum: Optimum,
        control: StepControl,
        slope_variance: Matrix | None,
        at_rest: bool,
    ) -> Step:
        """Relax the step, and ask whether it promises more than noise could.

        A step has two parts: the fall of the Lagrangian, which is as doubtful as the slopes,
        and the approach to the limits, which is as doubtful as their measured values.
        Leaving a converged point takes more evidence, so that noise does not cause hunting.
        """
        steady, options, origin = self.steady, self._options, base.point.setpoints
        heading = optimum.point.setpoints - origin
        control = control.relaxed(heading / steady.space.scale)
        gain = options.gain or control.gain
        target = (
            np.clip(origin + gain * heading, request.lower, request.upper)
            if gain < 1
            else optimum.point.setpoints
        )
        before = self.problem.predict(base.point, request.correction)
        after = self.problem.predict(steady.settle(optimum.point.but(setpoints=target)), request.correction)
        after[0] += self._convexifier(request, target) - self._convexifier(request, origin)

        strictness = 3.0 if at_rest else 1.0
        noise = strictness * _DEVIATIONS * steady.economics_std(base.point, base.outputs, base.std)
        size = np.clip(abs(before[0]), 1e-3 * steady.scales.cost, steady.scales.cost)
        least_gain = max(strictness**2 * options.tolerance * size, options.min_gain, control.futile_gain)
        weights = np.concatenate([[1.0], optimum.multipliers])
        by_outputs = weights @ steady.economics_by_outputs(base.point, base.outputs)
        if slope_variance is None:
            doubt = noise[0] / 4
        else:
            doubt = strictness * np.sqrt(by_outputs**2 @ slope_variance @ (target - origin) ** 2)
        descends = weights @ (before - after) > max(least_gain, doubt)
        shifts = np.abs(after - before)[1:]
        approaches = (shifts > noise[1:]) & (np.abs(optimum.multipliers) * shifts > least_gain)

        slack = noise[1:] / _DEVIATIONS + LIMIT_TOLERANCE * steady.scales.limits
        violations = [np.maximum(steady.violations(economics[1:]), 0) for economics in (before, after)]
        broken = violations[0] > slack
        if optimum.feasible:
            worthwhile = bool(descends or approaches.any() or broken.any())
        else:
            mended, least = (
                (amounts / steady.scales.limits).sum()
                for amounts in (violations[0] - violations[1], slack * broken)
            )
            worthwhile = bool(broken.any() and mended > least)
        worthwhile &= bool(steady.space.differ(target, origin))
        names = list(
            dict.fromkeys(
                limit.name for limit, is_broken in zip(steady.model.limits, broken, strict=True) if is_broken
            )
        )
        return Step(request, optimum, target, control, float(before[0] - after[0]), worthwhile, names)

    def move(self, step: Step, source: str, preface: str = "") -> Proposal:
        """`source` names the model that the step came from."""
        multipliers = self.problem.named_multipliers(step.request, step.optimum)
        change = f"{'a gain' if step.gain >= 0 else 'a loss'} of {abs(step.gain):.4g}"
        if not step.optimum.feasible:
            reason = (
                f"No step within reach meets every limit; this one comes nearest to {listed(step.broken)}."
            )
        elif step.broken:
            reason = f"To get back within {listed(step.broken)}; {source} predicts {change}."
        else:
            reason = f"{source.capitalize()} predicts {change}."
        if stops := [
            *(name for name, multiplier in multipliers.items() if multiplier),
            *self._shortened(step),
        ]:
            reason += f" Held back by {listed(stops)}."
        return Proposal(preface + reason, step.target, predicted_gain=step.gain, multipliers=multipliers)

    def hold(self, step: Step, source: str, deadline: Deadline) -> Proposal:
        if step.broken and not step.optimum.feasible:
            conflict = self.problem.conflict(step.request, step.optimum, deadline) or step.broken
            reason = f"{describe_conflict(conflict)} The plant is held at the least violation."
            return Proposal(reason, status="infeasible")
        multipliers = self.problem.named_multipliers(step.request, step.optimum)
        return Proposal(
            f"{source.capitalize()} sees no move that is worth making.",
            status="converged",
            multipliers=multipliers,
        )

    def _shortened(self, step: Step) -> list[str]:
        space, request = self.steady.space, step.request
        pushes = step.optimum.bound_multipliers
        boxed = ((pushes > 0) & (request.upper < space.upper)) | (
            (pushes < 0) & (request.lower > space.lower)
        )
        return [f"the step size of {space.names[index]}" for index in np.flatnonzero(boxed)]

    def _convexifier(self, request: Request, setpoints: Vector) -> float:
        offset = (setpoints - request.centre) / self.steady.space.scale
        return request.curvature / 2 * float(offset @ offset) * self.steady.scales.cost
