"""Find the best move that is safe, with or without a bonus for what it would teach."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rto.errors import unless_it_fails
from rto.model.scaling import SetpointSpace
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.solve.nlp import Iterate
from rto.solve.setpoint_problem import Optimum
from rto.steady.learned.surrogate import Surrogate, SurrogatePrediction, unsettled
from rto.vectors import Matrix, Vector

_MOST_ROUNDS = 8
_RETRIES = 4
_NEARBY = 0.03  # of a set point's scale
# Far from the data the errors have heavy tails. So the back-off is this many times wider there,
# less an allowance, without which a plant that sits on a limit could never learn its way along it.
_CAUTION = 5 / 3
_ALLOWANCE = 0.01  # of a limit's scale
_MENDING_ALLOWANCE = 0.1


@dataclass(frozen=True)
class PlannedMove:
    request: SolveRequest
    optimum: Optimum
    goal: SurrogatePrediction
    end: SurrogatePrediction  # as far towards the goal as is safe and can be written
    unsure: list[str] = field(default_factory=list)  # the limits that stop it short

    @property
    def stakes(self) -> Vector:
        """What each measurement's error is worth at the goal, through the cost and the active limits."""
        stakes: Vector = np.abs(np.append(1.0, self.optimum.multipliers) @ self.goal.exposure)
        return stakes


