"""The learned correction."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pydantic import Field

from rto.errors import SolveError, unless_it_fails
from rto.learning.learner import LearnedState, Learner
from rto.learning.training_set import TrainingSet
from rto.learning.tuning import TUNING
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction
from rto.solve.setpoint_problem import Search
from rto.solve.steady_model import Point, SteadyModel
from rto.steady.learned.choice import best_feasible_point, choose, step_towards
from rto.steady.learned.planner import MovePlanner
from rto.steady.learned.progress import Rest, SearchProgress
from rto.steady.learned.surrogate import Surrogate, SurrogateFunctions
from rto.steady.method import Method, Observation, Proposal, State
from rto.steady.options import LearningOptions, StepOptions
from rto.steady.stepper import CENTRAL
from rto.steady.trust_region import TrustRegion
from rto.steady.two_step import TwoStep
from rto.vectors import Data, Vector

_WIDE = TrustRegion(radius=1e3)  # bounds a step in name only: `SearchProgress` has the real trust region


class _LearnedMemory(Data):
    learned: LearnedState = Field(default_factory=LearnedState)
    progress: SearchProgress = Field(default_factory=SearchProgress)
    conditions: Vector | None = None  # at the last decision
    rest: Rest | None = None
    return_to: Vector | None = None  # the set points of a better steady state that the plant is going back to


def learned_correction(steady: SteadyModel, options: LearningOptions) -> Method:
    """With nothing measured there is nothing to learn."""
    if steady.model.measurements:
        return LearnedCorrection(steady, options)
    return TwoStep(steady, StepOptions(min_gain=options.min_gain))


class LearnedCorrection:
    """ISOPE's condition (Hendawy 6.2.2), met without probing each set point in each round.

    Each unit's residual is a Gaussian process in that unit's own inputs, fitted to all the steady states
    that are remembered. As they gather at the optimum, the corrected model takes on the plant's values
    and gradients there. Its variance sets the back-off from limits, what to explore, and when to stop.
    """

    def __init__(self, steady: SteadyModel, options: LearningOptions, search: Search = CENTRAL) -> None:
        self._steady, self._options, self._search = steady, options, search
        self._learner = Learner(steady)
        self._functions: SurrogateFunctions | None = None
        self._min_std = TUNING.min_noise * steady.scales.outputs
        self.max_past_states = self._learner.capacity * 2 // 3

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory, space = _LearnedMemory.model_validate(state), self._steady.space
        history, rest = memory.learned.history, memory.rest
        new = history.next_point(observation.point, observation.outputs, observation.std)
        may_rest = self._steady.model.is_timeless
        if rest and may_rest and rest.absorbs(new, history.points[-1], observation, space, self._min_std):
            return memory.model_dump(), rest.proposal
        memory.rest = None
        self._note_disturbances(memory, observation.point)
        for each in (rest.pending if rest else None, new):
            if each is not None and history.add(each, space, self._min_std, self._learner.capacity):
                memory.progress.forget_best()
        for feedback in TUNING.feedback_factors[:-1]:
            with unless_it_fails():
                return self._attempt(memory.model_copy(deep=True), observation, feedback, deadline)
        return self._attempt(memory, observation, TUNING.feedback_factors[-1], deadline)

    def carry_over(self, state: State) -> State:
        learned = _LearnedMemory.model_validate(state).learned
        return _LearnedMemory(learned=learned.model_copy(update={"estimates": None})).model_dump()

    def warm_start(self, past: list[Observation]) -> State:
        """The plant may have shifted since, so they tell its gradients better than its levels."""
        history, steady = TrainingSet(), self._steady
        for each in past:
            new = history.next_point(each.point, each.outputs, each.std)
            history.add(new, steady.space, self._min_std, self._learner.capacity)
        history.outdate(len(history.points), (TUNING.warm_start_shift * steady.scales.outputs) ** 2)
        return _LearnedMemory(learned=LearnedState(history=history)).model_dump()

    def surrogate(self, state: State, deadline: Deadline) -> Callable[[Vector], Vector]:
        memory = _LearnedMemory.model_validate(state)
        if not (points := memory.learned.history.points):
            raise SolveError("Nothing has been learned yet.")
        surrogate = self._learn(memory, TUNING.feedback_factors[0], deadline)
        nearest = surrogate.predict_at_reading(points[-1].point, points[-1].outputs)

        def economics(setpoints: Vector) -> Vector:
            nonlocal nearest
            nearest = surrogate.predict(nearest.point.but(setpoints=setpoints))
            return nearest.economics

        return economics

    def _note_disturbances(self, memory: _LearnedMemory, point: Point) -> None:
        steady, before, memory.conditions = self._steady, memory.conditions, point.conditions
        if before is not None and steady.model.disturbances:
            with suppress(SolveError):
                earlier = steady.settle(point.but(conditions=np.append(before[:-1], point.conditions[-1])))
                effect = steady.outputs(steady.settle(point)) - steady.outputs(earlier)
                memory.learned.history.note_disturbance_effect(effect)

    def _attempt(
        self, memory: _LearnedMemory, now: Observation, feedback: float, deadline: Deadline
    ) -> tuple[State, Proposal]:
        steady, options, progress = self._steady, self._options, memory.progress
        surrogate = self._learn(memory, feedback, deadline)
        present = surrogate.predict_at_reading(now.point, now.outputs)
        least_gain = max(options.tolerance * steady.cost_size(present.economics[0]), options.min_gain)
        progress.update(present, steady, least_gain, surrogate.gp.has_changed)
        least_gain *= progress.stall_factor(surrogate.gp.layout.index.shape[1])

        here = now.model_copy(update={"point": present.point, "std": 0 * now.std})
        request = surrogate.stepper.request(here, here, Correction(anchor=present.setpoints), _WIDE)
        points = memory.learned.history.points
        request = request.within(*progress.trust_region(points, present.setpoints, steady.space))
        planner = MovePlanner(surrogate, present, now.room(steady.space), request, options.backoff, deadline)
        proposal = self._decide(memory, planner, now, least_gain)

        reason = surrogate.gp.findings + proposal.reason
        gains = surrogate.steady.output_jacobian(present.point) if steady.model.states else None
        # The state holds what the plant has shown, which stands whether or not the move is made.
        return memory.model_dump(), replace(proposal, reason=reason, keeps_state=True, plant_gains=gains)

    def _learn(self, memory: _LearnedMemory, feedback: float, deadline: Deadline) -> Surrogate:
        steady, progress, learned = self._steady, memory.progress, memory.learned
        can_widen = len(steady.space.names) <= TUNING.max_candidate_inputs and not learned.is_wide
        if can_widen and progress.stalled_moves >= TUNING.moves_before_widening:
            learned.is_wide, progress.stalled_moves = True, 0
        gp = self._learner.learn(learned, feedback, deadline)
        if self._functions is None or self._functions.slots != gp.layout.slots:
            self._functions = SurrogateFunctions(steady, self._learner.interactions, gp.layout, self._search)
        return Surrogate(self._functions, gp)

    def _decide(
        self, memory: _LearnedMemory, planner: MovePlanner, now: Observation, least_gain: float
    ) -> Proposal:
        progress, points = memory.progress, memory.learned.history.points
        if memory.return_to is None:
            strictness = TUNING.converged_strictness if progress.has_converged else 1.0
            optimism = self._options.exploration if now.may_probe else 0.0
            choice = choose(planner, least_gain, strictness, optimism, progress.decisions)
            if choice.proposal.setpoints is None and now.may_probe:
                memory.return_to = best_feasible_point(planner, self._steady, now.point, points, least_gain)
        if memory.return_to is not None:
            choice, has_arrived = step_towards(memory.return_to, planner)
            memory.return_to = None if has_arrived or not now.may_probe else memory.return_to
        proposal = progress.after(choice, now.may_probe)
        if proposal.setpoints is None and proposal.status != "searching":
            memory.rest = Rest.of(proposal, now, progress.quiet)
        return proposal
