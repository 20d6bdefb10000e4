"""Turn a stream of readings into decisions, each at its time."""

import math
import struct
import zlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from connectors import Reading
from rto.errors import listed
from rto.estimation.signals import Doubt, Level
from rto.estimation.steady_state import SteadyStateDetector
from rto.journal.records import Cycle
from rto.model.vectors import Vector
from rto.solve.deadline import Deadline
from rto.supervisor.decider import Decider, Tasks
from rto.supervisor.timing import Timing

_REPORT_AFTER_CYCLES = 2  # a wait this long is worth a record


class Supervisor:
    """Validates readings, waits for steady state, and calls the decider when a task is due.

    It does no input or output, and the same samples always give the same cycles. Whether a write
    was taken, it learns as it learns everything: from the set points in the next samples.
    """

    def __init__(self, decider: Decider, timing: Timing) -> None:
        self.decider = decider
        self.activity = "starting"
        self._timing = timing
        self._space = decider.steady.space
        self._detector = SteadyStateDetector(
            decider.steady, sample=timing.sample, settle=timing.settle, samples=timing.samples
        )
        self._expected_setpoints: Vector | None = None
        self._checksum = 0
        self._optimize_due = self._estimate_due = -math.inf
        self._last_record: float | None = None

    def observe(self, time: float, readings: Mapping[str, Reading], seconds_allowed: float) -> Cycle | None:
        """Take one sample. Returns a cycle when there is a decision, or a long wait, to record."""
        self._checksum = _checksum(time, readings, self._checksum)
        self._last_record = time if self._last_record is None else self._last_record
        setpoints = self._track_setpoints(time, readings)
        self._detector.add(time, readings)
        tasks = self._tasks_due(time)
        if not any(tasks):
            self.activity = "the next cycle is not due"
            return None
        levels = setpoints if isinstance(setpoints, Doubt) else self._detector.judge(time)
        if not isinstance(levels, Doubt):
            assert not isinstance(setpoints, Doubt)
            cycle = self._do(tasks, time, setpoints, levels, Deadline(seconds_allowed))
        elif time >= self._last_record + _REPORT_AFTER_CYCLES * self._timing.cycle:
            cycle = self.decider.report_wait(time, readings, levels)
        else:
            self.activity = levels.reason
            return None
        cycle = replace(cycle, checksum=self._checksum)
        self._checksum, self._last_record = 0, time
        return cycle

    def to_write(self, cycle: Cycle) -> dict[str, float]:
        """The set points that a cycle changes. The others are left untouched."""
        if not cycle.writes:
            return {}
        proposed, present = (np.array(list(values.values())) for values in (cycle.proposal, cycle.setpoints))
        return {name: cycle.proposal[name] for name in self._space.differ(proposed, present)}

    def _track_setpoints(self, time: float, readings: Mapping[str, Reading]) -> Vector | Doubt:
        """Start the settling time again whenever the set points change, whoever changed them."""
        space = self._space
        if unusable := [name for name in space.names if not readings[name].usable]:
            self._detector.restart(time)
            return Doubt(f"the set point {listed(unusable)} cannot be read", is_fault=True)
        values = np.array([readings[name].value for name in space.names])
        if self._expected_setpoints is None or space.differ(values, self._expected_setpoints):
            self._detector.restart(time)
            self._expected_setpoints = values
        return values

    def _tasks_due(self, time: float) -> Tasks:
        time += 1e-6 * self._timing.sample  # due times are sums, and samples products
        optimize = time >= self._optimize_due
        on_schedule = optimize if self._timing.estimate is None else time >= self._estimate_due
        return Tasks(estimate=on_schedule and self.decider.can_estimate, optimize=optimize)

    def _do(
        self, tasks: Tasks, time: float, setpoints: Vector, levels: dict[str, Level], deadline: Deadline
    ) -> Cycle:
        timing = self._timing
        # Windows do not overlap, so each cycle has evidence of its own.
        if tasks.optimize:
            self._optimize_due = time + max(timing.optimize, timing.window)
        if tasks.estimate:
            self._estimate_due = time + max(timing.estimate or 0.0, timing.window)
        cycle = self.decider.decide(tasks, time, setpoints, levels, deadline)
        if cycle.writes:
            self._expected_setpoints = np.array(list(cycle.proposal.values()))
            self._detector.restart(time)
        return cycle


def _checksum(time: float, readings: Mapping[str, Reading], so_far: int) -> int:
    # The journal keeps neither a NaN's payload nor the sign of a zero.
    values = [time, *(math.inf if math.isnan(r.value) else r.value + 0.0 for r in readings.values())]
    qualities = "".join(reading.quality for reading in readings.values())
    return zlib.crc32(struct.pack(f"<{len(values)}d", *values) + qualities.encode(), so_far)
