"""What every supervisor does with a stream of readings, whether it steers by steady states or by plans."""

import math
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from rto.errors import DeadlineError, SolveError, listed
from rto.estimation.validation import MeasurementValidator, Readings, TagState
from rto.model.model import Model
from rto.model.scaling import SetpointSpace
from rto.records.checkpoint import Json
from rto.records.cycle import Cycle, CycleStatus
from rto.records.measurement import Levels, PastState
from rto.records.move import Objection
from rto.solve.deadline import Deadline
from rto.supervisor.limits import unknown_statuses
from rto.supervisor.modes import HeartbeatState, Modes, ModeStatus
from rto.supervisor.write_path import ProposedMove, WritePath, WriteState
from rto.vectors import Data, Vector


class Approval(NamedTuple):
    """The operator's yes to the advice of that cycle. It `expires` in seconds on the plant's clock."""

    cycle: int
    advice: Cycle
    expires: float


class Scan(NamedTuple):
    """One sample of every tag, with its time and that of the sample before, in seconds on the plant's clock.

    `deadline` starts the time allowed for a solve.
    """

    time: float
    last: float | None
    readings: Readings
    deadline: Callable[[], Deadline]

    @property
    def elapsed(self) -> float:
        """Below zero if the clock has stepped back."""
        return 0.0 if self.last is None else self.time - self.last

    def follows_a_gap(self, longest: float) -> bool:
        return self.last is not None and not 0 < self.elapsed <= longest


class Revision(NamedTuple):
    """What has changed in the application since a checkpoint was taken."""

    optimum: bool  # the prices, the limits or the method's options
    sampling: bool  # the schedule or the tags


class _Sampling(Data):
    last_sample: float | None = None
    checksum: int = 0  # of the readings since the last cycle
    heartbeat: HeartbeatState = Field(default_factory=HeartbeatState)


class SupervisorState(Data):
    """The layout of every checkpoint. A run has a `steady` layer, a layer of `plans`, or both."""

    sampling: _Sampling
    tags: dict[str, TagState]
    writes: WriteState
    steady: Json | None = None
    plans: Json | None = None


