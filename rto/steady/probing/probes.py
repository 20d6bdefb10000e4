"""Choose the small moves that measure the plant's gradient."""

from functools import partial

import numpy as np

from rto.model.scaling import SetpointSpace
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation
from rto.steady.options import ProbeOptions
from rto.vectors import Matrix, Vector

_SMALLEST, _LARGEST = 1e-3, 0.1  # shares of a set point's scale


def probe_size(steady: SteadyModel, base: Observation, options: ProbeOptions, wide: bool) -> float:
    """A share of each set point's scale.

    A difference's error grows as std/size and as size, so the best size is the root of the noise.
    `wide` probes are for a flat optimum, where noise matters more than curvature.
    """
    if options.probe_size:
        return options.probe_size
    noise = steady.economics_std(base.point, base.outputs, base.std) / steady.scales.economics
    return float(np.clip((4 if wide else 1) * np.sqrt(noise.max()), _SMALLEST, _LARGEST))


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
    jacobian = steady.economics_slopes(base.point, base.outputs, plant_jacobian)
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
            probe = space.reachable(space.clip(probe), origin)
            if space.differ(probe, origin) and not (probes and np.array_equal(probe, probes[-1])):
                probes.append(probe)
    return probes
