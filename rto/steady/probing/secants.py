"""The moves since the last round of probes, and the slopes that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rto.errors import DeadlineError, SolveError
from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation, Proposal
from rto.steady.probing.gradient import MismatchGradient, Stencil, model_error
from rto.steady.probing.probes import probe_lengths
from rto.steady.stepper import ModelStep, Stepper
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


@dataclass(frozen=True)
class NeedsProbes:
    reason: str  # a sentence for the engineer


@dataclass(frozen=True)
class Steered:
    step: ModelStep
    remark: str = ""  # follows the usual reason for the move
    purpose: str = ""  # replaces it, for a move that is made only to measure

    def explained(self, move: Proposal) -> Proposal:
        if self.purpose:
            return replace(move, reason=self.purpose, is_probe=True)
        return replace(move, reason=f"{move.reason} {self.remark}".rstrip())


class GradientSource(Protocol):
    """Reads the plant's slopes from the optimising moves, after a first round of probes."""

    def record(self, trail: Trail, move: Secant, gain: float) -> Trail | NeedsProbes:
        """Take in a move that promised `gain`."""
        ...

    def slopes(self, trail: Trail, at: Observation) -> MismatchGradient: ...

    def steer(
        self, trail: Trail, step: ModelStep, now: Observation, deadline: Deadline
    ) -> Steered | NeedsProbes:
        """The move to make, given the best `step` of the corrected model, even if that is not worthwhile."""
        ...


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


_SLANT = 0.2  # the least distance from the plane, as a share of the move's length
_LEEWAY = 1.0  # how far each set point may be taken from the best move, in least distances
_ENOUGH = 0.4  # of the least distance, where limits allow no more
_REACH = 3.0  # in probes
_STIFFNESS = 100.0  # of the penalty, against the cost's typical change over the leeway


class DualControl:
    """The slopes are those of the plane that fits the last n moves, that is the last n + 1 points.

    They are well defined only if the points span every direction. So each move is the best one that
    ends a least distance, on either side, from the plane through the last n points. That distance
    shrinks with the moves, down to one probe. Once all the points are close together, the slopes
    are as good as probed, and the last steps are free.

    Lengths here are in probes, and leave out the set points that had no room for one.
    """

    def __init__(self, stepper: Stepper, keeps_model: bool) -> None:
        self._steady = stepper.steady
        self._stepper = stepper
        self._keeps_model = keeps_model

    def record(self, trail: Trail, move: Secant, gain: float) -> Trail | NeedsProbes:
        if abs(self._normal(trail) @ move.step) < _ENOUGH * self._least_distance(trail, move.step) / 2:
            return NeedsProbes("The last moves do not show the slopes in every direction.")
        return trail.extended(move, gain, forget_oldest=True)

    def slopes(self, trail: Trail, at: Observation) -> MismatchGradient:
        probe, free = self._probe(trail), self._free(trail)
        weights = np.zeros(trail.steps.T.shape)
        weights[free] = np.linalg.pinv((trail.steps / probe)[:, free]) / probe[free, None]
        return trail.slopes(self._steady, at, weights, _REACH * probe, self._keeps_model)

    def steer(
        self, trail: Trail, step: ModelStep, now: Observation, deadline: Deadline
    ) -> Steered | NeedsProbes:
        if step.worthwhile and not step.optimum.feasible:  # getting back within the limits comes first
            return Steered(step)
        origin, normal = step.request.point.setpoints, self._normal(trail)
        best = step.target if step.worthwhile else origin
        distance = self._least_distance(trail, best - origin)
        if abs(normal @ (best - origin)) >= distance:
            return Steered(step, "The move also measures the slopes." if trail.moves else "")
        leeway = _LEEWAY * distance * self._probe(trail)
        sides = [self._aside(step, now, best, leeway, side * normal / distance, deadline) for side in (1, -1)]

        def clearance(aside: ModelStep) -> float:
            return abs(float(normal @ (aside.target - origin))) / distance

        clear = [aside for aside in sides if aside is not None and clearance(aside) >= _ENOUGH]
        if not clear:
            return NeedsProbes("The limits leave no room for a move that would measure the slopes.")
        chosen = max(clear, key=lambda aside: (min(clearance(aside), 0.9), aside.gain))
        name = self._steady.space.names[int(np.argmax(np.abs(chosen.target - best) / leeway))]
        if step.worthwhile:
            return Steered(chosen, f"The move is turned, mostly in {name}, so that it measures the slopes.")
        return Steered(
            chosen, purpose=f"A move mostly in {name}, to measure the slopes where the last moves did not."
        )

    def _aside(
        self,
        step: ModelStep,
        now: Observation,
        best: Vector,
        leeway: Vector,
        across: Vector,
        deadline: Deadline,
    ) -> ModelStep | None:
        """The best move near `best` that has `across @ move` equal to 1, or as near to it as limits allow.

        A stiff penalty stands in for that equation, so that the plant's limits always win.
        """
        steady, problem, request = self._steady, self._stepper.problem, step.request
        stiffness = _STIFFNESS * steady.scales.cost * float(np.max(leeway / steady.space.scale))
        penalised = replace(
            request,
            lower=np.clip(best - leeway, request.lower, request.upper),
            upper=np.clip(best + leeway, request.lower, request.upper),
            correction=request.correction.plus(
                cost_slopes=-stiffness * across, cost_curvature=stiffness * np.outer(across, across)
            ),
        )
        try:
            optimum = problem.solve(penalised, deadline)
        except DeadlineError:
            raise
        except SolveError:  # the other side may do, and probes will if not
            return None
        if not optimum.feasible:
            return None
        target = step.room.reachable(optimum.point.setpoints, now.point.setpoints)
        before, after = (
            problem.predict(steady.settle(point), request.correction)[0]
            for point in (request.point, optimum.point.but(setpoints=target))
        )
        return replace(step, target=target, gain=float(before - after), worthwhile=True)

    def _least_distance(self, trail: Trail, step: Vector) -> float:
        return max(1.0, _SLANT * float(np.linalg.norm(step / self._probe(trail))))

    def _normal(self, trail: Trail) -> Vector:
        """Its product with a move is the distance from the plane of all the moves but the oldest."""
        probe, free = self._probe(trail), self._free(trail)
        basis, _ = np.linalg.qr((trail.steps / probe)[1:, free].T, mode="complete")
        normal = np.zeros(len(probe))
        normal[free] = basis[:, -1] / probe[free]
        return normal

    def _probe(self, trail: Trail) -> Vector:
        space = self._steady.space
        return probe_lengths(space, trail.probed.point.setpoints, trail.probed.size, central=False)

    def _free(self, trail: Trail) -> list[int]:
        return [index for index in range(len(self._steady.space.names)) if index not in trail.probed.unprobed]
