"""The prior over a GP's hyperparameters, as a fixed sample. Sizes are shares of each variable's scale."""

from dataclasses import dataclass

import numpy as np

from rto.learning.tuning import TUNING
from rto.vectors import Indices, Matrix, Vector


@dataclass(frozen=True)
class HyperparameterSamples:
    """Equally likely settings of a linear plus squared-exponential kernel. The leading axes count them."""

    linear_std: Vector
    nonlinear_std: Vector
    length: Vector  # the length scale of the nonlinear part
    relevance: Matrix  # of the equation's own inputs, of the unit's other ones, and of the rest of the plant
    extra_noise: Vector  # a std, beyond that of the readings
    drift: Vector  # the std of a random walk, from one steady state to the next

    def chosen(self, indices: Indices) -> "HyperparameterSamples":
        return HyperparameterSamples(**{name: array[indices] for name, array in vars(self).items()})


def _latin_hypercube() -> HyperparameterSamples:
    """From a frozen stream, so that every run and every release agree on it. The knots are judgements."""
    stream, count = np.random.RandomState(1), TUNING.prior_samples

    def log_uniform(*knots: tuple[float, float]) -> Vector:
        """Between knots, each a cumulative probability and a value."""
        shares, values = zip(*knots, strict=True)
        quantiles = (stream.permutation(count) + 0.5) / count
        return np.asarray(np.exp(np.interp(quantiles, shares, np.log(values))))

    def zero_or(probability: float, least: float, most: float) -> Vector:
        drawn = log_uniform((0, least / 10), (1 - probability, least), (1, most))
        return np.where(drawn >= least, drawn, 0.0)

    size = log_uniform((0, 1e-3), (0.06, 0.03), (0.2, 0.1), (0.9, 0.6), (1, 1.5))
    length = log_uniform((0, 0.12), (0.2, 0.4), (1, 3))
    curvature = size * log_uniform((0, 1e-6), (0.15, 1e-4), (0.25, 0.03), (0.45, 0.3), (1, 3))
    unit = zero_or(TUNING.unit_coupling_probability, 0.1, 1)
    plant = zero_or(TUNING.plant_coupling_probability, 0.05, 1)
    return HyperparameterSamples(
        linear_std=np.maximum(size, TUNING.min_linear_std),
        nonlinear_std=curvature * np.maximum(length, 0.5) * length,
        length=length,
        relevance=np.column_stack([np.ones(count), np.maximum(unit, plant), plant]),
        extra_noise=zero_or(0.08, 1e-5, 0.05),
        drift=zero_or(0.08, 1e-5, 0.03),
    )


PRIOR = _latin_hypercube()
# One setting for a quick look: nearly linear in the equation's own inputs, with room for something else.
SCREENING = HyperparameterSamples(*map(np.array, ([0.5], [0.1], [1.0], [[1.0, 0.0, 0.0]], [0.01], [0.0])))
