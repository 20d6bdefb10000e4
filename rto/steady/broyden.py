"""Slopes by Broyden's update."""

import numpy as np

from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel
from rto.steady.gradient_source import NeedsProbes, Steered
from rto.steady.method import Observation
from rto.steady.slopes import MismatchGradient
from rto.steady.stepper import ModelStep
from rto.steady.trail import Secant, Trail
from rto.vectors import Matrix

_LEAST_PROBES = 2.0  # in a shorter move, noise or a corner would spoil slopes that were better probed
_SPENT = 0.01  # of the best gain since the probes: the rest is more likely to lie across the moves
_SPARE_MOVES = 4  # between two rounds of probes, beyond one for each set point


class Broyden:
    """After each move s, the least change of the slopes E that explains it: E += (change - E s) sᵀ / sᵀs.

    That says nothing of the slopes across the move, so only probes can confirm an optimum.
    """

    def __init__(self, steady: SteadyModel, keeps_model: bool) -> None:
        self._steady = steady
        self._keeps_model = keeps_model

    def record(self, trail: Trail, move: Secant, gain: float) -> Trail | NeedsProbes:
        if np.linalg.norm(move.step / self._steady.space.scale) <= _LEAST_PROBES * trail.probed.size:
            return NeedsProbes("The last move was too short to show the slopes.")
        return trail.extended(move, gain, forget_oldest=False)

    def slopes(self, trail: Trail, at: Observation) -> MismatchGradient:
        scale = self._steady.space.scale
        weights = broyden_weights(trail.steps / scale) / scale[:, None]
        return trail.slopes(self._steady, at, weights, None, self._keeps_model)

    def steer(
        self, trail: Trail, step: ModelStep, now: Observation, deadline: Deadline
    ) -> Steered | NeedsProbes:
        if not trail.moves:
            return Steered(step)
        space = self._steady.space
        is_short = space.distance(step.target, step.request.point.setpoints) <= trail.probed.size / 2
        is_spent = abs(step.gain) < _SPENT * trail.best_gain
        if not step.worthwhile or is_short or is_spent:
            return NeedsProbes("The updated slopes show little more to gain, which probes must confirm.")
        if trail.moves >= len(space.names) + _SPARE_MOVES:
            return NeedsProbes(f"The slopes were last probed {trail.moves} moves ago.")
        return Steered(step, "The slopes were updated from the last move, without probes.")


def broyden_weights(steps: Matrix) -> Matrix:
    """The slopes after an update for each row in turn, as weights on the changes that those steps made.

    Probes are at right angles, so the updates for a round of them give its forward differences.
    """
    weights = np.zeros(steps.T.shape)
    for step, own_change in zip(steps, np.eye(len(steps)), strict=True):
        weights += np.outer(step, own_change - step @ weights) / (step @ step)
    return weights