class Supervisor(ABC):
    """It does no input or output. The same samples and the same outcomes of writes give the same cycles."""

    def __init__(
        self, model: Model, modes: Modes, validator: MeasurementValidator, move_limit: int | None
    ) -> None:
        self.model, self.modes, self.space = model, modes, SetpointSpace.of(model.setpoints)
        self.validator = validator
        self.writes = WritePath(self.space, validator, move_limit)
        self.approval: Approval | None = None  # the next sample's cycle carries it out, or refuses it
        self.activity = "starting"
        self.mode_status = ModeStatus("off", "nothing has been read yet")
        self.is_hung = False
        self.is_a_shadow = False  # of a recorded run
        self._sampling = _Sampling()
        self._approved_levels: Levels = {}

    def observe(self, time: float, readings: Readings, deadline: Callable[[], Deadline]) -> Cycle | None:
        """Take one sample. Returns a cycle when there is a decision, or a long wait, to record.

        `time` is in seconds on the plant's clock, and `readings` has every tag of the application.
        No sample without a cycle asks for a deadline, so a resumed run need solve nothing twice.
        """
        sampling = self._sampling
        scan, sampling.last_sample = Scan(time, sampling.last_sample, readings, deadline), time
        sampling.checksum = _checksum(time, readings, sampling.checksum)
        self.mode_status, sampling.heartbeat = self.modes.judge(time, readings, sampling.heartbeat)
        if scan.elapsed < 0:
            self.validator.shift_clock(scan.elapsed)
        if (cycle := self._step(scan)) is not None:
            cycle, sampling.checksum = replace(cycle, checksum=sampling.checksum), 0
        return cycle

    def pre_write_check(self, cycle: Cycle, time: float, readings: Readings) -> Objection | None:
        """Why a move must not be sent after all, by readings taken after its solve. Changes no state."""
        is_approved = cycle.approves is not None
        status = self.permission(time, readings, is_approved)
        levels = self._approved_levels if is_approved else self._steady_state_of(cycle)
        status = status._replace(why=status.why or self.modes.idle)
        return self.writes.pre_write_check(cycle, status, readings, levels, time - cycle.time)

    def permission(self, time: float, readings: Readings, is_approved: bool) -> ModeStatus:
        """The mode that a write would meet at `time`, in seconds on the plant's clock. Changes no state."""
        return self.modes.judge(time, readings, self._sampling.heartbeat, is_approved)[0]

    def to_write(self, cycle: Cycle) -> dict[str, float]:
        """The set points that a cycle changes. The others are left untouched."""
        return self.changes_in(cycle) if cycle.writes else {}

    def changes_in(self, cycle: Cycle) -> dict[str, float]:
        """The set points that a cycle proposes to change, each in its own unit."""
        move = _move_in(cycle)
        return {name: cycle.proposal[name] for name in self.space.differ(move.target, move.present)}

    @property
    def checkpoint(self) -> Json:
        """The whole state, as JSON data."""
        parts: Json = {"sampling": self._sampling, "tags": self.validator.state, "writes": self.writes.state}
        parts |= self._layers()
        return SupervisorState.model_construct(**parts).model_dump()

    def restore(self, checkpoint: Json, changed: Revision) -> None:
        """Raises pydantic's ValidationError for a key that is unknown or missing."""
        state = SupervisorState.model_validate(checkpoint)
        self._sampling, self.writes.state = state.sampling, state.writes
        self.validator.restore(state.tags)
        self._restore_layers(state, changed)

    @property
    @abstractmethod
    def next_due(self) -> float:
        """The earliest time of the next decision, in seconds on the plant's clock."""

    @property
    def faults(self) -> dict[str, str]:
        """The tags that have given nothing usable for a few samples, and why."""
        return self.validator.faults

    @property
    def is_restrained(self) -> bool:
        """Whether the plant or its operator keeps some set point from going where it should."""
        return bool(self.mode_status.why or self.mode_status.held or self.writes.state.saturation.in_force)

    def learn_from(self, past: Sequence[PastState]) -> int:
        """Before the first sample. Returns how many of those steady states it could use."""
        return 0

    @abstractmethod
    def expect(self, time: float, setpoints: Vector, moved: Iterable[str]) -> None:
        """Those set points have been written. One that `is_a_shadow` needs this call, as it writes none."""

    def withdraw(self) -> None:  # noqa: B027 - optional
        """A shadow's last move was not the recorded one, so it was never made."""

    @abstractmethod
    def _step(self, scan: Scan) -> Cycle | None:
        """Give the readings to the validator, and do what is due."""

    @abstractmethod
    def _layers(self) -> dict[str, Json]:
        """The `steady` and `plans` parts of a checkpoint."""

    @abstractmethod
    def _restore_layers(self, state: SupervisorState, changed: Revision) -> None:
        """Take up those parts, less what the changes have made stale."""

    def _steady_state_of(self, cycle: Cycle) -> Levels:
        """The steady state that the plant must still be in for that cycle's move. Empty for a plan's."""
        return {}

    def _carry_out_approval(self, scan: Scan) -> Cycle:
        """The advised move as it was shown, if the plant is still as it was then and the guard agrees."""
        assert self.approval is not None
        (number, advice, expires), self.approval = self.approval, None
        self._approved_levels = advice.measurements
        status = self.permission(scan.time, scan.readings, is_approved=True)
        cycle = Cycle(
            scan.time,
            "refuse",
            "searching",
            f"Approved by the operator. {advice.reason}",
            self.mode_status.mode,
            setpoints=advice.setpoints,
            held=status.held,
            proposal=advice.proposal,
            predicted_gain=advice.predicted_gain,
            gain_std=advice.gain_std,
            approves=number,
        )
        objection = self.pre_write_check(cycle, scan.time, scan.readings)
        if objection is None and not advice.time <= scan.time <= expires:
            objection = Objection("expired", "the approval has expired")
        if objection is None and self.faults:
            objection = Objection("bad-reading", listed(f"{name} {why}" for name, why in self.faults.items()))
        if objection is not None:
            return replace(cycle, objection=objection)
        return self.writes.submit(cycle, _move_in(advice), status)

    def _long_wait(self, time: float, status: CycleStatus, reason: str) -> Cycle:
        if idle := self.modes.idle:
            status, reason = "off", f"{idle.capitalize()}, so the plant is only recorded."
        limits = unknown_statuses(self.model)
        return Cycle(time, "wait", status, reason, self.mode_status.mode, constraints=limits)

    def _expect_writes(self, cycle: Cycle) -> Cycle:
        if cycle.writes and not self.is_a_shadow:
            self.expect(cycle.time, _move_in(cycle).target, self.to_write(cycle))
        return cycle


def failed(cycle: Cycle, error: SolveError) -> Cycle:
    return replace(cycle, status="late" if isinstance(error, DeadlineError) else "failed", reason=str(error))


def _move_in(cycle: Cycle) -> ProposedMove:
    present, target = (np.array([*values.values()]) for values in (cycle.setpoints, cycle.proposal))
    return ProposedMove(present, target, "approval")


def _checksum(time: float, readings: Readings, so_far: int) -> int:
    # The journal keeps neither a NaN's payload nor the sign of a zero.
    values = [time, *(math.inf if math.isnan(r.value) else r.value + 0.0 for r in readings.values())]
    qualities = "".join([reading.quality for reading in readings.values()])
    return zlib.crc32(struct.pack(f"<{len(values)}d", *values) + qualities.encode(), so_far)
