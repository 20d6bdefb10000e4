"""The gradient of the mismatch between plant and model, its variance, and the probes that measure it."""

from functools import partial

import numpy as np
from pydantic import Field

from rto.model.scaling import SetpointSpace
from rto.solve.steady_model import Point, SteadyModel
from rto.steady.method import Observation
from rto.steady.options import ProbeOptions
from rto.vectors import Data, Matrix, Vector

_MIN_PROBE, _MAX_PROBE = 1e-3, 0.1  # shares of a set point's scale
_CHANGE_STDS = 5.0
_MIN_CHANGE = 2e-3  # of an output's scale


class Stencil(Data):
    """Finite differences over past moves: the gradient is `weights @ changes`, with one change for each move.

    That is exact for a plane. For a curved plant its bias follows from where the moves were made.
    """

    starts: Matrix  # (moves, set points)
    ends: Matrix
    weights: Matrix  # (set points, moves)
    reach: Vector | None = None  # the gradient is as good as probed where all the moves are this near

    def is_near(self, setpoints: Vector) -> bool:
        points = np.vstack([self.starts, self.ends])
        return self.reach is not None and bool((np.abs(points - setpoints) <= self.reach).all())

    def bias(self, hessian: Matrix, at: Vector) -> Vector:
        """How much the gradient of a function with this Hessian exceeds its true one `at`."""
        steps, middles = self.ends - self.starts, (self.starts + self.ends) / 2 - at
        return np.asarray(self.weights @ np.sum(middles @ hessian * steps, axis=1))

    def error_by_hessian(self, at: Vector, step: Vector) -> Matrix:
        """How much each second derivative adds to the error of predicting a `step` from this gradient."""
        steps, middles = self.ends - self.starts, (self.starts + self.ends) / 2 - at
        shares = np.outer(step, step) / 2 - middles.T * (step @ self.weights) @ steps
        return (shares + shares.T) / 2

    def variance(self, start_std: Matrix, end_std: Matrix) -> Matrix:
        """By output and set point. Moves that meet at a point share the noise of its reading."""
        points = np.vstack([self.ends, self.starts])
        _, first, reading = np.unique(points, axis=0, return_index=True, return_inverse=True)
        by_reading = np.hstack([self.weights, -self.weights]) @ np.eye(len(first))[reading.ravel()]
        return np.asarray((by_reading**2 @ np.vstack([end_std, start_std])[first] ** 2).T)


class MismatchGradient(Data):
    """The residual (plant less model) near one operating point: its value there, and its Jacobian.

    Differencing the residual and not the plant cancels the curvature that the model does know,
    and whatever a measured disturbance did between two probes.
    """

    point: Point
    residual: Vector  # (measurements,)
    std: Vector
    jacobian: Matrix  # (measurements, set points)
    variance: Matrix  # of each entry of that
    # How far from `point` each column is true: a forward difference gives it halfway to its probe.
    lead: Vector
    size: float  # of the probes, as a share of scale
    unprobed: list[int] = Field(default_factory=list)  # the set points that had no room for a probe
    stencil: Stencil | None = None  # if it was estimated from moves and not from one round of probes

    @classmethod
    def measured(
        cls, steady: SteadyModel, base: Observation, probes: list[Observation], size: float
    ) -> "MismatchGradient":
        origin, parameters = base.point.setpoints, base.point.parameters
        at_base = residual(steady, base, parameters)
        jacobian, variance = np.zeros((2, len(at_base), len(origin)))
        lead = np.zeros(len(origin))
        moved = [most_moved(each.point.setpoints - origin, steady.space.scale) for each in probes]
        for index in set(moved):
            along = [probe for probe, other in zip(probes, moved, strict=True) if other == index]
            offsets = [probe.point.setpoints[index] - origin[index] for probe in along]
            weights = _difference_weights(offsets)
            lead[index] = offsets[0] / 2 if len(offsets) == 1 else 0.0
            jacobian[:, index] = weights @ [residual(steady, probe, parameters) - at_base for probe in along]
            from_base = (weights.sum() * base.std) ** 2
            variance[:, index] = weights**2 @ [probe.std**2 for probe in along] + from_base
        return cls(
            point=base.point,
            residual=at_base,
            std=base.std,
            jacobian=jacobian,
            variance=variance,
            lead=lead,
            size=size,
            unprobed=sorted(set(range(len(origin))) - set(moved)),
        )

    def plant_jacobian(self, steady: SteadyModel, point: Point) -> Matrix:
        """As predicted at `point`, whatever its parameters."""
        return steady.output_jacobian(_with_parameters(steady, point, self.point.parameters)) + self.jacobian

    def bias(self, hessian: Matrix) -> Vector:
        """How much a function with this Hessian would have its gradient at `point` overstated."""
        if self.stencil is not None:
            return self.stencil.bias(hessian, self.point.setpoints)
        return np.diag(hessian) * self.lead

    def filtered(
        self, steady: SteadyModel, earlier: "MismatchGradient", gain: float | None
    ) -> "MismatchGradient":
        """Blend in an earlier estimate, with a fixed `gain` on the new one or else by their variances.

        The earlier one counts for less the further away it was measured and the more the new
        one contradicts it. Without noise it counts for nothing.
        """
        innovation = self.plant_jacobian(steady, self.point) - earlier.plant_jacobian(steady, self.point)
        distance = steady.space.distance(self.point.setpoints, earlier.point.setpoints)
        aged = earlier.variance + (distance * np.outer(steady.scales.outputs, 1 / steady.space.scale)) ** 2
        aged = np.maximum(aged, innovation**2 - self.variance) + 1e-300
        share = aged / (aged + self.variance) if gain is None else gain
        variance = share**2 * self.variance + (1 - share) ** 2 * (aged if gain is None else earlier.variance)
        jacobian = self.jacobian - (1 - share) * innovation
        return self.model_copy(update={"jacobian": jacobian, "variance": variance})

    def is_near(self, steady: SteadyModel, setpoints: Vector) -> bool:
        """Within half a probe, new probes would only measure the same gradient again."""
        if self.stencil is not None:
            return self.stencil.is_near(setpoints)
        reach = np.maximum(self.size * steady.space.scale, steady.space.min_move) / 2
        return bool((np.abs(setpoints - self.point.setpoints) <= reach).all())

    def explains(self, steady: SteadyModel, observation: Observation, leeway: float = 0.0) -> bool:
        """False once the plant has changed since it was probed. `leeway` is in scaled outputs."""
        step = observation.point.setpoints - self.point.setpoints
        change = residual(steady, observation, self.point.parameters) - self.residual
        std = np.sqrt(self.std**2 + observation.std**2 + self.variance @ step**2)
        # The offsets take up a small shift. Only one the size of a probe's effect discredits the gradient.
        allowed = _CHANGE_STDS * std + (_MIN_CHANGE + self.size / 2 + leeway) * steady.scales.outputs
        return bool((np.abs(change - self.jacobian @ step) <= allowed).all())


