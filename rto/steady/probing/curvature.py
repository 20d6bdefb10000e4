"""A quasi-Newton estimate of the curvature that the corrected model lacks, for the convexifying term."""

import numpy as np

from rto.solve.formulation import Correction
from rto.solve.steady_model import SteadyModel
from rto.steady.probing.gradient import MismatchGradient
from rto.vectors import Data, Matrix, Vector


class Curvature(Data):
    """A Hessian of the Lagrangian, with cost and set points scaled.

    It may be negative, where the model is more curved than the plant. The trust region keeps that safe.
    Each update explains only the part of a prediction's `error` that exceeds the `noise` in it.
    """

    matrix: Matrix
    secants: int = 0  # updates that could tell one direction from another

    def after_move(self, step: Vector, error: float, noise: float) -> "Curvature":
        """Until gradients have been compared, what one direction shows is the best guess for all."""
        length = float(step @ step)
        extra = 2 * float(_soft_threshold(error, noise)) / length
        if self.secants:
            return self.model_copy(update={"matrix": self.matrix + extra * np.outer(step, step) / length})
        return Curvature(matrix=max(self.matrix[0, 0] + extra, 0.0) * np.eye(len(step)))

    def least_change(self, by_entry: Matrix, error: float, noise: float) -> "Curvature":
        """`by_entry` is the derivative of the error by each entry of the matrix."""
        extra = float(_soft_threshold(error, noise)) / float(np.sum(by_entry**2))
        return Curvature(matrix=self.matrix + extra * by_entry, secants=self.secants + 1)

    def after_probes(
        self, steady: SteadyModel, old: MismatchGradient, new: MismatchGradient, change: Vector, noise: Vector
    ) -> "Curvature":
        """Explain the `change` of the Lagrangian's gradient between two rounds of probes.

        This is the symmetric rank-one update, or Powell's where that one is ill-conditioned.
        """
        scale, cost = steady.space.scale, steady.scales.cost
        step = (new.point.setpoints - old.point.setpoints) / scale
        if np.abs(step).max() <= new.size:  # too short to tell curvature from the probes' own error
            return self
        expected = self.matrix @ step + np.diag(self.matrix) * (new.lead - old.lead) / scale
        error = _soft_threshold(change * scale / cost - expected, noise * scale / cost)
        along, length = float(error @ step), float(step @ step)
        if along**2 > 0.1 * length * float(error @ error):
            update = np.outer(error, error) / along
        else:
            cross = np.outer(error, step)
            update = (cross + cross.T - along * np.outer(step, step) / length) / length
        return Curvature(matrix=self.matrix + update, secants=self.secants + 1)

    def added_to(self, correction: Correction, steady: SteadyModel, gradient: MismatchGradient) -> Correction:
        """It also carries the gradient from where the probes measured it to the correction's anchor."""
        matrix = self.matrix * steady.scales.cost / np.outer(steady.space.scale, steady.space.scale)
        shift = matrix @ (correction.anchor - gradient.point.setpoints) - gradient.bias(matrix)
        return correction.plus(cost_gradient=shift, cost_curvature=matrix)


def _soft_threshold(values: Vector | float, threshold: Vector | float) -> Vector:
    return np.asarray(values - np.clip(values, -threshold, threshold))
