"""How large a live model's variables are, and how far the set points move them."""

from contextlib import suppress
from dataclasses import dataclass

import casadi
import numpy as np

from rto.errors import SolveError
from rto.model.augmented_model import AugmentedModel
from rto.model.scaling import SetpointSpace, magnitudes
from rto.solve.motion import Motion
from rto.solve.native import Native
from rto.vectors import Matrix, Vector

_ELEMENTS, _TRIALS = 6, 100
_CUSHION = 0.05  # of a state's magnitude
_LEAST_SPREAD = 0.02  # of a variable's magnitude


@dataclass(frozen=True)
class Sizes:
    """The spreads are over `span` seconds. `pace` is one over each state's time constant, or the span."""

    span: float
    magnitudes: Vector  # of the unknowns
    lowest: Vector
    highest: Vector
    states: Vector
    outputs: Vector
    limits: Vector
    pace: Vector
    cushions: Matrix  # for a LiveModel

    @classmethod
    def of(cls, augmented: AugmentedModel, start: Vector, span: float) -> "Sizes":
        """From simulations with the set points at their start values, and a quarter range to each side.

        Raises SolveError if the model has no value at its start.
        """
        space, count = SetpointSpace.of(augmented.model.setpoints), augmented.state_count
        motion = Motion(
            augmented,
            casadi.vertcat(augmented.outputs, augmented.economics[1:, 0]),
            np.zeros(0, dtype=int),
            magnitudes(start),
        )
        inputs = np.tile(augmented.start_inputs, (_ELEMENTS, 1))
        inputs[:, augmented.length_index] = 1e-9 * span
        first = motion.run(start, inputs[:1])
        found = [np.concatenate([first, motion.watch(first, inputs[:1])], axis=2)[0]]
        inputs[:, augmented.length_index] = 1.0
        pace = np.abs(np.diag(motion.tangent(first, inputs[:1]).by_unknowns[0, 0]))[:count]
        inputs[:, augmented.length_index] = span / _ELEMENTS
        inputs[:, augmented.time_index] = span / _ELEMENTS * np.arange(_ELEMENTS)
        signs = np.where(np.arange(len(space.names)) % 2, -0.2, 0.25)
        for step in (0.0, signs, -signs):
            inputs[:, augmented.setpoints] = space.clip(augmented.model.start_setpoints + step * space.scale)
            with suppress(SolveError):
                points = motion.run(start, inputs)
                values = np.concatenate([points, motion.watch(points, inputs)], axis=2)
                found.append(values.reshape(-1, values.shape[2]))
        # An unstable model runs away from where it will be kept.
        usual, everything = np.abs(np.vstack(found[:2])).max(axis=0), np.vstack(found)
        at_first = np.abs(found[0]).max(axis=0)
        usual = np.where((at_first > 1e-6 * usual) & (usual > 1e3 * at_first), 10 * at_first, usual)
        largest = np.abs(everything).max(axis=0)
        size = magnitudes(np.where(usual > 1e-6 * largest, usual, 0.0), largest)
        spread = np.clip(np.ptp(everything, axis=0), _LEAST_SPREAD * size, size)
        width = len(start)
        cushions = _CUSHION * size[:count] * _natural_bounds(augmented, start, size[:width], span)
        lowest, highest = everything.min(axis=0)[:count], everything.max(axis=0)[:count]
        outputs, limits = np.split(spread[width:], [augmented.outputs.numel()])
        return cls(
            span,
            size[:width],
            lowest,
            highest,
            spread[:count],
            outputs,
            limits,
            np.maximum(pace, 1 / span),
            cushions,
        )


def _natural_bounds(augmented: AugmentedModel, start: Vector, sizes: Vector, span: float) -> Matrix:
    """For the min and then the max of each state: whether its rate there never points outward."""
    model, space, random = (
        augmented.model,
        SetpointSpace.of(augmented.model.setpoints),
        np.random.RandomState(0),
    )
    bounds = np.array(model.unknown_bounds)
    is_natural = np.isfinite(bounds[:, : augmented.state_count])
    if not is_natural.any():
        return is_natural.astype(float)
    unknowns = np.clip(start + sizes * random.uniform(-2, 2, (_TRIALS, len(start))), *bounds)
    inputs = np.tile(augmented.start_inputs, (_TRIALS, 1))
    steps = space.scale * random.uniform(-1, 1, (_TRIALS, len(space.names)))
    inputs[:, augmented.setpoints] = space.clip(model.start_setpoints + steps)
    inputs[:, augmented.time_index] = random.uniform(0, span, _TRIALS)
    rates = Native(
        casadi.Function("rates", [augmented.unknowns, augmented.inputs], [augmented.residuals]).map(_TRIALS)
    )
    for side, index in np.argwhere(is_natural):
        on_the_bound = np.where(np.arange(len(start)) == index, bounds[side, index], unknowns)
        outward = (2 * side - 1) * rates(on_the_bound, inputs)[0].reshape(_TRIALS, -1)[:, index]
        is_natural[side, index] = (outward <= 0).any() and not (outward > 0).any()
    return is_natural.astype(float)
