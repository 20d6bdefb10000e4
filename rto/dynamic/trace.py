"""A simulated trajectory, and how known signals are fed into a simulation."""

from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np

from rto.dynamic.mesh import Mesh
from rto.dynamic.plan import Plan
from rto.model.control_problem import Control
from rto.model.profiles import Profile
from rto.solve.flow import PROGRESS, Sampler
from rto.vectors import Matrix, Vector


@dataclass(frozen=True, eq=False)
class Trace:
    """The states and algebraics by element and sample, and each element's share of the integrals."""

    plan: Plan
    mesh: Mesh
    states: Matrix
    algebraics: Matrix
    integrals: Matrix

    @cached_property
    def times(self) -> Matrix:
        return self.mesh.times(self.plan, PROGRESS)

    @cached_property
    def inputs(self) -> Matrix:
        return self.mesh.inputs(self.plan)

    def sampled(self, sampler: Sampler) -> Matrix:
        return sampler(self.states, self.algebraics, self.inputs, self.plan.shared)

    def between(self, values: Matrix, times: Matrix) -> Matrix:
        """Values by element and sample, interpolated at other times."""
        return interpolated(self.times.ravel(), values.reshape(self.times.size, values.shape[-1]), times)


def interpolated(known_times: Vector, values: Matrix, times: Matrix) -> Matrix:
    """Linearly. A time that is known twice is a jump, and belongs to what follows."""
    after = np.clip(np.searchsorted(known_times, times, side="right"), 1, len(known_times) - 1)
    gaps = known_times[after] - known_times[after - 1]
    shares = np.clip((times - known_times[after - 1]) / np.where(gaps > 0, gaps, 1), 0, 1)[..., None]
    result: Matrix = values[after - 1] * (1 - shares) + values[after] * shares
    return result


NODES = PROGRESS[::2]
_PROFILE = Profile("collocated", tuple(NODES))


def signals(symbols: casadi.SX) -> list[Control]:
    return [
        Control(name="", symbol=symbol, start=0.0, profile=_PROFILE) for symbol in casadi.vertsplit(symbols)
    ]


def coefficients_of(values: Matrix) -> Matrix:
    """From the signals' values by interval, node and signal."""
    return np.swapaxes(values, 1, 2).reshape(len(values), -1)
