"""The learned correction."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pydantic import Field

from rto.errors import SolveError, unless_it_fails
from rto.learning.training_set import TrainingPoint, TrainingSet
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction
from rto.solve.setpoint_problem import Search, SetpointProblem
from rto.solve.steady_model import Point, SteadyModel
from rto.steady.learned.choice import Bar, MoveChoice, best_feasible_point, choose, step_towards
from rto.steady.learned.learner import LEAST_NOISE, Knowledge, Learner
from rto.steady.learned.planner import MovePlanner
from rto.steady.learned.progress import Rest, SearchProgress
from rto.steady.learned.surrogate import Surrogate, SurrogateFunctions, SurrogatePrediction
from rto.steady.method import Method, Observation, Proposal, State
from rto.steady.options import LearningOptions, StepOptions
from rto.steady.trust_region import TrustRegion
from rto.steady.two_step import TwoStep
from rto.vectors import Data, Vector

_LONGEST_STEP = 1e3  # of a set point's scale
_HUNT = 5  # moves without a gain, after which the model's structure is doubted
_SHIFT_SINCE = 0.05  # of a measurement's scale
_MOST_WAITS = 3  # further steady states before a move whose gain is small against the noise

# From few data, the errors may close a loop that has no solution. They then get less say in the loops.
_FEEDBACKS = (1.0, 0.2, 1e-4)


class _Memory(Data):
    knowledge: Knowledge = Field(default_factory=Knowledge)
    progress: SearchProgress = Field(default_factory=SearchProgress)
    conditions: Vector | None = None  # at the last decision
    rest: Rest | None = None
    refuge: Vector | None = None  # the set points of a better steady state that the plant is going back to


def learned_correction(steady: SteadyModel, options: LearningOptions) -> Method:
    """With nothing measured there is nothing to learn."""
    if steady.model.measurements:
        return LearnedCorrection(steady, options)
    return TwoStep(steady, StepOptions(min_gain=options.min_gain))


class LearnedCorrection:
    """ISOPE's condition (Hendawy 6.2.2), met without probing each set point in each round.

    Each unit's error is a Gaussian process in that unit's own inputs, fitted to all the steady states
    that are remembered. As they gather at the optimum, the corrected model takes on the plant's values
    and slopes there. Its doubt sets the back-off from limits, what to explore, and when to stop.
    """

    def __init__(
        self, steady: SteadyModel, options: LearningOptions, search: Search = SetpointProblem.solve
    ) -> None:
        self._steady, self._options, self._search = steady, options, search
        self._learner = Learner(steady)
        self._frame: SurrogateFunctions | None = None
        self._least_std = LEAST_NOISE * steady.scales.outputs
        self.max_past_states = self._learner.capacity * 2 // 3

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory = _Memory.model_validate(state)
        history = memory.knowledge.history
        visit = _next_visit(history, observation)
        if rest := memory.rest:
            last = history.visits[-1]
            if self._steady.model.is_timeless and rest.takes(
                visit, last, observation, self._steady.space, self._least_std
            ):
                return memory.model_dump(), rest.proposal
        self._note_sway(memory, observation.point)
        self._remember(memory, visit)
        for feedback in _FEEDBACKS[:-1]:
            with unless_it_fails():
                return self._outcome(memory.model_copy(deep=True), observation, feedback, deadline)
        return self._outcome(memory, observation, _FEEDBACKS[-1], deadline)

    def warm_start(self, past: list[Observation]) -> State:
        """The plant may have shifted since, so they tell its slopes better than its levels."""
        history, steady = TrainingSet(), self._steady
        for each in past:
            history.add(_next_visit(history, each), steady.space, self._least_std, self._learner.capacity)
        history.outdate(len(history.visits), (_SHIFT_SINCE * steady.scales.outputs) ** 2)
        return _Memory(knowledge=Knowledge(history=history)).model_dump()

    def surrogate(self, state: State, deadline: Deadline) -> Callable[[Vector], Vector]:
        memory = _Memory.model_validate(state)
        if not (visits := memory.knowledge.history.visits):
            raise SolveError("Nothing has been learned yet.")
        last = Observation(
            point=visits[-1].point, outputs=visits[-1].outputs, std=np.sqrt(visits[-1].variance)
        )
        surrogate, nearest = self._learn(memory, last, _FEEDBACKS[0], deadline)

        def economics(setpoints: Vector) -> Vector:
            nonlocal nearest
            nearest = surrogate.forecast(nearest.point.but(setpoints=setpoints))
            return nearest.economics

        return economics

    def carry_over(self, state: State) -> State:
        knowledge = _Memory.model_validate(state).knowledge
        return _Memory(knowledge=knowledge.model_copy(update={"estimates": None})).model_dump()

    def _note_sway(self, memory: _Memory, point: Point) -> None:
        steady, before, memory.conditions = self._steady, memory.conditions, point.conditions
        if before is not None and steady.model.disturbances:
            with suppress(SolveError):
                earlier = steady.settle(point.but(conditions=np.append(before[:-1], point.conditions[-1])))
                memory.knowledge.history.note_sway(
                    steady.outputs(steady.settle(point)) - steady.outputs(earlier)
                )

    def _remember(self, memory: _Memory, visit: TrainingPoint) -> None:
        pending, memory.rest = memory.rest.pending if memory.rest else None, None
        for each in (pending, visit):
            if each is not None and memory.knowledge.history.add(
                each, self._steady.space, self._least_std, self._learner.capacity
            ):
                memory.progress.forget_record()

    def _outcome(
        self, memory: _Memory, observation: Observation, feedback: float, deadline: Deadline
    ) -> tuple[State, Proposal]:
        surrogate, present = self._learn(memory, observation, feedback, deadline)
        proposal = self._decide(memory, surrogate, present, observation, deadline)
        slopes = surrogate.steady.output_slopes(present.point) if self._steady.model.states else None
        # The state holds what the plant has shown, which stands whether or not the move is made.
        return memory.model_dump(), replace(proposal, keeps_state=True, plant_slopes=slopes)

    def _learn(
        self, memory: _Memory, observation: Observation, feedback: float, deadline: Deadline
    ) -> tuple[Surrogate, SurrogatePrediction]:
        steady, progress, knowledge = self._steady, memory.progress, memory.knowledge
        if progress.fruitless >= _HUNT and self._learner.can_widen and not knowledge.is_wide:
            knowledge.is_wide, progress.fruitless = True, 0
        lesson = self._learner.learn(memory.knowledge, feedback, deadline)
        if self._frame is None or self._frame.slots != lesson.layout.slots:
            self._frame = SurrogateFunctions(steady, self._learner.interactions, lesson.layout, self._search)
        surrogate = Surrogate(self._frame, lesson)
        point = observation.point
        return surrogate, surrogate.forecast(
            point.but(unknowns=np.append(point.unknowns, observation.outputs))
        )

    def _decide(
        self,
        memory: _Memory,
        surrogate: Surrogate,
        present: SurrogatePrediction,
        observation: Observation,
        deadline: Deadline,
    ) -> Proposal:
        steady, options, progress, lesson = self._steady, self._options, memory.progress, surrogate.lesson
        least_gain = max(options.tolerance * steady.cost_size(present.economics[0]), options.min_gain)
        progress.arrive(present, steady, least_gain, lesson.has_changed)
        bar = Bar(
            least_gain * progress.impatience(lesson.layout.index.shape[1]),
            progress.strictness,
            options.exploration if observation.may_probe else 0.0,
        )
        planner = self._planner(surrogate, present, observation, memory, deadline)
        visits = memory.knowledge.history.visits
        if memory.refuge is None:
            choice = choose(planner, bar, progress.decisions, deadline)
            if choice.proposal.setpoints is None and observation.may_probe:
                memory.refuge = best_feasible_point(planner, steady, observation, visits, 10 * bar.least_gain)
        if memory.refuge is not None:
            proposal, has_arrived = step_towards(memory.refuge, planner)
            choice = MoveChoice(proposal, is_large=True)
            memory.refuge = None if has_arrived or not observation.may_probe else memory.refuge
        if choice.can_wait and observation.may_probe and progress.waited < _MOST_WAITS:
            progress.waited += 1
            reason = (
                "The gain in sight is small against the noise. Another steady state will sharpen the move."
            )
            return Proposal(lesson.news + reason, multipliers=choice.proposal.multipliers)
        proposal = progress.after(choice, observation.may_probe)
        if proposal.setpoints is None and proposal.status != "searching":
            memory.rest = Rest.of(proposal, observation, progress.quiet)
        return replace(proposal, reason=lesson.news + proposal.reason)

    def _planner(
        self,
        surrogate: Surrogate,
        present: SurrogatePrediction,
        observation: Observation,
        memory: _Memory,
        deadline: Deadline,
    ) -> MovePlanner:
        space, visits = self._steady.space, memory.knowledge.history.visits
        here = observation.model_copy(update={"point": present.point, "std": 0 * observation.std})
        unbounded = TrustRegion(radius=_LONGEST_STEP)
        request = surrogate.frame.stepper.request(here, here, Correction(anchor=present.setpoints), unbounded)
        places = np.array([visit.point.setpoints for visit in visits])
        lower, upper = memory.progress.trust_region(places, present.setpoints, space)
        request = replace(
            request, lower=np.maximum(request.lower, lower), upper=np.minimum(request.upper, upper)
        )
        return MovePlanner(
            surrogate, present, observation.room(space), request, self._options.backoff, deadline
        )


def _next_visit(history: TrainingSet, observation: Observation) -> TrainingPoint:
    """Counts it as seen."""
    history.seen += 1
    std = observation.std
    return TrainingPoint(
        point=observation.point,
        outputs=observation.outputs,
        variance=std**2,
        staleness=0 * std,
        when=history.seen,
    )
