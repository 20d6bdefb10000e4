"""The curvature that the corrected model lacks, learned on the way for the convexifying term."""

import numpy as np

from rto.solve.formulation import Correction
from rto.solve.steady_model import SteadyModel
from rto.steady.probing.gradient import MismatchGradient
from rto.vectors import Data, Matrix, Vector


class Curvature(Data):
    """Second derivatives of the Lagrangian, with cost and set points scaled.

    They may be negative, where the model is more curved than the plant. The trust region keeps that safe.
    """

    matrix: Matrix
    secants: int = 0

    def after_move(self, step: Vector, surprise: float, doubt: float) -> "Curvature":
        """Explain a cost that came out `surprise` above the prediction, as far as `doubt` does not.

        Until slopes have been compared, what one direction shows is the best guess for all.
        """
        length = float(step @ step)
        extra = 2 * float(_beyond(np.array(surprise), np.array(doubt))) / length
        if self.secants:
            return self.model_copy(update={"matrix": self.matrix + extra * np.outer(step, step) / length})
        return Curvature(matrix=max(self.matrix[0, 0] + extra, 0.0) * np.eye(len(step)))

    def after_exposure(self, exposure: Matrix, surprise: float, doubt: float) -> "Curvature":
        """The least change that explains a `surprise` to which each entry contributes by its `exposure`."""
        extra = float(_beyond(np.array(surprise), np.array(doubt))) / float(np.sum(exposure**2))
        return Curvature(matrix=self.matrix + extra * exposure, secants=self.secants + 1)

    def after_probes(
        self, steady: SteadyModel, old: MismatchGradient, new: MismatchGradient, change: Vector, doubt: Vector
    ) -> "Curvature":
        """Explain the `change` of the Lagrangian's slopes between two rounds of probes.

        This is the symmetric rank-one update, or Powell's where that one is ill-conditioned.
        """
        scale = steady.space.scale
        step = (new.point.setpoints - old.point.setpoints) / scale
        if np.abs(step).max() <= new.size:  # too short to tell curvature from the probes' own error
            return self
        expected = self.matrix @ step + np.diag(self.matrix) * (new.lead - old.lead) / scale
        miss = _beyond(change * scale / steady.scales.cost - expected, doubt * scale / steady.scales.cost)
        along, length = float(miss @ step), float(step @ step)
        if along**2 > 0.1 * length * float(miss @ miss):
            update = np.outer(miss, miss) / along
        else:
            update = (
                np.outer(miss, step) + np.outer(step, miss) - along * np.outer(step, step) / length
            ) / length
        return Curvature(matrix=self.matrix + update, secants=self.secants + 1)

    def added_to(self, correction: Correction, steady: SteadyModel, slopes: MismatchGradient) -> Correction:
        """It also carries the slopes from where the probes measured them to the correction's anchor."""
        matrix = self.matrix * steady.scales.cost / np.outer(steady.space.scale, steady.space.scale)
        shift = matrix @ (correction.anchor - slopes.point.setpoints) - slopes.bias(matrix)
        return correction.plus(cost_slopes=shift, cost_curvature=matrix)


def _beyond(values: Vector, doubt: Vector) -> Vector:
    return values - np.clip(values, -doubt, doubt)