def residual(steady: SteadyModel, observation: Observation, parameters: Vector) -> Vector:
    """The measurements less the model's prediction with these parameters."""
    return observation.outputs - steady.outputs(_with_parameters(steady, observation.point, parameters))


def most_moved(step: Vector, scale: Vector) -> int:
    return int(np.argmax(np.abs(step) / scale))


def _with_parameters(steady: SteadyModel, point: Point, parameters: Vector) -> Point:
    is_same = np.array_equal(point.parameters, parameters)
    return point if is_same else steady.settle(point.but(parameters=parameters))


def _difference_weights(offsets: list[float]) -> Vector:
    """Weights that give the slope at zero of the line or parabola through zero and these offsets."""
    if len(offsets) == 1:
        return np.array([1 / offsets[0]])
    first, second = offsets
    return np.array([second / first / (second - first), first / second / (first - second)])


def probe_size(steady: SteadyModel, base: Observation, options: ProbeOptions, wide: bool) -> float:
    """A share of each set point's scale.

    A difference's error grows as std/size and as size, so the best size is the root of the noise.
    `wide` probes are for a flat optimum, where noise matters more than curvature.
    """
    if options.probe_size:
        return options.probe_size
    noise = steady.economics_std(base.point, base.outputs, base.std) / steady.scales.economics
    return float(np.clip((4 if wide else 1) * np.sqrt(noise.max()), _MIN_PROBE, _MAX_PROBE))


def probe_lengths(space: SetpointSpace, origin: Vector, size: float, central: bool) -> Vector:
    """In each set point's own units, as the plant's precision and move limits allow."""
    lengths = np.maximum(size * space.scale, 100 * space.precision(origin))
    return np.maximum(np.minimum(lengths, space.max_move / (2 if central else 1)), space.min_move)


def plan_probes(
    steady: SteadyModel, base: Observation, plant_jacobian: Matrix, size: float, central: bool
) -> list[Vector]:
    """Set points to visit in turn, each differing from `base` in one place.

    All keep the bounds and the move limits. A forward probe goes to the side on which
    `plant_jacobian` (measurements, set points) predicts more room to the limits.
    """
    space, origin = base.room(steady.space), base.point.setpoints
    least = np.maximum(4 * space.precision(origin), space.min_move)
    sizes = probe_lengths(space, origin, size, central)
    economics = steady.economics(base.point, base.outputs) / steady.scales.economics
    jacobian = steady.economics_jacobian(base.point, base.outputs, plant_jacobian)
    jacobian /= steady.scales.economics[:, None]

    def violation_and_cost(index: int, offset: float) -> tuple[float, float]:
        cost, *excesses = economics + jacobian[:, index] * offset
        return float(np.maximum(steady.violations(np.array(excesses)), 0).sum()), cost

    probes: list[Vector] = []
    for index, size in enumerate(sizes):
        up, down = space.upper[index] - origin[index], origin[index] - space.lower[index]
        fitting = [offset for offset, room in ((size, up), (-size, down)) if room >= size]
        widest = up if up >= down else -down
        if min(abs(widest), size) < least[index]:  # it has no room to move
            offsets = []
        elif not central or 2 * least[index] > min(abs(widest), space.max_move[index]):
            offsets = [min(fitting, key=partial(violation_and_cost, index), default=widest)]
        elif len(fitting) == 2:
            offsets = fitting
        else:  # two probes on one side are as accurate as one on each
            far = float(np.clip(widest, -2 * size, 2 * size))
            offsets = [far / 2, far]
        for offset in offsets:
            probe = origin.copy()
            probe[index] += offset
            probe = space.quantised(space.clip(probe), origin)
            if space.differ(probe, origin) and not (probes and np.array_equal(probe, probes[-1])):
                probes.append(probe)
    return probes
