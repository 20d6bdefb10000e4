"""What a model's error may be like, before any data. Sizes are shares of each variable's scale."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from rto.vectors import Matrix, Vector

_COUNT = 192
_LEAST_SLOPE = 0.3  # a model that has been right so far may still be wrong in a direction not yet tried
_WITHIN_UNIT, _ACROSS_PLANT = 0.35, 0.12  # the chances of a dependence that the model lacks


@dataclass(frozen=True)
class HyperparameterSamples:
    """Equally likely settings of a Gaussian process. The leading axes of each field count them."""

    slope: Vector
    bend: Vector  # the size of the nonlinear part
    length: Vector  # over which that part changes
    relevance: Matrix  # of the model's own inputs, of the unit's other ones, and of the rest of the plant
    scatter: Vector  # that the readings' noise does not explain
    drift: Vector  # from one steady state to the next

    def chosen(self, indices: NDArray[np.intp]) -> "HyperparameterSamples":
        return HyperparameterSamples(*(getattr(self, field.name)[indices] for field in fields(self)))


def _draw() -> HyperparameterSamples:
    """A Latin hypercube from a frozen stream, so that every run and every release agree on it."""
    stream = np.random.RandomState(1)

    def spread(*knots: tuple[float, float]) -> Vector:
        """Log-uniform between knots, each a cumulative probability and a value."""
        shares, values = zip(*knots, strict=True)
        quantiles = (stream.permutation(_COUNT) + 0.5) / _COUNT
        drawn: Vector = np.exp(np.interp(quantiles, shares, np.log(values)))
        return drawn

    def rarely(chance: float, least: float, most: float) -> Vector:
        drawn = spread((0, least / 10), (1 - chance, least), (1, most))
        return np.where(drawn >= least, drawn, 0.0)

    size = spread((0, 1e-3), (0.06, 0.03), (0.2, 0.1), (0.9, 0.6), (1, 1.5))
    length = spread((0, 0.12), (0.2, 0.4), (1, 3))
    curvature = size * spread((0, 1e-6), (0.15, 1e-4), (0.25, 0.03), (0.45, 0.3), (1, 3))
    unit, plant = rarely(_WITHIN_UNIT, 0.1, 1), rarely(_ACROSS_PLANT, 0.05, 1)
    return HyperparameterSamples(
        slope=np.maximum(size, _LEAST_SLOPE),
        bend=curvature * np.maximum(length, 0.5) * length,
        length=length,
        relevance=np.column_stack([np.ones(_COUNT), np.maximum(unit, plant), plant]),
        scatter=rarely(0.08, 1e-5, 0.05),
        drift=rarely(0.08, 1e-5, 0.03),
    )


PRIOR = _draw()
# Nearly linear in the model's own inputs, with room for something else.
SCREENING = HyperparameterSamples(*map(np.array, ([0.5], [0.1], [1.0], [[1.0, 0.0, 0.0]], [0.01], [0.0])))
