"""From an optimum of the corrected model to a move, if one is worth making."""

from dataclasses import dataclass, replace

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
from rto.steady.worth import LIMIT_TOLERANCE, Standard, Worth, worth_of


@dataclass(frozen=True)
class Step:
    request: Request
    optimum: Optimum
    target: Vector
    control: StepControl  # as it will be if the step is taken
    gain: float  # the predicted fall of the cost
    worthwhile: bool
    worth: Worth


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
            curvature=options.convexification or 0.0,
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
        deadline: Deadline,
    ) -> Step:
        """Relax the step, and keep only the part of it that is more than noise."""
        steady, options, origin = self.steady, self._options, base.point.setpoints
        heading = optimum.point.setpoints - origin
        control = control.relaxed(heading / steady.space.scale)
        target, gain = optimum.point.setpoints, options.gain or control.gain
        if gain < 1:
            target = np.clip(origin + gain * heading, request.lower, request.upper)
        path = [self._predict(request, setpoints) for setpoints in (origin, (origin + target) / 2, target)]
        standard = Standard(
            options.tolerance, max(options.min_gain, control.futile_gain), slope_variance, at_rest
        )
        worth = worth_of(steady, base, optimum, target - origin, path, standard)
        if worth.hidden_by_noise and worth.meets_limits and slope_variance is not None:
            target = self._straight_to_the_limits(request, optimum, deadline)
            path[-1], control = self._predict(request, target), control.rested()
        worthwhile = (worth.descends or worth.meets_limits) and bool(steady.space.differ(target, origin))
        return Step(request, optimum, target, control, float(path[0][0] - path[-1][0]), worthwhile, worth)

    def move(self, step: Step, source: str, preface: str = "") -> Proposal:
        """`source` names the model that the step came from."""
        multipliers = self.problem.named_multipliers(step.request, step.optimum)
        change = f"{'a gain' if step.gain >= 0 else 'a loss'} of {abs(step.gain):.4g}"
        broken = listed(step.worth.broken)
        if not step.optimum.feasible:
            reason = f"No step within reach meets every limit; this one comes nearest to {broken}."
        elif broken:
            reason = f"To get back within {broken}; {source} predicts {change}."
        else:
            reason = f"{source.capitalize()} predicts {change}."
        if stops := [
            *(name for name, multiplier in multipliers.items() if multiplier),
            *self._shortened(step),
        ]:
            reason += f" Held back by {listed(stops)}."
        return Proposal(preface + reason, step.target, predicted_gain=step.gain, multipliers=multipliers)

    def hold(self, step: Step, source: str, deadline: Deadline) -> Proposal:
        if step.worth.broken and not step.optimum.feasible:
            conflict = self.problem.conflict(step.request, step.optimum, deadline) or step.worth.broken
            reason = f"{describe_conflict(conflict)} The plant is held at the least violation."
            return Proposal(reason, status="infeasible")
        multipliers = self.problem.named_multipliers(step.request, step.optimum)
        reason = f"{source.capitalize()} sees no move that is worth making."
        if step.worth.hidden_by_noise:
            reason = "Any further gain is lost in the noise. A longer schedule.window would look closer."
        return Proposal(reason, status="converged", multipliers=multipliers)

    def _predict(self, request: Request, setpoints: Vector) -> Vector:
        steady = self.steady
        economics = self.problem.predict(
            steady.settle(request.point.but(setpoints=setpoints)), request.correction
        )
        step = (setpoints - request.point.setpoints) / steady.space.scale
        economics[0] += request.curvature / 2 * (step @ step) * steady.scales.cost
        return economics

    def _straight_to_the_limits(self, request: Request, optimum: Optimum, deadline: Deadline) -> Vector:
        """The shortest step onto the limits that bind at the optimum. A set point on its bound stays."""
        origin, resting = request.point.setpoints, optimum.point.setpoints == request.point.setpoints
        shortest = replace(
            request,
            lower=np.where(resting, origin, request.lower),
            upper=np.where(resting, origin, request.upper),
            cost_weight=0.0,
            curvature=1.0,
            binding=tuple(np.flatnonzero(optimum.multipliers)),
        )
        return self.problem.solve(shortest, deadline).point.setpoints

    def _shortened(self, step: Step) -> list[str]:
        space, request = self.steady.space, step.request
        pushes = step.optimum.bound_multipliers
        boxed = ((pushes > 0) & (request.upper < space.upper)) | (
            (pushes < 0) & (request.lower > space.lower)
        )
        return [f"the step size of {space.names[index]}" for index in np.flatnonzero(boxed)]
