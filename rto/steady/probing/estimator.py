"""Keeps the plant's slopes up to date: from probes, and from the moves if a gradient source reads them."""

import numpy as np

from rto.solve.deadline import Deadline
from rto.steady.method import Observation
from rto.steady.options import ProbeOptions
from rto.steady.probing.gradient import MismatchGradient
from rto.steady.probing.memory import MethodMemory
from rto.steady.probing.probes import plan_probes
from rto.steady.probing.secants import (
    Broyden,
    DualControl,
    GradientSource,
    NeedsProbes,
    Secant,
    Steered,
    Trail,
)
from rto.steady.stepper import ModelStep, Stepper

_MOST_ROUNDS = 6  # of n + 1 moves, before probes take over
_MOST_SLOPE_ERROR = 2.0  # in scaled units: a larger surprise is more likely a change of the plant


class GradientEstimator:
    def __init__(self, stepper: Stepper, options: ProbeOptions, keeps_model: bool) -> None:
        self._steady = stepper.steady
        self._options = options
        self._keeps_model = keeps_model
        sources: dict[str, GradientSource] = {
            "broyden": Broyden(stepper.steady, keeps_model),
            "dual": DualControl(stepper, keeps_model),
        }
        self._source = sources.get(options.gradient)

    def can_probe_more(self, slopes: MismatchGradient, now: Observation) -> bool:
        """Whether a set point that had no room for a probe has some now."""
        if not slopes.unprobed:
            return False
        steady = self._steady
        probes = plan_probes(steady, now, steady.output_slopes(now.point), slopes.size, central=False)
        return any((probe != now.point.setpoints)[slopes.unprobed].any() for probe in probes)

    def read_probes(self, memory: MethodMemory, base: Observation) -> None:
        steady, options = self._steady, self._options
        measured = MismatchGradient.measured(steady, base, memory.probed, memory.probe_size)
        earlier = memory.trail.probed if memory.trail else memory.slopes
        # A slope that was assumed before and is measured now has not changed by curvature.
        if earlier is not None and earlier.stencil is None and earlier.unprobed == measured.unprobed:
            self._learn_curvature(memory, base, earlier, measured)
        memory.unfiltered = measured if options.filter else None
        memory.slopes = measured.filtered(steady, earlier, options.filter) if earlier else measured
        reads_moves = self._source is not None and not self._is_hunting(memory)
        memory.trail = Trail.of_probes(memory.slopes, base, memory.probed) if reads_moves else None
        memory.probed, memory.control = [], memory.control.probed()

    def can_read(self, memory: MethodMemory, move: Secant) -> bool:
        """Whether this move has left the slopes behind, and may stand in for a round of probes."""
        steady, slopes, reached = self._steady, memory.slopes, move.end.point.setpoints
        return (
            memory.trail is not None
            and slopes is not None
            and not memory.retreated
            and bool(steady.space.differ(reached, move.start.point.setpoints))
            and not slopes.is_near(steady, reached)
            and not self.can_probe_more(slopes, move.end)
        )

    def read_move(
        self, memory: MethodMemory, move: Secant, gain: float, at: Observation
    ) -> NeedsProbes | None:
        """Bring the slopes to `at`, which is either end of a move that `can_read` accepts."""
        steady, source = self._steady, self._source
        assert source is not None and memory.trail is not None and memory.slopes is not None
        # A plant that moves as fast as it may is still on its way.
        memory.searching_moves += bool((np.abs(move.step) < 0.99 * steady.space.max_move).all())
        if self._is_hunting(memory):
            return NeedsProbes("The moves do not settle, so probes take over until they do.")
        length = steady.space.distance(move.end.point.setpoints, move.start.point.setpoints)
        if not memory.slopes.explains(steady, move.end, leeway=_MOST_SLOPE_ERROR * length):
            return NeedsProbes("The last move had an effect that the slopes cannot explain.")
        trail = source.record(memory.trail, move, gain)
        if isinstance(trail, NeedsProbes):
            return trail
        memory.trail, memory.slopes, memory.unfiltered = trail, source.slopes(trail, at), None
        # Successive steps now differ by the update too, which Aitken's rule would take for a swing.
        memory.control = memory.control.probed().rested()
        return None

    def steer(
        self, memory: MethodMemory, step: ModelStep, now: Observation, deadline: Deadline
    ) -> Steered | NeedsProbes | None:
        """The gradient source's say in a step. It has none while the slopes hold for the whole of it."""
        steady, slopes, trail = self._steady, memory.slopes, memory.trail
        if self._source is None or trail is None or slopes is None or not now.may_probe:
            return None
        ends = [step.request.point.setpoints, *([step.target] if step.worthwhile else [])]
        if all(slopes.is_near(steady, end) for end in ends):
            return None
        return self._source.steer(trail, step, now, deadline)

    def _is_hunting(self, memory: MethodMemory) -> bool:
        """As around a corner, where no plane fits the moves."""
        return memory.searching_moves > _MOST_ROUNDS * (len(self._steady.space.names) + 1)

    def _learn_curvature(
        self, memory: MethodMemory, base: Observation, old: MismatchGradient, new: MismatchGradient
    ) -> None:
        steady = self._steady
        expected = old.of_plant(steady, new.point if self._keeps_model else old.point)
        weights = np.append(1.0, memory.multipliers) @ steady.economics_by_outputs(base.point, base.outputs)
        change = weights @ (new.of_plant(steady, new.point) - expected)
        doubt = np.sqrt(weights**2 @ (old.variance + new.variance))
        memory.curvature = memory.curvature.after_probes(steady, old, new, change, doubt)
