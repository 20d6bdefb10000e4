"""Hierarchical ISOPE: the units find the optimum of the model as the plant has corrected it."""

from dataclasses import dataclass, field

import numpy as np

from rto.errors import SolveError, unless_it_fails
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.solve.setpoint_problem import Optimum, Search, SetpointProblem
from rto.solve.steady_model import Point
from rto.steady.coordination.coordinator import CoordinatedSolution, Coordinator, or_least_violation
from rto.steady.coordination.decomposition import Anchor, CoordinationProblem, PlantDerivatives
from rto.steady.coordination.dual_problem import PriceRound
from rto.steady.coordination.fixed_point import descend_to_fixed_point, find_fixed_point
from rto.steady.coordination.network import Network
from rto.steady.options import IsopeOptions
from rto.steady.stepper import NOTABLE_VIOLATION
from rto.vectors import Matrix, Vector

_WEAKEST_EXCITATION = 0.02  # the scaled gain from other units' set points that shows an input's effect
_MIN_UNCONVERGED_STEP = 0.01  # of a set point's scale
_CLEAR_GAIN = 30  # in least gains


def isope_search(coordinator: Coordinator, options: IsopeOptions) -> Search:
    """Hendawy 6.3, 7 and 8, and the augmented paper. It stands in for `SetpointProblem.solve`.

    Each unit gets the part of the plant's gradient that its own inputs explain, and the rest as a modifier.
    """

    def search(problem: SetpointProblem, request: SolveRequest, deadline: Deadline, warm: object) -> Optimum:
        best = _IsopeSearch(coordinator, options, problem, request, deadline).best
        return or_least_violation(best, problem, request, deadline)

    return search


