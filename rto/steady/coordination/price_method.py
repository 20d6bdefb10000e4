"""The price methods, which shift the model by what the plant shows and never refit it."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydantic import Field

from rto.errors import SolveError, unless_it_fails
from rto.learning.training_set import same_disturbances
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction, SolveRequest
from rto.solve.setpoint_problem import Optimum
from rto.solve.steady_model import Point
from rto.steady.coordination.coordinator import CoordinatedSolution, Coordinator, or_least_violation
from rto.steady.coordination.decomposition import CoordinationProblem
from rto.steady.coordination.dual_problem import PriceRound
from rto.steady.coordination.fixed_point import find_fixed_point
from rto.steady.coordination.network import UnitIndices
from rto.steady.method import Observation, Proposal, State
from rto.steady.options import Gains, PriceOptions, StepOptions
from rto.steady.stepper import ModelStep, Stepper
from rto.steady.trust_region import UNLIMITED, TrustRegion
from rto.vectors import Data, Matrix, Vector

_MAX_STRIKES, _GRACE = 4, 2
_GROWTH, _SWING = 1.2, 0.95  # of the move before
_NOTABLE = 1e-3  # of a set point's scale
_NOISE_STDS = 3.0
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
    """The units' solution once their fixed models are shifted by the residuals that the plant shows."""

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
            samples = [latest] if seen.interrupted else [*before.samples, latest]
            solution, has_converged = self._fixed_point(problem, seen.point, samples, deadline)
            samples = [] if is_open else samples[-_MAX_SAMPLES:]
        else:
            may_stop = partial(self._may_stop, seen) if coordinator.scheme.is_single_loop else None
            solution, has_converged = coordinator.solve(problem, deadline, may_stop), True
        shifts, gaps = Shifts(latest=problem.shift, samples=samples), solution.ports - anchor.ports
        return ShiftedSolution(solution, has_converged, shifts, gaps, float(np.abs(lag).max(initial=0.0)))

    def _fixed_point(
        self, problem: CoordinationProblem, now: Point, samples: list[ResidualSample], deadline: Deadline
    ) -> tuple[CoordinatedSolution, bool]:
        """In all the variables, scaled. If none is found, the solution nearest to one will do.

        The Jacobians only foresee the shift that a move will call for. Unlike ISOPE's, they set no price.
        """
        *earlier, latest = samples
        coordinator, network, start = self._coordinator, self._coordinator.network, latest.values
        jacobians = [_residual_jacobian(unit, latest, earlier) for unit in network.units]
        tried: list[tuple[float, CoordinatedSolution]] = []

        def mapping(point: Vector) -> Vector:
            values, shift = point * network.variable_scales, latest.residuals.copy()
            anchor = coordinator.linearize(now, values, deadline) if tried else problem.anchor
            for jacobian, unit in zip(jacobians, network.units, strict=True):
                shift[unit.measurements] += jacobian @ (point - start)[unit.inputs]
            there = replace(problem, anchor=anchor, shift=shift)
            solution = coordinator.solve(there, deadline, is_newton=coordinator.scheme.has_feedback)
            image = network.with_ports(start, solution.ports)
            tried.append((math.dist(point, image), solution))
            return image

        first = mapping(start)  # without which there is no solution at all
        with unless_it_fails():
            accuracy = coordinator.accuracy
            _, converged = find_fixed_point(start, lambda at: first if at is start else mapping(at), accuracy)
            if converged:
                return tried[-1][1], True
        return min(tried, key=lambda each: each[0])[1], False

    def _may_stop(self, seen: Observation, now: PriceRound) -> bool:
        """Solutions that would not move the plant are balanced first, or else the run could never rest."""
        network, present = self._coordinator.network, seen.point.setpoints
        room = seen.room(network.steady.space)
        target = now.ports[network.setpoint_ports] * room.scale
        step = (target - present) / room.scale
        is_near = self._gains.price_gain is not None or now.is_nearly_balanced(step)
        return is_near and bool(room.differ(room.quantised(target, present), present))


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


