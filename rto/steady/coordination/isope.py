"""Hierarchical ISOPE: the units find the optimum of the model as the plant has corrected it."""

from dataclasses import dataclass, field

import numpy as np

from rto.errors import SolveError, unless_it_fails
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.solve.nlp import Iterate
from rto.solve.setpoint_problem import Optimum, SetpointProblem
from rto.solve.steady_model import Point
from rto.steady.coordination.coordinator import Coordinator, Deal, or_least_violation
from rto.steady.coordination.decomposition import Anchor, PlantSlopes, Scene
from rto.steady.coordination.dual_problem import PriceRound
from rto.steady.coordination.fixed_point import descend, settle
from rto.steady.coordination.network import Network
from rto.steady.options import IsopeOptions
from rto.steady.probing.corrections import NOTABLE_VIOLATION
from rto.vectors import Matrix, Vector

_WEAKEST_EXCITATION = 0.02  # the scaled gain from other units' set points that shows an input's effect
_SHORTEST_UNSETTLED = 0.01  # of a set point's scale
_CLEAR_GAIN = 30  # in least gains


class AdaptiveSearch:
    """Hendawy 6.3, 7 and 8, and the augmented paper. It stands in for the solve of the whole model.

    Each unit gets the part of the plant's slopes that its own inputs explain, and the rest as a modifier.
    """

    def __init__(self, coordinator: Coordinator, options: IsopeOptions) -> None:
        self._coordinator, self._options = coordinator, options

    def __call__(
        self, problem: SetpointProblem, request: SolveRequest, deadline: Deadline, warm: Iterate | None
    ) -> Optimum:
        search = _Search(self._coordinator, self._options, problem, request, deadline)
        return or_least_violation(search.best, problem, request, deadline)


