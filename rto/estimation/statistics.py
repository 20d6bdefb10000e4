"""Statistics of measurement noise: its size, its autocorrelation, and the limits of tests against it."""

import math
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from rto.vectors import Vector

MAD_TO_STD = 1.4826  # from the median absolute deviation of a normal variable
_SIGNIFICANCE = 0.05
_FEWEST_IN_A_SERIES = 20
_FEWEST_IN_A_WINDOW = 12
_ENOUGH_HISTORY = 60
_FORGETTING = 0.95
_HIGHEST_CORRELATION = 0.95


@dataclass
class Autocorrelation:
    """A first-order autoregressive model, pooled over the windows that were found steady."""

    total: float = 0.0
    weight: float = 0.0

    def of(self, values: Vector) -> float:
        """The lag-one correlation, or zero unless it is significant.

        A step in `values` looks like correlation, so earlier windows are preferred.
        """
        pooled = self if self.weight >= _ENOUGH_HISTORY else self.including(values)
        if not pooled.weight:
            return 0.0
        correlation = pooled.total / pooled.weight
        return min(correlation, _HIGHEST_CORRELATION) if correlation > 2 / math.sqrt(pooled.weight) else 0.0

    def including(self, values: Vector) -> "Autocorrelation":
        count, steps = len(values), np.diff(values)
        # A smooth transient is correlated too, but it does not keep turning.
        if count < _FEWEST_IN_A_WINDOW or np.count_nonzero(steps[1:] * steps[:-1] < 0) < count / 5:
            return self
        line = np.arange(count) - (count - 1) / 2
        residuals = values - values.mean()
        residuals -= line * (line @ residuals) / (line @ line)
        lag_one = float(residuals[1:] @ residuals[:-1]) / (float(residuals[:-1] @ residuals[:-1]) + 1e-300)
        # Taking out a line biases the estimate by -(2 + 4*correlation)/count, to first order.
        shrinkage = 1 - 4 / count
        weight = count * shrinkage**2
        return Autocorrelation(
            _FORGETTING * self.total + weight * (lag_one + 2 / count) / shrinkage,
            _FORGETTING * self.weight + weight,
        )


def variance_of_sum(count: int, correlation: float) -> float:
    """Of `count` successive values with unit variance and that lag-one correlation."""
    rest = 1 - correlation
    return count * (1 + correlation) / rest - 2 * correlation * (1 - correlation**count) / rest**2


def noise_std(values: Vector, may_be_coarse: bool) -> float:
    """A robust estimate from successive differences, which neither a trend nor a step adds to."""
    steps = np.diff(values[~np.isnan(values)])
    if len(steps) < 2:
        return 0.0
    sizes = np.abs(steps - np.median(steps))
    # A coarse instrument mostly repeats itself, so the median alone would see no noise.
    coarse = np.quantile(sizes, 0.9) / 1.645 if may_be_coarse and len(sizes) >= _FEWEST_IN_A_SERIES else 0.0
    return float((MAD_TO_STD * np.median(sizes) or coarse) / np.sqrt(2))


def autocorrelation_time(errors: Vector) -> float:
    """How many successive errors are worth one independent one.

    It is Geyer's initial positive sequence (1992), unless the first correlation may be chance.
    """
    count = len(errors)
    if count < _FEWEST_IN_A_SERIES or not errors.any():
        return 1.0
    spectrum = np.fft.rfft(errors / np.abs(errors).max(), 2 * count)
    correlations = np.fft.irfft(np.abs(spectrum) ** 2)[: count // 2 * 2]
    correlations /= correlations[0]
    if correlations[1] < 2 / np.sqrt(count):
        return 1.0
    pairs = np.minimum.accumulate(correlations.reshape(-1, 2).sum(axis=1))
    return float(np.clip(2 * pairs[pairs > 0].sum() - 1, 1.0, count / 2))


@cache
def chi_square_limit(degrees_of_freedom: int) -> float:
    """The value that a chi-square variable exceeds one time in twenty."""
    from scipy.special import chdtri

    return float(chdtri(degrees_of_freedom, _SIGNIFICANCE))


@cache
def z_limit(count: int, significance: float = _SIGNIFICANCE) -> float:
    """The two-sided limit on the largest of `count` standard normal variables, by Šidák's rule."""
    return NormalDist().inv_cdf((1 + (1 - significance) ** (1 / max(count, 1))) / 2)
