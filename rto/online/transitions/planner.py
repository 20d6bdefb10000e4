"""When the plant is on its way to a steady target, and to which."""

import math
from dataclasses import dataclass
from itertools import compress
from typing import Literal

import numpy as np
from pydantic import Field

from rto.config.durations import format_duration
from rto.errors import listed
from rto.estimation.mhe import MovingHorizonEstimator, StateEstimate
from rto.learning.training_set import SAME_DISTURBANCES
from rto.model.scaling import SetpointSpace, magnitudes
from rto.online.mpc.interface import Damping, InputTrajectory, MpcInput, MpcSolution
from rto.online.transitions.mpc import LEAST_STEP, TransitionMpc, TransitionTarget
from rto.online.transitions.targets import SteadyDecision, Targets
from rto.solve.deadline import Deadline
from rto.vectors import Data, Matrix, Vector

_RADIUS, _RADIUS_IN_AN_UPSET = 0.5, 0.05  # of the trust region: of the way, and of a scale
_MOST_LIMIT_RECOVERIES = 2
_TARGET_DAMPING = 3.0
_DIFFERENCE_STEP = 1e-2  # of a set point's scale
_PREVIEW = np.linspace(0, 1, 9)  # times in a forecast, as shares of a transition's length
# An upset moves the steady state that the plant is heading for by this many deviations, and a share of
# its scale. Before the steady layer has seen the plant there, the model's own error may explain more.
_UPSET, _SEEN_UPSET, _UNSEEN_UPSET = 5.0, 0.005, 0.1


class TransitionState(Data):
    """A `move` goes to the steady layer's own choice. A `recovery` answers an upset with its own."""

    kind: Literal["rest", "move", "recovery"] = "rest"
    cause: str = ""
    decision: SteadyDecision | None = None
    origin: Vector | None = None
    target: Vector | None = None
    ends: float | None = None
    arrived: float = -math.inf
    trajectory: InputTrajectory | None = None
    widths: Vector | None = None
    damping: Damping = Field(default_factory=Damping)
    target_damping: Damping = Field(default_factory=Damping)
    disturbances: Vector | None = None  # which the target suits
    expected: Vector | None = None  # the measured variables at rest
    is_confirmed: bool = False  # by the steady layer
    limit_recoveries: int = 0  # since its decision: recoveries because a limit would be broken at rest

    @classmethod
    def after(cls, decision: SteadyDecision, is_a_move: bool) -> "TransitionState":
        state = cls(
            decision=decision, disturbances=decision.steady_state.conditions[:-1], is_confirmed=not is_a_move
        )
        state.kind = "move" if is_a_move else "rest"
        state.target = decision.chosen if is_a_move else decision.steady_state.setpoints
        return state

    @property
    def is_under_way(self) -> bool:
        return self.kind != "rest"

    def describe(self, names: list[str], now: float) -> str:
        """Of one that has been planned."""
        assert self.target is not None and self.trajectory is not None
        where = listed((f"{n} = {value:.5g}" for n, value in zip(names, self.target, strict=True)), most=6)
        preface, left = f"{self.cause}. " * (self.kind == "recovery"), self.trajectory.knots[-2] - now
        if left <= 0:
            return f"{preface}The target is {where}."
        return f"{preface}On the way to {where}, which is due in {format_duration(left)}."

    def start_again(self, time: float) -> None:
        """Someone else may have moved the plant, and its answer to that is no upset."""
        self.ends, self.trajectory, self.expected = None, None, None
        if not self.is_under_way:
            self.target, self.arrived, self.is_confirmed = None, time, False

    def call_off(self) -> None:
        """Out of closed loop a recovery goes on as advice, but the steady layer's move is void."""
        if self.kind == "move":
            self.kind = "rest"

    def arrive(self, time: float, present: Vector, space: SetpointSpace) -> None:
        trajectory = self.trajectory
        if trajectory is None or self.ends is None or not self.is_under_way:
            return
        is_there = not space.differ(space.quantised(trajectory.setpoints[-1], present), present)
        if is_there and time >= (trajectory.knots[-2] if self.kind == "move" else self.ends):
            self.kind, self.trajectory, self.ends, self.arrived = "rest", None, None, time

    def upset(self, cause: str) -> None:
        self.kind = "recovery"
        self.cause = cause
        self.ends = None
        self.expected = None
        self.is_confirmed = False


