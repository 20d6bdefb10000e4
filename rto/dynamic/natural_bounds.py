"""Find the bounds that a model keeps by itself, as a concentration stays above zero.

Where such a state dies away, a polynomial dips just below its bound. To forbid that would bend the plan.
"""

import casadi
import numpy as np
from numpy.typing import NDArray

from rto.dynamic.sizes import TrajectorySizes
from rto.model.control_problem import ControlProblem, bounds, depends, starts
from rto.solve.native import Native
from rto.vectors import Matrix, Vector, column

_TRIALS = 200


def natural_bounds(problem: ControlProblem, sizes: TrajectorySizes) -> NDArray[np.bool_]:
    """For the min and then the max of each state: whether the rate there never points outward.

    This is tried at random points, so the simulation still checks such a bound.
    """
    instant, limits = problem.instant, np.array(bounds(problem.states))
    is_candidate = np.isfinite(limits)
    outward = []
    for side, index in np.argwhere(is_candidate).tolist():
        state = problem.states[index]
        if depends(state.rate, instant.algebraics) or not all(
            casadi.is_equal(j[index], state.symbol) for j in problem.jumps
        ):
            is_candidate[side, index] = False
        else:
            outward.append((2 * side - 1) * casadi.substitute(state.rate, state.symbol, limits[side, index]))
    if not outward:
        return is_candidate
    random = np.random.default_rng(0)

    def anywhere(lower: Vector, upper: Vector, middle: Vector, size: Vector) -> Matrix:
        """Often on a bound."""
        return np.clip(middle + size * random.uniform(-2, 2, (_TRIALS, len(size))), lower, upper)

    groups = (
        (problem.states, sizes.states),
        (problem.algebraics, sizes.algebraics),
        (problem.controls, sizes.controls),
        (problem.invariants, sizes.invariants),
    )
    stages = np.eye(len(problem.stages))[random.integers(len(problem.stages), size=_TRIALS)]
    (rates,) = Native(problem.function(column(outward)).map(_TRIALS))(
        *(anywhere(*bounds(variables), starts(variables), size) for variables, size in groups),
        np.tile(starts(problem.parameters), (_TRIALS, 1)),
        np.column_stack([stages, random.integers(2, size=(_TRIALS, len(problem.switches)))]),
        random.uniform(0, sizes.time, _TRIALS),
    )
    rates = rates.reshape(_TRIALS, -1)
    is_candidate[is_candidate] = ~(rates > 0).any(axis=0) & (rates <= 0).any(axis=0)
    return is_candidate
