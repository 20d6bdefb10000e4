"""From an optimum of the corrected model to a move, if it gains more than noise could explain."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rto.errors import listed
from rto.estimation.statistics import chi_square_limit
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

CENTRAL: Search = SetpointProblem.solve  # one solve of the whole model
# Shares of a limit's scale.
NOTABLE_VIOLATION = 0.01
_LIMIT_TOLERANCE = 1e-7
_DIFFERENCE = 0.01  # of a parameter's std: small enough to stay where the model is defined


@dataclass(frozen=True)
class Significance:
    """A step has two parts: a descent along the limits, and an approach to them from either side.

    The first is the fall of the Lagrangian, and is as uncertain as the gradient.
    The second is as uncertain as the limits' measured values.
    """

    broken: list[str]  # the limits that are violated before the step
    meets_limits: bool
    descends: bool = False
    hidden_by_noise: bool = False  # it predicts a descent that might be noise
    wider_probes_would_tell: bool = False  # and that descent would be plain to see, if it were real


@dataclass(frozen=True)
class ModelStep:
    request: SolveRequest
    optimum: Optimum
    target: Vector  # the set points to write
    region: TrustRegion  # as it will be if the step is taken
    gain: float  # the predicted fall of the cost
    worthwhile: bool
    significance: Significance
    room: SetpointSpace
    present: Vector  # the plant's set points, which after a probe are not those that the step starts from


class Stepper:
    """Poses a step's problem (`request`), judges its optimum (`assess`) and words it (`move` or `hold`).

    `search` finds the best set points. Steps that only serve the limits are left to the whole model.
    """

    def __init__(self, steady: SteadyModel, options: StepOptions, search: Search = CENTRAL) -> None:
        self.steady = steady
        self.problem = SetpointProblem(steady)
        self.search = partial(search, self.problem)
        self._options = options

    def request(
        self, base: Observation, now: Observation, correction: Correction, region: TrustRegion
    ) -> SolveRequest:
        """The problem of a step from `base`, for a plant that has since come to `now`.

        The move limits are part of it, because clipping its answer could break a constraint.
        """
        steady, space, options = self.steady, now.room(self.steady.space), self._options
        origin, present = base.point.setpoints, now.point.setpoints
        # A trust region narrower than the least move would allow none.
        radius = np.maximum(region.radius * space.scale, space.min_move)
        limits_std = steady.economics_std(base.point, base.outputs, base.std)[1:]
        backoff = options.backoff * limits_std + _LIMIT_TOLERANCE * steady.scales.limits
        if space.min_move.any():  # each limit may shift when the step is put on the plant's grid
            gains = correction.gains(steady, base.point)
            jacobian = correction.economics_jacobian(steady, base.point, base.outputs, gains)[1:]
            backoff += np.abs(jacobian) @ (space.coarseness * (space.upper > space.lower))
        return SolveRequest(
            base.point,
            lower=space.clip(np.maximum(origin - radius, present - space.max_move)),
            upper=space.clip(np.minimum(origin + radius, present + space.max_move)),
            correction=correction,
            curvature=options.convexification or 0.0,
            backoff=backoff,
        )

    def assess(
        self,
        base: Observation,
        now: Observation,
        request: SolveRequest,
        optimum: Optimum,
        region: TrustRegion,
        variance: Matrix | None,
        at_rest: bool,
        deadline: Deadline,
    ) -> ModelStep:
        """Relax the step, and keep only the part of it that is more than noise.

        `variance` (measurements, set points) is the plant gradient's, or None if that is not measured.
        Leaving a point `at_rest` takes more evidence, so that noise does not cause hunting.
        """
        steady, options, origin = self.steady, self._options, base.point.setpoints
        full_step = optimum.point.setpoints - origin
        region = region.relaxed(full_step / steady.space.scale)
        target, share = optimum.point.setpoints, options.gain or region.relaxation
        if share < 1:
            target = np.clip(origin + share * full_step, request.lower, request.upper)
        room, present = now.room(steady.space), now.point.setpoints
        target = room.quantised(target, present)
        path = [self._predict(request, setpoints) for setpoints in (origin, (origin + target) / 2, target)]
        strictness, size = 3.0 if at_rest else 1.0, steady.cost_size(path[0][0])
        least_gain = max(strictness**2 * options.tolerance * size, options.min_gain, region.least_gain)
        error = self._fit_std(now, request, optimum, target) if variance is None else variance
        found = _significance(steady, base, optimum, target - origin, path, error, least_gain, strictness)
        if found.hidden_by_noise and found.meets_limits and variance is not None:
            target = room.quantised(self._shortest_to_limits(request, optimum, deadline), present)
            path[-1], region = self._predict(request, target), region.unrelaxed()
        worthwhile = (found.descends or found.meets_limits) and bool(steady.space.differ(target, origin))
        gain = float(path[0][0] - path[-1][0])
        return ModelStep(request, optimum, target, region, gain, worthwhile, found, room, present)

    def move(self, step: ModelStep, source: str, preface: str = "") -> Proposal:
        """`source` names the model that the step came from."""
        request, room, pushes = step.request, step.room, step.optimum.bound_multipliers
        multipliers = self.problem.named_multipliers(request, step.optimum)
        change = f"{'a gain' if step.gain >= 0 else 'a loss'} of {abs(step.gain):.4g}"
        broken = listed(step.significance.broken)
        if not step.optimum.feasible:
            reason = f"No step within reach meets every limit; this one comes nearest to {broken}."
        elif broken:
            reason = f"To get back within {broken}; {source} predicts {change}."
        else:
            reason = f"{source.capitalize()} predicts {change}."
        boxed = ((pushes > 0) & (request.upper < room.upper)) | ((pushes < 0) & (request.lower > room.lower))
        active = [name for name, multiplier in multipliers.items() if multiplier]
        active += [f"the step size of {room.names[index]}" for index in np.flatnonzero(boxed)]
        if active := active + self._held_by_plant(step):
            reason += f" Held back by {listed(active)}."
        return Proposal(preface + reason, step.target, predicted_gain=step.gain, multipliers=multipliers)

    def hold(self, step: ModelStep, source: str, deadline: Deadline) -> Proposal:
        held, broken = self._held_by_plant(step), step.significance.broken
        if broken and not step.optimum.feasible:
            conflict = broken + held if held else self.problem.conflict(step.request, step.optimum, deadline)
            cause = describe_conflict(conflict or broken)
            return Proposal(f"{cause} The plant is held at the least violation.", status="infeasible")
        multipliers = self.problem.named_multipliers(step.request, step.optimum)
        reason = f"{source.capitalize()} sees no move that is worth making."
        if step.significance.hidden_by_noise:
            reason = "Any further gain is lost in the noise. A longer schedule.window would look closer."
        if held:
            reason += f" Held back by {listed(held)}."
        return Proposal(reason, status="converged", multipliers=multipliers)

    def _predict(self, request: SolveRequest, setpoints: Vector) -> Vector:
        steady = self.steady
        economics = self.problem.predict_at(request.point, setpoints, request.correction)
        step = (setpoints - request.point.setpoints) / steady.space.scale
        economics[0] += request.curvature / 2 * (step @ step) * steady.scales.cost
        return economics

    def _fit_std(self, now: Observation, request: SolveRequest, optimum: Optimum, target: Vector) -> float:
        """The standard deviation that the parameters' covariance gives the fall of the Lagrangian."""
        start, weights = request.point, np.append(1.0, optimum.multipliers)
        if now.scatter is None or not now.scatter.any():
            return 0.0

        def fall(shift: Vector | float) -> float:
            point = start.but(parameters=start.parameters + shift)
            before = self.problem.predict_at(point, start.setpoints, request.correction)
            return float(weights @ (before - self.problem.predict_at(point, target, request.correction)))

        nominal = fall(0.0)
        return math.hypot(*((fall(_DIFFERENCE * shift) - nominal) / _DIFFERENCE for shift in now.scatter.T))

    def _shortest_to_limits(self, request: SolveRequest, optimum: Optimum, deadline: Deadline) -> Vector:
        """The shortest step onto the limits that bind at the optimum. A set point on its bound stays."""
        origin, resting = request.point.setpoints, optimum.point.setpoints == request.point.setpoints
        lower, upper = np.where(resting, origin, [request.lower, request.upper])
        binding = tuple(np.flatnonzero(optimum.multipliers).tolist())
        shortest = replace(request, lower=lower, upper=upper, cost_weight=0.0, curvature=1.0, binding=binding)
        return self.problem.solve(shortest, deadline).point.setpoints

    def _held_by_plant(self, step: ModelStep) -> list[str]:
        space, room, request = self.steady.space, step.room, step.request
        pushes = step.optimum.bound_multipliers
        held = (pushes >= 0) & (request.upper == room.upper) & (room.upper < space.upper)
        held |= (pushes <= 0) & (request.lower == room.lower) & (room.lower > space.lower)
        held &= (pushes != 0) | (room.lower == room.upper) | (not step.optimum.feasible)
        return [f"the plant's hold on {space.names[index]}" for index in np.flatnonzero(held)]