@dataclass
class TransitionPlanner:
    targets: Targets
    mpc: TransitionMpc
    estimator: MovingHorizonEstimator
    within: float  # the share of an output's change that may be left when it counts as having arrived
    sample: float  # seconds
    is_eager: bool  # the plant is steered before the steady layer has first seen it

    def __post_init__(self) -> None:
        self._steady = steady = self.targets.steady
        start, multipliers = steady.start, np.zeros(len(steady.model.limits))
        outputs, jacobian = steady.outputs(start), steady.output_jacobian(start)
        hessian = steady.lagrangian_curvature(start, outputs, jacobian, multipliers)
        # A convex objective holds no reward for swinging the plant, so its plans need no trust region.
        values = np.linalg.eigvalsh(hessian * np.outer(steady.space.scale, steady.space.scale))
        self._is_convex = values[-1] > 1e-6 * steady.scales.cost and values[0] > -1e-9 * values[-1]
        self._sizes = magnitudes(steady.model.start_conditions[:-1])

    def first(self) -> TransitionState:
        if self.is_eager:
            return TransitionState(kind="recovery", cause="The steady layer has yet to decide")
        return TransitionState()

    def notice(self, transition: TransitionState, disturbances: Vector) -> bool:
        """Whether a reading has just upset it."""
        before, was_calm = transition.disturbances, transition.kind != "recovery"
        if before is None or not (changed := self._changed(disturbances[None], before)):
            return False
        transition.upset(f"There is a change in {changed}")
        transition.disturbances = disturbances
        return was_calm

    def watched(
        self, transition: TransitionState, at_rest: Vector, std: Vector, mpc_input: MpcInput
    ) -> TransitionState:
        """For a plant at its target: upset by a forecast, or by measurements that nothing read explains."""
        transition, steady = transition.model_copy(), self._steady
        if transition.disturbances is None:
            return transition
        count = len(steady.model.measurements)
        # The model's errors show for a while after a move, and are no upset.
        is_settling = mpc_input.time < transition.arrived + self.mpc.length and not transition.is_confirmed
        if transition.expected is None or is_settling:
            transition.expected = at_rest[:count]
        share = _SEEN_UPSET if transition.is_confirmed else _UNSEEN_UPSET
        errors = np.append(np.abs(at_rest[:count] - transition.expected), steady.violations(at_rest[count:]))
        is_off = errors > _UPSET * std + share * np.append(steady.scales.outputs, steady.scales.limits)
        if changing := self._forecast_change(mpc_input):
            transition.upset(f"A change is forecast in {changing}")
        elif is_off[:count].any():
            transition.upset(f"{listed(compress(steady.model.measurements, is_off))} has left its level")
        elif (
            is_off.any()
            and not transition.is_confirmed
            and transition.limit_recoveries < _MOST_LIMIT_RECOVERIES
        ):
            transition.upset(f"{listed(steady.model.limit_names(is_off[count:]))} would be broken at rest")
            transition.limit_recoveries += 1
        return transition

    def plan(
        self, transition: TransitionState, estimate: StateEstimate, mpc_input: MpcInput, deadline: Deadline
    ) -> tuple[TransitionState, MpcSolution]:
        """Raises SolveError."""
        steady, now, room, transition = self._steady, mpc_input.time, mpc_input.room, transition.model_copy()
        is_new, is_recovery = transition.ends is None, transition.kind == "recovery"
        if transition.ends is None or (is_recovery and self._forecast_change(mpc_input)):
            transition.ends = now + self.mpc.length
        inputs, count = mpc_input.inputs.copy(), len(steady.model.measurements)
        disturbances = self.estimator.augmented.disturbances
        inputs[disturbances] = mpc_input.disturbances(np.array([max(transition.ends, now)]))[0]
        target = room.clip(mpc_input.setpoints if transition.target is None else transition.target)
        at_rest = self._at_rest(estimate, inputs, target)
        if is_recovery and now < transition.ends:
            given = target, np.append(inputs[disturbances], now), at_rest[:count]
            step = self.targets.best(transition.decision, *given, mpc_input.backoff, room, deadline) - target
            transition.target_damping = transition.target_damping.after(step / room.scale)
            if np.abs(step / room.scale).max() >= LEAST_STEP / 2:
                target = target + step / (1 + _TARGET_DAMPING * transition.target_damping.weight)
                at_rest = self._at_rest(estimate, inputs, target)
        if is_new or transition.origin is None or transition.widths is None:
            moves = np.maximum(np.abs(at_rest - estimate.watched)[:count], 0.05 * steady.scales.outputs)
            transition.origin = mpc_input.setpoints
            transition.widths = self.within * moves + 2 * estimate.watched_std[:count]
        radius = max(_RADIUS * room.distance(transition.origin, target), _RADIUS_IN_AN_UPSET * is_recovery)
        if self.is_eager and is_recovery and (self._is_convex or self._forecast_change(mpc_input)):
            radius = math.inf
        modifier = None
        if transition.decision is not None:
            gains = self._gains(estimate, inputs, target, at_rest)
            modifier = self.targets.modifier(transition.decision, target, gains)
        goal = TransitionTarget(
            target=target,
            is_imposed=not is_recovery,
            ends=transition.ends,
            at_rest=at_rest,
            modifier=modifier,
            trust_radius=radius,
            origin=transition.origin,
            damping=transition.damping.weight,
            widths=transition.widths,
        )
        solution = self.mpc.plan(goal, transition.trajectory, mpc_input, self.sample, deadline)
        if transition.trajectory is not None:
            transition.damping = transition.damping.after(solution.correction)
        if transition.disturbances is None:
            transition.disturbances = mpc_input.inputs[disturbances]
        transition.target, transition.trajectory = target, solution.trajectory
        return transition, solution

    def gain_errors(self, decision: SteadyDecision) -> Vector:
        """Estimated parameters take those up by themselves, and they must not count twice."""
        return self.targets.gain_errors(decision) * (not self.estimator.augmented.estimated)

    def _gains(self, estimate: StateEstimate, inputs: Vector, setpoints: Vector, at_rest: Vector) -> Matrix:
        """The augmented model's steady-state gains, by finite differences."""
        steps = _DIFFERENCE_STEP * self._steady.space.scale
        steps *= np.where(setpoints + steps > self._steady.space.upper, -1, 1)
        changes = [self._at_rest(estimate, inputs, setpoints + step) - at_rest for step in np.diag(steps)]
        return np.asarray(np.transpose(changes)[: len(self._steady.model.measurements)] / steps)

    def _at_rest(self, estimate: StateEstimate, inputs: Vector, setpoints: Vector) -> Vector:
        return self.estimator.at_rest(estimate, np.append(setpoints, inputs[len(setpoints) :]))

    def _forecast_change(self, mpc_input: MpcInput) -> str:
        ahead = mpc_input.disturbances(mpc_input.time + self.mpc.length * _PREVIEW)
        return self._changed(ahead, ahead[0])

    def _changed(self, rows: Matrix, before: Vector) -> str:
        entries = self._steady.model.disturbances
        usual = SAME_DISTURBANCES * np.maximum(np.abs(before), 0.1 * self._sizes)
        moved = np.abs(rows - before).max(axis=0, initial=0.0)
        pairs = zip(entries.items(), moved, usual, strict=True)
        return listed(name for (name, entry), by, limit in pairs if by > (entry.steady_within or limit))
