"""What a moving plant was given and what it showed, gathered into elements of time."""

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field

from rto.model.augmented_model import AugmentedModel
from rto.solve.tangents import POINTS, interpolation
from rto.vectors import Data, Indices, Matrix, Packed, Vector

_MOST_PARTS = 12  # of a gap between two samples
_EARLY = 1e-7  # of an element: a reading on a knot belongs to the element before


class ElementMeans(NamedTuple):
    """Each is the mean of one measurement over one element, which those weights on its points predict."""

    elements: Indices
    names: Indices
    weights: Matrix
    values: Vector
    counts: Vector

    def of(self, watched: Matrix) -> Matrix:
        """From an array by element, point and measurement, and perhaps more."""
        return np.asarray(np.einsum("ij,ij...->i...", self.weights, watched[self.elements, :, self.names]))


class MeasurementWindow(Data):
    """`inputs` are the set points and then the disturbances. A sample shows those of the time before it."""

    knots: Packed
    inputs: Packed
    sums: Packed  # by element and measurement: the readings' count, their values and their weights
    samples: list[list[float]] = Field(default_factory=list)  # since the last knot: the time and the inputs
    readings: list[tuple[float, int, float]] = Field(default_factory=list)  # time, measurement and value

    @classmethod
    def starting(cls, time: float, inputs: int, measurements: int) -> "MeasurementWindow":
        return cls.of(np.array([time]), np.zeros((0, inputs)), measurements, np.zeros((0, 3)))

    @classmethod
    def of(cls, knots: Vector, inputs: Matrix, measurements: int, readings: Matrix) -> "MeasurementWindow":
        sums = np.zeros((len(inputs), measurements, 2 + len(POINTS)))
        return cls(knots=knots, inputs=inputs, sums=sums)._with(readings)

    def closed(self, longest: float, thresholds: Vector) -> "MeasurementWindow":
        """With the samples cut into elements, where an input changes by more than is `thresholds`."""
        knots, inputs = self.knots.tolist(), list(self.inputs)
        samples = np.array(self.samples).reshape(len(self.samples), 1 + len(thresholds))
        first = 0
        for index, (time, *_) in enumerate(self.samples):
            if index + 1 < len(samples):
                is_like = (np.abs(samples[index + 1, 1:] - samples[first, 1:]) <= thresholds).all()
                if is_like and samples[index + 1, 0] - knots[-1] <= longest * (1 + 1e-6):
                    continue
            parts = min(max(math.floor((time - knots[-1]) / longest), 1), _MOST_PARTS)
            knots += [*(knots[-1] + (time - knots[-1]) * part / parts for part in range(1, parts)), time]
            inputs += [samples[first : index + 1, 1:].mean(axis=0)] * parts
            first = index + 1
        sums = np.concatenate([self.sums, np.zeros((len(inputs) - len(self.sums), *self.sums.shape[1:]))])
        by_element = np.array(inputs).reshape(-1, len(thresholds))
        return MeasurementWindow(knots=np.array(knots), inputs=by_element, sums=sums)._with(self.readings)

    def since(self, first: int) -> "MeasurementWindow":
        return MeasurementWindow(knots=self.knots[first:], inputs=self.inputs[first:], sums=self.sums[first:])

    def means(self) -> ElementMeans:
        elements, names = np.nonzero(self.sums[..., 0])
        counts, totals, weights = np.split(self.sums[elements, names], [1, 2], axis=1)
        return ElementMeans(elements, names, weights / counts, (totals / counts).ravel(), counts.ravel())

    def model_inputs(self, augmented: AugmentedModel, others: Vector) -> Matrix:
        """For each element. What the plant does not show comes from `others`."""
        inputs = np.tile(others, (len(self.inputs), 1))
        inputs[:, augmented.setpoints] = self.inputs[:, : augmented.setpoints.stop]
        inputs[:, augmented.disturbances] = self.inputs[:, augmented.setpoints.stop :]
        inputs[:, augmented.time_index] = self.knots[:-1]
        inputs[:, augmented.length_index] = np.diff(self.knots)
        return inputs

    def _with(self, readings: list[tuple[float, int, float]] | Matrix) -> "MeasurementWindow":
        """It adds them to its own sums. A reading from before the first knot comes too late to be used."""
        if not len(readings) or len(self.knots) < 2:
            return self
        times, names, values = np.array(readings).T
        lengths = np.diff(self.knots)
        elements = np.asarray(np.searchsorted(self.knots[:-1] + _EARLY * lengths, times)) - 1
        fractions = np.clip((times - self.knots[elements]) / lengths[elements], 0, 1)
        rows = np.column_stack([np.ones(len(times)), values, interpolation(fractions)])
        np.add.at(self.sums, (elements[elements >= 0], names[elements >= 0].astype(int)), rows[elements >= 0])
        return self
