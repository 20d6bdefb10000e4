"""How far to trust the corrected model, learned from how its moves turn out."""

import numpy as np

from rto.learning.training_set import SAME_DISTURBANCES
from rto.vectors import Data, Vector

_LEAST_SHARE = 0.05
_MOST_TRIMS = 4
_WIDEST_RADIUS = 1e3  # matters only for a set point without bounds


class TrustRegion(Data):
    """Lengths are shares of each set point's scale."""

    radius: float = 0.25
    gain: float = 1.0  # the share of a step that is taken, and no gain in the cost
    heading: Vector | None = None  # the last step, before relaxation
    trims: int = 0  # moves in a row that were too short to need new probes
    futile_gain: float = 0.0  # a promise this small is not believed
    disturbances: Vector | None = None  # under which that was found

    def under(self, disturbances: Vector) -> "TrustRegion":
        """What was futile at one price says nothing of another."""
        if not self.futile_gain or self.disturbances is None:
            return self.model_copy(update={"disturbances": disturbances})
        is_same = np.allclose(disturbances, self.disturbances, rtol=SAME_DISTURBANCES, atol=0)
        return self if is_same else TrustRegion(disturbances=disturbances)

    def relaxed(self, heading: Vector) -> "TrustRegion":
        """Adapt the gain of `v + gain*(optimum - v)` by Aitken's rule.

        If successive steps shrink by a factor r, dividing the gain by 1 - r lands on their limit.
        So steps that swing back and forth lower it, and steps that creep raise it.
        """
        gain = self.gain
        if self.heading is not None and self.heading.any():
            ratio = float(heading @ self.heading / (self.heading @ self.heading))
            gain /= max(1 - ratio, 0.25)
        return self.model_copy(update={"gain": float(np.clip(gain, _LEAST_SHARE, 1.0)), "heading": heading})

    def trimmed(self, gain: float, share: float) -> "TrustRegion":
        """Note a short move that promised `gain`. A run of them is hunting, as around a corner.

        Moves that take only a fixed `share` of each step are short by design, so they get a longer run.
        """
        control = self.disbelieving(gain) if self.trims >= _MOST_TRIMS / share else self
        return control.model_copy(update={"trims": self.trims + 1})

    def disbelieving(self, gain: float) -> "TrustRegion":
        """The slopes are too rough for a step that promises no more than about `gain`."""
        return self.model_copy(update={"futile_gain": max(self.futile_gain, 2 * abs(gain))})

    def probed(self) -> "TrustRegion":
        return self.model_copy(update={"trims": 0, "futile_gain": 0.0})

    def rested(self) -> "TrustRegion":
        return self.model_copy(update={"gain": 1.0, "heading": None, "trims": 0})

    def widened(self, length: float) -> "TrustRegion":
        return self.model_copy(update={"radius": max(self.radius, min(2 * length, _WIDEST_RADIUS))})

    def narrowed(self, length: float, least: float) -> "TrustRegion":
        return self.model_copy(update={"radius": max(length / 2, least)})
