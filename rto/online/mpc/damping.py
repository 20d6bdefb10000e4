"""Calm a loop that overcorrects, as it does when the plant's gain is well above the model's."""

from rto.vectors import Data, Vector

_FIRST, _MOST = 0.1, 10.0
_GROWTH, _DECAY = 3.0, 0.95
_REVERSAL = 0.5  # of the correction before
_NOTABLE = 5e-3  # of a set point's scale


class Damping(Data):
    """A plan pays for differing from the last by `weight` times its cost's own curvature.

    The weight is zero until one plan undoes what the last one changed, and it fades again. It moves no
    point at which the plans agree.
    """

    weight: float = 0.0
    correction: Vector | None = None

    def after(self, correction: Vector) -> "Damping":
        """`correction` is how far the first piece is from what the plan before had for it, in scales."""
        last, weight = self.correction, _DECAY * self.weight
        if last is not None and last @ last > _NOTABLE**2 and correction @ last < -_REVERSAL * (last @ last):
            weight = min(max(_GROWTH * self.weight, _FIRST), _MOST)
        return Damping(weight=weight, correction=correction)