class MovePlanner:
    """`request` has the box of a move from `present`, and the back-off that does not come from doubt."""

    def __init__(
        self,
        surrogate: Surrogate,
        present: SurrogatePrediction,
        room: SetpointSpace,
        request: SolveRequest,
        backoff: float,
        deadline: Deadline,
    ) -> None:
        self.surrogate, self.present, self.room = surrogate, present, room
        self._request, self._backoff, self._deadline = request, backoff, deadline
        self._steady = surrogate.steady

    def best(self) -> PlannedMove:
        """The learned model may be undefined far from its data, so a failure narrows the box."""
        for _ in range(_RETRIES):
            with unless_it_fails():
                return self._best()
            self._narrow()
        return self._best()

    def curious(self, best: PlannedMove, stakes: Vector, towards: Matrix) -> PlannedMove | None:
        """The best move if each error that it meets is `stakes` times a deviation in the plant's favour.

        There are many such optima. The search sets out for the one near the inputs `towards`.
        """
        with unless_it_fails():
            if plans := [plan for plan in self._search(best, stakes, towards) if plan.optimum.feasible]:
                return self._secured(plans[-1])
        return None

    def writable(self, target: Vector) -> Vector:
        """Rounding can carry a point on the way to a bound just past it, where the guard would refuse it."""
        box = self._request
        return self.room.reachable(np.clip(target, box.lower, box.upper), self.present.setpoints)

    def _best(self) -> PlannedMove:
        """On a limit of unknown slopes, no long step pays for its back-off. A short one teaches them."""
        present, plans = self.present, list(self._search())
        bold, wary = plans[0], self._secured(plans[-1])
        before, after = (self._steady.violations(at.economics[1:]) for at in (present, wary.goal))
        if (
            not wary.optimum.feasible
            and (before <= 0).all()
            and (after > _ALLOWANCE * self._steady.scales.limits).any()
        ):
            raise unsettled(self._steady.model)  # no least violation can be worse than staying put
        is_far = self._margins(bold.goal) > self._margins(present) + _ALLOWANCE * self._steady.scales.limits
        if not bold.optimum.feasible or not is_far.any():
            return wary
        bold = self._secured(bold)
        bold_gain, wary_gain = (present.economics[0] - plan.end.economics[0] for plan in (bold, wary))
        return wary if wary.optimum.feasible and (wary_gain > bold_gain / 2 or bold_gain <= 0) else bold

    def _search(
        self, near: PlannedMove | None = None, stakes: Vector | None = None, towards: Matrix | None = None
    ) -> Iterator[PlannedMove]:
        """Solve repeatedly, with the error's expansion, the bonus and the back-off of the last answer."""
        surrogate, steady, present, box = self.surrogate, self._steady, self.present, self._request
        at, warm = (present, None) if near is None else (near.goal, near.optimum.iterate)
        margins = self._margins(at) if near is None else near.request.backoff - box.backoff
        most, share, last_miss = np.full_like(margins, np.inf), np.ones_like(margins), np.zeros_like(margins)
        fine = 1e-7 * steady.scales.limits
        for _ in range(_MOST_ROUNDS):
            point = at.point
            if stakes is not None and towards is not None:
                point = surrogate.priced(point, -stakes[:, None] * surrogate.doubts(present, towards)[1])
            request = replace(box, point=point, backoff=box.backoff + margins)
            plan = self._descent(request, at, warm, stakes)
            yield plan
            optimum, goal = plan.optimum, plan.goal
            shift, length = (
                steady.space.distance(goal.setpoints, other.setpoints) for other in (at, present)
            )
            at, towards, warm = goal, goal.inputs, optimum.iterate if optimum.feasible else None
            slack = -goal.economics[1:] - box.backoff
            if not optimum.feasible:  # a back-off must never be what makes the limits conflict
                most = np.where(slack < margins - fine, 0.8 * np.maximum(slack, 0), most)
            wanted = np.minimum(self._margins(goal), most)
            miss, matters = wanted - margins, slack < np.maximum(wanted, 1.01 * margins) + 10 * fine
            if shift <= 0.05 * length + 1e-7 and (np.abs(miss) <= 0.1 * wanted + fine)[matters].all():
                return
            share = np.where(miss * last_miss < 0, share / 2, share)
            margins, last_miss = np.minimum(margins + share * miss, most), miss

    def _descent(
        self, request: SolveRequest, at: SurrogatePrediction, warm: Iterate | None, stakes: Vector | None
    ) -> PlannedMove:
        """The expansion holds only near `at`, so an answer that is worse than `at` narrows the box."""
        surrogate, space, plan = self.surrogate, self._steady.space, None
        stepper = surrogate.frame.stepper
        search = stepper.search if stakes is None else stepper.problem.solve
        for _ in range(_RETRIES):
            optimum = search(request, self._deadline, warm)
            if plan is not None and not optimum.feasible:
                break
            goal = surrogate.forecast(optimum.point)
            plan, length = (
                PlannedMove(request, optimum, goal, goal),
                space.distance(goal.setpoints, at.setpoints),
            )
            if (
                not optimum.feasible
                or length < _NEARBY
                or self._merit(goal, plan, stakes) <= self._merit(at, plan, stakes)
            ):
                break
            request = self._around(request, at.setpoints, length / 3 * space.scale)
        assert plan is not None
        return plan

    def _merit(self, at: SurrogatePrediction, plan: PlannedMove, stakes: Vector | None) -> float:
        excesses = np.maximum(self._steady.violations(at.economics[1:] + plan.request.backoff), 0)
        bonus = 0.0 if stakes is None else stakes @ self.surrogate.doubts(self.present, at.inputs)[0]
        return float(at.economics[0] - bonus + 2 * np.abs(plan.optimum.multipliers) @ excesses)

    def _narrow(self) -> None:
        box, here = self._request, self.present.setpoints
        self._request = self._around(box, here, np.maximum(box.upper - here, here - box.lower) / 3)

    def _around(self, box: SolveRequest, centre: Vector, reach: Vector) -> SolveRequest:
        reach = np.maximum(reach, self.room.min_move)
        return replace(
            box, lower=np.maximum(box.lower, centre - reach), upper=np.minimum(box.upper, centre + reach)
        )

    def _secured(self, plan: PlannedMove) -> PlannedMove:
        """Shortened until no limit is likely to end up much worse than it may be now."""
        present, steady = self.present, self._steady
        allowed = np.maximum(self._risk(present), 0) + _ALLOWANCE * steady.scales.limits
        if not plan.optimum.feasible:
            allowed = np.maximum(allowed, plan.goal.economics[1:] + _MENDING_ALLOWANCE * steady.scales.limits)
        allowed[steady.is_equality] = np.inf
        step, end, unsure = plan.goal.setpoints - present.setpoints, plan.goal, []
        for share in 0.75 ** np.arange(12):
            target = self.writable(present.setpoints + share * step)
            if share < 1 and not self.room.differ(target, present.setpoints):
                break
            if not np.array_equal(target, end.setpoints):
                end = self.surrogate.forecast(end.point.but(setpoints=target))
            risky = self._risk(end) > allowed + 0.15 * self._margins(end)
            if not risky.any():
                break
            unsure = steady.model.limit_names(risky)
        return replace(plan, end=end, unsure=unsure)

    def _margins(self, at: SurrogatePrediction) -> Vector:
        usual = self._backoff * at.std[1:]
        margins = np.maximum(usual, _CAUTION * usual - _ALLOWANCE * self._steady.scales.limits)
        return np.where(self._steady.is_equality, 0.0, margins)

    def _risk(self, at: SurrogatePrediction) -> Vector:
        return at.economics[1:] + _CAUTION * self._backoff * at.std[1:]
