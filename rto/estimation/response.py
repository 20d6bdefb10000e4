"""How far and how fast the set points move a model, which scales the MHE and the MPC."""

from contextlib import suppress
from dataclasses import dataclass

import casadi
import numpy as np

from rto.errors import SolveError
from rto.model.augmented_model import AugmentedModel
from rto.model.scaling import Scaling, magnitudes
from rto.solve.motion import Motion
from rto.solve.native import Native
from rto.vectors import Matrix, Vector

_ELEMENTS, _TRIALS = 6, 100
_CUSHION = 0.05  # of a state's magnitude


@dataclass(frozen=True)
class ModelResponse:
    """Over `span` seconds. The vectors have an entry for each state."""

    span: float
    scales: Scaling
    lowest: Vector
    highest: Vector
    bandwidths: Vector  # one over the time constant, or over the span if that is shorter
    cushions: Matrix  # for an AugmentedModel

    @property
    def state_ranges(self) -> Vector:
        return self.scales.unknown_ranges[: len(self.bandwidths)]

    @classmethod
    def of(cls, augmented: AugmentedModel, start: Vector, span: float) -> "ModelResponse":
        """From simulations with the set points at their start values, and a quarter range to each side.

        Raises SolveError if the model has no value at its start.
        """
        space, count = augmented.space, augmented.state_count
        motion = Motion(augmented, augmented.watched, np.zeros(0, dtype=int), magnitudes(start))
        inputs = np.tile(augmented.start_inputs, (_ELEMENTS, 1))
        inputs[:, augmented.length_index] = 1e-9 * span
        first = motion.run(start, inputs[:1])
        found = [np.concatenate([first, motion.watch(first, inputs[:1])], axis=2)[0]]
        inputs[:, augmented.length_index] = 1.0
        diagonal = np.abs(np.diag(motion.tangent(first, inputs[:1]).by_unknowns[0, 0]))[:count]
        inputs[:, augmented.length_index] = span / _ELEMENTS
        inputs[:, augmented.time_index] = span / _ELEMENTS * np.arange(_ELEMENTS)
        signs = np.where(np.arange(len(space.names)) % 2, -0.2, 0.25)
        for step in (0.0, signs, -signs):
            inputs[:, augmented.setpoints] = space.clip(augmented.model.start_setpoints + step * space.scale)
            with suppress(SolveError):
                points = motion.run(start, inputs)
                values = np.concatenate([points, motion.watch(points, inputs)], axis=2)
                found.append(values.reshape(-1, values.shape[2]))
        # The cost is not watched, since it may have no value where the limits do.
        at = len(start) + augmented.outputs.numel()
        scales = Scaling.of_trajectory(augmented.model, [np.insert(run, at, 0.0, axis=1) for run in found])
        is_natural = _natural_bounds(augmented, start, scales.unknowns, span)
        cushions, states = _CUSHION * scales.unknowns[:count] * is_natural, np.vstack(found)[:, :count]
        bandwidths = np.maximum(diagonal, 1 / span)
        return cls(span, scales, states.min(axis=0), states.max(axis=0), bandwidths, cushions)


def _natural_bounds(augmented: AugmentedModel, start: Vector, sizes: Vector, span: float) -> Matrix:
    """For the min and then the max of each state: whether its rate there never points outward."""
    model, space, random = augmented.model, augmented.space, np.random.RandomState(0)
    bounds = np.array(model.unknown_bounds)
    is_natural = np.isfinite(bounds[:, : augmented.state_count])
    if not is_natural.any():
        return is_natural.astype(float)
    unknowns = np.clip(start + sizes * random.uniform(-2, 2, (_TRIALS, len(start))), *bounds)
    inputs = np.tile(augmented.start_inputs, (_TRIALS, 1))
    steps = space.scale * random.uniform(-1, 1, (_TRIALS, len(space.names)))
    inputs[:, augmented.setpoints] = space.clip(model.start_setpoints + steps)
    inputs[:, augmented.time_index] = random.uniform(0, span, _TRIALS)
    function = casadi.Function("rates", [augmented.unknowns, augmented.inputs], [augmented.residuals])
    rates = Native(function.map(_TRIALS))
    for side, index in np.argwhere(is_natural):
        on_the_bound = np.where(np.arange(len(start)) == index, bounds[side, index], unknowns)
        outward = (2 * side - 1) * rates(on_the_bound, inputs)[0].reshape(_TRIALS, -1)[:, index]
        is_natural[side, index] = (outward <= 0).any() and not (outward > 0).any()
    return is_natural.astype(float)
