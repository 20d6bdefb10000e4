"""How values scatter, in measures that a few wild ones do not sway."""

import numpy as np

from rto.vectors import Vector

MEDIAN_TO_STD = 1.4826  # for the sizes of a normal variable
_FEWEST_FOR_MEMORY = 20


def jitter(values: Vector, may_be_coarse: bool) -> float:
    """The noise that successive differences show, which neither a trend nor a step adds to."""
    steps = np.diff(values[~np.isnan(values)])
    if len(steps) < 2:
        return 0.0
    sizes = np.abs(steps - np.median(steps))
    # A coarse instrument mostly repeats itself, so the median alone would see no noise.
    coarse = np.quantile(sizes, 0.9) / 1.645 if may_be_coarse and len(sizes) >= _FEWEST_FOR_MEMORY else 0.0
    return float((MEDIAN_TO_STD * np.median(sizes) or coarse) / np.sqrt(2))


def memory(errors: Vector) -> float:
    """How many successive errors are worth one independent one.

    It is Geyer's initial positive sequence (1992), unless the first correlation may be chance.
    """
    count = len(errors)
    if count < _FEWEST_FOR_MEMORY or not errors.any():
        return 1.0
    spectrum = np.fft.rfft(errors / np.abs(errors).max(), 2 * count)
    correlations = np.fft.irfft(np.abs(spectrum) ** 2)[: count // 2 * 2]
    correlations /= correlations[0]
    if correlations[1] < 2 / np.sqrt(count):
        return 1.0
    pairs = np.minimum.accumulate(correlations.reshape(-1, 2).sum(axis=1))
    return float(np.clip(2 * pairs[pairs > 0].sum() - 1, 1.0, count / 2))
