"""The price methods, which shift the model by what the plant shows and never refit it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pydantic import Field

from rto.errors import SolveError, unless_it_fails
from rto.model.vectors import Data, Vector
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction, Request
from rto.solve.setpoint_problem import Optimum
from rto.steady.coordination.coordinator import Coordinator, Deal, or_least_violation
from rto.steady.coordination.divergence import Swings
from rto.steady.coordination.market import Round
from rto.steady.coordination.rehearsal import settle
from rto.steady.coordination.scene import Anchor, Scene
from rto.steady.coordination.secants import REMEMBERED, Secants, Sighting
from rto.steady.method import Observation, Proposal, State
from rto.steady.options import PriceOptions, StepOptions
from rto.steady.step_control import StepControl
from rto.steady.stepper import Step, Stepper

_NEARLY_BALANCED = 0.1  # of the step
_DEVIATIONS = 3.0


class _Memory(Data):
    # With no slopes to doubt there is no trust region.
    control: StepControl = StepControl(radius=1e6)
    shift: Vector | None = None
    sightings: list[Sighting] = Field(default_factory=list)
    swings: Swings = Field(default_factory=Swings)
    at_rest: bool = False


class PriceMethod:
    """Interaction balance (Hendawy 4.2), with feedback (4.3, 4.5) or shifts (4.4, 5.2).

    They settle where the units' plans match what the plant shows. The slopes stay the model's,
    so that is near the optimum and not on it.
    """

    def __init__(self, coordinator: Coordinator, options: PriceOptions) -> None:
        self._coordinator, self._options, self._recipe = coordinator, options, coordinator.recipe
        self._network, self._steady = coordinator.network, coordinator.network.steady
        self._gains = gains = options.gains
        self._is_as_published = gains.price_gain is not None or gains.gain is not None
        whole_steps = 1.0 if self._is_as_published or not self._recipe.has_feedback else None
        self._stepper = Stepper(self._steady, StepOptions(gain=whole_steps, backoff=options.backoff))
        self._source = "the shifted model" if self._recipe.has_feedback else "the model"

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory, stepper = _Memory.model_validate(state), self._stepper
        if memory.swings.is_diverging:
            return state, self._diverging()
        # The publications set out from the model's own optimum.
        is_open = not self._recipe.has_feedback or (self._is_as_published and memory.shift is None)
        seen = self._as_it_stands(observation, is_open)
        offset = seen.outputs - self._steady.outputs(seen.point)
        correction = Correction(anchor=seen.point.setpoints, output_offset=offset)
        request, deals = stepper.request(seen, seen, correction, memory.control), []

        def best() -> Optimum:
            deals.append(self._deal(memory, seen, request, is_open, deadline))
            return self._optimum(deals[0][1], request)

        optimum = or_least_violation(best, stepper.problem, request, deadline)
        step = stepper.weigh(seen, seen, request, optimum, memory.control, None, memory.at_rest, deadline)
        is_due = self._is_due(step, *deals[0], seen, memory) if optimum.feasible else step.worthwhile
        if not is_due and is_open and self._recipe.has_feedback:
            return memory.model_dump(), Proposal(
                "The plant is at the model's optimum, where the feedback starts."
            )
        if not is_due:
            rested = _Memory(shift=memory.shift, sightings=memory.sightings[-1:], at_rest=True)
            return rested.model_dump(), self._hold(step, deadline)
        if observation.may_probe and not is_open:
            memory.swings = memory.swings.after(
                (step.target - seen.point.setpoints) / self._steady.space.scale, seen.point.conditions[:-1]
            )
        if memory.swings.is_diverging:
            return memory.model_dump(), self._diverging()
        memory.control, memory.at_rest = step.control, False
        return memory.model_dump(), stepper.move(step, self._source)

    def carry_over(self, state: State) -> State:
        return _Memory(shift=_Memory.model_validate(state).shift).model_dump()

    def model_optimum(self, request: Request, deadline: Deadline) -> Optimum:
        """With no plant at all. Raises SolveError."""
        outputs = self._steady.outputs(request.point)
        seen = Observation(point=request.point, outputs=outputs, std=0 * outputs)

        def best() -> Optimum:
            _, deal = self._deal(_Memory(), seen, request, True, deadline)
            if not deal.is_settled:
                raise SolveError(
                    f"{self._steady.model.origins.main}: the units do not settle. Use the method auto."
                )
            return self._optimum(deal, request)

        return or_least_violation(best, self._stepper.problem, request, deadline)

    def _as_it_stands(self, observation: Observation, is_open: bool) -> Observation:
        """With the file's parameters. An open loop takes the model's word for the readings too."""
        steady = self._steady
        point = steady.settle(observation.point.but(parameters=steady.start.parameters))
        readings = {"outputs": steady.outputs(point), "std": 0 * observation.std} if is_open else {}
        return observation.model_copy(update={"point": point, "scatter": None, **readings})

    def _deal(
        self, memory: _Memory, seen: Observation, request: Request, is_open: bool, deadline: Deadline
    ) -> tuple[Anchor, Deal]:
        """It brings the memory's shift and sightings up to date."""
        coordinator, network, steady = self._coordinator, self._network, self._steady
        point, values = seen.point, network.values(seen.point, seen.outputs)
        anchor = coordinator.survey(point, values, deadline)
        frame = coordinator.frame(request, anchor, steady.economics(seen.point, seen.outputs)[1:])
        before = anchor.errors if memory.shift is None else memory.shift
        memory.shift = shift = before + (self._gains.gain or 1.0) * (anchor.errors - before)
        if not is_open and (self._is_as_published or self._stays_single()):
            will_do = self._will_do(anchor) if self._recipe.is_single_loop else None
            return anchor, coordinator.clear(Scene(anchor, frame, shift), deadline, will_do)

        start = values / network.variable_scales
        latest = Sighting(values=start, errors=anchor.errors, noise=seen.std / steady.scales.outputs)
        earlier = [] if is_open or seen.interrupted else memory.sightings
        memory.sightings = [] if is_open else [*earlier, latest][-REMEMBERED:]
        secants, tried = Secants(network, latest, earlier), list[tuple[float, Deal]]()

        def choose(place: Vector) -> Vector:
            at = coordinator.survey(point, place * network.variable_scales, deadline) if tried else anchor
            deal = coordinator.clear(
                Scene(at, frame, secants.errors(place)), deadline, accelerated=self._recipe.has_feedback
            )
            choice = network.with_ports(start, deal.ports)
            tried.append((math.dist(place, choice), deal))
            return choice

        first = choose(start)
        with unless_it_fails():
            if settle(
                start, lambda place: first if place is start else choose(place), coordinator.blur
            ).is_settled:
                return anchor, tried[-1][1]
        return anchor, replace(min(tried, key=lambda each: each[0])[1], is_settled=False)

    def _stays_single(self) -> bool:
        """The augmented single loop has an inner loop for its penalty, which can carry the prices too."""
        return self._recipe.is_single_loop and not self._recipe.closes_gaps

    def _will_do(self, anchor: Anchor) -> Callable[[Round], bool]:
        at, is_given = self._network.setpoint_ports, self._gains.price_gain is not None

        def will_do(now: Round) -> bool:
            return is_given or bool(
                now.error <= _NEARLY_BALANCED * np.abs(now.ports - anchor.ports)[at].max()
            )

        return will_do

    def _optimum(self, deal: Deal, request: Request) -> Optimum:
        scale = self._steady.space.scale
        point = self._steady.settle(
            request.point.but(setpoints=request.snapped(deal.setpoints * scale, scale))
        )
        cost = self._stepper.problem.predict(point, request.correction)[0]
        return self._coordinator.optimum(deal, point, float(cost))

    def _is_due(self, step: Step, anchor: Anchor, deal: Deal, seen: Observation, memory: _Memory) -> bool:
        """Whether the units' plans differ from what the plant shows (Hendawy 4.10, 4.16 and 4.27)."""
        network, steady, options = self._network, self._steady, self._options
        assert memory.shift is not None
        # Or else the plant would be sent after what the inner loop left unbalanced.
        tolerance = max(options.tolerance, self._coordinator.blur / 2)
        lag = np.abs(anchor.errors - memory.shift).max(initial=0.0)
        if deal.is_balanced and lag <= tolerance and not step.room.differ(step.target, seen.point.setpoints):
            return False
        misses, strictness = deal.ports - anchor.ports, 3.0 if memory.at_rest else 1.0
        noise = _DEVIATIONS * seen.std / steady.scales.outputs
        allowed = np.full(len(misses), np.inf)
        allowed[network.buyers], allowed[network.measured_ports] = noise.max(initial=0.0), noise
        differs = (np.abs(misses) > strictness * (tolerance + allowed)).any()
        cost_noise = _DEVIATIONS * steady.economics_std(seen.point, seen.outputs, seen.std)[0]
        pays = step.gain > strictness * (10 * tolerance * steady.cost_size(step.optimum.cost) + cost_noise)
        return bool(step.worth.broken) or (bool(differs or pays) and abs(step.gain) >= options.min_gain)

    def _hold(self, step: Step, deadline: Deadline) -> Proposal:
        hold = self._stepper.hold(step, self._source, deadline)
        if hold.status != "converged":
            return hold
        settled = (
            "The units' plans match the plant" if self._recipe.has_feedback else "This is the model's optimum"
        )
        return replace(hold, reason=f"{settled}. The plant's own optimum may lie elsewhere.")

    def _diverging(self) -> Proposal:
        remedy = "Lower or remove the gains, or use" if self._is_as_published else "Use"
        reason = (
            f"{self._steady.model.origins.main}: the moves are diverging, because the model's gains are "
            f"too far from the plant's. {remedy} the method isope-augmented."
        )
        return Proposal(reason, status="failed")
