"""Compare what a move did with what the corrected model promised."""

from dataclasses import dataclass

import numpy as np

from rto.solve.formulation import Correction
from rto.solve.setpoint_problem import SetpointProblem
from rto.steady.curvature import Curvature
from rto.steady.method import Observation
from rto.steady.slopes import MismatchGradient
from rto.steady.step_control import TrustRegion
from rto.vectors import Data, Vector

_DEVIATIONS = 2.0
_SERIOUS_VIOLATION = 0.05  # of a limit's scale


class Promise(Data):
    """The corrected model that a move came from."""

    correction: Correction
    multipliers: Vector
    gain: float


@dataclass(frozen=True)
class MoveReview:
    control: TrustRegion
    curvature: Curvature
    worse: bool


def review(
    problem: SetpointProblem,
    promise: Promise,
    base: Observation,
    reached: Observation,
    slopes: MismatchGradient,
    control: TrustRegion,
    curvature: Curvature,
) -> MoveReview:
    """Learn the curvature that the model lacks, and widen or narrow the trust region.

    The measure is the Lagrangian, since a move along a limit trades cost against margin.
    It is taken under the disturbances of the promise, so a price change is not blamed on the move.
    """
    steady = problem.steady
    space, scales = steady.space, steady.scales
    step = reached.point.setpoints - base.point.setpoints
    length = space.distance(reached.point.setpoints, base.point.setpoints)
    reached = reached.under(base.point.conditions, steady)
    start, end = (
        problem.predict(steady.settle(base.point.but(setpoints=at)), promise.correction)
        for at in (base.point.setpoints, reached.point.setpoints)
    )
    actual = steady.economics(reached.point, reached.outputs)
    weights = np.concatenate([[1.0], promise.multipliers]) / scales.cost
    by_outputs = weights @ steady.economics_by_outputs(reached.point, reached.outputs)
    value_variance = float(by_outputs**2 @ (base.std**2 + reached.std**2))
    surprise, promised = float(weights @ (actual - end)), float(weights @ (start - end))
    before, after = (np.max(steady.violations(e[1:]) / scales.limits, initial=0.0) for e in (start, actual))
    worse = bool(
        surprise > max(promised, 0.0) + _DEVIATIONS * np.sqrt(value_variance) and after >= before / 2
    )
    doubt = _DEVIATIONS * float(np.sqrt(value_variance + by_outputs**2 @ slopes.variance @ step**2))
    is_short = length <= 2 * slopes.size
    if slopes.stencil is not None:  # curvature also biased the slopes, which shows even in a short move
        exposure = slopes.stencil.exposure(base.point.setpoints, step) / np.outer(space.scale, space.scale)
        if np.linalg.norm(exposure) > 2 * slopes.size**2:
            curvature = curvature.after_exposure(exposure, surprise, doubt)
        worse = worse and (not is_short or slopes.is_near(steady, reached.point.setpoints))
    elif not is_short:  # or else the slopes' own error would pass for curvature
        curvature = curvature.after_move(step / space.scale, surprise, doubt)

    if is_short:
        return MoveReview(
            control.disbelieving(promise.gain) if worse else control.widened(length), curvature, worse
        )
    if worse:
        return MoveReview(control.narrowed(length, 2 * slopes.size), curvature, worse=True)
    if after > max(before, _SERIOUS_VIOLATION):
        return MoveReview(control.narrowed(length, 2 * slopes.size), curvature, worse=False)
    return MoveReview(control.widened(length), curvature, worse=False)
