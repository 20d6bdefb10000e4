"""Slopes by dual control: each move both optimises and measures."""

from dataclasses import replace

import numpy as np

from rto.errors import DeadlineError, SolveError
from rto.solve.deadline import Deadline
from rto.steady.gradient_source import NeedsProbes, Steered
from rto.steady.method import Observation
from rto.steady.probes import probe_lengths
from rto.steady.slopes import MismatchGradient
from rto.steady.stepper import ModelStep, Stepper
from rto.steady.trail import Secant, Trail
from rto.vectors import Vector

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
