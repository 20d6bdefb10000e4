"""Ways to make the model's optimum the plant's, given the plant's values and slopes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction, SolveRequest
from rto.solve.nlp import Iterate
from rto.solve.setpoint_problem import Optimum, SetpointProblem
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation
from rto.steady.stepper import Stepper
from rto.steady.trust_region import TrustRegion
from rto.vectors import Matrix, Vector

NOTABLE_VIOLATION = 0.01  # of a limit's scale
_MULTIPLIER_ROUNDS = 30


@dataclass(frozen=True)
class Mismatch:
    """The plant against the model at one operating point."""

    setpoints: Vector
    outputs: Vector
    output_error: Vector
    plant_slopes: Matrix
    error_slopes: Matrix
    modifiers: Matrix  # the plant's slopes less the model's: of the cost, then of each limit
    # The curvature that the Lagrangian lacks because the model's gains are wrong. With it in the
    # convexifying term, the steps are Newton's; without it they zigzag.
    curvature: Matrix | None

    @classmethod
    def at(
        cls, steady: SteadyModel, base: Observation, plant_slopes: Matrix, multipliers: Vector | None
    ) -> "Mismatch":
        """Without `multipliers` the curvature is left out."""
        point, outputs = base.point, base.outputs
        model_slopes = steady.output_slopes(point)
        error, error_slopes = outputs - steady.outputs(point), plant_slopes - model_slopes
        modifiers = steady.economics_by_outputs(point, outputs) @ error_slopes
        curvature = None
        if multipliers is not None:
            curvature = steady.lagrangian_curvature(point, outputs, plant_slopes, multipliers)
            curvature -= steady.lagrangian_curvature(point, outputs, model_slopes, multipliers)
        return cls(point.setpoints, outputs, error, plant_slopes, error_slopes, modifiers, curvature)


@dataclass(frozen=True)
class CorrectionScheme:
    correct: Callable[[Mismatch, Vector], Correction]  # also takes the limits' multipliers
    keeps_model: bool = True  # false if the measured variables follow straight lines instead
    corrects_limits: bool = True


def isope(mismatch: Mismatch, multipliers: Vector) -> Correction:
    """The modified two-step method (Hendawy 6.2.2, equations 6.14 to 6.20).

    The fitted model keeps its own constraints. One modifier on the cost makes up the slope error
    of the whole Lagrangian, so the multipliers carry the output-dependent constraints. An offset
    takes up what the parameters could not fit, which makes any model point-parametric (6.16).
    """
    modifier = np.concatenate([[1.0], multipliers]) @ mismatch.modifiers
    return Correction(
        anchor=mismatch.setpoints,
        output_offset=mismatch.output_error,
        cost_slopes=modifier,
        cost_curvature=mismatch.curvature,
    )


def linear_model(mismatch: Mismatch, multipliers: Vector) -> Correction:
    """The approximate linear model method (Hendawy 6.2.3, equations 6.25 to 6.27).

    The measured variables follow the plant's own tangent plane, so no modifier is needed.
    """
    return Correction(
        anchor=mismatch.setpoints, output_offset=mismatch.outputs, output_slopes=mismatch.plant_slopes
    )


def modifier_adaptation(mismatch: Mismatch, multipliers: Vector) -> Correction:
    """Give the cost and each constraint the plant's value and slopes.

    The zeroth-order modifiers enter as offsets on the measured variables, so that a
    nonlinear cost keeps its curvature at the place where the plant really is.
    """
    return Correction(
        anchor=mismatch.setpoints,
        output_offset=mismatch.output_error,
        cost_slopes=mismatch.modifiers[0],
        limit_slopes=mismatch.modifiers[1:],
        cost_curvature=mismatch.curvature,
    )


def corrected_outputs(mismatch: Mismatch, multipliers: Vector) -> Correction:
    """Give each measured variable the plant's value and slopes, and keep the model's curvature."""
    return Correction(
        anchor=mismatch.setpoints, output_offset=mismatch.output_error, error_slopes=mismatch.error_slopes
    )


CORRECTED_OUTPUTS = CorrectionScheme(corrected_outputs)
ISOPE = CorrectionScheme(isope, corrects_limits=False)
LINEAR_MODEL = CorrectionScheme(linear_model, keeps_model=False)
MODIFIER_ADAPTATION = CorrectionScheme(modifier_adaptation)


def misjudges_limits(
    problem: SetpointProblem, base: Observation, optimum: Optimum, faithful: Correction
) -> bool:
    """Whether the plant's measured slopes, held in `faithful`, contradict an ISOPE step on the limits.

    ISOPE steers by the model's constraint slopes. Where those are far off it would
    walk the plant out of its limits, or call a feasible plant infeasible.
    """
    steady = problem.steady
    before, after = (
        np.max(steady.violations(problem.predict(point, faithful)[1:]) / steady.scales.limits, initial=0.0)
        for point in (base.point, optimum.point)
    )
    return not optimum.feasible or bool(after > (before if before > 0 else NOTABLE_VIOLATION))


def solve_corrected(
    stepper: Stepper,
    request: SolveRequest,
    correct: Callable[[Vector], Correction],
    multipliers: Vector,
    deadline: Deadline,
    warm: Iterate | None,
) -> tuple[SolveRequest, Optimum]:
    """Solve until the multipliers that go into the correction are those that come out (Hendawy 6.18, 6.20).

    The thesis spends a plant iteration on each update. Here they run on the model, at no cost in moves.
    A correction that ignores the multipliers is solved once.
    """
    steady = stepper.steady
    relaxation = TrustRegion()
    for _ in range(_MULTIPLIER_ROUNDS):
        request = replace(request, correction=correct(multipliers))
        optimum = stepper.search(request, deadline, warm)
        used, implied = request.correction.cost_slopes, correct(optimum.multipliers).cost_slopes
        if used is None or implied is None or not optimum.feasible:
            break
        gap = (implied - used) * steady.space.scale / steady.scales.cost
        if np.abs(gap).max() < 1e-6:
            break
        relaxation = relaxation.relaxed(gap)
        multipliers = multipliers + relaxation.gain * (optimum.multipliers - multipliers)
        warm = optimum.iterate
    return request, optimum
