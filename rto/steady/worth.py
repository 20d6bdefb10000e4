"""Does a step promise more than noise could?"""

from dataclasses import dataclass

import numpy as np

from rto.estimation.thresholds import chi_square_limit
from rto.solve.setpoint_problem import Optimum
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation
from rto.vectors import Matrix, Vector

LIMIT_TOLERANCE = 1e-7  # of a limit's scale


@dataclass(frozen=True)
class Standard:
    """The evidence that a move needs."""

    tolerance: float  # the least gain, as a share of the cost
    least_gain: float  # the same, in the cost's units
    slope_variance: Matrix | None  # None for a method that measures no slopes
    fit_doubt: float  # for such a method: the fall's standard deviation, from the parameters' covariance
    at_rest: bool  # leaving a converged point takes more, so that noise does not cause hunting


@dataclass(frozen=True)
class Worth:
    """A step has two parts: a descent along the limits, and an approach to them from either side.

    The first is the fall of the Lagrangian, and is as doubtful as the slopes.
    The second is as doubtful as the limits' measured values.
    """

    descends: bool
    meets_limits: bool
    hidden_by_noise: bool  # it promises a descent that might be noise
    worth_a_closer_look: bool  # and that descent would be plain to see, if it were real
    broken: list[str]  # the limits that are violated before the step


def worth_of(
    steady: SteadyModel,
    base: Observation,
    optimum: Optimum,
    step: Vector,
    path: list[Vector],
    standard: Standard,
) -> Worth:
    """`path` holds the predicted economics at the start, the middle and the end of the step."""
    before, _, after = path
    scales, strictness = steady.scales, 3.0 if standard.at_rest else 1.0
    std = steady.economics_std(base.point, base.outputs, base.std)
    size = steady.cost_size(before[0])
    least_gain = max(strictness**2 * standard.tolerance * size, standard.least_gain)

    # An equality has no back-off to stand between it and the noise.
    slack = (strictness + 1.5 * steady.is_equality) * std[1:] + LIMIT_TOLERANCE * scales.limits
    violated, left = (np.maximum(steady.violations(economics[1:]), 0) for economics in (before, after))
    broken = violated > slack
    names = steady.model.limit_names(broken)
    if not optimum.feasible:
        return Worth(False, mends(steady, violated, left, slack), False, False, names)
    shifts = np.abs(after - before)[1:]
    approaches = (shifts > 2 * strictness * std[1:]) & (np.abs(optimum.multipliers) * shifts > least_gain)

    weights = np.append(1.0, optimum.multipliers)
    start, middle, end = (float(weights @ economics) for economics in path)
    by_outputs = weights @ steady.economics_by_outputs(base.point, base.outputs)
    # The step follows the noise in every free direction, so this is Hotelling's test with that many.
    free = max(int(np.count_nonzero(step) - np.count_nonzero(optimum.multipliers)), 1)
    fall = max(3 * start - 4 * middle + end, start - end)
    chance = strictness * np.sqrt(chi_square_limit(free))
    if standard.slope_variance is None:
        is_real = start - end > strictness * std[0] / 2 and fall > chance * standard.fit_doubt
    else:
        is_real = fall > chance * np.sqrt(by_outputs**2 @ standard.slope_variance @ step**2)
    promises = start - end > least_gain
    hidden = bool(promises and not is_real)
    return Worth(
        descends=bool(promises and is_real),
        meets_limits=bool(approaches.any() or broken.any()),
        hidden_by_noise=hidden,
        worth_a_closer_look=hidden and bool(start - end > 3 * np.linalg.norm(by_outputs * base.std)),
        broken=names,
    )


def mends(steady: SteadyModel, violated: Vector, left: Vector, slack: Vector) -> bool:
    """Whether the step lessens the violations of some priority by more than noise.

    The solve has already seen to it that no higher priority pays for that.
    """
    broken = violated > slack
    gains = (violated - left - slack * broken) / steady.scales.limits
    levels = (steady.priorities == priority for priority in steady.priority_order)
    return any(broken[level].any() and gains[level].sum() > 0 for level in levels)
