"""The units' solution once their fixed models are shifted by the residuals that the plant shows."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydantic import Field

from rto.residuals import unless_it_fails
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.steady.coordination.coordinator import CoordinatedSolution, Coordinator
from rto.steady.coordination.decomposition import CoordinationProblem
from rto.steady.coordination.dual_problem import PriceRound
from rto.steady.coordination.fixed_point import find_fixed_point
from rto.steady.coordination.network import UnitIndices
from rto.steady.method import Observation
from rto.steady.options import Gains
from rto.vectors import Data, Matrix, Vector

_MAX_SAMPLES = 8
# What is expected of a scaled residual, before any has been seen.
_PRIOR_GRADIENT, _PRIOR_CURVATURE = 0.5, 0.05
_STEEPEST = 5.0  # a change beyond this is the plant's own


class ResidualSample(Data):
    """One steady state, scaled."""

    values: Vector  # of all the variables
    residuals: Vector  # of the measurements
    noise: Vector  # and their standard deviations


class Shifts(Data):
    """Scaled. There is no `latest` before the first steady state."""

    latest: Vector | None = None
    samples: list[ResidualSample] = Field(default_factory=list)


@dataclass(frozen=True)
class ShiftedSolution:
    solution: CoordinatedSolution
    has_converged: bool  # false if the units would choose otherwise once they were there
    shifts: Shifts
    gaps: Vector  # the units' plans less what the plant shows, by port
    lag: float  # of the shifts behind the residuals


class ShiftedSearch:
    def __init__(self, coordinator: Coordinator, gains: Gains) -> None:
        self._coordinator, self._gains, scheme = coordinator, gains, coordinator.scheme
        self.is_as_published = gains.price_gain is not None or gains.gain is not None
        # The augmented single loop has an inner loop for its penalty, which can carry the prices too.
        has_inner_loop = scheme.closes_gaps or not scheme.is_single_loop
        self._iterates_on_model = has_inner_loop and not self.is_as_published

    def solve(
        self, before: Shifts, seen: Observation, request: SolveRequest, is_open: bool, deadline: Deadline
    ) -> ShiftedSolution:
        """In an open loop, `seen` is the model's own steady state. Raises SolveError."""
        coordinator, network = self._coordinator, self._coordinator.network
        values = network.values(seen.point, seen.outputs)
        anchor = coordinator.linearize(seen.point, values, deadline)
        bounds = coordinator.bounds(request, anchor, network.steady.economics(seen.point, seen.outputs)[1:])
        share = self._gains.gain or 1.0
        lag = 0.0 if before.latest is None else (1 - share) * (anchor.residuals - before.latest)
        problem, samples = CoordinationProblem(anchor, bounds, anchor.residuals - lag), list[ResidualSample]()
        if is_open or self._iterates_on_model:
            scaled, noise = values / network.variable_scales, seen.std / network.steady.scales.outputs
            latest = ResidualSample(values=scaled, residuals=anchor.residuals, noise=noise)
            earlier = [] if seen.interrupted else before.samples
            solution, has_converged = self._fixed_point(problem, seen, latest, earlier, deadline)
            samples = [] if is_open else [*earlier, latest][-_MAX_SAMPLES:]
        else:
            may_stop = partial(self._may_stop, seen) if coordinator.scheme.is_single_loop else None
            solution, has_converged = coordinator.solve(problem, deadline, may_stop), True
        shifts, gaps = Shifts(latest=problem.shift, samples=samples), solution.ports - anchor.ports
        return ShiftedSolution(solution, has_converged, shifts, gaps, float(np.abs(lag).max(initial=0.0)))

    def _fixed_point(
        self,
        problem: CoordinationProblem,
        seen: Observation,
        latest: ResidualSample,
        earlier: list[ResidualSample],
        deadline: Deadline,
    ) -> tuple[CoordinatedSolution, bool]:
        """In all the variables, scaled. If none is found, the solution nearest to one will do.

        The Jacobians only foresee the shift that a move will call for. Unlike ISOPE's, they set no price.
        """
        coordinator, network, start = self._coordinator, self._coordinator.network, latest.values
        jacobians = [_residual_jacobian(unit, latest, earlier) for unit in network.units]
        tried: list[tuple[float, CoordinatedSolution]] = []

        def mapping(point: Vector) -> Vector:
            values, shift = point * network.variable_scales, latest.residuals.copy()
            anchor = coordinator.linearize(seen.point, values, deadline) if tried else problem.anchor
            for jacobian, unit in zip(jacobians, network.units, strict=True):
                shift[unit.measurements] += jacobian @ (point - start)[unit.inputs]
            there = replace(problem, anchor=anchor, shift=shift)
            solution = coordinator.solve(there, deadline, is_newton=coordinator.scheme.has_feedback)
            image = network.with_ports(start, solution.ports)
            tried.append((math.dist(point, image), solution))
            return image

        first = mapping(start)  # without which there is no solution at all
        with unless_it_fails():
            if find_fixed_point(
                start, lambda at: first if at is start else mapping(at), coordinator.accuracy
            )[1]:
                return tried[-1][1], True
        return min(tried, key=lambda each: each[0])[1], False

    def _may_stop(self, seen: Observation, now: PriceRound) -> bool:
        """Solutions that would not move the plant are balanced first, or else the run could never rest."""
        network, present = self._coordinator.network, seen.point.setpoints
        room = seen.room(network.steady.space)
        target = now.ports[network.setpoint_ports] * room.scale
        step = (target - present) / room.scale
        is_near = self._gains.price_gain is not None or now.is_nearly_balanced(step)
        return is_near and bool(room.differ(room.reachable(target, present), present))


def _residual_jacobian(unit: UnitIndices, latest: ResidualSample, earlier: list[ResidualSample]) -> Matrix:
    """By the unit's inputs, from a ridge regression in which curvature makes a far point count for less."""
    count = len(unit.inputs)
    jacobian = np.zeros((len(unit.measurements), count))
    if not earlier:
        return jacobian
    moves = np.array([each.values - latest.values for each in earlier])[:, unit.inputs]
    lengths = np.linalg.norm(moves, axis=1)
    for row, index in enumerate(unit.measurements):
        changes = np.array([each.residuals[index] for each in earlier]) - latest.residuals[index]
        noise = np.hypot([each.noise[index] for each in earlier], latest.noise[index])
        std = np.hypot(_PRIOR_CURVATURE * lengths**2, 3 * noise + 1e-9)
        weights = (np.abs(changes) <= _STEEPEST * lengths + 3 * noise) / std
        rows = np.vstack([moves * weights[:, None], np.eye(count) / _PRIOR_GRADIENT])
        jacobian[row] = np.linalg.lstsq(rows, np.append(changes * weights, np.zeros(count)))[0]
    return jacobian
