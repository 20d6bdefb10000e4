"""What a model says of the parameters to fit, and of its meters."""

import numpy as np

from rto.estimation.offline.regression import FitReadings, Flags, Meters
from rto.model.model import Model
from rto.model.scaling import magnitudes, parameter_magnitudes
from rto.solve.fit import Prior
from rto.vectors import Indices, Matrix, Vector

HELD_OUT = 0.25


def estimated(model: Model) -> list[str]:
    return [name for name, entry in model.parameters.items() if entry.estimate]


def positions(model: Model) -> list[int]:
    return [index for index, entry in enumerate(model.parameters.values()) if entry.estimate]


def parameters_of(model: Model, relative_jacobian: Matrix) -> Prior:
    """One that starts at zero without bounds has the size that moves an output by its scale."""
    entries = [model.parameters[name] for name in estimated(model)]
    start, lower, upper = (
        np.array([getattr(e, key) for e in entries], float) for key in ("value", "min", "max")
    )
    prior_std = np.array([entry.prior_std or np.inf for entry in entries])
    typical = parameter_magnitudes(start, relative_jacobian)
    width = np.where(upper - lower < 1e3 * typical, (upper - lower) / 2, np.inf)
    return Prior(start, prior_std, lower, upper, magnitudes(width, typical))


def meters_of(model: Model, readings: FitReadings) -> Meters:
    def size(values: Vector) -> float:
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9]) if len(values) else (0.0, 0.0, 0.0)
        return float(max(high - low, 0.1 * abs(middle)))

    entries = model.measurements.values()
    sizes = [size(readings.values[readings.names == index]) for index in range(len(entries))]
    return Meters(
        magnitudes(np.array(sizes)),
        np.array([e.noise for e in entries]),
        np.array([e.accuracy for e in entries]),
    )


def last_of(ranks: Indices) -> Flags:
    """Those among the last quarter of the distinct ranks."""
    distinct = np.unique(ranks)
    return np.isin(ranks, distinct[len(distinct) - int(HELD_OUT * len(distinct)) :])
