"""The iteration that ISOPE, the linear model and modifier adaptation share: probe, correct, move."""

from dataclasses import replace

import numpy as np

from rto.solve.deadline import Deadline
from rto.solve.setpoint_problem import Search
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation, Proposal, State
from rto.steady.options import ProbeOptions
from rto.steady.probing.corrections import CorrectionScheme
from rto.steady.probing.curvature import Curvature
from rto.steady.probing.gradient import MismatchGradient, most_moved, plan_probes, probe_size
from rto.steady.probing.memory import MovePrediction, ProbingState
from rto.steady.probing.secants import Broyden, DualControl, NeedsProbes, Secant, SecantHistory, SteeredStep
from rto.steady.probing.steps import CorrectedSteps
from rto.steady.stepper import CENTRAL, ModelStep, Stepper
from rto.steady.trust_region import TrustRegion

_MAX_ROUNDS = 6  # of n + 1 moves, before probes take over
_MAX_GRADIENT_ERROR = 2.0  # in scaled units: a larger error is more likely a change of the plant
_SOURCE = "the corrected model"
_MAX_RETRIES = 2  # after that, the plant has more likely changed than the step been too long


class ProbingMethod:
    """Measures the plant's gradient by probes, and steps to the optimum of a model corrected to match it."""

    def __init__(
        self, scheme: CorrectionScheme, steady: SteadyModel, options: ProbeOptions, search: Search = CENTRAL
    ) -> None:
        self._steady, self._options = steady, options
        self._stepper = Stepper(steady, options, search)
        self._steps = CorrectedSteps(scheme, self._stepper, options)
        self._estimator = GradientEstimator(self._stepper, options, scheme.keeps_model)

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory = ProbingState.model_validate(state) if state else self._initial_state()
        memory.region = memory.region.under(observation.point.conditions[:-1])
        proposal = self._decide(memory, observation, deadline)
        memory.expected = observation.point.setpoints if proposal.setpoints is None else proposal.setpoints
        if self._steady.model.states and memory.gradient is not None:
            proposal = replace(proposal, plant_gains=memory.plant_jacobian(self._steady, observation))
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
        if base is None or not as_planned or not now.may_probe:
            return self._new_operating_point(memory, now, deadline)
        if not memory.planned:
            return self._after_move(memory, prediction, Secant(start=base, end=now), deadline)
        memory.planned.pop(0)
        memory.probed.append(now)
        if memory.planned:
            return self._next_probe(memory, base)
        self._estimator.update_from_probes(memory, base)
        return self._optimise(memory, base, now, deadline)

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
        if gradient is not None and self._estimator.covers(gradient, now):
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

    def _next_probe(self, memory: ProbingState, base: Observation, preface: str = "") -> Proposal:
        space, offsets = self._steady.space, memory.planned[0] - base.point.setpoints
        index, done = most_moved(offsets, space.scale), len(memory.probed)
        probe = f"Probe {done + 1} of {done + len(memory.planned)}"
        reason = f"{probe}: {space.names[index]} {offsets[index]:+.3g}, to measure the plant's gradient."
        return Proposal(preface + reason, memory.planned[0], is_probe=True)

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
        steered = self._estimator.steer(memory, step, deadline) if now.may_probe else None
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