def _significance(
    steady: SteadyModel,
    base: Observation,
    optimum: Optimum,
    step: Vector,
    path: list[Vector],
    error: Matrix | float,
    least_gain: float,
    strictness: float,
) -> Significance:
    """`path` holds the predicted cost and limits at the start, the middle and the end of the step.

    `error` is the gradient's variance or, where none is measured, the std of the fall itself.
    """
    before, _, after = path
    std = steady.economics_std(base.point, base.outputs, base.std)
    # An equality has no back-off to stand between it and the noise.
    slack = (strictness + 1.5 * steady.is_equality) * std[1:] + _LIMIT_TOLERANCE * steady.scales.limits
    violations, left = steady.violations(before[1:]), steady.violations(after[1:])
    broken = steady.model.limit_names(violations > slack)
    if not optimum.feasible:
        return Significance(broken, reduces_violation(steady, violations, left, slack))
    shifts = np.abs(after - before)[1:]
    approaches = (shifts > 2 * strictness * std[1:]) & (np.abs(optimum.multipliers) * shifts > least_gain)

    weights = np.append(1.0, optimum.multipliers)
    start, middle, end = (float(weights @ economics) for economics in path)
    by_outputs = weights @ steady.economics_by_outputs(base.point, base.outputs)
    # The step follows the noise in every free direction, so this is Hotelling's test with that many.
    free = max(int(np.count_nonzero(step) - np.count_nonzero(optimum.multipliers)), 1)
    fall = max(3 * start - 4 * middle + end, start - end)  # along the tangent, or along the parabola
    threshold = strictness * np.sqrt(chi_square_limit(free))
    if isinstance(error, float):
        is_real = start - end > strictness * std[0] / 2 and fall > threshold * error
    else:
        is_real = fall > threshold * np.sqrt(by_outputs**2 @ error @ step**2)
    pays = bool(start - end > least_gain)
    hidden = pays and not is_real
    return Significance(
        broken,
        meets_limits=bool(approaches.any() or broken),
        descends=pays and not hidden,
        hidden_by_noise=hidden,
        wider_probes_would_tell=hidden and bool(start - end > 3 * np.linalg.norm(by_outputs * base.std)),
    )


def reduces_violation(steady: SteadyModel, before: Vector, after: Vector, slack: Vector) -> bool:
    """Whether the violations of some priority fall by more than the `slack` that noise explains.

    The solve has already seen to it that no higher priority pays for that.
    """
    broken = before > slack
    falls = (np.maximum(before, 0) - np.maximum(after, 0) - slack * broken) / steady.scales.limits
    levels = (steady.priorities == priority for priority in steady.priority_order)
    return any(broken[level].any() and falls[level].sum() > 0 for level in levels)
