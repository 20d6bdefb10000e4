"""What the probes say about the plant's slopes."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from rto.solve.steady_model import Point, SteadyModel
from rto.steady.method import Observation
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


_CHANGE_DEVIATIONS = 5.0
_LEAST_CHANGE = 2e-3  # of an output's scale


class MismatchGradient(Data):
    """The model's error near one operating point: its value there, and its slopes.

    Differencing the error and not the plant cancels the curvature that the model does know,
    and whatever a measured disturbance did between two probes.
    """

    point: Point
    error: Vector
    std: Vector
    error_slopes: Matrix
    variance: Matrix
    # How far from `point` each slope is true: a forward difference gives it halfway to its probe.
    lead: Vector
    size: float  # of the probes, as a share of scale
    unprobed: list[int] = Field(default_factory=list)  # the set points that had no room for a probe
    stencil: Stencil | None = None  # if the slopes were read from moves and not from one round of probes

    @classmethod
    def measured(
        cls, steady: SteadyModel, base: Observation, probes: Sequence[Observation], size: float
    ) -> "MismatchGradient":
        origin, parameters = base.point.setpoints, base.point.parameters
        error = model_error(steady, base, parameters)
        slopes, variance = np.zeros((2, len(error), len(origin)))
        lead = np.zeros(len(origin))
        moved = [
            int(np.argmax(np.abs(probe.point.setpoints - origin) / steady.space.scale)) for probe in probes
        ]
        for index in set(moved):
            along = [probe for probe, other in zip(probes, moved, strict=True) if other == index]
            offsets = [probe.point.setpoints[index] - origin[index] for probe in along]
            weights = _difference_weights(offsets)
            lead[index] = offsets[0] / 2 if len(offsets) == 1 else 0.0
            slopes[:, index] = weights @ [model_error(steady, probe, parameters) - error for probe in along]
            variance[:, index] = (
                weights**2 @ [probe.std**2 for probe in along] + (weights.sum() * base.std) ** 2
            )
        return cls(
            point=base.point,
            error=error,
            std=base.std,
            error_slopes=slopes,
            variance=variance,
            lead=lead,
            size=size,
            unprobed=sorted(set(range(len(origin))) - set(moved)),
        )

    def of_plant(self, steady: SteadyModel, point: Point) -> Matrix:
        """The plant's slopes that this knowledge predicts at `point`, whatever its parameters."""
        return (
            steady.output_slopes(_with_parameters(steady, point, self.point.parameters)) + self.error_slopes
        )

    def bias(self, curvature: Matrix) -> Vector:
        """How much a function with these second derivatives would have its slopes at `point` overstated."""
        if self.stencil is not None:
            return self.stencil.bias(curvature, self.point.setpoints)
        return np.diag(curvature) * self.lead

    def filtered(
        self, steady: SteadyModel, earlier: "MismatchGradient", gain: float | None
    ) -> "MismatchGradient":
        """Blend in earlier slopes, with a fixed `gain` on the new ones or else by their variances.

        The earlier ones count for less the further away they were measured and the more the new
        ones contradict them. Without noise they count for nothing.
        """
        news = self.of_plant(steady, self.point) - earlier.of_plant(steady, self.point)
        distance = steady.space.distance(self.point.setpoints, earlier.point.setpoints)
        aged = earlier.variance + (distance * np.outer(steady.scales.outputs, 1 / steady.space.scale)) ** 2
        aged = np.maximum(aged, news**2 - self.variance) + 1e-300
        share = aged / (aged + self.variance) if gain is None else gain
        variance = share**2 * self.variance + (1 - share) ** 2 * (aged if gain is None else earlier.variance)
        return self.model_copy(
            update={"error_slopes": self.error_slopes - (1 - share) * news, "variance": variance}
        )

    def is_near(self, steady: SteadyModel, setpoints: Vector) -> bool:
        """Within half a probe, new probes would only measure the same slopes again."""
        if self.stencil is not None:
            return self.stencil.is_near(setpoints)
        space = steady.space
        reach = np.maximum(self.size * space.scale, space.min_move) / 2
        return bool((np.abs(setpoints - self.point.setpoints) <= reach).all())

    def explains(self, steady: SteadyModel, observation: Observation, leeway: float = 0.0) -> bool:
        """False once the plant has changed since it was probed. `leeway` is in scaled outputs."""
        step = observation.point.setpoints - self.point.setpoints
        surprise = (
            model_error(steady, observation, self.point.parameters) - self.error - self.error_slopes @ step
        )
        noise = np.sqrt(self.std**2 + observation.std**2 + self.variance @ step**2)
        # The offsets take up a small shift. Only one the size of a probe's effect casts doubt on the slopes.
        allowed = (
            _CHANGE_DEVIATIONS * noise + (_LEAST_CHANGE + self.size / 2 + leeway) * steady.scales.outputs
        )
        return bool((np.abs(surprise) <= allowed).all())


def _with_parameters(steady: SteadyModel, point: Point, parameters: Vector) -> Point:
    return (
        point
        if np.array_equal(point.parameters, parameters)
        else steady.settle(point.but(parameters=parameters))
    )


def model_error(steady: SteadyModel, observation: Observation, parameters: Vector) -> Vector:
    return observation.outputs - steady.outputs(_with_parameters(steady, observation.point, parameters))


def _difference_weights(offsets: list[float]) -> Vector:
    """Weights that give the slope at zero of the line or parabola through zero and these offsets."""
    if len(offsets) == 1:
        return np.array([1 / offsets[0]])
    first, second = offsets
    return np.array([second / first / (second - first), first / second / (first - second)])
