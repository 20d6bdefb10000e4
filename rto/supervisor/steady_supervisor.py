"""Wait for each steady state, and decide from it."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from rto.config.durations import format_duration
from rto.errors import listed
from rto.estimation.steady_state import DetectorState, NotSteady, SteadyStateDetector
from rto.estimation.validation import MeasurementValidator, Readings
from rto.records.checkpoint import Json
from rto.records.cycle import Cycle
from rto.records.measurement import Levels, PastState
from rto.supervisor.decider import Decider, SteadyMemory, SteadyState, Tasks
from rto.supervisor.modes import Modes
from rto.supervisor.supervisor import Revision, Scan, Supervisor, SupervisorState
from rto.supervisor.timing import Timing
from rto.supervisor.write_path import WriteState, changed_setpoints, read_setpoints
from rto.vectors import Data, Vector


class _SteadySchedule(Data):
    last_record: float = 0.0
    has_had_a_gap: bool = False  # since that record
    optimize_due: float = -math.inf
    estimate_due: float = -math.inf
    setpoints: Vector | None = None  # where they should be
    has_just_written: bool = False
    obstacle: NotSteady | None = None  # the latest thing that kept a decision from being made
    time_lost: float = 0.0  # to faults, gaps and modes since the last decision in closed loop


class SteadyLayerState(Data):
    """The `steady` part of a checkpoint."""

    schedule: _SteadySchedule
    detector: DetectorState
    memory: SteadyMemory


class SteadySupervisor(Supervisor):
    """Waits for steady state, and calls the decider when a task is due."""

    def __init__(
        self,
        decider: Decider,
        timing: Timing,
        modes: Modes,
        validator: MeasurementValidator,
        move_limit: int | None,
    ) -> None:
        super().__init__(decider.steady.model, modes, validator, move_limit)
        self.decider, self._timing, self._schedule = decider, timing, _SteadySchedule()
        self.detector = SteadyStateDetector(
            decider.steady, validator, sample=timing.sample, settle=timing.settle, samples=timing.samples
        )

    @property
    def next_due(self) -> float:
        return max(self._schedule.optimize_due, self.detector.full_at)

    def learn_from(self, past: Sequence[PastState]) -> int:
        return self.decider.learn_from(past)

    def expect(self, time: float, setpoints: Vector, moved: Iterable[str]) -> None:
        self._schedule.setpoints, self._schedule.has_just_written = setpoints, True
        self.detector.restart(time, moved)

    def choose_target(
        self, scan: Scan, below: Supervisor, is_deferring: bool, predicted: Levels | None
    ) -> Cycle | None:
        """One sample, as the layer above a supervisor that has screened it and that makes the writes.

        While it defers it decides nothing. `predicted` takes the place of a steady state that is overdue.
        """
        self.mode_status = below.mode_status
        self.writes.state = WriteState(saturation=below.writes.state.saturation.unexpired)
        setpoints = self._follow_plant(scan)
        self.detector.add(scan.time)
        if is_deferring and not isinstance(setpoints, NotSteady):
            self._schedule.last_record = scan.time
            return None
        return self._after_cycle(self._cycle(scan, setpoints, predicted))

    def _layers(self) -> dict[str, Json]:
        detector, memory = self.detector.state, self.decider.memory
        state = SteadyLayerState(schedule=self._schedule, detector=detector, memory=memory)
        return {"steady": state.model_dump()}

    def _restore_layers(self, state: SupervisorState, changed: Revision) -> None:
        stored = SteadyLayerState.model_validate(state.steady)
        self._schedule = schedule = stored.schedule
        self.detector.restore(stored.detector)
        self.decider.restore(stored.memory, changed.optimum)
        if any(changed):
            schedule.optimize_due = schedule.estimate_due = -math.inf
        if changed.sampling:
            schedule.setpoints = None

    def _steady_state_of(self, cycle: Cycle) -> Levels:
        return cycle.measurements

    def _step(self, scan: Scan) -> Cycle | None:
        setpoints = self._follow_plant(scan)
        self.validator.add(scan.time, scan.readings)
        self.detector.add(scan.time)
        if self.approval is None:
            return self._after_cycle(self._cycle(scan, setpoints, None))
        self.decider.close_move(self.writes.finalise())
        if (cycle := self._carry_out_approval(scan)).writes:
            self.decider.open_move(None)
        return self._after_cycle(cycle)

    def _after_cycle(self, cycle: Cycle | None) -> Cycle | None:
        if cycle is None:
            return None
        schedule, self.is_hung = self._schedule, self.decider.is_hung
        schedule.last_record, schedule.obstacle, schedule.has_had_a_gap = cycle.time, None, False
        return self._expect_writes(cycle)

    def _cycle(self, scan: Scan, setpoints: Vector | NotSteady, predicted: Levels | None) -> Cycle | None:
        schedule, time = self._schedule, scan.time
        tasks = self._tasks_due(time)
        if not any(tasks):
            is_settling = time < self.detector.full_at
            self.activity = "the plant is settling" if is_settling else "the plant is being watched"
            return None
        levels = setpoints if isinstance(setpoints, NotSteady) else self._steady_levels(time, predicted)
        if not isinstance(levels, NotSteady):
            assert not isinstance(setpoints, NotSteady)
            return self._decide(scan, tasks, self.space.snap_to_bounds(setpoints), levels)
        if time >= schedule.last_record + self._timing.timeout:
            return self._time_out(scan, schedule.obstacle or levels)
        self.activity = levels.reason
        return None

    def _follow_plant(self, scan: Scan) -> Vector | NotSteady:
        """The plant's set points. Nothing is known of it across a gap, so it must then settle again."""
        schedule, timing, time, elapsed = self._schedule, self._timing, scan.time, scan.elapsed
        if scan.last is None:
            schedule.last_record = time
        elif is_gap := scan.follows_a_gap(timing.longest_gap):
            self._start_again(time, NotSteady("the samples have gaps"))
            if elapsed > 0:
                self._extend_timeout(time, elapsed)
        elif schedule.has_just_written:  # the write came after the solve, which may have been long
            sent = (min(write.time, time) for write in self.writes.last_writes.values())
            self.detector.restart(max(scan.last, time - timing.sample, *sent))
        schedule.has_just_written = False
        if elapsed < 0:
            schedule.optimize_due += elapsed
            schedule.estimate_due += elapsed
            schedule.last_record += elapsed
        elif elapsed and (is_gap or self.mode_status.mode != "closed-loop" or self.faults):
            schedule.time_lost += elapsed
        return self._track_setpoints(time, scan.readings)

    def _extend_timeout(self, time: float, gap: float) -> None:
        """Settling starts again, so the time-out does too. Only once, so that gap after gap times out."""
        schedule = self._schedule
        if schedule.has_had_a_gap:
            schedule.last_record += max(gap - self._timing.longest_gap, 0.0)
        else:
            schedule.last_record, schedule.has_had_a_gap = time, True

    def _track_setpoints(self, time: float, readings: Readings) -> Vector | NotSteady:
        """Start the settling time again whenever the set points change, whoever changed them."""
        space, schedule, status = self.space, self._schedule, self.mode_status
        if status.mode == "off":
            cause = NotSteady(status.why or self.modes.idle, is_fault=bool(status.why))
            return self._start_again(time, cause)
        values = read_setpoints(space, readings)
        if isinstance(values, str):
            return self._start_again(time, NotSteady(values, is_fault=True))
        if schedule.setpoints is None:
            self.detector.restart(time)
        elif changed := changed_setpoints(space, values, schedule.setpoints, status.held):
            self._start_again(time, NotSteady(f"the set point {listed(changed)} keeps changing"))
        elif status.held:
            return np.where([name in status.held for name in space.names], schedule.setpoints, values)
        else:
            return values
        schedule.setpoints = values
        return values

    def _start_again(self, time: float, cause: NotSteady) -> NotSteady:
        self.detector.restart(time)
        self._schedule.obstacle = cause
        return cause

    def _tasks_due(self, time: float) -> Tasks:
        time += 1e-6 * self._timing.sample  # due times are sums, and samples products
        optimize = time >= self._schedule.optimize_due
        on_schedule = optimize if self._timing.estimate is None else time >= self._schedule.estimate_due
        return Tasks(estimate=on_schedule and self.decider.can_estimate, optimize=optimize)

    def _steady_levels(self, time: float, predicted: Levels | None) -> Levels | NotSteady:
        is_fresh, is_full = self.mode_status.is_fresh, not self.detector.is_filling
        levels = self.detector.judge(time) if is_fresh else NotSteady("the plant's heartbeat is overdue")
        if isinstance(levels, NotSteady) and is_full:
            if predicted and is_fresh and not levels.is_fault:
                return predicted
            self._schedule.obstacle = levels
        return levels

    def _decide(self, scan: Scan, tasks: Tasks, setpoints: Vector, levels: Levels) -> Cycle:
        timing, schedule, time, writes = self._timing, self._schedule, scan.time, self.writes
        # Windows do not overlap, so each cycle has evidence of its own.
        if tasks.optimize:
            schedule.optimize_due = time + max(timing.optimize, timing.window)
        if tasks.estimate:
            schedule.estimate_due = time + max(timing.estimate or 0.0, timing.window)
        self.decider.close_move(writes.finalise())
        saturation = writes.state.saturation.aged(self.space, setpoints)
        is_interrupted = schedule.time_lost > timing.interruption
        plant = SteadyState(time, setpoints, levels, self.mode_status, saturation, is_interrupted)
        cycle, chosen = self.decider.decide(tasks, plant, scan.deadline())
        self.validator.add_reconciliation(cycle.reconciled)
        if tasks.optimize and cycle.objective is not None:
            writes.state.saturation = saturation
            if cycle.mode == "closed-loop":
                schedule.time_lost = 0.0
        if chosen and (cycle := writes.submit(cycle, chosen.move, self.mode_status)).writes:
            self.decider.open_move(chosen)
        return cycle

    def _time_out(self, scan: Scan, cause: NotSteady) -> Cycle:
        waited, deadline = scan.time - self._schedule.last_record, scan.deadline()
        reason = f"No steady state in {format_duration(waited)}: {cause.reason}."
        cycle = self._long_wait(scan.time, "bad-data" if cause.is_fault else "unsteady", reason)
        return cycle if cause.is_fault else self.decider.with_latest_limits(cycle, scan.readings, deadline)
