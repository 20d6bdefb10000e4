"""Estimate and plan on their periods, and send the plan in force piece by piece."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from pydantic import Field

from rto.config.durations import format_duration
from rto.errors import DeadlineError, HungError, SolveError, listed
from rto.estimation.mhe import MheState, StateEstimate
from rto.estimation.mhe_feed import FeedState, MheFeed, TimedMeasurement
from rto.estimation.validation import MeasurementValidator, Readings
from rto.model.scaling import SetpointSpace
from rto.online.mpc.interface import InputTrajectory, MpcInput, MpcSolution
from rto.records.checkpoint import Json
from rto.records.cycle import Cycle, CycleStatus
from rto.solve.deadline import Deadline
from rto.solve.threads import one_thread
from rto.supervisor.modes import Modes
from rto.supervisor.mpc_context import MpcContext
from rto.supervisor.supervisor import Revision, Scan, Supervisor, SupervisorState, failed
from rto.supervisor.write_path import ProposedMove, changed_setpoints, read_setpoints
from rto.vectors import Data, Vector, named

Layer = TypeVar("Layer", bound=Data)
Result = TypeVar("Result")

_FAILURES_TO_START_AGAIN = 3


@dataclass(frozen=True)
class PlanDecision(Generic[Layer]):
    """What a kind of supervisor makes of an estimate. Without a solution, the plan in force stays."""

    layer: Layer
    reason: str = ""
    solution: MpcSolution | None = None
    status: CycleStatus = "searching"
    objective: float | None = None
    predicted_gain: float | None = None


class _PlanSchedule(Data):
    last_record: float = 0.0
    estimate_due: float = -math.inf
    plan_due: float = -math.inf
    setpoints: Vector | None = None  # where they should be
    held: list[str] = Field(default_factory=list)
    trajectory: InputTrajectory | None = None  # the plan in force
    planned_at: float = 0.0
    mhe: MheState | None = None
    is_a_first_guess: bool = True
    failures: int = 0  # of the estimator, in a row

    def drop_the_plan(self) -> None:
        self.trajectory, self.plan_due = None, -math.inf


class _PlanLayerState(Data):
    """The `plans` part of a checkpoint."""

    schedule: _PlanSchedule
    feed: FeedState
    layer: Json


class PlanSupervisor(Supervisor, Generic[Layer]):
    """A plan stays in force until a better one is made, it runs out, or the plant leaves it.

    The plant leaves it through a gap in the samples, a change of mode, or set points that are not as written.
    `layer` is the subclass's own state.
    """

    def __init__(self, context: MpcContext, layer: Layer, modes: Modes, move_limit: int | None) -> None:
        model, timing = context.augmented.model, context.timing
        scales = context.response.scales.outputs
        validator = MeasurementValidator(model, scales, timing.sample, is_moving=True)
        super().__init__(model, modes, validator, move_limit)
        self._context, self._timing, self._layer = context, timing, layer
        self._feed = MheFeed(model, validator, timing.sample, timing.patience)
        self._schedule, self._constants = _PlanSchedule(), context.augmented.start_inputs

    @property
    def next_due(self) -> float:
        return self._schedule.plan_due

    @property
    def faults(self) -> dict[str, str]:
        return self._feed.faults

    def expect(self, time: float, setpoints: Vector, moved: Iterable[str]) -> None:
        self._schedule.setpoints = setpoints

    def withdraw(self) -> None:
        self._schedule.trajectory = None

    def _layers(self) -> dict[str, Json]:
        layer = self._layer.model_dump()
        state = _PlanLayerState(schedule=self._schedule, feed=self._feed.state, layer=layer)
        return {"plans": state.model_dump()}

    def _restore_layers(self, state: SupervisorState, changed: Revision) -> None:
        stored = _PlanLayerState.model_validate(state.plans)
        self._schedule = schedule = stored.schedule
        self._layer, self._feed.state = self._layer.model_validate(stored.layer), stored.feed
        if any(changed):
            schedule.estimate_due = -math.inf
            schedule.drop_the_plan()
        if changed.optimum and schedule.mhe:
            schedule.mhe.prediction_errors = np.zeros(len(self.model.limits))

    def _step(self, scan: Scan) -> Cycle | None:
        self._follow_clock(scan)
        present = self._track_setpoints(scan.time, scan.readings)
        self.validator.add(scan.time, scan.readings)
        fresh = self._feed.new_results(scan.time, scan.readings)
        if not isinstance(present, str):
            self._gather(scan, present, fresh)
        if self.approval is None:
            cycle = self._cycle(scan, present)
        else:
            self.writes.finalise()
            cycle = self._carry_out_approval(scan)
        if cycle is None:
            return None
        self._schedule.last_record = scan.time
        return self._expect_writes(cycle)

    @abstractmethod
    def _plan(self, estimate: StateEstimate, mpc_input: MpcInput, deadline: Deadline) -> PlanDecision[Layer]:
        """It changes nothing, since it may turn out late. Raises SolveError."""

    def _watch(self, estimate: StateEstimate, mpc_input: MpcInput) -> PlanDecision[Layer]:
        """In place of `_plan` and on its terms, after an estimate with which no plan is made."""
        return PlanDecision(self._layer)

    def _has_to_plan(self, time: float) -> bool:
        """Whether to make a plan that is due."""
        return True

    def _abandon_the_plan(self) -> None:
        """The plant has left the plan."""
        self._schedule.drop_the_plan()

    @property
    def _origin(self) -> float:
        """When the model's clock reads zero, on the plant's."""
        return 0.0

    def _cycle(self, scan: Scan, present: Vector | str) -> Cycle | None:
        time = scan.time
        if isinstance(present, str):
            return self._wait(time, present)
        if self._awaits_readback(time):
            return None
        schedule, due = self._schedule, time + 1e-6 * self._timing.sample
        plans = due >= schedule.plan_due and self._has_to_plan(time)
        if plans or due >= schedule.estimate_due:
            return self._solve(self._new_cycle(time, present), present, plans, scan.deadline())
        self.activity = "the plan is being followed" if schedule.trajectory else "the plant is being watched"
        if self._piece_due(time, present) is None:
            return None
        return self._next_piece(self._new_cycle(time, present), present)

    def _new_cycle(self, time: float, present: Vector) -> Cycle:
        """One that holds. From here on, the outcome of the last move is final."""
        self.writes.finalise()
        setpoints, status = named(self.space.names, present), self.mode_status
        return Cycle(time, "hold", "searching", "", status.mode, setpoints=setpoints, held=status.held)

    def _solve(self, cycle: Cycle, present: Vector, plans: bool, deadline: Deadline) -> Cycle:
        schedule, time, timing = self._schedule, cycle.time, self._timing
        schedule.estimate_due = time + timing.estimate
        if plans:
            schedule.plan_due = time + timing.plan
            self._age_saturation(present)
        timed_out = self._feed.timed_out(time)
        work = partial(self._estimate_and_decide, time, present, plans and not timed_out, deadline)
        try:
            mhe, estimate, decided = self._run_solver(deadline, work)
        except SolveError as error:
            schedule.failures += not isinstance(error, DeadlineError)
            return self._fall_back(failed(cycle, error), present)
        schedule.mhe, schedule.is_a_first_guess, schedule.failures = mhe, False, 0
        solution = None if isinstance(decided, SolveError) else decided.solution
        cycle = self._context.with_estimate(cycle, estimate, solution)
        if isinstance(decided, SolveError):
            return self._fall_back(failed(cycle, decided), present)
        if timed_out and plans:
            reason = f"No plan is made, since {listed(f'{name} {why}' for name, why in timed_out.items())}."
            return self._fall_back(replace(cycle, status="bad-data", reason=reason), present)
        return self._carry_out(cycle, decided, present)

    def _run_solver(self, deadline: Deadline, work: Callable[[], Result]) -> Result:
        def quietly() -> Result:  # NumPy's error state is that of the worker's thread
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
    ) -> tuple[MheState, StateEstimate, PlanDecision[Layer] | SolveError]:
        """A failed plan leaves the estimate standing. A late one does not, since a replay could not."""
        context, mhe = self._context, self._schedule.mhe
        assert mhe is not None
        if self._schedule.is_a_first_guess:
            inputs = self._inputs(self._constants, present)
            first = context.estimator.start(0.0, context.first_unknowns(inputs), inputs)
            mhe = mhe.model_copy(update={"arrival": first.arrival, "nodes": first.nodes})
        mhe, estimate = context.estimator.update(mhe, self._constants, deadline)
        inputs = self._inputs(estimate.inputs, present)
        mpc_input = self._mpc_input(time, estimate.unknowns, inputs, estimate.limit_std)
        try:
            decided = self._plan(estimate, mpc_input, deadline) if plans else self._watch(estimate, mpc_input)
        except DeadlineError:
            raise
        except SolveError as error:
            return mhe, estimate, error
        return mhe, estimate, decided

    def _inputs(self, others: Vector, present: Vector) -> Vector:
        augmented, inputs = self._context.augmented, others.copy()
        inputs[augmented.setpoints], inputs[augmented.disturbances] = present, self._feed.disturbances
        return inputs

    def _mpc_input(self, time: float, unknowns: Vector, inputs: Vector, limit_std: Vector) -> MpcInput:
        context, state = self._context, self.writes.state
        present = inputs[context.augmented.setpoints]
        allowed = state.saturation.unexpired.allowed(self.space, present, self.mode_status.held)
        return MpcInput(
            time=time - self._origin,
            unknowns=unknowns,
            inputs=inputs,
            setpoints=present,
            disturbances=context.expected(time, self._feed.disturbances, self._origin),
            backoff=np.append(context.backoff * limit_std, np.zeros(len(context.criteria.totals))),
            room=context.within_rates(allowed, time - state.written_at),
            most_moves=context.most_moves,
        )

    def _age_saturation(self, present: Vector) -> None:
        self.writes.state.saturation = self.writes.state.saturation.aged(self.space, present)

    def _carry_out(self, cycle: Cycle, decided: PlanDecision[Layer], present: Vector) -> Cycle:
        schedule, solution = self._schedule, decided.solution
        self._layer = decided.layer
        cycle = replace(
            cycle, status=decided.status, objective=decided.objective, predicted_gain=decided.predicted_gain
        )
        if solution is not None:
            schedule.trajectory, schedule.planned_at = solution.trajectory, cycle.time
            plan = self._context.pieces(solution, cycle.time)
            return self._submit(replace(cycle, reason=decided.reason + solution.remark, plan=plan), present)
        if self._piece_due(cycle.time, present) is None:
            return replace(cycle, action="estimate", reason=decided.reason or "The states were estimated.")
        return self._next_piece(cycle, present)

    def _next_piece(self, cycle: Cycle, present: Vector) -> Cycle:
        reason = f"The next piece of {self._plan_in_words(cycle.time)}."
        return self._submit(replace(cycle, reason=reason), present)

    def _fall_back(self, cycle: Cycle, present: Vector) -> Cycle:
        if self._planned(cycle.time) is None:
            return replace(cycle, reason=f"{cycle.reason} No plan is in force, so the set points are held.")
        reason = f"{cycle.reason} The plant follows the rest of {self._plan_in_words(cycle.time)}."
        return self._submit(replace(cycle, reason=reason), present)

    def _plan_in_words(self, time: float) -> str:
        return f"the plan of {format_duration(time - self._schedule.planned_at)} ago"

    def _model_time(self, time: float) -> float:
        """A piece is sent at the sample that is nearest to its start."""
        return time - self._origin + self._timing.sample / 2 * (1 - 1e-6)

    def _planned(self, time: float) -> Vector | None:
        """The set points that the plan in force has for that time, unless it has run out."""
        trajectory = self._schedule.trajectory
        if trajectory is None or (piece := trajectory.piece(self._model_time(time))) is None:
            return None
        return np.asarray(trajectory.setpoints[piece])

    def _piece_due(self, time: float, present: Vector) -> Vector | None:
        """The planned set points, if the plant has others."""
        if (planned := self._planned(time)) is None:
            return None
        wanted = np.where([name in self.mode_status.held for name in self.space.names], present, planned)
        wanted = self.space.quantised(self._approach(wanted, present), present)
        return wanted if self.space.differ(wanted, present) else None

    def _approach(self, wanted: Vector, present: Vector) -> Vector:
        """A piece that came back rounded must not put the next one a hair beyond max_move."""
        space, rounding = self.space, self.space.rounding(present)
        within = np.clip(wanted, present - space.max_move, present + space.max_move)
        return np.where(np.abs(within - wanted) <= 2 * rounding, within, wanted)

    def _submit(self, cycle: Cycle, present: Vector, is_probe: bool = False) -> Cycle:
        """With the piece that is due, if the guard lets it pass."""
        schedule, wanted = self._schedule, self._piece_due(cycle.time, present)
        if self.mode_status.mode != "closed-loop":
            schedule.trajectory = None
        if wanted is None:
            return replace(cycle, action="hold")
        move = ProposedMove(present, wanted, "probe" if is_probe else "plan")
        cycle = self.writes.submit(cycle, move, self.mode_status, self._limits_of_a_write(cycle.time))
        if not cycle.writes:
            schedule.trajectory = None
        return cycle

    def _limits_of_a_write(self, time: float) -> SetpointSpace:
        return self._context.within_rates(self.space, time - self.writes.state.written_at, is_due=True)

    def _wait(self, time: float, cause: str) -> Cycle | None:
        self.activity, waited = cause, time - self._schedule.last_record
        if waited < self._timing.patience:
            return None
        return self._long_wait(time, "bad-data", f"No plan in {format_duration(waited)}: {cause}.")

    def _awaits_readback(self, time: float) -> bool:
        return self.writes.state.previous is not None and 0 <= time - self._sent_at < self._timing.readback

    @property
    def _sent_at(self) -> float:
        times = [write.time for write in self.writes.last_writes.values()]
        return max(times, default=self.writes.state.written_at)

    def _follow_clock(self, scan: Scan) -> None:
        schedule = self._schedule
        if scan.last is None:
            schedule.last_record = scan.time
        if not scan.follows_a_gap(self._timing.longest_gap):
            return
        schedule.estimate_due, schedule.last_record = -math.inf, scan.time
        schedule.drop_the_plan()
        if scan.elapsed <= 0:
            self.writes.state.written_at = scan.time
            self._restart_the_estimator()
            self._feed.shift_clock(scan.elapsed)
        if scan.follows_a_gap(self._timing.span):  # a slow solve must not put off a transition for good
            self._abandon_the_plan()

    def _restart_the_estimator(self) -> None:
        """From its last estimate, at the next sample that it gathers."""
        self._schedule.failures = _FAILURES_TO_START_AGAIN

    def _track_setpoints(self, time: float, readings: Readings) -> Vector | str:
        """The plant's, or why nothing can be done."""
        schedule, status, space = self._schedule, self.mode_status, self.space
        values = read_setpoints(space, readings) if status.mode != "off" else status.why or self.modes.idle
        if not status.is_fresh:
            values = "the plant's heartbeat is overdue"
        if isinstance(values, str):
            self._abandon_the_plan()
            return values
        values = space.snap_to_bounds(values)
        if self._awaits_readback(time):
            return values
        expected, held = schedule.setpoints, list(status.held)
        is_moved = expected is not None and changed_setpoints(space, values, expected, held)
        if is_moved or held != schedule.held or (schedule.trajectory and status.mode != "closed-loop"):
            self._abandon_the_plan()
        schedule.setpoints, schedule.held = values, held
        return values

    def _gather(self, scan: Scan, present: Vector, fresh: list[TimedMeasurement]) -> None:
        """Add a sample to the MHE's window. It starts again if it keeps failing, or is far behind."""
        schedule, estimator, timing, time = self._schedule, self._context.estimator, self._timing, scan.time
        mhe, inputs = schedule.mhe, self._inputs(self._constants, present)
        keeps_failing = schedule.failures >= _FAILURES_TO_START_AGAIN
        if mhe is None:
            mhe = estimator.start(time, self.model.start_unknowns(), inputs)
        elif keeps_failing or time - mhe.window.knots[-1] > timing.longest_record:
            mhe = estimator.start(time, *estimator.last(mhe, inputs))
            schedule.failures = 0
        samples, disturbances = mhe.window.samples, self._feed.state.disturbances
        # The plant had the old set points for as long as the solve took.
        if (previous := self.writes.state.previous) is not None:
            since = samples[-1][0] if samples else mhe.window.knots[-1]
            if since + 0.1 * timing.sample < (sent := self._sent_at) < time - 0.1 * timing.sample:
                samples.append([sent, *previous.values(), *disturbances])
        samples.append([time, *present.tolist(), *disturbances])
        mhe.window.readings += fresh
        schedule.mhe = mhe
