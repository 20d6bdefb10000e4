"""Estimate the gradient from the optimising moves themselves, after a first round of probes.

`Broyden` and `DualControl` have the same three methods. `record` takes in a move that predicted `gain`, and
`stencil` gives the differences over the moves so far. `steer` gives the move to make, from the best `step` of
the corrected model, even if that is not worthwhile.
"""

from dataclasses import dataclass, replace

import numpy as np

from rto.errors import unless_it_fails
from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation, Proposal
from rto.steady.probing.gradient import MismatchGradient, Stencil, most_moved, probe_lengths, residual
from rto.steady.stepper import ModelStep, Stepper
from rto.vectors import Data, Matrix, Vector

# Of Broyden's update.
_MIN_MOVE = 2.0  # probes. In a shorter move, noise or a corner would spoil a gradient that was better probed
_SPENT = 0.01  # of the best gain since the probes: the rest is more likely to lie across the moves
_SPARE_MOVES = 4  # between two rounds of probes, beyond one for each set point

# Of dual control.
_EXCITATION = 0.2  # the least distance from the plane, as a share of the move's length
_ENOUGH = 0.4  # of the least distance, where limits allow no more
_REACH = 3.0  # in probes
_STIFFNESS = 100.0  # of the penalty, against the cost's typical change over the least distance


class Secant(Data):
    """The steady states at the two ends of a move.

    Both are kept, so that a drift of the plant while it rested between two moves is blamed on neither.
    """

    start: Observation
    end: Observation

    @property
    def step(self) -> Vector:
        return self.end.point.setpoints - self.start.point.setpoints


class SecantHistory(Data):
    """The last round of probes, and the moves since."""

    probed: MismatchGradient  # as those probes left it
    secants: list[Secant]  # the oldest first; a probe is one too
    moves: int = 0  # since those probes
    best_gain: float = 0.0  # that any of those moves predicted

    @property
    def steps(self) -> Matrix:
        return np.array([secant.step for secant in self.secants])

    def extended(self, secant: Secant, gain: float, drop_oldest: bool) -> "SecantHistory":
        secants, best_gain = [*self.secants[int(drop_oldest) :], secant], max(self.best_gain, gain)
        return SecantHistory(probed=self.probed, secants=secants, moves=self.moves + 1, best_gain=best_gain)

    def gradient(
        self, steady: SteadyModel, at: Observation, stencil: Stencil, keeps_model: bool
    ) -> MismatchGradient:
        """The changes are taken under the latest parameters, so that a new fit does not pass for a slope.

        A method that drops the model learns all of the plant's curvature, so for it the model cancels none.
        """
        point, secants = at.point, self.secants
        model_jacobian = steady.output_jacobian(point)

        def error(observation: Observation) -> Vector:
            if keeps_model:
                return residual(steady, observation, point.parameters)
            outputs = observation.under(point.conditions, steady).outputs
            return outputs - model_jacobian @ observation.point.setpoints

        changes = np.array([error(secant.end) - error(secant.start) for secant in secants])
        start_std, end_std = np.stack([(secant.start.std, secant.end.std) for secant in secants], axis=1)
        return MismatchGradient(
            point=point,
            residual=residual(steady, at, point.parameters),
            std=at.std,
            jacobian=(stencil.weights @ changes).T,
            variance=stencil.variance(start_std, end_std),
            lead=np.zeros(len(point.setpoints)),
            size=self.probed.size,
            unprobed=self.probed.unprobed,
            stencil=stencil,
        )

    def stencil(self, weights: Matrix, reach: Vector | None = None) -> Stencil:
        starts = np.array([secant.start.point.setpoints for secant in self.secants])
        ends = np.array([secant.end.point.setpoints for secant in self.secants])
        return Stencil(starts=starts, ends=ends, weights=weights, reach=reach)


@dataclass(frozen=True)
class NeedsProbes:
    reason: str  # a sentence for the engineer


@dataclass(frozen=True)
class SteeredStep:
    step: ModelStep
    remark: str = ""  # follows the usual reason for the move
    purpose: str = ""  # replaces it, for a move that is made only to measure

    def explained(self, move: Proposal) -> Proposal:
        if self.purpose:
            return replace(move, reason=self.purpose, is_probe=True)
        return replace(move, reason=f"{move.reason} {self.remark}".rstrip())


