"""The moves since the last round of probes, and the slopes that they give."""

from collections.abc import Sequence

import numpy as np

from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation
from rto.steady.slopes import MismatchGradient, model_error
from rto.steady.stencil import Stencil
from rto.vectors import Data, Matrix, Vector


class Secant(Data):
    """The steady states at the two ends of a move.

    Both are kept, so that a drift of the plant while it rested between two moves is blamed on neither.
    """

    start: Observation
    end: Observation

    @property
    def step(self) -> Vector:
        return self.end.point.setpoints - self.start.point.setpoints


class Trail(Data):
    probed: MismatchGradient  # as the last round of probes left them
    secants: list[Secant]  # the oldest first; a probe is one too
    moves: int = 0  # since those probes
    best_gain: float = 0.0  # that any of those moves promised

    @classmethod
    def of_probes(cls, probed: MismatchGradient, base: Observation, probes: Sequence[Observation]) -> "Trail":
        return cls(probed=probed, secants=[Secant(start=base, end=probe) for probe in probes])

    @property
    def steps(self) -> Matrix:
        return np.array([secant.step for secant in self.secants])

    def extended(self, secant: Secant, gain: float, forget_oldest: bool) -> "Trail":
        return Trail(
            probed=self.probed,
            secants=[*self.secants[int(forget_oldest) :], secant],
            moves=self.moves + 1,
            best_gain=max(self.best_gain, gain),
        )

    def slopes(
        self, steady: SteadyModel, at: Observation, weights: Matrix, reach: Vector | None, keeps_model: bool
    ) -> MismatchGradient:
        """The changes are taken under the latest parameters, so that a new fit does not pass for a slope.

        A method that drops the model learns all of the plant's curvature, so for it the model cancels none.
        """
        point = at.point
        starts, ends = ([getattr(secant, end) for secant in self.secants] for end in ("start", "end"))
        model_slopes = steady.output_slopes(point)

        def error(observation: Observation) -> Vector:
            if keeps_model:
                return model_error(steady, observation, point.parameters)
            outputs = observation.under(point.conditions, steady).outputs
            return outputs - model_slopes @ observation.point.setpoints

        stencil = Stencil(
            starts=np.array([start.point.setpoints for start in starts]),
            ends=np.array([end.point.setpoints for end in ends]),
            weights=weights,
            reach=reach,
        )
        changes = np.array([error(secant.end) - error(secant.start) for secant in self.secants])
        return MismatchGradient(
            point=point,
            error=model_error(steady, at, point.parameters),
            std=at.std,
            error_slopes=(weights @ changes).T,
            variance=stencil.variance(*(np.array([each.std for each in side]) for side in (starts, ends))),
            lead=np.zeros(len(point.setpoints)),
            size=self.probed.size,
            unprobed=self.probed.unprobed,
            stencil=stencil,
        )
