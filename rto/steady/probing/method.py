"""The iteration that ISOPE, the linear model and modifier adaptation share: probe, correct, move."""

from dataclasses import replace

import numpy as np

from rto.solve.deadline import Deadline
from rto.solve.setpoint_problem import Search, SetpointProblem
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation, Proposal, State
from rto.steady.options import ProbeOptions
from rto.steady.probing.corrections import CorrectionScheme
from rto.steady.probing.curvature import Curvature
from rto.steady.probing.estimator import GradientEstimator
from rto.steady.probing.memory import MovePrediction, ProbingState
from rto.steady.probing.probes import plan_probes, probe_size
from rto.steady.probing.secants import NeedsProbes, Secant, SteeredStep
from rto.steady.probing.steps import CorrectedSteps
from rto.steady.stepper import Stepper
from rto.steady.trust_region import TrustRegion

_SOURCE = "the corrected model"
_MAX_RETRIES = 2  # after that, the plant has more likely changed than the step been too long


class ProbingMethod:
    """Measures the plant's gradient by probes, and steps to the optimum of a model corrected to match it."""

    def __init__(
        self,
        scheme: CorrectionScheme,
        steady: SteadyModel,
        options: ProbeOptions,
        search: Search = SetpointProblem.solve,
    ) -> None:
        self._steady = steady
        self._options = options
        self._stepper = Stepper(steady, options, search)
        self._steps = CorrectedSteps(scheme, self._stepper, options)
        self._estimator = GradientEstimator(self._stepper, options, scheme.keeps_model)

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory = ProbingState.model_validate(state) if state else self._initial_state()
        memory.region = memory.region.under(observation.point.conditions[:-1])
        proposal = self._decide(memory, observation, deadline)
        memory.expected = observation.point.setpoints if proposal.setpoints is None else proposal.setpoints
        if self._steady.model.states and memory.gradient is not None:
            proposal = replace(proposal, plant_slopes=memory.plant_jacobian(self._steady, observation))
        return memory.model_dump(), proposal

    def carry_over(self, state: State) -> State:
        """The gradient is the plant's. The rest belongs to the old prices and limits."""
        if not state:
            return state
        old = ProbingState.model_validate(state)
        kept = {key: getattr(old, key) for key in ("gradient", "wide_probes", "probe_size")}
        return self._initial_state().model_copy(update=kept).model_dump()

    def _initial_state(self) -> ProbingState:
        flat = Curvature(matrix=np.zeros((len(self._steady.space.names),) * 2))
        return ProbingState(curvature=flat, multipliers=np.zeros(len(self._steady.model.limits)))

    def _decide(self, memory: ProbingState, now: Observation, deadline: Deadline) -> Proposal:
        base, prediction, memory.prediction = memory.base, memory.prediction, None
        space = now.room(self._steady.space)
        # An operator may have stepped in, a write may not have been taken, or a loop may now be held.
        as_planned = (
            base is not None
            and memory.expected is not None
            and not now.interrupted
            and not space.differ(now.point.setpoints, memory.expected)
            and not any(space.differ(at, space.clip(at)) for at in (base.point.setpoints, *memory.planned))
        )
        if base is not None and as_planned and now.may_probe:
            if memory.planned:
                return self._take_probe(memory, base, now, deadline)
            return self._after_move(memory, prediction, Secant(start=base, end=now), deadline)
        return self._new_operating_point(memory, now, deadline)

    def _after_move(
        self, memory: ProbingState, prediction: MovePrediction | None, move: Secant, deadline: Deadline
    ) -> Proposal:
        base, now, retry = move.start, move.end, False
        if prediction is not None and memory.gradient is not None:
            retry = self._steps.review(memory, prediction, move) and memory.retries < _MAX_RETRIES
        gain, refusal = prediction.gain if prediction else 0.0, None
        if is_usable := self._estimator.can_use(memory, move):
            refusal = self._estimator.update_from_move(memory, move, gain, base if retry else now)
        if retry:
            memory.retries += 1
            memory.region = memory.region.model_copy(update={"last_step": None})
            preface = "The last move did harm, so this is a shorter one from the point before it. "
            return self._optimise(memory, base, now, deadline, preface)
        if not is_usable:
            return self._new_operating_point(memory, now, deadline)
        memory.base, memory.retries = now, 0
        if refusal:
            return self._start_probing(memory, now, deadline, f"{refusal.reason} ")
        return self._optimise(memory, now, now, deadline)

    def _new_operating_point(self, memory: ProbingState, now: Observation, deadline: Deadline) -> Proposal:
        """Make this steady state the operating point, and probe it unless its gradient is known."""
        steady, gradient, preface = self._steady, memory.gradient, ""
        memory.base, memory.planned, memory.probed, memory.retries = now, [], [], 0
        is_known = False
        if (
            gradient is not None
            and not self._estimator.can_probe_more(gradient, now)
            and gradient.is_near(steady, now.point.setpoints)
        ):
            is_rough = gradient.size < memory.probe_size
            is_known = not is_rough and gradient.explains(steady, now)
            preface = "Noise hides the gradient. " if is_rough else "The plant has changed. "
        if is_known or not now.may_probe or not len(now.outputs):
            return self._optimise(memory, now, now, deadline)
        return self._start_probing(memory, now, deadline, preface)

    def _start_probing(
        self, memory: ProbingState, now: Observation, deadline: Deadline, preface: str
    ) -> Proposal:
        if memory.at_rest:
            memory.region, memory.at_rest = TrustRegion(), False
        may_retreat = memory.gradient is not None and not memory.retreated
        retreat = self._steps.retreat(memory, now, deadline) if may_retreat else None
        memory.retreated = retreat is not None
        if retreat is not None:
            return replace(retreat, reason=preface + retreat.reason)
        steady, central = self._steady, self._options.gradient == "central"
        memory.probe_size = probe_size(steady, now, self._options, memory.wide_probes)
        jacobian = memory.plant_jacobian(steady, now)
        memory.planned = plan_probes(steady, now, jacobian, memory.probe_size, central)
        if memory.planned:
            return self._next_probe(memory, now, preface)
        memory.secants = None
        return self._optimise(memory, now, now, deadline)

    def _take_probe(
        self, memory: ProbingState, base: Observation, now: Observation, deadline: Deadline
    ) -> Proposal:
        memory.planned.pop(0)
        memory.probed.append(now)
        if memory.planned:
            return self._next_probe(memory, base)
        self._estimator.update_from_probes(memory, base)
        return self._optimise(memory, base, now, deadline)

    def _next_probe(self, memory: ProbingState, base: Observation, preface: str = "") -> Proposal:
        offsets = memory.planned[0] - base.point.setpoints
        index = int(np.argmax(np.abs(offsets) / self._steady.space.scale))
        done = len(memory.probed)
        reason = (
            f"{preface}Probe {done + 1} of {done + len(memory.planned)}: "
            f"{self._steady.space.names[index]} {offsets[index]:+.3g}, to measure the plant's gradient."
        )
        return Proposal(reason, memory.planned[0], is_probe=True)

    def _optimise(
        self, memory: ProbingState, base: Observation, now: Observation, deadline: Deadline, preface: str = ""
    ) -> Proposal:
        steady, stepper = self._steady, self._stepper
        if base is not now:
            memory.base = base = base.under(now.point.conditions, steady)
        step = self._steps.best(memory, base, now, deadline)
        # A lagging filter must not fake convergence.
        if not step.worthwhile and memory.unfiltered is not None:
            memory.gradient, memory.unfiltered = memory.unfiltered, None
            step = self._steps.best(memory, base, now, deadline)
        memory.warm, memory.multipliers = step.optimum.iterate, step.optimum.multipliers
        steered = self._estimator.steer(memory, step, now, deadline)
        is_away = bool(steady.space.differ(now.point.setpoints, base.point.setpoints))
        if isinstance(steered, SteeredStep):
            step = steered.step
        elif isinstance(steered, NeedsProbes):
            if not is_away:  # or else the probes wait until the plant is at a better point
                return self._start_probing(memory, base, deadline, f"{steered.reason} ")
        elif step.significance.wider_probes_would_tell and self._widen_probes(memory, base) and now is base:
            return self._new_operating_point(memory, now, deadline)
        close = memory.gradient is not None and memory.gradient.is_near(steady, step.target)
        if step.worthwhile:
            memory.region, memory.at_rest = step.region, False
            if close:
                memory.region = memory.region.after_short_move(step.gain, self._options.gain or 1.0)
            if step.optimum.feasible:
                memory.prediction = MovePrediction(
                    correction=step.request.correction, multipliers=step.optimum.multipliers, gain=step.gain
                )
            source = _SOURCE if memory.gradient else "the model, corrected in value only,"
            move = stepper.move(step, source, preface)
            return steered.explained(move) if isinstance(steered, SteeredStep) else move
        if is_away and steered:
            return Proposal("Back to the operating point, to probe its gradient.", base.point.setpoints)
        if is_away:
            # The plant must move anyway, so the last small step comes free.
            target = step.target if close else base.point.setpoints
            return Proposal("Back to the operating point: the probes show no clear gain.", target)
        memory.at_rest, memory.searching_moves = True, 0
        memory.region = memory.region.unrelaxed()
        return stepper.hold(step, _SOURCE, deadline)

    def _widen_probes(self, memory: ProbingState, base: Observation) -> bool:
        """From now on, if that would make them much wider. The gradient at hand then counts as too rough."""
        size = probe_size(self._steady, base, self._options, wide=True)
        if memory.gradient is None or memory.wide_probes or memory.at_rest or size < 2 * memory.gradient.size:
            return False
        memory.wide_probes, memory.probe_size = True, size
        return True
