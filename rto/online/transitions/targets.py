"""Carry the steady layer's corrections to other conditions, between two of its decisions.

The model takes on the plant's gains, as far as the method has learned them.
What is left of its decision amounts to ISOPE's modifier (Hendawy 6.2.2): the gradient that, added to the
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

    steady_state: Point
    outputs: Vector
    chosen: Vector
    multipliers: dict[str, float]  # by limit and bound
    plant_gains: Packed | None


class Targets:
    """The steady-state target calculation. Its methods raise SolveError."""

    def __init__(self, steady: SteadyModel) -> None:
        self.steady, self._problem = steady, SetpointProblem(steady)

    def modifier(self, decision: SteadyDecision, at: Vector, gains: Matrix) -> Vector:
        """For a model whose measured variables have those gains at the set points `at`."""
        point = self.steady.settle(decision.steady_state.but(setpoints=at))
        return self._modifier(decision, gains - self.steady.output_jacobian(point))

    def _modifier(self, decision: SteadyDecision, mismatch: Matrix) -> Vector:
        steady, steady_state, by_name = self.steady, decision.steady_state, decision.multipliers
        point = steady.settle(steady_state.but(setpoints=decision.chosen))
        expected = decision.outputs + steady.outputs(point) - steady.outputs(steady_state)
        expected += mismatch @ (decision.chosen - steady_state.setpoints)
        jacobian = steady.economics_jacobian(point, expected, steady.output_jacobian(point) + mismatch)
        excesses, names = steady.economics(point, expected)[1:], [limit.name for limit in steady.model.limits]
        multipliers = np.zeros(len(names))
        for name in set(names) & set(by_name):  # of a range, the nearer side
            multipliers[np.argmax(np.where(np.array(names) == name, excesses, -np.inf))] = by_name[name]
        of_bounds = [by_name.get(f"{n}.max", 0.0) - by_name.get(f"{n}.min", 0.0) for n in steady.space.names]
        return np.asarray(-(jacobian[0] + multipliers @ jacobian[1:] + of_bounds))

    def gain_errors(self, decision: SteadyDecision) -> Vector:
        """The share by which each set point acts more strongly than the model says.

        It is zero for one whose measured variables do not agree on that.
        """
        steady = self.steady
        gains = steady.output_jacobian(decision.steady_state) / steady.scales.outputs[:, None]
        errors = self._gain_mismatch(decision) / steady.scales.outputs[:, None]
        shares = np.sum(gains * errors, axis=0) / np.maximum(np.sum(gains**2, axis=0), 1e-300)
        unexplained = np.linalg.norm(errors - shares * gains, axis=0)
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
        fitted = steady.start if decision is None else decision.steady_state
        point = steady.settle(fitted.but(setpoints=setpoints, conditions=conditions))
        offset, backoff = outputs - steady.outputs(point), ~steady.is_equality * backoff
        if decision is None:
            correction = Correction(anchor=setpoints, output_offset=offset)
            request = SolveRequest(point, room.lower, room.upper, correction, backoff=backoff)
            return self._problem.solve(request, deadline).point.setpoints
        anchor, mismatch = decision.chosen, self._gain_mismatch(decision)
        # Where max_move cut the choice short, the gradient that is left is the plant's own, and no error.
        modifier = self._modifier(decision, mismatch)
        step = anchor - decision.steady_state.setpoints
        is_cut = (np.abs(step) > _NEARLY * steady.space.max_move) & (modifier * step > 0)
        correction = Correction(
            anchor=anchor,
            output_offset=offset - mismatch @ (setpoints - anchor),
            residual_jacobian=mismatch,
            cost_gradient=np.where(is_cut, 0.0, modifier),
        )
        trusted = _TRUSTED * room.scale
        reach = np.where(is_cut, np.minimum(steady.space.max_move, trusted), trusted)
        lower = room.clip(anchor - np.where(step < 0, reach, trusted))
        upper = room.clip(anchor + np.where(step > 0, reach, trusted))
        request = SolveRequest(point, lower, upper, correction, _CONVEXIFICATION, backoff)
        return self._problem.solve(request, deadline).point.setpoints

    def _gain_mismatch(self, decision: SteadyDecision) -> Matrix:
        gains = self.steady.output_jacobian(decision.steady_state)
        return 0 * gains if decision.plant_gains is None else decision.plant_gains - gains
