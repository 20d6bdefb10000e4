"""A simulated trajectory, and how known functions of time are fed into a simulation."""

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

NODES = PROGRESS[::2]  # where in each interval a known input is given
_THROUGH_NODES = Profile("collocated", tuple(NODES))


@dataclass(frozen=True, eq=False)
class Trace:
    """A plan's simulation, sampled at `PROGRESS` on each element. All is in the file's units."""

    plan: Plan
    mesh: Mesh
    states: Matrix  # (elements, samples, states)
    algebraics: Matrix  # (elements, samples, algebraics)
    integrals: Matrix  # (elements, integrals): what each element adds

    @cached_property
    def times(self) -> Matrix:
        return self.mesh.times(self.plan, PROGRESS)

    @cached_property
    def inputs(self) -> Matrix:
        return self.mesh.inputs(self.plan)

    def sampled(self, sampler: Sampler) -> Matrix:
        return sampler(self.states, self.algebraics, self.inputs, self.plan.shared)

    def interpolate(self, values: Matrix, times: Matrix) -> Matrix:
        """From values by element and sample to those at other times."""
        return interpolated(self.times.ravel(), values.reshape(self.times.size, values.shape[-1]), times)


def interpolated(known_times: Vector, values: Matrix, times: Matrix) -> Matrix:
    """Linearly, between the rows of `values`. At a jump, whose time is listed twice, the later row counts."""
    after = np.clip(np.searchsorted(known_times, times, side="right"), 1, len(known_times) - 1)
    gaps = known_times[after] - known_times[after - 1]
    shares = np.clip((times - known_times[after - 1]) / np.where(gaps > 0, gaps, 1), 0, 1)[..., None]
    return np.asarray(values[after - 1] * (1 - shares) + values[after] * shares)


def known_inputs(symbols: casadi.SX) -> list[Control]:
    """Controls that are not chosen, but interpolate given values."""
    return [Control(name="", symbol=s, start=0.0, profile=_THROUGH_NODES) for s in casadi.vertsplit(symbols)]


def input_coefficients(values: Matrix) -> Matrix:
    """A plan's coefficients, from the known inputs' values as (intervals, `NODES`, inputs)."""
    return np.swapaxes(values, 1, 2).reshape(len(values), -1)
