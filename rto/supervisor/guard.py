"""The one gate that every write passes."""

from typing import Literal, NamedTuple

import numpy as np

from rto.model.scaling import SetpointSpace
from rto.steady.method import Proposal
from rto.supervisor.modes import ModeStatus
from rto.vectors import Vector

NOT_WRITTEN = " Not written: "  # in a cycle's reason, before the objection


class Objection(NamedTuple):
    """`refuse` is for a proposal that is unsound, and `advise` for a sound one that may not be written."""

    action: Literal["refuse", "advise"]
    reason: str


def guard(
    space: SetpointSpace, present: Vector, proposal: Proposal, standing: ModeStatus, moves_left: int | None
) -> Objection | None:
    """None if the proposal may be written. The guard never alters one: clipping could break a constraint."""
    target = proposal.setpoints
    if target is None or proposal.status == "failed":
        return Objection("refuse", "it does not come from a successful solve")
    if target.shape != present.shape or not np.isfinite([target, present]).all():
        return Objection("refuse", "its values are not all finite")
    changed, too_small = set(space.differ(target, present)), space.too_small(target - present, present)
    for index, (name, before, after) in enumerate(zip(space.names, present, target, strict=True)):
        most = space.max_move[index]
        if name in standing.held:
            if name in changed:
                return Objection("refuse", f"{name} is held, or its loop is not in remote")
        elif not space.lower[index] <= after <= space.upper[index]:
            return Objection("refuse", f"{name} = {after:.6g} is outside its bounds")
        elif abs(after - before) > most + 4 * np.spacing(max(abs(before), abs(after))):
            reason = f"{name} would move by {abs(after - before):.6g}, over its max_move of {most:g}"
            if not space.lower[index] - most <= before <= space.upper[index] + most:
                reason += ". Have the operator bring it nearer to its bounds, or widen those or max_move"
            return Objection("refuse", reason)
        elif name in changed and too_small[index]:
            return Objection("refuse", f"{name} would move by {abs(after - before):.6g}, under its min_move")
    if standing.mode != "closed-loop":
        return Objection("advise", standing.why or f"the mode is {standing.mode}")
    if moves_left is not None and moves_left <= 0:
        return Objection("advise", "the limit on moves is reached")
    return None
