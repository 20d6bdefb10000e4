"""Carry the steady layer's corrections to other conditions, between two of its decisions.

The model takes on the plant's slopes, as far as the method has learned them.
What is left of its decision amounts to ISOPE's modifier (Hendawy 6.2.2): the slope that, added to the
cost, makes the chosen set points stationary under the limits' multipliers.
"""

import numpy as np

from rto.model.scaling import SetpointSpace
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction, SolveRequest
from rto.solve.setpoint_problem import SetpointProblem
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Data, Matrix, Packed, Vector

_CONVEXIFICATION = 0.2
_AGREEMENT = 0.3
_NEARLY = 0.98
_TRUSTED = 0.4  # of a set point's scale, to each side of the steady layer's choice


class SteadyDecision(Data):
    """A decision of the steady layer, and the steady state that it was made from."""

    seen: Point
    outputs: Vector
    chosen: Vector
    multipliers: dict[str, float]  # the multipliers, by limit and bound
    plant_slopes: Packed | None


class Targets:
    """Its methods raise SolveError."""

    def __init__(self, steady: SteadyModel) -> None:
        self.steady, self._problem = steady, SetpointProblem(steady)

    def modifier(self, decision: SteadyDecision, at: Vector, slopes: Matrix) -> Vector:
        """For a model whose measured variables have those slopes at the set points `at`."""
        point = self.steady.settle(decision.seen.but(setpoints=at))
        return self._modifier(decision, slopes - self.steady.output_slopes(point))

    def _modifier(self, decision: SteadyDecision, error_slopes: Matrix) -> Vector:
        steady, seen, by_name = self.steady, decision.seen, decision.multipliers
        point = steady.settle(seen.but(setpoints=decision.chosen))
        expected = decision.outputs + steady.outputs(point) - steady.outputs(seen)
        expected += error_slopes @ (decision.chosen - seen.setpoints)
        slopes = steady.economics_slopes(point, expected, steady.output_slopes(point) + error_slopes)
        excesses, names = steady.economics(point, expected)[1:], [limit.name for limit in steady.model.limits]
        multipliers = np.zeros(len(names))
        for name in set(names) & set(by_name):  # of a range, the nearer side
            multipliers[np.argmax(np.where(np.array(names) == name, excesses, -np.inf))] = by_name[name]
        pushes = [
            by_name.get(f"{name}.max", 0.0) - by_name.get(f"{name}.min", 0.0) for name in steady.space.names
        ]
        return np.asarray(-(slopes[0] + multipliers @ slopes[1:] + pushes))

    def gain_errors(self, decision: SteadyDecision) -> Vector:
        """The share by which each set point acts more strongly than the model says.

        It is zero for one whose measured variables do not agree on that.
        """
        steady = self.steady
        slopes = steady.output_slopes(decision.seen) / steady.scales.outputs[:, None]
        errors = self._error_slopes(decision) / steady.scales.outputs[:, None]
        shares = np.sum(slopes * errors, axis=0) / np.maximum(np.sum(slopes**2, axis=0), 1e-300)
        unexplained = np.linalg.norm(errors - shares * slopes, axis=0)
        return np.where(unexplained <= _AGREEMENT * np.linalg.norm(errors, axis=0), shares, 0.0)

    def best(
        self,
        decision: SteadyDecision | None,
        setpoints: Vector,
        conditions: Vector,
        outputs: Vector,
        backoff: Vector,
        room: SetpointSpace,
        deadline: Deadline,
    ) -> Vector:
        """For a plant that would come to rest at `outputs` under those set points and conditions."""
        steady = self.steady
        fitted = steady.start if decision is None else decision.seen
        point = steady.settle(fitted.but(setpoints=setpoints, conditions=conditions))
        offset, backoff = outputs - steady.outputs(point), ~steady.is_equality * backoff
        if decision is None:
            correction = Correction(anchor=setpoints, output_offset=offset)
            return self._solved(
                SolveRequest(point, room.lower, room.upper, correction, backoff=backoff), deadline
            )
        anchor, error_slopes = decision.chosen, self._error_slopes(decision)
        # Where max_move cut the choice short, the slope that is left is the plant's own, and no error.
        modifier = self._modifier(decision, error_slopes)
        step = anchor - decision.seen.setpoints
        space = steady.space
        is_cut = (np.abs(step) > _NEARLY * space.max_move) & (modifier * step > 0)
        correction = Correction(
            anchor=anchor,
            output_offset=offset - error_slopes @ (setpoints - anchor),
            error_slopes=error_slopes,
            cost_slopes=np.where(is_cut, 0.0, modifier),
        )
        trusted = _TRUSTED * room.scale
        reach = np.where(is_cut, np.minimum(space.max_move, trusted), trusted)
        lower, upper = (
            room.clip(anchor + side * np.where(side * step > 0, reach, trusted)) for side in (-1, 1)
        )
        return self._solved(
            SolveRequest(point, lower, upper, correction, _CONVEXIFICATION, backoff), deadline
        )

    def _solved(self, request: SolveRequest, deadline: Deadline) -> Vector:
        return self._problem.solve(request, deadline).point.setpoints

    def _error_slopes(self, decision: SteadyDecision) -> Matrix:
        slopes = self.steady.output_slopes(decision.seen)
        return 0 * slopes if decision.plant_slopes is None else decision.plant_slopes - slopes