class GradientEstimator:
    """Keeps the gradient up to date: from probes, and from the moves if a secant method is chosen."""

    def __init__(self, stepper: Stepper, options: ProbeOptions, keeps_model: bool) -> None:
        self._steady, self._options, self._keeps_model = stepper.steady, options, keeps_model
        self._secant_method: Broyden | DualControl | None = None
        if options.gradient in ("broyden", "dual"):
            self._secant_method = DualControl(stepper) if options.gradient == "dual" else Broyden(stepper)

    def covers(self, gradient: MismatchGradient, now: Observation) -> bool:
        """Whether new probes here would only measure the same again."""
        return not self._can_probe_more(gradient, now) and gradient.is_near(self._steady, now.point.setpoints)

    def update_from_probes(self, memory: ProbingState, base: Observation) -> None:
        steady, options = self._steady, self._options
        measured = MismatchGradient.measured(steady, base, memory.probed, memory.probe_size)
        earlier = memory.secants.probed if memory.secants else memory.gradient
        # A slope that was assumed before and is measured now has not changed by curvature.
        if earlier is not None and earlier.stencil is None and earlier.unprobed == measured.unprobed:
            self._learn_curvature(memory, base, earlier, measured)
        memory.unfiltered = measured if options.filter else None
        memory.gradient = measured.filtered(steady, earlier, options.filter) if earlier else measured
        uses_moves = self._secant_method is not None and not self._is_hunting(memory)
        probes = [Secant(start=base, end=probe) for probe in memory.probed]
        memory.secants = SecantHistory(probed=memory.gradient, secants=probes) if uses_moves else None
        memory.probed, memory.region = [], memory.region.with_new_gradient()

    def can_use(self, memory: ProbingState, move: Secant) -> bool:
        """Whether this move has left the gradient behind, and may stand in for a round of probes."""
        steady, gradient, reached = self._steady, memory.gradient, move.end.point.setpoints
        return (
            memory.secants is not None
            and gradient is not None
            and not memory.retreated
            and bool(steady.space.differ(reached, move.start.point.setpoints))
            and not gradient.is_near(steady, reached)
            and not self._can_probe_more(gradient, move.end)
        )

    def update_from_move(
        self, memory: ProbingState, move: Secant, gain: float, at: Observation
    ) -> NeedsProbes | None:
        """Bring the gradient to `at`, which is either end of a move that `can_use` accepts."""
        steady, method = self._steady, self._secant_method
        assert method is not None and memory.secants is not None and memory.gradient is not None
        # A plant that moves as fast as it may is still on its way.
        memory.searching_moves += bool((np.abs(move.step) < 0.99 * steady.space.max_move).all())
        if self._is_hunting(memory):
            return NeedsProbes("The moves do not settle, so probes take over until they do.")
        length = steady.space.distance(move.end.point.setpoints, move.start.point.setpoints)
        if not memory.gradient.explains(steady, move.end, leeway=_MAX_GRADIENT_ERROR * length):
            return NeedsProbes("The last move had an effect that the gradient cannot explain.")
        history = method.record(memory.secants, move, gain)
        if isinstance(history, NeedsProbes):
            return history
        memory.gradient = history.gradient(steady, at, method.stencil(history), self._keeps_model)
        memory.secants, memory.unfiltered = history, None
        # Successive steps now differ by the update too, which Aitken's rule would take for a swing.
        memory.region = memory.region.with_new_gradient().unrelaxed()
        return None

    def steer(
        self, memory: ProbingState, step: ModelStep, deadline: Deadline
    ) -> SteeredStep | NeedsProbes | None:
        """The secant method's say in a step. It has none while the gradient holds for the whole of it."""
        steady, gradient, history = self._steady, memory.gradient, memory.secants
        if self._secant_method is None or history is None or gradient is None:
            return None
        ends = [step.request.point.setpoints, *([step.target] if step.worthwhile else [])]
        if all(gradient.is_near(steady, end) for end in ends):
            return None
        return self._secant_method.steer(history, step, deadline)

    def _is_hunting(self, memory: ProbingState) -> bool:
        """As around a corner, where no plane fits the moves."""
        return memory.searching_moves > _MAX_ROUNDS * (len(self._steady.space.names) + 1)

    def _learn_curvature(
        self, memory: ProbingState, base: Observation, old: MismatchGradient, new: MismatchGradient
    ) -> None:
        steady = self._steady
        expected = old.plant_jacobian(steady, new.point if self._keeps_model else old.point)
        weights = np.append(1.0, memory.multipliers) @ steady.economics_by_outputs(base.point, base.outputs)
        change = weights @ (new.plant_jacobian(steady, new.point) - expected)
        std = np.sqrt(weights**2 @ (old.variance + new.variance))
        memory.curvature = memory.curvature.after_probes(steady, old, new, change, std)

    def _can_probe_more(self, gradient: MismatchGradient, now: Observation) -> bool:
        """Whether a set point that had no room for a probe has some now."""
        if not gradient.unprobed:
            return False
        steady = self._steady
        probes = plan_probes(steady, now, steady.output_jacobian(now.point), gradient.size, central=False)
        return any((probe != now.point.setpoints)[gradient.unprobed].any() for probe in probes)