@dataclass
class _IsopeSearch:
    """One solve. Its `at` is always a vector of scaled set points."""

    coordinator: Coordinator
    options: IsopeOptions
    problem: SetpointProblem
    request: SolveRequest
    deadline: Deadline
    _solution: CoordinatedSolution = field(init=False)  # the units' latest

    def __post_init__(self) -> None:
        self._steady = self.problem.steady
        self._scale, self._cost_scale = self._steady.space.scale, self.coordinator.network.cost_scale
        self._start = self.request.point.setpoints / self._scale
        self._predictions: dict[bytes, tuple[Point, Vector]] = {}

    def best(self) -> Optimum:
        at = self._first_step()
        if at is None and self.coordinator.scheme.holds_modifiers:
            # AMDIS2 converges under narrower conditions than AMDIS1, which takes any step that it cannot.
            at = self._iterate_with_multipliers(self._start, localised=False)
        point, economics = self._predict(self._descend() if at is None else at)
        return self.coordinator.optimum(self._solution, point, float(economics[0]))

    def _first_step(self) -> Vector | None:
        """As published, a single loop or a given gain moves the plant on the units' first solution."""
        scheme, gain = self.coordinator.scheme, self.options.gain
        if not scheme.is_single_loop and gain is None:
            return None
        self._solution = self.coordinator.solve(
            self._posed(self._start, localised=not scheme.holds_modifiers),
            self.deadline,
            self._may_stop if scheme.is_single_loop else None,
            modifier_gain=(scheme.holds_modifiers and gain) or 1.0,
        )
        at = self._clip(self._solution.setpoints)
        return at if self._is_worth_taking(at) else None

    def _units_choice(self, at: Vector, localised: bool = True) -> Vector:
        self._solution = self.coordinator.solve(self._posed(at, localised), self.deadline)
        return self._clip(self._solution.setpoints)

    def _descend(self) -> Vector:
        start, accuracy = self._start, self.coordinator.accuracy
        at, converged = descend_to_fixed_point(start, self._units_choice, self._clip, self._merit, accuracy)
        if converged:
            return at
        # Where the model lacks a coupling, the units misjudge their limits, and their choice may lead uphill.
        last = self._solution
        if (found := self._iterate_with_multipliers(at, localised=True)) is not None:
            return found
        self._solution = last
        is_rounding = np.abs(last.setpoints - at).max() <= np.sqrt(self.options.tolerance)
        if not self._gains_clearly(at) and not is_rounding:
            cause = "the units' choices are diverging instead of settling"
            raise SolveError(f"{self._steady.model.origins.main}: {cause}. Use the method auto.")
        return at

    def _iterate_with_multipliers(self, at: Vector, localised: bool) -> Vector | None:
        """The set points and the multipliers in the modifiers are iterated together, with no merit function.

        Unless `localised`, the inner loop balances the uncorrected model, as in AMDIS2 (equations 17 to 21).
        """
        coordinator, count, before = self.coordinator, len(at), self.coordinator.state

        def mapping(both: Vector) -> Vector:
            coordinator.state = coordinator.state.model_copy(update={"multipliers": both[count:]})
            return project(np.append(self._units_choice(both[:count], localised), self._solution.multipliers))

        def project(both: Vector) -> Vector:
            least = np.where(self._steady.is_equality, -np.inf, 0.0)
            return np.append(self._clip(both[:count]), np.maximum(both[count:], least))

        with unless_it_fails():
            start = np.append(at, before.multipliers)
            both, converged = find_fixed_point(start, mapping, coordinator.accuracy, project)
            if converged and self._merit(both[:count]) <= self._merit(at) + self._least_gain():
                return both[:count]
        coordinator.state = before
        return None

    def _posed(self, at: Vector, localised: bool) -> CoordinationProblem:
        coordinator, steady, request = self.coordinator, self._steady, self.request
        network, correction = coordinator.network, request.correction
        point, economics = self._predict(at)
        outputs, gains = correction.outputs(steady, point), correction.gains(steady, point)
        anchor = coordinator.linearize(point, network.values(point, outputs), self.deadline)
        sizes = np.append(self._cost_scale, steady.scales.limits)[:, None]
        jacobian = correction.economics_jacobian(steady, point, outputs, gains) * self._scale / sizes
        convexification = request.curvature * steady.scales.cost / self._cost_scale
        jacobian[0] += convexification * (at - correction.anchor / self._scale)
        curvature = np.full(len(at), convexification)
        if correction.cost_curvature is not None:
            curvature += np.maximum(np.diag(correction.cost_curvature), 0) * self._scale**2 / self._cost_scale
        streams = network.stream_gains(steady, point, outputs, gains)
        of_residuals = [0 * unit.gains for unit in anchor.units]
        if localised:
            scaled = gains * self._scale / steady.scales.outputs[:, None]
            of_residuals[: len(network.units)] = _local_jacobians(network, anchor, scaled, streams)
        plant = PlantDerivatives(jacobian, streams, of_residuals, curvature)
        bounds = coordinator.bounds(request, anchor, economics[1:])
        return CoordinationProblem(anchor, bounds, anchor.residuals, plant)

    def _may_stop(self, now: PriceRound) -> bool:
        """Whether a single loop may move the plant on these solutions, although they are out of balance."""
        at = self._clip(now.ports[self.coordinator.network.setpoint_ports])
        is_near = self.options.price_gain is not None or now.is_nearly_balanced(at - self._start)
        return is_near and self._is_worth_taking(at)

    def _is_worth_taking(self, at: Vector) -> bool:
        """Of a step that the units have not converged on. A short one could pass for convergence."""
        steady, step = self._steady, at - self._start
        end = self._start + (self.options.gain or 1.0) * step
        if np.abs(step).max() <= _MIN_UNCONVERGED_STEP or not self._gains_clearly(end):
            return False
        # The merit cannot be relied on for this, while a limit has no multiplier yet.
        before = steady.violations(self._predict(self._start)[1][1:]) / steady.scales.limits
        after = steady.violations(self._predict(end)[1][1:]) / steady.scales.limits
        return bool((after <= np.maximum(before, NOTABLE_VIOLATION)).all())

    def _gains_clearly(self, at: Vector) -> bool:
        return self._merit(self._start) - self._merit(at) > _CLEAR_GAIN * self._least_gain()

    def _least_gain(self) -> float:
        size = self._steady.cost_size(self._predict(self._start)[1][0])
        return max(self.options.tolerance * size, self.options.min_gain)

    def _merit(self, at: Vector) -> float:
        """The cost, with an exact penalty: a charge on violations that is above what any limit is worth."""
        steady, request, prediction = self._steady, self.request, None
        with unless_it_fails():
            prediction = self._predict(at)
        if prediction is None or np.abs(self._clip(at) - at).max() > 1e-9:
            return np.inf
        point, economics = prediction
        excesses = (economics[1:] + np.where(steady.is_equality, 0.0, request.backoff)) / steady.scales.limits
        multipliers, accuracy = self.coordinator.state.multipliers, self.coordinator.accuracy
        charge = 0.1 + 2 * np.abs(multipliers).max(initial=0.0)
        # Within the inner loop's accuracy a limit costs just its multiplier, so chance there gains nothing.
        penalty = multipliers @ np.clip(excesses, -accuracy, accuracy)
        penalty += charge * np.maximum(steady.violations(excesses) - accuracy, 0).sum()
        step = (point.setpoints - request.correction.anchor) / self._scale
        convexifier = request.curvature / 2 * (step @ step) * steady.scales.cost
        return float(economics[0] + convexifier + self._cost_scale * penalty)

    def _predict(self, at: Vector) -> tuple[Point, Vector]:
        if (key := at.tobytes()) not in self._predictions:
            request, scale = self.request, self._scale
            setpoints = request.point.setpoints if at is self._start else request.snapped(at * scale, scale)
            point = self._steady.settle(request.point.but(setpoints=setpoints))
            self._predictions[key] = point, self.problem.predict(point, request.correction)
        return self._predictions[key]

    def _clip(self, at: Vector) -> Vector:
        return np.clip(at, self.request.lower / self._scale, self.request.upper / self._scale)


def _local_jacobians(network: Network, anchor: Anchor, gains: Matrix, streams: Matrix) -> list[Matrix]:
    """The Jacobian of each unit's residuals by its own inputs, from the plant's by all the set points.

    Other units' set points reach it through its interaction inputs. Its own take up the rest of theirs.
    """
    found, first = [], 0
    for unit, linear in zip(network.units, anchor.units, strict=False):
        own, count = unit.setpoints, len(unit.setpoints)
        fed = streams[first : (first := first + len(unit.inputs) - count)]
        by_all = gains[unit.measurements] - linear.gains[:, count:] @ fed
        by_all[:, own] -= linear.gains[:, :count]
        left, sizes, right = np.linalg.svd(np.delete(fed, own, axis=1), full_matrices=False)
        inverse = np.where(sizes > _WEAKEST_EXCITATION, 1 / np.maximum(sizes, 1e-300), 0.0)
        by_fed = np.delete(by_all, own, axis=1) @ right.T * inverse @ left.T
        found.append(np.hstack([by_all[:, own] - by_fed @ fed[:, own], by_fed]))
    return found
