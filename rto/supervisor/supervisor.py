"""What every supervisor does with a stream of readings, whether it steers by steady states or by plans."""

import math
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from connectors import Reading
from rto.errors import listed
from rto.model.model import Model
from rto.model.scaling import SetpointSpace
from rto.records.cycle import Cycle
from rto.records.measurement import PastState
from rto.records.move import Write
from rto.solve.deadline import Deadline
from rto.steady.method import Proposal
from rto.supervisor.guard import NOT_WRITTEN, guard
from rto.supervisor.modes import HeartbeatState, Modes, ModeStatus
from rto.supervisor.saturation import SaturationState
from rto.vectors import Vector

# In manual, a set point often tracks its noisy measurement. This share of its scale is no change.
_HELD_WITHIN = 0.01

Readings = Mapping[str, Reading]


class Approval(NamedTuple):
    """The operator's yes to the advice of that cycle."""

    cycle: int
    advice: Cycle
    expires: float


class Supervisor(ABC):
    """It does no input or output. The same samples and the same outcomes of writes give the same cycles."""

    def __init__(self, model: Model, modes: Modes, move_limit: int | None) -> None:
        self._move_limit = move_limit
        self.approval: Approval | None = None  # the next sample's cycle carries it out, or refuses it
        self._approved: Cycle | None = None
        self.model, self.modes, self.space = model, modes, SetpointSpace.of(model.setpoints)
        self.activity = "starting"
        self.standing = ModeStatus("off", "nothing has been read yet")
        self.last_writes: Mapping[str, Write] = {}  # how the latest move has turned out so far
        self.is_hung = False
        self.is_a_shadow = False  # of a recorded run

    @property
    @abstractmethod
    def checkpoint(self) -> dict[str, Any]:
        """The whole state, as JSON data."""

    @abstractmethod
    def restore(self, checkpoint: Mapping[str, Any], *, revised: bool, rescheduled: bool) -> None:
        """The flags say that the prices or limits, and the schedule or the tags, have changed since."""

    @abstractmethod
    def observe(self, time: float, readings: Readings, deadline: Callable[[], Deadline]) -> Cycle | None:
        """Take one sample. Returns a cycle when there is a decision, or a long wait, to record.

        No sample without a cycle asks for a deadline, so a resumed run need solve nothing twice.
        """

    @property
    @abstractmethod
    def moves_made(self) -> int: ...

    @property
    @abstractmethod
    def next_due(self) -> float:
        """The earliest time of the next decision."""

    @property
    @abstractmethod
    def uptake(self) -> SaturationState: ...

    @property
    @abstractmethod
    def faults(self) -> dict[str, str]:
        """The tags that have given nothing usable for a few samples, and why."""

    @property
    @abstractmethod
    def _pulse(self) -> HeartbeatState: ...

    @abstractmethod
    def _departure(self, cycle: Cycle, readings: Readings) -> str | None:
        """What in one more sample shows that the grounds for a move are gone."""

    @property
    def is_restrained(self) -> bool:
        """Whether the plant or its operator keeps some set point from going where it should."""
        return bool(self.standing.why or self.standing.held or self.uptake.in_force)

    def learn_from(self, past: Sequence[PastState]) -> int:
        """Before the first sample. Returns how many of those steady states it could use."""
        return 0

    def expect(self, time: float, setpoints: Vector, moved: Iterable[str]) -> None:  # noqa: B027 - optional
        """Those set points have been written. One that `is_a_shadow` must be told, since its own are not."""

    def withdraw(self) -> None:  # noqa: B027 - optional
        """A shadow's last move was not the recorded one, so it was never made."""

    def to_write(self, cycle: Cycle) -> dict[str, float]:
        """The set points that a cycle changes. The others are left untouched."""
        return self.changes_in(cycle) if cycle.writes else {}

    def changes_in(self, cycle: Cycle) -> dict[str, float]:
        proposed, present = (np.array(list(values.values())) for values in (cycle.proposal, cycle.setpoints))
        return {name: cycle.proposal[name] for name in self.space.differ(proposed, present)}

    def permission(self, time: float, readings: Readings, is_approved: bool) -> ModeStatus:
        """For a write. Changes no state."""
        return self.modes.judge(time, readings, self._pulse, is_approved)[0]

    def pre_write_check(self, cycle: Cycle, time: float, readings: Readings) -> str | None:
        """Why a move must not be sent after all, by readings taken after its solve. Changes no state."""
        is_approved = cycle.approves is not None
        standing = self.permission(time, readings, is_approved)
        if standing.mode != "closed-loop" or not standing.is_fresh:
            return standing.why or self.modes.idle or "the plant's heartbeat is overdue"
        if switched := set(standing.held) ^ set(cycle.held):
            return f"the loop of {listed(sorted(switched))} has changed its mode"
        now = self._setpoints_in(readings)
        if isinstance(now, str):
            return now
        if changed := self._changed(now, np.array(list(cycle.setpoints.values()))):
            return f"someone else has changed {listed(changed)}"
        return self._departure((is_approved and self._approved) or cycle, readings)

    @property
    def _moves_left(self) -> int | None:
        return None if self._move_limit is None else self._move_limit - self.moves_made

    def _judge_approval(self, time: float, readings: Readings) -> Cycle:
        """The advised move as it was shown, if the plant is still as it was then and the guard agrees."""
        assert self.approval is not None
        (number, advice, expires), self.approval = self.approval, None
        self._approved = advice
        standing = self.permission(time, readings, is_approved=True)
        cycle = Cycle(
            time,
            "move",
            "searching",
            f"Approved by the operator. {advice.reason.partition(NOT_WRITTEN)[0]}",
            self.standing.mode,
            setpoints=advice.setpoints,
            held=standing.held,
            proposal=advice.proposal,
            predicted_gain=advice.predicted_gain,
            gain_std=advice.gain_std,
            approves=number,
        )
        doubt = self.pre_write_check(cycle, time, readings)
        if doubt is None and not advice.time <= time <= expires:
            doubt = "the approval has expired"
        if doubt is None and self.faults:
            doubt = listed(f"{name} {fault}" for name, fault in self.faults.items())
        if doubt is None:
            present, wanted = (np.array([*each.values()]) for each in (advice.setpoints, advice.proposal))
            objection = guard(self.space, present, Proposal("", wanted), standing, self._moves_left)
            doubt = objection and objection.reason
        return (
            cycle
            if not doubt
            else replace(cycle, action="refuse", reason=f"{cycle.reason}{NOT_WRITTEN}{doubt}.")
        )

    def _setpoints_in(self, readings: Readings) -> Vector | str:
        """Or else why not."""
        if unusable := [name for name in self.space.names if not readings[name].usable]:
            return f"the set point {listed(unusable)} cannot be read"
        return np.array([readings[name].value for name in self.space.names])

    def _changed(self, values: Vector, expected: Vector) -> list[str]:
        if values.tolist() == expected.tolist():  # as at nearly every sample, and far quicker to see
            return []
        space, held = self.space, self.standing.held
        changed = space.differ(values, expected)
        if changed and held:
            small = np.abs(values - expected) <= _HELD_WITHIN * space.scale
            return [name for name in changed if name not in held or not small[space.names.index(name)]]
        return changed


def checksum(time: float, readings: Readings, so_far: int) -> int:
    # The journal keeps neither a NaN's payload nor the sign of a zero.
    values = [time, *(math.inf if math.isnan(r.value) else r.value + 0.0 for r in readings.values())]
    qualities = "".join([reading.quality for reading in readings.values()])
    return zlib.crc32(struct.pack(f"<{len(values)}d", *values) + qualities.encode(), so_far)
