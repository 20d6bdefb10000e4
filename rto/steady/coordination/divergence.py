"""Tell moves that diverge from moves that follow a changing plant."""

import math

import numpy as np

from rto.steady.method import SAME_DISTURBANCES
from rto.vectors import Data, Vector

_MOST_STRIKES, _GRACE = 4, 2
_GROWTH, _SWING = 1.2, 0.95  # of the move before
_NOTABLE = 1e-3  # of a set point's scale


class Swings(Data):
    """A strike is a move that outgrows the one before, or goes all the way back."""

    last: Vector | None = None
    disturbances: Vector | None = None
    strikes: int = 0
    is_diverging: bool = False

    def after(self, move: Vector, disturbances: Vector, mends_a_limit: bool) -> "Swings":
        """The plant will be held where this move starts, so one that mends a limit is given some grace."""
        is_strike = False
        if self.last is not None and self.disturbances is not None:
            least = _SWING if move @ self.last < 0 else _GROWTH
            is_calm = np.allclose(disturbances, self.disturbances, rtol=SAME_DISTURBANCES, atol=0)
            is_strike = is_calm and math.hypot(*move) > max(least * math.hypot(*self.last), _NOTABLE)
        strikes = self.strikes + 1 if is_strike else 0
        is_diverging = strikes >= _MOST_STRIKES + _GRACE * mends_a_limit
        return Swings(last=move, disturbances=disturbances, strikes=strikes, is_diverging=is_diverging)
