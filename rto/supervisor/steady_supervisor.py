"""Wait for each steady state, and decide from it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from rto.config.durations import format_duration
from rto.errors import listed
from rto.estimation.signals import NotSteady
from rto.estimation.steady_state import DetectorState, SteadyStateDetector
from rto.records.cycle import Cycle, CycleStatus
from rto.records.measurement import Level, PastState
from rto.solve.deadline import Deadline
from rto.supervisor.decider import Decider, SteadyState, Tasks
from rto.supervisor.limits import unknown_statuses
from rto.supervisor.memory import SteadyMemory
from rto.supervisor.modes import HeartbeatState, Modes, only_recorded
from rto.supervisor.saturation import SaturationState
from rto.supervisor.supervisor import Readings, Supervisor, checksum
from rto.supervisor.timing import Timing
from rto.vectors import Data, Vector


class _Progress(Data):
    last_sample: float | None = None
    last_record: float = 0.0
    has_had_a_gap: bool = False  # since that record
    optimize_due: float = -math.inf
    estimate_due: float = -math.inf
    setpoints: Vector | None = None  # where they should be
    has_just_written: bool = False
    obstacle: NotSteady | None = None  # the latest thing that kept a decision from being made
    time_lost: float = 0.0  # to faults, gaps and modes since the last decision in closed loop
    checksum: int = 0
    pulse: HeartbeatState = Field(default_factory=HeartbeatState)


class _Checkpoint(Data):
    progress: _Progress
    detector: DetectorState
    memory: SteadyMemory


class SteadySupervisor(Supervisor):
    """Validates readings, waits for steady state, and calls the decider when a task is due."""

    def __init__(self, decider: Decider, timing: Timing, modes: Modes) -> None:
        super().__init__(decider.steady.model, modes, decider.move_limit)
        self.decider = decider
        self.detector = SteadyStateDetector(
            decider.steady, sample=timing.sample, settle=timing.settle, samples=timing.samples
        )
        self._timing = timing
        self._is_deferring = False
        self._stand_in: dict[str, Level] | None = None
        self._progress = _Progress()

    @property
    def checkpoint(self) -> dict[str, Any]:
        return _Checkpoint(
            progress=self._progress, detector=self.detector.state, memory=self.decider.memory
        ).model_dump()

    @property
    def moves_made(self) -> int:
        return self.decider.memory.moves_made

    @property
    def next_due(self) -> float:
        return max(self._progress.optimize_due, self.detector.full_at)

    @property
    def uptake(self) -> SaturationState:
        return self.decider.memory.uptake

    @property
    def faults(self) -> dict[str, str]:
        return self.detector.faults

    def learn_from(self, past: Sequence[PastState]) -> int:
        return self.decider.learn_from(past)

    def expect(self, time: float, setpoints: Vector, moved: Iterable[str]) -> None:
        self._progress.setpoints, self._progress.has_just_written = setpoints, True
        self.detector.restart(time, moved)

    def defer(self, is_deferring: bool, stand_in: dict[str, Level] | None, uptake: SaturationState) -> None:
        """For the next sample, from a supervisor that makes the writes.

        While it defers it decides nothing. `stand_in` takes the place of a steady state that is overdue.
        """
        self._is_deferring, self._stand_in, self.decider.memory.uptake = is_deferring, stand_in, uptake

    def restore(self, checkpoint: Mapping[str, Any], *, revised: bool, rescheduled: bool) -> None:
        stored = _Checkpoint.model_validate(checkpoint)
        self._progress = progress = stored.progress
        self.detector.restore(stored.detector)
        self.decider.restore(stored.memory, revised)
        if revised or rescheduled:
            progress.optimize_due = progress.estimate_due = -math.inf
        if rescheduled:
            progress.setpoints = None

    def observe(self, time: float, readings: Readings, deadline: Callable[[], Deadline]) -> Cycle | None:
        progress = self._progress
        progress.checksum = checksum(time, readings, progress.checksum)
        self.standing, progress.pulse = self.modes.judge(time, readings, progress.pulse)
        self._follow_clock(time)
        setpoints = self._track_setpoints(time, readings)
        self.detector.add(time, readings)
        cycle = self._cycle(time, readings, setpoints, deadline)
        if cycle is None:
            return None
        self.is_hung = self.decider.is_hung
        cycle = replace(cycle, checksum=progress.checksum)
        progress.checksum, progress.last_record, progress.obstacle = 0, time, None
        progress.has_had_a_gap = False
        return cycle

    def _cycle(
        self, time: float, readings: Readings, setpoints: Vector | NotSteady, deadline: Callable[[], Deadline]
    ) -> Cycle | None:
        progress = self._progress
        if self.approval is not None:
            self.decider.memory = self.decider.memory.knowing(self.last_writes)
            cycle = self._judge_approval(time, readings)
            if cycle.writes:
                self.decider.memory.open(cycle.setpoints)
            return self._expecting(cycle)
        if self._is_deferring and not isinstance(setpoints, NotSteady):
            progress.last_record = time
            return None
        tasks = self._tasks_due(time)
        if not any(tasks):
            is_settling = time < self.detector.full_at
            self.activity = "the plant is settling" if is_settling else "the plant is being watched"
            return None
        plant = setpoints if isinstance(setpoints, NotSteady) else self._steady_state(time, setpoints)
        if not isinstance(plant, NotSteady):
            return self._do(tasks, plant, deadline())
        if time >= progress.last_record + self._timing.timeout:
            return self._time_out(time, readings, progress.obstacle or plant, deadline())
        self.activity = plant.reason
        return None

    @property
    def _pulse(self) -> HeartbeatState:
        return self._progress.pulse

    def _departure(self, cycle: Cycle, readings: Readings) -> str | None:
        return self.detector.departure(cycle.measurements, readings)

    def _follow_clock(self, time: float) -> None:
        """Nothing is known of the plant across a gap or a step of the clock, so it must settle again."""
        progress, timing = self._progress, self._timing
        last, progress.last_sample = progress.last_sample, time
        if last is None:
            progress.last_record = time
            return
        if is_gap := not 0 < time - last <= timing.longest_gap:
            self._start_again(time, NotSteady("the samples have gaps"))
            if time > last:
                self._excuse_gap(time, time - last)
        elif progress.has_just_written:  # the write came after the solve, which may have been long
            sent = (min(write.time, time) for write in self.last_writes.values())
            self.detector.restart(max(last, time - timing.sample, *sent))
        progress.has_just_written = False
        if time < last:
            progress.optimize_due += time - last
            progress.estimate_due += time - last
            progress.last_record += time - last
            self.detector.shift_clock(time - last)
        elif is_gap or self.standing.mode != "closed-loop" or self.detector.faults:
            progress.time_lost += time - last

    def _excuse_gap(self, time: float, gap: float) -> None:
        """Settling starts again, so the time-out does too. Only once, so that gap after gap times out."""
        progress = self._progress
        if progress.has_had_a_gap:
            progress.last_record += max(gap - self._timing.longest_gap, 0.0)
        else:
            progress.last_record, progress.has_had_a_gap = time, True

    def _track_setpoints(self, time: float, readings: Readings) -> Vector | NotSteady:
        """Start the settling time again whenever the set points change, whoever changed them."""
        space, progress, standing = self.space, self._progress, self.standing
        if standing.mode == "off":
            return self._start_again(
                time, NotSteady(standing.why or self.modes.idle, is_fault=bool(standing.why))
            )
        values = self._setpoints_in(readings)
        if isinstance(values, str):
            return self._start_again(time, NotSteady(values, is_fault=True))
        if progress.setpoints is None:
            self.detector.restart(time)
        elif changed := self._changed(values, progress.setpoints):
            self._start_again(time, NotSteady(f"the set point {listed(changed)} keeps changing"))
        elif standing.held:
            return np.where([name in standing.held for name in space.names], progress.setpoints, values)
        else:
            return values
        progress.setpoints = values
        return values

    def _start_again(self, time: float, cause: NotSteady) -> NotSteady:
        self.detector.restart(time)
        self._progress.obstacle = cause
        return cause

    def _tasks_due(self, time: float) -> Tasks:
        time += 1e-6 * self._timing.sample  # due times are sums, and samples products
        optimize = time >= self._progress.optimize_due
        on_schedule = optimize if self._timing.estimate is None else time >= self._progress.estimate_due
        return Tasks(estimate=on_schedule and self.decider.can_estimate, optimize=optimize)

    def _steady_state(self, time: float, setpoints: Vector) -> SteadyState | NotSteady:
        progress = self._progress
        levels = (
            self.detector.judge(time)
            if self.standing.is_fresh
            else NotSteady("the plant's heartbeat is overdue")
        )
        is_overdue = isinstance(levels, NotSteady) and not levels.is_fault and not self.detector.is_filling
        if self._stand_in and is_overdue and self.standing.is_fresh:
            levels = self._stand_in
        if not isinstance(levels, NotSteady):
            return SteadyState(
                time, setpoints, levels, self.standing, progress.time_lost > self._timing.interruption
            )
        if not self.detector.is_filling:
            progress.obstacle = levels
        return levels

    def _do(self, tasks: Tasks, plant: SteadyState, deadline: Deadline) -> Cycle:
        timing, progress, time = self._timing, self._progress, plant.time
        # Windows do not overlap, so each cycle has evidence of its own.
        if tasks.optimize:
            progress.optimize_due = time + max(timing.optimize, timing.window)
        if tasks.estimate:
            progress.estimate_due = time + max(timing.estimate or 0.0, timing.window)
        cycle = self.decider.decide(tasks, plant, self.last_writes, deadline)
        if tasks.optimize and cycle.mode == "closed-loop" and cycle.objective is not None:
            progress.time_lost = 0.0
        return self._expecting(cycle)

    def _expecting(self, cycle: Cycle) -> Cycle:
        if cycle.writes and not self.is_a_shadow:
            self.expect(cycle.time, np.array(list(cycle.proposal.values())), self.to_write(cycle))
        return cycle

    def _time_out(self, time: float, readings: Readings, cause: NotSteady, deadline: Deadline) -> Cycle:
        status: CycleStatus = "bad-data" if cause.is_fault else "unsteady"
        reason = f"No steady state in {format_duration(time - self._progress.last_record)}: {cause.reason}."
        if self.modes.idle:
            status, reason = "off", only_recorded(self.modes.idle)
        limits = unknown_statuses(self.model)
        cycle = Cycle(time, "wait", status, reason, self.standing.mode, constraints=limits)
        return cycle if cause.is_fault else self.decider.with_latest_limits(cycle, readings, deadline)