@dataclass
class _Search:
    """Places are scaled set points."""

    coordinator: Coordinator
    options: IsopeOptions
    problem: SetpointProblem
    request: SolveRequest
    deadline: Deadline
    deal: Deal | None = None
    _forecasts: dict[bytes, tuple[Point, Vector]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._steady, self._scale = self.problem.steady, self.problem.steady.space.scale
        self._start = self.request.point.setpoints / self._scale
        self._cost_scale = self.coordinator.network.cost_scale

    def best(self) -> Optimum:
        place = self._first_step()
        if place is None and self.coordinator.recipe.holds_modifiers:
            # AMDIS2 converges under narrower conditions than AMDIS1, which takes any step that it cannot.
            place = self._settled_with_multipliers(self._start, localised=False)
        point, economics = self._forecast(self._rehearsed() if place is None else place)
        assert self.deal is not None
        return self.coordinator.optimum(self.deal, point, float(economics[0]))

    def _first_step(self) -> Vector | None:
        """As published, a single loop or a given gain moves the plant on the units' first choice."""
        recipe, gain = self.coordinator.recipe, self.options.gain
        if not recipe.is_single_loop and gain is None:
            return None
        self.deal = self.coordinator.clear(
            self._scene(self._start, localised=not recipe.holds_modifiers),
            self.deadline,
            self._will_do if recipe.is_single_loop else None,
            modifier_gain=(recipe.holds_modifiers and gain) or 1.0,
        )
        place = self._within(self.deal.setpoints)
        return place if self._is_worth_taking(place) else None

    def _rehearsed(self) -> Vector:
        def choose(place: Vector) -> Vector:
            self.deal = self.coordinator.clear(self._scene(place, localised=True), self.deadline)
            return self._within(self.deal.setpoints)

        place, is_settled = descend(self._start, choose, self._within, self._merit, self.coordinator.blur)
        if is_settled:
            return place
        # Where the model lacks a coupling, the units misjudge their limits, and their choice may lead uphill.
        if (found := self._settled_with_multipliers(place, localised=True)) is not None:
            return found
        if not self._gains_clearly(place) and self._promises_more(place):
            raise SolveError(
                f"{self._steady.model.origins.main}: the units' choices are diverging "
                "instead of settling. Use the method auto."
            )
        return place

    def _settled_with_multipliers(self, place: Vector, localised: bool) -> Vector | None:
        """The set points and the multipliers in the modifiers are iterated together, by no merit.

        Unless `localised`, the inner loop balances the uncorrected model, as in AMDIS2 (equations 17 to 21).
        """
        coordinator, count, ledger = self.coordinator, len(place), self.coordinator.ledger
        deal = self.deal

        def choose(state: Vector) -> Vector:
            coordinator.ledger = coordinator.ledger.model_copy(update={"multipliers": state[count:]})
            self.deal = coordinator.clear(self._scene(state[:count], localised), self.deadline)
            return within(np.append(self.deal.setpoints, self.deal.multipliers))

        def within(state: Vector) -> Vector:
            least = np.where(self._steady.is_equality, -np.inf, 0.0)
            return np.append(self._within(state[:count]), np.maximum(state[count:], least))

        with unless_it_fails():
            state, is_settled = settle(np.append(place, ledger.multipliers), choose, coordinator.blur, within)
            if is_settled and self._merit(state[:count]) <= self._merit(place) + self._least_gain():
                return state[:count]
        coordinator.ledger, self.deal = ledger, deal
        return None

    def _scene(self, place: Vector, localised: bool) -> Scene:
        coordinator, steady, request = self.coordinator, self._steady, self.request
        network = coordinator.network
        correction = request.correction
        point, economics = self._forecast(place)
        outputs, gains = correction.outputs(steady, point), correction.gains(steady, point)
        anchor = coordinator.survey(point, network.values(point, outputs), self.deadline)
        sizes = np.append(self._cost_scale, steady.scales.limits)[:, None]
        slopes = correction.economics_slopes(steady, point, outputs, gains) * self._scale / sizes
        convexification = request.curvature * steady.scales.cost / self._cost_scale
        slopes[0] += convexification * (place - correction.anchor / self._scale)
        curvature = np.full(len(place), convexification)
        if correction.cost_curvature is not None:
            curvature += np.maximum(np.diag(correction.cost_curvature), 0) * self._scale**2 / self._cost_scale
        streams = network.stream_gains(steady, point, outputs, gains)
        of_errors = [0 * survey.gains for survey in anchor.surveys]
        if localised:
            scaled = gains * self._scale / steady.scales.outputs[:, None]
            of_errors[: len(network.units)] = _localised(network, anchor, scaled, streams)
        plant = PlantSlopes(slopes, streams, of_errors, curvature)
        return Scene(anchor, coordinator.frame(request, anchor, economics[1:]), anchor.errors, plant)

    def _will_do(self, now: PriceRound) -> bool:
        """Whether a single loop may move the plant on these answers, although they are out of balance."""
        place = self._within(now.ports[self.coordinator.network.setpoint_ports])
        is_near = now.is_nearly_balanced(place - self._start)
        return bool(is_near or self.options.price_gain) and self._is_worth_taking(place)

    def _is_worth_taking(self, place: Vector) -> bool:
        """Of a step that the units have not settled on. A short one could pass for convergence."""
        step = place - self._start
        end = self._start + (self.options.gain or 1.0) * step
        if np.abs(step).max() <= _SHORTEST_UNSETTLED or not self._gains_clearly(end):
            return False
        # The merit cannot be relied on for this, while a limit has no multiplier yet.
        before, after = (
            self._steady.violations(self._forecast(at)[1][1:]) / self._steady.scales.limits
            for at in (self._start, end)
        )
        return bool((after <= np.maximum(before, NOTABLE_VIOLATION)).all())

    def _gains_clearly(self, place: Vector) -> bool:
        return self._merit(self._start) - self._merit(place) > _CLEAR_GAIN * self._least_gain()

    def _promises_more(self, place: Vector) -> bool:
        """Whether the units' last choice is too far off to put down to rounding."""
        assert self.deal is not None
        return bool(np.abs(self.deal.setpoints - place).max() > np.sqrt(self.options.tolerance))

    def _least_gain(self) -> float:
        size = self._steady.cost_size(self._forecast(self._start)[1][0])
        return max(self.options.tolerance * size, self.options.min_gain)

    def _merit(self, place: Vector) -> float:
        """The cost, with a charge on violations that is above what any limit is worth."""
        steady, request = self._steady, self.request
        forecast = None
        with unless_it_fails():
            forecast = self._forecast(place)
        if forecast is None or np.abs(self._within(place) - place).max() > 1e-9:
            return np.inf
        point, economics = forecast
        excesses = (economics[1:] + np.where(steady.is_equality, 0.0, request.backoff)) / steady.scales.limits
        multipliers, blur = self.coordinator.ledger.multipliers, self.coordinator.blur
        charge = 0.1 + 2 * np.abs(multipliers).max(initial=0.0)
        # Within the inner loop's blur a limit costs just its worth, so that chance there gains nothing.
        penalty = (
            multipliers @ np.clip(excesses, -blur, blur)
            + charge * np.maximum(steady.violations(excesses) - blur, 0).sum()
        )
        step = (point.setpoints - request.correction.anchor) / self._scale
        convexifier = request.curvature / 2 * (step @ step) * steady.scales.cost
        return float(economics[0] + convexifier + self._cost_scale * penalty)

    def _forecast(self, place: Vector) -> tuple[Point, Vector]:
        if (key := place.tobytes()) not in self._forecasts:
            request, is_start = self.request, place is self._start
            setpoints = (
                request.point.setpoints if is_start else request.snapped(place * self._scale, self._scale)
            )
            point = self._steady.settle(request.point.but(setpoints=setpoints))
            self._forecasts[key] = point, self.problem.predict(point, request.correction)
        return self._forecasts[key]

    def _within(self, place: Vector) -> Vector:
        return np.clip(place, self.request.lower / self._scale, self.request.upper / self._scale)


def _localised(network: Network, anchor: Anchor, gains: Matrix, streams: Matrix) -> list[Matrix]:
    """The slopes of each unit's error by its own inputs, from the plant's by all the set points.

    Other units' set points reach it through its interaction inputs. Its own take up the rest of theirs.
    """
    found, first = [], 0
    for unit, survey in zip(network.units, anchor.surveys, strict=False):
        own, count = unit.setpoints, len(unit.setpoints)
        fed = streams[first : (first := first + len(unit.inputs) - count)]
        errors = gains[unit.measurements] - survey.gains[:, count:] @ fed
        errors[:, own] -= survey.gains[:, :count]
        left, sizes, right = np.linalg.svd(np.delete(fed, own, axis=1), full_matrices=False)
        inverse = np.where(sizes > _WEAKEST_EXCITATION, 1 / np.maximum(sizes, 1e-300), 0.0)
        by_fed = np.delete(errors, own, axis=1) @ right.T * inverse @ left.T
        found.append(np.hstack([errors[:, own] - by_fed @ fed[:, own], by_fed]))
    return found
