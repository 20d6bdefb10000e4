"""How far to trust the corrected model, learned from how its moves turn out."""

import numpy as np

from rto.learning.training_set import same_disturbances
from rto.vectors import Data, Vector

_MIN_RELAXATION = 0.05
_MAX_SHORT_MOVES = 4
_MAX_RADIUS = 1e3  # matters only for a set point without bounds


class TrustRegion(Data):
    """A radius, a relaxation factor and a least gain. Lengths are shares of each set point's scale."""

    radius: float = 0.25
    relaxation: float = 1.0  # the share of a step that is taken
    last_step: Vector | None = None  # before relaxation
    short_moves: int = 0  # moves in a row that were too short to need new probes
    least_gain: float = 0.0  # a predicted fall of the cost this small is not believed
    disturbances: Vector | None = None  # under which that was found

    def under(self, disturbances: Vector) -> "TrustRegion":
        """What was futile at one price says nothing of another."""
        if not self.least_gain or self.disturbances is None:
            return self.model_copy(update={"disturbances": disturbances})
        is_same = same_disturbances(disturbances, self.disturbances)
        return self if is_same else TrustRegion(disturbances=disturbances)

    def relaxed(self, step: Vector) -> "TrustRegion":
        """Adapt the factor of `v + relaxation*(optimum - v)` by Aitken's rule.

        If successive steps shrink by a ratio r, dividing the factor by 1 - r lands on their limit.
        So steps that swing back and forth lower it, and steps that creep raise it.
        """
        factor = self.relaxation
        if self.last_step is not None and self.last_step.any():
            ratio = float(step @ self.last_step / (self.last_step @ self.last_step))
            factor /= max(1 - ratio, 0.25)
        factor = float(np.clip(factor, _MIN_RELAXATION, 1.0))
        return self.model_copy(update={"relaxation": factor, "last_step": step})

    def after_short_move(self, predicted_gain: float, share: float) -> "TrustRegion":
        """A run of short moves is hunting, as around a corner.

        Moves that take only a fixed `share` of each step are short by design, so they get a longer run.
        """
        region = self.ignoring(predicted_gain) if self.short_moves >= _MAX_SHORT_MOVES / share else self
        return region.model_copy(update={"short_moves": self.short_moves + 1})

    def ignoring(self, predicted_gain: float) -> "TrustRegion":
        """The gradient is too rough for a step that predicts no more than about this."""
        return self.model_copy(update={"least_gain": max(self.least_gain, 2 * abs(predicted_gain))})

    def with_new_gradient(self) -> "TrustRegion":
        return self.model_copy(update={"short_moves": 0, "least_gain": 0.0})

    def unrelaxed(self) -> "TrustRegion":
        return self.model_copy(update={"relaxation": 1.0, "last_step": None, "short_moves": 0})

    def widened(self, length: float) -> "TrustRegion":
        return self.model_copy(update={"radius": max(self.radius, min(2 * length, _MAX_RADIUS))})

    def narrowed(self, length: float, least: float) -> "TrustRegion":
        return self.model_copy(update={"radius": max(length / 2, least)})


# For a method that estimates no gradient: only bounds and move limits shorten its steps.
UNLIMITED = TrustRegion(radius=1e6)
