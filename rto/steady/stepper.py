"""From an optimum of the corrected model to a move, if one is worth making."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rto.errors import listed
from rto.estimation.thresholds import chi_square_limit
from rto.model.scaling import SetpointSpace
from rto.solve.deadline import Deadline
from rto.solve.diagnosis import describe_conflict
from rto.solve.formulation import Correction, SolveRequest
from rto.solve.setpoint_problem import Optimum, Search, SetpointProblem
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation, Proposal
from rto.steady.options import StepOptions
from rto.steady.trust_region import TrustRegion
from rto.vectors import Matrix, Vector

LIMIT_TOLERANCE = 1e-7  # of a limit's scale


@dataclass(frozen=True)
class Standard:
    """The evidence that a move needs."""

    tolerance: float  # the least gain, as a share of the cost
    least_gain: float  # the same, in the cost's units
    slope_variance: Matrix | None  # None for a method that measures no slopes
    fit_doubt: float  # for such a method: the fall's standard deviation, from the parameters' covariance
    at_rest: bool  # leaving a converged point takes more, so that noise does not cause hunting


@dataclass(frozen=True)
class Worth:
    """A step has two parts: a descent along the limits, and an approach to them from either side.

    The first is the fall of the Lagrangian, and is as doubtful as the slopes.
    The second is as doubtful as the limits' measured values.
    """

    descends: bool
    meets_limits: bool
    hidden_by_noise: bool  # it promises a descent that might be noise
    worth_a_closer_look: bool  # and that descent would be plain to see, if it were real
    broken: list[str]  # the limits that are violated before the step


def worth_of(
    steady: SteadyModel,
    base: Observation,
    optimum: Optimum,
    step: Vector,
    path: list[Vector],
    standard: Standard,
) -> Worth:
    """`path` holds the predicted economics at the start, the middle and the end of the step."""
    before, _, after = path
    scales, strictness = steady.scales, 3.0 if standard.at_rest else 1.0
    std = steady.economics_std(base.point, base.outputs, base.std)
    size = steady.cost_size(before[0])
    least_gain = max(strictness**2 * standard.tolerance * size, standard.least_gain)

    # An equality has no back-off to stand between it and the noise.
    slack = (strictness + 1.5 * steady.is_equality) * std[1:] + LIMIT_TOLERANCE * scales.limits
    violated, left = (np.maximum(steady.violations(economics[1:]), 0) for economics in (before, after))
    broken = violated > slack
    names = steady.model.limit_names(broken)
    if not optimum.feasible:
        return Worth(False, mends(steady, violated, left, slack), False, False, names)
    shifts = np.abs(after - before)[1:]
    approaches = (shifts > 2 * strictness * std[1:]) & (np.abs(optimum.multipliers) * shifts > least_gain)

    weights = np.append(1.0, optimum.multipliers)
    start, middle, end = (float(weights @ economics) for economics in path)
    by_outputs = weights @ steady.economics_by_outputs(base.point, base.outputs)
    # The step follows the noise in every free direction, so this is Hotelling's test with that many.
    free = max(int(np.count_nonzero(step) - np.count_nonzero(optimum.multipliers)), 1)
    fall = max(3 * start - 4 * middle + end, start - end)
    chance = strictness * np.sqrt(chi_square_limit(free))
    if standard.slope_variance is None:
        is_real = start - end > strictness * std[0] / 2 and fall > chance * standard.fit_doubt
    else:
        is_real = fall > chance * np.sqrt(by_outputs**2 @ standard.slope_variance @ step**2)
    promises = start - end > least_gain
    hidden = bool(promises and not is_real)
    return Worth(
        descends=bool(promises and is_real),
        meets_limits=bool(approaches.any() or broken.any()),
        hidden_by_noise=hidden,
        worth_a_closer_look=hidden and bool(start - end > 3 * np.linalg.norm(by_outputs * base.std)),
        broken=names,
    )


def mends(steady: SteadyModel, violated: Vector, left: Vector, slack: Vector) -> bool:
    """Whether the step lessens the violations of some priority by more than noise.

    The solve has already seen to it that no higher priority pays for that.
    """
    broken = violated > slack
    gains = (violated - left - slack * broken) / steady.scales.limits
    levels = (steady.priorities == priority for priority in steady.priority_order)
    return any(broken[level].any() and gains[level].sum() > 0 for level in levels)


_NUDGE = 0.01  # of a deviation: small enough to stay where the model is defined


@dataclass(frozen=True)
class ModelStep:
    request: SolveRequest
    optimum: Optimum
    target: Vector
    control: TrustRegion  # as it will be if the step is taken
    gain: float  # the predicted fall of the cost
    worthwhile: bool
    worth: Worth
    room: SetpointSpace


class Stepper:
    """`search` finds the best set points. Steps that only serve the limits are left to the whole model."""

    def __init__(
        self, steady: SteadyModel, options: StepOptions, search: Search = SetpointProblem.solve
    ) -> None:
        self.steady = steady
        self.problem = SetpointProblem(steady)
        self.search = partial(search, self.problem)
        self._options = options

    def request(
        self, base: Observation, now: Observation, correction: Correction, control: TrustRegion
    ) -> SolveRequest:
        """The problem of a step from `base`, for a plant that has since come to `now`.

        The move limits are part of it, because clipping its answer could break a constraint.
        """
        space, options = now.room(self.steady.space), self._options
        origin, present = base.point.setpoints, now.point.setpoints
        # A trust region narrower than the least move would allow none.
        reach = np.maximum(control.radius * space.scale, space.min_move)
        limits_std = self.steady.economics_std(base.point, base.outputs, base.std)[1:]
        backoff = options.backoff * limits_std + LIMIT_TOLERANCE * self.steady.scales.limits
        if space.min_move.any():
            backoff += self._room_for_rounding(base, space, correction)
        return SolveRequest(
            base.point,
            lower=space.clip(np.maximum(origin - reach, present - space.max_move)),
            upper=space.clip(np.minimum(origin + reach, present + space.max_move)),
            correction=correction,
            curvature=options.convexification or 0.0,
            backoff=backoff,
        )

    def weigh(
        self,
        base: Observation,
        now: Observation,
        request: SolveRequest,
        optimum: Optimum,
        control: TrustRegion,
        slope_variance: Matrix | None,
        at_rest: bool,
        deadline: Deadline,
    ) -> ModelStep:
        """Relax the step, and keep only the part of it that is more than noise."""
        steady, options, origin = self.steady, self._options, base.point.setpoints
        heading = optimum.point.setpoints - origin
        control = control.relaxed(heading / steady.space.scale)
        target, share = optimum.point.setpoints, options.gain or control.gain
        if share < 1:
            target = np.clip(origin + share * heading, request.lower, request.upper)
        room, present = now.room(steady.space), now.point.setpoints
        target = room.reachable(target, present)
        path = [self._predict(request, setpoints) for setpoints in (origin, (origin + target) / 2, target)]
        fit_doubt = 0.0 if slope_variance is not None else self._fit_doubt(now, request, optimum, target)
        standard = Standard(
            options.tolerance, max(options.min_gain, control.futile_gain), slope_variance, fit_doubt, at_rest
        )
        worth = worth_of(steady, base, optimum, target - origin, path, standard)
        if worth.hidden_by_noise and worth.meets_limits and slope_variance is not None:
            target = room.reachable(self._straight_to_the_limits(request, optimum, deadline), present)
            path[-1], control = self._predict(request, target), control.rested()
        worthwhile = (worth.descends or worth.meets_limits) and bool(steady.space.differ(target, origin))
        return ModelStep(
            request, optimum, target, control, float(path[0][0] - path[-1][0]), worthwhile, worth, room
        )

    def move(self, step: ModelStep, source: str, preface: str = "") -> Proposal:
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

    def hold(self, step: ModelStep, source: str, deadline: Deadline) -> Proposal:
        kept = self._kept_by_the_plant(step)
        if step.worth.broken and not step.optimum.feasible:
            conflict = (
                [*step.worth.broken, *kept]
                if kept
                else self.problem.conflict(step.request, step.optimum, deadline)
            )
            cause = describe_conflict(conflict or step.worth.broken)
            return Proposal(f"{cause} The plant is held at the least violation.", status="infeasible")
        multipliers = self.problem.named_multipliers(step.request, step.optimum)
        reason = f"{source.capitalize()} sees no move that is worth making."
        if step.worth.hidden_by_noise:
            reason = "Any further gain is lost in the noise. A longer schedule.window would look closer."
        if kept:
            reason += f" Held back by {listed(kept)}."
        return Proposal(reason, status="converged", multipliers=multipliers)

    def _predict(self, request: SolveRequest, setpoints: Vector) -> Vector:
        steady = self.steady
        economics = self.problem.predict(
            steady.settle(request.point.but(setpoints=setpoints)), request.correction
        )
        step = (setpoints - request.point.setpoints) / steady.space.scale
        economics[0] += request.curvature / 2 * (step @ step) * steady.scales.cost
        return economics

    def _room_for_rounding(self, base: Observation, space: SetpointSpace, correction: Correction) -> Vector:
        """How far each limit may shift when the step is put on the plant's grid."""
        steady = self.steady
        gains = correction.gains(steady, base.point)
        slopes = correction.economics_slopes(steady, base.point, base.outputs, gains)[1:]
        return np.abs(slopes) @ (space.coarseness * (space.upper > space.lower))

    def _fit_doubt(self, now: Observation, request: SolveRequest, optimum: Optimum, target: Vector) -> float:
        """The standard deviation of the step's predicted fall that the fit's covariance gives."""
        steady, start, weights = self.steady, request.point, np.append(1.0, optimum.multipliers)
        if now.scatter is None or not now.scatter.any():
            return 0.0

        def fall(shift: Vector | float) -> float:
            shifted = start.but(parameters=start.parameters + shift)
            before, after = (
                self.problem.predict(steady.settle(point), request.correction)
                for point in (shifted, shifted.but(setpoints=target))
            )
            return float(weights @ (before - after))

        nominal = fall(0.0)
        return math.hypot(*((fall(_NUDGE * shift) - nominal) / _NUDGE for shift in now.scatter.T))

    def _straight_to_the_limits(self, request: SolveRequest, optimum: Optimum, deadline: Deadline) -> Vector:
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

    def _shortened(self, step: ModelStep) -> list[str]:
        space, request, pushes = step.room, step.request, step.optimum.bound_multipliers
        boxed = ((pushes > 0) & (request.upper < space.upper)) | (
            (pushes < 0) & (request.lower > space.lower)
        )
        sizes = [f"the step size of {space.names[index]}" for index in np.flatnonzero(boxed)]
        return sizes + self._kept_by_the_plant(step)

    def _kept_by_the_plant(self, step: ModelStep) -> list[str]:
        space, room, request = self.steady.space, step.room, step.request
        pushes = step.optimum.bound_multipliers
        kept = ((pushes >= 0) & (request.upper == room.upper) & (room.upper < space.upper)) | (
            (pushes <= 0) & (request.lower == room.lower) & (room.lower > space.lower)
        )
        kept &= (pushes != 0) | (room.lower == room.upper) | (not step.optimum.feasible)
        return [f"the plant's hold on {space.names[index]}" for index in np.flatnonzero(kept)]
