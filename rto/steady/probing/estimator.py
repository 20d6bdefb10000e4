"""Keeps the gradient up to date: from probes, and from the moves if a secant method is chosen."""

import numpy as np

from rto.solve.deadline import Deadline
from rto.steady.method import Observation
from rto.steady.options import ProbeOptions
from rto.steady.probing.gradient import MismatchGradient
from rto.steady.probing.memory import ProbingState
from rto.steady.probing.probes import plan_probes
from rto.steady.probing.secants import (
    Broyden,
    DualControl,
    NeedsProbes,
    Secant,
    SecantHistory,
    SecantMethod,
    SteeredStep,
)
from rto.steady.stepper import ModelStep, Stepper

_MAX_ROUNDS = 6  # of n + 1 moves, before probes take over
_MAX_GRADIENT_ERROR = 2.0  # in scaled units: a larger error is more likely a change of the plant


class GradientEstimator:
    def __init__(self, stepper: Stepper, options: ProbeOptions, keeps_model: bool) -> None:
        self._steady = stepper.steady
        self._options = options
        self._keeps_model = keeps_model
        methods: dict[str, SecantMethod] = {
            "broyden": Broyden(self._steady.space),
            "dual": DualControl(stepper),
        }
        self._secant_method = methods.get(options.gradient)

    def can_probe_more(self, gradient: MismatchGradient, now: Observation) -> bool:
        """Whether a set point that had no room for a probe has some now."""
        if not gradient.unprobed:
            return False
        steady = self._steady
        probes = plan_probes(steady, now, steady.output_slopes(now.point), gradient.size, central=False)
        return any((probe != now.point.setpoints)[gradient.unprobed].any() for probe in probes)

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
        memory.secants = SecantHistory.of(memory.gradient, base, memory.probed) if uses_moves else None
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
            and not self.can_probe_more(gradient, move.end)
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
        self, memory: ProbingState, step: ModelStep, now: Observation, deadline: Deadline
    ) -> SteeredStep | NeedsProbes | None:
        """The secant method's say in a step. It has none while the gradient holds for the whole of it."""
        steady, gradient, history = self._steady, memory.gradient, memory.secants
        if self._secant_method is None or history is None or gradient is None or not now.may_probe:
            return None
        ends = [step.request.point.setpoints, *([step.target] if step.worthwhile else [])]
        if all(gradient.is_near(steady, end) for end in ends):
            return None
        return self._secant_method.steer(history, step, now, deadline)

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
