"""Slopes as a weighted sum of what past moves did."""

import numpy as np

from rto.vectors import Data, Matrix, Vector


class Stencil(Data):
    """The slopes are `weights @ changes`, where each change is that of one move from a start to an end.

    Such slopes are exact for a plane. For a curved plant their bias follows from where the moves were made.
    """

    starts: Matrix  # a row for each move
    ends: Matrix
    weights: Matrix  # a row for each set point, a column for each move
    reach: Vector | None = None  # the slopes are as good as probed where all the moves are this near

    def is_near(self, setpoints: Vector) -> bool:
        points = np.vstack([self.starts, self.ends])
        return self.reach is not None and bool((np.abs(points - setpoints) <= self.reach).all())

    def bias(self, curvature: Matrix, at: Vector) -> Vector:
        """How much the slopes of a function with these second derivatives exceed its true ones `at`."""
        steps, middles = self.ends - self.starts, (self.starts + self.ends) / 2 - at
        bias: Vector = self.weights @ np.sum(middles @ curvature * steps, axis=1)
        return bias

    def exposure(self, at: Vector, step: Vector) -> Matrix:
        """How much each second derivative adds to the surprise of a `step` predicted from these slopes."""
        steps, middles = self.ends - self.starts, (self.starts + self.ends) / 2 - at
        exposure = np.outer(step, step) / 2 - middles.T * (step @ self.weights) @ steps
        return (exposure + exposure.T) / 2

    def variance(self, start_std: Matrix, end_std: Matrix) -> Matrix:
        """By output and set point. Moves that meet at a point share the noise of its reading."""
        _, first, reading = np.unique(
            np.vstack([self.ends, self.starts]), axis=0, return_index=True, return_inverse=True
        )
        by_reading = np.hstack([self.weights, -self.weights]) @ np.eye(len(first))[reading.ravel()]
        variance: Matrix = (by_reading**2 @ np.vstack([end_std, start_std])[first] ** 2).T
        return variance
