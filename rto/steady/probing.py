"""The iteration that ISOPE, the linear model and modifier adaptation share: probe, correct, move."""

from dataclasses import replace

import numpy as np

from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel
from rto.steady.corrected_steps import CorrectedSteps
from rto.steady.corrections import Variant
from rto.steady.curvature import Curvature
from rto.steady.memory import Memory
from rto.steady.method import Observation, Proposal, State
from rto.steady.options import ProbeOptions
from rto.steady.probes import plan_probes, probe_size
from rto.steady.review import Promise, review
from rto.steady.slopes import Slopes
from rto.steady.step_control import StepControl
from rto.steady.stepper import Stepper

_SOURCE = "the corrected model"
_MOST_RETRIES = 2  # after that, the plant has more likely changed than the step been too long


class ProbingMethod:
    """Measures the plant's slopes by probes, and steps to the optimum of a model corrected to match them."""

    def __init__(self, variant: Variant, steady: SteadyModel, options: ProbeOptions) -> None:
        self._variant = variant
        self._steady = steady
        self._options = options
        self._stepper = Stepper(steady, options)
        self._steps = CorrectedSteps(variant, self._stepper, options)

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory = Memory.model_validate(state) if state else self._blank()
        memory.control = memory.control.under(observation.point.conditions[:-1])
        proposal = self._decide(memory, observation, deadline)
        memory.expected = observation.point.setpoints if proposal.setpoints is None else proposal.setpoints
        return memory.model_dump(), proposal

    def carry_over(self, state: State) -> State:
        """The slopes are the plant's. The rest belongs to the old prices and limits."""
        if not state:
            return state
        old = Memory.model_validate(state)
        kept = {key: getattr(old, key) for key in ("slopes", "wide_probes", "probe_size")}
        return self._blank().model_copy(update=kept).model_dump()

    def _blank(self) -> Memory:
        flat = Curvature(matrix=np.zeros((len(self._steady.space.names),) * 2))
        return Memory(curvature=flat, multipliers=np.zeros(len(self._steady.model.limits)))

    def _decide(self, memory: Memory, now: Observation, deadline: Deadline) -> Proposal:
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
            if promise is not None and memory.slopes is not None:
                verdict = review(
                    self._stepper.problem, promise, base, now, memory.slopes, memory.control, memory.curvature
                )
                memory.control, memory.curvature = verdict.control, verdict.curvature
                if verdict.worse and memory.retries < _MOST_RETRIES:
                    memory.retries += 1
                    memory.control = memory.control.model_copy(update={"heading": None})
                    preface = "The last move did harm, so this is a shorter one from the point before it. "
                    return self._optimise(memory, base, now, deadline, preface)
        return self._arrive(memory, now, deadline)

    def _arrive(self, memory: Memory, now: Observation, deadline: Deadline) -> Proposal:
        """Make this steady state the operating point, and probe it unless its slopes are known."""
        steady, slopes = self._steady, memory.slopes
        memory.base, memory.planned, memory.probed, memory.retries = now, [], [], 0
        near = slopes is not None and slopes.is_near(steady, now.point.setpoints)
        freed = slopes is not None and self._can_probe_more(slopes, now)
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
        if memory.at_rest:
            memory.control, memory.at_rest = StepControl(), False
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
        return (
            self._next_probe(memory, now, preface)
            if memory.planned
            else self._optimise(memory, now, now, deadline)
        )

    def _can_probe_more(self, slopes: Slopes, now: Observation) -> bool:
        """Whether a set point that had no room for a probe has some now."""
        if not slopes.unprobed:
            return False
        steady = self._steady
        probes = plan_probes(steady, now, steady.output_slopes(now.point), slopes.size, central=False)
        return any((probe != now.point.setpoints)[slopes.unprobed].any() for probe in probes)

    def _take_probe(
        self, memory: Memory, base: Observation, now: Observation, deadline: Deadline
    ) -> Proposal:
        memory.planned.pop(0)
        memory.probed.append(now)
        if memory.planned:
            return self._next_probe(memory, base)
        steady, options = self._steady, self._options
        measured = Slopes.measured(steady, base, memory.probed, memory.probe_size)
        # A slope that was assumed before and is measured now has not changed by curvature.
        if memory.slopes is not None and memory.slopes.unprobed == measured.unprobed:
            self._learn_curvature(memory, base, memory.slopes, measured)
        memory.unfiltered = measured if options.filter else None
        memory.slopes = (
            measured.filtered(steady, memory.slopes, options.filter) if memory.slopes else measured
        )
        memory.probed, memory.control = [], memory.control.probed()
        return self._optimise(memory, base, now, deadline)

    def _learn_curvature(self, memory: Memory, base: Observation, old: Slopes, new: Slopes) -> None:
        steady = self._steady
        expected = old.of_plant(steady, new.point if self._variant.keeps_model else old.point)
        weights = np.append(1.0, memory.multipliers) @ steady.economics_by_outputs(base.point, base.outputs)
        change = weights @ (new.of_plant(steady, new.point) - expected)
        doubt = np.sqrt(weights**2 @ (old.variance + new.variance))
        memory.curvature = memory.curvature.after_probes(steady, old, new, change, doubt)

    def _next_probe(self, memory: Memory, base: Observation, preface: str = "") -> Proposal:
        offsets = memory.planned[0] - base.point.setpoints
        index = int(np.argmax(np.abs(offsets) / self._steady.space.scale))
        done = len(memory.probed)
        reason = (
            f"{preface}Probe {done + 1} of {done + len(memory.planned)}: "
            f"{self._steady.space.names[index]} {offsets[index]:+.3g}, to measure the plant's slopes."
        )
        return Proposal(reason, memory.planned[0], is_probe=True)

    def _optimise(
        self, memory: Memory, base: Observation, now: Observation, deadline: Deadline, preface: str = ""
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
        if step.worth.worth_a_closer_look and self._widen_probes(memory, base) and now is base:
            return self._arrive(memory, now, deadline)
        close = memory.slopes is not None and memory.slopes.is_near(steady, step.target)
        if step.worthwhile:
            memory.control, memory.at_rest = step.control, False
            if close:
                memory.control = memory.control.trimmed(step.gain)
            if step.optimum.feasible:
                memory.promise = Promise(
                    correction=step.request.correction, multipliers=step.optimum.multipliers, gain=step.gain
                )
            return stepper.move(
                step, _SOURCE if memory.slopes else "the model, corrected in value only,", preface
            )
        if steady.space.differ(now.point.setpoints, base.point.setpoints):
            # The plant must move anyway, so the last small step comes free.
            target = step.target if close else base.point.setpoints
            return Proposal("Back to the operating point: the probes show no clear gain.", target)
        memory.at_rest = True
        memory.control = memory.control.rested()
        return stepper.hold(step, _SOURCE, deadline)

    def _widen_probes(self, memory: Memory, base: Observation) -> bool:
        """From now on, if that would make them much wider. The slopes at hand then count as too rough."""
        size = probe_size(self._steady, base, self._options, wide=True)
        if memory.slopes is None or memory.wide_probes or memory.at_rest or size < 2 * memory.slopes.size:
            return False
        memory.wide_probes, memory.probe_size = True, size
        return True
