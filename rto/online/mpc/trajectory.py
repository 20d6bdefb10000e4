"""A plan as the plant is to get it: set points that are held from one knot to the next."""

import numpy as np

from rto.vectors import Data, Matrix, Packed, Vector


class InputTrajectory(Data):
    """The knots are on the model's clock. `visits` counts each piece's stage, through all cycles."""

    knots: Packed  # (pieces + 1,), in seconds
    setpoints: Packed  # (pieces, set points)
    visits: list[int]

    def piece(self, time: float) -> int | None:
        """The one in force, or None once the trajectory is over."""
        index = max(int(np.searchsorted(self.knots, time, side="right")) - 1, 0)
        return index if index < len(self.setpoints) else None

    def through(self, knots: Vector) -> Matrix:
        """The set points at the middle of those intervals. The last ones stand for good."""
        pieces = np.searchsorted(self.knots, (knots[:-1] + knots[1:]) / 2, side="right") - 1
        return self.setpoints[np.clip(pieces, 0, len(self.setpoints) - 1)]
