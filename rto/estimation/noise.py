"""How far one reading's noise carries over to the next, as in a filtered signal."""

import math
from dataclasses import dataclass

import numpy as np

from rto.vectors import Vector

_FEWEST_VALUES = 12
_ENOUGH_HISTORY = 60
_FORGETTING = 0.95
_HIGHEST = 0.95


@dataclass
class Autocorrelation:
    """A first-order autoregressive model, pooled over the windows that were found steady."""

    total: float = 0.0
    weight: float = 0.0

    def of(self, values: Vector) -> float:
        """Zero unless there is clear evidence. A step looks like correlation, so history is preferred."""
        pooled = self if self.weight >= _ENOUGH_HISTORY else self.including(values)
        if not pooled.weight:
            return 0.0
        correlation = pooled.total / pooled.weight
        return min(correlation, _HIGHEST) if correlation > 2 / math.sqrt(pooled.weight) else 0.0

    def including(self, values: Vector) -> "Autocorrelation":
        count, steps = len(values), np.diff(values)
        # A smooth transient is correlated too, but it does not keep turning.
        if count < _FEWEST_VALUES or np.count_nonzero(steps[1:] * steps[:-1] < 0) < count / 5:
            return self
        line = np.arange(count) - (count - 1) / 2
        residuals = values - values.mean()
        residuals -= line * (line @ residuals) / (line @ line)
        seen = float(residuals[1:] @ residuals[:-1]) / (float(residuals[:-1] @ residuals[:-1]) + 1e-300)
        # Taking out a line biases the estimate by -(2 + 4*correlation)/count, to first order.
        shrinkage = 1 - 4 / count
        weight = count * shrinkage**2
        return Autocorrelation(
            _FORGETTING * self.total + weight * (seen + 2 / count) / shrinkage,
            _FORGETTING * self.weight + weight,
        )


def variance_of_sum(count: int, correlation: float) -> float:
    """Of `count` successive values whose own variance is one."""
    rest = 1 - correlation
    return count * (1 + correlation) / rest - 2 * correlation * (1 - correlation**count) / rest**2
