"""Turn a stream of readings into decisions, each at its time."""

import math
import struct
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from connectors import Reading
from rto.errors import listed
from rto.estimation.signals import Doubt
from rto.estimation.steady_state import DetectorState, SteadyStateDetector
from rto.journal.records import Cycle, CycleStatus
from rto.model.durations import format_duration
from rto.model.vectors import Data, Vector
from rto.solve.deadline import Deadline
from rto.supervisor.decider import Decider, SteadyState, Tasks
from rto.supervisor.limits import unknown_statuses
from rto.supervisor.memory import Memory
from rto.supervisor.modes import Modes, Pulse, Standing
from rto.supervisor.timing import Timing

# In manual, a set point often tracks its noisy measurement. This share of its scale is no change.
_HELD_WITHIN = 0.01


class _Progress(Data):
    last_sample: float | None = None
    last_record: float = 0.0
    has_had_a_gap: bool = False  # since that record
    optimize_due: float = -math.inf
    estimate_due: float = -math.inf
    setpoints: Vector | None = None  # where they should be
    has_just_written: bool = False
    obstacle: Doubt | None = None  # the latest thing that kept a decision from being made
    time_lost: float = 0.0  # to faults, gaps and modes since the last decision in closed loop
    checksum: int = 0
    pulse: Pulse = Field(default_factory=Pulse)


class _Checkpoint(Data):
    progress: _Progress
    detector: DetectorState
    memory: Memory


