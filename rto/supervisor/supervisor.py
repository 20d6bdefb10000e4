"""What every supervisor does with a stream of readings, whether it steers by steady states or by plans."""

import math
import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from connectors import Reading
from rto.errors import listed
from rto.journal.records import Cycle, PastState, Write
from rto.model.model import Model
from rto.model.scaling import SetpointSpace
from rto.model.vectors import Vector
from rto.solve.deadline import Deadline
from rto.supervisor.modes import Modes, Pulse, Standing
from rto.supervisor.uptake import Uptake

# In manual, a set point often tracks its noisy measurement. This share of its scale is no change.
_HELD_WITHIN = 0.01

Readings = Mapping[str, Reading]


class Supervisor(ABC):
    """It does no input or output. The same samples and the same outcomes of writes give the same cycles."""

    def __init__(self, model: Model, modes: Modes) -> None:
        self.model, self.modes, self.space = model, modes, SetpointSpace.of(model.setpoints)
        self.activity = "starting"
        self.standing = Standing("off", "nothing has been read yet")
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
    def uptake(self) -> Uptake: ...

    @property
    @abstractmethod
    def faults(self) -> dict[str, str]:
        """The tags that have given nothing usable for a few samples, and why."""

    @property
    @abstractmethod
    def _pulse(self) -> Pulse: ...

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
        if not cycle.writes:
            return {}
        proposed, present = (np.array(list(values.values())) for values in (cycle.proposal, cycle.setpoints))
        return {name: cycle.proposal[name] for name in self.space.differ(proposed, present)}

    def second_thoughts(self, cycle: Cycle, time: float, readings: Readings) -> str | None:
        """Why a move must not be sent after all, by readings taken after its solve. Changes no state."""
        standing, _ = self.modes.judge(time, readings, self._pulse)
        if standing.mode != "closed-loop" or not standing.is_fresh:
            return standing.why or "the plant's heartbeat is overdue"
        if switched := set(standing.held) ^ set(cycle.held):
            return f"the loop of {listed(sorted(switched))} has changed its mode"
        now = self._setpoints_in(readings)
        if isinstance(now, str):
            return now
        if changed := self._changed(now, np.array(list(cycle.setpoints.values()))):
            return f"someone else has changed {listed(changed)}"
        return self._departure(cycle, readings)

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
