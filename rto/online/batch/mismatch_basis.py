"""The ways in which a batch model may be wrong, as weights that the batches can teach.

Wrong kinetics make a term of a rate too large or too small by a factor that changes smoothly with the
set points and the states. A missing reaction adds a term. Both are polynomials here.
"""

from dataclasses import dataclass

import casadi
import numpy as np

from rto.estimation.response import ModelResponse
from rto.model.scaling import SetpointSpace
from rto.vectors import Indices, Vector, column, symbols

_MOST_WEIGHTS = 300
_MOST_TERMS = 6  # of one row
# The deviations before any batch: of the constant, and then of each power.
_CONSTANT, _BY_SETPOINT, _BY_STATE = 0.25, (0.15, 0.06, 0.02), (0.05, 0.02)
_ADDED = 0.05  # against a factor's
_ARITHMETIC = (casadi.OP_NEG, casadi.OP_ADD, casadi.OP_SUB, casadi.OP_MUL, casadi.OP_DIV)


@dataclass
class MismatchBasis:
    """Give it to an AugmentedModel. It then knows each weight's `prior_std`, and which are of one `group`."""

    space: SetpointSpace
    start: Vector  # of the set points
    response: ModelResponse
    row_sizes: Vector

    def __post_init__(self) -> None:
        self.prior_std: Vector = np.zeros(0)
        self.groups: Indices = np.zeros(0, dtype=int)

    def __call__(
        self, rows: casadi.SX, shares: casadi.SX, states: casadi.SX, setpoints: casadi.SX
    ) -> tuple[casadi.SX, casadi.SX]:
        space, lowest, highest = self.space, self.response.lowest, self.response.highest
        middle = np.where(space.upper - space.lower == space.scale, space.lower + space.scale / 2, self.start)
        reach = np.maximum(highest - lowest, self.response.state_ranges)
        by_setpoint = _powers(2 * (setpoints - middle) / space.scale, _BY_SETPOINT)
        # The states may go far beyond what was simulated, and a polynomial must not follow them.
        by_state = _powers(2 * casadi.tanh((states - (lowest + highest) / 2) / reach), _BY_STATE)
        parts = [
            (row, term, share)
            for row, size in enumerate(self.row_sizes)
            for term, share in (*((each, 1.0) for each in _terms(rows[row])), (size * shares[row], _ADDED))
        ]
        families = [[(casadi.SX(1), _CONSTANT)], *by_setpoint, *by_state]
        while len(families) > 1 and len(parts) * sum(map(len, families)) > _MOST_WEIGHTS:
            families.pop()
        rows, weights, deviations, groups = casadi.SX(rows), [], [], []
        for index, (row, term, share) in enumerate(parts):
            factor = casadi.SX(0)
            for kind, family in enumerate(families):
                for feature, std in family:
                    weights.append(symbols(1))
                    factor += weights[-1] * feature
                    deviations.append(share * std)
                    groups.append(index * len(families) + kind)
            rows[row] += term * factor
        self.prior_std, self.groups = np.array(deviations), np.array(groups, dtype=int)
        return rows, column(weights)


def _powers(variables: casadi.SX, deviations: tuple[float, ...]) -> list[list[tuple[casadi.SX, float]]]:
    """Chebyshev's, for each variable."""
    polynomials = [(x, 2 * x**2 - 1, 4 * x**3 - 3 * x) for x in casadi.vertsplit(variables)]
    return [list(zip(each, deviations, strict=False)) for each in polynomials]


def _terms(expression: casadi.SX) -> list[casadi.SX]:
    """The parts that add up to it. A sum over a common factor or divisor counts as its parts."""
    found = _summands(expression, 2 * _MOST_TERMS)
    return [term for term in found if not term.is_zero()] if len(found) <= _MOST_TERMS else [expression]


def _summands(expression: casadi.SX, depth: int) -> list[casadi.SX]:
    if not depth or expression.op() not in _ARITHMETIC:
        return [expression]
    left = _summands(expression.dep(0), depth - 1)
    if expression.is_op(casadi.OP_NEG):
        return [-each for each in left]
    if expression.is_op(casadi.OP_DIV):
        return [each / expression.dep(1) for each in left]
    right = _summands(expression.dep(1), depth - 1)
    if expression.is_op(casadi.OP_MUL):
        is_common_factor = 1 in (len(left), len(right))
        return [one * other for one in left for other in right] if is_common_factor else [expression]
    sign = 1 if expression.is_op(casadi.OP_ADD) else -1
    return [*left, *(sign * each for each in right)]