class Broyden:
    """After each move s, the least change of the Jacobian E that explains it: E += (change - E s) sᵀ / sᵀs.

    That says nothing of the gradient across the move, so only probes can confirm an optimum.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._space = stepper.steady.space

    def record(self, history: SecantHistory, move: Secant, gain: float) -> SecantHistory | NeedsProbes:
        if np.linalg.norm(move.step / self._space.scale) <= _MIN_MOVE * history.probed.size:
            return NeedsProbes("The last move was too short to show the gradient.")
        return history.extended(move, gain, drop_oldest=False)

    def stencil(self, history: SecantHistory) -> Stencil:
        scale = self._space.scale
        return history.stencil(broyden_weights(history.steps / scale) / scale[:, None])

    def steer(self, history: SecantHistory, step: ModelStep, deadline: Deadline) -> SteeredStep | NeedsProbes:
        if not history.moves:
            return SteeredStep(step)
        is_short = self._space.distance(step.target, step.request.point.setpoints) <= history.probed.size / 2
        if not step.worthwhile or is_short or abs(step.gain) < _SPENT * history.best_gain:
            return NeedsProbes("The updated gradient shows little more to gain, which probes must confirm.")
        if history.moves >= len(self._space.names) + _SPARE_MOVES:
            return NeedsProbes(f"The gradient was last probed {history.moves} moves ago.")
        return SteeredStep(step, "The gradient was updated from the last move, without probes.")


def broyden_weights(steps: Matrix) -> Matrix:
    """The Jacobian after an update for each row in turn, as weights on the changes that those steps made.

    Probes are at right angles, so the updates for a round of them give its forward differences.
    """
    weights = np.zeros(steps.T.shape)
    for step, own_change in zip(steps, np.eye(len(steps)), strict=True):
        weights += np.outer(step, own_change - step @ weights) / (step @ step)
    return weights


class DualControl:
    """Each move both optimises and measures. The gradient is that of the plane through the last n + 1 points.

    It is well defined only if the points span every direction. So each move is the best one that
    ends a least distance, on either side, from the plane through the last n points. That distance
    shrinks with the moves, down to one probe. Once all the points are close together, the gradient
    is as good as probed, and the last steps are free.

    Lengths here are in probes, and leave out the set points that had no room for one.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._steady, self._problem = stepper.steady, stepper.problem

    def record(self, history: SecantHistory, move: Secant, gain: float) -> SecantHistory | NeedsProbes:
        if abs(self._normal(history) @ move.step) < _ENOUGH * self._least_distance(history, move.step) / 2:
            return NeedsProbes("The last moves do not show the gradient in every direction.")
        return history.extended(move, gain, drop_oldest=True)

    def stencil(self, history: SecantHistory) -> Stencil:
        probe, free = self._probe(history), self._free(history)
        weights = np.zeros(history.steps.T.shape)
        weights[free] = np.linalg.pinv((history.steps / probe)[:, free]) / probe[free, None]
        return history.stencil(weights, _REACH * probe)

    def steer(self, history: SecantHistory, step: ModelStep, deadline: Deadline) -> SteeredStep | NeedsProbes:
        if step.worthwhile and not step.optimum.feasible:  # getting back within the limits comes first
            return SteeredStep(step)
        origin, normal = step.request.point.setpoints, self._normal(history)
        best = step.target if step.worthwhile else origin
        distance = self._least_distance(history, best - origin)
        if abs(normal @ (best - origin)) >= distance:
            return SteeredStep(step, "The move also measures the gradient." if history.moves else "")
        leeway = distance * self._probe(history)
        sides = [self._turned(step, best, leeway, side * normal / distance, deadline) for side in (1, -1)]

        def clearance(turned: ModelStep) -> float:
            return abs(float(normal @ (turned.target - origin))) / distance

        clear = [each for each in sides if each is not None and clearance(each) >= _ENOUGH]
        if not clear:
            return NeedsProbes("The limits leave no room for a move that would measure the gradient.")
        chosen = max(clear, key=lambda each: (min(clearance(each), 0.9), each.gain))
        name = self._steady.space.names[most_moved(chosen.target - best, leeway)]
        if step.worthwhile:
            remark = f"The move is turned, mostly in {name}, so that it measures the gradient."
            return SteeredStep(chosen, remark)
        purpose = f"A move mostly in {name}, to measure the gradient where the last moves did not."
        return SteeredStep(chosen, purpose=purpose)

    def _turned(
        self, step: ModelStep, best: Vector, leeway: Vector, across: Vector, deadline: Deadline
    ) -> ModelStep | None:
        """The best move near `best` that has `across @ move` equal to 1, or as near to it as limits allow.

        A stiff penalty stands in for that equation, so that the plant's limits always win.
        """
        steady, problem, request, optimum = self._steady, self._problem, step.request, None
        stiffness = _STIFFNESS * steady.scales.cost * float(np.max(leeway / steady.space.scale))
        penalty = {
            "cost_gradient": -stiffness * across,
            "cost_curvature": stiffness * np.outer(across, across),
        }
        lower, upper = np.clip([best - leeway, best + leeway], request.lower, request.upper)
        penalised = replace(request, lower=lower, upper=upper, correction=request.correction.plus(**penalty))
        with unless_it_fails():  # the other side may do, and probes will if not
            optimum = problem.solve(penalised, deadline)
        if optimum is None or not optimum.feasible:
            return None
        target = step.room.quantised(optimum.point.setpoints, step.present)
        before = problem.predict_at(request.point, request.point.setpoints, request.correction)[0]
        after = problem.predict_at(optimum.point, target, request.correction)[0]
        return replace(step, target=target, gain=float(before - after), worthwhile=True)

    def _least_distance(self, history: SecantHistory, step: Vector) -> float:
        return max(1.0, _EXCITATION * float(np.linalg.norm(step / self._probe(history))))

    def _normal(self, history: SecantHistory) -> Vector:
        """Its product with a move is the distance from the plane of all the moves but the oldest."""
        probe, free = self._probe(history), self._free(history)
        basis, _ = np.linalg.qr((history.steps / probe)[1:, free].T, mode="complete")
        normal = np.zeros(len(probe))
        normal[free] = basis[:, -1] / probe[free]
        return normal

    def _probe(self, history: SecantHistory) -> Vector:
        probed = history.probed
        return probe_lengths(self._steady.space, probed.point.setpoints, probed.size, central=False)

    def _free(self, history: SecantHistory) -> list[int]:
        return [i for i in range(len(self._steady.space.names)) if i not in history.probed.unprobed]