class Supervisor:
    """Validates readings, waits for steady state, and calls the decider when a task is due.

    It does no input or output. The same samples and the same outcomes of writes always give the same cycles.
    """

    def __init__(self, decider: Decider, timing: Timing, modes: Modes) -> None:
        self.decider = decider
        self.activity = "starting"
        self.standing = Standing("off", "nothing has been read yet")
        self.modes = modes
        self.detector = SteadyStateDetector(
            decider.steady, sample=timing.sample, settle=timing.settle, samples=timing.samples
        )
        self._timing = timing
        self._space = decider.steady.space
        self._progress = _Progress()

    @property
    def checkpoint(self) -> dict[str, Any]:
        """The whole state, as JSON data."""
        return _Checkpoint(
            progress=self._progress, detector=self.detector.state, memory=self.decider.memory
        ).model_dump()

    @property
    def is_restrained(self) -> bool:
        """Whether the plant or its operator keeps some set point from going where it should."""
        return bool(self.standing.why or self.standing.held or self.decider.memory.uptake.in_force)

    def restore(self, checkpoint: Mapping[str, Any], *, revised: bool, rescheduled: bool) -> None:
        """The flags say that the prices or limits, and the schedule or the tags, have changed since."""
        stored = _Checkpoint.model_validate(checkpoint)
        self._progress = progress = stored.progress
        self.detector.restore(stored.detector)
        self.decider.restore(stored.memory, revised)
        if revised or rescheduled:
            progress.optimize_due = progress.estimate_due = -math.inf
        if rescheduled:
            progress.setpoints = None

    def observe(
        self, time: float, readings: Mapping[str, Reading], deadline: Callable[[], Deadline]
    ) -> Cycle | None:
        """Take one sample. Returns a cycle when there is a decision, or a long wait, to record."""
        progress = self._progress
        progress.checksum = _checksum(time, readings, progress.checksum)
        self.standing, progress.pulse = self.modes.judge(time, readings, progress.pulse)
        self._follow_clock(time)
        setpoints = self._track_setpoints(time, readings)
        self.detector.add(time, readings)
        tasks = self._tasks_due(time)
        if not any(tasks):
            self.activity = "the next cycle is not due"
            return None
        plant = setpoints if isinstance(setpoints, Doubt) else self._steady_state(time, setpoints)
        if not isinstance(plant, Doubt):
            cycle = self._do(tasks, plant, deadline())
        elif time >= progress.last_record + self._timing.timeout:
            cycle = self._time_out(time, readings, progress.obstacle or plant, deadline())
        else:
            self.activity = plant.reason
            return None
        cycle = replace(cycle, checksum=progress.checksum)
        progress.checksum, progress.last_record, progress.obstacle = 0, time, None
        progress.has_had_a_gap = False
        return cycle

    def to_write(self, cycle: Cycle) -> dict[str, float]:
        """The set points that a cycle changes. The others are left untouched."""
        if not cycle.writes:
            return {}
        proposed, present = (np.array(list(values.values())) for values in (cycle.proposal, cycle.setpoints))
        return {name: cycle.proposal[name] for name in self._space.differ(proposed, present)}

    def second_thoughts(self, cycle: Cycle, time: float, readings: Mapping[str, Reading]) -> str | None:
        """Why a move must not be sent after all, by readings taken after its solve. Changes no state."""
        space = self._space
        standing, _ = self.modes.judge(time, readings, self._progress.pulse)
        if standing.mode != "closed-loop" or not standing.is_fresh:
            return standing.why or "the plant's heartbeat is overdue"
        if switched := set(standing.held) ^ set(cycle.held):
            return f"the loop of {listed(sorted(switched))} has changed its mode"
        if unusable := [name for name in space.names if not readings[name].usable]:
            return f"the set point {listed(unusable)} cannot be read"
        now = np.array([readings[name].value for name in space.names])
        if changed := self._changed(now, np.array(list(cycle.setpoints.values()))):
            return f"someone else has changed {listed(changed)}"
        return self.detector.departure(cycle.measurements, readings)

    def _follow_clock(self, time: float) -> None:
        """Nothing is known of the plant across a gap or a step of the clock, so it must settle again."""
        progress, timing = self._progress, self._timing
        last, progress.last_sample = progress.last_sample, time
        if last is None:
            progress.last_record = time
            return
        if is_gap := not 0 < time - last <= timing.longest_gap:
            self._start_again(time, Doubt("the samples have gaps"))
            if time > last:
                self._excuse_gap(time, time - last)
        elif progress.has_just_written:  # the write came after the solve, which may have been long
            sent = (min(write.time, time) for write in self.decider.last_writes.values())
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

    def _track_setpoints(self, time: float, readings: Mapping[str, Reading]) -> Vector | Doubt:
        """Start the settling time again whenever the set points change, whoever changed them."""
        space, progress, standing = self._space, self._progress, self.standing
        if standing.mode == "off":
            return self._start_again(
                time, Doubt(standing.why or "the mode is off", is_fault=bool(standing.why))
            )
        if unusable := [name for name in space.names if not readings[name].usable]:
            return self._start_again(
                time, Doubt(f"the set point {listed(unusable)} cannot be read", is_fault=True)
            )
        values = np.array([readings[name].value for name in space.names])
        if progress.setpoints is None:
            self.detector.restart(time)
        elif changed := self._changed(values, progress.setpoints):
            self._start_again(time, Doubt(f"the set point {listed(changed)} keeps changing"))
        elif standing.held:
            return np.where([name in standing.held for name in space.names], progress.setpoints, values)
        else:
            return values
        progress.setpoints = values
        return values

    def _changed(self, values: Vector, expected: Vector) -> list[str]:
        if values.tolist() == expected.tolist():  # as at nearly every sample, and far quicker to see
            return []
        space, held = self._space, self.standing.held
        changed = space.differ(values, expected)
        if changed and held:
            small = np.abs(values - expected) <= _HELD_WITHIN * space.scale
            return [name for name in changed if name not in held or not small[space.names.index(name)]]
        return changed

    def _start_again(self, time: float, cause: Doubt) -> Doubt:
        self.detector.restart(time)
        self._progress.obstacle = cause
        return cause

    def _tasks_due(self, time: float) -> Tasks:
        time += 1e-6 * self._timing.sample  # due times are sums, and samples products
        optimize = time >= self._progress.optimize_due
        on_schedule = optimize if self._timing.estimate is None else time >= self._progress.estimate_due
        return Tasks(estimate=on_schedule and self.decider.can_estimate, optimize=optimize)

    def _steady_state(self, time: float, setpoints: Vector) -> SteadyState | Doubt:
        progress = self._progress
        levels = (
            self.detector.judge(time) if self.standing.is_fresh else Doubt("the plant's heartbeat is overdue")
        )
        if not isinstance(levels, Doubt):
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
        cycle = self.decider.decide(tasks, plant, deadline)
        if tasks.optimize and cycle.mode == "closed-loop" and cycle.objective is not None:
            progress.time_lost = 0.0
        if cycle.writes:
            progress.setpoints, progress.has_just_written = np.array(list(cycle.proposal.values())), True
            self.detector.restart(time, moved=self.to_write(cycle))
        return cycle

    def _time_out(
        self, time: float, readings: Mapping[str, Reading], cause: Doubt, deadline: Deadline
    ) -> Cycle:
        status: CycleStatus = "bad-data" if cause.is_fault else "unsteady"
        reason = f"No steady state in {format_duration(time - self._progress.last_record)}: {cause.reason}."
        if self.modes.requested == "off":
            status, reason = "off", "The mode is off, so the plant is only recorded."
        limits = unknown_statuses(self.decider.steady.model)
        cycle = Cycle(time, "wait", status, reason, self.standing.mode, constraints=limits)
        return cycle if cause.is_fault else self.decider.with_latest_limits(cycle, readings, deadline)


def _checksum(time: float, readings: Mapping[str, Reading], so_far: int) -> int:
    # The journal keeps neither a NaN's payload nor the sign of a zero.
    values = [time, *(math.inf if math.isnan(r.value) else r.value + 0.0 for r in readings.values())]
    qualities = "".join([reading.quality for reading in readings.values()])
    return zlib.crc32(struct.pack(f"<{len(values)}d", *values) + qualities.encode(), so_far)
