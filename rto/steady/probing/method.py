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
from rto.steady.probing.memory import MethodMemory, Promise
from rto.steady.probing.probes import plan_probes, probe_size
from rto.steady.probing.secants import NeedsProbes, Secant, Steered
from rto.steady.probing.steps import CorrectedSteps, review
from rto.steady.stepper import Stepper
from rto.steady.trust_region import TrustRegion

_SOURCE = "the corrected model"
_MOST_RETRIES = 2  # after that, the plant has more likely changed than the step been too long


class ProbingMethod:
    """Measures the plant's slopes by probes, and steps to the optimum of a model corrected to match them."""

    def __init__(
        self,
        variant: CorrectionScheme,
        steady: SteadyModel,
        options: ProbeOptions,
        search: Search = SetpointProblem.solve,
    ) -> None:
        self._steady = steady
        self._options = options
        self._stepper = Stepper(steady, options, search)
        self._steps = CorrectedSteps(variant, self._stepper, options)
        self._keeper = GradientEstimator(self._stepper, options, variant.keeps_model)

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory = MethodMemory.model_validate(state) if state else self._blank()
        memory.control = memory.control.under(observation.point.conditions[:-1])
        proposal = self._decide(memory, observation, deadline)
        memory.expected = observation.point.setpoints if proposal.setpoints is None else proposal.setpoints
        if self._steady.model.states and memory.slopes is not None:
            proposal = replace(proposal, plant_slopes=memory.plant_slopes(self._steady, observation))
        return memory.model_dump(), proposal

    def carry_over(self, state: State) -> State:
        """The slopes are the plant's. The rest belongs to the old prices and limits."""
        if not state:
            return state
        old = MethodMemory.model_validate(state)
        kept = {key: getattr(old, key) for key in ("slopes", "wide_probes", "probe_size")}
        return self._blank().model_copy(update=kept).model_dump()

    def _blank(self) -> MethodMemory:
        flat = Curvature(matrix=np.zeros((len(self._steady.space.names),) * 2))
        return MethodMemory(curvature=flat, multipliers=np.zeros(len(self._steady.model.limits)))

    def _decide(self, memory: MethodMemory, now: Observation, deadline: Deadline) -> Proposal:
        base, promise, memory.promise = memory.base, memory.promise, None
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
            return self._after_move(memory, promise, Secant(start=base, end=now), deadline)
        return self._arrive(memory, now, deadline)

    def _after_move(
        self, memory: MethodMemory, promise: Promise | None, move: Secant, deadline: Deadline
    ) -> Proposal:
        base, now, retry = move.start, move.end, False
        if promise is not None and memory.slopes is not None:
            verdict = review(
                self._stepper.problem, promise, base, now, memory.slopes, memory.control, memory.curvature
            )
            memory.control, memory.curvature = verdict.control, verdict.curvature
            retry = verdict.worse and memory.retries < _MOST_RETRIES
        readable, gain = self._keeper.can_read(memory, move), promise.gain if promise else 0.0
        refusal = self._keeper.read_move(memory, move, gain, base if retry else now) if readable else None
        if retry:
            memory.retries += 1
            memory.control = memory.control.model_copy(update={"heading": None})
            preface = "The last move did harm, so this is a shorter one from the point before it. "
            return self._optimise(memory, base, now, deadline, preface)
        if not readable:
            return self._arrive(memory, now, deadline)
        memory.base, memory.retries = now, 0
        if refusal:
            return self._probe(memory, now, deadline, f"{refusal.reason} ")
        return self._optimise(memory, now, now, deadline)

    def _arrive(self, memory: MethodMemory, now: Observation, deadline: Deadline) -> Proposal:
        """Make this steady state the operating point, and probe it unless its slopes are known."""
        steady, slopes = self._steady, memory.slopes
        memory.base, memory.planned, memory.probed, memory.retries = now, [], [], 0
        near = slopes is not None and slopes.is_near(steady, now.point.setpoints)
        freed = slopes is not None and self._keeper.can_probe_more(slopes, now)
        known = (
            near
            and not freed
            and slopes is not None
            and slopes.size >= memory.probe_size
            and slopes.explains(steady, now)
        )
        if known or not now.may_probe or not len(now.outputs):
            return self._optimise(memory, now, now, deadline)
        preface = ""
        if near and slopes is not None and not freed:
            preface = (
                "Noise hides the slopes. " if slopes.size < memory.probe_size else "The plant has changed. "
            )
        return self._probe(memory, now, deadline, preface)

    def _probe(self, memory: MethodMemory, now: Observation, deadline: Deadline, preface: str) -> Proposal:
        """Start a round of probes from this steady state."""
        steady, slopes = self._steady, memory.slopes
        if memory.at_rest:
            memory.control, memory.at_rest = TrustRegion(), False
        if (
            slopes is not None
            and not memory.retreated
            and (retreat := self._steps.retreat(memory, now, deadline))
        ):
            memory.retreated = True
            return replace(retreat, reason=preface + retreat.reason)
        memory.retreated = False
        memory.probe_size = probe_size(steady, now, self._options, memory.wide_probes)
        central = self._options.gradient == "central"
        memory.planned = plan_probes(
            steady, now, memory.plant_slopes(steady, now), memory.probe_size, central
        )
        if memory.planned:
            return self._next_probe(memory, now, preface)
        memory.trail = None
        return self._optimise(memory, now, now, deadline)

    def _take_probe(
        self, memory: MethodMemory, base: Observation, now: Observation, deadline: Deadline
    ) -> Proposal:
        memory.planned.pop(0)
        memory.probed.append(now)
        if memory.planned:
            return self._next_probe(memory, base)
        self._keeper.read_probes(memory, base)
        return self._optimise(memory, base, now, deadline)

    def _next_probe(self, memory: MethodMemory, base: Observation, preface: str = "") -> Proposal:
        offsets = memory.planned[0] - base.point.setpoints
        index = int(np.argmax(np.abs(offsets) / self._steady.space.scale))
        done = len(memory.probed)
        reason = (
            f"{preface}Probe {done + 1} of {done + len(memory.planned)}: "
            f"{self._steady.space.names[index]} {offsets[index]:+.3g}, to measure the plant's slopes."
        )
        return Proposal(reason, memory.planned[0], is_probe=True)

    def _optimise(
        self, memory: MethodMemory, base: Observation, now: Observation, deadline: Deadline, preface: str = ""
    ) -> Proposal:
        steady, stepper = self._steady, self._stepper
        if base is not now:
            memory.base = base = base.under(now.point.conditions, steady)
        step = self._steps.best(memory, base, now, deadline)
        # A lagging filter must not fake convergence.
        if not step.worthwhile and memory.unfiltered is not None:
            memory.slopes, memory.unfiltered = memory.unfiltered, None
            step = self._steps.best(memory, base, now, deadline)
        memory.warm, memory.multipliers = step.optimum.iterate, step.optimum.multipliers
        steered = self._keeper.steer(memory, step, now, deadline)
        is_away = bool(steady.space.differ(now.point.setpoints, base.point.setpoints))
        if isinstance(steered, Steered):
            step = steered.step
        elif isinstance(steered, NeedsProbes):
            if not is_away:  # or else the probes wait until the plant is at a better point
                return self._probe(memory, base, deadline, f"{steered.reason} ")
        elif step.worth.worth_a_closer_look and self._widen_probes(memory, base) and now is base:
            return self._arrive(memory, now, deadline)
        close = memory.slopes is not None and memory.slopes.is_near(steady, step.target)
        if step.worthwhile:
            memory.control, memory.at_rest = step.control, False
            if close:
                memory.control = memory.control.trimmed(step.gain, self._options.gain or 1.0)
            if step.optimum.feasible:
                memory.promise = Promise(
                    correction=step.request.correction, multipliers=step.optimum.multipliers, gain=step.gain
                )
            source = _SOURCE if memory.slopes else "the model, corrected in value only,"
            move = stepper.move(step, source, preface)
            return steered.explained(move) if isinstance(steered, Steered) else move
        if is_away and steered:
            return Proposal("Back to the operating point, to probe its slopes.", base.point.setpoints)
        if is_away:
            # The plant must move anyway, so the last small step comes free.
            target = step.target if close else base.point.setpoints
            return Proposal("Back to the operating point: the probes show no clear gain.", target)
        memory.at_rest, memory.searching_moves = True, 0
        memory.control = memory.control.rested()
        return stepper.hold(step, _SOURCE, deadline)

    def _widen_probes(self, memory: MethodMemory, base: Observation) -> bool:
        """From now on, if that would make them much wider. The slopes at hand then count as too rough."""
        size = probe_size(self._steady, base, self._options, wide=True)
        if memory.slopes is None or memory.wide_probes or memory.at_rest or size < 2 * memory.slopes.size:
            return False
        memory.wide_probes, memory.probe_size = True, size
        return True
