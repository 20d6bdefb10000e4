"""The price methods, which shift the model by what the plant shows and never refit it."""

import math
from dataclasses import replace

import numpy as np
from pydantic import Field

from rto.errors import SolveError
from rto.learning.training_set import same_disturbances
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction, SolveRequest
from rto.solve.setpoint_problem import Optimum
from rto.steady.coordination.coordinator import CoordinatedSolution, Coordinator, or_least_violation
from rto.steady.coordination.shifts import ShiftedSearch, ShiftedSolution, Shifts
from rto.steady.method import Observation, Proposal, State
from rto.steady.options import PriceOptions, StepOptions
from rto.steady.stepper import ModelStep, Stepper
from rto.steady.trust_region import UNLIMITED, TrustRegion
from rto.vectors import Data, Vector

_MAX_STRIKES, _GRACE = 4, 2
_GROWTH, _SWING = 1.2, 0.95  # of the move before
_NOTABLE = 1e-3  # of a set point's scale
_NOISE_STDS = 3.0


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
        is_diverging = strikes >= _MAX_STRIKES + _GRACE * restores_a_limit
        return DivergenceCheck(
            last=move, disturbances=disturbances, strikes=strikes, is_diverging=is_diverging
        )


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
        gains, coarseness = steady.output_slopes(seen.point), 2 * room.coarseness
        noise = (_NOISE_STDS * seen.std + np.abs(gains) @ coarseness) / steady.scales.outputs
        cost_noise = _NOISE_STDS * steady.economics_std(seen.point, seen.outputs, seen.std)[0]
        cost_noise += np.abs(steady.economics_slopes(seen.point, seen.outputs, gains)[0]) @ coarseness / 2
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