class DivergenceCheck(Data):
    """Tells moves that diverge from moves that follow a changing plant.

    A strike is a move that outgrows the one before, or goes all the way back.
    """

    last: Vector | None = None
    disturbances: Vector | None = None
    strikes: int = 0
    is_diverging: bool = False

    def after(self, move: Vector, disturbances: Vector, restores_a_limit: bool) -> "DivergenceCheck":
        """The plant will be held where this move starts, so one that restores a limit is given some grace."""
        is_strike = False
        if self.last is not None and self.disturbances is not None:
            least = _SWING if move @ self.last < 0 else _GROWTH
            is_calm = same_disturbances(disturbances, self.disturbances)
            is_strike = is_calm and math.hypot(*move) > max(least * math.hypot(*self.last), _NOTABLE)
        strikes = self.strikes + 1 if is_strike else 0
        diverges = strikes >= _MAX_STRIKES + _GRACE * restores_a_limit
        return DivergenceCheck(last=move, disturbances=disturbances, strikes=strikes, is_diverging=diverges)


class _PriceState(Data):
    region: TrustRegion = UNLIMITED
    shifts: Shifts = Field(default_factory=Shifts)
    divergence: DivergenceCheck = Field(default_factory=DivergenceCheck)
    at_rest: bool = False


class PriceMethod:
    """Interaction balance (Hendawy 4.2), with feedback (4.3, 4.5) or shifts (4.4, 5.2).

    They settle where the units' plans match what the plant shows. The gradients stay the model's,
    so that is near the optimum and not on it.
    """

    def __init__(self, coordinator: Coordinator, options: PriceOptions) -> None:
        self._coordinator, self._options, self._scheme = coordinator, options, coordinator.scheme
        self._network, self._steady = coordinator.network, coordinator.network.steady
        self._file = self._steady.model.origins.main
        self._search = ShiftedSearch(coordinator, options.gains)
        whole_steps = 1.0 if self._search.is_as_published or not self._scheme.has_feedback else None
        self._stepper = Stepper(self._steady, StepOptions(gain=whole_steps, backoff=options.backoff))
        self._source = "the shifted model" if self._scheme.has_feedback else "the model"

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory, stepper = _PriceState.model_validate(state), self._stepper
        if memory.divergence.is_diverging:
            return state, self._diverging()
        # The publications set out from the model's own optimum.
        sets_out = self._search.is_as_published and memory.shifts.latest is None and observation.may_probe
        is_open = sets_out or not self._scheme.has_feedback
        seen = self._with_file_parameters(observation, is_open)
        offset = seen.outputs - self._steady.outputs(seen.point)
        correction = Correction(anchor=seen.point.setpoints, output_offset=offset)
        request, solved = stepper.request(seen, seen, correction, memory.region), []

        def best() -> Optimum:
            solved.append(found := self._search.solve(memory.shifts, seen, request, is_open, deadline))
            memory.shifts = found.shifts
            return self._optimum(found.solution, request)

        optimum = or_least_violation(best, stepper.problem, request, deadline)
        step = stepper.assess(seen, seen, request, optimum, memory.region, None, memory.at_rest, deadline)
        is_due = self._is_due(step, solved[0], seen, memory.at_rest) if optimum.feasible else step.worthwhile
        if not is_due and is_open and self._scheme.has_feedback and optimum.feasible:
            reason = "The plant is at the model's optimum, where the feedback starts."
            return memory.model_dump(), Proposal(reason)
        if not is_due:
            memory.shifts.samples = memory.shifts.samples[-1:]
            return _PriceState(shifts=memory.shifts, at_rest=True).model_dump(), self._hold(step, deadline)
        if observation.may_probe and not is_open:
            move = (step.target - seen.point.setpoints) / self._steady.space.scale
            is_outside = bool(step.significance.broken)
            memory.divergence = memory.divergence.after(move, seen.point.conditions[:-1], is_outside)
        if memory.divergence.is_diverging:
            return memory.model_dump(), self._diverging()
        memory.region, memory.at_rest = step.region, False
        return memory.model_dump(), stepper.move(step, self._source)

    def carry_over(self, state: State) -> State:
        return _PriceState(shifts=Shifts(latest=_PriceState.model_validate(state).shifts.latest)).model_dump()

    def model_optimum(self, request: SolveRequest, deadline: Deadline) -> Optimum:
        """With no plant at all. Raises SolveError."""
        outputs = self._steady.outputs(request.point)
        seen = Observation(point=request.point, outputs=outputs, std=0 * outputs)

        def best() -> Optimum:
            found = self._search.solve(Shifts(), seen, request, True, deadline)
            if not found.has_converged:
                raise SolveError(f"{self._file}: the units do not settle. Use the method auto.")
            return self._optimum(found.solution, request)

        return or_least_violation(best, self._stepper.problem, request, deadline)

    def _with_file_parameters(self, observation: Observation, is_open: bool) -> Observation:
        """An open loop takes the model's word for the readings too."""
        steady = self._steady
        point = steady.settle(observation.point.but(parameters=steady.start.parameters))
        readings = {"outputs": steady.outputs(point), "std": 0 * observation.std} if is_open else {}
        return observation.model_copy(update={"point": point, "scatter": None, **readings})

    def _optimum(self, solution: CoordinatedSolution, request: SolveRequest) -> Optimum:
        scale = self._steady.space.scale
        setpoints = request.snapped(solution.setpoints * scale, scale)
        point = self._steady.settle(request.point.but(setpoints=setpoints))
        cost = self._stepper.problem.predict(point, request.correction)[0]
        return self._coordinator.optimum(solution, point, float(cost))

    def _is_due(self, step: ModelStep, found: ShiftedSolution, seen: Observation, at_rest: bool) -> bool:
        """Whether the units' plans differ from what the plant shows (Hendawy 4.10, 4.16 and 4.27)."""
        network, steady, options = self._network, self._steady, self._options
        # Or else the plant would be sent after what the inner loop left unbalanced.
        tolerance = max(options.tolerance, self._coordinator.accuracy / 2)
        present, room = seen.point.setpoints, step.room
        if not room.differ(step.target, present) and found.lag <= tolerance:
            return False
        # On a coarse grid, the plant cannot follow the plans any closer than this.
        gains, coarseness = steady.output_jacobian(seen.point), 2 * room.coarseness
        noise = (_NOISE_STDS * seen.std + np.abs(gains) @ coarseness) / steady.scales.outputs
        cost_noise = _NOISE_STDS * steady.economics_std(seen.point, seen.outputs, seen.std)[0]
        cost_noise += np.abs(steady.economics_jacobian(seen.point, seen.outputs, gains)[0]) @ coarseness / 2
        allowed, strictness = np.full(len(found.gaps), np.inf), 3.0 if at_rest else 1.0
        allowed[network.buyers], allowed[network.measured_ports] = noise.max(initial=0.0), noise
        differs = (np.abs(found.gaps) > strictness * (tolerance + allowed)).any()
        pays = step.gain > strictness * (10 * tolerance * steady.cost_size(step.optimum.cost) + cost_noise)
        return bool(step.significance.broken or ((differs or pays) and abs(step.gain) >= options.min_gain))

    def _hold(self, step: ModelStep, deadline: Deadline) -> Proposal:
        hold = self._stepper.hold(step, self._source, deadline)
        if hold.status != "converged":
            return hold
        settled = "This is the model's optimum"
        if self._scheme.has_feedback:
            settled = "The units' plans match the plant"
        return replace(hold, reason=f"{settled}. The plant's own optimum may lie elsewhere.")

    def _diverging(self) -> Proposal:
        remedy = "The model is too far from the plant for a price method. Use"
        if self._search.is_as_published:
            remedy = "Remove gain and price_gain, so that the method picks its own, or use"
        reason = f"the moves are diverging. {remedy} the method isope-augmented."
        return Proposal(f"{self._file}: {reason}", status="failed")
