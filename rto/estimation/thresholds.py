"""The values that chance exceeds one time in twenty, or as often as is asked."""

from functools import cache
from statistics import NormalDist

_CHANCE = 0.05


@cache
def chi_square_limit(degrees: int) -> float:
    from scipy.special import chdtri

    return float(chdtri(degrees, _CHANCE))


@cache
def deviation_limit(count: int, chance: float = _CHANCE) -> float:
    """For the largest of `count` normal deviations of either sign, by Šidák's rule."""
    return NormalDist().inv_cdf((1 + (1 - chance) ** (1 / max(count, 1))) / 2)
