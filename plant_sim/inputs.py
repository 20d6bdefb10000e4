"""How the plant's inputs move between two events."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


@dataclass
class InputPath:
    """Each input is `level + slope*s + decay*exp(-s/lag)`, `s` seconds from now.

    Steps, ramps, drift and first-order lags all have this form, so they are followed exactly.
    """

    level: Vector
    slope: Vector
    decay: Vector
    lag: Vector

    def at(self, elapsed: float) -> Vector:
        return self.level + self.slope * elapsed + self.decay * np.exp(-elapsed / self.lag)

    def _shift(self, elapsed: float) -> None:
        self.level += self.slope * elapsed
        self.decay *= np.exp(-elapsed / self.lag)
