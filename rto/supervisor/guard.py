"""The one gate that every write passes."""

from typing import Literal, NamedTuple

import numpy as np

from rto.model.scaling import SetpointSpace
from rto.model.schema import Mode
from rto.model.vectors import Vector
from rto.steady.method import Proposal


class Objection(NamedTuple):
    """`refuse` is for a proposal that is unsound, and `advise` for a sound one that may not be written."""

    action: Literal["refuse", "advise"]
    reason: str


def guard(
    space: SetpointSpace, present: Vector, proposal: Proposal, mode: Mode, moves_left: int | None
) -> Objection | None:
    """None if the proposal may be written. The guard never alters one: clipping could break a constraint."""
    target = proposal.setpoints
    if target is None or proposal.status == "failed":
        return Objection("refuse", "it does not come from a successful solve")
    if target.shape != present.shape or not np.isfinite([target, present]).all():
        return Objection("refuse", "its values are not all finite")
    for name, before, after, lower, upper, most in zip(
        space.names, present, target, space.lower, space.upper, space.max_move, strict=True
    ):
        if not lower <= after <= upper:
            return Objection("refuse", f"{name} = {after:.6g} is outside its bounds")
        rounding = 4 * np.spacing(max(abs(before), abs(after)))
        if abs(after - before) > most + rounding:
            return Objection(
                "refuse", f"{name} would move by {abs(after - before):.6g}, over its max_move of {most:g}"
            )
    if mode != "closed-loop":
        return Objection("advise", "the mode is advisory")
    if moves_left is not None and moves_left <= 0:
        return Objection("advise", "the limit on moves is reached")
    return None
