"""Ways to make the model's optimum the plant's, given the plant's values and gradients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rto.solve.formulation import Correction
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation
from rto.vectors import Matrix, Vector


class Mismatch:
    """The plant against the model at one operating point, with n set points and m measurements."""

    def __init__(
        self, steady: SteadyModel, base: Observation, plant_jacobian: Matrix, multipliers: Vector | None
    ) -> None:
        """`plant_jacobian` is (m, n). Without `multipliers` the curvature is left out."""
        point, outputs, model_jacobian = base.point, base.outputs, steady.output_jacobian(base.point)
        self.base, self.plant_jacobian = base, plant_jacobian
        self.residual = outputs - steady.outputs(point)
        self.residual_jacobian = plant_jacobian - model_jacobian
        # (1 + limits, n): the plant's gradient less the model's, of the cost and of each limit.
        self.modifiers = steady.economics_by_outputs(point, outputs) @ self.residual_jacobian
        # (n, n): the curvature that the Lagrangian lacks because the model's gains are wrong. With it in the
        # convexifying term, the steps are Newton's; without it they zigzag.
        self.curvature: Matrix | None = None
        if multipliers is not None:
            self.curvature = steady.lagrangian_curvature(point, outputs, plant_jacobian, multipliers)
            self.curvature -= steady.lagrangian_curvature(point, outputs, model_jacobian, multipliers)

    def offsets_and(self, **terms: Matrix | None) -> Correction:
        """A correction that gives the measured variables the plant's values, and has these further terms."""
        return Correction(anchor=self.base.point.setpoints, output_offset=self.residual, **terms)


@dataclass(frozen=True)
class CorrectionScheme:
    correct: Callable[[Mismatch, Vector], Correction]  # also takes the limits' multipliers
    keeps_model: bool = True  # false if the measured variables follow straight lines instead
    corrects_limits: bool = True


def isope(mismatch: Mismatch, multipliers: Vector) -> Correction:
    """The modified two-step method (Hendawy 6.2.2, equations 6.14 to 6.20).

    The fitted model keeps its own constraints. One modifier on the cost makes up the gradient error
    of the whole Lagrangian, so the multipliers carry the output-dependent constraints. An offset
    takes up what the parameters could not fit, which makes any model point-parametric (6.16).
    """
    modifier = np.concatenate([[1.0], multipliers]) @ mismatch.modifiers
    return mismatch.offsets_and(cost_gradient=modifier, cost_curvature=mismatch.curvature)


def linear_model(mismatch: Mismatch, multipliers: Vector) -> Correction:
    """The approximate linear model method (Hendawy 6.2.3, equations 6.25 to 6.27).

    The measured variables follow the plant's own tangent plane, so no modifier is needed.
    """
    base, jacobian = mismatch.base, mismatch.plant_jacobian
    return Correction(anchor=base.point.setpoints, output_offset=base.outputs, output_jacobian=jacobian)


def modifier_adaptation(mismatch: Mismatch, multipliers: Vector) -> Correction:
    """Give the cost and each constraint the plant's value and gradient.

    The zeroth-order modifiers enter as offsets on the measured variables, so that a
    nonlinear cost keeps its curvature at the place where the plant really is.
    """
    cost, limits = mismatch.modifiers[0], mismatch.modifiers[1:]
    return mismatch.offsets_and(cost_gradient=cost, limit_jacobian=limits, cost_curvature=mismatch.curvature)


def corrected_outputs(mismatch: Mismatch, multipliers: Vector) -> Correction:
    """Give each measured variable the plant's value and gradient, and keep the model's curvature."""
    return mismatch.offsets_and(residual_jacobian=mismatch.residual_jacobian)


CORRECTED_OUTPUTS = CorrectionScheme(corrected_outputs)
ISOPE = CorrectionScheme(isope, corrects_limits=False)
LINEAR_MODEL = CorrectionScheme(linear_model, keeps_model=False)
MODIFIER_ADAPTATION = CorrectionScheme(modifier_adaptation)
