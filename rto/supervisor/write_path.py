"""The one path that every write takes, whichever layer proposed it.

1. `WritePath.submit` puts a move to the `guard`, and counts it if it passes.
2. The loop commits the cycle to the journal, and reads the plant again.
3. `WritePath.pre_write_check` calls the move off if those readings show that its grounds are gone.
4. The loop's dispatcher sends the move, and reads it back.
5. `WritePath.finalise` takes the outcome into account, before the next decision.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from rto.errors import listed
from rto.estimation.validation import MeasurementValidator, Readings
from rto.model.scaling import SetpointSpace
from rto.records.cycle import Action, Cycle
from rto.records.measurement import Levels
from rto.records.move import NEVER_ARRIVED, Objection, Write
from rto.supervisor.modes import ModeStatus
from rto.supervisor.saturation import SaturationState
from rto.vectors import Data, Vector, named

# In manual, a set point often tracks its noisy measurement. This share of its scale is no change.
_HELD_WITHIN = 0.01


class ProposedMove(NamedTuple):
    """`present` and `target` have a value for each set point, in the model's order and its own unit."""

    present: Vector
    target: Vector
    source: Literal["method", "probe", "plan", "approval", "failed-solve"]


def guard(
    space: SetpointSpace, move: ProposedMove, status: ModeStatus, moves_left: int | None
) -> Objection | None:
    """None if the move may be written. The guard never alters one: clipping could break a constraint."""
    present, target = move.present, move.target
    if move.source == "failed-solve":
        return Objection("failed-solve", "it does not come from a successful solve")
    if target.shape != present.shape or not np.isfinite([target, present]).all():
        return Objection("not-finite", "its values are not all finite")
    changed, too_small = set(space.differ(target, present)), space.too_small(target - present, present)
    for index, (name, before, after) in enumerate(zip(space.names, present, target, strict=True)):
        most, size = space.max_move[index], abs(after - before)
        if name in status.held:
            if name in changed:
                return Objection("held", f"{name} is held, or its loop is not in remote")
        elif not space.lower[index] <= after <= space.upper[index]:
            return Objection("bounds", f"{name} = {after:.6g} is outside its bounds")
        elif size > most + 4 * np.spacing(max(abs(before), abs(after))):
            message = f"{name} would move by {size:.6g}, over its max_move of {most:g}"
            if not space.lower[index] - most <= before <= space.upper[index] + most:
                message += ". Have the operator bring it nearer to its bounds, or widen those or max_move"
            return Objection("max-move", message)
        elif name in changed and too_small[index]:
            return Objection("min-move", f"{name} would move by {size:.6g}, under its min_move")
    if status.mode != "closed-loop":
        return Objection("mode", status.why or f"the mode is {status.mode}")
    if moves_left is not None and moves_left <= 0:
        return Objection("move-limit", "the limit on moves is reached")
    return None


class WriteState(Data):
    moves_made: int = 0
    saturation: SaturationState = Field(default_factory=SaturationState)
    written_at: float = -math.inf
    previous: dict[str, float] | None = (
        None  # the set points before the last move, until its outcome is final
    )


class WritePath:
    """It owns the guard, the pre-write check, the count of moves and what is known of saturation."""

    def __init__(self, space: SetpointSpace, validator: MeasurementValidator, move_limit: int | None) -> None:
        self._space, self._validator, self._move_limit = space, validator, move_limit
        self.state = WriteState()
        self.last_writes: Mapping[str, Write] = {}  # how the latest move has turned out so far

    def submit(
        self, cycle: Cycle, move: ProposedMove, status: ModeStatus, limits: SetpointSpace | None = None
    ) -> Cycle:
        """The cycle with the move as its proposal: to be written, or else with the guard's objection.

        `limits` replaces the model's own where a rate limit makes max_move smaller.
        """
        state = self.state
        action: Action = "probe" if move.source == "probe" else "move"
        moves_left = None if self._move_limit is None else self._move_limit - state.moves_made
        if objection := guard(limits or self._space, move, status, moves_left):
            is_advice = objection.code in ("mode", "move-limit") and move.source != "approval"
            action = "advise" if is_advice else "refuse"
        else:
            state.moves_made += 1
            state.written_at, state.previous = cycle.time, cycle.setpoints
        proposal = named(self._space.names, move.target)
        return replace(cycle, action=action, proposal=proposal, objection=objection)

    def pre_write_check(
        self, cycle: Cycle, status: ModeStatus, readings: Readings, levels: Levels, elapsed: float
    ) -> Objection | None:
        """Why a move must not be sent after all, by readings from `elapsed` seconds after its sample.

        `levels` is the steady state that the move rests on, or is empty if it rests on the last sample.
        """
        if status.mode != "closed-loop" or not status.is_fresh:
            return Objection("mode", status.why or "the plant's heartbeat is overdue")
        if switched := set(status.held) ^ set(cycle.held):
            return Objection("held", f"the loop of {listed(sorted(switched))} has changed its mode")
        now = read_setpoints(self._space, readings)
        if isinstance(now, str):
            return Objection("bad-reading", now)
        if changed := changed_setpoints(self._space, now, np.array([*cycle.setpoints.values()]), status.held):
            return Objection("setpoint-changed", f"someone else has changed {listed(changed)}")
        return self._validator.recheck(readings, levels, elapsed, needs_all=cycle.approves is not None)

    def finalise(self) -> bool:
        """Take the last move's outcome as final. Returns whether it left the plant where it was."""
        state, previous = self.state, self.state.previous
        state.previous = None
        if previous is None or not self.last_writes:
            return False
        outcomes = {write.outcome for write in self.last_writes.values()}
        is_unmoved = outcomes <= {*NEVER_ARRIVED, "ignored"}
        state.moves_made -= outcomes <= set(NEVER_ARRIVED)
        state.saturation = state.saturation.after(previous, self.last_writes, harmless=is_unmoved)
        return is_unmoved


def read_setpoints(space: SetpointSpace, readings: Readings) -> Vector | str:
    """Or else why they cannot be read."""
    if unusable := [name for name in space.names if not readings[name].usable]:
        return f"the set point {listed(unusable)} cannot be read"
    return np.array([readings[name].value for name in space.names])


def changed_setpoints(
    space: SetpointSpace, values: Vector, expected: Vector, held: Collection[str]
) -> list[str]:
    """Those that are not where they should be."""
    if values.tolist() == expected.tolist():  # as at nearly every sample, and far quicker to see
        return []
    is_near = np.abs(values - expected) <= _HELD_WITHIN * space.scale
    return [n for n in space.differ(values, expected) if n not in held or not is_near[space.names.index(n)]]
