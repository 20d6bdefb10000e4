"""Find the best move that is safe, with or without a bonus for the information that it would give."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rto.errors import unless_it_fails
from rto.learning.tuning import TUNING
from rto.model.scaling import SetpointSpace
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.solve.nlp import Iterate
from rto.solve.setpoint_problem import Optimum
from rto.steady.learned.surrogate import Surrogate, SurrogatePrediction, no_steady_state
from rto.vectors import Matrix, Vector


@dataclass(frozen=True)
class PlannedMove:
    request: SolveRequest
    optimum: Optimum
    goal: SurrogatePrediction  # at that optimum
    end: SurrogatePrediction  # as far towards the goal as is safe and can be written
    at_risk: list[str] = field(default_factory=list)  # the limits that stop it short

    @property
    def sensitivity(self) -> Vector:
        """How much the Lagrangian at the goal changes with each measurement's residual."""
        return np.asarray(np.abs(np.append(1.0, self.optimum.multipliers) @ self.goal.sensitivity))


@dataclass
class MovePlanner:
    """`box` has the bounds of a move from `present`, and the back-off that does not come from the GPs.

    To that it adds `backoff_stds` standard deviations of each limit's prediction.
    """

    surrogate: Surrogate
    present: SurrogatePrediction
    room: SetpointSpace
    box: SolveRequest
    backoff_stds: float
    deadline: Deadline

    def __post_init__(self) -> None:
        self.steady = self.surrogate.steady
        self._allowance = TUNING.allowed_violation * self.steady.scales.limits

    def best(self) -> PlannedMove:
        """The learned model may be undefined far from its data, so a failure narrows the box."""
        for _ in range(TUNING.max_narrowings):
            with unless_it_fails():
                return self._best()
            box, here = self.box, self.present.setpoints
            self.box = self._around(box, here, np.maximum(box.upper - here, here - box.lower) / 3)
        return self._best()

    def optimistic(self, best: PlannedMove, bonus: Vector, towards: Matrix) -> PlannedMove | None:
        """The best move if each standard deviation of a residual's change takes its `bonus` off the cost.

        There are many such optima. The search sets out for the one near the inputs `towards`.
        """
        with unless_it_fails():
            if plans := [plan for plan in self._iterate(best, bonus, towards) if plan.optimum.feasible]:
                return self._shortened(plans[-1])
        return None

    def writable(self, target: Vector) -> Vector:
        """Rounding can carry a point on the way to a bound just past it, where the guard would refuse it."""
        return self.room.quantised(np.clip(target, self.box.lower, self.box.upper), self.present.setpoints)

    def _best(self) -> PlannedMove:
        """On a limit of unknown gradient, no long step pays for its back-off. A short one measures it.

        So the `bold` optimum, with the present back-off, competes with the `wary` one, with its own.
        """
        present, plans = self.present, list(self._iterate())
        bold, wary = plans[0], self._shortened(plans[-1])
        before, after = (self.steady.violations(at.economics[1:]) for at in (present, wary.goal))
        if not wary.optimum.feasible and (before <= 0).all() and (after > self._allowance).any():
            raise no_steady_state(self.steady.model)  # no least violation can be worse than staying put
        is_far = self._backoff(bold.goal) > self._backoff(present) + self._allowance
        if not bold.optimum.feasible or not is_far.any():
            return wary
        bold = self._shortened(bold)
        bold_gain, wary_gain = (present.economics[0] - plan.end.economics[0] for plan in (bold, wary))
        return wary if wary.optimum.feasible and (wary_gain > bold_gain / 2 or bold_gain <= 0) else bold

    def _iterate(
        self, near: PlannedMove | None = None, bonus: Vector | None = None, towards: Matrix | None = None
    ) -> Iterator[PlannedMove]:
        """Solve repeatedly, with the GPs' expansion, the bonus and the back-off of the last answer."""
        space, present, box = self.steady.space, self.present, self.box
        at, warm = (present, None) if near is None else (near.goal, near.optimum.iterate)
        backoff = self._backoff(at) if near is None else near.request.backoff - box.backoff
        cap, damping, last_gap = np.full_like(backoff, np.inf), np.ones_like(backoff), np.zeros_like(backoff)
        tolerance = 1e-7 * self.steady.scales.limits
        for _ in range(TUNING.max_backoff_iterations):
            point = at.point
            if bonus is not None and towards is not None:
                point = self.surrogate.with_bonus(point, bonus, present, towards)
            plan = self._descent(replace(box, point=point, backoff=box.backoff + backoff), at, warm, bonus)
            yield plan
            optimum, goal = plan.optimum, plan.goal
            shift, length = (space.distance(goal.setpoints, other.setpoints) for other in (at, present))
            at, towards, warm = goal, goal.inputs, optimum.iterate if optimum.feasible else None
            slack = -goal.economics[1:] - box.backoff
            if not optimum.feasible:  # a back-off must never be what makes the limits conflict
                cap = np.where(slack < backoff - tolerance, 0.8 * np.maximum(slack, 0), cap)
            wanted = np.minimum(self._backoff(goal), cap)
            gap, is_active = wanted - backoff, slack < np.maximum(wanted, 1.01 * backoff) + 10 * tolerance
            if shift <= 0.05 * length + 1e-7 and (np.abs(gap) <= 0.1 * wanted + tolerance)[is_active].all():
                return
            damping = np.where(gap * last_gap < 0, damping / 2, damping)
            backoff, last_gap = np.minimum(backoff + damping * gap, cap), gap

    def _descent(
        self, request: SolveRequest, at: SurrogatePrediction, warm: Iterate | None, bonus: Vector | None
    ) -> PlannedMove:
        """The expansion holds only near `at`, so an answer that is worse than `at` narrows the box."""
        stepper, space, plan = self.surrogate.stepper, self.steady.space, None
        search = stepper.search if bonus is None else stepper.problem.solve
        for _ in range(TUNING.max_narrowings):
            optimum = search(request, self.deadline, warm)
            if plan is not None and not optimum.feasible:
                break
            goal = self.surrogate.predict(optimum.point)
            plan = PlannedMove(request, optimum, goal, goal)
            length = space.distance(goal.setpoints, at.setpoints)
            if not optimum.feasible or length < TUNING.trusted_step:
                break
            if self._merit(goal, plan, bonus) <= self._merit(at, plan, bonus):
                break
            request = self._around(request, at.setpoints, length / 3 * space.scale)
        assert plan is not None
        return plan

    def _merit(self, at: SurrogatePrediction, plan: PlannedMove, bonus: Vector | None) -> float:
        """The cost with an exact penalty on the limits."""
        excesses = np.maximum(self.steady.violations(at.economics[1:] + plan.request.backoff), 0)
        reward = 0.0 if bonus is None else bonus @ self.surrogate.change_std(self.present, at)
        return float(at.economics[0] - reward + 2 * np.abs(plan.optimum.multipliers) @ excesses)

    def _around(self, box: SolveRequest, centre: Vector, radius: Vector) -> SolveRequest:
        radius = np.maximum(radius, self.room.min_move)
        return box.within(centre - radius, centre + radius)

    def _shortened(self, plan: PlannedMove) -> PlannedMove:
        """Backtrack until no limit is likely to end up much worse than it may be now."""
        present, steady = self.present, self.steady
        allowed = np.maximum(self._upper_bound(present), 0) + self._allowance
        if not plan.optimum.feasible:
            leeway = TUNING.allowed_while_infeasible * steady.scales.limits
            allowed = np.maximum(allowed, plan.goal.economics[1:] + leeway)
        allowed[steady.is_equality] = np.inf
        step, end, at_risk = plan.goal.setpoints - present.setpoints, plan.goal, []
        for share in TUNING.shortening_factor ** np.arange(TUNING.max_shortenings + 1):
            target = self.writable(present.setpoints + share * step)
            if share < 1 and not self.room.differ(target, present.setpoints):
                break
            if not np.array_equal(target, end.setpoints):
                end = self.surrogate.predict(end.point.but(setpoints=target))
            risky = self._upper_bound(end) > allowed + 0.15 * self._backoff(end)
            if not risky.any():
                break
            at_risk = steady.model.limit_names(risky)
        return replace(plan, end=end, at_risk=at_risk)

    def _backoff(self, at: SurrogatePrediction) -> Vector:
        usual = self.backoff_stds * at.std[1:]
        widened = np.maximum(usual, TUNING.tail_factor * usual - self._allowance)
        return np.where(self.steady.is_equality, 0.0, widened)

    def _upper_bound(self, at: SurrogatePrediction) -> Vector:
        """An upper confidence bound on each limit's excess."""
        return at.economics[1:] + TUNING.tail_factor * self.backoff_stds * at.std[1:]
