"""Estimate and plan on their periods, and send the plan in force piece by piece."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from rto.config.durations import format_duration
from rto.errors import DeadlineError, HungError, SolveError, listed
from rto.estimation.intake import IntakeState, MeasurementValidator
from rto.estimation.mhe import MheState, StateEstimate
from rto.model.scaling import SetpointSpace
from rto.online.mpc.interface import MpcInput, MpcSolution
from rto.records.cycle import Cycle, CycleStatus
from rto.solve.deadline import Deadline
from rto.solve.threads import one_thread
from rto.steady.method import Proposal
from rto.supervisor.follower import Follower
from rto.supervisor.guard import NOT_WRITTEN, guard
from rto.supervisor.limits import unknown_statuses
from rto.supervisor.modes import HeartbeatState, Modes, only_recorded
from rto.supervisor.plan_memory import PlanMemory
from rto.supervisor.saturation import SaturationState
from rto.supervisor.supervisor import Readings, Supervisor, checksum
from rto.vectors import Data, Vector, named

Layer = TypeVar("Layer", bound=Data)
Result = TypeVar("Result")

_FAILURES_TO_START_AGAIN = 3


@dataclass(frozen=True)
class Decided(Generic[Layer]):
    """What a kind of supervisor makes of an estimate. Without an outlook, the plan in force stays."""

    layer: Layer
    reason: str = ""
    outlook: MpcSolution | None = None
    status: CycleStatus = "searching"
    objective: float | None = None
    predicted_gain: float | None = None


class PlanSupervisor(Supervisor, Generic[Layer]):
    """A plan stays in force until a better one is made, it runs out, or the plant leaves it.

    The plant leaves it through a gap in the samples, a change of mode, or set points that are not as written.
    `layer` is the state of a kind of supervisor.
    """

    def __init__(self, follower: Follower, modes: Modes, move_limit: int | None, layer: Layer) -> None:
        super().__init__(follower.live.model, modes, move_limit)
        self._follower, self._timing, self._layer = follower, follower.timing, layer
        self._intake = MeasurementValidator(
            self.model, follower.sizes.outputs, self._timing.sample, self._timing.patience
        )
        self._kept, self._constants = PlanMemory(), follower.live.start_inputs

    @property
    def checkpoint(self) -> dict[str, Any]:
        parts: dict[str, Data] = {"kept": self._kept, "intake": self._intake.state, "layer": self._layer}
        return {name: part.model_dump() for name, part in parts.items()}

    def restore(self, checkpoint: Mapping[str, Any], *, revised: bool, rescheduled: bool) -> None:
        self._kept = kept = PlanMemory.model_validate(checkpoint["kept"])
        self._layer = self._layer.model_validate(checkpoint["layer"])
        self._intake.restore(IntakeState.model_validate(checkpoint["intake"]))
        if revised or rescheduled:
            kept.estimate_due = -math.inf
            self._kept.drop_the_plan()
        if revised and kept.window:
            kept.window.surprises = np.zeros(len(self.model.limits))

    @property
    def moves_made(self) -> int:
        return self._kept.moves_made

    @property
    def next_due(self) -> float:
        return self._kept.plan_due

    @property
    def uptake(self) -> SaturationState:
        return self._kept.uptake

    @property
    def faults(self) -> dict[str, str]:
        return self._intake.faults

    def observe(self, time: float, readings: Readings, deadline: Callable[[], Deadline]) -> Cycle | None:
        kept = self._kept
        kept.checksum = checksum(time, readings, kept.checksum)
        self.standing, kept.pulse = self.modes.judge(time, readings, kept.pulse)
        self._follow_clock(time)
        present = self._track_setpoints(time, readings)
        fresh = self._intake.add(time, readings)
        if not isinstance(present, str):
            self._gather(time, readings, present, fresh)
        if self.approval is None:
            cycle = self._cycle(time, readings, present, deadline)
        else:
            self._kept.close_the_last_move(self.last_writes)
            if (cycle := self._judge_approval(time, readings)).writes:
                kept.open_a_move(cycle, not self.is_a_shadow)
        if cycle is not None:
            cycle = replace(cycle, checksum=kept.checksum)
            kept.checksum, kept.last_record = 0, time
        return cycle

    def expect(self, time: float, setpoints: Vector, moved: Iterable[str]) -> None:
        self._kept.setpoints = setpoints

    def withdraw(self) -> None:
        self._kept.course = None

    @abstractmethod
    def _decide(
        self, layer: Layer, belief: StateEstimate, situation: MpcInput, plans: bool, deadline: Deadline
    ) -> Decided[Layer]:
        """It changes nothing, since it may turn out late. Raises SolveError."""

    def _has_to_plan(self, time: float) -> bool:
        """If a plan is due."""
        return True

    def _has_to_estimate(self, time: float) -> bool:
        return True

    def _lose_the_thread(self) -> None:
        """The plant has left the plan."""
        self._kept.drop_the_plan()

    @property
    def _origin(self) -> float:
        """Of the model's clock, on the plant's."""
        return 0.0

    def _cycle(
        self, time: float, readings: Readings, present: Vector | str, deadline: Callable[[], Deadline]
    ) -> Cycle | None:
        if isinstance(present, str):
            return self._wait(time, present)
        if self._awaits_readback(time):
            return None
        kept, due = self._kept, time + 1e-6 * self._timing.sample
        plans = due >= kept.plan_due and self._has_to_plan(time)
        if plans or (due >= kept.estimate_due and self._has_to_estimate(time)):
            return self._solve(self._blank(time, present), present, plans, deadline())
        self.activity = "the plan is being followed" if kept.course else "the plant is being watched"
        if self._piece_due(time, present) is None:
            return None
        cycle = self._blank(time, present)
        return self._sent(replace(cycle, reason=f"The next piece of {self._plan_in_words(time)}."), present)

    def _blank(self, time: float, present: Vector) -> Cycle:
        self._kept.close_the_last_move(self.last_writes)
        setpoints, standing = named(self.space.names, present), self.standing
        return Cycle(time, "hold", "searching", "", standing.mode, setpoints=setpoints, held=standing.held)

    def _solve(self, cycle: Cycle, present: Vector, plans: bool, deadline: Deadline) -> Cycle:
        kept, time, timing = self._kept, cycle.time, self._timing
        kept.estimate_due = time + timing.estimate
        if plans:
            kept.plan_due, kept.uptake = time + timing.plan, kept.uptake.aged(self.space, present)
        silent = self._intake.silent(time)
        try:
            window, belief, decided = self._within(
                deadline, lambda: self._estimate_and_decide(time, present, plans and not silent, deadline)
            )
        except SolveError as error:
            kept.failures += not isinstance(error, DeadlineError)
            return self._fall_back(failed(cycle, error), present)
        kept.window, kept.is_a_first_guess, kept.failures = window, False, 0
        outlook = None if isinstance(decided, SolveError) else decided.outlook
        cycle = self._follower.with_estimate(cycle, belief, self.space, outlook)
        if isinstance(decided, SolveError):
            return self._fall_back(failed(cycle, decided), present)
        if silent and plans:
            reason = f"No plan is made, since {listed(f'{name} {why}' for name, why in silent.items())}."
            return self._fall_back(replace(cycle, status="bad-data", reason=reason), present)
        return self._carry_out(cycle, decided, present)

    def _within(self, deadline: Deadline, work: Callable[[], Result]) -> Result:
        def quietly() -> Result:
            with np.errstate(all="ignore"):
                return work()

        try:
            with one_thread():
                return deadline.run_to_the_end(quietly)
        except HungError:
            self.is_hung = True
            raise

    def _estimate_and_decide(
        self, time: float, present: Vector, plans: bool, deadline: Deadline
    ) -> tuple[MheState, StateEstimate, Decided[Layer] | SolveError]:
        """A failed plan leaves the estimate standing. A late one does not, since a replay could not."""
        follower, window = self._follower, self._kept.window
        assert window is not None
        if self._kept.is_a_first_guess:
            inputs = self._inputs(self._constants, present)
            first = follower.estimator.start(0.0, follower.first_unknowns(inputs), inputs)
            window = window.model_copy(update={"arrival": first.arrival, "nodes": first.nodes})
        window, belief = follower.estimator.update(window, self._constants, deadline)
        situation = self._situation(
            time, belief.unknowns, self._inputs(belief.inputs, present), belief.limit_doubt
        )
        try:
            return window, belief, self._decide(self._layer, belief, situation, plans, deadline)
        except DeadlineError:
            raise
        except SolveError as error:
            return window, belief, error

    def _inputs(self, others: Vector, present: Vector) -> Vector:
        live, inputs = self._follower.live, others.copy()
        inputs[live.setpoints], inputs[live.disturbances] = present, self._intake.disturbances
        return inputs

    def _situation(self, time: float, unknowns: Vector, inputs: Vector, doubt: Vector) -> MpcInput:
        follower = self._follower
        room = follower.within_rates(
            self._room(inputs[follower.live.setpoints]), time - self._kept.written_at
        )
        expected = follower.expected(time, self._intake.disturbances, self._origin)
        return follower.situation(time - self._origin, unknowns, inputs, doubt, expected, room)

    def _room(self, present: Vector) -> SetpointSpace:
        return self._kept.uptake.unexpired.room(self.space, present, self.standing.held)

    def _carry_out(self, cycle: Cycle, decided: Decided[Layer], present: Vector) -> Cycle:
        kept, outlook = self._kept, decided.outlook
        self._layer = decided.layer
        cycle = replace(
            cycle, status=decided.status, objective=decided.objective, predicted_gain=decided.predicted_gain
        )
        if outlook is not None:
            kept.course, kept.planned_at = outlook.course, cycle.time
            cycle = replace(
                cycle, reason=decided.reason + outlook.remark, plan=self._follower.pieces(outlook, cycle.time)
            )
            return self._sent(cycle, present)
        if self._piece_due(cycle.time, present) is None:
            return replace(cycle, action="estimate", reason=decided.reason or "The states were estimated.")
        return self._sent(
            replace(cycle, reason=f"The next piece of {self._plan_in_words(cycle.time)}."), present
        )

    def _fall_back(self, cycle: Cycle, present: Vector) -> Cycle:
        course = self._kept.course
        if course is None or course.piece(self._model_time(cycle.time)) is None:
            return replace(cycle, reason=f"{cycle.reason} No plan is in force, so the set points are held.")
        reason = f"{cycle.reason} The plant follows the rest of {self._plan_in_words(cycle.time)}."
        return self._sent(replace(cycle, reason=reason), present)

    def _plan_in_words(self, time: float) -> str:
        return f"the plan of {format_duration(time - self._kept.planned_at)} ago"

    def _model_time(self, time: float) -> float:
        """A piece is sent at the sample that is nearest to its start."""
        return time - self._origin + self._timing.sample / 2 * (1 - 1e-6)

    def _piece_due(self, time: float, present: Vector) -> Vector | None:
        """The set points that the plan in force wants, if the plant has others."""
        course = self._kept.course
        piece = None if course is None else course.piece(self._model_time(time))
        if course is None or piece is None:
            return None
        wanted = np.where(
            [name in self.standing.held for name in self.space.names], present, course.setpoints[piece]
        )
        wanted = self.space.reachable(self._approach(wanted, present), present)
        return wanted if self.space.differ(wanted, present) else None

    def _approach(self, wanted: Vector, present: Vector) -> Vector:
        """A piece that came back rounded must not put the next one a hair beyond max_move."""
        space, rounding = self.space, self.space.rounding(present)
        within = np.clip(wanted, present - space.max_move, present + space.max_move)
        return np.where(np.abs(within - wanted) <= 2 * rounding, within, wanted)

    def _sent(self, cycle: Cycle, present: Vector, is_probe: bool = False) -> Cycle:
        """With the piece that is due, if the guard lets it pass."""
        kept, wanted = self._kept, self._piece_due(cycle.time, present)
        if self.standing.mode != "closed-loop":
            kept.course = None
        if wanted is None:
            return replace(cycle, action="hold")
        cycle = replace(cycle, proposal=named(self.space.names, wanted))
        space = self._limits_of_a_write(cycle.time)
        if objection := guard(space, present, Proposal("", wanted), self.standing, self._moves_left):
            kept.course = None
            return replace(
                cycle, action=objection.action, reason=f"{cycle.reason}{NOT_WRITTEN}{objection.reason}."
            )
        kept.open_a_move(cycle, not self.is_a_shadow)
        return replace(cycle, action="probe" if is_probe else "move")

    def _limits_of_a_write(self, time: float) -> SetpointSpace:
        return self._follower.within_rates(self.space, time - self._kept.written_at, is_due=True)

    def _wait(self, time: float, obstacle: str) -> Cycle | None:
        self.activity, waited = obstacle, time - self._kept.last_record
        if waited < self._timing.patience:
            return None
        status: CycleStatus = "off" if self.modes.idle else "bad-data"
        reason = f"No plan in {format_duration(waited)}: {obstacle}."
        if status == "off":
            reason = only_recorded(self.modes.idle)
        return Cycle(
            time, "wait", status, reason, self.standing.mode, constraints=unknown_statuses(self.model)
        )

    def _awaits_readback(self, time: float) -> bool:
        return self._kept.before_the_write is not None and 0 <= time - self._sent_at < self._timing.readback

    @property
    def _sent_at(self) -> float:
        return max((write.time for write in self.last_writes.values()), default=self._kept.written_at)

    def _follow_clock(self, time: float) -> None:
        kept = self._kept
        last, kept.last_sample = kept.last_sample, time
        if last is None:
            kept.last_record = time
        if last is None or 0 < time - last <= self._timing.longest_gap:
            return
        kept.estimate_due, kept.last_record = -math.inf, time
        self._kept.drop_the_plan()
        if time <= last:
            kept.written_at, kept.failures = time, _FAILURES_TO_START_AGAIN
            self._intake.shift_clock(time - last)
        if not 0 < time - last <= self._timing.span:  # a slow solve must not put off a transition for good
            self._lose_the_thread()

    def _track_setpoints(self, time: float, readings: Readings) -> Vector | str:
        """The plant's, or why nothing can be done."""
        kept, standing, space = self._kept, self.standing, self.space
        values = self._setpoints_in(readings) if standing.mode != "off" else standing.why or self.modes.idle
        if not standing.is_fresh:
            values = "the plant's heartbeat is overdue"
        if isinstance(values, str):
            self._lose_the_thread()
            return values
        values = space.as_meant(values)
        if self._awaits_readback(time):
            return values
        is_moved = kept.setpoints is not None and self._changed(values, kept.setpoints)
        if is_moved or list(standing.held) != kept.held or (kept.course and standing.mode != "closed-loop"):
            self._lose_the_thread()
        kept.setpoints, kept.held = values, list(standing.held)
        return values

    def _gather(
        self,
        time: float,
        readings: Readings,
        present: Vector,
        fresh: list[tuple[float, int, float]],
    ) -> None:
        """Add a sample to the estimator's record. It starts again if it keeps failing, or is far behind."""
        kept, follower, timing = self._kept, self._follower, self._timing
        window, inputs = kept.window, self._inputs(self._constants, present)
        if window is None:
            window = follower.estimator.start(time, self.model.start_unknowns(), inputs)
        elif (
            kept.failures >= _FAILURES_TO_START_AGAIN
            or time - window.record.knots[-1] > timing.longest_record
        ):
            window, kept.failures = (
                follower.estimator.start(time, *follower.estimator.last(window, inputs)),
                0,
            )
        samples, disturbances = window.record.samples, self._intake.state.disturbances
        # The plant had the old set points for as long as the solve took.
        if kept.before_the_write is not None:
            since = samples[-1][0] if samples else window.record.knots[-1]
            if since + 0.1 * timing.sample < (sent := self._sent_at) < time - 0.1 * timing.sample:
                samples.append([sent, *kept.before_the_write.values(), *disturbances])
        samples.append([time, *present.tolist(), *disturbances])
        window.record.readings += fresh
        kept.window = window

    @property
    def _pulse(self) -> HeartbeatState:
        return self._kept.pulse

    def _departure(self, cycle: Cycle, readings: Readings) -> str | None:
        return None


def failed(cycle: Cycle, error: SolveError) -> Cycle:
    return replace(cycle, status="late" if isinstance(error, DeadlineError) else "failed", reason=str(error))
