"""What the plant would be making if it had been left at its first set points."""

import math
from typing import Self

import numpy as np

from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Data, Vector, flat


class Baseline(Data):
    """The first steady state. The model carries it over to other prices and disturbances, with its error."""

    point: Point
    errors: Vector  # of the model, by measurement

    @classmethod
    def of(cls, steady: SteadyModel, point: Point, outputs: Vector) -> Self:
        """`outputs` has the plant's value of each measurement at that point, in its own unit."""
        errors = outputs - flat(steady.model.outputs(*point.arguments))
        return cls(point=point, errors=np.nan_to_num(errors, posinf=0, neginf=0))

    def cost_now(self, steady: SteadyModel, now: Point) -> float | None:
        """The cost at the first set points, in the objective's unit, or None if the model has none there.

        Fitted parameters stay as they were, since they take up the model's error elsewhere too.
        """
        model, first = steady.model, self.point
        is_fitted = [entry.estimate for entry in model.parameters.values()]
        parameters = np.where(is_fitted, first.parameters, now.parameters)
        guess = first.but(parameters=parameters, conditions=now.conditions)
        is_same = model.is_timeless and np.array_equal(guess.parameters, first.parameters)
        is_same = is_same and np.array_equal(guess.conditions[:-1], first.conditions[:-1])
        if (point := guess if is_same else steady.settle_quickly(guess)) is None:
            return None
        outputs = flat(model.outputs(*point.arguments)) + self.errors
        cost = float(model.economics(*point.arguments, outputs)[0])
        return cost if math.isfinite(cost) else None
